"""Methods that do not run through TAO: Newton's with full steps, and SciPy's L-BFGS-B and
differential evolution. They use the trust region only to judge whether they have reached a minimum.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

from invopt.derivatives.reduced import ConstraintBounds
from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.optimize.diagnosis import lower_point
from invopt.optimize.objective import Point
from invopt.optimize.progress import Stop
from invopt.optimize.stopping import AT_MINIMUM
from invopt.optimize.supervised import Supervisor
from invopt.optimize.trust_region import TrustRegion
from invopt.ranks import anywhere

import numpy as np
import scipy


def newton(judge: TrustRegion) -> Stop:
    """Full steps with the exact Hessian, uphill too. Only a failure or a bound shortens one."""
    objective, progress = judge.objective, judge.progress
    variables, design, point = objective.variables, objective.variables.design, progress.best
    while True:
        if reason := progress.rule_met(objective, point):
            progress.best = point
            return Stop(True, reason)
        gradient = objective.gradient(point)
        active = design.to_dense(variables.active(point.x, gradient).astype(float))
        step = _newton_step(objective.hessian(point), design.to_dense(gradient), active)
        step = design.from_dense(step)
        is_short = (
            not progress.rules.limit_gradient
            and variables.length(step, point.x) < const.NEWTON_SHORT_STEP
        )
        model = judge.model_at(point, const.NEWTON_ACCURACY) if is_short else None
        if model and model.error <= const.NEWTON_ACCURACY:
            is_above = point.value - progress.best.value > const.CLEAR_REDUCTION * point.magnitude
            if is_above or lower_point(model, progress):
                return Stop(False, "it came to rest on a saddle or above an earlier iterate")
            progress.best = point
            return Stop(True, AT_MINIMUM)
        if not anywhere(design.comm, np.count_nonzero(variables.moved(point.x, step) - point.x)):
            return Stop(False, "Newton's step is zero short of the goal. Use method='auto'")
        recent = reversed(progress.history[-const.NEWTON_PATIENCE :])
        if all(past.objective > progress.best.value for past in recent):
            reason = f"{const.NEWTON_PATIENCE} full steps have not lowered the objective"
            return Stop(False, f"{reason}. Use 'auto'")
        progress.check_budget()
        for halvings in range(const.MOST_TRIALS):
            with suppress(SolveError):
                trial = objective.at(variables.moved(point.x, step / 2**halvings))
                objective.gradient(trial)
                break
        else:
            return Stop(False, "the model cannot be solved anywhere along Newton's step")
        progress.accept(objective, point := trial)


def _newton_step(hessian: np.ndarray, gradient: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The shortest step, if the Hessian is singular. Entries at an active bound do not move."""
    if np.count_nonzero(active):
        free, step = active == 0, np.zeros_like(gradient)
        if free.any():
            step[free] = _newton_step(hessian[free][:, free], gradient[free], active[free])
        return step
    factor, step, failed = scipy.linalg.lapack.dposv(hessian, -gradient)
    if not failed and min(pivots := factor.diagonal().tolist()) > const.CLEAR_PIVOT * max(pivots):
        return step
    curvatures, axes, _ = scipy.linalg.lapack.dsyevd(hessian)
    is_curved = abs(curvatures) > const.ROUND_OFF / const.MARGIN * abs(curvatures).max()
    return axes @ (gradient @ axes / np.where(is_curved, -curvatures, np.inf))


def lbfgsb(judge: TrustRegion) -> Stop:
    """SciPy's L-BFGS-B. Every rank runs it on the whole vector."""
    design = judge.objective.variables.design

    def solve(supervisor: Supervisor) -> str:
        def both(y: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = supervisor.value_and_gradient(design.from_dense(y))
            return value, design.to_dense(gradient)

        supervisor.accept(supervisor.start)
        lower, upper = map(design.to_dense, (supervisor.lower, supervisor.upper))
        return scipy.optimize.minimize(
            both,
            design.to_dense(supervisor.start),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower, upper),
            callback=lambda y: supervisor.accept(design.from_dense(y)),
            options={"ftol": 0, "gtol": 0, "maxiter": const.ENDLESS, "maxfun": const.ENDLESS},
        ).message

    return Supervisor(judge).run(solve)


def search(judge: TrustRegion, limits: Sequence[ConstraintBounds], seed: int) -> None:
    """Differential evolution within the bounds. Each better point that it finds is an iterate."""
    objective, progress = judge.objective, judge.progress
    variables, design = objective.variables, objective.variables.design
    lower, upper = map(design.to_dense, (variables.lower, variables.upper))
    width = upper - lower

    @lru_cache(maxsize=const.SEARCH_MEMORY * design.size)
    def solved(fractions: bytes) -> Point | None:
        with suppress(SolveError):
            x = np.clip(lower + width * np.frombuffer(fractions), lower, upper)
            return objective.at(design.from_dense(x))
        return None

    def value(fractions: np.ndarray) -> float:
        point = solved(fractions.tobytes())
        return np.inf if point is None else point.value

    def violation(fractions: np.ndarray) -> float:
        point = solved(fractions.tobytes())
        return np.inf if point is None else progress.violation(point)

    def generation(intermediate_result: scipy.optimize.OptimizeResult) -> bool:
        point, best = solved(intermediate_result.x.tobytes()), progress.best
        to_beat = progress.violation(best), best.value
        if point and (progress.violation(point), point.value) < to_beat:
            progress.check_budget()
            progress.accept(objective, point, gradient=False, descends=True)
        # Once all have gathered in one place, the local method is far quicker.
        spreads = np.ptp(intermediate_result.population[:, width > 0], axis=0)
        return bool(spreads.max(initial=0) < const.GATHERED)

    with np.errstate(invalid="ignore", over="ignore"):
        scipy.optimize.differential_evolution(
            value,
            [(0, 1)] * design.size,
            strategy="randtobest1bin",
            maxiter=const.GENERATIONS,
            tol=const.SEARCH_TOLERANCE,
            rng=seed,
            callback=generation,
            polish=False,
            constraints=scipy.optimize.NonlinearConstraint(violation, -np.inf, 0) if limits else (),
        )
