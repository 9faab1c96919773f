"""Models that read each other's states, against closed forms."""

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import HESSIAN_METHODS, assert_close

pytestmark = pytest.mark.ranks(2)


class Rod:
    def __init__(self):
        self.domain = invopt.interval(1.0, 4)
        self.mesh, self.dx = self.domain.mesh, self.domain.dx
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.T, self.u, self.rate, self.other = (fem.Function(self.V) for _ in range(4))
        self.v, self.t = ufl.TestFunction(self.V), fem.Constant(self.mesh, 0.0)
        self.k = invopt.Parameter("k", self.mesh, 1.5)


def assert_derivatives(problem, exact):
    """`exact` is J(k), and takes complex numbers."""
    k, h = 1.5, 1e-5
    slopes = [exact(k + shift + 1e-30j).imag / 1e-30 for shift in (0, h, -h)]
    assert problem.value() == pytest.approx(exact(k), rel=1e-11)
    for gradient in (
        problem.gradient(),
        problem.gradient("direct"),
        invopt.complex_step_gradient(problem),
    ):
        assert gradient["k"] == pytest.approx(slopes[0], rel=1e-10)
    for method in HESSIAN_METHODS:
        assert_close(problem.hessian(method), [[(slopes[1] - slopes[2]) / (2 * h)]], 1e-8)


def test_a_steady_state_enters_a_form_a_dirichlet_value_and_the_objective():
    r = Rod()
    heat = invopt.Steady((r.T**3 - r.k) * r.v * r.dx, r.T)
    r.T.x.array[:] = 1.0
    end = invopt.Dirichlet(r.V, r.k * r.T, r.domain.boundary("left"))
    F = r.T * r.u.dx(0) * r.v.dx(0) * r.dx - r.v * r.domain.ds("right")
    problem = invopt.Problem([heat, invopt.Steady(F, r.u, bcs=[end])], r.u * r.T * r.dx, [r.k])
    assert_derivatives(problem, lambda k: k ** (5 / 3) + 0.5)


@pytest.mark.parametrize("memory", ["1 GB", 5000])
def test_models_step_together_and_a_steady_one_follows(memory):
    r, times = Rod(), np.linspace(0, 1, 9)
    cooling = invopt.Transient(
        (r.rate + r.k * r.T) * r.v * r.dx, r.T, r.rate, times=times, initial=1
    )
    swelling = invopt.Steady((r.other - r.k * r.T**2) * r.v * r.dx, r.other)
    old = fem.Function(r.V)
    creep = invopt.LoadSteps((r.u - old - r.other) * r.v * r.dx, r.u, old, times=times)
    objective = invopt.AtTime(r.u * r.dx) + invopt.AtTime(r.other * r.dx, 0.0)
    problem = invopt.Problem([cooling, swelling, creep], objective, [r.k], memory=memory)
    assert problem.reduced.sweeps.keeps_history == (memory == "1 GB")
    assert_derivatives(problem, lambda k: k * np.sum((1 + k / 8) ** (-2.0 * np.arange(9))))


@pytest.mark.parametrize("shares_its_state", [False, True])
def test_a_run_starts_from_a_steady_model(shares_its_state):
    r = Rod()
    before = r.u if shares_its_state else r.T
    steady = invopt.Steady((r.k * before - 1 - r.t) * r.v * r.dx, before)
    F = (r.rate + r.k * r.u) * r.v * r.dx
    model = invopt.Transient(F, r.u, r.rate, times=[1, 2, 3], t=r.t, initial=steady)
    problem = invopt.Problem(model, invopt.AtTime(r.u * r.dx), [r.k])
    assert_derivatives(problem, lambda k: 2 / (k * (1 + k) ** 2))
    model.solve()
    assert r.u.x.array == pytest.approx(2 / (1.5 * 2.5**2))


def test_the_steady_start_may_have_the_models_own_residual():
    r = Rod()
    F = (r.rate + r.k * r.u - 1 - r.t) * r.v * r.dx
    model = invopt.Transient(F, r.u, r.rate, times=[0, 1], t=r.t, initial=invopt.Steady(F, r.u))
    problem = invopt.Problem(model, invopt.AtTime(r.u * r.dx), [r.k])
    assert_derivatives(problem, lambda k: (1 / k + 2) / (1 + k))


@pytest.mark.parametrize("scheme", [{"scheme": "crank-nicolson"}, {"beta": 0}])
def test_a_nonlinear_model_stays_at_its_steady_start(scheme):
    """Newton's method then seeks a rate that is all round-off."""
    r = Rod()
    x = ufl.SpatialCoordinate(r.mesh)[0]
    kind, rates = (
        (invopt.Dynamic, [r.rate, r.other]) if "beta" in scheme else (invopt.Transient, [r.rate])
    )
    F = (r.u.dx(0) * r.v.dx(0) + (sum(rates) + r.rate**3 + r.k * r.u - ufl.exp(x)) * r.v) * r.dx
    model = kind(F, r.u, *rates, times=np.arange(4) / 50, initial=invopt.Steady(F, r.u), **scheme)
    problem = invopt.Problem(model, invopt.AtTime(r.u * r.dx), [r.k])
    assert problem.value() == pytest.approx((np.e - 1) / 1.5)
    assert problem.counts["factorisations"] <= 6


