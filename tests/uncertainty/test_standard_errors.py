"""Standard errors against closed forms, SciPy and repeated draws of the noise."""

import json
from functools import cache

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem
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


def curve(formula, start, values, **options):
    """A fit without a model, of formula(x, p)."""
    mesh = _rod()[0].mesh
    p = invopt.Parameter("p", mesh, start, **options)
    reading = formula(ufl.SpatialCoordinate(mesh)[0], p)
    return invopt.Problem(None, invopt.PointMisfit(reading, invopt.Measurements(X, values)), [p])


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


@on_ranks
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e12])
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
