"""Turns users' numbers into arrays, and refuses what that would silently change."""

from typing import Any

from invopt.errors import InputError

import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

REAL_ONLY = (
    "invopt works in real numbers. Write the real and imaginary parts as two components, with an "
    "equation for each."
)


def real_array(
    values: Any, what: str, expected: str = "a regular array of real numbers"
) -> np.ndarray:
    """A new array of floats, with NaN for any masked entry.

    NumPy alone would drop an imaginary part, and freeze an expression at its present value.

    Args:
        what: The subject of an error message, such as "The sensors' positions".
        expected: What that message asks for, if the values are no numbers at all.
    """
    if isinstance(values, float):
        return np.array(values)
    if holds_symbols(values):
        raise InputError(
            f"{what} must be plain numbers, and cannot follow the time, a fem.Constant or a "
            "Parameter. For the present value of one of these, write its `.value`."
        )
    try:
        if not np.iscomplexobj(np.asarray(values)):
            return np.array(np.ma.filled(np.ma.array(values, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be {expected}.") from error
    raise InputError(f"{what} must not be complex. {REAL_ONLY}")


def as_points(points: ArrayLike, dimension: int) -> np.ndarray:
    """One row for each point. A flat list is one point, except on a line."""
    array = real_array(points, "The rows of coordinates")
    if array.ndim < 2:
        array = array.reshape((-1, 1) if dimension == 1 else (1, -1))
    if array.ndim > 2 or not array.size or array.shape[1] > 3 or not np.isfinite(array).all():
        raise InputError(f"Points must be rows of 1 to 3 finite coordinates, but got {points!r}.")
    return array


def holds_symbols(value: Any) -> bool:
    """Whether there is UFL in a value, or in nested lists of values."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return any(map(holds_symbols, value))
    return isinstance(value, Expr)
