"""Finds the names, the units and the first row of data among the first rows of a file.

Exports put titles, settings and small tables of results above their data. So the rows are read
from the bottom up, and grouped into blocks: rows with numbers in the same columns, and the rows
of words above them. The last block is the table, and the lowest row of its heading that has a
word above most numeric columns holds the names. If an earlier block could as well be the table,
that is an error, and the user chooses with `first_line` or `last_line`.
"""

import re
from collections import Counter
from dataclasses import dataclass, field

from invopt.data.files import Row
from invopt.data.headers import is_time, is_unit, name_and_unit
from invopt.data.numerals import is_missing, is_number
from invopt.data.stamps import is_stamp
from invopt.errors import InputError

_ROWS_OF_A_CURVE = 10  # beside so many, a single row under other names is a summary
_LONGEST_DETAILS = 50  # rows; details above a header, such as a specimen's sizes, are seldom more


class NoNumbersError(InputError):
    """There is no row of numbers, as on a sheet of notes."""


@dataclass
class Layout:
    """Where a table starts, and what its columns hold.

    Attributes:
        numeric: The columns that hold mostly numbers.
        labelled: The other columns that hold anything.
        stamped: Those of them that hold mostly dates or clock times.
    """

    names: Row | None
    units: Row | None
    first_line: int
    numeric: set[int]
    labelled: set[int]
    stamped: set[int]
    usual_width: int

    def looks_like_data(self, row: Row) -> bool:
        """Whether a row has a number or a stamp where the table has them, or no word at all."""
        row = trimmed(row)
        return bool(_numbers(row) & self.numeric or _stamps(row) & self.stamped or not _words(row))


@dataclass
class _Block:
    """Rows of data that follow each other, and the rows of words above them."""

    names: Row | None = None  # Only where numbers are among them; `_names` finds any others.
    heading: list[Row] = field(default_factory=list)
    data: list[Row] = field(default_factory=list)
    counts: Counter[int] = field(default_factory=Counter)
    stamp_counts: Counter[int] = field(default_factory=Counter)

    @property
    def numeric(self) -> set[int]:
        most = max(self.counts.values(), default=0)
        return {column for column, count in self.counts.items() if 2 * count >= most}

    @property
    def stamped(self) -> set[int]:
        return {column for column, count in self.stamp_counts.items() if 2 * count > len(self.data)}

    @property
    def is_log(self) -> bool:
        """Whether the rows are a record over time."""
        names = _names(self)
        is_timed = names and any(is_time(name_and_unit(cell)[0]) for cell in names.cells)
        return bool(self.stamped or is_timed)

    def add(self, rows: list[Row]) -> None:
        self.data[:0] = rows
        for row in rows:
            self.counts.update(_numbers(row))
            self.stamp_counts.update(_stamps(row))

    def takes(self, row: Row) -> bool:
        """Whether the row above the block is more of its data."""
        numbers = _numbers(row)
        if row.is_comment or _is_underline(row) or _is_units(row, self.numeric):
            return False
        # Every channel of a logger's row may be out of range.
        is_logged = _stamps(row) & self.stamped and len(row.cells) == len(self.data[0].cells)
        return bool(numbers & self.numeric or is_logged) or not _words(row)

    def lined_up(self, row: Row) -> Row:
        """A row of names or units, with a cell above each column."""
        row = aligned(row, width := _usual_width(self))
        if row.spacing:  # One name may stand above a date, its clock time and PM.
            for column, cell in reversed(list(enumerate(self.data[0].cells))[1:]):
                is_tail = (":" in cell and is_stamp(cell)) or cell.upper() in ("AM", "PM")
                if len(row.cells) < width and is_tail and column - 1 in self.stamped:
                    row.cells.insert(column - (width - len(row.cells) - 1), "")
        return row

    def is_named_by(self, row: Row) -> bool:
        """Whether the row has different words above most of the numeric columns."""
        numeric = self.numeric
        counters = {column for column, cell in enumerate(row.cells) if cell == "#"}
        names = [row.cells[column] for column in (_words(row) | counters) & numeric]
        # One name may be left out, as over the index that pandas writes.
        enough = len(names) > len(numeric) / 2 or (len(numeric) == 2 and not row.cells[0] and names)
        return bool(enough) and (len(names) == 1 or len(set(names)) > 1)


