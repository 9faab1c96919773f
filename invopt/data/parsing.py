"""Turns a file into a `Table`, on one rank.

The steps, each in its own module:

1. `files` and `splitting`, or `workbooks`, give rows of text cells.
2. `layout` finds the names, the units and the first row of data among the first rows, unless
   the file has a format that `loggers` knows.
3. `blocks` takes out repeated headers, and `body` gathers the rows into columns of numbers.
4. `clock` finds the time of each row, and applies the user's start and window.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from invopt.data import files, workbooks
from invopt.data.blocks import RepeatedHeaders
from invopt.data.body import Body
from invopt.data.clock import on_clock
from invopt.data.column import spans
from invopt.data.files import Row
from invopt.data.layout import Layout, NoNumbersError, find_layout, layout_below, trimmed
from invopt.data.loggers import declared_table
from invopt.data.numerals import SURE_POINT, is_number
from invopt.data.options import Dialect, Timing
from invopt.data.splitting import DELIMITERS, SAMPLE_ROWS, find_delimiter, split_lines
from invopt.data.table import Table
from invopt.errors import InputError


def parse_file(file: Path, dialect: Dialect, timing: Timing, missing: tuple = ()) -> Table:
    """The table of a text file, or of one sheet of a workbook."""
    content = files.read_bytes(file)
    if workbooks.is_workbook(content):
        sheets = workbooks.open_sheets(content, file)
        name = _pick_sheet(sheets, file, dialect)
        table = _from_sheet(sheets[name], name, dialect)
    else:
        table = _from_text(content, file, dialect)
    return on_clock(table._with_missing(missing), timing)


def parse_sheets(file: Path) -> dict[str, Table | InputError]:
    """What `read_sheets` returns."""
    content = files.read_bytes(file)
    if not workbooks.is_workbook(content):
        return {"": on_clock(_from_text(content, file, Dialect()), Timing())}
    tables: dict[str, Table | InputError] = {}
    for name, sheet in workbooks.open_sheets(content, file).items():
        if sheet.is_visible:
            try:
                tables[name] = on_clock(_from_sheet(sheet, name, Dialect()), Timing())
            except InputError as error:
                tables[name] = error
    return tables


def _from_text(content: bytes, file: Path, dialect: Dialect) -> Table:
    if dialect.sheet is not None:
        raise InputError(f"{file} is a text file, which has no sheets. Leave out `sheet`.")
    lines, encoding = files.decode(content, file, dialect.encoding)
    lines = lines[dialect.first_line - 1 : dialect.last_line]
    delimiter = dialect.delimiter or find_delimiter(lines, dialect.comments, dialect.decimal)
    rows = split_lines(lines, dialect.first_line, delimiter, dialect.comments, str(file))
    table = _tabulate(str(file), rows, dialect, delimiter)
    shown = DELIMITERS.get(delimiter, repr(delimiter))
    table.notices = (f"Encoding: {encoding}.", f"Delimiter: {shown}.", *table.notices)
    return table


def _from_sheet(sheet: workbooks.Sheet, name: str, dialect: Dialect) -> Table:
    rows = sheet.rows(dialect.first_line, dialect.last_line)
    return _tabulate(f"{sheet.path}, sheet {name!r}", rows, dialect, None)


def _pick_sheet(sheets: dict[str, workbooks.Sheet], file: Path, dialect: Dialect) -> str:
    """The name of the sheet that was asked for, or else of the only one with a table."""
    name, first, last = dialect.sheet, dialect.first_line, dialect.last_line

    def numeric_columns(title: str) -> int:
        sample = list(islice(sheets[title].rows(first, last), SAMPLE_ROWS))
        with suppress(NoNumbersError):
            return len(find_layout(sample, False, title).numeric)
        return 0

    if name is None:
        shown = [title for title, sheet in sheets.items() if sheet.is_visible]
        counts = {title: numeric_columns(title) for title in shown}
        # Notes often hold a column of numbers, but seldom two.
        enough = min(max(counts.values(), default=0), 2)
        found = [title for title in shown if counts[title] >= enough][: None if enough else 1]
    else:
        found = [title for title in sheets if title.strip().lower() == str(name).strip().lower()]
    if len(found) != 1:
        cause = "several sheets with tables" if found else f"no sheet {name!r}"
        choices = ", ".join(map(repr, found or sheets))
        raise InputError(f"{file} has {cause}. Pass `sheet` as one of {choices}.")
    return found[0]


def _tabulate(source: str, rows: Iterator[Row], dialect: Dialect, delimiter: str | None) -> Table:
    """The table that the rows hold. Those of a workbook have no delimiter."""
    sample = _sample(rows)
    declared = declared_table(sample, rows, source) if dialect.header is None else None
    if declared:
        above, rows = declared.heading, declared.data
        data = _sample(rows)
        layout = layout_below(declared.names, declared.units, data, source)
    else:
        layout = find_layout(sample, dialect.header, source, is_whole=len(sample) < SAMPLE_ROWS)
        above = [row for row in sample if row.line < layout.first_line]
        data = sample[len(above) :]
    is_guess = dialect.delimiter is None and dialect.decimal is None
    if is_guess and delimiter == "," and layout.names is None and layout.usual_width == 2:
        _refuse_lone_decimal_comma(source, data)

    blocks = RepeatedHeaders(source, layout, above)
    body = Body(source, layout, delimiter, blocks.joined(chain(data, rows)))
    columns = body.columns(dialect.decimal)
    blocks.refuse_separate_runs(columns, body.lines)
    notices = _describe_heading(layout, above)
    notices += dict.fromkeys(declared.notices if declared else ())
    if blocks.headers:
        notices.append(
            f"Joined {len(blocks.headers) + 1} blocks with the same header, and skipped "
            f"{spans(sorted(blocks.skipped))} between them."
        )
    preamble = [
        [cell.replace(SURE_POINT, ".") if is_number(cell) else cell for cell in trimmed(row).cells]
        for row in above
        if layout.names is None or row.line < layout.names.line
    ]
    return Table(source, columns, body.lines, notices + body.notices, preamble)


def _sample(rows: Iterator[Row]) -> list[Row]:
    """Take the first rows. Comments do not count, as a file may start with any number of them."""
    sample: list[Row] = []
    uncounted = SAMPLE_ROWS
    for row in rows:
        sample.append(row)
        if not (uncounted := uncounted - (not row.is_comment)):
            break
    return sample


def _describe_heading(layout: Layout, above: list[Row]) -> list[str]:
    heading = {"Names": layout.names, "Units": layout.units}
    notices = [f"{part}: line {row.line}." for part, row in heading.items() if row]
    if layout.names is None:
        notices.append("No names: the columns are 'column 1' and so on.")
    used = [row.line for row in heading.values() if row]
    if skipped := [row.line for row in above if row.line not in used]:
        notices.append(f"Skipped above the table: {spans(skipped)}.")
    return notices


def _refuse_lone_decimal_comma(source: str, data: list[Row]) -> None:
    rows = [row for row in data if not row.is_comment]
    if all(row.cells[-1].isdigit() and row.cells[0].strip(" +-").isdigit() for row in rows):
        raise InputError(
            f"{source}, line {rows[0].line}: {','.join(rows[0].cells)!r} may be one number or two. "
            "Pass decimal=',' for one, or delimiter=',' for two."
        )
