"""Pin-jointed bars in two or three dimensions.

Each bar is one linear cell of a mesh of lines. On such a mesh the divergence of the displacement is
the strain along the bar, so the stiffness is the integral of E A div(u) div(w).
"""

from collections.abc import Sequence
from typing import Any

from invopt import Dirichlet, Domain, InputError
from invopt.physics.structures.coefficients import (
    ZERO_TOO,
    check_range,
    entries,
    index,
    per_bar,
    scalar,
)
from invopt.physics.structures.readings import mean_by_label
from invopt.physics.structures.structure import Solid
from invopt.reals import real_array

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

# Taking the ends of a bar as its quadrature points turns an integral into a sum over nodes.
_AT_THE_ENDS = {"quadrature_rule": "GLL", "quadrature_degree": 1}


class Truss(Solid):
    """Pin-jointed bars, which carry only axial force. Displacements are small.

    Each property is one value for all bars, or one for each in the order of `bars`: a list of
    numbers, Parameters and expressions, or a Parameter or an expression with that many entries.

    Args:
        nodes: One row of two or three coordinates for each node.
        bars: One pair of node indices, counted from 0, for each bar.
        E, A, density: Young's modulus, the area of the cross-section, and the mass per volume.
        mass_damping, stiffness_damping: Rayleigh's factors of M and of K in the damping matrix.
        comm: The ranks over which the bars are spread.

    Attributes:
        strain, stress, axial_force: Expressions of `u`, positive in tension.
        u, v, a: The displacement, the velocity and the acceleration, on the space `V`.
        w: The test function. A load of your own is its virtual work, a form with `w`.
        t: The time, for loads and supports that vary.
        mesh, dx: The mesh, and the measure on it.

    Example:
        >>> from invopt import physics
        >>> nodes, bars = [(0, 0), (8, 0), (4, 3)], [(0, 1), (0, 2), (1, 2)]
        >>> roof = physics.Truss(nodes, bars, E=210e9, A=1e-3, density=7850)
        >>> supports = [roof.support(0), roof.support(1, "y")]
        >>> _ = roof.static(loads=[roof.force(2, (0, -12e3))], supports=supports).solve()
        >>> roof.by_bar(roof.axial_force).round()
        array([  8000., -10000., -10000.])
    """

    def __init__(
        self,
        nodes: ArrayLike,
        bars: ArrayLike,
        *,
        E: Any,
        A: Any,
        density: Any,
        mass_damping: Any = 0.0,
        stiffness_damping: Any = 0.0,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self.nodes, self.bars = _checked(nodes, bars)
        mesh = _mesh(comm, self.nodes, self.bars)
        cells = fem.functionspace(mesh, ("DG", 0))

        def field(values: Any, name: str) -> Expr:
            return per_bar(cells, len(self.bars), values, f"`{name}`")

        self._E, self._A, self._density = field(E, "E"), field(A, "A"), field(density, "density")
        check_range(E, "`E`")
        check_range(A, "`A`")
        check_range(density, "`density`", ZERO_TOO)
        damping = field(mass_damping, "mass_damping"), field(stiffness_damping, "stiffness_damping")
        super().__init__(Domain(mesh), 1, *damping)

        self._ends = np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0]]
        self._on_nodes = fem.functionspace(mesh, ("Lagrange", 1))
        self.strain = ufl.div(self.u)  # on a line, the stretch along it
        self.stress = self._E * self.strain
        self.axial_force = self._A * self.stress

    def force(self, nodes: int | Sequence[int], value: Any) -> ufl.Form:
        """A load on nodes, for the `loads` of a model.

        Args:
            nodes: The index of a node, or a list of nodes that each get the whole force.
            value: The force, with a component for each direction. It may depend on `t`.
        """
        return self.sum_over_nodes(ufl.dot(self._uniform(value, "The force"), self.w), nodes)

    def support(
        self, nodes: int | Sequence[int], direction: str | None = None, *, displacement: Any = 0
    ) -> Dirichlet:
        """A support of some nodes, for the `supports` of a model.

        Args:
            nodes: The index of a node, or a list of them.
            direction: "x", "y" or "z". By default all directions are held.
            displacement: Moves the support, and may depend on `t`. It is a scalar if there is a
                direction, and otherwise a vector.
        """
        vertices = self.mesh.topology.connectivity(1, 0).array.reshape(-1, 2)
        held = vertices[np.isin(self._ends, self._indices(nodes))]
        return self._support(np.unique(held), direction, displacement)

    def sum_over_nodes(
        self, expression: Expr, nodes: int | Sequence[int] | None = None
    ) -> ufl.Form:
        """The sum of an expression over nodes, as a form for an objective or a misfit.

        Args:
            expression: A scalar, such as `truss.u[1]`. One that differs between the bars at a
                node, such as the stress, counts with its mean.
            nodes: The index of a node, or a list of them. By default all nodes count.
        """
        chosen = np.arange(len(self.nodes)) if nodes is None else self._indices(nodes)
        shares = np.bincount(chosen, minlength=len(self.nodes)) / np.bincount(self.bars.ravel())
        share = fem.Function(self._on_nodes)
        share.x.array[self._on_nodes.dofmap.list] = shares[self._ends]
        weight = 2 * share / ufl.CellVolume(self.mesh)
        return scalar(expression, "What is summed") * weight * self.dx(metadata=_AT_THE_ENDS)

    def by_bar(self, expression: Any) -> np.ndarray:
        """The present value in the middle of each bar, in the order of `bars`, on every rank.

        Args:
            expression: What to read, such as `truss.axial_force`.
        """
        bars = np.asarray(self.mesh.topology.original_cell_index)
        return mean_by_label(self.mesh, expression, [0.5], bars)

    def by_node(self, expression: Any) -> np.ndarray:
        """The present value at each node, in the order of `nodes`, on every rank.

        Args:
            expression: What to read, such as `truss.u`. One that differs between the bars at a
                node gives its mean.
        """
        return mean_by_label(self.mesh, expression, [0.0, 1.0], self._ends)

    def _indices(self, nodes: int | Sequence[int]) -> np.ndarray:
        listed = entries(nodes) or [nodes]
        return np.array([index(i, len(self.nodes), "node", "A list of nodes") for i in listed])

    def _mass(self, a: Expr, w: Expr) -> Expr:
        return self._density * self._A * ufl.dot(a, w)

    def _stiffness(self, u: Expr, w: Expr) -> Expr:
        return self._E * self._A * ufl.div(u) * ufl.div(w)


