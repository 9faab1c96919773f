"""The nodes of a mesh's geometry, and what its boundaries say about them."""

from collections.abc import Sequence
from typing import Any

from invopt.algebra.spaces import Ghosts
from invopt.domain.domain import Domain
from invopt.domain.entities import checked_indices
from invopt.domain.groups import Name
from invopt.domain.points import locate
from invopt.domain.tabulation import Sites
from invopt.errors import InputError
from invopt.ranks import anywhere, failing_together

import basix
import numpy as np
from dolfinx import fem, la
from mpi4py import MPI

type Boundaries = Name | np.ndarray | Sequence[Name | np.ndarray]

_FLAT = 1e-10  # the squared angle below which two facets lie in one plane


class Nodes:
    """The nodes, numbered as in `space`, the space of the geometry. All methods are collective.

    Attributes:
        points: Where this rank's nodes lie in the mesh as it was made, ghosts included.
        rows: The row of each in `mesh.geometry.x`.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain, self.mesh, self.comm = domain, domain.mesh, domain.mesh.comm
        element, self.dim = self.mesh.ufl_domain().ufl_coordinate_element(), self.mesh.geometry.dim
        self.space = fem.functionspace(self.mesh, element)
        self._element = element.sub_elements[0].basix_element
        self.cells, self._indices = self.space.dofmap.list, self.space.dofmap.index_map
        self.owned, self.ghosts = self._indices.size_local, Ghosts(self.space)
        self.rows = np.zeros(self.owned + self._indices.num_ghosts, dtype=np.int32)
        self.rows[self.cells] = self.mesh.geometry.dofmaps[0]
        self.points = self.mesh.geometry.x[self.rows, : self.dim]

    def facets(self, boundaries: Boundaries) -> np.ndarray:
        """The facets of names, ids and arrays of facets."""
        indices = self.mesh.topology.index_map(self.dim - 1)
        marks = la.vector(indices)
        with failing_together(self.comm):
            for part in boundaries if isinstance(boundaries, list | tuple) else [boundaries]:
                if isinstance(part, str | int | np.integer):
                    part = self.domain.boundary(part if isinstance(part, str) else int(part))
                if not isinstance(part, np.ndarray) or (part.size and part.dtype.kind not in "iu"):
                    raise InputError(
                        f"A Shape takes names of boundaries or arrays of facets, not {part!r}."
                    )
                marks.array[checked_indices(self.mesh, self.dim - 1, part, "A Shape")] = 1
        marks.scatter_reverse(la.InsertMode.add)
        return np.flatnonzero(marks.array[: indices.size_local])

    def on(self, facets: np.ndarray) -> np.ndarray:
        """Which nodes lie on some facets."""
        return self._marked(self._facet_nodes(facets, self._cells_beside(facets)[:, 0])[0])

    def around(self, points: np.ndarray) -> np.ndarray:
        """Which nodes have a shape function that is not zero at one of the points."""
        located = locate(self.mesh, points)
        if not located.found.all():
            point = tuple(points[np.argmin(located.found)].tolist())
            raise InputError(f"The fixed point {point} lies outside the mesh.")
        table = located.sites.table(self.space, (0,))
        return self._marked(table.indices[np.abs(table.data) > 1e-12] // self.dim)

    def normals(self, facets: np.ndarray) -> fem.Function:
        """The mean direction of the facets' normals around each node.

        They point out of the mesh or, between two regions, out of the one that is listed first.
        """
        cells = self._cells_beside(facets)
        order = np.full(cells.shape, len(self.domain.regions))
        for position, name in reversed(list(enumerate(self.domain.regions))):
            order[np.isin(cells, self.domain.region(name))] = position
        is_inside = ~np.isin(facets, self.domain.boundary())
        if anywhere(self.comm, np.any(is_inside & (order[:, 0] == order[:, 1]))):
            raise InputError(
                "A moving boundary inside the mesh has a normal only between two regions. Name "
                "the region on one side, or give the displacement a direction."
            )
        inner = np.where(order[:, 0] <= order[:, 1], cells[:, 0], cells[:, 1])
        sums = self._summed(*self._facet_nodes(facets, inner))
        lengths = np.linalg.norm(sums, axis=1, keepdims=True)
        function = fem.Function(self.space, name="normal")
        function.x.array[:] = (sums / np.where(lengths > 1e-8, lengths, np.inf)).ravel()
        return function

    def guides(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The owned nodes of some facets, and projectors on the directions that lead off them."""
        nodes, normals = self._facet_nodes(facets, self._cells_beside(facets)[:, 0])
        spans = np.einsum("fni,fnj->fij", normals, normals).reshape(-1, 1, self.dim**2)
        sums = self._summed(nodes, spans)[: self.owned]
        guided = np.flatnonzero(sums.any(axis=1))
        strengths, axes = np.linalg.eigh(sums[guided].reshape(-1, self.dim, self.dim))
        blocked = axes * (strengths > _FLAT * strengths[:, -1:])[:, None]
        return guided, blocked @ blocked.transpose(0, 2, 1)

    def extent(self, chosen: Any = slice(None)) -> float:
        """The diagonal of the box around some nodes."""
        ends = np.hstack([self.points[chosen], -self.points[chosen]]).max(axis=0, initial=-np.inf)
        self.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return float(np.linalg.norm(ends[: self.dim] + ends[self.dim :]))

    def _cells_beside(self, facets: np.ndarray) -> np.ndarray:
        """Two cells for each facet, which are the same on the outside of the mesh."""
        links = self.mesh.topology.connectivity(self.dim - 1, self.dim)
        return links.array[np.stack([links.offsets[facets], links.offsets[facets + 1] - 1], axis=1)]

    def _facet_nodes(self, facets: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row of nodes for each facet, and the unit normals there that point out of its cell."""
        closures = np.array(self._element.entity_closure_dofs[self.dim - 1])
        links = self.mesh.topology.connectivity(self.dim, self.dim - 1).array
        sides = np.argmax(links.reshape(-1, len(closures))[cells] == facets[:, None], axis=1)
        local, count = closures[sides], closures.shape[1]
        outward = np.array([[-1.0], [1.0]])
        if self.dim > 1:
            outward = basix.cell.facet_outward_normals(self.mesh.basix_cell())
        sites = Sites(self.mesh, np.repeat(cells, count), self._element.points[local.ravel()])
        normals = np.einsum("pr,pri->pi", outward[np.repeat(sides, count)], sites.inverse_jacobian)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return self.cells[cells[:, None], local], normals.reshape(-1, count, self.dim)

    def _marked(self, nodes: np.ndarray) -> np.ndarray:
        return self._summed(nodes, np.ones(1))[:, 0] > 0

    def _summed(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each node, the sum of the rows that any rank gives it."""
        vector = la.vector(self._indices, values.shape[-1])
        np.add.at(vector.array.reshape(-1, values.shape[-1]), nodes, values)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.reshape(-1, values.shape[-1]).copy()
