"""Lets Ctrl-C and a scheduler's SIGTERM end a solve between two iterates."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from invopt.cli.console import notice
from invopt.cli.failures import Interrupted

from mpi4py import MPI

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def reclaim() -> None:
    """Restore Python's handling of the signals that PETSc would report as crashes."""
    for name in ("SIGTERM", "SIGHUP", "SIGPIPE") if _is_main_thread() else ():
        # Python does not know of PETSc's handler, and still names the one from before it.
        if (number := getattr(signal, name, None)) and (
            usual := signal.getsignal(number)
        ) is not None:
            signal.signal(number, usual)


def _is_main_thread() -> bool:
    """Whether this is the main thread, which alone may set signal handlers."""
    return threading.current_thread() is threading.main_thread()


@contextmanager
def deferred(comm: MPI.Comm, message: str) -> Iterator[Callable[[], None]]:
    """Put off SIGINT and SIGTERM while the block runs. A second signal ends the process at once.

    Gives a collective function to call wherever it is safe to stop. It raises `Interrupted` with
    the `message` if any rank has had a signal.
    """
    received = 0

    def note(number: int, _: object) -> None:
        nonlocal received
        received = number
        signal.signal(number, signal.SIG_DFL)
        notice("Stopping after this iteration. A second signal stops at once.")

    def check() -> None:
        if number := comm.allreduce(received, op=MPI.MAX):
            raise Interrupted(number, message)

    usual = {number: signal.signal(number, note) for number in _SIGNALS if _is_main_thread()}
    try:
        yield check
    finally:
        for number, handler in usual.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
