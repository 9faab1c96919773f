"""The preconditioner of Krylov steps.

For a field or a curve it is the Hessian of the regulariser. The data add curvature to that in only
a limited number of directions, whatever the mesh (Flath and others, 2011). All else gets its lumped
mass. Directions from earlier steps improve it by block BFGS updates (Morales and Nocedal, 2000).
"""

from invopt.algebra.solver import LinearSolver
from invopt.derivatives.prior_root import Root, root_of_regulariser
from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.optimize.geometry import mass_of_history, smoothest_waves
from invopt.optimize.objective import Objective, Point
from invopt.parameters.design import Design
from invopt.parameters.parameter import Parameter
from invopt.parameters.piecewise import knots_of
from invopt.ranks import anywhere, total

import numpy as np
from petsc4py import PETSc


class IndefiniteError(ArithmeticError):
    """A regulariser is not convex, so it cannot serve as a preconditioner."""


class Preconditioner:
    """A symmetric positive definite matrix over the scaled variables.

    Attributes:
        capacity: How many directions may be kept.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective, self._variables = objective, objective.variables
        self.design = design = objective.variables.design
        room = int(const.MOST_STORED_NUMBERS * design.comm.size / (2 * design.size))
        self.capacity = min(max(room, const.FEWEST_DIRECTIONS), const.MOST_DIRECTIONS, design.size)
        self._changing, self._updated_at = list(self._variables.functions), self._variables.start
        self._blocks: dict[str, _Block] = {}
        self._memory: list[tuple[np.ndarray, np.ndarray]] = []
        self._diagonal = self._variables.share

    @property
    def is_complete(self) -> bool:
        """Whether there are fields or curves, and each has a regulariser."""
        return len(self._blocks) == len(self._variables.functions) > 0

    def update(self, point: Point) -> None:
        """Follow the regularisers to a new point. One that has not changed is not asked again."""
        self._objective.visit(point.x)
        slope, share = self._variables.slope(point.x), self._variables.share
        for parameter in list(self._changing):
            part, old = self.design.slices[parameter.name], self._blocks.pop(parameter.name, None)
            matrix = (reduced := self._objective.reduced).regulariser(point.weights, parameter)
            root = matrix and root_of_regulariser(reduced, point.weights, parameter, matrix)
            new = matrix and _block(matrix, root, self.design, parameter, slope[part], share[part])
            if new and old and new.matrix.equal(old.matrix):
                new, old = old, new
                if anywhere(self.design.comm, np.any(point.x[part] != self._updated_at[part])):
                    self._changing.remove(parameter)
            if old:
                old.destroy()
            if new:
                self._blocks[parameter.name] = new
        self._updated_at = point.x
        self._diagonal = share * max((b.curvature for b in self._blocks.values()), default=1.0)

    def solve(self, vector: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The inverse of the rows and columns of the free entries, times a vector."""
        solution = (vector := vector * free) / self._diagonal
        for name, block in self._blocks.items():
            part = self.design.slices[name]
            solution[part] = block.solve(vector[part], free[part])
        return solution * free

    def recall(self, vector: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Like `solve`, after an update for each set of remembered directions, if there are any."""
        comm, amounts, vector = self.design.comm, [], vector * free
        for directions, products in reversed(self._memory):
            amounts.append(total(comm, directions @ vector))
            vector = vector - amounts[-1] @ products
        solution = self.solve(vector, free)
        for directions, products in self._memory:
            solution += (amounts.pop() - total(comm, products @ solution)) @ directions
        return solution * free

    def remember(self, directions: np.ndarray, products: np.ndarray) -> None:
        self._memory = [*self._memory, (directions, products)][-const.MOST_UPDATES :]
        while sum(len(kept) for kept, _ in self._memory) > self.capacity:
            self._memory.pop(0)

    def forget(self) -> None:
        self._memory = []

    def drop_regularisers(self) -> bool:
        """Use the mass alone from now on, and free the matrices. Says whether there were any."""
        blocks, self._changing, self._blocks, self._memory = self._blocks, [], {}, []
        for block in blocks.values():
            block.destroy()
        return bool(blocks)


class _Block:
    """One parameter's matrix, and the `curvature` that it gives to a smooth change of size one."""

    def __init__(
        self, matrix: PETSc.Mat, parameter: Parameter, curvature: float, root: Root | None = None
    ) -> None:
        self.matrix, self.curvature, self._root = matrix, curvature, root
        self._free: np.ndarray | None = None
        self._restricted = matrix.duplicate()
        self._restricted.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._solver = LinearSolver(self._restricted, parameter.function_space)

    def solve(self, vector: np.ndarray, free: np.ndarray) -> np.ndarray:
        try:
            if self._root and not anywhere(self._root.comm, not free.all()):
                return self._root.solve(self._root.solve(vector, True), False)
            if anywhere(
                self.matrix.comm.tompi4py(), self._free is None or np.any(free != self._free)
            ):
                self.matrix.copy(self._restricted, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                rows = self.matrix.getOwnershipRange()[0] + np.flatnonzero(~free)
                self._restricted.zeroRowsColumns(rows.astype(PETSc.IntType), self.curvature)
                self._solver.factorise()
                self._solver.ksp.setTolerances(rtol=const.PRECONDITIONER_TOLERANCE)
                self._free = free.copy()
            return self._solver.solve(vector)
        except SolveError:
            raise IndefiniteError from None

    def destroy(self) -> None:
        for owned in (self._solver.ksp, self._restricted, self.matrix):
            owned.destroy()


def _block(
    matrix: PETSc.Mat,
    root: Root | None,
    design: Design,
    parameter: Parameter,
    slope: np.ndarray,
    share: np.ndarray,
) -> _Block | None:
    """Take over a regulariser, and add the mass that makes it definite in the scaled variables."""
    work, image = matrix.createVecs()

    def times(vector: np.ndarray | float) -> np.ndarray:
        work.array[:] = vector
        matrix.mult(work, image)
        return image.array_r.copy()

    work.array[:] = slope
    matrix.diagonalScale(work, work)
    matrix.getDiagonal(work)
    if not (0 < (trace := work.sum()) < np.inf and work.min()[1] >= -const.NOISE * trace):
        for owned in (matrix, work, image):
            owned.destroy()
        return None
    waves = smoothest_waves(design, parameter)
    curvature = max(design.dot(w, times(w)) / (design.dot(w, share * w) or 1.0) for w in waves)
    curvature = curvature if curvature > const.NOISE * trace else trace
    if root:  # the matrix is definite as it is
        root.scale_columns(slope)
        work.destroy()
        image.destroy()
        return _Block(matrix, parameter, curvature, root)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    if parameter.is_field and knots_of(parameter):
        # A cost on the rate leaves every steady field free, and the mass alone must serve those.
        matrix.axpy(
            const.HISTORY_MASS_SHIFT * curvature, mass := mass_of_history(design, parameter)
        )
        mass.destroy()
    # Row sums are the curvature of a constant, and are negative for a regulariser of log(p).
    least = const.MASS_SHIFT * curvature * share
    work.array[:] = np.maximum(least - times(1.0), 0)
    matrix.setDiagonal(work, PETSc.InsertMode.ADD_VALUES)
    work.destroy()
    image.destroy()
    return _Block(matrix, parameter, curvature)
