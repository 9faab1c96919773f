"""One column of a table: its numbers, its gaps, and what is wrong with a cell."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from invopt.data import numerals
from invopt.data.stamps import is_stamp

import numpy as np

# What instruments that speak SCPI send for an overload or an open channel, and for NaN.
_OVERLOADS = (9.9e37, -9.9e37, 9.91e37)
# What loggers write for no reading. A sensor could also read one of these.
_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(3, 8) for part in range(5)]
_ENDS_OF_16_BITS = [32767, 32768, 3276.7, 3276.8, 327.67, 327.68]
_USUAL_FILLS = np.append(
    np.outer([-1, 1], [*_NINES, *_ENDS_OF_16_BITS, 888.88, 8888, 6999, 7999]), [-99, -99.9, -99.99]
)
# No sensor reads this much in any unit. The greatest single-precision number is a common fill.
_BEYOND_ANY_READING = 1e30


@dataclass
class Column:
    """One column.

    Attributes:
        values: A number for each row, or NaN where the cell holds none.
        text: The cells, one on each line. It is kept only if some of them are not numbers.
        is_text: Whether the column holds labels or stamps, and not numbers that cannot be read.
        missing: The numbers and texts that the user says stand for no reading.
        error: The error to raise if the values are asked for, or "".
    """

    position: int
    header: str
    name: str
    unit: str
    values: np.ndarray
    text: str | None = None
    is_text: bool = False
    is_in_workbook: bool = False
    missing: tuple[float | str, ...] = ()
    error: str = ""

    @property
    def label(self) -> str:
        return f"column {self.position + 1}" + (f" ({self.header!r})" if self.header else "")

    @property
    def is_bad(self) -> np.ndarray:
        """For each row, whether it lacks a number."""
        marks = [mark for mark in self.missing if not isinstance(mark, str)]
        return ~np.isfinite(self.values) | np.isin(self.values, [*_OVERLOADS, *marks])

    @property
    def numbers(self) -> np.ndarray | None:
        """The values, if every row has one."""
        return None if self.error or self.is_bad.any() else self.values

    def cells(self, count: int | None = None) -> list[str]:
        """The trimmed cells, or the first `count` of them."""
        if self.text is None:
            return [f"{value:.15g}" for value in self.values[:count]]
        return [cell.strip() for cell in self.text.split("\n", count or -1)[:count]]

    def picked(self, rows: np.ndarray) -> "Column":
        """The column with only the rows of these indices."""
        text = self.text and "\n".join(np.array(self.text.split("\n"), dtype=object)[rows])
        return replace(self, values=self.values[rows], text=text)

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Two masks of a sensor's rows: those without a reading, and those that cannot be read.

        A cell without a digit is a gap, whatever word the logger uses. One with digits may be a
        mistyped reading.
        """
        is_gap = self.is_bad | (abs(self.values) > _BEYOND_ANY_READING)
        is_unreadable = np.zeros_like(is_gap)
        if self.text is not None:
            cells = self.cells()
            for row in np.flatnonzero(np.isnan(self.values)):
                is_mark = numerals.is_missing(cells[row]) or cells[row] in self.missing
                is_unreadable[row] = not is_mark and any(map(str.isdigit, cells[row]))
        return is_gap | _is_fill(self.values, is_gap), is_unreadable

    def describe_gaps(self, is_gap: np.ndarray, lines: np.ndarray) -> str:
        """Such as "2 of 60 readings of 'TC1' ('NAN', empty; lines 7 to 8)"."""
        cells = self.cells()
        marks = dict.fromkeys(cells[row] for row in np.flatnonzero(is_gap))
        shown = ", ".join(quoted(mark) if mark else "empty" for mark in list(marks)[:3])
        counted = f"{is_gap.sum()} of {len(lines)} readings of {self.name!r}"
        return f"{counted} ({shown}; {spans(lines[is_gap])})"

    def fault(self, source: str, lines: np.ndarray, is_bad: np.ndarray | None = None) -> str:
        """The error for the first cell without a number, or for the first row of a mask."""
        if self.error:
            return self.error
        row, *others = np.flatnonzero(self.is_bad if is_bad is None else is_bad).tolist()
        cell = self.cells(row + 1)[row]
        if not cell:
            cause = "the cell is empty. Fill it in or remove the row."
            if self.is_in_workbook:
                cause += " A formula has a value only once a spreadsheet program has saved it."
        elif np.isfinite(self.values[row]):
            cause = f"{cell!r} marks a missing reading. Correct it or remove the row."
        elif numerals.is_ambiguous(cell):
            cause = (
                f"in {cell!r} the mark may be decimal or separate thousands. "
                "Pass decimal=',' or decimal='.' to say which is the decimal mark."
            )
        elif numerals.is_number(cell) and not re.search(r"[eEdD]\+?\d{3}", cell):
            cause = f"{cell!r} is written unlike the other numbers. Use one notation throughout."
        elif is_stamp(cell):
            cause = f"{quoted(cell)} is a date or a clock time among numbers. Correct it."
        else:
            cause = f"{quoted(cell)} is not a finite number. Correct it or remove the row."
        if others:
            cause += f" See also {spans(lines[others])}."
        return f"{source}, line {lines[row]}, {self.label}: {cause}"


def _is_fill(values: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """The rows that hold a logger's usual number for no reading, such as -9999.

    A sensor could read the same number. So it counts as a fill value only if it lies farther from
    every other reading than twice the largest step between readings.
    """
    is_suspect = np.isin(values, _USUAL_FILLS)
    readings = values[~is_suspect & ~is_gap]
    if not is_suspect.any() or not readings.size:
        return is_suspect
    reach = 2 * abs(np.diff(readings)).max(initial=0)
    fills = [fill for fill in np.unique(values[is_suspect]) if abs(readings - fill).min() > reach]
    return np.isin(values, fills)


def spans(lines: Iterable[int] | np.ndarray) -> str:
    """Rising line numbers in short, as "lines 1 to 4, 9"."""
    numbers = np.asarray(lines)
    starts = np.flatnonzero(np.diff(numbers, prepend=-1) != 1)
    ends = np.append(starts[1:], len(numbers)) - 1
    runs = [
        f"{numbers[start]}" + (f" to {numbers[end]}" if end > start else "")
        for start, end in zip(starts[:5], ends[:5], strict=True)
    ]
    rest = f" and {len(numbers) - starts[5]} more" if len(starts) > 5 else ""
    return f"line{'s' * (len(numbers) > 1)} {', '.join(runs)}{rest}"


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
