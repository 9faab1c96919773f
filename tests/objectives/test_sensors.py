"""Sensors read the right value once, wherever they lie and however the mesh is split."""

import invopt
from invopt.algebra.nodal import with_shape

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import assert_close
from plates import Plate

pytestmark = pytest.mark.ranks(2, 3)


def read(expression, mesh, points, **options):
    """What sensors read of an expression that holds no state."""
    anchor = invopt.Parameter("anchor", mesh, 0.0)
    count, shape = len(points), expression.ufl_shape
    blank = invopt.Measurements(points, np.zeros((count, int(np.prod(shape))) if shape else count))
    misfit = invopt.PointMisfit(expression + with_shape(shape, anchor, ""), blank, **options)
    problem = invopt.Problem(None, misfit, [anchor])
    simulated = problem.reduced.comparisons()[0].simulated
    assert problem.value() == pytest.approx(0.5 * np.sum(simulated**2), rel=1e-13)
    return simulated


def quadratic(mesh, family="Lagrange"):
    function = fem.Function(fem.functionspace(mesh, (family, 2)))
    function.interpolate(lambda x: 1 + x[0] ** 2 + 3 * x[0] * x[1] - x[2])
    return function


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_vertices_edges_and_the_boundary_count_once(cell):
    mesh = invopt.rectangle((1, 1), 4, cell=cell).mesh
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, 9)] * 2))
    assert_close(read(quadratic(mesh), mesh, np.c_[x, y]), 1 + x**2 + 3 * x * y, 1e-13)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_values_and_gradients_in_distorted_cells(cell):
    mesh = invopt.box((1, 1, 1), 3, cell=cell).mesh
    nodes = mesh.geometry.x
    nodes += 2 * np.prod(nodes * (1 - nodes), axis=1, keepdims=True) * [1, -2, 1.5]
    f = quadratic(mesh)
    x, y, z = points = np.random.default_rng(0).uniform(size=(3, 50))
    assert_close(read(f, mesh, points.T), 1 + x**2 + 3 * x * y - z, 1e-12)
    assert_close(read(ufl.grad(f), mesh, points.T), np.c_[2 * x + 3 * y, 3 * x, 0 * x - 1], 1e-11)


def test_second_derivatives_and_symmetric_tensors():
    mesh = invopt.rectangle((1, 1), 2).mesh
    assert_close(read(ufl.grad(ufl.grad(quadratic(mesh))), mesh, [[0.3, 0.2]]), [[2, 3, 3, 0]])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
    tensor = fem.Function(fem.functionspace(mesh, element))
    tensor.x.array[:] = np.resize([1.0, 2.0, 3.0], tensor.x.array.size)
    integrals = [fem.form(tensor[i, j] * ufl.dx) for i, j in ((0, 1), (1, 1))]
    shear, normal = (mesh.comm.allreduce(fem.assemble_scalar(form)) for form in integrals)
    assert_close(read(tensor, mesh, [[0.3, 0.2]]), [[1, shear, shear, normal]])


def test_a_jump_is_read_from_the_cell_that_comes_first_in_the_input():
    mesh = invopt.interval(1, 6).mesh
    index = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    index.x.array[:] = mesh.topology.original_cell_index
    assert read(index, mesh, np.linspace(0, 1, 7)[:, None]).tolist() == [0, 0, 1, 2, 3, 4, 5]


def test_sensors_on_a_submesh():
    whole = Plate().mesh
    left = dolfinx.mesh.locate_entities(whole, 2, lambda x: x[0] < 0.51)
    mesh = dolfinx.mesh.create_submesh(whole, 2, left)[0]
    x, y = ufl.SpatialCoordinate(mesh)
    assert_close(read(x + 2 * y, mesh, [[0.25, 0.5], [0.1, 0.3]]), [1.25, 0.7])


def test_curved_cells_are_followed():
    channel = invopt.read_mesh(invopt.__path__[0] + "/../meshes/channel.msh")
    angles = np.linspace(0, 6, 40)
    points = 0.2 + 0.0501 * np.c_[np.cos(angles), np.sin(angles)]
    assert_close(read(ufl.SpatialCoordinate(channel.mesh), channel.mesh, points), points, 1e-12)


def test_a_sensor_outside_is_refused_dropped_or_moved():
    mesh = invopt.rectangle((1, 1), 3).mesh
    x, points = ufl.SpatialCoordinate(mesh), [[0.5, 0.5], [1.3, 0.4], [-1, 2], [1 + 1e-8, 0]]
    with pytest.raises(invopt.InputError, match=r"2 of 4 .* outside .* \(1.3, 0.4\) \(row 1\)"):
        read(x, mesh, points)
    assert_close(read(x, mesh, points, outside="drop"), [[0.5, 0.5], [1, 0]], 1e-7)
    moved = read(x, mesh, points, outside="nearest")
    assert_close(moved, [[0.5, 0.5], [1, 0.4], [0, 1], [1, 0]], 1e-7)
    with pytest.raises(invopt.InputError, match="outside the mesh"):
        read(x, mesh, [[0.5, 0.5, 0.1]])
    with pytest.raises(invopt.InputError, match="Give every coordinate"):
        read(x, mesh, [[0.5]])


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_nearest_point_does_not_depend_on_units(size):
    mesh = invopt.rectangle((size, size), 5).mesh
    points = size * np.array([[1.3, 0.43], [0.47, -2]])
    moved = read(ufl.SpatialCoordinate(mesh), mesh, points, outside="nearest")
    assert_close(moved / size, [[1, 0.43], [0.47, 0]])


