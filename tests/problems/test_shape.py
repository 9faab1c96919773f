"""The lessons in problems/shape find what they say they find."""

import runpy
from pathlib import Path

import numpy as np
import pytest

PROBLEMS = Path(__file__).parents[2] / "problems" / "shape"


@pytest.mark.ranks(2)
def test_hidden_boundary_is_found_from_exact_temperatures():
    script = runpy.run_path(PROBLEMS / "hidden_boundary.py")
    problem = script["build"](noise=0.0, cells=20)
    np.testing.assert_allclose(problem.solve().parameters["wear"], script["TRUE_WEAR"], atol=1e-7)
    with problem.model.shape.moved() as mesh:
        x = np.vstack(mesh.comm.allgather(mesh.geometry.x))
    # The deepest bump, and 3/16 of each of its neighbours.
    assert x[abs(x[:, 0] - 0.5) < 0.02, 1].max() == pytest.approx(0.14 - 0.05 * 3 / 16, abs=1e-6)
