"""A UFL expression at a set of points as a differentiable operator, such as for sensors."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.formula import Atom, Formula, formulas
from invopt.algebra.linear_map import MatrixMap, placement
from invopt.algebra.operators import Array, Direction, Duals, Operator, Variable, plus
from invopt.algebra.spaces import holds_numbers
from invopt.domain.tabulation import Sites
from invopt.errors import InputError

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl import classes
from ufl.core.expr import Expr

# The quantities of a cell that have a value at a point, with their names in `Sites`.
_GEOMETRY = {
    classes.Jacobian: "jacobian",
    classes.JacobianInverse: "inverse_jacobian",
    classes.JacobianDeterminant: "determinant",
    classes.FacetNormal: "normal",
}


class PointOperator(Operator):
    """An expression at points. The output runs over the points, with the components fastest.

    Each atom of the expression is a linear map of one variable, so only the formula that joins
    the atoms is differentiated. Without sites, the expression must be the same everywhere.
    """

    def __init__(
        self, expression: Expr, sites: Sites | None, variable_of: Callable[[Expr], Variable]
    ) -> None:
        plain, geometry = (expression, {}) if sites is None else _with_stand_ins(expression, sites)
        self.formulas, self.atoms = formulas(plain)
        self.count = 1 if sites is None else sites.count
        self._given: dict[Expr, np.ndarray] = {}
        self._reads: dict[Expr, tuple[Variable, int | MatrixMap]] = {}
        for symbol, atom in self.atoms.items():
            if _is_uniform(atom.terminal):
                entry = int(np.ravel_multi_index(atom.component, atom.terminal.ufl_shape))
                self._reads[symbol] = variable_of(atom.terminal), entry
            elif sites is None:
                raise InputError(f"{expression} must not vary in space, but holds {atom.terminal}.")
            elif isinstance(atom.terminal, classes.SpatialCoordinate):
                self._given[symbol] = _position(sites, atom)
            elif atom.terminal in geometry:
                self._given[symbol] = geometry[atom.terminal][:, *atom.component]
            else:
                _check_order(sites, atom)
                table = sites.table(atom.terminal.function_space, atom.component, atom.axes)
                self._reads[symbol] = variable_of(atom.terminal), MatrixMap(table)
        self.inputs = list(dict.fromkeys(variable for variable, _ in self._reads.values()))
        self._kept: dict[Expr, tuple[int, Any]] = {}

    def degree_in(self, variables: Sequence[Variable]) -> float:
        symbols = {symbol for symbol, (v, _) in self._reads.items() if v in variables}
        return max(symbolic.degree(formula.expression, symbols) for formula in self.formulas)

    def value(self) -> np.ndarray:
        return self._stacked([formula(self._atom) for formula in self.formulas])

    def source_of(self, symbol: Expr) -> tuple[Variable | None, sparse.csr_array]:
        """The variable that gives a symbol, or None for the number one, and the matrix from it."""
        if symbol in self._given:
            return None, sparse.csr_array(self._given[symbol][:, None])
        variable, read = self._reads[symbol]
        if not isinstance(read, int):
            return variable, read.matrix
        return variable, placement(np.full(self.count, read), variable.array.size).matrix.T

    def value_at(self, array_of: Callable[[Variable], np.ndarray]) -> np.ndarray:
        """The value for other arrays than the variables' own. They may be complex."""
        atoms = {s: _read(read, array_of(variable)) for s, (variable, read) in self._reads.items()}
        return self._stacked([formula((atoms | self._given).get) for formula in self.formulas])

    def push(self, direction: Direction) -> Array:
        if not any(variable in direction for variable in self.inputs):
            return None
        return self._stacked([self._along(formula, direction) for formula in self.formulas])

    def push_second(self, first: Direction, second: Direction) -> np.ndarray:
        return self._stacked([self._along(formula, first, second) for formula in self.formulas])

    def pull_tangent(
        self, into: Duals, weight: Array, direction: Direction, weight_change: Array
    ) -> None:
        width = len(self.formulas)
        for index, formula in enumerate(self.formulas):
            for symbol, partial in self._partials(formula, into):
                share = None
                if weight_change is not None:
                    share = weight_change[index::width] * partial(self._atom)
                if weight is not None:
                    share = plus(share, weight[index::width] * self._along(partial, direction))
                if share is not None:
                    variable, read = self._reads[symbol]
                    into[variable] = plus(into[variable], _transposed(read, share, variable))

    def _partials(self, formula: Formula, wanted: Any) -> Iterator[tuple[Expr, Formula]]:
        for symbol in formula.symbols:
            is_wanted = symbol in self._reads and self._reads[symbol][0] in wanted
            if is_wanted and (partial := formula.partial(symbol)) is not None:
                yield symbol, partial

    def _along(self, formula: Formula, *directions: Direction) -> Any:
        """The derivative of a formula along each of the directions in turn."""
        if not directions:
            return formula(self._atom)
        result = 0.0
        for symbol, partial in self._partials(formula, directions[0]):
            variable, read = self._reads[symbol]
            change = _read(read, directions[0][variable])
            result = result + self._along(partial, *directions[1:]) * change
        return result

    def _atom(self, symbol: Expr) -> Any:
        if symbol in self._given:
            return self._given[symbol]
        variable, read = self._reads[symbol]
        kept = self._kept.get(symbol)
        if kept is None or kept[0] != variable.stamp:
            kept = self._kept[symbol] = variable.stamp, _read(read, variable.array)
        return kept[1]

    def _stacked(self, components: list[Any]) -> np.ndarray:
        result = np.empty((self.count, len(components)), np.result_type(float, *components))
        for index, component in enumerate(components):
            result[:, index] = component
        return result.reshape(-1)


