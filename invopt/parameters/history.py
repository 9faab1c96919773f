"""Histories: values that are piecewise linear in time, whether known or unknown.

At the time t between two knots the value is (1 - s) values[i] + s values[i + 1], with s the
fraction of that interval that has passed. This is a linear map of the values, so a history is a
`MappedField`, and a form holds only its present value however many knots there are.
"""

import copy
from bisect import bisect_right

from invopt.algebra.graph import Graph
from invopt.algebra.linear_map import LinearMap
from invopt.algebra.operators import Operator
from invopt.algebra.spaces import holds_numbers, number_space
from invopt.algebra.tables import Table
from invopt.errors import InputError
from invopt.parameters.checks import time_slack
from invopt.parameters.mapped import MappedField
from invopt.ranks import anywhere

import basix.ufl
import numpy as np
from dolfinx import fem


def at_one_time(values: fem.Function) -> fem.FunctionSpace:
    """The space of the values without their first axis, with the nodes in the same order."""
    source, shape = values.function_space, values.ufl_shape[1:]
    if holds_numbers(source):
        return number_space(source.mesh, shape)
    if source.dofmap.bs == np.prod(values.ufl_shape):
        scalar = source.ufl_element().sub_elements[0]
        element = basix.ufl.blocked_element(scalar, shape) if shape else scalar
        space = fem.functionspace(source.mesh, element)
        is_renumbered = not np.array_equal(space.dofmap.list, source.dofmap.list)
        if not anywhere(source.mesh.comm, is_renumbered):
            return space
    raise InputError(
        f"As a history, '{values.name}' needs a plain space with a component for each time, such "
        f'as fem.functionspace(mesh, ("Lagrange", 1, {values.ufl_shape})).'
    )


class Interpolation(LinearMap):
    """Interpolates along the middle axis of an array of shape (nodes, knots, components)."""

    t: fem.Constant
    _is_trusted = True

    def __init__(self, t: fem.Constant, knots: np.ndarray, components: int) -> None:
        self.t, self.knots, self.components = t, knots, components
        self._listed, self._slack = knots.tolist(), time_slack(knots)
        self.order = 0

    def apply(self, values: np.ndarray) -> np.ndarray:
        index, left, right = self._factors()
        table = values.reshape(-1, len(self.knots), self.components)
        return (left * table[:, index] + right * table[:, index + 1]).ravel()

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        index, left, right = self._factors()
        weights = weights.reshape(-1, self.components)
        table = np.zeros((len(weights), len(self.knots), self.components))
        table[:, index], table[:, index + 1] = left * weights, right * weights
        return table.ravel()

    def time_derivative(self) -> LinearMap:
        """At a knot this is the slope that follows it."""
        derivative = copy.copy(self)
        derivative.order += 1
        return derivative

    def _factors(self) -> tuple[int, float, float]:
        knots, time = self._listed, float(self.t.value)
        if self.order:
            time += self._slack  # a run that starts just short of a knot means the slope after it
        index = min(max(bisect_right(knots, time) - 1, 0), len(knots) - 2)
        length = knots[index + 1] - knots[index]
        if self.order:
            slope = (self.order == 1 and knots[0] <= time < knots[-1]) / length
            return index, -slope, slope
        fraction = min(max((time - knots[index]) / length, 0.0), 1.0)
        return index, 1 - fraction, fraction


class History(MappedField):
    """The present value of a table whose argument is the time."""

    def __init__(self, table: Table) -> None:
        components = int(np.prod(table.values.ufl_shape[1:]))
        interpolation = Interpolation(table.argument, table.knots, components)
        super().__init__(at_one_time(table.values), table.values, interpolation)
        self.table = table

    def operator(self, graph: Graph) -> Operator:
        operator = super().operator(graph)
        knots, limits, run = self.table.knots, self.table.limits, graph.times
        if run is None:
            graph.check_tables(self.table.marked_argument(), None)
        elif limits and (run[0] < limits[0] or run[-1] > limits[1]):
            raise InputError(
                f"The model runs from {run[0]:g} to {run[-1]:g}, but '{self.name}' is given "
                f"from {knots[0]:g} to {knots[-1]:g}. To keep its end values, pass hold=True."
            )
        return operator
