"""A sum of problems has the derivatives of its parts, however they are spread over the ranks."""

from functools import partial

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from oracles import assert_close, assert_exact_derivatives
from ufl import grad, inner

pytestmark = pytest.mark.ranks(2)
GROUPS = pytest.mark.parametrize("groups", [1, 2])


def rod(length, measured, comm, *, load="q", k=None, huber=None, limit=None):
    """-k u'' = q with u(0) = 0 and u'(length) = 0, so that u(length) = q length^2 / (2 k)."""
    domain = invopt.interval(length, 4, comm=comm)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
    if not isinstance(k, invopt.Parameter):
        k = invopt.Parameter("k", domain.mesh, **{"initial": 2.0} | (k or {}))
    q = invopt.Parameter(load, domain.mesh, 3.0)
    F = (k * inner(grad(u), grad(v)) - q * v) * domain.dx
    model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, 0, domain.boundary("left"))])
    misfit = invopt.PointMisfit(u, invopt.Measurements([length], [measured]), huber=huber)
    limits = [] if limit is None else [invopt.Constraint(misfit, upper=limit, name="fit")]
    return invopt.Problem(model, misfit, [k, q], constraints=limits)


def three_rods(groups, **options):
    rods = {
        "short": partial(rod, 1, 1.0),
        "long": partial(rod, 2, 5.0),
        "other": partial(rod, 3, 2.0, load="r", huber=100.0, limit=7.0),
    }
    return invopt.Experiments(rods, groups=groups, **options)


def closed_form(k, q, r):
    """The value, gradient and Hessian of the three rods in (k, q, r)."""
    value, gradient, hessian = 0.0, np.zeros(3), np.zeros((3, 3))
    for length, measured, load, index in [(1, 1.0, q, 1), (2, 5.0, q, 1), (3, 2.0, r, 2)]:
        c, slope, curvature = length**2 / 2, np.zeros(3), np.zeros((3, 3))
        slope[[0, index]] = -c * load / k**2, c / k
        curvature[[0, 0, index], [0, index, 0]] = 2 * c * load / k**3, -c / k**2, -c / k**2
        misfit = c * load / k - measured
        value, gradient = value + misfit**2 / 2, gradient + misfit * slope
        hessian += np.outer(slope, slope) + misfit * curvature
    return value, gradient, hessian


@pytest.mark.parametrize("groups", [1, 2, 5])
def test_shared_and_own_parameters_match_the_closed_form(groups):
    problem = three_rods(groups)
    assert [p.name for p in problem.parameters] == ["k", "q", "r"]
    for point in [(2.0, 3.0, 3.0), (1.5, 0.7, -2.0)]:
        for parameter, value in zip(problem.parameters, point, strict=True):
            parameter.value = value
        value, gradient, hessian = closed_form(*point)
        assert problem.value() == pytest.approx(value, rel=1e-12)
        assert_close(list(problem.gradient().values()), gradient, 1e-12)
        assert_close(problem.hessian(), hessian, 1e-12)
    assert (problem.counts["forward"], problem.counts["adjoint"]) == (6, 6)
    assert_exact_derivatives(problem, dense=True)


@GROUPS
def test_every_rank_sees_every_term_comparison_and_constraint(groups, comm):
    problem = three_rods(groups)
    comparisons = problem.reduced.comparisons()
    assert [c.name for c in comparisons] == ["short: value", "long: value", "other: value"]
    assert_close([c.simulated[0] for c in comparisons], [0.75, 3.0, 6.75])
    assert all(isinstance(term, invopt.PointMisfit) for term in problem.reduced.terms)
    assert [term.huber for term in problem.reduced.terms] == [None, None, 100.0]
    (limit,) = problem.limits
    assert (limit.name, limit.upper, limit.weights.tolist()) == ("other: fit", 7.0, [0, 0, 1])
    assert not problem.reduced.is_quadratic(problem.weights)
    held = [name for names in comm.allgather(list(problem.experiments)) for name in names]
    assert len(held) == (3 if groups == comm.size else 3 * comm.size)


@GROUPS
def test_shared_terms_count_once(groups):
    k = invopt.Parameter("k", invopt.interval(1, 2).mesh, 2.0)
    small = invopt.Constraint(invopt.tikhonov(k), upper=9.0, name="small")
    problem = three_rods(groups, regulariser=4 * invopt.tikhonov(k, 1.5), constraints=[small])
    problem.parameters[0].value = 3.0
    value, gradient, hessian = closed_form(3.0, 3.0, 3.0)
    assert problem.value() == pytest.approx(value + 2 * 1.5**2, rel=1e-12)
    assert problem.gradient()["k"] == pytest.approx(gradient[0] + 6, rel=1e-12)
    assert problem.hessian()[0, 0] == pytest.approx(hessian[0, 0] + 4, rel=1e-12)
    assert [limit.name for limit in problem.limits] == ["other: fit", "small"]
    slopes = problem.reduced.gradient(problem.limits[1].weights)
    assert_close(problem.reduced.design.to_dense(slopes), [3, 0, 0])


