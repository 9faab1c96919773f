"""Each common mistake gets an error that names it, on every rank."""

import math

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from plates import SENSORS, Plate

pytestmark = pytest.mark.ranks(2)


def problem(p, parameters=None, objective=None, **options):
    objective = invopt.PointMisfit(p.u, SENSORS) if objective is None else objective
    return invopt.Problem(
        p.model(), objective, [p.k] if parameters is None else parameters, **options
    )


def transient(p, F=None, times=(0, 1), **options):
    rate = fem.Function(p.V, name="rate")
    F = p.residual() + rate * p.v * p.dx if F is None else F
    return invopt.Transient(F, p.u, rate, times=times, **options)


def vector(p):
    return invopt.Parameter("vector", fem.functionspace(p.mesh, ("P", 1, (2,))), 1.0)


def tabulated(p, end, declared):
    t = fem.Constant(p.mesh, 0.0)
    F = p.residual(source=invopt.piecewise_linear(t, [0, end], [0, 1]))
    transient(p, F, t=t if declared else None, bcs=p.bcs).solve()


MISTAKES = {
    "appears nowhere": lambda p: problem(p, [p.k, invopt.Parameter("spare", p.mesh, 1)]),
    "as a list": lambda p: problem(p, p.k),
    "2 parameters are named 'k'": lambda p: problem(p, [p.k, invopt.Parameter("k", p.mesh, 1)]),
    "Only an invopt.Parameter": lambda p: problem(p, [p.u]),
    "needs a measure": lambda p: problem(p, objective=p.u**2),
    "test or trial function": lambda p: problem(p, objective=p.residual()),
    "no subdomain_data": lambda p: problem(p, objective=p.u * ufl.ds(3)).value(),
    "objective is not finite": lambda p: problem(p, objective=ufl.ln(p.k - 9) * p.dx).value(),
    "derivative is not finite": lambda p: problem(p, None, ufl.sqrt(p.k - 2) * p.dx).gradient(),
    "no parameter 'K'": lambda p: problem(p).hessian_vector({"K": 1}),
    "method is one of": lambda p: problem(p).hessian("bfgs"),
    "`memory` is a number": lambda p: problem(p, memory="lots"),
    "has no value at a point": lambda p: problem(
        p, objective=invopt.PointMisfit(ufl.FacetNormal(p.mesh)[0] * p.u, SENSORS)
    ),
    "Pick a component": lambda p: invopt.PointMisfit(ufl.grad(p.u), SENSORS),
    "read_measurements": lambda p: invopt.PointMisfit(p.u, "sensors.csv"),
    "pass its `.mesh`": lambda p: invopt.Parameter("a", p.domain, 1),
    "'linear' or 'log'": lambda p: invopt.Parameter("a", p.mesh, 1, scale="Log"),
    "is not finite": lambda p: invopt.Parameter(
        "a", p.V, lambda x: np.where(x[0] + x[1] > 0.1, 1, np.nan)
    ),
    "above its upper bound": lambda p: invopt.Parameter("a", p.mesh, 1, bounds=(2, 0)),
    r"has shape \(3,\), but needs \(2,\)": lambda p: invopt.Parameter(
        "a", p.mesh, [1, 2], bounds=([0, 0, 0], None)
    ),
    "no TrialFunction": lambda p: invopt.Steady(ufl.TrialFunction(p.V) * p.v * p.dx, p.u),
    "must be a UFL form": lambda p: invopt.Steady(p.residual() == 0, p.u),
    "does not hold the state": lambda p: invopt.Steady(p.residual(), fem.Function(p.V)),
    "list of invopt.Dirichlet": lambda p: invopt.Steady(p.residual(), p.u, bcs=[0.0]),
    "state's own space": lambda p: invopt.Steady(p.residual(), p.u, bcs=Plate().bcs),
    "holds no node": lambda p: invopt.Dirichlet(p.V, 0, []),
    "indices of facets": lambda p: invopt.Dirichlet(p.V, 0, "left"),
    r"value has shape \(2,\)": lambda p: invopt.Dirichlet(p.V, [0, 0], p.domain.boundary("left")),
    r"\(2.0, 0.0\) lies outside": lambda p: invopt.PointLoads(p.V, [2, 0], 1),
    r"need the shape \(2,\)": lambda p: invopt.PointLoads(p.V, [[0, 0], [1, 1]], [1, 2, 3]),
    "must rise": lambda p: transient(p, times=[0, 1, 1]),
    "scalar fem.Constant": lambda p: transient(p, t=0.0),
    "must not hold the state": lambda p: transient(p, initial=p.u).solve(),
    "highest time derivative": lambda p: transient(
        p, p.residual(), scheme="crank-nicolson"
    ).solve(),
    "hold=True": lambda p: tabulated(p, 0.5, declared=True),
    "must get as `t=`": lambda p: tabulated(p, 1.0, declared=False),
    "finite `lower` or `upper`": lambda p: invopt.Constraint(p.k * p.dx),
    "takes an invopt.Shape": lambda p: p.model(shape=(2, 2)),
    "must not change with the state": lambda p: problem(p, None, invopt.FieldMisfit(p.k, p.u)),
    "several meshes": lambda p: problem(p, None, Plate().u * p.dx),
    "'k' was used as a plain number": lambda p: math.exp(p.k),
    "need rows of 2 coordinate": lambda p: invopt.PointLoads(p.V, [[2 * p.k, 0, 0]], 1),
    r"Write u\[0\]": lambda p: problem(p, None, vector(p).sub(0) * p.dx),
    "shares the values": lambda p: problem(p, None, fem.Function(p.V, x=p.u.x) * p.dx),
    "no slope": lambda p: invopt.smoothness(p.k),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(invopt.InvoptError, match=message):
        MISTAKES[message](Plate())


def test_a_field_that_every_rank_holds_whole_is_refused(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    plate, own = Plate(), Plate(comm=MPI.COMM_SELF)
    field = invopt.Parameter("field", own.V, 1.0)
    with pytest.raises(invopt.InputError, match="same communicator"):
        problem(plate, [plate.k, field], invopt.tikhonov(field) + plate.u * plate.dx)


@pytest.mark.parametrize("read", [invopt.read_mesh, invopt.read_measurements])
def test_ranks_that_ask_for_different_files_are_refused(read, comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(invopt.InputError, match="different files"):
        read(f"run{comm.rank}.dat")


def test_an_error_that_drops_a_mesh_does_not_hang(python_command, comm):
    if comm.size > 1:
        pytest.skip("starts a process of its own")
    script = """
import invopt
def made():
    domain = invopt.interval(1.0, 2)
    domain.mesh.comm.allreduce(1)
    return domain
try:
    made(), invopt.interval(-1.0, 2)
except invopt.InputError:
    print(made().mesh.topology.dim)
"""
    assert python_command("-c", script, timeout=120).stdout.strip() == "1"
