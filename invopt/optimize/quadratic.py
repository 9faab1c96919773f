"""The trust-region subproblem, on small arrays. Dense and Krylov steps both come down to it.

The radius is met by Levenberg and Marquardt's damping, and the box by the primal active-set method
(Nocedal and Wright, Numerical Optimization, chapters 10 and 16).
"""

from bisect import bisect_left
from typing import NamedTuple

from invopt.optimize import constants as const

import numpy as np
import scipy


class Solution(NamedTuple):
    """A step and its predicted reduction. `mix` holds the planes' multipliers, which sum to one."""

    step: np.ndarray
    reduction: float
    mix: np.ndarray
    damping: float = 0.0


class Subproblem(NamedTuple):
    """Minimise max(planes @ s - gaps) + s @ matrix @ s / 2, in a box that holds zero.

    The matrix is positive definite, and the squared length of s is s @ norm @ s. A smooth objective
    has one plane, its gradient, with a gap of zero.
    """

    matrix: np.ndarray
    norm: np.ndarray
    planes: np.ndarray
    gaps: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf

    def within(self, radius: float) -> Solution:
        """The least damped solution that is no longer than the radius."""

        def fits(solution: Solution) -> bool:
            return solution.step @ self.norm @ solution.step <= radius**2

        if fits(newton := self.damped(0)):
            return newton
        # No damped step gains more than Newton's, so the last of these is enough.
        dampings = 2 * abs(newton.reduction) / radius**2 * const.DAMPINGS
        first = bisect_left(dampings[:-1], True, key=lambda damping: fits(self.damped(damping)))
        return self.damped(dampings[first])

    def damped(self, damping: float) -> Solution:
        """The solution with this multiple of the norm added to the matrix."""
        undamped, norm, planes, gaps, lower, upper = self
        matrix, step = undamped + damping * norm, np.zeros(len(norm))
        free = np.where(planes[0] > 0, lower, upper) != 0
        for _ in range(10 * step.size + 1):  # an entry enters and leaves the active set a few times
            factor = np.linalg.cholesky(matrix[free][:, free])
            slopes = np.linalg.solve(factor, (planes + matrix @ step)[:, free].T)
            mix, change = best_mix(slopes, gaps - planes @ step), np.zeros_like(step)
            change[free] = -np.linalg.solve(factor.T, slopes @ mix)
            ahead = np.where(change > 0, upper, lower)
            if (blocked := np.flatnonzero(abs(change) > abs(ahead - step))).size:
                room = (ahead - step)[blocked] / change[blocked]
                step, first = step + room.min() * change, blocked[room.argmin()]
                step[first], free[first] = ahead[first], False
                continue
            step += change
            pull = (mix @ planes + matrix @ step) * np.where(step >= upper, 1, -1)
            pull -= const.MARGIN * const.ROUND_OFF * (mix @ abs(planes) + abs(matrix) @ abs(step))
            if not np.any((pull := pull * (~free & (lower < upper))) > 0):
                break
            free[pull.argmax()] = True
        reduction = mix @ (gaps - planes @ step) - step @ undamped @ step / 2
        return Solution(step, reduction, mix, damping)


def best_mix(slopes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Minimise |slopes @ w|^2 / 2 + gaps @ w over weights that are not negative and sum to one.

    With a stiff penalty on the sum, this is the dual of Lawson and Hanson's least-distance problem.
    Too stiff a penalty drowns the gaps, so each pass sets it from the value that the last reached.
    """
    mix, gaps = np.eye(gaps.size)[gaps.argmin()], gaps - gaps.min()
    for _ in range(const.MIX_PASSES * (gaps.size > 1)):
        penalty = const.MIX_PENALTY * (np.sum((slopes @ mix) ** 2) + gaps @ mix) or 1.0
        rows = np.vstack([slopes / penalty**0.5, np.ones(gaps.size), 1 - gaps / penalty])
        weights = scipy.optimize.nnls(rows, np.eye(len(rows))[-1], maxiter=100 * gaps.size)[0]
        mix = weights / weights.sum() if weights.any() else mix
    return mix
