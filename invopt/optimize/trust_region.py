"""The trust-region method behind "auto" (Nocedal and Wright, Numerical Optimization, chapter 4).

Each iteration minimises a quadratic model within a radius, and compares the actual reduction with
the predicted one. dense.py and krylov.py make the steps, stopping.py says when to stop, and
diagnosis.py whether that is at a minimum. The Hessian is Gauss-Newton's while that works well, and
then the exact one (Fletcher and Xu, 1987).
"""

from collections import deque

from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.optimize.dense import dense_model
from invopt.optimize.diagnosis import at_round_off, lower_point, stalled
from invopt.optimize.krylov import Goal, KrylovModel
from invopt.optimize.model import Model
from invopt.optimize.objective import Objective, Point
from invopt.optimize.preconditioner import Preconditioner
from invopt.optimize.progress import Progress, Stop
from invopt.optimize.quadratic import Solution
from invopt.optimize.stopping import AT_MINIMUM, has_stagnated, tolerances

import numpy as np


def updated_radius(radius: float, length: float, ratio: float) -> float:
    """The radius after an accepted step with this ratio of actual to predicted reduction."""
    if ratio < const.POOR_RATIO:
        return length / 2
    return max(radius, const.GROWTH * length) if ratio > const.GOOD_RATIO else radius


