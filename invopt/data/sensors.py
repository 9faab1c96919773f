"""Reads measurements from a table."""

import csv
from pathlib import Path
from typing import Any

from invopt.data.measurements import Measurements
from invopt.errors import InputError

import numpy as np


def read_measurements(
    path: str | Path,
    *,
    x: Any = ...,
    y: Any = ...,
    z: Any = ...,
    time: Any = ...,
    value: Any = ...,
    sigma: Any = ...,
    weights: Any = None,
) -> Measurements:
    """Read a CSV file of sensors. Columns that are not named are found by their headers."""
    try:
        header, *rows = csv.reader(Path(path).read_text().splitlines())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    names = [name.strip() for name in header]

    def column(given: Any, *usual: str) -> Any:
        if given is ...:
            given = next((name for name in usual if name in names), None)
        if isinstance(given, list | tuple):
            return np.column_stack([column(name) for name in given])
        if not isinstance(given, str):
            return given
        if given not in names:
            raise InputError(f"{path} has no column {given!r}. Its columns are {names}.")
        return np.array([float(row[names.index(given)]) for row in rows])

    axes = [column(x, "x", "coordx"), column(y, "y", "coordy"), column(z, "z", "coordz")]
    value = "value" if value is ... else value
    found = Measurements(
        np.column_stack([axis for axis in axes if axis is not None]),
        column(value),
        times=column(time, "time", "t"),
        sigma=column(sigma, "sigma"),
        weights=column(weights),
        name=value if isinstance(value, str) else ", ".join(value),
    )
    found._origin, found._row_numbers = f"{path}, line", np.arange(len(rows)) + 2
    return found
