"""Networks, trusses and elastic bodies, against matrices written out here and closed forms."""

from itertools import pairwise

import invopt
from invopt import physics

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import assert_close, assert_exact_derivatives

TIMES = np.linspace(0, 2, 21)

# An irregular frame on three feet, with the bars in no order and pointing either way.
NODES = np.array([(0.4, 0.3, 1.1), (0, 0, 0), (1.1, 0.6, 1.7), (1.2, 0.1, 0), (0.3, 1.4, 0.2)])
BARS = [(2, 4), (0, 1), (3, 2), (4, 0), (2, 0), (0, 3), (1, 3)]
FEET, FREE = [1, 3, 4], [0, 1, 2, 6, 7, 8]


def newmark(M, C, K, force, u, v):
    """The average-acceleration rule over TIMES, as rows (u, v, a)."""
    dt = TIMES[1]
    rows = [(u, v, np.linalg.solve(M, force(0.0) - C @ v - K @ u))]
    for time in TIMES[1:]:
        u, v, a = rows[-1]
        u, v = u + dt * v + dt**2 / 4 * a, v + dt / 2 * a
        a = np.linalg.solve(M + dt / 2 * C + dt**2 / 4 * K, force(time) - C @ v - K @ u)
        rows.append((u + dt**2 / 4 * a, v + dt / 2 * a, a))
    return np.array(rows)


def complex_step(function, values):
    return [function(values + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(values))]


def frame_matrices(E, A, density):
    M, K = np.zeros((2, NODES.size, NODES.size), dtype=complex)
    for ends, modulus, area, rho in zip(BARS, *np.broadcast_arrays(E, A, density), strict=True):
        span = NODES[ends[1]] - NODES[ends[0]]
        length, dofs = np.linalg.norm(span), (3 * np.array(ends)[:, None] + range(3)).ravel()
        b = np.concatenate([-span, span]) / length
        K[np.ix_(dofs, dofs)] += modulus * area / length * np.outer(b, b)
        M[np.ix_(dofs, dofs)] += rho * area * length / 6 * np.kron([[2, 1], [1, 2]], np.eye(3))
    return M, K


def three_masses(mesh=None):
    p = invopt.Parameter("p", mesh or physics.point(), [2.0, 0.7, 5.0])
    network = physics.Network(
        [p[0], 1.5, p[0] * p[1]],
        springs=[(0, "ground", p[2]), (2, 0, 3.0), (1, 2, ufl.sqrt(p[2])), (0, 2, 1)],
        dashpots=[("ground", 1, p[1]), (0, 1, 0.2)],
    )
    return network, p


def three_mass_matrices(p):
    K = np.array([[p[2] + 4, 0, -4], [0, 0, 0], [-4, 0, 4]])
    K = K + np.sqrt(p[2]) * np.outer([0, 1, -1], [0, 1, -1])
    C = np.array([[0.2, -0.2, 0], [-0.2, 0.2 + p[1], 0], [0, 0, 0]])
    return np.diag([p[0], 1.5, p[0] * p[1]]), C, K


@pytest.mark.ranks(2)
@pytest.mark.parametrize("mesh", [physics.point, lambda: invopt.interval(1, 4).mesh])
def test_a_network_has_the_gradient_of_its_matrices(mesh):
    network, p = three_masses(mesh())
    loads = [network.force(1, ufl.sin(3 * network.t)), network.weight(-0.5), network.force(0, 0)]
    start, speed = np.array([0.1, 0, -0.2]), np.full(3, 0.3)
    model = network.dynamic(TIMES, loads=loads, initial=start, initial_velocity=0.3)
    energies = network.kinetic_energy + 2 * network.strain_energy + 3 * network.damping_power
    problem = invopt.Problem(model, invopt.TimeIntegral(energies), [p])

    def objective(p):
        M, C, K = three_mass_matrices(p)
        rows = newmark(M, C, K, lambda t: [0, np.sin(3 * t), 0] - M.sum(0) / 2, start, speed)
        return np.trapezoid([v @ (M / 2 + 3 * C) @ v + u @ K @ u for u, v, _ in rows], TIMES)

    assert problem.value() == pytest.approx(objective(p.value), rel=1e-12)
    assert_close(problem.gradient()["p"], complex_step(objective, p.value))


