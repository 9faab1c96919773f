"""Perzyna's law, the Prony series and the strain energies, against closed forms."""

import invopt
from invopt import physics

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from oracles import assert_close, assert_exact_derivatives

E, NU, YIELD = 2e11, 0.3, 2e8
FRACTIONS, TAUS = np.array([0.3, 0.5]), np.array([0.2, 30.0])
TIMES = np.r_[0, np.geomspace(1e-3, 200, 25)]


def viscoplastic(flow_rate, hardening=0.0, **options):
    parts = physics.isotropic_elasticity(E, NU), physics.von_mises, physics.voce(YIELD, K=hardening)
    return physics.PlasticMaterial(*parts, flow_rate=flow_rate, **options)


def perzyna(mesh, fluidity, n):
    """With parameters, so that one compiled form serves all values."""
    return physics.perzyna(
        invopt.Parameter("fluidity", mesh, fluidity), invopt.Parameter("n", mesh, n)
    )


def creep(material, stress, times):
    """The strain of a bar under a constant stress, after each step."""
    bar = invopt.interval(2.0, 3)
    solid, t = physics.PlasticSolid(bar.mesh, material, degree=1), fem.Constant(bar.mesh, 0.0)
    F = solid.residual - stress * solid.test * bar.ds("right")
    grip = invopt.Dirichlet(solid.V, 0, bar.boundary("left"))
    model = invopt.LoadSteps(F, solid.state, solid.old, times=times, t=t, bcs=[grip])
    return model, solid.displacement / 2


def test_a_linear_overstress_relaxes_by_backward_eulers_factors():
    mesh = physics.point()
    point = physics.MaterialPoint(
        mesh, viscoplastic(perzyna(mesh, 1e-4, 1.0)), 0 * TIMES + 0.004, times=TIMES
    )
    factors = np.cumprod(1 / (1 + np.diff(TIMES, prepend=0) * 1e-4 * E / YIELD))
    assert_close(point.response(point.stress[0, 0]), YIELD + (0.004 * E - YIELD) * factors)


def test_a_power_law_relaxes_as_its_closed_form_to_first_order():
    mesh, errors = physics.point(), []
    for steps in (200, 400):
        times = np.linspace(0, 1, steps + 1) ** 2
        point = physics.MaterialPoint(
            mesh, viscoplastic(perzyna(mesh, 0.01, 4.0)), 0 * times + 0.002, times=times
        )
        overstress = point.response(point.stress[0, 0])[-1] / YIELD - 1
        errors.append(overstress / (1 + 3 * 0.01 * E / YIELD) ** (-1 / 3) - 1)
    assert 0 < errors[1] < 2e-3 and errors[0] / errors[1] == pytest.approx(2, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    ("fluidity", "n"), [(1e-3, 1.0), (1e3, 1.0), (1e-3, 5.0), (1e6, 5.0), (1.0, 20.0)]
)
def test_every_step_of_a_rough_history_flows_at_perzynas_rate(dimension, fluidity, n):
    mesh, generator = physics.point(), np.random.default_rng(dimension)
    steps = generator.normal(size=(100, dimension, dimension))
    steps *= 10 ** generator.uniform(-5, -1.3, (100, 1, 1))
    strains = np.cumsum(steps + steps.transpose(0, 2, 1), axis=0) / 2
    lengths = 10 ** generator.uniform(-4, 3, 100)
    material = viscoplastic(perzyna(mesh, fluidity, n), 1e9)
    point = physics.MaterialPoint(mesh, material, strains.squeeze(), times=np.cumsum(lengths))
    a = point.accumulated_plastic_strain
    stress, plastic, total = point.response(
        ufl.as_tensor([point.stress, point.plastic_strain, a * ufl.Identity(3)])
    ).transpose(1, 0, 2, 3)
    deviator = stress - np.einsum("sii,jk->sjk", stress, np.eye(3)) / 3
    equivalent, a = np.sqrt(1.5 * np.sum(deviator**2, axis=(1, 2))), total[:, 0, 0]
    increments = lengths * fluidity * np.maximum(equivalent / (YIELD + 1e9 * a) - 1, 0) ** n
    assert np.count_nonzero(increments) > 30
    assert_close(np.diff(a, prepend=0), increments, 1e-5)
    flow = 1.5 * deviator * (np.diff(a, prepend=0) / equivalent)[:, None, None]
    assert_close(np.cumsum(flow, axis=0), plastic, 1e-9)


