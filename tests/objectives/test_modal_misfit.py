"""Fits to natural frequencies and mode shapes: the pairing, the derivatives, and their absence."""

import warnings

import invopt
from invopt import physics

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import assert_close, assert_exact_derivatives

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PZT = {"c": 1.15e11, "e": 15.1, "permittivity": 5.6e-9}
SENSORS = np.array([0.13, 0.3, 0.45, 0.71, 0.9])


def bar(cells=60, *, held=True, modes=5, comm=None):
    """A bar whose stiffness and density vary along it."""
    line = invopt.interval(1.0, cells, **({"comm": comm} if comm else {}))
    V = fem.functionspace(line.mesh, ("Lagrange", 2))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(line.mesh)[0]
    p = invopt.Parameter("p", line.mesh, [3.0, 0.4, 0.7])
    K = p[0] * ufl.exp(p[1] * x) * u.dx(0) * v.dx(0) * line.dx
    M = (1 + p[2] ** 2 * x**2) * u * v * line.dx
    bcs = [invopt.Dirichlet(V, 0, line.boundary("left"))] if held else []
    return invopt.Modal(K, M, u, modes=modes, bcs=bcs), p


def measured(model, modes, points=SENSORS, *, scales=1.0, noise=0.0, expression=None):
    """Simulated frequencies and shapes of some modes."""
    shapes, generator = model.mode_shapes(points, expression)[modes], np.random.default_rng(0)
    shapes = (shapes + generator.normal(0, noise, shapes.shape)).T * scales
    frequencies = model.frequencies[modes] * (1 + generator.normal(0, noise, len(modes)))
    return frequencies, [invopt.Measurements(points, shape) for shape in shapes.T]


def test_the_value_is_half_the_sum_of_squares():
    model, p = bar()
    model.solve()
    f = model.frequencies.copy()

    def value(*arguments, **options):
        return invopt.Problem(model, invopt.ModalMisfit(model, *arguments, **options), [p]).value()

    assert value(f[:3] + 0.1) == pytest.approx(0.015)
    assert value(f[[2, 0, 1]] + 0.1, sigma=[0.1, 0.2, 0.05]) == pytest.approx(2.625)
    assert value([None, f[1] + 0.1, None, f[3] + 0.3], sigma=[None, 1, None, 2]) == pytest.approx(
        0.01625
    )
    assert value([f[0], None, f[2] + 0.2], sigma=2) == pytest.approx(0.005)
    assert value(np.array([f[0], None, f[2] + 0.2]), sigma=2) == pytest.approx(0.005)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("cells", [8, 60], ids=["dense", "Lanczos"])
@pytest.mark.parametrize("held", [True, False], ids=["held", "free"])
def test_derivatives_are_exact(cells, held):
    model, p = bar(cells, held=held)
    frequencies, shapes = measured(model, [3, 1, 2], scales=[-40, 1e-3, 2], noise=0.03)
    p.value = [2.5, 0.2, 0.9]
    misfit = invopt.ModalMisfit(model, frequencies, sigma=0.05, shapes=shapes, shape_sigma=0.02)
    problem = invopt.Problem(model, misfit, [p])
    assert [pair.mode for pair in misfit.pairs()] == [4, 2, 3]
    assert_exact_derivatives(problem, dense=True)
    assert_close(invopt.complex_step_gradient(problem)["p"], problem.gradient()["p"])
    curvature = invopt.complex_step_curvature(problem, {"p": [1, -1, 2]})
    assert curvature == pytest.approx([1, -1, 2] @ problem.hessian() @ [1, -1, 2], rel=1e-5)


