"""Walks a run backwards within a memory budget, by solving steps again from checkpoints.

The schedule is binomial (Griewank and Walther's Revolve), from the library checkpoint_schedules.
The number of times that a step is repeated grows only slowly with the length of the run.
"""

import re
from collections.abc import Callable, Iterator
from numbers import Real

from invopt.errors import InputError

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def in_bytes(memory: float | str) -> float:
    """A size given as a number of bytes, or as text such as "500 MB"."""
    size = float(memory) if isinstance(memory, Real) else 0.0
    if match := re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b?\s*", str(memory).lower()):
        power = list(_UNITS).index(match[2])
        size = float(match[1]) * (1024**power if match[3] else _UNITS[match[2]])
    if not size > 0:
        raise InputError(f"`memory` is a number of bytes or text like '500 MB', not {memory!r}.")
    return size


def backwards[T](
    count: int, advance: Callable[[int, T | None], T], slots: int
) -> Iterator[tuple[int, T | None, T]]:
    """Yield (step, the item before, the step's item) from the last step to the first.

    At most `slots` items are stored. The others are made again on a binomial schedule.
    """
    # Imported here because only long runs need it, and it is slow to load.
    import checkpoint_schedules as actions

    stored: dict[int, T | None] = {}
    before: T | None = None
    item: T | None = None
    for action in actions.MultistageCheckpointSchedule(count, min(slots, count), 0):
        if isinstance(action, actions.Forward):
            if action.write_ics:
                stored[action.n0] = item
            for step in range(action.n0, min(action.n1, count)):
                before, item = item, advance(step, item)
        elif isinstance(action, actions.Reverse):
            assert item is not None
            yield action.n0, before, item
        elif isinstance(action, actions.Copy):
            item = stored[action.n]
        elif isinstance(action, actions.Move):
            item = stored.pop(action.n)
        elif isinstance(action, actions.EndReverse):
            return
