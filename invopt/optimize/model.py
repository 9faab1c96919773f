"""What dense and Krylov models of the objective share, with cutting planes to follow a kink.

The gradient jumps where a material starts to yield. The model's linear part then becomes the
largest of the tangent planes at nearby points (Lukšan and Vlček's bundle-Newton method, 1998).
"""

from collections.abc import Callable, Iterable

from invopt.optimize import constants as const
from invopt.optimize.objective import Objective, Point
from invopt.optimize.quadratic import Solution

import numpy as np


class Model:
    """A quadratic model of the objective around a point."""

    times: Callable[[np.ndarray], np.ndarray]  # multiplies a step by the Hessian
    cut: Callable[[Iterable[Point]], "Model"]  # takes in a bundle's planes; sets the next two
    newton: Solution  # the undamped step
    error: float  # as defined in stopping.py
    step: Callable[[float], Solution]  # the best one within the bounds and a radius
    corrected: Callable[[Solution, Point], Point]  # a step's trial point, or a better one beside it
    escapes: Callable[[], Iterable[np.ndarray]]  # steps that may lead below a stationary point
    is_regular = True  # the Hessian is positive definite as it is, and every entry has an effect
    is_plateau: Callable[[], bool]  # whether no entry has any effect

    def __init__(self, objective: Objective, point: Point) -> None:
        self.objective, self.point, self.gradient = objective, point, objective.gradient(point)
        self.variables, self.design = objective.variables, objective.variables.design
        self.norm = self.variables.share / self.variables.size(point.x) ** 2
        self.noise = const.NOISE * point.magnitude

    def length(self, step: np.ndarray) -> float:
        return self.design.dot(step, self.norm * step) ** 0.5

    def after(self, step: np.ndarray) -> Point:
        return self.objective.at(self.variables.moved(self.point.x, step))

    def ratio(self, found: Solution, trial: Point) -> float:
        """That of a step's actual reduction to its predicted one."""
        return (self.point.value - trial.value) / found.reduction

    def measure_noise(self, step: np.ndarray) -> None:
        """Raise `noise` to what one solve shows, a minute way along the step. An eigensolver or an
        ill-conditioned matrix leaves far more of it than round-off alone would."""
        change = self.variables.largest(step / self.variables.size(self.point.x, const.LEAST_SIZE))
        probe = self.after(step * min(const.NOISE_PROBE / change, 1.0))
        slope = self.design.dot(self.gradient, probe.x - self.point.x)
        self.noise = max(self.noise, const.MARGIN * abs(probe.value - self.point.value - slope))

    def faded_entries(self) -> Iterable[tuple[int, np.ndarray, bool]]:
        """Each entry that has moved and now has no effect: its index, its step from the start, and
        whether it could go on so for ever. Only a whole Hessian shows them."""
        return ()

    def planes(self, bundle: Iterable[Point]) -> tuple[np.ndarray, np.ndarray]:
        """Each point's gradient, carried to this one, and how far its plane passes below here."""
        planes, gaps, dot = [self.gradient], [0.0], self.design.dot
        for other in bundle:
            offset, gradient = self.point.x - other.x, self.objective.gradient(other)
            turn = self.times(offset)
            gap = self.point.value - other.value - dot(gradient + turn / 2, offset)
            planes.append(gradient + turn)
            gaps.append(max(abs(gap), const.LOCALITY * dot(turn, offset)))
        return np.array(planes), np.array(gaps)

    def is_across_kink(self, trial: Point) -> bool:
        """What the model misses grows as a power of the step: 1 past a kink, and else 2 or more."""
        step, dot = trial.x - self.point.x, self.design.dot
        if self.length(step) > const.KINK_STEP:
            return False
        slope, curve = dot(self.gradient, step), dot(self.times(step), step)
        missed = trial.value - self.point.value - slope - curve / 2
        return dot(self.objective.gradient(trial), step) - slope - curve < const.KINK_ORDER * missed
