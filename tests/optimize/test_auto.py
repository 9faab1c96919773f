"""The default method on few unknowns, against minima known in closed form or from tables."""

from contextlib import suppress

from benchmarks.optimiser.formulas import Formulas, exp, number, rosenbrock, smaller, walled
from invopt import NotConvergedError, SolveError

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

T = np.linspace(0, 1, 30)
NOISE = np.random.default_rng(0).normal(0, 0.05, 30)


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    ("starts", "objective", "minimum"),
    [
        ([-1.2, 1], rosenbrock, [1, 1]),
        ([0, 0], rosenbrock, [1, 1]),
        ([-1.2, 1], lambda a, b: 100 * (b - a * a) ** 2 + (1 - a) ** 2 - 5, [1, 1]),
        ([1e-20, 1], lambda a, b: [a - 3, b - 2, a + b - 4], [8 / 3, 5 / 3]),
        ([1, 1], lambda a, b: [a / 1e9 - 3, b - 2, a / 1e9 + b - 4], [8e9 / 3, 5 / 3]),
        ([1e9, 1], lambda a, b: [a - 3, b - 2, a * b - 6], [3, 2]),
        ([0, 0], lambda a, b: [exp(1e15 * a) - 2, b - 1], [np.log(2) / 1e15, 1]),
        ([1.3, 1], lambda a, b: [a * b / a - 3, b - 2], [1.3, 2.5]),
    ],
    ids=["valley", "zero", "no-misfit", "minute", "too-small", "too-large", "small-unit", "numb"],
)
def test_finds_the_minimum_from_awkward_starts(starts, objective, minimum):
    problem = Formulas(starts, objective)
    assert problem.solve().converged
    np.testing.assert_allclose(problem.point, minimum, rtol=1e-8)


def test_an_entry_that_symmetry_hides_at_the_start_takes_no_wild_step():
    problem = Formulas([1, 0], lambda a, b: [a + 1e-8 * b + b * b - 3, a - 2.5])
    assert problem.solve().objective == pytest.approx(0, abs=1e-15)
    assert abs(problem.point[1]) == pytest.approx(0.5**0.5, rel=1e-6)


def test_large_residual_problem_of_brown_and_dennis():
    t = np.arange(1, 21) / 5

    def residuals(a, b, c, d):
        return [(a + b * t - np.exp(t)) ** 2 + (c + d * np.sin(t) - np.cos(t)) ** 2]

    # Moré, Garbow and Hillstrom (1981), problem 16. Gauss-Newton alone crawls here.
    result = Formulas([25, 5, -5, -1], residuals).solve()
    assert 2 * result.objective == pytest.approx(85822.2, abs=0.05)
    assert result.iterations <= 15


def test_units_change_neither_the_answer_nor_the_path():
    def run(size, modulus):
        def residuals(E, nu, K):
            return [size * (E / modulus * (T + nu * T**2) + K / modulus - 2 * T - T**2 + NOISE)]

        result = Formulas([modulus, 0.3, 0], residuals).solve()
        return np.array([list(i.parameters.values()) for i in result.history]) / [
            modulus,
            1,
            modulus,
        ]

    plain = run(1, 1)
    linear = np.linalg.lstsq(np.c_[T, T**2, T**0], 2 * T + T**2 - NOISE)[0]
    np.testing.assert_allclose(plain[-1], [linear[0], linear[1] / linear[0], linear[2]], rtol=1e-7)
    for size in (1e-10, 1e10):
        np.testing.assert_allclose(run(size, 2e11), plain, rtol=1e-7)


@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.parametrize("noise", [0, 1, 100])
def test_a_ratio_is_found_without_drifting_along_the_valley(scale, noise):
    data = 3 * T - noise * NOISE
    problem = Formulas([number(n, 1, scale=scale) for n in "qk"], lambda q, k: [q / k * T - data])
    assert problem.solve().iterations <= 10
    q, k = problem.point
    assert q / k == pytest.approx(T @ data / (T @ T), rel=1e-8)
    assert 1 < q < 3


