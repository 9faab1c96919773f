"""Reads numbers as people and programs write them.

A column is handled as one string with a cell on each line, which is compact and lets a regular
expression or a replacement cover all of it in one call.
"""

import re
from contextlib import suppress

import numpy as np

# A decimal point that is never a thousands separator. Numbers stored in a workbook carry it.
SURE_POINT = "\N{MIDDLE DOT}"
OTHER_MARK = {".": ",", ",": "."}
SHEET_ERROR = r"#(?:N/A|NV|[A-Z/0]+[!?])"

_WIDE_POINT = "\uff0e"
_GAPS = "'\u2019\u00a0\u2009\u202f"
_MINUS_SIGNS = "\u2212\u2013\uff0d"
_TO_PYTHON = str.maketrans(
    {SURE_POINT: ".", _WIDE_POINT: ".", "d": "e", "D": "e"}
    | dict.fromkeys(_MINUS_SIGNS, "-")
    | dict.fromkeys(_GAPS + " ")
)
_MISSING = re.compile(
    rf"[+-]?(?:nan|inf|infinity|1\.#\w+)|n/?a|n\.a\.|null|none|missing|[-\u2013\u2014*?#]+"
    rf"|{SHEET_ERROR}",
    re.IGNORECASE,
)


def _pattern(mark: str, *, grouped: bool) -> str:
    """A number with this decimal mark. If `grouped`, the other mark may separate thousands."""
    sign = f"[+{_MINUS_SIGNS}-]"
    point = f"[{mark}{SURE_POINT}{_WIDE_POINT}]"
    whole = rf"(?:\d++|[1-9]\d{{0,2}}(?:[{_GAPS}{OTHER_MARK[mark] if grouped else ''}]\d{{3}})+)"
    plain = rf"(?:{whole}(?:{point}\d*+(?<!,))?|{point}\d++)(?:[eEdD]{sign}?\d+)?"
    # Graphtec pads after the sign. Fortran leaves out the letter of a three-digit exponent.
    return rf"(?:{sign} *)?(?:{plain}|\d?{point}\d{{3,}}[+-][1-3]\d\d)"


# These stay text until they are used, since compiling them would slow down `import invopt`.
_NUMBER = {mark: _pattern(mark, grouped=True) for mark in OTHER_MARK}
_EITHER = rf"(?:{_NUMBER['.']}|{_NUMBER[',']})(?:\s?%)?"


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number, with either decimal mark."""
    return re.fullmatch(_EITHER, cell) is not None


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell stands in for a number that is not there, like NaN or #N/A."""
    return _MISSING.fullmatch(cell) is not None


def without_percent_signs(column: str, *, unit_is_percent: bool) -> str:
    """12.5% is 12.5 in a column of percentages, and 0.125 in another whose cells all say so."""
    if "%" not in column or not (unit_is_percent or column.count("%") > column.count("\n")):
        return column
    return re.sub(r"(?<=\d)[^\S\n]?%", "" if unit_is_percent else "e-2", column)


def proven_mark(column: str) -> str | None:
    """The decimal mark that a column's cells prove, as 1,5 does and 1,500 does not.

    If there is proof of both, it is the commoner one.
    """
    marks = []
    for mark, other in OTHER_MARK.items():
        only_so = rf"(?m)^[^\S\n]*+(?!{_NUMBER[other]}[^\S\n]*$){_NUMBER[mark]}[^\S\n]*$"
        if mark in column and re.search(only_so, column):
            marks.append(mark)
    return max(marks, key=column.count, default=None)


def is_ambiguous(cell: str) -> bool:
    """Whether the cell is like 1,234, where the mark may also separate thousands."""
    return re.fullmatch(rf"[+{_MINUS_SIGNS}-]?[1-9]\d{{0,2}}[.,]\d{{3}}", cell) is not None


def to_floats(column: str, mark: str | None, *, mark_is_given: bool) -> np.ndarray:
    """The numbers of a column, with NaN for each cell that is not surely one.

    Thousands separators count only if the mark was given or the column proves them, as
    1,234.5 does. Otherwise a mistyped 1,234 among decimal points would be read as 1234.
    """
    foreign = "_" + (OTHER_MARK[mark] if mark else ".,")  # float() accepts 1_000.
    if not any(character in column for character in foreign):
        with suppress(ValueError):
            return np.array(column.replace(",", ".").split("\n"), dtype=float)
    if mark is None:
        column, mark = re.sub("[.,]", "?", column), "."
    other = OTHER_MARK[mark]
    grouped = mark_is_given or bool(re.search(rf"\d[{other}]\d{{3}}[.,]\d", column))
    number = re.compile(_pattern(mark, grouped=grouped))
    cells = [
        cell if number.fullmatch(cell) else "nan" for cell in map(str.strip, column.split("\n"))
    ]
    text = "\n".join(cells).replace(other, "").replace(",", ".").translate(_TO_PYTHON)
    return np.array(re.sub(r"[+-](?<=\d.)", r"e\g<0>", text).split("\n"), dtype=float)
