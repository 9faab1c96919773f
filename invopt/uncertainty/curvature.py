"""A fit's Gauss-Newton Hessian H, in the one form that all of this package works with.

That form is a basis along which H is the identity. For numbers it spans everything. For fields it
spans the patterns that the data inform, and the *rest* is left to the prior. So the noise, the
evidence, predictions and the sampler each need only small dense matrices, whatever the unknowns.
"""

from abc import abstractmethod
from functools import cached_property

from invopt.derivatives.reduced import Reduced
from invopt.ranks import total
from invopt.uncertainty.inverse import Inverse
from invopt.uncertainty.terms import Terms

import numpy as np

_INVISIBLE = 1e-10  # a change of the simulated data, relative to them, that round-off can make
ROUGH_ABOVE = 1e11  # a ratio of variances beyond which the smaller keeps few digits
_ON_BOUND = 1e-10  # a value that has been through the optimiser's scaling may miss its bound so far


class Curvature:
    """What `Dense` and `LowRank` have in common. Every method is collective.

    Vectors are this rank's part of the design in physical units, and several of them are rows.
    Matrices "along the basis" are alike on all ranks.

    Attributes:
        basis: Rows B such that B H B' is the identity.
        free: Marks the entries that may move.
        logarithmic: Marks those that are Gaussian in their logarithm.
        eigenvalues, remainder, is_truncated: As in `Laplace`.
    """

    basis: np.ndarray
    free: np.ndarray
    logarithmic: np.ndarray
    eigenvalues, remainder, is_truncated = np.zeros(0), 0.0, False

    def __init__(self, reduced: Reduced, terms: Terms) -> None:
        self.reduced, self.design, self.terms = reduced, reduced.design, terms

    @property
    @abstractmethod
    def misfit_roots(self) -> dict[int, np.ndarray]:
        """For each misfit, rows L such that L'L is its weighted Hessian along the basis."""

    @property
    @abstractmethod
    def prior_hessian(self) -> np.ndarray:
        """That of the regularisers, along the basis."""

    @property
    @abstractmethod
    def without_prior(self) -> int:
        """The number of directions of the basis that the regularisers leave free."""

    @cached_property
    def responses(self) -> dict[int, np.ndarray]:
        """For each misfit, how its standardised values (rows) change along the basis (columns)."""
        if not len(self.basis):
            return {rows.index: np.zeros((rows.count, 0)) for rows in self.terms.rows}
        slopes = self.reduced.reading_slopes(list(self.basis))
        return {
            rows.index: rows.comparison.standardised(found)
            for rows in self.terms.rows
            if (found := slopes[rows.index]) is not None
        }

    def notes(self) -> list[str]:
        """What was left out or estimated."""
        return []

    def check_determined(self) -> None:
        """Raise an error if some direction has no curvature."""

    def rest_variances(self) -> np.ndarray:
        """The diagonal of what the inverse of H holds beyond B'B."""
        return np.zeros(self.design.local_size)

    def rest_of(self, gradients: np.ndarray) -> np.ndarray:
        """For each row g, what g' H^-1 g holds beyond |B g|^2."""
        return np.zeros(len(gradients))

    def is_undetermined(self, gradients: np.ndarray) -> np.ndarray:
        """Marks the rows that change along a direction without any curvature."""
        return np.zeros(len(gradients), dtype=bool)

    def inner(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return total(self.design.comm, first @ second.T)


class Dense(Curvature):
    """From the whole Hessian, which takes one tangent sweep for each unknown.

    Args:
        free: Marks the entries that may move.
        normals: The gradients of constraints that hold exactly, as rows in the dense order.

    Attributes:
        inverse, from_data: Of H and of the misfits' part of it, in the dense order.
        prior: The regularisers' Hessian, in the dense order.
    """

    def __init__(
        self, reduced: Reduced, terms: Terms, free: np.ndarray, normals: np.ndarray | None = None
    ) -> None:
        super().__init__(reduced, terms)
        design, self._normals = self.design, normals
        self._free, self.logarithmic = design.to_dense(1.0 * free) > 0, design.logarithmic
        used = np.flatnonzero(terms.misfits).tolist()
        self._hessians = {index: self._hessian(terms.only(index)) for index in used}
        shift = design.to_dense(terms.logarithmic_shift()[0])
        self.prior = self._hessian(terms.regularisers) + np.diag(shift)
        self._forget_round_off()
        data = np.sum(list(self._hessians.values()), axis=0)
        self._free_the_interchangeable(data + self.prior)
        self.from_data, self.inverse = self._inverse(data), self._inverse(data + self.prior)
        self.free = design.from_dense(self._free)
        self.basis = self.inverse.root[:, design.dense_positions]

    @property
    def is_convex(self) -> bool:
        scaled = self.prior.diagonal() * self.inverse.unit**2
        return not (self.inverse.is_indefinite or (scaled[self._free] < -1e-10).any())

    @cached_property
    def misfit_roots(self) -> dict[int, np.ndarray]:
        return {i: root_of(part) @ self.inverse.root.T for i, part in self._hessians.items()}

    @cached_property
    def prior_hessian(self) -> np.ndarray:
        return self.inverse.root @ self.prior @ self.inverse.root.T

    @cached_property
    def without_prior(self) -> int:
        return len(self.basis) - len(self._inverse(self.prior).root)

    def check_determined(self) -> None:
        self.inverse.check_determined(self.design.labels())

    def is_undetermined(self, gradients: np.ndarray) -> np.ndarray:
        scaled = np.array([self.design.to_dense(row) for row in gradients]) * self.inverse.unit
        along = np.linalg.norm(scaled @ self.inverse.null, axis=1)
        return along > self.inverse.blur * np.linalg.norm(scaled, axis=1)

    def _inverse(self, hessian: np.ndarray) -> Inverse:
        return Inverse(hessian, self._free, self._normals)

    def _hessian(self, weights: np.ndarray) -> np.ndarray:
        if not weights.any():
            return np.zeros((self.design.size, self.design.size))
        hessian = self.reduced.hessian(weights, "gauss-newton")
        return (hessian + hessian.T) / 2

    def _forget_round_off(self) -> None:
        slopes = abs(np.sum([part.diagonal() for part in self._hessians.values()], axis=0)) ** 0.5
        seen, values = np.ones(len(slopes)), self.design.to_dense(self.design.read())
        for entry in np.flatnonzero(self._free):
            unit = self.design.from_dense(1.0 * (np.arange(len(seen)) == entry))
            seen[entry] = is_seen(self.terms, unit, values[entry], slopes[entry])
        self._hessians = {i: part * np.outer(seen, seen) for i, part in self._hessians.items()}

    def _free_the_interchangeable(self, hessian: np.ndarray) -> None:
        """Where only q/k is seen, a q that happens to lie on a bound does not determine k."""
        lower, upper = map(self.design.to_dense, self.design.bounds())
        held = np.flatnonzero(~self._free & (lower < upper) & (hessian.diagonal() > 0))
        rank = len(self._inverse(hessian).root) if held.size else 0
        for entry in held:
            self._free[entry] = True
            self._free[entry] = len(self._inverse(hessian).root) == rank


def is_seen(terms: Terms, direction: np.ndarray, value: float, slope: float) -> bool:
    """Whether the data's slope along a direction is more than round-off.

    Scaling would blow round-off up. But a slope that is negligible over the parameter's own size
    is also what a value near zero gives, and only a trial step tells the two apart.
    """
    if slope == 0 or abs(value) * slope > _INVISIBLE * terms.signal:
        return bool(slope)
    wanted = 1e-4 * terms.signal
    return bool(wanted == 0 or 0.5 < terms.change_along(direction * wanted / slope) / wanted < 2)


def on_bound(values: np.ndarray, bound: np.ndarray) -> np.ndarray:
    return np.isfinite(bound) & (abs(values - bound) <= _ON_BOUND * abs(bound))


def off_bounds(reduced: Reduced) -> np.ndarray:
    """Marks this rank's entries that lie on no bound."""
    values, (lower, upper) = reduced.design.read(), reduced.design.bounds()
    return ~(on_bound(values, lower) | on_bound(values, upper))


def root_of(matrix: np.ndarray) -> np.ndarray:
    """Rows L such that L'L is a semi-definite matrix, whatever the units of its entries."""
    sizes = abs(matrix.diagonal()) ** 0.5
    divisors = np.where(sizes > 0, sizes, 1.0)
    values, turns = np.linalg.eigh(matrix / np.outer(divisors, divisors))
    return (turns * values.clip(0) ** 0.5).T * sizes