def test_a_long_chain_hangs_under_its_weight():
    links = [("ground", 0, 4.0), *((i, i + 1, 4.0) for i in range(11))]
    chain = physics.Network(np.full(12, 0.5), springs=links)
    chain.static(loads=[chain.weight(8.0)]).solve()
    assert_close(chain.u.x.array, np.cumsum(np.arange(12, 0, -1)))


def frame(**damping):
    point, counting = physics.point(), np.arange(len(BARS))
    m = invopt.Parameter("m", point, 3 + 0.2 * counting)
    A = invopt.Parameter("A", point, 1.5 - 0.1 * counting)
    r = invopt.Parameter("r", point, 0.8)
    # A Parameter, one formula of its entries, and a mixture: each way to give values for each bar.
    density = [r, 1.0, 2.0, 1 / A[5], r * A[0], 1 / A[2], r]
    truss = physics.Truss(NODES, BARS, E=[ufl.exp(x) for x in m], A=A, density=density, **damping)
    return truss, [m, A, r]


def matrices_of_frame(values):
    m, A, (r,) = np.split(values, [7, 14])
    return frame_matrices(np.exp(m), A, [r, 1, 2, 1 / A[5], r * A[0], 1 / A[2], r])


def flat(values):
    return np.concatenate([np.ravel(value) for value in values])


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_a_space_truss_has_its_derivatives_in_the_order_of_the_bars():
    truss, parameters = frame(mass_damping=0.1, stiffness_damping=0.02)
    loads = [truss.force(2, (ufl.cos(4 * truss.t), 0, 0.5)), truss.force([0, 2], (0, truss.t, 0))]
    model = truss.dynamic(TIMES, loads=loads, supports=[truss.support(FEET)])
    motion = truss.sum_over_nodes(ufl.dot(truss.v, truss.v)) + truss.sum_over_nodes(truss.u[1], 0)
    problem = invopt.Problem(model, invopt.TimeIntegral(motion), parameters)

    def objective(values):
        M, K = (matrix[np.ix_(FREE, FREE)] for matrix in matrices_of_frame(values))
        rest = np.zeros(6)
        C = 0.1 * M + 0.02 * K
        rows = newmark(M, C, K, lambda t: np.array([0, t, 0, np.cos(4 * t), t, 0.5]), rest, rest)
        return np.trapezoid([v @ v + u[1] for u, v, _ in rows], TIMES)

    values = flat(p.value for p in parameters)
    assert problem.value() == pytest.approx(objective(values).real, rel=1e-12)
    assert_close(flat(problem.gradient().values()), complex_step(objective, values))


@pytest.mark.slow
def test_a_truss_has_exact_hessians():
    truss, parameters = frame()
    model = truss.dynamic(
        TIMES[:5], loads=[truss.weight((0, 0, -1))], supports=[truss.support(FEET)]
    )
    gauge = invopt.Measurements([NODES[[0, 2]].mean(axis=0)], [0.3], times=[0.35])
    assert_exact_derivatives(
        invopt.Problem(model, invopt.PointMisfit(truss.axial_force, gauge), parameters)
    )


