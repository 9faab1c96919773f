"""Finds the cell that holds each of some points, such as sensors, and their place within it.

A bounding-box tree gives candidate cells, and Newton's method inverts each one's map from the
reference cell. A point on a shared facet goes to the cell that comes first in the mesh's input.
So exactly one rank owns it, and a discontinuous field has one value there on any partition.
"""

import math
from dataclasses import dataclass

from invopt.domain.numbering import cell_numbers
from invopt.domain.tabulation import Sites, facet_planes
from invopt.errors import InputError

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from mpi4py import MPI

# As fractions of the mesh's size: what counts as round-off, and as a rounded coordinate.
_ROUND_OFF, _TOLERANCE = 1e-12, 1e-6
_BULGE = 0.2  # How far a curved cell may leave the box of its nodes, as a fraction of its size.


@dataclass(frozen=True)
class Located:
    """Where points were found.

    Attributes:
        sites: The points that this rank owns.
        owned: Their indices among all the points.
        found: For each of all the points, whether any rank owns it.
    """

    sites: Sites
    owned: np.ndarray
    found: np.ndarray


def locate(mesh: Mesh, points: np.ndarray, *, nearest: bool = False) -> Located:
    """Locate points that every rank gives alike. Collective.

    A point that several cells share goes to the one that comes first in the mesh's input. With
    `nearest`, a point outside the mesh moves to the nearest point of it.
    """
    return Locator(mesh)(points, nearest=nearest)


class Locator:
    """Does what `locate` does, many times over on a mesh that stays where it is. Collective."""

    def __init__(self, mesh: Mesh) -> None:
        if mesh.basix_cell() in (basix.CellType.prism, basix.CellType.pyramid):
            raise InputError("Points cannot be located in prisms or pyramids. Use tetrahedra.")
        self.mesh, self._numbers = mesh, cell_numbers(mesh)
        self._size = math.dist(*bounding_box(mesh.comm, mesh.geometry.x))
        dimension = mesh.topology.dim
        self._count = mesh.topology.index_map(dimension).size_local
        owned = np.arange(self._count, dtype=np.int32)
        is_curved = mesh.geometry.cmaps[0].degree > 1
        bulges = _BULGE * mesh.h(dimension, owned) if is_curved else np.zeros(1)
        padding = _TOLERANCE * self._size + bulges
        self._tree = geometry.bb_tree(
            mesh, dimension, padding=padding.max(initial=0.0), entities=owned
        )
        self._boxes = None
        if is_curved:
            nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][owned]]
            self._boxes = nodes.min(axis=1) - padding[:, None], nodes.max(axis=1) + padding[:, None]

    def __call__(self, points: np.ndarray, *, nearest: bool = False) -> Located:
        comm, points = self.mesh.comm, _in_three_dimensions(self.mesh, points)
        indices, sites, distances = self._candidates(points, nearest)
        distances[distances < _ROUND_OFF * self._size] = 0.0
        chosen, original = np.arange(len(indices)), self._numbers[sites.cells].astype(float)
        for key in (distances, original, np.full(len(indices), float(comm.rank))):
            best = np.full(len(points), np.inf)
            np.minimum.at(best, indices[chosen], key[chosen])
            comm.Allreduce(MPI.IN_PLACE, best, op=MPI.MIN)
            chosen = chosen[key[chosen] == best[indices[chosen]]]
        owned, first = np.unique(indices[chosen], return_index=True)
        return Located(sites[chosen[first]], owned, np.isfinite(best))

    def _candidates(
        self, points: np.ndarray, nearest: bool
    ) -> tuple[np.ndarray, Sites, np.ndarray]:
        """Pairs of a point and an owned cell that may take it, with the distance between them."""
        mesh, (indices, cells) = self.mesh, self._in_boxes(points)
        sites, distances = _project(mesh, cells, points[indices])
        close = distances <= _TOLERANCE * self._size
        indices, sites, distances = indices[close], sites[close], distances[close]
        if not nearest:
            return indices, sites, distances

        found = np.zeros(len(points), dtype=bool)
        found[indices] = True
        mesh.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.LOR)
        lost = np.flatnonzero(~found & (self._count > 0))
        closest, gaps = _nearest_cells(mesh, self._count, points[lost], self._size)
        moved, _ = _project(mesh, closest, points[lost] - gaps)
        reference = np.vstack([sites.reference, moved.reference])
        return (
            np.concatenate([indices, lost]),
            Sites(mesh, np.append(sites.cells, closest), reference),
            np.concatenate([distances, np.linalg.norm(gaps, axis=1)]),
        )

    def _in_boxes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a point and an owned cell whose bounding box holds it."""
        hits = geometry.compute_collisions_points(self._tree, points)
        indices = np.repeat(np.arange(len(points)), np.diff(hits.offsets))
        cells = np.array(hits.array)
        if self._boxes is None:
            return indices, cells
        # The tree pads every box as it does the largest, which is far too much on a graded mesh.
        low, high = self._boxes
        inside = ((low[cells] <= points[indices]) & (points[indices] <= high[cells])).all(axis=1)
        return indices[inside], cells[inside]


def _in_three_dimensions(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    if points.shape[1] < mesh.geometry.dim:
        raise InputError(
            f"The points have {points.shape[1]} coordinate(s), but the mesh lies in "
            f"{mesh.geometry.dim} dimensions. Give every coordinate."
        )
    return np.hstack([points, np.zeros((len(points), 3 - points.shape[1]))])


def bounding_box(comm: MPI.Comm, x: np.ndarray) -> np.ndarray:
    """The lowest and the highest corner of the points of all ranks. Collective."""
    corners = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
    return corners * [[-1], [1]]


def _nearest_cells(
    mesh: Mesh, count: int, points: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest of the first `count` cells to each point, and the way from there to the point.

    DOLFINx measures with absolute tolerances, so it is given coordinates of size one.
    """
    from scipy.spatial import KDTree

    closest, gaps = np.zeros(len(points), dtype=np.int32), np.zeros((len(points), 3))
    if not len(points):
        return closest, gaps
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:count]]
    centres = corners.mean(axis=1)
    radii, tree = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1), KDTree(centres)
    reach = tree.query(points)[0] + radii.max()
    for index, point in enumerate(points):
        near, least = np.array(tree.query_ball_point(point, reach[index])), np.inf
        bounds = np.linalg.norm(centres[near] - point, axis=1) - radii[near]
        for bound, cell in sorted(zip(bounds.tolist(), near.tolist(), strict=True)):
            if bound >= least:
                break
            gap = size * geometry.compute_distance_gjk(
                np.zeros((1, 3)), (corners[cell] - point) / size
            )
            if (distance := float(np.linalg.norm(gap))) < least:
                least, closest[index], gaps[index] = distance, cell, gap
    return closest, gaps


