"""Carries values between copies of one mesh that are spread over the ranks differently.

DOLFINx renumbers cells and nodes for each partition, but remembers where each cell stood in its
input. Two copies of a space are matched through that order.
"""

import zlib
from dataclasses import dataclass
from typing import Any

from invopt.algebra.linear_map import LinearMap
from invopt.domain.numbering import cell_numbers
from invopt.errors import InputError

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh
from mpi4py import MPI


class Fetch(LinearMap):
    """Picks the entries `wanted` from an array of which each rank in turn owns a part. Collective.

    An array that is handed to `apply` may go on beyond the `owned` entries.
    """

    def __init__(self, comm: MPI.Comm, owned: int, wanted: np.ndarray) -> None:
        self._comm, self._owned = comm, owned
        starts = np.cumsum([0, *comm.allgather(owned)])
        distinct, self._repeats = np.unique(wanted, return_inverse=True)
        parts = np.split(distinct, np.searchsorted(distinct, starts[1:-1]))
        asked = comm.alltoall(parts)
        self._sent = np.concatenate(asked).astype(np.int64) - starts[comm.rank]
        self._to, self._from = ([len(part) for part in side] for side in (asked, parts))

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self._swap(values[self._sent], self._to, self._from)[self._repeats]

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._repeats, weights, sum(self._from)).astype(float)
        received = self._swap(sums, self._from, self._to)
        return np.bincount(self._sent, received, self._owned).astype(float)

    def _swap(self, sent: np.ndarray, to: list[int], of: list[int]) -> np.ndarray:
        if self._comm.size == 1:
            return sent
        received = np.empty(sum(of), sent.dtype)
        self._comm.Alltoallv((sent, to), (received, of))
        return received


@dataclass(frozen=True)
class WholeMesh:
    """A mesh as plain arrays, with its cells in the order of its input."""

    cells: np.ndarray
    points: np.ndarray
    element: dict[str, Any]

    @classmethod
    def of(cls, mesh: Mesh) -> "WholeMesh":
        """Collective. Every rank gets all of it."""
        geometry, nodes = mesh.geometry, mesh.geometry.index_map()
        points = mesh.comm.allgather(geometry.x[: nodes.size_local, : geometry.dim])
        cells = _by_cell(mesh, _global_indices(nodes)[geometry.dofmaps[0]])
        element = recipe(mesh.ufl_domain().ufl_coordinate_element(), "A mesh")
        return cls(cells, np.concatenate(points), element)

    def spread(self, comm: MPI.Comm) -> Mesh:
        """A new mesh on these ranks."""
        rows = slice(None if comm.rank == 0 else 0)
        partitioner = None
        if comm.size > 1:
            partitioner = meshes.create_cell_partitioner(meshes.GhostMode.shared_facet, None)
        domain = ufl.Mesh(basix.ufl.element(**self.element))
        cells, points = self.cells[rows], self.points[rows]
        return meshes.create_mesh(comm, cells, domain, points, partitioner, None)


def recipe(element: Any, what: str) -> dict[str, Any]:
    """The arguments that make a Lagrange element again, since elements cannot be sent."""
    scalar = element.sub_elements[0] if element.sub_elements else element
    if element.is_mixed or scalar.is_quadrature or scalar.element_family != basix.ElementFamily.P:
        raise InputError(f"{what} must be on a Lagrange or DG space here, but has {element}.")
    return {
        "family": scalar.element_family,
        "cell": scalar.cell_type,
        "degree": scalar.degree,
        "lagrange_variant": scalar.lagrange_variant,
        "discontinuous": scalar.discontinuous,
        "shape": element.reference_value_shape if element.sub_elements else None,
        "symmetry": True if element.is_symmetric else None,
    }


def fingerprint(mesh: Mesh) -> int:
    """A number that two meshes share if they have the same cells in the same order. Collective."""
    cells = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:cells]] + 0.0  # no negative zero
    rows = np.column_stack([_input_order(mesh), nodes.reshape(cells, 3 * nodes.shape[1])])
    # A checksum is linear, so plain sums of them would let changes cancel.
    return mesh.comm.allreduce(sum(zlib.crc32(row) ** 2 for row in rows))


def entries_by_cell(space: fem.FunctionSpace) -> np.ndarray:
    """The global indices of each cell's entries, for all cells in the order of their input.

    Two copies of a space mean the same node by the same place in this table. Collective.
    """
    block, nodes = space.dofmap.bs, _global_indices(space.dofmap.index_map)
    return (block * _by_cell(space.mesh, nodes[space.dofmap.list]))[..., None] + np.arange(block)


def renumbering(space: fem.FunctionSpace, other: np.ndarray) -> np.ndarray:
    """For each global index of a space, that of a copy whose `entries_by_cell` are `other`."""
    own = entries_by_cell(space)
    numbers = np.empty(own.max() + 1, dtype=np.int64)
    numbers[own] = other
    return numbers


def _global_indices(index_map: Any) -> np.ndarray:
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(np.int64)


def _input_order(mesh: Mesh) -> np.ndarray:
    """Where each owned cell stood in the mesh's input."""
    return cell_numbers(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]


def _by_cell(mesh: Mesh, rows: np.ndarray) -> np.ndarray:
    own = _input_order(mesh)
    order = np.argsort(np.concatenate(mesh.comm.allgather(own)), kind="stable")
    return np.concatenate(mesh.comm.allgather(rows[: len(own)]))[order]
