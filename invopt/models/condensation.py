"""Static condensation: solves steps with the unknowns that are local to a cell eliminated.

Those are a material's internal variables, for example. Newton's method then sees only the others,
which are called outer here, such as the displacement. At each of its trial points the local
unknowns are solved for, as in a return map, and its matrix is their Schur complement: the
consistent tangent. That is as sparse as an elastic matrix and often symmetric, so Cholesky or
multigrid applies. The sweeps still see the whole system, so their derivatives stay exact.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from invopt.algebra import symbolic
from invopt.algebra.assembly import SystemMatrix
from invopt.algebra.form_operator import LinearForm
from invopt.algebra.operators import Combination, Operator, Variable
from invopt.errors import InputError, SolveError
from invopt.models.compiled.integrals import Integrand
from invopt.models.compiled.local_unknowns import LocalUnknowns
from invopt.models.compiled.operator import CompiledOperator
from invopt.models.compiled.patches import Patches
from invopt.models.compiled.restating import of_integrand
from invopt.models.compiled.stage import Columns
from invopt.models.jacobian import Jacobian, Matrices
from invopt.models.model_operators import ModelOperators
from invopt.models.rule import Rule, State
from invopt.models.step_solver import Completion, StepSolver
from invopt.models.tolerances import NEARLY_NEGLIGIBLE
from invopt.ranks import anywhere, total

import numpy as np
import ufl

# If condensing stiffens the matrix by this factor it acts as a penalty, as a nearly incompressible
# pressure does. That would lose as many digits, which solving for all unknowns together does not.
_MOST_STIFFENING = 1e4
_MOST_REMEMBERED = 4  # trial points of a step, with their local unknowns


class NotCondensableError(InputError):
    """The local equations cannot be solved by themselves here. Newton's method gives up at once."""


class Condensation:
    """Splits a residual into the integrals that hold local unknowns, and the rest. Collective.

    Raises `UnsuitableError` if there is nothing to condense.

    Attributes:
        rest: The matrices of the integrals that hold no local unknown, on the other unknowns.
        residual: The whole residual, with the integrals that do hold any in compiled code.
        outer_residual: Its part on the outer unknowns, which is all that Newton's method reads.
        variables: What the matrix of those depends on.
    """

    def __init__(self, link: ModelOperators, given: Matrices) -> None:
        loaded = [(link.model.field_of(load), load.space) for load in link.model.loads]
        local, self.given = LocalUnknowns(given, loaded), given
        chosen = {id(piece.integral) for piece in local.pieces}
        inner, outer = (
            _parts(link, lambda i: id(i) in chosen),
            _parts(link, lambda i: id(i) not in chosen),
        )
        self.rest = replace(given, blocks=outer, layout=local.layout_of_the_rest(), is_partial=True)
        integrands = [integrand for region in local.regions for integrand in region.integrands]
        columns = Columns(v for integrand in integrands for v, _ in integrand.inputs.values())
        self.patches = [Patches(local, region, columns) for region in local.regions]
        moving, plain = [y for y in given.states if y is not None], link.layout.joined(inner)
        self.residual = self.outer_residual = link.residual
        self.variables = [v for _, form in inner for v in _read_by_matrix(form, moving)]
        others = [link.layout.joined(forms)] if (forms := [*outer, *link.loads]) else []

        def restated(tests: Callable[[Integrand], Any]) -> Operator:
            parts = [of_integrand(own, given.layout.parts, tests(own)) for own in integrands]
            operators = [CompiledOperator(plain, parts, columns), *others]
            return Combination([(operator, None) for operator in operators])

        if plain.degree_in(link.states) > 1:  # a linear one is only products with fixed matrices
            self.residual, self.outer_residual = (
                restated(lambda _: None),
                restated(local.outer_tests),
            )


