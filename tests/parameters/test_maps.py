"""Fields by region, by nearest point and from another mesh, alone and in time."""

import invopt
from invopt.models.compiled import library
from invopt.models.model import Model

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh
from mpi4py import MPI
from oracles import assert_close, assert_exact_derivatives
from ufl import grad, inner

pytestmark = pytest.mark.ranks(2)

HALVES = {"low": lambda x: x[1] < 0.5, "high": lambda x: x[1] > 0.5}
QUADRILATERALS = {"cell": "quadrilateral"}


def nodes(function):
    return function.function_space.tabulate_dof_coordinates().T


def assert_is(function, formula):
    expected = np.transpose(formula(nodes(function))).ravel()
    np.testing.assert_allclose(function.x.array, expected, rtol=0, atol=1e-11)


def on_coarse_mesh(cells, element, values, size=(1, 1), **options):
    space = fem.functionspace(invopt.rectangle(size, cells, **options).mesh, element)
    return invopt.Parameter("f", space, values)


def test_a_vector_for_each_region():
    square = invopt.rectangle((1, 1), 4).with_regions(HALVES)
    values = invopt.Parameter("p", square.mesh, [[1.0, 2.0], [3.0, 4.0]])
    field = invopt.by_region(square, ["high", "low"], values)
    assert_is(field, lambda x: np.where(x[1] > 0.5, [[1], [2]], [[3], [4]]))
    assert_is(invopt.by_region(square, [["low", "high"]], [5]), lambda x: 5 + 0 * x[0])
    assert_is(invopt.by_region(square, ["low"], [5], outside="zero"), lambda x: 5 * (x[1] < 0.5))


def test_the_nearest_point_wins_and_a_tie_goes_to_the_first():
    square = invopt.rectangle((0.6, 0.6), 6, **QUADRILATERALS)
    points = [[0.5, 0.3, 0], [0.1, 0.3, 0]]
    assert_is(invopt.by_nearest_point(square.mesh, points, [1, 2]), lambda x: 1 + (x[0] < 0.3))
    nodal = invopt.by_nearest_point(fem.functionspace(square.mesh, ("P", 1)), points, [1, 2])
    assert_is(nodal, lambda x: 1 + (x[0] < 0.29))
    line = invopt.by_nearest_point(invopt.interval(1, 5).mesh, [0, 0.5, 1], [1, 2, 3])
    assert_is(line, lambda x: 1 + (x[0] > 0.25) + (x[0] > 0.75))


@pytest.mark.parametrize("cells", [1, (3, 2)], ids=["a rank without cells", "not nested"])
def test_a_cubic_vector_field_carries_over_exactly(cells):
    def cubic(x):
        return np.array([x[0] ** 3 - x[1], x[0] * x[1] ** 2])

    coarse = on_coarse_mesh(cells, ("P", 3, (2,)), cubic, **QUADRILATERALS)
    assert_is(invopt.interpolated(invopt.rectangle((1, 1), 5).mesh, coarse), cubic)


def test_a_fine_mesh_may_leave_a_rank_without_cells():
    coarse = on_coarse_mesh(3, ("P", 1), lambda x: x[0] - 2 * x[1])
    field = invopt.interpolated(invopt.rectangle((1, 1), 1, **QUADRILATERALS).mesh, coarse)
    assert_is(field, lambda x: x[0] - 2 * x[1])
    assert_exact_derivatives(invopt.Problem(None, invopt.tikhonov(field), [coarse]))


def test_jumps_stay_on_the_edges_of_the_coarse_cells():
    coarse = on_coarse_mesh(2, ("DG", 1), 0.0)
    space = coarse.function_space
    coarse.x.array[:] = np.sin(7 * nodes(coarse)[0] + 3 * nodes(coarse)[1])
    coarse.x.array[space.dofmap.list] += nodes(coarse)[0][space.dofmap.list].sum(1, keepdims=True)
    fine = invopt.interpolated(invopt.rectangle((1, 1), 4).mesh, coarse)
    norms = [invopt.Problem(None, invopt.tikhonov(f), [coarse]) for f in (fine, coarse)]
    assert norms[0].value() == pytest.approx(norms[1].value(), rel=1e-12)
    assert_close(*(norm.gradient()["f"] for norm in norms), 1e-12)


