"""The four kinds of model. They differ only in the scalars that link one step to the next."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, Literal

from invopt.algebra import symbolic
from invopt.algebra.graph import DerivedField, Motion, time_derivative
from invopt.algebra.misuse import warn_if_frozen
from invopt.algebra.nodal import Assignment, with_shape
from invopt.errors import InputError
from invopt.models.conditions import Dirichlet
from invopt.models.dependence import note_sources
from invopt.models.loads import PointLoads
from invopt.models.model import Model
from invopt.models.residual_checks import mesh_of_state
from invopt.models.stepper import Rule
from invopt.models.tangents import TangentKind
from invopt.parameters.checks import rising, time_constant

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

# The most by which a step is ever changed, as a share of it. The round-off of a huge time may be
# longer than other steps of the same run.
_SAME_STEP = 1e-9


class Steady(Model):
    """The model F(u) = 0. Newton's method starts from the values in `u`.

    Args:
        F: The residual, a form with one test function.
        u: The state, which holds the solution afterwards.
        bcs: The Dirichlet conditions.
        loads: The point loads.
        petsc_options: Options for the linear (`ksp_`, `pc_`) and nonlinear (`snes_`) solvers.
        shape: Makes the mesh move with shape parameters.
        tangent: How Newton's matrix is made: "symbolic", "complex-step", "central" or "forward".
            Derivatives with respect to parameters are exact with any of them.
        tangent_step: The step of the last three, in the units of the unknown.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        *,
        bcs: Sequence[Dirichlet] = (),
        loads: Sequence[PointLoads] = (),
        petsc_options: Mapping[str, Any] | None = None,
        shape: Motion | None = None,
        tangent: TangentKind = "symbolic",
        tangent_step: float | None = None,
    ) -> None:
        super().__init__(
            mesh_of_state(u),
            F,
            (u,),
            bcs,
            loads,
            petsc_options,
            None,
            None,
            shape,
            tangent,
            tangent_step,
        )

    def rules(self, *, start_rate: bool = False) -> list[Rule]:
        return [Rule(gain=(1.0,))]


class Transient(Model):
    """The model F(u, u_dot, t) = 0.

    Args:
        times: The start, then the end of each step. Steps may be uneven.
        t: A constant in the forms, which the model sets to the time.
        initial: The state at the start: a number, a function, or an expression of position and
            parameters. Dirichlet values hold from the first step on.
        scheme: Backward Euler, or Crank-Nicolson, which first solves F = 0 for the starting rate.

    The other arguments are those of `Steady`.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        u_dot: fem.Function,
        *,
        times: ArrayLike,
        t: fem.Constant | None = None,
        initial: Any = 0,
        scheme: Literal["backward-euler", "crank-nicolson"] = "backward-euler",
        bcs: Sequence[Dirichlet] = (),
        loads: Sequence[PointLoads] = (),
        petsc_options: Mapping[str, Any] | None = None,
        shape: Motion | None = None,
        tangent: TangentKind = "symbolic",
        tangent_step: float | None = None,
    ) -> None:
        if scheme not in ("backward-euler", "crank-nicolson"):
            raise InputError(f"The scheme is 'backward-euler' or 'crank-nicolson', not {scheme!r}.")
        mesh, clock = mesh_of_state(u), _clock(times, t)
        super().__init__(
            mesh, F, (u, u_dot), bcs, loads, petsc_options, *clock, shape, tangent, tangent_step
        )
        self.scheme, self.initial = scheme, _start(u, initial, "initial")

    def initial_values(self) -> list[list[Assignment]]:
        return [[self.initial]]

    def rules(self, *, start_rate: bool = False) -> list[Rule]:
        is_euler = self.scheme == "backward-euler"

        def rule(dt: float) -> Rule:
            if is_euler:
                return Rule(((1, 0, -1 / dt),), (1.0, 1 / dt))
            return Rule(((1, 0, -2 / dt), (1, 1, -1.0)), (1.0, 2 / dt))

        if is_euler and not start_rate:
            return _rules(self.times, Rule(((0, 0, 1.0),)), rule)
        return _rules(self.times, Rule(((0, 0, 1.0),), (0.0, 1.0), solved=1, prescribed=1), rule)


class Dynamic(Model):
    """The model F(u, v, a, t) = 0, stepped with Newmark's rule.

    The first acceleration solves F = 0 at the start. On Dirichlet nodes the motion starts from the
    prescribed value and its time derivatives.

    Args:
        initial_velocity: Given like `initial`.
        beta: With the default gamma, 0.25 averages the acceleration and 0 is central differences.
        gamma: Above 0.5 it damps high frequencies.

    The other arguments are those of `Transient`.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        v: fem.Function,
        a: fem.Function,
        *,
        times: ArrayLike,
        t: fem.Constant | None = None,
        initial: Any = 0,
        initial_velocity: Any = 0,
        beta: float = 0.25,
        gamma: float = 0.5,
        bcs: Sequence[Dirichlet] = (),
        loads: Sequence[PointLoads] = (),
        petsc_options: Mapping[str, Any] | None = None,
        shape: Motion | None = None,
        tangent: TangentKind = "symbolic",
        tangent_step: float | None = None,
    ) -> None:
        if not (0 <= beta <= 1 and 0 <= gamma <= 1):
            raise InputError(f"Newmark's beta and gamma lie in [0, 1], but are {beta} and {gamma}.")
        mesh, clock = mesh_of_state(u), _clock(times, t)
        super().__init__(
            mesh, F, (u, v, a), bcs, loads, petsc_options, *clock, shape, tangent, tangent_step
        )
        read = [symbol for bc in self.bcs for symbol in symbolic.inputs(bc.value)]
        if not beta and any(isinstance(s, DerivedField) and s.rate() is not None for s in read):
            raise InputError(
                "With beta=0 a support follows the second derivative of its value, which a "
                "tabulated motion does not have. Use beta > 0, or a formula in t."
            )
        self.beta, self.gamma = float(beta), float(gamma)
        self.initial = _start(u, initial, "initial")
        self.initial_velocity = _start(u, initial_velocity, "initial_velocity")

    def initial_values(self) -> list[list[Assignment]]:
        values = [Assignment(bc.space, bc.value, bc.dofs) for bc in self.bcs]
        rates = [Assignment(a.space, time_derivative(a.value, self.t), a.dofs) for a in values]
        return [[self.initial, *values], [self.initial_velocity, *rates]]

    def rules(self, *, start_rate: bool = False) -> list[Rule]:
        beta, gamma = self.beta, self.gamma

        def rule(dt: float) -> Rule:
            displacement = ((0, 0, 1.0), (0, 1, dt), (0, 2, (0.5 - beta) * dt**2))
            velocity = ((1, 1, 1.0), (1, 2, (1 - gamma) * dt))
            gain = (beta * dt**2, gamma * dt, 1.0)
            return Rule(displacement + velocity, gain, solved=2, prescribed=0 if beta else 2)

        start = Rule(((0, 0, 1.0), (1, 1, 1.0)), (0.0, 0.0, 1.0), solved=2, prescribed=2)
        return _rules(self.times, start, rule)