@pytest.mark.ranks(2, 3)
def test_a_determinate_truss_has_the_forces_of_statics():
    # A 3-4-5 roof on a pin and a roller, with 12 down at its ridge.
    areas = invopt.Parameter("areas", physics.point(), [1.0, 2.0, 4.0])
    nodes, bars = [(4, 3), (8, 0), (0, 0)], [(1, 2), (2, 0), (1, 0)]
    roof = physics.Truss(nodes, bars, E=100, A=2 * areas, density=1)
    supports = [roof.support(2), roof.support(1, "y")]
    model = roof.static(loads=[roof.force(0, (0, -12))], supports=supports)
    model.solve()
    assert_close(roof.by_bar(roof.axial_force), [8, -10, -10])
    assert_close(roof.by_bar(roof.strain), np.array([8, -10, -10]) / (200 * areas.value))
    assert_close(roof.by_node(roof.u)[1:], [(8 * 8 / 200, 0), (0, 0)])
    assert_close(roof.by_node(ufl.SpatialCoordinate(roof.mesh)), nodes)
    assert invopt.Problem(model, model.reaction(supports[1]), []).value() == pytest.approx(6)


@pytest.mark.ranks(2)
def test_one_bar_is_stretched_by_its_support():
    A = invopt.Parameter("A", physics.point(), [2.0])
    bar = physics.Truss([(0, 0), (3, 4)], [(0, 1)], E=10, A=A, density=1)
    bar.static(supports=[bar.support(0), bar.support(1, displacement=(0.3, 0.4))]).solve()
    assert_close(bar.by_bar(bar.axial_force), [2.0])


def test_the_form_of_a_truss_does_not_grow_with_its_bars():
    def signature(count):
        m = invopt.Parameter("m", physics.point(), np.zeros(count))
        nodes, bars = [(i, i % 2) for i in range(count + 1)], [(i, i + 1) for i in range(count)]
        E = [(2 + i) * ufl.exp(m[i]) for i in range(count)]
        return physics.Truss(nodes, bars, E=E, A=1, density=1).residual.signature()

    assert signature(3) == signature(200)


def block(plane):
    return invopt.rectangle((2, 1), 2) if plane else invopt.box((2, 1, 0.5), 2)


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    ("plane", "strains"),
    [("stress", [1, -0.3]), ("strain", [1 - 0.3**2, -0.3 * 1.3]), (None, [1, -0.3, -0.3])],
)
def test_a_pulled_block_follows_hookes_law(plane, strains):
    thickness = {"thickness": 0.5} if plane else {}
    body = physics.ElasticBody(
        block(plane), E=200, nu=0.3, density=1, plane=plane, degree=1, **thickness
    )
    size = len(strains)
    supports = [body.support(*s) for s in [("left", "x"), ("bottom", "y"), ("back", "z")][:size]]
    model = body.static(loads=[body.traction("right", (4, 0, 0)[:size])], supports=supports)
    corner = np.array([2, 1, 0.5][:size])
    assert_close(invopt.simulate(model, body.u, corner).values[0], 0.02 * corner * strains)
    stress = invopt.simulate(model, body.stress, corner / 3).values[0]
    assert_close(stress, 4 * np.eye(size**2)[0])
    assert invopt.Problem(model, model.reaction(supports[0]), []).value() == pytest.approx(-2)


@pytest.mark.ranks(2)
def test_regions_have_their_own_moduli():
    halves = block("stress").with_regions({"a": lambda x: x[0] < 1, "b": lambda x: x[0] > 1})
    E = invopt.Parameter("E", halves.mesh, 5.0)
    body = elastic(halves, E={"b": E, "a": 2}, nu=0, degree=1)
    model = body.static(loads=[body.traction("right", (1, 0))], supports=[body.support("left")])
    assert_close(invopt.simulate(model, body.u[0], [(1, 0.3), (2, 0.7)]).values, [0.5, 0.7])
    whole = elastic(halves.with_regions({"all": halves.region()}), E={"all": 4}, nu=0, degree=1)
    model = whole.static(loads=[whole.traction("right", (1, 0))], supports=[whole.support("left")])
    assert_close(invopt.simulate(model, whole.u[0], [(2, 0.7)]).values, [0.5])
    with pytest.raises(invopt.InputError, match="Some cells lie in none of"):
        elastic(halves, E={"a": 2})


