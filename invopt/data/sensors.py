"""Reads measurements from a table with a row for each, or with a column for each sensor."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from types import EllipsisType
from typing import Any

from invopt.data.channels import positions_in, read_channels
from invopt.data.clock import on_clock
from invopt.data.column import spans
from invopt.data.frames import frame_times, joined
from invopt.data.headers import key
from invopt.data.measurements import Measurements
from invopt.data.parts import Parts, unit_notices
from invopt.data.reader import read_table
from invopt.data.table import Table, disorder
from invopt.data.timing import Instant, Marks, Timing, Window, checked_marks
from invopt.errors import InputError

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

type _Name = str | EllipsisType | None
type _File = str | os.PathLike[str] | Table


def read_measurements(
    path: _File | Iterable[_File],
    *,
    times: ArrayLike | None = None,
    sensors: Mapping[Any, Any] | _File | None = None,
    x: _Name = ...,
    y: _Name = ...,
    z: _Name = ...,
    time: Sequence[str] | _Name = ...,
    value: str | Sequence[str] | EllipsisType = ...,
    sigma: float | Sequence[str | float] | Mapping[Any, Any] | _Name = ...,
    weights: str | Sequence[str] | Mapping[Any, Any] | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    time_unit: str | None = None,
    interval: float | None = None,
    start: Instant | None = None,
    window: Window | None = None,
    every: int | None = None,
    missing: Marks | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Measurements:
    """Read a table with a row for each measurement, or a logger's with a column for each sensor.

    The options from `x` to `weights` name columns. One that is left out is found by its header,
    and None says that there is no such column. The result's `notices` tell which columns were
    taken and which readings were left out.

    Args:
        path: A file, or the result of `read_table`. Or a list of these, with one for each frame
            of a camera. Each frame may have its own points.
        times: For a list of frames, the time of each.
        sensors: For a logger's file, the position of each sensor by its column's name, as in
            `{"TC1": (0.003,)}`. A tuple of names is one sensor with several components. It may
            also be a second file or table that lists names and positions, and `x`, `y` and `z`
            then name that table's columns. A gap in a channel drops that reading alone.
        x: The first coordinate.
        y: The second coordinate.
        z: The third coordinate.
        time: The time of each row, or a list of the columns of the date and the clock time.
            Stamps become seconds from the first row.
        value: The measured value, or a list with a column for each component. With `sensors`,
            it lists what follows or precedes a sensor's name in its columns, as "ux" in "P1_ux".
        sigma: The standard deviation: a number, a column, or a list with one for each component.
            With `sensors` it may be a mapping from each sensor to any of these.
        weights: Factors on the simulated variables, one column for each. Never found unasked.
            With `sensors` it is a mapping from each sensor to numbers, such as its direction.
        time_format: What the stamps are, where the rows do not tell, such as "day-first".
        time_zone: The zone of a clock that follows daylight saving, such as "Europe/Berlin".
        time_unit: The unit to convert the times to, such as "s" for a column in minutes.
        interval: The time from one row to the next, in place of the file's own times.
        start: What becomes time zero: a stamp, or a number on the file's clock.
        window: The first and last time to keep, counted from `start`.
        every: Keep only every n-th time. `read_table` tells more of these seven options.
        missing: More numbers or texts that stand for no reading, such as -200 or "E03".
        comm: The ranks that make this call together.
    """

    named = None if time is ... else time
    timing = Timing(named, time_format, time_zone, time_unit, interval, start, window, every)
    axes: dict[str, object] = {"x": x, "y": y, "z": z}
    columns = axes | {"time": time, "value": value, "weights": weights}

    def table_of(file: Any) -> Table:
        if isinstance(file, Table):
            return _on_own_clock(file, timing, checked_marks(missing))
        return read_table(file, **vars(timing), missing=missing, comm=comm)

    is_list = isinstance(path, Iterable) and not isinstance(path, str | bytes | Table)
    if is_list or times is not None:
        if others := [*replace(timing, time=None).given, *["sensors"] * (sensors is not None)]:
            raise InputError(
                f"`{others[0]}` is for a single file, and not for frames with `times`."
            )
        files: list[Any] = list(path) if is_list else [path]  # type: ignore[arg-type]
        moments = frame_times(times, [str(getattr(file, "source", file)) for file in files])
        tables = list(map(table_of, files))
        return joined(tables, [_read_rows(table, columns, sigma) for table in tables], moments)
    table = table_of(path)
    if sensors is None:
        return _read_rows(table, columns, sigma)

    components = [] if value is ... else [value] if isinstance(value, str) else list(value)
    notices: list[str] = []
    if isinstance(sensors, str | os.PathLike | Table):
        places = sensors if isinstance(sensors, Table) else read_table(sensors, comm=comm)
        sensors, listed, notices = positions_in(
            places, table, axes, components, find_sigma=sigma is ...
        )
        sigma = listed if sigma is ... else sigma
    elif not isinstance(sensors, Mapping) or any(axis is not ... for axis in axes.values()):
        raise InputError(
            "`sensors` must map each column's name to its position, as in {'TC1': (0.003,)}, or "
            "be a table of positions. Only such a table has columns for `x`, `y` and `z`."
        )
    is_lone_row = len(table) == 1 and not table._clock.columns and not table._timing.given
    measurements = read_channels(
        table,
        sensors,
        components=components,
        sigma=None if sigma is ... else sigma,
        weights=weights,
        is_timed=time is not None and not is_lone_row,
    )
    measurements.notices += tuple(notices)
    return measurements


def _on_own_clock(table: Table, timing: Timing, missing: tuple[float | str, ...]) -> Table:
    """The table with these options. One that already has options of time keeps its clock."""
    if timing.given and table._untimed is not None:
        return on_clock(table._untimed._with_missing(missing), timing)
    is_same_time = all(table.index(name) in table._clock.columns for name in timing.names)
    if replace(timing, time=None).given or not is_same_time:
        raise InputError(
            f"The table of {table.source} was read with `{table._timing.given[0]}`, so its clock "
            f"is set. Pass `{timing.given[-1]}` to read_table too, and not to read_measurements."
        )
    return table._with_missing(missing)


def _read_rows(table: Table, given: dict[str, object], sigma: Any) -> Measurements:
    """The measurements of a table with a row for each."""
    if isinstance(sigma, Mapping) or isinstance(given["weights"], Mapping):
        raise InputError("A mapping for `sigma` or `weights` needs `sensors`.")
    sigma_is_column = sigma is ... or np.asarray(sigma).dtype.kind == "U"
    clock = table._clock
    is_on_clock = given["time"] is not None and bool(set(table._timing.given) - {"every"})
    if is_on_clock:
        names = [f"column {table._columns[index].position + 1}" for index in clock.columns]
        given = given | {"time": names or given["time"]}
    parts = Parts(table, given | {"sigma": sigma if sigma_is_column else None})
    table = parts.table = _without_lost_points(table, parts)

    found = parts.columns["time"]
    is_stamped = any(table._columns[index].is_text for index in found)
    points = parts.points()
    is_made = is_stamped or len(found) > 1 or (is_on_clock and table._timing.interval)
    if is_made and set(found) <= set(clock.columns):
        times, time_unit = _times_of_points(table, points), clock.unit
    else:
        times, time_unit = (
            parts.numbers("time"),
            "s" if is_stamped else "".join(parts.units("time")),
        )
    measurements = Measurements(
        points,
        parts.numbers("value"),  # type: ignore[arg-type]
        times=times,
        sigma=parts.deviations() if sigma_is_column else sigma,
        weights=parts.numbers("weights"),
        name=", ".join(table.names[index] for index in parts.columns["value"]),
        unit=", ".join(parts.units("value")),
        names=parts.sensor_names(),
        time_unit=time_unit,
    )
    units = unit_notices(parts.units("x", "y", "z"), time_unit)
    measurements.notices = (*table.notices, *parts.describe(), *units)
    measurements._origin, measurements._row_numbers = f"{table.source}, line", table.lines
    return measurements


def _times_of_points(table: Table, points: np.ndarray) -> np.ndarray | None:
    """The table's times, which may start again for each point but must not go back at one."""
    clock = table._clock
    if clock.fault:
        raise InputError(f"{clock.fault} To leave the time out, pass time=None.")
    if clock.disorder:
        numbers = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            # Several rows of one point and time are repeated readings, or other components.
            rows = rows[np.diff(clock.times[rows], prepend=np.nan) != 0]
            if cause := disorder(clock.times[rows], table.source, table.lines[rows]):
                raise InputError(cause)
    return clock.times


def _without_lost_points(table: Table, parts: Parts) -> Table:
    """Leave out the rows that image correlation marks with sigma = -1.

    They go even if the column is not used, since their displacements are made up.
    """
    unused = parts.unused() if parts.columns["y"] else []
    for index in parts.columns["sigma"] + [i for i in unused if key(table.names[i]) == "sigma"]:
        sigma = table._columns[index].values
        is_lost = sigma == -1
        if is_lost.any() and not is_lost.all() and (sigma[~is_lost] >= 0).all():
            notice = (
                f"Left out {is_lost.sum()} of {len(table)} rows as lost points, with "
                f"{table.names[index]} = -1: {spans(table.lines[is_lost])}."
            )
            table = table._picked(np.flatnonzero(~is_lost), [notice])
    return table
