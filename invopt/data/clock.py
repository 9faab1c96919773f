"""Gives each row of a table its time, and applies the options `start`, `window` and `every`."""

from collections.abc import Sequence
from dataclasses import replace

from invopt.data.column import Column
from invopt.data.headers import is_time, seconds_in
from invopt.data.options import Instant, Timing
from invopt.data.table import Clock, Table
from invopt.data.time_columns import Record, calendar_fields, find_time, read_time, stamp_groups
from invopt.data.time_steps import order_error, usual_step
from invopt.data.timeline import Timeline
from invopt.errors import InputError

import numpy as np

# Times are rounded to this many digits, so that 0.3 - 0.1 lies in a window that ends at 0.2.
_DIGITS = 14
# A step this many times the usual one is worth a notice.
_LONG_PAUSE = 20


def on_clock(table: Table, timing: Timing) -> Table:
    """The table with its stamps as elapsed time, and with only the rows that `timing` keeps.

    Without options, a time that cannot be read is an error only once it is asked for, since the
    user may want other columns alone.
    """
    groups = stamp_groups(table._columns)
    indices: list[int] = []
    try:
        indices = find_time(table, groups, timing)
        record = _record(table, indices, timing)
    except InputError as error:
        if set(timing.given) - {"time", "every"}:
            raise
        clock, timeline, notices = Clock(indices, fault=str(error)), None, []
        kept = np.arange(len(table))[:: timing.every]
    else:
        times, timeline, zero = record.times, record.timeline, 0.0
        if timing.start is not None:
            zero = _at(table, record, "start", timing.start)
            times = _rounded(times - zero, like=times)
        clock = Clock(indices, times, record.unit, is_elapsed=record.timeline is not None)
        clock.order_error = order_error(record.times, table.source, table.lines)
        kept = _in_window(table, record, zero, timing)
        if timing.every:  # It counts times and not rows, so the rows of one time stay together.
            kept = kept[np.unique(times[kept], return_inverse=True)[1] % timing.every == 0]
        notices = _describe(table, record, indices, timing)
    if len(kept) < len(table):
        notices.append(
            f"Kept {len(kept)} of {len(table)} rows, from line {table.lines[kept[0]]} to line "
            f"{table.lines[kept[-1]]}."
        )
    timed = table._changed(_with_times(table, groups, clock, timing, timeline), clock, notices)
    timed._timing, timed._untimed = timing, None if timing.given else table
    return timed._picked(kept) if len(kept) < len(table) else timed


def with_options(table: Table, timing: Timing, missing: tuple[float | str, ...]) -> Table:
    """A table that was read earlier, with more options. Its clock can be set only once."""
    if timing.given and table._untimed is not None:
        return on_clock(table._untimed._with_missing(missing), timing)
    is_same_time = all(table.index(name) in table._clock.columns for name in timing.names)
    if replace(timing, time=None).given or not is_same_time:
        raise InputError(
            f"The table of {table.source} was read with `{table._timing.given[0]}`, so its clock "
            f"is set. Pass `{timing.given[-1]}` to read_table too, and not to read_measurements."
        )
    return table._with_missing(missing)


def _record(table: Table, indices: list[int], timing: Timing) -> Record:
    """The times of all rows, in the unit that the user wants."""
    if timing.interval is not None:
        record = Record(_rounded(timing.interval * np.arange(len(table))), timing.time_unit or "s")
        record.notices.append(f"The rows are taken to be {timing.interval:g} {record.unit} apart.")
        return record
    if not indices:
        raise InputError(
            f"{table.source}: none of the columns {table._listed()} is the time. "
            "Name it with `time`, or pass the time between rows as `interval`."
        )
    if timing.given and not timing.names and table._channel_clocks(indices):
        raise InputError(
            f"{table.source}: the channels have times of their own, so there is no one clock for "
            f"`{timing.given[0]}`. Name the one to use, as in "
            f"time='column {table._columns[indices[0]].position + 1}'."
        )
    record = read_time(table, indices, timing)
    if timing.time_zone and not (record.timeline and record.timeline.has_dates):
        raise InputError(f"{table.source}: `time_zone` needs stamps with dates.")
    if timing.time_unit:
        own, wanted = seconds_in(record.unit or ""), seconds_in(timing.time_unit)
        if not own or not wanted:
            raise InputError(
                f"{table.source}, {table._columns[indices[0]].label}: there is no unit of time to "
                "convert from. Add it to the header, or leave out `time_unit`."
            )
        if own != wanted:
            record.notices.append(f"Times are converted from {record.unit} to {timing.time_unit}.")
        record.times, record.unit = _rounded(record.times * own / wanted), timing.time_unit
    return record


