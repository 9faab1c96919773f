"""What a user can do with any model on its own: solve it, step through it, and read a reaction."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.assembly import LocalVector
from invopt.algebra.counts import Counts
from invopt.algebra.layout import Tying
from invopt.domain.tabulation import scalar_part
from invopt.errors import InputError
from invopt.models.compiled.run import CompiledRun
from invopt.models.compiled.translation import UnsuitableError
from invopt.models.conditions import Dirichlet
from invopt.models.declaration import Declaration
from invopt.models.stepper import Stepper
from invopt.ranks import total

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

_NOT_TRIED = object()
_COMPILED_MEMORY = 500e6  # bytes for the steps of a plain solve, which the compiled route keeps


class Model(Declaration):
    """The base of `Steady`, `Transient` and the other kinds of model."""

    _stepper: Stepper | None = None
    _compiled: Any = _NOT_TRIED

    def add_options(self, options: Mapping[str, Any]) -> None:
        """Add to its `petsc_options`, as the command line does."""
        self.petsc_options = {**(self.petsc_options or {}), **options}
        self._stepper = None

    def pick_options(self, options: Mapping[str, Any]) -> list[str]:
        """Take a chain's options for a solver of its own, and name those that no other can use."""
        return []

    def follow(self, earlier: list["Model"]) -> None:
        """Take note of the models that come before it in a chain."""

    def with_split_steps(self, share: float = 0.5) -> "Model | None":
        """The same model with each step split in two at this share of it. None if it is steady."""
        if self.times is None:
            return None
        finer, inner = copy.copy(self), self.times[:-1] + share * np.diff(self.times)
        finer.times, finer._stepper = np.union1d(self.times, inner), None
        return finer

    def solve(self) -> None:
        """Solve at the parameters' present values, and leave the last state in the functions."""
        stepper = self._bound()
        if self._compiled is _NOT_TRIED:
            self._compiled = None
            with suppress(UnsuitableError):
                self._compiled = CompiledRun(stepper, _COMPILED_MEMORY)
        if self._compiled is None:
            for _ in self.steps():
                pass
            return
        stepper.graph.refresh()
        last = self._compiled.forward().rows[-1]
        stepper.graph.set_time(stepper.times[-1])
        stepper.load(self._compiled.rows.state(last))

    def steps(self) -> Iterator[float]:
        """Solve step by step. Yields each time while the functions hold the state at it."""
        stepper, state = self._bound(), None
        for step in range(stepper.count):
            stepper.graph.refresh()  # the caller may change a load between two steps
            state = stepper.advance(step, state)
            yield 0.0 if self.times is None else float(self.times[step])

    def reaction(self, condition: Dirichlet) -> ufl.Form:
        """The total force or flux that a Dirichlet condition on one component applies, as a form.

        It is the sum of the residual over the condition's nodes, so it balances exactly. A
        node that several conditions share counts for the last of them, which sets its value.

        Args:
            condition: One of the model's Dirichlet conditions, on a single component.
        """
        if self.residual is None or condition not in self.bcs or condition.value.ufl_shape:
            raise InputError(
                "A reaction belongs to one of the model's Dirichlet conditions on a single "
                "component, such as Dirichlet(V.sub(1), ...)."
            )
        field = self.field_of(condition)
        indicator = fem.Function(self.fields[field].function_space)
        for bc in self.bcs:
            if self.field_of(bc) == field:
                indicator.x.array[bc.dofs] = bc is condition
        if ties := self.ties(field):
            indicator.x.array[:] = Tying(indicator.function_space, ties).apply(indicator.x.array)
        residual = symbolic.with_fixed_quadrature(self.equations()[field])
        test = _without_zeros(indicator)
        reaction = symbolic.lowered(symbolic.substituted(residual, {residual.arguments()[0]: test}))
        direct = sum(load.work_on(indicator) for load in self.loads if self.field_of(load) == field)
        if not isinstance(direct, Expr):
            return reaction
        if self.shape is not None:  # this cancels the change of the measure
            moved = ufl.grad(self.shape.displacement)
            direct *= ufl.det(ufl.Identity(self.mesh.geometry.dim) - moved)
        dx = ufl.dx(domain=self.mesh, degree=0)
        volume = total(self.mesh.comm, LocalVector(symbolic.lowered(1 * dx), [])()).item()
        return reaction - direct / volume * dx

    def _bound(self) -> Stepper:
        if self._stepper is None or self._stepper.mesh_has_moved():
            self._stepper, self._compiled = None, _NOT_TRIED
            self._stepper = Stepper(copy.copy(self), (), Counts())  # a copy makes no cycle
        return self._stepper


def _without_zeros(function: fem.Function) -> Expr:
    """Zeros in place of a mixed function's empty components, whose equations then drop out."""
    space = function.function_space
    if not space.ufl_element().is_mixed:
        return function
    entries = (scalar_part(space, (i,))[1](slice(None)) for i in range(len(function)))
    is_used = total(
        space.mesh.comm, np.array([function.x.array[own].any() for own in entries], int)
    )
    return (
        ufl.as_vector([function[i] if used else 0 for i, used in enumerate(is_used)])
        if is_used.any()
        else function
    )