class LoadSteps(Model):
    """The history-dependent model F(u, u_old, t) = 0, where `u_old` is the last step's state.

    Nothing is solved at `times[0]`, where both hold `initial`. The arguments are those of
    `Transient`.
    """

    fixes_step = True

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        u_old: fem.Function,
        *,
        times: ArrayLike,
        t: fem.Constant | None = None,
        initial: Any = 0,
        bcs: Sequence[Dirichlet] = (),
        loads: Sequence[PointLoads] = (),
        petsc_options: Mapping[str, Any] | None = None,
        shape: Motion | None = None,
        tangent: TangentKind = "symbolic",
        tangent_step: float | None = None,
    ) -> None:
        mesh, clock = mesh_of_state(u), _clock(times, t)
        super().__init__(
            mesh, F, (u, u_old), bcs, loads, petsc_options, *clock, shape, tangent, tangent_step
        )
        self.initial = _start(u, initial, "initial")

    def initial_values(self) -> list[list[Assignment]]:
        return [[self.initial]]

    def rules(self, *, start_rate: bool = False) -> list[Rule]:
        rule = Rule(((1, 0, 1.0),), (1.0, 0.0))
        return _rules(self.times, Rule(((0, 0, 1.0), (1, 0, 1.0))), lambda dt: rule)


def _clock(times: ArrayLike, t: object) -> tuple[np.ndarray, fem.Constant | None]:
    if t is not None:
        warn_if_frozen(time_constant(t))
    return rising(times, "times"), t


def _start(u: fem.Function, value: Any, argument: str) -> Assignment:
    expression = with_shape(u.function_space.value_shape, value, f"`{argument}`")
    note_sources([u], [expression])
    return Assignment(u.function_space, expression)


def _rules(times: np.ndarray | None, start: Rule, rule: Callable[[float], Rule]) -> list[Rule]:
    """Steps that differ only by the round-off of `times` share a rule, and so a factorisation."""
    assert times is not None
    shared, rules, dt = cache(rule), [start], np.inf
    round_off = 4 * np.finfo(float).eps * np.abs(times).max()
    for length in np.diff(times).tolist():
        dt = dt if abs(length - dt) <= min(round_off, _SAME_STEP * length) else length
        rules.append(shared(dt))
    return rules