@pytest.mark.ranks(2)
def test_a_bar_creeps_at_perzynas_rate_over_uneven_steps_that_start_late():
    times = 5 + np.array([0, 0.1, 0.15, 2, 40])
    model, strain = creep(viscoplastic(physics.perzyna(1e-3, 5)), 1.5 * YIELD, times)
    expected = 1.5 * YIELD / E + 1e-3 * 0.5**5 * (times[1:] - 5)
    assert_close(invopt.simulate(model, strain, [2.0]).values, expected)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_prony_series_gives_the_convolution_of_a_ramp_and_a_hold(dimension):
    times, shape = np.unique([*TIMES, 1.0]), np.array([[1, 0.4, 0], [0.4, -2, 0.3], [0, 0.3, 0.5]])
    shape = shape[:dimension, :dimension]
    strains = np.multiply.outer(np.minimum(times, 1), shape).squeeze()
    material = physics.prony(E, NU, FRACTIONS, TAUS)
    point = physics.MaterialPoint(physics.point(), material, strains, times=times)
    ramp, held = np.minimum(times, 1)[:, None], np.maximum(times - 1, 0)[:, None]
    memory = -TAUS * np.expm1(-ramp / TAUS) * np.exp(-held / TAUS) @ FRACTIONS
    lateral = [0, NU / (1 - NU), NU / (1 - 2 * NU)][dimension - 1] * np.trace(shape)
    elastic = E * shape if dimension == 1 else E / (1 + NU) * (shape + lateral * np.eye(dimension))
    expected = np.multiply.outer((1 - FRACTIONS.sum()) * ramp[:, 0] + memory, elastic)
    assert_close(point.response(point.stress)[:, :dimension, :dimension], expected)


def test_with_an_elastic_bulk_modulus_a_bar_relaxes_to_another_poissons_ratio():
    material = physics.prony(E, NU, 0.8, 1.0, bulk=0)
    times = [0, *np.linspace(0.5, 60, 120), 0]
    point = physics.MaterialPoint(
        physics.point(), material, np.ones(122), times=times, restarts=[121]
    )
    found = point.response(ufl.as_vector([point.stress[0, 0] / E, -point.strain[1, 1]]))
    G, K = 0.2 / (2 + 2 * NU), 1 / (3 - 6 * NU)
    relaxed = [9 * K * G / (3 * K + G), (3 * K - 2 * G) / (6 * K + 2 * G)]
    assert_close(found[[0, -2, -1]], [[1, NU], relaxed, [1, NU]])


@pytest.mark.ranks(2)
def test_a_standard_solid_creeps_as_its_closed_form_to_second_order():
    errors = []
    for steps in (20, 40):
        times = np.r_[0, 1e-12 + 6 * np.linspace(0, 1, steps + 1) ** 1.5]
        model, strain = creep(physics.prony(E, NU, [0.6], [2.0]), 1e-3 * E, times)
        found = invopt.simulate(model, strain, [2.0], times=times[-1:]).values[0]
        errors.append(found / (1e-3 / 0.4 * (1 - 0.6 * np.exp(-0.4 * 6 / 2))) - 1)
    assert abs(errors[1]) < 2e-4 and errors[0] / errors[1] == pytest.approx(4, rel=0.02)


@pytest.mark.slow
@pytest.mark.ranks(2)
@pytest.mark.parametrize("kind", ["perzyna", "prony"])
@pytest.mark.parametrize("place", ["point", "bar"])
def test_derivatives_are_exact(kind, place):
    mesh = physics.point() if place == "point" else invopt.interval(1.0, 2).mesh
    c, times = invopt.Parameter("c", mesh, [0.02, 3.0, 0.4]), np.array([0, 0.1, 0.3, 2.0, 2.1])
    backs = [physics.armstrong_frederick(c[2] * 1e10, 50)]
    material = physics.prony(E, NU, [c[0], c[2]], [c[1], 1e4], bulk=[c[2], 0])
    if kind == "perzyna":
        material = viscoplastic(physics.perzyna(c[0], c[1]), 1e9, backstresses=backs)
    if place == "point":
        model = physics.MaterialPoint(
            mesh, material, [0.002, 0.004, 0.01, 0.01, -0.004], times=times
        )
        misfit = model.misfit(model.stress[0, 0] / YIELD, np.ones(5))
    else:
        model, strain = creep(material, 1.5 * YIELD, times)
        misfit = invopt.PointMisfit(1e3 * strain, invopt.Measurements([2.0], [1.0], times=[2.1]))
    problem = invopt.Problem(model, misfit, [c])
    assert_exact_derivatives(problem, dense=True)
    assert_close(invopt.verify.complex_step_gradient(problem)["c"], problem.gradient()["c"])


