"""Derivatives of models with time, for nonlinear residuals and uneven steps."""

import logging
import weakref

import invopt
from invopt.derivatives.checkpoints import backwards
from invopt.models import progress
from invopt.models.compiled import run

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import assert_close, assert_exact_derivatives, random_direction
from ufl import grad, inner

pytestmark = pytest.mark.ranks(2)

UNEVEN = np.array([0.0, 0.1, 0.25, 0.3, 0.5, 0.6])
SENSORS = invopt.Measurements(
    [0.3, 0.5, 1.0, 0.8], [0.2, 1.0, -0.5, 0.4], times=[0.0, 0.17, 0.3, 0.58], sigma=[1, 2, 1, 0.5]
)


class Rod:
    """The pieces that every test here shares."""

    def __init__(self, cells=5):
        self.domain = invopt.interval(1, cells)
        self.mesh, self.dx = self.domain.mesh, self.domain.dx(degree=3)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u, self.v, self.a = (fem.Function(self.V, name=name) for name in "uva")
        self.w, self.t = ufl.TestFunction(self.V), fem.Constant(self.mesh, 0.0)
        self.x = ufl.SpatialCoordinate(self.mesh)[0]
        self.p = invopt.Parameter("p", self.mesh, [0.8, 0.5, 1.3])

    def left(self, value):
        return [invopt.Dirichlet(self.V, value, self.domain.boundary("left"))]

    def stiffness(self, factor):
        return factor * inner(grad(self.u), grad(self.w)) * self.dx


def heat(scheme, times=UNEVEN, **options):
    r = Rod()
    p, t, u = r.p, r.t, r.u
    F = r.stiffness(p[0] * (1 + u**2)) + ((1 + p[1] * u**2) * r.v - ufl.sin(p[2] * t)) * r.w * r.dx
    model = invopt.Transient(
        *(F, u, r.v),
        times=times,
        t=t,
        initial=p[1] ** 2 * r.x,
        scheme=scheme,
        bcs=r.left(ufl.sin(p[0] * t)),
        loads=[invopt.PointLoads(r.V, [0.55], p[2] ** 2 * t)],
    )
    objective = invopt.PointMisfit(u + 0.1 * r.v, SENSORS) + invopt.AtTime(p[0] * u**3 * r.dx)
    objective += invopt.IntegralMisfit(model.reaction(model.bcs[0]), [0.1, 0.3], times=[0.2, 0.6])
    return invopt.Problem(model, objective, [p], **options)


def wave(beta=0.25, gamma=0.5, times=UNEVEN, **options):
    r = Rod()
    p, t, u = r.p, r.t, r.u
    F = r.stiffness(0.3 * p[0] * (1 + u**2)) + (p[2] * r.a + p[1] * r.v**3 - t) * r.w * r.dx
    model = invopt.Dynamic(
        *(F, u, r.v, r.a),
        times=times,
        t=t,
        initial=p[1] ** 2 * r.x,
        initial_velocity=p[0] * p[2] * r.x,
        beta=beta,
        gamma=gamma,
        bcs=r.left(0.2 * ufl.cos(p[2] * t + p[1])),
    )
    objective = invopt.PointMisfit(r.a, SENSORS) + invopt.TimeIntegral(p[1] * r.v**2 * r.dx)
    return invopt.Problem(model, objective, [p], **options)


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_nonlinear_heat(scheme):
    assert_exact_derivatives(heat(scheme), dense=True)


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "gamma"), [(0.25, 0.5), (0.3025, 0.6), (0.0, 0.5)])
def test_nonlinear_wave(beta, gamma):
    assert_exact_derivatives(wave(beta, gamma), dense=True)


@pytest.mark.slow
def test_load_steps_with_an_unknown_history():
    r = Rod()
    load = invopt.Parameter("load", r.mesh, [0.1, 0.9, 0.4])
    history = invopt.piecewise_linear(r.t, [0, 0.27, 0.6], load)
    F = r.stiffness(1 + r.p[0] * r.v**2) + (r.p[1] * (r.u - r.v) - history**2) * r.w * r.dx
    model = invopt.LoadSteps(F, r.u, r.v, times=UNEVEN, t=r.t, initial=r.p[2], bcs=r.left(history))
    problem = invopt.Problem(model, invopt.PointMisfit(r.u, SENSORS), [r.p, load])
    assert_exact_derivatives(problem, dense=True)


