"""Finds which storey of a building is damaged, from its natural frequencies and mode shapes.

An ambient vibration test gives the lowest three modes of a frame of six storeys, with one sensor
on each floor. Three frequencies cannot fix six stiffnesses. The shapes can, since a storey that
has softened drifts more than its neighbours. Without them, the fit is exact and wrong, and says
that it cannot tell the storeys apart:

    invopt solve damaged_storey.py
    invopt solve damaged_storey.py --set use_shapes=False

The measurements are simulated, with the third storey at 70 % of the stiffness in the drawings.
"""

import invopt
from invopt import physics

import numpy as np

MASSES = [3e5] * 5 + [2e5]  # kg
DRAWINGS = [6e8, 6e8, 5e8, 5e8, 4e8, 4e8]  # N/m, for each storey from the ground up
TRUE = [1.0, 1.0, 0.7, 1.0, 1.0, 1.0]  # what is left of those
FREQUENCY_NOISE, SHAPE_NOISE = 0.002, 0.01  # of each frequency, and of each shape's largest value


def building(shares, modes: int) -> invopt.Modal:
    below = ["ground", *range(len(MASSES) - 1)]
    springs = [(below[i], i, shares[i] * DRAWINGS[i]) for i in range(len(MASSES))]
    return physics.Network(MASSES, springs=springs).modal(modes)


def simulated_test(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and a row for each shape. A test tells neither its sign nor its scale."""
    damaged, random = building(TRUE, 3), np.random.default_rng(seed)
    shapes = damaged.mode_shapes()
    shapes /= abs(shapes).max(axis=1, keepdims=True)
    frequencies = damaged.frequencies * random.normal(1, FREQUENCY_NOISE, 3)
    return frequencies, random.normal(shapes, SHAPE_NOISE) * [[1], [-25], [0.04]]


def build(use_shapes: bool = True, seed: int = 0) -> invopt.Problem:
    frequencies, shapes = simulated_test(seed)
    share = invopt.Parameter("share", physics.point(), [1.0] * 6, bounds=(0.2, 2))
    # The model offers more modes than were measured, and the shapes pick their partners.
    model = building(share, 4)
    misfit = invopt.ModalMisfit(
        model,
        frequencies,
        sigma=FREQUENCY_NOISE * frequencies,
        shapes=shapes,
        shape_sigma=SHAPE_NOISE if use_shapes else None,  # without a sigma, shapes only pair
    )
    return invopt.Problem(model, misfit, [share])
