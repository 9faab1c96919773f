"""The forward solve: its accuracy, its solvers, and how it fails."""

import contextlib
import gc

import invopt
from invopt.algebra import compiler, solver

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit
from mpi4py import MPI
from oracles import assert_close
from plates import SENSORS, Plate

pytestmark = pytest.mark.ranks(2)


def position(plate):
    return plate.V.tabulate_dof_coordinates()[:, 0]


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_newton_reaches_round_off_in_any_units(unit):
    # With k = u, the square of u is linear in x, and a line of linear cells has exact nodes.
    rod = invopt.interval(1, 8)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    u, v, size = fem.Function(V), ufl.TestFunction(V), fem.Constant(rod.mesh, unit)
    ends = [invopt.Dirichlet(V, f * size, rod.boundary(e)) for f, e in ((1, "left"), (3, "right"))]
    u.x.array[:] = unit
    model = invopt.Steady(u * u.dx(0) * v.dx(0) * rod.dx, u, bcs=ends)
    for _ in range(2):  # the second solve starts at the solution
        model.solve()
        assert_close(u.x.array, unit * np.sqrt(1 + 8 * V.tabulate_dof_coordinates()[:, 0]), 1e-14)


def test_newton_starts_from_the_values_in_the_state():
    plate = Plate(2)
    u = plate.u
    problem = invopt.Problem(
        invopt.Steady((u**2 - plate.k) * plate.v * plate.dx, u), u * plate.dx, [plate.k]
    )
    for sign in (1, -1):
        u.x.array[:] = sign
        assert problem.value() == pytest.approx(sign * np.sqrt(2), rel=1e-14)
    plate.k.value = -1.0
    with pytest.raises(invopt.SolveError):
        problem.value()
    plate.k.value = 4.0
    assert problem.gradient()["k"] == pytest.approx(-1 / 4, rel=1e-13)


def test_a_singular_model_is_named_and_can_recover():
    plate = Plate()
    x = ufl.SpatialCoordinate(plate.mesh)[0]
    for source in (plate.q, x - 0.5):  # the second has solutions, but no single one
        floating = invopt.Steady(plate.residual(source=source), plate.u)
        with pytest.raises(invopt.SolveError, match="singular"):
            floating.solve()
    problem = plate.problem()
    expected = problem.value()
    plate.k.value = 0.0
    with pytest.raises(invopt.SolveError, match="singular"):
        problem.value()
    plate.k.value = 2.0
    assert problem.value() == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    "options",
    [{"pc_type": "gamg"}, {"-ksp_type": "gmres", "pc_type": "jacobi"}, {"pc_type": "lu"}],
)
def test_other_solvers_give_the_same_derivatives(options):
    default, chosen = Plate().problem(), Plate().problem(petsc_options=options)
    assert_close(chosen.hessian(), default.hessian())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_tpye": "cg"}, "did not use.*ksp_tpye"),
        ({"snes_maxit": 3}, "did not use.*snes_maxit"),
        ({"pc_type": "magic"}, "refuses the options"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "inexact solver"),
        ({"snes_max_it": 1}, "MAX_IT"),
    ],
)
def test_options_that_would_spoil_the_answer_are_refused(options, message):
    plate = Plate()
    with pytest.raises(invopt.InvoptError, match=message):
        plate.problem(plate.k * (1 + plate.u**2), petsc_options=options).value()


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"},
        {"ksp_reuse_preconditioner": True},
        {"ksp_reuse_preconditioner": True, "ksp_type": "gmres", "ksp_rtol": 1e-13},
        {"pc_type": "sor"},
        {"pc_type": "eisenstat"},
    ],
    ids=str,
)
def test_a_solver_gives_the_right_gradient_or_is_refused(options):
    plate = Plate()
    flow = plate.q - plate.u.dx(0)
    usual, other = plate.problem(None, flow), plate.problem(None, flow, petsc_options=options)
    for k in (2.0, 0.3):
        plate.k.value = k
        try:
            assert other.gradient()["k"] == pytest.approx(usual.gradient()["k"], rel=1e-9)
        except invopt.InputError as error:
            assert "ksp_type" not in options
            assert any(name in str(error) for name in options)


