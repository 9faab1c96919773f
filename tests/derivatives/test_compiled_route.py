"""The compiled route for one-cell models against the general one, which derives with UFL."""

import invopt
from invopt.derivatives.compiled_sweeps import CompiledSweeps
from invopt.derivatives.sweeps import Sweeps
from invopt.models.compiled.translation import OPERATIONS

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from oracles import HESSIAN_METHODS, assert_close

TIMES = np.array([0.0, 0.1, 0.25, 0.3, 0.5, 0.6])
HISTORY = invopt.Measurements([[0.5]], [[0.2, 0.1], [1, 0], [-0.5, 0.3]], times=[0, 0.17, 0.6])


class Cell:
    def __init__(self, size=2):
        self.mesh = invopt.interval(2, 1, comm=MPI.COMM_SELF).mesh
        V = fem.functionspace(self.mesh, ("DG", 0, (size,)) if size else ("DG", 0))
        self.u, self.v, self.a = (fem.Function(V) for _ in range(3))
        self.w, self.dx = ufl.TestFunction(V), ufl.dx(domain=self.mesh)
        self.t = fem.Constant(self.mesh, 0.0)
        self.p = invopt.Parameter("p", self.mesh, [0.8, 0.5])
        self.q = invopt.Parameter("q", self.mesh, 1.3)


def results(problem):
    direction = {"p": [0.3, -0.7], "q": 0.4}
    products = [problem.hessian_vector(direction, gauss_newton=gn) for gn in (False, True)]
    vectors = [problem.gradient(), problem.gradient("direct"), *products]
    hessians = [problem.hessian(method) for method in (*HESSIAN_METHODS, "gauss-newton")]
    return [problem.value(), *(np.hstack(list(v.values())) for v in vectors), *hessians]


def on_route(compiled, model, objective, parameters):
    problem = invopt.Problem(model, objective, parameters)
    assert isinstance(problem.reduced.sweeps, CompiledSweeps)
    if not compiled:
        problem.reduced.sweeps = Sweeps(problem.reduced.stepper, problem.reduced.observers, 1e9)
    return problem


def assert_routes_agree(model, objective, parameters):
    tiny, plain = (on_route(compiled, model, objective, parameters) for compiled in (True, False))
    for fast, slow in zip(results(tiny), results(plain), strict=True):
        assert_close(fast, slow, 1e-11)


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_nonlinear_dynamics_with_every_kind_of_term():
    c = Cell()
    u, p, q = c.u, c.p, c.q
    load = invopt.piecewise_linear(c.t, [0, 0.2, 1], [0, 2, 1])
    force = ufl.as_vector([p[0] * u[0] ** 3 + u[1] - load, q * (u[1] - u[0]) + ufl.sin(c.t)])
    F = ufl.inner(q * c.a + p[1] * c.v + force, c.w) * c.dx
    model = invopt.Dynamic(
        F, u, c.v, c.a, times=TIMES, t=c.t, initial=[p[0] * q, 0.1], initial_velocity=p[1] ** 2
    )
    objective = invopt.PointMisfit(q * c.a, HISTORY) + 0.2 * invopt.tikhonov(ufl.ln(q))
    objective += invopt.TimeIntegral(p[1] * ufl.inner(c.v, u) * c.dx) + p[0] ** 3 * c.dx
    objective += invopt.TimeIntegral(q**3 * c.dx) + invopt.PointMisfit(p * q, HISTORY[:1])
    assert_routes_agree(model, objective, [p, q])


@pytest.mark.slow
def test_a_branch_that_is_not_taken_may_have_no_value():
    c = Cell(size=0)
    excess = c.q * c.t - 0.3 - c.v
    growth = ufl.conditional(excess > 0, c.p[0] * ufl.sqrt(excess), 0)
    F = (c.u + c.p[1] * c.u**3 - c.v - growth) * c.w * c.dx
    model = invopt.LoadSteps(F, c.u, c.v, times=TIMES, t=c.t)
    assert_routes_agree(model, invopt.TimeIntegral(c.u**2 * c.dx), [c.p, c.q])


