"""Solves steps with the unknowns that are local to a cell condensed out.

Newton's method then sees only the others, such as the displacement. At each of its trial points the
local unknowns are solved for, as in a return map, and its matrix is their Schur complement: the
consistent tangent. That is as sparse as an elastic matrix and often symmetric, so Cholesky or
multigrid applies. The sweeps still see the whole system, so their derivatives stay exact.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.assembly import SystemMatrix
from invopt.algebra.form_operator import LinearForm
from invopt.algebra.operators import Combination, Operator, Variable
from invopt.errors import InputError, SolveError
from invopt.models.compiled.local_unknowns import LocalUnknowns
from invopt.models.compiled.operator import CompiledOperator
from invopt.models.compiled.patches import Patches
from invopt.models.compiled.restating import of_integrand
from invopt.models.compiled.stage import Columns
from invopt.models.jacobian import Jacobian, Matrices
from invopt.models.model_operators import ModelOperators
from invopt.models.rule import Rule, State
from invopt.models.step_solver import StepSolver
from invopt.models.tolerances import NEARLY_NEGLIGIBLE
from invopt.ranks import anywhere, total

import numpy as np
import ufl

# A condensed matrix that is so much stiffer is a penalty, as from a nearly incompressible pressure.
# It would lose as many digits, which solving for all unknowns together does not.
_MOST_STIFFENING = 1e4
_MOST_REMEMBERED = 4  # trial points of a step, with their local unknowns


class NotCondensableError(InputError):
    """The local equations cannot be solved by themselves here. Newton's method gives up at once."""


class Condensation:
    """Raises `UnsuitableError` if a kind of step has nothing to condense. Collective.

    Attributes:
        rest: The matrices of the integrals that hold no local unknown, on the other unknowns.
        residual: The whole residual, with the integrals that do hold any in compiled code.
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
        moving, plain = [y for y in given.states if y is not None], link.joined(inner)
        self.residual: Operator = link.residual
        self.variables = [v for _, form in inner for v in _read_by_matrix(form, moving)]
        if plain.degree_in(link.states) > 1:  # a linear one is only products with fixed matrices
            parts = [of_integrand(integrand, given.layout.parts) for integrand in integrands]
            operators: list[Operator] = [CompiledOperator(plain, parts, columns)]
            operators += [link.joined(others)] if (others := [*outer, *link.loads]) else []
            self.residual = Combination([(operator, None) for operator in operators])


class CondensedJacobian(Jacobian):
    """Its matrix and `solve_owned` have the outer unknowns alone, and `cancel` has them all."""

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
        return self.free_part(
            dual + sum(p.handed_on(swept, dual, transposed) for p, swept in pairs)
        )

    def _completed(self, solution: np.ndarray, dual: np.ndarray, transposed: bool) -> np.ndarray:
        outer, dual = self.layout.spread(solution), self._gathered(dual)
        pairs = zip(self._patches, self.factors.local, strict=True)
        whole = outer + sum(p.recovered(swept, dual, outer, transposed) for p, swept in pairs)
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
        return [patches.swept for patches in self._patches]


class CondensedSolver(StepSolver):
    """Takes all unknowns together where the local equations fail, and for good if they all have."""

    jacobian: CondensedJacobian

    def __init__(self, link: ModelOperators, condensation: Condensation) -> None:
        self._condensation, self._is_given_up, self._has_failed = condensation, False, False
        super().__init__(link, condensation.rest)

    def solve(self, rule: Rule, base: State, previous: State) -> np.ndarray:
        self._has_failed = False
        return self._either("solve", rule, base, previous)

    def factorised(self, rule: Rule, step: int | None) -> Jacobian:
        return self._either("factorised", rule, step)

    def jacobians(self) -> list[Jacobian]:
        whole = self._together.jacobians() if "_together" in vars(self) else []
        return whole if self._is_given_up else [self.jacobian, *whole]

    @cached_property
    def _together(self) -> StepSolver:
        return StepSolver(self._link, self._condensation.given)

    def _either(self, method: str, *arguments: Any) -> Any:
        if not self._is_given_up:
            try:
                return getattr(super(), method)(*arguments)
            except NotCondensableError:
                self._is_given_up = not self.jacobian.has_worked
            except SolveError:
                if not self._has_failed:
                    raise
        return getattr(self._together, method)(*arguments)

    def _made_jacobian(self, matrices: Matrices, options: Mapping[str, Any]) -> Jacobian:
        return CondensedJacobian(self._condensation, options)

    def _completion(
        self, rule: Rule, base: State, previous: State
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Each local solve starts from the nearest point that has been solved."""
        link, all_patches, jacobian = self._link, self._condensation.patches, self.jacobian
        whole, own, last = link.layout, jacobian.layout.own, link.chosen(previous, rule.solved)
        lasts = [patches.to_patches @ last for patches in all_patches]
        last_local = last - jacobian.layout.spread(own(last))
        known: list[tuple[np.ndarray, list[np.ndarray], np.ndarray | None]] = [
            (own(last), lasts, None)
        ]
        if (trend := whole.join(rule.foretold(previous))) is not None:
            known.append(
                (own(last + trend), [p.to_patches @ (last + trend) for p in all_patches], None)
            )

        assert self.newton is not None
        largest = self.newton.components.largest  # each component has its own units
        version = jacobian.factors.version  # those of an earlier step foretell nothing

        def completed(unknown: np.ndarray) -> np.ndarray:
            gaps = total(whole.comm, np.array([np.sum((unknown - z) ** 2) for z, _, _ in known]))
            nearest = len(gaps) - 1 - int(np.argmin(gaps[::-1]))
            near, found, result = known[nearest]
            if result is not None and gaps[nearest] == 0:
                return result
            outer, is_solved = jacobian.layout.spread(unknown), False
            if (
                result is not None
                and jacobian.factors.version != version
                and jacobian.factors.local
            ):
                move = jacobian.layout.spread(unknown - near)
                linear = zip(all_patches, jacobian.factors.local, found, strict=True)
                found = [z + p.response(swept, move) for p, swept, z in linear]
                # Newton's last correction, which is so short that the first order is exact.
                lengths, sizes = largest(unknown - near, unknown)
                is_solved = bool(np.all(lengths <= NEARLY_NEGLIGIBLE * sizes))
            if not is_solved:
                link.load(link.completed(rule, base, outer))
                starts = zip(all_patches, lasts, found, strict=True)
                found = [p.solve(rule.gain or (), *z) for p, *z in starts]
            moves = (
                p.from_patches @ (z - z0)
                for p, z, z0 in zip(all_patches, found, lasts, strict=True)
            )
            result = whole.spread(whole.own(outer + last_local + sum(moves)))
            if anywhere(whole.comm, np.isnan(result.sum())):
                self._has_failed = True
                return np.full_like(result, np.nan)
            known[:] = [known[0], *known[1:][1 - _MOST_REMEMBERED :], (unknown, found, result)]
            return result

        return completed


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
