"""The Jacobian of a step, assembled and factorised only when no factors at hand will serve.

Factorising is most of a large run's cost. So three places are searched first: the last factors,
which serve if no input of the matrix has changed; those kept for the same step by an earlier sweep;
and those of another experiment with the same matrix.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.assembly import Block, SystemMatrix
from invopt.algebra.counts import Counts
from invopt.algebra.form_operator import LinearForm
from invopt.algebra.graph import Graph
from invopt.algebra.layout import Layout
from invopt.algebra.operators import Variable, stamps
from invopt.algebra.petsc_objects import owned_by
from invopt.algebra.solver import LinearSolver
from invopt.algebra.spaces import mesh_of
from invopt.errors import InputError, SolveError
from invopt.models.factors import Factors, KeptFactors, fingerprint

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc


@dataclass(frozen=True, eq=False)
class Damping:
    """A multiple of a fixed matrix, which continuation adds to a step's own."""

    matrix: PETSc.Mat
    vectors: tuple[PETSc.Vec, PETSc.Vec]
    held: np.ndarray
    factor: float = 1.0

    def times(self, unknown: np.ndarray) -> np.ndarray:
        operand, product = self.vectors
        operand.array_w[:] = unknown
        self.matrix.mult(operand, product)
        result = self.factor * product.array_r
        result[self.held] = 0.0
        return result


class HeldColumns:
    """The columns of a matrix that Dirichlet conditions hold, from before they are cleared."""

    def __init__(self, matrix: PETSc.Mat, held: np.ndarray, comm: MPI.Comm) -> None:
        self._whole, self._held, (first, end) = matrix, held, matrix.getOwnershipRange()
        places = np.arange(first, end, dtype=PETSc.IntType)
        self._places = [
            PETSc.IS().createGeneral(own, matrix.comm) for own in (places, places[held])
        ]
        self._columns = PETSc.Mat()
        owned_by(self, comm).extend([*self._places, self._columns])

    def take(self) -> None:
        self._whole.createSubMatrix(*self._places, self._columns)

    def times(self, change: np.ndarray) -> np.ndarray:
        """What a change of the held unknowns adds to the residual of the others. Collective."""
        operand, product = self._columns.createVecs()
        operand.array_w[:] = change[self._held]
        self._columns.mult(operand, product)
        result = product.array_r.copy()
        result[self._held] = 0.0
        for vector in (operand, product):
            vector.destroy()
        return result


@dataclass(frozen=True)
class Matrices:
    """What the matrices of one kind of step are made from.

    Attributes:
        blocks: The forms of the residual, each with the field that tests it.
        states: The y_i, with None for those whose gain is always zero.
        held: The local entries that Dirichlet conditions hold.
        is_partial: The blocks are only those that condensation has left.
    """

    graph: Graph
    blocks: Sequence[tuple[int, LinearForm]]
    states: Sequence[Variable | None]
    layout: Layout
    held: np.ndarray
    counts: Counts
    is_partial: bool = False