def cantilever(E=50.0, **options):
    sheet = invopt.rectangle((2, 1), (4, 2))
    E = E(sheet.mesh) if callable(E) else E
    body = physics.ElasticBody(sheet, E=E, nu=0.3, density=2, plane="stress", degree=1, **options)
    return body, E


@pytest.mark.ranks(2)
def test_the_work_of_the_loads_is_the_energy_plus_what_damping_took():
    # With mean values over each step, the balance is exact for the average-acceleration rule.
    body, _ = cantilever(mass_damping=0.3, stiffness_damping=0.01, thickness=0.2)
    load = body.traction("right", (0, 1))
    model = body.dynamic(TIMES, loads=[load], supports=[body.support("left")])
    speeds = [body.v.x.array.copy() for _ in model.steps()]

    def value(form):
        return body.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))

    work, energy = value(ufl.action(load, body.u)), value(body.kinetic_energy + body.strain_energy)
    lost = 0.0
    for before, after in pairwise(speeds):
        body.v.x.array[:] = (before + after) / 2
        lost += TIMES[1] * value(body.damping_power)
    assert lost > 0.1 * work
    assert energy + lost == pytest.approx(work, rel=1e-11)


def struck(modulus):
    rayleigh = invopt.Parameter("rayleigh", physics.point(), [0.3, 0.01])
    body, E = cantilever(modulus, mass_damping=rayleigh[0], stiffness_damping=rayleigh[1])
    blow = body.force((2, 0.4), (0, ufl.sin(5 * body.t)))
    model = body.dynamic(TIMES[:7], loads=[blow], supports=[body.support("left")])
    data = invopt.Measurements([(1.3, 0.2), (2, 1)], [(0.1, 0.2), (0, 1)], times=[0.25, 0.6])
    return invopt.Problem(model, invopt.PointMisfit(body.a, data), [E, rayleigh])


def modulus_field(mesh):
    return invopt.Parameter("E", fem.functionspace(mesh, ("DG", 0)), lambda x: 50 + 9 * x[0])


@pytest.mark.slow
def test_an_elastic_body_has_exact_derivatives():
    assert_exact_derivatives(struck(modulus_field))


@pytest.mark.ranks(2)
def test_the_gradient_costs_the_same_for_one_modulus_as_for_one_in_each_cell():
    for modulus in (lambda mesh: invopt.Parameter("E", mesh, 50.0), modulus_field):
        problem = struck(modulus)
        assert np.all(problem.gradient()["E"] != 0)
        counts = {kind: count for kind, count in problem.counts.items() if count}
        # One matrix gives the first acceleration, and one serves all six steps, in both sweeps.
        assert counts == {"forward": 1, "adjoint": 1, "linear_solves": 14, "factorisations": 2}


@pytest.mark.ranks(2)
def test_a_network_responds_as_its_complex_matrix_says():
    network, p = three_masses()
    model, omega = network.dynamic(TIMES, loads=[network.force(0, network.t)]), [0, 0.7, 2.5]
    loads = [network.force(1, 2), network.force(2, p[1])]
    for values in ([2.0, 0.7, 5.0], [1.0, 0.1, 9.0]):
        p.value = values
        M, C, K = three_mass_matrices(values)
        u = np.array([np.linalg.solve(K + 1j * w * C - w**2 * M, [0, 2, values[1]]) for w in omega])
        assert_close(physics.frequency_response(model, network.u, omega=omega, loads=loads), u)
    a = physics.frequency_response(model, network.a[2] + 7, omega=2.5, loads=loads)
    assert a.shape == ()
    assert_close(a, -(2.5**2) * u[2, 2])


