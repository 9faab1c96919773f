"""Finds the body of a given area with the least drag, in steady flow through a channel.

It starts from the cylinder of benchmark 2D-1 of Schaefer and Turek (1996), at a Reynolds number
of 20, whose drag coefficient is 5.5795. The outline's x and y change by odd Fourier modes, which
keep it symmetric and in its place. The elements are Taylor-Hood, on curved triangles.
"""

from pathlib import Path

import invopt

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner

CHANNEL = Path(__file__).parents[2] / "meshes" / "channel.msh"
VISCOSITY, MEAN_SPEED, DIAMETER, HEIGHT = 1e-3, 0.2, 0.1, 0.41


def build(modes: int = 2) -> invopt.Problem:
    channel = invopt.read_mesh(CHANNEL)
    mesh, dx = channel.mesh, channel.dx(degree=5)
    x, y = ufl.SpatialCoordinate(mesh)

    # In radii. The first mode of each makes an ellipse.
    along = invopt.Parameter("along", mesh, np.zeros(modes), bounds=(-1, 2))
    across = invopt.Parameter("across", mesh, np.zeros(modes), bounds=(-1, 1))
    angle = ufl.atan2(y - 0.2, x - 0.2)
    outline = sum(
        ufl.as_vector([along[i] * ufl.cos(k * angle), across[i] * ufl.sin(k * angle)])
        for i, k in enumerate(range(1, 2 * modes, 2))
    )
    shape = invopt.Shape(channel, DIAMETER / 2 * outline, moving="body")

    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure]))
    flow = fem.Function(W, name="flow")
    (u, p), (v, q) = ufl.split(flow), ufl.TestFunctions(W)
    F = (VISCOSITY * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx

    inflow = (6 * MEAN_SPEED * y * (HEIGHT - y) / HEIGHT**2, 0)
    holding = invopt.Dirichlet(W.sub(0).sub(0), 0, channel.boundary("body"))
    bcs = [
        invopt.Dirichlet(W.sub(0), inflow, channel.boundary("inlet")),
        invopt.Dirichlet(W.sub(0), 0, channel.boundary("walls", "body")),
        holding,
    ]
    model = invopt.Steady(F, flow, bcs=bcs, shape=shape)

    # The reaction converges much faster than the stress integrated over the body.
    drag = -2 / (MEAN_SPEED**2 * DIAMETER) * model.reaction(holding)
    # The body's area by the divergence theorem, over that of the circle.
    ratio = (0.2 - x) * ufl.FacetNormal(mesh)[0] / (np.pi * DIAMETER**2 / 4)
    area = invopt.Constraint(ratio * channel.ds("body", degree=3), lower=1, upper=1, name="area")
    return invopt.Problem(model, drag, [along, across], constraints=[area])


if __name__ == "__main__":
    problem = build()
    print(f"drag coefficient of the cylinder: {problem.value():.4f} (published: 5.5795)")
    print(problem.solve())
