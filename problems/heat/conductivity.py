"""Finds the constant conductivity of a heated plate, from four simulated temperatures.

The heat source must be known: the temperature depends only on its ratio to the conductivity.
"""

import invopt

from dolfinx import fem
from ufl import TestFunction, grad, inner

TRUE = {"k": 12.0}
SOURCE = 1000.0
SENSORS = [(0.2, 0.2), (0.8, 0.6), (0.2, 1.4), (0.8, 1.8)]


def build(cells: int = 16, noise: float = 0.0) -> invopt.Problem:
    plate = invopt.rectangle((1.0, 2.0), (cells, 2 * cells))
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    k = invopt.Parameter("k", plate.mesh, TRUE["k"], scale="log")  # so it stays positive

    F = (k * inner(grad(T), grad(v)) - SOURCE * v) * plate.dx
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 300.0, plate.boundary("left", "bottom"))])

    measured = invopt.simulate(model, T, SENSORS, noise=noise)
    k.value = 1.0  # a first guess
    return invopt.Problem(model, invopt.PointMisfit(T, measured), [k])
