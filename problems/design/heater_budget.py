"""Finds the powers of three heaters that keep a rod closest to 80 degrees, under two constraints.

The powers must add up to a budget, which is an equality on the parameters. The heat lost through
the left end is limited, which is an inequality on the state. The result's multipliers tell how much
the objective would fall for each further unit of either.
"""

import invopt

from dolfinx import fem
from ufl import TestFunction, grad, inner


def build(budget: float = 300.0, loss: float = 135.0) -> invopt.Problem:
    rod = invopt.interval(1.0, 20)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    power = invopt.Parameter("power", rod.mesh, [50.0, 50.0, 50.0], bounds=(0, None))

    F = inner(grad(T), grad(v)) * rod.dx + 5 * T * v * rod.ds
    model = invopt.Steady(F, T, loads=[invopt.PointLoads(V, [0.2, 0.5, 0.8], power)])

    constraints = [
        # The rod has unit length, so this integral is the sum itself.
        invopt.Constraint(sum(power) * rod.dx, lower=budget, upper=budget, name="budget"),
        invopt.Constraint(5 * T * rod.ds("left"), upper=loss, name="loss"),
    ]
    return invopt.Problem(model, (T - 80) ** 2 * rod.dx, [power], constraints=constraints)
