"""Finds where a point heat source lies in a plate, and its power, from eight simulated sensors.

The position of a point load is a parameter like any other, and the load passes from cell to cell
as the fit goes on. The data come from a finer mesh, with noise of 0.05 K.
"""

import invopt

from dolfinx import fem
from ufl import TestFunction, grad, inner

TRUE = {"position": [0.137, 0.062], "power": 2000.0}
SENSORS = [(x, y) for x in (0.02, 0.07, 0.12, 0.18) for y in (0.015, 0.085)]


def plate_with_source(cells: int, position: list[float], power: float) -> tuple:
    plate = invopt.rectangle((0.2, 0.1), (2 * cells, cells))
    # With degree 1, the slope in the position would jump at each edge of a cell. With degree 2
    # those jumps are far smaller.
    V = fem.functionspace(plate.mesh, ("Lagrange", 2))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    # The bounds keep the source on the plate.
    limits = ([0.0, 0.0], [0.2, 0.1])
    where = invopt.Parameter("position", plate.mesh, position, bounds=limits, unit="m")
    strength = invopt.Parameter("power", plate.mesh, power, scale="log", unit="W/m")

    F = 45.0 * inner(grad(T), grad(v)) * plate.dx + 500.0 * (T - 20.0) * v * plate.ds
    source = invopt.PointLoads(V, where, strength)
    return invopt.Steady(F, T, loads=[source]), T, [where, strength]


def build(cells: int = 12, noise: float = 0.05) -> invopt.Problem:
    fine, T, _ = plate_with_source(3 * cells, TRUE["position"], TRUE["power"])
    measured = invopt.simulate(fine, T, SENSORS, noise=noise)

    model, T, unknowns = plate_with_source(cells, [0.047, 0.041], 500.0)
    return invopt.Problem(model, invopt.PointMisfit(T, measured), unknowns)