def test_quadrature_points_see_a_jump_inside_a_cell():
    coarse = on_coarse_mesh((2, 1), ("DG", 0), lambda x: x[0], **QUADRILATERALS)
    mesh = invopt.rectangle((1, 1), 3, **QUADRILATERALS).mesh
    points = fem.functionspace(mesh, basix.ufl.quadrature_element("quadrilateral", degree=3))
    assert_is(invopt.interpolated(points, coarse), lambda x: np.where(x[0] < 0.5, 0.25, 0.75))


@pytest.mark.parametrize("family", ["P", "DG"])
def test_nodes_outside_are_refused_or_projected(family):
    coarse = on_coarse_mesh(2, (family, 1), lambda x: x[0] + 3 * x[1], size=(0.6, 1))
    mesh = invopt.rectangle((1, 1), 4).mesh
    with pytest.raises(invopt.InputError, match="outside the mesh of 'f'"):
        invopt.interpolated(mesh, coarse)
    field = invopt.interpolated(mesh, coarse, outside="nearest")
    assert_is(field, lambda x: np.minimum(x[0], 0.6) + 3 * x[1])


def test_a_field_on_a_submesh_carries_over_and_is_shared():
    square = invopt.rectangle((1, 1), 4)

    def experiment():
        side = create_submesh(square.mesh, 1, square.boundary("top"))[0]
        flux = invopt.Parameter("f", fem.functionspace(side, ("P", 1)), lambda x: x[0])
        field = invopt.interpolated(square.mesh, flux, outside="nearest")
        assert_is(field, lambda x: x[0])
        misfit = invopt.PointMisfit(field, invopt.Measurements([[0.6, 0.3]], [0.0]))
        return invopt.Problem(Model(square.mesh), misfit, [flux])

    both = invopt.Experiments([experiment(), experiment()])
    x = nodes(both.parameters[0])[0]
    expected = 2 * 0.6 * np.maximum(1 - abs(x - 0.6) / 0.25, 0)
    np.testing.assert_allclose(both.gradient()["f"], expected, atol=1e-13)


def heated_square(kind, knots):
    """A source that rises and falls in time, and is given in one of four ways."""
    square = invopt.rectangle((1, 1), 4, **QUADRILATERALS).with_regions(HALVES)
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    u, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    t, times = fem.Constant(square.mesh, 0.0), np.linspace(0, 1, knots)
    pulse, points = 2 - abs(2 * times - 1), [[0.5, 0.25], [0.5, 0.75]]
    if kind == "mesh":
        start = lambda x: np.outer(pulse, np.where(x[1] < 0.5, 1, 3))  # noqa: E731
        p = on_coarse_mesh((1, 2), ("DG", 0, (knots,)), start, **QUADRILATERALS)
    else:
        p = invopt.Parameter("f", square.mesh, np.outer(pulse, [1, 3]))
    history = invopt.piecewise_linear(t, times, p)
    source = {
        "mesh": lambda: invopt.interpolated(square.mesh, history),
        "regions": lambda: invopt.by_region(square, ["low", "high"], history),
        "points": lambda: invopt.by_nearest_point(square.mesh, points, history),
        "loads": lambda: 0,
    }[kind]()
    loads = [invopt.PointLoads(V, points, history)] if kind == "loads" else []
    F = ((rate - source) * v + inner(grad(u), grad(v))) * square.dx
    model = invopt.Transient(F, u, rate, times=[0, 0.3, 0.6, 1], t=t, loads=loads)
    data = invopt.Measurements([[0.1, 0.2], [0.8, 0.9]], [1.0, -1.0], times=[0.5, 1.0])
    return invopt.Problem(model, invopt.PointMisfit(u**2, data), [p])


