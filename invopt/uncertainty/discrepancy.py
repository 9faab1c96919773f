"""Morozov's discrepancy principle: the weight at which the residuals are as large as the noise.

The misfit rises with the weight. So that is bracketed by factors of ten, and then found by Brent's
method in the logarithms.
"""

from collections.abc import Callable

from invopt.algebra import symbolic
from invopt.algebra.compiler import compiled
from invopt.errors import InputError
from invopt.objectives.misfits import FieldMisfit
from invopt.uncertainty.noise import UNLIKELY
from invopt.uncertainty.terms import MEDIAN_OF_NORMAL
from invopt.uncertainty.weight_path import Point, WeightPath

import numpy as np
import ufl
from dolfinx.fem import petsc
from mpi4py import MPI


def by_discrepancy(path: WeightPath, noise: float | None) -> Point:
    excess, target = _excess(path, noise), 0.0
    point = _crossing(path, excess, target)
    if point is None and (target := _reachable(path, excess(path.sorted()[0]))):
        point = _crossing(path, excess, target)
    if point is None:
        weakest, strongest = (excess(path.sorted()[end]) for end in (0, -1))
        raise InputError(
            f"However weak the regularisers, {_in_words(weakest)}. The noise may be larger than "
            "stated, or the model may miss something. Check sigma, or use method='l-curve'."
            if weakest > target
            else f"However strong the regularisers, {_in_words(strongest)}, so the data ask for no "
            "more detail than they allow. Check that sigma is not too large, or fit fewer unknowns."
        )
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
    if terms.lacks_sigma and noise is None:
        raise InputError(
            "The discrepancy principle needs the size of the noise. Give the measurements a sigma, "
            "give noise=, or use method='evidence'."
        )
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
                spread = np.median(abs(rows.residuals)) / MEDIAN_OF_NORMAL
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