def nominal_stress(energy, gradient, stretches):
    """The derivative of an energy in a stretch, which is the coordinate of a line."""
    line = invopt.interval(5.0, 2).mesh
    stretch, one = ufl.variable(ufl.SpatialCoordinate(line)[0]), invopt.Parameter("one", line, 1.0)
    stress = one * ufl.diff(energy(gradient(stretch)), stretch)
    misfit = invopt.PointMisfit(stress, invopt.Measurements(stretches, 0 * stretches))
    return invopt.Problem(None, misfit, [one]).reduced.comparisons()[0].simulated


def test_strain_energies_give_rivlins_stresses():
    s, rubber = np.array([0.5, 1.0, 1.3, 4.0]), physics.mooney_rivlin(3.0, 0.7, 50.0)

    def diagonal(*powers):
        return lambda stretch: ufl.diag(ufl.as_vector([stretch**power for power in powers]))

    uniaxial = diagonal(1, -0.5, -0.5)
    assert_close(nominal_stress(rubber, uniaxial, s), 2 * (s - s**-2) * (3 + 0.7 / s))
    assert_close(nominal_stress(physics.neo_hooke(6.0), uniaxial, s), 6 * (s - s**-2))
    assert_close(nominal_stress(rubber, diagonal(1, 1, -2), s), 4 * (s - s**-5) * (3 + 0.7 * s**2))
    assert_close(nominal_stress(rubber, diagonal(1, 1, 1), s), 50 * (s**3 - 1) * 3 * s**2)
    assert_close(nominal_stress(rubber, lambda g: ufl.as_matrix([[1, g], [0, 1]]), s), 7.4 * s)
    assert_close(
        nominal_stress(rubber, diagonal(1, 2), s), nominal_stress(rubber, diagonal(1, 2, 0), s)
    )


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_a_strip_of_incompressible_rubber_has_the_force_of_pure_shear():
    strip = invopt.rectangle((1, 1), 2)
    parts = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    W = fem.functionspace(strip.mesh, mixed_element(parts))
    w, c = fem.Function(W), invopt.Parameter("c", strip.mesh, [3e5, 5e4, 2.0])
    u, p = ufl.split(w)
    F = ufl.Identity(2) + ufl.grad(u)
    energy = physics.mooney_rivlin(c[0], c[1])(F) + p * (ufl.det(F) - 1)
    held = [(0, 0, "left"), (1, 0, "bottom"), (0, c[2] - 1, "right")]
    bcs = [invopt.Dirichlet(W.sub(0).sub(i), to, strip.boundary(side)) for i, to, side in held]
    model = invopt.Steady(
        ufl.derivative(energy * strip.dx(degree=2), w, ufl.TestFunction(W)), w, bcs=bcs
    )
    problem = invopt.Problem(model, model.reaction(bcs[2]), [c])
    assert problem.value() == pytest.approx(7e5 * (2 - 2**-3))
    np.testing.assert_allclose(problem.gradient()["c"], [3.75, 3.75, 7e5 * (1 + 3 / 2**4)])


def without_clock():
    bar = invopt.interval(1.0, 2)
    solid = physics.PlasticSolid(bar.mesh, physics.prony(E, NU, 0.5, 1.0))
    invopt.LoadSteps(solid.residual, solid.state, solid.old, times=[0, 1]).solve()


def at_point(**options):
    return physics.MaterialPoint(physics.point(), physics.prony(E, NU, 0.5, 1), [1, 2], **options)


MISTAKES = {
    "give the `times`": at_point,
    "never fall, but row 1 has 1": lambda: at_point(times=[2, 1]),
    "2 rows of strain, but times": lambda: at_point(times=[0, 1, 2]),
    "with `times=` and `t=`": without_clock,
    "as many fractions as times": lambda: physics.prony(E, NU, [0.1, 0.2], [1.0]),
    "add up to 1 at most": lambda: physics.prony(E, NU, [3e9, 1e9], [1, 10]),
    "times must be positive": lambda: physics.prony(E, NU, [0.1], [0]),
    "constants must be positive": lambda: physics.perzyna(-1.0),
    "parts of a material are functions": lambda: viscoplastic(1e-3),
    "takes the deformation gradient": lambda: physics.neo_hooke(1.0)(ufl.as_vector([1, 2])),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(invopt.InputError, match=message):
        MISTAKES[message]()
