"""The kinds of model, each with its scheme written out for the oracle."""

from collections.abc import Callable
from dataclasses import dataclass

import invopt

import numpy as np

from ..draws import Menu

SCHEMES = Menu()


@dataclass
class Scheme:
    """A way to step.

    Attributes:
        states: How many functions the residual may hold.
        starts: How many of them have initial values.
        model: Makes invopt's model from the user, the residual and the other arguments.
        steps: Takes the oracle through the times, and yields while it holds the states at each.
        order: That of the highest time derivative.
        inertia: Gives what the mass multiplies.
    """

    states: int
    starts: int
    model: Callable
    steps: Callable
    order: int
    inertia: Callable = lambda side: side.states[-1]


def draw_times(draws):
    generator, count = draws.numbers("times"), draws.data("steps", [1, 2, 2, 2, 3, 3, 4, 4, 7, 12])
    lengths = {
        "uneven": generator.uniform(0.4, 1.6, count),
        "two_lengths": generator.choice([0.5, 1.5], count),
        "even": np.ones(count),
    }
    steps = draws.data("step_lengths", lengths) * min(0.12, 0.6 / count)
    return draws.data("first_time", [0.0, 0.0, 2.5, -0.2]) + np.cumsum([0, *steps])


def _timed(kind, user, F, **options):
    values = (user.by_function(user(piece)) for piece in user.case.initial)
    starts = dict(zip(["initial", "initial_velocity"], values, strict=False))
    functions = map(user.listed, user.functions)
    return kind(F, *functions, times=user.case.times, t=user.t, **starts, **options)


def _start(oracle):
    """Go to the first time, and give the initial values."""
    oracle.set_time(oracle.case.times[0])
    return [oracle(piece)()[oracle.leaders] for piece in oracle.case.initial]


def _solved_start(oracle, *given):
    """Solve for the highest time derivative of each field."""
    order, zero = len(given), 0 * given[0]

    def states(z):
        return [np.where(oracle.orders == i, z, y) for i, y in enumerate([*given, zero])]

    return oracle.solve(states, zero, held=order, order=order)


def _has_mixed_orders(oracle):
    return oracle.orders.min() < oracle.orders.max()


def _lengths(oracle):
    """Go to the end of each step, and yield its length."""
    times = oracle.case.times
    for time, length in zip(times[1:], np.diff(times), strict=True):
        oracle.set_time(time)
        yield length


@SCHEMES.add(weight=2)
def steady(case):
    def steps(oracle):
        oracle.set_time(0.0)
        yield oracle.solve(lambda u: (u,), np.zeros(oracle.size))

    def model(user, F, **options):
        return invopt.Steady(F, user.listed(user.functions[0]), **options)

    return Scheme(1, 0, model, steps, 0)


def _first_order(name, rate_of):
    """`rate_of` takes the oracle, the states of all steps so far, the step's length and u."""

    def model(user, F, **options):
        return _timed(invopt.Transient, user, F, scheme=name, **options)

    def steps(oracle):
        past = [_solved_start(oracle, *_start(oracle))]
        yield
        for dt in _lengths(oracle):
            past.append(
                oracle.solve(lambda u, dt=dt: (u, rate_of(oracle, past, dt, u)), past[-1][0])
            )
            yield

    return Scheme(2, 1, model, steps, 1)


@SCHEMES.add()
def backward_euler(case):
    return _first_order("backward-euler", lambda oracle, past, dt, u: (u - past[-1][0]) / dt)


@SCHEMES.add()
def crank_nicolson(case):
    def rate_of(oracle, past, dt, u):
        slope = (u - past[-1][0]) / dt
        return slope if len(past) == 1 and _has_mixed_orders(oracle) else 2 * slope - past[-1][1]

    return _first_order("crank-nicolson", rate_of)


@SCHEMES.add()
def bdf2(case):
    def rate_of(oracle, past, dt, u):
        """The slope of the polynomial through the new state and up to two earlier ones."""
        times = oracle.case.times[: len(past) + 1][-3:]
        values = [*(states[0] for states in past[-2:]), u]
        slopes = np.diff(values, axis=0) / np.diff(times)[:, None]
        return slopes[-1] + dt * (slopes[-1] - slopes[0]) / np.ptp(times)

    return _first_order("bdf2", rate_of)