def find_layout(
    sample: list[Row], header: bool | None, source: str, *, is_whole: bool = True
) -> Layout:
    """Lay out a table from its first rows, which are all of them if `is_whole`."""
    rows = [trimmed(row) for row in sample]
    plain = [row for row in rows if not row.is_comment]
    block = _Block()
    if header is None:
        blocks = _blocks(rows)
        while not is_whole and blocks[1:] and _may_be_cut_heading(blocks):
            del blocks[0]
        block = _main_block(blocks, source)
        _lift_numbered_names(block)
    elif header:
        block.add([row for row in plain if row is not rows[0]])
    else:
        block.add(plain)
    if not block.counts:
        found = f": line {rows[0].line} reads {' '.join(rows[0].cells)[:60]!r}" if rows else ""
        raise NoNumbersError(
            f"{source} has no rows of numbers{found}. If there are some, "
            "pass `first_line`, `delimiter` or `comments`."
        )

    names = _names(block) if header is None else rows[0] if header else None
    units, first_line = None, block.data[0].line
    if names is not None:
        below = [row for row in rows if row.line > names.line and not _is_underline(row)]
        while below:
            if units is None and _is_units(below[0], block.numeric, lenient=bool(header)):
                units = below[0] if below[0].cells[0] == "%" else block.lined_up(below[0])
            elif not _describes_channels(below[0], block):
                break
            del below[0]
        # Whatever else follows the names is data, so that a bad first row is not lost.
        first_line = next((row.line for row in below if not row.is_comment), first_line)
        names = block.lined_up(names)
    elif header is None:
        _refuse_doubtful_start(block, source)
    return _layout(block, names, units, first_line)


def layout_below(names: Row, units: Row | None, data: list[Row], source: str) -> Layout:
    """The layout of a table whose names and units are known, from its first rows of data."""
    block = _Block()
    block.add([trimmed(row) for row in data if not row.is_comment])
    if not block.counts:
        raise NoNumbersError(f"{source} has no rows of numbers below its header.")
    return _layout(block, trimmed(names), units and trimmed(units), data[0].line)


def _layout(block: _Block, names: Row | None, units: Row | None, first_line: int) -> Layout:
    labelled = {column for row in block.data for column in _words(row)} - block.numeric
    width = _usual_width(block)
    return Layout(names, units, first_line, block.numeric, labelled, block.stamped, width)


def trimmed(row: Row) -> Row:
    return row._replace(cells=[cell.strip() for cell in row.cells])


def _describes_channels(row: Row, block: _Block) -> bool:
    """Whether a row below a log's names holds only words, like ",K type,K type", and no time."""
    is_wordy = not (row.cells[0] or _numbers(row) or _stamps(row)) and _words(row)
    return bool(is_wordy) and 0 in block.numeric | block.stamped and block.is_log


def _may_be_cut_heading(blocks: list[_Block]) -> bool:
    """Whether the last block of a sample may be only the details above a repeated header."""
    return len(blocks[0].data) < _LONGEST_DETAILS < max(len(block.data) for block in blocks)


def _lift_numbered_names(block: _Block) -> None:
    """Take a first row like "Time,101,102" for the names, if the times below it are stamps."""
    if len(block.data) > 1 and not _has_plain_names(block):
        below = _Block()
        below.add(block.data[1:])
        first = block.data[0]
        if below.stamped & (_words(first) - _stamps(first)):
            block.names, block.data = first, below.data
            block.counts, block.stamp_counts = below.counts, below.stamp_counts


