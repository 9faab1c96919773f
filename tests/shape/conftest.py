import invopt

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_mesh
from mpi4py import MPI


@pytest.fixture
def quarter_annulus():
    """Radii 1 and 2, with `turn` as the angle at which it starts."""

    def make(cells, turn=0.0, comm=MPI.COMM_WORLD):
        sheet = invopt.rectangle((1.0, np.pi / 2), (cells, 2 * cells), origin=(1, turn), comm=comm)
        x = sheet.mesh.geometry.x
        x[:, :2] = x[:, :1] * np.column_stack([np.cos(x[:, 1]), np.sin(x[:, 1])])
        names = {"inner": "left", "outer": "right"}
        return sheet.with_boundaries({new: sheet.boundary(old) for new, old in names.items()})

    return make


@pytest.fixture
def one_cell():
    """The reference cell of some order, with its nodes put through `warp`."""

    def make(cell, degree, warp=lambda x: x, comm=MPI.COMM_WORLD):
        scalar = basix.ufl.element("Lagrange", cell, degree)
        points = warp(scalar.basix_element.points)
        element = basix.ufl.blocked_element(scalar, points.shape[1:])
        cells, own = np.arange(len(points))[None], slice(None if comm.rank == 0 else 0)
        return invopt.Domain(create_mesh(comm, cells[own], ufl.Mesh(element), points[own]))

    return make
