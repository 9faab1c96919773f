"""Each script in problems/dynamics finds what it says it finds.

The published figures are from a report on adjoint sensitivities by J. Scheffels and V. H. Dinh.
"""

import runpy
from pathlib import Path

import invopt

import numpy as np
import pytest
from mpi4py import MPI
from oracles import assert_close

FOLDER = Path(__file__).resolve().parents[2] / "problems" / "dynamics"


def script(name):
    return runpy.run_path(str(FOLDER / f"{name}.py"))


def test_the_oscillator_has_the_published_sensitivity_and_a_better_design():
    problem = script("oscillator")["build"]()
    assert 10 * problem.gradient()["k"] == pytest.approx(-0.969, abs=5e-4)  # published as dJ/dk
    # Driven below its resonance, it moves least when it is light, well damped and stiff.
    assert problem.solve().parameters == pytest.approx({"m": 0.5, "c": 5, "k": 20})


def test_mode_shapes_find_the_damaged_storey_and_frequencies_alone_do_not():
    lesson = script("damaged_storey")
    result = lesson["build"]().solve()
    errors = result.standard_errors["share"]
    assert np.all(abs(result.parameters["share"] - lesson["TRUE"]) < 3 * errors)
    assert errors.max() < 0.025 and result.verdict.grade == "good"
    assert lesson["build"](use_shapes=False).solve().verdict.grade == "undecided"


@pytest.mark.parametrize(
    ("start", "load", "published", "last_digit"),
    [
        ("den-hartog", "single", [4.66, 4.96, -5.29], 0.01),
        ("h2", "single", [10.30, -0.02, 0.01], 0.01),
        ("den-hartog", "multi", [4.6656, 0.0115, 3.2197], 1e-4),
        ("h2", "multi", [5.3211, -0.0025, 0.0006], 1e-4),
    ],
)
def test_the_damper_starts_at_the_published_figures_and_ends_at_a_minimum(
    start, load, published, last_digit
):
    problem = script("tuned_mass_damper")["build"](start, load)
    figures = [problem.value(), *problem.gradient().values()]
    assert figures == pytest.approx(published, abs=last_digit / 2)
    best = problem.solve()
    assert best.objective < 0.65 * figures[0]
    for parameter in problem.parameters:
        for factor in (0.999, 1.001):
            parameter.value = np.clip(factor * best.parameters[parameter.name], *parameter.bounds)
            assert problem.value() >= best.objective * (1 - 1e-12)
        parameter.value = best.parameters[parameter.name]


def test_the_towers_63_sensitivities_take_two_sweeps_and_obey_the_laws_of_scaling():
    problem = script("tower")["build"](steps=100)
    gradient = problem.gradient()
    assert (problem.counts["linear_solves"], problem.counts["factorisations"]) == (2 * 101, 2)
    E, A, density = (p.value * gradient[p.name] for p in problem.parameters)
    # The area scales a bar's stiffness and its mass, and all the areas together scale u as 1 / A.
    assert_close(A, E + density, 1e-9)
    assert A.sum() == pytest.approx(-2 * problem.value(), rel=1e-9)
    assert set(np.argsort(E)[:2]) == {1, 2}  # the lowest verticals


@pytest.mark.slow
def test_the_damaged_region_is_found():
    lesson = script("damaged_region")
    result = lesson["build"](cells=2, steps=40).solve()
    for name, true in lesson["TRUE"].items():
        assert_close(result.parameters[name], true, 1e-6)


@pytest.mark.ranks(2)
def test_the_damaged_region_is_the_same_problem_on_any_number_of_ranks(monkeypatch):
    def figures():
        problem = script("damaged_region")["build"](cells=2, steps=20, noise=1.0)
        product = problem.hessian_vector({"centre": [1, 2], "radius": 1}, gauss_newton=True)
        return problem.value(), np.hstack([*problem.gradient().values()]), product["centre"]

    shared, rectangle = figures(), invopt.rectangle
    monkeypatch.setattr(invopt, "rectangle", lambda *a, **k: rectangle(*a, **k, comm=MPI.COMM_SELF))
    for together, alone in zip(shared, figures(), strict=True):
        assert_close(together, alone)