def test_ready_problems_share_an_object_and_may_be_whole_on_each_rank(comm):
    k = invopt.Parameter("k", invopt.interval(1, 2).mesh, 2.0)
    rods = [rod(1, 1.0, MPI.COMM_SELF, k=k), rod(2, 5.0, comm, k=k), rod(3, 2.0, comm, load="r")]
    problem = invopt.Experiments(rods)
    assert problem.parameters[0] is k and list(problem.experiments) == ["1", "2", "3"]
    k.value = 0.5
    value, gradient, hessian = closed_form(0.5, 3.0, 3.0)
    assert problem.value() == pytest.approx(value, rel=1e-12)
    assert_close(list(problem.gradient().values()), gradient, 1e-12)
    assert_close(problem.hessian(), hessian, 1e-12)


@GROUPS
def test_the_optimum_reaches_every_experiment(groups):
    def fixed_load(length, comm):
        whole = rod(length, 1.5 * length**2 / 4, comm)
        return invopt.Problem(whole.model, whole.objective, whole.parameters[:1])

    problem = invopt.Experiments([partial(fixed_load, 1), partial(fixed_load, 2)], groups=groups)
    assert problem.solve().parameters["k"] == pytest.approx(4.0, rel=1e-6)
    for experiment in problem.experiments.values():
        assert experiment.parameters[0].value == problem.parameters[0].value


def conductivity(comm, cells=3):
    square = invopt.rectangle((1, 1), cells, comm=comm)
    space = fem.functionspace(square.mesh, ("Lagrange", 3))
    bounds = (lambda x: 0.1 * x[0], None)
    return square, invopt.Parameter("k", space, lambda x: 1 + x[0] * x[1] ** 2, bounds=bounds)


def plate(side, comm, *, made=None, cells=3, smooth=0.0):
    square, k = made or conductivity(comm, cells)
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (k * inner(grad(u), grad(v)) - v) * square.dx
    model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, 0, square.boundary(side))])
    misfit = invopt.PointMisfit(u, invopt.Measurements([[0.3, 0.6], [0.9, 0.2]], [1.0, -0.5]))
    return invopt.Problem(model, misfit + smooth * invopt.smoothness(k), [k])


def along_a_cubic(problem):
    """The value, and the derivatives along a field that does not depend on the numbering."""
    design, (k,) = problem.reduced.design, problem.parameters
    k.value = lambda x: 2 + x[0] ** 2 - x[1]
    change = invopt.Parameter("k", k.function_space, lambda x: x[0] ** 3 - x[0] * x[1] + 0.3)
    direction = design.from_named({"k": change.value})
    matrix = problem.reduced.regulariser(problem.weights, k)
    vector, product = matrix.createVecs()
    vector.array[:] = direction
    matrix.mult(vector, product)
    return [
        problem.value(),
        design.dot(problem.reduced.gradient(problem.weights), direction),
        design.dot(problem.reduced.hessian_vector(problem.weights, direction), direction),
        design.to_dense(direction) @ problem.hessian("gauss-newton") @ design.to_dense(direction),
        product.dot(vector),
    ]


@pytest.mark.parametrize(
    "way",
    [
        "one object",
        "own meshes",
        pytest.param("groups", marks=pytest.mark.ranks(3)),
        "groups and a shared term",
    ],
)
def test_a_shared_field_gives_the_sum_of_the_parts(way, comm):
    expected = np.add(*(along_a_cubic(plate(s, comm, smooth=0.5)) for s in ("left", "top")))
    made = conductivity(comm)
    options = {"made": made} if way == "one object" else {}
    shared = invopt.smoothness(made[1]) if "shared" in way else None
    plates = [partial(plate, s, smooth=0.5 * (not shared), **options) for s in ("left", "top")]
    problem = invopt.Experiments(plates, groups=2 if "groups" in way else 1, regulariser=shared)
    (k,) = problem.parameters
    x, y, _ = k.function_space.tabulate_dof_coordinates().T
    assert_close(k.value, 1 + x * y**2, 1e-12)
    assert_close(k.bounds[0], 0.1 * x, 1e-12)
    assert np.isinf(k.bounds[1]).all()
    np.testing.assert_allclose(along_a_cubic(problem), expected, rtol=1e-10)


