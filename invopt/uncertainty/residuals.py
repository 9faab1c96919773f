"""Measures the residuals of one misfit against sigma, the data's spread and their scatter."""

from functools import cached_property

from invopt.optimize.result import Residuals
from invopt.uncertainty.patterns import Correlation, Neighbours
from invopt.uncertainty.readings import Readings
from invopt.uncertainty.slips import centred
from invopt.uncertainty.terms import MEDIAN_OF_NORMAL

import numpy as np

_OUTLYING = 3.5  # in standard deviations. Noise exceeds it once in 2,000 readings.
_MOST_OUTLIERS = 1 / 3  # more than these are not outliers, but a model that misses the data
_FEWEST_PAIRS = 15  # with fewer, even a plain pattern is within the reach of chance


class Measures:
    """What the verdict needs to know of one misfit. Arrays have a column for each component.

    Attributes:
        scaled: The residuals, divided by any sigma, and freed of any stated correlation.
        outlying: Marks the values that lie far outside the noise.
        counted: Marks those that count. Under a robust loss, the outliers do not.
        spread: The standard deviation of the data. If they are too few or all alike, their RMS.
        share: The RMS of the residuals that count, over the spread.
    """

    def __init__(self, readings: Readings) -> None:
        self.readings, self.comparison = readings, (comparison := readings.comparison)
        self.name, self.has_sigma = comparison.name, comparison.sigma is not None
        shape = len(comparison.measured), -1
        measured, self._simulated = (
            values.reshape(shape) for values in (comparison.measured, comparison.simulated)
        )
        self.residuals = self._simulated - measured
        self.scaled = comparison.standardised(self.residuals.ravel()).reshape(shape)
        sizes = abs(self.scaled)
        noise = 1.0 if self.has_sigma else np.median(sizes) / MEDIAN_OF_NORMAL
        self.outlying = sizes > _OUTLYING * noise
        self.outlying &= self.outlying.mean() <= _MOST_OUTLIERS
        self.is_robust = bool(np.isfinite(readings.huber))
        self.counted = ~(self.outlying & self.is_robust)
        self.count = int(self.counted.sum())

        clean = np.where(self.counted, measured, self._simulated)
        self.has_spread = len(measured) > 2 and bool(centred(clean).any())
        self.spread = _rms(centred(clean) if self.has_spread else clean)
        self.rms = _rms(self.residuals[self.counted])
        self.share = self.rms / self.spread if self.spread else np.inf if self.rms else 0.0
        self.squares = float(np.sum(self.scaled[self.counted] ** 2))
        self.over_sigma = (self.squares / self.count) ** 0.5

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(len(self.scaled), self.comparison.points, self.comparison.times)

    @cached_property
    def _limited(self) -> np.ndarray:
        """A few spikes must not hide a pattern. Normal noise is cut off at 2.6 deviations."""
        limit = min(self.readings.huber, 2 * np.quantile(abs(self.scaled), 0.8) or np.inf)
        return np.clip(self.scaled, -limit, limit)

    @cached_property
    def pattern(self) -> Correlation:
        """The correlation of neighbouring residuals."""
        return self._neighbours.correlation(self._limited)

    @cached_property
    def lasting_pattern(self) -> Correlation | None:
        return self._neighbours.lasting_correlation(self._limited)

    @property
    def is_rough(self) -> bool | None:
        """Whether the data hold any noise. None if that cannot be told."""
        return self._neighbours.is_rough(self.scaled)

    @property
    def over_scatter(self) -> float:
        """The residuals' RMS over the scatter between neighbours. Noise gives 1."""
        scatter = self._neighbours.scatter(self.scaled * self.counted)
        return _rms(self.scaled * self.counted) / scatter if scatter else np.inf

    @property
    def would_show_pattern(self) -> bool:
        """Whether there are enough readings, close enough together to follow the model's shape."""
        shape = centred(self._simulated)
        is_resolved = not shape.any() or self._neighbours.correlation(shape).value > 0.5
        pairs = min(len(self._neighbours.first), len(shape)) * shape.shape[1]
        return pairs >= _FEWEST_PAIRS and is_resolved

    def worst_sensor(self) -> tuple[str, float] | None:
        """The name or place of one sensor among several that holds most of the misfit."""
        points, names = self.comparison.points, self.comparison.sensors
        if points is None:
            return None
        keys = points if names is None else names
        sensors, sensor_of = np.unique(keys, axis=0, return_inverse=True)
        sums = np.bincount(sensor_of, np.sum((self.scaled * self.counted) ** 2, axis=1))
        worst, share = sensors[sums.argmax()], float(sums.max() / sums.sum())
        if share < 0.5 + 1 / len(sensors):
            return None
        if names is not None:
            return f"The sensor {str(worst)!r}", share
        return f"The sensor at ({', '.join(f'{x:.4g}' for x in worst)})", share

    def summary(self) -> Residuals:
        """Of all values, outliers too."""
        return Residuals(
            name=self.name,
            unit=self.comparison.unit,
            count=self.residuals.size,
            rms=_rms(self.residuals),
            largest=float(abs(self.residuals).max()),
            spread=self.spread if self.has_spread else None,
            over_sigma=_rms(self.scaled) if self.has_sigma else None,
        )


def _rms(values: np.ndarray) -> float:
    return float(np.mean(values**2)) ** 0.5
