"""The default method on fields. All data here are simulated."""

import invopt
from benchmarks.optimiser.inversions import conductivity
from invopt import Constraint, Dirichlet, Parameter, Problem, Steady
from invopt.algebra import solver

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import assert_close
from scipy.optimize import lsq_linear
from ufl import grad, inner


def stationarity(problem):
    """The norm of the gradient, without the entries that a bound holds."""
    design = problem.reduced.design
    gradient, values, (lower, upper) = (
        design.from_named(problem.gradient()),
        design.read(),
        design.bounds(),
    )
    gradient[((values == lower) & (gradient > 0)) | ((values == upper) & (gradient < 0))] = 0
    return design.dot(gradient, gradient) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"log": True}, {"bounds": (-0.2, 0.3)}], ids=["plain", "log", "bounds"]
)
def test_work_hardly_grows_with_the_mesh(options):
    results = []
    for cells in (16, 48):
        problem = conductivity(cells, **options)
        first = stationarity(problem)
        results.append(problem.solve())
        assert stationarity(problem) < 1e-5 * first
        assert problem.solve().iterations == 0
    coarse, fine = results
    assert fine.iterations <= coarse.iterations + 3 <= 13
    assert fine.counts["tangent"] <= 1.6 * coarse.counts["tangent"]
    assert "2401 values" in str(fine)


@pytest.mark.ranks(2)
def test_rough_multigrid_solves_for_the_steps_cost_no_exactness(monkeypatch):
    direct = conductivity(10)
    expected = direct.solve()
    monkeypatch.setitem(solver._MULTIGRID_ABOVE, 2, 10)
    iterative = conductivity(10)
    (field,) = iterative.parameters
    assert iterative.solve().objective == pytest.approx(expected.objective, rel=1e-10)
    field.value = expected.parameters["p"]
    assert_close(*(p.hessian_vector({"p": 1.0})["p"] for p in (iterative, direct)), 1e-10)


def test_a_start_from_which_full_newton_steps_overflow():
    problem = conductivity(12)
    (p,) = problem.parameters
    lowest = problem.solve().objective
    for start in (-4.0, 6.0):
        p.value = start
        assert (result := problem.solve()).objective == pytest.approx(lowest, rel=1e-8)
        assert result.iterations < 20


@pytest.mark.parametrize("method", ["bntr", "bqnls", "l-bfgs-b"])
def test_other_methods_reach_the_same_field(method):
    problem = conductivity(8, bounds=(-0.02, 0.1), weight=1e-4)
    (p,) = problem.parameters
    lowest = problem.solve().objective
    p.value = 0.0
    assert problem.solve(method).objective == pytest.approx(lowest, rel=1e-7)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.0, 12.0)])
@pytest.mark.ranks(2)
def test_a_source_field_and_a_number_against_dense_least_squares(bounds):
    square = invopt.rectangle((1, 1), 8)
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square.mesh)
    f, edge = Parameter("f", V, 0.0, bounds=bounds), Parameter("edge", square.mesh, 0.0)
    model = Steady(
        (inner(grad(u), grad(v)) - f * v) * square.dx,
        u,
        bcs=[Dirichlet(V, edge, square.boundary())],
    )
    misfit = (u - 1 - 4 * x[0] ** 2 * x[1] * (1 - x[1])) ** 2 * square.dx
    problem = Problem(model, misfit + 1e-6 * invopt.smoothness(f), [f, edge])
    design = problem.reduced.design
    gradient, root = (
        design.to_dense(design.from_named(problem.gradient())),
        np.linalg.cholesky(problem.hessian()),
    )
    box = [design.to_dense(bound) for bound in design.bounds()]
    expected = lsq_linear(root.T, -np.linalg.solve(root, gradient), box, method="bvls", tol=1e-14).x
    result = problem.solve()
    np.testing.assert_allclose(design.to_dense(design.read()), expected, atol=1e-3)
    assert result.iterations == 1 or np.isfinite(bounds[0])


@pytest.mark.ranks(2)
def test_a_volume_constraint_on_many_densities(comm):
    """A SIMP heat sink, whose conductivity follows the cube of a density."""
    square = invopt.rectangle((1, 1), 44 if comm.size == 1 else 12)
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    T, v, dx = fem.Function(V), ufl.TestFunction(V), ufl.dx(square.mesh, degree=3)
    rho = Parameter("rho", V, 0.4, bounds=(0, 1))
    F = (0.05 + rho**3) * inner(grad(T), grad(v)) * dx - v * dx
    model = Steady(F, T, bcs=[Dirichlet(V, 0.0, square.boundary("left", "bottom"))])
    volume = Constraint(rho * dx, upper=0.4, name="volume")
    problem = Problem(model, T * dx + 1e-2 * invopt.smoothness(rho), [rho], constraints=[volume])
    result = problem.solve()
    assert result.constraints["volume"] == pytest.approx(0.4, abs=1e-6)
    assert result.objective < 0.7 * result.history[0].objective
    # Between the bounds, material is worth the multiplier everywhere.
    reduced, density = problem.reduced, problem.reduced.design.read()
    worth = -reduced.gradient(problem.weights) / reduced.gradient(problem.limits[0].weights)
    worth /= result.multipliers["volume"]
    np.testing.assert_allclose(worth[(density > 0) & (density < 1)], 1, rtol=1e-2)
    assert np.all(worth[density == 0] < 1.01)
    assert np.all(worth[density == 1] > 0.99)
