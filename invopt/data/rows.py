"""Reads measurements from a table that has a row for each, with its position."""

from collections.abc import Mapping
from typing import Any

from invopt.data.column import spans
from invopt.data.headers import key
from invopt.data.measurements import Measurements
from invopt.data.roles import Roles, unit_notices
from invopt.data.table import Table
from invopt.data.time_steps import order_error
from invopt.errors import InputError

import numpy as np


def read_rows(table: Table, given: dict[str, object], sigma: Any) -> Measurements:
    """The measurements of a table with a row for each.

    Args:
        given: For each role, such as "x", its column's name, None for none, or ... to find it.
        sigma: Likewise, or numbers.
    """
    if isinstance(sigma, Mapping) or isinstance(given["weights"], Mapping):
        raise InputError("A mapping for `sigma` or `weights` needs `sensors`.")
    sigma_is_column = sigma is ... or np.asarray(sigma).dtype.kind == "U"
    clock = table._clock
    is_on_clock = given["time"] is not None and bool(set(table._timing.given) - {"every"})
    if is_on_clock:
        names = [f"column {table._columns[index].position + 1}" for index in clock.columns]
        given = given | {"time": names or given["time"]}
    roles = Roles(table, given | {"sigma": sigma if sigma_is_column else None})
    table = roles.table = _without_lost_points(table, roles)

    found = roles.columns["time"]
    is_stamped = any(table._columns[index].is_text for index in found)
    points = roles.points()
    is_derived = is_stamped or len(found) > 1 or (is_on_clock and table._timing.interval)
    if is_derived and set(found) <= set(clock.columns):
        times, time_unit = _times_of_points(table, points), clock.unit
    else:
        times = roles.numbers("time")
        time_unit = "s" if is_stamped else "".join(roles.units("time"))
    measurements = Measurements(
        points,
        roles.numbers("value"),  # type: ignore[arg-type]
        times=times,
        sigma=roles.deviations() if sigma_is_column else sigma,
        weights=roles.numbers("weights"),
        name=", ".join(table.names[index] for index in roles.columns["value"]),
        unit=", ".join(roles.units("value")),
        names=roles.sensor_names(),
        time_unit=time_unit,
    )
    units = unit_notices(roles.units("x", "y", "z"), time_unit)
    measurements.notices = (*table.notices, *roles.describe(), *units)
    measurements._length_unit = " ".join(roles.units("x", "y", "z")).lower()
    measurements._origin, measurements._row_numbers = f"{table.source}, line", table.lines
    return measurements


def _times_of_points(table: Table, points: np.ndarray) -> np.ndarray | None:
    """The table's times, which may start again for each point but must not go back at one."""
    clock = table._clock
    if clock.fault:
        raise InputError(f"{clock.fault} To leave the time out, pass time=None.")
    if clock.order_error:
        numbers = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            # Several rows of one point and time are repeated readings, or other components.
            rows = rows[np.diff(clock.times[rows], prepend=np.nan) != 0]
            if cause := order_error(clock.times[rows], table.source, table.lines[rows]):
                raise InputError(cause)
    return clock.times


def _without_lost_points(table: Table, roles: Roles) -> Table:
    """Leave out the rows that image correlation marks with sigma = -1.

    They go even if the column is not used, since their displacements are made up.
    """
    unused = roles.unused() if roles.columns["y"] else []
    for index in roles.columns["sigma"] + [i for i in unused if key(table.names[i]) == "sigma"]:
        sigma = table._columns[index].values
        is_lost = sigma == -1
        if is_lost.any() and not is_lost.all() and (sigma[~is_lost] >= 0).all():
            notice = (
                f"Left out {is_lost.sum()} of {len(table)} rows as lost points, with "
                f"{table.names[index]} = -1: {spans(table.lines[is_lost])}."
            )
            table = table._picked(np.flatnonzero(~is_lost), [notice])
    return table
