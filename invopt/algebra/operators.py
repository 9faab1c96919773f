"""Differentiable functions of arrays: the one interface that the sweeps work through.

An operator f offers the two modes of automatic differentiation, each to second order. To *push* a
direction d is the forward or tangent mode, and gives f' d. To *pull* a weight w is the reverse or
adjoint mode, and gives the gradient of w . f. Residuals, boundary values, sensors and mapped fields
are all operators, so the sweeps need no case for any of them.

Arrays are never changed in place once they have been handed over. So they are shared without
copies, and an array that is the same object has the same values. `None` stands for zero.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

from invopt.algebra.linear_map import LinearMap

import numpy as np
from dolfinx import fem

type Array = np.ndarray | None
"""None stands for zero."""


class Variable:
    """An array that operators read, mirrored in a DOLFINx function or constant if it has one.

    Attributes:
        active: It depends on a parameter of the problem.
        fast: It changes from one use to the next, as a state does at each step, so a matrix that
            depends on it is not worth keeping. The other variables are called slow.
        stamp: Changes whenever the values do.
    """

    def __init__(self, symbol: Any, *, active: bool = False, fast: bool = False) -> None:
        self.symbol, self.active, self.fast = symbol, active, fast
        is_function = isinstance(symbol, fem.Function)
        self.storage: np.ndarray = symbol.x.array if is_function else symbol.value.reshape(-1)
        self.array = self.storage.copy()
        self.stamp = 0

    def set(self, array: np.ndarray) -> None:
        if array is not self.array:
            self.array = array
            self.stamp += 1
        self.storage[:] = array

    def was_overwritten(self) -> bool:
        """Whether someone else wrote to the function or constant, on this rank."""
        return not same(self.storage, self.array)


type Duals = dict[Variable, Array]
"""For each variable whose gradient is wanted, the sum so far."""


def same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays hold the same values. NumPy's own test is slow on short ones."""
    if first.size <= 4096:
        return first.tobytes() == second.tobytes()
    return np.array_equal(first, second)


def stamps(variables: Iterable[Variable]) -> list[int]:
    return [variable.stamp for variable in variables]


def plus(first: Array, second: Array) -> Array:
    if first is None:
        return second
    return first if second is None else first + second


class Direction(dict[Variable, np.ndarray]):
    """The derivatives of variables along one direction in parameter space.

    Args:
        held: Its entries for slow variables stay the same over many uses, so matrices that
            depend on them may be kept.
        pair: Makes this the second derivative along two other directions.
    """

    def __init__(
        self,
        entries: Any = (),
        *,
        held: bool = False,
        pair: tuple["Direction", "Direction"] | None = None,
    ) -> None:
        super().__init__(entries)
        self.held, self.pair = held, pair

    def put(self, variable: Variable, array: Array) -> None:
        if array is None:
            self.pop(variable, None)
        else:
            self[variable] = array

    def through(self, operator: "Operator") -> Array:
        """The derivative of an operator's output, by the chain rule."""
        change = operator.push(self)
        if self.pair is not None and operator.degree > 1:
            return plus(change, operator.push_second(*self.pair))
        return change


class Operator(ABC):
    """An array-valued function f of variables, with its first and second derivatives.

    A weight has one entry for each of the output's. The pulling methods add gradients to `into`,
    for those variables that are keys of it and that the operator reads.
    """

    inputs: Sequence[Variable]

    @cached_property
    def active(self) -> bool:
        return any(variable.active for variable in self.inputs)

    @cached_property
    def degree(self) -> float:
        """The polynomial degree in the active variables, or infinity."""
        return self.degree_in([variable for variable in self.inputs if variable.active])

    @abstractmethod
    def degree_in(self, variables: Sequence[Variable]) -> float: ...

    @abstractmethod
    def value(self) -> np.ndarray: ...

    @abstractmethod
    def push(self, direction: Direction) -> Array:
        """f'[direction]."""

    @abstractmethod
    def push_second(self, first: Direction, second: Direction) -> Array:
        """f''[first, second]."""

    def pull(self, into: Duals, weight: np.ndarray) -> None:
        """Add the gradient of weight . f."""
        self.pull_tangent(into, None, Direction(), weight)

    @abstractmethod
    def pull_tangent(
        self, into: Duals, weight: Array, direction: Direction, weight_change: Array
    ) -> None:
        """Add the gradient of weight . f'[direction] + weight_change . f."""


