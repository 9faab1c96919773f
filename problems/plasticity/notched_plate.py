"""Finds a metal's yield stress and hardening from the displacement field of a notched plate.

A quarter of the plate, 1 mm thick, is pulled by its end and then let back a little. The data are
the displacements of its whole face, as image correlation gives them, and the force of the machine.
They are simulated with the values in TRUE. Units are mm, N and MPa.
"""

from pathlib import Path

import invopt
from invopt import physics

import numpy as np
from dolfinx import fem

TRUE = {"Y": 200.0, "S": 200.0, "D": 20.0}
MESH = Path(__file__).parents[2] / "meshes" / "notched_plate.msh"
PULLS = [0.0, 0.06, 0.2, 0.6, 0.57]


def build(degree: int = 1) -> invopt.Problem:
    plate = invopt.read_mesh(MESH)
    Y, S, D = unknowns = [
        invopt.Parameter(name, plate.mesh, value, scale="log") for name, value in TRUE.items()
    ]
    elasticity = physics.isotropic_elasticity(70000.0, 0.3)
    metal = physics.PlasticMaterial(elasticity, physics.von_mises, physics.voce(Y, S, D))
    solid = physics.PlasticSolid(plate.mesh, metal, plane="stress", degree=degree)

    t, times = fem.Constant(plate.mesh, 0.0), np.arange(len(PULLS))
    along_x, along_y = solid.V.sub(0), solid.V.sub(1)
    grip = invopt.Dirichlet(
        along_y, invopt.piecewise_linear(t, times, PULLS), plate.boundary("pulled")
    )
    bcs = [
        invopt.Dirichlet(along_x, 0.0, plate.boundary("symmetry_x")),
        invopt.Dirichlet(along_y, 0.0, plate.boundary("symmetry_y")),
        grip,
    ]
    model = invopt.LoadSteps(solid.residual, solid.state, solid.old, times=times, t=t, bcs=bcs)

    force, frames, forces = model.reaction(grip), [], []
    compiled = fem.form(force)
    for _ in model.steps():
        frames.append(solid.state.sub(0).collapse())
        forces.append(plate.mesh.comm.allreduce(fem.assemble_scalar(compiled)))

    # The field alone hardly tells how large the stresses are. The weights say that 1 micron
    # over the whole face counts as much as 10 N.
    field = invopt.FieldMisfit(solid.displacement, frames, times=times)
    load = invopt.IntegralMisfit(force, forces, times=times, sigma=10.0, name="force")
    Y.value, S.value, D.value = 240.0, 150.0, 30.0
    return invopt.Problem(model, 1 / (170 * 1e-3**2) * field + load, unknowns)
