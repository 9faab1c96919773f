"""Tests a matrix and its solver on a fixed random vector.

That tells cheaply whether the matrix is symmetric or singular, and whether the solver really solves
with the transpose. A direct solver does not report all of these, and a wrong answer to any would
give a wrong state or gradient in silence.
"""

from collections.abc import Callable

from invopt.algebra.petsc_objects import owned_by
from invopt.ranks import anywhere, total

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

type Solve = Callable[[np.ndarray, bool], np.ndarray]

_MULTIPLIER_LEVELS = 2  # a pressure acts on a flow, and another multiplier on that pressure
_ROUND_OFF = 1e-13  # of a matrix's entries: what assembly may leave of a sum that should vanish
_SUSPECT_CONDITION = 1e10  # above it a matrix may be singular, and is refined several times
_SETTLED = 1e-3  # refinement changes a regular system's solution by less than this share
# A true transposed solve is at most so many times less exact than a plain one, or this exact.
_TRANSPOSE_LOSS, _EXACT_ENOUGH = 1e3, 1e-9


class Probe:
    """Every method is collective. A `solve` takes a source, and whether to use the transpose."""

    def __init__(self, matrix: PETSc.Mat, comm: MPI.Comm) -> None:
        self._matrix, self._comm = matrix, comm
        self._in, self._out = matrix.createVecs()
        owned_by(self, comm).extend([self._in, self._out])
        self._vector = np.random.default_rng(comm.rank).uniform(0.5, 1.5, self._in.local_size)

    def has_positive_diagonal(self) -> bool:
        return not anywhere(self._comm, np.any(self._diagonal(self._matrix) <= 0))

    def is_symmetric(self) -> bool:
        skew = abs(self._times(self._vector, False) - self._times(self._vector, True))
        return not anywhere(self._comm, np.any(skew > _ROUND_OFF * self._diagonal(self._matrix)))

    def multiplier_weights(self) -> np.ndarray:
        """How far a unit of each multiplier moves the fields. It is zero for other unknowns.

        A multiplier, such as a pressure, is an unknown without a diagonal entry.
        """
        return self._scales()[1] * (self._diagonal(self._matrix) == 0)

    def least_pivot(self, factors: PETSc.Mat) -> float:
        """That of PETSc's own Cholesky, on one rank, as a share of the trace."""
        return float(self._diagonal(factors).min() / self._diagonal(self._matrix).sum())

    def leaves_a_constant_free(self) -> bool:
        """Whether a constant is in the null space, as when a model has only flux conditions."""
        image = self._norm(self._times(np.ones_like(self._vector), False))
        return image <= _ROUND_OFF * self._matrix.norm(PETSc.NormType.FROBENIUS)

    def is_regular(self, solve: Solve, *, is_new: bool) -> bool:
        """Whether the matrix is not singular. `is_new` asks for a test even if nothing is suspect.

        Round-off hides a zero pivot. But iterative refinement then changes a solution by about its
        own size, where it hardly changes that of a regular system.
        """
        source = self._source()
        solution = solve(source, False)
        is_suspect = not self._size(solution) < _SUSPECT_CONDITION * self._norm(self._vector)
        # One refinement of a singular system may be small by chance.
        return self._refinement(solve, source, solution, 3 if is_suspect else is_new) < _SETTLED

    def transposes(self, solve: Solve) -> bool:
        """Whether the solver uses the transpose when asked to. Some packages ignore that."""
        source = self._source()
        plain, transposed = (
            self._refinement(solve, source, solve(source, way), 1, way) for way in (False, True)
        )
        return transposed <= max(_TRANSPOSE_LOSS * plain, _EXACT_ENOUGH)

    def _refinement(
        self, solve: Solve, source: np.ndarray, found: np.ndarray, count: int, way: bool = False
    ) -> float:
        """The largest of so many corrections to a solution, relative to it."""
        size, changes = self._size(found), [0.0]
        for _ in range(count):
            correction = solve(source - self._times(found, way), way)
            found = found + correction
            changes.append(self._size(correction) / size if size else np.inf)
        return float(np.max(changes))

    def _source(self) -> np.ndarray:
        """A source for which the fields are of about one, whatever the units of the equations."""
        rows, weights = self._scales()
        self._weights = np.where(weights > 0, weights, 1.0)
        typical = total(self._comm, rows.sum()) / self._in.size or 1.0
        return self._vector * np.where(rows > 0, rows, typical)

    def _size(self, solution: np.ndarray) -> float:
        return self._norm(self._weights * solution)

    def _scales(self) -> tuple[np.ndarray, np.ndarray]:
        """The size of each row, and how far each unknown moves the fields. Zero if unknown."""
        rows = abs(self._diagonal(self._matrix))
        weights = 1.0 * (rows > 0)
        for _ in range(_MULTIPLIER_LEVELS if anywhere(self._comm, not rows.all()) else 0):
            by_column, by_row = (self._vector / np.where(a > 0, a, np.inf) for a in (weights, rows))
            rows = np.where(rows > 0, rows, abs(self._times(by_column, False)))
            weights = np.where(weights > 0, weights, abs(self._times(by_row, True)))
        return rows, weights

    def _times(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        self._in.array_w[:] = vector
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._in, self._out)
        return self._out.array_r.copy()

    def _diagonal(self, matrix: PETSc.Mat) -> np.ndarray:
        matrix.getDiagonal(self._out)
        return self._out.array_r.copy()

    def _norm(self, vector: np.ndarray) -> float:
        self._in.array_w[:] = vector
        return self._in.norm()
