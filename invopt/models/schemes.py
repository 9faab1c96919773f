"""The four kinds of model. They differ only in the scalars that link one step to the next."""

import copy
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal

from invopt.algebra import symbolic
from invopt.algebra.graph import Motion
from invopt.algebra.misuse import warn_if_frozen
from invopt.algebra.nodal import Assignment, with_shape
from invopt.algebra.rates import rate_of
from invopt.errors import InputError
from invopt.models import time_schemes
from invopt.models.conditions import Dirichlet
from invopt.models.declaration import Declaration
from invopt.models.dependence import note_sources
from invopt.models.loads import PointLoads
from invopt.models.model import Model
from invopt.models.periodic import Periodic
from invopt.models.residual_checks import listed_states
from invopt.models.rule import Rule
from invopt.models.tangents import TangentKind
from invopt.parameters.checks import rising, time_constant

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

type Fields = fem.Function | Sequence[fem.Function]
type Rates = fem.Function | Sequence[fem.Function | None]
type Residual = ufl.Form | Sequence[ufl.Form]
type Conditions = Sequence[Dirichlet | Periodic]

_SCHEMES = ("backward-euler", "crank-nicolson", "bdf2")
_AVERAGE_ACCELERATION = 0.25, 0.5  # Newmark's beta and gamma


class Steady(Model):
    """The model F(u) = 0. Newton's method starts from the values in `u`.

    Args:
        F: The residual, a form with one test function. For several states it holds the test
            functions of a `ufl.MixedFunctionSpace` of their spaces, or is a list of one form each.
        u: The state, or a list of states. They hold the solution afterwards.
        bcs: The Dirichlet and periodic conditions.
        loads: The point loads.
        entity_maps: For each submesh in the residual, the map that `create_submesh` returned.
        petsc_options: Options for the linear (`ksp_`, `pc_`) and nonlinear (`snes_`) solvers.
        shape: Makes the mesh move with shape parameters.
        tangent: How Newton's matrix is made: "symbolic", "complex-step", "central" or "forward".
            Derivatives with respect to parameters are exact with any of them.
        tangent_step: The step of the last three, in the units of the unknown.
    """

    def __init__(
        self,
        F: Residual,
        u: Fields,
        *,
        bcs: Conditions = (),
        loads: Sequence[PointLoads] = (),
        entity_maps: Sequence[EntityMap] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        shape: Motion | None = None,
        tangent: TangentKind = "symbolic",
        tangent_step: float | None = None,
    ) -> None:
        mesh, states, width = listed_states([u])
        settings = (None, None, shape, tangent, tangent_step, width, entity_maps)
        super().__init__(mesh, F, states, bcs, loads, petsc_options, *settings)

    def rules(self, *, start_rate: bool = False) -> list[Rule]:
        return [Rule.side_by_side([Rule(gain=(1.0,))] * self.width)]

    def as_start_of(self, model: Model) -> "Steady":
        """A copy that is solved once, with states of its own where it shares the model's.

        The residual may be the model's own, whose rates are then zero.
        """
        if self.shape not in (None, model.shape):
            raise InputError("The model that is given as `initial` has a Shape. Give it to both.")
        start = copy.copy(self)
        twins = {u: u.copy() for u in self.states if any(u is y for y in model.states)}
        start.states = tuple(twins.get(u, u) for u in self.states)
        at_rest = {y: ufl.zero(y.ufl_shape) for y in model.states[model.width :] if model.order}
        start.residual = symbolic.substituted(symbolic.lowered(self.residual), twins | at_rest)
        start.is_start = True
        return start


