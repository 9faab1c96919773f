"""Local unknowns that are condensed out, against the same models with all unknowns together."""

import invopt
from invopt import physics
from invopt.algebra import solver
from invopt.algebra.spaces import global_size
from invopt.models.compiled import run

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import assert_close
from ufl import div, grad, inner

pytestmark = pytest.mark.ranks(2)
TIMES = np.array([0, 0.3, 0.5, 1.0])


@pytest.fixture(autouse=True)
def plain_route(monkeypatch):
    monkeypatch.setattr(run, "_MOST_UNKNOWNS", 0)


def unknowns_in_the_matrix(problem):
    return problem.reduced.stepper.jacobians()[-1].matrix.getSize()[0]


def assert_as_together(model, objective, parameters, unknowns):
    def results(condenses):
        model.condenses = condenses
        problem = invopt.Problem(model, objective, parameters)
        gradients = [np.hstack(list(problem.gradient(m).values())) for m in ("adjoint", "direct")]
        hessians = map(problem.hessian, ("direct-adjoint", "adjoint-adjoint", "direct-direct"))
        return problem, [problem.value(), *gradients, *hessians]

    (problem, condensed), (whole, together) = results(True), results(False)
    assert unknowns_in_the_matrix(problem) == unknowns <= unknowns_in_the_matrix(whole)
    for found, expected in zip(condensed, together, strict=True):
        assert_close(found, expected, 1e-9)
    return problem


class Plate:
    """A field u, and a variable that relaxes towards a function of its slope."""

    def __init__(self, local, mixed=True):
        self.domain = invopt.rectangle((1, 1), 3).with_regions(
            {"soft": lambda x: x[0] < 0.34, "hard": lambda x: x[0] > 0.32}
        )
        mesh = self.domain.mesh
        elements = [basix.ufl.element("Lagrange", "triangle", 2), local]
        self.p, self.t = invopt.Parameter("p", mesh, [0.8, 1.4]), fem.Constant(mesh, 0.0)
        if mixed:
            W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
            self.states, self.V = [fem.Function(W), fem.Function(W)], W.sub(0)
            (self.u, self.a), (self.u1, self.a1) = map(ufl.split, self.states)
            self.v, self.b = ufl.TestFunctions(W)
        else:
            spaces = [fem.functionspace(mesh, element) for element in elements]
            self.states, self.V = [[fem.Function(V) for V in spaces] for _ in range(2)], spaces[0]
            (self.u, self.a), (self.u1, self.a1) = self.states
            self.v, self.b = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
        pulled = invopt.Dirichlet(self.V, self.p[1] * self.t, self.domain.boundary("left"))
        self.given = {"times": TIMES, "t": self.t, "bcs": [pulled]}
        self.force = (1 + self.a**2) * inner(grad(self.u), grad(self.v)) + self.u * self.v
        self.drive = self.a**3 - self.p[0] * self.u.dx(0)
        self.objective = invopt.AtTime(self.u * self.a * self.domain.dx(degree=2))


LOCAL = {
    "values at the points": basix.ufl.element("DG", "triangle", 1),
    "one for each cell": basix.ufl.element("DG", "triangle", 0),
    "quadrature": basix.ufl.quadrature_element("triangle", degree=2),
}


@pytest.mark.slow
@pytest.mark.parametrize("local", LOCAL)
def test_a_users_own_law_is_condensed(local):
    c = Plate(LOCAL[local], mixed=local != "quadrature")
    F = (c.force + (c.a1 + c.drive) * c.b) * c.domain.dx(degree=2)
    F += c.p[0] * c.u**3 * c.v * c.domain.ds("right")
    model = invopt.Transient(F, *c.states, scheme="bdf2", **c.given)
    problem = assert_as_together(model, c.objective, [c.p], 49)
    assert invopt.check(problem).passed


