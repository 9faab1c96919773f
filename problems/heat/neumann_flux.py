"""Finds the heat flux into one side of a plate, from four simulated temperatures inside it.

The flux is linear along the side, and the unknowns are its values at the two ends.
"""

import invopt

from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, grad, inner

TRUE = {"flux": [200.0, 900.0]}
HEIGHT = 2.0
SENSORS = [(0.2, 0.2), (0.4, 0.7), (0.4, 1.3), (0.2, 1.8)]


def build(cells: int = 16, noise: float = 0.0) -> invopt.Problem:
    plate = invopt.rectangle((1.0, HEIGHT), (cells, 2 * cells))
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    flux = invopt.Parameter("flux", plate.mesh, TRUE["flux"])

    along = SpatialCoordinate(plate.mesh)[1] / HEIGHT
    inflow = (1 - along) * flux[0] + along * flux[1]
    F = 5.0 * inner(grad(T), grad(v)) * plate.dx - inflow * v * plate.ds("left")
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 300.0, plate.boundary("right"))])

    measured = invopt.simulate(model, T, SENSORS, noise=noise)
    flux.value = 0.0  # forget the answer
    return invopt.Problem(model, invopt.PointMisfit(T, measured), [flux])
