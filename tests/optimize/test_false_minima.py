"""Places that look like a minimum to a step-size test, and are none."""

import invopt
from benchmarks.optimiser.formulas import Formulas, exp, number, smaller, walled

import numpy as np
import pytest
import ufl
from dolfinx import fem


def ignition(reading, start):
    """u = p exp(u) has two solutions below p = 1 / e, where they meet at u = 1, and none above."""
    rod = invopt.interval(1, 2)
    u = fem.Function(fem.functionspace(rod.mesh, ("DG", 0)))
    p = invopt.Parameter("p", rod.mesh, start)
    model = invopt.Steady((u - p * ufl.exp(u)) * ufl.TestFunction(u.function_space) * rod.dx, u)
    return invopt.Problem(model, invopt.PointMisfit(u, invopt.Measurements([0.3], [reading])), [p])


@pytest.mark.parametrize("method", ["auto", "gauss-newton", "bqnls"])
def test_a_fold_is_no_minimum(method):
    problem = Formulas([0.1], lambda p: [0.5 + (1 - p) ** 0.5])
    with pytest.raises(invopt.NotConvergedError):
        problem.solve(method=method)
    assert problem.point == pytest.approx(1, rel=1e-3)


def test_a_start_on_a_fold_leads_away_from_it():
    problem = Formulas([1 - 1e-14], lambda p: [0.5 - (1 - p) ** 0.5])
    assert problem.solve().parameters["p0"] == pytest.approx(0.75)


def test_a_fit_on_another_branch_says_so():
    problem = ignition(2.0, 0.2)
    problem.value()
    problem.model.states[0].x.array[:] = 3.0  # as a wild trial point may leave it
    with pytest.warns(UserWarning, match="several solutions"):
        result = problem.solve()
    assert result.parameters["p"] == pytest.approx(2 * np.exp(-2))
    assert problem.model.states[0].x.array == pytest.approx(2)
    assert "several solutions" in str(result)
    assert "several" not in ignition(0.5, 0.1).solve().reason


@pytest.mark.ranks(2)
@pytest.mark.parametrize("method", ["auto", "almm", "gauss-newton"])
def test_a_maximum_is_left_with_and_without_a_slack_constraint(method):
    for limits in [[(-np.inf, 100.0)]] + [[]] * (method != "almm"):
        problem = Formulas([0], lambda a: [a * a - 9], lambda a: a * a)
        assert abs(problem.solve(*limits, method=method).parameters["p0"]) == pytest.approx(3)


def test_a_parameter_that_runs_off_is_named():
    problem = Formulas([1, 1], lambda a, b: [1 / a + 1, b - 2])
    with pytest.raises(invopt.NotConvergedError, match="'p0' has run off"):
        problem.solve()


def test_a_start_where_nothing_has_an_effect_is_no_minimum():
    with pytest.raises(invopt.NotConvergedError, match="no parameter has any effect"):
        Formulas([30], lambda a: [exp(-a * a) - 0.5]).solve()


def test_a_parameter_that_runs_off_while_another_makes_up_for_it_is_named():
    x = np.arange(1.0, 7.0)  # the best a (1 - exp(-b x)) through these is a straight line
    problem = Formulas([10, 0.1], lambda a, b: [a * (1 - exp(-b * x)) - x - 0.05 * x**2])
    with pytest.raises(invopt.NotConvergedError):
        problem.solve()
    assert abs(problem.point[0]) > 1e6


def test_a_rate_that_is_too_high_to_have_an_effect_is_brought_back():
    x = np.arange(4.0)
    problem = Formulas([2, 40], lambda a, b: [a * exp(-b * x) - np.exp(-2 * x)])
    problem.solve()
    assert problem.point == pytest.approx([1, 2])


def saturating(scale="linear", upper=None):
    """The readings are level from the first on, so the best a (1 - exp(-b x)) has an infinite b."""
    x, rate = np.arange(1.0, 5.0), number("b", 1.0, None, upper, scale)
    return Formulas([1, rate], lambda a, b: [a * (1 - exp(-b * x)) - np.array([2.1, 2, 1.9, 2])])


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    ("method", "scale"),
    [("auto", "linear"), ("auto", "log"), ("gauss-newton", "log"), ("l-bfgs-b", "linear")],
)
def test_a_rate_that_has_risen_until_it_has_no_effect_is_named(method, scale):
    with pytest.raises(invopt.NotConvergedError, match="'b' has run off"):
        saturating(scale).solve(method=method)


