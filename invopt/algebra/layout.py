"""Numbers the unknowns of a linear system, over one or several spaces and over the ranks.

Operators work on *local arrays*: those of the spaces end to end, ghosts included. Solvers work on
this rank's *unknowns*. An entry has no unknown of its own if another rank owns it, if a periodic
condition ties it to another entry, or if it has been condensed out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

from invopt.algebra.linear_map import LinearMap, placement
from invopt.algebra.operators import Array, Combination, Operator
from invopt.algebra.spaces import Ghosts, global_size, local_size, owned_size
from invopt.ranks import anywhere, total

import numpy as np
from dolfinx import common, fem, la
from scipy import sparse

_GHOST_EXCHANGE_TAG = 1701  # any MPI tag that DOLFINx does not use itself


@dataclass(frozen=True)
class Ties:
    """Entries of a space that copy others, by their global numbers and alike on all ranks."""

    followers: np.ndarray
    leaders: np.ndarray


@dataclass(frozen=True)
class Kept:
    """The owned entries of a space that stay unknowns, in the order of the space `like`, if any."""

    entries: np.ndarray
    like: fem.FunctionSpace | None = None


class Layout:
    """Goes between local arrays and unknowns. Making one, `collect` and `spread` are collective.

    Args:
        ties: For each space, or None.
        kept: For each space, or None for all its entries.

    Attributes:
        size: The length of a local array.
        parts: Where each space lies in a local array.
        owned, total: The number of unknowns on this rank, and on all.
        block: The unknowns come in groups of so many, one for each node.
        is_plain: There is one space, and its owned entries are the unknowns.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace],
        ties: Sequence[Ties | None] | None = None,
        kept: Sequence[Kept | None] | None = None,
    ) -> None:
        self.spaces, self.comm = spaces, spaces[0].mesh.comm
        self.ties, kept = ties or [None] * len(spaces), kept or [None] * len(spaces)
        ends = list(accumulate(map(local_size, spaces), initial=0))
        self.size, self.parts = ends[-1], [slice(*pair) for pair in pairwise(ends)]
        self.is_plain = len(spaces) == 1 and self.ties[0] is None and kept[0] is None
        self._nodes: tuple[fem.FunctionSpace, np.ndarray | slice] | None = None
        if self.is_plain:
            self._ghosts = Ghosts(spaces[0])
            self.owned, self.total = self._ghosts.owned, global_size(spaces[0])
            self.entries: np.ndarray | slice = slice(self.owned)
            self.block = spaces[0].dofmap.index_map_bs
            self._nodes = spaces[0], slice(self.owned // self.block)
        else:
            self._number(kept)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The global number of each local entry's unknown, or -1 if it has none."""
        return global_entries(self.spaces[0])

    def split(self, array: Array) -> list[Array]:
        if array is None or len(self.parts) == 1:
            return [array] * len(self.parts)
        return [array[part] for part in self.parts]

    def join(self, arrays: Sequence[Array]) -> Array:
        if len(arrays) == 1 or all(array is None for array in arrays):
            return arrays[0]
        pairs = zip(arrays, self.parts, strict=True)
        return np.concatenate([np.zeros(p.stop - p.start) if a is None else a for a, p in pairs])

    def joined(self, parts: Sequence[tuple[int, Operator]]) -> Operator:
        """The sum of operators as a local array. Each gives an array of the space it names."""
        if len(self.parts) == 1:
            return parts[0][1] if len(parts) == 1 else Combination([(o, None) for _, o in parts])
        entries = np.arange(self.size)
        return Combination([(o, placement(entries[self.parts[i]], self.size)) for i, o in parts])

    def own(self, primal: np.ndarray) -> np.ndarray:
        """The values of this rank's unknowns."""
        return primal[self.entries]

    def positions(self, entries: np.ndarray) -> np.ndarray:
        """Which of this rank's unknowns belong to some of the local entries."""
        is_chosen = np.zeros(self.size, dtype=bool)
        is_chosen[entries] = True
        return np.flatnonzero(is_chosen[self.entries])

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """The primal array with these unknowns. Entries that have none are zero."""
        if self.is_plain:
            return self._ghosts.spread(owned)
        self._vector.array[: self.owned] = owned
        self._vector.scatter_forward()
        return self._spreading @ self._vector.array

    def collect(self, dual: np.ndarray) -> np.ndarray:
        """The transpose of `spread`: each unknown's sum over its entries on all ranks."""
        if self.is_plain:
            return self._ghosts.collect(dual)
        self._vector.array[:] = self._collecting @ dual
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self.owned].copy()

    def free_part(self, dual: np.ndarray, held: np.ndarray) -> np.ndarray:
        """`collect`, with zeros at the `positions` that Dirichlet conditions hold."""
        owned = self.collect(dual).copy()
        owned[held] = 0.0
        return owned

    def coordinates(self) -> np.ndarray | None:
        """Those of this rank's nodes, if the unknowns could be a displacement."""
        if self._nodes is None or not 1 < self.block == self._nodes[0].mesh.geometry.dim:
            return None
        return self._nodes[0].tabulate_dof_coordinates()[self._nodes[1], : self.block]

    def _number(self, kept: Sequence[Kept | None]) -> None:
        comm, chosen, sources = self.comm, [], []
        for space, ties, own in zip(self.spaces, self.ties, kept, strict=True):
            own = own or Kept(np.arange(owned_size(space)), space)
            is_free = ~np.isin(own.entries + _first(space), ties.followers if ties else [])
            chosen.append(own.entries[is_free])
            if anywhere(comm, own.entries.size):
                sources.append((own.like, is_free))
        self.entries = np.concatenate(
            [c + p.start for c, p in zip(chosen, self.parts, strict=True)]
        )
        self.owned, self.block = len(self.entries), 1
        if len(sources) == 1 and (like := sources[0][0]) is not None:
            is_free = sources[0][1].reshape(-1, like.dofmap.index_map_bs)
            if not anywhere(comm, np.any(is_free != is_free[:, :1])):
                self.block, self._nodes = is_free.shape[1], (like, np.flatnonzero(is_free[:, 0]))

        starts = np.cumsum([0, *comm.allgather(self.owned)])
        self.total, first = int(starts[-1]), starts[comm.rank]
        firsts = accumulate(map(len, chosen), initial=first)
        self.numbers = np.concatenate(list(map(_numbered, self.spaces, self.ties, chosen, firsts)))
        is_own = (self.numbers >= first) & (self.numbers < first + self.owned)
        ghosts = np.unique(self.numbers[~is_own & (self.numbers >= 0)])
        owners = (np.searchsorted(starts, ghosts, side="right") - 1).astype(np.int32)
        index_map = common.IndexMap(comm, self.owned, ghosts, owners, _GHOST_EXCHANGE_TAG)
        self._vector = la.vector(index_map, 1)
        among_ghosts = self.owned + np.searchsorted(ghosts, self.numbers)
        entries = np.flatnonzero(self.numbers >= 0)
        places = np.where(is_own, self.numbers - first, among_ghosts)[entries]
        shape = self._vector.array.size, self.size
        self._collecting = sparse.csr_array((np.ones(len(entries)), (places, entries)), shape)
        self._spreading = self._collecting.T


