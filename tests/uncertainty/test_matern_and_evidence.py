"""The Matern prior against its covariance function, and the evidence against its closed form."""

import pickle
from functools import partial

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy import optimize, special, stats

on_ranks = pytest.mark.ranks(2)
DOMAINS = {1: invopt.interval, 2: invopt.rectangle, 3: invopt.box}


def field(size, cells, element=("Lagrange", 1), comm=MPI.COMM_WORLD, **options):
    domain = DOMAINS[np.size(size)](size, cells, comm=comm)
    return invopt.Parameter("m", fem.functionspace(domain.mesh, element), 1.0, **options)


def prior_covariance(m, term):
    problem = invopt.Problem(None, term, [m])
    matrix = problem.reduced.regulariser(problem.weights, m)
    return np.linalg.inv(matrix.convert("dense").getDenseArray())


@pytest.mark.parametrize(
    ("size", "cells", "element", "length", "spread", "drift"),
    [
        (2.0, 200, ("Lagrange", 1), 0.5, 0.002, 0.002),
        (2e-3, 40, ("Lagrange", 2), 5e-4, 0.002, 0.005),
        ((1, 1), 24, ("Lagrange", 1), 0.5, 0.05, 0.04),
        ((1, 1), 16, ("DG", 0), 0.5, 0.1, 0.12),
        ((2, 0.02), (80, 2), ("Lagrange", 1), 0.5, 0.05, 0.1),
        ((1, 1, 1), 8, ("Lagrange", 1), 0.7, 0.1, 0.08),
    ],
)
def test_deviation_and_correlation_hold_up_to_the_boundary(
    size, cells, element, length, spread, drift
):
    m = field(size, cells, element)
    covariance = prior_covariance(m, invopt.matern(m, deviation=3.0, length=length))
    deviations = covariance.diagonal() ** 0.5
    assert deviations == pytest.approx(3.0, rel=spread)
    x, order = m.function_space.tabulate_dof_coordinates(), 2 - np.size(size) / 2
    distances = np.linalg.norm(x - x[:, None], axis=2) / length
    near = abs(distances - 1) < 0.1
    scaled = (8 * order) ** 0.5 * distances[near]
    expected = 2 ** (1 - order) / special.gamma(order) * scaled**order * special.kv(order, scaled)
    found = (covariance / np.outer(deviations, deviations))[near]
    assert found == pytest.approx(expected, abs=drift)


def readings(expression, dimension=2):
    generator = np.random.default_rng(0)
    points, shape = generator.random((12, dimension)), (12, *expression.ufl_shape)
    data = invopt.Measurements(points, generator.normal(0.5, 0.3, shape), sigma=0.1)
    return invopt.PointMisfit(expression, data)


def log_field(comm=MPI.COMM_WORLD, shape=(), more=0.0):
    m = field((1, 1), 14, ("Lagrange", 1, shape), comm, scale="log")
    logs = ufl.as_vector([ufl.ln(entry) for entry in m]) if shape else ufl.ln(m)
    prior = 2 * invopt.matern(logs, deviation=[1.0, 2.0] if shape else 1.0, length=0.6, mean=0.2)
    return invopt.Problem(None, readings(m) + prior + more * invopt.smoothness(m), [m])


@on_ranks
@pytest.mark.parametrize("options", [{}, {"shape": (2,)}, {"more": 0.5}])
def test_it_serves_the_optimiser_and_laplace_on_any_ranks(options):
    problem, alone = log_field(**options), log_field(MPI.COMM_SELF, **options)
    result = problem.solve()
    assert result.objective == pytest.approx(alone.solve().objective, rel=1e-7)
    found, design = invopt.laplace(problem, tolerance=1e-9), problem.reduced.design
    deviations = design.to_dense(design.from_named(found.standard_deviations))
    expected = np.linalg.inv(alone.hessian("gauss-newton")).diagonal() ** 0.5
    assert np.sort(deviations) == pytest.approx(np.sort(expected), rel=1e-3)
    assert pickle.loads(pickle.dumps(found))._repr_html_() == found._repr_html_()


@on_ranks
def test_its_derivatives_and_its_place_among_experiments():
    problem = log_field()
    assert invopt.check(problem).passed
    joint = invopt.Experiments([log_field, partial(log_field, more=0.0)], groups=2)
    assert joint.solve().objective == pytest.approx(2 * problem.solve().objective, rel=1e-6)
    ranges = (
        invopt.laplace(p).as_dict()["standard_deviation_ranges"]["m"] for p in (joint, problem)
    )
    assert np.multiply(next(ranges), 2**0.5) == pytest.approx(next(ranges), rel=0.01)


