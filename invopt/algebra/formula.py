"""Scalar UFL expressions, evaluated with NumPy at many points at once.

Sensors, boundary values and load strengths are read at few points, where compiling a kernel would
take far longer than it saves. An expression is written out as one scalar formula for each of its
components, whose symbols stand for *atoms* such as du[0]/dx. UFL differentiates those formulas.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from invopt.algebra import symbolic
from invopt.errors import InputError

import basix.ufl
import numpy as np
import scipy
import ufl
from ufl import classes
from ufl.core.expr import Expr


def _on_real_parts(compare: Callable) -> Callable:
    return lambda a, b: compare(np.real(a), np.real(b))


def _special(name: str) -> Callable:
    """SciPy's special functions take long to load, and few models hold one."""
    return lambda *operands: getattr(scipy.special, name)(*operands)


# Branches follow the real part, so that a complex step passes through them.
_FUNCTIONS: dict[type, Callable] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: lambda a: np.where(np.real(a) < 0, -a, a),
    classes.MinValue: lambda a, b: np.where(np.real(a) < np.real(b), a, b),
    classes.MaxValue: lambda a, b: np.where(np.real(a) > np.real(b), a, b),
    classes.Conditional: np.where,
    classes.EQ: _on_real_parts(np.equal),
    classes.NE: _on_real_parts(np.not_equal),
    classes.LT: _on_real_parts(np.less),
    classes.LE: _on_real_parts(np.less_equal),
    classes.GT: _on_real_parts(np.greater),
    classes.GE: _on_real_parts(np.greater_equal),
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: _special("erf"),
    classes.BesselI: _special("iv"),
    classes.BesselJ: _special("jv"),
    classes.BesselK: _special("kv"),
    classes.BesselY: _special("yv"),
}

_AT_POINTS = (classes.Coefficient, classes.Constant, classes.SpatialCoordinate)
_SYMBOL_SPACE = ufl.FunctionSpace(
    ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,))),
    basix.ufl.element("DG", "interval", 0),
)


@dataclass(frozen=True)
class Atom:
    """One component of a function, a constant or the position, or of one of its derivatives."""

    terminal: Expr
    component: tuple[int, ...]
    axes: tuple[int, ...]


class Formula:
    """A scalar expression of symbols, each of which stands for an atom."""

    def __init__(self, expression: Expr) -> None:
        self.expression = expression
        self.symbols = symbolic.inputs(expression)
        self._partials: dict[Expr, Formula | None] = {}
        self._registers: list[Any] = [None] * len(self.symbols)
        self._program: list[tuple[int, Callable, list[int]]] = []
        places = {symbol: place for place, symbol in enumerate(self.symbols)}
        self._nodes = list(symbolic.nodes(expression))
        for node in self._nodes:
            if node not in places:
                places[node] = len(self._registers)
                self._registers.append(float(node) if node._ufl_is_terminal_ else None)
                if not node._ufl_is_terminal_:
                    operands = [places[operand] for operand in node.ufl_operands]
                    self._program.append((places[node], _FUNCTIONS[type(node)], operands))
        self._result = places[expression]

    def __call__(self, value_of: Callable[[Expr], Any]) -> Any:
        registers = self._registers.copy()
        registers[: len(self.symbols)] = map(value_of, self.symbols)
        if self._program:
            with np.errstate(all="ignore"):  # a branch that is not taken may have no value
                for place, function, operands in self._program:
                    registers[place] = function(*[registers[operand] for operand in operands])
        return registers[self._result]

    def partial(self, symbol: Expr) -> "Formula | None":
        """The derivative with respect to one of `symbols`, or None where it vanishes."""
        if symbol not in self._partials:
            derivative = self._derivative(symbol)
            vanishes = isinstance(derivative, classes.Zero)
            self._partials[symbol] = None if vanishes else Formula(derivative)
        return self._partials[symbol]

    def _derivative(self, symbol: Expr) -> Expr:
        """UFL is slow, so it sees only the nodes that hold the symbol, and names for the rest.

        Each knot of a long table then costs one path through it, and not the whole table.
        """
        moving, names = {symbol: symbol}, dict[Expr, Expr]()

        def shortened(node: Expr) -> Expr:
            if node in moving or node._ufl_is_terminal_ or isinstance(node, classes.Condition):
                return moving.get(node, node)
            return names.setdefault(node, ufl.Coefficient(_SYMBOL_SPACE))

        for node in self._nodes:
            if not moving.keys().isdisjoint(node.ufl_operands):
                moving[node] = node._ufl_expr_reconstruct_(*map(shortened, node.ufl_operands))
        derivative = symbolic.lowered(ufl.diff(moving[self.expression], symbol))
        return symbolic.substituted(derivative, {name: node for node, name in names.items()})


