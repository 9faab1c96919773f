"""Finds the bulk and shear modulus of a peridynamic block in tension, from simulated displacements.

The solid is the elastic state-based one of Silling, Epton, Weckner, Xu and Askari (Journal of
Elasticity 88, 2007), with equal weights inside a horizon of three spacings. Each bond is an
interval cell, the dilatation is a second nodal field, and quadrature at the vertices sums over
both ends of every bond. Units are m, MN and MPa. Run this file to compare the four tangents.
"""

import invopt

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.spatial import KDTree
from ufl import dot, grad, sqrt

TRUE = {"bulk": 1.515e4, "shear": 7.813e4}
LENGTH, WIDTH, FORCE = 4.0, 0.5, 100.0


def build(across: int = 3, tangent: str = "symbolic", noise: float = 0.0) -> invopt.Problem:
    spacing = WIDTH / across
    volume, horizon = spacing**3, 3.001 * spacing
    points = spacing * (np.array([*np.ndindex(round(LENGTH / spacing), across, across)]) + 0.5)
    tree = KDTree(points)
    bonds = bond_mesh(points, tree.query_pairs(horizon, output_type="ndarray"))

    scalar, vector = (element("Lagrange", "interval", 1, shape=shape) for shape in (None, (3,)))
    V = fem.functionspace(bonds, mixed_element([vector, scalar]))
    state = fem.Function(V, name="displacement and dilatation")
    (u, dilatation), (v, q) = ufl.split(state), ufl.TestFunctions(V)
    bulk, shear = (invopt.Parameter(name, bonds, x, scale="log") for name, x in TRUE.items())

    weighted_volume = fem.Function(fem.functionspace(bonds, scalar))
    for i, x in enumerate(weighted_volume.function_space.tabulate_dof_coordinates()):
        family = points[tree.query_ball_point(x, horizon)]
        weighted_volume.x.array[i] = volume * np.sum((family - x) ** 2)

    bond = ufl.Jacobian(bonds)[:, 0]
    change, length = dot(grad(u), bond), sqrt(dot(bond, bond))
    stretched = sqrt(dot(bond + change, bond + change))
    extension = dot(2 * bond + change, change) / (stretched + length)  # stretched - length
    deviation = extension - dilatation * length / 3
    tension = (3 * bulk * dilatation * length + 15 * shear * deviation) / weighted_volume
    work = volume**2 * tension * dot(bond + change, dot(grad(v), bond)) / stretched
    definition = (dilatation * length - 3 * extension) * length * q
    at_ends = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    F = (work + definition) * (2 / length) * at_ends

    held = mesh.locate_entities(bonds, 0, lambda x: x[0] < spacing)
    pulled = points[points[:, 0] > LENGTH - spacing]
    bc = invopt.Dirichlet(V.sub(0), 0.0, held)
    load = invopt.PointLoads(V.sub(0), pulled, [[FORCE / len(pulled), 0, 0]] * len(pulled))
    model = invopt.Steady(F, state, bcs=[bc], loads=[load], tangent=tangent)

    on_top = points[points[:, 2] > WIDTH - spacing]
    measured = invopt.simulate(model, u, on_top, noise=noise)
    bulk.value, shear.value = 3e4, 5e4  # forget the answer
    state.x.array[:] = 0.0
    return invopt.Problem(model, invopt.PointMisfit(u, measured), [bulk, shear])


def bond_mesh(points: np.ndarray, pairs: np.ndarray) -> mesh.Mesh:
    comm = MPI.COMM_WORLD
    given = slice(None if comm.rank == 0 else 0)
    geometry = ufl.Mesh(element("Lagrange", "interval", 1, shape=(3,)))
    return mesh.create_mesh(
        comm, pairs[given], geometry, points[given], max_facet_to_cell_links=None
    )


if __name__ == "__main__":
    problem = build()
    for report in (invopt.compare_tangents(problem.model), "", problem.solve()):
        if MPI.COMM_WORLD.rank == 0:
            print(report)
