"""Finds a damaged region in a steel cantilever plate, from simulated accelerometer histories.

The free end is struck, and four accelerometers record both directions for 8 ms. The damage is a
round patch in which Young's modulus is lower. Its centre, radius and severity are the unknowns.
"""

import invopt
from invopt import physics

import numpy as np
from ufl import SpatialCoordinate, exp, inner

TRUE = {"centre": [0.35, 0.18], "radius": 0.06, "severity": 0.5}
SIZE = (1.0, 0.25)
SENSORS = [(0.25, 0.0), (0.5, 0.25), (0.75, 0.0), (1.0, 0.25)]


def build(cells: int = 4, steps: int = 80, noise: float = 0.0) -> invopt.Problem:
    plate = invopt.rectangle(SIZE, (4 * cells, cells), cell="quadrilateral")
    centre = invopt.Parameter("centre", plate.mesh, TRUE["centre"], bounds=(0, SIZE))
    radius = invopt.Parameter("radius", plate.mesh, TRUE["radius"], bounds=(0.03, 0.3))
    severity = invopt.Parameter("severity", plate.mesh, TRUE["severity"], bounds=(0, 0.95))

    offset = SpatialCoordinate(plate.mesh) - centre
    damage = severity * exp(-inner(offset, offset) / (2 * radius**2))
    body = physics.ElasticBody(
        plate,
        E=210e9 * (1 - damage),
        nu=0.3,
        density=7850.0,
        mass_damping=20.0,
        stiffness_damping=2e-6,
        plane="stress",
        thickness=0.01,
    )
    blow = 1000.0 * exp(-(((body.t - 1e-3) / 3e-4) ** 2))
    model = body.dynamic(
        np.linspace(0, 8e-3, steps + 1),
        loads=[body.force((1.0, 0.125), (-blow, blow))],
        supports=[body.support("left")],
    )

    measured = invopt.simulate(model, body.a, SENSORS, noise=noise)  # in m/s^2
    centre.value, radius.value, severity.value = [0.5, 0.125], 0.15, 0.05  # a vague first guess
    return invopt.Problem(model, invopt.PointMisfit(body.a, measured), [centre, radius, severity])
