"""Levenberg-Marquardt steps from whole Hessians, for few unknowns (Moré, 1978).

An indefinite Hessian has its negative eigenvalues turned over (Greenstadt, 1967). Every rank does
the same algebra.

Geodesic acceleration (Transtrum and Sethna, 2012) bends a step v along a curved valley. The
residuals are r + J v + r_vv / 2, and the correction is the damped step for the last term. The trial
point gives that as a finite difference, so a correction costs one forward solve.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.optimize.model import Model
from invopt.optimize.objective import Objective, Point
from invopt.optimize.quadratic import Solution, Subproblem
from invopt.optimize.stopping import error_of

import numpy as np


def dense_model(
    objective: Objective, point: Point, accuracy: float, exact: bool, last: Model | None
) -> "DenseModel":
    """The model at a point. The last Hessian still serves a quadratic, or after a minute step."""
    is_quadratic = objective.is_quadratic(point)
    if isinstance(last, DenseModel):
        is_near = last.is_regular and last.length(point.x - last.point.x) < const.DENSE_REACH
        if is_quadratic or is_near:
            model = DenseModel(objective, point, last.hessians)
            is_fresh, is_same_kind = last.deviation is not None, len(last.hessians) == 1 + exact
            if is_quadratic or (is_fresh and is_same_kind) or model.cut([]).error <= accuracy:
                return model
    hessians = [] if exact and is_quadratic else [objective.hessian(point, gauss_newton=True)]
    hessians += [objective.hessian(point)] if exact else []
    return DenseModel(objective, point, hessians, objective.linearised(point))


def made_definite(
    gauss_newton: np.ndarray, exact: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, bool]:
    """A positive definite stand-in for the exact Hessian, and whether both were so already.

    Their diagonals are about one. Where only q / k matters, the misfit has no slope and no
    curvature along (q, k). Such a direction gets a curvature of one, so that the step does not
    drift along it. A slope counts as none if it could be round-off.
    """
    curvatures, axes = np.linalg.eigh(gauss_newton)
    tiny = const.ROUND_OFF * max(len(exact), np.linalg.norm(exact), 4)
    least = const.MARGIN * tiny**0.5 * np.linalg.norm(gradient)
    # Gauss-Newton is also blind to terms that are no misfit, but the exact Hessian is not.
    is_curved = abs(np.sum(axes * (exact @ axes), axis=0)) > const.BLIND_CURVATURE
    is_level = abs(gradient @ axes) <= np.where(is_curved, const.NEGLIGIBLE, 1) * least
    blind = axes[:, is_level & (abs(curvatures) <= tiny)]
    seen = np.eye(len(exact)) - blind @ blind.T
    values, axes = np.linalg.eigh(seen @ exact @ seen + blind @ blind.T)
    return (axes * np.maximum(abs(values), tiny)) @ axes.T, min(curvatures[0], values[0]) > tiny


class DenseModel(Model):
    """The model with a whole Hessian.

    Args:
        hessians: Gauss-Newton's, the exact one, or both. The last one makes the step.
        deviation: That of `Objective.linearised`, unless the Hessians are from another point.
    """

    def __init__(
        self,
        objective: Objective,
        point: Point,
        hessians: list[np.ndarray],
        deviation: Callable | None = None,
    ) -> None:
        super().__init__(objective, point)
        variables, whole, x = self.variables, self.design.to_dense, point.x
        self.hessians, self.deviation = hessians, deviation
        gradient, active = whole(self.gradient), whole(1 * variables.active(x, self.gradient)) > 0
        size, least = whole(variables.size(x)), whole(variables.size(x, 0.0))
        diagonal = np.max([abs(matrix.diagonal()) for matrix in hessians], axis=0)
        # An entry near zero is measured against the weightiest one, unless that is near zero too.
        if (least * (diagonal > 0))[np.argmax(diagonal * least**2)] < const.LEAST_SIZE:
            least = np.maximum(least, const.LEAST_SIZE)
        # The objective if the weightiest entry were zero. It sets the round-off of the residuals.
        signal, slopes = (diagonal * least**2).max(), abs(gradient) * size
        self.noise += const.ROUND_OFF * (point.magnitude * signal) ** 0.5
        # Entries without any effect stay where they are.
        self._effect = np.maximum(slopes, diagonal * size**2)
        self._inert = inert = self._effect <= const.NOISE * point.magnitude
        root = np.sqrt(np.where(diagonal, diagonal, np.where(slopes, slopes, 1) / size**2))
        scaled = np.array(hessians) / np.outer(root, root)
        apart = inert | active
        first, last = np.where(apart | apart[:, None], np.eye(size.size), scaled[[0, -1]])
        matrix, is_regular = made_definite(first, last, ~apart * gradient / root)
        self.is_regular, self.is_plateau = is_regular and not inert.any(), inert.all
        self._matrix, self._free_size = matrix * np.outer(root, root), size * ~active
        self._box = np.where(inert, 0, [whole(variables.lower - x), whole(variables.upper - x)])
        self._typical = np.maximum(least, const.LEAST_EFFECT * signal**0.5 / root)

    def times(self, step: np.ndarray) -> np.ndarray:
        return self.design.from_dense(self._matrix @ self.design.to_dense(step))

    def cut(self, bundle: Iterable[Point]) -> Model:
        (planes, gaps), whole = self.planes(bundle), self.design.to_dense
        planes, norm = np.array([whole(plane) for plane in planes]), np.diag(whole(self.norm))
        self._problem = Subproblem(self._matrix, norm, planes, gaps, *self._box)
        self.newton = self._local(newton := self._problem.damped(0))
        distance = abs(newton.step / self._typical).max()
        self.error = error_of(distance, newton.reduction, self.point, newton.mix @ gaps)
        return self

    def step(self, radius: float) -> Solution:
        return self._local(self._problem.within(radius))

    def corrected(self, found: Solution, trial: Point) -> Point:
        problem, longest = self._problem, const.LONGEST_CORRECTION * self.length(found.step)
        with suppress(SolveError):
            for _ in range(const.MOST_CORRECTIONS):
                if not self.deviation or self.ratio(found, trial) > const.GOOD_RATIO:
                    break
                planes = problem.planes + self.design.to_dense(self.deviation(trial))
                bent = self._local(problem._replace(planes=planes).damped(found.damping)).step
                if self.length(bent - found.step) > longest:
                    break
                if (corrected := self.after(bent)).value >= trial.value:
                    break
                trial = corrected
        return trial

    def escapes(self) -> Iterator[np.ndarray]:
        size, least = self._free_size, const.NEGLIGIBLE * self.point.magnitude
        slopes, axes = self._problem.planes[0] * size, self.design.from_dense(np.diag(size))
        # An entry may be inert only for being far too small or too large, as in exp(-100 x).
        diagonal = self.hessians[0].diagonal() * size**2
        for i in np.flatnonzero(self._inert & (diagonal > 0) & (slopes**2 > least * diagonal)):
            yield -slopes[i] / diagonal[i] * axes[:, i]
            yield -np.sign(slopes[i]) * const.PLATEAU_STEP * axes[:, i]
        curvatures, directions = np.linalg.eigh(self.hessians[-1] * np.outer(size, size))
        if curvatures[0] < -max(const.NEGLIGIBLE * curvatures[-1], least):
            yield from (length * axes @ directions[:, 0] for length in const.SADDLE_STEPS)

    def faded_entries(self) -> Iterator[tuple[int, np.ndarray, bool]]:
        variables, x, whole = self.variables, self.point.x, self.design.to_dense
        least, travel = const.NEGLIGIBLE * self.point.magnitude, whole(x - variables.start)
        for i in np.flatnonzero((self._effect < least) & (travel * self._free_size != 0)):
            # On a log scale, an entry that has only shrunk to nothing is at its bound of zero.
            shrunk = min(whole(variables.slope(x) / variables.unit)[i], 1.0)
            is_open = np.isinf(whole(variables.upper if travel[i] > 0 else variables.lower)[i])
            # An effect that ends abruptly, like a yield stress's above all data, leaves a minimum.
            has_tail = self._effect[i] > 0 or abs(travel[i]) > const.FAR_TRAVEL
            step = self.design.from_dense(travel * (np.arange(travel.size) == i))
            yield int(i), step, is_open and has_tail and self._effect[i] <= least * shrunk

    def _local(self, solution: Solution) -> Solution:
        return solution._replace(step=self.design.from_dense(solution.step))
