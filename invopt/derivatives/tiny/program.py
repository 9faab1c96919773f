"""Restates an operator on one cell as a straight-line program for kernels.c."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.form_operator import LinearForm, ScalarForm
from invopt.algebra.formula import Atom, formulas
from invopt.algebra.operators import Operator, Variable
from invopt.algebra.point_operator import PointOperator
from invopt.derivatives.tiny.library import call, structure
from invopt.errors import InputError

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

# In the order of the enum in kernels.c.
INSTRUCTIONS = (
    *(classes.Sum, classes.Product, classes.Division, classes.Power),
    *(classes.MinValue, classes.MaxValue, classes.Conditional),
    *(classes.EQ, classes.NE, classes.LT, classes.LE, classes.GT, classes.GE),
    *(classes.AndCondition, classes.OrCondition, classes.NotCondition),
    *(classes.Abs, classes.Sqrt, classes.Exp, classes.Ln, classes.Sin, classes.Cos, classes.Tan),
    *(classes.Sinh, classes.Cosh, classes.Tanh, classes.Asin, classes.Acos, classes.Atan),
    classes.Erf,
)

type Entry = tuple[Variable, int]


class UnsuitableError(Exception):
    """The problem needs the general route."""


@dataclass(frozen=True)
class Pointwise:
    """An operator's outputs as scalar expressions. Each symbol reads an entry of a variable."""

    outputs: list[Expr]
    entries: Mapping[Expr, Entry]


def pointwise(operator: Operator) -> Pointwise:
    variables = {variable.symbol: variable for variable in operator.inputs}
    if isinstance(operator, PointOperator) and operator.count == 1:
        outputs, atoms = [formula.expression for formula in operator.formulas], operator.atoms
    elif isinstance(operator, LinearForm | ScalarForm):
        outputs, atoms = _of_form(operator.form)
    else:
        raise UnsuitableError
    entries = {symbol: _entry(atom, variables) for symbol, atom in atoms.items()}
    return Pointwise(outputs, entries)


class Program:
    """Evaluates an operator at the `used` steps, given a row of inputs for each step.

    Args:
        columns: Where each entry stands in a row. Derivatives are taken in the first `active`.
    """

    def __init__(
        self, source: Pointwise, columns: Mapping[Entry, int], active: int, used: np.ndarray
    ) -> None:
        nodes = list(dict.fromkeys(n for output in source.outputs for n in symbolic.nodes(output)))
        literals = [node for node in nodes if isinstance(node, classes.ConstantValue)]
        operations = [node for node in nodes if node.ufl_operands]
        if any(type(node) not in INSTRUCTIONS for node in operations):
            raise UnsuitableError
        constants = np.array([0.0, *map(float, literals)])
        zero = len(columns)
        register = {symbol: columns[entry] for symbol, entry in source.entries.items()}
        register |= {node: zero + 1 + i for i, node in enumerate([*literals, *operations])}
        code = np.full((len(operations), 4), zero, dtype=np.intc)
        for row, node in zip(code, operations, strict=True):
            operands = [register[operand] for operand in node.ufl_operands]
            if isinstance(node, classes.Conditional):
                operands.append(operands.pop(0))
            row[: 1 + len(operands)] = INSTRUCTIONS.index(type(node)), *operands
        outputs = np.array([register[output] for output in source.outputs], dtype=np.intc)
        sizes = [len(columns), len(constants), len(code), len(outputs)]
        self.struct = structure(sizes, [constants, code, outputs])
        self._used, self._active = np.array(used, dtype=bool), active
        self.shape = (len(used), len(outputs))

    def values(self, rows: np.ndarray) -> np.ndarray:
        """With shape (step, output)."""
        return self._run("values", rows, self.shape)

    def jacobians(self, rows: np.ndarray) -> np.ndarray:
        """With shape (step, output, input)."""
        return self._run("jacobians", rows, (*self.shape, self._active), self._active)

    def hessians(
        self, rows: np.ndarray, weights: np.ndarray, tangents: np.ndarray | None = None
    ) -> np.ndarray:
        """Those of each step's weighted outputs, with shape (step, input, input).

        Given tangents with shape (direction, step, input), it is their sum between the directions.
        """
        lanes = self._active if tangents is None else len(tangents)
        shape = (len(rows), lanes, lanes) if tangents is None else (lanes, lanes)
        half = self._run("half_hessians", rows, shape, self._active, weights, lanes, tangents)
        return half + half.mT

    def _run(self, function: str, rows: np.ndarray, shape: tuple, *more: Any) -> np.ndarray:
        result = np.zeros(shape)
        call(function, self.struct, len(rows), self._used, rows, *more, result)
        return result


def _of_form(form: ufl.Form) -> tuple[list[Expr], Mapping[Expr, Atom]]:
    """On one cell, a form of constants is its integrand times the cell's length."""
    if form.empty():
        raise UnsuitableError
    geometry = form.ufl_domain().ufl_cargo().geometry
    for integral in form.integrals():
        is_whole = (integral.integral_type(), integral.subdomain_id()) == ("cell", "everywhere")
        if not is_whole or "quadrature_weights" in integral.metadata() or len(geometry.x) != 2:
            raise UnsuitableError
    length = float(np.linalg.norm(geometry.x[1] - geometry.x[0]))
    integrand = length * sum(integral.integrand() for integral in form.integrals())
    if form.arguments():
        (test,) = form.arguments()
        units = np.eye(int(np.prod(test.ufl_shape))).reshape(-1, *test.ufl_shape)
        integrand = ufl.as_vector(
            [symbolic.substituted(integrand, {test: _literal(unit)}) for unit in units]
        )
    try:
        scalars, atoms = formulas(integrand)
    except InputError as error:
        raise UnsuitableError from error
    return [formula.expression for formula in scalars], atoms


def _literal(array: np.ndarray) -> Expr:
    return ufl.as_tensor(array.tolist()) if array.ndim else ufl.as_ufl(float(array))


def is_one_value_a_cell(function: fem.Function) -> bool:
    """Whether the function's array is simply its components."""
    element = function.ufl_element()
    is_plain = not (element.is_mixed or element.is_quadrature) and element.embedded_superdegree == 0
    return is_plain and function.x.array.size == np.prod(function.ufl_shape)


def _entry(atom: Atom, variables: Mapping[Expr, Variable]) -> Entry:
    terminal = atom.terminal
    if atom.axes or terminal not in variables:
        raise UnsuitableError
    if isinstance(terminal, fem.Function) and not is_one_value_a_cell(terminal):
        raise UnsuitableError
    return variables[terminal], int(np.ravel_multi_index(atom.component, terminal.ufl_shape))