def test_a_cusp_and_a_power_of_zero_on_a_mesh():
    # On the left the base is zero, and everywhere Newton starts where the slope is 1e23.
    rod = invopt.interval(1, 4)
    V = fem.functionspace(rod.mesh, ("DG", 0))
    u, base, n = fem.Function(V), fem.Function(V), invopt.Parameter("n", rod.mesh, 1.3)
    base.interpolate(lambda x: 0.5 * (x[0] > 0.5))
    old, smoothing = fem.Function(V), fem.Constant(rod.mesh, 1e-30)
    F = ((ufl.max_value(u - old, -1) + smoothing) ** 0.2 - 0.5 - base**n) * ufl.TestFunction(V)
    model = invopt.LoadSteps(F * rod.dx, u, old, times=[0, 1], initial=1.0)
    problem = invopt.Problem(model, invopt.AtTime(u * rod.dx), [n])

    def slope(n):
        return 2.5 * (0.5 + 0.5**n) ** 4 * 0.5**n * np.log(0.5)

    assert problem.value() == pytest.approx(1 + (0.5**5 + (0.5 + 0.5**1.3) ** 5) / 2, rel=1e-12)
    assert problem.gradient()["n"] == pytest.approx(slope(1.3), rel=1e-12)
    assert problem.hessian()[0, 0] == pytest.approx(slope(1.3 + 1e-30j).imag / 1e-30, rel=1e-12)


def test_a_slender_body_that_can_slide_is_singular():
    strip = invopt.rectangle((100, 1), (200, 2))
    V = fem.functionspace(strip.mesh, ("Lagrange", 1, (2,)))
    u, v, bed = fem.Function(V), ufl.TestFunction(V), fem.Constant(strip.mesh, 0.0)
    F = (
        ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + bed * ufl.inner(u, v) - v[0] - v[1]
    ) * strip.dx
    model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V.sub(0), 0, strip.boundary("left"))])
    with pytest.raises(invopt.SolveError, match="singular"):
        model.solve()


@pytest.mark.slow
def test_large_models_turn_to_multigrid(monkeypatch):
    def problem():
        body = invopt.box((1, 1, 1), 4)
        V = fem.functionspace(body.mesh, ("Lagrange", 1, (3,)))
        u, v, E = fem.Function(V), ufl.TestFunction(V), invopt.Parameter("E", body.mesh, 2.0)
        F = (ufl.inner(E * ufl.sym(ufl.grad(u)), ufl.grad(v)) - v[2]) * body.dx
        model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, 0, body.boundary("left"))])
        return invopt.Problem(model, u[2] * body.dx, [E])

    direct, iterative = problem().hessian(), problem()
    monkeypatch.setitem(solver._MULTIGRID_ABOVE, 3, 100)
    assert_close(iterative.hessian(), direct)
    assert method_of(iterative) == ("cg", "gamg")


def method_of(problem):
    ksp = problem.reduced.stepper.jacobians()[0].solver.ksp
    return ksp.getType(), ksp.getPC().getType()


def test_large_unsymmetric_and_indefinite_models_find_a_solver(monkeypatch):
    def problems():
        drifting, resonant = Plate(12), Plate(12)
        nonlinear = drifting.problem(drifting.k * (1 + drifting.u**2))
        return nonlinear, resonant.problem(source=1 + 60 * resonant.u)

    expected = [problem.hessian() for problem in problems()]
    monkeypatch.setitem(solver._MULTIGRID_ABOVE, 2, 100)
    nonlinear, resonant = problems()
    assert_close(nonlinear.hessian(), expected[0])
    assert method_of(nonlinear) == ("gmres", "gamg")
    assert_close(resonant.hessian(), expected[1])
    assert method_of(resonant)[0] != "cg"


@pytest.mark.parametrize(("limit", "method"), [(100, "gamg"), (np.inf, "cholesky")])
def test_one_bad_trial_point_does_not_cost_the_fast_solver(monkeypatch, limit, method):
    monkeypatch.setitem(solver._MULTIGRID_ABOVE, 2, limit)
    plate = Plate(12)
    problem = plate.problem()
    expected = problem.value()
    plate.k.value = -1.0
    with contextlib.suppress(invopt.SolveError):
        problem.value()
    plate.k.value = 2.0
    assert problem.value() == pytest.approx(expected, rel=1e-10)
    assert method_of(problem)[1] == method


def test_a_matrix_that_turns_indefinite_is_pivoted_at_once():
    plate = Plate(8, degree=2)
    square = invopt.Parameter("square", plate.mesh, 1.0)
    problem = invopt.Problem(
        plate.model(1.0, 1 + square * plate.u), invopt.PointMisfit(plate.u, SENSORS), [square]
    )
    is_serial = plate.mesh.comm.size == 1  # MUMPS pivots by itself
    for square.value, method in ((1, "cholesky"), (30, "lu"), (2, "cholesky")):
        problem.value()
        assert method_of(problem)[1] == (method if is_serial else "cholesky")
        wave = np.sqrt(square.value)
        exact = (np.cos(wave * (1 - position(plate))) / np.cos(wave) - 1) / square.value
        assert_close(plate.u.x.array, exact, 5e-3)


