"""Every figure of the reference's dynamics/case.md, from the scripts in problems/dynamics."""

import csv
import json
import runpy
from pathlib import Path

import invopt
from invopt import physics

import numpy as np
import pytest
import ufl
from oracles import HESSIAN_METHODS, assert_close

FOLDER = Path(__file__).resolve().parents[1] / "problems" / "dynamics"
MOVING = {"displacement": 2.0, "velocity": -0.4}
CASES = {
    "sdof_rest": ("oscillator", {}),
    "sdof_moving": ("oscillator", MOVING),
    "sdof_dissipation_rest": ("oscillator", {"dissipation": True}),
    "sdof_dissipation_moving": ("oscillator", {"dissipation": True, **MOVING}),
    "tmd_DH_single": ("tuned_mass_damper", {"start": "den-hartog", "load": "single"}),
    "tmd_H2_single": ("tuned_mass_damper", {"start": "h2", "load": "single"}),
    "tmd_DH_multi": ("tuned_mass_damper", {"start": "den-hartog", "load": "multi"}),
    "tmd_H2_multi": ("tuned_mass_damper", {"start": "h2", "load": "multi"}),
}


def script(name):
    return runpy.run_path(str(FOLDER / f"{name}.py"))


@pytest.fixture(scope="module")
def expected(reference):
    return json.loads((reference / "dynamics" / "reference.json").read_text())


@pytest.fixture(scope="module")
def table(reference):
    def read(name):
        with open(reference / "dynamics" / f"{name}.csv") as file:
            return list(csv.DictReader(file))

    return read


def columns(rows, *names):
    return np.array([[float(row[name]) for row in rows] for name in names])


def assert_figures(problem, value, gradient):
    assert problem.value() == pytest.approx(value, rel=1e-8)
    for method in ("adjoint", "direct"):
        np.testing.assert_allclose(list(problem.gradient(method).values()), gradient, rtol=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_values_gradients_and_hessians(expected, case):
    (name, options), figures = CASES[case], expected[case]
    problem = script(name)["build"](**options)
    assert_close([p.value for p in problem.parameters], figures["p"], 1e-14)
    assert_figures(problem, figures["J"], figures["grad"])
    for method in HESSIAN_METHODS:
        np.testing.assert_allclose(problem.hessian(method), figures["hess"], rtol=1e-8)


@pytest.mark.parametrize("case", ["sdof_rest", "sdof_moving", "tmd_DH_single", "tmd_H2_multi"])
def test_the_limit_of_short_steps(expected, case):
    name, options = CASES[case]
    problems = [script(name)["build"](**options, steps=steps) for steps in (10_000, 20_000)]
    coarse, fine = (np.array([p.value(), *p.gradient().values()]) for p in problems)
    limit = [expected[case]["J_continuous"], *expected[case]["grad_continuous"]]
    np.testing.assert_allclose((4 * fine - coarse) / 3, limit, rtol=1e-8)


@pytest.mark.parametrize("load", ["single", "multi"])
def test_the_main_mass_without_a_damper(expected, load):
    figures, point = expected[f"bare_{load}"], physics.point()
    m, c, k = (invopt.Parameter(n, point, x) for n, x in zip("mck", figures["p"], strict=True))
    bare = physics.Network([m], springs=[("ground", 0, k)], dashpots=[("ground", 0, c)])
    force = sum(2 * ufl.cos(w * bare.t) for w in script("tuned_mass_damper")["FREQUENCIES"][load])
    model = bare.dynamic(np.linspace(0, 25, 2501), loads=[bare.force(0, force)])
    objective = invopt.TimeIntegral((bare.u[0] ** 2 + bare.v[0] ** 2) * bare.dx)
    assert_figures(invopt.Problem(model, objective, [m, c, k]), figures["J"], figures["grad"])


@pytest.mark.parametrize(("load", "count"), [("single", 6), ("multi", 8)])
def test_the_dampers_table(table, load, count):
    problem = script("tuned_mass_damper")["build"](load=load)
    rows = [row for row in table("tmd_table") if row["load"] == load]
    assert len(rows) == count
    for c_d, k_d, value, *gradient in columns(rows, "c_d", "k_d", "J", "dJ_dc_d", "dJ_dk_d").T:
        problem.parameters[0].value, problem.parameters[1].value = c_d, k_d
        assert_figures(problem, value, gradient)


@pytest.mark.parametrize("case", ["sdof_rest", "sdof_moving"])
def test_the_oscillators_histories(table, case):
    model = script("oscillator")["build"](**CASES[case][1]).model
    found = np.array([[time, *(y.x.array[0] for y in model.states)] for time in model.steps()])
    for history, wanted in zip(found.T, columns(table(f"{case}_history"), *"tuva"), strict=True):
        assert_close(history, wanted)


def test_the_towers_sensitivities(table):
    problem, rows = script("tower")["build"](), table("tower_sensitivities")
    gradient = problem.gradient()
    assert problem.value() == pytest.approx(57.09954299, rel=1e-8)
    for parameter, name in zip(problem.parameters, ("E", "A", "rho"), strict=True):
        values, scaled = columns([r for r in rows if r["parameter"] == name], "value", "p_dJ_dp")
        np.testing.assert_array_equal(parameter.value, values)
        np.testing.assert_allclose(values * gradient[parameter.name], scaled, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("change", "value"), [(0.1, 15.94383248), (0.01, 51.75843273)])
def test_the_tower_after_a_step_downhill(table, change, value):
    problem = script("tower")["build"]()
    signs = np.sign(columns(table("tower_sensitivities"), "p_dJ_dp").reshape(21, 3).T)
    for parameter, sign in zip(problem.parameters, signs, strict=True):
        parameter.value *= 1 - change * sign
    assert problem.value() == pytest.approx(value, rel=1e-8)


def test_the_towers_history(table):
    model = script("tower")["build"]().model
    u, v, _ = model.states
    found = invopt.simulate(model, [*u, *v], (4, 20), times=model.times).values
    wanted = columns(table("tower_history"), *(f"{x}_node10" for x in ("ux", "uy", "vx", "vy")))
    for history, column in zip(found.T, wanted, strict=True):
        assert_close(history, column, 1e-8)
    largest = max(np.abs(u.x.array).max() for _ in model.steps())
    assert largest == pytest.approx(0.2028615303, rel=1e-8)


@pytest.mark.ranks(2)
def test_the_towers_response_has_poles_at_its_natural_frequencies():
    model = script("tower")["build"]().model
    u = model.states[0]
    omega = np.outer([48.61725585, 311.4825868, 338.4197089, 12166.98919], [1 - 1e-8, 1 + 1e-8])
    push = invopt.PointLoads(u.function_space, (4, 20), (1, 1))
    response = physics.frequency_response(model, u[0] + u[1], (4, 20), omega=omega, loads=[push])
    # At the loaded point the response only ever rises with the frequency, except across a pole.
    np.testing.assert_array_equal(np.sign(response[..., 0]), 4 * [[1, -1]])
