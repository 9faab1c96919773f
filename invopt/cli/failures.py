"""Ends all ranks with one message and one exit code, whichever of them fail."""

import os
import signal
import sys
import sysconfig
import time
import traceback
from collections.abc import Callable
from pathlib import Path

from invopt.cli.console import write
from invopt.errors import InvoptError, NotConvergedError

from mpi4py import MPI

DONE, FAILED, BAD_INPUT, FAULT = 0, 1, 2, 3
_PATIENCE = 3.0  # seconds for which a rank that has failed waits for the others
_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = [Path(sysconfig.get_path(kind)).resolve() for kind in ("stdlib", "purelib", "platlib")]


class Interrupted(KeyboardInterrupt):
    """A signal has asked the run to end."""

    def __init__(self, number: int, message: str = "") -> None:
        super().__init__(number, message)
        self.number, self.message = number, message


def guarded(work: Callable[[], int]) -> int:
    """Do the work on every rank. If some fail while others wait for them, abort the job."""
    # What is said here cannot be mistaken for a collective call in which other ranks are stuck.
    comm = MPI.COMM_WORLD.Dup()
    message, failure = None, None
    try:
        code = work()
    except BaseException as error:
        # Freeing what its frames hold, such as a parallel solver, would wait for the other ranks.
        failure = error
        code, message = explain(failure)
    everyone = comm.Ibarrier()
    if message is not None and not _completes(everyone, _PATIENCE):
        _abort(comm, everyone, code, message)
    everyone.Wait()
    outcomes = comm.allgather((code, message))
    if failed := [rank for rank, (_, said) in enumerate(outcomes) if said is not None]:
        code, message = outcomes[failed[0]]
        if comm.rank == 0:
            write(message if len(failed) == comm.size else _from(failed[0], message), sys.stderr)
    comm.Free()
    return code if failed else max(code for code, _ in outcomes)


def explain(error: BaseException) -> tuple[int, str]:
    """The exit code and the message for an exception."""
    if isinstance(error, KeyboardInterrupt):
        stop = error if isinstance(error, Interrupted) else Interrupted(signal.SIGINT)
        return 128 + stop.number, f"Stopped by {signal.Signals(stop.number).name}. {stop.message}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if _is_users(frame.filename)]
    place = "".join(traceback.format_list(own)).rstrip()
    if isinstance(error, InvoptError):
        code = FAILED if isinstance(error, NotConvergedError) else BAD_INPUT
        return code, f"Error: {error}\n{place}".rstrip()
    if isinstance(error, MemoryError):
        return FAILED, "Error: Out of memory. Use more ranks, a coarser mesh or a lower --memory."
    what = "".join(traceback.format_exception_only(error)).rstrip()
    if own and own[-1] is not frames[-1]:
        what += f"\n(raised in {frames[-1].filename}, line {frames[-1].lineno})"
    if own or isinstance(error, SyntaxError):
        return BAD_INPUT, "\n".join(filter(None, ["Error in the script:", place, what]))
    trace = "".join(traceback.format_exception(error))
    return FAULT, f"{trace}invopt did not expect this error. Please report it, with these lines."


def _is_users(filename: str) -> bool:
    path = Path(filename).resolve()
    is_library = any(map(path.is_relative_to, [_PACKAGE, *_LIBRARIES]))
    is_library |= bool({"site-packages", "dist-packages"} & set(path.parts))
    return path.suffix == ".py" and path.exists() and not is_library


def _completes(request: MPI.Request, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _abort(comm: MPI.Comm, everyone: MPI.Request, code: int, message: str) -> None:
    """The lowest rank that has failed speaks and aborts, unless the others arrive after all."""
    claims = [comm.isend(None, rank) for rank in range(comm.rank + 1, comm.size)]
    if _completes(everyone, 1.0) or (comm.iprobe() and _completes(everyone, 30.0)):
        return
    del claims
    write(_from(comm.rank, message), sys.stderr)
    time.sleep(0.5)  # an abort drops what mpiexec has not yet passed on
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
    MPI.COMM_WORLD.Abort(code)


def _from(rank: int, message: str) -> str:
    return f"{message}\nThis happened on rank {rank}, and not on all ranks."
