"""Finds how noisy the data are, and tests a stated sigma against the residuals.

Without a sigma, the variance is the sum of the squared residuals over their degrees of freedom:
the number of readings, less the number of unknowns that these (and not the prior) determine.
"""

import math
from collections.abc import Sequence

from invopt.uncertainty.curvature import Curvature
from invopt.uncertainty.serial import is_correlated
from invopt.uncertainty.terms import Rows, listed

import numpy as np

UNLIKELY = 1e-3
_FEW_DEGREES = 30  # from here on, two errors to each side cover 94.5 % or more

PRIOR_NOTE = (
    "The regularisers count as prior knowledge, so the error bars hold only if the truth is about "
    "as regular as their weights claim."
)
UNEVEN_NOTE = (
    "The misfits are not weighted in keeping with their noise. The error bars allow for that, but "
    "a sigma for each and equal weights may make them smaller."
)


class Noise:
    """How far each misfit's gradient scatters.

    With G the Gauss-Newton Hessian of a weighted misfit, its gradient has the covariance
    `factors[index] * G`. The factor is the weight times the variance of the residuals, so it is 1
    for a plain misfit with sigma. Where nothing tells the noise, `factors` is empty
    and `obstacle` says why.

    Args:
        assumed: The standard deviation of the data that have no sigma. By default it is estimated.

    Attributes:
        correlated: The misfits whose residuals follow one another, beyond what is stated.
        common_freedom: If one estimate serves all the data, its degrees of freedom.
    """

    def __init__(self, curvature: Curvature, assumed: float | None = None) -> None:
        self.notes: list[str] = []
        self.reduced_chi_square: float | None = None
        self.common_freedom: float | None = None
        self.obstacle, self._rows = "", (rows := curvature.terms.rows)
        self._fitted = {i: float(np.sum(root**2)) for i, root in curvature.misfit_roots.items()}
        self.correlated = [p for p in rows if is_correlated(p, lambda: curvature.responses)]
        known = [part for part in rows if part.has_sigma]
        unknown = [part for part in rows if not part.has_sigma]
        self.factors = {part.index: part.weight * _expected_variance(part) for part in known}
        if known:
            self._test_sigma(known)
        if assumed is not None:
            self.factors |= {part.index: part.weight * assumed**2 for part in unknown}
        elif unknown:
            self._estimate(unknown)
        self.notes += [
            f"{part.outliers} of the {part.count} values of {part.name} lie beyond the Huber "
            "threshold. The error bars allow for that"
            + (", while chi-square counts them in full." if part.has_sigma else ".")
            for part in rows
            if part.outliers
        ]

    @property
    def prior_factor(self) -> float:
        """What the regularisers must be divided by to become a negative log-prior.

        Each misfit counts by its share of the objective, so one of little weight changes nothing.
        """
        levels = [p.weight if p.has_sigma else self.factors[p.index] for p in self._rows]
        shares = np.multiply(levels, [part.count for part in self._rows])
        return float(np.average(levels, weights=shares))

    @property
    def is_uneven(self) -> bool:
        """Whether the weights are far from those that the noise calls for."""
        return max(self.factors.values()) > 4 * min(self.factors.values())

    def _left(self, group: Sequence[Rows]) -> float:
        return sum(part.count - self._fitted[part.index] for part in group)

    def _test_sigma(self, known: list[Rows]) -> None:
        left, squares = self._left(known), sum(part.residuals @ part.residuals for part in known)
        if left < 0.5:
            self.notes.append("No degrees of freedom are left, so the fit cannot be tested.")
            return
        self.reduced_chi_square = float(squares / left)
        if any(part.has_sigma for part in self.correlated):
            return  # chi-square then scatters far more, and the error bars follow the residuals
        count, has_outliers = sum(p.count for p in known), any(p.outliers for p in known)
        if not exceeds_sigma(squares, left, 1 - UNLIKELY):
            self.notes.append(
                "The residuals are smaller than sigma says. The error bars follow sigma."
            )
        elif has_outliers or not exceeds_sigma(squares, left):
            return
        elif exceeds_sigma(squares, count):
            self.notes.append(
                f"The residuals are {(squares / count) ** 0.5:.3g} times as large as sigma says. "
                "Either the model misses something, a regulariser holds the fit back, or sigma is "
                "too small. The error bars are then too small as well."
            )
        else:
            self.notes.append(
                f"The residuals are {(squares / count) ** 0.5:.2f} times sigma, where a fit that "
                f"determines {count - left:.3g} unknowns from {count} readings would leave "
                f"{(left / count) ** 0.5:.2g} times. A regulariser's weight may smooth more than "
                "the data call for, or sigma may be too small."
            )

    def _estimate(self, unknown: list[Rows]) -> None:
        from scipy.special import stdtrit

        if reason := self._why_not(unknown):
            self.factors = {}
            self.obstacle = f"{reason}. For error bars, give the measurements a sigma."
            self.notes.append(self.obstacle)
            return
        groups = [[part] for part in unknown]
        if any(self._left(group) < 1.5 for group in groups):
            groups = [unknown]
        for group in groups:
            self._estimate_group(group)
        if len(groups[0]) == len(self._rows):
            self.common_freedom = self._left(unknown)
        if (fewest := min(map(self._left, groups))) < _FEW_DEGREES:
            limit = "" if len(groups[0]) == len(self._rows) else "up to "
            self.notes.append(
                f"With so few degrees of freedom, a 95 % interval is {limit}"
                f"{stdtrit(fewest, 0.975):.3g} errors to each side."
            )

    def _why_not(self, unknown: list[Rows]) -> str | None:
        if self._left(unknown) < 0.5:
            return "No degrees of freedom are left to estimate the noise from"
        if len(unknown) == len(self._rows) and all(part.is_exact for part in unknown):
            return "The fit is exact, so the residuals say nothing about the noise"
        return None

    def _estimate_group(self, group: list[Rows]) -> None:
        left, count = self._left(group), sum(part.count for part in group)
        limited = (p.weight * np.sum(p.limited**2) for p in group)
        # Huber's second estimate of the covariance. Without outliers it is the usual one.
        inside = max(count - sum(part.outliers for part in group), 1) / count
        correction = (1 + (1 - left / count) * (1 - inside) / inside) / inside
        factor = float(sum(limited) / left * correction)
        self.factors |= {part.index: factor for part in group}
        sizes = listed(
            f"{(factor / part.weight) ** 0.5:.3g} {part.comparison.unit}".strip()
            + f" for {part.name}" * (len(self._rows) > 1)
            for part in group
        )
        self.notes.append(
            f"No sigma is given, so the noise is estimated from the residuals: {sizes}, with "
            f"{round(left, 1):g} degree{'' if round(left, 1) == 1 else 's'} of freedom"
            + (
                " between them, taking their weights to even out the noise." * (len(group) > 1)
                or "."
            )
        )


def exceeds_sigma(squares: float, freedom: float, level: float = UNLIKELY) -> bool:
    """Whether noise of the stated sigma gives so high a chi-square less often than `level`."""
    from scipy.special import chdtrc

    return bool(chdtrc(freedom, squares) < level)


def _expected_variance(rows: Rows) -> float:
    """The sum of squared slopes of Huber's loss, for each row that has curvature."""
    if np.isinf(edge := rows.huber):
        return 1.0
    tails = edge * math.sqrt(2 / math.pi) * math.exp(-(edge**2) / 2) / math.erf(edge / 2**0.5)
    inside = max(rows.count - rows.outliers, 1)
    # Residuals that happen to be small make the fit no better than least squares.
    return max(1 - tails + edge**2 * rows.outliers / inside, inside / rows.count)