class Jacobian:
    """The matrix A = sum of gain[i] dR/dy_i, on the unknowns that no Dirichlet condition holds.

    Attributes:
        held: Those of this rank's unknowns that are held. Solutions are zero there.
        kept: The factors of a run's steps, for its adjoint and its tangents.
        held_columns: If set, those of the matrix that was last assembled and factorised here.
    """

    is_exact = True
    advice = (
        "Take a shorter time step or load step, start from a better state, or bound the parameters."
    )

    def __init__(
        self, given: Matrices, options: Mapping[str, Any], others: Sequence[Variable] = ()
    ) -> None:
        """`others` are the variables that the matrix depends on besides the blocks' inputs."""
        self.given, self.layout, self._options = given, given.layout, options
        self.held = self.layout.positions(given.held)
        self._gain = np.ones(len(given.states))
        self._constants: dict[ufl.Mesh, fem.Constant] = {}
        self._blocks = self._derived_blocks()
        read = dict.fromkeys(s for block in self._blocks for s in symbolic.inputs(block.form))
        by_symbol = {v.symbol: v for _, form in given.blocks for v in form.inputs}
        self._variables = [by_symbol[symbol] for symbol in read if symbol in by_symbol]
        self._variables += others
        self._is_plain = self.is_exact and not given.is_partial
        self._system = self._system_matrix()
        self.matrix = self._system.petsc
        self._inputs = [v for v in self._variables if not v.fast and v not in given.states]
        is_reused = not any(variable.fast for variable in self._variables)
        self._own = self.factors = Factors(self.matrix, self.layout, options, is_reused=is_reused)
        self.kept = KeptFactors(self._own, self.layout, options)
        self.held_columns: HeldColumns | None = None
        self._key: tuple | None = None
        self._checked: list[int] | None = None
        self._options_checked = False

    @property
    def solver(self) -> LinearSolver:
        return self.factors.solver

    @property
    def is_factorised(self) -> bool:
        return self._key is not None

    def update(
        self, gain: tuple[float, ...], damping: Damping | None = None, step: int | None = None
    ) -> None:
        """Bring the factorisation up to the variables' present values.

        Args:
            step: Says that the values are this step's of the last run.
        """
        key = (gain, damping, stamps(self._variables))
        if (*key, self.factors.version) == self._key:
            return
        if not (
            factors := self.kept.of_step(step)
            or (not damping and self._from_another_experiment(gain))
        ):
            factors = self._factorised(gain, damping, step)
        self.factors, self._key = factors, (*key, factors.version)

    def fill(self, gain: tuple[float, ...]) -> None:
        """Assemble the matrix afresh, without conditions. The factorisation is then out of date."""
        self._key = None
        self._own.forget()
        self._gain[:] = gain
        for constant in self._constants.values():
            constant.value[:] = gain
        self.assemble()

    @contextmanager
    def damping(self, gain: tuple[float, ...]) -> Iterator[Damping]:
        """A copy of the matrix at the variables' present values, without conditions."""
        self.fill(gain)
        damping = Damping(self.matrix.copy(), self.matrix.createVecs(), self.held)
        try:
            yield damping
        finally:
            for owned in (damping.matrix, *damping.vectors):
                owned.destroy()

    def assemble(self) -> None:
        self._system.assemble()

    def solve_owned(self, rhs: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The unknowns for one right-hand side, or for each row of a block."""
        self.given.counts.linear_solves += len(rhs) if rhs.ndim > 1 else 1
        try:
            solution = self.solver.solve(rhs, transposed=transposed)
        except SolveError:
            self._key = None
            self.factors.forget()
            raise
        if not self._options_checked:
            self.solver.options.check_used()
            self._options_checked = True
        solution[..., self.held] = 0.0
        return solution

    def correction(self, dual: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The x that solves A x + dual = 0, as a Newton step does for a residual."""
        return self.corrections([dual], transposed=transposed)[0]

    def corrections(
        self, duals: Sequence[np.ndarray], *, transposed: bool = False
    ) -> list[np.ndarray]:
        """`correction` for several at once, as one block of right-hand sides."""
        sources = [self.reduced(dual, transposed=transposed) for dual in duals]
        if len(duals) == 1:
            solutions: Any = [self.solve_owned(sources[0], transposed=transposed)]
        else:
            solutions = self.solve_owned(np.array(sources), transposed=transposed)
        return [self._completed(-x, d, transposed) for x, d in zip(solutions, duals, strict=True)]

    def reduced(self, dual: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The right-hand side of `solve_owned` for a dual array."""
        return self.layout.free_part(dual, self.held)

    def _completed(self, solution: np.ndarray, dual: np.ndarray, transposed: bool) -> np.ndarray:
        return self.layout.spread(solution)

    def _local_factors(self) -> list[np.ndarray]:
        return []

    def _system_matrix(self) -> SystemMatrix:
        return SystemMatrix(self.layout, self._blocks)

    def _factorised(
        self, gain: tuple[float, ...], damping: Damping | None, step: int | None
    ) -> Factors:
        self.fill(gain)
        if damping is not None:
            same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
            self.matrix.axpy(damping.factor, damping.matrix, same)
        rows = self.matrix.getOwnershipRange()[0] + self.held.astype(PETSc.IntType)
        if self.held_columns is not None:
            self.held_columns.take()
        self.matrix.zeroRowsColumns(rows, 1.0)
        self.given.counts.factorisations += 1
        factors = self.kept.room_for(step) or self._own
        # Once for each set of parameters is enough, and spares Newton's iterations the cost.
        inputs = stamps(self._inputs)
        values = None if damping else [self._gain.copy(), *(v.array for v in self._variables)]
        factors.factorise(values, check=inputs != self._checked)
        self._checked, factors.local = inputs, self._local_factors()
        return factors

    def _from_another_experiment(self, gain: tuple[float, ...]) -> Factors | None:
        """The factors of another experiment, if it has the very same matrix."""
        shared_factors = self.given.graph.shared
        if shared_factors is None or self._identity is None:
            return None
        signature, pattern = self._identity
        others = shared_factors.setdefault(signature, {})
        others[self._own] = pattern
        values = [np.array(gain), *(variable.array for variable in self._variables)]
        return next((f for f, p in others.items() if f.are_for(values, p == pattern)), None)

    @cached_property
    def _identity(self) -> tuple[tuple, bytes] | None:
        """What must agree besides the inputs' values. The first part is alike on all ranks."""
        is_nonlinear = any(y in self._variables for y in self.given.states)
        if not self._is_plain or is_nonlinear or self.held_columns:  # which others' factors lack
            return None
        forms = tuple((b.row, b.column, b.form.signature()) for b in self._blocks)
        # A form's signature numbers its own inputs, so it does not tell which the blocks share.
        places = {variable.symbol: place for place, variable in enumerate(self._variables)}
        reads = tuple(places.get(s) for b in self._blocks for s in symbolic.inputs(b.form))
        signature = forms, reads, repr(sorted(self._options.items())), self.layout.comm.size
        return signature, fingerprint([b.form for b in self._blocks], self.layout, self.held)

    def _derived_blocks(self) -> list[Block]:
        width, states = len(self.layout.spaces), self.given.states
        blocks = []
        for row, form in self.given.blocks:
            for column in range(width):
                moving = [(i, y) for i, y in enumerate(states) if y and i % width == column]
                integrals = [
                    self._weighted(integral, index)
                    for index, state in moving
                    for integral in form.bilinear(state).integrals()
                ]
                blocks += [Block(row, column, ufl.Form(integrals))] if integrals else []
        if not self.given.is_partial:
            self._check_all_solved({block.column for block in blocks})
        return blocks

    def _weighted(self, integral: ufl.Integral, index: int) -> ufl.Integral:
        if sum(y is not None for y in self.given.states) == 1:
            return integral  # the only gain is that of z itself
        if (domain := integral.ufl_domain()) not in self._constants:
            self._constants[domain] = fem.Constant(mesh_of(domain), self._gain.copy())
        return integral.reconstruct(self._constants[domain][index] * integral.integrand())

    def _check_all_solved(self, fields: set[int]) -> None:
        width = len(self.layout.spaces)
        for field in set(range(width)) - fields:
            names = " or ".join(f"'{y.symbol.name}'" for y in self.given.states[field::width] if y)
            raise InputError(
                f"The model must solve for its highest time derivative ({names}), but the residual "
                "does not depend on it. Use a model of lower order, such as LoadSteps."
            )
