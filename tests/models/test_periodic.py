"""Periodic conditions, against closed forms."""

import invopt
from invopt.algebra import solver

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from oracles import assert_close
from ufl import grad, inner

pytestmark = pytest.mark.ranks(2, 3)


def periodic(V, domain):
    dimension = domain.mesh.topology.dim

    def side(axis, at):
        return (
            invopt.Domain(domain.mesh)
            .with_boundaries({"s": lambda x: np.isclose(x[axis], at)})
            .boundary("s")
        )

    return [invopt.Periodic(V, side(axis, 0), side(axis, 1)) for axis in range(dimension)]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_laminate_has_the_harmonic_mean_across_and_the_plain_mean_along(dimension):
    make = [invopt.interval, invopt.rectangle, invopt.box][dimension - 1]
    cell = make(1.0 if dimension == 1 else (1,) * dimension, 4)
    V = fem.functionspace(cell.mesh, ("Lagrange", 2 if dimension < 3 else 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(cell.mesh)
    k = invopt.Parameter("k", cell.mesh, 3.0)
    conductivity, slope = ufl.conditional(x[0] < 0.25, k, 1), grad(u + sum(x))
    # A corner that follows the others is pinned, so it has to hand its value on.
    corner = mesh.locate_entities(cell.mesh, 0, lambda x: np.isclose(x[:dimension], 1).all(axis=0))
    bcs = [*periodic(V, cell), invopt.Dirichlet(V, k**2, corner, dim=0)]
    model = invopt.Steady(conductivity * inner(slope, grad(v)) * cell.dx, u, bcs=bcs)
    origin = invopt.PointMisfit(u, invopt.Measurements([[0.0] * dimension], [0.0]))
    problem = invopt.Problem(model, conductivity * inner(slope, slope) * cell.dx + origin, [k])
    along = dimension - 1  # J = 4 k / (1 + 3 k) + along * (k + 3) / 4 + k^4 / 2
    assert problem.value() == pytest.approx(1.2 + 1.5 * along + 40.5, rel=1e-11)
    assert problem.gradient()["k"] == pytest.approx(0.04 + along / 4 + 54, rel=1e-11)
    assert_close(problem.hessian(), [[-0.024 + 54]], 1e-11)


def test_a_wave_on_a_ring_keeps_its_ends_together_and_passes_the_checks():
    ring = invopt.interval(1.0, 12)
    V = fem.functionspace(ring.mesh, ("Lagrange", 2, (2,)))
    (u, v, a), w = (fem.Function(V) for _ in range(3)), ufl.TestFunction(V)
    c, x = invopt.Parameter("c", ring.mesh, 1.3), ufl.SpatialCoordinate(ring.mesh)[0]
    F = (inner(a, w) + c * (1 + u[0] ** 2) * inner(grad(u), grad(w))) * ring.dx
    given = {"times": np.linspace(0, 0.2, 5), "initial": c * x, "bcs": periodic(V.sub(0), ring)}
    model = invopt.Dynamic(F, u, v, a, **given)
    left, right = invopt.simulate(model, u, [0.0, 1.0], times=[0.2]).values
    assert left[0] == right[0]
    assert abs(left[1] - right[1]) > 0.1
    assert invopt.check(invopt.Problem(model, invopt.AtTime(inner(u, u) * ring.dx), [c])).passed


def test_initial_values_are_read_on_the_first_sides():
    cell = invopt.rectangle((1, 1), 4)
    V, (x, y) = fem.functionspace(cell.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(cell.mesh)
    u, rate = fem.Function(V), fem.Function(V)
    given = {"times": [0, 1], "initial": x + 2 * y, "bcs": periodic(V, cell)}
    model = invopt.Transient(rate * ufl.TestFunction(V) * cell.dx, u, rate, **given)
    found = invopt.simulate(model, u, [(1, 1), (1, 0.25), (0.75, 1)]).values
    assert found == pytest.approx([0, 0.5, 0.75])


@pytest.mark.slow
@pytest.mark.parametrize("has_steps", [False, True])
def test_a_shape_must_move_both_sides_alike(has_steps):
    strip = invopt.rectangle((1, 1), 3)
    V, x = fem.functionspace(strip.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(strip.mesh)[0]
    u, c = fem.Function(V), invopt.Parameter("c", strip.mesh, [0.1, 0.0])
    shape = invopt.Shape(strip, ufl.as_vector([0, c[0] + c[1] * x]), moving="top", fixed="bottom")
    sides = invopt.Periodic(V, strip.boundary("left"), strip.boundary("right"))
    F, given = (u - 1) * ufl.TestFunction(V) * strip.dx, {"bcs": [sides], "shape": shape}
    area = invopt.Problem(invopt.Steady(F, u, **given), u * strip.dx, [c])
    if has_steps:
        model = invopt.LoadSteps(F, u, fem.Function(V), times=[0, 1], **given)
        area = invopt.Problem(model, invopt.AtTime(u * strip.dx), [c])
    assert area.value() == pytest.approx(1.1)
    c.value = [0.1, 0.05]
    with pytest.raises(invopt.InputError, match="no longer match"):
        area.value()


@pytest.mark.slow
def test_multigrid_solves_an_elastic_cell(monkeypatch):
    """Across layers, the modulus is the harmonic mean."""
    monkeypatch.setitem(solver._MULTIGRID_ABOVE, 3, 0)
    cell = invopt.box((1, 1, 1), 6, cell="hexahedron")
    V = fem.functionspace(cell.mesh, ("Lagrange", 1, (3,)))
    u, v, E = fem.Function(V), ufl.TestFunction(V), invopt.Parameter("E", cell.mesh, 9e9)
    strain = ufl.sym(grad(u)) + ufl.as_matrix(np.diag([1.0, 0, 0]).tolist())
    stress = ufl.conditional(ufl.SpatialCoordinate(cell.mesh)[0] < 0.5, E, 1e9) * strain
    corner = mesh.locate_entities(cell.mesh, 0, lambda x: x.sum(axis=0) < 1e-9)
    bcs = [*periodic(V, cell), invopt.Dirichlet(V, 0, corner, dim=0)]
    model = invopt.Steady(inner(stress, grad(v)) * cell.dx(degree=2), u, bcs=bcs)
    problem = invopt.Problem(model, stress[0, 0] * cell.dx(degree=1), [E])
    assert problem.value() == pytest.approx(1.8e9, rel=1e-9)
    assert problem.gradient()["E"] == pytest.approx(0.02, rel=1e-8)
    assert problem.reduced.stepper.jacobians()[0].solver.ksp.getType() == "cg"


def test_a_reaction_counts_the_partners_of_its_nodes():
    strip = invopt.rectangle((1, 1), 4).with_boundaries(
        {"half": lambda x: (x[1] < 1e-9) & (x[0] < 0.51)}
    )
    V = fem.functionspace(strip.mesh, ("Lagrange", 1))
    u, v, q = fem.Function(V), ufl.TestFunction(V), invopt.Parameter("q", strip.mesh, 2.0)
    sink = invopt.Dirichlet(V, 0, strip.boundary("half"))
    bcs = [sink, invopt.Periodic(V, strip.boundary("left"), strip.boundary("right"))]
    model = invopt.Steady((inner(grad(u), grad(v)) - q * v) * strip.dx, u, bcs=bcs)
    assert invopt.Problem(model, model.reaction(sink), [q]).value() == pytest.approx(-2)


def test_sides_that_do_not_match_are_refused():
    plate = invopt.rectangle((1, 1), (4, 3))
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    left, right, top = map(plate.boundary, ("left", "right", "top"))
    with pytest.raises(invopt.InputError, match="have 4 and 5 nodes"):
        invopt.Periodic(V, left, top)
    with pytest.raises(invopt.InputError, match="same place"):
        invopt.Periodic(V, left, left)
    with pytest.raises(invopt.InputError, match="continuous Lagrange"):
        invopt.Periodic(fem.functionspace(plate.mesh, ("DG", 1)), left, right)
    x = plate.mesh.geometry.x
    x[:, 1] += 0.1 * x[:, 0] * x[:, 1] * (1 - x[:, 1])
    with pytest.raises(invopt.InputError, match=r"the node at .* from the nearest partner"):
        invopt.Periodic(V, left, right)
