"""Sensors, loads and given values in spaces whose coefficients are not values at nodes."""

import invopt
from invopt.algebra.graph import Graph
from invopt.algebra.nodal import Assignment, nodal_operator
from invopt.domain.points import locate
from invopt.domain.tabulation import Sites

import basix
import numpy as np
import pytest
import ufl
from basix.ufl import custom_element, element, enriched_element, mixed_element
from dolfinx import fem
from dolfinx.mesh import create_mesh
from generated.grids import DIMENSIONS, Grid
from oracles import assert_close, assert_exact_derivatives

pytestmark = pytest.mark.ranks(2)

LEGENDRE = {"lagrange_variant": basix.LagrangeVariant.legendre}
ELEMENTS = {
    "RT 1": lambda: element("RT", "triangle", 1),
    "BDM 2": lambda: element("BDM", "triangle", 2),
    "RT 3 on tetrahedra": lambda: element("RT", "tetrahedron", 3),
    "N1curl 2 on tetrahedra": lambda: element("N1curl", "tetrahedron", 2),
    "N2curl 2 on tetrahedra": lambda: element("N2curl", "tetrahedron", 2),
    "RT 2 on quadrilaterals": lambda: element("RT", "quadrilateral", 2),
    "N1curl 2 on hexahedra": lambda: element("N1curl", "hexahedron", 2),
    "RT 2 on hexahedra": lambda: element("RT", "hexahedron", 2),
    "Regge": lambda: element("Regge", "triangle", 1),
    "HHJ": lambda: element("HHJ", "triangle", 1),
    "serendipity": lambda: element(
        "serendipity", "quadrilateral", 3, dpc_variant=basix.DPCVariant.legendre, **LEGENDRE
    ),
    "modal vector": lambda: element("DG", "triangle", 2, shape=(2,), **LEGENDRE),
    "mini": lambda: enriched_element(
        [element("Lagrange", "triangle", 1), element("Bubble", "triangle", 3)]
    ),
}


def shuffled_mesh(comm, cell, order=None):
    """Distorted cells, which are curved in 2-D, with their vertices numbered at random."""
    dim, generator = DIMENSIONS[cell], np.random.default_rng(1)
    grid = Grid(cell, (2,) * dim, np.ones(dim), generator, order or 4 - dim, distortion=0.2)
    numbers = generator.permutation(len(grid.points))
    grid.cells, grid.points = numbers[grid.cells], grid.points[np.argsort(numbers)]
    return grid.mesh(comm)


def random_function(space):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(2).normal(size=function.x.array.size)
    function.x.scatter_forward()
    return function


def some_sites(mesh):
    return locate(mesh, np.random.default_rng(3).uniform(0.05, 0.95, (30, mesh.geometry.dim))).sites


def evaluated(mesh, make):
    graph = Graph(mesh, (), (), None, None)
    operator = make(graph)
    graph.refresh()
    return operator.value()


def read(expression, sites):
    values = evaluated(sites.mesh, lambda graph: graph.at_points(expression, sites))
    return values.reshape(sites.count, int(np.prod(expression.ufl_shape)))


def by_dolfinx(function, sites):
    points = np.pad(sites.coordinates, ((0, 0), (0, 3 - sites.mesh.geometry.dim)))
    return function.eval(points, sites.cells.astype(np.int32), tol=1e-13).reshape(sites.count, -1)


def interpolated(space, value):
    return evaluated(space.mesh, lambda g: nodal_operator(g, space, [Assignment(space, value)]))


@pytest.mark.parametrize("name", ELEMENTS)
def test_values_are_dolfinxs_and_two_derivatives_are_their_differences(comm, name):
    mesh = shuffled_mesh(comm, ELEMENTS[name]().cell_type.name)
    f, sites = random_function(fem.functionspace(mesh, ELEMENTS[name]())), some_sites(mesh)
    assert_close(read(f, sites), by_dolfinx(f, sites))
    for expression in (f, f.dx(0)):
        step = 1e-6 * sites.inverse_jacobian[:, :, 1]
        up, down = (Sites(mesh, sites.cells, sites.reference + way * step) for way in (1, -1))
        slope = (read(expression, up) - read(expression, down)) / 2e-6
        scale = np.abs(read(expression, sites)).max() + np.abs(slope).max()
        np.testing.assert_allclose(read(expression.dx(1), sites), slope, atol=1e-8 * scale)


