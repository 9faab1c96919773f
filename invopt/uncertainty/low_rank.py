"""The Hessian of a fit of fields, as the prior's sparse matrix plus a part of low rank.

Readings inform only a few smooth patterns of a field, however fine its mesh. So the generalised
eigenvalues of the misfit's Hessian against the prior's precision R fall quickly, and with the
leading eigenpairs (s, v) the covariance is R^-1 - sum(s / (1 + s) v v'). Each Hessian product takes
a tangent and an adjoint solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from invopt.derivatives.reduced import Reduced
from invopt.errors import InputError
from invopt.ranks import total
from invopt.uncertainty.curvature import ROUGH_ABOVE, Curvature, Dense, is_seen, off_bounds
from invopt.uncertainty.inverse import Inverse
from invopt.uncertainty.prior import Prior
from invopt.uncertainty.terms import Terms

import numpy as np
from mpi4py import MPI

_ROUND_OFF = 1e-13
_RUN = 3  # the Lanczos steps after each random restart
_QUIET_RUNS = 2
_EXACT_UP_TO = 5000
_PRIOR_SAMPLES = 200
_INSENSITIVE_LEVEL = 1e-14  # of the prior's curvature; less from the data is round-off
_TIED = 1e-8  # the share of a number's prior curvature that is left if a field may follow it


@dataclass(frozen=True)
class Effort:
    """How far to go. These are the options of `laplace`."""

    most: int = 1000
    tolerance: float = 0.01
    exact: bool | None = None
    seed: int = 0


def curvature_of(
    reduced: Reduced, terms: Terms, effort: Effort | None = None, free: np.ndarray | None = None
) -> Curvature:
    """Of low rank if a field or a long array has a prior, and dense otherwise. Collective.

    Args:
        free: Marks the entries that may move. By default, those on no bound.
    """
    free = off_bounds(reduced) if free is None else free
    if (prior := Prior(reduced, terms, free)).size:
        return LowRank(reduced, terms, prior, effort or Effort())
    if not (dense := Dense(reduced, terms, free)).is_convex:
        raise InputError("A regulariser curves downwards here, so it is no Gaussian prior.")
    return dense


class LowRank(Curvature):
    """From Hessian products, as many as the data inform patterns."""

    # A change of the design is Z a + y. The rows of Z are the prior's other directions, and y is
    # what its matrix R covers. Given y, a is Gaussian around -C W y with the covariance C, where
    # W = Z Hessian and C = (W Z')^-1. That leaves y the precision R plus a part of low rank.
    # `_root` and `_coupling` are Z and W, each times a square root of C.

    def __init__(self, reduced: Reduced, terms: Terms, prior: Prior, effort: Effort) -> None:
        super().__init__(reduced, terms)
        self.prior, self._effort = prior, effort
        self.free, self.logarithmic = prior.free, prior.logarithmic
        self._generator = np.random.default_rng([effort.seed, 0, prior.comm.rank])
        self._is_exact = prior.size <= _EXACT_UP_TO if effort.exact is None else effort.exact
        first = self._eliminate_others()

        def rest_of_data(vector: np.ndarray) -> np.ndarray:
            return self._product(terms.misfits, vector) - self.inner(first, vector) @ first

        rest, self.remainder = factorise(
            rest_of_data, prior, effort.tolerance, effort.most, self._generator
        )
        self.is_truncated = self.remainder > effort.tolerance
        rows = np.concatenate([first, rest, self._coupling])
        signs = np.append(np.ones(len(first) + len(rest)), -np.ones(len(self._root)))
        values, self._vectors = eigenpairs(rows, signs, prior)
        self.eigenvalues = values[values > 0]
        narrowed = self._completed(self._vectors) / np.sqrt(1 + values)[:, None]
        self.basis = np.concatenate([narrowed, self._root])
        self._data_root = self.inner(rows[signs > 0], self.basis)

    @cached_property
    def misfit_roots(self) -> dict[int, np.ndarray]:
        """Of misfits that scatter alike any split will do, which saves a sweep for each row."""
        first, *others = misfits = self.terms.rows
        is_known = all(rows.has_sigma and np.isinf(rows.huber) for rows in misfits)
        if not len(self.basis) or all(is_known and r.weight == first.weight for r in others):
            return {rows.index: self._data_root / len(misfits) ** 0.5 for rows in misfits}
        return {r.index: r.weight**0.5 * self.responses[r.index][r.is_inside] for r in misfits}

    @cached_property
    def prior_hessian(self) -> np.ndarray:
        products = np.reshape([self._of_prior(row) for row in self.basis], self.basis.shape)
        return self.inner(self.basis, products)

    @cached_property
    def without_prior(self) -> int:
        products = self._from_prior
        own = self.inner(products, self.prior.others)
        left = own - self.inner(products, self.prior.solve(products))
        sizes = np.where(own.diagonal() > 0, own.diagonal(), 1.0) ** 0.5
        return int(np.sum(np.linalg.eigvalsh(left / np.outer(sizes, sizes)) < _TIED))

    def notes(self) -> list[str]:
        notes = []
        if self.is_truncated:
            notes.append(
                f"The rank of {self._effort.most} is too low: eigenvalues of about "
                f"{self.remainder:.3g} are left out, so standard deviations may be some "
                f"{(1 + self.remainder) ** 0.5:.3g} times too large. Raise `rank`."
            )
        if (largest := self.eigenvalues.max(initial=0.0)) > ROUGH_ABOVE:
            notes.append(
                f"The data outweigh the prior by up to {largest:.0e}, so round-off may cost the "
                "variances a percent or more. Check the weights of the regularisers."
            )
        if not self._is_exact and "_rest_variances" in vars(self):
            notes.append(
                f"The prior's part of the fields' variances is estimated from {_PRIOR_SAMPLES} "
                f"samples, so a standard deviation is typically {(2 * _PRIOR_SAMPLES) ** -0.5:.0%} "
                "off. exact=True removes that."
            )
        return notes

    def rest_variances(self) -> np.ndarray:
        return self._rest_variances

    def rest_of(self, gradients: np.ndarray) -> np.ndarray:
        own = gradients - self.inner(gradients, self._root) @ self._coupling
        whole = total(self.prior.comm, np.sum(own * self.prior.solve(own), axis=1))
        return np.maximum(whole - np.sum(self.inner(own, self._vectors) ** 2, axis=1), 0)

    def split(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of white noise as samples of the prior: their parts along the eigenvectors, which
        are white noise again, and the rest."""
        rows = self.prior.correlate(white)
        along = self.inner(self.prior.times(rows), self._vectors)
        return along, self._completed(rows - along @ self._vectors)

    def split_transposed(self, along: np.ndarray, rest: np.ndarray) -> np.ndarray:
        own = rest - self.inner(rest, self._root) @ self._coupling
        own += self.prior.times((along - self.inner(own, self._vectors)) @ self._vectors)
        return self.prior.correlate(own, transposed=True)

    @cached_property
    def _rest_variances(self) -> np.ndarray:
        prior, root = self.prior, self._root
        solved = prior.solve(self._coupling)
        rest = np.sum(root * (self.inner(self._coupling, solved) @ root - 2 * solved), axis=0)
        rest -= np.sum(self._completed(self._vectors) ** 2, axis=0)
        if self._is_exact:
            rest += prior.variances()
        else:  # Subtracting from an estimated variance would leave mostly its error.
            noise = prior.white_noise(_PRIOR_SAMPLES, self._generator)
            squares = sum(np.sum(self.split(white)[1] ** 2, axis=0) for white in noise)
            rest = np.where(prior.covered, squares / _PRIOR_SAMPLES, rest)
        return np.maximum(rest, 0)

    def _product(self, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.free * self.reduced.hessian_vector(weights, vector, gauss_newton=True)

    def _of_prior(self, vector: np.ndarray) -> np.ndarray:
        return self._product(self.terms.regularisers, vector) + self.prior.shift * vector

    def _eliminate_others(self) -> np.ndarray:
        """Find `_root` and `_coupling`. Gives a factor of the data's Hessian along the others."""
        prior, terms, mean = self.prior, self.terms, self.design.read()
        from_data, self._from_prior = np.zeros((2, *prior.others.shape))
        is_sensed = np.zeros(len(prior.others), dtype=bool)
        for index, (direction, level) in enumerate(zip(prior.others, prior.levels, strict=True)):
            from_data[index] = self._product(terms.misfits, direction)
            value, curvature = self.inner(np.array([mean, from_data[index]]), direction)
            if level:
                is_sensed[index] = curvature > _INSENSITIVE_LEVEL * level
                continue
            self._from_prior[index] = self._of_prior(direction)
            is_sensed[index] = is_seen(terms, direction, value, max(curvature, 0.0) ** 0.5)
        # Each direction has its own units, so each is scaled to a curvature of one.
        probes, products = prior.others[is_sensed], from_data[is_sensed]
        units = total(prior.comm, np.sum(probes * products, axis=1))[:, None] ** -0.5
        factor = nystrom_factor(prior.comm, units * probes, units * products)
        coupling = self.inner(prior.others * is_sensed[:, None], factor) @ factor + self._from_prior
        inverse = Inverse(self.inner(coupling, prior.others), np.ones(len(coupling), bool))
        inverse.check_determined(prior.labels)
        self._root, self._coupling = inverse.root @ prior.others, inverse.root @ coupling
        return factor

    def _completed(self, rows: np.ndarray) -> np.ndarray:
        """Changes of the covered entries, with those of the other directions that follow."""
        return rows - self.inner(rows, self._coupling) @ self._root


class Stack:
    """A growing stack of distributed vectors."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self._comm, self._store, self._count = comm, np.empty((8, size)), 0

    def __len__(self) -> int:
        return self._count

    @property
    def array(self) -> np.ndarray:
        return self._store[: self._count]

    def append(self, row: np.ndarray) -> None:
        if self._count == len(self._store):
            self._store = np.concatenate([self._store, np.empty_like(self._store)])
        self._store[self._count] = row
        self._count += 1

    def dots(self, vector: np.ndarray) -> np.ndarray:
        return total(self._comm, self.array @ vector)

    def append_orthonormal(self, vector: np.ndarray, prior: Prior) -> bool:
        """Add what is new in a vector, in the prior's inner product, unless that is round-off."""
        squares = []
        for sweep in range(3):
            product = prior.times(vector[None])[0]
            squares.append(float(total(self._comm, vector @ product)))
            if sweep < 2:
                vector = vector - self.dots(product) @ self.array
        if is_new := squares[2] > 1e-24 * squares[0]:
            self.append(vector / squares[2] ** 0.5)
        return is_new

    def append_cholesky(self, probe: np.ndarray, product: np.ndarray, floor: float) -> bool:
        """Make the rows a factor of an operator along one more probe, given their product.

        Nothing is added if the new curvature is below `floor`, or is round-off.
        """
        left = product - self.dots(probe) @ self.array
        whole, pivot = total(self._comm, np.array([probe @ product, probe @ left]))
        if is_new := bool(pivot > max(10 * _ROUND_OFF * whole, floor)):
            self.append(left / pivot**0.5)
        return is_new


def factorise(
    operator: Callable[[np.ndarray], np.ndarray],
    prior: Prior,
    tolerance: float,
    most: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Rows L such that L'L approaches an operator H from below, from at most `most` products.

    Every probe q takes one step of a Cholesky factorisation of what is left, E = H - L'L, and the
    probes are Lanczos vectors. The size of a step, |Eq|^2 / q.Eq, estimates the largest eigenvalue
    of E. Since E is semi-definite, variances are too large by at most that fraction. A Lanczos run
    cannot find the twin of a repeated eigenvalue, so only fresh random starts end the search.

    Returns:
        The rows, and that estimate.
    """
    comm = prior.comm
    probes, products, steps = (Stack(comm, len(prior.covered)) for _ in range(3))
    sizes, quiet, probe = [0.0], 0, None
    while quiet <= _RUN * _QUIET_RUNS and len(probes) < min(most, prior.size):
        goes_on = probe is not None and probes.append_orthonormal(probe, prior)
        if not (goes_on or probes.append_orthonormal(prior.rough_probe(generator), prior)):
            break
        products.append(operator(probes.array[-1]))
        probe, size = None, 0.0
        if steps.append_cholesky(probes.array[-1], products.array[-1], _ROUND_OFF * max(sizes)):
            probe = prior.solve(steps.array[-1:])[0]
            size = float(total(comm, steps.array[-1] @ probe))
        sizes.append(size)
        quiet = 0 if size > tolerance else quiet + (_RUN if probe is None else 1)
        if quiet % _RUN == 1:
            probe = None
    # Small pivots blow up the round-off in the steps. Taking all probes at once does not.
    rows = nystrom_factor(comm, probes.array, products.array)
    return rows, 0.0 if len(probes) == prior.size else max(sizes[-_RUN:])


def nystrom_factor(comm: MPI.Comm, probes: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Rows L such that L'L acts on the probes as a semi-definite operator H does.

    This is Nystrom's approximation, H Q (Q'HQ)^+ Q'H. The pseudo-inverse is taken by eigenvalues,
    since Cholesky's method would divide by round-off where H has a lower rank than Q.
    """
    core = total(comm, probes @ products.T)
    values, turns = np.linalg.eigh((core + core.T) / 2)
    kept = values > max(np.linalg.norm(core - core.T), 1e-15 * values.max(initial=0.0))
    return (turns[:, kept] / values[kept] ** 0.5).T @ products


def eigenpairs(rows: np.ndarray, signs: np.ndarray, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Those of rows' diag(signs) rows against the prior, largest first. The vectors are rows."""
    basis = Stack(prior.comm, rows.shape[1])
    for vector in prior.solve(rows):
        basis.append_orthonormal(vector, prior)
    parts = total(prior.comm, rows @ basis.array.T)
    values, turns = np.linalg.eigh(parts.T * signs @ parts)
    noise = 1e-14 * np.sum(parts**2)
    kept = np.flatnonzero(abs(values) > noise)[::-1]
    return values[kept], turns[:, kept].T @ basis.array
