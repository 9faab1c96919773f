"""What every model declares: a residual, its conditions, and a rule for each step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from invopt.algebra import symbolic
from invopt.algebra.graph import Motion
from invopt.algebra.layout import Ties
from invopt.algebra.nodal import Assignment
from invopt.algebra.rates import time_derivative
from invopt.algebra.submeshes import note_entity_maps
from invopt.errors import InputError
from invopt.models.conditions import Dirichlet
from invopt.models.dependence import note_sources
from invopt.models.loads import PointLoads
from invopt.models.periodic import Periodic, ties_of
from invopt.models.residual_checks import UNSHOWN, checked_residual
from invopt.models.rule import Rule
from invopt.models.tangents import TangentKind, check_tangent
from invopt.ranks import leave_to_collector

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr


@dataclass(eq=False)
class Declaration:
    """A residual R(y, p, t) in the functions y, which one rule per step ties together.

    Each kind of model says what its rules and its initial values are. All else is derived.

    Attributes:
        states: Each field, then the rate of each, and so on.
        width: The number of fields.
        bcs, periodic: The conditions that were given as `bcs`, sorted by their kind.
        earlier_rates: The `rates` of the models before it in a chain.
    """

    mesh: Mesh
    residual: Any = None
    states: tuple[fem.Function, ...] = ()
    bcs: Sequence[Any] = ()
    loads: Sequence[PointLoads] = ()
    petsc_options: Mapping[str, Any] | None = None
    times: np.ndarray | None = None
    t: fem.Constant | None = None
    shape: Motion | None = None
    tangent: TangentKind = "symbolic"
    tangent_step: float | None = None
    width: int = 1
    entity_maps: Any = None

    order = 0  # that of the highest time derivative
    roles: ClassVar[tuple[str, ...]] = ("state",)  # what results call each field's first states
    condenses = True  # whether to look for unknowns that are local to a cell
    is_start = False  # whether it only gives another model its initial values
    fixes_step = False  # whether the residual may hold the length of a step as a number

    def __post_init__(self) -> None:
        leave_to_collector(self.mesh)
        _check_shape(self.shape, self.mesh)
        check_tangent(self.tangent, self.tangent_step)
        self.periodic: Sequence[Periodic] = ()
        self.earlier_rates: Mapping[Expr, Expr] = {}
        if self.residual is not None:
            self.residual = checked_residual(self.residual, self.states, self.width)
            note_entity_maps(self.entity_maps, self.residual)
            conditions = self._on_fields(self.bcs, (Dirichlet, Periodic), "bcs")
            self.bcs = tuple(bc for bc in conditions if isinstance(bc, Dirichlet))
            self.periodic = tuple(bc for bc in conditions if isinstance(bc, Periodic))
            self.loads = self._on_fields(self.loads, (PointLoads,), "loads")
            moved = [] if self.shape is None else [self.shape.displacement]
            note_sources(self.states, [*self.formulas(), *moved])

    @property
    def fields(self) -> tuple[fem.Function, ...]:
        return self.states[: self.width]

    def formulas(self) -> list[Expr | ufl.Form]:
        """The residual, the Dirichlet values and the expressions of the point loads."""
        loads = (expression for load in self.loads for expression in load.expressions)
        return [self.residual, *(condition.value for condition in self.bcs), *loads]

    def links(self) -> list["Declaration"]:
        """The models whose residuals are solved at a step, in their order."""
        return [] if self.residual is None else [self]

    def solved_states(self) -> list[fem.Function]:
        """The states of all its links."""
        return [state for link in self.links() for state in link.states]

    def shown_states(self) -> list[tuple[str, fem.Function]]:
        """The states that a result holds, each with its role."""
        roles = [role for role in self.roles for _ in range(self.width)]
        return [(role, y) for role, y in zip(roles, self.states, strict=False) if y.name != UNSHOWN]

    def rates(self) -> dict[Expr, Expr]:
        """The rate of each state that starts from an initial value."""
        return {}

    def unsolved(self) -> list[fem.Function]:
        """The states that only help a scheme along, and must not be read."""
        return []

    def equations(self) -> list[ufl.Form]:
        """For each field, the part of the residual that it tests."""
        if self.width == 1:
            return [self.residual]
        whole = symbolic.lowered(self.residual)
        tests = {node for node in symbolic.nodes(whole) if isinstance(node, ufl.Argument)}

        def tested_by(field: int) -> ufl.Form:
            own = ufl.TestFunction(self.fields[field].function_space)
            others = {v: own if v.part() == field else ufl.zero(v.ufl_shape) for v in tests}
            return symbolic.substituted(whole, others)

        return list(map(tested_by, range(self.width)))

    def field_of(self, condition: Dirichlet | Periodic | PointLoads) -> int:
        found = [i for i, u in enumerate(self.fields) if u.function_space.contains(condition.space)]
        kind = type(condition).__name__
        if not found:
            raise InputError(
                f"A {kind} must be on the state's own space V, or on a subspace V.sub(i) "
                "that is not collapsed."
            )
        if len(found) > 1:
            raise InputError(
                f"Two states share the space of a {kind}, so it could belong to either. Give each "
                "a space of its own, such as V.clone()."
            )
        return found[0]

    def prescribed(self, field: int, order: int = 0) -> list[Assignment]:
        """A field's Dirichlet values, or that time derivative of them."""
        assignments = []
        for bc in (bc for bc in self.bcs if self.field_of(bc) == field):
            value = bc.value
            for _ in range(order):
                value = time_derivative(value, self.t, self.earlier_rates)
            assignments.append(Assignment(bc.space, value, bc.dofs))
        return assignments

    def held(self, field: int) -> np.ndarray:
        """The entries of a field that Dirichlet conditions name."""
        dofs = (bc.dofs for bc in self.bcs if self.field_of(bc) == field)
        return np.unique(np.concatenate([np.zeros(0, int), *dofs]))

    def ties(self, field: int) -> Ties | None:
        """The entries of a field that periodic conditions tie to others. Collective."""
        own = [condition for condition in self.periodic if self.field_of(condition) == field]
        return ties_of(self.fields[field].function_space, own, self.held(field))

    def rules(self, *, start_rate: bool = False) -> list[Rule]:
        """One rule for each step. `start_rate` says that the rate is read at the first time."""
        return [Rule()]

    def initial_values(self) -> list[list[Assignment]]:
        """The assignments that give the first few of the states before the first step."""
        return []

    def _on_fields(self, items: Any, kinds: tuple[type, ...], argument: str) -> tuple[Any, ...]:
        listed = tuple(items) if isinstance(items, Sequence) else (items,)
        for item in listed:
            if not isinstance(item, kinds):
                names = " or ".join(f"invopt.{kind.__name__}" for kind in kinds)
                raise InputError(
                    f"`{argument}` takes a list of {names}, but holds a {type(item).__name__}."
                )
            self.field_of(item)  # type: ignore[arg-type]
        return listed


def _check_shape(shape: Motion | None, mesh: Mesh) -> None:
    if shape is not None and not hasattr(shape, "pulled_back"):
        raise InputError(f"`shape` takes an invopt.Shape, but got a {type(shape).__name__}.")
    if shape is not None and shape.mesh.ufl_domain() != mesh.ufl_domain():
        raise InputError("The Shape belongs to another mesh than the model.")
