"""Turns a column of dates and clock times into elapsed seconds.

One stamp seldom says all: 01/02/2020 is in January or February, 10:30 is hours or minutes, and
02:30 comes twice on the night that summer time ends. The rows together usually do. Where they do
not, the error names the option that settles it.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from zoneinfo import ZoneInfo

from invopt.data import stamps
from invopt.data.options import Moment, Timing
from invopt.data.stamps import DATE_ORDERS, DAY, Stamp
from invopt.data.time_steps import is_newest_first, usual_step
from invopt.errors import InputError

import numpy as np

HOUR = 3600
_ALMOST_A_YEAR = 360 * DAY
# How a header spells out its format, as in "Date (dd/mm/yy)" or "Time [mm:ss]".
_HINTS = {
    "year-first": r"yy\Wmm\Wdd",
    "day-first": r"(?:dd|tt)\Wmm",
    "month-first": r"mm\Wdd",
    "h:mm": r"h:mm?(?![:m])",
    "mm:ss": r"(?<![:m])(?:mm?|min):s",
}


class Timeline:
    """The elapsed seconds of a column of stamps.

    Args:
        cells: The stamp of each row.
        header: The column's header, which may state a format or a fixed time zone.
        where: Names a row's place, for errors.
        timing: The user's options, of which `time_format` and `time_zone` matter here.

    Attributes:
        seconds: Since the first row, or since the last if the newest row comes first.
        notices: What was inferred.
    """

    def __init__(
        self, cells: Sequence[str], header: str, where: Callable[[int], str], timing: Timing
    ) -> None:
        self.cells, self.where, self.time_format = cells, where, timing.time_format
        self.notices: list[str] = []
        self.stated = {self.time_format} & set(_HINTS) or {
            name for name, hint in _HINTS.items() if re.search(hint, header.lower())
        }
        parsed = [self._parse_row(row) for row in range(len(cells))]
        self.has_dates = parsed[0].date is not None
        self.has_offsets = parsed[0].offset is not None
        for row, stamp in enumerate(parsed):
            if (stamp.date is None) == self.has_dates or (stamp.offset is None) == self.has_offsets:
                raise self._error(row, "is written unlike the first stamp. Correct it.")

        # Local time, in seconds from the first row's midnight.
        self.first_days: dict[str, int] = {}
        self.period, self.is_minutes = DAY, False
        self.local = self._dated(parsed) if self.has_dates else self._undated(parsed)
        self.offsets = np.array([stamp.offset or 0.0 for stamp in parsed])
        if self.has_dates and not self.has_offsets:
            if timing.time_zone:
                self.offsets = self._offsets_in(ZoneInfo(timing.time_zone))
            elif not re.search("GMT|UTC", header):
                self._refuse_summer_time()
        steady = self.local - self.offsets
        self.first_row = len(cells) - 1 if is_newest_first(steady) else 0
        self.seconds = np.round(steady - steady[self.first_row], 9)

    def add(self, fractions: np.ndarray) -> None:
        """Add to each stamp the part of a second that stands in a column of its own."""
        self.local = self.local + fractions
        self.seconds = np.round(self.seconds + fractions - fractions[self.first_row], 9)

    def locate(self, moment: Moment) -> float:
        """The elapsed seconds at a stamp that the user gives. It may lack the date."""
        text = moment if isinstance(moment, str) else moment.isoformat()
        stamp = stamps.parse(text.strip()) or self._parse(text.strip())
        if stamp is None or (stamp.date and not self.has_dates):
            raise InputError(f"{text!r} is not a stamp like the file's {self.cells[0]!r}.")
        if stamp.offset is not None and not (self.has_offsets or self.offsets.any()):
            raise InputError(f"{text!r} has a time zone, and the file's stamps have none.")
        own = self.local if stamp.offset is None else self.local - self.offsets + stamp.offset
        seconds = (stamp.seconds or 0) / (60 if stamp.may_be_minutes and self.is_minutes else 1)
        if stamp.date:
            days = [(stamps.day_number(stamp.date, o), day) for o, day in self.first_days.items()]
            options = {(day - first) * DAY + seconds for day, first in days if day is not None}
        else:
            repeats = range(-1, int(own.max() // self.period) + 2) if self.period else [0]
            options = {seconds + repeat * self.period for repeat in repeats}
        outside = {option: max(own.min() - option, option - own.max(), 0) for option in options}
        nearest = [option for option in options if outside[option] == min(outside.values())]
        if len(nearest) != 1:
            raise InputError(
                f"{text!r} is not one moment of the record. Give its date too, as in "
                "'2024-03-31 14:30:00', or give a number of seconds."
            )
        row = np.argmin(abs(own - nearest[0]))
        return round(float(self.seconds[row] + nearest[0] - own[row]), 9)

    def _parse(self, cell: str) -> Stamp | None:
        if "%" not in (form := self.time_format or ""):
            return stamps.parse(cell)
        with suppress(ValueError, re.error):
            stamp = stamps.of_datetime(datetime.datetime.strptime(_padded(cell, form), form))
            return stamp if re.search("%[djxc]", form) else Stamp(None, stamp[1])
        return None

    def _parse_row(self, row: int) -> Stamp:
        if (stamp := self._parse(self.cells[row])) is None:
            raise self._error(
                row,
                "is not a date or a clock time. Correct it or remove the row, pass `last_line` to "
                "read_table if the data end above it, or give the form of the stamps, as in "
                "time_format='%Y%m%d %H%M%S'.",
            )
        return stamp

    def _dated(self, parsed: list[Stamp]) -> np.ndarray:
        """Local seconds of stamps with dates, in the order of day and month that fits the rows."""
        clock = np.array([stamp.seconds or 0.0 for stamp in parsed])
        dates = [stamp.date for stamp in parsed if stamp.date]
        guesses, first_bad_rows = {}, []
        for order in [o for o in DATE_ORDERS if o in self.stated] or DATE_ORDERS:
            numbers = {date: stamps.day_number(date, order) for date in set(dates)}
            days = np.array([numbers[date] or 0 for date in dates])
            if days.all():
                guesses[order] = (days - days[0]) * DAY + clock
                self.first_days[order] = int(days[0])
            first_bad_rows.append(int(np.argmin(days)))
        if not guesses:
            raise self._error(max(first_bad_rows), "is no date in the order of the others.")

        # A record that runs on through midnight does not pause there for a month.
        is_same_day = np.array([a == b for a, b in pairwise(dates)], bool)
        longest = 2 * abs(np.diff(clock)[is_same_day]).max(initial=HOUR)
        for is_plausible in (
            lambda steps: (abs(steps) < _ALMOST_A_YEAR).all(),
            lambda steps: (abs(steps) <= longest).all(),
            lambda steps: (steps > -DAY).all(),
        ):
            guesses = {o: t for o, t in guesses.items() if is_plausible(np.diff(t))} or guesses
        local = self._agreed(guesses, "the rows do not tell the day from the month in")
        if len(guesses) == 1 and not self.stated:
            self.notices.append(f"The dates can only be {next(iter(guesses))}.")
        self.first_days = {order: self.first_days[order] for order in guesses}
        return local

    def _undated(self, parsed: list[Stamp]) -> np.ndarray:
        """Local seconds of clock times alone, which may be h:mm or mm:ss and may wrap around."""
        clock = np.array([stamp.seconds for stamp in parsed], dtype=float)
        is_short = np.array([stamp.may_be_minutes for stamp in parsed])
        has_minutes = any(stamp.is_minutes for stamp in parsed)
        clocks = {"h:mm": clock, "mm:ss": np.where(is_short, clock / 60, clock)}
        forms = ["mm:ss"] if has_minutes else [f for f in clocks if f in self.stated] or [*clocks]
        if not (is_short.any() or has_minutes):
            forms = ["h:mm"]
        periods = {"h:mm": DAY, "mm:ss": HOUR}
        guesses = {form: _unwrapped(clocks[form], periods[form]) for form in forms}
        guesses = {f: t for f, t in guesses.items() if (np.diff(t) >= 0).all()} or guesses
        local = self._agreed(guesses, "the rows do not tell hours from minutes in")
        form = next(iter(guesses))
        self.is_minutes = form == "mm:ss"
        has_wrapped = not np.array_equal(local, clocks[form])
        self.period = periods[form] if has_wrapped else 0
        if has_wrapped:
            turn = "the full hour" if self.is_minutes else "midnight"
            self.notices.append(f"The stamps have no date, and are taken to run on past {turn}.")
        return local

    def _agreed(self, guesses: dict[str, np.ndarray], doubt: str) -> np.ndarray:
        """The times that all remaining guesses give. If they differ, the user must choose."""
        first, *others = guesses.values()
        for other in others:
            if (differs := abs((other - other[0]) - (first - first[0])) > 1e-6).any():
                row = int(np.argmax(differs))
                choices = " or ".join(f"time_format={name!r}" for name in guesses)
                raise InputError(f"{self.where(row)}: {doubt} {self.cells[row]!r}. Pass {choices}.")
        return first

    def _moment(self, row: int, order: str) -> datetime.datetime:
        midnight = datetime.datetime.fromordinal(self.first_days[order])
        return midnight + datetime.timedelta(seconds=self.local[row])

    def _offsets_in(self, zone: ZoneInfo) -> np.ndarray:
        """Each row's seconds ahead of UTC.

        When summer time ends, an hour comes twice. A stamp in it counts as the first of the two,
        unless the time would then go back.
        """
        # Hourly rows repeat one stamp. Denser rows that do so were only rounded.
        least_step = 1.0 if usual_step(self.local) >= HOUR else 0.0
        guesses = {}
        for order in {day: order for order, day in self.first_days.items()}.values():
            offsets, previous = np.zeros(len(self.local)), -np.inf
            for row, local in enumerate(self.local):
                moment = self._moment(row, order)
                first, second = (zone.utcoffset(moment.replace(fold=fold)) for fold in (0, 1))
                assert first is not None and second is not None
                if first < second:
                    raise self._error(
                        row,
                        f"does not exist in {zone.key}, so the logger ignores summer time. "
                        "Pass time_zone='UTC'.",
                    )
                is_again = local - first.total_seconds() < previous + least_step
                offsets[row] = (second if is_again else first).total_seconds()
                previous = local - offsets[row]
            guesses[order] = self.local - offsets
        return self.local - self._agreed(guesses, "the rows do not tell the day from the month in")

    def _refuse_summer_time(self) -> None:
        """Refuse a jump of one hour in a night on which clocks are changed somewhere."""
        usual = usual_step(self.local)
        is_jump = abs(abs(np.diff(self.local) - usual) - HOUR) <= min(usual / 2, 60)
        for row in np.flatnonzero(is_jump & (self.local[:-1] % DAY < 4 * HOUR)).tolist():
            for moment in (self._moment(row, order) for order in self.first_days):
                if moment.month in (3, 4, 9, 10, 11) and moment.strftime("%w") == "0":
                    way = "back" if self.local[row + 1] - self.local[row] < usual else "forward"
                    raise self._error(
                        row + 1,
                        f"follows {self.cells[row]!r}: the clock jumps {way} by an hour, as for "
                        "daylight saving. Pass the logger's zone, as in time_zone='Europe/Berlin', "
                        "or time_zone='UTC' if its clock was not changed.",
                    )

    def _error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.where(row)}: {self.cells[row][:60]!r} {cause}")


def _padded(cell: str, form: str) -> str:
    """A stamp with the zeros in front that it lost as a number: 10203 is 01:02:03, not 10:20:03."""
    parts, forms = cell.split(), form.split()
    for index, own in enumerate(forms if len(parts) == len(forms) else ()):
        if fields := re.fullmatch(r"((?:%[YymdjHMS]){2,})(\.%f)?", own):
            whole, _, fraction = parts[index].partition(".")
            width = len(fields[1]) + 2 * ("Y" in own) + ("j" in own)
            parts[index] = whole.zfill(width) + (
                f".{fraction or 0}" if fraction or fields[2] else ""
            )
    return " ".join(parts)


def _unwrapped(clock: np.ndarray, period: int) -> np.ndarray:
    """Clock times that run on where they start again from zero after about a usual step."""
    if clock.max() > period or clock.min() < 0:
        return clock
    longest_step = np.clip(10 * usual_step(clock), period / 24, period / 2)
    steps = np.diff(clock, prepend=clock[0])
    turns = -np.sign(steps) * (abs(steps) >= period - longest_step)
    is_wrapping = (turns > 0).any() or is_newest_first(clock + period * np.cumsum(turns))
    return clock + period * np.cumsum(turns) if is_wrapping else clock
