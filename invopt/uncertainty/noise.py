"""Sorts an objective into misfits and regularisers, and finds how noisy the data are."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from invopt.derivatives.reduced import Limit, Reduced
from invopt.errors import SolveError
from invopt.objectives.misfits import FieldMisfit
from invopt.objectives.observer import Comparison

import numpy as np

_EXACT = 1e-9  # residuals this far below the data are the solvers' own error
_UNLIKELY = 1e-3
_FEW_DEGREES = 20

PRIOR_NOTE = (
    "The regularisers count as prior knowledge, so the error bars hold only if the truth is about "
    "as regular as their weights claim."
)


class Fit(Protocol):
    """What this package needs of a problem."""

    weights: np.ndarray

    @property
    def reduced(self) -> Reduced: ...

    @property
    def limits(self) -> Sequence[Limit]: ...


@dataclass(frozen=True)
class Rows:
    """One misfit against rows of data. Its arrays are divided by sigma, where there is one."""

    index: int
    name: str
    weight: float
    comparison: Comparison
    huber: float

    @property
    def has_sigma(self) -> bool:
        return self.comparison.sigma is not None

    @property
    def count(self) -> int:
        return self.comparison.measured.size

    @property
    def simulated(self) -> np.ndarray:
        return self._over_sigma(self.comparison.simulated)

    @property
    def residuals(self) -> np.ndarray:
        return self._over_sigma(self.comparison.simulated - self.comparison.measured)

    @property
    def outliers(self) -> int:
        return int(np.sum(abs(self.residuals) > self.huber))

    @property
    def is_exact(self) -> bool:
        return bool(np.linalg.norm(self.residuals) <= _EXACT * np.linalg.norm(self.simulated))

    @property
    def persistence(self) -> float:
        """The correlation of each residual with the next in time, or zero if chance explains it."""
        times, points = self.comparison.times, self.comparison.points
        is_negligible = self.has_sigma and np.mean(self.residuals**2) < 0.01
        if times is None or self.is_exact or is_negligible:
            return 0.0
        places = np.zeros((len(times), 1)) if points is None else points
        order = np.lexsort([times, *places.T])
        residuals = np.clip(self.residuals, -self.huber, self.huber).reshape(len(times), -1)[order]
        follows = np.all(np.diff(places[order], axis=0) == 0, axis=1)
        products = (residuals[1:] * residuals[:-1])[follows]
        found = float(products.sum() / np.sum(residuals**2))
        return found if found > 0.3 and found**2 * products.size > 16 else 0.0

    def _over_sigma(self, values: np.ndarray) -> np.ndarray:
        sigma = self.comparison.sigma
        return np.ravel(values if sigma is None else values / sigma)


class Terms:
    """The terms of an objective by kind, at the parameters' present values.

    `rows` are the misfits against rows of data. `misfits` and `regularisers` are the objective's
    weights with those of all other terms set to zero.
    """

    def __init__(self, reduced: Reduced, weights: np.ndarray) -> None:
        self._reduced, compared = reduced, reduced.comparisons()
        used = [(i, c) for i, c in enumerate(compared) if c is not None and weights[i]]
        names = [comparison.name for _, comparison in used]
        self.rows = [
            Rows(
                index,
                f"'{c.name}'" + (f" (misfit {number})" if names.count(c.name) > 1 else ""),
                float(weights[index]),
                c,
                getattr(reduced.terms[index], "huber", None) or np.inf,
            )
            for number, (index, c) in enumerate(used, start=1)
        ]
        is_field = np.array([isinstance(term, FieldMisfit) for term in reduced.terms])
        is_misfit = is_field | [comparison is not None for comparison in compared]
        self.misfits = weights * is_misfit
        self.regularisers = weights * ~(is_misfit | reduced.holds_state)
        self._field_misfits = weights * is_field
        self.has_field_data = bool(self._field_misfits.any())
        others = weights[reduced.holds_state & ~is_misfit]
        self.is_fit = bool(self.misfits.any() and (self.misfits >= 0).all() and not others.any())

    def only(self, index: int) -> np.ndarray:
        """The objective's weights, for one misfit alone."""
        return self.misfits * (np.arange(len(self.misfits)) == index)

    @cached_property
    def signal(self) -> float:
        """The size of the weighted simulated data. Of a FieldMisfit, that of the residual."""
        of_fields = 2 * self._field_misfits @ self._reduced.values()
        return float(self._simulated() @ self._simulated() + of_fields) ** 0.5

    def change_along(self, step: np.ndarray) -> float:
        """How far the weighted simulated data move with a step, which is then taken back."""
        reduced, design = self._reduced, self._reduced.design
        here, before = design.read(), reduced.values()
        try:
            design.write(here + step)
            moved = Terms(reduced, self.misfits)._simulated() - self._simulated()
            of_fields = 2 * abs(self._field_misfits @ (reduced.values() - before))
            return float(moved @ moved + of_fields) ** 0.5
        except SolveError:
            return np.inf
        finally:
            design.write(here)
            reduced.values()

    def _simulated(self) -> np.ndarray:
        return np.concatenate(
            [[], *(abs(rows.weight) ** 0.5 * rows.simulated for rows in self.rows)]
        )


