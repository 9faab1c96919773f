"""Joins the blocks of a file that repeats its header, as test machines and loggers do."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from invopt.data.column import Column
from invopt.data.files import Row
from invopt.data.headers import is_bookkeeping, is_time
from invopt.data.layout import Layout, filled, second_table
from invopt.data.numerals import is_number
from invopt.errors import InputError

import numpy as np

# Rows held back, beyond the length of the first heading, in case they belong to the next one.
_LOOKBACK = 100


class RepeatedHeaders:
    """Takes the repeated headings out of the rows of data, and remembers where they stood.

    Args:
        heading: The rows above the first row of data.
    """

    def __init__(self, source: str, layout: Layout, heading: list[Row]) -> None:
        self.source, self.layout, self.heading = source, layout, heading
        self.headers: list[int] = []
        self.skipped: list[int] = []

    def joined(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows, without each repetition of the names, the units and the titles above them."""
        if (names := self.layout.names) is None or names.is_comment:
            yield from rows
            return
        header = filled(names)
        words = {name for name in header if name and not is_number(name)}
        probe = next((i for i, name in enumerate(header) if name in words), 0)
        below_names = [filled(row) for row in self.heading if row.line > names.line]
        titles = {_form(row) for row in self.heading if row.line < names.line}
        lookback = len(self.heading) + _LOOKBACK

        held: list[Row] = []
        is_in_heading = False
        for row in rows:
            if row.is_comment:
                held.append(row)
            elif probe < len(row.cells) and row.cells[probe].strip() in words:
                is_repeat = filled(row) == header
                if not is_repeat and self.layout.looks_like_data(row):
                    held.append(row)
                    continue
                while held and (
                    not self.layout.looks_like_data(held[-1]) or _form(held[-1]) in titles
                ):
                    self.skipped.append(held.pop().line)
                if not is_repeat:
                    raise second_table(self.source, row.line, (held or [names])[-1].line)
                self.headers.append(row.line)
                self.skipped.append(row.line)
                is_in_heading = True
            elif is_in_heading and filled(row) in below_names:
                self.skipped.append(row.line)
            elif is_in_heading and self.layout.units and not self.layout.looks_like_data(row):
                end = (held or [names])[-1].line  # The units differ.
                raise second_table(self.source, self.headers[-1], end)
            else:
                is_in_heading = False
                held.append(row)
                if len(held) > 2 * lookback:
                    yield from held[:lookback]
                    del held[:lookback]
        yield from held

    def refuse_separate_runs(self, columns: Sequence[Column], lines: np.ndarray) -> None:
        """Refuse blocks that each start from the beginning, such as one for each specimen.

        The time tells. Without one, the first column that is not a counter does.
        """
        whole = [c for c in columns if c.numbers is not None and not is_bookkeeping(c.name)]
        timed = [column for column in whole if is_time(column.name)]
        if not self.headers or not whole or self.layout.stamped:
            return
        column = (timed or whole)[0]
        assert column.numbers is not None
        starts = np.unique([0, *np.searchsorted(lines, self.headers), len(lines)])
        for before, after in pairwise(starts[:-1]):
            first, last, following = column.numbers[[before, after - 1, after]]
            if following < last if timed else abs(following - first) < abs(following - last) / 2:
                header = max(line for line in self.headers if line < lines[after])
                raise InputError(
                    f"{self.source}, line {header}: a second table seems to start here, since "
                    f"{column.name!r} goes back from {last:g} to {following:g}. Pass "
                    f"last_line={lines[after - 1]} for the one above or first_line={header} for "
                    "this one."
                )


def _form(row: Row) -> tuple[str, int] | int:
    """A title's label and number of cells, by which it is recognised above a later block."""
    label = "".join(re.findall(r"[^\W\d_]{2,}", row.cells[0]))
    return (label, len(filled(row))) if label else row.line
