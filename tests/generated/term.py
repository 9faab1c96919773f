"""One term of a random objective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class Term:
    """Its value is `loss(sample(outputs) - data)`, where `outputs` has a row for each step.

    Attributes:
        piece: invopt's term. For the oracle, a function that gives the output at the present step.
        noise: If given, the data are simulated: the oracle's samples at the start, plus this.
        has_rows: Whether it is a sum over measurements, with this `sigma` if any.
        lower: The Cholesky factor of their stated covariance, or the identity if none is stated.
        prior_of: The unknown that it regularises.
        is_logarithmic: Whether it does so in the logarithm.
        is_flat: Whether it leaves the level of a field free.
    """

    piece: Callable
    sample: Callable = lambda outputs: outputs[-1]
    loss: Callable = np.sum
    name: str = ""
    weight: float = 1.0
    noise: np.ndarray | None = None
    data: np.ndarray | float = 0.0
    has_rows: bool = False
    sigma: np.ndarray | None = None
    lower: np.ndarray | None = None
    prior_of: object = None
    is_logarithmic: bool = False
    is_flat: bool = False

    def value(self, samples):
        return self.weight * self.loss(samples - self.data)
