"""Finds a conductivity from simulated tests on two specimens, which have different meshes.

The plate alone cannot tell its unknown heating from the conductivity. The rod, whose heating is
known, settles the conductivity that they share, and with it the plate's heating.
"""

import invopt

from dolfinx import fem
from ufl import TestFunction, grad, inner

TRUE = {"k": 4.0, "heating": 250.0}


def specimen(domain: invopt.Domain, sensors: list, *, known: float | None) -> invopt.Problem:
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    k = invopt.Parameter("k", domain.mesh, TRUE["k"], scale="log")
    heating = invopt.Parameter("heating", domain.mesh, known or TRUE["heating"])

    F = (k * inner(grad(T), grad(v)) - heating * v) * domain.dx
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 0.0, domain.boundary("left"))])

    misfit = invopt.PointMisfit(T, invopt.simulate(model, T, sensors))
    k.value, heating.value = 1.0, known or 100.0  # forget the answer
    return invopt.Problem(model, misfit, [k] if known else [k, heating])


def build() -> invopt.Problem:
    rod = specimen(invopt.interval(2.0, 20), [1.0, 2.0], known=50.0)
    plate = specimen(invopt.rectangle((1.0, 1.0), 8), [(0.5, 0.5), (1.0, 0.2)], known=None)
    return invopt.Experiments({"rod": rod, "plate": plate})
