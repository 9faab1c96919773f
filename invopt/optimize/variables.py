"""The scaled variables that every method works in."""

from invopt.algebra.operators import same
from invopt.optimize import constants as const
from invopt.optimize.geometry import shares
from invopt.parameters.design import Design
from invopt.parameters.parameter import Parameter
from invopt.parameters.piecewise import knots_of

import numpy as np
from mpi4py import MPI


class Variables:
    """Maps this rank's part of the design, p, to x = log(p / start) or x = p / unit.

    The unit is the size of the start. For a number that is its own size. A field, a curve or a long
    array stands for a function, and all its entries take the size of the largest.

    Attributes:
        functions: The parameters that stand for functions.
        share: The weight of each entry in norms. A function's lumped masses sum to one.
        unsized: Marks the entries whose start has no size. Their unit is 1 until `set_unit`.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.log = design.logarithmic
        self.physical_start = design.read()
        self._bounds = design.bounds()
        self.functions = [p for p in design.parameters if _is_function(p)]
        own = abs(self.physical_start)
        size = np.where(self.log, own, self._largest_in_functions(own))
        self.unsized = size == 0
        unit = np.where(self.unsized, 1.0, size)
        self.share = np.ones(design.local_size)
        self._reported = np.where(self.log | (own == 0), 1.0, own)
        for parameter in self.functions:
            part = design.slices[parameter.name]
            self.share[part] = shares(design, parameter)
            if parameter.is_field:
                self._reported[part] = np.where(self.log, 1.0, unit)[part] / self.share[part]
        self.set_unit(unit)

    def reported(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in x, scaled as docs/reference/methods.md defines it for `tolerance=`."""
        return gradient * self._reported / self._linear_unit

    def set_unit(self, unit: np.ndarray) -> None:
        self.unit, self._linear_unit = unit, np.where(self.log, 1.0, unit)
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self.start, self.lower, self.upper = map(self._scaled, (self.physical_start, *self._bounds))
        self.has_bounds = bool(np.isfinite([self.lower, self.upper]).any())  # on this rank

    def physical(self, x: np.ndarray) -> np.ndarray:
        """The parameters' values, read-only. The start and the bounds are met to the last bit."""
        return self._mapped(x)[1]

    def slope(self, x: np.ndarray) -> np.ndarray:
        """dp/dx, read-only. For a logarithmic entry it is also the second derivative."""
        return self._mapped(x)[2]

    def _mapped(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._last is None or not (x is self._last[0] or same(self._last[0], x)):
            with np.errstate(over="ignore"):
                values = self.unit * np.exp(x, out=x.copy(), where=self.log)
            if self.has_bounds:
                values = np.clip(values, *self._bounds)
            values = np.where(x == self.start, self.physical_start, values)
            if self.has_bounds:
                values = np.where(x <= self.lower, self._bounds[0], values)
                values = np.where(x >= self.upper, self._bounds[1], values)
            slope = np.where(self.log, values, self.unit)
            self._last = x.copy() if x.flags.writeable else x, values, slope
            values.flags.writeable = slope.flags.writeable = False
        return self._last

    def size(self, x: np.ndarray, least: float = 1.0) -> np.ndarray:
        """The change of each entry that counts as large."""
        return np.where(self.log, 1.0, np.maximum(self._largest_in_functions(abs(x)), least))

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """x + step, cut off at the bounds. A step that aims at a bound lands on it."""
        if not self.has_bounds:
            return x + step
        reach = 1 - const.NOISE
        moved = np.where(step <= reach * (self.lower - x), self.lower, x + step)
        return np.where(step >= reach * (self.upper - x), self.upper, moved)

    def active(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Marks the entries that the gradient presses against a bound."""
        if not self.has_bounds:
            return np.zeros(x.size, dtype=bool)
        pressed = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return pressed | (self.lower == self.upper)

    def length(self, step: np.ndarray, x: np.ndarray) -> float:
        """The norm in which steps are limited: about the relative change that they make."""
        relative = step / self.size(x)
        return self.design.dot(relative, self.share * relative) ** 0.5

    def largest(self, vector: np.ndarray) -> float:
        comm, own = self.design.comm, float(abs(vector).max(initial=0))
        return own if comm.size == 1 else comm.allreduce(own, op=MPI.MAX)

    def _largest_in_functions(self, sizes: np.ndarray) -> np.ndarray:
        """The same, with each entry of a function replaced by that function's largest one."""
        sizes = sizes.copy()
        for part in (self.design.slices[parameter.name] for parameter in self.functions):
            sizes[part] = self.largest(sizes[part])
        return sizes

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        x = values / self.unit
        with np.errstate(divide="ignore"):
            x[self.log] = np.log(np.maximum(x[self.log], 0))
        return x


def _is_function(parameter: Parameter) -> bool:
    return (
        parameter.is_field or knots_of(parameter) is not None or parameter.x.array.size > const.FEW
    )
