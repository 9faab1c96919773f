"""Turns the numbers, arrays and formulas that users give into real UFL expressions."""

from typing import Any

from invopt.algebra import symbolic
from invopt.errors import InputError
from invopt.reals import REAL_ONLY

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr


def as_expression(value: Any) -> Expr:
    """A real UFL expression from one, from a number, or from nested lists of either."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Expr | complex):
        check_real(expression := ufl.as_ufl(value))
        if any(isinstance(node, ufl.Argument) for node in symbolic.nodes(expression)):
            raise InputError(
                "A test or trial function has no values, so it can stand only in the residual. "
                "Use the state, which is a dolfinx.fem.Function."
            )
        return expression
    entries = [as_expression(entry) for entry in value] if isinstance(value, list | tuple) else None
    try:
        if entries is not None:
            return ufl.as_tensor(entries)
        if np.isfinite(value):
            return ufl.as_ufl(value)
    except (TypeError, ValueError):
        pass
    given = "a form" if isinstance(value, ufl.Form) else type(value).__name__
    given = repr(value) if isinstance(value, float | str) else given
    raise InputError(f"Expected a finite number, a regular array or a UFL expression, not {given}.")


def check_real(whole: Expr | ufl.Form) -> None:
    """Refuse complex numbers, and functions or constants of less than double precision."""
    for node in symbolic.nodes(whole):
        has_values = isinstance(node, fem.Function | fem.Constant)
        kind = np.dtype(node.dtype if has_values else float)
        if kind.kind == "c" or isinstance(node, ufl.classes.ComplexValue | ufl.classes.Imag):
            raise InputError(f"A complex value was given: {symbolic.described(node)}. {REAL_ONLY}")
        if kind != np.float64:
            raise InputError(f"invopt works in float64, but {symbolic.described(node)} is {kind}.")
