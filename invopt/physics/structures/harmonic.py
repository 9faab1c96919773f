"""Solves (K + i omega C - omega^2 M) x = b, on any number of ranks and with real PETSc."""

from collections.abc import Callable, Sequence
from typing import Self

from invopt.errors import SolveError
from invopt.ranks import total

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

type _Solve = Callable[[np.ndarray], np.ndarray]

# A complex number acts on (real part, imaginary part) as a sum of these two matrices.
_ONE, _I = np.eye(2), np.array([[0.0, -1.0], [1.0, 0.0]])


class HarmonicSystem:
    """A context in which the system is solved for one frequency after another. Collective.

    Args:
        matrices: This rank's rows of K, C and M.
        held: The rows in which x equals b.
    """

    def __init__(self, comm: MPI.Comm, matrices: Sequence[sparse.csr_array], held: np.ndarray):
        self._comm, shape = comm, matrices[0].shape
        self._is_held = np.isin(np.arange(shape[0]), held)
        # Held rows get the size of the others, so that pivoting treats them alike.
        largest = max(np.abs(matrix.data).max(initial=0.0) for matrix in matrices)
        self._scale = comm.allreduce(largest, op=MPI.MAX)
        self._parts = [sparse.diags_array(1.0 - self._is_held) @ matrix for matrix in matrices]
        rows, first = np.flatnonzero(self._is_held), sum(comm.allgather(shape[0])[: comm.rank])
        diagonal = np.full(len(rows), self._scale)
        self._parts[0] += sparse.csr_array((diagonal, (rows, first + rows)), shape)
        self._row_sums = np.array([abs(part).sum(axis=1) for part in self._parts])
        self._objects: list = []

    def __enter__(self) -> Self:
        if self._comm.size > 1:
            pairs = zip(self._parts, (_ONE, _I, _ONE), strict=True)
            blocks = [sparse.kron(part, unit, format="csr") for part, unit in pairs]
            self._blocks = [self._distributed(block) for block in blocks]
            self._matrix = self._distributed(sum(abs(block) for block in blocks))
            self._vectors = self._matrix.createVecs()
            self._ksp = PETSc.KSP().create(self._comm)
            self._objects += [*self._vectors, self._ksp]
            self._ksp.setOperators(self._matrix)
            self._ksp.setType("preonly")
            self._ksp.getPC().setType("lu")
            if PETSc.Sys.hasExternalPackage("mumps"):
                self._ksp.getPC().setFactorSolverType("mumps")
                self._ksp.getPC().setFactorSetUpSolverType()
                # Above the first resonance the matrix is indefinite, and pivoting needs room.
                self._ksp.getPC().getFactorMatrix().setMumpsIcntl(14, 200)
        return self

    def __exit__(self, *exception: object) -> None:
        for item in reversed(self._objects):
            item.destroy()

    def solve(self, omega: float, source: np.ndarray) -> np.ndarray:
        """This rank's entries of x, from those of b."""
        source = np.where(self._is_held, self._scale * source, source).astype(complex)
        solve = self._together(omega) if self._comm.size > 1 else self._alone(omega)
        solution = solve(source)
        # Round-off hides a zero pivot, so ask what rounding the matrix may do to the solution.
        rounding = np.finfo(float).eps * (omega ** np.arange(3) @ self._row_sums)
        error = solve(rounding * solution)
        size, change = total(self._comm, np.abs([solution, error]).sum(axis=1))
        if not (np.isfinite(size) and change <= 0.01 * size):
            raise SolveError(
                f"The response at omega = {omega:g} has no finite value: that is a resonance "
                "without damping, or no support holds the model. Leave this frequency out."
            )
        return solution

    def _alone(self, omega: float) -> _Solve:
        from scipy.sparse.linalg import splu

        stiffness, damping, mass = self._parts
        matrix = sparse.csc_array(stiffness + 1j * omega * damping - omega**2 * mass)
        try:
            return splu(matrix).solve
        except RuntimeError:  # exactly singular
            return lambda source: np.full_like(source, np.nan)

    def _together(self, omega: float) -> _Solve:
        self._matrix.zeroEntries()
        for factor, block in zip((1.0, omega, -(omega**2)), self._blocks, strict=True):
            self._matrix.axpy(factor, block, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

        def solve(source: np.ndarray) -> np.ndarray:
            result, given = self._vectors
            given.array_w[:] = source.view(float)
            self._ksp.solve(given, result)
            if self._ksp.getConvergedReason() < 0:
                return np.full_like(source, np.nan)
            return result.array_r.copy().view(complex)

        return solve

    def _distributed(self, rows: sparse.csr_array) -> PETSc.Mat:
        rows.eliminate_zeros()
        rows.sort_indices()
        pattern = (array.astype(PETSc.IntType) for array in (rows.indptr, rows.indices))
        sizes = (rows.shape, rows.shape)
        self._objects.append(
            PETSc.Mat().createAIJ(sizes, csr=(*pattern, rows.data), comm=self._comm)
        )
        return self._objects[-1]
