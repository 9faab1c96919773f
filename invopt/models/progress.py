"""Reports how far a long sweep has come, as INFO records of the logger "invopt.progress".

Each record has the attributes `sweep`, `done` and `total`. Only rank 0 reports, and only once a
sweep has lasted a while; such a sweep always ends with a record whose `done` equals `total`.
"""

import logging
import time
from collections.abc import Iterable, Iterator

from mpi4py import MPI

logger = logging.getLogger("invopt.progress")
SECONDS_BETWEEN_REPORTS = 1.0
_STRETCHES_BETWEEN_REPORTS = 20  # since a step may take several times its estimate


def in_stretches(sweep: str, total: int, seconds_each: float) -> Iterable[tuple[int, int]]:
    """The first step and the end of stretches that are short enough to report between them."""
    stride = int(SECONDS_BETWEEN_REPORTS / _STRETCHES_BETWEEN_REPORTS / seconds_each) + 1
    if stride >= total:
        return [(0, total)]
    stretches = ((first, min(first + stride, total)) for first in range(0, total, stride))
    return reported(sweep, stretches, total, stride)


def reported[T](sweep: str, steps: Iterable[T], total: int, stride: int = 1) -> Iterator[T]:
    if MPI.COMM_WORLD.rank or total == 1 or not logger.isEnabledFor(logging.INFO):
        yield from steps
        return
    last, has_reported = time.monotonic(), False
    try:
        for done, step in enumerate(steps):
            if (now := time.monotonic()) - last >= SECONDS_BETWEEN_REPORTS:
                last, has_reported = now, True
                _report(sweep, done * stride, total)
            yield step
    finally:
        if has_reported:
            _report(sweep, total, total)


def _report(sweep: str, done: int, total: int) -> None:
    extra = {"sweep": sweep, "done": done, "total": total}
    logger.info("%s sweep: step %d of %d", sweep, done, total, extra=extra)
