"""Chooses how much weight the regularisers get."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.compiler import compiled
from invopt.errors import InputError, NotConvergedError
from invopt.objectives.misfits import FieldMisfit
from invopt.optimize.result import Result, Summarised
from invopt.uncertainty.anchor import Anchor
from invopt.uncertainty.curvature import Curvature
from invopt.uncertainty.evidence import Evidence
from invopt.uncertainty.low_rank import LowRank, curvature_of
from invopt.uncertainty.noise import UNLIKELY, Noise
from invopt.uncertainty.standard_errors import add_standard_errors, check_wish
from invopt.uncertainty.terms import Terms, terms_of_fit
from invopt.uncertainty.weight_path import Point, Solvable, WeightPath

import numpy as np
import ufl
from dolfinx.fem import petsc
from mpi4py import MPI

RULES = {
    "evidence": "the evidence",
    "discrepancy": "the discrepancy principle",
    "l-curve": "the L-curve",
}
_NARROW_NOTE = (
    "This rule seeks a good picture, and not honest error bars, which are often too narrow at its "
    'weight. Where they matter, choose the weight by "evidence".'
)
_MOST_SOLVES = 40
_LONGEST_STEP, _SHORTEST_STEP = 2.0, 0.006  # in decades of the weight
_FITS_ALL = 1e-7  # the slope of the L-curve, which is about the relative size of the residuals
_MEDIAN_OF_NORMAL = 0.6744897501960817  # of its absolute value


@dataclass(frozen=True, eq=False)
class Regularisation(Summarised):
    """What `choose_regularisation` returns. `str()` gives a summary.

    Attributes:
        factor: What the regularisers' weights were multiplied by.
        weight: The new weight of the regulariser, or of the first if there are several.
        curve: Arrays under "factor", "weight", "misfit" and "regulariser", with an entry for each
            solve, by rising weight. The objective is misfit + weight * regulariser.
        result: That of the solve at the chosen weight.
    """

    method: str
    factor: float
    weight: float
    curve: dict[str, np.ndarray]
    result: Result
    notes: list[str]

    def as_dict(self) -> dict[str, Any]:
        """All but the result, ready for JSON."""
        return {
            "method": self.method,
            "factor": self.factor,
            "weight": self.weight,
            "curve": {name: values.tolist() for name, values in self.curve.items()},
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        lines = [
            f"Regularisation weight by {RULES[self.method]}: {self.weight:.4g}, "
            f"which is {self.factor:.4g} times that given",
            "Weight      Misfit      Regulariser",
        ]
        for row in np.column_stack([self.curve[n] for n in ("weight", "misfit", "regulariser")]):
            mark = "chosen" if row[0] == self.weight else ""
            lines.append(("".join(f"{entry:<12.5g}" for entry in row) + mark).rstrip())
        return "\n".join([*lines, *self.notes])


def choose_regularisation(
    problem: Solvable,
    method: str = "discrepancy",
    *,
    noise: float | None = None,
    solve_options: Mapping[str, Any] | None = None,
) -> Regularisation:
    """Scale all regularisers by one factor, and leave the problem at that weight and its optimum.

    Each solve starts from the optimum of the nearest weight so far. After an error, the weights and
    the parameters are as they were. Collective.

    Args:
        method: "evidence" takes the weight under which the data are most likely, and is the one
            for error bars. It estimates the noise if that is not known. "discrepancy" makes the
            residuals as large as the noise. "l-curve" needs no noise, and takes the sharpest
            corner of the logarithms of misfit and regulariser.
        noise: The standard deviation of the data that have no sigma.
        solve_options: Arguments for `problem.solve`.
    """
    if not isinstance(method, str) or method not in RULES:
        raise InputError(f"The method is 'evidence', 'discrepancy' or 'l-curve', not {method!r}.")
    if noise is not None and not (isinstance(noise, Real) and 0 < float(noise) < np.inf):
        raise InputError(f"The noise is a standard deviation above zero, not {noise!r}.")
    if noise is not None and method == "l-curve":
        raise InputError("The L-curve makes no use of `noise`. Use method='discrepancy'.")
    options = _checked_options(problem, solve_options)
    wanted, finer = options.pop("standard_errors", None), options.pop("finer", None)
    check_wish(problem, wanted, finer)
    given, start, path = problem.weights, Anchor(problem.reduced), WeightPath(problem, options)
    terms_at_start = problem.reduced.values()
    try:
        if method == "evidence":
            chosen = _most_likely(path, noise)
        else:
            chosen = _corner(path) if method == "l-curve" else _discrepancy(path, noise)
            path.notes.append(_NARROW_NOTE)
        path.visit(chosen)
    except BaseException:
        problem.weights = given
        start.move()
        raise
    if hasattr(problem, "objective"):  # Experiments has only the weights
        pairs = zip(problem.weights.tolist(), problem.reduced.terms, strict=True)
        problem.objective = sum(weight * term for weight, term in pairs if weight)
    # The solve at the chosen weight began at another weight's optimum, and not at the user's start.
    chosen.result.start = path.at(0.0).result.start
    chosen.result._start_objective = float(problem.weights @ terms_at_start)
    add_standard_errors(problem, chosen.result, wanted, finer)
    return _summary(method, path, chosen)


def _summary(method: str, path: WeightPath, chosen: Point) -> Regularisation:
    points, first = path.sorted(), float(path.regularisers[path.regularisers != 0][0])
    curve = {
        "factor": np.array([point.factor for point in points]),
        "weight": np.array([point.factor * first for point in points]),
        "misfit": np.array([point.misfit for point in points]),
        "regulariser": np.array([point.penalty / first for point in points]),
    }
    return Regularisation(
        method, chosen.factor, chosen.factor * first, curve, chosen.result, path.notes
    )


def _most_likely(path: WeightPath, sigma: float | None) -> Point:
    """Go to the best weight of the linearised fit until that stays, within a closing bracket."""
    problem = path.problem
    terms = terms_of_fit(problem, "The evidence")
    if terms.has_field_data:
        raise InputError(
            "The evidence needs separate measurements, and a FieldMisfit does not say how many it "
            "holds. Give the measured points to a PointMisfit."
        )
    if sigma is not None and all(rows.has_sigma for rows in terms.rows):
        raise InputError("All measurements have a sigma, so leave `noise` out.")
    exponent, low, high = 0.0, -np.inf, np.inf
    for _ in range(_MOST_SOLVES):
        path.visit(point := path.at(exponent))
        curvature = curvature_of(problem.reduced, Terms(problem.reduced, problem.weights))
        noise = Noise(curvature, sigma)
        if noise.factors:
            evidence = Evidence(curvature, noise)
            step = float(np.clip(evidence.decades, -_LONGEST_STEP, _LONGEST_STEP))
            if not evidence.is_quadratic:
                raise InputError(
                    "The evidence needs a Gaussian prior, such as smoothness, "
                    "tikhonov or matern. For total variation, use method='discrepancy'."
                )
            if min(abs(step), high - low) < _SHORTEST_STEP:
                path.notes += _evidence_notes(evidence, curvature)
                return point
        elif high - low < _LONGEST_STEP / 8:
            break
        else:  # the weight is so low that the fit leaves no residuals
            step = _LONGEST_STEP
        low, high = (exponent, high) if step > 0 else (low, exponent)
        exponent = exponent + step if low < exponent + step < high else (low + high) / 2
    raise InputError(
        "The evidence has no greatest value: it takes all of the data for signal, and none for "
        "noise. Give the measurements a sigma, or give noise=."
    )


def _evidence_notes(evidence: Evidence, curvature: Curvature) -> list[str]:
    notes = curvature.notes[:1] if isinstance(curvature, LowRank) and curvature.is_truncated else []
    if evidence.is_unbounded:
        return [
            *notes,
            "The data show no more detail than the strongest regularisers allow. The weight is the "
            "weakest that explains them as well, so that the error bars do not vanish.",
        ]
    least, most = evidence.plausible_factors()
    return [*notes, f"The evidence allows {least:.2g} to {most:.2g} times this weight."]


def _discrepancy(path: WeightPath, noise: float | None) -> Point:
    excess, target = _excess(path, noise), 0.0
    point = _crossing(path, excess, target)
    if point is None and (target := _reachable(path, excess(path.sorted()[0]))):
        point = _crossing(path, excess, target)
    if point is None:
        points = path.sorted()
        raise InputError(_out_of_reach(excess(points[0]), excess(points[-1]), target))
    if abs(excess(point) - target) > 0.05:
        path.notes.append(
            f"The misfit jumps at this weight, so {_in_words(excess(point))}. The problem may have "
            "several minima."
        )
    return point


def _crossing(path: WeightPath, excess: Callable[[Point], float], target: float) -> Point | None:
    from scipy.optimize import brentq

    step = -1.0 if excess(path.at(0.0)) > target else 1.0
    for last, new in path.outwards(step):
        if (excess(new) - target) * step >= 0:
            ends = last.exponent, new.exponent
            return path.at(brentq(lambda e: excess(path.at(e)) - target, *ends, xtol=1e-3))
    return None


def _reachable(path: WeightPath, least: float) -> float:
    """A higher target for the excess, if chance explains why even the best fit misses zero.

    With far more data than unknowns, that happens nearly every other time. The truth lies above
    the least chi-square by about the number of unknowns.
    """
    from scipy.special import chdtrc

    count = sum(rows.count for rows in path.terms.rows)
    if least <= 0 or path.terms.has_field_data or chdtrc(count, count * np.exp(least)) < UNLIKELY:
        return 0.0
    allowance = min(path.problem.reduced.design.size, (2 * count) ** 0.5)
    path.notes.append(
        f"Even with the weakest regularisers {_in_words(least)}, which chance explains. The weight "
        f"is the one that adds {allowance:.3g} to their chi-square."
    )
    return float(np.log(np.exp(least) + allowance / count))


def _out_of_reach(weakest: float, strongest: float, target: float) -> str:
    if weakest > target:
        return (
            f"However weak the regularisers, {_in_words(weakest)}. The noise may be larger than "
            "stated, or the model may miss something. Check sigma, or use method='l-curve'."
        )
    return (
        f"However strong the regularisers, {_in_words(strongest)}, so the data ask for no more "
        "detail than they allow. Check that sigma is not too large, or fit fewer unknowns."
    )


def _in_words(excess: float) -> str:
    return f"the residuals are {np.exp(excess / 2):.4g} times the noise"


def _excess(path: WeightPath, noise: float | None) -> Callable[[Point], float]:
    """The logarithm of the misfit over what the noise alone would make it."""
    terms, weights = path.terms, path.terms.misfits
    if not terms.is_fit:
        raise InputError(
            "The discrepancy principle needs an objective of misfits and regularisers "
            "alone, and no ProbeMisfit. Use method='l-curve'."
        )
    lacks_sigma = terms.has_field_data or not all(rows.has_sigma for rows in terms.rows)
    if lacks_sigma and noise is None:
        raise InputError(
            "The discrepancy principle needs the size of the noise. Give the measurements a sigma, "
            "give noise=, or use method='evidence'."
        )
    if noise is not None and not lacks_sigma:
        raise InputError("All measurements have a sigma, so leave `noise` out.")
    expected, variance = np.zeros(len(weights)), (noise or 1.0) ** 2
    for index, term in enumerate(path.problem.reduced.terms):
        if weights[index] and isinstance(term, FieldMisfit) and hasattr(term, "space"):
            expected[index] = variance * _trace_of_mass(term) / 2
    # Of several experiments, a rank may know the spaces of only some.
    path.problem.reduced.design.comm.Allreduce(MPI.IN_PLACE, expected, op=MPI.MAX)
    for rows in terms.rows:
        expected[rows.index] = rows.count * (1.0 if rows.has_sigma else variance) / 2

    def excess(point: Point) -> float:
        values = point.values.copy()
        for rows in point.rows:
            if np.isfinite(rows.huber):  # outliers are no measure of the noise
                spread = np.median(abs(rows.residuals)) / _MEDIAN_OF_NORMAL
                values[rows.index] = rows.count * spread**2 / 2
        return float(np.log(max(weights @ values / (weights @ expected), 1e-300)))

    return excess


def _trace_of_mass(term: FieldMisfit) -> float:
    """The mean squared norm of independent noise of size one at every node and time."""
    product = ufl.inner(ufl.TrialFunction(term.space), ufl.TestFunction(term.space)) * term.measure
    mass = petsc.assemble_matrix(compiled(symbolic.lowered(product)))
    mass.assemble()
    diagonal = mass.getDiagonal()
    trace = diagonal.sum()
    diagonal.destroy()
    mass.destroy()
    return trace * (1 if term.times is None else len(term.times))


def _corner(path: WeightPath) -> Point:
    first = path.at(0.0)
    if min(first.misfit, first.penalty) < 0:
        raise InputError("The L-curve needs a misfit and regularisers that are not negative.")
    for step in (1.0, -1.0):
        _trace(path, step)
    # Halve the sharpest segment and its neighbours, down to an eighth of a decade.
    while True:
        points = path.sorted()
        bends = _curvatures(points)
        if not bends.max(initial=0.0) > 0:
            raise InputError(
                "The L-curve has no corner, as happens when the unknowns can fit all of the data. "
                "Use method='discrepancy'."
            )
        best = int(np.argmax(bends))
        near = list(pairwise(point.exponent for point in points[max(best - 1, 0) : best + 3]))
        if not (wide := [(a + b) / 2 for a, b in near if b - a > 0.25]):
            break
        for exponent in reversed(wide):
            path.at(exponent)
    angles = [point.angle for point in points]
    if (turn := np.degrees(max(angles[: best + 1]) - min(angles[best + 1 :]))) < 20:
        path.notes.append(
            f"The curve turns by only {turn:.0f} degrees, so the choice is a weak one."
        )
    return path.at((points[best].exponent + points[best + 1].exponent) / 2)


def _trace(path: WeightPath, step: float) -> None:
    """Follow the L-curve in one direction, as far as a corner can lie."""
    reached = path.at(0.0)
    if step < 0 and _is_past_corner(path.sorted()):
        return
    try:
        for last, reached in path.outwards(step):
            fits_all = reached.angle < _FITS_ALL and reached.misfit < last.misfit / 2
            if step < 0 and (fits_all or _is_past_corner(path.sorted())):
                return
    except NotConvergedError:
        path.notes.append(
            f"The curve ends at the factor {reached.factor:.3g}, since the next solve did not "
            "converge."
        )


def _curvatures(points: list[Point]) -> np.ndarray:
    """Of each segment, in the logarithms. Segments too short to measure count as straight."""
    logs = np.log(np.maximum([[point.misfit, point.penalty] for point in points], 1e-300))
    lengths = np.linalg.norm(np.diff(logs, axis=0), axis=1)
    turns = -np.diff([point.angle for point in points])
    return turns / np.where(lengths > 1e-3, lengths, np.inf)


def _is_past_corner(points: list[Point]) -> bool:
    """Whether the weakest weight lies on the steep arm, where solves only get harder."""
    bends = _curvatures(points)
    if not (len(bends) > 1 and points[0].angle > np.pi / 3 and 0 < bends.max() > 3 * bends[0]):
        return False
    # The angle is also steep where the curve merely rests, in a gap of the spectrum.
    return points[0].penalty > 2 * points[int(np.argmax(bends)) + 1].penalty


def _checked_options(problem: Solvable, options: Mapping[str, Any] | None) -> dict[str, Any]:
    known = inspect.signature(problem.solve).parameters
    if options is not None and not (isinstance(options, Mapping) and set(options) <= set(known)):
        raise InputError(
            f"`solve_options` is a dict with keys from {list(known)}, not {options!r}."
        )
    return dict(options or {})