def test_cells_that_sensors_would_misread_are_refused(comm):
    prisms = dolfinx.mesh.create_unit_cube(comm, 2, 2, 2, dolfinx.mesh.CellType.prism)
    with pytest.raises(invopt.InputError, match="prisms"):
        read(ufl.SpatialCoordinate(prisms), prisms, [[0.3, 0.4, 0.5]])


def test_weights_sigma_and_huber_follow_their_formulas():
    mesh = invopt.rectangle((1, 1), 2).mesh
    p = invopt.Parameter("p", mesh, 2.0)
    vector = p * ufl.SpatialCoordinate(mesh)
    rows = {"points": [[0.5, 0.25], [0.5, 0.25]], "values": [0.0, 1.0], "sigma": [0.5, 2.0]}
    data = invopt.Measurements(**rows, weights=[[1, 4], [0, 1]])
    residuals = np.array([3 / 0.5, -0.5 / 2])
    squares = invopt.Problem(None, invopt.PointMisfit(vector, data), [p])
    assert squares.value() == pytest.approx(0.5 * residuals @ residuals)
    robust = invopt.Problem(None, invopt.PointMisfit(vector, data, huber=1.5), [p])
    assert robust.value() == pytest.approx(1.5 * (6 - 0.75) + 0.5 * 0.25**2)


def test_measurements_must_not_differ_between_ranks_or_change_unseen(comm):
    p = invopt.Parameter("p", invopt.interval(1, 3).mesh, 2.0)
    data = invopt.Measurements([0.2, 0.7], [0.0, 1.0])
    problem = invopt.Problem(None, invopt.PointMisfit(p, data), [p])
    for name, value in {"points": data.points / 2, "times": np.ones(2), "sigma": 0.5}.items():
        before = getattr(data, name)
        setattr(data, name, value)
        with pytest.raises(invopt.InputError, match="make new Measurements"):
            problem.value()
        setattr(data, name, before)
    data.values, data.sigma = np.array([1.0, 0.0]), np.array([0.5, 2.0])
    assert problem.value() == pytest.approx(2.5)
    if comm.size > 1:
        with pytest.raises(invopt.InputError, match=r"values of .* differ between the ranks"):
            invopt.Problem(None, invopt.IntegralMisfit(p * ufl.dx, 1e-6 * comm.rank), [p])


def test_a_rank_without_cells(comm):
    mesh = dolfinx.mesh.create_unit_interval(comm, 1)
    V = fem.functionspace(mesh, ("Lagrange", 2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    k = invopt.Parameter("k", fem.functionspace(mesh, ("DG", 0)), 2.0)
    q, g = invopt.Parameter("q", mesh, 3.0), invopt.Parameter("g", mesh, 0.5)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 0, lambda x: x[0] < 0.1)
    model = invopt.Steady(
        k * (1 + 1e-30 * u**2) * u.dx(0) * v.dx(0) * ufl.dx,
        u,
        bcs=[invopt.Dirichlet(V, g, left)],
        loads=[invopt.PointLoads(V, [1.0], q)],
    )
    misfit = invopt.PointMisfit(u, invopt.Measurements([1.0], [0.0]), outside="nearest")
    problem = invopt.Problem(model, misfit, [k, q, g])
    slope = np.array([-3 / 4, 1 / 2, 1])  # of u(1) = g + q / k
    curvature = np.array([[3 / 4, -1 / 4, 0], [-1 / 4, 0, 0], [0, 0, 0]])
    assert problem.gradient()["q"] == pytest.approx(2 * slope[1])
    assert_close(problem.hessian(), np.outer(slope, slope) + 2 * curvature)
    field = invopt.Problem(model, invopt.FieldMisfit(u, 0 * u.x.array), [q])
    assert field.value() == pytest.approx(0.5 * (2**3 - 0.5**3) / 4.5)


def test_simulated_data_are_the_solution_plus_seeded_noise():
    plate = Plate(degree=2)
    x = np.linspace(0, 1, 400)
    clean = invopt.simulate(plate.model(), plate.u, np.c_[x, x])
    assert_close(clean.values, 3 * x * (2 - x) / 4)
    noisy = invopt.simulate(plate.model(), plate.u, np.c_[x, x], noise=0.1, seed=4)
    assert_close(noisy.values - clean.values, np.random.default_rng(4).normal(0, 0.1, 400))
    assert (noisy.name, noisy.sigma[0], clean.sigma) == ("u (simulated)", 0.1, None)
