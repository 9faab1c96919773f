"""Joins measurements that come as one file for each frame, as from image correlation."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from invopt.data.headers import key
from invopt.data.measurements import Measurements
from invopt.data.table import Table
from invopt.errors import InputError
from invopt.reals import real_array

import numpy as np
from numpy.typing import ArrayLike


def frame_times(times: ArrayLike | None, sources: Sequence[str]) -> np.ndarray:
    """The time of each file. It is an error if the numbers in their names suggest another order."""
    moments = np.zeros(0) if times is None else real_array(times, "`times`").ravel()
    if not sources:
        raise InputError("The list of files is empty. Check the folder and the pattern.")
    if len(moments) != len(sources) or not np.isfinite(moments).all():
        raise InputError(
            f"`times` must hold a finite time for each of the {len(sources)} files, "
            f"but has {len(moments)} entries."
        )
    # Names that differ in one number alone tell the order of the frames.
    pieces = [re.split(r"(\d+)", str(Path(source).with_suffix(""))) for source in sources]
    varying = [place for place in zip(*pieces, strict=False) if len(set(place)) > 1]
    if len(varying) == 1 and all(piece.isdecimal() for piece in varying[0]):
        order = np.lexsort((moments, np.array(varying[0], float)))
        for place in np.flatnonzero(np.diff(moments[order]) < 0)[:1]:
            first, second = order[place : place + 2]
            raise InputError(
                f"{sources[second]} would get the time {moments[second]:g}, which is before the "
                f"{moments[first]:g} of {sources[first]}. List the files in the order of their "
                "numbers: glob() gives any order, and sorted() puts 10 before 2."
            )
    return moments


def joined(
    tables: Sequence[Table], frames: Sequence[Measurements], times: np.ndarray
) -> Measurements:
    """The rows of all frames in turn, each of which remembers its file and line."""
    first, counts, lengths = frames[0], list(map(len, frames)), set[str]()
    for table, frame in zip(tables, frames, strict=True):
        _check_frame(table, frame)
        lengths |= {frame._length_unit} - {""}  # whatever the coordinates are called
        if _kind(frame) != _kind(first) or _has_other_units(table, tables[0]) or len(lengths) > 1:
            raise InputError(
                f"{table.source} has other columns or units than {tables[0].source}. Export all "
                "frames alike, and leave other files out of the list."
            )
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(frame, name) for frame in frames])
        for name in ("points", "values", "sigma", "weights", "names")
        if getattr(first, name) is not None
    }
    whole = Measurements(**arrays, times=np.repeat(times, counts), name=first.name, unit=first.unit)
    whole._origin = np.repeat(np.array([frame._origin for frame in frames], object), counts)
    whole._row_numbers = np.concatenate([frame._row_numbers for frame in frames])
    common = [notice for notice in first.notices if all(notice in f.notices for f in frames)]
    pairs = zip(tables, frames, strict=True)
    own = [
        f"{t.source}: {notice}" for t, f in pairs for notice in f.notices if notice not in common
    ]
    whole.notices = (*common, *own)
    return whole


def _check_frame(table: Table, frame: Measurements) -> None:
    if frame.times is not None and np.ptp(frame.times) > 0:
        raise InputError(
            f"{table.source} holds several times, so it is not one frame. Read it by itself, or "
            "pass time=None if that column is something else."
        )
    for name, column in zip(table.names, table._columns, strict=True):
        if key(name) == "sigma" and not column.is_text and (column.values == -1).all():
            raise InputError(
                f"{table.source}: every point is lost, with {name} = -1. Leave this frame out."
            )


def _kind(frame: Measurements) -> tuple:
    absent = (array is None for array in (frame.sigma, frame.weights, frame.names))
    return frame.name, frame.unit, frame.points.shape[1:], frame.values.shape[1:], *absent


def _has_other_units(table: Table, first: Table) -> bool:
    units = dict(zip(first.names, first.units, strict=True))
    return any(units.get(n, unit) != unit for n, unit in zip(table.names, table.units, strict=True))