@pytest.mark.parametrize(
    ("starts", "objective", "lowest"),
    [
        ([0, 0], lambda a, b: [a * b - 2], 0),
        ([0], lambda a: a * a * a * a - a * a, -0.25),
        ([0, 0, 1], lambda a, b, c: [a * b - 0.1, c - 3], 0),  # Gauss-Newton alone cannot see it
    ],
)
def test_leaves_a_saddle_or_a_maximum(starts, objective, lowest):
    assert Formulas(starts, objective).solve().objective == pytest.approx(lowest, abs=1e-15)


@pytest.mark.ranks(2)
def test_ends_exactly_on_active_bounds():
    a, b = number("a", 0.1, 0.01, 0.3, scale="log"), number("b", 1.0)
    problem = Formulas([a, b], rosenbrock)
    problem.solve()
    assert (a.value, b.value) == (0.3, pytest.approx(0.09, rel=1e-9))
    assert max(point[0] for point in problem.visited) == 0.3
    linear = Formulas(
        [number("a", 1, 0, 3), number("b", 0, -1, 3), number("c", 2, 2, 2)],
        lambda a, b, c: a - b + c,
    )
    assert linear.solve().parameters == {"a": 0, "b": 3, "c": 2}


def test_quadratic_takes_one_step_and_one_hessian():
    problem = Formulas([0, 5], lambda a, b: [a + b - 300, a - 100, b - 100], quadratic=True)
    result = problem.solve()
    np.testing.assert_allclose(problem.point, 400 / 3, rtol=1e-13)
    assert (result.iterations, result.counts["forward"], result.counts["tangent"]) == (1, 2, 2)


def test_follows_a_curved_kink_to_its_minimum():
    def smooth(a, b):
        return 0.1 * (a - 1) ** 2 + (b - 0.5) ** 2

    along = minimize_scalar(lambda b: smooth(b * b, b), (0, 1), tol=1e-12)
    result = Formulas([1, 0.3], lambda a, b: abs(a - b * b) + smooth(a, b)).solve()
    assert result.objective == pytest.approx(along.fun, rel=1e-8)


def test_bilinear_hardening_fits_end_at_local_minima_also_on_yield_kinks():
    rng, on_kink = np.random.default_rng(1), 0
    for _ in range(10):
        data = np.minimum(10 * T, 2 + T) + rng.normal(0, 0.4, 30)
        problem = Formulas([7, 1.5, 0.3], lambda E, Y, K, d=data: [smaller(E * T, Y + K * T) - d])
        result = problem.solve()
        E, Y, K = problem.point
        on_kink += abs(E * T - Y - K * T).min() < 1e-8
        E, Y, K = (problem.point * (1 + 1e-5 * rng.normal(size=(500, 3)))).T[..., None]
        nearby = ((np.minimum(E * T, Y + K * T) - data) ** 2).sum(axis=1) / 2
        assert nearby.min() >= result.objective * (1 - 1e-10)
    assert on_kink


def test_a_resumed_run_is_as_accurate_and_a_finished_one_stops_at_once():
    def fit():
        data = 2 * np.exp(-3 * T) + NOISE
        return Formulas([1, 1], lambda a, b: [a * exp(-b * T) - data])

    whole, resumed = fit(), fit()
    whole.solve()
    with pytest.raises(NotConvergedError, match="limit of 3 iterations"):
        resumed.solve(max_iterations=3)
    resumed.solve()
    np.testing.assert_allclose(resumed.point, whole.point, rtol=1e-8)
    again = resumed.solve(max_iterations=0)
    assert (again.converged, again.iterations, again.counts["forward"]) == (True, 0, 0)


@pytest.mark.parametrize("start", [0, 1])
def test_an_objective_at_round_off_is_converged(start):
    problem = Formulas(
        [start], lambda a: [a - start + 0.1 + 0.2 - 0.3, a + 0.7 + 0.1 - 0.8 - start]
    )
    result = problem.solve()
    assert result.iterations == 0
    assert result.counts["forward"] <= 15


