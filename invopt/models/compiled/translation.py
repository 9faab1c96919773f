"""Translates scalar UFL expressions into formulas that can be written as C."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import add, mul, truediv

from invopt.algebra import symbolic
from invopt.models.compiled.scalars import Scalar, call, choice, less, scalar

from ufl import classes
from ufl.core.expr import Expr

_FUNCTIONS = {
    classes.Abs: "fabs",
    classes.Sqrt: "sqrt",
    classes.Exp: "exp",
    classes.Ln: "log",
    classes.Sin: "sin",
    classes.Cos: "cos",
    classes.Tan: "tan",
    classes.Erf: "erf",
    classes.Sinh: "sinh",
    classes.Cosh: "cosh",
    classes.Tanh: "tanh",
    classes.Asin: "asin",
    classes.Acos: "acos",
    classes.Atan: "atan",
}
_CONDITIONS = {
    classes.EQ: "{} == {}",
    classes.NE: "{} != {}",
    classes.LT: "{} < {}",
    classes.LE: "{} <= {}",
    classes.GT: "{} > {}",
    classes.GE: "{} >= {}",
    classes.AndCondition: "{} && {}",
    classes.OrCondition: "{} || {}",
    classes.NotCondition: "!{}",
}
OPERATIONS: dict[type, Callable[..., Scalar]] = {
    classes.Sum: add,
    classes.Product: mul,
    classes.Division: truediv,
    classes.Power: pow,
    classes.Conditional: choice,
    classes.MinValue: lambda a, b: choice(less(a, b), a, b),
    classes.MaxValue: lambda a, b: choice(less(b, a), a, b),
    **{kind: partial(call, name) for kind, name in _FUNCTIONS.items()},
    **{kind: partial(Scalar, code) for kind, code in _CONDITIONS.items()},
}


class UnsuitableError(Exception):
    """The problem needs the plain route."""


def translated(expressions: Sequence[Expr], symbols: Mapping[Expr, Scalar]) -> list[Scalar]:
    made = dict(symbols)
    for node in (node for expression in expressions for node in symbolic.nodes(expression)):
        if isinstance(node, classes.ConstantValue):
            made[node] = scalar(float(node))
        elif type(node) in OPERATIONS:
            made[node] = OPERATIONS[type(node)](*(made[operand] for operand in node.ufl_operands))
        elif node not in made:
            raise UnsuitableError
    return [made[expression] for expression in expressions]
