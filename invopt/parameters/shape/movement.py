"""The linear map from the displacement of the surface to that of the whole mesh.

It interpolates with radial basis functions: the nodes inside move by A M^-1 d. Here d is the
displacement at the centres, which are nodes of the surface. M holds the basis function between
centres, and A between nodes and centres.
"""

from collections.abc import Iterable

from invopt.algebra.linear_map import LinearMap
from invopt.errors import InputError
from invopt.parameters.shape.nodes import Nodes
from invopt.parameters.shape.rbf import Influence, Interpolation, Kernel, greedy_centres
from invopt.ranks import failing_together, on_root, total

import numpy as np
import scipy


class Surface:
    """The owned nodes whose displacement is prescribed, wholly or across a sliding boundary.

    Attributes:
        points: Those of all ranks, in an order that does not depend on the partition.
        guides: For each point, the projector on the prescribed directions.
        places: Where each of this rank's `moving` nodes stands in `points`.
    """

    def __init__(
        self, nodes: Nodes, moving: np.ndarray, fixed: np.ndarray, sliding: np.ndarray
    ) -> None:
        self.nodes = nodes
        is_given = (moving | fixed)[: nodes.owned]
        self.moving = np.flatnonzero((moving & ~fixed)[: nodes.owned])
        self.following = np.flatnonzero(~is_given)
        self.guided, self.blocked = nodes.guides(sliding)
        own = np.union1d(np.flatnonzero(is_given), self.guided)
        guides = np.tile(np.eye(nodes.dim), (len(own), 1, 1))
        slides = ~is_given[self.guided]
        guides[np.searchsorted(own, self.guided[slides])] = self.blocked[slides]
        shares = nodes.comm.allgather((nodes.points[own], guides))
        points, guides = (np.concatenate(parts) for parts in zip(*shares, strict=True))
        order = np.lexsort(points.T)
        self.points, self.guides = points[order], guides[order]
        start = sum(len(share) for share, _ in shares[: nodes.comm.rank])
        self.places = np.argsort(order)[start + np.searchsorted(own, self.moving)]

    def slid(self, moves: np.ndarray) -> np.ndarray:
        """A row for each owned node, without the parts that would leave a sliding boundary."""
        moves = moves.reshape(-1, self.nodes.dim)[: self.nodes.owned].copy()
        moves[self.guided] -= np.einsum("nij,nj->ni", self.blocked, moves[self.guided])
        return moves

    def gathered(self, moves: np.ndarray) -> np.ndarray:
        """The displacement of each of `points`, from the owned rows. Collective."""
        values = np.zeros(self.points.shape)
        values[self.places] = moves[self.moving]
        return total(self.nodes.comm, values)

    def check_unparted(self, reach: float, arrays: Iterable[np.ndarray]) -> None:
        """Refuse displacements that separate two points within `reach` of each other. Collective.

        M is singular for such points, so round-off would decide how the nodes around them move.
        """
        first, second = (
            scipy.spatial.KDTree(self.points).query_pairs(reach, output_type="ndarray").T
        )
        for array in arrays if first.size else ():
            moves = self.gathered(self.slid(array))
            gaps = (
                (moves[first] - moves[second])[:, None] @ self.guides[first] @ self.guides[second]
            )
            sizes = np.linalg.norm(gaps[:, 0], axis=1)
            if sizes.max() > 1e-6 * np.abs(moves).max():
                where = ", ".join(f"{x:.4g}" for x in self.points[first[np.argmax(sizes)]])
                raise InputError(
                    f"The Shape would part two nodes at ({where}), as on the faces of a crack or "
                    "of bodies that touch. Move both faces alike, or mesh them with a gap."
                )

    def greedy(self, kernel: Kernel, arrays: Iterable[np.ndarray], tolerance: float) -> np.ndarray:
        """Enough of `points` to follow each of some displacements. Collective."""
        targets = np.stack([self.gathered(self.slid(array)) for array in arrays], axis=1)
        return on_root(
            self.nodes.comm,
            lambda: greedy_centres(kernel, self.points, self.guides, targets, tolerance),
        )


class Movement(LinearMap):
    """Keeps the surface's own displacement, and gives all other nodes A M^-1 of the centres'.

    Each rank holds the factor of M and moves the nodes it owns. Both directions are collective.

    Args:
        centres: Indices of the surface's points.
    """

    def __init__(self, surface: Surface, kernel: Kernel, centres: np.ndarray) -> None:
        self._surface, self._nodes, self._centres = surface, surface.nodes, centres
        points = surface.points[centres]
        with failing_together(self._nodes.comm):
            self._interpolation = Interpolation(kernel, points, surface.guides[centres])
        self._influence = Influence(kernel, self._nodes.points[surface.following], points)

    def apply(self, values: np.ndarray) -> np.ndarray:
        surface = self._surface
        given = surface.slid(values)
        weights = self._interpolation.weights(surface.gathered(given)[self._centres])
        moves = np.zeros(given.shape)
        moves[surface.moving] = given[surface.moving]
        moves[surface.following] = self._influence.times(weights)
        return self._nodes.ghosts.spread(surface.slid(moves).ravel())

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        surface, nodes = self._surface, self._nodes
        forces = surface.slid(nodes.ghosts.collect(weights))
        pulled = self._influence.times(forces[surface.following], transposed=True)
        at_points = np.zeros(surface.points.shape)
        at_points[self._centres] = self._interpolation.weights(total(nodes.comm, pulled))
        result = np.zeros(nodes.points.shape)
        result[surface.moving] = forces[surface.moving] + at_points[surface.places]
        result[: nodes.owned] = surface.slid(result)
        return result.ravel()