def test_the_phase_is_that_of_the_motion_in_time():
    mass = physics.Network([1], springs=[("ground", 0, 10)], dashpots=[("ground", 0, 2.5)])
    drive = mass.force(0, ufl.cos(3 * mass.t))
    model = mass.dynamic(np.linspace(0, 12, 3001), loads=[drive])
    H = physics.frequency_response(model, mass.v[0], omega=3, loads=[mass.force(0, 1)])
    (speed,) = invopt.simulate(model, mass.v[0], [0.5], times=[12]).values
    assert speed == pytest.approx(abs(H) * np.cos(36 + np.angle(H)), abs=1e-4 * abs(H))


@pytest.mark.ranks(2, 3)
def test_a_truss_responds_to_a_force_and_to_a_shaken_foot():
    truss, parameters = frame(mass_damping=0.1, stiffness_damping=0.02)
    supports = [truss.support(FEET), truss.support(3, "z")]
    model, omega = truss.dynamic(TIMES, supports=supports), np.array([0.0, 1.5, 9.0])
    # Part of the force goes straight into the foot whose reaction is read.
    loads = [truss.force([2, 3], (1, 0, 0.5)), truss.support(4, "y", displacement=0.1)]
    M, K = matrices_of_frame(flat(p.value for p in parameters))
    expected, reactions = np.zeros((3, 15), complex), []
    for w, u in zip(omega, expected, strict=True):
        A, u[13] = K + 1j * w * (0.1 * M + 0.02 * K) - w**2 * M, 0.1
        u[FREE] = np.linalg.solve(A[np.ix_(FREE, FREE)], [0, 0, 0, 1, 0, 0.5] - A[FREE] @ u)
        reactions.append(A[11] @ u - 0.5)
    found = physics.frequency_response(model, truss.u, NODES, omega=omega, loads=loads)
    assert_close(found, expected.reshape(3, 5, 3))
    reaction = model.reaction(supports[1])
    assert_close(physics.frequency_response(model, reaction, omega=omega, loads=loads), reactions)
    with pytest.raises(invopt.InputError, match="by itself"):
        physics.frequency_response(model, 2 * reaction, omega=omega, loads=loads)


@pytest.mark.ranks(2)
def test_a_damped_strip_responds_as_the_continuous_rod_does():
    strip = invopt.rectangle((1, 0.1), (40, 1), cell="quadrilateral")
    E, density, alpha, beta = 200e9, 8000, 50, 1e-6
    body = physics.ElasticBody(
        strip,
        E=E,
        nu=0,
        density=density,
        mass_damping=alpha,
        stiffness_damping=beta,
        plane="stress",
    )
    model = body.dynamic(TIMES, supports=[body.support("left"), body.support("bottom", "y")])
    omega = np.array([1000.0, 7850.0, 15000.0])  # the second is at the first resonance
    modulus = E * (1 + 1j * omega * beta)
    k = np.sqrt(density * (omega**2 - 1j * omega * alpha) / modulus)
    pull = body.traction("right", (1e6, 0))
    found = physics.frequency_response(model, body.u[0], [(1, 0.05)], omega=omega, loads=[pull])
    np.testing.assert_allclose(found[:, 0], 1e6 * np.tan(k) / (modulus * k), rtol=1e-5)


def test_a_body_whose_shape_has_moved_responds_as_the_moved_one():
    def response(length, longer):
        strip = invopt.rectangle((length, 0.1), (2, 1), cell="quadrilateral")
        extension = invopt.Parameter("extension", strip.mesh, longer)
        stretch = ufl.as_vector([extension * ufl.SpatialCoordinate(strip.mesh)[0], 0])
        shape = invopt.Shape(strip, stretch, moving=strip.boundary()) if longer else None
        body = physics.ElasticBody(strip, E=9, nu=0, density=1, plane="stress", degree=1)
        model = body.dynamic(TIMES, supports=[body.support("left")], shape=shape)
        loads = [body.traction("right", (1, 0))]
        return physics.frequency_response(model, body.u, (length, 0), omega=2, loads=loads)

    assert_close(response(1, 0.25), response(1.25, 0))


