"""Error bars where the noise drifts, and the estimates of the time step's and the mesh's effect."""

import invopt
from invopt.uncertainty import serial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import signal

TIMES = np.linspace(0.01, 1, 100)


def drifting(generator, shape, correlation=0.85):
    white = generator.normal(size=(shape[0] + 100, *shape[1:]))
    return signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white, axis=0)[100:]


def body(cells=4):
    rod = invopt.interval(1.0, cells)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    return rod, fem.Function(V), fem.Function(V), ufl.TestFunction(V)


def ramp(places, sigma):
    """u = q[0] + q[1] t, which any step gives exactly."""
    rod, u, rate, v = body()
    q = invopt.Parameter("q", rod.mesh, [1.0, 2.0])
    model = invopt.Transient((rate - q[1]) * v * rod.dx, u, rate, times=[0, 1], initial=q[0])
    times = np.repeat(TIMES, len(places))
    data = invopt.Measurements(np.tile(places, 100), 1 + 2 * times, times=times, sigma=sigma)
    return invopt.Problem(model, invopt.PointMisfit(u, data), [q]), data


@pytest.mark.parametrize(("sensors", "together"), [(1, False), (3, False), (3, True)])
def test_errors_match_the_scatter_that_drifting_noise_causes(sensors, together):
    problem, data = ramp(np.linspace(0.1, 0.9, sensors), sigma=0.1)
    exact, generator, errors = data.values.copy(), np.random.default_rng(0), []
    for _ in range(20):
        noise = drifting(generator, (100, 1 if together else sensors)) + np.zeros(sensors)
        data.values[:] = exact + 0.1 * noise.ravel()
        errors.append((result := problem.solve()).standard_errors["q"])
    estimator = np.linalg.pinv(np.vander(TIMES, 2, increasing=True))
    correlations = 0.85 ** abs(np.subtract.outer(np.arange(100), np.arange(100)))
    scatter = 0.1 * np.diag(estimator @ correlations @ estimator.T) ** 0.5
    ratios = np.median(errors, axis=0) / scatter * (1 if together else sensors**0.5)
    assert np.all((ratios > 0.85) & (ratios < 1.4))
    plain = 0.1 * np.linalg.norm(estimator, axis=1) / sensors**0.5
    assert result.uncertainty.independent_errors["q"] == pytest.approx(plain)
    assert f"grew by a factor of {min(errors[-1] / plain):.1f}" in str(result)


def test_drift_does_no_harm_where_every_parameter_is_on_a_bound():
    problem, _ = ramp([0.2], sigma=0.1)
    problem.parameters[0].bounds, problem.parameters[0].value = (None, 0.5), 0.0
    notes = problem.solve().uncertainty.notes
    assert len(notes) == 1 and "sit on their upper bound" in notes[0]


def test_independent_noise_keeps_the_usual_errors():
    problem, data = ramp([0.2, 0.7], sigma=None)
    exact, changed = data.values.copy(), 0
    for seed in range(30):
        data.values[:] = exact + np.random.default_rng(seed).normal(0, 0.1, 200)
        result = problem.solve()
        changed += any(result.standard_errors["q"] != result.uncertainty.independent_errors["q"])
    assert changed <= 1


@pytest.mark.ranks(2)
def test_a_field_gets_the_same_allowance_by_either_route():
    rod, u, rate, v = body(cells=6)
    q = invopt.Parameter("q", u.function_space, 1.0)
    model = invopt.Transient((rate - q) * v * rod.dx, u, rate, times=[0, 1])
    times = np.repeat(TIMES, 2)
    values = times + 0.1 * drifting(np.random.default_rng(0), (100, 2)).ravel()
    data = invopt.Measurements(np.tile([0.2, 0.9], 100), values, times=times, sigma=0.1)
    prior = invopt.matern(q, deviation=0.1, length=1.0, mean=1.0)
    problem = invopt.Problem(model, invopt.PointMisfit(u, data) + prior, [q])
    result, posterior = problem.solve(standard_errors=True), invopt.laplace(problem, tolerance=1e-9)
    assert posterior.standard_deviations["q"] == pytest.approx(result.standard_errors["q"])
    assert posterior.independent_errors["q"] == pytest.approx(
        result.uncertainty.independent_errors["q"]
    )
    assert "Successive residuals" in str(posterior)


def decay(steps, kind="transient"):
    """u' = -k u. The data are exact for k = 2."""
    rod, u, other, v = body()
    k, t = invopt.Parameter("k", rod.mesh, 1.0), fem.Constant(rod.mesh, 0.0)
    options = {"times": np.linspace(0, 1, steps + 1), "t": t, "initial": 1.0}
    if kind == "transient":
        model = invopt.Transient((other + k * u) * v * rod.dx, u, other, **options)
    else:
        F = (u - other + k * u / steps) * v * rod.dx
        model = invopt.LoadSteps(F, u, other, **options)
    times = np.linspace(0.1, 1, 10)
    values = np.exp(-2 * times) + np.random.default_rng(0).normal(0, 1e-3, 10)
    data = invopt.Measurements([0.5], values, times=times, sigma=1e-3)
    return invopt.Problem(model, invopt.PointMisfit(u, data), [k]), u


