"""Tables of the state, such as k(T), and the regularisers of curves and histories."""

import invopt
from invopt.derivatives.compiled_sweeps import CompiledSweeps
from invopt.parameters.piecewise import knots_of

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from oracles import assert_close, assert_exact_derivatives
from scipy.integrate import quad

KNOTS = np.array([300.0, 340.0, 450.0, 500.0, 700.0])
VALUES = np.array([2.0, 3.5, 3.0, 5.0, 4.0])


class Wall:
    """A wall whose hot side is at 600 K, and whose conductivity is a table."""

    def __init__(self, cells=8, knots=KNOTS, values=VALUES, **options):
        self.rod = rod = invopt.interval(0.1, cells)
        self.V = V = fem.functionspace(rod.mesh, ("Lagrange", 1))
        self.T, self.v = fem.Function(V, name="temperature"), ufl.TestFunction(V)
        self.k = invopt.Parameter("k", rod.mesh, values, scale="log")
        self.curve = invopt.piecewise_linear(self.T, knots, self.k, **options)
        self.hot = fem.Constant(rod.mesh, 600.0)
        ends = {"left": self.hot, "right": 310.0}
        self.bcs = [invopt.Dirichlet(V, value, rod.boundary(end)) for end, value in ends.items()]
        self.F = self.curve * self.T.dx(0) * self.v.dx(0) * rod.dx(degree=3)
        self.T.x.array[:] = 400.0
        self.steady = invopt.Steady(self.F, self.T, bcs=self.bcs)

    def transient(self, steps):
        rate = fem.Function(self.V)
        F = self.F + 1e5 * rate * self.v * self.rod.dx
        times = np.linspace(0, 200, steps + 1)
        return invopt.Transient(F, self.T, rate, times=times, initial=310.0, bcs=self.bcs)


def test_the_flux_through_a_wall_is_the_integral_of_its_table():
    wall = Wall(400)
    flux = invopt.Problem(wall.steady, wall.steady.reaction(wall.bcs[0]), [wall.k])
    hats = [
        quad(np.interp, 310, 600, args=(KNOTS, unit), points=KNOTS[1:-1])[0] / 0.1
        for unit in np.eye(5)
    ]
    assert flux.value() == pytest.approx(hats @ VALUES, rel=1e-6)
    assert knots_of(wall.k).label == "temperature"


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_derivatives_in_the_values_and_in_the_argument():
    wall = Wall()
    shift = invopt.Parameter("shift", wall.rod.mesh, 7.0)
    h = invopt.piecewise_linear(wall.T + shift, KNOTS, VALUES[::-1])
    wall.F += 0.1 * h * (wall.T - 300) * wall.v * wall.rod.dx(degree=3)
    data = invopt.Measurements([0.03, 0.06], [3.0, 3.3], times=[100, 200], sigma=0.1)
    objective = invopt.PointMisfit(wall.curve, data) + invopt.smoothness(ufl.ln(wall.curve))
    problem = invopt.Problem(wall.transient(4), objective, [wall.k, shift])
    assert_exact_derivatives(problem, dense=True, step=3e-4)


def test_a_table_equals_numpys_interpolation_with_any_shape():
    rod = invopt.interval(1.0, 3)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    x, random = ufl.SpatialCoordinate(rod.mesh)[0], np.random.default_rng(0)
    knots, values = np.sort(random.uniform(0.1, 0.9, 37)), random.normal(size=(37, 2))
    curve = invopt.piecewise_linear(x, knots=knots, values=values, hold=True)
    u = fem.Function(V)
    model = invopt.Steady((u - 1) * ufl.TestFunction(V) * rod.dx, u)
    points = np.r_[knots, random.random(50)]
    expected = np.transpose([np.interp(points, knots, column) for column in values.T])
    assert_close(invopt.simulate(model, curve, points).values, expected, 1e-12)