def test_an_initial_value_may_be_the_rate_of_an_earlier_model():
    r = Rod()
    heat = invopt.Transient((r.rate - r.k) * r.v * r.dx, r.T, r.rate, times=[0, 1])
    still = invopt.Transient(r.other * r.v * r.dx, r.u, r.other, times=[0, 1], initial=r.rate)
    assert_derivatives(invopt.Problem([heat, still], invopt.AtTime(r.u * r.dx), [r.k]), lambda k: k)


@pytest.mark.parametrize("beta", [0.25, 0])
def test_a_support_follows_the_motion_of_an_earlier_model(beta):
    """That is k (t + t^2 / 2), here on another mesh."""
    r, ground, times = Rod(), Rod(), np.linspace(0, 0.3, 4)
    F, given = (ground.other - r.k) * ground.v * ground.dx, {"times": times, "t": r.t}
    first = invopt.Dynamic(F, ground.u, ground.rate, ground.other, initial_velocity=r.k, **given)

    def shaken(value):
        F = (r.other * r.v + r.u.dx(0) * r.v.dx(0)) * r.dx
        support = invopt.Dirichlet(r.V, value, r.domain.boundary("left"))
        return invopt.Dynamic(F, r.u, r.rate, r.other, beta=beta, bcs=[support], **given)

    J = invopt.TimeIntegral((r.u**2 + r.rate**2 + r.other**2) * r.dx)
    chain = invopt.Problem([first, shaken(invopt.interpolated(r.V, ground.u))], J, [r.k])
    unit = invopt.Problem(shaken(r.t + r.t**2 / 2), J, []).value()
    assert_derivatives(chain, lambda k: unit * k**2)
    without_rate = invopt.Steady((r.T - r.t) * r.v * r.dx, r.T)
    with pytest.raises(invopt.InputError, match="needs a time derivative of it"):
        invopt.Problem([without_rate, shaken(r.T)], J, [])


def test_a_steady_model_that_reads_nothing_that_moves_is_solved_once():
    r = Rod()
    steady = invopt.Steady((r.k * r.T - 1) * r.v * r.dx, r.T)
    run = invopt.Transient((r.rate - r.T**2) * r.v * r.dx, r.u, r.rate, times=np.linspace(0, 1, 9))
    problem = invopt.Problem([steady, run], invopt.AtTime(r.u * r.dx), [r.k])
    problem.value()
    assert (problem.counts["linear_solves"], problem.counts["factorisations"]) == (1 + 8, 2)
    assert_derivatives(problem, lambda k: k**-2)


def test_a_state_is_carried_to_another_mesh():
    r, fine = Rod(), invopt.interval(1.0, 7)
    heat = invopt.Steady((r.k * r.T - ufl.SpatialCoordinate(r.mesh)[0]) * r.v * r.dx, r.T)
    W = fem.functionspace(fine.mesh, ("Lagrange", 1))
    u, T = fem.Function(W), invopt.interpolated(W, r.T)
    mechanics = invopt.Steady((u - T**2) * ufl.TestFunction(W) * fine.dx, u)
    sensor = invopt.PointMisfit(r.T, invopt.Measurements([[1.0]], [0.0]))
    problem = invopt.Problem([heat, mechanics], u * fine.dx + sensor, [r.k])
    assert_derivatives(problem, lambda k: (1 / 3 + 1 / 2) / k**2)


def test_a_model_on_other_ranks_is_not_counted_twice(comm):
    r, point = Rod(), invopt.physics.point()
    c = fem.Function(fem.functionspace(point, ("DG", 0)))
    lumped = invopt.Steady((c - r.k) * ufl.TestFunction(c.function_space) * ufl.dx(point), c)
    given = [lumped, invopt.Steady((r.T - 1) * r.v * r.dx, r.T)], c * ufl.dx(point), [r.k]
    if comm.size == 1:
        assert invopt.Problem(*given).value() == pytest.approx(1.5)
    else:
        with pytest.raises(invopt.InputError, match="other ranks"):
            invopt.Problem(*given)


def test_mistakes_are_named():
    r = Rod()
    heat = invopt.Steady((r.k * r.T - 1) * r.v * r.dx, r.T)
    F, J = (r.rate + r.u - r.T) * r.v * r.dx, invopt.AtTime(r.u * r.dx)
    run = invopt.Transient(F, r.u, r.rate, times=[0, 1])
    longer = invopt.LoadSteps((r.T - r.k) * r.v * r.dx, r.T, r.other, times=[0, 1, 2])
    for models, words in [
        ([run, heat], "order of solution"),
        ([heat, heat], "same function"),
        ([longer, run], "same `times`"),
        ([heat, F], "list of models"),
    ]:
        with pytest.raises(invopt.InputError, match=words):
            invopt.Problem(models, J, [r.k])
    with pytest.raises(invopt.InputError, match="must be a Steady one"):
        invopt.Transient(F, r.u, r.rate, times=[0, 1], initial=longer)
    shape = invopt.Shape(r.domain, ufl.as_vector([0.1 * r.k]), moving="right")
    moved = invopt.Steady((r.T - 1) * r.v * r.dx, r.T, shape=shape)
    with pytest.raises(invopt.InputError, match="has a Shape"):
        invopt.Transient(F, r.u, r.rate, times=[0, 1], initial=moved)
