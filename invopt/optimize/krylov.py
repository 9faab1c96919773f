"""Inexact Newton steps from Hessian products, for many unknowns.

Conjugate gradients run until they leave the trust region or meet negative curvature (Steihaug,
1983), or miss only a small share of the reduction (Nash and Sofer, 1990). The directions are kept,
and the model is minimised over their span, so that another radius costs no product.

The step is projected onto the bounds. If that spoils it, the entries that it took to a bound are
fixed and the others go on, as in TRON (Lin and Moré, 1999).
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from invopt.optimize import constants as const
from invopt.optimize.model import Model
from invopt.optimize.objective import Objective, Point, Products
from invopt.optimize.preconditioner import Preconditioner
from invopt.optimize.quadratic import Solution, Subproblem, best_mix
from invopt.optimize.stopping import error_of
from invopt.ranks import anywhere, total

import numpy as np


class Goal(NamedTuple):
    """How to solve for a step."""

    preconditioner: Preconditioner
    radius: float
    forcing: float  # the share of the reduction that may be missed
    accuracy: float  # an error below this is made sure of, and none is sought far below it


class Face:
    """The model over the `free` entries, with conjugate directions and the Hessian times each.

    Their curvature is one. Unless the face `is_convex`, that of the last is not positive.
    """

    def __init__(self, free: np.ndarray, planes: np.ndarray, gaps: np.ndarray) -> None:
        self.free, self.planes, self.gaps, self.is_convex = free, planes, gaps, True
        self.directions = self.products = np.zeros((0, free.size))


class KrylovModel(Model):
    """The model that is known by its products. The `last` one's directions may precondition it."""

    face: Face

    def __init__(
        self, objective: Objective, point: Point, goal: Goal, exact: bool, last: Model | None = None
    ) -> None:
        super().__init__(objective, point)
        self._goal, self._preconditioner, self._corrections = goal, goal.preconditioner, 0
        self._preconditioner.update(point)
        is_near = last and last.length(point.x - last.point.x) < const.MEMORY_REACH
        if is_near and isinstance(last, KrylovModel) and last.face.is_convex:
            self._preconditioner.remember(last.face.directions, last.face.products)
        else:
            self._preconditioner.forget()
        # Bounds may spoil an exact step. Without any, a quadratic is solved in one.
        self._forcing = goal.forcing * (not objective.is_quadratic(point))
        if anywhere(self.design.comm, self.variables.has_bounds):
            self._forcing = const.FORCING
        self.times = Products(objective, point, gauss_newton=not exact, inexact=self._forcing > 0)
        self.face = Face(~self.variables.active(point.x, self.gradient), *self.planes([]))

    def cut(self, bundle: Iterable[Point]) -> Model:
        self.face.planes, self.face.gaps = self.planes(bundle)
        self.newton, self.error = self._conjugate_gradients(self.face, 0.0)
        return self

    def step(self, radius: float) -> Solution:
        variables, x, dot, free = self.variables, self.point.x, self.design.dot, self.face.free
        first, product = self._within(self.face, radius)
        gradient, gap = first.mix @ self.face.planes, first.mix @ self.face.gaps
        step, best = first.step, Solution(0 * x, 0.0, first.mix)
        for faces_left in reversed(range(const.MOST_FACES)):
            unspoilt, moved = gap - dot(gradient + product / 2, step), variables.moved(x, step)
            blocked = free & (step != 0) & ((moved <= variables.lower) | (moved >= variables.upper))
            if is_blocked := anywhere(self.design.comm, blocked.any()):
                product = self.times(step := moved - x)
            if (reduction := gap - dot(gradient + product / 2, step)) > best.reduction:
                best = Solution(step, reduction, first.mix)
            if not (is_blocked and faces_left) or reduction >= const.KEPT_REDUCTION * unspoilt:
                break
            face = Face(free := free & ~blocked, (gradient + product)[None], np.zeros(1))
            self._conjugate_gradients(face, reduction)
            room = max(radius**2 - self.length(step) ** 2, (radius / const.MOST_FACES) ** 2) ** 0.5
            further, more = self._within(face, room)
            step, product = step + further.step, product + more
        if best.reduction <= 0 < first.reduction and radius > const.NOISE:  # all lost to the bounds
            return self.step(min(radius, self.length(first.step)) / const.SHRINKAGE)
        return best

    def corrected(self, found: Solution, trial: Point) -> Point:
        """A short second step may regain the floor of a valley: a second-order correction."""
        self._corrections += 1
        may_help = self._corrections <= const.SECOND_STEPS and len(self.face.planes) == 1
        if trial.value < self.point.value or not may_help:
            return trial
        goal = self._goal._replace(radius=const.SECOND_LENGTH * self.length(found.step))
        second = KrylovModel(self.objective, trial, goal, exact=False).cut([])
        return second.after(second.step(goal.radius).step)

    def escapes(self) -> Iterator[np.ndarray]:
        # Where the gradient is exactly zero nothing has been explored, so all entries move alike.
        direction = np.vstack([self.face.free, self.face.directions])[-1]
        if not (self.face.is_convex and len(self.face.directions)):
            size = self.length(direction)
            yield from (length / size * direction for length in const.SADDLE_STEPS if size)

    def is_plateau(self) -> bool:
        largest = self.variables.largest
        return not (largest(self.gradient) or largest(self.times(np.ones_like(self.gradient))))

    def _within(self, face: Face, radius: float) -> tuple[Solution, np.ndarray]:
        """The best step in the span of the directions, and the Hessian times it."""
        comm, basis, matrix = self.design.comm, face.directions, np.eye(len(face.directions))
        norm = total(comm, basis * self.norm @ basis.T) * (1 + const.NOISE * matrix)
        matrix[-1:] *= 1 if face.is_convex else const.NOISE  # so the step goes on to the radius
        planes = total(comm, face.planes @ basis.T)
        found = Subproblem(matrix, norm, planes, face.gaps).within(radius)
        return found._replace(step=found.step @ basis), found.step @ face.products

    def _conjugate_gradients(self, face: Face, before: float) -> tuple[Solution, float]:
        """Newton's step and its error. `before` is the reduction on earlier faces."""
        comm, dot, reductions, squares = self.design.comm, self.design.dot, [], []
        size = self.variables.size(self.point.x, const.LEAST_SIZE * const.SHORTFALL)
        while True:
            slopes = total(comm, face.directions @ face.planes.T)
            amounts = -slopes @ (mix := best_mix(slopes, face.gaps))
            step, reduction = amounts @ face.directions, mix @ face.gaps + amounts @ amounts / 2
            distance = const.SHORTFALL * self.variables.largest(step / size)
            error = error_of(distance, reduction, self.point, mix @ face.gaps)
            residual = mix @ face.planes + amounts @ face.products
            direction = self._preconditioner.solve(residual, face.free)
            reductions.append(before + reduction)
            squares.append(dot(residual, direction))
            for _ in range(2):  # Gram-Schmidt, twice for round-off
                direction -= total(comm, face.products @ direction) @ face.directions
            is_new = dot(residual, direction) > squares[-1] / 2 > const.ROUND_OFF**2 * squares[0]
            may_go_on = is_new and face.is_convex and amounts.size < self._preconditioner.capacity
            is_near = face is self.face and error <= self._goal.accuracy
            # Further directions still improve a step that the radius shortens only a little.
            is_outside = not is_near and self.length(step) > const.GROWTH * self._goal.radius
            if not may_go_on or is_outside or self._is_enough(reductions, squares, is_near):
                return Solution(step, reduction, mix), error
            curvature = dot(direction, product := self.times(direction))
            least = const.NOISE * squares[-1] * self.length(direction)
            face.is_convex, root = curvature > least, max(abs(curvature), least) ** 0.5
            face.directions = np.vstack([face.directions, direction / root])
            face.products = np.vstack([face.products, product / root])

    def _is_enough(self, reductions: list[float], squares: list[float], is_near: bool) -> bool:
        """Judges by the reduction and the squared residual after each direction so far."""
        found, magnitude = reductions[-1], self.point.magnitude
        left = magnitude - found if found < magnitude else magnitude
        wanted = max(self._forcing * found, const.LEAST_MISSED * self._goal.accuracy**2 * left)
        # The data only add to the regulariser's curvature, which bounds what is left to gain.
        if self._preconditioner.is_complete and squares[-1] / 2 <= wanted:
            return len(squares) > 1
        # The residual lies mostly in the stiff directions. So it must all but vanish before a
        # minimum is claimed, and for a step the gain must level off too.
        if is_near:
            return squares[-1] <= const.SETTLED_SQUARE * squares[0]
        delay = max(const.LEAST_DELAY, int(const.DELAY_SHARE * len(reductions)))
        is_level = len(reductions) > delay and found - reductions[-1 - delay] <= wanted
        return is_level and squares[-1] <= (self._forcing or const.FORCING) * squares[0]
