"""Steps on which Newton's method fails or leaps, against roots found by scanning."""

import invopt
from invopt.derivatives.compiled_sweeps import CompiledSweeps
from invopt.models import continuation, newton
from invopt.models.compiled import run as compiled_run

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from oracles import assert_close, assert_exact_derivatives
from scipy.optimize import brentq

KELVINS = [330.0, 450, 550, 650, 750, 850, 950, 1123]
BOILING = [300.0, 500, 1500, 4000, 5000, 1800, 400, 300]


@pytest.fixture
def continued(monkeypatch):
    """Lists the steps that needed continuation."""
    calls, original = [], continuation._by_continuation
    monkeypatch.setattr(
        continuation, "_by_continuation", lambda *given: calls.append(1) or original(*given)
    )
    return calls


def loss(T, h):
    return h * (T - 330) + 0.8 * 5.67e-8 * (T**4 - 330.0**4)


def first_root(function, start, end):
    """The root that is nearest to `start`, on the way to `end`."""
    grid = np.linspace(start, end, 20_001)
    crossing = np.argmax(np.sign(function(grid)) != np.sign(function(start)))
    return brentq(function, grid[crossing - 1], grid[crossing], xtol=1e-13)


class Probe:
    """A rod of Inconel, 12.5 mm across, that is quenched in oil."""

    def __init__(self, steps, scheme="backward-euler", end=60):
        self.bar = bar = invopt.interval(0.00625, 8)
        V, r = fem.functionspace(bar.mesh, ("Lagrange", 2)), ufl.SpatialCoordinate(bar.mesh)[0]
        self.T, rate, v = T, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.h = invopt.Parameter("h", bar.mesh, BOILING)
        h = invopt.piecewise_linear(T, KELVINS, self.h, hold=True)
        F = (8400 * (400 + 0.2 * T) * rate * v + (10 + 0.016 * T) * T.dx(0) * v.dx(0)) * r * bar.dx
        F += loss(T, h) * v * r * bar.ds("right")
        times = np.linspace(0, end, steps + 1)
        self.model = invopt.Transient(F, T, rate, times=times, initial=1123.0, scheme=scheme)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("steps", [6, 30, 120])
def test_a_quench_cools_steadily_at_any_step(steps, continued, comm):
    probe, last = Probe(steps), 1123.0
    for _ in probe.model.steps():
        assert np.all((probe.T.x.array > 330) & (probe.T.x.array <= last + 1e-9))
        last = probe.T.x.array.copy()
    assert continued
    assert comm.allreduce(last.min(), MPI.MIN) == pytest.approx(370.3, abs=100 / steps)


@pytest.mark.slow
def test_derivatives_stay_exact_through_a_continued_step(continued):
    probe = Probe(3, end=15)
    problem = invopt.Problem(probe.model, invopt.TimeIntegral(probe.T * probe.bar.dx), [probe.h])
    assert_exact_derivatives(problem)
    assert continued


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "compiled"), [(1, True), (-1, False)])
def test_a_lumped_quench_takes_the_nearest_root_of_each_step(sign, compiled):
    point = invopt.interval(1.0, 1, comm=MPI.COMM_SELF)
    V = fem.functionspace(point.mesh, ("DG", 0))
    T, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    capacity = invopt.Parameter("capacity", point.mesh, 1.0)
    h = invopt.piecewise_linear(T, KELVINS, BOILING, hold=True)
    F = sign * (capacity * rate + loss(T, h)) * v * point.dx
    options = None if compiled else {"pc_type": "lu"}
    model = invopt.Transient(F, T, rate, times=np.arange(9), initial=1123.0, petsc_options=options)
    problem = invopt.Problem(model, invopt.TimeIntegral(T * point.dx), [capacity])
    assert isinstance(problem.reduced.sweeps, CompiledSweeps) == compiled
    for capacity.value in np.geomspace(1e3, 1.2e4, 25 if compiled else 8):
        run = [1123.0]
        for _ in range(8):

            def balance(T, last=run[-1]):
                return capacity.value * (T - last) + loss(T, np.interp(T, KELVINS, BOILING))

            run.append(first_root(balance, run[-1], 329.0))
        assert problem.value() == pytest.approx(np.trapezoid(run), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.5, 2.0])
