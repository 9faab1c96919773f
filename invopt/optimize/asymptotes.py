"""The method of moving asymptotes, MMA (Svanberg, 1987), for many bounded unknowns and few
constraints.

The objective and each constraint are replaced by a sum of terms p / (U - x) + q / (x - L), one for
each entry, that has the same value and gradient. The asymptotes L and U close in on an entry that
oscillates, and move away from one that keeps its direction. This approximation is convex and
separable, so its minimum follows from one multiplier for each constraint.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from invopt.derivatives.reduced import ConstraintBounds
from invopt.errors import SolveError
from invopt.objectives.terms import AtTime, Integral, TimeIntegral
from invopt.optimize import constants as const
from invopt.optimize.objective import Objective, Point
from invopt.optimize.progress import Progress, Stop
from invopt.ranks import anywhere, total

import numpy as np
import scipy
from mpi4py import MPI

_MET = "the constraints are met, and no change within the bounds promises to lower the objective"


def suits(objective: Objective, start: Point, limits: Sequence[ConstraintBounds]) -> bool:
    """Whether this is a design problem, in which Newton's method has little to work with.

    It has many unknowns between bounds, a few constraints, and neither data nor a regulariser.
    """
    variables, reduced = objective.variables, objective.reduced
    if (
        objective.is_small
        or objective.gradient_method != "adjoint"
        or objective.is_quadratic(start)
    ):
        return False
    is_open = anywhere(reduced.design.comm, np.isinf(variables.upper - variables.lower).any())
    terms = (term for term, weight in zip(reduced.terms, objective.weights, strict=True) if weight)
    has_data = not all(isinstance(term, Integral | TimeIntegral | AtTime) for term in terms)
    if is_open or has_data or not 0 < len(limits) <= const.FEW_CONSTRAINTS:
        return False
    if not variables.largest(objective.gradient(start)):  # a saddle, which takes a Hessian to see
        return False
    objective.visit(start.x)
    matrices = [reduced.regulariser(objective.weights, p) for p in variables.functions]
    for matrix in filter(None, matrices):
        matrix.destroy()
    return all(matrix is None for matrix in matrices)


def moved_asymptotes(reach: np.ndarray, step: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Their new distance from each entry, from its last two steps. All are shares of its range."""
    trend = np.sign(step * before)
    factor = np.select([trend > 0, trend < 0], [const.MMA_WIDENING, const.MMA_NARROWING], 1.0)
    return np.clip(factor * reach, *const.MMA_REACHES)


def approximate_minimum(
    values: np.ndarray,
    gradients: np.ndarray,
    reach: np.ndarray,
    box: np.ndarray,
    share: np.ndarray,
    price: float,
    comm: MPI.Comm,
) -> tuple[np.ndarray, np.ndarray]:
    """The step that minimises the approximation, and the multipliers, by maximising the dual.

    Args:
        values, gradients: Of the objective, and then of constraints that must not be positive.
        box: The least and the greatest step.
        share: Each entry's part of the curvature that keeps the approximation strictly convex.
        price: The largest multiplier. A constraint that needs more is broken instead.
    """
    extra = const.MMA_CONVEXITY * (abs(gradients) + const.MMA_CONVEXITY * share)
    p, q = (np.maximum(sign * gradients, 0) + extra for sign in (1, -1))
    most = np.minimum(const.MMA_APPROACH * reach, const.MMA_MOVE)

    def step(multipliers: np.ndarray) -> np.ndarray:
        up, down = (np.sqrt(np.append(1, multipliers) @ rows) for rows in (p, q))
        return np.clip(np.clip(reach * (down - up) / (down + up), -most, most), *box)

    def negated_dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        s = step(multipliers)
        changes = total(comm, p @ (reach * s / (reach - s)) - q @ (reach * s / (reach + s)))
        constraints = values[1:] + changes[1:]
        return -changes[0] - multipliers @ constraints, -constraints

    multipliers = np.ones(len(values) - 1)
    if multipliers.size:
        multipliers = scipy.optimize.minimize(
            negated_dual,
            multipliers,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, price)] * multipliers.size,
            options={"ftol": 0, "gtol": const.NOISE},
        ).x
    return step(multipliers), multipliers


def best_design(
    objective: Objective, progress: Progress, limits: Sequence[ConstraintBounds]
) -> Stop:
    """Solve, and once more by continuation if the design soon froze into black and white.

    Without a filter, entries rush to their bounds in the first steps and stay there. At a low price
    the design first fills with material, and then loses the least useful as the price rises.
    """
    stop, variables = solve(objective, progress, limits, const.MMA_PATIENCE), objective.variables
    found, multipliers, dot = progress.best, progress.multipliers, variables.design.dot
    was_grey, is_grey = (
        dot(variables.share, ((variables.lower < x) & (x < variables.upper)) - const.MMA_GREY) > 0
        for x in (progress.first.x, found.x)
    )
    has_frozen = was_grey and not is_grey and len(progress.history) < const.MMA_HASTY
    # Only a limit on material is safe to relax. One on a stress keeps the structure in being.
    holds_state = any(limit.weights[objective.reduced.holds_state].any() for limit in limits)
    if stop.converged and has_frozen and not holds_state:
        with suppress(Stop):
            progress.check_budget()
            progress.best = progress.first
            again = solve(objective, progress, limits, const.MMA_PATIENCE, const.MMA_FIRST_PRICE)
            if again.converged and progress.best.value < found.value:
                return again
        progress.best, progress.multipliers = found, multipliers
    return stop


