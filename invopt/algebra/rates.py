"""Differentiates an expression in time, as a scheme needs for the motion of a support."""

from collections.abc import Mapping

from invopt.algebra import symbolic
from invopt.algebra.graph import DerivedField

import ufl
from dolfinx import fem
from ufl.core.expr import Expr


def time_derivative(expression: Expr, t: fem.Constant | None, rates: Mapping[Expr, Expr]) -> Expr:
    """The rate of an expression of the time, of derived fields and of states with these rates."""
    expression = symbolic.lowered(expression)
    rate = ufl.zero(expression.ufl_shape)
    for symbol in symbolic.inputs(expression):
        if symbol is t:
            time = ufl.variable(t)
            rate += symbolic.lowered(ufl.diff(symbolic.substituted(expression, {t: time}), time))
        elif (change := rate_of(symbol, rates)) is not None:
            rate += symbolic.lowered(ufl.derivative(expression, symbol, change))
    return rate


def rate_of(symbol: Expr, rates: Mapping[Expr, Expr]) -> Expr | None:
    return symbol.rate(rates) if isinstance(symbol, DerivedField) else rates.get(symbol)
