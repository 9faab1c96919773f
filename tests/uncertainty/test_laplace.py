"""The low-rank Laplace approximation against dense inverses."""

import json

import invopt
from invopt.uncertainty.inverse_root import inverse_root_rule
from invopt.uncertainty.terms import _is_of_logarithm

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner

on_ranks = pytest.mark.ranks(2)


class Plate:
    """-div(exp(m) grad u) = q, with u = g y on the left side."""

    def __init__(self, cells=6, sigma=0.01, q=2.0, sensors=12, bounds=(None, None)):
        self.square = square = invopt.rectangle((1, 1), cells)
        self.V = V = fem.functionspace(square.mesh, ("Lagrange", 1))
        self.u, v = fem.Function(V), ufl.TestFunction(V)
        self.m = invopt.Parameter("m", V, lambda x: 0.3 + x[0] * x[1], bounds=bounds)
        self.q = invopt.Parameter("q", square.mesh, q)
        F = (ufl.exp(self.m) * inner(grad(self.u), grad(v)) - self.q * v) * square.dx
        wall = invopt.Dirichlet(V, ufl.SpatialCoordinate(square.mesh)[1], square.boundary("left"))
        self.model = invopt.Steady(F, self.u, bcs=[wall])
        generator = np.random.default_rng(1)
        points, values = generator.uniform(0.1, 1, (sensors, 2)), generator.normal(1, 0.1, sensors)
        self.misfit = invopt.PointMisfit(self.u, invopt.Measurements(points, values, sigma=sigma))

    def problem(self, regulariser, names="m"):
        return invopt.Problem(
            self.model, self.misfit + regulariser, [getattr(self, n) for n in names]
        )


def dense(problem, *named):
    """Values by name in the order of the Hessian. Several sets of them give rows."""
    design = problem.reduced.design
    rows = np.zeros((len(named), design.size))
    rows[:, design.dense_positions] = [design.join(map(np.ravel, v.values())) for v in named]
    return design.comm.allreduce(rows).squeeze()


def covariance(problem):
    return np.linalg.inv(problem.hessian("gauss-newton"))


def assert_matches_dense(problem, **options):
    found = invopt.laplace(problem, tolerance=1e-9, **options)
    variances = dense(problem, found.standard_deviations) ** 2
    assert variances == pytest.approx(covariance(problem).diagonal(), rel=1e-7)
    return found


@on_ranks
def test_variance_and_spectrum_match_the_dense_ones():
    plate = Plate()
    problem = plate.problem(invopt.smoothness(plate.m) + 3 * invopt.tikhonov(plate.m))
    found = assert_matches_dense(problem)
    reduced = problem.reduced
    data, prior = (
        reduced.hessian(problem.weights * mask, "gauss-newton")
        for mask in (reduced.holds_state, ~reduced.holds_state)
    )
    spectrum = np.sort(np.linalg.eigvals(np.linalg.solve(prior, data)).real)[::-1]
    assert found.eigenvalues == pytest.approx(spectrum[:12], rel=1e-7)
    assert not found.is_truncated
    assert "Solve the problem first" in str(found)
    assert json.loads(json.dumps(found.as_dict(), allow_nan=False))["notes"] == found.notes


def test_smoothness_alone_leaves_the_level_to_the_data():
    plate = Plate()
    assert_matches_dense(plate.problem(invopt.smoothness(plate.m)))


@on_ranks
def test_a_number_beside_a_field():
    plate = Plate()
    smooth, small = invopt.smoothness(plate.m), invopt.tikhonov(plate.m)
    assert_matches_dense(plate.problem(smooth + small, "qm"))
    assert_matches_dense(plate.problem(smooth + invopt.tikhonov(plate.q), "mq"))
    assert_matches_dense(plate.problem(smooth + invopt.tikhonov(plate.m, prior=plate.q), "mq"))


@on_ranks
def test_samples_have_the_dense_covariance():
    plate = Plate(cells=3)
    problem = plate.problem(invopt.smoothness(plate.m) + invopt.tikhonov(plate.q), "mq")
    found, count = invopt.laplace(problem), 800
    samples = dense(problem, *found.samples(count, seed=3))
    mean = problem.reduced.design.to_dense(problem.reduced.design.read())
    # Whitening tests the directions that the data have narrowed as keenly as the wide ones.
    white = (samples - mean) @ np.linalg.cholesky(problem.hessian("gauss-newton"))
    assert abs(white.T @ white / count - np.eye(len(mean))).max() < 4 * (2 / count) ** 0.5
    first, again, other = (found.samples(1, seed=seed)[0] for seed in (3, 3, 4))
    assert first["q"] == again["q"] != other["q"]