def solve(
    objective: Objective,
    progress: Progress,
    limits: Sequence[ConstraintBounds],
    most: float,
    price: float = const.MMA_MOST_PRICE,
) -> Stop:
    """Iterate from the best point so far, at most this many times. `price` is the first cap on the
    multipliers."""
    variables, point, steepest = objective.variables, progress.best, 0.0
    most += len(progress.history)
    width, comm = variables.upper - variables.lower, variables.design.comm
    rows = np.array([objective.weights, *(limit.weights for limit in limits)])
    lower, upper = np.reshape([(limit.lower, limit.upper) for limit in limits], (-1, 2)).T
    # Only one side of a constraint can be active. +1 stands for the upper one.
    sides, has_both = np.where(np.isfinite(upper), 1.0, -1.0), np.isfinite(upper - lower)
    reach, before = np.full_like(width, const.MMA_FIRST_REACH), np.zeros_like(width)
    share = variables.share / comm.allreduce(variables.share.sum())
    while True:
        # Each entry runs from 0 to 1, and each function changes by about 1 over that box.
        gradients = np.array([objective.gradient(point, row) for row in rows])
        scales = total(comm, abs(gradients) @ width)
        scales, values = np.where(scales > 0, scales, 1.0), rows @ point.values
        box = (np.array([variables.lower, variables.upper]) - point.x) / np.where(width, width, 1)
        for may_turn in (True, False):
            signs = np.append(1, sides) / scales
            excess = signs * (values - np.append(0, np.where(sides > 0, upper, lower)))
            slopes = signs[:, None] * gradients * width
            step, found = approximate_minimum(excess, slopes, reach, box, share, price, comm)
            ahead = values[1:] + total(comm, gradients[1:] @ (width * step))
            turns = has_both & (found == 0) & ((ahead < lower) | (ahead > upper))
            if not (may_turn and turns.any()):
                break
            sides = np.where(turns, -sides, sides)
        progress.multipliers = found * signs[1:] * scales[0]
        point = _with_lagrangian(objective, point, rows, gradients, progress.multipliers)
        if point.x is not progress.last.x:
            progress.accept(objective, point, descends=bool(limits))
        # The most that the linearised Lagrangian can fall within the bounds: the Frank-Wolfe gap.
        slope = np.append(1, found) @ slopes
        gap = total(comm, -(slope * box).min(axis=0).sum()) + found @ abs(excess[1:])
        violation = np.maximum(lower - values[1:], values[1:] - upper)
        allowed = progress.rules.catol or const.FEASIBILITY * scales[1:]
        # A constant in the objective, such as 293 K, must not pass for something that can change.
        steepest = max(steepest, scales[0], const.NEGLIGIBLE * point.magnitude)
        reason = _MET if gap * scales[0] <= const.MMA_GAP * min(steepest, point.magnitude) else None
        if progress.rules.limit_gradient:
            reason = progress.rule_met(objective, point)
        if reason and np.all(violation <= allowed):
            progress.best = point
            return Stop(True, reason)
        is_stuck = price >= const.MMA_MOST_PRICE and variables.largest(step) <= const.NOISE
        if is_stuck or len(progress.history) >= most:
            cause = ". The constraints and bounds may contradict each other"
            return Stop(False, "it is stuck short of a minimum" + cause * any(violation > allowed))
        progress.check_budget()
        point, step = _advanced(objective, point, step, width)
        reach, before = moved_asymptotes(reach, step, before), step
        price = min(const.MMA_INFLATION * price, const.MMA_MOST_PRICE)


def _with_lagrangian(
    objective: Objective,
    point: Point,
    rows: np.ndarray,
    gradients: np.ndarray,
    multipliers: np.ndarray,
) -> Point:
    """The point, weighted so that its gradient is the Lagrangian's, which takes no new solve."""
    mix = np.append(1, multipliers)
    point.gradients[(mix @ rows).tobytes()] = mix @ gradients / objective.variables.slope(point.x)
    return replace(point, weights=mix @ rows)


def _advanced(
    objective: Objective, point: Point, step: np.ndarray, width: np.ndarray
) -> tuple[Point, np.ndarray]:
    """The next point and the step to it, which is halved while the model has no solution."""
    for _ in range(const.MOST_TRIALS):
        with suppress(SolveError):
            trial = objective.at(objective.variables.moved(point.x, step * width))
            objective.gradient(trial)
            return trial, step
        step = step / 2
    raise Stop(False, "the model cannot be solved anywhere along the step")