@pytest.mark.parametrize("scatter", [0, 1e-3])
def test_noise_from_the_solver_is_not_searched_for_a_lower_point(scatter):
    data, solves = 2 * np.exp(-3 * T) + scatter * NOISE, []
    smooth = Formulas([1, 1], lambda a, b: [a * exp(-b * T) - data])
    smooth.solve()
    for seed in range(10):

        def residuals(a, b, seed=seed):
            bits = np.array([a.value, b.value], float).view(np.uint64)
            return [
                a * exp(-b * T) - data + np.random.default_rng([seed, *bits]).normal(0, 1e-7, 30)
            ]

        problem = Formulas([1, 1], residuals)
        solves.append(problem.solve().counts["forward"])
        np.testing.assert_allclose(problem.point, smooth.point, rtol=1e-5)
    assert np.mean(solves) <= 20


@pytest.mark.parametrize(("noise", "tolerance", "least"), [(0, 1e-14, 60), (1e-10, 1e-8, 40)])
def test_a_tolerance_is_met_by_steps_that_the_values_cannot_confirm(noise, tolerance, least):
    met = 0
    for seed in range(60):

        def objective(a, b, seed=seed):
            scatter = np.random.default_rng([seed, int(a.value.view(np.uint64))]).normal(0, noise)
            return exp(a - 2) - a + 3 + (a * b - 3) ** 2 + scatter

        problem = Formulas([2.1 + seed / 150, 1], objective)
        with suppress(NotConvergedError):  # one probe may understate the noise
            problem.solve(tolerance=tolerance)
            assert problem.point == pytest.approx([2, 1.5], abs=10 * tolerance)
            met += 1
    assert met >= least


def test_a_short_step_that_overshoots_a_narrow_peak_is_not_taken_for_noise():
    def peak(centre):
        return [exp(-(((centre - 1e9 - 400 * (T - 0.5)) / 20) ** 2)) - data]

    data = np.exp(-((400 * (T - 0.5) / 20) ** 2))
    for offset in (-45, 30, 50):
        problem = Formulas([1e9 + offset], peak)
        problem.solve()
        assert problem.point[0] == pytest.approx(1e9, abs=2)


def test_no_minimum_and_a_wrong_gradient_are_not_converged():
    with pytest.raises(NotConvergedError):
        Formulas([1], lambda a: -a * a).solve(max_iterations=30)

    class Wrong(Formulas):
        def gradient(self, weights, method="adjoint"):
            return super().gradient(weights) + self.design.from_dense([0.5])

    with pytest.raises(NotConvergedError, match="check the derivatives"):
        Wrong([1], lambda a: [a - 1, a - 1.2]).solve()


def test_a_failure_at_the_start_is_raised_as_it_is():
    with pytest.raises(SolveError, match="beyond the wall"):
        Formulas([1], walled(lambda k: [k], 2)).solve()


@pytest.mark.parametrize(
    ("starts", "objective", "minimum"),
    [
        ([2, 1], lambda a, b: [a * exp(b * T) - 0.3 - 0.4], [0.7, 0]),
        ([1.3, 1], lambda a, b: [exp(b * a / a * T) - np.exp(0.7 * T)], [1.3, 0.7]),
        ([2, 1], lambda a, b: abs(a - 0.7) + (a + b - 3) ** 2 + (a - 0.7) ** 2, [0.7, 2.3]),
    ],
    ids=["a-zero", "an-unused-entry", "a-corner"],
)
def test_a_minimum_where_the_objective_vanishes(starts, objective, minimum):
    problem = Formulas(starts, objective)
    assert problem.solve().iterations < 40
    np.testing.assert_allclose(problem.point, minimum, atol=1e-8)


def test_a_ratio_that_fits_exactly_is_left_alone_when_solved_again():
    problem = Formulas([1.1, 0.7], lambda q, k: [q / k * T - 0.1 * T - 0.2 * T])
    problem.solve()
    assert 0.2 < problem.point[0] < 1.1
    assert problem.solve().iterations == 0


@pytest.mark.parametrize("unit", [1.0, 1e8])
def test_a_hessian_with_zeros_on_its_diagonal(unit):
    box = [number("a", 0.5, -1, 2), number("b", 0.5 * unit, -unit, 2 * unit)]
    result = Formulas(box, lambda a, b: a * b / unit + 0.1 * a).solve()
    assert round(result.objective, 12) in (-2.1, -1.8)  # the two corners that are minima
