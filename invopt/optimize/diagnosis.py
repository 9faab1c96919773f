"""Tells a minimum from the other places where Newton's step is short, and says why a solve ended.

At a saddle the objective curves down in some direction. At a fold two solutions of the model meet,
and the objective is infinitely steep. On a plateau a parameter has no effect, as b in exp(-b x) has
none once it is large. A runaway is a parameter that has gone to a plateau with nothing lower in
sight. Each is found by solving at a few trial points, and a regular minimum needs none of them.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.optimize.model import Model
from invopt.optimize.objective import Point
from invopt.optimize.progress import Progress, Stop
from invopt.optimize.stopping import error_of
from invopt.optimize.variables import Variables

import numpy as np


def lower_point(model: Model, progress: Progress) -> Point | None:
    """A clearly lower point near a stationary one. Raises `Stop` at a fold, a runaway, or a start
    where nothing has an effect."""
    point = model.point
    # An exact fit looks as steep as a fold.
    folds = _past_fold(model) if point.magnitude > const.NOISE * progress.first.magnitude else ()
    try:
        for trial in chain(_solved(model, model.escapes()), folds, _off_plateaus(model)):
            if point.value - trial.value > const.CLEAR_REDUCTION * point.magnitude:
                model.objective.gradient(trial)
                return trial
    except SolveError as failure:
        raise stalled(failure) from None
    if point.magnitude and point.x is progress.first.x and model.is_plateau():
        raise Stop(False, "no parameter has any effect at the start. Start somewhere else")
    return None


def _solved(model: Model, steps: Iterable[np.ndarray]) -> Iterator[Point]:
    for step in steps:
        with suppress(SolveError):
            yield model.after(step)


def _past_fold(model: Model) -> Iterator[Point]:
    """A longer step, if Newton's is short only because the objective is so steep."""
    step, steepness = model.newton.step, error_of(np.inf, model.newton.reduction, model.point)
    is_steep = steepness > max(const.NOISE**0.5, const.FOLD_STEEPNESS * model.error)
    if is_steep and model.error < const.FOLD_PROBE:
        yield model.after(step * const.FOLD_PROBE / (model.length(step) or 1.0))


def _off_plateaus(model: Model) -> Iterator[Point]:
    """For each entry that has lost its effect, points back towards its start and one further on."""
    point, variables = model.point, model.variables
    for entry, travel, may_be_runaway in model.faded_entries():
        back = list(_solved(model, (-share * travel for share in const.RETREATS)))
        yield from back
        rise = max((trial.value - point.value for trial in back), default=0.0)
        for further in _solved(model, [travel]):
            yield further
            is_level = further.value - point.value < const.CREEP * rise
            if may_be_runaway and is_level and rise > const.CLEAR_REDUCTION * point.magnitude:
                raise _ran_off(variables, entry)


def runaway(variables: Variables, path: list[Point], end: Point) -> Stop | None:
    """The verdict if an entry has grown enormously, and its last tenfold growth changed nothing.

    This finds one that keeps its effect while another makes up for it, as in a (1 - exp(-b x)).
    """
    whole = variables.design.to_dense

    def growth(point: Point) -> np.ndarray:
        return whole(abs(variables.physical(point.x)) / variables.unit)

    last = growth(end)
    for entry in np.flatnonzero(last > const.RUNAWAY_GROWTH):
        is_inside = whole(1 * ((variables.lower < end.x) & (end.x < variables.upper)))[entry]
        small = next(p for p in reversed(path) if growth(p)[entry] < last[entry] / 10)
        change = abs(end.weights) @ abs(small.values - end.values)
        if is_inside and change < const.CREEP * end.magnitude:
            return _ran_off(variables, int(entry))
    return None


def _ran_off(variables: Variables, entry: int) -> Stop:
    name, remedy = variables.design.labels()[entry], "Give it bounds, or start nearer to the answer"
    return Stop(False, f"'{name}' has run off to where it has no effect. {remedy}")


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