@pytest.mark.parametrize("name", ELEMENTS)
def test_interpolation_is_dolfinxs_and_keeps_a_function_of_the_space(comm, name):
    mesh = shuffled_mesh(comm, ELEMENTS[name]().cell_type.name)
    space = fem.functionspace(mesh, ELEMENTS[name]())
    f = random_function(space)
    assert_close(interpolated(space, 2 * f), 2 * f.x.array)
    factors = np.cos(sum(np.indices(space.value_shape)) + 1.0)
    f.interpolate(lambda x: np.outer(factors, 1 + x[0]))
    value = ufl.as_tensor(factors.tolist()) if space.value_shape else float(factors)
    assert_close(interpolated(space, value * (1 + ufl.SpatialCoordinate(mesh)[0])), f.x.array)


def test_an_element_that_is_mapped_as_a_density(comm):
    """DOLFINx cannot evaluate it, but it is the plain function over the Jacobian's determinant."""
    mesh, plain = shuffled_mesh(comm, "triangle"), element("DG", "triangle", 1)
    linear = plain.basix_element
    definition = (linear.cell_type, (), linear.wcoeffs, linear.x, linear.M, 0)
    mapped = custom_element(*definition, basix.MapType.L2Piola, basix.SobolevSpace.L2, True, 1, 1)
    f, g = (random_function(fem.functionspace(mesh, own)) for own in (mapped, plain))
    sites = some_sites(mesh)
    assert_close(read(f * ufl.JacobianDeterminant(mesh), sites), by_dolfinx(g, sites))
    assert_close(interpolated(f.function_space, 2 * f), 2 * f.x.array)


def test_each_part_of_a_nested_mixed_space(comm):
    mesh = shuffled_mesh(comm, "tetrahedron")
    cubic, edges = element("Lagrange", "tetrahedron", 3), element("N1curl", "tetrahedron", 2)
    inner = mixed_element([element("Lagrange", "tetrahedron", 1, shape=(2,)), edges])
    space = fem.functionspace(mesh, mixed_element([element("RT", "tetrahedron", 2), cubic, inner]))
    f, sites = random_function(space), some_sites(mesh)
    parts = (f.sub(0), f.sub(1), f.sub(2).sub(0), f.sub(2).sub(1))
    assert_close(read(f, sites), np.hstack([by_dolfinx(p.collapse(), sites) for p in parts]))
    assert_close(interpolated(space, 2 * f), 2 * f.x.array)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["RT", "N1curl"])
def test_the_divergence_and_the_curl_on_a_curved_shell_are_ffcxs(comm, family):
    grid = Grid("triangle", (2, 2), np.ones(2), np.random.default_rng(0), 2, 0.2)
    nodes = np.c_[grid.points, 0.3 * np.sin(2 * grid.points[:, 0]) * grid.points[:, 1]]
    own = slice(None if comm.rank == 0 else 0)
    mapping = ufl.Mesh(element("Lagrange", "triangle", 2, shape=(3,)))
    mesh = create_mesh(comm, grid.cells[own], mapping, nodes[own])
    f = random_function(space := fem.functionspace(mesh, (family, 2)))
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    both = ufl.as_vector([ufl.div(f), *ufl.curl(f), *f])
    expected = fem.Expression(both, np.array([[0.2, 0.3]])).eval(mesh, cells).reshape(-1, 7)
    assert_close(read(both, Sites(mesh, cells, np.tile([0.2, 0.3], (len(cells), 1)))), expected)
    assert_close(interpolated(space, 2 * f), 2 * f.x.array)


def darcy(domain, k):
    cell = domain.mesh.basix_cell()
    W = fem.functionspace(
        domain.mesh, mixed_element([element("RT", cell, 1), element("DG", cell, 0)])
    )
    w = fem.Function(W)
    (flux, head), (r, s) = ufl.split(w), ufl.TestFunctions(W)
    F = (ufl.inner(flux, r) / k - head * ufl.div(r) + ufl.div(flux) * s) * domain.dx(degree=2)
    return F, w, W


