"""The default method on histories and tables. All data here are simulated."""

from benchmarks.optimiser.case import solves
from benchmarks.optimiser.inversions import conductivity_table, heat_flux, quench

import pytest


@pytest.mark.parametrize("log", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_work_does_not_grow_with_the_knots_however_uneven(log):
    few = heat_flux(70, log=log).solve()
    many = heat_flux(400, log=log, uneven=True).solve()
    assert solves(many) <= 1.3 * solves(few) < (200 if log else 60)


@pytest.mark.ranks(2)
def test_a_history_is_found_as_quickly_on_any_number_of_ranks():
    problem = heat_flux(70, uneven=True)
    first = abs(problem.gradient()["q"]).max()
    assert solves(problem.solve()) < 60
    assert abs(problem.gradient()["q"]).max() < 1e-6 * first


@pytest.mark.slow
@pytest.mark.parametrize("log", [False, True])
def test_knots_that_the_run_never_reaches_stay_where_they_are(log):
    result = conductivity_table(10, log=log).solve(standard_errors=False)
    assert result.iterations <= 8
    assert list(result.parameters["k"][-3:]) == [20, 20, 20]
    assert result.parameters["k"][0] == pytest.approx(15.1, rel=0.05)


@pytest.mark.slow
def test_a_table_whose_knots_put_kinks_in_the_objective_converges_promptly():
    result = quench(12).solve(standard_errors=False)
    assert result.iterations <= 12
    assert result.objective < 60  # chi-square is about that of the 80 noisy readings


@pytest.mark.slow
def test_gauss_newton_steps_of_few_unknowns_take_no_adjoint_and_no_tangent_twice():
    problem = conductivity_table(4)
    result = problem.solve("gauss-newton", standard_errors=False)
    assert result.counts["adjoint"] < result.iterations
    assert result.counts["tangent"] <= 4 * (result.iterations + 1)
    (k,) = problem.parameters
    k.value = 20.0
    by_adjoints = problem.solve("l-bfgs-b", standard_errors=False)
    assert result.objective == pytest.approx(by_adjoints.objective, rel=1e-9)