def test_what_is_no_field_is_refused():
    m = field(1.0, 4)
    number = invopt.Parameter("a", m.function_space.mesh, 1.0)
    for subject, options, message in [
        (number, {}, "does not vary in space"),
        (field(1.0, 4, ("DG", 1)), {}, "continuous Lagrange"),
        (m, {"deviation": -1}, "deviation must be"),
        (m, {"deviation": [1, 2]}, "deviation must be"),
        (m, {"length": 0}, "positive number"),
    ]:
        with pytest.raises(invopt.InputError, match=message):
            invopt.matern(subject, **{"deviation": 1, "length": 1} | options)


X = np.linspace(0.01, 0.99, 60)
NOISE = 0.1 * np.random.default_rng(1).normal(size=60)


def smoothing(unknowns, weight, sigma=0.1, values=None, rows=slice(None)):
    """Readings of a line that is a field, or a curve of few or many knots."""
    values, factors = np.sin(6 * X) + NOISE if values is None else values, None
    if unknowns == "field":
        p = line = field(1.0, 30)
    else:
        mesh, knots = (
            invopt.interval(1.0, 4).mesh,
            np.linspace(0, 1.2, 55 if "long" in unknowns else 20),
        )
        p = invopt.Parameter("m", mesh, np.ones(len(knots)))
        line = invopt.piecewise_linear(ufl.SpatialCoordinate(mesh)[0], knots, p)
        factors = np.transpose([np.interp(X, knots, unit) for unit in np.eye(len(knots))])
    prior = (
        invopt.matern(line, deviation=1, length=0.5)
        if "matern" in unknowns
        else invopt.smoothness(line)
    )
    data = invopt.Measurements(X, values, sigma=sigma, weights=factors)[rows]
    return invopt.Problem(None, invopt.PointMisfit(p, data) + weight * prior, [p]), data


@pytest.mark.parametrize("sigma", [0.1, None])
@pytest.mark.parametrize(
    ("unknowns", "given"),
    [
        pytest.param("field", 1e7, marks=on_ranks),
        ("curve", 1e-9),
        pytest.param("long curve", 1.0, marks=on_ranks),
        ("matern curve", 1.0),
    ],
)
def test_the_weight_has_the_greatest_marginal_likelihood(unknowns, given, sigma):
    problem, data = smoothing(unknowns, given, sigma)
    slopes = problem.jacobian()
    precision = problem.reduced.hessian(np.array([0.0, 1.0]))
    # A very wide normal stands in for the flat prior of the level.
    level = 0.0 if "matern" in unknowns else 1e4
    signal = slopes @ np.linalg.pinv(precision, 1e-12, hermitian=True) @ slopes.T

    def loss(logs):
        noise = np.exp(logs[1]) if sigma is None else sigma**2
        covariance = noise * np.eye(60) + signal * np.exp(logs[0]) + level
        return -stats.multivariate_normal.logpdf(data.values, cov=covariance)

    best = np.exp(optimize.minimize(loss, [1.0, -4.0], method="Nelder-Mead").x)
    choice = invopt.choose_regularisation(problem, "evidence")
    assert choice.weight == pytest.approx((best[1] if sigma is None else 1) / best[0], rel=0.03)
    assert "too narrow" not in str(choice) + str(choice.result)
    assert len(choice.curve["weight"]) < 10


@on_ranks
def test_a_long_curve_takes_few_sweeps_and_names_the_knots_beyond_the_data():
    problem, _ = smoothing("long curve", 1.0, rows=slice(None, None, 10))
    assert "m is undetermined at" in str(problem.solve().uncertainty)
    before = problem.counts["tangent"]
    found = invopt.laplace(problem)
    assert problem.counts["tangent"] - before < 20
    expected = np.linalg.inv(problem.hessian()).diagonal() ** 0.5
    assert found.standard_deviations["m"] == pytest.approx(expected)
    assert "The regulariser alone sets it" in str(found)


def test_what_the_evidence_cannot_settle_is_said():
    flat = invopt.choose_regularisation(smoothing("curve", 1.0, values=1 + 0 * X)[0], "evidence")
    assert "no more detail" in str(flat)
    assert flat.result.standard_errors["m"][10] > 0.1 / 60**0.5
    assert "too narrow" in str(invopt.choose_regularisation(smoothing("curve", 1.0)[0]))
    assert "times weaker" in str(smoothing("curve", 10.0)[0].solve())
    with pytest.raises(invopt.InputError, match="Give the measurements a sigma"):
        invopt.choose_regularisation(
            smoothing("field", 1.0, None, np.sin(X), slice(0, 60, 6))[0], "evidence"
        )
    m = field(1.0, 30)
    edges = invopt.PointMisfit(m, smoothing("field", 1)[1]) + invopt.total_variation(m, 0.01)
    with pytest.raises(invopt.InputError, match="total variation"):
        invopt.choose_regularisation(invopt.Problem(None, edges, [m]), "evidence")
