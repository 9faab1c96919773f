"""Writes files so that a reader, or a run that is killed, never leaves half of one."""

import csv
import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.ranks import on_root

import numpy as np
from mpi4py import MPI

FORMAT = 1
RESULT_NAMES = (
    *("result.json", "checkpoint", "history.csv", "report.html"),
    *("comparisons", "fields", "paraview"),
)


def version() -> str:
    try:
        return metadata.version("invopt")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def holds_first_rank(comm: MPI.Comm) -> bool:
    """Of several groups of ranks that hold the same thing, this one writes it."""
    return comm.allreduce(MPI.COMM_WORLD.rank, op=MPI.MIN) == 0


def claim_folder(folder: Path, names: Sequence[str], remedy: str) -> None:
    """Make a folder, and refuse it if it cannot be written or holds one of the names."""
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Name a folder for the results.")
        if found := [name for name in names if (folder / name).exists()]:
            resume = " `invopt solve --resume` goes on with it." * (found[0] == "checkpoint")
            raise InputError(
                f"{folder} holds an earlier run ({found[0]}).{resume} Choose another folder, or "
                f"replace the run with {remedy}."
            )
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"invopt")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """A full disk or a missing permission becomes an error that names the path."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` once the block has succeeded."""
    draft = path.with_name(f".{path.name}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            put_in_place(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def put_in_place(draft: Path, path: Path) -> None:
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    draft.replace(path)


@contextmanager
def staged(folder: Path, index: str, comm: MPI.Comm) -> Iterator[Path]:
    """Give a folder to write to, whose files move into `folder` once the block has succeeded.

    `index` is the JSON file that lists the others under "files". It is the first to go and the last
    to come, so that it never stands among the files of another run.
    """
    stage = folder / f".{index}.files"

    def begin() -> None:
        shutil.rmtree(stage, ignore_errors=True)
        with writing(folder):
            stage.mkdir(parents=True)

    def commit() -> None:
        with writing(folder):
            _remove_listed(folder, index)
            for draft in sorted(stage.rglob("*"), key=lambda path: path == stage / index):
                if draft.is_file():
                    path = folder / draft.relative_to(stage)
                    path.parent.mkdir(exist_ok=True)
                    put_in_place(draft, path)
        shutil.rmtree(stage, ignore_errors=True)

    on_root(comm, begin)
    try:
        yield stage
    except Exception:
        if comm.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)
        raise
    on_root(comm, commit)


def listing(stage: Path) -> list[str]:
    return sorted(path.relative_to(stage).as_posix() for path in stage.rglob("*") if path.is_file())


def _remove_listed(folder: Path, index: str) -> None:
    """Remove an earlier result, and nothing that the user has put beside it."""
    paths = [folder / index]
    with suppress(InputError, KeyError, TypeError):
        paths += [inside(folder, name) for name in read_json(paths[0], "result")["files"]]
    for path in paths:
        path.unlink(missing_ok=True)


def inside(folder: Path, name: str) -> Path:
    """The file that a result names. A result never reaches outside its folder."""
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"The result in {folder} names a file outside it: {name}.")
    return folder / name


def write_text(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Strict JSON, in which a number that is not finite is null."""
    write_text(path, json.dumps(plain(content), indent=1, ensure_ascii=False) + "\n")


def read_json(path: Path, what: str) -> dict[str, Any]:
    """A JSON file of ours, of a format that this version knows."""
    try:
        content = json.loads(path.read_bytes())
        found = int(content["format"])
    except OSError as error:
        raise InputError(f"There is no {what} to read: {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or is not a {what} of invopt.") from None
    if found > FORMAT:
        raise InputError(
            f"{path} has format {found}, and this invopt reads up to {FORMAT}. Upgrade invopt."
        )
    return content


def plain(value: Any) -> Any:
    """Nested values in the types of JSON."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Numbers keep every digit, and text stays text in a spreadsheet."""
    with (
        atomic(path) as draft,
        draft.open("w", newline="", errors="replace", encoding="utf-8") as f,
    ):
        # Without the mark, Excel takes the file for one in the local code page.
        f.write("\ufeff")
        writer = csv.writer(f, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def read_csv(path: Path) -> tuple[list[str], np.ndarray]:
    """The header and the rows of one of our tables of numbers."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
        return header, np.array(rows, dtype=float).reshape(len(rows), len(header))
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"Cannot read {path}. It is missing or changed. ({error})") from None


def _cell(value: Any) -> Any:
    if isinstance(value, str) and re.match(r"\s*[-=+@\d.]|[\t\r]", value):
        return f"'{value}"  # or it would be run as a formula, or turned into a date
    return value


def file_names(names: Iterable[str]) -> list[str]:
    """For users' names, distinct ones that are harmless in a path on any system."""
    taken: dict[str, str] = {}
    for name in names:
        stem = chosen = re.sub(r"[^A-Za-z0-9_]+", "_", name).strip("_")[:60] or "field"
        number = 1
        while chosen.lower() in taken:
            chosen = f"{stem}_{(number := number + 1)}"
        taken[chosen.lower()] = chosen
    return list(taken.values())