@pytest.mark.parametrize("kind", ["mesh", "regions", "points", "loads"])
def test_histories_give_the_heat_put_in_and_exact_derivatives(kind):
    problem = heated_square(kind, 3)
    heat = invopt.AtTime(problem.model.states[0] * ufl.dx)
    put_in = np.dot([0.3, 0.3, 0.4], [1.6, 1.8, 1.0]) * (4 if kind == "loads" else 2)
    stored = invopt.Problem(problem.model, heat, problem.parameters)
    assert stored.value() == pytest.approx(put_in, rel=1e-12)
    assert_exact_derivatives(problem, dense=kind == "mesh")


@pytest.mark.parametrize("kind", ["mesh", "regions", "loads"])
def test_a_thousand_knots_compile_the_same_forms_as_three(kind, monkeypatch):
    compile_form, signatures, values = fem.form, [], []

    def recording(form, **options):
        signatures[-1].append(form.signature())
        return compile_form(form, **options)

    monkeypatch.setattr(fem, "form", recording)
    build = library.stage
    monkeypatch.setattr(
        library, "stage", lambda c, **how: signatures[-1].append(c) or build(c, **how)
    )
    for knots in (3, 1001):
        signatures.append([])
        problem = heated_square(kind, knots)
        values.append(problem.value())
        problem.hessian_vector(problem.gradient())
    assert signatures[0] and signatures[0] == signatures[1]
    assert values[0] == pytest.approx(values[1], rel=1e-12)


def test_mistakes_are_refused(comm):
    square = invopt.rectangle((1, 1), 4).with_regions(HALVES | {"west": lambda x: x[0] < 0.5})
    mesh, two = square.mesh, invopt.Parameter("two", square.mesh, [1.0, 2.0])
    coarse = on_coarse_mesh(1, ("P", 1), 0.0)
    vectors = fem.functionspace(mesh, ("P", 1, (2,)))
    t, scalar = fem.Constant(mesh, 0.0), basix.ufl.element("P", "triangle", 1)
    mixed = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([scalar, scalar])))
    parts = [basix.ufl.element("P", "triangle", 2), vectors.ufl_element()]
    renumbered = fem.functionspace(mesh, basix.ufl.mixed_element(parts)).sub(1).collapse()[0]
    mistakes = {
        "needs a plain space": lambda: invopt.piecewise_linear(t, [0, 1], mixed),
        "a plain space": lambda: invopt.piecewise_linear(t, [0, 1], fem.Function(renumbered)),
        "must rise": lambda: invopt.piecewise_linear(t, [1, 0], two),
        "two finite numbers": lambda: invopt.piecewise_linear(t, ["a", "b"], two),
        "must be one Parameter": lambda: invopt.piecewise_linear(t, [0, 1], [0, two[0]]),
        "part of another": lambda: invopt.interpolated(mesh, fem.Function(vectors).sub(0)),
        "is a subspace": lambda: invopt.MappedField(vectors.sub(0), two, np.ones((3, 2))),
        "lie in none": lambda: invopt.by_region(square, ["low"], [1]),
        "'low' and 'west' overlap": lambda: invopt.by_region(square, ["low", "west"], two),
        "Did you mean 'high'": lambda: invopt.by_region(square, ["low", "hihg"], two),
        "There are 1 regions": lambda: invopt.by_region(square, ["low"], two),
        "takes a Domain": lambda: invopt.by_region(square, "low", [1]),
        "nowhere the nearest": lambda: invopt.by_nearest_point(mesh, [[0, 0], [0, 0]], two),
        "rows of 2": lambda: invopt.by_nearest_point(mesh, [0, 1], two),
        "pass its `.mesh`": lambda: invopt.interpolated(square, coarse),
        "takes a field": lambda: invopt.interpolated(mesh, two),
        "value shape": lambda: invopt.interpolated(vectors, coarse),
        "`outside` is": lambda: invopt.interpolated(mesh, coarse, outside="zero"),
    }
    if comm.size > 1:
        alone = on_coarse_mesh(1, ("P", 1), 0.0, comm=MPI.COMM_SELF)
        mistakes["same communicator"] = lambda: invopt.interpolated(mesh, alone)
    for complaint, mistake in mistakes.items():
        with pytest.raises(invopt.InputError, match=complaint):
            mistake()
