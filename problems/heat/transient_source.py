"""Finds how the power of a heater varied in time, from three simulated temperature histories.

The heater's place is known. The unknowns are its power at eleven times, between which it is linear.
"""

import invopt

import numpy as np
from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, exp, grad, inner

KNOTS = np.linspace(0.0, 1.0, 11)
TRUE = {"power": [0.0, 300.0, 800.0, 800.0, 800.0, 200.0, 0.0, 0.0, 500.0, 400.0, 100.0]}
SENSORS = [(0.4, 0.7), (0.7, 0.5), (0.2, 0.2)]


def build(cells: int = 16, steps: int = 40, noise: float = 0.0) -> invopt.Problem:
    plate = invopt.rectangle((1.0, 1.0), cells)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, T_dot, v = fem.Function(V, name="temperature"), fem.Function(V), TestFunction(V)
    t = fem.Constant(plate.mesh, 0.0)
    power = invopt.Parameter("power", plate.mesh, TRUE["power"])

    x, y = SpatialCoordinate(plate.mesh)
    heater = exp(-((x - 0.4) ** 2 + (y - 0.5) ** 2) / (2 * 0.1**2))
    source = invopt.piecewise_linear(t, KNOTS, power) * heater
    F = (T_dot * v + 0.5 * inner(grad(T), grad(v)) - source * v) * plate.dx(degree=4)
    edges = invopt.Dirichlet(V, 300.0, plate.boundary())
    times = np.linspace(0.0, 1.0, steps + 1)
    model = invopt.Transient(
        F, T, T_dot, times=times, t=t, initial=300.0, scheme="crank-nicolson", bcs=[edges]
    )

    measured = invopt.simulate(model, T, SENSORS, noise=noise)  # after every step
    power.value = 0.0  # forget the answer
    return invopt.Problem(model, invopt.PointMisfit(T, measured), [power])