def _checked(nodes: ArrayLike, bars: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    points, pairs = _table(nodes), _table(bars)
    if points.shape[1] not in (2, 3):
        raise InputError("`nodes` needs one row of two or three finite coordinates for each node.")
    if pairs.shape[1] != 2 or (pairs % 1).any():
        raise InputError("`bars` needs one pair of node indices for each bar.")
    pairs = pairs.astype(np.int64)
    for bar, end in np.argwhere((pairs < 0) | (pairs >= len(points))):
        index(int(pairs[bar, end]), len(points), "node", f"Bar {bar}")
    if (loose := np.setdiff1d(np.arange(len(points)), pairs)).size:
        raise InputError(f"No bar ends at node {loose[0]}. Join it, or leave it out.")
    lengths = np.linalg.norm(points[pairs[:, 1]] - points[pairs[:, 0]], axis=1)
    if lengths.min() <= 1e-12 * lengths.max():
        raise InputError(f"Bar {lengths.argmin()} has no length: its ends are at the same place.")
    firsts = np.unique(np.sort(pairs), axis=0, return_index=True)[1]
    if (repeats := np.setdiff1d(np.arange(len(pairs)), firsts)).size:
        raise InputError(
            f"Bar {repeats[0]} joins the same nodes as an earlier bar. List it once, and add the "
            "areas if both are meant."
        )
    points.flags.writeable = pairs.flags.writeable = False
    return points, pairs


def _table(rows: ArrayLike) -> np.ndarray:
    """Rows of finite numbers, or else a table without columns."""
    table = real_array(rows, "The nodes and bars of a truss")
    is_usable = table.ndim == 2 and table.size and np.isfinite(table).all()
    return table if is_usable else np.zeros((0, 0))


def _mesh(comm: MPI.Comm, nodes: np.ndarray, bars: np.ndarray) -> meshes.Mesh:
    mapping = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=nodes.shape[1:]))
    own = slice(None if comm.rank == 0 else 0)
    any_number_at_a_joint, partitioner = None, None
    if comm.size > 1:
        partitioner = meshes.create_cell_partitioner(meshes.GhostMode.none, any_number_at_a_joint)
    cells, points = bars[own].copy(), nodes[own].copy()
    return meshes.create_mesh(comm, cells, mapping, points, partitioner, any_number_at_a_joint)
