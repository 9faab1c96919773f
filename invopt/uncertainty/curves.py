"""Names the knots of curves and histories that the data do not determine."""

from collections.abc import Mapping

from invopt.optimize.result import Abscissa
from invopt.uncertainty.identifiability import hardly_determined
from invopt.uncertainty.labels import units_and_knots
from invopt.uncertainty.terms import Fit, Terms, listed

import numpy as np


class Curves:
    """The parameters of a fit that are numbers at knots. Arrays are in the dense order."""

    def __init__(self, problem: Fit) -> None:
        self._reduced, self._design = problem.reduced, (design := problem.reduced.design)
        knots: Mapping[str, Abscissa] = units_and_knots(problem)[1]
        self._curves = [
            (p.name, knots[p.name], design.dense_slices[p.name])
            for p in design.parameters
            if p.name in knots and not p.is_field
        ]

    def unreached_notes(self, unseen: np.ndarray, is_open: np.ndarray) -> list[str]:
        """Name the knots that are wholly unseen, and take their marks out of `unseen`."""
        notes = []
        for name, axis, entries in self._curves:
            is_unseen = unseen[entries].reshape(len(axis.values), -1)  # a view
            if (marks := is_unseen.all(axis=1)).any():
                is_unseen[marks] = False
                is_set = not is_open[entries].reshape(len(marks), -1)[marks].any()
                notes.append(
                    f"{name} is undetermined at {_places(axis, marks)}: the run never reaches "
                    f"{'that knot' if marks.sum() == 1 else 'those knots'}, or no reading "
                    "responds. "
                    + (
                        "The regulariser alone sets it."
                        if is_set
                        else "The value there means nothing."
                    )
                )
        return notes

    def probed_notes(self, terms: Terms) -> list[str]:
        """The same without a whole Hessian: its product with a random vector is zero there."""
        if not self._curves:
            return []
        design = self._design
        probe = design.from_dense(np.random.default_rng(0).uniform(1, 2, design.size))
        unseen, is_open = (
            design.to_dense(self._reduced.hessian_vector(weights, probe, gauss_newton=True)) == 0
            for weights in (terms.misfits, terms.regularisers)
        )
        return self.unreached_notes(unseen, is_open)

    def loose_notes(self, errors: np.ndarray) -> list[str]:
        notes = []
        for name, axis, entries in self._curves:
            loose = hardly_determined(errors[entries].reshape(len(axis.values), -1).max(axis=1))
            if loose.any():
                notes.append(
                    f"{name} is hardly determined at {_places(axis, loose)}: the error is far "
                    "larger than at its other knots."
                )
        return notes


def _places(axis: Abscissa, marks: np.ndarray) -> str:
    """Some knots, as in "temperature 900 and 1200 K"."""
    return f"{axis.name} {listed(f'{x:g}' for x in axis.values[marks])} {axis.unit}".rstrip()
