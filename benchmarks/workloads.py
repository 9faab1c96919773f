"""The conduction workloads, stated once for every contender. All their data are simulated.

On the unit square, with u = y on the top and bottom edges and a nodal log-conductivity m:

    steady      -div(exp(m) grad u) = 1
    transient   du/dt - div(exp(m) grad u) = 1 + sin(2 pi t), from u = 0, by backward Euler

J is half the squared L2 misfit (times dt and summed over the steps, in time), plus
(GAMMA / 2) times the integral of |grad m|^2 + m^2.
"""

from dataclasses import dataclass

from mpi4py import MPI  # isort: skip

import numpy as np
import ufl
from dolfinx import fem, mesh

GAMMA, NOISE, END = 1e-7, 1e-3, 0.5


@dataclass
class Square:
    """The mesh and what lies on it. A steady workload has no steps."""

    cells: int
    steps: int = 0

    def __post_init__(self):
        self.mesh = mesh.create_unit_square(MPI.COMM_WORLD, self.cells, self.cells)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.dx = ufl.dx(domain=self.mesh, degree=2)
        self.facets = mesh.locate_entities_boundary(
            self.mesh, 1, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1)
        )
        self.held = fem.locate_dofs_topological(self.V, 1, self.facets)
        self.x, self.y, _ = self.V.tabulate_dof_coordinates().T
        self.times = np.linspace(0, END, self.steps + 1)
        self.dt = END / self.steps if self.steps else 1.0

    def truth(self):
        def bump(x, y):
            return np.exp(-40 * ((self.x - x) ** 2 + (self.y - y) ** 2))

        return bump(0.3, 0.35) - bump(0.7, 0.65)

    def trial_point(self, index):
        """A point away from the optimum, and another for each index, so that no cache serves."""
        return (0.3 + 0.01 * index) * np.sin(3 * self.x) * np.cos(2 * self.y)

    def direction(self, index):
        return np.cos((2 + index) * self.x + self.y)


def source(time):
    return 1 + np.sin(2 * np.pi * time)
