"""The models `Steady`, `Transient`, `Dynamic` and `LoadSteps`.

Each takes a residual, and says how a step follows from the one before. That is a `Rule` from
time_schemes.py, so none of them needs a solver or a derivative of its own.
"""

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
    """A model without time, F(u) = 0, such as steady heat conduction or a static structure.

    invopt finds out whether F is linear. If it is not, Newton's method starts from the values in
    `u`.

    Args:
        F: The residual: the weak form with all its terms on one side. It holds the state and a test
            function, and no trial function. For several states, take the test functions from a
            `ufl.MixedFunctionSpace` of their spaces, or give a list with one form for each.
        u: The state, which is the unknown `fem.Function`, or a list of states. They hold the
            solution afterwards.
        bcs: A list of `Dirichlet` and `Periodic` conditions.
        loads: A list of `PointLoads`.
        entity_maps: For each submesh in the residual, the map that `create_submesh` returned.
        petsc_options: Options for the linear (`ksp_`, `pc_`) and nonlinear (`snes_`) solvers, such
            as `{"pc_type": "gamg"}`. By default invopt chooses a solver from the matrix.
        shape: A `Shape`, which makes the mesh move with its parameters.
        tangent: How Newton's matrix is made: "symbolic", "complex-step", "central" or "forward".
            Derivatives with respect to parameters are exact with any of them.
        tangent_step: The step of the last three, in the units of the unknown.

    Example:
        A rod with k = 50 W/(m K) is held at 300 K at one end, and takes in 1 kW/m^2 at the other.

        >>> from dolfinx import fem
        >>> from ufl import TestFunction
        >>> rod = invopt.interval(1.0, 4)
        >>> V = fem.functionspace(rod.mesh, ("Lagrange", 1))
        >>> T, v = fem.Function(V), TestFunction(V)
        >>> F = 50 * T.dx(0) * v.dx(0) * rod.dx - 1000 * v * rod.ds("right")
        >>> invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 300, rod.boundary("left"))]).solve()
        >>> print(T.x.array.max().round(6))
        320.0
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
        """A copy of this model that gives another its initial values.

        It gets functions of its own for the states that the two share. If the residual is that of
        the other model, its rates are set to zero.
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
        """The rule of the start and of each step, for all fields.

        Args:
            is_start_solved: Whether F = 0 is solved for the highest derivatives at the start.
            rule: Gives the rule of one field from its order, the step and the step before.
        """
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
    """A model of first order in time, F(u, u_dot, t) = 0, such as transient heat conduction.

    Write the equation with a function for the rate. invopt applies the time scheme.

    Args:
        F: The residual, as for `Steady`, in the state and its rate.
        u: The state, or a list of states.
        u_dot: A second function on the state's space, which stands for its rate. For several
            states it is a list, with None for any rate that the residual does not hold.
        times: The time at the start, then at the end of each step. Steps may be uneven.
        t: The `fem.Constant` that stands for the time in forms, conditions and loads, if any do
            depend on it. The model sets it at each step.
        initial: The state at the start: a number, a function, an expression of position and
            parameters, or a list of these for several states. It may also be a `Steady` model,
            which is then solved first. Dirichlet values hold from the first step on.
        scheme: "backward-euler" is of first order, and "bdf2" and "crank-nicolson" are of second
            order. BDF2 damps what a step cannot resolve, such as a sudden load. Crank-Nicolson
            does not, and first solves for the rate at the start.
        bcs, loads, entity_maps, petsc_options, shape, tangent, tangent_step: As for `Steady`.

    Example:
        An insulated rod with a heat capacity of 4 MJ/(m^3 K) is heated with 1 MW/m^3.

        >>> from dolfinx import fem
        >>> from ufl import TestFunction
        >>> rod = invopt.interval(1.0, 4)
        >>> V = fem.functionspace(rod.mesh, ("Lagrange", 1))
        >>> T, rate, v = fem.Function(V), fem.Function(V), TestFunction(V)
        >>> F = ((4e6 * rate - 1e6) * v + 50 * T.dx(0) * v.dx(0)) * rod.dx
        >>> model = invopt.Transient(F, T, rate, times=[0, 10, 20], initial=300)
        >>> for time in model.steps():
        ...     print(time, T.x.array.max().round(6))
        0.0 300.0
        10.0 302.5
        20.0 305.0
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
        settings = (*_checked_times(times, t), shape, tangent, tangent_step, width, entity_maps)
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
    """A model of second order in time, F(u, v, a, t) = 0, such as a vibrating structure or a wave.

    It is stepped by Newmark's method, or by generalised-alpha. The first acceleration solves F = 0
    at the start. Dirichlet nodes start from the prescribed value and its time derivatives.

    Args:
        F: The residual, as for `Steady`, in the displacement, the velocity and the acceleration.
        u: The displacement, or a list of states.
        v, a: Functions on the same space, which stand for the velocity and the acceleration. For
            several states each is a list, with None for any that the residual does not hold.
        times, t, initial: As for `Transient`.
        initial_velocity: Given like `initial`, but not as a model.
        beta: Newmark's beta. With the default gamma, 0.25 is the average-acceleration method, which
            is stable for any step, and 0 is central differences.
        gamma: Newmark's gamma. Above 0.5 it damps high frequencies, but is then of first order.
        spectral_radius: Chooses generalised-alpha, which damps them and stays of second order.
            It is the share of a very high frequency that is left after a step, from 0 to 1.
        bcs, loads, entity_maps, petsc_options, shape, tangent, tangent_step: As for `Steady`.

    Example:
        A steel rod falls freely for one second.

        >>> from dolfinx import fem
        >>> from ufl import TestFunction
        >>> rod = invopt.interval(1.0, 4)
        >>> V = fem.functionspace(rod.mesh, ("Lagrange", 1))
        >>> u, v, a, w = fem.Function(V), fem.Function(V), fem.Function(V), TestFunction(V)
        >>> F = (7800 * (a - 9.8) * w + 210e9 * u.dx(0) * w.dx(0)) * rod.dx
        >>> invopt.Dynamic(F, u, v, a, times=[0, 0.5, 1]).solve()
        >>> print(u.x.array.max().round(3))
        4.9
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
        settings = (*_checked_times(times, t), shape, tangent, tangent_step, width, entity_maps)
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
    """A quasi-static model with a history, F(u, u_old, t) = 0, such as plasticity or damage.

    Nothing is solved at `times[0]`, where both `u` and `u_old` hold `initial`.

    Args:
        F: The residual, as for `Steady`, in the state and that of the step before.
        u: The state, or a list of states. Internal variables, such as a plastic strain, are part of
            it.
        u_old: A function on the same space, which the model sets to the state of the step before.
            For several states it is a list, with None for any that the residual does not hold.
        times: The start, then the end of each load step. Any rising measure of progress will do.
        t, initial: As for `Transient`.
        bcs, loads, entity_maps, petsc_options, shape, tangent, tangent_step: As for `Steady`.

    Example:
        This state remembers the largest load so far, as a damage variable does.

        >>> from dolfinx import fem
        >>> from ufl import TestFunction, max_value
        >>> rod = invopt.interval(1.0, 4)
        >>> V, t = fem.functionspace(rod.mesh, ("DG", 0)), fem.Constant(rod.mesh, 0.0)
        >>> peak, before = fem.Function(V), fem.Function(V)
        >>> F = (peak - max_value(before, t * (4 - t))) * TestFunction(V) * rod.dx
        >>> model = invopt.LoadSteps(F, peak, before, times=[0, 1, 2, 3], t=t)
        >>> [round(float(peak.x.array[0]), 6) for time in model.steps()]
        [0.0, 3.0, 4.0, 4.0]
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
        settings = (*_checked_times(times, t), shape, tangent, tangent_step, width, entity_maps)
        super().__init__(mesh, F, states, bcs, loads, petsc_options, *settings)
        self._begin_with(initial)

    def rules(self, *, start_rate: bool = False) -> list[Rule]:
        assert self.times is not None
        steps = time_schemes.for_each_step(
            self.times, lambda *dts: Rule.side_by_side([time_schemes.load_step(*dts)] * self.width)
        )
        return [Rule.side_by_side([time_schemes.LOAD_START] * self.width), *steps]


def _checked_times(times: ArrayLike, t: object) -> tuple[np.ndarray, fem.Constant | None]:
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