def test_shapes_count_whatever_their_sign_and_scale_and_only_with_a_sigma():
    model, p = bar(8)
    frequencies, shapes = measured(model, [0, 2], noise=0.05)
    p.value = [2.5, 0.2, 0.9]
    simulated, columns = model.mode_shapes(SENSORS)[[0, 2]], np.array([s.values for s in shapes])
    of_frequencies = np.sum((model.frequencies[[0, 2]] - frequencies) ** 2) / 2
    macs = np.sum(simulated * columns, 1) ** 2 / np.sum(simulated**2, 1) / np.sum(columns**2, 1)
    of_shapes = np.sum(columns**2, 1) @ (1 - macs) / 0.1**2 / 2
    for scales in np.array([[1, 1], [-3e4, 1e-5]]):
        for sigma, expected in ((None, 0), (0.1 * abs(scales), of_shapes)):
            shapes = invopt.Measurements(SENSORS, columns.T * scales, sigma=sigma)
            misfit = invopt.ModalMisfit(model, frequencies, shapes=shapes)
            value = invopt.Problem(model, misfit, [p]).value()
            assert value == pytest.approx(of_frequencies + expected, rel=1e-10)
    assert [pair.mac for pair in misfit.pairs()] == pytest.approx(macs)


def test_rigid_modes_are_passed_over_unless_they_are_measured():
    model, p = bar(held=False, modes=3)
    model.solve()
    f = model.frequencies.copy()
    for given in (f[1:], f, [1e-7, *f[1:]]):
        problem = invopt.Problem(model, invopt.ModalMisfit(model, given), [p])
        assert problem.value() < 1e-13
        assert abs(problem.gradient()["p"]).max() < 1e-10
    with pytest.raises(invopt.InputError, match="modes=4 or more"):
        invopt.Problem(model, invopt.ModalMisfit(model, [1, 2, 3]), [p]).value()


def test_a_gradient_of_frequencies_takes_no_solve_and_terms_share_the_modes():
    model, p = bar()
    misfits = invopt.ModalMisfit(model, [0.5]) + invopt.ModalMisfit(model, [0.4, 1.3])
    problem = invopt.Problem(model, misfits, [p])
    problem.value()
    before = problem.counts
    assert (before["forward"], before["factorisations"]) == (1, 1)
    problem.gradient(), problem.hessian("gauss-newton")
    assert problem.counts == before | {"adjoint": 1, "tangent": 3}
    assert problem.reduced.holds_state.all()