class Noise:
    """How far each misfit's gradient scatters.

    With G the Gauss-Newton Hessian of a weighted misfit, its gradient has the covariance
    `factors[index] * G`. The factor is the weight times the variance of the residuals, so it is 1
    for a plain misfit with sigma. Where nothing tells the noise, `factors` is empty
    and `obstacle` says why.

    Args:
        fitted: For each misfit, the degrees of freedom that the fit takes from it.
    """

    def __init__(self, rows: Sequence[Rows], fitted: Mapping[int, float]) -> None:
        self.notes: list[str] = []
        self.reduced_chi_square: float | None = None
        self.obstacle = ""
        self._rows, self._fitted = rows, fitted
        known = [part for part in rows if part.has_sigma]
        unknown = [part for part in rows if not part.has_sigma]
        self.factors = {part.index: part.weight * _expected_variance(part) for part in known}
        if known:
            self._test_sigma(known)
        if unknown:
            self._estimate(unknown)
        self.notes += [
            f"{part.outliers} of the {part.count} values of {part.name} lie beyond the Huber "
            "threshold. The error bars allow for that"
            + (", while chi-square counts them in full." if part.has_sigma else ".")
            for part in rows
            if part.outliers
        ]
        self.notes += [
            f"Successive residuals of {part.name} have a correlation of {found:.3f}, unlike "
            "independent noise. If that is an error of the model, the error bars are too small, "
            f"perhaps by a factor of {((1 + found) / (1 - found)) ** 0.5:.1f}."
            for part in rows
            if (found := part.persistence)
        ]

    @property
    def common_factor(self) -> float:
        """What the objective must be divided by to become a negative log-likelihood."""
        counts = [part.count for part in self._rows]
        return float(np.average([self.factors[part.index] for part in self._rows], weights=counts))

    @property
    def is_uneven(self) -> bool:
        """Whether the weights are far from those that the noise calls for."""
        return max(self.factors.values()) > 4 * min(self.factors.values())

    def _left(self, group: Sequence[Rows]) -> float:
        return sum(part.count - self._fitted[part.index] for part in group)

    def _test_sigma(self, known: list[Rows]) -> None:
        from scipy.special import chdtrc

        left, squares = self._left(known), sum(part.residuals @ part.residuals for part in known)
        if left < 0.5:
            self.notes.append("No degrees of freedom are left, so the fit cannot be tested.")
            return
        self.reduced_chi_square = ratio = float(squares / left)
        chance = chdtrc(left, squares)
        if chance < _UNLIKELY and not any(part.outliers for part in known):
            self.notes.append(
                f"The residuals are {ratio**0.5:.3g} times as large as sigma says. Either the "
                "model misses something or sigma is too small, and so are the error bars."
            )
        elif chance > 1 - _UNLIKELY:
            self.notes.append(
                "The residuals are smaller than sigma says. The error bars follow sigma."
            )

    def _estimate(self, unknown: list[Rows]) -> None:
        groups = [[part] for part in unknown]
        if any(self._left(group) < 1.5 for group in groups):
            groups = [unknown]
        if self._left(unknown) < 0.5:
            reason = "No degrees of freedom are left to estimate the noise from"
        elif len(unknown) == len(self._rows) and all(part.is_exact for part in unknown):
            reason = "The fit is exact, so the residuals say nothing about the noise"
        else:
            for group in groups:
                self._estimate_group(group)
            return
        self.factors = {}
        self.obstacle = f"{reason}. For error bars, give the measurements a sigma."
        self.notes.append(self.obstacle)

    def _estimate_group(self, group: list[Rows]) -> None:
        from scipy.special import stdtrit

        left, count = self._left(group), sum(part.count for part in group)
        limited = (p.weight * np.sum(np.minimum(abs(p.residuals), p.huber) ** 2) for p in group)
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
        if left < _FEW_DEGREES and len(group) == len(self._rows):
            width = stdtrit(left, 0.975)
            self.notes.append(f"With so few, a 95 % interval is {width:.3g} errors to each side.")


def _expected_variance(rows: Rows) -> float:
    """The sum of squared slopes of Huber's loss, for each row that has curvature."""
    if np.isinf(edge := rows.huber):
        return 1.0
    tails = edge * math.sqrt(2 / math.pi) * math.exp(-(edge**2) / 2) / math.erf(edge / 2**0.5)
    return 1 - tails + edge**2 * rows.outliers / max(rows.count - rows.outliers, 1)


def listed(words: Iterable[str], most: int = 8) -> str:
    """Words as "a, b and c"."""
    items = list(words)
    if len(items) > most:
        items[most - 1 :] = [f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
