"""Finds how far the hot side of a furnace wall has worn, from temperatures on its cold side.

The wall is 1 m wide and was 0.2 m thick. Its hot face is at 1200 C and cannot be seen, and its
cold face loses heat to the air. The wear is a row of bumps, and the two ends are planes of
symmetry. The thermocouples' readings are simulated, from the wear `TRUE_WEAR`.
"""

import invopt

import numpy as np
from dolfinx import fem
from ufl import TestFunction, grad, inner

TRUE_WEAR = np.array([0.01, 0.02, 0.06, 0.03, 0.005])


def build(noise: float = 0.2, cells: int = 40) -> invopt.Problem:
    wall = invopt.rectangle((1.0, 0.2), (cells, max(cells // 5, 2)))
    wear = invopt.Parameter("wear", wall.mesh, TRUE_WEAR, bounds=(0.0, 0.15))
    places = [(x, 0.2) for x in np.linspace(0, 1, len(TRUE_WEAR))]
    hollows = invopt.bumps(wear, places, 0.5, direction=(0, -1))
    shape = invopt.Shape(wall, hollows, moving="top", fixed="bottom", sliding=["left", "right"])

    V = fem.functionspace(wall.mesh, ("Lagrange", 2))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    F = 2.0 * inner(grad(T), grad(v)) * wall.dx + 25.0 * (T - 20) * v * wall.ds("bottom")
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 1200, wall.boundary("top"))], shape=shape)

    # These lie on the fixed boundary, so they stay where they are.
    thermocouples = [(x, 0.0) for x in np.linspace(0.02, 0.98, 17)]
    readings = invopt.simulate(model, T, thermocouples, noise=noise)
    wear.value = 0.0
    return invopt.Problem(model, invopt.PointMisfit(T, readings), [wear])


if __name__ == "__main__":
    print(build().solve())
    print("simulated from", TRUE_WEAR)
