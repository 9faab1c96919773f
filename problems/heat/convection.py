"""Finds the convection coefficient of a cooling fin, from three simulated temperatures.

The coefficient multiplies the temperature, so it is in the model's matrix, not only in its load.
Nothing else changes for the user.
"""

import invopt

from dolfinx import fem
from ufl import TestFunction, grad, inner

TRUE = {"h": 45.0}  # W / (m^2 K)
CONDUCTIVITY, BASE, AIR = 200.0, 400.0, 293.0
SENSORS = [(0.03, 0.002), (0.06, 0.002), (0.1, 0.002)]


def build(cells: int = 40, noise: float = 0.0) -> invopt.Problem:
    fin = invopt.rectangle((0.1, 0.004), (cells, 2), cell="quadrilateral")
    V = fem.functionspace(fin.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    h = invopt.Parameter("h", fin.mesh, TRUE["h"], bounds=(0, None))

    F = CONDUCTIVITY * inner(grad(T), grad(v)) * fin.dx
    F += h * (T - AIR) * v * fin.ds("top", "bottom", "right")
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, BASE, fin.boundary("left"))])

    measured = invopt.simulate(model, T, SENSORS, noise=noise)
    h.value = 5.0  # a first guess
    return invopt.Problem(model, invopt.PointMisfit(T, measured), [h])
