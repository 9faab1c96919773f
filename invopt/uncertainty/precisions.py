"""The precision (inverse covariance) R of one parameter's prior, and solves with it.

R is the Hessian of the parameter's regularisers. It comes as a sparse factor for `matern`, as a
dense matrix for an array of numbers, and as a sparse matrix for any other field.
"""

from collections.abc import Iterator
from functools import cached_property

from invopt.algebra.petsc_objects import owned_by
from invopt.algebra.solver import LinearSolver
from invopt.derivatives.prior_root import Root, root_of_regulariser
from invopt.derivatives.reduced import Reduced
from invopt.errors import InputError, SolveError
from invopt.parameters.parameter import Parameter
from invopt.ranks import anywhere, total
from invopt.uncertainty.inverse_root import inverse_root_rule

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

_FLAT = 1e-13  # of the largest eigenvalue of a scaled matrix. Less counts as no curvature.
_ROUND_OFF = 1e-15
_ENTRIES_AT_ONCE = 10_000_000  # 80 MB for a batch of vectors


def precision_of(
    reduced: Reduced,
    weights: np.ndarray,
    parameter: Parameter,
    free: np.ndarray,
    shift: np.ndarray | None,
) -> "Precision | None":
    """That of a parameter's free entries, or None if it has no convex regulariser of its own."""
    if (matrix := reduced.regulariser(weights, parameter)) is None:
        return None
    if not parameter.is_field:
        block = DensePrecision(matrix, reduced.design.comm, free, shift)
        return block if block.is_convex else None
    is_held = anywhere(reduced.design.comm, not free.all())
    if not is_held and (root := root_of_regulariser(reduced, weights, parameter, matrix)):
        return _FactoredPrecision(matrix, root)
    return _SparsePrecision(matrix, parameter, free, shift)