def test_a_field_may_belong_to_one_group_alone(comm):
    def load_alone(comm):
        whole = rod(1, 1.0, comm)
        return invopt.Problem(whole.model, whole.objective, whole.parameters[1:])

    problem = invopt.Experiments([load_alone, partial(plate, "left")], groups=2)
    assert problem.value() == pytest.approx(0.25**2 / 2 + plate("left", comm).value(), rel=1e-12)
    assert_exact_derivatives(problem)


def test_load_cases_may_share_their_state(comm):
    first = rod(1, 1.0, comm)
    (u,), V = first.model.states, first.model.states[0].function_space
    pulled = [invopt.PointLoads(V, [1.0], 2.0)]
    model = invopt.Steady(first.model.residual, u, bcs=first.model.bcs, loads=pulled)
    problem = invopt.Experiments([first, invopt.Problem(model, first.objective, first.parameters)])
    assert problem.value() == pytest.approx((0.25**2 + 0.75**2) / 2, rel=1e-12)
    assert_exact_derivatives(problem, dense=True)


@GROUPS
def test_a_failure_in_one_group_is_raised_everywhere_and_leaves_no_trace(groups):
    problem = three_rods(groups)
    problem.parameters[2].value = 1e308
    with pytest.raises(invopt.SolveError, match="In experiment 'other'"), np.errstate(all="ignore"):
        problem.gradient()
    problem.parameters[2].value = 3.0
    assert problem.value() == pytest.approx(closed_form(2.0, 3.0, 3.0)[0], rel=1e-12)
    with pytest.raises(ZeroDivisionError, match="experiment '2'"):
        invopt.Experiments([partial(rod, 1, 1.0), lambda comm: 1 / 0], groups=groups)


@GROUPS
@pytest.mark.parametrize(
    ("second", "complaint"),
    [
        (partial(rod, 2, 1.0, k={"initial": 2.5}), "different starts"),
        (partial(rod, 2, 1.0, k={"bounds": (0, None)}), "different lower bounds"),
        (partial(rod, 2, 1.0, k={"bounds": (None, 9)}), "different upper bounds"),
        (partial(rod, 2, 1.0, k={"scale": "log"}), "different scales"),
        (partial(plate, "left"), "different spaces in experiment '1' and experiment '2'"),
        (lambda comm: None, "must be one Problem"),
        ("rod.py", "is a str"),
    ],
)
def test_conflicts_are_refused(groups, second, complaint):
    with pytest.raises(invopt.InputError, match=complaint):
        invopt.Experiments([partial(rod, 1, 1.0), second], groups=groups)


def test_other_mistakes_are_refused(comm):
    with pytest.raises(invopt.InputError, match="different meshes"):
        invopt.Experiments([partial(plate, "left"), partial(plate, "top", cells=2)], groups=2)
    first = rod(1, 1.0, comm)
    k, u = first.parameters[0], first.model.states[0]
    with pytest.raises(invopt.InputError, match="Give a function"):
        invopt.Experiments([first, first], groups=2)
    second = rod(2, 1.0, comm, k=k)
    forgetful = invopt.Problem(second.model, second.objective, second.parameters[1:])
    with pytest.raises(invopt.InputError, match="'k' changes with experiment '1', but is held"):
        invopt.Experiments([first, forgetful])
    with pytest.raises(invopt.InputError, match="belongs in the Problem of that state"):
        invopt.Experiments([first], regulariser=k * u * ufl.dx)
    if comm.size > 1:
        with pytest.raises(invopt.InputError, match="Pass the communicator on"):
            invopt.Experiments([lambda _: first, lambda _: second], groups=2)


@pytest.mark.ranks(2)
def test_only_equal_matrices_share_a_factorisation(comm):
    """Of five rods, two differ from the first in their loads alone."""
    rod = invopt.interval(1.0, 4, comm=comm)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    u, v, k = fem.Function(V), ufl.TestFunction(V), invopt.Parameter("k", rod.mesh, 2.0)

    def experiment(load, area=1.0, held="left"):
        A, q = fem.Constant(rod.mesh, area), fem.Constant(rod.mesh, load)
        F = (k * A * u.dx(0) * v.dx(0) - q * v) * rod.dx
        model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, 0, rod.boundary(held))])
        return invopt.Problem(model, u * rod.ds, [k])  # which is load / (2 k area)

    loads = [experiment(load) for load in (1.0, 2.0, 3.0)]
    joint = invopt.Experiments([*loads, experiment(8.0, area=2.0), experiment(6.0, held="right")])
    for points, value in enumerate([2.0, 4.0], start=1):
        joint.parameters[0].value = value
        assert joint.gradient()["k"] == pytest.approx(-8 / value**2)
        assert joint.counts["factorisations"] == 3 * points
