"""Finds a poorly conducting patch in a plate, from noisy simulated temperatures.

The plate is heated throughout and cooled in its two holes. Its conductivity is unknown at every
node of a Gmsh mesh. That is more unknowns than readings, so a regulariser picks a smooth field.
"""

from pathlib import Path

import invopt

import numpy as np
from dolfinx import fem
from ufl import TestFunction, grad, inner, ln

MESH = Path(__file__).resolve().parents[2] / "meshes" / "plate.msh"
GRID = [(x, y) for x in np.linspace(0.05, 1.95, 20) for y in np.linspace(0.05, 0.95, 10)]
HOLES = [(0.6, 0.35), (1.4, 0.65)]
SENSORS = [p for p in GRID if np.linalg.norm(np.subtract(HOLES, p), axis=1).min() > 0.16]


def true_conductivity(x: np.ndarray) -> np.ndarray:
    return 10.0 - 6.0 * np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.7) ** 2) / (2 * 0.15**2))


def build(noise: float = 0.01, weight: float = 1000.0) -> invopt.Problem:
    plate = invopt.read_mesh(MESH)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    k = invopt.Parameter("k", V, true_conductivity, scale="log")

    F = (k * inner(grad(T), grad(v)) - 500.0 * v) * plate.dx
    F += 100.0 * (T - 293.0) * v * plate.ds("cooled")
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 400.0, plate.boundary("heated"))])

    measured = invopt.simulate(model, T, SENSORS, noise=noise)
    k.value = 10.0  # a sound plate
    objective = invopt.PointMisfit(T, measured) + weight * invopt.smoothness(ln(k))
    return invopt.Problem(model, objective, [k])