def test_a_reaction_holds_the_point_loads_beside_its_support():
    plate = Plate()
    loads = [invopt.PointLoads(plate.V, [[0.1, 0.4], [0.9, 0.9]], [plate.k**2, 1.5])]
    model = plate.model(loads=loads)
    problem = invopt.Problem(model, model.reaction(plate.bcs[0]), [plate.k])
    assert problem.value() == pytest.approx(-(3 + 2**2 + 1.5), rel=1e-12)
    assert problem.gradient()["k"] == pytest.approx(-2 * 2, rel=1e-12)


def test_a_field_takes_a_function_whose_entries_have_another_order():
    mesh = Plate().mesh
    vectors = basix.ufl.element("P", "triangle", 1, shape=(2,))
    mixed = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 2), vectors])
    given = fem.Function(fem.functionspace(mesh, mixed).sub(1).collapse()[0])
    given.interpolate(lambda x: x[:2])
    space = fem.functionspace(mesh, vectors)
    field = invopt.Parameter("field", space, given)
    assert_close(field.value, space.tabulate_dof_coordinates()[:, :2].ravel(), 1e-14)


def test_one_factorisation_serves_every_derivative_at_a_point():
    problem = Plate().problem()
    problem.gradient(), problem.hessian_vector({"k": 1.0}), problem.hessian(), problem.value()
    assert problem.counts["factorisations"] == problem.counts["forward"] == 1


def test_no_change_leaves_a_stale_solution(comm):
    plate = Plate(degree=2)
    field, top = fem.Function(plate.V), fem.Constant(plate.mesh, 0.0)
    fixed = invopt.Parameter("fixed", plate.mesh, 1.0)
    field.x.array[:] = 1.0
    plate.bcs = [invopt.Dirichlet(plate.V, top, plate.domain.boundary("left"))]
    data = invopt.Measurements([[1.0, 0.5]], [0.0])
    model = plate.model(plate.k * field, fixed * plate.q)
    problem = invopt.Problem(model, invopt.PointMisfit(plate.u, data), [plate.k])

    def expect(misfit):
        assert problem.value() == pytest.approx(misfit**2 / 2, rel=1e-11)

    expect(0.75)
    plate.q.value = 6.0
    expect(1.5)
    field.x.array[:] = 3.0
    expect(0.5)
    fixed.value = 4.0
    expect(2)
    top.value = 1.0
    expect(3)
    plate.k.x.array[:] = 4.0
    expect(2)
    data.values[:] = 0.5
    expect(1.5)
    plate.u.x.array[:] = 99.0
    assert problem.gradient()["k"] == pytest.approx(1.5 * -1 / 4, rel=1e-11)
    plate.mesh.geometry.x[:, 0] *= 2
    expect(1 + 3 - 0.5)


def test_two_problems_may_share_a_model():
    plate = Plate()
    model = plate.model(plate.k * (1 + plate.u**2))
    first, second = (
        invopt.Problem(model, factor * invopt.PointMisfit(plate.u, SENSORS), [plate.k])
        for factor in (1, 2)
    )
    expected = first.hessian()
    plate.k.value = 5.0
    second.gradient()
    plate.k.value = 2.0
    assert_close(first.hessian(), expected)
    assert_close(second.hessian(), 2 * expected)


def spare_communicators():
    gc.collect()
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    for duplicate in taken:
        duplicate.Free()
    return len(taken)


def test_evaluations_and_problems_leak_no_communicators(comm):
    def work():
        plate = Plate(2)
        problem = plate.problem(plate.k * (1 + plate.u**2))
        for plate.k.value in np.linspace(1, 2, 5):
            problem.hessian_vector({"k": 1.0})

    for _ in range(2):
        work()
        before = spare_communicators()
    if before == 5000:
        pytest.skip("this MPI has too many communicators to count")
    for _ in range(4):
        work()
        after = spare_communicators()
    assert after >= before


def test_a_run_that_died_while_compiling_does_not_block_the_next(folder, monkeypatch, comm):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))
    form = 7.0 * Plate().dx(degree=1)
    compiler.compiled(form)
    comm.barrier()
    if comm.rank == 0:
        (marker,) = folder.glob("*.cached")
        marker.unlink()
    assert comm.allreduce(fem.assemble_scalar(compiler.compiled(form))) == pytest.approx(7)


