"""`Problem.jacobian`, the flat view, and noise whose correlation is stated."""

from functools import partial

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy import linalg, optimize

pytestmark = pytest.mark.ranks(2)

X = np.array([0.75, 0.25, 0.5, 0.125])


def rod(k=2e6, comm=MPI.COMM_WORLD, **options):
    """-k u'' = q with u = g at both ends, so u = g + q x (1 - x) / (2 k)."""
    domain = invopt.interval(1.0, 8, comm=comm)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    k = invopt.Parameter("k", domain.mesh, k, scale="log")
    g = invopt.Parameter("g", domain.mesh, 300.0, **options)
    F = (k * u.dx(0) * v.dx(0) - 8e6 * v) * domain.dx
    return invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, g, domain.boundary())]), u, [k, g]


def exact(x, k=1e6, g=290.0):
    return g + 4e6 * x * (1 - x) / k


def fit(x=X, comm=MPI.COMM_WORLD, **options):
    model, u, parameters = rod(comm=comm, **options)
    data = invopt.Measurements(x, exact(x), sigma=0.1)
    return invopt.Problem(model, invopt.PointMisfit(u, data, outside="drop"), parameters)


def test_the_jacobian_has_the_rows_of_the_measurements():
    expected = np.column_stack([-1e-6 * X * (1 - X), np.ones(4)])
    assert fit(np.insert(X, 1, 7.0)).jacobian() == pytest.approx(expected, rel=1e-10)
    parts = invopt.Experiments([partial(fit, X[:3]), partial(fit, X[3:])], groups=2)
    assert parts.jacobian() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("stated", [{}, {"covariance": 1 + np.eye(6)}])
def test_few_readings_of_a_field_take_an_adjoint_each(stated):
    domain = invopt.interval(1.0, 8)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v, m = fem.Function(V), ufl.TestFunction(V), invopt.Parameter("m", V, lambda x: x[0])
    F = (ufl.exp(m) * u.dx(0) * v.dx(0) - v) * domain.dx
    model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, 0.0, domain.boundary("left"))])
    data = invopt.Measurements([0.9, 5.0, 0.2], np.zeros((3, 2)), sigma=0.5)
    misfit = invopt.PointMisfit(ufl.as_vector([u, m * u]), data, outside="drop", **stated)
    problem = invopt.Problem(model, misfit + invopt.IntegralMisfit(u * domain.dx, 0.0), [m])
    found, design = problem.jacobian(), problem.reduced.design
    assert (problem.counts["adjoint"], problem.counts["tangent"]) == (5, 0)

    def readings(step):
        design.write(start + design.from_dense(step))
        return np.hstack([c.simulated.ravel() for c in problem.reduced.comparisons()])

    start = design.read()
    expected = [(readings(step) - readings(-step)) / 2e-5 for step in 1e-5 * np.eye(9)]
    assert found == pytest.approx(np.transpose(expected), abs=1e-9)


def test_scipy_takes_the_flat_view_as_it_is():
    flat = fit().flat()
    solutions = [
        optimize.least_squares(flat.residuals, flat.start, flat.jacobian, flat.bounds),
        optimize.minimize(
            flat, flat.start, jac=flat.gradient, hess=flat.hessian, method="trust-exact"
        ),
    ]
    for solution in solutions:
        assert flat.parameters(solution.x) == pytest.approx({"k": 1e6, "g": 290.0}, rel=1e-6)
    x, direction = flat.start + 0.01, np.array([0.3, -0.01])
    change = flat.gradient(x + 1e-6 * direction) - flat.gradient(x - 1e-6 * direction)
    assert flat.hessian_vector(x, direction) == pytest.approx(change / 2e-6, rel=1e-6)
    assert flat.hessian(x) @ direction == pytest.approx(change / 2e-6, rel=1e-6)
    assert flat.parameters(np.zeros((5, 3, 2)))["k"].shape == (5, 3)


def test_emcee_takes_it_as_it_is():
    emcee = pytest.importorskip("emcee")
    problem = fit(comm=MPI.COMM_SELF)
    errors, flat = problem.solve().standard_errors, problem.flat()
    sampler = emcee.EnsembleSampler(8, 2, flat.log_probability)
    starts = flat.start + np.random.default_rng(0).normal(0, [0.1, 1e-3], (8, 2))
    sampler.run_mcmc(emcee.State(starts, random_state=np.random.RandomState(0).get_state()), 200)
    draws = flat.parameters(sampler.get_chain(discard=50))
    assert draws["g"].std() == pytest.approx(errors["g"], rel=0.3)


