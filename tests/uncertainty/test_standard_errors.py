"""Standard errors against closed forms, SciPy and repeated draws of the noise."""

import json
from functools import cache

import invopt
from invopt.uncertainty.standard_errors import add_standard_errors

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import stats
from scipy.optimize import curve_fit

on_ranks = pytest.mark.ranks(2)

X = np.linspace(0.05, 1, 20)  # nodes of the mesh, where linear elements are exact
LINEAR = np.stack([X - X**2 / 2, np.ones(20)], axis=1)  # the readings by q and g, for k = 1
EXACT = LINEAR @ [3.0, 0.5]


@cache
def _rod():
    rod = invopt.interval(1, 20)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    return rod, V, u, v


class Rod:
    """-k u'' = q with u(0) = g and u'(1) = 0, so u = g + q / k (x - x^2 / 2)."""

    def __init__(self, q=2.0, k=1.0, g=1.0):
        rod, V, self.u, v = _rod()
        self.u.x.array[:] = 0
        self.mesh, self.dx = rod.mesh, rod.dx
        self.q, self.k, self.g = map(invopt.Parameter, "qkg", 3 * [rod.mesh], (q, k, g))
        F = (self.k * self.u.dx(0) * v.dx(0) - self.q * v) * rod.dx
        self.model = invopt.Steady(
            F, self.u, bcs=[invopt.Dirichlet(V, self.g, rod.boundary("left"))]
        )

    def misfit(self, values, x=X, sigma=None, huber=None):
        return invopt.PointMisfit(self.u, invopt.Measurements(x, values, sigma=sigma), huber=huber)

    def problem(self, objective, names="qg", **options):
        return invopt.Problem(self.model, objective, [getattr(self, n) for n in names], **options)


def noisy(sigma=0.1, seed=0):
    return EXACT + sigma * np.random.default_rng(seed).normal(size=20)


def errors(result):
    return np.hstack(list(result.standard_errors.values()))


def curve(formula, start, values, sigma=None, **options):
    """A fit without a model, of formula(x, p)."""
    mesh = _rod()[0].mesh
    p = invopt.Parameter("p", mesh, start, **options)
    reading = formula(ufl.SpatialCoordinate(mesh)[0], p)
    data = invopt.Measurements(X, values, sigma=sigma)
    return invopt.Problem(None, invopt.PointMisfit(reading, data), [p])


@on_ranks
def test_linear_problem_with_sigma_matches_the_closed_form():
    rod, sigma = Rod(), 0.05 + 0.1 * X
    result = rod.problem(rod.misfit(noisy(sigma), sigma=sigma)).solve()
    scaled = LINEAR / sigma[:, None]
    covariance = np.linalg.inv(scaled.T @ scaled)
    assert errors(result) == pytest.approx(covariance.diagonal() ** 0.5, rel=1e-10)
    assert result.uncertainty.covariance == pytest.approx(covariance, rel=1e-10)
    told = json.loads(json.dumps(result.uncertainty.as_dict(), allow_nan=False))
    correlation = covariance[0, 1] / np.prod(errors(result))
    assert told["labels"] == ["q", "g"]
    assert told["correlations"] == pytest.approx(np.array([[1, correlation], [correlation, 1]]))
    assert told["reduced_chi_square"] == pytest.approx(2 * result.objective / 18)
    assert f"{correlation:+.4f}  q and g" in str(result)


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_nonlinear_problem_matches_curve_fit(sigma):
    rod = Rod(q=3.0)
    rod.k.scale = "log"
    result = rod.problem(7 * rod.misfit(noisy(), sigma=sigma), "kg").solve()
    found, covariance = curve_fit(
        lambda x, k, g: g + 3 / k * (x - x**2 / 2),
        *(X, noisy(), [1, 1], sigma and np.full(20, sigma), sigma is not None),
    )
    assert list(result.parameters.values()) == pytest.approx(found, rel=1e-6)
    assert result.uncertainty.covariance == pytest.approx(covariance, rel=1e-5)


@pytest.mark.parametrize("unit", [1.0, pytest.param(1e-9, marks=on_ranks), 1e12])
def test_only_the_ratio_is_determined_whatever_the_units(unit):
    rod = Rod(q=2 * unit, k=unit)
    problem = rod.problem(rod.misfit(noisy(), sigma=0.1), "qkg")
    result = problem.solve()
    ratio = np.linalg.lstsq(LINEAR, noisy())[0][0]
    expected = 0.1 * np.linalg.inv(LINEAR.T @ LINEAR).diagonal() ** 0.5
    assert f"only q/k = {ratio:.6g} +/- {expected[0]:.3g} is determined" in str(result)
    assert result.standard_errors == {"g": pytest.approx(expected[1])}
    assert result.uncertainty.reduced_chi_square == pytest.approx(2 * result.objective / 18)
    assert (rod.q.value, rod.k.value) == (result.parameters["q"], result.parameters["k"])


