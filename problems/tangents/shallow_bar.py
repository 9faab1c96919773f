"""Finds the stiffness of a shallow bar and of the spring under it, from a simulated load path.

The bar is pinned at one end. Twelve load steps press the other end down, through the flat
position, against a spring. The example is Rezaiee-Pajand and Alamatian's (Structural Engineering
and Mechanics 34, 2010), with the constants that M. D. Brothers used to compare tangent matrices.
Lengths are in cm and forces in N. Run this file to try each tangent at steps from 1 to 1e-20.
"""

import invopt
from invopt import physics

import numpy as np
from dolfinx import fem
from ufl import TestFunction, dx

TRUE = {"AE": 44483985.77, "ks": 10.51}
SPAN, RISE = 254.0, 2.54
LOADS = 4.4484 * np.arange(13)


def build(tangent: str = "symbolic", step: float | None = None) -> invopt.Problem:
    mesh = physics.point()
    V = fem.functionspace(mesh, ("DG", 0))
    D, last = fem.Function(V, name="displacement"), fem.Function(V)
    AE, ks = (invopt.Parameter(name, mesh, value, scale="log") for name, value in TRUE.items())
    load = fem.Constant(mesh, 0.0)

    length = np.hypot(SPAN, RISE)
    r, c, s = D / length, SPAN / length, RISE / length
    force = AE * (c**2 * r**2 * (c**2 * r - 3 * s) / 2 + s**2 * r) + ks * D
    F = (force - load) * TestFunction(V) * dx
    model = invopt.LoadSteps(F, D, last, times=LOADS, t=load, tangent=tangent, tangent_step=step)

    measured = invopt.simulate(model, D, [0.5])
    AE.value, ks.value = 3.5e7, 12.0  # forget the answer
    return invopt.Problem(model, invopt.PointMisfit(D, measured), [AE, ks])


if __name__ == "__main__":
    problem = build()
    for parameter in problem.parameters:
        parameter.value = TRUE[parameter.name]
    problem.model.solve()
    print(f"The last displacement is {problem.model.states[0].x.array[0]:.5f} cm.")
    print("Newton iterations over the whole path:\n step  complex-step       central       forward")
    for step in 10.0 ** -np.arange(21):
        _, *records = invopt.compare_tangents(problem.model, step=step).values()
        print(f"{step:.0e}" + "".join(f"{r.iterations or 'fails':>14}" for r in records))
