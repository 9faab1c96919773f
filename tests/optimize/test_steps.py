"""The parts of a step, each alone, and the published problems that they are for."""

import invopt
from benchmarks.optimiser import hock_schittkowski, kinks, nist
from benchmarks.optimiser.formulas import Formulas
from invopt.optimize.dense import made_definite
from invopt.optimize.quadratic import Subproblem

import numpy as np
import pytest
import ufl
from oracles import assert_close
from scipy.optimize import LinearConstraint, lsq_linear, minimize


def test_the_minimum_in_a_box_is_that_of_bounded_least_squares():
    rng = np.random.default_rng(0)
    for _ in range(20):
        A, b, (lower, upper) = rng.normal(size=(8, 5)), rng.normal(size=8), rng.random((2, 5)) / 3
        problem = Subproblem(A.T @ A, np.eye(5), -b[None] @ A, np.zeros(1), -lower, upper)
        expected = lsq_linear(A, b, (-lower, upper), method="bvls").x
        assert_close(problem.damped(0).step, expected, 1e-10)


def test_damping_brings_a_step_to_the_radius_and_leaves_a_short_one_alone():
    problem = Subproblem(2 * np.eye(1), np.eye(1), np.array([[6.0]]), np.zeros(1))
    assert 10 <= problem.within(0.5).damping < 10.6  # the step is 6 / (2 + damping)
    assert problem.within(4.0).damping == 0


def test_planes_and_bounds_together_give_the_step_of_a_general_solver():
    rng = np.random.default_rng(0)
    for _ in range(20):
        A, planes, gaps = rng.normal(size=(6, 4)), rng.normal(size=(3, 4)), rng.random(3) / 10
        gaps[0], (lower, upper) = 0, rng.random((2, 4)) / 5
        found = Subproblem(A.T @ A, np.eye(4), planes, gaps, -lower, upper).damped(0)
        # The last unknown lies above every plane.
        expected = minimize(
            lambda z, A=A: z[-1] + np.sum((A @ z[:-1]) ** 2) / 2,
            np.zeros(5),
            bounds=[*zip(-lower, upper, strict=True), (None, None)],
            constraints=LinearConstraint(np.c_[planes, -np.ones(3)], ub=gaps),
            tol=1e-14,
        )
        np.testing.assert_allclose(found.step, expected.x[:-1], atol=1e-4)
        assert found.reduction == pytest.approx(-expected.fun, abs=1e-4)


def test_negative_curvature_is_turned_over_and_an_unidentifiable_direction_is_held():
    turned, is_regular = made_definite(np.eye(2), np.diag([2.0, -3.0]), np.ones(2))
    assert_close(turned, np.diag([2, 3]), 1e-14)
    assert not is_regular
    of_a_sum = np.ones((2, 2))
    held, _ = made_definite(of_a_sum, of_a_sum, np.ones(2))
    assert_close(np.linalg.solve(held, [1, -1]), [1, -1], 1e-14)


@pytest.mark.ranks(2)
def test_the_deviation_of_the_residuals_from_their_linearisation():
    line, x = invopt.interval(1, 4), np.array([0.1, 0.4, 0.9])
    b = invopt.Parameter("b", line.mesh, [2.0, 0.5])
    curve = b[0] * ufl.exp(b[1] * ufl.SpatialCoordinate(line.mesh)[0])
    misfit = invopt.PointMisfit(curve, invopt.Measurements(x, [1, 2, 3], sigma=0.5))
    problem, step = invopt.Problem(None, 3 * misfit, [b]), np.array([0.3, -0.2])
    deviation, design = problem.reduced.linearised(problem.weights), problem.reduced.design
    b.value = b.value + step
    J = np.exp(0.5 * x)[:, None] * np.c_[x**0, 2 * x]
    expected = 12 * J.T @ (2.3 * np.exp(0.3 * x) - 2 * np.exp(0.5 * x) - J @ step)
    assert_close(design.to_dense(deviation(design.from_dense(step))), expected, 1e-12)


@pytest.mark.parametrize("name", ["Bennett5 2", "Lanczos3 1", "MGH10 1", "MGH17 1"])
def test_nists_curved_valleys_take_under_a_hundred_iterations(name, reference):
    verdict, _, iterations = nist.CASES[name].run()
    assert verdict == "right"
    assert iterations < 100


@pytest.mark.parametrize("number", ["11", "26", "28", "100"])
def test_problems_of_hock_and_schittkowski(number):
    assert hock_schittkowski.CASES[number].run()[0] == "right"


def test_many_unknowns_end_on_a_kink():
    targets = np.linspace(1, 2, 70)

    def objective(*x):
        return abs(x[0] - x[-1]) * 3 + sum((a - t) ** 2 for a, t in zip(x, targets, strict=True))

    problem = Formulas([1.2] * 69 + [3.0], objective)
    assert problem.solve().iterations < 40
    assert_close(problem.point, [1.5, *targets[1:-1], 1.5], 1e-3)


@pytest.mark.parametrize(
    "name",
    ["bilinear, on a bound", "brittle 0", pytest.param("brittle 15", marks=pytest.mark.slow)],
)
def test_a_fit_that_ends_on_a_kink_has_no_lower_point_near_it(name):
    problem = kinks.PROBLEMS[name][0]()
    lowest, end, design = problem.solve().objective, problem.point, problem.design
    for change in np.random.default_rng(0).normal(0, 1e-6, (50, end.size)):
        design.write(np.clip(design.from_dense(end * (1 + change)), *design.bounds()))
        assert problem.values()[0] >= lowest * (1 - 1e-8)
