"""Newton's matrix by a complex step and by differences."""

import invopt
from invopt.models.tangents import coloured

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import sparse


def assert_ranked(comparison):
    assert [record.failure for record in comparison.values()] == [None] * 4
    assert comparison["symbolic"].distance == 0
    assert comparison["complex-step"].distance < 1e-14
    assert 0 < comparison["central"].distance < 1e-9
    assert 1e-11 < comparison["forward"].distance < 1e-6
    assert all(record.difference < 1e-12 for record in comparison.values())


@pytest.mark.parametrize(
    "kind",
    ["steady", "transient", "load steps", pytest.param("dynamic", marks=pytest.mark.ranks(2))],
)
def test_every_tangent_solves_every_model(rod, kind):
    model = rod(kind, cells=20).model
    comparison = invopt.compare_tangents(model)
    assert_ranked(comparison)
    assert comparison["complex-step"].iterations == comparison["symbolic"].iterations > 1
    assert comparison["complex-step"].evaluations <= 5  # for 21 unknowns
    assert model.tangent == "symbolic" and not model.states[0].x.array.any()
    assert all(name in str(comparison) for name in comparison)


@pytest.mark.ranks(2, 3)
def test_vector_field_with_interior_facets():
    square = invopt.rectangle((1, 1), (2, 1))
    V = fem.functionspace(square.mesh, ("DG", 0, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    source = ufl.SpatialCoordinate(square.mesh) - ufl.as_vector([2, 0])
    F = ufl.dot((1 + ufl.dot(u, u)) * u - source, v) * square.dx
    F += ufl.exp(u[0]("+") + u[0]("-")) * ufl.dot(ufl.jump(u), ufl.jump(v)) * ufl.dS
    assert_ranked(invopt.compare_tangents(invopt.Steady(F, u)))


@pytest.mark.ranks(2, 3)
def test_a_rank_may_hold_no_cells(rod):
    assert_ranked(invopt.compare_tangents(rod("steady", cells=1).model))


@pytest.mark.ranks(2)
def test_derivatives_stay_exact_with_a_crude_tangent(rod):
    exact, crude = rod("steady"), rod("steady", tangent="forward", tangent_step=1e-2)
    assert crude.model.tangent == "forward"
    assert crude.gradient()["q"] == pytest.approx(exact.gradient()["q"], rel=1e-10)
    assert crude.hessian() == pytest.approx(exact.hessian(), rel=1e-9)
    assert crude.counts["linear_solves"] > exact.counts["linear_solves"]


def test_a_linear_model_iterates_away_the_error_of_its_tangent():
    line = invopt.interval(1, 1)
    V = fem.functionspace(line.mesh, ("DG", 0))
    u = fem.Function(V)
    F = (3 * u - 1) * ufl.TestFunction(V) * line.dx
    comparison = invopt.compare_tangents(invopt.Steady(F, u), step=1e-12)
    assert comparison["symbolic"].iterations == 1 < comparison["forward"].iterations
    assert comparison["forward"].distance > 1e-6 and comparison["forward"].difference < 1e-14


@pytest.mark.slow
def test_slow_convergence_is_not_taken_for_a_solution():
    line = invopt.interval(1, 1)
    V = fem.functionspace(line.mesh, ("DG", 0))
    u = fem.Function(V)
    u.x.array[:] = 1.001  # the central matrix is 2500 times too stiff, so corrections are tiny
    F = (u**3 + u - 2) * ufl.TestFunction(V) * line.dx
    with pytest.raises(invopt.SolveError, match="'central' tangent with a step of 100"):
        invopt.Steady(F, u, tangent="central", tangent_step=100).solve()


def test_columns_of_one_colour_share_no_row():
    for seed in range(5):
        pattern = sparse.csr_array(sparse.random_array((40, 40), density=0.06, rng=seed) > 0)
        colours = coloured(pattern)
        assert (pattern @ np.eye(colours.max() + 1)[colours]).max() == 1
        assert colours.max() < 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tangent": "backward"}, "one of"),
        ({"tangent_step": 1e-6}, "has no step"),
        ({"tangent": "central", "tangent_step": 0}, "at least"),
        ({"tangent": "central", "tangent_step": "small"}, "at least"),
    ],
)
def test_bad_options_are_refused(rod, options, message):
    with pytest.raises(invopt.InputError, match=message):
        rod("steady", **options)
