"""Losses: the scalar functions, such as a sum of squares, that turn samples into a term.

`slope` is the gradient in the samples, and `curvature` the Hessian times a change. `value` is
analytic in complex samples, as the complex step needs.
"""

from collections.abc import Callable
from typing import Any, Protocol

from invopt.algebra.assembly import LocalMatrix
from invopt.ranks import total

import numpy as np
from mpi4py import MPI


class Loss(Protocol):
    """`value` is this rank's share. `degree` is the polynomial degree, or infinity."""

    degree: float

    def value(self, index: int, block: np.ndarray) -> Any: ...

    def slope(self, index: int, block: np.ndarray) -> np.ndarray: ...

    def curvature(self, index: int, block: np.ndarray, change: np.ndarray) -> np.ndarray: ...


class Plain:
    """The samples themselves are the term."""

    degree = 1.0

    def value(self, index: int, block: np.ndarray) -> Any:
        return block.sum()

    def slope(self, index: int, block: np.ndarray) -> np.ndarray:
        return np.ones_like(block)

    def curvature(self, index: int, block: np.ndarray, change: np.ndarray) -> np.ndarray:
        return np.zeros_like(block)


class Squares:
    """Half the sum of squared residuals (sample - datum) / sigma over this rank's rows.

    Args:
        data: Gives the present data and their sigma.
        huber: Beyond this size, a residual counts linearly.
        whitening: For correlated noise, the matrix that makes those residuals independent.
    """

    def __init__(
        self, data: Callable[[], tuple[Any, Any]], huber: float | None = None, whitening: Any = None
    ) -> None:
        self._data, self._huber, self._whitening = data, huber, whitening
        self.degree = 2.0 if huber is None else np.inf

    def value(self, index: int, block: np.ndarray) -> Any:
        residual, limited, _ = self._residuals(block)
        return limited @ (residual - 0.5 * limited)

    def slope(self, index: int, block: np.ndarray) -> np.ndarray:
        _, limited, sigma = self._residuals(block)
        return self._transposed(limited) / sigma

    def curvature(self, index: int, block: np.ndarray, change: np.ndarray) -> np.ndarray:
        sigma = self._data()[1]
        change = self._whitened(change / sigma)
        if self._huber is not None:
            residual, limited, _ = self._residuals(block)
            change = np.where(residual == limited, change, 0.0)
        return self._transposed(change) / sigma

    def _whitened(self, values: np.ndarray) -> np.ndarray:
        return values if self._whitening is None else self._whitening @ values

    def _transposed(self, values: np.ndarray) -> np.ndarray:
        return values if self._whitening is None else self._whitening.T @ values

    def _residuals(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        data, sigma = self._data()
        residual = self._whitened((block - data) / sigma)
        if self._huber is None:
            return residual, residual, sigma
        edge = np.copysign(self._huber, residual.real)
        return residual, np.where(np.abs(residual.real) > self._huber, edge, residual), sigma


class OfTotals:
    """A loss on samples of which each rank has only a share. Collective."""

    def __init__(self, loss: Loss, comm: MPI.Comm) -> None:
        self._loss, self._comm, self.degree = loss, comm, loss.degree

    def value(self, index: int, block: np.ndarray) -> Any:
        return self._loss.value(index, total(self._comm, block)) * (self._comm.rank == 0)

    def slope(self, index: int, block: np.ndarray) -> np.ndarray:
        return self._loss.slope(index, total(self._comm, block))

    def curvature(self, index: int, block: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self._loss.curvature(index, total(self._comm, block), total(self._comm, change))


class FieldSquares:
    """Half the squared L2 distance of each block from its own field of data."""

    degree = 2.0

    def __init__(self, mass: Callable[[], LocalMatrix], data: Callable[[int], np.ndarray]) -> None:
        self._mass, self._data = mass, data

    def value(self, index: int, block: np.ndarray) -> Any:
        residual = block - self._data(index)
        return 0.5 * (residual @ self._mass().times(residual))

    def slope(self, index: int, block: np.ndarray) -> np.ndarray:
        return self._mass().times(block - self._data(index))

    def curvature(self, index: int, block: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self._mass().times(change)