@pytest.mark.slow
def test_regions_with_their_own_laws_and_rules():
    c, dx = (c := Plate(LOCAL["values at the points"], mixed=False)), c.domain.dx
    F = c.force * dx(degree=4) + (c.a - c.a1 + c.drive) * c.b * dx("soft", degree=2)
    F += (c.a * c.b + inner(grad(c.a), grad(c.b)) - c.u * c.b) * dx("hard", degree=3)
    assert_as_together(invopt.LoadSteps(F, *c.states, **c.given), c.objective, [c.p], 49)


def test_a_linear_law_is_condensed_and_factorised_once():
    c = Plate(LOCAL["values at the points"])
    F = (c.u.dx(0) - c.a) * c.v.dx(0) + c.u.dx(1) * c.v.dx(1) + c.u * c.v
    F += (c.a1 + c.p[0] * (c.a - c.u.dx(0))) * c.b
    given = c.given | {"times": np.linspace(0, 1, 5)}
    model = invopt.Transient(F * c.domain.dx(degree=2), *c.states, **given)
    assert assert_as_together(model, c.objective, [c.p], 49).counts["factorisations"] == 1


@pytest.mark.parametrize("compliance", [0.0, 1e-9, 0.5])
def test_a_pressure_is_condensed_only_if_that_loses_no_digits(compliance):
    block = invopt.rectangle((1, 1), 2)
    V, Q = (fem.functionspace(block.mesh, e) for e in [("Lagrange", 2, (2,)), ("DG", 0)])
    u, p, (v, q) = fem.Function(V), fem.Function(Q), ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
    mu = invopt.Parameter("mu", block.mesh, 1.5)
    F = mu * (1 + u[0] ** 2) * inner(grad(u), grad(v)) - p * div(v) - v[0] - q * div(u)
    bcs = [invopt.Dirichlet(V, 0, block.boundary("left"))]
    model = invopt.Steady((F - compliance * p * q) * block.dx(degree=4), [u, p], bcs=bcs)
    assert_as_together(model, p * u[0] * block.dx, [mu], 50 if compliance == 0.5 else 58)


@pytest.mark.slow
def test_a_plastic_solid_is_solved_by_cholesky_or_multigrid(monkeypatch):
    bar = invopt.rectangle((2, 1), (4, 2))
    Y, S = invopt.Parameter("Y", bar.mesh, 200e6), invopt.Parameter("S", bar.mesh, 150e6)
    elastic = physics.isotropic_elasticity(70e9, 0.3)
    metal = physics.PlasticMaterial(elastic, physics.von_mises, physics.voce(Y, S, 20))
    solid, t = physics.PlasticSolid(bar.mesh, metal, plane="strain"), fem.Constant(bar.mesh, 0.0)
    pull = invopt.piecewise_linear(t, TIMES, [0, 0.01, 0.02, 0.015])
    grip = invopt.Dirichlet(solid.V.sub(0), pull, bar.boundary("right"))
    bcs = [invopt.Dirichlet(solid.V, 0, bar.boundary("left")), grip]
    model = invopt.LoadSteps(solid.residual, solid.state, solid.old, times=TIMES, t=t, bcs=bcs)
    objective = invopt.IntegralMisfit(model.reaction(grip), [2e8, 0], times=TIMES[2:])
    problem = assert_as_together(model, objective, [Y, S], global_size(solid.V.collapse()[0]))

    def method(problem):
        ksp = problem.reduced.stepper.jacobians()[0].solver.ksp
        return ksp.getType(), ksp.getPC().getType(), ksp.getOperators()[0].getBlockSize()

    assert method(problem) == ("preonly", "cholesky", 2)
    monkeypatch.setitem(solver._MULTIGRID_ABOVE, 2, 10)
    model.condenses = True
    large = invopt.Problem(model, objective, [Y, S])
    assert_close(large.hessian(), problem.hessian(), 1e-8)
    assert method(large) == ("cg", "gamg", 2)


