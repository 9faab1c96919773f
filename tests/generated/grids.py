"""A distorted, shuffled mesh of a box, kept as arrays so that any communicator can have a copy."""

from dataclasses import dataclass
from functools import cached_property

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI
from scipy.spatial import KDTree

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
_INSIDE = np.array([[0.21, 0.33, 0.17], [0.58, 0.12, 0.23]])  # of every reference cell


@dataclass
class Sites:
    """Points, each given by its cell in the grid's order and its row of the grid's `spots`."""

    cells: np.ndarray
    spots: np.ndarray
    points: np.ndarray


class Grid:
    """The sides of the box stay flat, and so does the seam between its two regions.

    Attributes:
        planes: The axis and the coordinate of each side, and of the seam.
        spots: Points of the reference cell: two inside, then the vertices. Sensors sit only there,
            so that the oracle compiles one expression for all of them.
    """

    def __init__(self, cell, counts, lengths, generator, order=1, distortion=0.0, periods=()):
        self.cell, self.dim, self.order, self.lengths = cell, len(counts), order, lengths
        self.element = basix.ufl.element("Lagrange", cell, order, shape=(self.dim,))
        self.spots = np.vstack([_INSIDE[:, : self.dim], basix.geometry(basix.CellType[cell])])
        self.seam = lengths[0] * (counts[0] // 2) / counts[0]
        ends = [(axis, end) for axis in range(self.dim) for end in (0.0, lengths[axis])]
        names = ["left", "right", "bottom", "top", "back", "front"]
        self.sides = names[: len(ends)]
        self.planes = dict(zip(self.sides, ends, strict=True)) | {"seam": (0, self.seam)}

        nodes = fem.functionspace(_unit_box(cell, counts), ("Lagrange", order))
        self.points = nodes.tabulate_dof_coordinates()[:, : self.dim] * lengths
        self.cells = generator.permutation(nodes.dofmap.list).astype(np.int64)
        moves = generator.uniform(-1, 1, self.points.shape) * lengths / counts
        if periods:
            moves = moves[KDTree(self.points).query(self.wrapped(self.points, periods))[1]]
        for name, (axis, _) in self.planes.items():
            moves[self.on(name)(self.points.T), axis] = 0
        self.points += distortion / order**3 * moves

    def on(self, name):
        """The test for points on a side or on the seam."""
        axis, coordinate = self.planes[name]
        return lambda x: np.isclose(x[axis], coordinate)

    def wrapped(self, points, axes):
        """The points, with those on the far side along these axes taken to the near one."""
        is_far = np.isclose(points, self.lengths) & np.isin(range(self.dim), axes)
        return np.where(is_far, 0, points)

    def within(self, region):
        """The test for the midpoints of the cells of "west" or "east"."""
        return lambda x: (x[0] < self.seam) == (region == "west")

    def mesh(self, comm, *, ghosts=True):
        count = None if comm.rank == 0 else 0
        mode = meshes.GhostMode.shared_facet if ghosts else meshes.GhostMode.none
        partitioner = meshes.create_cell_partitioner(mode, 2) if comm.size > 1 else None
        mesh = meshes.create_mesh(
            comm, self.cells[:count], self.element, self.points[:count], partitioner
        )
        for dim in range(self.dim + 1):
            mesh.topology.create_entities(dim)
            mesh.topology.create_connectivity(dim, self.dim)
        return mesh

    @cached_property
    def serial(self):
        """The copy whose numbering all drawn fields are in."""
        return self.mesh(MPI.COMM_SELF)

    def sites(self, generator, count, *, on_vertices):
        """Random points. One on a vertex belongs to the first cell that has this vertex."""
        cells = generator.integers(len(self.cells), size=count)
        spots = generator.integers(len(self.spots if on_vertices else _INSIDE), size=count)
        if len(self.cells) == 1:  # only a single place takes the compiled route
            spots[:] = spots[0]
        for row in np.flatnonzero(spots >= len(_INSIDE)):
            node = self.cells[cells[row], spots[row] - len(_INSIDE)]
            cells[row], vertex = np.argwhere(self.cells == node)[0]
            spots[row] = len(_INSIDE) + vertex
        basis = self.element.basix_element.tabulate(0, self.spots)[0, spots, :, 0]
        return Sites(cells, spots, np.einsum("sn,snx->sx", basis, self.points[self.cells[cells]]))

    def find(self, point):
        """The cell of the serial copy that holds a point, and the reference coordinates there."""
        geometry, cell_type = self.serial.geometry, basix.CellType[self.cell]
        normals = basix.cell.facet_outward_normals(cell_type)
        levels = (normals @ basix.geometry(cell_type).T).max(axis=1)
        nodes = geometry.x[geometry.dofmaps[0], : self.dim]
        for cell in np.argsort(np.linalg.norm(nodes.mean(axis=1) - point, axis=1)):
            try:
                reference = geometry.cmaps[0].pull_back(point[None], nodes[cell], tol=1e-13)
            except RuntimeError:  # the map of a distant cell may not reach the point
                continue
            if np.all(normals @ reference[0] <= levels):
                return cell, reference
        raise ValueError(f"{point} lies outside the grid.")

    def serial_entries(self, space):
        """For each entry of a field on any copy of the mesh, that entry on the serial copy."""
        serial = fem.functionspace(self.serial, space.ufl_element())
        found = KDTree(_marks(serial)).query(_marks(space))[1]
        nodes = np.zeros(space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts, int)
        nodes[space.dofmap.list.ravel()] = serial.dofmap.list.ravel()[found]
        return (space.dofmap.bs * nodes[:, None] + np.arange(space.dofmap.bs)).ravel()


def _marks(space):
    """Each cell's nodes, drawn towards its centre so that no two coincide."""
    nodes = space.tabulate_dof_coordinates()[space.dofmap.list]
    return (0.9 * nodes + 0.1 * nodes.mean(axis=1, keepdims=True)).reshape(-1, 3)


def _unit_box(cell, counts):
    if cell == "interval":
        return meshes.create_unit_interval(MPI.COMM_SELF, *counts)
    create = meshes.create_unit_square if len(counts) == 2 else meshes.create_unit_cube
    return create(MPI.COMM_SELF, *counts, cell_type=meshes.CellType[cell])
