"""Models without extent, which live on a single cell."""

from invopt import interval

from dolfinx.mesh import Mesh
from mpi4py import MPI


def point() -> Mesh:
    """A mesh for the parameters of a model without extent: a network or a material point.

    It is one cell of unit length, which every rank holds whole.
    """
    return interval(1, 1, comm=MPI.COMM_SELF).mesh