def bar(length, *elements):
    """A bar whose stiffness grows with a local variable, which follows the strain."""
    domain = invopt.interval(length, 5)
    spaces = [fem.functionspace(domain.mesh, e) for e in [("Lagrange", 1), ("DG", 0), *elements]]
    states, tests = (
        list(map(fem.Function, spaces)),
        ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces)),
    )
    (u, a, *_), (v, b, *_) = states, tests
    F = (1 + a**2) * u.dx(0) * v.dx(0) - v / length + (a + a**3 - u.dx(0)) * b
    return domain, states, tests, F, [invopt.Dirichlet(spaces[0], 0, domain.boundary("left"))]


def solutions(F, states, **given):
    """With condensation and without, each from a state of zero."""
    for condenses in (True, False):
        for state in states:
            state.x.array[:] = 0
        model = invopt.Steady(F, states, **given)
        model.condenses = condenses
        model.solve()
        yield states[0].x.array.copy()


@pytest.mark.slow
def test_a_plastic_solid_of_hexahedra_is_condensed():
    block = invopt.box((2, 1, 1), (2, 1, 1), cell="hexahedron")
    Y = invopt.Parameter("Y", block.mesh, 200e6)
    elastic = physics.isotropic_elasticity(70e9, 0.3)
    metal = physics.PlasticMaterial(elastic, physics.von_mises, physics.voce(Y, 150e6, 20))
    solid, t = physics.PlasticSolid(block.mesh, metal, degree=1), fem.Constant(block.mesh, 0.0)
    grip = invopt.Dirichlet(solid.V.sub(0), 0.02 * t, block.boundary("right"))
    bcs = [invopt.Dirichlet(solid.V, 0, block.boundary("left")), grip]
    model = invopt.LoadSteps(solid.residual, solid.state, solid.old, times=TIMES, t=t, bcs=bcs)
    objective = invopt.AtTime(solid.displacement[1] ** 2 * solid.dx)
    assert_as_together(model, objective, [Y], 36)


def test_a_field_split_gets_the_whole_matrix():
    c = Plate(LOCAL["values at the points"])
    F = (c.u.dx(0) - c.a) * c.v.dx(0) + c.u.dx(1) * c.v.dx(1) + c.u * c.v
    F += (c.a1 + c.p[0] * (c.a - c.u.dx(0))) * c.b
    split = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    model = invopt.Transient(F * c.domain.dx(degree=2), *c.states, **c.given, petsc_options=split)
    link = invopt.Problem(model, c.objective, [c.p]).reduced.stepper.links[0]
    assert link.solver(link.rules[-1]).jacobian.matrix.getSize()[0] == 49 + 54


def test_a_point_load_on_a_local_unknown_counts():
    domain, states, _, F, bcs = bar(1.0)
    loads = [invopt.PointLoads(states[1].function_space, [0.3], [0.5])]
    assert_close(*solutions(F * domain.dx(degree=2), states, bcs=bcs, loads=loads), 1e-10)


def test_local_unknowns_are_solved_for_beside_a_field_in_far_larger_units():
    domain, states, tests, F, bcs = bar(1e-3, ("Lagrange", 1))
    F += (states[2] - 1e8) * tests[2]
    assert_close(*solutions(F * domain.dx(degree=2), states, bcs=bcs), 1e-10)


@pytest.mark.parametrize(("degree", "unknowns"), [(2, 6), (40, 11)])
def test_a_cell_with_many_quadrature_points_is_not_condensed(degree, unknowns):
    domain, states, _, F, bcs = bar(1.0)
    p = invopt.Parameter("p", domain.mesh, 1.0)
    model = invopt.Steady(F * domain.dx(degree=degree), states, bcs=bcs)
    problem = invopt.Problem(model, p * states[0] * domain.dx, [p])
    problem.value()
    assert unknowns_in_the_matrix(problem) == unknowns


def test_a_region_of_one_cell_leaves_a_rank_without_any():
    domain, states, tests, F, bcs = bar(1.0)
    end = domain.with_regions({"end": lambda x: x[0] < 0.21}).dx("end", degree=2)
    F = F * domain.dx(degree=2) + states[1] * tests[1] * end
    assert_close(*solutions(F, states, bcs=bcs), 1e-10)