class Tying(LinearMap):
    """Gives each tied entry of a space the value of its leader. Collective."""

    def __init__(self, space: fem.FunctionSpace, ties: Ties) -> None:
        self.layout = Layout([space], [ties])

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self.layout.spread(self.layout.own(values))

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        dual = np.zeros(self.layout.size)
        dual[self.layout.entries] = self.layout.collect(weights)
        return dual


def global_entries(space: fem.FunctionSpace) -> np.ndarray:
    """The global number of each entry of a space's local array."""
    nodes, block = space.dofmap.index_map, space.dofmap.index_map_bs
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    return (block * numbers[:, None] + np.arange(block)).ravel()


def _first(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.local_range[0] * space.dofmap.index_map_bs


def _numbered(
    space: fem.FunctionSpace, ties: Ties | None, chosen: np.ndarray, first: int
) -> np.ndarray:
    """The number of each local entry's unknown, if those `chosen` are numbered from `first`."""
    numbers = np.full(owned_size(space), -1.0)
    numbers[chosen] = first + np.arange(len(chosen))
    if ties is not None:
        leaders, followers = ties.leaders - _first(space), ties.followers - _first(space)
        leads, follows = ((e >= 0) & (e < len(numbers)) for e in (leaders, followers))
        led = np.zeros(len(leaders))
        led[leads] = numbers[leaders[leads]]
        numbers[followers[follows]] = total(space.mesh.comm, led)[follows]
    return Ghosts(space).spread(numbers).astype(np.int64)
