"""Finds the columns that tell a table's time, and reads them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from invopt.data import stamps
from invopt.data.column import Column
from invopt.data.headers import is_time, key, seconds_in
from invopt.data.options import Timing
from invopt.data.stamps import DAY
from invopt.data.table import Table
from invopt.data.timeline import Timeline
from invopt.errors import InputError

import numpy as np

_SAMPLE_CELLS = 20
_FEWEST_EVEN_ROWS = 5  # Fewer are evenly spaced by chance.
# The numbers that count the years 1970 to 2100 in a spreadsheet, and 2001 to 2096 in Unix time.
_SPREADSHEET_DAYS = (25569, 73051)
_UNIX_SECONDS = (1e9, 4e9)
_RUN_TOGETHER = (1970e10, 2100e10)  # As in 20210601103000.
_SUBSECONDS = {"ms": 1e-3, "msec": 1e-3, "millitm": 1e-3, "us": 1e-6}
# The names of columns that hold one field of a stamp each, as weather stations write them.
_DATE_FIELDS = ("year|yr|yy|yyyy|jahr", "month|mon|mo|mm|monat", "day|dy|dd|tag")
_CLOCK_FIELDS = ("hour|hr|hh|stunde", "minutes?|min|mn|mi|mm", "seconds?|sec|ss|sekunde")


@dataclass
class Record:
    """The times that some columns give, before any start or window.

    Attributes:
        timeline: That of the stamps, if the times were made from stamps.
    """

    times: np.ndarray
    unit: str | None
    timeline: Timeline | None = None
    notices: list[str] = field(default_factory=list)


def stamp_groups(columns: Sequence[Column]) -> list[list[int]]:
    """The indices of the columns that make a stamp together, such as a date and a clock time.

    The groups with a clock time come first.
    """
    kinds = {index: kind for index, column in enumerate(columns) if (kind := _kind(column))}
    groups = {index: [index] for index in kinds}
    for date in (index for index, kind in kinds.items() if kind == "date"):
        clocks = [
            index
            for index, group in groups.items()
            if kinds[index] == "clock" and len(group) == 1
            if not _is_elapsed(columns[index])
        ]
        if clocks:
            groups[min(clocks, key=lambda index: abs(index - date - 0.5))][:0] = groups.pop(date)
    for index, group in groups.items():
        for following in range(index + 1, len(columns)) if kinds[index] != "date" else ():
            if not (_is_half_of_day(columns[following]) or _subsecond(columns[following])):
                break
            group.append(following)
    return [groups[index] for index in sorted(groups, key=lambda index: kinds[index] == "date")]


def find_time(table: Table, groups: list[list[int]], timing: Timing) -> list[int]:
    """The columns that tell the time: those named, or else a column of elapsed time, or stamps."""
    if timing.names:
        named = [table.index(name) for name in timing.names]
        whole = [group for group in groups if named[0] in group]
        return whole[0] if whole and len(named) == 1 else named
    columns = table._columns
    calendar = calendar_fields(columns)
    stamped = {index for group in (*groups, calendar) for index in group}
    others = [i for i, column in enumerate(columns) if i not in stamped and not column.is_text]
    found = [index for index in others if _is_named_as_time(columns[index])]
    has_days = any(len(set(columns[i].cells())) > 1 for i in calendar[:3])
    if groups:
        # Elapsed time is usually finer than the stamps beside it, and is never set back.
        running = [i for i in found if seconds_in(columns[i].unit) and _rises(columns[i].values)]
        if len(running) == 1 and not timing.needs_stamps:
            return running
        is_clock = _kind(first := columns[groups[0][0]]) == "clock" and not _is_elapsed(first)
        return calendar[:3] + groups[0] if has_days and is_clock else groups[0]
    if not found and (has_days or calendar[3:]):
        return calendar
    found = found or [index for index in others if seconds_in(columns[index].unit)]
    # Stamps that cannot be read, so that the error is about them.
    found = found or [index for index, column in enumerate(columns) if is_time(column.name)]
    if len({columns[index].name for index in found}) > 1:
        choices = table._listed(found)
        raise InputError(f"{table.source}: the time could be any of {choices}. Pass one as `time`.")
    return found[:1]


def read_time(table: Table, indices: list[int], timing: Timing) -> Record:
    """The times in these columns."""
    columns = [table._columns[index] for index in indices]
    written = [column for column in columns if not _subsecond(column)] or columns
    notices = []
    has_pattern = "%" in (timing.time_format or "")
    if calendar_fields(written) and not has_pattern:
        cells = _calendar_cells(written)
    elif has_pattern or any(column.is_text or _kind(column) for column in columns):
        cells = _joined_cells(written)
    else:
        numbers = np.sum([table[index] for index in indices], axis=0)
        counting = timing.time_format or _how_dates_are_counted(table, columns[0], numbers)
        if counting is None and len(indices) == 1:
            return Record(numbers, columns[0].unit or None)
        cells, written = _counted_stamps(table, columns[0], numbers, counting), columns
        notices.append(f"The numbers are read as {counting} time.")

    timeline = Timeline(
        cells,
        " ".join(f"{column.header} {column.unit}" for column in written),
        lambda row: f"{table.describe_row(row)}, {written[-1].label}",
        timing,
    )
    if not timeline.has_dates and not timing.names:
        _refuse_unread_date(table, columns[0])
    for index, column in zip(indices, columns, strict=True):
        if len(written) < len(columns) and (size := _subsecond(column)):
            timeline.add(size * table[index])
    first = timeline.first_row
    notices.append(f"Stamps become seconds from {cells[first]!r} (line {table.lines[first]}).")
    return Record(timeline.seconds, "s", timeline, notices + timeline.notices)


def _joined_cells(columns: list[Column]) -> list[str]:
    """Each row's stamp in one piece, with its date first."""
    parts = [column.cells() for column in columns]
    if len(columns) > 1 and _kind(columns[1]) == "date":
        parts[:2] = parts[1::-1]
    if len(columns) > 1:  # A workbook's date brings its midnight along.
        parts[0] = [cell.removesuffix(" 00:00:00") for cell in parts[0]]
    return [" ".join(row) if all(row) else "" for row in zip(*parts, strict=True)]


