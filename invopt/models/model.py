"""What every model declares: a residual, its conditions, and a rule for each step."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.assembly import LocalVector
from invopt.algebra.counts import Counts
from invopt.algebra.graph import Motion
from invopt.algebra.nodal import Assignment
from invopt.errors import InputError
from invopt.models.conditions import Dirichlet
from invopt.models.dependence import note_sources
from invopt.models.loads import PointLoads
from invopt.models.residual_checks import check_residual
from invopt.models.stepper import Rule, Stepper
from invopt.models.tangents import TangentKind, check_tangent
from invopt.ranks import leave_to_collector, total

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr


@dataclass(eq=False)
class Model:
    """A residual R(y, p, t) in the functions y, which one rule per step ties together.

    Subclasses say what the rules and the starting values are. All else is derived.
    """

    mesh: Mesh
    residual: ufl.Form | None = None
    states: tuple[fem.Function, ...] = ()
    bcs: Sequence[Dirichlet] = ()
    loads: Sequence[PointLoads] = ()
    petsc_options: Mapping[str, Any] | None = None
    times: np.ndarray | None = None
    t: fem.Constant | None = None
    shape: Motion | None = None
    tangent: TangentKind = "symbolic"
    tangent_step: float | None = None

    fixes_step = False  # whether the residual may hold the length of a step as a number

    def __post_init__(self) -> None:
        self._stepper: Stepper | None = None
        leave_to_collector(self.mesh)
        _check_shape(self.shape, self.mesh)
        check_tangent(self.tangent, self.tangent_step)
        if self.residual is not None:
            check_residual(self.residual, self.states)
            self.bcs = _on_space(self.bcs, Dirichlet, "bcs", self.states[0])
            self.loads = _on_space(self.loads, PointLoads, "loads", self.states[0])
            given = [*(bc.value for bc in self.bcs), *(load.strengths for load in self.loads)]
            moved = [] if self.shape is None else [self.shape.displacement]
            note_sources(self.states, [self.residual, *given, *moved])

    def rules(self, *, start_rate: bool = False) -> list[Rule]:
        """One rule for each step. `start_rate` says that the rate is read at the first time."""
        return [Rule()]

    def initial_values(self) -> list[list[Assignment]]:
        """The assignments that give the first few of the states before the first step."""
        return []

    def with_split_steps(self, share: float = 0.5) -> "Model | None":
        """The same model with each step split in two at this share of it. None if it is steady."""
        if self.times is None:
            return None
        finer, inner = copy.copy(self), self.times[:-1] + share * np.diff(self.times)
        finer.times, finer._stepper = np.union1d(self.times, inner), None
        return finer

    def solve(self) -> None:
        """Solve at the parameters' present values, and leave the last state in the functions."""
        for _ in self.steps():
            pass

    def steps(self) -> Iterator[float]:
        """Solve step by step. Yields each time while the functions hold the state at it."""
        if self._stepper is None or self._stepper.mesh_has_moved():
            self._stepper = None
            self._stepper = Stepper(copy.copy(self), (), Counts())  # a copy makes no cycle
        state = None
        for step in range(self._stepper.count):
            self._stepper.graph.refresh()  # the caller may change a load between two steps
            state = self._stepper.advance(step, state)
            yield 0.0 if self.times is None else float(self.times[step])

    def reaction(self, condition: Dirichlet) -> ufl.Form:
        """The total force or flux that a Dirichlet condition on one component applies, as a form.

        It is the sum of the residual over the condition's nodes, so it balances exactly. A
        node that several conditions share counts for the last of them, which sets its value.
        """
        if self.residual is None or condition not in self.bcs or condition.value.ufl_shape:
            raise InputError(
                "A reaction belongs to one of the model's Dirichlet conditions on a single "
                "component, such as Dirichlet(V.sub(1), ...)."
            )
        indicator = fem.Function(self.states[0].function_space)
        for bc in self.bcs:
            indicator.x.array[bc.dofs] = bc is condition
        residual = symbolic.with_fixed_quadrature(self.residual)
        reaction = symbolic.substituted(residual, {residual.arguments()[0]: indicator})
        direct = sum(load.work_on(indicator) for load in self.loads)
        if not isinstance(direct, Expr):
            return reaction
        if self.shape is not None:
            raise InputError(
                "A point load lies in a cell that touches this support, and on a mesh with a Shape "
                "its share of the reaction is not known. Refine the mesh between the two."
            )
        dx = ufl.dx(domain=self.mesh, degree=0)
        volume = total(self.mesh.comm, LocalVector(symbolic.lowered(1 * dx), [])()).item()
        return reaction - direct / volume * dx


def _check_shape(shape: Motion | None, mesh: Mesh) -> None:
    if shape is not None and not hasattr(shape, "pulled_back"):
        raise InputError(f"`shape` takes an invopt.Shape, but got a {type(shape).__name__}.")
    if shape is not None and shape.mesh.ufl_domain() != mesh.ufl_domain():
        raise InputError("The Shape belongs to another mesh than the model.")


def _on_space[T: (Dirichlet, PointLoads)](
    items: Any, kind: type[T], argument: str, state: fem.Function
) -> tuple[T, ...]:
    listed = tuple(items) if isinstance(items, Sequence) else (items,)
    for item in listed:
        if not isinstance(item, kind):
            raise InputError(
                f"`{argument}` takes a list of invopt.{kind.__name__}, but holds a "
                f"{type(item).__name__}."
            )
        if not state.function_space.contains(item.space):
            raise InputError(
                f"A {kind.__name__} must be on the state's own space V, or on a subspace V.sub(i) "
                "that is not collapsed."
            )
    return listed
