"""Moving asymptotes, against Svanberg's cantilever and against Newton's method."""

from benchmarks.optimiser import designs
from benchmarks.optimiser.formulas import Formulas, number
from invopt import InputError, NotConvergedError

import numpy as np
import pytest

LOADS = np.array([61, 37, 19, 7, 1])


def cantilever():
    """The first example of Svanberg (1987): the weight and the deflection of five segments."""
    return Formulas(
        [number(f"x{i}", 5.0, 1, 10) for i in range(5)],
        lambda *x: 0.0624 * sum(x),
        lambda *x: sum(float(load) / side**3 for load, side in zip(LOADS, x, strict=True)),
    )


@pytest.mark.ranks(2)
@pytest.mark.parametrize("limits", [(-np.inf, 1), (0.5, 1), (1, 1)])
def test_the_cantilever_ends_at_its_closed_form(limits):
    problem = cantilever()
    result = problem.solve(limits, method="mma")
    sides = LOADS**0.25 * (LOADS**0.25).sum() ** (1 / 3)
    np.testing.assert_allclose(problem.point, sides, rtol=1e-4)
    assert result.multipliers["c0"] == pytest.approx(0.0624 * sides.sum() / 3, rel=1e-4)


def test_the_lower_side_of_a_constraint_has_a_negative_multiplier():
    problem = Formulas(
        [number(n, 1.0, 0, 5) for n in "ab"], lambda a, b: a * a + b * b, lambda a, b: a + b
    )
    assert problem.solve((3, 8), method="mma").multipliers["c0"] == pytest.approx(-3, rel=1e-3)


def test_bad_problems_are_named():
    with pytest.raises(NotConvergedError, match="contradict"):
        cantilever().solve((-np.inf, 0.01), method="mma")
    with pytest.raises(InputError, match="Give 'p0' a lower and an upper"):
        Formulas([1.0], lambda a: [a]).solve(method="mma")


@pytest.mark.ranks(2)
def test_auto_chooses_them_for_a_design_and_agrees_with_newton():
    result = designs.heat_sink(8, smoothing=0, power=1).solve()
    newton = designs.heat_sink(8, smoothing=0, power=1).solve(petsc_options={"tao_catol": 1e-8})
    assert result.counts["tangent"] == 0 < newton.counts["tangent"]
    assert result.objective == pytest.approx(newton.objective, rel=1e-5)
    assert result.multipliers == pytest.approx(newton.multipliers, rel=1e-3)


def test_a_constant_in_the_objective_does_not_end_the_search_early():
    cold, hot = (designs.heat_sink(8, smoothing=0, power=1, ambient=T).solve() for T in (0.0, 1e3))
    assert hot.objective - 1e3 == pytest.approx(cold.objective, rel=1e-3)


@pytest.mark.ranks(2)
def test_a_design_without_a_filter_is_improved_by_continuation_and_then_left_alone():
    problem = designs.heat_sink(12, smoothing=0)
    result = problem.solve()
    assert result.objective < 0.95 * designs.heat_sink(12, smoothing=0).solve("mma").objective
    assert result.constraints["volume"] < 0.4 + 1e-6
    assert problem.solve().iterations == 0


@pytest.mark.slow
def test_the_mbb_beam_beats_optimality_criteria():
    result = designs.CASES["MBB beam, 60 x 20"].solve()
    assert result.objective < 236.69  # which those reach in 100 solves
    assert result.counts["linear_solves"] < 300