def test_a_bound_on_that_rate_makes_its_plateau_a_minimum():
    assert saturating(upper=1e3).solve().objective == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("start", "objective"),
    [
        (number("a", 1.0, scale="log"), lambda a: [a + 1]),
        (1.0, lambda a: 0.5 + a**6),
        (1.0, lambda a: [smaller(a, 2) - 3]),
    ],
    ids=["zero-on-a-log-scale", "flat-bottom", "saturated"],
)
def test_a_minimum_where_a_parameter_has_no_effect_is_no_runaway(start, objective):
    assert Formulas([start], objective).solve().objective == pytest.approx(0.5)


def test_a_parameter_that_shrank_to_nothing_on_a_log_scale_comes_back_when_it_is_needed():
    def residuals(a, b):  # a is pressed to zero for as long as b is far from 3
        return [a - 2 + (b - 3) ** 2, exp(b) - np.exp(3), 0 * a + 1]

    problem = Formulas([number("a", 1.0, scale="log"), 60], residuals)
    problem.solve()
    assert problem.point == pytest.approx([2, 3])


def test_an_amplitude_that_must_shrink_by_many_decades_is_not_taken_for_zero():
    x = np.linspace(1, 1.01, 5)
    problem = Formulas([1, 70], lambda a, b: [a * exp(b * x) - np.exp(70 * (x - 1))])
    problem.solve()
    assert problem.point == pytest.approx([np.exp(-70), 70], rel=1e-6, abs=0)


@pytest.mark.ranks(2)
def test_many_unknowns_leave_a_maximum_and_report_a_plateau():
    assert Formulas([0] * 70, lambda *q: [sum(q) ** 2 - 900]).solve().objective < 1e-9
    with pytest.raises(invopt.NotConvergedError, match="no parameter has any effect"):
        Formulas([30] * 70, lambda *q: [exp(-sum(q)) - 0.5]).solve()


class LinearFit(Formulas):
    """|A x - b|^2 / 2, by products alone, without telling the optimiser that it is quadratic."""

    def __init__(self, A, b, start):
        super().__init__([number("x", start)], None)
        self.A, self.residuals = A, lambda: A @ self.point[0] - b

    def values(self):
        return np.array([self.residuals() @ self.residuals() / 2])

    def gradient(self, weights, method):
        return self.residuals() @ self.A

    def hessian_vector(self, weights, direction, **_):
        return self.A @ direction @ self.A


def test_a_start_that_is_off_only_along_soft_directions_is_no_minimum():
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(n, 100)))[0] for n in (200, 100))
    A = left * np.append(*random.uniform(0.5, 1, (2, 50)) * [[1], [1e-5]]) @ right
    b = A @ np.ones(100) + random.normal(0, 1e-6, 200)
    best, (squares,) = np.linalg.lstsq(A, b)[:2]
    # The gradient is nearly all from the minute error in the stiff directions.
    problem = LinearFit(A, b, best + 0.3 * right[-1] + random.normal(0, 2e-9, 100))
    assert problem.solve().objective == pytest.approx(squares / 2, rel=1e-8, abs=0)


@pytest.mark.parametrize(("modulus", "strength"), [(70e9, 45e6), (70e9, 120e6), (110e9, 70e6)])
def test_a_yield_stress_that_has_jumped_above_all_data_is_brought_back(modulus, strength):
    strain = np.linspace(2e-4, 5e-3, 25)
    stress = np.minimum(200e9 * strain, 540e6 + 20e9 * strain)
    starts = zip("EYH", (modulus, strength, 4e9), strict=True)
    problem = Formulas(
        [number(name, start, scale="log") for name, start in starts],
        lambda E, Y, H: [(smaller(E * strain, Y + H * strain) - stress) / 2e6],
    )
    problem.solve()
    assert problem.point == pytest.approx([200e9, 540e6, 20e9])


def test_an_exact_fit_beside_a_wall_is_a_minimum():
    residuals = walled(lambda a, b: [a * a - 1, a * b - 2.1, exp(b) - np.exp(2.1)], 1 - 1e-7)
    problem = Formulas([3, 3], residuals)
    problem.solve()
    assert problem.point == pytest.approx([1, 2.1])


def test_a_wall_just_short_of_the_minimum_is_named():
    problem = Formulas([3, 1], walled(lambda a, b: [a - 1, b - 2, 0 * a + 0.1], 1 + 4e-5))
    with pytest.raises(invopt.NotConvergedError, match="cannot be solved"):
        problem.solve()


@pytest.mark.parametrize("start", [(-1, 1.2), (1.5, -1)])
def test_planes_from_far_along_a_curved_kink_prove_no_minimum(start):
    problem = Formulas(start, lambda a, b: 10 * abs(b - a * a) + (1 - a) ** 2 + 1)
    try:
        result = problem.solve(max_iterations=40)
    except invopt.NotConvergedError as error:
        result = error.result
    assert result.converged == (result.objective < 1 + 1e-6)