class TrustRegion:
    """Descends on an objective, and judges how far any point is from a minimum.

    Args:
        objective: The function to minimise.
        progress: Takes note of the iterates, and holds the user's stopping rules.
        exact: False keeps to Gauss-Newton's Hessian, unless that leaves the verdict in doubt.
    """

    def __init__(self, objective: Objective, progress: Progress, *, exact: bool = True) -> None:
        self.objective, self.progress, self._may_be_exact = objective, progress, exact
        self._preconditioner = Preconditioner(objective)
        self.accuracy, self.floor = tolerances(objective)
        is_quadratic = objective.is_quadratic(progress.best)
        self._radius = const.QUADRATIC_RADIUS if is_quadratic else const.FIRST_RADIUS
        self._is_exact = exact and is_quadratic
        work = progress.counts()  # of the first value and gradient
        is_dear = work["factorisations"] > const.FACTORISING_SHARE * work["linear_solves"]
        self._forcing = const.FACTORISING_FORCING if is_dear else const.FORCING
        # The points that give cutting planes. N kinks may meet in a corner of N unknowns.
        corner = objective.variables.design.size if objective.is_small else 0
        self._bundle: deque[Point] = deque(maxlen=corner + const.SPARE_PLANES)

    def close(self) -> None:
        """Free the preconditioner's matrices."""
        self._preconditioner.drop_regularisers()

    def model_at(self, point: Point, accuracy: float) -> Model:
        """The model whose `error` judges a point that another method has reached."""
        self._bundle.clear()
        exact = self._may_be_exact or point.x is self.progress.first.x
        return self._model(point, accuracy, np.inf, exact)

    def descend(self, point: Point, accuracy: float | None = None) -> tuple[Point, Stop]:
        """Go on from an accepted point until the error is within the accuracy, or the user's own
        tolerance is met, or no step helps."""
        progress, last = self.progress, None
        has_tolerance = accuracy is None and progress.rules.limit_gradient
        accuracy = 0.0 if has_tolerance else accuracy or self.accuracy
        self._bundle.clear()
        while not (reason := has_tolerance and progress.rule_met(self.objective, point)):
            model = self._model(point, accuracy, self._radius, self._is_exact, last)
            may_switch = self._may_be_exact and not self._is_exact
            # A misfit cannot fall below zero. To predict that shows that curvature is missing.
            is_flat = may_switch and model.newton.reduction > 2 * point.magnitude
            is_settled = is_flat or model.error <= accuracy or has_stagnated(model, last)
            trial, failure = (None, None) if is_settled else self._advance(model)
            last = model if trial else None
            if not trial:  # No step is needed, or none helps.
                is_close = model.error <= max(accuracy, self.floor)
                is_blind = is_flat or (may_switch and not model.is_regular)
                if not self._is_exact and (is_blind or not is_close or point.x is progress.first.x):
                    self._is_exact = True  # Only the exact Hessian can settle this.
                    continue
                if not is_close or (failure and model.error**2 > const.NOISE):
                    return point, stalled(failure)
                if not (trial := lower_point(model, progress)):
                    is_met = model.error <= accuracy and not has_tolerance
                    return point, Stop(True, AT_MINIMUM) if is_met else at_round_off(has_tolerance)
            progress.check_budget()
            progress.accept(self.objective, point := trial, descends=True)
        return point, Stop(True, reason)

    def _model(
        self, point: Point, accuracy: float, radius: float, exact: bool, last: Model | None = None
    ) -> Model:
        """The model at a point, with what still holds of the last one."""
        if self.objective.is_small:
            return dense_model(self.objective, point, accuracy, exact, last).cut(self._bundle)
        goal = Goal(self._preconditioner, radius, self._forcing, accuracy)
        return KrylovModel(self.objective, point, goal, exact, last).cut(self._bundle)

    def _advance(self, model: Model) -> tuple[Point | None, SolveError | None]:
        """Halve the step until one is accepted. Also gives the last solve that failed."""
        self.progress.check_budget()
        radius, failure, is_close = self._radius, None, model.error <= self.floor
        for attempt in range(const.MOST_TRIALS):
            found = model.step(radius)
            length = model.length(found.step)
            if found.reduction <= (model.noise if attempt else 0) or not length:
                break
            try:
                plain = model.after(found.step)
                trial = model.corrected(found, plain) if found.reduction > model.noise else plain
                ratio = model.ratio(found, trial)
                if is_close and self._is_minute(model, found, ratio, is_first=not attempt):
                    ratio = 1.0  # since the gradient is exact
                if ratio > const.ACCEPTED_RATIO:
                    self._adapt(model, found, trial, ratio, model.ratio(found, plain), radius)
                    return trial, None
                if is_close and not ratio:  # the step is too short for the model to tell
                    break
                if found.reduction > model.noise and (self._bundle or model.is_across_kink(trial)):
                    self.objective.gradient(trial)
                    self._bundle.append(trial)
                    model.cut(self._bundle)
            except SolveError as raised:
                # Keep well away from where the model fails, or the next steps are hemmed in.
                failure, length = raised, length / 2
            radius = min(length, radius) / 2
        return None, failure

    def _is_minute(self, model: Model, found: Solution, ratio: float, *, is_first: bool) -> bool:
        """Whether a step near the minimum is too small for the values to check.

        Noise must not pass for a poor step or a kink, so it is measured if the first trial fails.
        The steps that it hides are worth taking only to meet a user's tolerance on the gradient.
        """
        change, round_off = found.reduction * max(abs(ratio), 1), model.noise
        if is_first and ratio < 0 and change > round_off and not self._bundle:
            model.measure_noise(found.step)
        return change <= (model.noise if self.progress.rules.limit_gradient else round_off)

    def _adapt(
        self,
        model: Model,
        found: Solution,
        trial: Point,
        ratio: float,
        uncorrected: float,
        radius: float,
    ) -> None:
        """Choose the radius, the planes and the Hessian for an accepted trial point.

        `uncorrected` is the ratio of the step as the model made it.
        """
        objective, bundle, length = self.objective, self._bundle, model.length(found.step)
        # Gauss-Newton stays while the objective falls fast, or as it predicts. It gets another try
        # after an exact Hessian that was not definite, unless it held constraints' curvature.
        is_slow = model.point.value - trial.value <= const.FAST_REDUCTION * model.point.magnitude
        most = const.DENSE_RATIO_ERROR if objective.is_small else const.KRYLOV_RATIO_ERROR
        may_stay = model.is_regular or objective.penalty is not None
        is_poor = may_stay if self._is_exact else abs(uncorrected - 1) > most
        is_exact = self._may_be_exact and ((is_slow and is_poor) or objective.is_quadratic(trial))
        if objective.is_small and length >= const.DENSE_REACH and not is_exact:
            objective.take_gradient_from_tangents(trial)
        objective.gradient(trial)
        # Steps that only served to find a kink say nothing against the radius.
        self._radius = updated_radius(self._radius if bundle else radius, length, ratio)
        self._is_exact = is_exact
        if ratio > const.GOOD_RATIO and not found.mix[1:].any():
            bundle.clear()  # the kink is left behind
        elif bundle:
            bundle.append(model.point)
