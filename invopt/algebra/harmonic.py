"""Solves (K + i omega C - omega^2 M) x = b, on any number of ranks and with real PETSc."""

from collections.abc import Sequence
from typing import Any

from invopt.algebra.petsc_objects import owned_by
from invopt.algebra.vibration import Vibration, distributed
from invopt.errors import SolveError
from invopt.ranks import total

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

# A complex number acts on (real part, imaginary part) as a sum of these two matrices.
_ONE, _I = np.eye(2), np.array([[0.0, -1.0], [1.0, 0.0]])
# Derivatives solve at each frequency again, so factors are kept: about half a gigabyte on each
# rank. MUMPS takes some of MPI's few thousand communicators for each.
_MOST_KEPT_ENTRIES, _MOST_KEPT_ON_RANKS = 25_000_000, 50
_WORST_ROUNDING = 0.01  # of a solution. Beyond it, the matrix counts as singular.


class HarmonicSystem:
    """The matrices of a vibration at the present values of its variables. Collective."""

    def __init__(self, vibration: Vibration) -> None:
        self._vibration, self._comm = vibration, vibration.comm
        self._parts = vibration.matrices()
        # Held rows get the size of the others, so that pivoting treats them alike.
        largest = max(np.abs(matrix.data).max(initial=0.0) for matrix in self._parts)
        self._parts[0] += self._comm.allreduce(largest, op=MPI.MAX) * vibration.holding
        self._row_sums = np.array([abs(part).sum(axis=1) for part in self._parts])
        self._factors: dict[float, _SerialLU | _ParallelLU] = {}

    def solve(self, omega: float, source: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        """This rank's entries of x, from those of b."""
        if omega not in self._factors:
            kept = sum(factors.entries for factors in self._factors.values())
            is_crowded = self._comm.size > 1 and len(self._factors) > _MOST_KEPT_ON_RANKS
            if is_crowded or kept > _MOST_KEPT_ENTRIES * self._comm.size:
                self._factors.popitem()
            kind = _SerialLU if self._comm.size == 1 else _ParallelLU
            self._factors[omega] = kind(self._parts, omega, self._comm)
            self._vibration.counts.factorisations += 1
        self._vibration.counts.linear_solves += 1
        return self._factors[omega].solve(source, adjoint)

    def check(self, omega: float, solution: np.ndarray) -> None:
        """Raise `SolveError` at an undamped resonance.

        Round-off hides a zero pivot, so this estimates how far rounding the matrix moves a
        solution.
        """
        rounding = np.finfo(float).eps * (omega ** np.arange(3) @ self._row_sums)
        error = self.solve(omega, rounding * solution)
        size, change = total(self._comm, np.abs([solution, error]).sum(axis=1))
        if not (np.isfinite(size) and change <= _WORST_ROUNDING * size):
            raise SolveError(
                f"The response at omega = {omega:g} has no finite value: {omega / 2 / np.pi:g} Hz "
                "is a resonance without damping, or no support holds the model. Leave it out."
            )


class _SerialLU:
    """SciPy's complex LU factorisation. A singular matrix gives solutions of NaN."""

    def __init__(self, parts: Sequence[sparse.csr_array], omega: float, _: MPI.Comm) -> None:
        from scipy.sparse.linalg import splu

        self._factors: Any = None
        self.entries = 0
        try:
            self._factors = splu((parts[0] + 1j * omega * parts[1] - omega**2 * parts[2]).tocsc())
            self.entries = self._factors.nnz
        except RuntimeError:  # exactly singular
            pass

    def solve(self, source: np.ndarray, adjoint: bool) -> np.ndarray:
        if self._factors is None:
            return np.full_like(source, np.nan)
        return self._factors.solve(source, "H" if adjoint else "N")


class _ParallelLU:
    """PETSc's LU factorisation of the real system that has a 2 by 2 block for each entry."""

    def __init__(self, parts: Sequence[sparse.csr_array], omega: float, comm: MPI.Comm) -> None:
        real, imaginary = parts[0] - omega**2 * parts[2], omega * parts[1]
        rows = sparse.kron(real, _ONE, format="csr") + sparse.kron(imaginary, _I, format="csr")
        owned, matrix = owned_by(self, comm), distributed(rows, comm)
        self._vectors, self._ksp = matrix.createVecs(), PETSc.KSP().create(comm)
        pc = self._ksp.getPC()
        owned += [matrix, *self._vectors, self._ksp, pc]
        self._ksp.setOperators(matrix)
        self._ksp.setType("preonly")
        pc.setType("lu")
        if has_mumps := PETSc.Sys.hasExternalPackage("mumps"):
            pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        owned.append(factors := pc.getFactorMatrix())
        if has_mumps:  # above the first resonance the matrix is indefinite, and pivots need room
            factors.setMumpsIcntl(14, 200)
        self._ksp.setUp()
        self.entries = comm.allreduce(factors.getInfo()["nz_used"], op=MPI.MAX)

    def solve(self, source: np.ndarray, adjoint: bool) -> np.ndarray:
        result, given = self._vectors
        given.array_w[:] = source.view(float)
        (self._ksp.solveTranspose if adjoint else self._ksp.solve)(given, result)
        if self._ksp.getConvergedReason() < 0:
            return np.full_like(source, np.nan)
        return result.array_r.copy().view(complex)
