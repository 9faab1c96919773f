"""The matrices and operators of a linear residual K u + C v + M a, for modes and responses.

u, v and a are no states of the problem. They are *inner* variables, for which an `Implicit`
operator solves at each mode or frequency.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import batched
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.assembly import Block, SystemMatrix
from invopt.algebra.counts import Counts
from invopt.algebra.graph import Graph
from invopt.algebra.layout import Layout
from invopt.algebra.linear_map import RankSum, placement
from invopt.algebra.operators import Combination, Operator, same
from invopt.algebra.petsc_objects import owned_by
from invopt.algebra.stages import Rows
from invopt.domain.points import locate
from invopt.errors import InputError
from invopt.ranks import anywhere

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from ufl.core.expr import Expr


class Vibration:
    """The operators, the numbering and the matrices of such a residual, in one graph.

    The operators read copies of the user's functions, which may be another model's states too.

    Args:
        equations: For each of the layout's spaces, the part of the residual that it tests.
        states: The fields, and then for each of their rates that the residual may hold, as many.
        held: The entries that Dirichlet conditions hold.

    Attributes:
        inner: The variables of the copies.
        linear: The part of the residual that holds them.
        inputs: The other variables that the solution depends on.
        held: Those of this rank's unknowns that Dirichlet conditions hold.
        holding: The rows of a matrix with ones on the diagonal of the held entries.
    """

    def __init__(
        self,
        graph: Graph,
        equations: Sequence[ufl.Form],
        states: Sequence[fem.Function],
        layout: Layout,
        held: np.ndarray,
    ) -> None:
        self.comm, self.layout, self.size, self.counts = graph.comm, layout, layout.size, Counts()
        self._copies = {state: fem.Function(state.function_space) for state in states}
        self.inner = list(map(graph.inner, self._copies.values()))
        self._forms = graph.blocks(map(self.linear_part, equations))
        self.linear = layout.joined(self._forms)
        self.inputs = [variable for variable in self.linear.inputs if variable not in self.inner]
        self._solved_at: list[np.ndarray] | None = None
        self.held = layout.positions(held)
        self._is_free = ~np.isin(np.arange(layout.owned), self.held)
        self._first = sum(self.comm.allgather(layout.owned)[: self.comm.rank])
        self.holding = sparse.diags_array(
            1.0 - self._is_free, offsets=self._first, shape=(layout.owned, layout.total)
        ).tocsr()

    def whole[T: (Expr, ufl.Form)](self, given: T) -> T:
        """An expression or a form, with the copies in place of the user's functions."""
        return symbolic.substituted(_lowered(given), self._copies)

    def linear_part[T: (Expr, ufl.Form)](self, given: T) -> T:
        """Like `whole`, but without the terms that hold none of the functions, such as loads."""
        given = _lowered(given)
        read = (symbol for symbol in symbolic.inputs(given) if symbol in self._copies)
        return sum(symbolic.lowered(ufl.derivative(given, y, self._copies[y])) for y in read)

    def rows(self, operators: Sequence[Operator], size: int | None = None) -> Rows:
        """Some operators of the inner variables. By default, their output is a residual."""
        return Rows(operators, self.inner, self.size if size is None else size)

    def reading(self, graph: Graph, given: Expr | ufl.Form, points: np.ndarray | None) -> Operator:
        """A scalar form, or an expression at some points. Every rank gets all the values."""
        if points is None:
            return Combination([(graph.form(given), RankSum(self.comm))])
        located, width = locate(graph.mesh_for(given), points), int(np.prod(given.ufl_shape))
        if not located.found.all():
            lost = tuple(points[np.argmin(located.found)].tolist())
            raise InputError(f"The point {lost} lies outside the mesh.")
        places = (width * located.owned[:, None] + np.arange(width)).ravel()
        own = graph.at_points(given, located.sites), placement(places, width * len(points))
        return Combination([(Combination([own]), RankSum(self.comm))])

    def is_solved(self) -> bool:
        """Whether the inputs have the values that they had at `mark_solved`. Collective."""
        then, now = self._solved_at, (variable.array for variable in self.inputs)
        is_same = then is not None and all(map(lambda a, b: a is b or same(a, b), then, now))
        if anywhere(self.comm, not is_same):
            self._solved_at = None
        return self._solved_at is not None

    def mark_solved(self) -> None:
        self._solved_at = [variable.array for variable in self.inputs]

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """The primal array with these unknowns, and zero on the held ones."""
        return self.layout.spread(owned * self._is_free)

    def matrices(self) -> list[sparse.csr_array]:
        """This rank's rows of K and of the others, with zeros for the held unknowns."""
        return [self._assembled(system) for system in self._systems]

    def diagonal(self, rows: sparse.csr_array) -> np.ndarray:
        return rows.diagonal(self._first) if rows.shape[0] else np.zeros(0)

    @cached_property
    def _systems(self) -> list[SystemMatrix]:
        systems, owned = [], owned_by(self, self.comm)
        for level in batched(self.inner, len(self.layout.parts)):
            blocks = (
                Block(row, column, form.bilinear(variable))
                for row, form in self._forms
                for column, variable in enumerate(level)
            )
            kept = [block for block in blocks if not block.form.empty()]
            systems.append(SystemMatrix(self.layout, kept))
            owned.append(systems[-1].petsc)
        return systems

    def _assembled(self, system: SystemMatrix) -> sparse.csr_array:
        system.assemble()
        free = system.petsc.createVecRight()
        free.array_w[:] = self._is_free
        system.petsc.diagonalScale(free, free)
        free.destroy()
        starts, columns, values = system.petsc.getValuesCSR()
        return sparse.csr_array((values, columns, starts), self.holding.shape)


def distributed(rows: sparse.csr_array, comm: MPI.Comm) -> PETSc.Mat:
    """The square matrix of which each rank has some rows. The caller destroys it."""
    rows.sort_indices()
    pattern = (array.astype(PETSc.IntType) for array in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=(*pattern, rows.data), comm=comm)


def _lowered(given: Any) -> Any:
    """Lowered and, if it is a form, with a quadrature rule that all its parts then share."""
    is_form = isinstance(given, ufl.Form)
    return symbolic.with_fixed_quadrature(given) if is_form else symbolic.lowered(given)