@pytest.mark.parametrize("kind", ["heat", "wave"])
def test_steps_whose_second_adjoint_has_no_source_keep_their_curvature(kind):
    r = Rod()
    p, options = r.p, {"times": UNEVEN, "t": r.t, "initial": r.p[2] ** 3}
    options["bcs"] = r.left(p[0] ** 2 * ufl.cos(r.t))
    F = r.stiffness(1.0) + ((r.v if kind == "heat" else r.a) - p[1] ** 2) * r.w * r.dx
    if kind == "heat":
        model = invopt.Transient(F, r.u, r.v, **options)
    else:
        model = invopt.Dynamic(F, r.u, r.v, r.a, **options)
    late = invopt.AtTime(r.u * r.dx)
    for objective in (late, late + invopt.PointMisfit(r.u, SENSORS[:2])):
        assert_exact_derivatives(invopt.Problem(model, objective, [p]), dense=True)


def linear_heat(steps=12):
    r = Rod()
    m = invopt.Parameter("m", r.V, lambda x: np.sin(3 * x[0]))
    start = invopt.Parameter("start", r.V, lambda x: 1 + x[0])
    F = r.stiffness(ufl.exp(m)) + (r.v - 1 - ufl.sin(6 * r.t)) * r.w * r.dx
    times = np.linspace(0, 0.6, steps + 1)
    model = invopt.Transient(F, r.u, r.v, times=times, t=r.t, initial=start, bcs=r.left(r.t))
    frames = [np.full_like(r.u.x.array, level) for level in (0.5, 0.7, 0.2)]
    objective = invopt.FieldMisfit(r.u, frames, times=[0.1, 0.33, 0.6])
    return invopt.Problem(model, objective, [m, start])


def test_linear_model_with_fields_and_a_series_of_data():
    assert_exact_derivatives(linear_heat(), dense=True)


@pytest.mark.slow
def test_a_long_linear_run_sums_its_gradient_without_assembling_each_step(monkeypatch):
    square = invopt.rectangle((1, 1), 2)
    V = fem.functionspace(square.mesh, ("Lagrange", 1, (2,)))
    u, v, a, w = *(fem.Function(V) for _ in range(3)), ufl.TestFunction(V)
    m = invopt.Parameter("m", fem.functionspace(square.mesh, ("DG", 0)), lambda x: x[0] - x[1])
    c, t = invopt.Parameter("c", square.mesh, 0.4), fem.Constant(square.mesh, 0.0)
    F = (ufl.exp(m) * inner(ufl.sym(grad(u)), grad(w)) + inner(a, w)) * square.dx
    F += c**2 * (inner(v, w) - ufl.cos(t) * w[1] - w[0]) * square.ds("right")
    F += c * inner(ufl.jump(grad(v)), ufl.jump(grad(w))) * square.dS
    bcs = [invopt.Dirichlet(V, 0, square.boundary("left"))]
    model = invopt.Dynamic(F, u, v, a, times=np.linspace(0, 2, 41), t=t, bcs=bcs)
    readings = invopt.Measurements([[0.9, 0.7]], [0.1, 0.3], times=[0.5, 2.0])
    problem = invopt.Problem(model, invopt.PointMisfit(u[1], readings), [m, c])
    assert_exact_derivatives(problem)
    assert_close(problem.gradient()["m"], problem.gradient("direct")["m"])

    problem = linear_heat(steps=100)
    problem.value()
    assemblies = count_assemblies(monkeypatch)
    problem.gradient()
    assert len(assemblies) <= 2  # one for each basis function of a cell


def count_assemblies(monkeypatch):
    calls, assemble = [], fem.assemble_vector
    monkeypatch.setattr(
        fem, "assemble_vector", lambda *a, **k: calls.append(1) or assemble(*a, **k)
    )
    return calls