class Precision:
    """One parameter's precision. Its methods are those of `Prior`, and it takes its matrix over.

    Attributes:
        unit: Scales the matrix to a unit diagonal.
        covered: Marks the entries that are free, but for one that is fixed for each constant.
        check: A random vector, and the given matrix times it.
        constants: The directions without curvature, each with its entry of `Prior.levels`.
    """

    _comm: MPI.Comm
    unit: np.ndarray
    covered: np.ndarray
    check: tuple[np.ndarray, np.ndarray]
    constants: list[tuple[np.ndarray, float]]

    def correlate(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        raise NotImplementedError

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return self.correlate(self.correlate(rows, True), False)

    def variances(self) -> np.ndarray:
        sizes = self._comm.allgather(len(self.unit))
        rows, count = sum(sizes[: self._comm.rank]) + np.arange(len(self.unit)), sum(sizes)
        result, step = np.zeros(len(rows)), min(rows_at_once(self._comm, len(rows)), 256)
        for start in range(0, count, step):
            units = 1.0 * (np.arange(start, min(start + step, count))[:, None] == rows)
            result += np.sum(units * self.solve(units), axis=0)
        return result

    def _probe(self, free: np.ndarray | bool) -> np.ndarray:
        generator = np.random.default_rng(self._comm.rank)
        return self.unit * free * generator.uniform(-1, 1, len(self.unit))


class _FactoredPrecision(Precision):
    """A precision L'L that is given by L, which is far sparser and better conditioned."""

    def __init__(self, matrix: PETSc.Mat, root: Root) -> None:
        self._root, self._comm, diagonal = root, root.comm, matrix.getDiagonal()
        self.unit, self.constants = diagonal.array_r**-0.5, []
        self.covered, probe = np.ones(len(self.unit), dtype=bool), self._probe(True)
        self.check = probe, root.times(probe)
        diagonal.destroy()
        matrix.destroy()

    def times(self, rows: np.ndarray) -> np.ndarray:
        return np.array([self._root.times(row) for row in rows])

    def correlate(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return np.array([self._root.solve(row, transposed) for row in rows])


class DensePrecision(Precision):
    """The dense precision of an array of numbers, all of which belong to the first rank."""

    def __init__(
        self, matrix: PETSc.Mat, comm: MPI.Comm, free: np.ndarray, shift: np.ndarray | None
    ) -> None:
        from scipy.linalg import qr

        starts, columns, values = matrix.getValuesCSR()
        matrix.destroy()
        given = sparse.csr_array((values, columns, starts), shape=(len(free),) * 2).toarray()
        whole = given + np.diag(0.0 * free if shift is None else shift)
        self._comm, self.covered = comm, free.copy()
        self.unit = np.where(whole.diagonal() > 0, whole.diagonal(), 1.0) ** -0.5
        self.check = (probe := self._probe(free)), given @ probe
        scaled = whole * np.outer(self.unit, self.unit)
        sizes, axes = np.linalg.eigh(scaled[np.ix_(free, free)])
        is_flat = sizes <= (floor := _FLAT * sizes.max(initial=1.0))
        self.is_convex = not anywhere(comm, sizes.min(initial=0.0) < -1e3 * floor)
        flat = np.zeros((comm.bcast(is_flat.sum()), len(free)))
        if is_flat.any():
            flat[:, free] = axes[:, is_flat].T
            self.covered[qr(flat, pivoting=True, mode="r")[1][: len(flat)]] = False
        lowest = comm.bcast(sizes[~is_flat].min(initial=1.0))
        self.constants = [(self.unit * direction, lowest) for direction in flat]
        kept = np.ix_(self.covered, self.covered)
        self._matrix, self._factor = np.zeros((2, *whole.shape))
        sizes, axes = np.linalg.eigh(scaled[kept])
        self._matrix[kept], self._factor[kept] = whole[kept], axes / sizes.clip(floor) ** 0.5

    def times(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self._matrix

    def correlate(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return rows * self.unit @ self._factor if transposed else rows @ self._factor.T * self.unit


class _SparsePrecision(Precision):
    """A sparse precision, kept scaled to a unit diagonal.

    Args:
        shift: An addition to the diagonal, given if the prior is one of the logarithm.
    """

    def __init__(
        self, matrix: PETSc.Mat, field: Parameter, free: np.ndarray, shift: np.ndarray | None
    ) -> None:
        self.name, self._matrix, self._space = field.name, matrix, field.function_space
        self._comm = comm = self._space.mesh.comm
        self._in, self._out = matrix.createVecs()
        owned_by(self, comm).extend([matrix, self._in, self._out])
        self._first = matrix.getOwnershipRange()[0]
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.getDiagonal(self._out)
        diagonal = self._out.array_r + (0.0 if shift is None else shift)
        if anywhere(comm, not np.all(diagonal[free] > 0)):
            raise self._unusable("leave some of its entries free, or curve downwards")
        self.unit = np.where(free, diagonal, 1.0) ** -0.5
        self.check = (probe := self._probe(free)), self._times(probe)
        self._in.array[:] = self.unit
        matrix.diagonalScale(self._in, self._in)
        self._in.set(1.0)
        matrix.setDiagonal(self._in)

        constants = self._flat_directions(
            free * (1.0 if shift is None else field.x.array[: len(free)])
        )
        self.covered, rows = free.copy(), self._first + np.arange(len(free))
        for constant in constants:
            pinned = comm.allreduce(rows[constant != 0].max(initial=-1), op=MPI.MAX)
            self.covered[rows == pinned] = False
        matrix.zeroRowsColumns(
            (self._first + np.flatnonzero(~self.covered)).astype(PETSc.IntType), 1.0
        )
        self._solver = self._factorised(matrix)
        self._lowest = self._lowest_eigenvalue()
        if not self._lowest > _ROUND_OFF:  # a pivot that should be zero may come out positive
            raise self._unusable("leave more than a constant free")
        self.constants = [
            (c, self._lowest * self._dot(c / self.unit, c / self.unit)) for c in constants
        ]

    def times(self, rows: np.ndarray) -> np.ndarray:
        return np.array([self._times(row) for row in rows * self.covered / self.unit]) / self.unit

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return self.unit * self._solve(self._solver, rows * self.covered * self.unit)

    def correlate(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """The inverse square root is a sum of solves with shifted matrices.

        A parallel factorisation does not hand out its triangular factors, which would do as well.
        """
        rows = rows * self.covered * (self.unit if transposed else 1.0)
        # A sampler asks for one row at a time, so then the factors are worth their memory.
        solvers = self._kept_solvers if len(rows) == 1 else self._shifted_solvers()
        result = sum(weight * self._solve(solver, rows) for weight, solver in solvers)
        return result * (np.ones(1) if transposed else self.unit)

    @cached_property
    def _kept_solvers(self) -> list[tuple[float, LinearSolver]]:
        return list(self._shifted_solvers())

    def _shifted_solvers(self) -> Iterator[tuple[float, LinearSolver]]:
        highest = self._matrix.norm(PETSc.NormType.INFINITY)
        for shift, weight in zip(*inverse_root_rule(self._lowest / 4, highest), strict=True):
            shifted = self._matrix.copy()
            shifted.shift(shift)
            solver = self._factorised(shifted)
            owned_by(solver, self._comm).append(shifted)
            yield weight, solver

    def _flat_directions(self, shape: np.ndarray) -> list[np.ndarray]:
        """Those components of a shape along which the matrix has no curvature."""
        width, found = self._space.dofmap.index_map_bs, []
        for component in range(width):
            direction = shape * (np.arange(len(shape)) % width == component)
            scaled = direction / self.unit
            largest = self._comm.allreduce(abs(scaled).max(initial=0.0), op=MPI.MAX)
            is_curved = np.any(abs(self._times(scaled))[shape != 0] > 1e-12 * largest)
            if largest and not anywhere(self._comm, is_curved):
                found.append(direction)
        return found

    def _factorised(self, matrix: PETSc.Mat) -> LinearSolver:
        # MUMPS counts the negative pivots only if it keeps the last block from ScaLAPACK.
        options = {"pc_type": "cholesky", "mat_mumps_icntl_13": 1}
        solver = LinearSolver(matrix, self._space, options)
        try:
            solver.factorise()
        except (SolveError, InputError) as error:
            raise self._unusable("leave more than a constant free") from error
        finally:
            solver.options.destroy()  # PETSc would complain at exit of any that it had no use for
        pc = solver.ksp.getPC()
        factor, is_mumps = pc.getFactorMatrix(), pc.getFactorSolverType() == "mumps"
        if factor.getMumpsInfog(12) if is_mumps else factor.getInertia()[0]:
            raise self._unusable("are not convex here, or leave more than a constant free")
        return solver

    def _solve(self, solver: LinearSolver, rows: np.ndarray) -> np.ndarray:
        if self._comm.size == 1 or len(rows) == 1:
            return np.array([solver.solve(row) for row in rows])
        sizes = self._matrix.getSizes()[0], (None, len(rows))
        right = PETSc.Mat().createDense(sizes, comm=self._matrix.comm).setUp()
        right.getDenseArray()[:] = rows.T
        right.assemble()
        solution = right.duplicate()
        solver.ksp.matSolve(right, solution)
        result = solution.getDenseArray().T.copy()
        right.destroy()
        solution.destroy()
        return result

    def _lowest_eigenvalue(self) -> float:
        vector = np.random.default_rng(self._comm.rank).uniform(0.0, 1.0, len(self.unit))
        for _ in range(8):
            vector = self._solver.solve(vector / self._dot(vector, vector) ** 0.5)
        return self._dot(vector, vector) ** -0.5

    def _times(self, vector: np.ndarray) -> np.ndarray:
        self._in.array[:] = vector
        self._matrix.mult(self._in, self._out)
        return self._out.array_r.copy()

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(total(self._comm, first @ second))

    def _unusable(self, fault: str) -> InputError:
        return InputError(
            f"The regularisers of '{self.name}' {fault}, so they are no Gaussian prior. Add "
            "tikhonov of the field, with a weight of one over the variance that you expect."
        )


def rows_at_once(comm: MPI.Comm, local_size: int) -> int:
    return max(_ENTRIES_AT_ONCE // max(comm.allreduce(local_size, op=MPI.MAX), 1), 16)
