"""A point from which to make trial steps, and to which to come back."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from invopt.algebra.operators import Variable
from invopt.derivatives.reduced import Reduced
from invopt.derivatives.reduced_model import ReducedModel

import numpy as np


class Anchor:
    """The parameters' present values, with the solution that belongs to them. Collective.

    A nonlinear steady model starts from its last solution. So after a step past a fold it would
    stay on the other branch, even with the old values put back.
    """

    def __init__(self, reduced: Reduced) -> None:
        reduced.values()
        self._design, self._values = reduced.design, reduced.design.read()
        self._solutions: dict[Variable, np.ndarray] = {}
        reduced.by_term([], self._keep_solution)

    def move(self, step: np.ndarray | float = 0.0) -> None:
        """Put the parameters this far from the anchor, with its solution as Newton's guess."""
        for state, solution in self._solutions.items():
            state.set(solution)
        self._design.write(self._values + step)

    def _keep_solution(self, model: ReducedModel, _: Sequence[np.ndarray]) -> np.ndarray:
        self._solutions |= {y: y.storage.copy() for y in model.stepper.first_guesses()}
        return np.zeros((0, len(model.terms)))


@contextmanager
def anchored(reduced: Reduced) -> Iterator[Anchor]:
    """Put the parameters back afterwards and, unless there was an error, their solution."""
    anchor = Anchor(reduced)
    try:
        yield anchor
    finally:
        anchor.move()
    reduced.values()
