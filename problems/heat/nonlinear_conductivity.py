"""Finds kappa(T) = alpha T^2 + beta T, from simulated temperatures in a heated plate.

The model is nonlinear, which invopt sees for itself. Newton's method starts from the values in T,
and they must not be zero, where the plate would not conduct.
"""

import invopt

from dolfinx import fem
from ufl import TestFunction, grad, inner

TRUE = {"alpha": 4e-5, "beta": 2e-2}
SOURCE, EDGE = 20_000.0, 300.0
SENSORS = [(0.05, 0.5), (0.15, 0.3), (0.3, 0.7), (0.6, 0.5), (0.95, 0.9)]


def build(cells: int = 16, noise: float = 0.0) -> invopt.Problem:
    plate = invopt.rectangle((1.0, 1.0), cells)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    T.x.array[:] = EDGE
    alpha = invopt.Parameter("alpha", plate.mesh, TRUE["alpha"], scale="log")
    beta = invopt.Parameter("beta", plate.mesh, TRUE["beta"], scale="log")

    kappa = alpha * T**2 + beta * T
    F = (kappa * inner(grad(T), grad(v)) - SOURCE * v) * plate.dx
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, EDGE, plate.boundary("left", "bottom"))])

    measured = invopt.simulate(model, T, SENSORS, noise=noise)
    alpha.value, beta.value = 1e-5, 5e-2  # a first guess
    return invopt.Problem(model, invopt.PointMisfit(T, measured), [alpha, beta])