@pytest.mark.parametrize("layout", ["mixed", "blocked", "one cell"])
@pytest.mark.parametrize("large", [1e5, 1e12])
def test_a_small_component_converges_beside_a_large_one(layout, large):
    # From far off, Newton's steps on a sinh all have the same length.
    rod = (
        invopt.interval(1, 1, comm=MPI.COMM_SELF) if layout == "one cell" else invopt.interval(1, 3)
    )
    cellwise = basix.ufl.element("DG", "interval", 0)
    mixed = basix.ufl.mixed_element([cellwise] * 2)
    V = fem.functionspace(rod.mesh, mixed if layout == "mixed" else ("DG", 0, (2,)))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    size, current = fem.Constant(rod.mesh, large), invopt.Parameter("current", rod.mesh, 2.0)
    F = ((u[0] - size) * v[0] + (ufl.sinh(u[1] / 0.025) - current) * v[1]) * rod.dx
    model = invopt.LoadSteps(F, u, old, times=[0, 1], initial=[size, 0.3])
    potential = invopt.Problem(model, invopt.AtTime(u[1] * rod.dx), [current]).value()
    assert potential == pytest.approx(0.025 * np.arcsinh(2), rel=1e-13)


def test_a_component_that_is_only_round_off_does_not_hold_newton_up():
    strip = invopt.rectangle((1, 1), 5)
    V = fem.functionspace(strip.mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u))
    F = (1 + ufl.inner(strain, strain)) * ufl.inner(strain, ufl.grad(v)) * strip.dx
    held = [invopt.Dirichlet(V, 0, strip.boundary("left"))]
    invopt.Steady(F - 10 * v[0] * strip.ds("right"), u, bcs=held).solve()
    assert_close(u.x.array.reshape(-1, 2), V.tabulate_dof_coordinates()[:, :1] * [2, 0], 1e-13)


@pytest.mark.parametrize("unit", [1.0, 1e21])
def test_a_model_that_turns_singular_is_named(unit):
    plate = Plate()
    h, size = invopt.Parameter("h", plate.mesh, 1.0), fem.Constant(plate.mesh, unit)
    F = plate.residual(size) + size * h * plate.u * plate.v * plate.domain.ds("left")
    problem = invopt.Problem(invopt.Steady(F, plate.u), plate.u * plate.dx, [h])
    assert problem.value() > 0
    h.value = 0.0
    with pytest.raises(invopt.SolveError, match="singular"):
        problem.value()


def test_inputs_may_change_between_the_steps_of_a_loop():
    plate = Plate(2)
    rate, level = fem.Function(plate.V), fem.Constant(plate.mesh, 0.0)
    bcs = [invopt.Dirichlet(plate.V, level, plate.domain.boundary("left"))]
    F = plate.residual(source=plate.q - rate)
    for time in invopt.Transient(F, plate.u, rate, times=[0, 1, 2], bcs=bcs).steps():
        assert plate.u.x.array == pytest.approx(time**2)
        plate.q.value, level.value = 2 * time + 1, (time + 1) ** 2


def test_an_interrupted_change_leaves_no_stale_result():
    class Once(invopt.LinearMap):
        fails = False

        def apply(self, values):
            if self.fails:
                self.fails = False
                raise RuntimeError("interrupted")
            return values

        transpose = apply

    plate, once = Plate(), Once()
    problem = invopt.Problem(
        None, invopt.MappedField(plate.mesh, plate.k, once)[0] * plate.dx, [plate.k]
    )
    assert problem.value() == pytest.approx(2)
    plate.k.value, once.fails = 10.0, True
    with pytest.raises(RuntimeError):
        problem.value()
    assert problem.value() == pytest.approx(10)


def test_unusual_but_legal_forms():
    plate = Plate(2)
    u, rate, t = plate.u, fem.Function(plate.V), fem.Constant(plate.mesh, 0.0)
    b = invopt.Parameter("b", plate.mesh, 3.0)
    F = (rate - ufl.diff(b * plate.k * u, u)) * plate.v * plate.dx
    F += ufl.avg(ufl.sin(t)) * ufl.jump(u) * ufl.avg(plate.v) * plate.domain.dS
    model = invopt.Transient(F, u, rate, times=[0, 1, 2], t=t)
    gradient = invopt.Problem(model, invopt.AtTime(u * plate.dx), [b, plate.k]).gradient()
    assert gradient == pytest.approx({"b": 4, "k": 6})
