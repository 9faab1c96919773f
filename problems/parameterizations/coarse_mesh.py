"""Finds a heat source that has its own coarse mesh, from simulated temperatures on a grid.

The unknowns are the 16 nodal values of the coarse mesh, whose cells do not match the model's.
"""

import invopt

import numpy as np
from dolfinx import fem
from ufl import TestFunction, grad, inner


def true_source(x: np.ndarray) -> np.ndarray:
    return 10 * np.sin(2 * x[0]) * (1 + x[1] ** 2)


def build(cells: int = 16, noise: float = 0.0, smoothing: float = 0.0) -> invopt.Problem:
    plate = invopt.rectangle((1.0, 1.0), cells)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    coarse = invopt.rectangle((1.0, 1.0), 3, cell="quadrilateral")
    q = invopt.Parameter("q", fem.functionspace(coarse.mesh, ("Lagrange", 1)), true_source)

    F = (inner(grad(T), grad(v)) - invopt.interpolated(plate.mesh, q) * v) * plate.dx
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 0.0, plate.boundary("left"))])

    sensors = [(x, y) for x in np.linspace(0.1, 1, 7) for y in np.linspace(0, 1, 7)]
    objective = invopt.PointMisfit(T, invopt.simulate(model, T, sensors, noise=noise))
    if smoothing:
        objective += smoothing * invopt.smoothness(q)  # integrated over the coarse mesh
    q.value = 0.0  # forget the answer
    return invopt.Problem(model, objective, [q])
