"""Finds a steel strip's conductivity and thermal expansion from the simulated motion of its tip.

A lamp heats the top of a clamped strip, which lengthens and bends. No thermometer is needed: the
lengthening shows the expansion, and the bending shows how much hotter the top is than the bottom.
The heat does not depend on the displacement, so the two models form a chain. At each step the
temperature is solved first, and then the displacement that it causes.
"""

import invopt

import numpy as np
from dolfinx import fem
from ufl import Identity, TestFunction, grad, inner, sym, tr

TRUE = {"k": 15.0, "alpha": 16e-6}
CAPACITY, FLUX = 3.9e6, 20e3  # J/(m^3 K), W/m^2
E, NU = 200e9, 0.3
TIP, SECONDS = (0.1, 0.005), 20


def strip(fineness: int, k_value: float, alpha_value: float) -> tuple:
    """The two models, the displacement and the parameters."""
    body = invopt.rectangle((0.1, 0.01), (10 * fineness, 2 * fineness), cell="quadrilateral")
    k = invopt.Parameter("k", body.mesh, k_value, scale="log", unit="W/(m K)")
    alpha = invopt.Parameter("alpha", body.mesh, alpha_value, scale="log", unit="1/K")

    Q = fem.functionspace(body.mesh, ("Lagrange", 2))
    T, rate, q = fem.Function(Q, name="warming"), fem.Function(Q), TestFunction(Q)
    F = (CAPACITY * rate * q + k * inner(grad(T), grad(q))) * body.dx - FLUX * q * body.ds("top")
    times = np.linspace(0, SECONDS, 40 * fineness + 1)
    heat = invopt.Transient(F, T, rate, times=times, scheme="bdf2")

    V = fem.functionspace(body.mesh, ("Lagrange", 2, (2,)))
    u, v = fem.Function(V, name="displacement"), TestFunction(V)
    strain = sym(grad(u)) - alpha * T * Identity(2)
    stress = E / (1 - NU**2) * ((1 - NU) * strain + NU * tr(strain) * Identity(2))  # plane stress
    clamp = invopt.Dirichlet(V, 0.0, body.boundary("left"))
    mechanics = invopt.Steady(inner(stress, grad(v)) * body.dx, u, bcs=[clamp])
    return [heat, mechanics], u, [k, alpha]


def build(fineness: int = 1, noise: float = 1e-6) -> invopt.Problem:
    finer, u, _ = strip(2 * fineness, *TRUE.values())
    measured = invopt.simulate(finer, u, [TIP], times=np.arange(2, SECONDS + 1), noise=noise)

    chain, u, parameters = strip(fineness, 40.0, 10e-6)
    return invopt.Problem(chain, invopt.PointMisfit(u, measured), parameters)
