"""The time schemes, each as the `Rule` of one step for one field.

A rule gives the states y at the end of a step as B y_before + c z, where z is the step's unknown.
Its first argument lists the entries of B as (row, column, value), and its second is c. The states
are the field, its rate and its acceleration, in that order. A scheme may keep one more: BDF2 the
field at the step before, and generalised-alpha a shifted acceleration.

`dt` is the length of the step, and `before` that of the step before, or None in the first.
"""

from collections.abc import Callable
from functools import cache

from invopt.models.rule import Entries, Rule

import numpy as np

# The most by which a step is ever changed, as a share of it. The round-off of a huge time may be
# longer than other steps of the same run.
_SAME_STEP = 1e-9

LOAD_START = Rule(((0, 0, 1.0), (1, 0, 1.0)))  # both u and u_old take the initial value


def for_each_step(times: np.ndarray, rule: Callable[[float, float | None], Rule]) -> list[Rule]:
    """The rule of each step, from `rule(dt, before)`.

    Steps that differ only by the round-off of `times` share a rule, and so a factorisation.
    """
    shared, rules, before = cache(rule), [], None
    round_off = 4 * np.finfo(float).eps * np.abs(times).max()
    for dt in np.diff(times).tolist():
        if before is not None and abs(dt - before) <= min(round_off, _SAME_STEP * dt):
            dt = before
        rules.append(shared(dt, before))
        before = dt
    return rules


def unsolved_start(order: int) -> Rule:
    """The initial values of a model of this order in time, with nothing solved."""
    return Rule(tuple((i, i, 1.0) for i in range(order)))


def solved_start(order: int, states: int) -> Rule:
    """Solves F = 0 for the derivative of this order, from the initial values of the lower ones."""
    gain = tuple(float(i == order or (order, i) == (2, 3)) for i in range(states))
    return Rule(unsolved_start(order).carry, gain, (order,), (order,))


def load_step(dt: float, before: float | None) -> Rule:
    """u_old takes the last u. Newton's method starts from a linear extrapolation."""
    trend = () if before is None else ((0, 0, dt / before), (0, 1, -dt / before))
    return Rule(((1, 0, 1.0),), (1.0, 0.0), trend=trend)


def backward_euler(dt: float, states: int) -> Rule:
    """rate = (u - u_before) / dt."""
    return Rule(((1, 0, -1 / dt),), (1.0, 1 / dt, 0.0, 0.0)[:states], trend=((0, 1, dt),))


def crank_nicolson(dt: float) -> Rule:
    """The trapezoidal rule: (rate + rate_before) / 2 = (u - u_before) / dt."""
    return Rule(((1, 0, -2 / dt), (1, 1, -1.0)), (1.0, 2 / dt), trend=((0, 1, dt),))


def bdf2(dt: float, before: float | None) -> Rule:
    """The rate is the slope of the parabola through three steps. The first is backward Euler."""
    ratio = 0.0 if before is None else dt / before
    rate = [-(1 + ratio) / dt, 0.0, ratio**2 / (1 + ratio) / dt]
    gain = (1.0, (1 + 2 * ratio) / (1 + ratio) / dt, 0.0)
    return Rule(_entries([[0, 0, 0], rate, [1, 0, 0]]), gain, trend=((0, 1, dt),))


def newmark(dt: float, beta: float, gamma: float) -> Rule:
    """Solves for the acceleration a. With 0 marking the step before::

    u = u0 + dt v0 + dt^2 ((1/2 - beta) a0 + beta a)
    v = v0 + dt ((1 - gamma) a0 + gamma a)
    """
    carry = _entries([[1, dt, (0.5 - beta) * dt**2], [0, 1, (1 - gamma) * dt]])
    return Rule(carry, (beta * dt**2, gamma * dt, 1.0), (2,), (0 if beta else 2,))


def generalised_alpha(dt: float, before: float | None, spectral_radius: float) -> Rule:
    """Chung and Hulbert's method, in the form that meets F = 0 at the end of each step.

    That is from Arnold and Bruls, Multibody Syst. Dyn. 18, 2007. Newmark's formulas take a fourth
    state b, the acceleration at a time that is shifted by a share of the step. Where the step
    changes, so does that shift, which keeps the second order.
    """
    alpha_m = (2 * spectral_radius - 1) / (spectral_radius + 1)
    alpha_f = spectral_radius / (spectral_radius + 1)
    gamma = 0.5 - alpha_m + alpha_f
    beta = (gamma + 0.5) ** 2 / 4
    # Each is a row of factors: on the four states of the step before, and on the new acceleration.
    u, v, a, b, new = np.eye(5)
    b = a + dt / (before or dt) * (b - a)
    next_b = (alpha_f * a - alpha_m * b + (1 - alpha_f) * new) / (1 - alpha_m)
    next_u = u + dt * v + dt**2 * ((0.5 - beta) * b + beta * next_b)
    next_v = v + dt * ((1 - gamma) * b + gamma * next_b)
    rows = np.array([next_u, next_v, new, next_b])
    return Rule(_entries(rows[:, :4].tolist()), tuple(rows[:, 4].tolist()), (2,))


def constant_acceleration(dt: float, states: int) -> Rule:
    """A first step that needs no starting acceleration. It keeps a run of second order."""
    return Rule(_entries([[1, dt], [0, 1]]), (dt**2 / 2, dt, 1.0, 1.0)[:states], (2,))


def _entries(rows: list) -> Entries:
    return tuple((i, j, float(b)) for i, row in enumerate(rows) for j, b in enumerate(row) if b)
