"""Checks of arguments that parameterizations, terms and models have in common."""

from numbers import Real
from typing import Any

from invopt.algebra import symbolic
from invopt.errors import InputError
from invopt.reals import real_array

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr


def positive(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        given = symbolic.described(value) if isinstance(value, Expr) else repr(value)
        raise InputError(f"{what} must be a positive number, but is {given}.")
    return float(value)


def one_of[T](choice: T, name: str, *allowed: str) -> T:
    if choice not in allowed:
        listed = ", ".join(map(repr, allowed[:-1]))
        raise InputError(f"`{name}` is {listed} or {allowed[-1]!r}, not {choice!r}.")
    return choice


def rising(values: ArrayLike, name: str) -> np.ndarray:
    """Times or knots, as a copy that cannot be changed."""
    array = real_array(values, f"`{name}`", "a list of at least two finite numbers")
    if array.ndim != 1 or array.size < 2 or not np.isfinite(array).all():
        raise InputError(
            f"`{name}` must list at least two finite numbers, from the start to the end."
        )
    if (stalls := np.flatnonzero(np.diff(array) <= 0)).size:
        raise InputError(
            f"`{name}` must rise, but {array[stalls[0] + 1]} follows {array[stalls[0]]}."
        )
    array.flags.writeable = False
    return array


def time_constant(t: object) -> fem.Constant:
    if not isinstance(t, fem.Constant) or t.ufl_shape:
        raise InputError("`t` is the scalar fem.Constant that stands for the time in the forms.")
    return t


def time_slack(times: np.ndarray) -> float:
    """How far a time may miss one of these and still count as it, since files round times."""
    return min(1e-5 * (times[-1] - times[0]), 1e-2 * np.diff(times).min())


def numbered_alike(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Whether an array means the same function in both spaces, on this rank.

    A collapsed part of a mixed space may have the element of a plain space, but not its numbering.
    """
    return first is second or (
        first.ufl_domain() == second.ufl_domain()
        and first.ufl_element() == second.ufl_element()
        and np.array_equal(first.dofmap.list, second.dofmap.list)
    )


def check_whole(function: fem.Function, what: str) -> None:
    """Refuse `u.sub(i)`, whose array is that of all of `u`."""
    if function.function_space.component():
        raise InputError(
            f"{what} is a part of another function. Pass the whole function or, for a copy of "
            "fixed values, `.sub(i).collapse()`."
        )
