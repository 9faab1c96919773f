"""Noise that the user states to be correlated, and the histories along which noise may be."""

from typing import Any

from invopt.data.measurements import Measurements
from invopt.errors import InputError
from invopt.parameters.checks import positive
from invopt.reals import real_array

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

_ASYMMETRY = 1e-6  # of a correlation. A matrix that was read from a file has few digits.


class StatedNoise:
    """A misfit's correlation time or covariance, if it has either.

    Attributes:
        sigma: The standard deviations that a covariance implies, or None.
    """

    def __init__(
        self, data: Measurements, correlation_time: float | None, covariance: ArrayLike | None
    ) -> None:
        self._data, self._time, self._correlations, self.sigma = data, None, None, None
        if correlation_time is not None and covariance is not None:
            raise InputError("Give a misfit a `correlation_time` or a `covariance`, but not both.")
        if correlation_time is not None:
            self._time = positive(correlation_time, "The correlation time")
            if data.times is None or len(histories(data.points, data.times, data.names)) == len(
                data
            ):
                raise InputError(
                    f"A correlation time links the readings of one sensor, but no sensor of "
                    f"'{data.name}' is read at several times. Give a `covariance` instead."
                )
        if covariance is not None:
            sigma, self._correlations = _split(covariance, data.values.size)
            self.sigma = sigma.reshape(data.values.shape)

    def present_sigma(self) -> np.ndarray | None:
        return self._data.sigma if self.sigma is None else self.sigma

    def whitening(self, used: np.ndarray) -> Any:
        """The matrix that makes residual / sigma of some rows independent, or None if it is."""
        width = self._data.values.size // len(self._data)
        if self._correlations is not None:
            from scipy.linalg import solve_triangular

            kept = np.repeat(used, width)
            lower = np.linalg.cholesky(self._correlations[np.ix_(kept, kept)])
            return solve_triangular(lower, np.eye(len(lower)), lower=True)
        if self._time is None:
            return None
        # With a correlation of exp(-dt / time), a reading depends on the one before it alone.
        data = self._data[used]
        assert data.times is not None
        before = np.arange(len(data))
        for rows in histories(data.points, data.times, data.names):
            before[rows[1:]] = rows[:-1]
        gaps = (data.times - data.times[before]) / self._time
        gaps[before == np.arange(len(data))] = np.inf
        new = np.sqrt(-np.expm1(-2 * gaps))
        carried = sparse.csr_array(
            (np.exp(-gaps) / new, before, np.arange(len(data) + 1)), shape=(len(data),) * 2
        )
        return sparse.kron(sparse.diags_array(1 / new) - carried, sparse.eye_array(width), "csr")


def sensor_numbers(count: int, points: np.ndarray | None, names: np.ndarray | None) -> np.ndarray:
    """For each row, the number of its sensor. Sensors count in the order of their first rows."""
    keys = [np.zeros(count), *(() if points is None else points.T)]
    keys += [] if names is None else [np.unique(names, return_inverse=True)[1]]
    order = np.lexsort(keys)
    is_new = np.append(True, np.diff(np.array(keys)[:, order]).any(axis=0))
    numbers = np.empty(count, dtype=int)
    numbers[order] = np.argsort(np.argsort(order[is_new]))[np.cumsum(is_new) - 1]
    return numbers


def histories(
    points: np.ndarray | None, times: np.ndarray, names: np.ndarray | None
) -> list[np.ndarray]:
    """The rows of each sensor, in the order of time.

    Rows that share their place, name and time are taken for different sensors.
    """
    sensors, position = sensor_numbers(len(times), points, names), np.arange(len(times))
    order = np.lexsort([times, sensors])
    is_new = np.append(True, (np.diff(sensors[order]) != 0) | (np.diff(times[order]) != 0))
    repeat = position - np.maximum.accumulate(position * is_new)
    keys = repeat * len(times) + sensors[order]
    regrouped = np.argsort(keys, kind="stable")
    return np.split(order[regrouped], np.flatnonzero(np.diff(keys[regrouped])) + 1)


def _split(covariance: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations and the correlations of a user's matrix."""
    matrix = covariance.toarray() if sparse.issparse(covariance) else covariance
    matrix = real_array(matrix, "The covariance")
    if matrix.shape != (count, count):
        raise InputError(
            f"The covariance has shape {matrix.shape}, but needs a row and a column for each of "
            f"the {count} measured values."
        )
    if not (np.isfinite(matrix).all() and (matrix.diagonal() > 0).all()):
        raise InputError("The covariance must be finite, with variances above zero.")
    sigma = np.sqrt(matrix.diagonal())
    correlations = matrix / np.outer(sigma, sigma)
    if abs(correlations - correlations.T).max() > _ASYMMETRY:
        raise InputError("The covariance must be symmetric.")
    try:
        np.linalg.cholesky(correlations)
    except np.linalg.LinAlgError:
        raise InputError(
            "The covariance is not positive definite, so it claims that some combination of the "
            "readings has no noise. Add the variance of independent noise to its diagonal."
        ) from None
    return sigma, correlations