def test_a_mass_on_a_node_and_a_nonlinear_link_are_loads():
    bar = physics.Truss([(0, 0), (2, 0)], [(0, 1)], E=6, A=1, density=0)
    inertia = bar.force(1, -0.5 * bar.a - 4 * bar.u[0] ** 2 * bar.u)
    supports = [bar.support(0), bar.support(1, "y")]
    bar.dynamic(TIMES, loads=[inertia], supports=supports, initial=(1, 0)).solve()
    mass = physics.Network([0.5], springs=[("ground", 0, 3)])
    model = mass.dynamic(TIMES, loads=[mass.force(0, -4 * mass.u[0] ** 3)], initial=1)
    assert invopt.Problem(model, invopt.AtTime(mass.u[0] * mass.dx), []).value() == pytest.approx(
        bar.by_node(bar.u)[1, 0], rel=1e-8
    )
    assert mass.a.x.array[0] == pytest.approx(-6 * mass.u.x.array[0] - 8 * mass.u.x.array[0] ** 3)


def rod(term):
    line = invopt.interval(1, 4)
    V = fem.functionspace(line.mesh, ("Lagrange", 1))
    u, v, a, w = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    t = fem.Constant(line.mesh, 0.0)
    F = (a * w + u.dx(0) * w.dx(0) + term(u, v, t) * w) * line.dx
    return invopt.Dynamic(F, u, v, a, times=TIMES, t=t), u, invopt.PointLoads(V, [0.3], 2.0)


@pytest.mark.ranks(2)
def test_a_residual_of_ones_own_responds_and_a_resonance_is_an_error():
    model, u, load = rod(lambda u, v, t: 4 * u + t)
    mean = u * ufl.dx(domain=model.mesh)  # moves as one mass on one spring
    assert_close(physics.frequency_response(model, mean, omega=[0, 3], loads=[load]), [0.5, -0.4])
    with pytest.raises(invopt.SolveError, match="omega = 2 has no finite value"):
        physics.frequency_response(model, mean, omega=[1, 2], loads=[load])


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u, v, t: u**3, "not linear"),
        (lambda u, v, t: abs(v), "not linear"),
        (lambda u, v, t: ufl.max_value(u, 0), "not linear"),
        (lambda u, v, t: ufl.cos(t) * u, "change with time"),
        (lambda u, v, t: invopt.piecewise_linear(t, [0, 2], [1, 3]) * v, "change with time"),
    ],
)
def test_only_a_linear_unchanging_model_has_a_frequency_response(term, message):
    model, u, load = rod(term)
    with pytest.raises(invopt.InputError, match=message):
        physics.frequency_response(model, u, [0.5], omega=1, loads=[load])


def response(s, **changes):
    arguments = {"expression": s.u, "points": [(1, 1)], "omega": 1, "loads": [s.weight((0, 1))]}
    model = s.dynamic(TIMES, supports=[s.support(0)])
    return physics.frequency_response(**{"model": model} | arguments | changes)


def triangle(nodes=((0, 0), (2, 0), (1, 1)), bars=((0, 1), (1, 2), (2, 0)), **changes):
    return physics.Truss(nodes, bars, **{"E": 1, "A": 1, "density": 1} | changes)


def elastic(domain=None, **changes):
    properties = {"E": 1, "nu": 0.3, "density": 1, "plane": "strain"}
    return physics.ElasticBody(domain or block("strain"), **properties | changes)