def test_a_tapered_plate_boils_at_one_node_after_another(step):
    plate = invopt.interval(0.1, 20)
    V, x = fem.functionspace(plate.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(plate.mesh)[0]
    T, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    h, depth = invopt.piecewise_linear(T, KELVINS, BOILING, hold=True), 2e-4 + 0.01 * x
    F = (4e6 * rate * v + 20 * T.dx(0) * v.dx(0)) * depth + loss(T, h) * v
    lumped = plate.dx(scheme="vertex", degree=1)
    times, last = step * np.arange(4), 1123.0
    for _ in invopt.Transient(F * lumped, T, rate, times=times, initial=1123.0).steps():
        assert np.all((T.x.array > 330) & (T.x.array <= last))
        last = T.x.array.copy()


def test_a_response_that_is_quadratic_in_a_cyclic_load_is_no_leap(continued):
    wire = invopt.interval(1.0, 2)
    V, t = fem.functionspace(wire.mesh, ("DG", 0, (2,))), fem.Constant(wire.mesh, 0.0)
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = ((u[0] - ufl.sin(t)) * v[0] + (u[1] - u[0] ** 2) * v[1]) * wire.dx
    for time in invopt.LoadSteps(F, u, old, times=np.linspace(0, 13, 12), t=t).steps():
        assert u.x.array[1] == pytest.approx(np.sin(time) ** 2)
    assert not continued


@pytest.mark.parametrize("kind", ["steady", "load steps"])
def test_a_shallow_arch_snaps_through(kind):
    rod = invopt.interval(1.0, 2)
    V = fem.functionspace(rod.mesh, ("DG", 0))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    load = invopt.Parameter("load", rod.mesh, 0.0)
    # Newton's method cycles between 0 and 1 on u^3 - 2u + 2, which this is at a load of 2.
    F = (u**3 - 2 * u + load + 1e-3 * ufl.sin(40 * u)) * v * rod.dx
    u.x.array[:] = 1.5
    model = invopt.Steady(F, u)
    if kind == "load steps":
        model = invopt.LoadSteps(F, u, old, times=[0, 1], initial=1.5)
    for load.value in (0.5, 1.0, 1.1, 1.3, 2.0, 5.0):
        u.x.array[:] = 1.5
        model.solve()
        exact = first_root(lambda u: u**3 - 2 * u + load.value + 1e-3 * np.sin(40 * u), 1.5, -3)
        assert u.x.array == pytest.approx(exact, rel=1e-11)


@pytest.mark.slow
@pytest.mark.ranks(2)
@pytest.mark.parametrize("drive", ["load", "support"])
def test_one_large_step_of_a_rubber_beam_ends_where_many_small_ones_do(
    drive, continued, comm, monkeypatch
):
    beam = invopt.rectangle((8, 1), (8, 1), cell="quadrilateral")
    V = fem.functionspace(beam.mesh, ("Lagrange", 2, (2,)))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    t, stretch = fem.Constant(beam.mesh, 0.0), ufl.Identity(2) + ufl.grad(u)
    volume = ufl.ln(ufl.det(stretch))
    energy = ufl.inner(stretch, stretch) / 2 - volume + 10 * volume**2
    F = ufl.derivative(energy * beam.dx(degree=4), u, v)
    bcs = [invopt.Dirichlet(V, 0, beam.boundary("left"))]
    if drive == "load":
        F += 0.1 * t * v[1] * beam.ds("right")
    else:
        bcs.append(invopt.Dirichlet(V, [-2 * t, 7 * t], beam.boundary("right")))
    ends = []
    for steps in (12, 1):
        if steps == 1:  # Newton's method alone may get there by luck
            monkeypatch.setitem(newton._EFFORTS, "full", (3, [("bt", True)]))
            monkeypatch.setattr(compiled_run, "_MOST_UNKNOWNS", 0)  # the plain route
            continued.clear()
        invopt.LoadSteps(F, u, old, times=np.linspace(0, 1, steps + 1), t=t, bcs=bcs).solve()
        ends.append(np.concatenate(comm.allgather(u.x.array)))
    assert continued
    assert_close(*ends, 1e-9)


def test_a_step_without_a_solution_says_so_and_names_the_remedy():
    rod = invopt.interval(1.0, 4)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    u, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    model = invopt.Transient((rate - u**2) * v * rod.dx, u, rate, times=[0, 0.3], initial=1.0)
    with pytest.raises(invopt.SolveError, match=r"At step 1.*no solution.*shorter time step"):
        model.solve()


@pytest.mark.ranks(2)
def test_old_factors_finish_a_step_to_round_off(monkeypatch):
    monkeypatch.setattr(compiled_run, "_MOST_UNKNOWNS", 0)
    bar = invopt.interval(1.0, 4)
    V = fem.functionspace(bar.mesh, ("Lagrange", 1))
    u, old, t = fem.Function(V), fem.Function(V), fem.Constant(bar.mesh, 0.0)
    F = (u + u**3 - t) * ufl.TestFunction(V) * bar.dx
    times, factorisations = np.linspace(0, 3, 13), []
    for chord_steps in (0, newton._MOST_CHORD_STEPS):
        monkeypatch.setattr(newton, "_MOST_CHORD_STEPS", chord_steps)
        model = invopt.LoadSteps(F, u, old, times=times, t=t)
        for time in model.steps():
            cardano = np.cbrt(time / 2 + np.array([1, -1]) * np.sqrt(time**2 / 4 + 1 / 27)).sum()
            assert abs(u.x.array - cardano).max() < 1e-12
        factorisations.append(model._stepper.counts.factorisations)
    assert factorisations[1] < factorisations[0]


@pytest.mark.parametrize("most_compiled", [0, 100], ids=["plain", "compiled"])
@pytest.mark.parametrize(("hardening", "relief", "clearance"), [(1, 0.25, 1e-2), (0, 1e-3, 5e-4)])
def test_a_bar_comes_away_from_a_stiff_stop(
    monkeypatch, most_compiled, hardening, relief, clearance
):
    """The stop moves in as the force falls, so the step starts inside it and ends clear of it."""
    monkeypatch.setattr(compiled_run, "_MOST_UNKNOWNS", most_compiled)
    bar, E, force = invopt.interval(1.0, 10, comm=MPI.COMM_SELF), 2e11, 2e8
    V = fem.functionspace(bar.mesh, ("Lagrange", 1))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    free = brentq(lambda e: E * e * (1 + hardening * e) - force * (1 - relief), 0, 1, xtol=1e-20)
    t, c, gap, drop = (
        fem.Constant(bar.mesh, float(x)) for x in (0, hardening, free * (1 + clearance), relief)
    )
    stop = 1e8 * E * ufl.max_value(u - ufl.conditional(t < 2.5, 1.0, gap), 0)
    F = E * u.dx(0) * (1 + c * u.dx(0)) * v.dx(0) * bar.dx
    F += (stop - force * ufl.conditional(t < 2.5, 1.0, 1 - drop)) * v * bar.ds("right")
    held = [invopt.Dirichlet(V, 0, bar.boundary("left"))]
    invopt.LoadSteps(F, u, old, times=[0, 1, 2, 3], t=t, bcs=held).solve()
    assert u.x.array.max() == pytest.approx(free, rel=1e-12, abs=0)


def test_a_softening_bar_stays_before_its_peak_while_a_boundary_moves(monkeypatch):
    """To go on as in the step before would take it past the peak, to another root."""
    monkeypatch.setattr(compiled_run, "_MOST_UNKNOWNS", 0)
    bar, E, times = invopt.interval(1.0, 50), 3e10, [0, 1, 2, 3]
    V, Q = (fem.functionspace(bar.mesh, ("Lagrange", 1)) for _ in range(2))
    (u, T), olds = ([fem.Function(V), fem.Function(Q)] for _ in range(2))
    (v, q), t = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q)), fem.Constant(bar.mesh, 0.0)
    at_peak = ufl.conditional(ufl.SpatialCoordinate(bar.mesh)[0] < 0.02, 1e-4, 1e-2)
    force = 0.9 * E * 1e-4 / np.e
    F = E * u.dx(0) * ufl.exp(-u.dx(0) / at_peak) * v.dx(0) + 50 * T.dx(0) * q.dx(0)
    F = F * bar.dx(degree=1)
    F -= force * invopt.piecewise_linear(t, times, [0, 0.1, 1, 1]) * v * bar.ds("right")
    bcs = [invopt.Dirichlet(W, value, bar.boundary("left")) for W, value in ((V, 0), (Q, 5 * t))]
    model = invopt.LoadSteps(F, [u, T], olds, times=times, t=t, bcs=bcs)
    strain = brentq(lambda e: E * e * np.exp(-e / 1e-4) - force, 0, 1e-4, xtol=1e-20)
    found = invopt.simulate(model, u, [0.02], times=[3]).values.item()
    assert found == pytest.approx(0.02 * strain, rel=1e-10, abs=0)