@pytest.mark.parametrize(("hot", "side"), [(800.0, "above"), (250.0, "below")])
def test_leaving_the_knots_is_an_error_unless_the_ends_hold(hot, side):
    wall, holding = Wall(100), Wall(100, hold=True)
    wall.hot.value = holding.hot.value = hot
    with pytest.raises(invopt.InputError, match=rf"'k'.*\(temperature\) goes {side}.*hold=True"):
        wall.steady.solve()
    flux = invopt.Problem(holding.steady, holding.steady.reaction(holding.bcs[0]), []).value()
    exact = quad(np.interp, 310, hot, args=(KNOTS, VALUES), points=KNOTS)[0] / 0.1
    assert flux == pytest.approx(exact, rel=1e-4)


@pytest.mark.ranks(2)
def test_a_table_is_checked_only_where_and_when_it_is_read():
    wall = Wall(hold=True)
    cool = invopt.piecewise_linear(wall.T, [300, 320], [1.0, 3.0])
    warm = invopt.piecewise_linear(wall.T, [500, 700], [1.0, 3.0])
    model, ds = wall.transient(2), wall.rod.ds

    def value(term):
        return invopt.Problem(model, term, []).value()

    assert value(invopt.AtTime(cool * ds("right") + warm * ds("left"))) == pytest.approx(4.0)
    sensor = invopt.Measurements([0.0], [0.0], times=[200.0])
    for term in (invopt.TimeIntegral(warm * ds("left")), invopt.PointMisfit(cool, sensor)):
        with pytest.raises(invopt.InputError, match="hold=True"):
            value(term)
    with pytest.raises(invopt.InputError, match="hold=True"):
        value(invopt.AtTime(cool("+") * wall.rod.dS))


@pytest.mark.ranks(2)
def test_a_steady_model_does_not_leave_a_history_in_silence():
    wall = Wall()
    t = fem.Constant(wall.rod.mesh, 0.5)
    history = invopt.piecewise_linear(t, times=[0, 1], values=[1.0, 2.0])
    problem = invopt.Problem(wall.steady, history * wall.rod.ds("left"), [])
    assert problem.value() == pytest.approx(1.5)
    t.value = 2.0
    with pytest.raises(invopt.InputError, match="hold=True"):
        problem.value()


def test_a_table_on_one_cell_runs_compiled_and_is_checked():
    point = invopt.interval(1.0, 1, comm=MPI.COMM_SELF)
    V = fem.functionspace(point.mesh, ("DG", 0))
    T, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    h, bath = invopt.Parameter("h", point.mesh, VALUES), fem.Constant(point.mesh, 310.0)
    curve = invopt.piecewise_linear(T, KNOTS, h)
    F = (rate + curve * (T - bath)) * v * point.dx
    model = invopt.Transient(F, T, rate, times=np.linspace(0, 1, 12), initial=690.0)
    objective = invopt.TimeIntegral(T * point.dx) + 100 * invopt.smoothness(curve)
    problem = invopt.Problem(model, objective, [h])
    assert isinstance(problem.reduced.sweeps, CompiledSweeps)
    assert_exact_derivatives(problem, step=1e-3)
    bath.value = 100.0
    with pytest.raises(invopt.InputError, match="goes below"):
        problem.value()


@pytest.mark.parametrize("kind", ["state", "time", "field in time"])
@pytest.mark.ranks(2)
def test_regularisers_integrate_along_uneven_knots(kind):
    wall = Wall()
    mesh, k, volume = wall.rod.mesh, wall.k, 1.0
    argument = wall.T if kind == "state" else fem.Constant(mesh, 0.0)
    if kind == "field in time":
        k, volume = invopt.Parameter("k", fem.functionspace(mesh, ("P", 1, (5,))), VALUES), 0.1
    curve = invopt.piecewise_linear(argument, KNOTS, k)
    other_knots, other_values = [250.0, 400.0, 900.0], [1.0, 4.0, 2.0]
    other = invopt.piecewise_linear(argument, other_knots, other_values)
    lengths = np.diff(KNOTS)
    slopes = np.diff(VALUES) / lengths

    def distance(prior):
        def square(x):
            return (np.interp(x, KNOTS, VALUES) - prior(x)) ** 2 / 2

        return quad(square, 300, 700, points=[*KNOTS, 400])[0]

    terms = [
        (invopt.smoothness(curve), lengths @ slopes**2 / 2),
        (invopt.total_variation(curve, 0.01), lengths @ (np.hypot(slopes, 0.01) - 0.01)),
        (invopt.tikhonov(curve, 3.0), distance(lambda x: 3.0)),
        (invopt.tikhonov(curve, KNOTS / 100), distance(lambda x: x / 100)),
        (invopt.tikhonov(curve, argument / 100), distance(lambda x: x / 100)),
        (
            invopt.tikhonov(curve, other),
            distance(lambda x: np.interp(x, other_knots, other_values)),
        ),
    ]
    problem = invopt.Problem(None, sum(term for term, _ in terms), [k])
    expected = [volume * value for _, value in terms]
    assert problem.reduced.values() == pytest.approx(expected, rel=1e-12)