def calendar_fields(columns: Sequence[Column]) -> list[int]:
    """The indices of columns of the year, month and day, and of any hour, minute and second."""
    keys, found = [key(column.name) for column in columns], list[int]()
    for names in (*_DATE_FIELDS, *_CLOCK_FIELDS):
        # Beside a maximum, "Min" is a minimum. After any other hour than "hh", "mm" is rainfall.
        others = {"min": "max" in "".join(keys), "mm": bool(found[3:]) and "hh" not in keys}
        fitting = [i for i, k in enumerate(keys) if re.fullmatch(names, k) and not others.get(k)]
        if not (unused := sorted(set(fitting) - set(found))):
            break
        found.append(min(unused, key=lambda index: abs(index - (found or [0])[-1])))
    if found[5:] and (columns[found[5]].values > 61).any():  # Such "Seconds" are elapsed time.
        del found[5]
    return found if len(found) >= len(_DATE_FIELDS) else []


def _calendar_cells(columns: list[Column]) -> list[str]:
    """Each row's fields as an ISO stamp. The clock time is one column, or one for each field."""
    fields = calendar_fields(columns)
    others = [column for index, column in enumerate(columns) if index not in fields]
    cells = []
    for row in zip(*(c.cells() for c in [columns[i] for i in fields] + others), strict=True):
        (year, month, day, *clock), rest = row[: len(fields)], row[len(fields) :]
        if year.isdecimal() and len(year) <= 2:
            year = str(stamps.full_year(year))
        time = [":".join([*clock, "0", "0"][:3])] if clock else []
        cells.append(" ".join([f"{year}-{month}-{day}", *time, *rest]) if all(row) else "")
    return cells


def _how_dates_are_counted(table: Table, column: Column, numbers: np.ndarray) -> str | None:
    """Whether a column of numbers is in "spreadsheet" or "unix" time, or None for elapsed time."""
    is_date = re.search("dat[eu]", key(column.name)) and not seconds_in(column.unit)
    is_bare = not seconds_in(column.unit) and (not column.unit or is_time(column.name))  # as "TS"
    if is_bare and _lies_in(numbers, _SPREADSHEET_DAYS):
        # As days the steps are whole seconds, and as seconds they are no round numbers.
        steps = np.diff(numbers)
        is_days = (abs(steps * DAY - np.round(steps * DAY)) < 0.1).all()
        if is_date or (is_days and (abs(steps - np.round(steps, 4)) > 1e-6).any()):
            return "spreadsheet"
        raise InputError(
            f"{table.source}, {column.label}: numbers like {numbers[0]:.10g} may be a "
            "spreadsheet's dates. Pass time_format='spreadsheet' if they count days, or "
            "time_format='unix' if they count seconds."
        )
    is_stamp = is_date or re.search("stamp|unix|epoch", key(column.name)) or is_bare
    if is_stamp and _lies_in(numbers * _unix_tick(column, numbers), _UNIX_SECONDS):
        return "unix"
    if is_bare and _is_clock_without_colons(numbers):
        raise InputError(
            f"{table.source}, {column.label}: numbers like {numbers[0]:.0f} seem to be clock times "
            "without colons. Pass time_format='%H%M%S' or '%H%M' if they are, and else add their "
            "unit to the header."
        )
    return "unknown" if is_date or _lies_in(numbers, _RUN_TOGETHER) else None


