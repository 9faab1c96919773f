"""The preconditioner of Krylov steps.

For a field or a curve it is the Hessian of the regulariser. The data add curvature to that in only
a limited number of directions, whatever the mesh (Flath and others, 2011). All else gets its lumped
mass. Directions from earlier steps improve it by block BFGS updates (Morales and Nocedal, 2000).
"""

from contextlib import suppress

from invopt.algebra.petsc_objects import owned_by
from invopt.algebra.solver import LinearSolver
from invopt.derivatives.prior_root import root_of_regulariser
from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.optimize.geometry import mass_of_history, smoothest_waves
from invopt.optimize.objective import Objective, Point
from invopt.parameters.parameter import Parameter
from invopt.parameters.piecewise import knots_of
from invopt.ranks import anywhere, total

import numpy as np
from petsc4py import PETSc


class UnsuitableError(ArithmeticError):
    """A parameter has no regulariser, or one that is not convex."""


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

    @property
    def is_complete(self) -> bool:
        """Whether there are fields or curves, and each has a regulariser."""
        return len(self._blocks) == len(self._variables.functions) > 0

    def update(self, point: Point) -> None:
        """Follow the regularisers to a new point. One that has not changed is not asked again."""
        self._objective.visit(point.x)
        for parameter in list(self._changing):
            part, old = self.design.slices[parameter.name], self._blocks.pop(parameter.name, None)
            with suppress(UnsuitableError):
                new = _Block(self._objective, point, parameter)
                is_same = old and new.matrix.equal(old.matrix)
                self._blocks[parameter.name] = old if old and is_same else new
                if is_same and self._variables.largest((point.x - self._updated_at)[part]):
                    self._changing.remove(parameter)
        self._updated_at = point.x

    def solve(self, vector: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The inverse of the rows and columns of the free entries, times a vector."""
        with suppress(SolveError):
            if self.design.dot(vector, solution := self._two_loops(vector * free, free)) >= 0:
                return solution
        self.drop_regularisers()  # one of them is not convex
        return self._two_loops(vector * free, free)

    def _two_loops(self, vector: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The recursion of L-BFGS, with a whole set of directions in each update."""
        comm, amounts = self.design.comm, []
        for directions, products in reversed(self._memory):
            amounts.append(total(comm, directions @ vector))
            vector = vector - amounts[-1] @ products
        curvature = max((block.curvature for block in self._blocks.values()), default=1.0)
        solution = (vector := vector * free) / (curvature * self._variables.share)
        for name, block in self._blocks.items():
            part = self.design.slices[name]
            solution[part] = block.solve(vector[part], free[part]) * free[part]
        for directions, products in self._memory:
            solution += (amounts.pop() - total(comm, products @ solution)) @ directions
        return solution * free

    def remember(self, directions: np.ndarray, products: np.ndarray) -> None:
        self._memory = [*self._memory, (directions, products)][-const.MOST_UPDATES :]
        while sum(len(kept) for kept, _ in self._memory) > self.capacity:
            self._memory.pop(0)

    def forget(self) -> None:
        self._memory = []

    def drop_regularisers(self) -> None:
        """Use the mass alone from now on, and free the matrices."""
        self._changing, self._blocks, self._memory = [], {}, []


class _Block:
    """One parameter's regulariser in the scaled variables, with enough mass to make it definite.

    Attributes:
        curvature: What the matrix gives to a smooth change of size one.
    """

    def __init__(self, objective: Objective, point: Point, parameter: Parameter) -> None:
        reduced, design = objective.reduced, objective.reduced.design
        if (matrix := reduced.regulariser(point.weights, parameter)) is None:
            raise UnsuitableError
        self._root = root_of_regulariser(reduced, point.weights, parameter, matrix)
        self.matrix, self._comm, (work, image) = matrix, design.comm, matrix.createVecs()
        (owned := owned_by(self, design.comm)).extend([matrix, work, image])

        def times(vector: np.ndarray | float) -> np.ndarray:
            work.array[:] = vector
            matrix.mult(work, image)
            return image.array_r.copy()

        part, dot = design.slices[parameter.name], design.dot
        slope, share = objective.variables.slope(point.x)[part], objective.variables.share[part]
        work.array[:] = slope
        matrix.diagonalScale(work, work)
        matrix.getDiagonal(work)
        if not (0 < (trace := work.sum()) < np.inf and work.min()[1] >= -const.NOISE * trace):
            raise UnsuitableError
        waves = smoothest_waves(design, parameter)
        curvature = max(dot(wave, times(wave)) / (dot(wave, share * wave) or 1.0) for wave in waves)
        self.curvature = curvature = curvature if curvature > const.NOISE * trace else trace
        if self._root:  # the matrix is definite as it is
            self._root.scale_columns(slope)
        else:
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            if parameter.is_field and knots_of(parameter):
                # A cost on the rate leaves every steady field free, so the mass must serve those.
                mass = mass_of_history(design, parameter)
                matrix.axpy(const.HISTORY_MASS_SHIFT * curvature, mass)
                mass.destroy()
            # Row sums are a constant's curvature, and are negative for a regulariser of log(p).
            work.array[:] = np.maximum(const.MASS_SHIFT * curvature * share - times(1.0), 0)
            matrix.setDiagonal(work, PETSc.InsertMode.ADD_VALUES)
        owned.append(restricted := matrix.duplicate())
        restricted.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._solver = LinearSolver(restricted, parameter.function_space)
        self._free: np.ndarray | None = None

    def solve(self, vector: np.ndarray, free: np.ndarray) -> np.ndarray:
        if self._root and not anywhere(self._comm, not free.all()):
            return self._root.solve(self._root.solve(vector, True), False)
        if anywhere(self._comm, self._free is None or np.any(free != self._free)):
            self.matrix.copy(self._solver.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            rows = self.matrix.getOwnershipRange()[0] + np.flatnonzero(~free)
            self._solver.matrix.zeroRowsColumns(rows.astype(PETSc.IntType), self.curvature)
            self._solver.factorise()
            self._solver.ksp.setTolerances(rtol=const.PRECONDITIONER_TOLERANCE)
            self._free = free.copy()
        return self._solver.solve(vector)
