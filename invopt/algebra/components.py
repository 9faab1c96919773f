"""Norms and sums of an array, taken separately for each component of its space.

Components may have different units, as a displacement and a pressure do. A test of convergence on
the whole array would see only the one with the largest numbers.
"""

from invopt.algebra.layout import Layout
from invopt.algebra.spaces import local_size
from invopt.ranks import total

import numpy as np
from dolfinx import fem
from mpi4py import MPI


class Components:
    """The methods take arrays of this rank's unknowns, and are collective.

    Attributes:
        labels: The component of each unknown.
    """

    def __init__(self, layout: Layout) -> None:
        self._comm, self.count, labels = layout.comm, 0, []
        for space in layout.spaces:
            own, count = _labels(space)
            labels.append(self.count + own)
            self.count += count
        self.labels = layout.own(np.concatenate(labels))

    def largest(self, *arrays: np.ndarray) -> np.ndarray:
        """The largest magnitude of each array (row) in each component (column). NaN is infinite."""
        largest = np.zeros((len(arrays), self.count))
        owned = np.abs(arrays)
        owned[np.isnan(owned)] = np.inf
        for row, entries in zip(largest, owned, strict=True):
            np.maximum.at(row, self.labels, entries)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        return largest

    def sums(self, array: np.ndarray) -> np.ndarray:
        own = np.bincount(self.labels, array, self.count)
        return total(self._comm, own.astype(float))


def _labels(space: fem.FunctionSpace) -> tuple[np.ndarray, int]:
    """The component of each local entry, and their number."""
    labels, count = np.arange(local_size(space)) % space.dofmap.bs, space.dofmap.bs
    if space.ufl_element().is_mixed:
        count, parts = 0, [space]
        while parts:
            element = (part := parts.pop()).ufl_element()
            if element.is_mixed:
                parts += map(part.sub, range(part.num_sub_spaces))
            else:
                entries = part.dofmap.list
                labels[entries] = count + np.arange(entries.shape[1]) % element.block_size
                count += element.block_size
    return labels, count
