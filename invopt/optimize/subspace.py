"""Minimises a quadratic model over a growing set of directions."""

from collections.abc import Callable
from dataclasses import dataclass

from invopt.optimize.metric import Metric, most_vectors
from invopt.optimize.quadratic import damping_for
from invopt.parameters.design import Design
from invopt.ranks import total

import numpy as np


class IndefiniteMetric(Exception):
    """The regulariser is not convex, so it cannot serve as an inner product."""


@dataclass(frozen=True)
class Quadratic:
    """gradient @ s + s @ times(s) / 2, where the length of s is sqrt(s @ (norm * s))."""

    design: Design
    metric: Metric
    gradient: np.ndarray
    times: Callable[[np.ndarray], np.ndarray]
    norm: np.ndarray


class Subspace:
    """Steps that are `offset` plus a mix of directions in the `free` entries.

    This is preconditioned conjugate gradients with every direction kept. So they stay orthogonal,
    and a shorter step after a rejected one costs no further product. A step is shortened by adding
    a multiple of the metric to the Hessian, which keeps it smooth.

    Attributes:
        falls: The predicted fall with no direction, with one, and so on.
        reduction: The residual, relative to the first one.
        remainder: The most that further directions could add to the fall, if no curvature lies
            below both that of the metric and the lowest one seen.
    """

    def __init__(
        self, model: Quadratic, free: np.ndarray, offset: np.ndarray, *, recalls: bool = False
    ) -> None:
        self._model, self.free, self._offset, self._recalls = model, free, offset, recalls
        self._design, dot = model.design, model.design.dot
        capacity = min(most_vectors(self._design), self._design.size)
        self._directions, self._products = np.empty((2, capacity, free.size))
        self._hessian, self._gram = np.zeros((2, capacity, capacity))
        self._slopes, self._pulls = np.zeros((2, capacity))
        self._curvatures, self._axes = np.zeros(0), np.zeros((0, 0))
        self._offset_square = dot(offset, model.norm * offset)
        product = model.times(offset) if self._offset_square else offset
        self._gradient, self._pull = model.gradient + product, model.metric.times(offset)
        self._offset_fall = -dot(model.gradient + product / 2, offset)
        self._first_square, self._is_exhausted = 0.0, False
        self.count, self.reduction, self.remainder = 0, 1.0, np.inf
        self.falls: list[float] = []

    @property
    def lowest_curvature(self) -> float:
        return float(self._curvatures.min(initial=np.inf))

    def grow(self, radius: float, is_enough: Callable[["Subspace"], bool]) -> None:
        """Add directions until the step for this radius is good enough."""
        metric, dot = self._model.metric, self._design.dot
        metric.restrict(self.free)
        while not self._is_exhausted:
            mix, damping, fall = self._solve(radius)
            residual = self._gradient + mix @ self._products[: self.count]
            if damping:
                step = self._offset + mix @ self._directions[: self.count]
                residual += damping * metric.times(step)
            direction = metric.solve(residual)
            square = dot(residual, direction)
            if not square >= 0:
                raise IndefiniteMetric
            self.falls[self.count :] = [fall]
            self._first_square = self._first_square or square
            self.reduction = (square / self._first_square) ** 0.5 if square else 0.0
            floor = min(self.lowest_curvature, 1.0 if metric.is_complete else np.inf) + damping
            self.remainder = square / (2 * floor) if floor > 0 else np.inf
            if self.count and is_enough(self):
                return
            if self.reduction <= 1e-13 or self.count == len(self._directions):
                self._is_exhausted = True
            else:
                recalls = self._recalls and metric.remembers and damping < 1
                self._add(metric.recall(residual) if recalls else direction)

    def step(self, radius: float) -> tuple[np.ndarray, float]:
        mix, _, fall = self._solve(radius)
        return self._offset + mix @ self._directions[: self.count], fall

    def secants(self) -> tuple[np.ndarray, np.ndarray]:
        """Conjugate directions of unit curvature, and the Hessian times each."""
        convex = self._curvatures > 1e-12 * abs(self._curvatures).max(initial=0)
        mixes = (self._axes[:, convex] / np.sqrt(self._curvatures[convex])).T
        return mixes @ self._directions[: self.count], mixes @ self._products[: self.count]

    def _add(self, direction: np.ndarray) -> None:
        model, k, comm = self._model, self.count, self._design.comm
        image = model.metric.times(direction)
        square = first = self._design.dot(direction, image)
        for _ in range(2):
            direction -= total(comm, self._directions[:k] @ image) @ self._directions[:k]
            image = model.metric.times(direction)
            before, square = square, self._design.dot(direction, image)
            if square > before / 100:
                break
        if not first > 0 or square < -1e-8 * first:
            raise IndefiniteMetric
        if square < 1e-20 * first:
            self._is_exhausted = True
            return
        direction /= square**0.5
        self._directions[k], self._products[k] = direction, model.times(direction)
        self.count = n = k + 1
        kept = self._directions[:n]
        self._hessian[k, :n] = self._hessian[:n, k] = total(comm, kept @ self._products[k])
        self._gram[k, :n] = self._gram[:n, k] = total(comm, kept @ (model.norm * direction))
        shares = np.array([direction @ self._gradient, direction @ self._pull])
        self._slopes[k], self._pulls[k] = total(comm, shares)
        self._curvatures, self._axes = np.linalg.eigh(self._hessian[:n, :n])

    def _solve(self, radius: float) -> tuple[np.ndarray, float, float]:
        """The mix of directions that makes the step, its damping and its predicted fall."""
        k, axes = self.count, self._axes
        if not k:
            return np.zeros(0), 0.0, self._offset_fall
        slopes, pulls, gram = self._slopes[:k] @ axes, self._pulls[:k] @ axes, self._gram[:k, :k]
        tiny = 1e-15 * abs(self._curvatures).max() + 1e-30 * abs(slopes).max() + 1e-300
        # Without a radius the step only measures distance, for which the sign is of no use.
        curvatures = self._curvatures if radius < np.inf else abs(self._curvatures)
        least = max(0.0, tiny - curvatures.min())

        def mix(extra: float) -> np.ndarray:
            damping = least + extra
            return -axes @ ((slopes + damping * pulls) / np.maximum(curvatures + damping, tiny))

        def length(extra: float) -> float:
            return float(max((found := mix(extra)) @ gram @ found, 0)) ** 0.5

        # Even endless damping leaves the part of the step that smooths the offset.
        smoothing = float(self._pulls[:k] @ gram @ self._pulls[:k])
        left = max(radius**2 - min(self._offset_square, 0.75 * radius**2), 2 * smoothing) ** 0.5
        extra = 0.0
        if length(0.0) > left:
            extra = damping_for(length, left, float(abs(curvatures).mean() + tiny))
        found = mix(extra)
        fall = self._offset_fall - found @ (self._slopes[:k] + self._hessian[:k, :k] @ found / 2)
        return found, least + extra, float(fall)
