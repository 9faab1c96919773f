"""Helpers for MPI that keep the ranks in step when only some of them work or fail.

If one rank raises while the others go on to a collective call, the program hangs. So work that may
fail on one rank alone goes inside `failing_together`, or through `on_root`.
"""

import pickle
import time
from collections.abc import Callable

from invopt.errors import InputError, InvoptError

import numpy as np
from mpi4py import MPI


class failing_together:
    """Raise on every rank if the block raises on any. The block itself must not communicate.

    This is a class because `contextlib.contextmanager` would turn a StopIteration into another
    error on some ranks.
    """

    def __init__(self, comm: MPI.Comm, kind: type[BaseException] = Exception) -> None:
        self._comm, self._kind = comm, kind

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, failure: BaseException | None, __: object) -> None:
        comm = self._comm
        if comm.size == 1 or not isinstance(failure, self._kind | None):
            return
        first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
        if first < comm.size:
            copy = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
            if comm.rank != first:
                raise copy from None


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give every rank its result or its exception."""
    with failing_together(comm):
        try:
            result = work() if comm.rank == 0 else None
        finally:
            _wait_idly(comm)
    return result if comm.size == 1 else comm.bcast(result)  # type: ignore[return-value]


def check_same_file(comm: MPI.Comm, path: object) -> None:
    """Rank 0 reads for all, so a rank that asked for another file would get the wrong one."""
    if comm.size > 1 and len(paths := set(comm.allgather(str(path)))) > 1:
        raise InputError(
            f"The ranks ask for different files ({', '.join(sorted(paths)[:3])}). Pass `comm=` "
            "with the ranks that read each one."
        )


def leave_to_collector[T](mesh: T) -> T:
    """Put a mesh into a reference cycle, so that only the garbage collector frees it.

    mpi4py deadlocks if a communicator is freed while an exception is passing, which is what
    happens to a mesh whose last reference is dropped on the way up the stack.
    """
    vars(mesh)["_invopt_cycle"] = mesh
    return mesh


def total(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """The sum of an array over the ranks."""
    summed = np.array(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def largest(comm: MPI.Comm, local: np.ndarray) -> float:
    """The largest absolute entry of an array on any rank, or zero if there is none."""
    return float(comm.allreduce(np.abs(local).max(initial=0.0), MPI.MAX))


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on at least one rank."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), op=MPI.LOR)


def all_finite(comm: MPI.Comm, local: np.ndarray) -> bool:
    """Whether no rank has NaN or infinity. On short arrays, counting is quicker than `all`."""
    return not anywhere(comm, np.count_nonzero(np.isfinite(local)) < local.size)


def _wait_idly(comm: MPI.Comm) -> None:
    """A barrier that leaves the cores to rank 0 and its compiler. MPI's own would spin."""
    if comm.size > 1:
        request, start = comm.Ibarrier(), time.monotonic()
        while not request.Test():
            time.sleep(min((time.monotonic() - start) / 10, 0.01))


def _portable(error: BaseException | None) -> BaseException:
    """A copy of an exception that can be sent to other ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return InvoptError(f"{type(error).__name__}: {error}")
