"""The steady regression problems of the MOOSE optimization module (Idaho National Laboratory).

The figures are MOOSE's own, or those that ../shared/reference/moose/ gives from solves without an
adjoint, each with the tolerance stated there.
"""

import invopt
from invopt import Constraint, Dirichlet, Parameter, PointMisfit, Problem, Steady

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, grad, inner, sym

pytestmark = pytest.mark.ranks(2)


@pytest.fixture
def data(reference):
    return lambda name, **columns: invopt.read_measurements(reference / "moose" / name, **columns)


class Plate:
    """Heat conduction on bilinear quadrilaterals."""

    def __init__(self, size, cells, origin=(0, 0)):
        self.domain = invopt.rectangle(size, cells, origin=origin, cell="quadrilateral")
        self.mesh, self.ds = self.domain.mesh, self.domain.ds
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.T, self.v = fem.Function(self.V), ufl.TestFunction(self.V)
        self.dx, self.y = ufl.dx(self.mesh, degree=3), ufl.SpatialCoordinate(self.mesh)[1]

    def flow(self, k):
        return k * inner(grad(self.T), grad(self.v)) * self.dx

    def model(self, F, loads=(), **sides):
        bcs = [Dirichlet(self.V, value, self.domain.boundary(s)) for s, value in sides.items()]
        return Steady(F, self.T, bcs=bcs, loads=loads)


def flat(named):
    return np.hstack(list(named.values()))


def check(problem, optimum, rtol, *, start=None, gradient=None, gradient_rtol=1e-9, lowest=None):
    """Compare the optimum and then the start, so that the result counts all its own work."""
    first = {p.name: p.value for p in problem.parameters}
    result = problem.solve()
    np.testing.assert_allclose(flat(result.parameters), optimum, rtol=rtol)
    if lowest is not None:
        assert result.objective == pytest.approx(lowest, rel=1e-6)
    for parameter in problem.parameters:
        parameter.value = first[parameter.name]
    assert problem.value() == pytest.approx(start, rel=1e-10)
    if gradient is not None:
        np.testing.assert_allclose(flat(problem.gradient()), gradient, rtol=gradient_rtol)
    return result


def sweeps(result):
    return sum(result.counts[k] for k in ("forward", "adjoint", "tangent", "second_adjoint"))


def test_point_loads(data):
    plate = Plate((1, 1.4), 10)
    p = Parameter("p", plate.mesh, [0.0, 0.0, 0.0])
    loads = [invopt.PointLoads(plate.V, [(0.2, 0.2), (0.7, 0.56), (0.4, 1.0)], p)]
    model = plate.model(plate.flow(5), loads, left=300, right=300, bottom=300, top=300)
    check(
        Problem(model, PointMisfit(plate.T, data("point_loads/measurements.csv")), [p]),
        [-904.756735071, 77.501243207, 506.108431355],
        1e-6,
        start=345,
        gradient=[-0.03466261579, -0.502093254852, -1.348373169647],
        lowest=0.01267693132651,
    )
    misfit = PointMisfit(plate.T, data("point_loads/measurements_tikhonov.csv"))
    check(
        Problem(model, misfit + 1e-4 * invopt.tikhonov(p), [p]),
        [-235.62098191604, -257.85338047184, 512.22832227015],
        1e-6,
        start=224.5,
        lowest=22.6908995032,
    )


def test_neumann_linear(data):
    plate = Plate((1, 2), (10, 20))
    nodes = plate.mesh.geometry.x
    nodes[:, :2] = [1, 2] * (1.1 ** (10 * nodes[:, :2]) - 1) / (1.1 ** np.array([10, 20]) - 1)
    left, right = Parameter("left", plate.mesh, [0.0, 0.0]), Parameter("right", plate.mesh, 0.0)
    flux = (left[0] + left[1] * plate.y) * plate.v * plate.ds("left")
    F = plate.flow(5) - flux - right * plate.v * plate.ds("right")
    model, name = plate.model(F, bottom=200, top=100), "neumann_linear/measurementData.csv"
    weighted = data(name, x="coordx", value="weightedMeasurement", weights="weight")
    result = check(
        Problem(model, PointMisfit(plate.T, weighted), [left, right]),
        [95.829250301, 309.067172168, 100.338200349],
        1e-5,
        start=58409.625,
        gradient=[-205.9189439529, -192.388142321607, -374.984952767316],
        lowest=0.0087767740012551,
    )
    assert result.iterations == 1
    assert sweeps(result) < 10
    plain = PointMisfit(plate.T, data(name, x="coordx", value="measured_value"))
    problem, optimum = (
        Problem(model, plain, [left, right]),
        [106.398932546, 291.179976846, 104.02587914],
    )
    assert sweeps(check(problem, optimum, 1e-5, start=2347.5, lowest=0.0039592674042383)) < 10
    assert np.linalg.norm(flat(problem.gradient())) == pytest.approx(15.738983573441, rel=1e-9)


def test_dirichlet_linear(data):
    plate = Plate((1, 1), (40, 10))
    p = Parameter("p", plate.mesh, [100.0, 0.0])
    F = plate.flow(5) + 125 * plate.v * plate.ds("bottom") - 125 * plate.v * plate.ds("top")
    model = plate.model(F, left=p[0] + p[1] * plate.y, right=150 + 25 * plate.y)
    problem = Problem(
        model, PointMisfit(plate.T, data("dirichlet_linear/measurementData.csv")), [p]
    )
    gradient = [-139.196044902974, -64.00456873146]
    result = check(problem, [200, 25], 1e-7, start=7759.8593542918, gradient=gradient)
    assert result.iterations == 1
    assert sweeps(result) < 16


