"""Ends all ranks with one message and one exit code, whichever of them fail.

Under MPI, an exception on only some ranks leaves the others waiting for ever in a collective call.
So a rank that fails waits a few seconds at a barrier. If all ranks arrive, they agree on one
message and end normally. If not, the lowest rank that failed prints its own and aborts the job.
"""

import os
import signal
import sys
import sysconfig
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import CodeType

from invopt.cli.console import write
from invopt.errors import InvoptError, NotConvergedError, SolveError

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
    """Run `work` on every rank, and give its exit code or that of its failure."""
    # On a communicator of its own, the barrier cannot match a call in which other ranks are stuck.
    comm = MPI.COMM_WORLD.Dup()
    message, failure = None, None
    try:
        with _catching_callbacks(comm):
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


@contextmanager
def _catching_callbacks(comm: MPI.Comm) -> Iterator[None]:
    """Abort as soon as user's code that invopt has called fails on only some ranks.

    On its way up, the exception would pass blocks that tidy up collectively, and never come out.
    """
    monitoring = sys.monitoring
    tool = next((number for number in (4, 3) if monitoring.get_tool(number) is None), None)
    if comm.size == 1 or tool is None:
        yield
        return
    meeting = comm.Dup()

    def leaving(code: CodeType, _: int, error: BaseException) -> None:
        if not isinstance(error, Exception) or isinstance(error, SolveError | StopIteration):
            return
        caller = sys._getframe(1).f_back
        is_callback = (
            caller is not None
            and caller.f_globals.get("__name__", "").startswith("invopt.")
            and not caller.f_globals["__name__"].startswith("invopt.cli.")
            and not code.co_name.startswith("__")
            and _is_users(code.co_filename)
        )
        if is_callback and not _completes(everyone := meeting.Ibarrier(), _PATIENCE):
            _abort(comm, everyone, *explain(error))

    monitoring.use_tool_id(tool, "invopt")
    monitoring.register_callback(tool, monitoring.events.PY_UNWIND, leaving)
    monitoring.set_events(tool, monitoring.events.PY_UNWIND)
    try:
        yield
    finally:
        monitoring.set_events(tool, monitoring.events.NO_EVENTS)
        monitoring.register_callback(tool, monitoring.events.PY_UNWIND, None)
        monitoring.free_tool_id(tool)
    meeting.Free()


def explain(error: BaseException) -> tuple[int, str]:
    """The exit code and the message for an exception."""
    if isinstance(error, KeyboardInterrupt):
        stop = error if isinstance(error, Interrupted) else Interrupted(signal.SIGINT)
        name = signal.Signals(stop.number).name
        return 128 + stop.number, f"Stopped by {name}. {stop.message}".rstrip()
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


@cache
def _is_users(filename: str) -> bool:
    """Whether a source file is the user's own, and not part of invopt or of a library."""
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
    """Print the message and abort the job, unless the other ranks arrive after all.

    Each failed rank tells the higher ones, which then wait, so that only the lowest prints.
    """
    announcements = [comm.isend(None, rank) for rank in range(comm.rank + 1, comm.size)]
    if _completes(everyone, 1.0) or (comm.iprobe() and _completes(everyone, 30.0)):
        return
    del announcements  # the requests had to live until now
    write(_from(comm.rank, message), sys.stderr)
    time.sleep(0.5)  # an abort drops what mpiexec has not yet passed on
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
    MPI.COMM_WORLD.Abort(code)


def _from(rank: int, message: str) -> str:
    return f"{message}\nThis happened on rank {rank}, and not on all ranks."
