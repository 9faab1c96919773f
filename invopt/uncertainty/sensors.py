"""Chooses where to measure, before an experiment is run: a D-optimal design.

Each sensor adds J'J / sigma^2 to the information matrix, where J holds the derivatives of its
readings by the parameters. The best set has the greatest determinant of that sum and the prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb
from typing import Any

from invopt.errors import InputError
from invopt.objectives.correlation import sensor_numbers
from invopt.objectives.modal import ModalMisfit, ShapeMisfit
from invopt.optimize.result import Summarised, text_table
from invopt.uncertainty.low_rank import curvature_of
from invopt.uncertainty.terms import Fit, Rows, check_whole, span_of, span_text, terms_of_fit

import numpy as np
from scipy import sparse

_NEXT_TO_NOTHING = 1e-10  # of what all candidates together know of a direction
_MOST_WORK = 1e8  # the number of sets times the cube of their matrix, up to which all are tried
_MOST_SETS = 20_000
_MOST_ROUNDS = 20
_LEAST_GAIN = 1e-6  # of the log-determinant, for which a sensor is exchanged


@dataclass(frozen=True, eq=False)
class Sensors(Summarised):
    """What `choose_sensors` returns. `str()` gives a summary.

    Attributes:
        indices: Those of the chosen candidates. These count through the misfits in turn, and in
            each by their first rows.
        points: The position of each, or None for an integral.
        names: For each, its name or else that of its misfit.
        standard_errors: By name, those that a fit to these sensors would have.
        with_all: The same for a fit to all of the candidates.
    """

    indices: list[int]
    points: list[np.ndarray | None]
    names: list[str]
    standard_errors: dict[str, Any]
    with_all: dict[str, Any]
    _errors: list[list[str]]

    def __str__(self) -> str:
        rows = [
            [str(index), name, "" if point is None else ", ".join(f"{x:.6g}" for x in point)]
            for index, name, point in zip(self.indices, self.names, self.points, strict=True)
        ]
        header = ["Parameter", "Standard error", "With all candidates"]
        tables = [["Candidate", "Reads", "At"], *rows], [header, *self._errors]
        return "\n\n".join(map(text_table, tables))


def choose_sensors(problem: Fit, count: int, *, keep: Sequence[int] = ()) -> Sensors:
    """The sensors, among a problem's, that would determine its parameters best. Collective.

    The best set leaves the least volume to the parameters' confidence region (D-optimality), at
    their present values. A sensor is all rows of one misfit at one place. Their sigma counts, and
    their values do not, so `simulate` can make the candidates. Nothing is fitted.

    Args:
        problem: One whose misfits hold every candidate, with your best guess in the parameters.
        count: How many to choose.
        keep: The indices of candidates that must be among them, such as those already in place.

    Example:
        The two ends tell most of a straight line:

        >>> import ufl
        >>> mesh = invopt.interval(1.0, 2).mesh
        >>> a = invopt.Parameter("a", mesh, [1.0, 2.0])
        >>> candidates = invopt.Measurements([0.0, 0.3, 0.6, 1.0], [0.0] * 4, sigma=0.1)
        >>> misfit = invopt.PointMisfit(a[0] + a[1] * ufl.SpatialCoordinate(mesh)[0], candidates)
        >>> invopt.choose_sensors(invopt.Problem(None, misfit, [a]), 2).indices
        [0, 3]
    """
    check_whole("count", count, least=1)
    terms, reduced = terms_of_fit(problem, "The choice of sensors"), problem.reduced
    design = reduced.design
    if terms.has_field_data or not all(_is_plain(r, terms.rows[0].weight) for r in terms.rows):
        raise InputError(
            "The candidates are misfits against rows with a sigma, of equal weight and without "
            "huber= or covariance=. For a sigma, give `noise` to invopt.simulate."
        )
    if any(isinstance(reduced.terms[r.index], ModalMisfit | ShapeMisfit) for r in terms.rows):
        raise InputError(
            "The rows of a ModalMisfit are modes and not sensors, so there are none to choose."
        )
    curvature = curvature_of(reduced, terms, free=np.less(*design.bounds()))
    curvature.check_determined()
    roots, points, names, weight = [], [], [], terms.rows[0].weight
    for rows in terms.rows:
        found = rows.comparison
        sensors = sensor_numbers(len(found.measured), found.points, found.sensors)
        slopes = curvature.responses[rows.index].reshape(len(sensors), -1, len(curvature.basis))
        starts = np.cumsum(np.bincount(sensors))[:-1]
        for own in np.split(np.argsort(sensors, kind="stable"), starts):
            roots.append(np.linalg.qr(weight**0.5 * slopes[own].reshape(-1, slopes.shape[2]), "r"))
            points.append(None if found.points is None else found.points[own[0]])
            names.append(found.name if found.sensors is None else str(found.sensors[own[0]]))
    kept = list(dict.fromkeys(np.ravel(keep).tolist()))
    if not (len(kept) <= count <= len(roots) and set(kept) <= set(range(len(roots)))):
        raise InputError(
            f"There are {len(roots)} candidates, numbered from 0, so {count} cannot be chosen"
            + f" with {kept} among them" * bool(kept)
            + "."
        )
    chosen = sorted(_best(curvature.prior_hessian, roots, count, [int(i) for i in kept]))
    sizes, axes = np.linalg.eigh(_information(curvature.prior_hessian, roots, chosen))
    if sizes[0] <= _NEXT_TO_NOTHING * bool(curvature.without_prior):
        raise InputError(
            f"No {count} of these sensors determine all of the parameters. Choose more, or add a "
            "regulariser as a prior."
        )
    rest = curvature.rest_variances()
    errors = [
        np.sqrt(weight * (np.sum(spread**2, axis=0) + rest))
        for spread in ((axes / sizes**0.5).T @ curvature.basis, curvature.basis)
    ]
    table = [
        [name, *(span_text(span_of(design.comm, own[part])) for own in errors)]
        for name, part in design.slices.items()
    ]
    picked = [points[i] for i in chosen], [names[i] for i in chosen]
    return Sensors(chosen, *picked, design.named(errors[0]), design.named(errors[1]), table)


def _is_plain(rows: Rows, weight: float) -> bool:
    """Whether the noise is known, and ties no sensor to another."""
    whitening = rows.comparison.whitening
    is_separate = whitening is None or sparse.issparse(whitening)
    return rows.has_sigma and rows.weight == weight and np.isinf(rows.huber) and is_separate


def _information(prior: np.ndarray, roots: list[np.ndarray], chosen: Sequence[int]) -> np.ndarray:
    return prior + sum(roots[index].T @ roots[index] for index in chosen)


def _best(prior: np.ndarray, roots: list[np.ndarray], count: int, kept: list[int]) -> list[int]:
    """Try every set if they are few. Otherwise add sensors greedily, and then exchange them."""
    values, turns = np.linalg.eigh(prior)
    prior = turns * values.clip(_NEXT_TO_NOTHING / 100) @ turns.T  # so that every set has a score
    others, missing = [i for i in range(len(roots)) if i not in kept], count - len(kept)
    if comb(len(others), missing) <= min(_MOST_SETS, _MOST_WORK / len(prior) ** 3):
        sets = ([*kept, *more] for more in combinations(others, missing))
        return max(sets, key=lambda own: np.linalg.slogdet(_information(prior, roots, own))[1])

    def gains(chosen: list[int]) -> np.ndarray:
        """What each other candidate would add to the log-determinant."""
        spread = np.linalg.inv(np.linalg.cholesky(_information(prior, roots, chosen))).T
        found = np.array([np.log1p(np.linalg.svdvals(root @ spread) ** 2).sum() for root in roots])
        found[chosen] = -np.inf
        return found

    chosen = list(kept)
    while len(chosen) < count:
        chosen.append(int(gains(chosen).argmax()))
    for _ in range(_MOST_ROUNDS):
        before = list(chosen)
        for place in range(len(kept), count):
            found = gains(chosen[:place] + chosen[place + 1 :])
            if found.max() > found[chosen[place]] + _LEAST_GAIN:
                chosen[place] = int(found.argmax())
        if chosen == before:
            break
    return chosen
