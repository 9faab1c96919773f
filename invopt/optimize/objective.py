"""The function that a method minimises, in the scaled variables."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import isfinite

from invopt.derivatives.reduced import Reduced
from invopt.errors import SolveError
from invopt.optimize.constants import FEW
from invopt.optimize.variables import Variables
from invopt.ranks import all_finite, anywhere

import numpy as np


@dataclass(frozen=True)
class Penalty:
    """The Powell-Hestenes-Rockafellar terms for `rows @ values - targets`, which is <= 0 or = 0."""

    rows: np.ndarray
    targets: np.ndarray
    equal: np.ndarray
    multipliers: np.ndarray
    stiffness: float

    def excess(self, values: np.ndarray) -> np.ndarray:
        """The constraints' values, cut off where an inequality's multiplier has fallen to zero."""
        excess = self.rows @ values - self.targets
        return np.where(self.equal, excess, np.maximum(excess, -self.multipliers / self.stiffness))

    def forces(self, values: np.ndarray) -> np.ndarray:
        """The multipliers for which the Lagrangian has the gradient of the penalised function."""
        forces = self.multipliers + self.stiffness * (self.rows @ values - self.targets)
        return np.where(self.equal, forces, np.maximum(forces, 0))


@dataclass(eq=False)
class Point:
    """A point where the model has a solution.

    Attributes:
        value: The objective, plus the penalty if there is one.
        magnitude: The size of the terms of `value`, which sets its round-off.
        weights: The weighted sum of terms that has the same gradient as `value`.
        stiff: Rows r such that the penalty adds grad(r @ values)^2 to the Hessian.
    """

    x: np.ndarray
    values: np.ndarray
    value: float
    magnitude: float
    weights: np.ndarray
    stiff: np.ndarray
    gradients: dict[bytes, np.ndarray]


@dataclass
class Objective:
    """Values and derivatives at points. All is collective, and non-finite values are errors."""

    reduced: Reduced
    variables: Variables
    weights: np.ndarray
    gradient_method: str
    penalty: Penalty | None = None

    @property
    def is_small(self) -> bool:
        return self.reduced.design.size <= FEW

    def is_quadratic(self, point: Point) -> bool:
        logarithms = any(p.scale == "log" for p in self.reduced.design.parameters)
        return not (logarithms or self.penalty) and self.reduced.is_quadratic(point.weights)

    def visit(self, x: np.ndarray) -> None:
        """Put a point into the parameters."""
        self.reduced.design.write(self.variables.physical(x))

    def at(self, x: np.ndarray) -> Point:
        variables, x = self.variables, x.copy()
        x.flags.writeable = False
        values = variables.physical(x)
        comm = variables.design.comm
        if not all_finite(comm, values) or anywhere(
            comm, np.count_nonzero(variables.log & (values == 0))
        ):
            raise SolveError("A parameter is beyond the range of floating-point numbers.")
        variables.design.write(values)
        values = np.array(self.reduced.values())
        if not all(map(isfinite, values.tolist())):
            raise SolveError("The objective is not finite.")
        return self._weighed(x, values, {})

    def weigh(self, point: Point) -> Point:
        """The same point under the present penalty."""
        return self._weighed(point.x, point.values, point.gradients)

    def _weighed(self, x: np.ndarray, values: np.ndarray, gradients: dict) -> Point:
        penalty = self.penalty
        value, magnitude = float(self.weights @ values), float(abs(self.weights) @ abs(values))
        weights, stiff = self.weights, np.zeros((0, values.size))
        if penalty is not None:
            excess, forces = penalty.excess(values), penalty.forces(values)
            value += float(excess @ (penalty.multipliers + penalty.stiffness / 2 * excess))
            magnitude += float(abs(forces) @ (abs(penalty.rows) @ abs(values) + abs(excess)))
            weights = weights + forces @ penalty.rows
            stiff = penalty.stiffness**0.5 * penalty.rows[penalty.equal | (forces > 0)]
        return Point(x, values, value, magnitude, weights, stiff, gradients)

    def take_gradient_from_tangents(self, point: Point) -> None:
        """Spare the adjoint sweep, at a point whose dense Hessian will need the tangents anyway."""
        if self.gradient_method == "adjoint":
            with suppress(SolveError):
                replace(self, gradient_method="direct").gradient(point)

    def gradient(self, point: Point, weights: np.ndarray | None = None) -> np.ndarray:
        weights = point.weights if weights is None else weights
        key = weights.tobytes()
        if key not in point.gradients:
            self.visit(point.x)
            gradient = np.array(self.reduced.gradient(weights, self.gradient_method))
            if not all_finite(self.reduced.design.comm, gradient):
                raise SolveError("The gradient of the objective is not finite.")
            point.gradients[key] = gradient
        return point.gradients[key] * self.variables.slope(point.x)

    def free_gradient(self, point: Point) -> np.ndarray:
        """The gradient, without the entries that it presses against a bound."""
        gradient, variables = self.gradient(point), self.variables
        return gradient * ~variables.active(point.x, gradient) if variables.has_bounds else gradient

    def normals(self, point: Point) -> list[np.ndarray]:
        """Vectors n such that the penalty adds the sum of n n' to the Hessian."""
        if not len(point.stiff):
            return []
        sizes = np.linalg.norm(point.stiff, axis=1)
        # Rounded, so that the kept gradient is found again when only the stiffness has changed.
        units = (point.stiff / sizes[:, None]).round(14)
        return [size * self.gradient(point, row) for size, row in zip(sizes, units, strict=True)]

    def hessian(self, point: Point, *, gauss_newton: bool = False) -> np.ndarray:
        """The whole Hessian in the dense order. One that does not exist here counts as zero."""
        design = self.reduced.design
        added = np.diag(design.to_dense(self.bend(point, gauss_newton)))
        for normal in map(design.to_dense, self.normals(point)):
            added += np.outer(normal, normal)
        self.visit(point.x)
        method = "gauss-newton" if gauss_newton else "direct-adjoint"
        try:
            matrix = _finite(self.reduced.hessian(point.weights, method))
        except SolveError:
            return added
        slope = design.to_dense(self.variables.slope(point.x))
        return slope[:, None] * (matrix + matrix.T) / 2 * slope + added

    def linearised(self, point: Point) -> Callable[[Point], np.ndarray]:
        """A function of trial points: J'e, where J is the Jacobian of the residuals at this point,
        and e is what it fails to predict of them. Penalised constraints count as residuals."""
        self.visit(point.x)
        design, slope = self.reduced.design, self.variables.slope(point.x)
        of_misfits, normals = self.reduced.linearised(point.weights), self.normals(point)

        def deviation(trial: Point) -> np.ndarray:
            self.visit(trial.x)
            step = trial.x - point.x
            result = slope * of_misfits(slope * step)
            for row, normal in zip(point.stiff, normals, strict=True):
                result += normal * (row @ (trial.values - point.values) - design.dot(normal, step))
            return result

        return deviation

    def bend(self, point: Point, gauss_newton: bool) -> np.ndarray:
        """The diagonal that the second derivative of the exponential adds to the Hessian."""
        return np.zeros_like(point.x) if gauss_newton else self.variables.log * self.gradient(point)


class Products:
    """Multiplies directions by the Hessian at one point."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        *,
        gauss_newton: bool = False,
        inexact: bool = False,
    ) -> None:
        self._objective, self._point = objective, point
        self._kind = {"gauss_newton": gauss_newton, "inexact": inexact}
        self._normals = objective.normals(point)
        self._bend = objective.bend(point, gauss_newton)
        self._values = objective.variables.physical(point.x)
        self._slope = objective.variables.slope(point.x)

    def __call__(self, direction: np.ndarray) -> np.ndarray:
        reduced = self._objective.reduced
        reduced.design.write(self._values)
        try:
            product = reduced.hessian_vector(
                self._point.weights, self._slope * direction, **self._kind
            )
        except SolveError:
            product = np.zeros_like(direction)
        product = self._slope * _finite(product) + self._bend * direction
        for normal in self._normals:
            product += normal * reduced.design.dot(normal, direction)
        return product


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0.0)
