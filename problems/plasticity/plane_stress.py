"""Finds the yield stress and Voce hardening of a metal from a biaxial test in plane stress.

The case is that of Yan, Seidl, Jones and Papadopoulos, "A Direct-adjoint Approach for Material
Point Model Calibration with Application to Plasticity", section 4.1. The data are simulated at
(Y, S, D) = (200, 200, 20), with the article's noise. Stresses are in MPa.
"""

import invopt
from invopt import physics

import numpy as np
import ufl


def build(noise: float = 5.0) -> invopt.Problem:
    mesh = physics.point()
    Y, S, D = unknowns = [
        invopt.Parameter(name, mesh, value, scale="log")
        for name, value in (("Y", 200.0), ("S", 200.0), ("D", 20.0))
    ]
    elasticity = physics.isotropic_elasticity(70000.0, 0.3)
    metal = physics.PlasticMaterial(elasticity, physics.von_mises, physics.voce(Y, S, D))

    # Stretch by 2 % along x, then hold that and stretch by 2 % along y.
    steps, strains = np.arange(1, 101), np.zeros((100, 2, 2))
    strains[:, 0, 0] = 0.0004 * np.minimum(steps, 50)
    strains[:, 1, 1] = 0.0004 * np.maximum(steps - 50, 0)
    point = physics.MaterialPoint(mesh, metal, strains)

    measured = ufl.as_vector([point.stress[0, 0], point.stress[1, 1]])
    errors = np.random.default_rng(22).normal(0, noise, (3, 3, 101))
    data = point.response(measured) + errors[[0, 1], [0, 1], 1:].T
    Y.value, S.value, D.value = 220.0, 220.0, 22.0
    return invopt.Problem(point, point.misfit(measured, data), unknowns)


if __name__ == "__main__":
    print("noise  method    iterations  linear solves         Y         S        D")
    for noise in (5.0, 10.0):
        # Round-off in the objective stops a line search short of the article's tolerance.
        for method, tolerance in (("newton", 1e-4), ("l-bfgs-b", None)):
            result = build(noise).solve(method, tolerance=tolerance)
            print(
                f"{noise:5g}  {method:8}  {result.iterations:10}  "
                f"{result.counts['linear_solves']:13}  "
                "{Y:8.4f}  {S:8.4f}  {D:7.4f}".format(**result.parameters)
            )
