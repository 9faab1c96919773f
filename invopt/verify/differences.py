"""Finite differences of a function along a line, with an estimate of their own error.

Truncation spoils long steps and round-off spoils short ones. So the differences are taken at nine
steps, and the step counts whose result is closest to that of the next.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

STEPS = 10.0 ** -np.arange(2, 11)
_ONLY_NOISE = STEPS < 2e-8  # the square of such a step is below the round-off
_NEAR = int(np.argmin(np.abs(STEPS - 1e-5)))
_SIGNAL = 30  # a change this many times the measured round-off is taken as real


class Estimate(NamedTuple):
    value: float
    uncertainty: float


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
        seen = [*self._curvature_sizes[_ONLY_NOISE], *scatter[_ONLY_NOISE][1:]]
        return float(np.nanmax([*seen, np.finfo(float).eps * self.size]))

    @property
    def is_flat(self) -> bool:
        """Whether no step changes more than round-off does."""
        return not np.any(np.abs(self.values - self.start) > _SIGNAL * self.noise)

    def confirmed_slopes(self) -> list[Estimate]:
        return _confirmed(self.slopes, 2 * self.noise / STEPS)

    def confirmed_gaps(self, derivative: "Line") -> list[Estimate]:
        """By how much its curvature differs from the slope of what should be its derivative.

        There is no answer if the steps already disagree about a slope.
        """
        if len(self.confirmed_slopes()) > 1 or len(derivative.confirmed_slopes()) > 1:
            return []
        noise = 4 * self.noise / STEPS**2 + 2 * derivative.noise / STEPS
        return _confirmed(self._second_differences / STEPS**2 - derivative.slopes, noise)

    def remainders(self, slope: float, curvature: float = 0.0) -> np.ndarray:
        """What Taylor's expansion leaves over, for each step."""
        return np.abs(self.values[:, 0] - self.start - STEPS * slope - STEPS**2 * curvature / 2)

    def rate(self, slope: float, curvature: float = 0.0) -> float | None:
        """The order at which the remainder falls just before it is lost in the round-off."""
        remainders = self.remainders(slope, curvature)
        is_seen = remainders > _SIGNAL * self.noise
        pairs = np.flatnonzero(is_seen[:-1] & is_seen[1:])
        if not pairs.size:
            return None
        return float(np.log10(remainders[pairs[-1]] / remainders[pairs[-1] + 1]))

    def has_kink(self) -> bool:
        """Whether the slopes on the two sides stay apart as the step shrinks."""
        far, near = self._curvature_sizes[_NEAR - 1 : _NEAR + 1]
        return bool(near > _SIGNAL * self.noise and near > 0.05 * far)

    @cached_property
    def _second_differences(self) -> np.ndarray:
        weights = (1.0, 1.0) if self.multiples == (1, -1) else (-2.0, 1.0)
        return (self.values - self.start) @ weights

    @cached_property
    def _curvature_sizes(self) -> np.ndarray:
        """The sizes of the second differences. If J is smooth, they fall a hundredfold per step."""
        return np.abs(self._second_differences)


def _confirmed(values: np.ndarray, noise: np.ndarray) -> list[Estimate]:
    """The value that the next step confirms best, or NaN, and the best of any that contradict it.

    Long steps agree with one another if they all pass over a narrow peak. So do short ones, if a
    solver with a loose tolerance does not notice them.
    """
    values, uncertainties = values[:-1], 10 * (np.abs(np.diff(values)) + noise[:-1])
    best, *others = (
        Estimate(float(values[i]), float(uncertainties[i])) for i in np.argsort(uncertainties)
    )
    conflicting = [
        other
        for other in others
        if abs(other.value - best.value) > other.uncertainty + best.uncertainty
    ]
    return [best, *conflicting[:1]]
