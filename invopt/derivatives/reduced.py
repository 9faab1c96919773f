"""What optimisers, checks and error bars see of a problem: functions of the parameters alone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from invopt.algebra.counts import Counts
from invopt.derivatives.reduced_model import TermWork
from invopt.objectives.observer import Comparison
from invopt.objectives.terms import Term
from invopt.parameters.design import Design
from invopt.parameters.parameter import Parameter

import numpy as np
from petsc4py import PETSc


@dataclass(frozen=True)
class ConstraintBounds:
    """Asks for `lower <= weights @ values <= upper`. A missing limit is infinite."""

    name: str
    weights: np.ndarray
    lower: float
    upper: float


class Reduced(Protocol):
    """The terms of a problem at the parameters' present values, with the state eliminated.

    The objective and each constraint are weighted sums of the same terms, so one sweep serves any
    combination of them. Vectors are this rank's part of `design`, in physical units, and
    derivatives are plain partial derivatives. Results are kept until a value changes. Every method
    is collective, and raises `SolveError` on all ranks where the model has no solution.
    """

    design: Design
    counts: Counts
    terms: Sequence[Term]
    holds_state: np.ndarray
    """Marks the terms that depend on the state. The others are regularisers and the like."""

    def configure(
        self, *, memory: float | None = None, petsc_options: Mapping[str, Any] | None = None
    ) -> None:
        """Replace the memory budget in bytes, or add to the model's PETSc options."""
        ...

    def values(self) -> np.ndarray:
        """The value of each term. Costs one forward sweep, and leaves the state at its end."""
        ...

    def comparisons(self) -> list[Comparison | None]:
        """Measured against simulated values, for each term that has rows of data."""
        ...

    def reading_slopes(self, directions: Sequence[np.ndarray]) -> list[np.ndarray | None]:
        """For each misfit, the derivative of each value (row) along each direction (column).

        Costs a tangent sweep for each direction, or none after a whole Hessian.
        """
        ...

    def reading_gradient(self, weights: Sequence[np.ndarray | None]) -> np.ndarray:
        """The gradient of a weighted sum of simulated values, with weights or None by term."""
        ...

    def gradient(self, weights: np.ndarray, method: str = "adjoint") -> np.ndarray:
        """The gradient of `weights @ values()`, by the "adjoint" or the "direct" method."""
        ...

    def by_term(self, directions: Sequence[np.ndarray], work: TermWork) -> np.ndarray:
        """Do some work on each model, with its part of the directions, and join the results.

        The work gives a row for each direction and a column for each of the model's terms.
        """
        ...

    def hessian_vector(
        self,
        weights: np.ndarray,
        direction: np.ndarray,
        *,
        gauss_newton: bool = False,
        inexact: bool = False,
    ) -> np.ndarray:
        """The Hessian times a direction. Costs a tangent and a second adjoint sweep.

        With `inexact`, iterative solvers stop early in those two. That will do for choosing a step.
        """
        ...

    def hessian(self, weights: np.ndarray, method: str = "direct-adjoint") -> np.ndarray:
        """The whole Hessian in the dense order, on every rank.

        "direct-adjoint" costs one tangent sweep per entry of the design, and shares the gradient's
        adjoint. "gauss-newton" needs no adjoint and shares the tangents, as the "direct" gradient
        does: at one point, whichever of the three comes second repeats no tangent sweep.
        """
        ...

    def linearised(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Keeps the residuals r and their Jacobian J, from the tangents of a whole Hessian.

        At later values, the function takes a direction d and gives J' (r_now - r - J d), weighted
        like the misfits. That is how the residuals curve along d, and it costs no further sweep.
        """
        ...

    def is_quadratic(self, weights: np.ndarray) -> bool:
        """Whether the sum is known to be at most quadratic, so that its Hessian never changes."""
        ...

    def regulariser(
        self, weights: np.ndarray, field: Parameter, *, root: bool = False
    ) -> PETSc.Mat | None:
        """The Hessian, in one field or array, of the terms that hold no state, if there are any.

        Its rows are the parameter's owned entries. It may be singular. The caller destroys it.
        With `root`, it is a field's matrix L of the terms whose Hessian is L'L, such as `matern`.
        """
        ...