def test_the_flat_view_keeps_to_bounds_and_constraints_and_survives_a_failed_solve():
    plain = fit(bounds=(295, None))
    limit = invopt.Constraint(plain.model.states[0] * ufl.dx, upper=305.0)
    flat = invopt.Problem(
        plain.model, plain.objective, plain.parameters, constraints=[limit]
    ).flat()
    assert flat.log_probability(flat.start) == -flat.value(flat.start) > -np.inf
    for k, g in ((2e6, 294.0), (2e6, 306.0), (np.inf, 300.0)):
        assert flat.log_probability([np.log(k), g / 300]) == -np.inf
    assert flat.constraints[0].fun(flat.start) == pytest.approx(300 + 1 / 3, rel=1e-4)
    assert flat.bounds.lb == pytest.approx([-np.inf, 295 / 300])


@pytest.mark.parametrize("kind", ["correlation_time", "covariance"])
def test_stated_correlation_gives_generalised_least_squares(kind):
    domain, generator = invopt.interval(1.0, 4), np.random.default_rng(0)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    q, x = invopt.Parameter("q", domain.mesh, [1.0, 1.0]), ufl.SpatialCoordinate(domain.mesh)[0]
    model = invopt.Transient((rate - q[0] - q[1] * x) * v * domain.dx, u, rate, times=[0, 0.5, 1])
    times, places = generator.random(80), generator.choice([0.1, 0.9], 80)
    sigma, slopes = 0.1 + 0.1 * times, np.column_stack([times, times * places])
    covariance = np.exp(-abs(times - times[:, None]) / 0.2) * (places == places[:, None])
    covariance *= np.outer(sigma, sigma)
    lower = np.linalg.cholesky(covariance)
    values = slopes @ [2, 3] + lower @ generator.normal(size=80)
    data = invopt.Measurements(places, values, times=times, sigma=sigma)
    stated = {kind: 0.2 if kind == "correlation_time" else covariance}
    problem = invopt.Problem(model, invopt.PointMisfit(u, data, **stated), [q])
    result, white = problem.solve(), partial(linalg.solve_triangular, lower, lower=True)
    best, squares = np.linalg.lstsq(white(slopes), white(values))[:2]
    assert result.parameters["q"] == pytest.approx(best)
    assert result.objective == pytest.approx(squares[0] / 2)
    expected = np.linalg.inv(white(slopes).T @ white(slopes))
    assert result.uncertainty.covariance == pytest.approx(expected)
    assert (result.verdict.grade, result.uncertainty.notes) == ("good", [])
    q.value = [1.0, 1.0]
    assert invopt.complex_step_gradient(problem)["q"] == pytest.approx(problem.gradient()["q"])


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"correlation_time": 1.0}, "read at several times"),
        ({"correlation_time": -1.0}, "positive number"),
        ({"correlation_time": 1.0, "covariance": np.eye(4)}, "not both"),
        ({"covariance": np.eye(3)}, "each of the 4"),
        ({"covariance": np.tri(4)}, "symmetric"),
        ({"covariance": np.ones((4, 4))}, "not positive definite"),
    ],
)
def test_a_correlation_that_cannot_be_is_refused(stated, message):
    with pytest.raises(invopt.InputError, match=message):
        invopt.PointMisfit(1.0, invopt.Measurements(X, X), **stated)


def test_the_flat_jacobian_skips_the_rows_of_a_misfit_without_weight():
    model, u, parameters = rod()
    probes = invopt.ProbeMisfit(u, invopt.Measurements([0.3, 0.6], [291.0, 291.0]), 0.1)
    sensors = invopt.PointMisfit(u, invopt.Measurements(X, exact(X), sigma=0.1))
    flat = invopt.Problem(model, 0 * probes + sensors, parameters).flat()
    expected = np.column_stack([-2 * X * (1 - X), np.full(4, 300.0)]) / 0.1
    assert flat.jacobian(flat.start) == pytest.approx(expected, rel=1e-10)
