"""Linear maps with a transpose: the one concept for what UFL cannot express."""

from abc import ABC, abstractmethod
from typing import Any

from invopt.algebra.spaces import Ghosts
from invopt.errors import InputError
from invopt.ranks import total

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from scipy import sparse


class LinearMap(ABC):
    """A linear map between flat arrays, as one rank sees them.

    Each rank has all entries of a number parameter, and of a field those of its `.x.array`, ghosts
    included. `apply` fills all of this rank's entries of the result, and `transpose` is the plain
    transpose of that. invopt does the sums over the ranks.

    Attributes:
        t: The model's time constant, if the map reads it.
    """

    t: fem.Constant | None = None
    # For maps that leave their argument alone, return a new array, and fail on all ranks or none.
    _is_trusted = False

    @abstractmethod
    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return M values, and leave `values` as it is."""

    @abstractmethod
    def transpose(self, weights: np.ndarray) -> np.ndarray:
        """Return M' weights, and leave `weights` as it is."""

    def time_derivative(self) -> "LinearMap":
        """Return dM/dt. Only a map that reads `t` and sets boundary values may be asked."""
        raise InputError(
            f"The model starts from the rate of its Dirichlet values, so {type(self).__name__} "
            "needs a method time_derivative() that returns the map dM/dt."
        )


class MatrixMap(LinearMap):
    """A dense or sparse matrix, or a SciPy linear operator."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self._transposed = matrix, matrix.T
        self._is_trusted = isinstance(matrix, np.ndarray) or sparse.issparse(matrix)

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self.matrix @ values

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        return self._transposed @ weights


class GhostSum(LinearMap):
    """Adds up the ranks' shares of each entry. It is its own transpose, and collective."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._ghosts = Ghosts(space)

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self._ghosts.summed(values)

    transpose = apply  # type: ignore[assignment]


class RankSum(LinearMap):
    """Adds up the ranks' shares. It is its own transpose, and collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def apply(self, values: np.ndarray) -> np.ndarray:
        return total(self._comm, values)

    transpose = apply  # type: ignore[assignment]


def placement(positions: np.ndarray, size: int, factors: np.ndarray | float = 1.0) -> MatrixMap:
    """The map that adds entry i of an array, times a factor, to `positions[i]` of a longer one."""
    count = len(positions)
    entries = np.broadcast_to(factors, count).astype(float)
    return MatrixMap(sparse.csc_array((entries, positions, np.arange(count + 1)), (size, count)))
