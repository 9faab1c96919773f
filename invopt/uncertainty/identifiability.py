"""Finds what the data cannot determine, and puts it into words."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction

from invopt.uncertainty.terms import Terms, listed

import numpy as np

# The Hessian is a product of Jacobians, so its round-off hides singular values below 1e-8.
_SINGULAR = 1e-12
_INVISIBLE = 1e-10  # a change of the simulated data, relative to them, that round-off can make
_TRIAL_STEP = 0.05
_MOST_SPELT_OUT = 6
_ON_BOUND = (
    1e-10  # a value that has been through the optimiser's scaling may miss its bound by this
)
_LOOSE = 20  # a knot's error over the usual one of its curve, where the run barely reaches it


def on_bound(values: np.ndarray, bound: np.ndarray) -> np.ndarray:
    return np.isfinite(bound) & (abs(values - bound) <= _ON_BOUND * abs(bound))


def hardly_determined(errors: np.ndarray) -> np.ndarray:
    """Marks the knots of a curve whose errors dwarf the others'. An unknown error is NaN."""
    known = errors[np.isfinite(errors)]
    return errors > _LOOSE * (np.quantile(known, 0.5, method="lower") if known.size else np.inf)


def is_seen(terms: Terms, direction: np.ndarray, value: float, slope: float) -> bool:
    """Whether the data's slope along a direction is more than round-off.

    Scaling would blow round-off up. But a slope that is negligible over the parameter's own size
    is also what a value near zero gives, and only a trial step tells the two apart.
    """
    if slope == 0 or abs(value) * slope > _INVISIBLE * terms.signal:
        return bool(slope)
    wanted = 1e-4 * terms.signal
    return bool(wanted == 0 or 0.5 < terms.change_along(direction * wanted / slope) / wanted < 2)


class Inverse:
    """The inverse of a semi-definite matrix within the directions that are free to move.

    The matrix is scaled to a unit diagonal first, so nothing here depends on units.

    Args:
        free: Marks the entries that take part.
        normals: Rows to which every direction must be orthogonal.

    Attributes:
        matrix: A generalised inverse. It is right for whatever is orthogonal to `null`.
        root: Rows such that `root.T @ root` is `matrix`.
        null: Orthonormal columns, in scaled variables, along which there is no curvature.
        undetermined: Marks the entries that move along `null`.
        pinned: Marks the entries that the normals leave no room to move.
    """

    def __init__(self, hessian: np.ndarray, free: np.ndarray, normals: np.ndarray) -> None:
        diagonal = abs(hessian.diagonal())
        self.unit = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        basis = np.eye(len(free))[:, free]
        basis = basis @ _complement((normals * self.unit) @ basis)
        scaled = self.unit[:, None] * hessian * self.unit
        curvatures, axes = np.linalg.eigh(basis.T @ scaled @ basis)
        floor = _SINGULAR * curvatures.max(initial=1.0)
        seen, axes = curvatures > floor, basis @ axes
        self.is_indefinite = bool(curvatures.min(initial=0.0) < -1e3 * floor)
        self.root = (axes[:, seen] / curvatures[seen] ** 0.5).T * self.unit
        self.matrix = self.root.T @ self.root
        self.null = axes[:, ~seen]
        # Round-off turns the null space towards the weakest direction that is seen.
        self.blur = float(np.clip(1e-14 / curvatures[seen].min(initial=1.0), 1e-7, 1e-3))
        self.undetermined = np.linalg.norm(self.null, axis=1) > self.blur
        self.pinned = free & (np.linalg.norm(basis, axis=1) < 1e-9)

    def groups(self) -> Iterator[np.ndarray]:
        """The sets of entries that can make up for one another."""
        from scipy.sparse.csgraph import connected_components

        entries = np.flatnonzero(self.undetermined)
        lengths = np.linalg.norm(self.null[entries], axis=1, keepdims=True)
        null = self.null[entries] / lengths
        count, group = connected_components(abs(null @ null.T) > 1e-3)
        return (entries[group == number] for number in range(count))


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
        step = _complement(rows * scale)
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


def _complement(rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span what is orthogonal to the rows."""
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.eye(rows.shape[1])
    _, sizes, axes = np.linalg.svd(rows[lengths > 0] / lengths[lengths > 0, None])
    return axes[np.sum(sizes > 1e-10) :].T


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
