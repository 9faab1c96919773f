"""The covariance of a fit's optimum, for numbers and fields alike.

Noise changes the objective's gradient by g, and so moves the optimum by -H^-1 g. That gives the
"sandwich" covariance H^-1 S H^-1. With independent noise of the stated sigma, S is H.
"""

from invopt.uncertainty.curvature import ROUGH_ABOVE, Curvature, root_of
from invopt.uncertainty.evidence import Evidence
from invopt.uncertainty.noise import PRIOR_NOTE, UNEVEN_NOTE, Noise
from invopt.uncertainty.serial import excess_scatter
from invopt.uncertainty.terms import listed, span_of, span_text

import numpy as np


class Covariance:
    """H^-1 S H^-1, where H is the Gauss-Newton Hessian and S the covariance of the gradient.

    That holds whether or not the weights suit the noise, and whether or not it is independent.

    Args:
        noise: None takes the objective as it stands for the negative logarithm of the posterior.

    Attributes:
        spread: Rows whose products give the covariance along the curvature's basis.
        independent: The same, if the noise were independent.
        scale: The factor on the curvature's rest.
    """

    def __init__(self, curvature: Curvature, noise: Noise | None) -> None:
        self.curvature, self._noise = curvature, noise
        self.scale = noise.prior_factor if noise else 1.0
        self.spread = self.independent = curvature.basis
        if noise is None or not len(curvature.basis):
            return
        # S is kept as a sum of squares, so nothing cancels where misfits differ widely in size.
        least = min(self.scale, *noise.factors.values())
        roots = [least**0.5 * np.eye(len(curvature.basis))]
        roots += [
            (factor - least) ** 0.5 * curvature.misfit_roots[index]
            for index, factor in noise.factors.items()
            if factor > least
        ]
        if self.scale > least and curvature.terms.regularisers.any():
            roots.append((self.scale - least) ** 0.5 * root_of(curvature.prior_hessian))
        self.spread = self.independent = _joined(roots) @ curvature.basis
        if noise.correlated:
            excess = excess_scatter(noise.correlated, curvature.responses, noise.factors)
            self.spread = _joined([*roots, excess]) @ curvature.basis

    def deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """The standard deviation of each of this rank's entries, and that for independent noise."""
        rest = self.scale * self.curvature.rest_variances()
        found, plain = (np.sum(rows**2, axis=0) for rows in (self.spread, self.independent))
        return np.sqrt(found + rest), np.sqrt(plain + rest)

    def deviations_of(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, of the quantities that have these gradients."""
        inner, rest = self.curvature.inner, self.scale * self.curvature.rest_of(gradients)
        found, plain = (
            np.sum(inner(gradients, rows) ** 2, axis=1) for rows in (self.spread, self.independent)
        )
        return np.sqrt(found + rest), np.sqrt(plain + rest)

    def notes(self, deviations: np.ndarray, independent: np.ndarray) -> list[str]:
        """What these error bars rest on. Those that have no meaning are NaN."""
        noise, terms = self._noise, self.curvature.terms
        if noise is None:
            return [
                "A FieldMisfit has no sigma, so the objective as it stands is taken for the "
                "negative logarithm of the posterior. The error bars rest on its weights.",
                *[PRIOR_NOTE] * terms.regularisers.any().item(),
            ]
        notes = [self._growth_note(noise, deviations, independent)] if noise.correlated else []
        if noise.is_uneven:
            notes.append(UNEVEN_NOTE)
        if terms.regularisers.any():
            if max(noise.factors.values()) > ROUGH_ABOVE * min(noise.factors.values()):
                notes.append("They are so uneven that round-off may spoil the smaller errors.")
            notes += [PRIOR_NOTE, *Evidence(self.curvature, noise).doubts()]
        return notes

    def _growth_note(self, noise: Noise, deviations: np.ndarray, independent: np.ndarray) -> str:
        ratios = deviations[independent > 0] / independent[independent > 0]
        growth = span_text(span_of(self.curvature.design.comm, ratios) or [1.0], ".1f")
        found = dict.fromkeys(f"{rows.persistence:.3f}" for rows in noise.correlated)
        return (
            f"Successive residuals of {listed(rows.name for rows in noise.correlated)} are "
            f"correlated ({listed(found)}), unlike independent noise. The error bars allow for "
            f"that, and grew by a factor of {growth}. If the cause is an error of the "
            "model, they are only a guide."
        )


def _joined(roots: list[np.ndarray]) -> np.ndarray:
    """The symmetric root of the sum of L'L over several L."""
    if len(roots) == 1:
        return roots[0]
    _, sizes, axes = np.linalg.svd(np.vstack(roots), full_matrices=False)
    return axes.T * sizes @ axes
