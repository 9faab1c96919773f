"""Finds the conductivity of a heated plate, from simulated pyrometers that see spots on its edge.

Each pyrometer is a Gaussian probe. The temperature varies across a spot while its reading is one
number, so the misfit does not fall to zero, and wide spots shift the answer.
"""

import invopt

from dolfinx import fem
from ufl import TestFunction, grad, inner

TRUE = {"k": 4.0}
SPOTS = [(0.3, 1.0), (0.5, 1.0), (0.7, 1.0)]


def build(width: float = 0.05) -> invopt.Problem:
    plate = invopt.rectangle((1.0, 1.0), 16)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    k = invopt.Parameter("k", plate.mesh, TRUE["k"], scale="log")

    F = (k * inner(grad(T), grad(v)) - 100 * v) * plate.dx
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 0.0, plate.boundary("left"))])

    measured = invopt.simulate(model, T, SPOTS)  # the temperature at the centre of each spot
    k.value = 1.0  # forget the answer
    return invopt.Problem(
        model, invopt.ProbeMisfit(T, measured, width, measure=plate.ds("top")), [k]
    )