def formulas(
    expression: Expr, terminals: tuple[type, ...] = _AT_POINTS, *, ignores_sides: bool = False
) -> tuple[list[Formula], Mapping[Expr, Atom]]:
    """One formula for each component of a lowered expression, and what their symbols stand for.

    Args:
        terminals: The kinds of node that may be atoms.
        ignores_sides: Take u('+') for u, which serves only to tell what an expression reads.
    """
    if expression.ufl_free_indices:
        raise InputError(f"The expression {expression} has a free index.")
    scalars = _Scalars(terminals, ignores_sides)
    components = [scalars(expression, index, {}) for index in np.ndindex(*expression.ufl_shape)]
    return [Formula(c) for c in components], {s: atom for atom, s in scalars.symbols.items()}


class _Scalars:
    """Writes out tensor notation, with each shared part done once."""

    def __init__(self, terminals: tuple[type, ...], ignores_sides: bool) -> None:
        self._terminals, self._ignores_sides = terminals, ignores_sides
        self.symbols: dict[Atom, Expr] = {}
        self._done: dict[tuple, Expr] = {}

    def __call__(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Expr:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (node, component, *(indices[index] for index in free))
        if key not in self._done:
            self._done[key] = ufl.as_ufl(self._expand(node, component, indices))
        return self._done[key]

    def _expand(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Any:
        operands = node.ufl_operands
        match node:
            case classes.Zero():
                return 0.0
            case classes.RealValue():
                return float(node)
            case classes.Identity() | classes.PermutationSymbol():
                return node[component]
            case _ if isinstance(node, self._terminals):
                return self._symbol(Atom(node, component, ()))
            case classes.Grad():
                while isinstance(node, classes.Grad):
                    node = node.ufl_operands[0]
                rank = len(node.ufl_shape)
                return self._symbol(Atom(node, component[:rank], tuple(sorted(component[rank:]))))
            case classes.Indexed():
                chosen = (
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self(operands[0], tuple(chosen), indices)
            case classes.ComponentTensor():
                bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
                return self(operands[0], (), indices | bound)
            case classes.IndexSum():
                index, size = operands[1][0].count(), node.dimension()
                return sum(self(operands[0], component, indices | {index: i}) for i in range(size))
            case classes.ListTensor():
                return self(operands[component[0]], component[1:], indices)
            case classes.Restricted() if self._ignores_sides:
                return self(operands[0], component, indices)
            case classes.Variable():
                return self(operands[0], component, indices)
        if type(node) not in _FUNCTIONS:
            raise InputError(
                f"A {type(node).__name__} has no value at a point. Use functions, their gradients, "
                "constants and the position, or integrate it in a form."
            )
        scalars = (self(o, component if _shape(o) else (), indices) for o in operands)
        return node._ufl_expr_reconstruct_(*scalars)

    def _symbol(self, atom: Atom) -> Expr:
        if atom not in self.symbols:
            self.symbols[atom] = ufl.Coefficient(_SYMBOL_SPACE)
        return self.symbols[atom]


def _shape(node: Expr) -> tuple[int, ...]:
    return () if isinstance(node, classes.Condition) else node.ufl_shape
