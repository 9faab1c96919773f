"""A table of named columns, as `read_table` returns it."""

import copy
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from invopt.data.column import Column
from invopt.data.headers import aliases, key, seconds_in, without_remark
from invopt.data.options import Timing
from invopt.data.time_steps import MOST_REPEATS, TOO_COARSE, order_error, repeated
from invopt.errors import InputError

import numpy as np


@dataclass
class Clock:
    """The time of a table's rows.

    Attributes:
        columns: The indices of the columns that it was read from.
        is_elapsed: Whether it was made from stamps.
        fault: The error to raise if `times` are asked for and could not be read.
        order_error: The error to raise if they are taken for one sensor's, but go back or repeat.
    """

    columns: Sequence[int] = ()
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    unit: str | None = None
    is_elapsed: bool = False
    fault: str = ""
    order_error: str = ""


class Table:
    """Columns of numbers from a file, the same on every rank. `read_table` makes one.

    `table["stress"]` is a column as floats, found whatever its case, padding or unit, and
    `table[0]` is the first column. Asking for a column with a cell that is not a finite number
    raises an error that names the cell. A column of dates or clock times gives elapsed seconds.

    Attributes:
        source: The file, and the sheet of a workbook.
        names: The columns' names, without units. A column with none is named like "column 3".
        units: The columns' units as written, or "". Nothing is converted.
        lines: The line of the file that each row came from, counted from 1.
        notices: What the reader detected and skipped, as sentences.
        preamble: The lines above the names, or above the data if there are no names, each as a
            tuple of trimmed cells: `("Gauge length", "50", "mm")`. Comments are among them, and
            empty lines are not. Numbers are text, with the file's own decimal mark.
    """

    def __init__(
        self,
        source: str,
        columns: Sequence[Column],
        lines: np.ndarray,
        notices: Sequence[str],
        preamble: Sequence[Sequence[str]] = (),
    ) -> None:
        self.source = source
        self.names = tuple(column.name for column in columns)
        self.units = tuple(column.unit for column in columns)
        self.lines = lines
        self.notices = tuple(notices)
        self.preamble = tuple(map(tuple, preamble))
        self._columns = tuple(columns)
        self._clock, self._timing = Clock(), Timing()
        self._untimed: Table | None = None  # Lets `read_measurements` set another clock.

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(self._matches(name))

    def __getitem__(self, column: str | int) -> np.ndarray:
        found = self._columns[self.index(column)]
        if (numbers := found.numbers) is None:
            raise InputError(found.fault(self.source, self.lines))
        return numbers.copy()

    def __repr__(self) -> str:
        return f"<Table {self.source}: {len(self)} rows of {', '.join(self.names)}>"

    @property
    def times(self) -> np.ndarray:
        """The time of each row, from `start`. An error says why if the file does not tell it."""
        if cause := self._clock.fault or self._clock.order_error:
            raise InputError(cause)
        return self._clock.times.copy()

    @property
    def time_unit(self) -> str | None:
        """The unit of `times`: "s" for stamps, else the column's, or None if it states none."""
        own = [self.units[index] or None for index in self._clock.columns]
        return self._clock.unit or next(iter(own), None)

    def history(self, column: str | int) -> tuple[np.ndarray, np.ndarray]:
        """The rising times and the values of one channel, as `piecewise_linear` takes them.

        Rows in which the channel has no reading are left out, with a warning. Times that are not
        in seconds get a warning too, unless `read_table` was given a `time_unit`.

        Args:
            column: The channel's name or index.
        """
        index = self.index(column)
        values, gaps = self._readings(index)
        if not (is_read := np.isfinite(values)).any():
            raise InputError(f"{self.source} lacks {gaps}.")
        times = self._times_of(index, is_read)[is_read]
        if gaps:
            warnings.warn(f"{self.source}: left out {gaps}.", stacklevel=2)
        if seconds_in(unit := self.time_unit or "") not in (None, 1) and not self._timing.time_unit:
            warnings.warn(
                f"{self.source}: the times are in {unit}, so the model's must be too. Pass "
                f"time_unit='s' to read_table to convert them, or time_unit={unit!r} to keep them.",
                stacklevel=2,
            )
        order = np.argsort(times, kind="stable")
        return times[order], values[is_read][order]

    def index(self, column: str | int) -> int:
        """The position of a column in `names` and `units`.

        Args:
            column: Its name, whatever the case, spacing or unit, or its position.
        """
        count = len(self.names)
        if isinstance(column, int | np.integer) and not isinstance(column, bool):
            matches = [int(column) % count] if -count <= column < count else []
        else:
            matches = self._matches(column) if isinstance(column, str) else []
        if not matches:
            raise InputError(
                f"{self.source} has no column {column!r}. Its columns are {self._listed()}."
            )
        if len(matches) > 1:
            found = [self._columns[index] for index in matches]
            raise InputError(
                f"{self.source}: {column!r} could be {' or '.join(one.label for one in found)}. "
                f"Give the whole header, or the position as in 'column {found[0].position + 1}'."
            )
        return matches[0]

    def describe_row(self, row: int) -> str:
        """Where a row came from, for messages: "test.csv, line 12".

        Args:
            row: The row's index, counted from 0.
        """
        return f"{self.source}, line {self.lines[row]}"

    def describe(self) -> str:
        """What was read and how: each column with its unit and range, then the notices."""
        width, unit_width = max(map(len, self.names)), max(map(len, self.units))
        span = f"lines {self.lines[0]} to {self.lines[-1]}"
        report = [f"{self.source}: {len(self)} rows ({span}), {len(self.names)} columns"]
        for column in self._columns:
            if (numbers := column.numbers) is not None:
                content = f"{numbers.min():.6g} to {numbers.max():.6g}"
                content += " (elapsed)" * column.is_text
            elif column.is_text and not column.error:
                content = "text"
            else:
                content = column.fault(self.source, self.lines).removeprefix(f"{self.source}, ")
            report.append(f"  {column.name:{width}}  {column.unit:{unit_width}}  {content}")
        return "\n".join([*report, *self.notices])

    def _listed(self, indices: Sequence[int] = ()) -> str:
        """The names of these columns, or of all, for a message."""
        return ", ".join(repr(self.names[index]) for index in indices or range(len(self.names)))

    def _changed(self, columns: Sequence[Column], clock: Clock, notices: Sequence[str]) -> "Table":
        """A copy with other columns, another clock and more notices."""
        other = copy.copy(self)
        other._columns, other._clock, other._untimed = tuple(columns), clock, None
        other.units = tuple(column.unit for column in columns)
        other.notices = (*self.notices, *notices)
        return other

    def _with_missing(self, marks: tuple[float | str, ...]) -> "Table":
        """A copy in which these marks also stand for no reading."""
        columns = [replace(column, missing=column.missing + marks) for column in self._columns]
        return self._changed(columns, self._clock, ())

    def _picked(self, rows: np.ndarray, notices: Sequence[str] = ()) -> "Table":
        """A copy with only the rows of these indices."""
        clock = self._clock
        clock = clock if clock.fault else replace(clock, times=clock.times[rows])
        other = self._changed([column.picked(rows) for column in self._columns], clock, notices)
        other.lines = self.lines[rows]
        return other

    def _readings(self, index: int) -> tuple[np.ndarray, str]:
        """A channel with NaN in its gaps, and a phrase that counts them."""
        column = self._columns[index]
        is_gap, is_unreadable = column.gaps()
        if column.error or is_unreadable.any():
            fault = column.fault(self.source, self.lines, is_unreadable)
            raise InputError(
                fault + " Name a mark of no reading in `missing`." * (not column.error)
            )
        gaps = column.describe_gaps(is_gap, self.lines) if is_gap.any() else ""
        return np.where(is_gap, np.nan, column.values), gaps

    def _channel_clocks(self, indices: Sequence[int]) -> list[Column]:
        """A column of time for each channel, if the logger writes such and they differ.

        Args:
            indices: The columns of the first channel's time, such as its date and its clock time.
        """
        found = [self._columns[index] for index in indices]
        for first in [column for column in found if column.is_text] or found:
            twins = [column for column in self._columns if _are_alike(column, first)]
            agree = all(
                twin.text == first.text and np.array_equal(twin.values, first.values, True)
                for twin in twins
            )
            # Side by side they are rather one moment in two time zones.
            if not agree and twins[1].position - twins[0].position > len(found):
                return twins
        return []

    def _times_of(self, index: int, is_read: np.ndarray) -> np.ndarray:
        """The times of a channel, checked in the rows where it has a reading."""
        own = [] if self._timing.given else self._channel_clocks(self._clock.columns)
        times = self._own_times(index, own, is_read) if own else self.times
        lines = repeated(times[is_read], self.lines[is_read])
        if len(lines) > max(1, MOST_REPEATS * is_read.sum()):
            raise InputError(f"{self.source}, line {lines[0]}: {TOO_COARSE}")
        return times

    def _own_times(self, index: int, own: list[Column], is_read: np.ndarray) -> np.ndarray:
        """The times of a channel that has its own column of time, which is one of `own`.

        That is the one to its left or, if the table ends with a column of time, to its right.
        """
        position = self._columns[index].position
        before = sum(twin.position < position for twin in own)
        leads = any(c.position > own[-1].position and not c.is_text for c in self._columns)
        column = own[int(np.clip(before - leads, 0, len(own) - 1))]
        if column.error or (is_bad := column.is_bad & is_read).any():
            raise InputError(column.error or column.fault(self.source, self.lines, is_bad))
        if cause := order_error(column.values[is_read], self.source, self.lines[is_read]):
            raise InputError(cause)
        return column.values

    def _matches(self, name: str) -> list[int]:
        """The columns that match most closely, so that "T" and "t" can stand side by side."""
        name, wanted = name.strip(), key(name.strip())
        for matches in (
            lambda column: name in (column.header, column.name),
            lambda column: wanted in (key(column.header), key(column.name + column.unit)),
            lambda column: wanted == key(column.name),
            lambda column: wanted == key(without_remark(column.name)),
            lambda column: wanted in map(key, aliases(column.name)),
            lambda column: wanted == f"column{column.position + 1}",
        ):
            if found := [index for index, column in enumerate(self._columns) if matches(column)]:
                return found if name else []
        return []


def _are_alike(one: Column, other: Column) -> bool:
    """Whether two columns hold the same quantity, such as the time, for different channels.

    Columns of stamps may be named after their channels, as in "101 <Top> (Time stamp)".
    """
    names = [re.sub(r"\d|<.*>|\W", "", column.name) for column in (one, other)]
    is_alike = one.name == other.name or (one.is_text and names[0] == names[1] != "")
    return is_alike and (one.is_text, one.unit) == (other.is_text, other.unit)
