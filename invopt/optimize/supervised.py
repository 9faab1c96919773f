"""Runs TAO's and SciPy's solvers, which expect a well-scaled objective that exists everywhere.

Where the model has no solution they are shown a parabola that sends their line search back. Their
own tolerances depend on units, so they are switched off, and the test of stopping.py is used. A
solver that gives up early is started again on a finer scale.
"""

from collections.abc import Callable
from contextlib import suppress

from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.optimize.diagnosis import at_round_off, lower_point
from invopt.optimize.objective import Point, Products
from invopt.optimize.progress import Restart, Stop
from invopt.optimize.stopping import AT_MINIMUM
from invopt.optimize.trust_region import TrustRegion

import numpy as np


class Supervisor:
    """Shows a solver the objective over y, in which the Euclidean norm is the mass-weighted one.

    Each run starts at y = 0, with the objective scaled so that its gradient has length one.
    """

    def __init__(
        self, judge: TrustRegion, *, uses_gradient: bool = True, patience: int = const.PATIENCE
    ) -> None:
        self._judge, self._uses_gradient, self._patience = judge, uses_gradient, patience
        self.objective, self.progress = judge.objective, judge.progress
        self._variables = self.objective.variables
        self._accuracy = max(const.PEER_ACCURACY, judge.accuracy)
        self._next_check, self._idle = np.inf, 0
        # The solver's last iterate and its last trial, each as y and as a point.
        self._anchor: tuple[np.ndarray, Point]
        self._trial: tuple[np.ndarray, Point | None]
        self._failure: SolveError | None = None

    def run(self, solver: Callable[["Supervisor"], str]) -> Stop:
        """Run the solver again and again, each time on the scale of the last run's progress."""
        zoom = 1.0
        while zoom > const.LEAST_ZOOM:
            origin = self._begin(zoom)
            try:
                ending = solver(self)
            except Restart as restart:
                ending = str(restart)
            # The lowest point of a failed line search is as good an iterate as any.
            if self._lowest.value < self.progress.best.value:
                self.progress.check_budget()
                with suppress(SolveError):
                    self._record(self._lowest)
            best = self.progress.best
            if origin.value - best.value > const.ROUND_OFF * origin.magnitude:
                reach = const.GROWTH * self._variables.length(best.x - origin.x, origin.x)
                zoom, self._next_check = min(max(reach, const.PEER_ACCURACY), 1.0), np.inf
                continue
            model = self._judge.model_at(best, floor := const.MARGIN * self._accuracy)
            if model.error <= floor and not lower_point(model, self.progress):
                return at_round_off(self.progress.rules.limit_gradient)
            zoom /= const.ZOOM_STEP
        cause = f"; last failure: {self._failure}" if self._failure else ""
        return Stop(False, f"it is stuck short of a minimum ({ending}{cause}). Try method='auto'")

    def value(self, y: np.ndarray) -> float:
        point = self._point(y)
        return self._stand_in(y)[0] if point is None else self._shown(point)

    def value_and_gradient(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        if (point := self._point(y)) is not None:
            try:
                return self._shown(point), self._gradient(point)
            except SolveError as failure:
                self._failure, self._trial = failure, (y.copy(), None)
        return self._stand_in(y)

    def hessian(self, y: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        point, design = self._point(y) or self._anchor[1], self._variables.design
        stretch, scale = self._stretch, self._scale
        if self.objective.is_small:
            rows = design.from_dense(self.objective.hessian(point))
            return lambda v: stretch * (rows @ design.to_dense(stretch * v)) / scale
        operator = Products(self.objective, point)
        return lambda v: stretch * operator(stretch * v) / scale

    def accept(self, y: np.ndarray) -> None:
        """Take note of the solver's iterate, and raise if the solve is over."""
        point = self._point(y)
        if point is None:
            raise Restart("it stepped to where the model cannot be solved")
        self._idle = 0 if point.value < self.progress.best.value else self._idle + 1
        if self._idle > self._patience:
            raise Restart("its iterates do not fall")
        if point is not self._anchor[1]:
            self.progress.check_budget()
            self._anchor = y.copy(), point
            self._record(point)
        self._check(point)
        self.progress.check_budget()

    def _begin(self, zoom: float) -> Point:
        origin, variables = self.progress.best, self._variables
        self._origin = self._lowest = origin
        self._stretch = zoom * variables.size(origin.x) / np.sqrt(variables.share)
        self.lower = (variables.lower - origin.x) / self._stretch
        self.upper = (variables.upper - origin.x) / self._stretch
        self.start = np.zeros_like(origin.x)
        self._anchor = self._trial = self.start, origin
        self._scale, self._idle = zoom * origin.magnitude or 1.0, -1
        if self._uses_gradient:
            gradient = self.objective.free_gradient(origin) * self._stretch
            self._scale = variables.design.dot(gradient, gradient) ** 0.5 or self._scale
        return origin

    def _point(self, y: np.ndarray) -> Point | None:
        """The point, or None if it has no solution or is too high for a line search to digest."""
        for known, point in (self._anchor, self._trial):
            if self._same(y, known):
                return point
        try:
            point = self.objective.at(self._variables.moved(self._origin.x, self._stretch * y))
            if point.value < self._lowest.value:
                self._lowest = point
            huge = const.HUGE_VALUE * (self._scale + self._origin.magnitude)
            if point.value - self._origin.value > huge:
                point = None
        except SolveError as failure:
            self._failure, point = failure, None
        self._trial = y.copy(), point
        return point

    def _stand_in(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        """A parabola from the last iterate whose minimum lies a quarter of the way to y."""
        (base, point), dot = self._anchor, self._variables.design.dot
        if not self._uses_gradient:
            return const.MARGIN * const.HUGE_VALUE, np.zeros_like(y)
        gradient, step = self._gradient(point), np.nan_to_num(y - base)
        slope, square = dot(gradient, step), dot(step, step) or 1.0
        bend = 4 * abs(slope) or 1.0
        return self._shown(point) + slope + bend / 2, gradient + bend * step / square

    def _record(self, point: Point) -> None:
        self.progress.accept(self.objective, point, gradient=self._uses_gradient)

    def _check(self, point: Point) -> None:
        """Raise at a minimum. The judge takes Hessians, so it is asked only when there is hope."""
        progress = self.progress
        if progress.rules.limit_gradient:
            if reason := progress.rule_met(self.objective, point):
                progress.best = point
                raise Stop(True, reason)
            return
        record = progress.history[-1]
        sign = record.gradient_norm if self._uses_gradient else record.step
        if point is progress.best and sign <= self._next_check:
            model = self._judge.model_at(point, self._accuracy)
            if model.error <= self._accuracy:
                lower = lower_point(model, progress)
                if lower is None:
                    raise Stop(True, AT_MINIMUM)
                self._lowest = lower
                raise Restart("it came to rest on a saddle")
            share = float(np.clip(self._accuracy / model.error, *const.CHECK_AGAIN))
            self._next_check = share * (sign or 1.0)

    def _shown(self, point: Point) -> float:
        return (point.value - self._origin.value) / self._scale

    def _gradient(self, point: Point) -> np.ndarray:
        return self.objective.gradient(point) * self._stretch / self._scale

    def _same(self, y: np.ndarray, other: np.ndarray) -> bool:
        return self._variables.largest(1.0 * (y != other)) == 0
