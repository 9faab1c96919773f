"""The file formats that declare their own layout: Campbell's TOA5 and LabVIEW's .lvm.

Their headers have several rows of words, or of numbers, so the general search for the names would
go wrong. Each reader here takes the rows of a file apart into a `Declared` table.
"""

import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise

from invopt.data.files import Row
from invopt.data.layout import filled, second_table
from invopt.data.numerals import SURE_POINT, is_number
from invopt.data.stamps import is_stamp


@dataclass
class Declared:
    """A table whose format says which row is which.

    Attributes:
        heading: Every row above the data, the names and the units among them.
        notices: Complete only once `data` has been read to its end.
    """

    names: Row
    units: Row | None
    heading: list[Row]
    data: Iterator[Row]
    notices: list[str] = field(default_factory=list)


def declared_table(sample: list[Row], rest: Iterator[Row], source: str) -> Declared | None:
    """The table of a known format, or None, in which case `rest` has not been touched."""
    starts = [row.cells[0].strip() for row in sample]
    if "LabVIEW Measurement" in starts[:3] and "X_Value" in starts:
        return _LabView(source).table(sample, rest, starts.index("X_Value"))
    for index, pair in enumerate(pairwise(starts[:5])):
        if pair[0] == "TOA5" or pair == ("TIMESTAMP", "TS"):
            return _toa5(sample, rest, index + (pair[0] == "TOA5"))
    return None


def _toa5(sample: list[Row], rest: Iterator[Row], names: int) -> Declared:
    """Below the names stand the units, and then how each column was processed (Avg, Smp)."""
    end = names + 1
    for row in islice(sample, end, end + 2):
        if any(is_number(cell.strip()) or is_stamp(cell.strip()) for cell in row.cells):
            break
        end += 1
    units = sample[names + 1] if end > names + 1 else None
    return Declared(sample[names], units, sample[:end], chain(sample[end:], rest))


class _LabView:
    """A LabVIEW measurement file: segments of rows, each below its own lines of tags.

    A tag has a value for each channel, in that channel's column. The X_Value columns may be left
    empty, and are then X0 + i Delta_X.
    """

    def __init__(self, source: str) -> None:
        self.source = source
        self.tags: dict[str, Row] = {}
        self.notices: list[str] = []

    def table(self, sample: list[Row], rest: Iterator[Row], index: int) -> Declared:
        self.tags = {row.cells[0].strip(): row for row in sample[:index]}
        self.names = sample[index]
        self.clocks = [i for i, name in enumerate(self.names.cells) if name.strip() == "X_Value"]
        self.units = self._units()
        units = Row(self.tags.get("Y_Unit_Label", self.names).line, self.units)
        data = self._data(chain(sample[index + 1 :], rest))
        return Declared(self.names, units, sample[: index + 1], data, self.notices)

    def _tag(self, name: str, column: int = 1) -> str:
        cells = self.tags[name].cells if name in self.tags else []
        return cells[column].strip() if column < len(cells) else ""

    def _units(self) -> list[str]:
        units = [self._tag("Y_Unit_Label", column) for column in range(len(self.names.cells))]
        for column in self.clocks:
            is_time = self._tag("X_Dimension", column + 1) in ("Time", "")
            units[column] = self._tag("X_Unit_Label", column + 1) or ("s" if is_time else "")
        return units

    def _began(self) -> datetime.datetime | None:
        """When the segment was taken."""
        text = f"{self._tag('Date').replace('/', '-')} {self._tag('Time').replace(',', '.')}"
        with suppress(ValueError):
            return datetime.datetime.fromisoformat(text)
        return None

    def _segments(self, rows: Iterator[Row]) -> Iterator[list[Row]]:
        """The rows of data of each segment, while `tags` are that segment's."""
        segment: list[Row] = []
        end, is_special = self.names.line, False
        for row in rows:
            start = row.cells[0].strip()
            if is_special or start == "***Start_Special***":
                is_special = start != "***End_Special***"
            elif not re.match(r"(?!NaN|Inf)[A-Za-z*]", start):
                segment.append(row)
                end = row.line
            else:
                if segment:
                    yield segment
                segment, self.tags[start] = [], row
                is_other = filled(row) != filled(self.names) or self._units() != self.units
                if start == "X_Value" and is_other:
                    raise second_table(self.source, row.line, end)
        if segment:
            yield segment

    def _data(self, rows: Iterator[Row]) -> Iterator[Row]:
        first_began, first_x, last_x, count = self._began(), None, None, 0
        for segment in self._segments(rows):
            count += 1
            self._fill_x(segment)
            x, began = _float(segment[0].cells[0]), self._began()
            first_x = x if first_x is None else first_x
            if x is not None and last_x is not None and x <= last_x and began and first_began:
                self._shift_x(segment, (began - first_began).total_seconds() + (first_x or 0) - x)
            last_x = _float(segment[-1].cells[0])
            yield from segment
        if count > 1:
            self.notices.append(f"Joined {count} segments.")

    def _fill_x(self, segment: list[Row]) -> None:
        """Write out the X values that the tags imply, if all channels have the same."""
        channels = [i for i in range(1, len(self.units)) if self._tag("Delta_X", i)]
        axes = {(_float(self._tag("X0", i)), _float(self._tag("Delta_X", i))) for i in channels}
        origin, step = axes.pop() if len(axes) == 1 else (None, None)
        if step is not None and not any(row.cells[0].strip() for row in segment):
            self.notices.append("X_Value is empty, and was made from X0 and Delta_X.")
            for index, row in enumerate(segment):
                row.cells[0] = _cell((origin or 0) + index * step)

    def _shift_x(self, segment: list[Row], shift: float) -> None:
        notice = "X_Value starts again in later segments, which were placed by their stamps."
        self.notices.append(notice)
        for row in segment:
            for column in self.clocks:
                if column < len(row.cells) and (x := _float(row.cells[column])) is not None:
                    row.cells[column] = _cell(x + shift)


def _float(cell: str) -> float | None:
    """LabVIEW writes either decimal mark, and no thousands separator."""
    with suppress(ValueError):
        return float(cell.replace(",", ".").replace(SURE_POINT, "."))
    return None


def _cell(number: float) -> str:
    return f"{number:.15g}".replace(".", SURE_POINT)
