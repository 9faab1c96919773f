"""Natural frequencies and mode shapes, against closed forms and dense matrices."""

import warnings

import invopt
from invopt import physics

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh
from ufl import dot, grad

FV32 = [44.623, 130.03, 162.70, 246.05, 379.90, 391.44]  # Hz, by NAFEMS


def string(cells=64, modes=4, *, held=True, tension=3.0, **options):
    line = invopt.interval(1.0, cells)
    V = fem.functionspace(line.mesh, ("Lagrange", 2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    T = invopt.Parameter("T", line.mesh, tension)
    bcs = [invopt.Dirichlet(V, 0, line.boundary())] if held else []
    K, M = T * u.dx(0) * v.dx(0) * line.dx, u * v * line.dx
    return invopt.Modal(K, M, u, modes=modes, bcs=bcs, **options), T


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize("cells", [40, 100], ids=["dense", "Lanczos"])
@pytest.mark.parametrize("held", [True, False], ids=["held", "free"])
@pytest.mark.parametrize("tension", [3.0, 2e11, 1e-9])
def test_a_string_has_its_harmonics_in_any_units(cells, held, tension):
    model, _ = string(cells, held=held, tension=tension)
    model.solve()
    orders, x = np.arange(4) + held, np.array([0.1, 0.33, 0.8])
    np.testing.assert_allclose(model.frequencies, np.sqrt(tension) * orders / 2, rtol=1e-5)
    waves = (np.sin if held else np.cos)(np.pi * np.outer(orders, x))
    expected = waves * np.where(orders, np.sqrt(2), 1)[:, None]  # with a modal mass of one
    found = model.mode_shapes(x)
    np.testing.assert_allclose(found * np.sign(found[:, :1]), expected, atol=1e-3)


def test_the_modes_follow_the_parameters_and_pass_through_u():
    model, T = string(modes=2)
    with pytest.raises(invopt.InputError, match="solve"):
        model.frequencies  # noqa: B018
    T.value = 4.0
    x = model.u.function_space.tabulate_dof_coordinates()[:, 0]
    for order, frequency in enumerate(model.steps(), start=1):
        assert frequency == pytest.approx(order, rel=1e-6)
        wave = np.sqrt(2) * np.sin(order * np.pi * x)
        np.testing.assert_allclose(abs(model.u.x.array), abs(wave), atol=1e-5)
    model.mesh.geometry.x[:] *= 2
    model.solve()
    np.testing.assert_allclose(model.frequencies, [0.5, 1], rtol=1e-6)


@pytest.mark.ranks(2)
def test_nafems_fv32():
    plate = invopt.rectangle((10.0, 1.0), (32, 16), cell="quadrilateral")
    x = plate.mesh.geometry.x
    x[:, 1] = (x[:, 1] - 0.5) * (5 - 0.4 * x[:, 0])
    body = physics.ElasticBody(plate, E=200e9, nu=0.3, density=8000, plane="stress", thickness=0.05)
    model = body.modal(6, supports=[body.support("left")])
    model.solve()
    np.testing.assert_allclose(model.frequencies, FV32, rtol=1e-3)


@pytest.mark.ranks(2)
def test_no_copy_of_a_repeated_frequency_is_missed():
    """Five strings that are alike and not joined, of which Lanczos' method sees one at first."""
    line = invopt.interval(1.0, 30)
    V = fem.functionspace(line.mesh, ("Lagrange", 2, (5,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    K, M = ufl.inner(grad(u), grad(v)) * line.dx, dot(u, v) * line.dx
    model = invopt.Modal(K, M, u, modes=7, bcs=[invopt.Dirichlet(V, 0, line.boundary())])
    model.solve()
    np.testing.assert_allclose(model.frequencies, [0.5] * 5 + [1] * 2, rtol=1e-5)


@pytest.mark.ranks(2)
def test_a_free_slender_beam_has_three_rigid_modes_and_then_bends():
    strip = invopt.rectangle((1.0, 0.002), (100, 1), cell="quadrilateral")
    body = physics.ElasticBody(strip, E=200e9, nu=0.3, density=8000, plane="stress", thickness=0.05)
    model = body.modal(5)
    model.solve()
    bending = np.array([4.730041, 7.853205]) ** 2 / (2 * np.pi) * 5000 * 0.002 / np.sqrt(12)
    np.testing.assert_allclose(model.frequencies, [0, 0, 0, *bending], rtol=1e-3)


@pytest.mark.parametrize("link", [1e16, 1e18, 1e19])
def test_a_frequency_is_right_or_round_off_is_warned_of(link):
    """Two masses on a stiff link move as one. In the last case, that mode comes out as 0 Hz."""
    springs = [("ground", 0, 1e5), (0, 1, link), (1, 2, 1e6)]
    model = physics.Network([1, 1, 1], springs=springs).modal(2)
    if link > 1e16:
        with pytest.warns(UserWarning, match="near the round-off"):
            model.solve()
        return
    with warnings.catch_warnings(action="error"):
        model.solve()
    expected = np.sqrt(np.sort(np.roots([2, -3.1e6, 1e11]))) / (2 * np.pi)
    np.testing.assert_allclose(model.frequencies, expected, rtol=1e-4)


def test_a_network_has_the_modes_of_its_matrices():
    from scipy.linalg import eigh

    springs = [("ground", 0, 4e7), (0, 1, 3e7), (1, 2, 1e7)]
    frame = physics.Network([2e4, 1e4, 5e3], springs=springs, dashpots=[(0, 1, 1e5)])
    more = [frame.force(2, -1e3 * frame.a[2] - 2e6 * frame.u[2] + 9 * frame.t), frame.weight(-9.81)]
    model = frame.modal(3, loads=more)
    K = np.array([[7e7, -3e7, 0], [-3e7, 4e7, -1e7], [0, -1e7, 1.2e7]])
    values, vectors = eigh(K, np.diag([2e4, 1e4, 6e3]))
    np.testing.assert_allclose(abs(model.mode_shapes()), abs(vectors.T), rtol=1e-11)
    np.testing.assert_allclose(model.frequencies, np.sqrt(values) / (2 * np.pi), rtol=1e-13)


@pytest.mark.ranks(2)
def test_a_mass_on_a_weightless_truss_has_as_many_modes_as_directions():
    truss = physics.Truss([(0, 0), (2, 0), (1, 1)], [(0, 2), (1, 2)], E=[6, 24], A=1, density=0)
    arguments = {"loads": [truss.force(2, -0.5 * truss.a)], "supports": [truss.support([0, 1])]}
    model = truss.modal(2, **arguments)
    model.solve()
    expected = np.sqrt(np.array([6, 24]) / np.sqrt(2) / 0.5) / (2 * np.pi)
    np.testing.assert_allclose(model.frequencies, expected, rtol=1e-13)
    with pytest.raises(invopt.InputError, match="only 2 mode"):
        truss.modal(3, **arguments).solve()


@pytest.mark.ranks(2)
def test_options_reach_the_solvers():
    model, _ = string(petsc_options={"pc_type": "lu", "eps_ncv": 30})
    model.solve()
    assert model.frequencies[0] == pytest.approx(np.sqrt(3) / 2)
    strip = invopt.rectangle((1.0, 0.5), (8, 4), cell="quadrilateral")
    body = physics.ElasticBody(strip, E=200e9, nu=0.3, density=8000, plane="stress", thickness=0.05)
    held = [body.support("left")]
    direct, multigrid = (
        body.modal(2, supports=held, petsc_options=o) for o in ({}, {"pc_type": "gamg"})
    )
    direct.solve(), multigrid.solve()
    assert multigrid.frequencies == pytest.approx(direct.frequencies, rel=1e-9)
    for typo in ("eps_nvc", "ksp_tpye"):
        with pytest.raises(invopt.InputError, match=typo):
            string(petsc_options={typo: 30})[0].solve()


def test_options_for_a_chain_reach_the_members_that_can_use_them():
    def value(**options):
        model, T = string()
        s = fem.Function(model.u.function_space)
        static = invopt.Steady((s**3 + s - T) * ufl.TestFunction(s.function_space) * ufl.dx, s)
        problem = invopt.Problem([static, model], invopt.ModalMisfit(model, [1.0]), [T])
        problem.reduced.configure(petsc_options=options)
        return problem.value(), model.petsc_options

    found, taken = value(eps_ncv=30, snes_max_it=40, pc_type="lu")
    assert found == pytest.approx((np.sqrt(3) / 2 - 1) ** 2 / 2, rel=1e-5)
    assert taken == {"eps_ncv": 30, "pc_type": "lu"}
    with pytest.raises(invopt.InputError, match="eps_nvc"):
        value(eps_nvc=30)


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_a_field_on_a_submesh_vibrates_with_the_rest():
    """Masses on springs along a whole string split each of its frequencies in two."""
    line = invopt.interval(1.0, 40)
    cells = np.arange(line.mesh.topology.index_map(1).size_local, dtype=np.int32)
    part, entity_map, *_ = create_submesh(line.mesh, 1, cells)
    V, Q = fem.functionspace(line.mesh, ("Lagrange", 2)), fem.functionspace(part, ("DG", 2))
    u, z = fem.Function(V), fem.Function(Q)
    v, y = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
    K, M = (u.dx(0) * v.dx(0) + 500 * (u - z) * (v - y)) * line.dx, (u * v + z * y) * line.dx
    bcs = [invopt.Dirichlet(V, 0, line.boundary())]
    model = invopt.Modal(K, M, [u, z], modes=2, bcs=bcs, entity_maps=[entity_map])
    lower = [np.linalg.eigvalsh([[(n * np.pi) ** 2 + 500, -500], [-500, 500]])[0] for n in (1, 2)]
    ratios = model.mode_shapes([0.3], z) / model.mode_shapes([0.3])
    np.testing.assert_allclose(model.frequencies, np.sqrt(lower) / (2 * np.pi), rtol=1e-5)
    np.testing.assert_allclose(ratios.ravel(), 500 / (500 - np.array(lower)), rtol=1e-5)


def solved(stiffness=lambda u, v: u.dx(0) * v.dx(0), mass=lambda u, v: u * v, modes=2):
    line = invopt.interval(1.0, 60)
    V = fem.functionspace(line.mesh, ("Lagrange", 2))
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
    bcs = [invopt.Dirichlet(V, 0, line.boundary())]
    model = invopt.Modal(stiffness(u, v) * line.dx, mass(u, v) * line.dx, u, modes=modes, bcs=bcs)
    model.solve()
    return model


MISTAKES = {
    "1 or more": lambda: solved(modes=0),
    "K is not linear": lambda: solved(lambda u, v: (1 + u**2) * u * v),
    "K has a term without u": lambda: solved(lambda u, v: (u - 1) * v),
    "M holds no displacement": lambda: solved(mass=lambda u, v: v),
    "K is not symmetric": lambda: solved(lambda u, v: u.dx(0) * (v.dx(0) + v)),
    "has buckled": lambda: solved(lambda u, v: u.dx(0) * v.dx(0) - 12 * u * v),
    "wrong sign": lambda: solved(lambda u, v: -u.dx(0) * v.dx(0)),
    "mass is negative": lambda: solved(mass=lambda u, v: -u * v),
    "no single state": lambda: invopt.simulate(model := solved(), model.u, [0.5]),
    "Give the points": lambda: solved().mode_shapes(),
    "outside the mesh": lambda: solved().mode_shapes([2.0]),
    "expression has a term without": lambda: (m := solved()).mode_shapes([0.5], m.u + 1),
}


@pytest.mark.ranks(2)
@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(invopt.InvoptError, match=message):
        MISTAKES[message]()


@pytest.mark.ranks(2)
def test_solving_alone_renews_a_prestress_that_is_out_of_date():
    line = invopt.interval(1.0, 32)
    V = fem.functionspace(line.mesh, ("Lagrange", 2))
    tension, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    pull = invopt.Parameter("pull", line.mesh, 3.0)
    static = invopt.Steady((tension - pull) * v * line.dx, tension)
    K, M = tension * u.dx(0) * v.dx(0) * line.dx, u * v * line.dx
    model = invopt.Modal(K, M, u, modes=1, bcs=[invopt.Dirichlet(V, 0, line.boundary())])
    invopt.Problem([static, model], invopt.ModalMisfit(model, [1.0]), [pull]).value()
    for pull.value in (4.0, 16.0):
        assert list(model.steps()) == pytest.approx([np.sqrt(pull.value) / 2], rel=1e-6)
    tension.x.array[:] = 36.0  # a state that the user has set stays
    pull.value = 1.0
    assert list(model.steps()) == pytest.approx([3.0], rel=1e-6)
