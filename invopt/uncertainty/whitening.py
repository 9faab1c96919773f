"""The posterior in coordinates z in which its Laplace approximation is a standard normal."""

from invopt.errors import InputError
from invopt.ranks import total
from invopt.uncertainty.flat import Flat
from invopt.uncertainty.inverse import Inverse
from invopt.uncertainty.low_rank import Effort, LowRank
from invopt.uncertainty.prior import Prior
from invopt.uncertainty.terms import Fit, Terms

import numpy as np

_MOST_DENSE_NUMBERS, _MOST_DENSE = 200, 500  # by choice, and where the prior has no sparse matrix
_PLAINLY_REGULAR = 1e-7  # the blur of an inverse whose matrix is far from singular
_TOO_STEEP = 8.0  # a rise of the objective over one deviation, where a Gaussian gives 0.5
_MOST_HALVINGS = 60


class Whitening:
    """Maps z to x = centre + F z, where x is the vector of `Flat`. Every method is collective.

    The first entries of z run along the rows of `basis`. For a field, the others are the white
    noise of its prior, of which the part that the basis already spans has no effect on x. Every
    rank has all of z and x.

    Attributes:
        evaluations: Those of the density so far. Each takes a forward and an adjoint solve.
        failures: How many of them found no solution, or broke a constraint.
    """

    def __init__(self, problem: Fit) -> None:
        self.flat, self._design = Flat(problem), problem.reduced.design
        self.centre, self._slopes = self.flat.start, self.flat.slopes(self.flat.start)
        self.evaluations = self.failures = 0
        design, terms = self._design, Terms(problem.reduced, problem.weights)
        self._field, self._covered = None, np.zeros(design.size, dtype=bool)
        if design.has_fields or design.size > _MOST_DENSE_NUMBERS:
            try:
                if (prior := Prior(problem.reduced, terms, np.less(*design.bounds()))).size:
                    self._field = LowRank(problem.reduced, terms, prior, Effort())
            except InputError:
                if design.size > _MOST_DENSE:
                    raise
        if self._field:
            self.basis = self._field.basis
            self._covered = design.to_dense(1.0 * self._field.prior.covered) > 0
        else:
            self.basis = (self._dense_basis(problem) * self._slopes)[:, design.dense_positions]
        self.size = len(self.basis) + int(self._covered.sum())

    def change(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F z, and the parts of the white noise that have no effect on it."""
        change, idle = z[: len(self.basis)] @ self.basis, np.zeros((1, 0))
        if self._field:
            white = np.zeros(self._design.size)
            white[self._covered] = z[len(self.basis) :]
            idle, rest = self._field.split(self._design.from_dense(white)[None])
            change = change + rest[0]
        return self._design.to_dense(change) / self._slopes, idle[0]

    def transposed(self, weights: np.ndarray, idle: np.ndarray | float = 0.0) -> np.ndarray:
        """The transpose of `change`."""
        design, own = self._design, self._design.from_dense(weights / self._slopes)
        along = total(design.comm, self.basis @ own)
        if not self._field:
            return along
        white = self._field.split_transposed(np.atleast_2d(idle), own[None])[0]
        return np.append(along, design.to_dense(white)[self._covered])

    def place(self, change: np.ndarray) -> np.ndarray:
        """The x of a change. Only round-off can have taken it across a bound."""
        return np.clip(self.centre + change, self.flat.lower, self.flat.upper)

    def potential(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        """The gradient and the value of minus the logarithm of the density."""
        change, idle = self.change(z)
        x, self.evaluations = self.place(change), self.evaluations + 1
        if (density := self.flat.log_probability(x)) == -np.inf:
            self.failures += 1
            return np.zeros(len(z)), np.inf
        return self.transposed(self.flat.gradient(x), idle), idle @ idle / 2 - density

    def _dense_basis(self, problem: Fit) -> np.ndarray:
        """Rows in x. Bounds count as curvature, since they may be all that limits an entry."""
        flat, x = self.flat, self.centre
        is_free, slope = flat.lower < flat.upper, flat.gradient(x)
        is_pressed = np.isclose(x, np.where(slope > 0, flat.lower, flat.upper), 1e-10, 0)
        widths = np.where(is_free, flat.upper - flat.lower, np.inf)
        walls = 12 / widths**2 + (slope * is_pressed) ** 2  # of a uniform and an exponential
        gauss = problem.reduced.hessian(problem.weights, "gauss-newton")
        chosen = Inverse(self._slopes[:, None] * gauss * self._slopes + np.diag(walls), is_free)
        exact = Inverse(flat.hessian(x) + np.diag(walls), is_free)
        # Where only q/k is seen, the exact Hessian is regular, but only just and by accident.
        is_regular = exact.blur <= _PLAINLY_REGULAR or not chosen.undetermined.any()
        chosen = exact if is_regular and not exact.undetermined.any() else chosen
        chosen.check_determined(flat.labels)
        basis, least = chosen.root.copy(), flat.value(x)
        for row in basis:  # the curvature at one point may say little about the width
            for _ in range(_MOST_HALVINGS):
                ends = (self.place(sign * row) for sign in (1, -1))
                rises = [flat.value(end) - least for end in ends if np.any(end != x)]
                if min(rises, default=0.0) < _TOO_STEEP:
                    break
                row /= 2
        return basis