def test_a_bound_that_does_not_press_does_not_hide_the_ratio():
    rod = Rod(q=2.0, k=2 / np.linalg.lstsq(LINEAR, noisy())[0][0])
    rod.q.bounds, rod.g.value = (None, 2.0), np.linalg.lstsq(LINEAR, noisy())[0][1]
    result = rod.problem(rod.misfit(noisy(), sigma=0.1), "qkg").solve()
    assert rod.q.value == pytest.approx(2.0, rel=1e-12)
    assert list(result.standard_errors) == ["g"]
    assert "only q/k" in str(result)


def test_intervals_cover_the_truth_over_200_draws():
    problem = curve(lambda x, p: p[0] * (x - x**2 / 2) + p[1], [1, 1], EXACT, sigma=0.1)
    scores = []
    for seed in range(200):
        problem.objective.measurements.values[:] = noisy(seed=seed)
        result = problem.solve()
        scores.append((result.parameters["p"] - [3, 0.5]) / errors(result))
    assert np.mean(np.abs(scores) < 1.96, axis=0) == pytest.approx(0.95, abs=0.035)
    # What is missing from 95 % is chance: the closed form has the same scores, which are normal.
    estimator = np.linalg.pinv(LINEAR)
    estimator /= 0.1 * np.linalg.norm(estimator, axis=1, keepdims=True)
    exact = np.array([estimator @ (noisy(seed=seed) - EXACT) for seed in range(200)])
    assert np.array(scores) == pytest.approx(exact, abs=1e-6)


def test_an_estimated_noise_widens_the_interval_by_students_t():
    rod = Rod()
    assert f"is {stats.t.ppf(0.975, 18):.3g} errors" in str(
        rod.problem(rod.misfit(noisy())).solve()
    )
    objective = rod.misfit(noisy()[::2], X[::2]) + rod.misfit(noisy()[1::2], X[1::2])
    assert f"is up to {stats.t.ppf(0.975, 9):.2f}"[:-1] in str(rod.problem(objective).solve())


def two_means(first, second, start=(1.0, 1.0)):
    """An objective of two terms, each made from one entry of a parameter."""
    p = invopt.Parameter("p", _rod()[0].mesh, start)
    return invopt.Problem(None, first(p[0]) + second(p[1]), [p])


def mean_of(values, weight=1.0, sigma=None, huber=None):
    data = invopt.Measurements([0.5], values, sigma=sigma)
    return lambda reading: weight * invopt.PointMisfit(reading, data, huber=huber)


def test_misfits_of_very_different_sizes_each_keep_their_own_noise():
    large, small = 1e4 * noisy(), 1e-6 * noisy(seed=1)
    problem = two_means(mean_of(large), mean_of(small), [large.mean(), small.mean()])
    assert errors(problem.solve()) == pytest.approx([stats.sem(large), stats.sem(small)], 1e-14, 0)


def test_huber_without_outliers_is_least_squares_and_leaves_the_prior_alone():
    problem = two_means(mean_of([1.0, 1.2, 0.9], 5, 1.0, 1.0), lambda p: 5 * invopt.tikhonov(p))
    assert errors(problem.solve()) == pytest.approx([3**-0.5, 1.0])
    assert invopt.laplace(problem).standard_deviations["p"] == pytest.approx([3**-0.5, 1.0])


def test_a_misfit_of_no_weight_to_speak_of_leaves_the_prior_alone():
    def both(reading):
        return mean_of([1.0], sigma=1.0)(reading) + mean_of(noisy(), 1e-9, 1.0)(reading)

    assert errors(two_means(both, invopt.tikhonov).solve()) == pytest.approx([1.0, 1.0])


def test_zero_is_a_bound_on_the_log_scale():
    result = curve(lambda x, p: p + 0 * x, 1.0, noisy() - noisy().mean() + 0.1, scale="log").solve()
    assert "A bound lies within two errors of p" in str(result)


