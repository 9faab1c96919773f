"""Point loads whose positions hold the time or parameters."""

import invopt
from invopt.verify import complex_step_curvature, complex_step_gradient

import numpy as np
import pytest
import ufl
from dolfinx import fem
from generated.grids import DIMENSIONS, Grid
from oracles import assert_close, assert_exact_derivatives

pytestmark = pytest.mark.ranks(2)


def string(points, strengths):
    """A unit load at c deflects it by c (1 - x) beyond c, exactly so at the nodes."""
    line = invopt.interval(1.0, 10)
    V = fem.functionspace(line.mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    c = invopt.Parameter("c", line.mesh, 0.25)
    ends = [invopt.Dirichlet(V, 0, line.boundary(end)) for end in ("left", "right")]
    loads = invopt.PointLoads(V, points(c), strengths(c))
    return invopt.Steady(u.dx(0) * v.dx(0) * line.dx, u, bcs=ends, loads=[loads]), u, c


def test_a_load_is_found_many_cells_and_a_rank_away():
    model, u, c = string(lambda c: c, lambda c: 1)
    misfit = invopt.PointMisfit(u, invopt.Measurements([0.9], [0.073]))
    assert invopt.Problem(model, misfit, [c]).solve().parameters["c"] == pytest.approx(0.73)


def test_a_place_outside_has_no_solution_and_the_optimiser_backs_off():
    model, u, c = string(lambda c: [c**3], lambda c: [1])
    problem = invopt.Problem(
        model, invopt.PointMisfit(u, invopt.Measurements([0.9], [0.0857375])), [c]
    )
    c.value = 1.1
    with pytest.raises(invopt.SolveError, match=r"moved to \(1.331\), which lies outside"):
        problem.value()
    c.value = 0.3  # Newton's step from here leads to c = 3.4
    assert problem.solve().objective < 1e-15


@pytest.mark.parametrize("place", [0.04, 0.25])
def test_the_reaction_follows_a_load_into_the_cell_of_the_support(place):
    model, _, c = string(lambda c: [c, 0.5], lambda c: [c**2, 2])
    problem = invopt.Problem(model, model.reaction(model.bcs[0]), [c])
    c.value = place
    assert problem.value() == pytest.approx(-(place**2) * (1 - place) - 1)
    assert problem.gradient()["c"] == pytest.approx(3 * place**2 - 2 * place)
    assert complex_step_gradient(problem)["c"] == pytest.approx(3 * place**2 - 2 * place)
    assert problem.hessian().item() == pytest.approx(6 * place - 2)


@pytest.mark.parametrize("memory", ["2 GB", 3000], ids=["history", "checkpoints"])
def test_a_torch_leaves_its_heat_along_its_path(memory):
    """With the test function x, the first moment of the heat is the sum of dt power position."""
    rod = invopt.interval(1.0, 10)
    V, t = fem.functionspace(rod.mesh, ("Lagrange", 1)), fem.Constant(rod.mesh, 0.0)
    T, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    stops, times = invopt.Parameter("stops", rod.mesh, [0.13, 0.92]), np.linspace(0, 1, 9) ** 2
    torch = invopt.PointLoads(V, invopt.piecewise_linear(t, [0, 1], stops), 1 + t)
    model = invopt.Transient(rate * v * rod.dx, T, rate, times=times, t=t, loads=[torch])
    moment = invopt.AtTime(ufl.SpatialCoordinate(rod.mesh)[0] * T * rod.dx)
    problem = invopt.Problem(model, moment, [stops], memory=memory)
    slopes = np.array([1 - times[1:], times[1:]]) @ (np.diff(times) * (1 + times[1:]))
    assert problem.value() == pytest.approx(slopes @ stops.value)
    assert_close(problem.gradient()["stops"], slopes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "order"),
    [("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 1), ("hexahedron", 1)],
)
def test_values_and_derivatives_in_curved_and_distorted_cells(comm, cell, order):
    dim = DIMENSIONS[cell]
    grid = Grid(cell, (2, *[1] * (dim - 1)), np.ones(dim), np.random.default_rng(0), order, 0.0)
    grid.points += 0.2 * grid.points * np.roll(grid.points, 1, axis=1) ** 2
    mesh = grid.mesh(comm)
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    c = invopt.Parameter("c", mesh, [0.3, 0.55, 0.8])

    def problem(c):
        points = [[c[0], c[1], 0.12][:dim], [c[2], c[0] * c[1], c[1]][:dim]]
        loads = invopt.PointLoads(V, points, [[c[0] ** 2, 1], [-1, c[1] * c[2]]])
        model = invopt.Steady(ufl.inner(u, v) * ufl.dx(degree=4), u, loads=[loads])
        return model, invopt.PointMisfit(u, invopt.Measurements([[0.4] * dim], [[1.0, 2.0]]))

    moving = invopt.Problem(*problem(c), [c])
    assert moving.value() == pytest.approx(invopt.Problem(*problem(c.value), []).value(), rel=1e-12)
    assert_exact_derivatives(moving, dense=True)
    assert_close(complex_step_gradient(moving)["c"], moving.gradient()["c"])
    direction = np.array([1.0, -0.5, 0.7])
    curvature = direction @ moving.hessian() @ direction
    assert complex_step_curvature(moving, {"c": direction}) == pytest.approx(curvature, rel=1e-7)


def test_a_load_travels_along_the_bars_of_a_truss():
    nodes, bars = [(0, 0), (2, 0), (1, 1)], [(0, 1), (0, 2), (1, 2)]
    truss = invopt.physics.Truss(nodes, bars, E=1.0, A=1.0, density=1.0)
    c = invopt.Parameter("c", truss.mesh, 0.4)
    supports = [truss.support(0), truss.support(1)]
    model = truss.static(loads=[invopt.PointLoads(truss.V, [c, c], [0, -1])], supports=supports)
    problem = invopt.Problem(
        model, invopt.PointMisfit(truss.u[1], invopt.Measurements([(1, 1)], [0])), [c]
    )
    # The apex takes the share c of the load, and its stiffness is 1 / sqrt(2).
    assert problem.value() == pytest.approx(0.4**2)
    assert problem.hessian().item() == pytest.approx(2)
    assert complex_step_gradient(problem)["c"] == pytest.approx(0.8)