@pytest.mark.ranks(2)
def test_a_curve_of_two_knots_is_regularised_on_more_ranks_than_segments():
    wall = Wall(knots=[300, 700], values=[2.0, 4.0])
    problem = invopt.Problem(wall.steady, invopt.smoothness(wall.curve), [wall.k])
    assert_close(problem.hessian(), np.array([[1, -1], [-1, 1]]) / 400)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.ranks(2)
def test_the_matrix_of_a_curves_regulariser_takes_no_sweep(shared, comm):
    wall = Wall()
    smooth, misfit = 3 * invopt.smoothness(wall.curve), invopt.AtTime(wall.T**2 * wall.rod.dx)
    problem = invopt.Problem(wall.transient(2), misfit + (not shared) * smooth, [wall.k])
    if shared:
        problem = invopt.Experiments({"wall": problem}, regulariser=smooth)
    matrix = problem.reduced.regulariser(problem.weights, problem.parameters[0])
    rows = matrix.convert("dense").getDenseArray().copy()
    differences = np.diff(np.eye(5), axis=0)
    assert_close(comm.bcast(rows), 3 * differences.T / np.diff(KNOTS) @ differences)
    assert problem.counts["tangent"] == 0


@pytest.mark.slow
def test_a_knot_that_the_run_never_reaches_does_not_stall_the_fit():
    knots, values = [*KNOTS, 900.0, 1200.0], [*VALUES, 4.0, 4.0]
    fine, wall = Wall(60, knots, values), Wall(30, knots, np.full(7, 3.0))
    points, times = [0.005, 0.02, 0.04, 0.07], np.linspace(10, 200, 20)
    data = invopt.simulate(fine.transient(20), fine.T, points, times=times, noise=0.2)
    result = invopt.Problem(wall.transient(20), invopt.PointMisfit(wall.T, data), [wall.k]).solve()
    assert result.iterations < 20
    errors = result.standard_errors["k"][:5]
    assert np.all(abs(result.parameters["k"][:5] - VALUES) < 4 * errors)
    assert np.all(errors < 0.05 * VALUES)
    assert result.parameters["k"][5:] == pytest.approx(3.0, rel=1e-12)
    assert np.isnan(result.standard_errors["k"]).tolist() == [False] * 5 + [True] * 2


@pytest.mark.parametrize(
    ("message", "mistake"),
    [
        ("numpy.interp", lambda w: invopt.piecewise_linear(350.0, KNOTS, VALUES)),
        ("another scalar", lambda w: invopt.piecewise_linear(ufl.grad(w.T), KNOTS, VALUES)),
        ("test or trial", lambda w: invopt.piecewise_linear(w.v, KNOTS, VALUES)),
        ("`knots` must rise", lambda w: invopt.piecewise_linear(w.T, KNOTS[::-1], VALUES)),
        ("There are 4 knots", lambda w: invopt.piecewise_linear(w.T, KNOTS[1:], w.k)),
        ("plain numbers", lambda w: invopt.piecewise_linear(w.T, [0, w.hot], [1, 2])),
        ("what piecewise_linear has returned", lambda w: invopt.smoothness(w.k)),
        (
            "same argument",
            lambda w: invopt.tikhonov(w.curve, invopt.piecewise_linear(w.hot, KNOTS, VALUES)),
        ),
    ],
)
def test_a_mistake_with_a_table_is_named(message, mistake):
    with pytest.raises(invopt.InputError, match=message):
        mistake(Wall())