def test_an_inflow_along_the_normal_gives_darcys_head():
    box = invopt.rectangle((2, 1), 3)
    k, q = invopt.Parameter("k", box.mesh, 4.0), invopt.Parameter("q", box.mesh, 3.0)
    (F, w, W), n = darcy(box, k), ufl.FacetNormal(box.mesh)
    walls = invopt.Dirichlet(W.sub(0), 0, box.boundary("top", "bottom"))
    inlet = invopt.Dirichlet(W.sub(0), -q * n, box.boundary("left"))
    model = invopt.Steady(F, w, bcs=[walls, inlet])
    problem = invopt.Problem(model, w[2] * box.dx, [k, q])  # the head q (2 - x) / k gives 2 q / k
    assert problem.value() == pytest.approx(1.5)
    assert problem.gradient() == pytest.approx({"k": -3 / 8, "q": 0.5})
    flux = ufl.split(w)[0]
    normal_flux = invopt.simulate(model, ufl.dot(flux, n), [(0, 0.5), (2, 0.1), (0.3, 1)]).values
    assert_close(normal_flux, [-3, 3, 0])
    with pytest.raises(invopt.InputError, match="within one facet of the boundary"):
        invopt.simulate(model, ufl.dot(flux, n), [(0, 0)])


@pytest.mark.slow
def test_eddy_currents_with_unknowns_in_the_start_the_boundary_and_a_moving_dipole(comm):
    mesh = shuffled_mesh(comm, "triangle")
    domain, N = invopt.Domain(mesh), fem.functionspace(mesh, ("N1curl", 2))
    E, rate, G, t = fem.Function(N), fem.Function(N), ufl.TestFunction(N), fem.Constant(mesh, 0.0)
    c, (x, y) = invopt.Parameter("c", mesh, [0.7, 1.2, 0.31]), ufl.SpatialCoordinate(mesh)
    model = invopt.Transient(
        (ufl.inner(rate, G) + ufl.curl(E) * ufl.curl(G)) * domain.dx(degree=4),
        E,
        rate,
        times=[0, 0.1, 0.3],
        t=t,
        initial=[ufl.sin(c[0] * y), x * c[1] ** 2],
        scheme="crank-nicolson",
        bcs=[invopt.Dirichlet(N, [ufl.cos(c[1] * t + x), c[0] * t], domain.boundary())],
        loads=[invopt.PointLoads(N, [c[2], 0.1 + c[2] * t], [0.01 * c[0], 0.02])],
    )
    data = invopt.Measurements([(0.3, 0.6), (0.8, 0.2)], np.ones((2, 2)), times=[0.1, 0.3])
    misfit = invopt.PointMisfit(ufl.as_vector([E[0], ufl.curl(E)]), data)
    problem = invopt.Problem(model, misfit, [c])
    assert_exact_derivatives(problem, dense=True)
    assert_close(invopt.verify.complex_step_gradient(problem)["c"], problem.gradient()["c"])


@pytest.mark.slow
def test_with_a_shape_all_is_as_on_the_mesh_that_was_moved_by_hand():
    def problem(box, scale, height=None):
        (F, w, W), (x, y) = darcy(box, 1.0), ufl.SpatialCoordinate(box.mesh)
        inflow = ufl.as_vector([y, x]) - ufl.FacetNormal(box.mesh)
        options = {
            "bcs": [invopt.Dirichlet(W.sub(0), inflow, box.boundary("top", "left"))],
            "loads": [
                invopt.PointLoads(W, [scale((0.3, 0.4)), scale((0.8, 0.9))], np.eye(2, 3, 1))
            ],
        }
        if height is not None:
            options["shape"] = invopt.Shape(box, [0, height * x], moving="top", fixed="bottom")
        data = invopt.Measurements([scale((0.6, 0.7))], [[0.0, 0.0]])
        misfit = invopt.PointMisfit(ufl.as_vector([w[1] + w[2], ufl.div(ufl.split(w)[0])]), data)
        return invopt.Problem(
            invopt.Steady(F, w, **options), misfit, [height] * bool(options.get("shape"))
        )

    box, other = invopt.rectangle((1, 1), 2), invopt.rectangle((1, 1), 2)
    shaped = problem(box, tuple, invopt.Parameter("height", box.mesh, 0.2))
    value, shape = shaped.value(), shaped.model.shape
    with shape.moved():
        other.mesh.geometry.x[:] = box.mesh.geometry.x

    def moved(point):
        return tuple(point + invopt.simulate(shaped.model, shape.displacement, [point]).values[0])

    assert value == pytest.approx(problem(other, moved).value(), rel=1e-10)
    assert_exact_derivatives(shaped)