class CondensedJacobian(Jacobian):
    """The Schur complement, with the local eliminations that turn it into the whole matrix.

    `matrix` and `solve_owned` have the outer unknowns alone, and `correction` has them all.
    """

    def __init__(self, condensation: Condensation, options: Mapping[str, Any]) -> None:
        self._patches, self._whole = condensation.patches, condensation.given.layout
        super().__init__(condensation.rest, options, condensation.variables)
        self.has_worked = False

    def assemble(self) -> None:
        sums = np.array([patches.condense(self._gain) for patches in self._patches]).sum(axis=0)
        failures, after, before = total(self.layout.comm, sums)
        super().assemble()  # PETSc's line search reads the matrix in any case
        if failures or after > _MOST_STIFFENING * before:
            raise NotCondensableError
        self.has_worked = True

    def reduced(self, dual: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        dual = self._gathered(dual)
        pairs = zip(self._patches, self.factors.local, strict=True)
        local = sum(p.condensed_source(eliminated, dual, transposed) for p, eliminated in pairs)
        return self.layout.free_part(dual + local, self.held)

    def _completed(self, solution: np.ndarray, dual: np.ndarray, transposed: bool) -> np.ndarray:
        outer, dual = self.layout.spread(solution), self._gathered(dual)
        pairs = zip(self._patches, self.factors.local, strict=True)
        whole = outer + sum(
            p.recovered(eliminated, dual, outer, transposed) for p, eliminated in pairs
        )
        return self._whole.spread(self._whole.own(whole))

    def _gathered(self, dual: np.ndarray) -> np.ndarray:
        """The same sums, with those of a cell's local entries wholly on the cell's rank."""
        if self.layout.comm.size == 1:
            return dual
        gathered = np.zeros_like(dual)
        gathered[self._whole.entries] = self._whole.collect(dual)
        return gathered

    def _system_matrix(self) -> SystemMatrix:
        return SystemMatrix(self.layout, self._blocks, self._patches)

    def _local_factors(self) -> list[np.ndarray]:
        return [patches.eliminated for patches in self._patches]


class _Trial(NamedTuple):
    """Newton's unknowns, each region's local ones, and the whole z, which is None for a guess."""

    outer: np.ndarray
    local: list[np.ndarray]
    solved: np.ndarray | None


class _ReturnMap:
    """Completes Newton's unknowns to the whole z of one step, by solving for the local ones.

    Each local solve starts from the nearest point that has been solved, moved on to first order.
    """

    def __init__(self, solver: "CondensedSolver", rule: Rule, base: State, previous: State) -> None:
        assert solver.newton is not None
        self._link, self._jacobian, self._rule = solver.link, solver.jacobian, rule
        self._patches, self._base = solver.condensation.patches, base
        self._largest = solver.newton.components.largest  # each component has its own units
        self._stale_version = self._jacobian.factors.version  # of the last step's factors
        last = self._link.chosen(previous, rule.solved)
        trend = self._link.layout.join(rule.predicted_change(previous))
        self._points = [self._split(z) for z in ([last] if trend is None else [last, last + trend])]
        self._last_local = last - self._jacobian.layout.spread(self._points[0].outer)
        self.has_failed = False

    def __call__(self, outer: np.ndarray) -> np.ndarray:
        """z, which is all NaN if a local solve fails on any rank. Collective."""
        link, points = self._link, self._points
        whole, lasts = link.layout, points[0].local
        gaps = total(whole.comm, np.array([np.sum((outer - p.outer) ** 2) for p in points]))
        near = points[len(gaps) - 1 - int(np.argmin(gaps[::-1]))]
        if near.solved is not None and gaps.min() == 0:
            return near.solved
        spread = self._jacobian.layout.spread(outer)
        local, is_solved = self._predicted(near, outer)
        if not is_solved:
            link.load(link.completed(self._rule, self._base, spread))
            starts = zip(self._patches, lasts, local, strict=True)
            local = [p.solve(self._rule.gain or (), last, guess) for p, last, guess in starts]
        changes = zip(self._patches, local, lasts, strict=True)
        change = sum(p.from_patches @ (now - last) for p, now, last in changes)
        solved = whole.spread(whole.own(spread + self._last_local + change))
        if anywhere(whole.comm, np.isnan(solved.sum())):
            self.has_failed = True
            return np.full_like(solved, np.nan)
        points[1:] = [*points[1:], _Trial(outer, local, solved)][-_MOST_REMEMBERED:]
        return solved

    def _split(self, unknown: np.ndarray) -> _Trial:
        local = [patches.to_patches @ unknown for patches in self._patches]
        return _Trial(self._jacobian.layout.own(unknown), local, None)

    def _predicted(self, near: _Trial, outer: np.ndarray) -> tuple[list[np.ndarray], bool]:
        """The local unknowns to first order, and whether the move is short enough for that."""
        factors = self._jacobian.factors
        if near.solved is None or factors.version == self._stale_version or not factors.local:
            return near.local, False
        move = self._jacobian.layout.spread(outer - near.outer)
        parts = zip(self._patches, factors.local, near.local, strict=True)
        local = [z + patches.response(eliminated, move) for patches, eliminated, z in parts]
        lengths, sizes = self._largest(outer - near.outer, outer)
        return local, bool(np.all(lengths <= NEARLY_NEGLIGIBLE * sizes))


class CondensedSolver(StepSolver):
    """Solves a step with condensation where it can, and otherwise for all unknowns at once.

    If the very first matrix cannot be condensed, no later one is tried.
    """

    jacobian: CondensedJacobian

    def __init__(self, link: ModelOperators, condensation: Condensation) -> None:
        self.condensation, self._is_given_up = condensation, False
        self._return_maps: list[_ReturnMap] = []  # those of the step under way
        super().__init__(link, condensation.rest)

    def solve(self, rule: Rule, base: State, previous: State) -> np.ndarray:
        try:
            return self._condensed_if_possible(StepSolver.solve, rule, base, previous)
        finally:
            self._return_maps.clear()

    def factorised(self, rule: Rule, step: int | None) -> Jacobian:
        return self._condensed_if_possible(StepSolver.factorised, rule, step)

    def _condensed_if_possible[T](self, method: Callable[..., T], *arguments: Any) -> T:
        try:
            if not self._is_given_up:
                return method(self, *arguments)
        except NotCondensableError:
            self._is_given_up = not self.jacobian.has_worked
        except SolveError:
            if not any(return_map.has_failed for return_map in self._return_maps):
                raise
        return method(self._monolithic, *arguments)

    def jacobians(self) -> list[Jacobian]:
        whole = self._monolithic.jacobians() if "_monolithic" in vars(self) else []
        return whole if self._is_given_up else [self.jacobian, *whole]

    @cached_property
    def _monolithic(self) -> StepSolver:
        return StepSolver(self.link, self.condensation.given)

    def _made_jacobian(self, matrices: Matrices, options: Mapping[str, Any]) -> Jacobian:
        return CondensedJacobian(self.condensation, options)

    def _residual(self) -> np.ndarray:
        return self.condensation.outer_residual.value()

    def _completion(self, rule: Rule, base: State, previous: State) -> Completion:
        self._return_maps.append(_ReturnMap(self, rule, base, previous))
        return self._return_maps[-1]


def _parts(
    link: ModelOperators, is_chosen: Callable[[ufl.Integral], bool]
) -> list[tuple[int, LinearForm]]:
    """Some integrals of the residual, each form's as an operator."""
    parts = []
    for field, whole in link.blocks:
        if integrals := list(filter(is_chosen, whole.form.integrals())):
            read = symbolic.inputs(form := ufl.Form(integrals))
            inputs = [variable for variable in whole.inputs if variable.symbol in read]
            parts.append((field, LinearForm(form, inputs, stepping=link.graph.stepping)))
    return parts


def _read_by_matrix(form: LinearForm, moving: Sequence[Variable]) -> Sequence[Variable]:
    return form.inputs if form.degree_in(moving) > 1 else form.read_by_jacobian(moving)