def _is_uniform(terminal: Expr) -> bool:
    if isinstance(terminal, fem.Function):
        return holds_numbers(terminal.function_space)
    return isinstance(terminal, classes.Constant)


def _with_stand_ins(expression: Expr, sites: Sites) -> tuple[Expr, dict[Expr, Any]]:
    """Replace the cells' geometry by coefficients, which formulas read, and give their values."""
    stand_ins, values, domain = {}, {}, sites.mesh.ufl_domain()
    for node in symbolic.nodes(expression):
        if isinstance(node, classes.Grad) and node.ufl_operands[0] in stand_ins:
            raise InputError(f"The gradient of {node.ufl_operands[0]} has no value at a point.")
        if type(node) in _GEOMETRY and node.ufl_domains() == (domain,):
            element = basix.ufl.element("DG", sites.mesh.basix_cell(), 0, shape=node.ufl_shape)
            stand_ins[node] = ufl.Coefficient(ufl.FunctionSpace(domain, element))
            values[stand_ins[node]] = getattr(sites, _GEOMETRY[type(node)])
    return symbolic.substituted(expression, stand_ins) if stand_ins else expression, values


def _check_order(sites: Sites, atom: Atom) -> None:
    """An atom does not keep the order of its axes, which matters only on a curved shell."""
    mesh = sites.mesh
    is_flat = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    if len(atom.axes) > 1 and not is_flat and mesh.topology.dim < mesh.geometry.dim:
        raise InputError("Second derivatives at points of a shell need straight triangles.")


def _position(sites: Sites, atom: Atom) -> np.ndarray:
    if atom.axes:
        return np.full(sites.count, float(atom.axes == atom.component))
    return sites.coordinates[:, atom.component[0]]


def _read(read: int | MatrixMap, array: np.ndarray) -> Any:
    return array[read] if isinstance(read, int) else read.apply(array)


def _transposed(read: int | MatrixMap, share: np.ndarray, variable: Variable) -> np.ndarray:
    if not isinstance(read, int):
        return read.transpose(share)
    dual = np.zeros(variable.array.size)
    dual[read] = share.sum()
    return dual
