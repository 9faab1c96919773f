"""What is factorised once and used again, by the counts."""

import invopt
from invopt import physics
from invopt.derivatives.compiled_sweeps import CompiledSweeps

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import assert_close
from ufl import grad, inner


def heating(memory="2 GB", cells=4, **options):
    plate = invopt.rectangle((1, 1), cells)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    u, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    p = invopt.Parameter("p", plate.mesh, [1.0, 0.5, 2.0])
    F = (p[0] * rate * v + (1 + p[1] * u**2) * inner(grad(u), grad(v)) - p[2] * v) * plate.dx
    bcs = [invopt.Dirichlet(V, 0, plate.boundary("left"))]
    model = invopt.Transient(F, u, rate, times=np.linspace(0, 1, 9), bcs=bcs, **options)
    return invopt.Problem(model, invopt.TimeIntegral(u**2 * plate.dx), [p], memory=memory)


def factorisations_for_derivatives(problem):
    problem.value()
    before = problem.counts["factorisations"]
    problem.gradient(), problem.hessian(), problem.hessian_vector({"p": [1, 2, 3]})
    return problem.counts["factorisations"] - before


@pytest.mark.ranks(2)
@pytest.mark.parametrize("options", [None, {"pc_type": "lu"}])
def test_each_step_is_factorised_once_for_all_derivatives_while_there_is_room(options):
    roomy, tight = heating(petsc_options=options), heating("20 kB", petsc_options=options)
    for problem in (roomy, tight):
        problem.hessian()
        problem.parameters[0].value = [1.1, 0.7, 1.9]  # the kept factors must not outlive their run
    assert factorisations_for_derivatives(roomy) == 8
    assert factorisations_for_derivatives(tight) > 16
    assert_close(roomy.hessian(), tight.hessian(), 1e-10)


def test_a_linear_network_is_factorised_once_for_each_kind_of_step():
    chain = physics.Network([1.0, 2.0])
    k = invopt.Parameter("k", chain.mesh, 30.0)
    F = inner(chain.a + k * chain.u, chain.w) * chain.dx
    model = invopt.Dynamic(F, chain.u, chain.v, chain.a, times=np.linspace(0, 1, 101), initial=1)
    problem = invopt.Problem(model, invopt.AtTime(chain.u[0] * chain.dx), [k])
    assert isinstance(problem.reduced.sweeps, CompiledSweeps)
    problem.gradient(), problem.hessian()
    assert problem.counts["factorisations"] == 2  # the start and the steps


@pytest.mark.ranks(2)
def test_experiments_share_a_factorisation_only_where_their_matrices_agree():
    plate = invopt.rectangle((1, 1), 4)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    m, v = invopt.Parameter("m", V, 0.1), ufl.TestFunction(V)
    readings = invopt.Measurements([(0.3, 0.5), (1, 0.5)], [0.1, 0.2])

    def problem(level, side="left", factor=1.0):
        u = fem.Function(V)
        F = fem.Constant(plate.mesh, factor) * ufl.exp(m) * inner(grad(u), grad(v)) * plate.dx
        bcs = [invopt.Dirichlet(V, level, plate.boundary(side))]
        model = invopt.Steady(F - level * v * plate.dx, u, bcs=bcs)
        return invopt.Problem(model, invopt.PointMisfit(u, readings), [m])

    settings = [(1.0,), (2.0, "top"), (3.0,), (1.0, "left", 2.0), (4.0, "top")]
    joint = invopt.Experiments([problem(*setting) for setting in settings])
    for round_, m.value in enumerate([0.1, 0.3], start=1):
        alone = sum(problem(*setting).gradient()["m"] for setting in settings)
        assert_close(joint.gradient()["m"], alone, 1e-12)
        assert joint.counts["factorisations"] == 3 * round_


def test_experiments_whose_blocks_pair_their_constants_differently_share_nothing():
    rod = invopt.interval(1, 5)
    k, V = invopt.Parameter("k", rod.mesh, 1.0), fem.functionspace(rod.mesh, ("Lagrange", 1))
    first, second, W = fem.Constant(rod.mesh, 1.0), fem.Constant(rod.mesh, 5.0), V.clone()

    def problem(constant):
        u, w = fem.Function(V), fem.Function(W)
        v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, W))
        F = ((first * u - k) * v + (constant * w - k) * q) * rod.dx
        return invopt.Problem(invopt.Steady(F, [u, w]), w * rod.dx, [k])

    assert invopt.Experiments([problem(first), problem(second)]).value() == pytest.approx(1 + 1 / 5)


def test_memory_for_the_states_but_not_for_a_factorisation_gives_the_same_hessian():
    assert_close(heating("14 kB", cells=8).hessian(), heating(cells=8).hessian(), 1e-10)
