"""The scripts in problems/plasticity reach the published figures and the values behind the data."""

import json
import runpy
from pathlib import Path

import invopt

import numpy as np
import pytest
from oracles import assert_close, assert_exact_derivatives

FOLDER = Path(__file__).resolve().parents[2] / "problems" / "plasticity"
plane_stress, notched_plate, full_field = (
    runpy.run_path(str(FOLDER / f"{name}.py"))
    for name in ("plane_stress", "notched_plate", "full_field")
)
# From an independent computation in 60-digit arithmetic. Table 1 of Yan, Seidl, Jones and
# Papadopoulos has the same iteration counts, and the same optima to all of its digits.
OPTIMA = {
    5.0: (6, [200.78054483, 195.637736449, 20.4537219801], 2560.32677376),
    10.0: (5, [201.558407509, 191.425134595, 20.9129341758], 10241.3766814),
}


def values(named):
    return np.array(list(named.values()))


@pytest.mark.parametrize("noise", OPTIMA)
def test_newton_reaches_the_published_optimum_in_the_published_iterations(noise):
    iterations, optimum, objective = OPTIMA[noise]
    newton = plane_stress["build"](noise).solve("newton", tolerance=1e-4)
    assert newton.iterations == iterations
    np.testing.assert_allclose(values(newton.parameters), optimum, rtol=1e-9)
    assert newton.objective == pytest.approx(objective, rel=1e-11)
    quasi = plane_stress["build"](noise).solve("l-bfgs-b")
    np.testing.assert_allclose(values(quasi.parameters), optimum, rtol=1e-6)
    assert quasi.iterations > 2 * newton.iterations
    assert quasi.counts["linear_solves"] > newton.counts["linear_solves"]


@pytest.mark.parametrize("noise", [0, 5, 10])
def test_every_iterate_and_its_derivatives_match_the_reference(noise, reference):
    iterates = json.loads((reference / "plasticity/reference.json").read_text())[str(noise)]
    iterates, problem = iterates["iterates"], plane_stress["build"](noise)
    for iterate in iterates[:2]:
        for parameter, value in zip(problem.parameters, iterate["p"], strict=True):
            parameter.value = value
        assert problem.value() == pytest.approx(iterate["J"], rel=1e-9)
        for method in ("adjoint", "direct"):
            np.testing.assert_allclose(values(problem.gradient(method)), iterate["grad"], rtol=1e-9)
        np.testing.assert_allclose(problem.hessian(), iterate["hess"], rtol=1e-9)
    history = plane_stress["build"](noise).solve("newton", tolerance=1e-4).history
    found = [values(record.parameters) for record in history]
    np.testing.assert_allclose(found, [iterate["p"] for iterate in iterates], rtol=1e-9)


def test_the_hessian_in_all_six_constants_matches_the_reference(reference):
    case, mesh = (reference / "plasticity/case.md").read_text(), invopt.physics.point()
    gradient, hessian = case.rpartition("Gradient: ")[2].split("Hessian:")
    start = {"E": 7e4, "nu": 0.3, "Y": 220.0, "K": 0.0, "S": 220.0, "D": 22.0}
    E, nu, Y, K, S, D = unknowns = [invopt.Parameter(n, mesh, v) for n, v in start.items()]
    parts = invopt.physics.isotropic_elasticity(E, nu), invopt.physics.von_mises
    metal = invopt.physics.PlasticMaterial(*parts, invopt.physics.voce(Y, S, D, K=K))
    rows = np.loadtxt(reference / "plasticity/noisy_5.csv", delimiter=",", skiprows=2)
    point = invopt.physics.MaterialPoint(mesh, metal, rows[:, 1:3, None] * np.eye(2))
    first, second = (point.misfit(point.stress[i, i], rows[:, 3 + i]) for i in (0, 1))
    problem = invopt.Problem(point, first + second, unknowns)
    expected = np.array(gradient.strip("()\n").split(","), dtype=float)
    np.testing.assert_allclose(values(problem.gradient()), expected, rtol=1e-9)
    np.testing.assert_allclose(problem.hessian().ravel(), np.double(hessian.split()), rtol=1e-9)


def test_the_hessian_reuses_the_gradients_adjoint():
    problem, steps, unknowns = plane_stress["build"](), 100, 3
    assert problem.value() == pytest.approx(74681.38118012, rel=1e-12)
    before = problem.counts["linear_solves"]
    assert_close(values(problem.gradient()), [4470.436788336, 1637.502026547, 12204.62210883])
    assert problem.counts["linear_solves"] - before == steps
    assert_close(problem.hessian()[2], [362.5566243267, 197.2371809087, 747.9240339321])
    assert problem.counts["linear_solves"] - before == (unknowns + 1) * steps


def test_the_global_search_needs_no_start_near_the_optimum():
    problem = plane_stress["build"]()
    for parameter in problem.parameters:
        parameter.bounds, parameter.value = (1.0, 5000.0), 4000.0  # where nothing yields
    np.testing.assert_allclose(values(problem.solve("global").parameters), OPTIMA[5][1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_the_notched_plate_has_exact_derivatives_and_gives_back_its_material():
    problem = notched_plate["build"]()
    # A wider step would carry some quadrature point across its yield surface.
    assert_exact_derivatives(problem, step=2e-4)
    direction = {"Y": 1.0, "S": -2.0, "D": 0.3}
    assert_close(problem.hessian() @ values(direction), values(problem.hessian_vector(direction)))
    assert problem.solve().parameters == pytest.approx(notched_plate["TRUE"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_noisy_frames_and_the_force_give_the_material_with_error_bars(folder, monkeypatch):
    monkeypatch.chdir(folder)
    result = full_field["build"](cells=9, frames=10).solve()
    for name, true in full_field["TRUE"].items():
        error = result.standard_errors[name]
        assert 0 < error < 0.01 * true
        # Noise gives up to three errors, and so coarse a mesh and step a bias of under 1 %.
        assert abs(result.parameters[name] - true) < 3 * error + 0.01 * true
