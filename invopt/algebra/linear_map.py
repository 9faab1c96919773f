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
    """The base class for a linear map of your own, from a parameter's values to a `MappedField`.

    Use it for a parameterization that UFL cannot express, such as a filter or a Fourier series.
    Define `apply` and `transpose`, and invopt has all derivatives. It tests the two against each
    other.

    Both work on flat arrays, as one rank sees them. Each rank has all entries of a number
    parameter, and of a field those of its `.x.array`, ghosts included. `apply` fills all of this
    rank's entries of the result, and `transpose` is the plain transpose of that. invopt does the
    sums over the ranks.

    Attributes:
        t: The model's time constant, if the map reads it.

    Example:
        >>> import numpy as np
        >>> class RunningSum(invopt.LinearMap):
        ...     def apply(self, values):
        ...         return np.cumsum(values)
        ...
        ...     def transpose(self, weights):
        ...         return np.cumsum(weights[::-1])[::-1]
        >>> mesh = invopt.interval(1.0, 4).mesh
        >>> increments = invopt.Parameter("increments", mesh, [1.0, 2.0, 3.0])
        >>> print(invopt.MappedField(mesh, increments, RunningSum()).x.array)
        [1. 3. 6.]
    """

    t: fem.Constant | None = None
    # For maps that leave their argument alone, return a new array, and fail on all ranks or none.
    _is_trusted = False

    @abstractmethod
    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return the product of the map's matrix M with an array.

        Args:
            values: The entries of the source. Leave them unchanged.
        """

    @abstractmethod
    def transpose(self, weights: np.ndarray) -> np.ndarray:
        """Return the product of the transpose of M with an array.

        Args:
            weights: One number for each entry of the result of `apply`. Leave them unchanged.
        """

    def time_derivative(self) -> "LinearMap":
        """Return the map dM/dt. Only a map that reads `t` and sets Dirichlet values needs it."""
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
