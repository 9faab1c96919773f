"""What the values of a function along a line say about its slope, and how surely."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

STEPS = 10.0 ** -np.arange(2, 11)
_ONLY_NOISE = STEPS < 2e-8  # the square of such a step is below the round-off
_NEAR = int(np.argmin(np.abs(STEPS - 1e-5)))


@dataclass(frozen=True)
class Line:
    """A function at the start and at two multiples of each step. NaN marks a failed solve.

    Attributes:
        values: One row for each step.
        size: Of the numbers that were added up to give a value.
    """

    start: float
    values: np.ndarray
    multiples: tuple[int, int]
    size: float

    @cached_property
    def slopes(self) -> np.ndarray:
        """Second-order differences, for each step."""
        weights = (0.5, -0.5) if self.multiples == (1, -1) else (2.0, -0.5)
        return (self.values - self.start) @ weights / STEPS

    @cached_property
    def noise(self) -> float:
        """The round-off in a value. It is measured without any derivative, right or wrong."""
        scatter = np.abs(np.diff(self.slopes, prepend=np.nan)) * STEPS
        seen = [*self._bends[_ONLY_NOISE], *scatter[_ONLY_NOISE][1:]]
        return float(np.nanmax([*seen, np.finfo(float).eps * self.size]))

    def best(self) -> tuple[float, float]:
        """The slope that the next step confirms best, and its uncertainty. NaN if there is none."""
        doubt = np.abs(np.diff(self.slopes)) + 2 * self.noise / STEPS[:-1]
        if np.isnan(doubt).all():
            return np.nan, np.nan
        index = np.nanargmin(doubt)
        return float(self.slopes[index]), float(doubt[index])

    def remainders(self, slope: float, curvature: float = 0.0) -> np.ndarray:
        """What Taylor's expansion leaves over, for each step."""
        return np.abs(self.values[:, 0] - self.start - STEPS * slope - STEPS**2 * curvature / 2)

    def rate(self, slope: float, curvature: float = 0.0) -> float | None:
        """The order at which the remainder falls just before it is lost in the round-off."""
        remainders = self.remainders(slope, curvature)
        is_seen = remainders > 30 * self.noise
        pairs = np.flatnonzero(is_seen[:-1] & is_seen[1:])
        if not pairs.size:
            return None
        return float(np.log10(remainders[pairs[-1]] / remainders[pairs[-1] + 1]))

    def has_kink(self) -> bool:
        """Whether the slopes on the two sides stay apart as the step shrinks."""
        far, near = self._bends[_NEAR - 1 : _NEAR + 1]
        return bool(near > 30 * self.noise and near > 0.05 * far)

    @cached_property
    def _bends(self) -> np.ndarray:
        """Second differences. They fall a hundredfold from step to step where all is smooth."""
        weights = (1.0, 1.0) if self.multiples == (1, -1) else (-2.0, 1.0)
        return np.abs((self.values - self.start) @ weights)
