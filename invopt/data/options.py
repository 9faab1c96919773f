"""The options of `read_table` and `read_measurements`, in groups that check themselves."""

import datetime
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

from invopt.data.headers import seconds_in
from invopt.data.stamps import DATE_ORDERS
from invopt.errors import InputError

import numpy as np

type Moment = str | datetime.datetime | datetime.time
type Instant = float | Moment
type Window = tuple[Instant | None, Instant | None]
type Marks = float | str | Sequence[float | str]

_FORMATS = (*DATE_ORDERS, "h:mm", "mm:ss", "spreadsheet", "unix")
COMMENTS = ("#", "%", "!", "//")


@dataclass(frozen=True)
class _Options:
    def __post_init__(self) -> None:
        for option in fields(self):
            given = getattr(self, option.name)
            is_valid, wanted = _RULES.get(option.name, (None, ""))
            if is_valid and given is not option.default and not is_valid(given):
                raise InputError(f"`{option.name}` must be {wanted}, not {given!r}.")


@dataclass(frozen=True)
class Dialect(_Options):
    """Where the table is in a file, and how it is written. What is None is detected."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    first_line: int = 1
    last_line: int | None = None
    comments: tuple[str, ...] = COMMENTS


@dataclass(frozen=True)
class Timing(_Options):
    """How the time of each row is read, and which rows are kept."""

    time: str | Sequence[str] | None = None
    time_format: str | None = None
    time_zone: str | None = None
    time_unit: str | None = None
    interval: float | None = None
    start: Instant | None = None
    window: Window | None = None
    every: int | None = None

    @property
    def given(self) -> list[str]:
        """The names of the options that were given."""
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]

    @property
    def names(self) -> list[str]:
        """The columns that were named as the time."""
        return [self.time] if isinstance(self.time, str) else list(self.time or ())

    @property
    def needs_stamps(self) -> bool:
        """Whether `start` or `window` is a stamp, which elapsed time cannot place."""
        return any(isinstance(end, Moment.__value__) for end in (self.start, *(self.window or ())))

    @property
    def moves_times(self) -> bool:
        """Whether the times differ from the numbers in the file."""
        return bool({"time_format", "time_unit", "interval", "start"} & set(self.given))


def checked_marks(missing: Marks | None) -> tuple[float | str, ...]:
    """The option `missing` as a tuple. A number may be given as text."""
    marks = missing if isinstance(missing, list | tuple) else () if missing is None else [missing]
    if not all(isinstance(mark, str | Real) for mark in marks):
        raise InputError(f"`missing` must be a number, a text or a list of them, not {missing!r}.")
    numbers = []
    for mark in marks:
        with suppress(ValueError):
            numbers.append(float(mark))  # type: ignore[arg-type]
    return (*numbers, *(mark.strip() for mark in marks if isinstance(mark, str)))


def _are_names(given: object) -> bool:
    names = given if isinstance(given, list | tuple) and given else [given]
    return all(isinstance(name, str) for name in names)


def _is_zone(given: str) -> bool:
    try:
        return bool(ZoneInfo(given))
    except (KeyError, OSError, TypeError, ValueError):
        return False


def _is_delimiter(given: object) -> bool:
    return isinstance(given, str) and len(given) == 1 and given not in '"\r\n'


def _is_count(given: object) -> bool:
    return isinstance(given, int | np.integer) and bool(given > 0)


def _is_number(given: object) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool) and np.isfinite(float(given))


def _is_instant(given: object) -> bool:
    return _is_number(given) or isinstance(given, Moment.__value__)


def _is_window(given: object) -> bool:
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    return is_pair and all(end in (None, np.inf) or _is_instant(end) for end in given)  # type: ignore[attr-defined]


# For each option, a test of its value and what the error asks for.
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "delimiter": (_is_delimiter, "one character"),
    "decimal": (lambda mark: mark in (".", ","), "'.' or ','"),
    "header": (lambda given: isinstance(given, bool), "True or False"),
    "first_line": (_is_count, "a line number, counted from 1"),
    "last_line": (_is_count, "a line number, counted from 1"),
    "time": (_are_names, "a column's name, or a list of those of a date and a time"),
    "time_format": (
        lambda form: isinstance(form, str) and (form in _FORMATS or "%" in form),
        f"one of {', '.join(map(repr, _FORMATS))}, or a format of strptime",
    ),
    "time_zone": (_is_zone, "the name of a zone, such as 'Europe/Berlin' or 'UTC'"),
    "time_unit": (
        lambda u: isinstance(u, str) and bool(seconds_in(u)),
        "'ms', 's', 'min', 'h' or 'd'",
    ),
    "interval": (lambda given: _is_number(given) and given > 0, "a positive number"),
    "start": (_is_instant, "a number or a stamp"),
    "window": (_is_window, "a pair (first, last) of numbers, stamps or None"),
    "every": (_is_count, "1, 2, 3 or more"),
}