def test_misfits_with_any_weights_and_with_or_without_sigma():
    rod, data, first = Rod(), noisy(), np.arange(20) % 2 == 0
    objective = 5 * rod.misfit(data[first], X[first], sigma=0.1) + 40 * rod.misfit(
        data[~first], X[~first]
    )
    result = rod.problem(objective).solve()
    weights = np.where(first, 5 / 0.1**2, 40)
    estimator = np.linalg.solve(LINEAR.T * weights @ LINEAR, LINEAR.T * weights)
    hat = LINEAR @ estimator
    noise = np.sum((hat @ data - data)[~first] ** 2) / np.sum(1 - hat.diagonal()[~first])
    expected = estimator * np.where(first, 0.1**2, noise) @ estimator.T
    assert result.uncertainty.covariance == pytest.approx(expected, rel=1e-6)
    assert "not weighted in keeping with their noise" in str(result)


@pytest.mark.parametrize("sigma", [0.1, None])
def test_huber_errors_match_the_scatter_of_the_estimates(sigma):
    rod, x = Rod(), np.tile(X, 10)
    misfit = rod.misfit(np.tile(EXACT, 10), x, sigma, huber=1.5 if sigma else 0.15)
    problem, generator, scores = rod.problem(misfit), np.random.default_rng(0), []
    for _ in range(40):
        sizes = np.where(generator.random(200) < 0.15, 3.0, 0.1)
        misfit.measurements.values[:] = np.tile(EXACT, 10) + generator.normal(0, sizes)
        result = problem.solve()
        scores.append(np.subtract(list(result.parameters.values()), [3, 0.5]) / errors(result))
    assert np.mean(np.square(scores)) ** 0.5 == pytest.approx(1, abs=0.2)
    assert "beyond the Huber threshold" in str(result)


def test_a_regulariser_is_a_prior_and_a_common_factor_changes_nothing():
    rod = Rod()
    objective = rod.misfit(noisy(), sigma=0.1) + 4 * invopt.tikhonov(rod.k, 1.0)
    result = rod.problem(1e3 * objective, "qkg").solve()
    slopes = np.insert(LINEAR, 1, -rod.q.value * LINEAR[:, 0], axis=1) / 0.1
    expected = np.linalg.inv(slopes.T @ slopes + np.diag([0, 4, 0]))
    assert result.uncertainty.covariance == pytest.approx(expected, rel=1e-4, abs=1e-7)
    assert "only q/k" in str(result)
    assert "more than the data, set the error of q and k" in str(result)


def test_no_degrees_of_freedom_and_an_exact_fit():
    rod = Rod()
    for rows, data, words in (([3, 19], noisy(), "No degrees of freedom"), (..., EXACT, "exact")):
        result = rod.problem(rod.misfit(data[rows], X[rows])).solve()
        assert result.standard_errors == {}
        assert words in str(result.uncertainty)
        result = rod.problem(rod.misfit(data[rows], X[rows], sigma=0.1)).solve()
        expected = 0.1**2 * np.linalg.inv(LINEAR[rows].T @ LINEAR[rows])
        assert result.uncertainty.covariance == pytest.approx(expected)
        assert (result.uncertainty.reduced_chi_square is None) == (rows is not ...)


def test_a_sigma_that_is_too_small_is_pointed_out():
    rod = Rod()
    assert "times as large as sigma says" in str(
        rod.problem(rod.misfit(noisy(), sigma=0.01)).solve()
    )


@on_ranks
def test_an_entry_on_a_bound_has_no_error():
    result = curve(
        lambda x, p: p[0] * (x - x**2 / 2) + p[1], [1, 1], noisy(), bounds=(0, [2, 9])
    ).solve()
    on_bound, other = result.standard_errors["p"]
    assert np.isnan(on_bound)
    assert other == pytest.approx(np.std(noisy() - 2 * LINEAR[:, 0], ddof=1) / 20**0.5)
    assert result.uncertainty.labels == ["p[1]"]
    assert "p[0] sits on its upper bound" in str(result)
    assert "nan" not in str(result)