def _refuse_doubtful_start(block: _Block, source: str) -> None:
    """Without names, a table must start with a full row of numbers, below a plain title at most."""
    numeric = block.numeric
    doubtful = [row for row in block.data[:1] if numeric - _numbers(row)] + [
        row
        for row in block.heading[-1:]
        if not row.is_comment and len(_words(row) & numeric) >= min(2, len(numeric))
    ]
    if doubtful:
        line = doubtful[0].line
        raise InputError(
            f"{source}, line {line}: cannot tell whether {' '.join(doubtful[0].cells)[:60]!r} is "
            f"names, data or a title. Pass first_line={line} with header=True or header=False, "
            f"or first_line={line + 1}."
        )


def _blocks(rows: list[Row]) -> list[_Block]:
    """The blocks from last to first, as only the rows below a row tell whether it is data."""
    blocks: list[_Block] = []
    for row in reversed(rows):
        below = blocks[-1] if blocks else None
        if below and below.takes(row) and all(other.is_comment for other in below.heading):
            below.heading.clear()
            below.add([row])
        elif below and _is_numbered_names(row, below):
            below.names = row
            below.heading.insert(0, row)
        elif _starts_block(row, below):
            blocks.append(_Block())
            blocks[-1].add([row])
        elif below:
            below.heading.insert(0, row)
    return blocks


def _is_numbered_names(row: Row, below: _Block) -> bool:
    """Whether a row with channel numbers among its names stands right above the units."""
    if row.is_comment or len(below.heading) != 1 or not _is_units(below.heading[0], below.numeric):
        return False
    words, numbers = _words(row) - _stamps(row), _numbers(row)
    return (
        bool(words and numbers)
        and below.numeric <= words | numbers
        and all(row.cells[column].isdigit() for column in numbers)
        and not any(is_unit(row.cells[column]) for column in words if column - 1 in numbers)
    )


def _starts_block(row: Row, below: _Block | None) -> bool:
    numbers = _numbers(row)
    if row.is_comment or not numbers:
        return False
    if below is None:
        return True
    # Names may stand beside a specimen's number, and 1 may be a unit.
    is_heading = not numbers & below.numeric and below.is_named_by(row)
    return not is_heading and not _is_units(row, below.numeric)


def _main_block(blocks: list[_Block], source: str) -> _Block:
    """The last table, provided that what stands above it is only details or a summary.

    Where its header is repeated, this is the first of the blocks that have that header.
    """
    main, *earlier = blocks or [_Block()]
    while earlier and not _has_plain_names(main):
        # The words between two blocks name nothing, so they are bad rows of one table.
        above = earlier.pop(0)
        if _names(main) and not _may_be_the_table(above, main):
            break
        main.add(above.data + [row for row in main.heading if not row.is_comment])
        main.heading, main.names = above.heading, above.names
    if earlier and _has_plain_names(main):
        header = filled(_names(main))
        repeats = [i for i, above in enumerate(earlier) if filled(_names(above)) == header]
        if repeats:
            main, *earlier = earlier[repeats[-1] :]
    for above in earlier:
        if _may_be_the_table(above, main) and (names := _names(main)):
            raise second_table(source, names.line, above.data[-1].line)
    return main


def second_table(source: str, line: int, end_of_first: int) -> InputError:
    return InputError(
        f"{source}, line {line}: a second table seems to start here. Pass last_line={end_of_first} "
        f"for the one above or first_line={line} for this one, or correct the line."
    )


def filled(row: Row | None) -> list[str]:
    """A row's trimmed cells, up to the last that holds anything."""
    return "\0".join(trimmed(row).cells).rstrip("\0").split("\0") if row else []