def _second_order(options, beta, gamma, alpha_m=0.0, alpha_f=0.0):
    """Generalised-alpha as Arnold and Bruls write it, which without the alphas is Newmark's rule.

    (1 - alpha_m) b + alpha_m b_old = (1 - alpha_f) a + alpha_f a_old. Newmark's formulas take b.
    `options` and `beta` are functions, since they depend on what is drawn later.
    """

    def model(user, F, **others):
        return _timed(invopt.Dynamic, user, F, **options(), **others)

    def step(oracle, u_old, v_old, a_old, b_old, dt):
        own_beta = np.where(oracle.orders == 2, beta(), max(beta(), gamma / 2))

        def shifted(a):
            return ((1 - alpha_f) * a + alpha_f * a_old - alpha_m * b_old) / (1 - alpha_m)

        def states(z):
            b = shifted(z)
            u = u_old + dt * v_old + dt**2 * ((0.5 - own_beta) * b_old + own_beta * b)
            return np.where(oracle.orders, u, z), v_old + dt * ((1 - gamma) * b_old + gamma * b), z

        held = 0 if beta() else 2
        u, v, a = oracle.solve(states, a_old, held=held, order=held)
        return u, v, a, shifted(a)

    def step_without_start(oracle, u_old, v_old, dt):
        """A constant acceleration for the fields with inertia, and backward Euler for the rest."""
        has_inertia = oracle.orders == 2

        def states(z):
            u = np.where(has_inertia, u_old + dt * v_old + dt**2 / 2 * z, z)
            return u, np.where(has_inertia, v_old + dt * z, (z - u_old) / dt), has_inertia * z

        u, v, a = oracle.solve(states, 0 * u_old)
        return u, v, a, a

    def steps(oracle):
        u, v = (oracle.with_conditions(start, order) for order, start in enumerate(_start(oracle)))
        a = b = _solved_start(oracle, u, v)[2]
        before = None
        yield
        for dt in _lengths(oracle):
            if before is None and _has_mixed_orders(oracle):
                u, v, a, b = step_without_start(oracle, u, v, dt)
            else:  # b is the acceleration at a time that lies a share of the step away
                u, v, a, b = step(oracle, u, v, a, a + (b - a) * dt / (before or dt), dt)
            before = dt
            yield

    return Scheme(3, 2, model, steps, 2)


@SCHEMES.add()
def newmark(case):
    choices = [(0.25, 0.5), (0.3025, 0.6), (0.4, 0.55), (0.0, 0.5)]
    drawn_beta, gamma = case.draws.data("beta_gamma", choices)

    def beta():
        """An explicit step cannot follow a tabulated motion, which has no acceleration."""
        return drawn_beta or 0.25 * case.has_tabulated_supports

    return _second_order(lambda: {"beta": beta(), "gamma": gamma}, beta, gamma)


@SCHEMES.add()
def generalised_alpha(case):
    radius = case.draws.data("spectral_radius", [0.0, 0.5, 0.8, 1.0])
    alpha_m, alpha_f = (2 * radius - 1) / (radius + 1), radius / (radius + 1)
    beta, gamma = 1 / (1 + radius) ** 2, (3 - radius) / (2 + 2 * radius)
    return _second_order(lambda: {"spectral_radius": radius}, lambda: beta, gamma, alpha_m, alpha_f)


@SCHEMES.add()
def load_steps(case):
    def model(user, F, **options):
        return _timed(invopt.LoadSteps, user, F, **options)

    def steps(oracle):
        (u,) = _start(oracle)
        oracle.set_states(u, u)
        yield
        for _ in _lengths(oracle):
            u, _ = oracle.solve(lambda new, old=u: (new, old), u)
            yield

    return Scheme(2, 1, model, steps, 0, inertia=lambda side: side.u - side.states[1])
