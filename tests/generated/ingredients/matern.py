"""The Matern prior, which the oracle builds from dense matrices on the unmoved mesh."""

import invopt

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dot, grad, jump

from ..sides import both
from ..term import Term

_DEVIATION, _LENGTH, _MEAN = 0.8, 0.7, 0.9


def matern(case, unknown):
    is_field = unknown.element is not None
    case.has_ghosts |= is_field and unknown.element[0] == "DG"

    def declare(user):
        field = user(unknown if is_field else unknown.curve[0])
        return invopt.matern(field, deviation=_DEVIATION, length=_LENGTH, mean=_MEAN)

    def observe(oracle):
        if is_field:
            root = _root(fem.functionspace(unknown.grid.serial, unknown.element[:2]))
        else:
            root = _root_along(np.asarray(unknown.curve[1]))

        def value():
            entries = oracle.values[unknown.name].reshape(len(root), -1)
            return np.sum((root @ (entries - _MEAN)) ** 2) / 2

        return value

    return Term(both(declare, observe))


def _root_along(knots):
    line = mesh.create_unit_interval(MPI.COMM_SELF, len(knots) - 1)
    line.geometry.x[:, 0] = knots[np.rint(line.geometry.x[:, 0] * (len(knots) - 1)).astype(int)]
    space = fem.functionspace(line, ("Lagrange", 1))
    return _root(space)[:, np.argsort(space.tabulate_dof_coordinates()[:, 0])]


def _root(space):
    """L, such that L u is white noise and every entry of u has the stated deviation."""
    grid, u, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    kappa, n = (16 - 4 * grid.topology.dim) ** 0.5 / _LENGTH, ufl.FacetNormal(grid)

    def dense(form):
        return fem.assemble_matrix(fem.form(form)).to_dense()

    body, side = dense(u * v * ufl.dx), dense(u * v * ufl.ds)
    if space.ufl_element().discontinuous:
        centres = fem.Function(fem.functionspace(grid, ("DG", 0, (grid.geometry.dim,))))
        centres.interpolate(lambda x: x[: grid.geometry.dim])
        stiffness = dense(jump(u) * jump(v) / abs(dot(jump(centres), n("+"))) * ufl.dS)
    else:
        slopes = dot(grad(u), grad(v))
        along_side = dense((slopes - dot(grad(u), n) * dot(grad(v), n)) * ufl.ds)
        stiffness = dense(slopes * ufl.dx) + along_side / (2 * kappa)
    masses = sum(m.diagonal() * m.sum() / m.trace() for m in (body, side / (2 * kappa)))
    root = (stiffness + kappa / 2 * side + np.diag(kappa**2 * masses)) / masses[:, None] ** 0.5
    return root * np.linalg.norm(np.linalg.inv(root), axis=1) / _DEVIATION
