"""Replaces a set of files that belong together, such as a result, only once the new set is whole.

The new files are written to a hidden subfolder and then moved into place. A JSON file, the index,
lists them. It is the first of the old files to go and the last of the new ones to arrive, so
wherever there is an index, the files that it lists are complete and belong to it.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from invopt.errors import InputError
from invopt.output.files import Record, flush, inside, read_json, write_json, writing
from invopt.output.locks import check_lock
from invopt.ranks import on_root

from mpi4py import MPI


@contextmanager
def staged(folder: Path, index: str, comm: MPI.Comm, record: Record | None) -> Iterator[Path]:
    """Give a folder to write to, whose files move into `folder` once the block has succeeded.

    Args:
        index: The name of the JSON file that lists the others under "files".
        record: The content of the index, which the block may still fill on rank 0. The files of
            an earlier index are removed. With None, they stay and the new files join their list.
    """
    stage = folder / f".{index}.files"

    def begin() -> None:
        check_lock(folder)
        shutil.rmtree(stage, ignore_errors=True)
        with writing(folder):
            stage.mkdir(parents=True)

    def commit() -> None:
        names = sorted(p.relative_to(stage).as_posix() for p in stage.rglob("*") if p.is_file())
        if record is None and not names:
            return
        content = read_json(folder / index, "result") if record is None else record
        write_json(stage / index, {**content, "files": [*content.get("files", ()), *names]})
        with writing(folder):
            for name in names:  # all that is slow or may fail, while the earlier files still stand
                flush(stage / name)
                (folder / name).parent.mkdir(exist_ok=True)
            check_lock(folder)
            if record is not None:
                _remove_listed(folder, index)
            for name in [*names, index]:
                (stage / name).replace(folder / name)

    on_root(comm, begin)
    try:
        yield stage
        on_root(comm, commit)
    finally:
        if comm.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)
    comm.barrier()  # no rank sees the folder before it is tidy


def _remove_listed(folder: Path, index: str) -> None:
    """Remove an earlier result, and nothing that the user has put beside it."""
    paths = [folder / index]
    with suppress(InputError, KeyError, TypeError):
        paths += [inside(folder, name) for name in read_json(paths[0], "result")["files"]]
    for path in paths:
        path.unlink(missing_ok=True)
