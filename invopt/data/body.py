"""Gathers the rows of data into columns, and says what is wrong with a row."""

import re
from array import array
from collections.abc import Iterable

from invopt.data import numerals
from invopt.data.column import Column, quoted, spans
from invopt.data.files import Row
from invopt.data.headers import is_unit, key, name_and_unit, tidy, without_brackets
from invopt.data.layout import Layout, aligned, second_table
from invopt.data.splitting import DELIMITERS, SAMPLE_ROWS
from invopt.data.stamps import is_stamp
from invopt.errors import InputError

import numpy as np

_CELLS_AT_ONCE = 2**16
_PERCENT = re.compile("%|pct|percent", re.IGNORECASE)
_SUMMARY = re.compile(
    "(?:grand|sub)?totals?|sum|mean(?:value)?|average|avg|median|standarddeviation|std?dev"
    "|summe|gesamt|mittelwert|durchschnitt|standardabweichung|somme|moyenne|promedio"
)
# A number with something about it, as in "300 K", "1 300,5", "<0.5", "(2.5)" or "300\u00b12".
_ANNOTATED = re.compile(r"[<>\u2264\u2265~\u2248(]?\s*([-+\u2212\d.,eE]*)(.*)")


class Body:
    """The rows of data, gathered into one string for each column.

    `delimiter` is None for a workbook, whose cells cannot have slipped into other columns.
    """

    def __init__(
        self, source: str, layout: Layout, delimiter: str | None, rows: Iterable[Row]
    ) -> None:
        self.source, self.layout, self.delimiter = source, layout, delimiter
        self.width = len(layout.names.cells) if layout.names else layout.usual_width
        if delimiter is None:
            self.width = max(self.width, layout.usual_width, max(layout.numeric) + 1)
        self.notices: list[str] = []
        self.texts, self.lines = self._gather(rows)
        self._refuse_summary()

    def columns(self, decimal: str | None) -> list[Column]:
        """The columns, apart from those with neither a name nor content."""
        headings = [self._heading(position) for position in range(self.width)]
        self.texts = [
            numerals.without_percent_signs(text, unit_is_percent=bool(_PERCENT.search(name + unit)))
            for text, (_, name, unit) in zip(self.texts, headings, strict=True)
        ]
        own_marks = [decimal or numerals.proven_mark(text) for text in self.texts]
        proven = set(filter(None, own_marks))
        # Spreadsheets that write a thousand as 1.000 do so between anything but these.
        likely = proven or ({"."} if self.delimiter in (",", " ") else set())
        shared_mark = min(likely) if len(likely) == 1 else None
        if likely:
            self.notices.append(f"Decimal mark: {' and '.join(map(repr, sorted(likely)))}.")

        columns, in_workbook = [], self.delimiter is None
        for position, text in enumerate(self.texts):
            header, name, unit = headings[position]
            if not header and not text.strip():
                continue
            numbers = numerals.to_floats(
                text, own_marks[position] or shared_mark, mark_is_given=decimal is not None
            )
            is_bad = ~np.isfinite(numbers)
            is_text = bool(is_bad.all()) and _is_text(text)
            name = name or f"column {position + 1}"
            kept_text = text if is_bad.any() else None
            column = Column(position, header, name, unit, numbers, kept_text, is_text, in_workbook)
            columns.append(column)
        return columns

    def _heading(self, position: int) -> tuple[str, str, str]:
        """A column's whole header, its name and its unit."""
        header = _heading_cell(self.layout.names, position)
        name, unit = name_and_unit(header)
        below = without_brackets(_heading_cell(self.layout.units, position))
        return header, name, below if below.strip("-\u2013") else unit or below  # A dash says less.

    def _gather(self, rows: Iterable[Row]) -> tuple[list[str], np.ndarray]:
        """Each column's cells, one on a line, and the file's line of each row."""
        width = self.width
        pieces: list[list[str]] = [[] for _ in range(width)]
        cells: list[str] = []
        lines, comments = array("q"), []
        remarks: list[Row] = []

        def store() -> None:
            for position, piece in enumerate(pieces):
                piece.append("\n".join(cells[position::width]))
            cells.clear()

        probe = max(self.layout.numeric)
        for row in rows:
            if row.is_comment:
                self._refuse_numbered_label(row)
                self._refuse_other_names(row)
                comments.append(row.line)
                continue
            is_whole = len(row.cells) == width > probe and row.cells[probe]
            if not is_whole and self._is_remark(row):
                if self.delimiter is None and row.cells[0].startswith("#"):
                    comments.append(row.line)
                else:
                    remarks.append(row)
                continue
            if remarks:
                raise InputError(
                    f"{self.source}, line {remarks[0].line}: {quoted(''.join(remarks[0].cells))} "
                    "stands among the data. Remove the line, start it with #, or pass "
                    "`first_line` or `last_line`."
                )
            if len(cells) >= _CELLS_AT_ONCE:
                store()
            cells += row.cells if is_whole else self._fitted(row)
            lines.append(row.line)
        if not lines:
            raise InputError(f"{self.source} has no rows of numbers below its header.")
        store()
        if comments:
            self.notices.append(f"Skipped as comments: {spans(comments)}.")
        if remarks:
            self.notices.append(f"Skipped below the table: {spans([row.line for row in remarks])}.")
        return ["\n".join(piece) for piece in pieces], np.array(lines)

    def _is_remark(self, row: Row) -> bool:
        """Whether the row is one piece of text, and not a label whose numbers are missing."""
        filled = [
            (position, cell.strip()) for position, cell in enumerate(row.cells) if cell.strip()
        ]
        if not filled or (len(filled) > 1 and self.delimiter != " "):
            return False
        position, cell = filled[0]
        words = [cell for _, cell in filled]
        return (
            position not in self.layout.labelled - self.layout.stamped
            and not is_stamp(cell)
            and words != [cell] * self.width
            and not re.match(r"\W?\d|[+.-]+$", cell)
            and not any(numerals.is_number(word) or numerals.is_missing(word) for word in words)
        )

    def _fitted(self, row: Row) -> list[str]:
        """The cells of a row, as many as there are columns, unless they may have slipped."""
        count, numeric = len(row.cells), self.layout.numeric
        if self.delimiter is None or count == self.width:
            is_safe = True
        elif count < self.width and self.delimiter == " ":
            # If most rows are short, it is rather a name that holds a space.
            is_safe = numeric == set(range(count)) and count != self.layout.usual_width
        elif count < self.width:
            is_safe = count > max(numeric)
        else:
            is_safe = not "".join(row.cells[self.width :]).strip() and (
                count == self.layout.usual_width
                or not any(
                    numerals.is_number(cell.strip()) and position not in numeric
                    for position, cell in enumerate(row.cells)
                )
            )
        if is_safe:
            return (row.cells + [""] * (self.width - count))[: self.width]
        if self.delimiter == " ":
            advice = "Fill in missing cells, and put quotes around names and text with spaces."
        elif count > self.width:
            advice = "Name every column, and put quotes around a cell that holds the delimiter."
        else:
            advice = "Complete the row or remove it, or pass `last_line` if the data end above it."
        delimiter = self.delimiter or ""
        raise InputError(
            f"{self.source}, line {row.line}: {quoted(delimiter.join(row.cells))} has {count} "
            f"cells between {DELIMITERS.get(delimiter, repr(delimiter))}, but the table has "
            f"{self.width} columns. {advice}"
        )

    def _refuse_numbered_label(self, comment: Row) -> None:
        is_whole = len(comment.cells) == self.width and 0 in self.layout.labelled
        if is_whole and re.fullmatch(r"#\d+", label := comment.cells[0].strip()):
            raise InputError(
                f"{self.source}, line {comment.line}: {label!r} may be a label or start a comment. "
                "Pass comments=() for a label, or put a space after the # of a comment."
            )

    def _refuse_other_names(self, comment: Row) -> None:
        """Where a comment names the columns, another may name those of a second table."""
        first = self.layout.names
        if first is None or not first.is_comment:
            return
        names = [cell.strip() for cell in aligned(comment, self.width).cells]
        if len(names) == self.width and names != first.cells and set(names) & set(first.cells):
            raise second_table(self.source, comment.line, comment.line - 1)

    def _refuse_summary(self) -> None:
        """Refuse a closing row of means or totals, whose numbers would pass for data."""
        for position, text in enumerate(self.texts):
            labels = [key(label.strip()) for label in text.rsplit("\n", 20)[-20:]]
            for label, line in zip(labels[1:], self.lines[-len(labels) :][1:], strict=True):
                is_label = position <= min(self.layout.numeric) or line == self.lines[-1]
                if is_label and _SUMMARY.fullmatch(label) and labels.count(label) == 1:
                    raise InputError(
                        f"{self.source}, line {line}: {label!r} looks like a summary of the rows "
                        f"above. Pass last_line={line - 1} to leave it out, or rename the row."
                    )


def _heading_cell(row: Row | None, position: int) -> str:
    cell = tidy(row.cells[position]) if row and position < len(row.cells) else ""
    return cell.replace(numerals.SURE_POINT, ".") if numerals.is_number(cell) else cell


def _is_text(column: str) -> bool:
    """Whether a column holds labels or nothing, rather than numbers that cannot be read."""
    for cell in map(str.strip, column.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]):
        if is_stamp(cell):
            continue
        number, rest = _ANNOTATED.findall(cell)[0]
        is_annotation = re.match(r"$|[\s\u00b1)]|/-", rest) or is_unit(rest)
        if numerals.is_number(cell) or (numerals.is_number(number.rstrip("+-")) and is_annotation):
            return False
        if numerals.is_missing(cell) and cell.strip("-").lower() not in ("", "none"):
            return False
    return True
