"""Finds the traction on the end of a beam, from simulated gauges that each read one direction.

A row's weights are its gauge's direction, so it is compared with w_x u_x + w_y u_y.
"""

import invopt

import numpy as np
from dolfinx import fem
from ufl import Identity, TestFunction, div, grad, inner, sym

TRUE = {"traction": [30.0, -2.0]}
GAUGES, ANGLES = [(2.0, 1.0), (4.0, 0.0), (5.0, 0.5)], np.radians([0.0, 90.0, 30.0])


def build() -> invopt.Problem:
    beam = invopt.rectangle((5.0, 1.0), (20, 4))
    V = fem.functionspace(beam.mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V, name="displacement"), TestFunction(V)
    traction = invopt.Parameter("traction", beam.mesh, TRUE["traction"])

    stress = 8e3 * sym(grad(u)) + 6e3 * div(u) * Identity(2)
    F = inner(stress, grad(v)) * beam.dx - inner(traction, v) * beam.ds("right")
    model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, 0.0, beam.boundary("left"))])

    directions = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
    readings = np.sum(directions * invopt.simulate(model, u, GAUGES).values, axis=1)
    measured = invopt.Measurements(GAUGES, readings, weights=directions, name="gauge (simulated)")
    traction.value = 1.0  # forget the answer
    return invopt.Problem(model, invopt.PointMisfit(u, measured), [traction])
