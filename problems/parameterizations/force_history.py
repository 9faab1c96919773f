"""Finds the force of a double hammer blow on a steel bar, from simulated, noisy vibration data.

The bar is fixed at one end and struck along its axis at the other. The unknowns are the force at
21 times, between which it is linear. An accelerometer sees the fast part of the force but hardly a
slow drift, so a strain gauge joins it.
"""

import invopt

import numpy as np
from dolfinx import fem
from ufl import TestFunction, grad, inner

STIFFNESS, MASS, DAMPING = 2.1e7, 0.785, 200.0  # EA in N, kg/m, and N s/m^2
KNOTS = np.linspace(0.0, 2e-3, 21)
BLOWS = [(1000.0, 0.5e-3), (400.0, 1.3e-3)]  # the peak in N, and its time in s
TRUE = {"force": sum(peak * np.exp(-(((KNOTS - time) / 2e-4) ** 2)) for peak, time in BLOWS)}


def build(steps: int = 100, noise: float = 1.0) -> invopt.Problem:
    bar = invopt.interval(1.0, 20)
    V = fem.functionspace(bar.mesh, ("Lagrange", 1))
    u, v, a = (fem.Function(V, name=name) for name in ("displacement", "velocity", "acceleration"))
    w, t = TestFunction(V), fem.Constant(bar.mesh, 0.0)
    force = invopt.Parameter("force", bar.mesh, TRUE["force"])

    model = invopt.Dynamic(
        ((MASS * a + DAMPING * v) * w + STIFFNESS * inner(grad(u), grad(w))) * bar.dx,
        u,
        v,
        a,
        times=np.linspace(0.0, KNOTS[-1], steps + 1),
        t=t,
        bcs=[invopt.Dirichlet(V, 0.0, bar.boundary("left"))],
        loads=[invopt.PointLoads(V, [1.0], invopt.piecewise_linear(t, KNOTS, force))],
    )

    strain = u.dx(0)
    accelerations = invopt.simulate(model, a, [0.8], noise=noise * 20)  # in m/s^2, after every step
    strains = invopt.simulate(model, strain, [0.32], noise=noise * 5e-7, seed=1)
    force.value = 0.0  # forget the answer
    misfit = invopt.PointMisfit(a, accelerations) + invopt.PointMisfit(strain, strains)
    return invopt.Problem(model, misfit, [force])
