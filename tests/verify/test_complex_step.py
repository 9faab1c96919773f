"""Gradients and curvatures from solves at complex parameters."""

import runpy
from pathlib import Path

import invopt
from invopt.models.jacobian import Jacobian

import numpy as np
import pytest
import ufl
from dolfinx import fem

PROBLEMS = Path(__file__).resolve().parents[2] / "problems"


def assert_matches_adjoint(problem, tolerance=1e-12):
    found = invopt.complex_step_gradient(problem)
    for name, expected in problem.gradient().items():
        assert np.all(expected != 0)
        assert found[name] == pytest.approx(expected, rel=tolerance, abs=0)


@pytest.mark.parametrize(
    "kind",
    ["steady", "transient", "load steps", pytest.param("dynamic", marks=pytest.mark.ranks(2))],
)
def test_gradient_and_curvature_of_every_model(rod, kind):
    problem, direction = rod(kind), {"k": 0.3, "q": [1.0, -0.2]}
    before = problem.value(), problem.model.states[0].x.array.copy()
    assert_matches_adjoint(problem)
    curvature = invopt.complex_step_curvature(problem, direction)
    assert [np.ravel(p.value).tolist() for p in problem.parameters] == [[0.8], [-3.0, 0.4]]
    assert problem.model.states[0].x.array == pytest.approx(before[1], rel=1e-12)
    assert problem.value() == pytest.approx(before[0], rel=1e-13)
    flat = np.array([0.3, 1.0, -0.2])
    assert curvature == pytest.approx(flat @ problem.hessian() @ flat, rel=1e-8)


def test_plane_stress_plasticity():
    problem = runpy.run_path(str(PROBLEMS / "plasticity" / "plane_stress.py"))["build"]()
    assert_matches_adjoint(problem, 1e-10)
    curvature = invopt.complex_step_curvature(problem, {"Y": 1.0, "D": 0.1})
    flat = np.array([1.0, 0.0, 0.1])
    assert curvature == pytest.approx(flat @ problem.hessian() @ flat, rel=1e-8)


def test_a_wrong_matrix_does_not_reach_the_answer(rod, monkeypatch):
    exact, assemble = rod("steady").gradient(), Jacobian.assemble
    monkeypatch.setattr(Jacobian, "assemble", lambda self: (assemble(self), self.matrix.scale(1.1)))
    problem = rod("steady")
    assert problem.gradient()["k"] == pytest.approx(exact["k"] / 1.1, rel=1e-6)
    assert invopt.complex_step_gradient(problem)["k"] == pytest.approx(exact["k"], rel=1e-9)


def test_branches_and_powers_against_their_closed_form():
    line = invopt.interval(1, 2)
    p = invopt.Parameter("p", line.mesh, [-2.0, -2.0, -2.0, 1.5, 1.5, -3.0, 2.0, 0.5, 1.0, -4, 4])
    three = fem.Constant(line.mesh, 3.0)
    terms = [
        (p[0] ** 5, 5 * 16),  # C's complex power gives nonsense for a negative base
        (p[1] ** -2, 2 / 8),
        (p[2] ** three, 3 * 4),
        (10 ** p[3], np.log(10) * 10**1.5),  # and FFCx would take the real power here
        (p[4] ** 2.5, 2.5 * 1.5**1.5),
        (abs(p[5]), -1),
        (ufl.max_value(p[6] ** 2, 1) + ufl.min_value(p[6], 1), 4),
        (ufl.conditional(p[7] < 1, ufl.sin(p[7]), p[7]), np.cos(0.5)),
        (p[8] * ufl.erf(three / 6), 0.5204998778130465),
        (ufl.sign(p[9]) * p[9], -1),
        (ufl.sqrt(p[10]), 0.25),
    ]
    problem = invopt.Problem(None, sum(term for term, _ in terms) * line.dx, [p])
    found = invopt.complex_step_gradient(problem)["p"]
    assert found == pytest.approx([slope for _, slope in terms], rel=1e-14)


@pytest.mark.ranks(2)
def test_a_field_with_a_field_misfit_and_a_regulariser():
    rod = invopt.interval(1, 3)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    u, v, data = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    m = invopt.Parameter("m", V, lambda x: np.sin(3 * x[0]) - 0.5)
    F = (ufl.exp(m) * u.dx(0) * v.dx(0) + (u - m) * v) * rod.dx
    objective = invopt.FieldMisfit(u, data) + 0.1 * invopt.total_variation(m, 0.1)
    assert_matches_adjoint(invopt.Problem(invopt.Steady(F, u), objective, [m]))


@pytest.mark.parametrize("at_points", [False, True])
def test_a_function_of_real_numbers_only_is_refused(at_points):
    line = invopt.interval(1, 2)
    p = invopt.Parameter("p", line.mesh, 0.5)
    term = invopt.tikhonov(ufl.atan2(p, 2.0)) if at_points else ufl.atan2(p, 2.0) * line.dx
    problem = invopt.Problem(None, term, [p])
    with pytest.raises(invopt.InputError, match="cannot pass through atan2"):
        invopt.complex_step_curvature(problem, {"p": 1.0})
    assert p.value == 0.5
    report = invopt.check(problem)
    assert report.passed and "atan2" in report.notes[0]
