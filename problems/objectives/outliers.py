"""Finds the conductivity of a heated plate, from simulated sensors of which three are faulty.

The Huber loss counts a residual beyond `huber` standard deviations linearly, so that the faulty
sensors pull far less than they do in least squares.
"""

import invopt

import numpy as np
from dolfinx import fem
from ufl import TestFunction, grad, inner

TRUE = {"k": 4.0}


def build(robust: bool = True, huber: float = 1.5) -> invopt.Problem:
    plate = invopt.rectangle((1.0, 1.0), 16)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    k = invopt.Parameter("k", plate.mesh, TRUE["k"], scale="log")

    F = (k * inner(grad(T), grad(v)) - 100 * v) * plate.dx
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 0.0, plate.boundary("left"))])

    measured = invopt.simulate(model, T, [(x, 0.5) for x in np.linspace(0.1, 1, 20)], noise=0.1)
    measured.values[[8, 13, 17]] = 0.0  # these have come loose
    k.value = 1.0  # forget the answer
    misfit = invopt.PointMisfit(T, measured, huber=huber if robust else None)
    return invopt.Problem(model, misfit, [k])


if __name__ == "__main__":
    for name, robust in [("least squares", False), ("Huber", True)]:
        print(f"{name}: k = {build(robust).solve().parameters['k']:.3f}, truly {TRUE['k']}")
