"""Splits one date or clock time, as loggers and spreadsheets write them, into its fields."""

import datetime
import re
from typing import NamedTuple

DAY = 86400
# Where the year, the month and the day stand among a date's three fields.
DATE_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}

_DATE = (
    r"(?P<first>\d{1,4}|[^\W\d_]{3,9})(?P<mark>[-/. ])(?P<second>\d{1,2}|[^\W\d_]{3,9})"
    r"(?:(?P=mark)|[.,] ?)(?P<third>\d{1,4})(?![:\d])"
)
_CLOCK = (
    r"(?P<sign>[-+])?(?:(?P<days>\d+)(?: days?,? | ?d ?|[. ](?=\d\d:\d\d:)))?"
    r"(?P<high>\d+):(?P<middle>[0-5]?\d)(?::(?P<low>[0-5]?\d|60))?"
    r"(?:[.,](?P<fraction>\d+)|:(?P<milliseconds>\d{3}))?"
    r"\s?(?P<half>[AP]\.? ?M\.?)?"
)
_ZONE = r"(?P<zone>(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|(?-i:[A-Z]{3,4})|Z)"
_STAMP = re.compile(
    rf"(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? )?(?:{_DATE}(?:[T_\s,]+|$))?"
    rf"(?:{_CLOCK}\s?{_ZONE}?)?",
    re.IGNORECASE,
)
# Rarer forms, and how to write them in the usual way: compact ISO, points in the clock, C's ctime,
# a dash after the date, the clock first, 31Jan2024, and Hungarian, East Asian and cameras' dates.
_RARE_FORMS = {
    re.compile(r"(\d{4})(\d\d)(\d\d)[T_ ](\d\d):?(\d\d):?(\d\d.*)"): r"\1-\2-\3 \4:\5:\6",
    re.compile(r"(\S{8,10})[T_ ](\d\d?)[.-](\d\d)[.-](\d\d.*)"): r"\1 \2:\3:\4",
    re.compile(r"\w{3} (\w{3}) +(\d\d?) (\S+:.*) (\d{4})"): r"\1 \2 \4 \3",
    re.compile(r"(\S{6,11}) - (\d\d?:.*)"): r"\1 \2",
    re.compile(r"(\d\d?:\S+?(?: ?[APap][Mm])?),? (\S{6,11})"): r"\2 \1",
    re.compile(r"(\d\d?)([A-Za-z]{3})(\d{4}|\d\d)[ :](\d\d?:.*)"): r"\1-\2-\3 \4",
    re.compile(r"(\d{4})[.:年] ?(\d\d?)[.:月] ?(\d\d?)[. 日] ?(\d\d?:.*)"): r"\1-\2-\3 \4",
}
# By their first letters, in English and German.
_MONTHS = "jan feb mar|mär|mrz apr may|mai jun jul aug sep oct|okt nov dec|dez"

type Date = tuple[str, str, str]


class Stamp(NamedTuple):
    """What a cell says by itself. The order of a date's fields takes the other rows to settle.

    Attributes:
        date: The three fields as written, or None.
        seconds: Since midnight, or elapsed. Without a clock time it is None.
        may_be_minutes: Whether the cell is like 10:30, which `seconds` takes for h:mm.
        is_minutes: Whether it is like 10:30.5, which can only be mm:ss.
        offset: Seconds ahead of UTC, if the cell says.
    """

    date: Date | None
    seconds: float | None
    may_be_minutes: bool = False
    is_minutes: bool = False
    offset: float | None = None


def parse(cell: str) -> Stamp | None:
    """The fields of a trimmed cell, or None if it is no date or clock time."""
    match = _STAMP.fullmatch(cell)
    for form, usual in () if match else _RARE_FORMS.items():
        if rare := form.fullmatch(cell):
            match = _STAMP.fullmatch(rare.expand(usual))
    if match is None:
        return None
    first, mark, second, third, sign, days, high, middle, low, *rest = match.groups()
    fraction, milliseconds, half, zone = rest
    date = None if first is None else (first, second, third)
    if date and not _is_date(date, mark):
        return None
    if high is None:
        return date and Stamp(date, None)
    hours, fraction = int(high), fraction or milliseconds
    if (half and hours > 23) or (date and (hours > 24 or sign or days)):
        return None
    if half and hours <= 12:
        hours = hours % 12 + 12 * (half[0] in "Pp")
    is_short = low is None and not (date or half or days or zone)
    if is_short and fraction:
        seconds = 60 * hours + float(f"{middle}.{fraction}")
    elif low is None and fraction:
        return None
    else:
        seconds = 3600 * hours + 60 * int(middle) + float(f"{low or 0}.{fraction or 0}")
    seconds = (seconds + DAY * int(days or 0)) * (-1 if sign == "-" else 1)
    is_minutes = is_short and bool(fraction)
    offset = _offset(zone) if zone else None
    return Stamp(date, seconds, is_short and not fraction, is_minutes, offset)


def is_stamp(cell: str) -> bool:
    """Whether a trimmed cell is a date, a clock time or both."""
    return parse(cell) is not None


def of_datetime(moment: datetime.datetime) -> Stamp:
    seconds = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    offset = moment.utcoffset()
    date = (f"{moment.year:04}", str(moment.month), str(moment.day))
    return Stamp(date, seconds, offset=None if offset is None else offset.total_seconds())


def day_number(date: Date, order: str) -> int | None:
    """The date's ordinal if its fields are in this order, or None if there is no such day.

    A year of four digits at the start, or a month's name, leaves no choice of that field.
    """
    year, month, day = (date[field] for field in DATE_ORDERS[order])
    if len(date[0]) == 4 and date[0].isdigit():
        year, month, day = date
    if not day.isdigit():
        month, day = day, month
    if not (year.isdigit() and len(year) in (2, 4)):
        return None
    try:
        number = int(month) if month.isdigit() else _month(month)
        return datetime.date(full_year(year), number, int(day)).toordinal()
    except ValueError:
        return None


def full_year(year: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    return int(year) + (0 if len(year) == 4 else 1900 if int(year) > 68 else 2000)


def _is_date(date: Date, mark: str) -> bool:
    if words := [field for field in date if not field.isdigit()]:
        return len(words) == 1 and _month(words[0]) > 0
    # Neither a label like 1.2.3 nor a number like 1.234.567 or 1 200 000.
    return mark != " " and (len(date[0]) == 4 or len(date[2]) in (2, 4))


def _month(name: str) -> int:
    """The number of a month's name, or 0."""
    found = (n for n, start in enumerate(_MONTHS.split(), 1) if re.match(start, name.lower()))
    return next(found, 0)


def _offset(zone: str) -> float | None:
    """Other abbreviations are not unique: CST is in China, Cuba and Chicago."""
    if match := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(match[1] + "1") * (3600.0 * int(match[2]) + 60 * int(match[3] or 0))
    return 0.0 if zone.upper() in ("Z", "UTC", "GMT") else None