def test_a_linear_model_is_factorised_once_and_never_assembles_its_residual(monkeypatch):
    problem = linear_heat(steps=30)
    problem.value()
    problem.parameters[0].value = 0.3
    assemblies = count_assemblies(monkeypatch)
    problem.value()
    assert not assemblies
    problem.hessian_vector({"m": 1.0})
    assert problem.counts["factorisations"] == 2
    assert problem.counts["linear_solves"] == 30 * 5


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("crank-nicolson", 2)])
def test_decay_matches_the_schemes_closed_form(scheme, order):
    r = Rod(2)
    k = invopt.Parameter("k", r.mesh, 1.5)
    times = np.linspace(0, 1, 11)
    F = (r.v + k * r.u) * r.w * r.dx
    model = invopt.Transient(F, r.u, r.v, times=times, initial=2, scheme=scheme)
    problem = invopt.Problem(model, invopt.AtTime(r.u * r.dx), [k])

    def final(k):
        return 2 * ((1 - 0.1 * k * (1 - 1 / order)) / (1 + 0.1 * k / order)) ** 10

    assert problem.value() == pytest.approx(final(1.5), rel=1e-13)
    assert problem.gradient()["k"] == pytest.approx(final(1.5 + 1e-30j).imag / 1e-30, rel=1e-12)


def test_a_moving_support_starts_with_its_own_velocity_and_acceleration():
    # The rod moves as a rigid body, with a parabola that Newmark's rule integrates exactly.
    r = Rod()
    F = r.stiffness(1.0) + (r.a - 3) * r.w * r.dx
    bcs = r.left(1 + 2 * r.t + 1.5 * r.t**2)
    model = invopt.Dynamic(
        F, r.u, r.v, r.a, times=UNEVEN, t=r.t, initial=1, initial_velocity=2, bcs=bcs
    )
    for time in model.steps():
        np.testing.assert_allclose(r.v.x.array, 2 + 3 * time, rtol=1e-11)
        np.testing.assert_allclose(r.a.x.array, 3, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("build", [wave, lambda **options: heat("backward-euler", **options)])
def test_checkpoints_give_the_same_derivatives_at_every_point(build, comm, monkeypatch):
    monkeypatch.setattr(run, "_MOST_UNKNOWNS", 0)  # the plain route, which alone has checkpoints
    times = np.linspace(0, 0.6, 19)
    stored, limited = build(times=times), build(times=times, memory=6000)
    direction = stored.reduced.design.named(random_direction(stored))
    for values in ([0.8, 0.5, 1.3], [1.1, 0.3, 0.9]):
        stored.parameters[0].value = limited.parameters[0].value = values
        assert_close(limited.gradient()["p"], stored.gradient()["p"], 1e-13)
        products = (problem.hessian_vector(direction)["p"] for problem in (limited, stored))
        assert_close(*products, 1e-13)
    assert limited.counts["linear_solves"] > 1.5 * stored.counts["linear_solves"]
    dense = ("direct-adjoint", "gauss-newton", "direct-direct")
    for method in dense if comm.size == 1 else ():  # they take long, and add no communication
        assert_close(limited.hessian(method), stored.hessian(method))


def test_ten_thousand_steps_are_reversed_with_few_states_alive():
    class State:
        def __init__(self, step):
            self.step = step
            alive.add(self)
            made.append(len(alive))

    def advance(step, previous):
        assert step == (previous.step + 1 if previous else 0)
        return State(step)

    alive, made = weakref.WeakSet(), []
    order = [item.step for _, _, item in backwards(10_000, advance, slots=40)]
    assert order == list(range(10_000))[::-1]
    assert max(made) <= 40 + 4  # the checkpoints, and the steps in hand
    assert len(made) <= 4 * 10_000  # binomial(43, 3) > 10,000: three passes beyond the first


def test_the_hessians_take_the_stated_number_of_solves():
    steps, unknowns = len(UNEVEN), 3  # the first acceleration is a step too
    sweeps = {
        "direct-adjoint": unknowns + 1,
        "adjoint-direct": 2 * unknowns + 1,
        "adjoint-adjoint": 2 * unknowns + 1,
        "direct-direct": unknowns + unknowns * (unknowns + 1) // 2,
        "gauss-newton": unknowns,
    }
    problem = wave()
    for method, expected in sweeps.items():
        problem.parameters[0].value *= 1.01
        problem.value()
        before = problem.counts["linear_solves"]
        problem.hessian(method)
        assert problem.counts["linear_solves"] - before == expected * steps, method


def test_long_sweeps_report_their_progress(caplog, monkeypatch, comm):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_REPORTS", 0.0)
    with caplog.at_level(logging.INFO, "invopt.progress"):
        linear_heat().gradient()
    reports = [(r.sweep, r.done, r.total) for r in caplog.records if r.name == "invopt.progress"]
    expected = [(sweep, done, 13) for sweep in ("forward", "adjoint") for done in range(14)]
    assert reports == (expected if comm.rank == 0 else [])
