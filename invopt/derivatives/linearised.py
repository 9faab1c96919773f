"""The derivatives of the objective's losses, from the change of their samples along tangents.

For a misfit |r|^2 / 2 the changes are the columns of the Jacobian J of the residuals r. The slopes
are then J'r, and the curvature is Gauss-Newton's J'J. All results are this rank's share.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from invopt.objectives.observer import Observer, Samples

import numpy as np


@dataclass(frozen=True)
class Linearised:
    """A weighted sum of terms, with their samples linearised at one point.

    Attributes:
        terms: The place, the observer and the weight of each.
        changes: For each tangent, that of the samples, by the term's place.
    """

    terms: Sequence[tuple[int, Observer, float]]
    samples: Sequence[Samples]
    changes: Sequence[Mapping[int, Samples]]

    def slopes(self) -> np.ndarray:
        shares = np.zeros(len(self.changes))
        for index, observer, weight in self.terms:
            slopes = observer.slopes(self.samples[index], weight)
            for block in range(len(self.samples[index])):
                shares += [change[index][block] @ slopes(block) for change in self.changes]
        return shares

    def curvature(self) -> np.ndarray:
        shares = np.zeros((len(self.changes), len(self.changes)))
        for index, observer, weight, block, changes in self._curved_blocks():
            samples = self.samples[index][block]
            curved = np.array([observer.loss.curvature(block, samples, c) for c in changes])
            shares += weight * (changes @ curved.T)
        return shares

    def deviation(self, step: np.ndarray, later: Sequence[Samples]) -> np.ndarray:
        """J'e, where e is what the tangents fail to predict of the samples after a step."""
        shares = np.zeros(step.size)
        for index, observer, weight, block, changes in self._curved_blocks():
            samples = self.samples[index][block]
            gap = later[index][block] - samples - step @ changes
            shares += weight * (changes @ observer.loss.curvature(block, samples, gap))
        return shares

    def _curved_blocks(self) -> Iterator[tuple[int, Observer, float, int, np.ndarray]]:
        """Each block of samples whose loss is not linear, with a row for each tangent."""
        for index, observer, weight in self.terms:
            for block in range(len(self.samples[index]) if observer.loss.degree > 1 else 0):
                changes = np.array([change[index][block] for change in self.changes])
                yield index, observer, weight, block, changes