def test_only_a_constraint_that_binds_narrows_the_errors():
    def solved(quantity, upper):
        rod = Rod()
        constraint = invopt.Constraint(quantity(rod) * rod.dx, upper=upper)
        return rod.problem(rod.misfit(noisy(), sigma=0.1), constraints=[constraint]).solve()

    slack, tight = (solved(lambda rod: rod.q + rod.g, upper) for upper in (9, 3.2))
    assert errors(slack) == pytest.approx(0.1 * np.linalg.inv(LINEAR.T @ LINEAR).diagonal() ** 0.5)
    assert errors(tight) == pytest.approx(0.1 / np.linalg.norm(LINEAR @ [1, -1]))
    fixed = solved(lambda rod: rod.q, 2.5)
    assert fixed.standard_errors == {"g": pytest.approx(0.1 / 20**0.5)}
    assert "The constraints, not the data, fix q" in str(fixed)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_parameter_that_acts_only_through_round_off_is_unseen(unit):
    rod = Rod(q=0.0, k=1.7 * unit)  # without a source, u = g whatever k is
    result = rod.problem(rod.misfit(noisy(), sigma=0.1), "kg").solve()
    assert result.standard_errors == {"g": pytest.approx(0.1 / 20**0.5)}
    assert "The data cannot see k." in str(result)


def test_a_parameter_whose_value_is_zero_is_seen():
    rod = Rod(q=3.0, g=1e-17)
    result = rod.problem(rod.misfit(3 * LINEAR[:, 0], sigma=0.1)).solve()
    assert errors(result) == pytest.approx(0.1 * np.linalg.inv(LINEAR.T @ LINEAR).diagonal() ** 0.5)


@pytest.mark.parametrize(
    ("slope", "words"),
    [
        (lambda p: p[0] + p[1] + p[2], ": only p[0] + p[1] + p[2] = "),
        (lambda p: p[0] * p[1] * p[2], ": only p[0]*p[1]*p[2] = "),
        (lambda p: p[0] / (p[1] * p[2] ** 2), ": only p[0]/(p[1]*p[2]^2) = "),
        (lambda p: p[0] * ufl.exp(p[1]) + p[2], ": near this optimum only p[0] + "),
    ],
)
def test_a_formula_is_stated_as_exact_only_if_it_is(slope, words):
    result = curve(lambda x, p: slope(p) * (x - x**2 / 2) + p[3], np.ones(4), noisy()).solve()
    assert "cannot tell p[0], p[1] and p[2] apart" + words in str(result)
    assert result.uncertainty.labels == ["p[3]"]


def test_nothing_is_claimed_without_rows_of_data():
    rod = Rod()
    energy, target = (rod.u - 2) ** 2 * rod.dx, fem.Function(rod.u.function_space)
    target.x.array[:] = 2.0
    assert rod.problem(energy).solve().uncertainty is None
    for objective, words in [
        (rod.misfit(noisy(), sigma=0.1) + energy, "not a misfit"),
        (invopt.FieldMisfit(rod.u, target), "FieldMisfit does not say"),
        (invopt.ProbeMisfit(rod.u, invopt.Measurements(X, noisy()), 0.1), "ProbeMisfit is not"),
    ]:
        result = rod.problem(objective).solve()
        assert result.standard_errors == {}
        assert words in str(result)


def test_error_bars_are_cheap_and_can_be_declined_or_asked_for(monkeypatch):
    def run(**options):
        rod = Rod()
        problem = rod.problem(rod.misfit(noisy()), "kg")
        return problem.solve(**options), problem.counts

    (usual, work), (declined, bare_work) = run(), run(standard_errors=False)
    assert usual.counts == declined.counts == bare_work
    assert work["forward"] == bare_work["forward"]
    assert work["tangent"] <= bare_work["tangent"] + 2
    assert (declined.standard_errors, declined.uncertainty) == ({}, None)
    monkeypatch.setattr("invopt.uncertainty.standard_errors.MOST_BY_DEFAULT", 1)
    assert "standard_errors=True" in str(run()[0])
    assert run(standard_errors=True)[0].standard_errors == usual.standard_errors != {}
    with pytest.raises(invopt.InputError, match="True, False or None"):
        run(standard_errors="yes")


def test_a_failure_never_costs_the_result(monkeypatch):
    monkeypatch.setattr("invopt.uncertainty.standard_errors.Noise", lambda *_: 1 / 0)
    rod = Rod()
    result = rod.problem(rod.misfit(noisy())).solve()
    assert list(result.parameters.values()) == pytest.approx(np.linalg.lstsq(LINEAR, noisy())[0])
    assert "could not be found. ZeroDivisionError" in str(result)


def test_tangents_at_the_optimum_are_used_again():
    rod = Rod()
    problem = rod.problem(rod.misfit(noisy()), "kg")
    result = problem.solve(standard_errors=False)
    problem.gradient("direct")
    before = problem.counts
    add_standard_errors(problem, result, None)
    assert (problem.counts, list(result.standard_errors)) == (before, ["k", "g"])
