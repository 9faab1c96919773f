"""Values that are piecewise linear in time: tabulated inputs and unknown histories."""

import copy
from bisect import bisect_right

from invopt.algebra.graph import Graph
from invopt.algebra.linear_map import LinearMap
from invopt.algebra.operators import Operator
from invopt.algebra.spaces import holds_numbers, mesh_of, number_space
from invopt.errors import InputError
from invopt.parameters.mapped import MappedField
from invopt.parameters.parameter import Parameter

import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike


def piecewise_linear(
    t: fem.Constant, times: ArrayLike, values: ArrayLike | fem.Function, *, hold: bool = False
) -> MappedField:
    """A function that passes linearly through `values[i]` at `times[i]`.

    A form that holds it stays the same size however many knots there are.

    Args:
        t: The model's time constant.
        values: A table or a parameter whose first axis runs over the times. For a field, that
            is the first axis of its space's value shape. The result has the remaining shape.
        hold: Keep the end values outside the times. Otherwise a run that leaves them is an error.
    """
    if not isinstance(t, fem.Constant) or t.ufl_shape:
        raise InputError("The first argument of piecewise_linear is the model's time constant.")
    if not isinstance(values, fem.Function):
        values = Parameter("tabulated input", mesh_of(t.ufl_domain()), values)
    knots, shape = np.array(times, dtype=float), values.ufl_shape
    if knots.ndim != 1 or len(knots) < 2 or not np.isfinite(knots).all():
        raise InputError("piecewise_linear needs a list of at least two finite times.")
    if (stalls := np.flatnonzero(np.diff(knots) <= 0)).size:
        raise InputError(f"Times must rise, but {knots[stalls[0] + 1]} follows {knots[stalls[0]]}.")
    if shape[:1] != knots.shape:
        raise InputError(
            f"There are {len(knots)} times, but '{values.name}' has shape {shape}. Its first axis "
            "must run over the times."
        )
    source = values.function_space
    if holds_numbers(source):
        space = number_space(source.mesh, shape[1:])
    else:
        element = source.ufl_element().sub_elements[0]
        space = fem.functionspace(
            source.mesh, basix.ufl.blocked_element(element, shape[1:]) if shape[1:] else element
        )
    history = History(space, values, Interpolation(t, knots, int(np.prod(shape[1:]))))
    history.holds_ends = hold
    return history


class Interpolation(LinearMap):
    """Interpolates along the middle axis of an array of shape (nodes, knots, components)."""

    t: fem.Constant

    def __init__(self, t: fem.Constant, knots: np.ndarray, components: int) -> None:
        self.t, self.knots, self.components = t, knots, components
        self._listed = knots.tolist()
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
        index = min(max(bisect_right(knots, time) - 1, 0), len(knots) - 2)
        length = knots[index + 1] - knots[index]
        if self.order:
            slope = (self.order == 1 and knots[0] <= time <= knots[-1]) / length
            return index, -slope, slope
        fraction = min(max((time - knots[index]) / length, 0.0), 1.0)
        return index, 1 - fraction, fraction


class History(MappedField):
    """A mapped field that knows the times for which it has values."""

    linear_map: Interpolation
    holds_ends = False

    def operator(self, graph: Graph) -> Operator:
        knots, run = self.linear_map.knots, graph.times
        slack = 1e-5 * (knots[-1] - knots[0])  # times are often saved with few digits
        leaves = run is not None and max(knots[0] - run[0], run[-1] - knots[-1]) > slack
        if run is not None and leaves and not self.holds_ends:
            raise InputError(
                f"The model runs from {run[0]:g} to {run[-1]:g}, but '{self.name}' is given "
                f"from {knots[0]:g} to {knots[-1]:g}. To keep its end values, pass hold=True."
            )
        return super().operator(graph)