MISTAKES = {
    "one value for each mass": lambda s: physics.Network(1.0),
    "mass must be positive, but is 0": lambda s: physics.Network([1, 0]),
    "positive, but is -1": lambda s: physics.Network(invopt.Parameter("m", s.mesh, [1, -1])),
    "mass 2, but they are numbered from 0 to 1": lambda s: physics.Network(
        [1, 1], springs=[(1, 2, 5.0)]
    ),
    "names the mass -1": lambda s: physics.Network([1, 1], dashpots=[(-1, 0, 5.0)]),
    "masses or 'ground'": lambda s: physics.Network([1], springs=[("wall", 0, 5.0)]),
    "both its ends at 0": lambda s: physics.Network([1], springs=[(0, 0, 5.0)]),
    "Row 0 of `springs` must be": lambda s: physics.Network([1], springs=("ground", 0, 5.0)),
    "but is nan": lambda s: physics.Network([1], springs=[("ground", 0, np.nan)]),
    "Bar 1 names the node 3": lambda s: triangle(bars=[(1, 2), (2, 3), (3, 1)]),
    "No bar ends at node 2": lambda s: triangle(bars=[(0, 1)]),
    "Bar 2 has no length": lambda s: triangle(nodes=[(0, 0), (1, 0), (0, 0)]),
    "Bar 2 joins the same nodes": lambda s: triangle(bars=[(0, 1), (1, 2), (1, 0)]),
    "two or three finite coordinates": lambda s: triangle(nodes=[0, 1, 2]),
    "pair of node indices": lambda s: triangle(bars=[(0, 1.5), (1, 2)]),
    "`A` has 2 values, but there are 3 bars": lambda s: triangle(A=[1, 2]),
    "`E` must be positive": lambda s: triangle(E=[1, -2, 1]),
    "The force needs 2 components": lambda s: s.force(1, 5.0),
    "list of nodes names the node 3": lambda s: s.force([1, 3], (1, 0)),
    "direction is one of": lambda s: s.support(1, "z"),
    "The displacement needs 2 components": lambda s: s.support(1, displacement=0.1),
    "but holds a Dirichlet": lambda s: s.dynamic(TIMES, loads=[s.support(0)]),
    "static model has no time": lambda s: s.static(loads=[s.force(2, (s.t, 0))]),
    "no time, velocity": lambda s: s.static(loads=[invopt.PointLoads(s.V, [[s.t, 0]], [[0, 1]])]),
    "A static model has no": lambda s: s.static(
        loads=[s.force(2, (invopt.piecewise_linear(s.t, [0, 1], [1, 2]), 0))]
    ),
    "must not vary in space": lambda s: response(
        s, model=s.dynamic(TIMES, loads=[invopt.PointLoads(s.V, (1, 1), -s.a)])
    ),
    "needs plane='stress'": lambda s: elastic(plane=None),
    "neither `plane` nor": lambda s: elastic(block(None)),
    "For bars, use Truss": lambda s: elastic(s.mesh),
    "below 0.5, but is 0.5": lambda s: elastic(nu=0.5),
    "needs a Dynamic model": lambda s: response(s, model=s.static()),
    "are amplitudes": lambda s: response(s, loads=[s.force(2, (ufl.cos(s.t), 0))]),
    "needs an amplitude": lambda s: response(s, loads=[]),
    "own supports hold": lambda s: response(s, loads=[s.support(1, "y", displacement=1)]),
    "on the model's space": lambda s: response(s, loads=[triangle().weight((0, 1))]),
    "The expression is not linear": lambda s: response(s, expression=s.u[0] ** 2),
    "holds no displacement": lambda s: response(s, expression=triangle().t),
    "Give the points": lambda s: response(s, points=None),
    "outside the mesh": lambda s: response(s, points=[(1, 0.5)]),
    "angular frequencies": lambda s: response(s, omega=[1j]),
}


@pytest.mark.ranks(2)
@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(invopt.InputError, match=message):
        MISTAKES[message](triangle())


@pytest.mark.parametrize(("radius", "left"), [(None, 1), (0.0, 0)])
def test_a_spectral_radius_damps_what_the_steps_cannot_resolve(radius, left):
    stiff = physics.Network([1.0], springs=[("ground", 0, 1e8)])
    stiff.dynamic(TIMES, initial=[1.0], spectral_radius=radius).solve()
    amplitude = np.hypot(stiff.u.x.array[0], stiff.v.x.array[0] / 1e4)
    assert amplitude == pytest.approx(left, abs=1e-6)
