"""A cell is rejected if its Jacobian changes sign anywhere, and only then."""

import invopt
from invopt.parameters.shape.inversion import InversionCheck

import basix
import numpy as np
import pytest
import ufl

KINDS = [
    ("interval", 2, 0.3),
    ("triangle", 1, 0.5),
    ("triangle", 2, 0.12),
    ("triangle", 3, 0.04),
    ("quadrilateral", 1, 0.3),
    ("quadrilateral", 2, 0.09),
    ("tetrahedron", 1, 0.4),
    ("tetrahedron", 2, 0.09),
    ("hexahedron", 1, 0.22),
    ("hexahedron", 2, 0.07),
]


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(("cell", "degree", "size"), KINDS)
def test_the_verdict_is_that_of_dense_sampling(cell, degree, size, mirrored, one_cell):
    mesh = one_cell(cell, degree).mesh
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    samples = basix.create_lattice(mesh.basix_cell(), 16, basix.LatticeType.equispaced, True)
    slopes, points = element.tabulate(1, samples)[1:, :, :, 0], element.points.copy()
    sign = -1 if mirrored else 1
    points[:, 0] *= sign
    check, cells, verdicts = InversionCheck(mesh), np.arange(len(points))[None], []
    for moves in np.random.default_rng(0).normal(0, size, (60, *points.shape)):
        least = (sign * np.linalg.det((slopes @ (points + moves)).transpose(1, 0, 2))).min()
        if not 0 <= least < 0.02:  # there the samples cannot tell
            verdicts.append(check.first(cells, points, moves) is not None)
            assert verdicts[-1] == (least < 0)
    assert 3 <= sum(verdicts) <= len(verdicts) - 3


def test_a_fold_between_the_nodes_is_found(one_cell):
    # The slope of x is (t - 0.3)^2 + offset, which is positive at every node and every sample.
    mesh = one_cell("interval", 3).mesh
    t = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element.points
    check, cells = InversionCheck(mesh), np.arange(4)[None]
    assert check.first(cells, t, (t - 0.3) ** 3 / 3 - 1e-4 * t - t) == 0
    assert check.first(cells, t, (t - 0.3) ** 3 / 3 + 1e-4 * t - t) is None


@pytest.mark.ranks(2)
def test_a_quadrilateral_may_not_turn_concave(one_cell):
    square = one_cell("quadrilateral", 1)  # on two ranks, one holds no cell
    x, a = ufl.SpatialCoordinate(square.mesh), invopt.Parameter("a", square.mesh, 0.49)
    shape = invopt.Shape(square, -a * x[0] * x[1] * x, moving=square.boundary())
    with shape.moved():
        pass
    a.value = 0.51
    with pytest.raises(invopt.SolveError, match=r"invert the cell at \(0.5, 0.5\)"), shape.moved():
        pass


@pytest.mark.ranks(2)
@pytest.mark.parametrize(("value", "message"), [(1.0, "invert"), (-1.0, "not finite")])
def test_a_flat_cell_and_a_displacement_without_value_are_rejected(value, message):
    rod = invopt.interval(1.0, 1)
    shape = invopt.Shape(rod, -ufl.sqrt(invopt.Parameter("a", rod.mesh, value)), moving="right")
    with pytest.raises(invopt.SolveError, match=message), shape.moved():
        pass
