"""Says in words which parameters are unidentifiable, and which combinations of them are not.

A direction in which the Gauss-Newton Hessian has no curvature changes no reading. Those across
such directions are brought to echelon form, and tried as products of powers and as sums.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from invopt.optimize.result import Abscissa
from invopt.uncertainty.inverse import Inverse, complement
from invopt.uncertainty.labels import units_and_knots
from invopt.uncertainty.terms import Fit, Terms, listed

import numpy as np

_TRIAL_STEP = 0.05  # relative, and long enough to tell a product from a sum
_MOST_SPELT_OUT = 6
_LOOSE = 20  # a knot's error over the usual one of its curve, where the run barely reaches it


def hardly_determined(errors: np.ndarray) -> np.ndarray:
    """Marks the knots of a curve whose errors dwarf the others'. An unknown error is NaN."""
    known = errors[np.isfinite(errors)]
    return errors > _LOOSE * (np.quantile(known, 0.5, method="lower") if known.size else np.inf)


class Curves:
    """The parameters of a fit that are numbers at knots. Arrays are in the dense order."""

    def __init__(self, problem: Fit) -> None:
        self._reduced, self._design = problem.reduced, (design := problem.reduced.design)
        knots = units_and_knots(problem)[1]
        self._curves = [
            (p.name, knots[p.name], design.dense_slices[p.name])
            for p in design.parameters
            if p.name in knots and not p.is_field
        ]

    def unreached_notes(self, insensitive: np.ndarray, is_open: np.ndarray) -> list[str]:
        """Name the knots that no reading depends on, and unmark them in `insensitive`."""
        notes = []
        for name, axis, entries in self._curves:
            is_insensitive = insensitive[entries].reshape(len(axis.values), -1)  # a view
            if (marks := is_insensitive.all(axis=1)).any():
                is_insensitive[marks] = False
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
        insensitive, is_open = (
            design.to_dense(self._reduced.hessian_vector(weights, probe, gauss_newton=True)) == 0
            for weights in (terms.misfits, terms.regularisers)
        )
        return self.unreached_notes(insensitive, is_open)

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


@dataclass(frozen=True)
class Combination:
    """A function of some parameters that the data determine, with its value and gradient."""

    text: str
    value: float
    gradient: np.ndarray


def describe_group(
    inverse: Inverse,
    group: np.ndarray,
    labels: list[str],
    values: np.ndarray,
    covariance: np.ndarray | None,
    change_along: Callable[[np.ndarray], float],
) -> str:
    """Say that the data cannot tell a group of entries apart, and what they do determine.

    The Hessian gives only a tangent, and where a = b that of a * b is that of a + b. So a formula
    is stated as exact only after a step that keeps it constant has left the model's output alone.

    Args:
        change_along: How far the simulated data move when the parameters take a step.
    """
    names, here, unit = [labels[i] for i in group], values[group], inverse.unit[group]
    turns, sizes, _ = np.linalg.svd(inverse.null[group])
    seen = turns[:, np.sum(sizes > 0.5) :].T
    start = f"The data cannot tell {listed(names)} apart"
    if not len(seen) or len(group) > _MOST_SPELT_OUT:
        plural = "" if len(seen) == 1 else "s"
        return f"{start}: they determine {len(seen)} combination{plural} of these {len(group)}."
    seen = _echelon(seen, inverse.blur)

    def holds(rows: np.ndarray, scale: np.ndarray, move: Callable) -> bool:
        step = complement(rows * scale)
        step = step @ np.sqrt(np.arange(1.0, 1 + step.shape[1]))
        step *= scale * _TRIAL_STEP / abs(step).max()
        trial = np.zeros(len(values))
        trial[group] = move(step)
        return change_along(trial) <= 1e-3 * _TRIAL_STEP * np.linalg.norm(trial[group] / unit)

    powers = _whole_numbers(seen * here / unit) if here.all() else None
    factors, where = _leading_one(seen / unit), ""
    if powers is not None and holds(powers, np.ones(len(group)), lambda s: here * np.expm1(s)):
        found = [_product(row, names, here) for row in powers]
    else:
        found = [_sum(row, names, here) for row in factors]
        reach = unit * (np.linalg.norm(here / unit) or 1.0)
        where = "" if holds(factors, reach, lambda s: s) else "near this optimum "
    texts = []
    for item in found:
        texts.append(f"{item.text} = {item.value:.6g}")
        if covariance is not None:
            variance = item.gradient @ covariance[np.ix_(group, group)] @ item.gradient
            texts[-1] += f" +/- {max(variance, 0.0) ** 0.5:.3g}"
    return f"{start}: {where}only {listed(texts)} {'is' if len(texts) == 1 else 'are'} determined."


def _echelon(rows: np.ndarray, blur: float) -> np.ndarray:
    """Rows with the same span, each with a leading entry that the others lack."""
    leading: list[int] = []
    for column in range(rows.shape[1]):
        if np.linalg.matrix_rank(rows[:, [*leading, column]], tol=blur) > len(leading):
            leading.append(column)
    reduced = np.linalg.solve(rows[:, leading], rows)
    return reduced * (abs(reduced) > blur * abs(reduced).max(axis=1, keepdims=True))


def _leading_one(rows: np.ndarray) -> np.ndarray:
    return np.array([row / row[np.flatnonzero(row)[0]] for row in rows])


def _whole_numbers(rows: np.ndarray) -> np.ndarray | None:
    """Each row scaled to small whole numbers, if all can be."""
    whole = []
    for row in _leading_one(rows):
        fractions = [Fraction(entry).limit_denominator(6) for entry in row]
        if abs(row).max() > 6.5 or not np.allclose(row, np.array(fractions, float), 1e-4, 0):
            return None
        whole.append(np.round(row * np.lcm.reduce([f.denominator for f in fractions])))
    return np.array(whole)


def _product(powers: np.ndarray, names: list[str], values: np.ndarray) -> Combination:
    above, below = (
        [
            n + f"^{abs(p):g}" * int(abs(p) != 1)
            for n, p in zip(names, powers, strict=True)
            if p * sign > 0
        ]
        for sign in (1, -1)
    )
    divisor = "" if not below else f"/{below[0]}" if len(below) == 1 else f"/({'*'.join(below)})"
    value = float(np.prod(values**powers))
    return Combination("*".join(above) + divisor, value, value * powers / values)


def _sum(factors: np.ndarray, names: list[str], values: np.ndarray) -> Combination:
    text = ""
    for factor, name in zip(factors, names, strict=True):
        if factor:
            size = f"{abs(factor):.6g}"
            text += (" + " if factor > 0 else " - ") + (name if size == "1" else f"{size}*{name}")
    return Combination(text.removeprefix(" + "), float(factors @ values), factors)
