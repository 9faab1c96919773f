"""Reads measurements from a logger's table, which has a column for each sensor."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from invopt.data.column import spans
from invopt.data.headers import same_unit
from invopt.data.measurements import Measurements
from invopt.data.roles import Roles, unit_notices
from invopt.data.table import Table
from invopt.data.time_steps import repeated
from invopt.errors import InputError

import numpy as np

_LONGEST_NAME = 30


@dataclass
class Sensor:
    """A sensor as the user names it, with the table's column for each component."""

    name: Any
    columns: list[int]
    position: np.ndarray

    @property
    def label(self) -> str:
        return "/".join(map(str, self.name)) if isinstance(self.name, tuple) else str(self.name)


def read_channels(
    table: Table,
    positions: Mapping[Any, Any],
    *,
    components: Sequence[str],
    sigma: Any,
    weights: Any,
    is_timed: bool,
) -> Measurements:
    """The measurements of a table with a column for each sensor: row by row, without the gaps.

    The arrays here have an axis for the rows, one for the sensors and one for the components.
    """
    sensors = _sensors(table, positions, components)
    sigmas, factors = _for_each(sensors, "sigma", sigma), _for_each(sensors, "weights", weights)
    if weights is not None and len({np.shape(factor) for factor in factors}) > 1:
        raise InputError("`weights` must give every sensor equally many numbers.")
    notices: list[str] = []
    values = np.stack([_readings(table, sensor.columns, notices) for sensor in sensors], axis=1)
    is_read = np.isfinite(values).all(axis=2)
    deviations = None
    if sigma is not None:
        deviations = np.stack(
            [
                _deviations(table, sensor, own, is_read[:, number], notices)
                for number, (sensor, own) in enumerate(zip(sensors, sigmas, strict=True))
            ],
            axis=1,
        )
        is_read &= np.isfinite(deviations).all(axis=2)
    rows, numbers = np.nonzero(is_read)
    if not rows.size:
        raise InputError(f"{table.source} has no readings of these sensors. {' '.join(notices)}")
    times = None
    if is_timed:
        own_times = [table._times_of(s.columns[0], is_read[:, n]) for n, s in enumerate(sensors)]
        times = np.column_stack(own_times)[is_read]
        for own, has in zip(own_times, is_read.T, strict=True):
            if len(lines := repeated(own[has], table.lines[has])):
                notices.append(
                    f"The time repeats that of the row before in {spans(lines)}. If the stamps are "
                    "rounded, pass the time between rows as `interval`."
                )

    def flat(array: np.ndarray) -> np.ndarray:
        return array[is_read][:, 0] if array.shape[2] == 1 else array[is_read]

    labels = [sensor.label for sensor in sensors]
    measurements = Measurements(
        np.array([sensor.position for sensor in sensors])[numbers],
        flat(values),
        times=times,
        sigma=None if deviations is None else flat(deviations),
        weights=None if weights is None else [factors[number] for number in numbers],
        name=", ".join(components) or _short_name(labels),
        unit=_unit(table, sensors, may_differ=weights is not None),
        names=np.array(labels)[numbers],
        time_unit=table.time_unit if is_timed else None,
    )
    notices.insert(0, _describe(table, sensors, is_timed))
    if is_timed:
        notices += unit_notices([], table.time_unit)
    measurements.notices = (*table.notices, *dict.fromkeys(notices))
    measurements._origin, measurements._row_numbers = f"{table.source}, line", table.lines[rows]
    return measurements


def positions_in(
    places: Table, log: Table, axes: dict[str, object], components: Sequence[str], find_sigma: bool
) -> tuple[dict[str, np.ndarray], dict[str, float] | None, list[str]]:
    """The position and sigma of each sensor that a table lists, and notices on that table."""
    roles = Roles(places, axes | {"sigma": ... if find_sigma else None}, has_values=False)

    def unknown(index: int) -> list[str]:
        names = places._columns[index].cells()
        return [n for n in names if not all(_spellings(log, n, c) for c in components or [""])]

    if not (unused := roles.unused()):
        raise InputError(f"{places.source} needs a column with the names of the sensors.")
    labels = min(unused, key=lambda i: (len(unknown(i)), not places._columns[i].is_text))
    if lacking := unknown(labels):
        raise InputError(
            f"{places.source} lists the sensor {lacking[0]!r}, but {log.source} has no such column"
            f"{' for each component' * bool(components)}. Its columns are "
            f"{log._listed()}. To leave a sensor out, start its line with #."
        )
    names = places._columns[labels].cells()
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{places.source} lists the sensor {twice[0]!r} twice.")
    sigmas = roles.deviations()
    notices = [f"Positions: {places.source}.", roles.describe()[0]]
    notices += unit_notices(roles.units("x", "y", "z"), None)
    return (
        dict(zip(names, roles.points(), strict=True)),
        None if sigmas is None else dict(zip(names, sigmas.tolist(), strict=True)),
        notices,
    )


def _spellings(table: Table, sensor: str, component: str) -> list[str]:
    """The names under which the table has a sensor's component, as "P1 ux" or "ux_P1"."""
    names = [f"{sensor} {component}", f"{component} {sensor}"] if component else [sensor]
    return [name for name in names if name in table]


