"""Finds the conductivity of each layer of a wall, from four simulated temperatures."""

import invopt

from dolfinx import fem
from ufl import TestFunction, grad, inner

TRUE = {"k": [0.7, 0.04, 1.4]}
LAYERS = {
    "brick": lambda x: x[0] < 0.1,
    "wool": lambda x: (x[0] > 0.1) & (x[0] < 0.2),
    "concrete": lambda x: x[0] > 0.2,
}


def build(noise: float = 0.0) -> invopt.Problem:
    wall = invopt.interval(0.3, 30).with_regions(LAYERS)
    V = fem.functionspace(wall.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    # Each entry has its own bounds.
    k = invopt.Parameter("k", wall.mesh, TRUE["k"], bounds=([0.2, 0.01, 0.5], [2, 0.2, 3]))

    conductivity = invopt.by_region(wall, ["brick", "wool", "concrete"], k)
    F = conductivity * inner(grad(T), grad(v)) * wall.dx - 10 * v * wall.ds("right")
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 0.0, wall.boundary("left"))])

    measured = invopt.simulate(model, T, [0.05, 0.1, 0.2, 0.3], noise=noise)
    k.value = [1.0, 0.1, 1.0]  # forget the answer
    return invopt.Problem(model, invopt.PointMisfit(T, measured), [k])
