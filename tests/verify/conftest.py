"""Small nonlinear problems of every kind, shared so that their forms are compiled once."""

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner

TIMES = np.array([0.0, 0.1, 0.25, 0.3, 0.5])


def rod_problem(kind, cells=6, constraints=lambda u, k, dx: (), **options):
    rod = invopt.interval(1, cells)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    u, rate, acceleration = (fem.Function(V) for _ in range(3))
    w, t, dx = ufl.TestFunction(V), fem.Constant(rod.mesh, 0.5), rod.dx(degree=3)
    k = invopt.Parameter("k", rod.mesh, 0.8, scale="log")
    q = invopt.Parameter("q", rod.mesh, [-3.0, 0.4])
    F = k * (1 + u**2) * inner(grad(u), grad(w)) * dx - q[0] * t * w * dx
    options["bcs"] = [invopt.Dirichlet(V, ufl.sin(q[1] * t), rod.boundary("left"))]
    options["loads"] = [invopt.PointLoads(V, [0.55], q[1] ** 2)]
    timed = {"times": TIMES, "t": t, "initial": 0.1 * k, **options}
    if kind == "steady":
        model = invopt.Steady(F, u, **options)
    elif kind == "transient":
        model = invopt.Transient(F + rate * w * dx, u, rate, scheme="crank-nicolson", **timed)
    elif kind == "load steps":
        model = invopt.LoadSteps(F + (u - rate) * w * dx, u, rate, **timed)
    else:
        F += (acceleration + rate**3) * w * dx
        model = invopt.Dynamic(F, u, rate, acceleration, **timed)
    times = None if kind == "steady" else [0.17, 0.3, 0.5]
    sensors = invopt.Measurements([0.3, 0.5, 1.0], [0.2, 1.0, -0.5], times=times)
    misfit = invopt.PointMisfit(u, sensors)
    return invopt.Problem(model, misfit, [k, q], constraints=constraints(u, k, dx))


@pytest.fixture(scope="session")
def rod():
    return rod_problem
