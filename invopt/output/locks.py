"""Locks a result folder, so that two runs cannot mix their files in it.

The operating system's file locks are often missing on a cluster's file system, and the nodes'
clocks may disagree, so neither is used. The lock is a file with a random name in `.running`. A run
prepares that subfolder under another name and renames it, which only one of several runs can do. A
heartbeat process then keeps changing the file. A lock that has stopped changing is stale: its run
is dead, and another may remove it.
"""

import errno
import os
import platform
import shutil
import subprocess
import sys
import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from invopt.errors import InputError
from invopt.output import heartbeat
from invopt.output.files import now, writing
from invopt.ranks import on_root

from mpi4py import MPI

_LOCK_FOLDER = ".running"
_HEARTBEAT = 1.0  # seconds between two changes of a lock
_TIMEOUT = 30.0  # seconds without a change until a lock is stale; a busy file system may lag
_held: dict[Path, Path] = {}  # this process's lock files, by folder


@contextmanager
def locked(folder: Path, comm: MPI.Comm, taken: Sequence[str], remedy: str) -> Iterator[None]:
    """Create a folder, and lock it while the block runs. Collective on entry.

    Args:
        taken: Names of files. A folder that holds one has an earlier run, and is refused.
        remedy: The flag or argument that allows replacing that run, for the error message.
    """

    def refuse_earlier() -> None:
        if found := [name for name in taken if (folder / name).exists()]:
            resume = " `invopt solve --resume` goes on with it." * (found[0] == "checkpoint")
            raise InputError(
                f"{folder} holds an earlier run ({found[0]}).{resume} Choose another folder, or "
                f"replace the run with {remedy}."
            )

    def acquire() -> None:
        with writing(folder):
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder} is a file. Name a folder for the results.")
            folder.mkdir(parents=True, exist_ok=True)
            while (lock := _try_lock(folder)) is None:
                for stale in _stale_locks(folder):
                    refuse_earlier()  # a run that is only suspended then keeps its lock
                    stale.unlink(missing_ok=True)
            stack.enter_context(_heartbeat(folder, lock))
            refuse_earlier()

    with ExitStack() as stack:
        on_root(comm, acquire)
        yield


def check_lock(folder: Path) -> None:
    """Call before writing. Raises if this process has locked the folder and lost the lock."""
    if folder in _held and not _held[folder].exists():
        raise InputError(
            f"This run no longer holds the lock on {folder}, and stops without writing there. The "
            "folder was moved or deleted, or another run took it over while this one was suspended."
        )


def _try_lock(folder: Path) -> Path | None:
    """The path of a new lock file, or None if the folder is already locked."""
    name = uuid.uuid4().hex
    draft = folder / f"{_LOCK_FOLDER}-{name}"
    try:
        draft.mkdir()
        about = f"process {os.getpid()} on {platform.node()}, since {now()}\n"
        (draft / name).write_text(about, "utf-8", "replace")
        with suppress(OSError):
            (folder / _LOCK_FOLDER).rmdir()  # only an empty one
        draft.rename(folder / _LOCK_FOLDER)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        return None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return folder / _LOCK_FOLDER / name


def _stale_locks(folder: Path) -> list[Path]:
    """Watch the lock files, and give those that stay the same until the timeout.

    Gives none if they are released meanwhile. Raises if one changes, since its run is alive.
    """
    first, start, has_warned = _read_locks(folder), time.monotonic(), False
    while (waited := time.monotonic() - start) < _TIMEOUT:
        time.sleep(_HEARTBEAT / 10)
        if not (present := _read_locks(folder)):
            return []
        owner = next(iter(present.values())).partition("\n")[0]
        if present != first:
            raise InputError(
                f"{folder} is in use by another run ({owner}). Wait for that to end, or choose "
                "another folder."
            )
        if waited > 3 * _HEARTBEAT and not has_warned:
            has_warned = True
            warnings.warn(
                f"The run in {folder} ({owner}) seems to have been killed. If it gives no sign of "
                f"life in {_TIMEOUT:g} s, this one takes the folder.",
                stacklevel=1,
            )
    return list(first)


def _read_locks(folder: Path) -> dict[Path, str]:
    try:
        return {
            path: path.read_text("utf-8", "replace") for path in (folder / _LOCK_FOLDER).iterdir()
        }
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):
            raise
        return {}


@contextmanager
def _heartbeat(folder: Path, lock: Path) -> Iterator[None]:
    _held[folder] = lock
    try:
        with subprocess.Popen(
            [sys.executable, "-I", "-S", heartbeat.__file__, lock, str(_HEARTBEAT)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # mpiexec kills a rank's whole group
        ) as process:
            try:
                yield
            finally:
                process.kill()
    finally:
        _held.pop(folder, None)
        with suppress(OSError):
            lock.unlink()
            lock.parent.rmdir()