def test_every_instruction_has_the_derivatives_that_ufl_gives():
    c = Cell()
    x, y = c.p[0] * c.u[0], c.q * c.p[1] + c.u[1]
    unary = (ufl.sqrt, ufl.exp, ufl.ln, ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh)
    unary += (ufl.asin, ufl.acos, ufl.atan, ufl.erf)
    parts = [function(x) for function in unary] + [x / y, x**y, x**2.5, x**2, abs(x - y)]
    parts += [choose(x, y) + 2 * choose(y, x) for choose in (ufl.min_value, ufl.max_value)]
    conditions = [compare(x, y) for compare in (ufl.eq, ufl.ne, ufl.lt, ufl.le, ufl.gt, ufl.ge)]
    conditions += [ufl.And(x < y, x > y), ufl.Or(x < y, x > y), ufl.Not(x < y)]
    parts += [ufl.conditional(condition, x, y * y) for condition in conditions]
    expression = sum((1 + 0.1 * i) * part for i, part in enumerate(parts))
    assert set(OPERATIONS) <= set(map(type, invopt.algebra.symbolic.nodes(expression)))

    F = ufl.inner(c.v + c.u, c.w) * c.dx
    model = invopt.Transient(F, c.u, c.v, times=TIMES, initial=0.9, scheme="crank-nicolson")
    readings = invopt.Measurements([[0.5]], [1.0, 2.0], times=[0.1, 0.5])
    assert_routes_agree(model, invopt.PointMisfit(expression, readings), [c.p, c.q])


def test_a_changed_table_or_constant_is_taken_up():
    c = Cell(size=0)
    table, factor = invopt.Parameter("table", c.mesh, [0.0, 1.0]), fem.Constant(c.mesh, 1.0)
    F = (c.u - factor * c.q * invopt.piecewise_linear(c.t, [0, 0.6], table)) * c.w * c.dx
    model = invopt.LoadSteps(F, c.u, c.v, times=TIMES, t=c.t)
    problem = invopt.Problem(model, invopt.AtTime(c.u * c.dx), [c.q])
    assert isinstance(problem.reduced.sweeps, CompiledSweeps)
    assert problem.value() == pytest.approx(2 * 1.3)
    table.value = [0.0, 5.0]
    assert problem.value() == pytest.approx(2 * 1.3 * 5)
    factor.value = 3.0
    assert problem.gradient()["q"] == pytest.approx(2 * 5 * 3)
    assert c.u.x.array == pytest.approx(1.3 * 5 * 3)


def test_a_step_without_a_solution_is_named():
    c = Cell(size=0)
    F = (c.u**2 - 1 + 3 * c.q * c.t) * c.w * c.dx
    model = invopt.LoadSteps(F, c.u, c.v, times=TIMES, t=c.t, initial=1)
    with pytest.raises(invopt.SolveError, match=r"At step 3 \(t = 0.3\)"):
        invopt.Problem(model, invopt.AtTime(c.u * c.dx), [c.q]).value()


