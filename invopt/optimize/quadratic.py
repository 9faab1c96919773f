"""Small convex quadratic programs."""

from collections.abc import Callable
from functools import cache

import numpy as np


def box_minimum(
    matrix: np.ndarray, linear: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Minimise `linear @ s + s @ matrix @ s / 2` in a box that holds zero.

    The matrix is positive definite. Entries that end on a bound equal it exactly, and no tolerance
    depends on the scaling.
    """
    step, fixed = np.zeros_like(linear), lower == upper
    for _ in range(10 * linear.size):
        change = np.zeros_like(step)
        change[~fixed] = -np.linalg.solve(
            matrix[~fixed][:, ~fixed], (linear + matrix @ step)[~fixed]
        )
        ahead = np.where(change > 0, upper, lower)
        with np.errstate(over="ignore"):
            room = np.divide(ahead - step, change, out=np.ones_like(step), where=change != 0)
        first = room.argmin()
        if room[first] < 1:
            step = np.clip(step + room[first] * change, lower, upper)
            step[first], fixed[first] = ahead[first], True
            continue
        step += change
        pull = (linear + matrix @ step) * np.where(step >= upper, 1, -1) * (fixed & (lower < upper))
        pull -= 1e-13 * (abs(linear) + abs(matrix) @ abs(step))
        if pull.max() <= 0:
            break
        fixed[pull.argmax()] = False
    return step


def simplex_minimum(matrix: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """The same over weights that are not negative and sum to one. The matrix may be singular."""
    count = linear.size
    # The sum is held by a stiff spring, and what the spring gives is divided out.
    spring = 100 * matrix.diagonal().max() or 1.0
    stiffened = matrix / spring + 1 + 1e-14 * np.eye(count)
    weights = box_minimum(stiffened, linear / spring - 1, np.zeros(count), np.full(count, np.inf))
    return weights / weights.sum()


def damping_for(length: Callable[[float], float], radius: float, guess: float) -> float:
    """The damping at which a Levenberg-Marquardt step is about as long as the radius."""

    @cache
    def excess(power: float) -> float:
        return length(guess * 10**power) / radius - 1

    high = 0.0
    while excess(high) > 0 and high < 100:
        high += 2
    while excess(high - 2) <= 0 and high > -40:
        high -= 2
    if excess(high - 2) > 0 >= excess(high):
        from scipy.optimize import brentq

        high = brentq(excess, high - 2, high, xtol=0.01)
    return guess * 10**high
