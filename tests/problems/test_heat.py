"""Each script in problems/heat finds what it says it finds."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from oracles import assert_close

FOLDER = Path(__file__).resolve().parents[2] / "problems" / "heat"
WITH_A_TEST_OF_THEIR_OWN = {"point_sources", "locating_a_source", "conductivity_field"}
OTHERS = sorted({path.stem for path in FOLDER.glob("*.py")} - WITH_A_TEST_OF_THEIR_OWN)


def script(name):
    return runpy.run_path(str(FOLDER / f"{name}.py"))


@pytest.mark.ranks(2)
def test_point_sources_are_the_least_squares_solution_of_mooses_case():
    result = script("point_sources")["build"]().solve()
    found = result.parameters["strengths"]
    np.testing.assert_allclose(found, [-904.756735071, 77.501243207, 506.108431355], rtol=1e-6)
    np.testing.assert_allclose(found, [-1000, 77, 500], rtol=0.1)  # MOOSE's figures and tolerance
    assert result.objective == pytest.approx(0.01267693132651, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_the_values_behind_simulated_data_are_found(name):
    lesson = script(name)
    result = lesson["build"]().solve()
    assert result.parameters.keys() == lesson["TRUE"].keys()
    for key, true in lesson["TRUE"].items():
        assert np.abs(result.start[key] - np.array(true)).max() > 0.1 * np.abs(true).max()
        assert_close(result.parameters[key], true, 1e-6)


@pytest.mark.ranks(2)
def test_a_source_is_located_to_half_a_millimetre():
    lesson = script("locating_a_source")
    result = lesson["build"]().solve()
    assert np.linalg.norm(result.parameters["position"] - lesson["TRUE"]["position"]) < 5e-4
    assert result.parameters["power"] == pytest.approx(lesson["TRUE"]["power"], rel=0.01)


def test_the_conductivity_field_shows_the_patch(comm):
    lesson = script("conductivity_field")
    problem = lesson["build"]()
    problem.solve()
    (k,) = problem.parameters
    owned = slice(k.function_space.dofmap.index_map.size_local)
    nodes = np.concatenate(comm.allgather(k.function_space.tabulate_dof_coordinates()[owned]))
    found = np.concatenate(comm.allgather(k.value[owned]))
    true = lesson["true_conductivity"](nodes.T)
    assert np.linalg.norm(found - true) < 0.25 * np.linalg.norm(10 - true)
    assert np.linalg.norm(nodes[found.argmin()] - nodes[true.argmin()]) < 0.1
    assert found.min() == pytest.approx(4, rel=0.15)