def test_bimaterial(data):
    plate = Plate((8, 8), 16, origin=(-4, -4))
    D = Parameter("D", plate.mesh, [15.0, 15.0], bounds=(1, 50))
    F = plate.flow(ufl.conditional(plate.y < 0, D[0], D[1])) - 100 * plate.v * plate.dx
    model = plate.model(F, bottom=0)
    misfit = PointMisfit(plate.T, data("bimaterial/synthetic_data.csv", value="temperature"))
    optimum, gradient = [5.0000000319983, 9.9999994700548], [26625.493571, 4602.417664]
    check(
        Problem(model, misfit, [D]),
        optimum,
        1e-6,
        start=416641.4692411,
        gradient=gradient,
        gradient_rtol=1e-6,
    )
    D.value = 35
    problem, optimum = (
        Problem(model, misfit + 10 * invopt.tikhonov(D), [D]),
        [5.0392293470097, 9.1392923375053],
    )
    check(problem, optimum, 1e-6, start=739845.2442763, lowest=579.5523110682)


def test_constant_heat_source(data):
    plate = Plate((2, 2), 10)
    q = Parameter("q", plate.mesh, 500.0, bounds=(0.1, 1e4))

    def problem(k, name):
        model = plate.model(plate.flow(k) - q * plate.v * plate.dx, bottom=200, top=100)
        return Problem(model, PointMisfit(plate.T, data(f"constant_heat_source/{name}")), [q])

    check(problem(5, "measurements.csv"), 1000, 1e-7, start=2088, gradient=-8.352)
    plate.T.x.array[:] = 100
    check(
        problem(0.01 * plate.T, "measurements_nonlinear.csv"),
        998.905708124,
        1e-6,
        start=6745.91410815,
        gradient=-30.6008560473,
        lowest=0.06449151385402,
    )


def test_material_conductivity(data):
    plate = Plate((2, 2), 10)
    k = Parameter("k", plate.mesh, 7.0, bounds=(0, 10))
    model = plate.model(plate.flow(k) - 1000 * plate.v * plate.dx, bottom=200, top=100)
    problem = Problem(
        model, PointMisfit(plate.T, data("material_conductivity/measurements.csv")), [k]
    )
    check(problem, 5, 1e-6, start=681.7959183673, gradient=486.9970844578)
    # The first step of this line search ends on the bound, where the matrix is singular.
    assert problem.solve("taoblmvm").parameters["k"] == pytest.approx(5, rel=1e-6)


def test_mechanics_traction(data):
    beam = invopt.rectangle((5, 1), (10, 2), cell="quadrilateral")
    V = fem.functionspace(beam.mesh, ("Lagrange", 1, (2,)))
    u, v, f = fem.Function(V), ufl.TestFunction(V), Parameter("f", beam.mesh, [100.0, 100.0])
    mu, lame = 1e4 / 2.6, 3e3 / (1.3 * 0.4)
    work = 2 * mu * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)
    F = work * ufl.dx(beam.mesh, degree=3) - inner(f, v) * beam.ds("right")
    model = Steady(F, u, bcs=[Dirichlet(V, 0.0, beam.boundary("left"))])
    files = (data(f"mechanics_traction/measurements_disp_{axis}.csv") for axis in "xy")
    misfit = sum(PointMisfit(u[i], measured) for i, measured in enumerate(files))
    optimum, gradient = [-1300.0000001798, 2099.9999999995], [0.007202292825, -3.350131763764]
    check(Problem(model, misfit, [f]), optimum, 1e-6, start=3355.173368739, gradient=gradient)


@pytest.mark.parametrize("method", ["auto", "taoalmm"])
def test_inequality_with_an_active_bound(method):
    plate = Plate((1, 1), (10, 20))
    p = Parameter("p", plate.mesh, [10.0, 10.0], bounds=(0, 1000))
    flux, side = p[0] + p[1] * plate.y, plate.ds("left")
    model = plate.model(plate.flow(5) - flux * plate.v * side, bottom=200, top=100)
    misfit = PointMisfit(plate.T, invopt.Measurements([(0.2, 0.2)], [207.0]))
    limit = Constraint(flux * side, upper=150, name="heat")
    result = Problem(model, misfit, [p], constraints=[limit]).solve(method)
    assert result.history[0].objective == pytest.approx(354.524996676, rel=1e-10)
    np.testing.assert_allclose(p.value, [150, 0], atol=1e-3)
    assert result.objective == pytest.approx(264.6709442365408, rel=1e-5)
    assert result.multipliers["heat"] == pytest.approx(0.61239185, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "taoalmm"])
def test_equality_without_a_model(method):
    plate = Plate((1, 1), 2)
    p = Parameter("p", plate.mesh, [1.0, 1.0, 1.0])
    total = Constraint((p[0] + p[1] + p[2]) * plate.dx, lower=5, upper=5)
    Problem(None, 2 * invopt.tikhonov(p, [1, 2, 3]), [p], constraints=[total]).solve(method)
    np.testing.assert_allclose(p.value, [2 / 3, 5 / 3, 8 / 3], atol=1e-4)