def _may_be_the_table(above: _Block, main: _Block) -> bool:
    """Whether a block may as well be the table that the user wants."""
    is_wordy = sum(len(_words(row)) for row in above.data) > above.counts.total()
    is_record = above.is_log and _has_plain_names(above)
    if (main.stamped or (main.is_log and is_wordy)) and not is_record:
        return False  # The settings or the statistics of a logger's channels.
    # A test machine puts a row of results above the curve, under other names.
    is_results = len(above.data) == 1 and len(main.data) >= _ROWS_OF_A_CURVE
    is_results &= _has_plain_names(above) and _has_plain_names(main)
    if is_results and set(filled(_names(above))) != set(filled(_names(main))):
        return False
    if above.numeric == main.numeric:
        return True
    longest_summary = min(max(3, len(main.data) // 10), len(main.data) - 1)
    return len(above.numeric) > 1 and len(above.data) > longest_summary


def _has_plain_names(block: _Block) -> bool:
    names = _names(block)
    return names is not None and not names.is_comment


def _names(block: _Block) -> Row | None:
    """The lowest row that names the columns and is not their units. A comment is a last resort."""
    if block.names is not None:
        return block.names
    width = _usual_width(block)
    rows = [
        row
        for row in block.heading
        if not _is_underline(row)
        and block.is_named_by(lined_up := block.lined_up(row))
        and (len(lined_up.cells) == width or not row.is_comment)
    ]
    rows = rows[:1] + [row for row in rows[1:] if not _is_units(row, block.numeric)]
    if block.data[0].spacing:  # Any sentence has a word for each column.
        rows = [row for row in rows if len(block.lined_up(row).cells) == width] or rows
    plain = [row for row in rows if not row.is_comment]
    return (plain or rows)[-1] if rows else None


def aligned(row: Row, width: int) -> Row:
    """A row of names or units without its comment mark, and with its names in one piece."""
    cells = list(row.cells)
    if row.is_comment:
        cells[0] = re.sub(r"^(?:[#!/]+\s*(?=[^#!/\s]))", "", cells[0])
        if len(cells) > width and not any(map(str.isalnum, cells[0])):
            del cells[0]
    if row.spacing and len(cells) > width:
        joined = re.findall(r"[^\0]+(?:\0(?:\[[^\]]*\]|\([^)]*\)))?", "\0".join(cells))
        cells = [cell.replace("\0", " ") for cell in joined]
    if row.spacing and len(cells) > width:
        line = row.spacing.strip().lstrip("#%!/" if row.is_comment else "")
        wide_apart = re.split(r"\s{2,}|\t", line.strip())
        cells = wide_apart if len(wide_apart) == width else cells
    return row._replace(cells=cells)


def _usual_width(block: _Block) -> int:
    return Counter(len(row.cells) for row in block.data if _numbers(row)).most_common(1)[0][0]


def _numbers(row: Row) -> set[int]:
    return {column for column, cell in enumerate(row.cells) if is_number(cell)}


def _stamps(row: Row) -> set[int]:
    return {column for column, cell in enumerate(row.cells) if is_stamp(cell)}


def _words(row: Row) -> set[int]:
    return {i for i, c in enumerate(row.cells) if c and not is_number(c) and not is_missing(c)}


def _is_underline(row: Row) -> bool:
    """Whether the row only underlines the names."""
    return re.fullmatch(r"[-=_:+ ]*[-=_]{8}[-=_:+ ]*", "".join(row.cells)) is not None


def _is_units(row: Row, numeric: set[int], *, lenient: bool = False) -> bool:
    """Whether most numeric columns have a unit in this row, or with `lenient` any has."""
    if any(row.cells[column] != "1" for column in _numbers(row)):
        return False
    cells = [cell for column, cell in enumerate(row.cells) if column in numeric and cell]
    if row.is_comment:
        cells = [cell for cell in (cell.lstrip("#!/ ") for cell in row.cells) if cell]
    units = [cell for cell in cells if is_unit(cell)]
    if set(row.cells) - {""} == {"-"}:
        return True
    # Otherwise ones and dashes alone are data and missing data.
    telling = any(cell != "1" and not is_missing(cell) for cell in units)
    return telling and (lenient or len(units) > len(cells) / 2)
