"""Finds how three zones of a rod were heated over time, from simulated temperature histories.

Each zone is the part of the rod nearest to one point. Its heating is linear between five times.
"""

import invopt

import numpy as np
from dolfinx import fem
from ufl import TestFunction, grad, inner

CENTRES, KNOTS = [0.15, 0.45, 0.95], [0.0, 0.25, 0.5, 0.75, 1.0]
TRUE = {"q": [[0, 0, 1], [8, 0, 1], [3, 6, 0], [0, 4, 7], [0, 0, 2]]}  # a row for each time


def build(steps: int = 20, noise: float = 0.0) -> invopt.Problem:
    rod = invopt.interval(1.0, 20)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    T, T_dot, v = fem.Function(V, name="temperature"), fem.Function(V), TestFunction(V)
    t = fem.Constant(rod.mesh, 0.0)
    q = invopt.Parameter("q", rod.mesh, TRUE["q"])

    source = invopt.by_nearest_point(rod.mesh, CENTRES, invopt.piecewise_linear(t, KNOTS, q))
    F = ((T_dot - source) * v + 0.1 * inner(grad(T), grad(v))) * rod.dx
    model = invopt.Transient(F, T, T_dot, times=np.linspace(0.0, 1.0, steps + 1), t=t)

    measured = invopt.simulate(model, T, [0.1, 0.5, 0.8], noise=noise)
    q.value = 0.0  # forget the answer
    return invopt.Problem(model, invopt.PointMisfit(T, measured), [q])
