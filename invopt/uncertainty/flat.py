"""A problem as functions of one plain vector, for other people's optimisers and samplers."""

from collections.abc import Callable
from functools import partial
from typing import Any

from invopt.errors import InputError, SolveError
from invopt.parameters.piecewise import knots_of
from invopt.reals import real_array
from invopt.uncertainty.readings import jacobian, surveys
from invopt.uncertainty.terms import Fit, Rows, Terms

import numpy as np
from numpy.typing import ArrayLike


class Flat:
    """What `Problem.flat` returns. Its methods take a vector x, and put it into the parameters.

    An entry of x is ln(p) for `scale="log"`. Otherwise it is p over its size when the view was
    made, so that other tools see numbers of about one. Where the model has no solution, the
    objective is infinite and its derivatives are zero.

    Under MPI every rank has all of x, and every rank must make the same calls.

    Attributes:
        start: The x of the parameters' values when the view was made.
        labels: The entry that each one of x stands for, such as `h` or `q[2]`.
        lower, upper: The bounds on x, which `bounds` holds in SciPy's form.
    """

    def __init__(self, problem: Fit) -> None:
        self._problem, self._reduced = problem, problem.reduced
        self._design = design = problem.reduced.design
        design.check_start()
        values, self.labels = design.to_dense(design.read()), design.labels()
        self._log, self._unit = design.to_dense(1.0 * design.logarithmic) > 0, abs(values)
        for parameter in design.parameters:
            sizes = self._unit[design.dense_slices[parameter.name]]  # a view
            is_function = parameter.is_field or knots_of(parameter) is not None
            sizes[(sizes == 0) | is_function] = sizes.max() or 1.0
        self._limits = [design.to_dense(bound) for bound in design.bounds()]
        self.start, self.lower, self.upper = map(self._scaled, (values, *self._limits))
        places = design.named(1.0 * design.dense_positions)
        self._places = {name: np.rint(place).astype(int) for name, place in places.items()}

    @property
    def bounds(self) -> Any:
        """The bounds on x, as `scipy.optimize.Bounds`."""
        from scipy.optimize import Bounds

        return Bounds(self.lower, self.upper, keep_feasible=True)

    @property
    def constraints(self) -> list[Any]:
        """The problem's constraints, each as a `scipy.optimize.NonlinearConstraint`."""
        from scipy.optimize import NonlinearConstraint

        value, gradient = self._value, self._gradient
        return [
            NonlinearConstraint(
                partial(value, c.weights), c.lower, c.upper, partial(gradient, c.weights)
            )
            for c in self._problem.limits
        ]

    def parameters(self, x: ArrayLike) -> dict[str, Any]:
        """The physical values by name. Any leading axes of x, as of a chain, are kept.

        Args:
            x: The scaled unknowns, in the order of `labels`.
        """
        values = self.physical(x)
        return {name: values[..., places][()] for name, places in self._places.items()}

    def slopes(self, x: ArrayLike) -> np.ndarray:
        """The derivative of each physical value by its entry of x.

        Args:
            x: The scaled unknowns, in the order of `labels`.
        """
        return np.where(self._log, self.physical(x), self._unit)

    def value(self, x: ArrayLike) -> float:
        """The objective.

        Args:
            x: The scaled unknowns, in the order of `labels`.
        """
        return self._value(self._problem.weights, x)

    __call__ = value

    def gradient(self, x: ArrayLike) -> np.ndarray:
        """The objective's gradient in x.

        Args:
            x: The scaled unknowns, in the order of `labels`.
        """
        return self._gradient(self._problem.weights, x)

    def hessian(self, x: ArrayLike) -> np.ndarray:
        """The objective's Hessian in x.

        Args:
            x: The scaled unknowns, in the order of `labels`.
        """
        slopes, work = self.slopes(x), partial(self._reduced.hessian, self._problem.weights)
        if (matrix := self._at(x, work)) is None:
            return np.zeros((len(slopes), len(slopes)))
        return slopes[:, None] * matrix * slopes + np.diag(self._log * self.gradient(x))

    def hessian_vector(self, x: ArrayLike, direction: ArrayLike) -> np.ndarray:
        """The objective's Hessian in x, times a direction.

        Args:
            x: The scaled unknowns, in the order of `labels`.
            direction: A change of x.
        """
        slopes, design, direction = self.slopes(x), self._design, np.asarray(direction)
        vector = design.from_dense(slopes * direction)
        work = partial(self._reduced.hessian_vector, self._problem.weights, vector)
        if (product := self._at(x, work)) is None:
            return np.zeros(len(slopes))
        return slopes * design.to_dense(product) + self._log * self.gradient(x) * direction

    def log_probability(self, x: ArrayLike) -> float:
        """Minus the objective, or minus infinity outside the bounds and the constraints.

        Args:
            x: The scaled unknowns, in the order of `labels`.
        """
        if np.any((np.asarray(x) < self.lower) | (np.asarray(x) > self.upper)):
            return -np.inf
        if (values := self._at(x, self._reduced.values)) is None:
            return -np.inf
        is_allowed = all(c.lower <= c.weights @ values <= c.upper for c in self._problem.limits)
        return -float(self._problem.weights @ values) if is_allowed else -np.inf

    def residuals(self, x: ArrayLike) -> np.ndarray:
        """For an objective of misfits alone, the vector whose half squared length it is.

        Args:
            x: The scaled unknowns, in the order of `labels`.
        """
        if (misfits := self._at(x, self._misfits)) is None:
            return np.full(self.residuals(self.start).size, np.inf)
        return np.concatenate([rows.weight**0.5 * rows.residuals for rows in misfits])

    def jacobian(self, x: ArrayLike) -> np.ndarray:
        """The derivative of `residuals` by x.

        Args:
            x: The scaled unknowns, in the order of `labels`.
        """
        self._put(x)
        misfits = self._misfits()
        sizes = [found.measured.size if found else 0 for found in surveys(self._reduced)]
        parts = np.split(jacobian(self._reduced) * self.slopes(x), np.cumsum(sizes))
        rows = [r.weight**0.5 * r.comparison.standardised(parts[r.index]) for r in misfits]
        return np.vstack(rows)

    def _misfits(self) -> list[Rows]:
        terms = Terms(self._reduced, self._problem.weights)
        is_plain = terms.is_fit and not (terms.regularisers.any() or terms.has_field_data)
        if not is_plain or any(np.isfinite(rows.huber) for rows in terms.rows):
            raise InputError(
                "Only misfits against rows of data, without huber= or a regulariser, have a vector "
                "of residuals. Use `value` and `gradient` instead."
            )
        return terms.rows

    def _value(self, weights: np.ndarray, x: ArrayLike) -> float:
        values = self._at(x, self._reduced.values)
        return np.inf if values is None else float(weights @ values)

    def _gradient(self, weights: np.ndarray, x: ArrayLike) -> np.ndarray:
        if (gradient := self._at(x, partial(self._reduced.gradient, weights))) is None:
            return np.zeros(len(self.start))
        return self._design.to_dense(gradient) * self.slopes(x)

    def _at[T](self, x: ArrayLike, work: Callable[[], T]) -> T | None:
        """Some work at a point, or None if the model has no solution there."""
        try:
            self._put(x)
            return work()
        except SolveError:
            if np.array_equal(x, self.start):
                raise
            return None

    def _put(self, x: ArrayLike) -> None:
        values = self.physical(x)
        if values.ndim > 1:
            raise InputError(f"x must be one vector, but has shape {values.shape}.")
        if not np.isfinite(values).all() or 0 in values[self._log]:
            raise SolveError("A parameter is beyond the range of floating-point numbers.")
        self._design.write(self._design.from_dense(values))

    def physical(self, x: ArrayLike) -> np.ndarray:
        """The physical values, in the order of `labels`.

        Args:
            x: The scaled unknowns, in the order of `labels`.
        """
        x = x if isinstance(x, np.ndarray) and x.dtype == float else real_array(x, "x")
        if x.shape[-1:] != self.start.shape:
            raise InputError(f"x has shape {x.shape}, but there are {len(self.start)} unknowns.")
        with np.errstate(over="ignore"):
            values = np.exp(x, out=x * self._unit, where=self._log)
        is_inside = (x >= self.lower) & (x <= self.upper)  # round-off must not cross a bound
        return np.where(is_inside, np.clip(values, *self._limits), values)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self._log, np.log(np.maximum(values, 0)), values / self._unit)
