"""Fits to a measured frequency response."""

import invopt
from invopt import physics

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import assert_close, assert_exact_derivatives

HERTZ = np.linspace(0.2, 1.4, 7)


def shaken_frame():
    """Two storeys on a shaking table, and their absolute accelerations over the table's."""
    p = invopt.Parameter("p", physics.point(), [30.0, 20.0, 0.8])
    springs = [("ground", 0, p[0]), (0, 1, p[1])]
    frame = physics.Network([2.0, 1.0], springs=springs, dashpots=[(0, 1, p[2] ** 2)])
    return frame.harmonic(HERTZ, loads=[frame.weight(-1)]), [frame.a[0] + 1, frame.a[1] + 1], p


def transmissibility(k0, k1, root):
    across, M = np.array([[1, -1], [-1, 1]]), np.diag([2.0, 1.0])
    matrices = [
        (np.diag([k0, 0]) + (k1 + 1j * w * root**2) * across - w**2 * M) for w in 2 * np.pi * HERTZ
    ]
    return np.linalg.solve(matrices, [k0, 0])


@pytest.mark.parametrize(
    ("compare", "scale"),
    [("complex", np.asarray), ("amplitude", np.abs), ("decibels", lambda H: 20 * np.log10(abs(H)))],
)
def test_the_value_its_derivatives_and_a_fit(compare, scale):
    model, floors, p = shaken_frame()
    assert_close(model.response(floors), transmissibility(*p.value))
    data, sigma = transmissibility(28, 22, 1), np.linspace(0.1, 0.3, 7)
    misfit = invopt.ResponseMisfit(model, floors, data, sigma=sigma, compare=compare)
    problem = invopt.Problem(model, misfit, [p])
    residuals = (scale(transmissibility(*p.value)) - scale(data)) / sigma[:, None]
    assert problem.value() == pytest.approx(np.sum(abs(residuals) ** 2) / 2, rel=1e-12)
    assert_exact_derivatives(problem, dense=True, step=5e-4)
    assert problem.counts["factorisations"] == 7 * problem.counts["forward"]
    assert_close(invopt.complex_step_gradient(problem)["p"], problem.gradient()["p"])
    assert problem.solve().parameters["p"] == pytest.approx([28, 22, 1], rel=1e-5)


@pytest.mark.ranks(2)
@pytest.mark.slow
def test_parameters_in_the_material_the_loads_the_supports_and_the_sensors(folder):
    strip = invopt.rectangle((1.0, 0.2), (5, 1), cell="quadrilateral")
    p = invopt.Parameter("p", strip.mesh, [90.0, 0.02, 0.3, 1.5])
    options = {"nu": 0.3, "density": 1, "plane": "stress", "degree": 1}
    body = physics.ElasticBody(strip, E=p[0], stiffness_damping=p[1], **options)
    supports = [body.support("left", "x"), body.support("left", "y", displacement=p[2] ** 2)]
    loads = [body.force((0.9, 0.1), (p[3] ** 2, 1)), body.weight((0, p[3]))]
    model = body.harmonic([0.0, 0.3, 2.0], loads=loads, supports=supports)
    points, reaction = [(0.5, 0.03), (0.95, 0.2)], model.reaction(supports[1])
    forces = model.response(reaction)
    assert forces[0] == pytest.approx(-1 - 0.2 * 1.5)
    stresses = model.response(body.stress[0, 0] + body.v[1], points)
    misfit = invopt.ResponseMisfit(model, reaction, forces, sigma=0.1, name="force")
    misfit += invopt.ResponseMisfit(
        model, body.stress[0, 0] + body.v[1], stresses, points=points, sigma=0.1
    )
    p.value = [100.0, 0.03, 0.2, 1.2]
    problem = invopt.Problem(model, misfit, [p])
    assert_exact_derivatives(problem, dense=True, step=4e-3)
    assert invopt.check(problem).passed
    result = problem.solve()
    assert result.parameters["p"] == pytest.approx([90.0, 0.02, 0.3, 1.5], rel=1e-4)
    invopt.save_result(folder, problem, result)
    assert "Measured and simulated force" in (folder / "report.html").read_text()
    saved = invopt.load_result(folder)
    assert list(saved.states) == ["real part at 0.3 Hz", "imaginary part at 0.3 Hz"]
    assert saved.comparisons[0]["frequency"].tolist() == [0.0, 0.0, 0.3, 0.3, 2.0, 2.0]


@pytest.mark.ranks(2)
@pytest.mark.slow
def test_two_coupled_fields_on_a_ring():
    """Under a load cos(2 pi x), each field has that wave alone."""
    ring = invopt.interval(1.0, 40)
    spaces = [fem.functionspace(ring.mesh, ("Lagrange", degree)) for degree in (2, 3)]
    (u, T), (v, rate), (a, _) = ([fem.Function(V) for V in spaces] for _ in range(3))
    w, q = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    k = invopt.Parameter("k", ring.mesh, 2.0)
    F = ((a + 3 * T) * w + k * u.dx(0) * w.dx(0) + (rate - k * v) * q + T.dx(0) * q.dx(0)) * ring.dx
    load = ufl.sin(2 * np.pi * ufl.SpatialCoordinate(ring.mesh)[0] + 1) * w * ring.dx
    bcs = [invopt.Periodic(V, ring.boundary("left"), ring.boundary("right")) for V in spaces]
    states, omega, waves = ([u, T], [v, rate], [a, None]), 2 * np.pi * HERTZ, 4 * np.pi**2
    follows = 2j * omega / (1j * omega + waves)
    expected = np.sin(0.2 * np.pi + 1) * follows / (2 * waves - omega**2 + 3 * follows)
    run = invopt.Dynamic(F, *states, times=[0, 1], bcs=bcs)
    found = physics.frequency_response(run, T, [0.1], omega=omega, loads=[load])
    assert_close(found[:, 0], expected, 1e-4)
    model = invopt.Harmonic(F - load, *states, frequencies=HERTZ, bcs=bcs)
    k.value = 2.5
    misfit = invopt.ResponseMisfit(model, T, expected, points=[0.1], sigma=1e-3)
    assert_exact_derivatives(invopt.Problem(model, misfit, [k]), step=1e-3)


def test_steps_leave_the_motion_at_time_zero():
    mass = physics.Network([2.0], springs=[("ground", 0, 30)], dashpots=[("ground", 0, 3)])
    for frequency in mass.harmonic([0.5, 0.7], loads=[mass.force(0, 1)]).steps():
        w = 2 * np.pi * frequency
        u = 1 / (30 + 3j * w - 2 * w**2)
        found = [y.x.array[0] for y in (mass.u, mass.v, mass.a)]
        assert found == pytest.approx(np.real([u, 1j * w * u, -(w**2) * u]))


MISTAKES = {
    "needs the shape": {"values": np.ones((2, 7), complex)},
    "have no phase": {"values": np.ones((7, 2))},
    "level in dB": {"values": -np.ones((7, 2)), "compare": "decibels"},
    "`compare` is": {"compare": "phase"},
    "`sigma` has shape": {"sigma": [1, 2, 3]},
    "must be finite": {"values": np.full((7, 2), np.nan + 0j)},
    "needs a Harmonic": {"model": None},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    model, floors, _ = shaken_frame()
    arguments = {"model": model, "expression": floors, "values": np.ones((7, 2), complex)}
    with pytest.raises(invopt.InputError, match=message):
        invopt.ResponseMisfit(**arguments | MISTAKES[message])
