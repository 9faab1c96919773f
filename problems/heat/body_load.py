"""Finds a heat source that varies linearly over a plate, from six simulated temperatures.

The source is q = q0 + slope . x. A parameterization is just a UFL expression of parameters.
"""

import invopt

from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, dot, grad, inner

TRUE = {"q0": 800.0, "slope": [400.0, -250.0]}
SENSORS = [(x, y) for x in (0.25, 0.75) for y in (0.4, 1.0, 1.6)]


def build(cells: int = 16, noise: float = 0.0) -> invopt.Problem:
    plate = invopt.rectangle((1.0, 2.0), (cells, 2 * cells))
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    q0 = invopt.Parameter("q0", plate.mesh, TRUE["q0"])
    slope = invopt.Parameter("slope", plate.mesh, TRUE["slope"])

    source = q0 + dot(slope, SpatialCoordinate(plate.mesh))
    F = (5.0 * inner(grad(T), grad(v)) - source * v) * plate.dx
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 300.0, plate.boundary())])

    measured = invopt.simulate(model, T, SENSORS, noise=noise)
    q0.value, slope.value = 0.0, 0.0  # forget the answer
    return invopt.Problem(model, invopt.PointMisfit(T, measured), [q0, slope])