class _InTime(Model):
    """What the models with time have in common."""

    _start: Steady | None = None
    _given: list[list[Assignment]]

    def links(self) -> list[Declaration]:
        return [self] if self._start is None else [self._start, self]

    def initial_values(self) -> list[list[Assignment]]:
        return self._given

    def rates(self) -> dict[Expr, Expr]:
        series = (self.states[f :: self.width][: n + 1] for f, n in enumerate(self._orders()[0]))
        return {y: rate for own in series for y, rate in pairwise(own)}

    def _begin_with(self, initial: Any) -> None:
        if isinstance(initial, Model):
            if not isinstance(initial, Steady) or initial.width != self.width:
                raise InputError(
                    f"As `initial`, a model must be a Steady one with {self.width} state(s). To "
                    "start from some of another model's states, give those functions here, and "
                    "list both models in the Problem."
                )
            self._start = initial.as_start_of(self)
            initial = self._start.states if self.width > 1 else self._start.states[0]
        self._given = self._assignments(initial, "initial")

    def _assignments(self, value: Any, argument: str) -> list[list[Assignment]]:
        is_listed = self.width > 1 and isinstance(value, list | tuple)
        values = value if is_listed else [value] * self.width
        if len(values) != self.width:
            raise InputError(f"`{argument}` needs a value for each of the {self.width} states.")
        assignments = []
        for u, own in zip(self.fields, values, strict=True):
            expression = with_shape(u.function_space.value_shape, own, f"`{argument}`")
            note_sources([u], [expression])
            assignments.append([Assignment(u.function_space, expression)])
        return assignments

    def _orders(self) -> tuple[list[int], bool]:
        """Each field's highest time derivative, and whether F = 0 can give all of these.

        It cannot if some field or some equation lacks the model's highest derivative.
        """
        if self.width == 1:
            return [self.order], True
        read = [set(symbolic.inputs(form)) for form in self.equations()]
        levels = [self.states[i * self.width :][: self.width] for i in range(self.order + 1)]
        held = np.array([[any(y in own for own in read) for y in level] for level in levels])
        orders = [int(np.flatnonzero(column).max(initial=0)) for column in held.T]
        return orders, held[-1].all() and all(own.intersection(levels[-1]) for own in read)

    def _rules(
        self, is_start_solved: bool, rule: Callable[[int, float, float | None], Rule]
    ) -> list[Rule]:
        """From a rule for one field, which takes the field's order, the step and the one before."""
        assert self.times is not None
        orders, states = self._orders()[0], len(self.states) // self.width
        starts = [time_schemes.unsolved_start(self.order)] * self.width
        if is_start_solved:
            starts = [time_schemes.solved_start(order, states) for order in orders]
        steps = time_schemes.for_each_step(
            self.times, lambda *dts: Rule.side_by_side([rule(order, *dts) for order in orders])
        )
        return [Rule.side_by_side(starts), *steps]


class Transient(_InTime):
    """The model F(u, u_dot, t) = 0.

    Args:
        u_dot: The rate, or a list with one for each state. That of a state whose rate the residual
            does not hold may be None.
        times: The start, then the end of each step. Steps may be uneven.
        t: A constant in the forms, which the model sets to the time.
        initial: The state at the start: a number, a function, an expression of position and
            parameters, or a list of these for several states. It may also be a `Steady` model,
            which is then solved first. Dirichlet values hold from the first step on.
        scheme: Backward Euler is of first order, and the other two are of second order. BDF2 damps
            what a step cannot resolve. Crank-Nicolson does not, and first solves for the rate.

    The other arguments are those of `Steady`.
    """

    order = 1
    roles = ("state", "rate")

    def __init__(
        self,
        F: Residual,
        u: Fields,
        u_dot: Rates,
        *,
        times: ArrayLike,
        t: fem.Constant | None = None,
        initial: Any = 0,
        scheme: Literal["backward-euler", "crank-nicolson", "bdf2"] = "backward-euler",
        bcs: Conditions = (),
        loads: Sequence[PointLoads] = (),
        entity_maps: Sequence[EntityMap] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        shape: Motion | None = None,
        tangent: TangentKind = "symbolic",
        tangent_step: float | None = None,
    ) -> None:
        if scheme not in _SCHEMES:
            raise InputError(
                f"The scheme is 'backward-euler', 'crank-nicolson' or 'bdf2', not {scheme!r}."
            )
        mesh, states, width = listed_states([u, u_dot], hidden=scheme == "bdf2")
        settings = (*_clock(times, t), shape, tangent, tangent_step, width, entity_maps)
        super().__init__(mesh, F, states, bcs, loads, petsc_options, *settings)
        self.scheme = scheme
        self._begin_with(initial)

    def rules(self, *, start_rate: bool = False) -> list[Rule]:
        has_start_rate = self.scheme == "crank-nicolson" and self._orders()[1]

        def rule(order: int, dt: float, before: float | None) -> Rule:
            if self.scheme == "bdf2":
                return time_schemes.bdf2(dt, before)
            if self.scheme == "crank-nicolson" and order and (has_start_rate or before):
                return time_schemes.crank_nicolson(dt)
            return time_schemes.backward_euler(dt, 2)

        return self._rules(start_rate or has_start_rate, rule)