def membrane(tension, modes=3):
    """A square whose modes 2 and 3 have one frequency if the tension is the same both ways."""
    square = invopt.rectangle((1.0, 1.0), (6, 6), cell="quadrilateral")
    V = fem.functionspace(square.mesh, ("Lagrange", 2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    T = invopt.Parameter("T", square.mesh, [2.0, 2.0, 0.0])
    x, y = ufl.SpatialCoordinate(square.mesh)
    along, across, shear, density = tension(T, (x - 0.5) ** 2 + (y - 0.5) ** 2)
    K = ufl.dot(ufl.as_matrix([[along, shear], [shear, across]]) * ufl.grad(u), ufl.grad(v))
    bcs = [invopt.Dirichlet(V, 0, square.boundary())]
    return invopt.Modal(K * square.dx, density * u * v * square.dx, u, modes=modes, bcs=bcs), T


def symmetric(T, radius):
    return T[0] + T[2] * radius, T[0] + T[2] * radius, 0, 1 + T[1] * radius


def crossing(T, radius):
    return T[0], T[1], 0, 1 + T[2] * radius


def cone(T, radius):
    return T[0], T[1], T[2], 1


POINTS = np.random.default_rng(1).uniform(0.1, 0.9, (7, 2))


@pytest.mark.ranks(2)
@pytest.mark.parametrize("modes", [2, 3], ids=["cut", "whole"])
def test_a_frequency_that_stays_repeated_is_smooth_and_any_of_its_shapes_fits(modes):
    model, T = membrane(symmetric, 3)
    frequencies, (first, second, third) = measured(model, [0, 1, 2], POINTS)
    mixed = invopt.Measurements(POINTS, 0.3 * second.values - 2 * third.values)
    shapes = [first, mixed, third][:modes]
    model, T = membrane(symmetric, modes)
    misfit = invopt.ModalMisfit(model, frequencies[:modes], shapes=shapes, shape_sigma=0.01)
    problem = invopt.Problem(model, misfit, [T])
    assert problem.value() < 1e-16
    T.value = [2.4, 4.0, 0.5]
    # A longer step than usual, since second differences magnify the eigensolver's round-off.
    assert_exact_derivatives(problem, dense=True, step=8e-3)


@pytest.mark.ranks(2)
def test_shapes_follow_their_modes_through_a_crossing():
    model, T = membrane(crossing)
    T.value = truth = [2.6, 1.7, 0.3]
    frequencies, shapes = measured(model, [0, 1, 2], POINTS, noise=1e-4)
    problem = invopt.Problem(model, invopt.ModalMisfit(model, frequencies, shapes=shapes), [T])
    T.value = [2.0, 2.0, 0.1]
    assert_exact_derivatives(problem, dense=True)
    T.value = [1.5, 2.5, 0.1]  # by order, the two tensions would come out exchanged
    assert problem.solve().parameters["T"] == pytest.approx(truth, abs=0.03)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("tension", [crossing, cone])
@pytest.mark.slow
def test_equal_measurements_of_all_copies_are_smooth_though_the_copies_part(tension):
    model, T = membrane(tension)
    _, shapes = measured(model, [0, 1, 2], POINTS, noise=0.05)
    for options in ({}, {"shapes": shapes, "shape_sigma": 0.1}):
        misfit = invopt.ModalMisfit(model, [1.1, 1.5, 1.5], sigma=[0.1, 0.2, 0.2], **options)
        assert_exact_derivatives(invopt.Problem(model, misfit, [T]), dense=True)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("tension", [crossing, cone])
@pytest.mark.parametrize("frequencies", [[1.0, 1.5, 1.7], [1.0, 1.5]], ids=["apart", "one"])
@pytest.mark.slow
def test_a_kink_is_said_and_a_fit_moves_on(tension, frequencies):
    model, T = membrane(tension)
    problem = invopt.Problem(model, invopt.ModalMisfit(model, frequencies), [T])
    problem.value()
    for derivative in (problem.gradient, problem.hessian):
        with pytest.warns(UserWarning, match="modes 2 to 3 .* no derivative"):
            derivative()
    with warnings.catch_warnings(action="ignore"):
        report = invopt.check(problem)
        assert report.passed and "kink" in report.notes[-1]
        assert problem.solve().objective < (1e-12 if tension is crossing else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("tension", [crossing, cone])
@pytest.mark.parametrize("truth", [[2.3, 1.8, 0.25], [1.9, 2.0, -0.3], [3.0, 3.2, 0.1]])
def test_shapes_as_data_lead_away_from_a_symmetric_start(tension, truth):
    model, T = membrane(tension)
    T.value = truth
    frequencies, shapes = measured(model, [0, 1, 2], POINTS, noise=2e-3)
    T.value, options = [2, 2, 0], {"sigma": 2e-3 * frequencies, "shape_sigma": 1e-3}
    problem = invopt.Problem(
        model, invopt.ModalMisfit(model, frequencies, shapes=shapes, **options), [T]
    )
    with pytest.warns(UserWarning, match="no derivative"):
        result = problem.solve()
    assert np.all(abs(result.parameters["T"] - truth) < 4 * result.standard_errors["T"])


def test_a_shape_that_is_like_no_mode_is_said():
    model, p = bar(8, modes=8)
    frequencies, shapes = measured(model, [0, 3], np.linspace(0.1, 1, 10))
    model, p = bar(8, modes=2)
    problem = invopt.Problem(model, invopt.ModalMisfit(model, frequencies, shapes=shapes), [p])
    with pytest.warns(UserWarning, match="like none of the model's"):
        problem.reduced.comparisons()


@pytest.mark.ranks(2)
@pytest.mark.slow
def test_a_field_and_a_shape_with_strain_gauges_and_slanted_sensors():
    strip = invopt.rectangle((1.0, 0.2), (10, 2), cell="quadrilateral")
    x = ufl.SpatialCoordinate(strip.mesh)
    E = invopt.Parameter("E", fem.functionspace(strip.mesh, ("DG", 0)), 2e11, scale="log")
    taper = invopt.Parameter("taper", strip.mesh, 0.2)
    shape = invopt.Shape(strip, ufl.as_vector([0, -taper * x[0] * x[1]]), moving=strip.boundary())
    body = physics.ElasticBody(strip, E=E, nu=0.3, density=8000, plane="stress", degree=1)
    model = body.modal(3, supports=[body.support("left")], shape=shape)
    points = np.column_stack([SENSORS, [0.03, 0.17, 0.05, 0.19, 0.02]])
    frequencies, gauges = measured(model, [0, 1], points, noise=1e-3, expression=body.stress[0, 0])
    directions = np.random.default_rng(0).normal(size=(5, 2))
    readings = np.einsum("mpc,pc->pm", model.mode_shapes(points), directions)
    slanted = invopt.Measurements(points, readings, weights=directions, sigma=1e-4)
    options = {"shape_sigma": 0.01, "expression": body.stress[0, 0]}
    misfit = invopt.ModalMisfit(model, frequencies, sigma=1, shapes=gauges, **options)
    misfit += invopt.ModalMisfit(model, model.frequencies, sigma=5, shapes=slanted)
    taper.value = 0.3
    problem = invopt.Problem(model, misfit, [E, taper])
    assert_exact_derivatives(problem)
    assert invopt.check(problem).passed


@pytest.mark.ranks(2)
@pytest.mark.slow
def test_error_bars_are_those_of_the_readings_and_the_result_is_saved(folder):
    model, p = bar(8)
    frequencies, shapes = measured(model, [0, 1, 2, 3], noise=0.002)
    sigma = 0.002 * frequencies
    misfit = invopt.ModalMisfit(model, frequencies, sigma=sigma, shapes=shapes, shape_sigma=0.002)
    p.value = [2.0, 0.1, 0.4]
    problem = invopt.Problem(model, misfit, [p])
    result = problem.solve()
    assert result.verdict.grade == "good"
    assert model.frequencies[:4] == pytest.approx(frequencies, rel=0.01)
    invopt.save_result(folder, problem, result)
    saved = invopt.load_result(folder)
    assert [len(columns["simulated"]) for columns in saved.comparisons] == [4, 20]
    assert f"mode 2 at {model.frequencies[1]:.5g} Hz" in saved.states
    assert "mode 2 (MAC 1.000)" in (folder / "report.html").read_text()

    def readings(values):
        p.value = values
        return np.concatenate([c.simulated for c in problem.reduced.comparisons()])

    jacobian, best = problem.jacobian(), result.parameters["p"]
    columns = [(readings(best + step) - readings(best - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_close(jacobian, np.transpose(columns), 1e-7)
    scaled = jacobian / np.append(sigma, [0.002] * 20)[:, None]
    expected = np.sqrt(np.diag(np.linalg.inv(scaled.T @ scaled)))
    assert result.standard_errors["p"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.slow
def test_experiments_share_their_parameters(groups):
    def experiment(held, comm):
        model, p = bar(8, held=held, comm=comm)
        frequencies, shapes = measured(model, [1, 2])
        p.value = [2.0, 0.1, 0.4]
        misfit = invopt.ModalMisfit(model, frequencies, sigma=0.01, shapes=shapes, shape_sigma=0.1)
        return invopt.Problem(model, misfit, [p])

    both = {"held": lambda c: experiment(True, c), "free": lambda c: experiment(False, c)}
    result = invopt.Experiments(both, groups=groups).solve()
    assert result.parameters["p"] == pytest.approx([3.0, 0.4, 0.7], rel=1e-4)
    assert np.all(result.standard_errors["p"] > 0)


@pytest.mark.slow
def test_frequencies_join_a_run_in_time():
    k = invopt.Parameter("k", physics.point(), [30.0, 20.0])
    frame = physics.Network([2.0, 1.0], springs=[("ground", 0, k[0]), (0, 1, k[1])])
    run = frame.dynamic(np.linspace(0, 1, 31), initial=(0.1, 0.3))
    shapes = {"shapes": [[1, 1.5], [1, -1]], "shape_sigma": 0.1}
    modal = invopt.ModalMisfit(frame.modal(2), [0.4, 1.1], sigma=0.1, **shapes)
    problem = invopt.Problem(run, invopt.AtTime(frame.u[1] ** 2 * frame.dx) + modal, [k])
    assert_exact_derivatives(problem, dense=True)


def rows(values, **options):
    return invopt.Measurements(SENSORS[: len(values)], values, **options)


MISTAKES = {
    "needs an invopt.Modal": {"model": None},
    "finds only modes=5": {"frequencies": [1, 2, 3, 4, 5, 6]},
    "not negative": {"frequencies": [-1, 2]},
    "must be finite. Write None": {"frequencies": [1, np.nan]},
    "`sigma` has shape": {"sigma": [1, 2, 3]},
    "each of the 2 frequencies": {"shapes": [rows([1, 2])]},
    "as Measurements": {"shapes": [[1, 2], [3, 4]]},
    "shape 2 says nothing": {"shapes": [rows([1, 2]), rows([1])]},
    "to all the mode shapes or to none": {"shapes": [rows([1, 2]), rows([1, 3], sigma=1)]},
    "leave out the modes": {"frequencies": [None, 2], "shapes": [None, rows([1, 2])]},
    "which are missing": {"shape_sigma": 0.1},
    "1 component": {"shapes": [rows([[1, 2], [3, 4]])] * 2},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(invopt.InputError, match=message):
        invopt.ModalMisfit(**{"model": bar(8)[0], "frequencies": [1, 2]} | MISTAKES[message])


@pytest.mark.ranks(2)
@pytest.mark.slow
def test_a_prestressed_string_follows_the_model_before_it(folder):
    """A hanging cable is tensioned by its own weight, and has the frequencies of Bessel's J0."""
    line = invopt.interval(1.0, 60)
    V = fem.functionspace(line.mesh, ("Lagrange", 2))
    stretch, u, v = fem.Function(V, name="stretch"), fem.Function(V), ufl.TestFunction(V)
    p = invopt.Parameter("p", line.mesh, [9.81, 0.0, 2.0])
    top, x = invopt.Dirichlet(V, 0, line.boundary("left")), ufl.SpatialCoordinate(line.mesh)[0]
    density, tension = 1 + p[1] * x, 50 * stretch.dx(0) * (1 + p[2] * stretch.dx(0))
    hanging = invopt.Steady((tension * v.dx(0) - p[0] * density * v) * line.dx, stretch, bcs=[top])
    K, M = tension * u.dx(0) * v.dx(0) * line.dx, density * u * v * line.dx
    model = invopt.Modal(K, M, u, modes=3, bcs=[top])
    hanging.solve()
    frequencies, shapes = measured(model, [0, 1, 2])
    bessel = np.array([2.404826, 5.520078, 8.653728])
    assert frequencies == pytest.approx(bessel * np.sqrt(9.81) / (4 * np.pi), rel=1e-4)
    misfit = invopt.ModalMisfit(model, frequencies, shapes=shapes, shape_sigma=1)
    with pytest.warns(UserWarning, match="state of another model"):
        invopt.Problem(model, misfit, [p])
    p.value = [8.0, 0.5, 2.0]
    problem = invopt.Problem([hanging, model], misfit, [p])
    assert_exact_derivatives(problem, dense=True)
    assert_close(invopt.complex_step_gradient(problem)["p"], problem.gradient()["p"])
    problem = invopt.Problem([hanging, model], misfit + invopt.tikhonov(p[2], 2), [p])
    result = problem.solve()
    assert result.parameters["p"] == pytest.approx([9.81, 0, 2], abs=1e-4)
    invopt.save_result(folder, problem, result)
    assert list(invopt.load_result(folder).states)[:2] == ["stretch", "mode 1 at 0.59939 Hz"]


@pytest.mark.ranks(2)
@pytest.mark.parametrize("cells", [20, 60], ids=["dense", "Lanczos"])
@pytest.mark.slow
def test_a_piezoelectric_rod_has_a_field_without_mass(cells):
    """Between shorted electrodes, in SI units. The odd modes satisfy k^2 tan(X) = X."""
    from scipy.optimize import brentq

    rod = invopt.interval(0.01, cells)
    V, W = (fem.functionspace(rod.mesh, ("Lagrange", 2)) for _ in range(2))
    u, phi = fem.Function(V), fem.Function(W)
    v, psi = ufl.TestFunctions(ufl.MixedFunctionSpace(V, W))
    c, e, permittivity = p = [invopt.Parameter(n, rod.mesh, x) for n, x in PZT.items()]
    stress, flux = c * u.dx(0) + e * phi.dx(0), e * u.dx(0) - permittivity * phi.dx(0)
    K, M = (stress * v.dx(0) + flux * psi.dx(0)) * rod.dx, 7500 * u * v * rod.dx
    model = invopt.Modal(K, M, [u, phi], modes=3, bcs=[invopt.Dirichlet(W, 0, rod.boundary())])
    points = 0.01 * SENSORS
    frequencies, shapes = measured(model, [1, 2], points, expression=phi)
    stiffened = PZT["c"] + PZT["e"] ** 2 / PZT["permittivity"]
    root = brentq(lambda X: (1 - PZT["c"] / stiffened) * np.tan(X) - X, 0.5, 1.57)
    expected = np.array([0, root, np.pi]) * np.sqrt(stiffened / 7500) / (np.pi * 0.01)
    assert model.frequencies == pytest.approx(expected, rel=1e-5)
    options = {"shapes": shapes, "shape_sigma": 0.01, "expression": phi}
    e.value = 12.0
    problem = invopt.Problem(model, invopt.ModalMisfit(model, frequencies, sigma=1e4, **options), p)
    assert_exact_derivatives(problem, dense=True)


@pytest.mark.ranks(2, 3)
@pytest.mark.slow
def test_a_ring_with_a_multiplier_has_pairs_of_modes_and_no_rigid_one():
    ring = invopt.interval(1.0, 60)
    V = fem.functionspace(ring.mesh, ("Lagrange", 2))
    R = fem.functionspace(ring.mesh, basix.ufl.real_element("interval"))
    u, c, v, d = fem.Function(V), fem.Function(R), ufl.TestFunction(V), ufl.TestFunction(R)
    T, spring = invopt.Parameter("T", ring.mesh, 4.0), invopt.Parameter("spring", ring.mesh, 9.0)
    K = [(T * u.dx(0) * v.dx(0) + (spring * u + c) * v) * ring.dx, u * d * ring.dx]
    bcs = [invopt.Periodic(V, ring.boundary("left"), ring.boundary("right"))]
    model = invopt.Modal(K, [u * v * ring.dx, None], [u, c], modes=4, bcs=bcs)
    model.solve()
    expected = np.sqrt(4 * np.array([1, 1, 4, 4]) + 9 / (2 * np.pi) ** 2)
    assert model.frequencies == pytest.approx(expected, rel=1e-5)
    problem = invopt.Problem(model, invopt.ModalMisfit(model, [1.5, 1.6, 3]), [T, spring])
    assert_exact_derivatives(problem, dense=True)


def test_pairs_follow_a_prestress_after_a_parameter_has_changed():
    line = invopt.interval(1.0, 32)
    V = fem.functionspace(line.mesh, ("Lagrange", 2))
    tension, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    pull = invopt.Parameter("pull", line.mesh, 3.0)
    static = invopt.Steady((tension - pull) * v * line.dx, tension)
    K, M = tension * u.dx(0) * v.dx(0) * line.dx, u * v * line.dx
    string = invopt.Modal(K, M, u, modes=1, bcs=[invopt.Dirichlet(V, 0, line.boundary())])
    misfit = invopt.ModalMisfit(string, [1.0])
    invopt.Problem([static, string], misfit, [pull]).solve()
    assert misfit.pairs()[0].frequency == pytest.approx(1.0, rel=1e-6)
    for pull.value in (16.0, 9.0):
        assert misfit.pairs()[0].frequency == pytest.approx(np.sqrt(pull.value) / 2, rel=1e-6)