def _project(mesh: Mesh, cells: np.ndarray, points: np.ndarray) -> tuple[Sites, np.ndarray]:
    """Invert each cell's map by Newton's method, keeping inside the cell."""
    corners = basix.geometry(mesh.basix_cell())
    is_simplex = len(corners) == mesh.topology.dim + 1
    reference = np.tile(corners.mean(axis=0), (len(cells), 1))
    moving = np.arange(len(cells))
    for _ in range(1 if is_simplex and mesh.geometry.cmaps[0].degree == 1 else 30):
        sites = Sites(mesh, cells[moving], reference[moving])
        gap = points[moving, : mesh.geometry.dim] - sites.coordinates
        step = np.einsum("pri,pi->pr", sites.inverse_jacobian, gap)
        reference[moving] = np.clip(sites.reference + step, -0.25, 1.25)
        moving = moving[np.abs(reference[moving] - sites.reference).max(axis=1) > 1e-11]
        if not moving.size:
            break
    reference = np.clip(_onto_facets(mesh, cells, reference), 0.0, 1.0)
    if is_simplex:
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1.0)
    sites = Sites(mesh, cells, reference)
    gap = points.copy()
    gap[:, : mesh.geometry.dim] -= sites.coordinates
    return sites, np.linalg.norm(gap, axis=1)


def _onto_facets(mesh: Mesh, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Move points that lie outside their cells back along the facets' physical normals.

    Clipping alone would slide them far along a facet of a thin cell.
    """
    normals, levels = facet_planes(mesh.basix_cell())
    outside = np.flatnonzero((reference @ normals.T - levels).max(axis=1) > 1e-10)
    if not outside.size:
        return reference
    moved = reference[outside]
    inverse = Sites(mesh, cells[outside], moved).inverse_jacobian
    for _ in levels:
        across = np.einsum("fr,pri->pfi", normals, inverse)
        lengths = np.maximum(np.linalg.norm(across, axis=2), 1e-100)
        heights = np.maximum(moved @ normals.T - levels, 0.0) / lengths
        worst = np.arange(len(moved)), heights.argmax(axis=1)
        back = across[worst] * (heights[worst] / lengths[worst])[:, None]
        moved = moved - np.einsum("pri,pi->pr", inverse, back)
    reference[outside] = moved
    return reference
