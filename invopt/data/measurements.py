"""Measured values, with where and when they were taken."""

import copy
from collections.abc import Sequence
from typing import Any

from invopt.errors import InputError
from invopt.reals import real_array

import numpy as np
from numpy.typing import ArrayLike


class Measurements:
    """Measured values, with where and when they were taken: the data of a misfit.

    `read_measurements` makes them from a file. Every rank holds all n rows. All entries must be
    finite, and `sigma` positive. The arguments become attributes, as arrays with a row for each
    measurement. A mask, indices or a slice picks rows: `readings[readings.times > 5]`.

    Args:
        points: Shape (n, 1), (n, 2) or (n, 3). A flat array of n numbers means one dimension.
            A single point serves every value.
        values: Shape (n,), or (n, k) for k components.
        times: When each row was measured: n times, or one for all rows.
        sigma: The standard deviation of the noise, in the unit of the values: one number for
            all, or one for each row, component or value.
        weights: Shape (n,) or (n, k). Row i is compared with `sum_v weights[i, v] u_v(x_i)`,
            as for a gauge's direction. They scale the simulated variables and not the data, as
            in MOOSE. One number serves all rows.
        name: What was measured, for reports.
        unit: The unit of the values, for reports; "" if it is not known. Nothing is converted.
        names: The sensor that took each row, for reports: n names, or one for all rows. The
            attribute is an array of n strings, or None.
        time_unit: The unit of the times, for reports, or None if it is not known.

    Attributes:
        notices: What the reader detected in the file and what it left out, as sentences.

    Example:
        >>> point, kelvin = [(0.01, 0.02)], [293.1, 297.5, 300.2]
        >>> readings = invopt.Measurements(point, kelvin, times=[0, 10, 20], sigma=0.1)
        >>> readings[readings.times > 5]
        <Measurements of 'value': 2 rows in 2-D at 2 times>
    """

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        *,
        times: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        name: str = "value",
        unit: str = "",
        names: str | Sequence[str] | np.ndarray | None = None,
        time_unit: str | None = None,
    ) -> None:
        self.values = np.atleast_1d(_floats("values", values))
        if self.values.ndim > 2 or self.values.size == 0:
            raise InputError(
                "Measurements need at least one value, in an array of shape (n,) or (n, k), "
                f"but `values` has shape {self.values.shape}."
            )
        count = len(self.values)
        self.points = _points(_floats("points", points), count)
        self.times = None if times is None else _per_row("times", times, count, max_ndim=1)
        self.weights = None if weights is None else _per_row("weights", weights, count, max_ndim=2)
        self.sigma = None if sigma is None else _sigma(_floats("sigma", sigma), self.values.shape)
        self.name, self.unit = str(name), str(unit or "")
        self.names = None if names is None else _names(names, count)
        self.time_unit = str(time_unit) if time_unit else None
        self.notices: tuple[str, ...] = ()
        self._length_unit = ""  # as a file states it, to compare frames
        self._origin: str | np.ndarray = "row"  # for all rows, or for each
        self._row_numbers = np.arange(count)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Measurements":
        """The rows that a mask, indices or a slice picks. Each remembers where it came from."""
        try:
            picked = np.atleast_1d(np.arange(len(self))[rows])
        except IndexError as error:
            raise _NoSuchRowError(f"Cannot pick these of {len(self)} rows: {error}") from None
        if picked.ndim != 1 or picked.size == 0:
            raise InputError("Pick at least one row, with a flat mask, indices or a slice.")
        part = copy.copy(self)
        for attribute, array in vars(self).items():
            if isinstance(array, np.ndarray):
                setattr(part, attribute, array[picked])
        return part

    def __repr__(self) -> str:
        when = "" if self.times is None else f" at {len(np.unique(self.times))} times"
        return (
            f"<Measurements of {self.name!r}: {len(self)} rows in {self.points.shape[1]}-D{when}>"
        )

    def describe_row(self, row: int) -> str:
        """Where a row came from, for messages: "sensors.csv, line 12", or "row 11" of arrays.

        Args:
            row: The row's index, counted from 0.
        """
        sensor = "" if self.names is None else f" ({str(self.names[row])!r})"
        origin = self._origin if isinstance(self._origin, str) else self._origin[row]
        return f"{origin} {self._row_numbers[row]}{sensor}"


class _NoSuchRowError(InputError, IndexError):
    """Also an IndexError, which is what ends a loop over the rows."""


def _floats(what: str, given: ArrayLike) -> np.ndarray:
    array = real_array(given, f"`{what}`")
    _require(what, array, np.isfinite(array), "finite")
    return np.asarray(array, order="C")


def _require(what: str, array: np.ndarray, holds: np.ndarray, quality: str) -> None:
    if not holds.all():
        index = tuple(np.argwhere(~holds)[0].tolist())
        where = f" in row {index[0]}" if index else ""
        raise InputError(f"`{what}` must be {quality}, but is {array[index]}{where}.")


def _points(points: np.ndarray, count: int) -> np.ndarray:
    shape = points.shape
    if points.ndim < 2:
        points = points.reshape((-1, 1) if points.size == count else (1, -1))
    if points.ndim != 2 or len(points) not in (1, count) or not 1 <= points.shape[1] <= 3:
        raise InputError(
            f"`points` has shape {shape}, but there are {count} rows of values. "
            "Give one point for each row, or one for all, with 1, 2 or 3 coordinates."
        )
    return np.broadcast_to(points, (count, points.shape[1])).copy()


def _per_row(what: str, given: ArrayLike, count: int, *, max_ndim: int) -> np.ndarray:
    array = _floats(what, given)
    if array.ndim == 0:
        return np.full(count, array)
    if array.ndim > max_ndim or len(array) != count or array.size == 0:
        raise InputError(
            f"`{what}` has shape {array.shape}, but there are {count} rows of values. "
            "Give one entry for each row."
        )
    return array


def _names(given: str | Sequence[str] | np.ndarray, count: int) -> np.ndarray:
    names = np.array(given, dtype=str)
    if names.shape not in ((), (count,)):
        raise InputError(
            f"`names` has shape {names.shape}, but there are {count} rows of values. "
            "Give one name for each row, or one for all."
        )
    return np.broadcast_to(names, count).copy()


def _sigma(sigma: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    _require("sigma", sigma, sigma > 0, "positive")
    if len(shape) == 2 and sigma.shape == shape[:1]:
        if shape[0] == shape[1] and np.ptp(sigma) > 0:
            raise InputError(
                f"`sigma` could be one a row or one a component, as the values have shape {shape}. "
                f"Give it the shape ({shape[0]}, 1) for rows, or (1, {shape[1]}) for components."
            )
        sigma = sigma[:, None]
    try:
        return np.broadcast_to(sigma, shape).copy()
    except ValueError:
        raise InputError(
            f"`sigma` has shape {sigma.shape}, which does not fit values of shape {shape}. "
            "Give one number, or one for each row, component or value."
        ) from None