@on_ranks
def test_estimated_variance_is_near_and_says_so():
    plate = Plate(sigma=1e-4)
    problem = plate.problem(invopt.smoothness(plate.m) + invopt.tikhonov(plate.q), "mq")
    found = invopt.laplace(problem, exact=False)
    ratios = dense(problem, found.standard_deviations) / covariance(problem).diagonal() ** 0.5
    assert abs(ratios - 1).max() < 0.2
    assert np.std(ratios) < 0.06
    assert ratios[-1] == pytest.approx(1, rel=1e-6)  # a number needs no estimate
    assert "estimated from 200 samples" in str(found)


@pytest.mark.parametrize("ratio", [4, 1e3, 1e8, 1e13])
def test_inverse_root_rule(ratio):
    x = np.geomspace(2 / ratio, 2, 500)
    shifts, weights = inverse_root_rule(x[0], x[-1])
    assert 1 / (x[:, None] + shifts) @ weights == pytest.approx(x**-0.5, rel=1e-4)


def test_truncation_errs_upwards_and_is_never_silent(monkeypatch):
    plate = Plate(sensors=60)
    problem = plate.problem(invopt.smoothness(plate.m))
    exact = covariance(problem).diagonal()
    for options in ({}, {"tolerance": 0.3}, {"rank": 4}):
        found = invopt.laplace(problem, **options)
        ratios = dense(problem, found.standard_deviations) ** 2 / exact
        assert (
            1 - 1e-8
            < ratios.min()
            <= ratios.max()
            < 1 + options.get("tolerance", found.remainder) + 1e-8
        )
        assert found.is_truncated == ("rank" in options) == ("Raise `rank`" in str(found))
    monkeypatch.setattr("invopt.uncertainty.posterior._MOST_PRODUCTS", 4)
    with pytest.warns(UserWarning, match="rank of 4 is too low"):
        invopt.laplace(problem)


def direct(space=("Lagrange", 1), initial=1.0, cells=8, **options):
    """A field on a rod that is read without a model."""
    rod = invopt.interval(1, cells)
    return invopt.Parameter("m", fem.functionspace(rod.mesh, space), initial, **options)


def readings(expression, values=(1.0, 2.0, 1.5), sigma=0.1):
    points = np.linspace(0.1, 0.9, len(values))
    return invopt.PointMisfit(expression, invopt.Measurements(points, values, sigma=sigma))


def test_repeated_eigenvalues_are_all_found():
    m = direct(("DG", 0), cells=40)
    problem = invopt.Problem(None, readings(m, np.ones(9)) + invopt.tikhonov(m), [m])
    assert invopt.laplace(problem).eigenvalues == pytest.approx(np.full(9, 40 / 0.1**2))


@pytest.mark.ranks(3)
def test_each_component_has_a_level_also_where_a_rank_has_no_cells():
    m = direct(("Lagrange", 1, (2,)), cells=2)
    problem = invopt.Problem(None, readings(m, np.ones((3, 2))) + invopt.smoothness(m), [m])
    assert len(assert_matches_dense(problem).samples(2)) == 2


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_a_prior_on_the_logarithm_is_gaussian_there(unit):
    m = direct(("DG", 0), lambda x: 3 * x[0])
    k = direct(("DG", 0), lambda x: unit * np.exp(3 * x[0]))
    problems = [
        invopt.Problem(None, readings(e) + invopt.smoothness(e), [p])
        for e, p in ((m, m), (ufl.ln(k / unit), k))
    ]
    in_m, in_k = map(invopt.laplace, problems)
    assert in_k.standard_deviations["m"] == pytest.approx(k.value * in_m.standard_deviations["m"])
    assert np.log(in_k.samples(1)[0]["m"] / unit) == pytest.approx(in_m.samples(1)[0]["m"])
    errors = problems[1].solve(standard_errors=True).standard_errors["m"]
    assert errors == pytest.approx(k.value * in_m.standard_deviations["m"])


def test_a_regulariser_that_also_holds_the_field_itself_is_not_one_of_the_logarithm():
    k = direct()
    assert _is_of_logarithm(invopt.total_variation(ufl.ln(2 * k), 0.1), "m")
    for density in (k * ufl.ln(k), ufl.ln(1 + k**2), k):
        assert not _is_of_logarithm(invopt.tikhonov(density), "m")


@on_ranks
def test_entries_on_a_bound_are_held():
    m = direct(initial=lambda x: np.maximum(x[0], 0.3), bounds=(0.3, None))
    problem = invopt.Problem(None, readings(m) + invopt.smoothness(m), [m])
    found = invopt.laplace(problem)
    free, deviations = (
        dense(problem, {"m": m.value}) > 0.3,
        dense(problem, found.standard_deviations),
    )
    expected = np.linalg.inv(problem.hessian()[np.ix_(free, free)]).diagonal()
    assert deviations[free] ** 2 == pytest.approx(expected)
    assert np.isnan(deviations[~free]).sum() == 3
    assert "sit on a bound" in str(found)
    assert dense(problem, found.samples(1)[0])[~free] == pytest.approx(0.3)


