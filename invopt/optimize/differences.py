"""Derivatives by finite differences, behind the interface of exact ones.

A slope is that of the parabola through three values. The step is a fixed share of the entry's size,
and that size is adjusted until the entry's effect on the objective stands clear of round-off.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import combinations

from invopt.derivatives.reduced import Reduced
from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.parameters.parameter import Parameter

import numpy as np


class Differenced:
    """A reduced problem that uses nothing but the `values` of another.

    A gradient costs two forward sweeps per unknown, whatever the weights. The differences are of
    second order, and become one-sided at a bound or where the model has no solution. There is no
    Gauss-Newton part to tell apart.
    """

    def __init__(self, exact: Reduced, weights: np.ndarray) -> None:
        self._exact, self.design, self.counts = exact, exact.design, exact.counts
        self._weights = weights
        self._lower, self._upper = map(self.design.to_dense, self.design.bounds())
        self._room = (self._upper - self._lower) / 4  # two such steps fit on one side of any point
        self._log = self.design.to_dense(self.design.logarithmic * 1.0) > 0
        self._at: np.ndarray = np.zeros(0)
        self._jacobian: np.ndarray = np.zeros(0)
        self._size: np.ndarray = np.zeros(0)
        self._hessians: np.ndarray | None = None

    def values(self) -> np.ndarray:
        return self._exact.values()

    def gradient(self, weights: np.ndarray, method: str = "adjoint") -> np.ndarray:
        with self._excursion():
            return self.design.from_dense(self._jacobian @ weights)

    def hessian_vector(
        self,
        weights: np.ndarray,
        direction: np.ndarray,
        *,
        gauss_newton: bool = False,
        inexact: bool = False,
    ) -> np.ndarray:
        with self._excursion() as here:
            direction, change = self.design.to_dense(direction), np.zeros_like(self._jacobian)
            step = const.DIFFERENCE / (abs(direction / self._size).max() or 1.0)
            ahead = here + step * direction
            fits = (self._lower <= ahead) & (ahead <= self._upper)
            for part, signed in ((direction * fits, step), (direction * ~fits, -step)):
                if part.any():
                    there = np.clip(here + signed * part, self._lower, self._upper)
                    middle = self._values(there)
                    rows = [
                        self._partial(there, middle, *pair)[0] for pair in enumerate(self._size)
                    ]
                    change += (rows - self._jacobian) / signed
            return self.design.from_dense(change @ weights)

    def hessian(self, weights: np.ndarray, method: str = "direct-adjoint") -> np.ndarray:
        with self._excursion() as here:
            if self._hessians is None:
                self._hessians = self._second_differences(here)
            return self._hessians @ weights

    def linearised(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return np.zeros_like

    def is_quadratic(self, weights: np.ndarray) -> bool:
        return False

    def regulariser(self, weights: np.ndarray, field: Parameter) -> None:
        return None

    @contextmanager
    def _excursion(self) -> Iterator[np.ndarray]:
        """Have the Jacobian at the parameters' present values, and come back to them."""
        here = self.design.to_dense(self.design.read())
        try:
            if not np.array_equal(here, self._at):
                self._differentiate(here)
            yield here
        finally:
            self.design.write(self.design.from_dense(here))

    def _differentiate(self, here: np.ndarray) -> None:
        middle, size = self._values(here), abs(here)
        for parameter in self.design.parameters:
            if parameter.is_field and parameter.scale != "log":
                part = self.design.dense_slices[parameter.name]
                size[part] = size[part].max()
        magnitude, rows = abs(self._weights) @ abs(middle), []
        for entry in range(here.size):
            # A value at or near zero says nothing of the size of a change that matters.
            grows, shrinks = not self._log[entry], size[entry] == 0
            size[entry] = size[entry] or (self._size[entry] if self._size.size else 1.0)
            first = size[entry]
            for _ in range(const.MOST_RESIZINGS):
                row, effect = self._partial(here, middle, entry, size[entry])
                has_room = const.RESIZING * const.DIFFERENCE * size[entry] < self._room[entry]
                if grows and has_room and effect * here.size < const.FAINT_EFFECT * magnitude:
                    size[entry], shrinks = size[entry] * const.RESIZING ** (2 - (effect > 0)), False
                elif shrinks and effect > const.WILD_EFFECT * magnitude > 0:
                    size[entry], grows = size[entry] / const.RESIZING, False
                else:
                    break
            size[entry] = size[entry] if effect else first
            rows.append(row)
        self._at, self._jacobian, self._size, self._hessians = here, np.array(rows), size, None

    def _partial(
        self, here: np.ndarray, middle: np.ndarray, entry: int, size: float
    ) -> tuple[np.ndarray, float]:
        """Each term's derivative, and the effect on the objective of a change of this size."""
        step = min(const.DIFFERENCE * size, self._room[entry])
        if not step:
            return np.zeros_like(middle), 0.0
        failure = SolveError("There is no room for a finite difference between the bounds.")
        for multiples in ((1, -1), (1, 2), (-1, -2)):
            places = here[entry] + step * np.array(multiples)
            if self._lower[entry] <= places.min() and places.max() <= self._upper[entry]:
                moved = np.arange(here.size) == entry
                try:
                    near, far = (self._values(np.where(moved, p, here)) - middle for p in places)
                except SolveError as error:
                    failure = error
                    continue
                a, b = places - here[entry]
                slope, bend = (near * b / a - far * a / b) / (b - a), (far / b - near / a) / (b - a)
                return slope, float(abs(self._weights) @ (abs(slope) * size + abs(bend) * size**2))
        raise failure

    def _second_differences(self, here: np.ndarray) -> np.ndarray:
        steps = np.minimum(const.SECOND_DIFFERENCE * self._size, self._room)
        centre = np.clip(here, self._lower + steps, self._upper - steps)
        middle, moves, entries = self._values(centre), np.diag(steps), np.flatnonzero(steps)

        def bend(move: np.ndarray) -> np.ndarray:
            return self._values(centre + move) + self._values(centre - move) - 2 * middle

        bends = np.zeros((here.size, here.size, middle.size))
        for i in entries:
            bends[i, i] = bend(moves[i])
        for i, j in combinations(entries, 2):
            bends[i, j] = bends[j, i] = (bend(moves[i] + moves[j]) - bends[i, i] - bends[j, j]) / 2
        steps[steps == 0] = 1.0
        return bends / np.outer(steps, steps)[..., None]

    def _values(self, dense: np.ndarray) -> np.ndarray:
        self.design.write(self.design.from_dense(np.clip(dense, self._lower, self._upper)))
        values = np.array(self._exact.values())
        if not np.isfinite(values).all():
            raise SolveError("The objective is not finite.")
        return values
