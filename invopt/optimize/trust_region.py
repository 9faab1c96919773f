"""The trust-region method behind "auto" (Nocedal and Wright, Numerical Optimization, chapter 4).

Each iteration minimises a quadratic model within a radius, and compares the actual reduction with
the predicted one. dense.py and krylov.py make the steps, stopping.py says when to stop, and
diagnosis.py whether that is at a minimum. The Hessian is Gauss-Newton's while that works well, and
then the exact one (Fletcher and Xu, 1987).
"""

from collections import deque

from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.optimize.dense import DenseModel
from invopt.optimize.diagnosis import at_round_off, lower_point, stalled
from invopt.optimize.krylov import Goal, KrylovModel
from invopt.optimize.model import Model
from invopt.optimize.objective import Objective, Point
from invopt.optimize.preconditioner import Preconditioner
from invopt.optimize.progress import Progress, Stop
from invopt.optimize.stopping import AT_MINIMUM, has_stagnated, is_noise, tolerances
from invopt.ranks import anywhere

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
        self._preconditioner, variables = Preconditioner(objective), objective.variables
        self.accuracy, self.floor = tolerances(objective)
        is_quadratic = objective.is_quadratic(progress.best)
        self._radius = const.QUADRATIC_RADIUS if is_quadratic else const.FIRST_RADIUS
        self._has_bounds = anywhere(variables.design.comm, variables.has_bounds)
        # The ratio error is how far the last actual over predicted reduction was from 1.
        self._is_exact, self._ratio_error = exact and is_quadratic, 1.0
        # The points that give cutting planes. N kinks may meet in a corner of N unknowns.
        corner = variables.design.size if objective.is_small else 0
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
            self._radius = self._radius if last else max(self._radius, const.RESTART_RADIUS)
            model = self._model(point, accuracy, self._radius, self._is_exact, last)
            may_switch = self._may_be_exact and not self._is_exact
            # A misfit cannot fall below zero. To predict that shows that curvature is missing.
            is_flat = may_switch and model.newton.reduction > 2 * point.magnitude
            is_settled = is_flat or model.error <= accuracy or has_stagnated(model, last)
            trial, failure = (None, None) if is_settled else self._advance(model)
            if trial:
                self._is_exact, last = self._needs_exact(model, trial), model
            else:  # No step is needed, or none helps.
                is_close, last = model.error <= max(accuracy, self.floor), None
                is_blind = is_flat or (may_switch and not model.is_regular)
                if not self._is_exact and (is_blind or not is_close or point.x is progress.first.x):
                    self._is_exact = True  # Only the exact Hessian can settle this.
                    continue
                if not is_close or (failure and not is_noise(model.error)):
                    return point, stalled(failure)
                if not (trial := lower_point(model, progress)):
                    is_met = model.error <= accuracy and not has_tolerance
                    return point, Stop(True, AT_MINIMUM) if is_met else at_round_off(has_tolerance)
            progress.check_budget()
            progress.accept(self.objective, point := trial, descends=True)
        return point, Stop(True, reason)

    def _needs_exact(self, model: Model, trial: Point) -> bool:
        """Gauss-Newton stays while the objective falls fast, or as it predicts. It gets another try
        after an exact Hessian that was not definite, unless it held constraints' curvature."""
        most = const.DENSE_RATIO_ERROR if self.objective.is_small else const.KRYLOV_RATIO_ERROR
        is_slow = model.point.value - trial.value <= const.FAST_REDUCTION * model.point.magnitude
        may_stay = model.is_regular or self.objective.penalty is not None
        is_poor = is_slow and (may_stay if self._is_exact else self._ratio_error > most)
        return self._may_be_exact and (is_poor or self.objective.is_quadratic(trial))

    def _model(
        self, point: Point, accuracy: float, radius: float, exact: bool, last: Model | None = None
    ) -> Model:
        """The model at a point, with what still holds of the last one."""
        objective, is_quadratic = self.objective, self.objective.is_quadratic(point)
        moved = last.length(point.x - last.point.x) if last else np.inf
        if not objective.is_small:
            if isinstance(last, KrylovModel) and last.face.is_convex and moved < const.MEMORY_REACH:
                self._preconditioner.remember(last.face.directions, last.face.products)
            else:
                self._preconditioner.forget()
            # Solve more exactly as the model improves (Eisenstat and Walker, 1996).
            forcing = max(const.DOUBT * self._ratio_error, last.error**2 if last else 0)
            forcing = min(forcing, const.LOOSEST_FORCING) * (self._has_bounds or not is_quadratic)
            goal = Goal(self._preconditioner, radius, forcing, accuracy)
            return KrylovModel(objective, point, goal, exact).cut(self._bundle)
        # After a very short step, the last Hessian will do to see that the minimum is reached.
        is_near = moved < const.DENSE_REACH
        if isinstance(last, DenseModel) and (is_quadratic or (is_near and last.is_regular)):
            model = DenseModel(objective, point, last.hessians).cut(self._bundle)
            if is_quadratic or model.error <= accuracy:
                return model
        hessians = [] if exact and is_quadratic else [objective.hessian(point, gauss_newton=True)]
        hessians += [objective.hessian(point)] if exact else []
        return DenseModel(objective, point, hessians).cut(self._bundle)

    def _advance(self, model: Model) -> tuple[Point | None, SolveError | None]:
        """Halve the step until one is accepted. Also gives the last solve that failed."""
        objective, point, bundle, failure = self.objective, model.point, self._bundle, None
        self.progress.check_budget()
        radius, deviation = self._radius, objective.is_small and objective.linearised(point)
        # Near the minimum, noise must not pass for a poor step or a kink. A user's tolerance on the
        # gradient may need steps that the values cannot confirm, so it keeps them all.
        may_be_noise = model.error <= self.floor and not self.progress.rules.limit_gradient
        unchanged = 0
        for attempt in range(const.MOST_TRIALS):
            found = model.step(radius)
            predicted, length = found.reduction, model.length(found.step)
            if predicted <= (model.noise if attempt else 0) or not length:
                break
            try:
                trial = model.after(found.step)
                if predicted > model.noise:
                    self._ratio_error = abs((point.value - trial.value) / predicted - 1)
                    if deviation and isinstance(model, DenseModel):
                        trial = model.accelerated(found, trial, deviation)
                    elif trial.value >= point.value and attempt < const.SECOND_STEPS and not bundle:
                        # Many unknowns have no Jacobian to follow a valley with, but a short second
                        # step may regain its floor: a second-order correction.
                        short = const.SECOND_LENGTH * length
                        second = self._model(trial, self.accuracy, short, exact=False)
                        trial = second.after(second.step(short).step)
                actual = point.value - trial.value
                # A step too small for the values to check is accepted, since the gradient is exact.
                is_minute = max(predicted, abs(actual)) <= model.noise and model.error <= self.floor
                ratio = 1.0 if is_minute else actual / predicted
                if ratio > const.ACCEPTED_RATIO:
                    if deviation and length >= const.DENSE_REACH and not self._is_exact:
                        objective.take_gradient_from_tangents(trial)
                    objective.gradient(trial)
                    # Steps that only served to find a kink say nothing against the radius.
                    kept = self._radius if bundle else radius
                    self._radius = updated_radius(kept, length, ratio)
                    if ratio > const.GOOD_RATIO and not found.mix[1:].any():
                        bundle.clear()  # the kink is left behind
                    elif bundle:
                        bundle.append(point)
                    return trial, None
                if may_be_noise and actual and not (attempt or bundle) and predicted > model.noise:
                    model.measure_noise(found.step)
                if may_be_noise and not actual:
                    if (unchanged := unchanged + 1) == const.MOST_UNCHANGED:
                        break
                elif predicted > model.noise and (bundle or model.is_across_kink(trial)):
                    objective.gradient(trial)
                    bundle.append(trial)
                    model.cut(bundle)
            except SolveError as raised:
                # Keep well away from where the model fails, or the next steps are hemmed in.
                failure, length = raised, length / 2
            radius = min(length, radius) / 2
        return None, failure