def _sensors(table: Table, positions: Mapping[Any, Any], components: Sequence[str]) -> list[Sensor]:
    sensors = []
    for name, position in positions.items():
        if isinstance(name, tuple) or not components:
            columns = [str(part) for part in name] if isinstance(name, tuple) else [str(name)]
        else:
            columns = [(_spellings(table, name, c) or [f"{name} {c}"])[0] for c in components]
        try:
            point = np.atleast_1d(np.array(position, dtype=float))
        except (TypeError, ValueError):
            point = np.zeros(0)
        if point.shape not in ((1,), (2,), (3,)) or not np.isfinite(point).all():
            raise InputError(f"The position of {name!r} must be 1 to 3 numbers, not {position!r}.")
        sensors.append(Sensor(name, [table.index(column) for column in columns], point))
    if not sensors or not sensors[0].columns:
        raise InputError("`sensors` must name at least one column, as in {'TC1': (0.003,)}.")
    first, used = sensors[0], list(table._clock.columns if table._clock.is_elapsed else ())
    for sensor in sensors:
        if (len(sensor.position), len(sensor.columns)) != (len(first.position), len(first.columns)):
            raise InputError(
                f"The sensors {first.name!r} and {sensor.name!r} must have equally many "
                "coordinates, and equally many components."
            )
        for index in sensor.columns:
            if index in used:
                raise InputError(
                    f"{table.source}: the column {table.names[index]!r} is named for two purposes."
                )
            used.append(index)
    return sensors


def _for_each(sensors: list[Sensor], option: str, given: Any) -> list[Any]:
    """An option's value for each sensor, from a mapping or from one value for all."""
    if not isinstance(given, Mapping):
        return [given] * len(sensors)
    by_name = {str(name): value for name, value in given.items()}
    names = [str(sensor.name) for sensor in sensors]
    if odd := sorted(set(names) ^ {name for name in by_name if by_name[name] is not None}):
        cause = "lacks the sensor" if odd[0] in names else "names an unknown sensor,"
        raise InputError(f"`{option}` {cause} {odd[0]!r}. The sensors are {', '.join(names)}.")
    return [by_name[name] for name in names]


def _readings(table: Table, columns: Sequence[int], notices: list[str]) -> np.ndarray:
    """The columns side by side, with NaN in their gaps."""
    found = [table._readings(index) for index in columns]
    notices += [f"Left out {gaps}." for _, gaps in found if gaps]
    return np.column_stack([values for values, _ in found])


def _deviations(
    table: Table, sensor: Sensor, given: Any, is_read: np.ndarray, notices: list[str]
) -> np.ndarray:
    """A sensor's sigma in each row and component, from numbers and columns."""
    count = len(sensor.columns)
    parts = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * count
    if len(parts) != count:
        raise InputError(
            f"`sigma` has {len(parts)} entries, but {sensor.name!r} has {count} component(s). "
            "For a sigma of each sensor, pass a mapping from their names."
        )
    deviations = np.empty((len(table), count))
    for component, (part, measured) in enumerate(zip(parts, sensor.columns, strict=True)):
        if not isinstance(part, str):
            if not isinstance(part, int | float | np.number) or not 0 < part < np.inf:
                raise InputError(
                    f"`sigma` of {sensor.name!r} must be a positive number or the name of a "
                    f"column, not {part!r}."
                )
            deviations[:, component] = part
            continue
        column = table._columns[index := table.index(part)]
        if not same_unit(column.unit, table.units[measured], of_differences=True):
            raise InputError(
                f"{table.source}: {column.name!r} is in {column.unit}, but the readings of "
                f"{sensor.name!r} are in {table.units[measured]}, and nothing is converted."
            )
        deviations[:, component] = own = _readings(table, [index], notices)[:, 0]
        if (is_bad := (own <= 0) & is_read).any():
            raise InputError(
                f"{table.describe_row(int(np.argmax(is_bad)))}, {column.label}: a standard "
                f"deviation must be positive. Pass missing={own[is_bad][0]:g} if that marks a "
                "lost reading, or give `sigma` as a number."
            )
    return deviations


def _unit(table: Table, sensors: list[Sensor], *, may_differ: bool) -> str:
    """The unit of the readings. All sensors are compared with one expression, so they share it."""
    shown: list[str] = []
    for columns in zip(*(sensor.columns for sensor in sensors), strict=True):
        stated = [index for index in columns if table.units[index]]
        for index in stated:
            unit, first = table.units[index], stated[0]
            if not may_differ and not same_unit(unit, table.units[first]):
                raise InputError(
                    f"{table.source}: {table.names[first]!r} is in {table.units[first]} and "
                    f"{table.names[index]!r} in {unit}, and nothing is converted. Read them with "
                    "two calls, for two misfits."
                )
            if not any(same_unit(unit, other) for other in shown):
                shown.append(unit)
    return ", ".join(shown)


def _short_name(labels: list[str]) -> str:
    """A name that fits on a plot's axis: the sensors' own, or the word that they all start with."""
    if len(labels) == 1 or len(", ".join(labels)) <= _LONGEST_NAME:
        return ", ".join(labels)
    words = {re.split(r"[\W\d_]", label)[0] for label in labels}
    return (len(words) == 1 and words.pop()) or f"{len(labels)} sensors"


def _describe(table: Table, sensors: list[Sensor], is_timed: bool) -> str:
    clock = table._clock.columns
    taken = [f"time = {table._listed(clock)}"] if is_timed and clock else []
    if taken and not table._timing.given and table._channel_clocks(clock):
        taken = ["time = the column of time beside each sensor"]
    taken.append(f"sensors = {table._listed([i for sensor in sensors for i in sensor.columns])}")
    return f"Columns: {'; '.join(taken)}."
