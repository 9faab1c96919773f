"""Finds the height, position and width of a Gaussian heat source, from simulated temperatures.

The temperature is nonlinear in the position and the width. Bounds keep the source on the plate,
and a logarithmic scale keeps its height and width positive.
"""

import invopt

import numpy as np
from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, exp, grad, inner

TRUE = {"height": 4000.0, "position": [0.65, 0.35], "width": 0.12}
SENSORS = [(x, y) for x in np.linspace(0.1, 0.9, 5) for y in np.linspace(0.1, 0.9, 5)]


def build(cells: int = 24, noise: float = 0.0) -> invopt.Problem:
    plate = invopt.rectangle((1.0, 1.0), cells)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    height = invopt.Parameter("height", plate.mesh, TRUE["height"], scale="log")
    position = invopt.Parameter("position", plate.mesh, TRUE["position"], bounds=(0, 1))
    width = invopt.Parameter("width", plate.mesh, TRUE["width"], scale="log")

    offset = SpatialCoordinate(plate.mesh) - position
    source = height * exp(-inner(offset, offset) / (2 * width**2))
    F = 5.0 * inner(grad(T), grad(v)) * plate.dx - source * v * plate.dx(degree=4)
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 300.0, plate.boundary())])

    measured = invopt.simulate(model, T, SENSORS, noise=noise)
    height.value, position.value, width.value = 1000.0, [0.5, 0.5], 0.2  # a first guess
    return invopt.Problem(model, invopt.PointMisfit(T, measured), [height, position, width])
