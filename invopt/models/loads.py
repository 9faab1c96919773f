"""Forces and sources that act at points."""

from typing import Any

from invopt.algebra.graph import Graph, as_expression
from invopt.algebra.linear_map import MatrixMap
from invopt.algebra.operators import Operator
from invopt.domain.points import Located, locate
from invopt.errors import InputError
from invopt.models.conditions import check_space
from invopt.ranks import total
from invopt.reals import real_array

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.core.expr import Expr


class PointLoads:
    """Subtracts the sum of `strengths[j] * v(points[j])` from the residual.

    Args:
        V: The state's space, or a subspace of it.
        points: One row of coordinates for each load. They need not be nodes.
        strengths: One entry for each point, with the shape of `V`: an array, a parameter, or
            UFL expressions of time and parameters.
    """

    def __init__(self, V: fem.FunctionSpace, points: ArrayLike, strengths: Any) -> None:
        check_space(V, "PointLoads")
        self.space = V
        self.points = as_points(points, V.mesh.geometry.dim)
        self.strengths = as_expression(strengths)
        shape, given = (len(self.points), *V.value_shape), self.strengths.ufl_shape
        if given != shape and not (len(self.points) == 1 and given == shape[1:]):
            raise InputError(
                f"The strengths of {len(self.points)} point load(s) need the shape {shape}, "
                f"but have {given}."
            )
        self._locate()

    def part(self, graph: Graph) -> tuple[Operator, MatrixMap]:
        """The strengths, and the map from them to the residual."""
        return graph.at_points(self.strengths, None), MatrixMap(self._matrix())

    def work_on(self, function: fem.Function) -> Expr | float:
        """The sum of the strengths times a function's present values at the points."""
        values = total(self.space.mesh.comm, -self._matrix().T @ function.x.array)
        entries = (self.strengths[i] for i in np.ndindex(*self.strengths.ufl_shape))
        return sum(float(v) * s for v, s in zip(values, entries, strict=True) if abs(v) > 1e-13)

    def _matrix(self) -> sparse.csc_array:
        located = self._locate()
        components = list(np.ndindex(*self.space.value_shape))
        tables = [located.sites.table(self.space, component) for component in components]
        rows = np.concatenate([len(components) * located.owned + i for i in range(len(tables))])
        stacked = sparse.vstack(tables).tocoo()
        shape = (stacked.shape[1], len(components) * len(self.points))
        return sparse.csc_array((-stacked.data, (stacked.col, rows[stacked.row])), shape)

    def _locate(self) -> Located:
        located = locate(self.space.mesh, self.points)
        if not located.found.all():
            point = self.points[np.argmin(located.found)]
            raise InputError(f"The point load at {tuple(point.tolist())} lies outside the mesh.")
        return located


def as_points(points: ArrayLike, dimension: int) -> np.ndarray:
    """One row for each point. A flat list is one point, except on a line."""
    array = real_array(points, "The rows of coordinates")
    if array.ndim < 2:
        array = array.reshape((-1, 1) if dimension == 1 else (1, -1))
    if array.ndim > 2 or not array.size or array.shape[1] > 3 or not np.isfinite(array).all():
        raise InputError(f"Points must be rows of 1 to 3 finite coordinates, but got {points!r}.")
    return array