@pytest.mark.parametrize("compiled", [True, False])
def test_a_huge_slope_does_not_pass_for_a_root(compiled):
    c = Cell(size=0)
    smoothing = fem.Constant(c.mesh, 1.0)
    F = ((c.u - c.v + smoothing) ** 0.2 - c.q * c.t - 0.1) * c.w * c.dx
    model = invopt.LoadSteps(F, c.u, c.v, times=TIMES, t=c.t, initial=1.0)
    problem = on_route(compiled, model, invopt.AtTime(c.u / 2 * c.dx), [c.q])
    stress = 1.3 * TIMES[1:] + 0.1
    for tiny in (1e-14, 1e-16, 1e-30):
        smoothing.value = tiny
        assert problem.value() == pytest.approx(1 + np.sum(stress**5), rel=1e-12)
        assert problem.gradient()["q"] == pytest.approx(5 * TIMES[1:] @ stress**4, rel=1e-12)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_power_of_zero_has_derivatives_in_its_exponent(compiled):
    c = Cell(size=0)
    since, cube = ufl.max_value(c.t - 0.25, 0), c.q + 2  # both bases are zero at first
    F = (c.u - since**c.q - (c.q * since) ** cube) * c.w * c.dx
    model = invopt.LoadSteps(F, c.u, c.v, times=TIMES, t=c.t)
    problem = on_route(compiled, model, invopt.TimeIntegral(c.u / 2 * c.dx), [c.q])

    def slope(q):
        t = TIMES[3:] - 0.25
        own = t**q * np.log(t) + (q * t) ** (q + 2) * (np.log(q * t) + (q + 2) / q)
        return np.trapezoid(np.r_[0, 0, 0, own], TIMES)

    assert problem.gradient()["q"] == pytest.approx(slope(1.3), rel=1e-12)
    assert problem.hessian()[0, 0] == pytest.approx(slope(1.3 + 1e-30j).imag / 1e-30, rel=1e-12)


def test_entries_may_have_very_different_units():
    c = Cell()
    F = ((c.u[0] - 1e16 * c.u[1]) * c.w[0] + (c.u[1] - c.q * c.t) * c.w[1]) * c.dx
    model = invopt.LoadSteps(F, c.u, c.v, times=TIMES, t=c.t)
    objective = invopt.AtTime(c.u[0] / 2 * c.dx)
    assert on_route(True, model, objective, [c.q]).gradient()["q"] == pytest.approx(0.6e16)
    assert on_route(True, model, objective, []).hessian().shape == (0, 0)


@pytest.mark.parametrize(
    "damage",
    [
        lambda p, math: math.exp(-0.1 / p),
        lambda p, math: 1 / (1 + 0.1 / p),
        lambda p, math: math.exp(2 * (ufl.ln if math is ufl else np.log)(p)),
    ],
)
def test_a_law_that_hides_an_infinite_value_has_derivatives(damage):
    point, times = invopt.interval(1, 1), np.linspace(0.2, 1, 5)
    V = fem.functionspace(point.mesh, ("DG", 0))
    p, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    k, t = invopt.Parameter("k", point.mesh, 2.0), fem.Constant(point.mesh, 0.0)
    F = (k * (1 - damage(old, ufl) / 2) * p - t) * v * point.dx(degree=1)
    model = invopt.LoadSteps(F, p, old, times=times, t=t)
    problem = invopt.Problem(model, invopt.AtTime(p * point.dx(degree=1)), [k])

    stiffness = 2 + 1e-20j
    state = times[1] / stiffness
    for time in times[2:]:
        state = time / (stiffness * (1 - damage(state, np) / 2))
    for method in ("adjoint", "direct"):
        assert problem.gradient(method)["k"] == pytest.approx(state.imag / 1e-20, rel=1e-12)


def test_a_guess_deep_in_a_very_stiff_contact_does_not_stick_to_it():
    point, times = invopt.interval(1, 1), np.arange(6.0)
    V = fem.functionspace(point.mesh, ("DG", 0))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    k, t = invopt.Parameter("k", point.mesh, 1e3), fem.Constant(point.mesh, 0.0)
    forces = [9.69901577, 9.99795372, -149.67043534, -140.2126936, 9.29696194, 9.98193102]
    contact = 3495707490477062.5 * ufl.conditional(u > 0.01, u - 0.01, 0)
    F = (k * u + contact - invopt.piecewise_linear(t, times, forces)) * v * point.dx(degree=1)
    model = invopt.LoadSteps(F, u, old, times=times, t=t)
    problem = invopt.Problem(model, invopt.AtTime(u * point.dx(degree=1)), [k])
    assert problem.value() == pytest.approx(forces[-1] / 1e3, rel=1e-12)
