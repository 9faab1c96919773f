"""Forces and sources that act at points."""

import copy
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.expressions import as_expression
from invopt.algebra.graph import DerivedField, Graph
from invopt.algebra.linear_map import LinearMap, MatrixMap, RankSum, placement
from invopt.algebra.moving_loads import MovingLoads
from invopt.algebra.operators import Combination, Operator
from invopt.algebra.spaces import number_space
from invopt.domain.points import Located, locate
from invopt.errors import InputError
from invopt.models.conditions import check_space
from invopt.ranks import total
from invopt.reals import as_points, holds_symbols

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.core.expr import Expr

_MOST_KEPT = 20_000  # places of moving loads that later sweeps reuse, at a few kilobytes each
_ROUND_OFF = 1e-13  # of a basis function at a point where it should vanish


class PointLoads:
    """Forces or heat sources that act at points. They go in a model's `loads`.

    The sum of `strengths[j] * v(points[j])` is subtracted from the residual, where v is the test
    function. So a positive strength heats the body, or pushes it along the axis.

    Args:
        V: The state's space, or a subspace of it.
        points: One row of coordinates for each load. They need not be nodes. They may hold the
            time and parameters, as a moving torch or a source of unknown position does.
        strengths: One entry for each point, with the shape of `V`: an array, a parameter, or
            UFL expressions of time and parameters.

    Attributes:
        points: An array or, if the loads move, a UFL matrix.
        expressions: The strengths and any moving points, which are all that the loads read.

    Example:
        >>> from dolfinx import fem
        >>> plate = invopt.rectangle((0.2, 0.1), 4)
        >>> V, t = fem.functionspace(plate.mesh, ("Lagrange", 1)), fem.Constant(plate.mesh, 0.0)
        >>> heaters = invopt.PointLoads(V, [(0.05, 0.05), (0.15, 0.05)], [100.0, 250.0])
        >>> torch = invopt.PointLoads(V, [(0.002 * t, 0.05)], [500.0])
    """

    def __init__(self, V: fem.FunctionSpace, points: Any, strengths: Any) -> None:
        check_space(V, "PointLoads")
        self.space, self._moves = V, holds_symbols(points)
        self.points: Any = (_moving_points if self._moves else as_points)(
            points, V.mesh.geometry.dim
        )
        self._count = getattr(self.points, "ufl_shape" if self._moves else "shape")[0]
        self.strengths = as_expression(strengths)
        self.expressions = [self.strengths, self.points] if self._moves else [self.strengths]
        shape, given = (self._count, *V.value_shape), self.strengths.ufl_shape
        if given != shape and not (self._count == 1 and given == shape[1:]):
            raise InputError(
                f"The strengths of {self._count} point load(s) need the shape {shape}, "
                f"but have {given}."
            )
        if not self._moves:
            self._locate()

    def part(self, graph: Graph) -> tuple[Operator, LinearMap | None]:
        """The loads' share of the residual: an operator, and the map that follows it, if any.

        For fixed points these are the strengths and a matrix.
        """
        strengths, *positions = given = [graph.at_points(e, None) for e in self.expressions]
        if any(map(graph.holds_state, given)):
            raise InputError("Point loads that hold the state belong in the residual, as a form.")
        if graph.motion is not None:
            strengths = self._on_moved_mesh(graph) or strengths
        if not self._moves:
            return strengths, MatrixMap(self._matrix())
        steps = 1 if graph.times is None else len(graph.times)
        kept = min(steps, _MOST_KEPT // self._count) + 1
        return MovingLoads(self.space, strengths, positions[0], kept), None

    def work_on(self, function: fem.Function) -> Expr | float:
        """The sum of the strengths times a function's present values at the points."""
        if self._moves:
            return _Work(self, function)
        values = total(self.space.mesh.comm, -self._matrix().T @ function.x.array)
        entries = zip(values, _entries(self.strengths), strict=True)
        return sum(float(value) * entry for value, entry in entries if abs(value) > _ROUND_OFF)

    def _on_moved_mesh(self, graph: Graph) -> Operator | None:
        """The strengths that do the same work on the unmoved mesh, if they are other ones.

        They are for a Piola-mapped element, whose basis functions turn and stretch with the cells.
        """
        assert graph.motion is not None
        test = ufl.Coefficient(self.space)
        if (moved := graph.motion.pulled_back(test)) is test:
            return None
        if self._moves:
            raise InputError(
                "On a mesh with a Shape, a point load in a Raviart-Thomas, Nedelec or other "
                "Piola-mapped space must have a fixed position."
            )
        unmoved = copy.copy(graph)  # shares the variables, but takes gradients as they were
        unmoved.motion = None
        located, rows = self._locate(), np.reshape(_entries(self.strengths), (self._count, -1))
        places, parts = np.arange(rows.size).reshape(rows.shape), []
        for load, row in enumerate(rows):
            work = ufl.dot(as_expression(row), as_expression(_entries(moved)))
            is_here = located.owned == load
            strength = unmoved.at_points(ufl.diff(work, test), located.sites[is_here])
            parts.append((strength, placement(places[located.owned[is_here]].ravel(), rows.size)))
        return Combination(parts)

    def _matrix(self) -> sparse.csc_array:
        """The matrix that takes the strengths to their share of the residual."""
        located = self._locate()
        components = list(np.ndindex(*self.space.value_shape))
        tables = [located.sites.table(self.space, component) for component in components]
        rows = np.concatenate([len(components) * located.owned + i for i in range(len(tables))])
        stacked = sparse.vstack(tables).tocoo()
        shape = (stacked.shape[1], len(components) * self._count)
        return sparse.csc_array((-stacked.data, (stacked.col, rows[stacked.row])), shape)

    def _locate(self) -> Located:
        located = locate(self.space.mesh, self.points)
        if not located.found.all():
            point = self.points[np.argmin(located.found)]
            raise InputError(f"The point load at {tuple(point.tolist())} lies outside the mesh.")
        return located


class _Work(DerivedField):
    """The work of moving loads on a function, as a number that follows them."""

    def __init__(self, loads: PointLoads, function: fem.Function) -> None:
        super().__init__(number_space(loads.space.mesh), name="work of point loads")
        self._loads, self._map = loads, MatrixMap(-function.x.array[None])

    def operator(self, graph: Graph) -> Operator:
        share = Combination([(self._loads.part(graph)[0], self._map)])
        return Combination([(share, RankSum(self._loads.space.mesh.comm))])

    def made_from(self) -> list[Expr]:
        return [s for given in self._loads.expressions for s in symbolic.inputs(given)]


def _moving_points(points: Any, dimension: int) -> Expr:
    """Like `as_points`, for coordinates that hold UFL."""
    given = as_expression(points)
    shape, entries = given.ufl_shape, _entries(given)
    if len(shape) < 2:
        shape = (entries.size, 1) if dimension == 1 else (1, entries.size)
    if shape[1:] != (dimension,):
        raise InputError(
            f"The points of the loads need rows of {dimension} coordinate(s), but have the shape "
            f"{given.ufl_shape}."
        )
    return given if given.ufl_shape == shape else as_expression(entries.reshape(shape))


def _entries(tensor: Expr) -> np.ndarray:
    """The scalars of an expression in a flat array. NumPy must not look into them."""
    scalars = (tensor[index] if index else tensor for index in np.ndindex(*tensor.ufl_shape))
    return np.fromiter(scalars, dtype=object)
