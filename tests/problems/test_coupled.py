"""The lessons on coupled models find the values behind their noisy data from a finer mesh."""

import runpy
from pathlib import Path

import invopt

import numpy as np
import pytest

FOLDER = Path(__file__).resolve().parents[2] / "problems" / "coupled"

pytestmark = pytest.mark.slow


def script(name):
    return runpy.run_path(str(FOLDER / f"{name}.py"))


@pytest.mark.parametrize("name", ["thermoelasticity", "impedance_tomography", "periodic_composite"])
def test_the_truth_lies_within_narrow_error_bars(name):
    lesson = script(name)
    result = lesson["build"]().solve()
    assert result.parameters.keys() == lesson["TRUE"].keys()
    for key, true in lesson["TRUE"].items():
        errors = result.standard_errors[key]
        assert np.all(errors < 0.03 * np.array(true))
        assert np.all(abs(result.parameters[key] - true) < 3 * errors)
        assert np.all(abs(result.start[key] - true) > 10 * errors)


def test_the_strip_lengthens_by_the_heat_that_it_has_taken_up():
    lesson = script("thermoelasticity")
    chain, u, _ = lesson["strip"](1, 15.0, 16e-6)
    near, far = invopt.simulate(chain, u[0], [(0.04, 0.005), (0.07, 0.005)], times=[20]).values
    warming = lesson["FLUX"] * 20 / (lesson["CAPACITY"] * 0.01)
    assert far - near == pytest.approx(16e-6 * warming * 0.03, rel=1e-3)


@pytest.mark.ranks(2)
def test_the_patterns_of_current_share_one_factorisation():
    problem = script("impedance_tomography")["build"](cells=8)
    problem.gradient()
    assert problem.counts["factorisations"] == 1
    assert problem.counts["linear_solves"] == 2 * len(problem.experiments)
    voltages = [
        one.reduced.comparisons()[0].simulated.ravel() for one in problem.experiments.values()
    ]
    transfer = np.array(voltages) - np.roll(voltages, -3, axis=1)
    assert transfer == pytest.approx(transfer.T, abs=1e-12)  # reciprocity
    assert np.sum(voltages, axis=1) == pytest.approx(0, abs=1e-12)


def test_a_cell_of_one_material_has_that_materials_stiffness():
    lesson = script("periodic_composite")
    lesson["POISSON"].update(glass=0.25, epoxy=0.25)
    tests, _ = lesson["unit_cell"](10, {"glass": 5e9, "epoxy": 5e9})
    found = [invopt.Problem(*test, []).value() for test in tests.values()]
    assert found == pytest.approx([6e9, 6e9, 2e9])