class Dynamic(_InTime):
    """The model F(u, v, a, t) = 0, stepped with Newmark's rule or by generalised-alpha.

    The first acceleration solves F = 0 at the start. On Dirichlet nodes the motion starts from the
    prescribed value and its time derivatives.

    Args:
        v, a: The velocity and the acceleration, each given like the rate of `Transient`.
        initial_velocity: Given like `initial`, but not as a model.
        beta: With the default gamma, 0.25 averages the acceleration and 0 is central differences.
        gamma: Above 0.5 it damps high frequencies, but the scheme is then of first order.
        spectral_radius: Chooses generalised-alpha, which damps them and stays of second order.
            It is the share of a very high frequency that is left after a step, from 0 to 1.

    The other arguments are those of `Transient`.
    """

    order = 2
    roles = ("state", "velocity", "acceleration")

    def __init__(
        self,
        F: Residual,
        u: Fields,
        v: Rates,
        a: Rates,
        *,
        times: ArrayLike,
        t: fem.Constant | None = None,
        initial: Any = 0,
        initial_velocity: Any = 0,
        beta: float = 0.25,
        gamma: float = 0.5,
        spectral_radius: float | None = None,
        bcs: Conditions = (),
        loads: Sequence[PointLoads] = (),
        entity_maps: Sequence[EntityMap] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        shape: Motion | None = None,
        tangent: TangentKind = "symbolic",
        tangent_step: float | None = None,
    ) -> None:
        _check_dynamic_scheme(beta, gamma, spectral_radius)
        mesh, states, width = listed_states([u, v, a], hidden=spectral_radius is not None)
        settings = (*_clock(times, t), shape, tangent, tangent_step, width, entity_maps)
        super().__init__(mesh, F, states, bcs, loads, petsc_options, *settings)
        read = [symbol for bc in self.bcs for symbol in symbolic.inputs(bc.value)]
        if not beta and any(rate_of(s, {}) is not None for s in read):
            raise InputError(
                "With beta=0 a support follows the second derivative of its value, which a "
                "tabulated motion does not have. Use beta > 0, or a formula in t."
            )
        self.beta, self.gamma, self.spectral_radius = float(beta), float(gamma), spectral_radius
        self._begin_with(initial)
        self._given += self._assignments(initial_velocity, "initial_velocity")

    def initial_values(self) -> list[list[Assignment]]:
        supports = [
            self.prescribed(field, level) if order == 2 else []
            for level in (0, 1)
            for field, order in enumerate(self._orders()[0])
        ]
        return [given + held for given, held in zip(self._given, supports, strict=True)]

    def unsolved(self) -> list[fem.Function]:
        accelerations = self.states[2 * self.width :]
        return [a for a, order in zip(accelerations, self._orders()[0], strict=False) if order < 2]

    def rules(self, *, start_rate: bool = False) -> list[Rule]:
        states, has_start = len(self.states) // self.width, self._orders()[1]

        def rule(order: int, dt: float, before: float | None) -> Rule:
            is_first = not (has_start or before)
            if is_first and order == 2:
                return time_schemes.constant_acceleration(dt, states)
            if is_first or not order:
                return time_schemes.backward_euler(dt, states)
            if self.spectral_radius is None:
                # Without inertia, a smaller beta would be unstable at any length of the step.
                beta = self.beta if order == 2 else max(self.beta, self.gamma / 2)
                return time_schemes.newmark(dt, beta, self.gamma)
            return time_schemes.generalised_alpha(dt, before, self.spectral_radius)

        return self._rules(start_rate or has_start, rule)


class LoadSteps(_InTime):
    """The history-dependent model F(u, u_old, t) = 0, where `u_old` is the last step's state.

    Nothing is solved at `times[0]`, where both hold `initial`. The arguments are those of
    `Transient`, with `u_old` in place of the rate.
    """

    fixes_step = True

    def __init__(
        self,
        F: Residual,
        u: Fields,
        u_old: Rates,
        *,
        times: ArrayLike,
        t: fem.Constant | None = None,
        initial: Any = 0,
        bcs: Conditions = (),
        loads: Sequence[PointLoads] = (),
        entity_maps: Sequence[EntityMap] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        shape: Motion | None = None,
        tangent: TangentKind = "symbolic",
        tangent_step: float | None = None,
    ) -> None:
        mesh, states, width = listed_states([u, u_old])
        settings = (*_clock(times, t), shape, tangent, tangent_step, width, entity_maps)
        super().__init__(mesh, F, states, bcs, loads, petsc_options, *settings)
        self._begin_with(initial)

    def rules(self, *, start_rate: bool = False) -> list[Rule]:
        assert self.times is not None
        steps = time_schemes.for_each_step(
            self.times, lambda *dts: Rule.side_by_side([time_schemes.load_step(*dts)] * self.width)
        )
        return [Rule.side_by_side([time_schemes.LOAD_START] * self.width), *steps]


def _clock(times: ArrayLike, t: object) -> tuple[np.ndarray, fem.Constant | None]:
    if t is not None:
        warn_if_frozen(time_constant(t))
    return rising(times, "times"), t


def _check_dynamic_scheme(beta: float, gamma: float, spectral_radius: float | None) -> None:
    if not (0 <= beta <= 1 and 0 <= gamma <= 1):
        raise InputError(f"Newmark's beta and gamma lie in [0, 1], but are {beta} and {gamma}.")
    if spectral_radius is None:
        return
    if not (isinstance(spectral_radius, int | float) and 0 <= spectral_radius <= 1):
        raise InputError(f"`spectral_radius` is a number from 0 to 1, not {spectral_radius!r}.")
    if (beta, gamma) != _AVERAGE_ACCELERATION:
        raise InputError("`spectral_radius` sets beta and gamma itself, so give it or them.")