class Identity(Operator):
    """A variable's own array, or those of several end to end."""

    def __init__(self, *variables: Variable) -> None:
        self.inputs = variables
        ends = list(accumulate((variable.array.size for variable in variables), initial=0))
        self._parts = [slice(*pair) for pair in pairwise(ends)]
        self._zeros = [np.broadcast_to(0.0, variable.array.size) for variable in variables]
        self._kept: tuple[list[int], np.ndarray] | None = None

    def degree_in(self, variables: Sequence[Variable]) -> float:
        return float(any(variable in variables for variable in self.inputs))

    def value(self) -> np.ndarray:
        now = stamps(self.inputs)
        if self._kept is None or self._kept[0] != now:
            self._kept = now, _joined([variable.array for variable in self.inputs])
        return self._kept[1]

    def push(self, direction: Direction) -> Array:
        if direction.keys().isdisjoint(self.inputs):
            return None
        return _joined(list(map(direction.get, self.inputs, self._zeros)))

    def push_second(self, first: Direction, second: Direction) -> None:
        return None

    def pull_tangent(
        self, into: Duals, weight: Array, direction: Direction, weight_change: Array
    ) -> None:
        for variable, part in zip(self.inputs, self._parts, strict=True):
            if variable in into and weight_change is not None:
                into[variable] = plus(into[variable], weight_change[part])


class Combination(Operator):
    """A sum of operators, each followed by a linear map or by none.

    Args:
        clocks: The variables that the linear maps themselves read.
    """

    def __init__(
        self, parts: Sequence[tuple[Operator, LinearMap | None]], clocks: Sequence[Variable] = ()
    ) -> None:
        self.parts, self.clocks = parts, clocks
        read = [variable for operator, _ in parts for variable in operator.inputs]
        self.inputs = list(dict.fromkeys([*read, *clocks]))
        self._active_parts = [part for part in parts if part[0].active]
        self._kept: tuple[list[int], np.ndarray] | None = None

    def degree_in(self, variables: Sequence[Variable]) -> float:
        if any(clock in variables for clock in self.clocks):
            return math.inf
        return max(operator.degree_in(variables) for operator, _ in self.parts)

    def value(self) -> np.ndarray:
        now = stamps(self.inputs)
        if self._kept is None or self._kept[0] != now:
            result = _mapped_sum((operator.value(), after) for operator, after in self.parts)
            assert result is not None
            self._kept = now, result
        return self._kept[1]

    def push(self, direction: Direction) -> Array:
        return _mapped_sum((part.push(direction), after) for part, after in self._active_parts)

    def push_second(self, first: Direction, second: Direction) -> Array:
        curved = [(part, after) for part, after in self._active_parts if part.degree > 1]
        return _mapped_sum((part.push_second(first, second), after) for part, after in curved)

    def pull(self, into: Duals, weight: np.ndarray) -> None:
        for operator, after in self._reading(into):
            operator.pull(into, weight if after is None else after.transpose(weight))

    def pull_tangent(
        self, into: Duals, weight: Array, direction: Direction, weight_change: Array
    ) -> None:
        for operator, after in self._reading(into):
            first, change = (
                w if w is None or after is None else after.transpose(w)
                for w in (weight if operator.degree > 1 else None, weight_change)
            )
            operator.pull_tangent(into, first, direction, change)

    def _reading(self, into: Duals) -> list[tuple[Operator, LinearMap | None]]:
        return [part for part in self._active_parts if any(v in into for v in part[0].inputs)]


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _mapped_sum(terms: Iterable[tuple[Array, LinearMap | None]]) -> Array:
    result = None
    for array, after in terms:
        if array is not None:
            result = plus(result, array if after is None else after.apply(array))
    return result
