"""Tells a minimum from a saddle, a fold, a plateau and a runaway, and says why a solve ended."""

from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.optimize.model import Model
from invopt.optimize.objective import Point
from invopt.optimize.progress import Progress, Stop
from invopt.optimize.stopping import error_of
from invopt.optimize.variables import Variables

import numpy as np


def lower_point(model: Model, progress: Progress) -> Point | None:
    """A clearly lower point near a stationary one. Stops on a fold, or a plateau at the start."""
    point, newton, probe = model.point, model.newton, []
    # At a fold two solutions of the model meet. Newton's step is short there only because the
    # objective is infinitely steep, and a longer one fails or still descends.
    steepness = error_of(np.inf, newton.reduction, point.magnitude)
    is_steep = steepness > max(const.NOISE**0.5, const.FOLD_STEEPNESS * model.error)
    is_fit = point.magnitude <= const.NOISE * progress.first.magnitude
    if is_steep and model.error < const.FOLD_PROBE and not is_fit:
        probe = [newton.step * const.FOLD_PROBE / (model.length(newton.step) or 1.0)]
    for step in (*model.escapes(), *probe):
        try:
            trial = model.after(step)
            if point.value - trial.value > const.CLEAR_REDUCTION * point.magnitude:
                model.objective.gradient(trial)
                return trial
        except SolveError as failure:
            if probe and step is probe[0]:
                raise stalled(failure) from None
    if model.is_plateau and point.magnitude and point.x is progress.first.x:
        raise Stop(False, "no parameter has any effect at the start. Start somewhere else")
    return None


def runaway(variables: Variables, path: list[Point], end: Point) -> Stop | None:
    """The verdict if an entry has grown enormously, and its last tenfold growth changed nothing."""
    whole = variables.design.to_dense

    def growth(point: Point) -> np.ndarray:
        return whole(abs(variables.physical(point.x)) / variables.unit)

    last = growth(end)
    is_inside = whole(1 * ((variables.lower < end.x) & (end.x < variables.upper))) > 0
    for entry in np.flatnonzero(is_inside & (last > const.RUNAWAY_GROWTH)):
        small = next(p for p in reversed(path) if growth(p)[entry] < last[entry] / 10)
        if abs(end.weights) @ abs(small.values - end.values) < const.CREEP * end.magnitude:
            return Stop(
                False,
                f"'{variables.design.labels()[entry]}' has run off towards infinity, where it has "
                "no effect. Give it bounds, or start nearer to the answer",
            )
    return None


def stalled(failure: SolveError | None) -> Stop:
    """The verdict where no step helps. `failure` is that of a trial point, if one failed."""
    return Stop(
        False,
        f"the objective falls towards values at which the model cannot be solved ({failure}). "
        "Set bounds that keep the parameters away from them"
        if failure
        else "no step lowers the objective, although its gradient says one should. The objective "
        "may be noisy or discontinuous here: take a shorter time step if the model has one, "
        "tighten the model's solver tolerances, and check the derivatives",
    )


def at_round_off(has_tolerance: bool) -> Stop:
    """The end at a minimum that cannot be improved, unless the user's tolerance asks for more."""
    reason = "the objective is as low as its round-off lets one tell"
    unmet = ", yet the given tolerance is not met. Loosen it, or leave it out"
    return Stop(not has_tolerance, reason + unmet * has_tolerance)
