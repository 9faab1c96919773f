"""Chooses how much weight the regularisers get."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from invopt.errors import InputError
from invopt.optimize.result import Result, Summarised
from invopt.uncertainty.anchor import Anchor
from invopt.uncertainty.discrepancy import by_discrepancy
from invopt.uncertainty.evidence import Evidence
from invopt.uncertainty.l_curve import at_corner
from invopt.uncertainty.low_rank import curvature_of
from invopt.uncertainty.noise import Noise
from invopt.uncertainty.standard_errors import add_standard_errors, check_wish
from invopt.uncertainty.terms import Terms, terms_of_fit
from invopt.uncertainty.weight_path import Point, Solvable, WeightPath

import numpy as np

RULES = {
    "evidence": "the evidence",
    "discrepancy": "the discrepancy principle",
    "l-curve": "the L-curve",
}
_NARROW_NOTE = (
    "This rule seeks a good picture, and not honest error bars, which are often too narrow at its "
    'weight. Where they matter, choose the weight by "evidence".'
)
_COLUMNS = "factor", "weight", "misfit", "regulariser"
_MOST_SOLVES = 40
_LONGEST_STEP, _SHORTEST_STEP = 2.0, 0.006  # in decades of the weight


@dataclass(frozen=True, eq=False)
class Regularisation(Summarised):
    """What `choose_regularisation` returns. `str()` gives a summary.

    Attributes:
        method: The rule that chose the weight.
        factor: What the regularisers' weights were multiplied by.
        weight: The new weight of the regulariser, or of the first if there are several.
        curve: Arrays under "factor", "weight", "misfit" and "regulariser", with an entry for each
            solve, by rising weight. The objective is misfit + weight * regulariser.
        result: That of the solve at the chosen weight.
        notes: How firm the choice is.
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
        for row in np.column_stack([self.curve[n] for n in _COLUMNS[1:]]):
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
        problem: A `Problem` or `Experiments` with at least one regulariser in its objective.
        method: "evidence" takes the weight under which the data are most likely, and is the one
            for error bars. It estimates the noise if that is not known. "discrepancy" makes the
            residuals as large as the noise. "l-curve" needs no noise, and takes the sharpest
            corner of the logarithms of misfit and regulariser.
        noise: The standard deviation of the data that have no sigma.
        solve_options: Arguments for `problem.solve`.

    Example:
        Readings of size 3 with a noise of 1 call for a prior of variance 3^2 - 1 = 8:

        >>> a = invopt.Parameter("a", invopt.interval(1.0, 2).mesh, [0.0, 0.0])
        >>> misfit = invopt.PointMisfit(a, invopt.Measurements([0.5], [[3.0, -3.0]], sigma=1.0))
        >>> problem = invopt.Problem(None, misfit + invopt.tikhonov(a), [a])
        >>> round(1 / invopt.choose_regularisation(problem, "evidence").weight)
        8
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
    if noise is not None and path.terms.is_fit and not path.terms.lacks_sigma:
        raise InputError("All measurements have a sigma, so leave `noise` out.")
    terms_at_start = problem.reduced.values()
    try:
        if method == "evidence":
            chosen = _most_likely(path, noise)
        else:
            chosen = at_corner(path) if method == "l-curve" else by_discrepancy(path, noise)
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
    first = float(path.regularisers[path.regularisers != 0][0])
    rows = [(p.factor, p.factor * first, p.misfit, p.penalty / first) for p in path.sorted()]
    curve = dict(zip(_COLUMNS, np.transpose(rows), strict=True))
    factor = chosen.factor
    return Regularisation(method, factor, factor * first, curve, chosen.result, path.notes)


def _most_likely(path: WeightPath, sigma: float | None) -> Point:
    """Go to the best weight of the linearised fit until that stays, within a closing bracket."""
    problem = path.problem
    if terms_of_fit(problem, "The evidence").has_field_data:
        raise InputError(
            "The evidence needs separate measurements, and a FieldMisfit does not say how many it "
            "holds. Give the measured points to a PointMisfit."
        )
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
                path.notes += [*curvature.notes()[: curvature.is_truncated], evidence.note()]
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


def _checked_options(problem: Solvable, options: Mapping[str, Any] | None) -> dict[str, Any]:
    known = inspect.signature(problem.solve).parameters
    if options is not None and not (isinstance(options, Mapping) and set(options) <= set(known)):
        raise InputError(
            f"`solve_options` is a dict with keys from {list(known)}, not {options!r}."
        )
    return dict(options or {})
