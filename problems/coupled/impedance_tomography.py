"""Locates a poorly conducting spot in a tank of water, from simulated voltages at eight electrodes.

Each electrode is a metal plate with one unknown voltage, so the model has three states: the
potential in the water, the eight voltages, and a multiplier that makes these add up to zero. Each
pattern of currents is an experiment. The patterns differ only in their loads, so they share one
factorisation.
"""

import invopt

import numpy as np
import ufl
from basix.ufl import real_element
from dolfinx import fem
from ufl import grad, inner

TRUE = {"water": 0.05, "contrast": 1.5, "centre": [0.13, 0.07]}
SIDE, DEPTH, SPOT = 0.2, 0.05, 0.03  # m
CONTACT, CURRENT = 0.5, 1e-3  # ohm m^2, A
# The middles of the electrodes, around the tank. Each is a quarter of a side wide.
ELECTRODES = SIDE / 4 * np.array([(1, 0), (3, 0), (4, 1), (4, 3), (3, 4), (1, 4), (0, 3), (0, 1)])
COUNT = len(ELECTRODES)


def under(middle: np.ndarray):
    return lambda x: np.hypot(*(x[:2].T - middle).T) < 1.001 * SIDE / 8


def tank(cells: int, water: float, contrast: float, centre: list) -> tuple:
    """A model for each pattern, the voltages and the parameters. 8 must divide `cells`."""
    domain = invopt.rectangle((SIDE, SIDE), cells, cell="quadrilateral")
    domain = domain.with_boundaries({f"E{i}": under(at) for i, at in enumerate(ELECTRODES)})
    mesh = domain.mesh
    parameters = [
        invopt.Parameter("water", mesh, water, scale="log", unit="S/m"),
        invopt.Parameter("contrast", mesh, contrast, bounds=(-5, 5)),
        invopt.Parameter("centre", mesh, centre, bounds=(0, SIDE), unit="m"),
    ]
    level, dip, offset = *parameters[:2], ufl.SpatialCoordinate(mesh) - parameters[2]
    conductivity = level * ufl.exp(-dip * ufl.exp(-inner(offset, offset) / SPOT**2))

    numbers = (real_element(mesh.basix_cell(), shape) for shape in [(COUNT,), ()])
    spaces = [fem.functionspace(mesh, element) for element in [("Lagrange", 2), *numbers]]
    names = ["potential", "voltages", "multiplier"]
    u, U, c = (fem.Function(V, name=name) for V, name in zip(spaces, names, strict=True))
    v, W, d = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))

    F = DEPTH * conductivity * inner(grad(u), grad(v)) * domain.dx(degree=4)
    for i in range(COUNT):
        F += DEPTH / CONTACT * (u - U[i]) * (v - W[i]) * domain.ds(f"E{i}")
    F += (c * sum(W) + sum(U) * d) / SIDE**2 * domain.dx

    models = []
    for i in range(COUNT):  # in through one electrode, and out through the third after it
        currents = fem.Constant(mesh, CURRENT * (np.eye(COUNT)[i] - np.eye(COUNT)[(i + 3) % COUNT]))
        models.append(invopt.Steady(F - inner(currents, W) / SIDE**2 * domain.dx, [u, U, c]))
    return models, U, parameters


def build(cells: int = 16, noise: float = 1e-3) -> invopt.Problem:
    finer, true_voltages, _ = tank(2 * cells, *TRUE.values())
    models, voltages, parameters = tank(cells, 0.1, 0.5, [0.1, 0.1])
    patterns = {}
    for i, (truth, model) in enumerate(zip(finer, models, strict=True)):
        # The voltages are plain numbers, so a sensor at any point reads them all.
        measured = invopt.simulate(truth, true_voltages, [(0, 0)], noise=noise, seed=i)
        misfit = invopt.PointMisfit(voltages, measured)
        patterns[f"pattern {i}"] = invopt.Problem(model, misfit, parameters)
    return invopt.Experiments(patterns)