def _at(table: Table, record: Record, option: str, instant: Instant) -> float:
    """A number as it is, or a stamp on the record's clock."""
    if isinstance(instant, int | float | np.number):
        return float(instant)
    try:
        if record.timeline is None:
            raise InputError("the times are numbers and not stamps, so give a number.")
        return record.timeline.locate(instant) / (seconds_in(record.unit or "s") or 1)
    except InputError as error:
        raise InputError(f"{table.source}, `{option}`: {error}") from None


def _in_window(table: Table, record: Record, zero: float, timing: Timing) -> np.ndarray:
    """The rows to keep. Those before the start go, unless a window reaches back."""
    limits = [-np.inf if timing.start is None else 0.0, np.inf]
    for side, end in enumerate(timing.window or ()):
        if end is not None:
            is_number = isinstance(end, int | float | np.number)
            limits[side] = _at(table, record, "window", end) - (0 if is_number else zero)
    slack = 10.0 ** (1 - _DIGITS) * abs(record.times).max()
    times = record.times - zero
    is_inside = (times >= limits[0] - slack) & (times <= limits[1] + slack)
    if not is_inside.any():
        raise InputError(
            f"{table.source}: no row lies between {limits[0]:g} and {limits[1]:g}. The times run "
            f"from {times.min():g} to {times.max():g}. Check `start` and `window`."
        )
    return np.flatnonzero(is_inside)


def _with_times(
    table: Table, groups: list[list[int]], clock: Clock, timing: Timing, timeline: Timeline | None
) -> list[Column]:
    """The columns, with elapsed time in place of every stamp."""
    columns = list(table._columns)

    def put(indices: Sequence[int], **changes: object) -> None:
        for index in indices:
            columns[index] = replace(columns[index], **changes)  # type: ignore[arg-type]

    twins = {twin.position for twin in table._channel_clocks(clock.columns)}
    for group in groups:
        if not set(group) & set(clock.columns):
            try:
                record = read_time(table, group, Timing())
                times, stamps = record.times, record.timeline
                if timeline and stamps and twins & {columns[i].position for i in group}:
                    # The stamps of all channels count from one moment.
                    times = _rounded(times + timeline.locate(stamps.cells[stamps.first_row]))
                cause = order_error(times, table.source, table.lines)
                put([i for i in group if columns[i].is_text], values=times, error=cause)
            except InputError as error:
                put([i for i in group if columns[i].is_text], error=str(error))
    own = [i for i in clock.columns if columns[i].text is not None and columns[i].is_text]
    if clock.fault:
        put(own, error=clock.fault)
        return columns
    put(own, values=clock.times, error=clock.order_error)
    if timing.moves_times:
        # Any other column of time would be off the clock that the user has just set.
        others = {i for i, column in enumerate(columns) if is_time(column.name)}
        for index in others.union(*groups) - set(clock.columns):
            cause = (
                f"{table.source}, {columns[index].label} is not on the table's clock. Use the "
                "table's `times`, or name this column as `time`."
            )
            put([index], error=cause)
        if not own and not calendar_fields([columns[i] for i in clock.columns]):
            put(clock.columns, values=clock.times, text=None, unit=clock.unit or "")
    return columns


def _describe(table: Table, record: Record, indices: list[int], timing: Timing) -> list[str]:
    if not record.notices and timing.start is None:
        return []
    notices = list(record.notices)
    if indices and timing.interval is None:
        notices.insert(0, f"Time: {' and '.join(repr(table.names[i]) for i in indices)}.")
    if timing.start is not None:
        notices.append(f"Time zero is moved to {timing.start}.")
    steps = np.diff(record.times)
    if record.timeline and steps.max(initial=0) > _LONG_PAUSE * usual_step(record.times):
        line = table.lines[np.argmax(steps) + 1]
        notices.append(f"The longest pause is {steps.max():g} {record.unit}, before line {line}.")
    return notices


def _rounded(times: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    largest = abs(times if like is None else like).max()
    return np.round(times, _DIGITS - int(np.ceil(np.log10(largest or 1))))
