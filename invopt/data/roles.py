"""Finds which column of a table is a coordinate, the time, the value or its deviation."""

import re
from collections.abc import Sequence

from invopt.data.headers import is_bookkeeping, key, same_unit, seconds_in, without_remark
from invopt.data.table import Table
from invopt.errors import InputError

import numpy as np

_PLACE = "(?:coords?|coordinates?|pos|position|loc|location)"
# Patterns of `key(name)`. They cover MOOSE's files and reporters, and ParaView's Points:0.
_USUAL_NAMES = {
    **{
        axis: f"{_PLACE}?{axis}|(?:measurement)?{axis}{_PLACE}|points{number}"
        for number, axis in enumerate("xyz")
    },
    "time": "(?:measurement|elapsed|total|test)?times?|zeit",
    "value": "(?:measured|measurement|observed)?values?|measured|measurements?|observed",
    "sigma": "sigma|\u03c3|sd|std|stde?v|stddev|stderr|standard(?:deviation|error)|uncertainty",
}
_SENSOR = re.compile("(?:sensor|probe|gauge|channel|thermocouple)(?:id|name|label)?|name|label")


class Roles:
    """Which columns play each role: "x", "y", "z", "time", "value", "sigma" and "weights".

    Args:
        given: For each role its column's name, None for none, or ... to find it by its header.
        has_values: False for a table that only lists the positions of sensors.
    """

    def __init__(self, table: Table, given: dict[str, object], *, has_values: bool = True) -> None:
        self.table, self._listed = table, table._listed
        self.keys = [key(without_remark(name)) for name in table.names]
        self.columns: dict[str, list[int]] = {role: [] for role in (*given, "value")}
        self.sought = [role for role, name in given.items() if name is ...]
        for role, name in given.items():
            if name is not ... and name is not None:
                self._take(role, name)
        if given["y"] is None and "z" in self.sought:
            self.sought.remove("z")
        for role in self.sought:
            usual = re.compile(_USUAL_NAMES[role])
            self._set_found(role, [i for i in self.unused() if usual.fullmatch(self.keys[i])])
        self._check_coordinates()
        if "time" in self.sought and not self.columns["time"]:
            self._find_lone_t()
        if "value" in self.sought and not self.columns["value"]:
            self._find_only_value()
        if has_values and not self.columns["value"]:
            raise self._error("`value` must name at least one column.")
        if "sigma" in self.sought and self.columns["sigma"]:
            self._check_sigma()

    def points(self) -> np.ndarray:
        return np.column_stack([self.table[i] for axis in "xyz" for i in self.columns[axis]])

    def sensor_names(self) -> list[str] | None:
        """The cells of the one unused column that labels the sensors, if there is one."""
        found = [index for index in self.unused() if _SENSOR.fullmatch(self.keys[index])]
        return self.table._columns[found[0]].cells() if len(found) == 1 else None

    def numbers(self, role: str) -> np.ndarray | None:
        try:
            columns = [self.table[index] for index in self.columns[role]]
        except InputError as error:
            if role in self.sought and role in ("time", "sigma"):
                raise InputError(f"{error} To leave the column out, pass {role}=None.") from None
            raise
        return np.column_stack(columns) if len(columns) > 1 else columns[0] if columns else None

    def deviations(self) -> np.ndarray | None:
        if (numbers := self.numbers("sigma")) is None:
            return None
        rows = numbers.reshape(len(self.table), -1)
        if (rows <= 0).any():
            row, component = np.argwhere(rows <= 0)[0]
            column = self.table._columns[self.columns["sigma"][component]]
            raise InputError(
                f"{self.table.describe_row(row)}, {column.label}: a standard deviation must be "
                "positive. Correct it, or pass sigma=None if the column is something else."
            )
        return rows if len(self.columns["value"]) > 1 else numbers

    def units(self, *roles: str) -> list[str]:
        """The different units that the columns of these roles state."""
        units = (self.table.units[index] for role in roles for index in self.columns[role])
        return list(dict.fromkeys(filter(None, units)))

    def describe(self) -> list[str]:
        taken = [f"{role} = {self._listed(found)}" for role, found in self.columns.items() if found]
        notices = [f"Columns: {'; '.join(taken)}."]
        if unused := self.unused():
            notices.append(f"Not used: {self._listed(unused)}.")
        return notices

    def _take(self, role: str, given: object) -> None:
        several = role in ("value", "sigma", "weights", "time") and isinstance(given, list | tuple)
        for name in given if several else [given]:  # type: ignore[attr-defined]
            if not isinstance(name, str):
                raise self._error(f"`{role}` must name a column, as in 'column 1', not {name!r}.")
            index = self.table.index(name)
            # A column may well serve as the deviation or the weight of several components.
            if index not in self.unused() and role not in ("sigma", "weights"):
                raise self._error(f"the column {self._listed([index])} is named for two purposes.")
            self.columns[role].append(index)

    def _set_found(self, role: str, found: list[int]) -> None:
        if len(found) > 1:
            choices = self._listed(found)
            raise self._error(f"`{role}` could be any of {choices}. Pass one as `{role}`.")
        self.columns[role] = found

    def _find_lone_t(self) -> None:
        """Decide whether a column "t" or "T" is a time or a temperature, by its unit or case."""
        names, units = self.table.names, self.table.units
        lone = [index for index in self.unused() if self.keys[index] == "t"]
        found = [index for index in lone if seconds_in(units[index])]
        unknown = [index for index in lone if not units[index].strip("-")]
        small = [index for index in unknown if "t" in names[index]]
        has_value = self.columns["value"] or len(self._measured()) > 1
        in_capitals = not names[self.columns["x"][0]].islower()
        if not found and small and has_value:
            found = small
        elif not found and (small or (unknown and has_value and in_capitals)):
            name = names[(small or unknown)[0]]
            raise self._error(
                f"the column {name!r} may be a time or a temperature. Pass time={name!r}, "
                f"value={name!r} or time=None."
            )
        self._set_found("time", found)

    def _find_only_value(self) -> None:
        found = self._measured()
        if len(found) != 1:
            raise self._error(
                "cannot tell which column holds the measured values. "
                f"Pass `value` as one of {self._listed(found)}, or as a list of them for "
                "several components."
            )
        self.columns["value"] = found

    def _check_coordinates(self) -> None:
        present = [axis for axis in "xyz" if self.columns[axis]]
        if not present:
            raise self._error(
                f"none of the columns {self._listed()} is a coordinate. Name "
                "them with `x`, `y` and `z`. If each sensor has a column, pass their positions, as "
                "in sensors={'TC1': (0.003,)}. A table without positions, such as the history of "
                "a force, is read with read_table."
            )
        for axis, expected in zip(present, "xyz", strict=False):
            if axis != expected:
                name = self._listed(self.columns[axis])
                raise self._error(
                    f"there is a coordinate {axis} but no {expected}. Name the column of "
                    f"`{expected}`, or pass {expected}={name} if the mesh has {name} on that axis."
                )
        if len(units := self.units(*(axis for axis in "xyz" if axis in self.sought))) > 1:
            raise self._error(
                f"the coordinates have different units ({', '.join(units)}), and nothing is "
                "converted. Use one unit, or name `x`, `y` and `z` to take them as they are."
            )

    def _check_sigma(self) -> None:
        """Refuse a column "sigma" that was not named, and may be a stress or in percent."""
        name = self._listed(self.columns["sigma"])
        units = self.units("value", "sigma")
        differs = not all(same_unit(unit, units[0], of_differences=True) for unit in units)
        values = " ".join(self.keys[index] for index in self.columns["value"])
        beside_strain = re.search("strain|eps|\u03b5", values) and re.search("(?i)sig|\u03c3", name)
        if differs or "%" in set(units) - set(self.units("value")) or beside_strain:
            raise self._error(
                f"the column {name} may not be the standard deviation of the values, in their "
                f"unit. Pass sigma={name} if it is, and sigma=None if not."
            )

    def unused(self) -> list[int]:
        used = {index for found in self.columns.values() for index in found}
        return [index for index in range(len(self.keys)) if index not in used]

    def _measured(self) -> list[int]:
        """The unused columns that could hold measured values."""
        return [
            index
            for index in self.unused()
            if not (column := self.table._columns[index]).is_text
            and not is_bookkeeping(self.table.names[index])
            and (column.header or column.position > 0)  # pandas writes its index without a name.
        ]

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self.table.source}: {cause}")


def unit_notices(length_units: Sequence[str], time_unit: str | None) -> list[str]:
    """The reminder that the model shares the file's units."""
    units = " and ".join([*length_units, *filter(None, [time_unit])])
    notices = [f"The model must use {units} too: nothing is converted."] if units else []
    if seconds_in(time_unit or "") not in (None, 1):
        notices.append("For times in seconds, pass time_unit='s'.")
    return notices