def _is_clock_without_colons(numbers: np.ndarray) -> bool:
    """Whether uneven steps become even if the last two digits count to 60, as in 100059, 100100."""
    if len(numbers) < _FEWEST_EVEN_ROWS or (numbers % 1).any() or (numbers % 100 >= 60).any():
        return False
    seconds = numbers - 40 * (numbers // 100) - 2400 * (numbers // 10_000)
    steps = np.diff(seconds)
    return bool(np.ptp(steps) <= 1 and steps.min() > 0 and np.ptp(np.diff(numbers)) >= 39)


def _unix_tick(column: Column, numbers: np.ndarray) -> float:
    ticks = (tick for tick in (1e-3, 1e-6, 1e-9) if _lies_in(numbers * tick, _UNIX_SECONDS))
    return seconds_in(column.unit) or next(ticks, 1)


def _counted_stamps(
    table: Table, column: Column, numbers: np.ndarray, counting: str | None
) -> list[str]:
    """Dates that are counted in days or seconds, as ISO stamps."""
    if counting == "spreadsheet" and _lies_in(numbers, (0, _SPREADSHEET_DAYS[1])):
        ticks = np.round(numbers * DAY * 1e3).astype("timedelta64[ms]")
        return np.datetime_as_string(np.datetime64("1899-12-30") + ticks).tolist()
    seconds = numbers * _unix_tick(column, numbers)
    if counting == "unix" and _lies_in(seconds, (0, _UNIX_SECONDS[1])):
        moments = np.round(seconds * 1e6).astype(np.int64).astype("datetime64[us]")
        return np.datetime_as_string(moments, timezone="UTC").tolist()
    raise InputError(
        f"{table.source}, {column.label}: cannot tell what date {numbers[0]:.15g} is. Pass "
        "`time_format` as 'spreadsheet', 'unix' or a format of strptime, such as '%Y%m%d%H%M%S'."
    )


def _refuse_unread_date(table: Table, clock: Column) -> None:
    """Without the date beside them, clock times would lose every whole day of a pause."""
    for column in table._columns:
        if key(column.name) in ("date", "datum", "day") and len(set(column.cells())) > 1:
            raise InputError(
                f"{table.source}, {column.label}: cannot read dates like {column.cells(1)[0]!r}. "
                f"Pass time={[column.name, clock.name]} with their form, as in "
                f"time_format='%Y%m%d %H:%M:%S', or time={clock.name!r} to do without them."
            )


def _kind(column: Column) -> str | None:
    """Whether a column holds mostly "date"s, "clock" times or "both"."""
    if column.text is None or np.isfinite(column.values).mean() > 0.5:
        return None
    cells = [cell for cell in column.cells(_SAMPLE_CELLS) if cell]
    parsed = [stamp for stamp in map(stamps.parse, cells) if stamp]
    if 2 * len(parsed) <= len(cells):
        return None
    if parsed[0].date is None:
        return "clock"
    return "both" if any(stamp.seconds for stamp in parsed) else "date"


def _is_elapsed(column: Column) -> bool:
    return bool(re.search("elapsed|duration|dauer", key(column.name)))


def _is_half_of_day(column: Column) -> bool:
    return {cell.upper() for cell in column.cells(_SAMPLE_CELLS)} <= {"AM", "PM"}


def _subsecond(column: Column) -> float | None:
    """The unit of a column with the part of a second that the stamps lack, as Graphtec writes."""
    size = _SUBSECONDS.get(key(column.name))
    return size if size and not (abs(column.values) * size >= 1).any() else None


def _is_named_as_time(column: Column) -> bool:
    """A "T" is a temperature unless its unit says otherwise."""
    if key(column.name) == "t":
        return bool(seconds_in(column.unit)) or (column.name == "t" and not column.unit)
    return is_time(column.name) or key(column.name) in ("seconds", "secs", "sec")


def _rises(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all())


def _lies_in(numbers: np.ndarray, limits: tuple[float, float]) -> bool:
    return bool(limits[0] <= numbers.min() and numbers.max() <= limits[1])
