"""Finds the strengths of three point heat sources from the four temperatures of a MOOSE test.

A 1 x 1.4 plate with a conductivity of 5 is held at 300 K all round. The set-up and the readings
are those of the `point_loads` test of the MOOSE optimization module (Idaho National Laboratory).
"""

import invopt

from dolfinx import fem
from ufl import TestFunction, grad, inner

SOURCES = [(0.2, 0.2), (0.7, 0.56), (0.4, 1.0)]
SENSORS = [(0.5, 0.28), (0.5, 0.6), (0.5, 0.8), (0.5, 1.1)]
READINGS = [293.0, 304.0, 315.0, 320.0]


def build(cells: int = 10) -> invopt.Problem:
    plate = invopt.rectangle((1.0, 1.4), cells, cell="quadrilateral")
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    strengths = invopt.Parameter("strengths", plate.mesh, [0.0, 0.0, 0.0])

    # The residual is all there is to write: invopt derives the adjoint and the Hessian from it.
    F = 5.0 * inner(grad(T), grad(v)) * plate.dx
    edges = invopt.Dirichlet(V, 300.0, plate.boundary())
    sources = invopt.PointLoads(V, SOURCES, strengths)
    model = invopt.Steady(F, T, bcs=[edges], loads=[sources])

    measured = invopt.Measurements(SENSORS, READINGS, name="temperature", unit="K")
    return invopt.Problem(model, invopt.PointMisfit(T, measured), [strengths])
