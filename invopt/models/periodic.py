"""Periodic conditions, which tie each node of one side to its partner on another.

Tied nodes share one unknown, and their equations are added. So the matrix stays symmetric, and
needs no multipliers. `Layout` does that from the `Ties` that are found here.
"""

from collections.abc import Callable, Sequence

from invopt.algebra.layout import Ties, global_entries
from invopt.algebra.spaces import holds_numbers, owned_size
from invopt.domain.tabulation import Sites, nodal_points, scalar_part
from invopt.errors import InputError
from invopt.models.conditions import check_space, entries_on
from invopt.ranks import leave_to_collector, total

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy import sparse

# How far partners may be apart, as a share of the mesh's size. Files often hold seven digits.
_SAME_PLACE = 1e-6


class Periodic:
    """Makes the state the same on two sides of a unit cell. It goes in a model's `bcs`.

    One side must be the other moved by a translation, node for node. Give one condition for each
    pair of sides; they may share edges and corners. A node with a Dirichlet value keeps it, and
    hands it on to its partners. Initial values are read on the first side.

    Args:
        V: The state's space, or a subspace of it such as `V.sub(0)`.
        facets: One side, such as `domain.boundary("left")`.
        partners: The other side.

    Attributes:
        translation: The vector from the first side to the second.

    Example:
        >>> from dolfinx import fem
        >>> cell = invopt.rectangle((2.0, 1.0), 4)
        >>> V = fem.functionspace(cell.mesh, ("Lagrange", 1))
        >>> sides = invopt.Periodic(V, cell.boundary("left"), cell.boundary("right"))
        >>> print(sides.translation[0])
        2.0
    """

    def __init__(self, V: fem.FunctionSpace, facets: ArrayLike, partners: ArrayLike) -> None:
        check_space(V, "Periodic")
        element = V.ufl_element()
        if holds_numbers(V) or not all(part in ufl.H1 for part in _leaves(element)):
            raise InputError(
                f"Periodic needs a continuous Lagrange space, not {element.family_name}. In a "
                "mixed space, give it each part V.sub(i) that is to be periodic."
            )
        self.space, mesh = V, leave_to_collector(V.mesh)
        size = mesh.comm.allreduce(
            np.ptp(mesh.geometry.x, axis=0).max() if mesh.geometry.x.size else 0, MPI.MAX
        )
        self._facets, self._slack = (facets, partners), _SAME_PLACE * size
        sides = [_on_side(V, given) for given in (facets, partners)]
        pairs = []
        for (first, here), (second, there) in zip(*sides, strict=True):
            self.translation, order = _matched(here, there, self._slack)
            pairs.append([first, second[order]])
        self.pairs = np.hstack(pairs)

    def check_of(self, displacement: fem.Function) -> Callable[[], None]:
        """A check that the sides still match when the mesh has this displacement. Collective."""
        space = displacement.function_space
        pairs = Periodic(space, *self._facets).pairs
        own = global_entries(space)[: owned_size(space)]
        is_own = np.isin(pairs, own)

        def check() -> None:
            moves = np.zeros(pairs.shape)
            moves[is_own] = displacement.x.array[np.searchsorted(own, pairs[is_own])]
            here, there = total(space.mesh.comm, moves).reshape(2, space.value_size, -1)
            if np.ptp(there - here, axis=1).max() > self._slack:
                raise InputError(
                    "The Shape moves the two sides of a Periodic condition differently, so they no "
                    "longer match. List both as `fixed`, or move both alike."
                )

        return check


def ties_of(
    space: fem.FunctionSpace, conditions: Sequence[Periodic], held: np.ndarray
) -> Ties | None:
    """Which entries of a whole space take the value of which others. Collective.

    Entries that are linked by any chain of pairs, as the corners of a cell are, form a group with
    one leader. That is an entry with a Dirichlet value if there is any, and else the one on the
    first sides. An entry with a Dirichlet value never follows another.
    """
    if not conditions:
        return None
    from scipy.sparse.csgraph import connected_components

    entries, pairs = np.unique(np.hstack([c.pairs for c in conditions]), return_inverse=True)
    links = sparse.coo_array((np.ones(pairs.size // 2), pairs.reshape(2, -1)), (len(entries),) * 2)
    groups = connected_components(links, directed=False)[1]
    is_held = np.isin(entries, global_entries(space)[held])
    space.mesh.comm.Allreduce(MPI.IN_PLACE, is_held, op=MPI.LOR)
    ranked = np.lexsort((np.bincount(links.col, minlength=len(entries)), ~is_held, groups))
    leaders = entries[ranked[np.unique(groups[ranked], return_index=True)[1]]][groups]
    follows = (leaders != entries) & ~is_held
    return Ties(entries[follows], leaders[follows])


def _leaves(element: ufl.AbstractFiniteElement) -> list:
    return [leaf for part in element.sub_elements for leaf in _leaves(part)] or [element]


def _on_side(space: fem.FunctionSpace, facets: ArrayLike) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each component, the global entries on some facets with their positions, on all ranks."""
    mesh = space.mesh
    on_facets = entries_on(space, mesh.topology.dim - 1, facets, "Periodic")[1]
    numbers, found = global_entries(space), []
    for component in np.ndindex(*space.value_shape):
        element, dofs_of = scalar_part(space, component)
        dofs = dofs_of(slice(None))
        cells, nodes = np.nonzero(np.isin(dofs, on_facets))
        places = Sites(mesh, cells, nodal_points(element)[nodes]).coordinates
        everywhere = mesh.comm.allgather((numbers[dofs[cells, nodes]], places))
        entries, places = map(np.concatenate, zip(*everywhere, strict=True))
        entries, first = np.unique(entries, return_index=True)
        found.append((entries, places[first]))
    return found


def _matched(here: np.ndarray, there: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """The translation between two sets of points, and for each of the first its partner."""
    from scipy.spatial import KDTree

    if not (len(here) and len(there)):
        raise InputError("A side of a Periodic condition has no facets.")
    advice = (
        "One side must be the other moved by a translation, node for node. Mesh both alike, as "
        "Gmsh's setPeriodic does."
    )
    if len(here) != len(there):
        raise InputError(
            f"The sides of a Periodic condition do not match: they have {len(here)} and "
            f"{len(there)} nodes. {advice}"
        )
    translation = there.min(axis=0) - here.min(axis=0)
    if np.linalg.norm(translation) <= slack:
        raise InputError(f"The two sides of a Periodic condition lie at the same place. {advice}")
    gaps, order = KDTree(there).query(here + translation)
    if gaps.max() > slack or len(set(order)) < len(order):
        raise InputError(
            "The sides of a Periodic condition do not match: the node at "
            f"{tuple(here[gaps.argmax()].round(12).tolist())} is {gaps.max():.3g} from the nearest "
            f"partner, after a translation by {tuple(translation.round(12).tolist())}. {advice}"
        )
    return translation, order
