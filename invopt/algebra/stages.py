"""Differentiable functions f(z, p) of an explicit array z, and of the variables p of a problem.

An `Implicit` operator builds its equations and its output from these. Its z cannot be a `Variable`
as a state is, because there is one z for each mode or frequency. `Stage.then` composes two stages
by the chain rule.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle

from invopt.algebra.operators import Direction, Duals, Operator, Variable, plus

import numpy as np

type Change = tuple[Direction, np.ndarray]
"""A change of p and of z."""
type Evaluate = Callable[[Operator, dict[Variable, np.ndarray]], np.ndarray]
"""Gives an operator's value for complex p, and these complex arrays of the inner variables."""

_IMAGINARY_STEP = 1e-50  # its square vanishes beside any real part


class Stage(ABC):
    """Its methods are those of `Operator`, but z is an argument and zero is an array."""

    @abstractmethod
    def value(self, z: np.ndarray, evaluate: Evaluate | None = None) -> np.ndarray: ...

    @abstractmethod
    def push(self, z: np.ndarray, change: Change) -> np.ndarray: ...

    @abstractmethod
    def push_second(self, z: np.ndarray, first: Change, second: Change) -> np.ndarray: ...

    @abstractmethod
    def pull(self, into: Duals, z: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The gradient of weight . f in z. That in p is added to `into`."""

    @abstractmethod
    def pull_second(
        self, into: Duals, z: np.ndarray, weight: np.ndarray, change: Change
    ) -> np.ndarray:
        """Likewise, the gradient of weight . f'[change]."""

    def then(self, outer: "Stage") -> "Stage":
        return _Composed(self, outer)


@dataclass
class _Composed(Stage):
    inner: Stage
    outer: Stage

    def value(self, z: np.ndarray, evaluate: Evaluate | None = None) -> np.ndarray:
        return self.outer.value(self.inner.value(z, evaluate), evaluate)

    def push(self, z: np.ndarray, change: Change) -> np.ndarray:
        return self.outer.push(self.inner.value(z), self._passed(z, change))

    def push_second(self, z: np.ndarray, first: Change, second: Change) -> np.ndarray:
        y, curved = self.inner.value(z), self.inner.push_second(z, first, second)
        own = self.outer.push_second(y, self._passed(z, first), self._passed(z, second))
        return own + self.outer.push(y, (Direction(), curved))

    def pull(self, into: Duals, z: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return self.inner.pull(into, z, self.outer.pull(into, self.inner.value(z), weight))

    def pull_second(
        self, into: Duals, z: np.ndarray, weight: np.ndarray, change: Change
    ) -> np.ndarray:
        y = self.inner.value(z)
        curved = self.outer.pull_second(into, y, weight, self._passed(z, change))
        own = self.inner.pull_second(into, z, self.outer.pull({}, y, weight), change)
        return own + self.inner.pull(into, z, curved)

    def _passed(self, z: np.ndarray, change: Change) -> Change:
        return change[0], self.inner.push(z, change)


class Analytic(Stage):
    """A formula in z alone. Its three functions take complex z, analytically.

    So a complex step through the first derivatives gives the second ones, without any error.
    """

    @abstractmethod
    def of(self, z: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, z: np.ndarray, change: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def transposed(self, z: np.ndarray, weight: np.ndarray) -> np.ndarray: ...

    def value(self, z: np.ndarray, evaluate: Evaluate | None = None) -> np.ndarray:
        return self.of(z)

    def push(self, z: np.ndarray, change: Change) -> np.ndarray:
        return self.slope(z, change[1])

    def push_second(self, z: np.ndarray, first: Change, second: Change) -> np.ndarray:
        return self.slope(z + 1j * _IMAGINARY_STEP * second[1], first[1]).imag / _IMAGINARY_STEP

    def pull(self, into: Duals, z: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return self.transposed(z, weight)

    def pull_second(
        self, into: Duals, z: np.ndarray, weight: np.ndarray, change: Change
    ) -> np.ndarray:
        return self.transposed(z + 1j * _IMAGINARY_STEP * change[1], weight).imag / _IMAGINARY_STEP


@dataclass
class Rows(Stage):
    """Takes each row of z through an operator, as the arrays of its inner variables end to end.

    Attributes:
        operators: For the rows in turn. A single one serves them all.
        size: Of their output.
    """

    operators: Sequence[Operator]
    inner: Sequence[Variable]
    size: int

    def __post_init__(self) -> None:
        self._ends = np.cumsum([variable.array.size for variable in self.inner])[:-1]

    def value(self, z: np.ndarray, evaluate: Evaluate | None = None) -> np.ndarray:
        if evaluate is None:
            return self._stacked([operator.value() for _, operator in self._loaded(z)])
        pairs = zip(cycle(self.operators), z)
        return self._stacked([evaluate(operator, self._parts(row)) for operator, row in pairs])

    def push(self, z: np.ndarray, change: Change) -> np.ndarray:
        return self._stacked([own.push(self._along(change, i)) for i, own in self._loaded(z)])

    def push_second(self, z: np.ndarray, first: Change, second: Change) -> np.ndarray:
        along, rows = self._along, self._loaded(z)
        return self._stacked([o.push_second(along(first, i), along(second, i)) for i, o in rows])

    def pull(self, into: Duals, z: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return self._pulled(into, z, lambda i, operator, duals: operator.pull(duals, weight[i]))

    def pull_second(
        self, into: Duals, z: np.ndarray, weight: np.ndarray, change: Change
    ) -> np.ndarray:
        def pull(i: int, operator: Operator, duals: Duals) -> None:
            operator.pull_tangent(duals, weight[i], self._along(change, i), None)

        return self._pulled(into, z, pull)

    def _pulled(
        self, into: Duals, z: np.ndarray, pull: Callable[[int, Operator, Duals], None]
    ) -> np.ndarray:
        result = np.zeros(z.shape)
        for index, operator in self._loaded(z):
            duals: Duals = dict.fromkeys([*into, *self.inner])  # `into` might put its sums off
            pull(index, operator, duals)
            for variable, part in self._parts(result[index]).items():
                part[:] = 0.0 if (dual := duals.pop(variable)) is None else dual
            for variable, dual in duals.items():
                into[variable] = plus(into[variable], dual)
        return result

    def _loaded(self, z: np.ndarray) -> Iterator[tuple[int, Operator]]:
        for index, (operator, row) in enumerate(zip(cycle(self.operators), z)):
            for variable, part in self._parts(row).items():
                variable.set(part)
            yield index, operator

    def _along(self, change: Change, index: int) -> Direction:
        """It is marked as held, or forms would assemble a matrix for this one use."""
        return Direction(change[0] | self._parts(change[1][index]), held=True)

    def _parts(self, row: np.ndarray) -> dict[Variable, np.ndarray]:
        return dict(zip(self.inner, np.split(row, self._ends), strict=True))

    def _stacked(self, rows: Sequence[np.ndarray | None]) -> np.ndarray:
        return np.array([np.zeros(self.size) if row is None else row for row in rows])
