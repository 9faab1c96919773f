"""Solves with a regulariser's Hessian by way of its square root L, where the Hessian is L'L."""

from functools import cached_property

from invopt.algebra.petsc_objects import owned_by
from invopt.algebra.solver import LinearSolver
from invopt.derivatives.reduced import Reduced
from invopt.parameters.parameter import Parameter

import numpy as np
from petsc4py import PETSc

_ROUND_OFF = 1e-10


class Root:
    """A square matrix L over a field's owned entries, which it takes over. Collective.

    For `matern`, L is of second order and L'L of fourth. So L is far cheaper to factorise, suits
    multigrid, and keeps its digits on a fine mesh.
    """

    def __init__(self, matrix: PETSc.Mat, field: Parameter) -> None:
        self.matrix, self._space = matrix, field.function_space
        self.comm, (self._in, self._out) = self._space.mesh.comm, matrix.createVecs()
        owned_by(self, self.comm).extend([matrix, self._in, self._out])

    def scale_columns(self, factors: np.ndarray) -> None:
        """Change the variables, before any solve."""
        self._in.array[:] = factors
        self.matrix.diagonalScale(None, self._in)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """L'L times a vector."""
        self._in.array[:] = vector
        self.matrix.mult(self._in, self._out)
        self.matrix.multTranspose(self._out, self._in)
        return self._in.array_r.copy()

    def solve(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        """The inverse of L, or of L', times a vector."""
        return self._solver.solve(vector, transposed=transposed)

    @cached_property
    def _solver(self) -> LinearSolver:
        solver = LinearSolver(self.matrix, self._space)
        solver.factorise()
        return solver


def root_of_regulariser(
    reduced: Reduced, weights: np.ndarray, field: Parameter, hessian: PETSc.Mat
) -> Root | None:
    """The root of a field's regularisers, if there is one and it gives all of their Hessian."""
    if not field.is_field or (matrix := reduced.regulariser(weights, field, root=True)) is None:
        return None
    root, (probe, gap) = Root(matrix, field), hessian.createVecs()
    probe.set(1.0)
    probe.array[:] += np.random.default_rng(root.comm.rank).uniform(-1, 1, probe.local_size)
    hessian.mult(probe, gap)
    size = gap.norm()
    gap.array[:] -= root.times(probe.array_r)
    is_whole = gap.norm() < _ROUND_OFF * size
    probe.destroy()
    gap.destroy()
    return root if is_whole else None