@pytest.mark.ranks(2)
def test_the_effect_of_the_time_step_is_that_of_a_fit_with_halved_steps():
    (problem, u), (halved, _) = decay(40), decay(80)
    result = problem.solve()
    moved = halved.solve().parameters["k"] - result.parameters["k"]
    assert result.uncertainty.time_step_shifts["k"] == pytest.approx(moved, rel=0.03)
    assert "time step" in str(result.uncertainty)
    assert u.x.array == pytest.approx((1 + result.parameters["k"] / 40) ** -40)
    assert "time step" not in str(decay(600)[0].solve().uncertainty)


def test_steps_that_make_the_residuals_drift_do_not_hide_behind_the_wider_errors():
    given, u = decay(100)
    noise = np.random.default_rng(0).normal(0, 1e-5, 100)
    data = invopt.Measurements([0.5], np.exp(-2 * TIMES) + noise, times=TIMES, sigma=1e-5)
    (k,), times = given.parameters, np.linspace(0, 1, 21)  # the readings lie between these steps
    model = invopt.Transient(given.model.residual, *given.model.states, times=times, initial=1)
    said = str(invopt.Problem(model, invopt.PointMisfit(u, data), [k]).solve().uncertainty)
    assert "Successive residuals" in said and "time step" in said
    assert "It is the steps that make the residuals drift" in said


def test_load_steps_are_halved_only_if_their_length_follows_the_loads():
    assert decay(10, "fixed")[0].solve().uncertainty.time_step_shifts == {}
    rod = invopt.interval(1.0, 2)
    V = fem.functionspace(rod.mesh, ("DG", 0, (2,)))
    y, old, v, t = (
        fem.Function(V),
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Constant(rod.mesh, 0.0),
    )
    k, times = invopt.Parameter("k", rod.mesh, 1.0), np.linspace(0.1, 1, 10)
    F = ((y[0] - t) * v[0] + (y[1] - old[1] + k * y[1] * (y[0] - old[0])) * v[1]) * rod.dx
    misfit = invopt.PointMisfit(
        y[1], invopt.Measurements([0.3], np.exp(-times), times=times, sigma=0.1)
    )
    coarse, fine = (
        invopt.Problem(
            invopt.LoadSteps(F, y, old, times=steps, t=t, initial=[0, 1]), misfit, [k]
        ).solve()
        for steps in (np.linspace(0, 1, 11), np.linspace(0, 1, 21))
    )
    moved = fine.parameters["k"] - coarse.parameters["k"]
    assert coarse.uncertainty.time_step_shifts["k"] == pytest.approx(moved, rel=0.05)


@pytest.mark.parametrize("shift", [0.0, 0.05])
def test_load_steps_without_a_memory_are_halved_only_for_readings_between_them(shift):
    rod, u, old, v = body()
    k, t = invopt.Parameter("k", rod.mesh, 1.0), fem.Constant(rod.mesh, 0.0)
    steps = np.linspace(0, 1, 11)
    model = invopt.LoadSteps((k * u - t**2) * v * rod.dx, u, old, times=steps, t=t)
    data = invopt.Measurements([0.5], (steps[1:] - shift) ** 2, times=steps[1:] - shift, sigma=0.01)
    result = invopt.Problem(model, invopt.PointMisfit(u, data), [k]).solve()
    expected = {"k": pytest.approx(1 - result.parameters["k"], rel=0.02)} if shift else {}
    assert result.uncertainty.time_step_shifts == expected


def fin(cells, rows=slice(None), name="m"):
    rod, u, _, v = body(cells)
    m, x = invopt.Parameter(name, rod.mesh, 10.0), np.linspace(0.25, 1, 4)[rows]
    base = invopt.Dirichlet(u.function_space, 1.0, rod.boundary("left"))
    model = invopt.Steady((u.dx(0) * v.dx(0) + m * u * v) * rod.dx, u, bcs=[base])
    data = invopt.Measurements(x, np.cosh(3 * (1 - x)) / np.cosh(3), sigma=3e-4)
    return invopt.Problem(model, invopt.PointMisfit(u, data), [m])


@pytest.mark.ranks(2)
def test_the_effect_of_the_mesh_is_that_of_a_fit_on_the_finer_one():
    result = fin(8).solve(finer=fin(16))
    moved = fin(16).solve().parameters["m"] - result.parameters["m"]
    assert result.uncertainty.mesh_shifts["m"] == pytest.approx(moved, rel=0.05)
    assert "mesh is too coarse" in str(result)
    assert "moves no parameter" in str(fin(32).solve(finer=fin(64)))
    assert "same misfits and rows" in str(fin(4).solve(finer=fin(8, slice(2))))
    with pytest.raises(invopt.InputError, match="same unknowns"):
        fin(4).solve(finer=fin(8, name="other"))


def test_round_off_in_the_leverages_does_not_change_the_scatter():
    random = np.random.default_rng(0)
    slopes = np.linalg.qr(random.normal(size=(200, 2)) / np.arange(1, 201)[:, None])[0][:, None]
    residuals = random.normal(size=(200, 1))
    lower, higher = (serial._scatter(residuals, slopes * (1 + e)) for e in (-1e-12, 1e-12))
    np.testing.assert_allclose(lower, higher, rtol=1e-8)