def test_without_sigma_the_noise_comes_from_the_residuals_as_for_standard_errors():
    m = direct()
    values = np.random.default_rng(0).normal(1, 0.1, 30)
    problem = invopt.Problem(None, 5 * readings(m, values, None) + invopt.smoothness(m), [m])
    errors = problem.solve(standard_errors=True).standard_errors["m"]
    found = invopt.laplace(problem, tolerance=1e-9)
    assert found.standard_deviations["m"] == pytest.approx(errors, rel=1e-8)
    assert "estimated from the residuals" in str(found)
    assert "Solve the problem first" not in str(found)


@on_ranks
@pytest.mark.parametrize("sigma", [0.1, None])
def test_uneven_weights_and_a_number_with_a_prior_match_the_dense_sandwich(sigma):
    m, generator = direct(), np.random.default_rng(0)
    a = invopt.Parameter("a", m.function_space.mesh, 0.0)
    values, counts, weights = generator.normal(1, 0.1, 20), [15, 5], [2.0, 7.0]
    misfits = [readings(m, values[:15], sigma), readings(m + a, values[15:], sigma)]
    prior = 30 * invopt.smoothness(m) + 50 * invopt.tikhonov(a)
    problem = invopt.Problem(None, 2 * misfits[0] + 7 * misfits[1] + prior, [m, a])
    errors = dense(problem, problem.solve(standard_errors=True).standard_errors)

    *parts, prior = (
        problem.reduced.hessian(problem.weights * mask, "gauss-newton")
        for mask in ([1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1])
    )
    inverse, factors = covariance(problem), np.array(weights)
    if sigma is None:
        factors *= 2 * problem.reduced.values()[:2] / (counts - np.sum(inverse * parts, (1, 2)))
    common = np.average(factors, weights=factors * counts)
    expected = inverse @ (np.tensordot(factors, parts, 1) + common * prior) @ inverse
    found = invopt.laplace(problem, tolerance=1e-9)
    assert errors**2 == pytest.approx(expected.diagonal(), rel=1e-8)
    assert dense(problem, found.standard_deviations) == pytest.approx(errors, rel=1e-8)
    samples = dense(problem, *found.samples(200))
    assert samples.std(axis=0) == pytest.approx(errors, rel=0.15)  # three deviations


def test_numbers_that_a_prior_holds_take_few_degrees_of_freedom():
    mesh = invopt.interval(1, 2).mesh
    c, x = invopt.Parameter("c", mesh, np.ones(6)), ufl.SpatialCoordinate(mesh)[0]
    values, design = np.sin(np.arange(6.0)), np.vander(np.linspace(0.1, 0.9, 6), increasing=True)
    misfit = readings(c[0] + sum(c[i] * x**i for i in range(1, 6)), values, None)
    problem = invopt.Problem(None, misfit + invopt.tikhonov(c), [c])
    problem.solve()
    inverse = np.linalg.inv(design.T @ design + np.eye(6))
    noise = np.sum((design @ c.value - values) ** 2) / (6 - np.trace(design @ inverse @ design.T))
    variances = invopt.laplace(problem).standard_deviations["c"] ** 2
    assert variances == pytest.approx(noise * inverse.diagonal())


def test_a_level_that_nothing_determines_is_refused():
    plate = Plate()
    with pytest.raises(invopt.InputError, match="overall level of m and q separately"):
        invopt.laplace(plate.problem(invopt.smoothness(plate.m), "mq"))
    plate.q.value = 0.0  # without a source, a common factor of the conductivity changes nothing
    with pytest.raises(invopt.InputError, match="determine the overall level of m,"):
        invopt.laplace(plate.problem(invopt.smoothness(plate.m)))


@on_ranks
def test_what_is_no_prior_is_refused():
    m = direct(cells=500)
    other = invopt.Parameter("other", m.function_space, 1.0)
    misfit, smooth, small = readings(m), invopt.smoothness(m), invopt.tikhonov(m)
    for objective, parameters, message in [
        (misfit, [m], "has no regulariser"),
        (smooth, [m], "sum of misfits"),
        (misfit + smooth + invopt.ProbeMisfit(m, misfit.measurements, 0.01), [m], "ProbeMisfit"),
        (misfit + smooth - 50 * small, [m], "not convex"),
        (misfit + invopt.tikhonov(m, other), [m, other], "ties 'm' to another field"),
    ]:
        with pytest.raises(invopt.InputError, match=message):
            invopt.laplace(invopt.Problem(None, objective, parameters))
    for options in ({"rank": 0}, {"rank": 2.5}, {"tolerance": 0}, {"seed": -1}, {"exact": "yes"}):
        with pytest.raises(invopt.InputError, match=next(iter(options))):
            invopt.laplace(invopt.Problem(None, misfit + smooth, [m]), **options)
