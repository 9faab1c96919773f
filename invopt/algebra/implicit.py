"""An operator that solves equations of its own, such as an eigenproblem.

Its output is h(z, p), where z solves F(z, p) = 0. With A = dF/dz, the implicit function theorem
gives the derivatives without differentiating the solver::

    tangent    A dz + F_p dp = 0             dh = h_z dz + h_p dp
    adjoint    A' lambda + h_z' w = 0        gradient of w . h = h_p' w + F_p' lambda

Second derivatives are those of the Lagrangian w . h + lambda . F along a tangent.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import is_
from typing import Protocol

from invopt.algebra.operators import Array, Direction, Duals, Operator, Variable
from invopt.algebra.stages import Change, Stage
from invopt.algebra.vibration import Vibration
from invopt.ranks import anywhere, total

import numpy as np


class Root(Protocol):
    """A solution z of the equations F(z, p) = 0, whose Jacobian in z is A."""

    z: np.ndarray
    equations: Stage

    def cancel(self, residual: np.ndarray, *, is_whole: bool = True) -> np.ndarray:
        """The dz with A dz + residual = 0. Unless whole, it holds only what the output reads."""
        ...

    def cancel_transposed(self, dual: np.ndarray) -> np.ndarray:
        """The multiplier with A' multiplier + dual = 0."""
        ...


@dataclass(eq=False)
class Part:
    """Some `rows` of an implicit operator's output, as a function of one root."""

    root: Root
    output: Stage
    rows: np.ndarray

    def __post_init__(self) -> None:
        # A Hessian asks for the same weight, and then for the same direction, several times.
        self._tangent: tuple[Direction, np.ndarray] | None = None
        self._multiplier: Array = None

    def tangent(self, direction: Direction, *, is_whole: bool = True) -> Change:
        root, kept = self.root, self._tangent
        is_same = kept and kept[0].keys() == direction.keys()
        if kept and is_same and all(map(is_, kept[0].values(), direction.values())):
            return kept
        residual = root.equations.push(root.z, (direction, np.zeros_like(root.z)))
        change = direction, root.cancel(residual, is_whole=is_whole)
        self._tangent = change if is_whole else kept
        return change

    def push_second(self, first: Direction, second: Direction) -> np.ndarray:
        root, changes = self.root, (self.tangent(first), self.tangent(second))
        curved = root.cancel(root.equations.push_second(root.z, *changes), is_whole=False)
        own = self.output.push_second(root.z, *changes)
        return own + self.output.push(root.z, (Direction(), curved))

    def pull(self, into: Duals, weight: Array, source: np.ndarray | float = 0) -> None:
        """Add the gradient of weight . output + source . z."""
        root = self.root
        if weight is not None:
            source = source + self.output.pull(into, root.z, weight)
        root.equations.pull(into, root.z, root.cancel_transposed(np.asarray(source)))

    def curvature(
        self, into: Duals, weight: np.ndarray, direction: Direction, is_new: bool
    ) -> np.ndarray:
        """The Lagrangian's second derivative along a tangent: in z, and added to `into` in p."""
        root, change = self.root, self.tangent(direction)
        if is_new or self._multiplier is None:
            self._multiplier = root.cancel_transposed(self.output.pull({}, root.z, weight))
        own = self.output.pull_second(into, root.z, weight, change)
        return own + root.equations.pull_second(into, root.z, self._multiplier, change)


class Implicit(Operator):
    """Outputs h(z, p) of the roots of some equations F(z, p) = 0. Every method is collective.

    Every rank has the whole output, and a share of its weight.

    Args:
        read: What the outputs are made with, besides the vibration's equations.
    """

    def __init__(self, vibration: Vibration, read: Sequence[Operator], size: int) -> None:
        self.vibration, self.size = vibration, size
        variables = [*vibration.inputs, *(v for operator in read for v in operator.inputs)]
        self.inputs = [v for v in dict.fromkeys(variables) if v not in vibration.inner]
        self._weight: tuple[list[Part], np.ndarray] | None = None

    @abstractmethod
    def parts(self) -> list[Part]:
        """At the variables' present values, and the same list until those change.

        Rows that belong to no part are zero.
        """

    def prepare(self, probes: Callable[[], list[Direction]]) -> None:
        """Called after each value, with a way to get two random changes of the parameters."""

    def publish(self) -> None:
        """Leave the last solution in the user's model."""

    def differentiated(self) -> list[Part]:
        """The parts, when a derivative is about to be taken."""
        return self.parts()

    def degree_in(self, variables: Sequence[Variable]) -> float:
        return math.inf if any(variable in variables for variable in self.inputs) else 0.0

    def value(self) -> np.ndarray:
        return self.joined(self.parts(), lambda part: part.output.value(part.root.z))

    def push(self, direction: Direction) -> Array:
        if not (own := self._own(direction)):
            return None
        return self.joined(
            self.differentiated(),
            lambda part: part.output.push(part.root.z, part.tangent(own, is_whole=False)),
        )

    def push_second(self, first: Direction, second: Direction) -> Array:
        both = self._own(first), self._own(second)
        return self.joined(self.differentiated(), lambda part: part.push_second(*both))

    def pull_tangent(
        self, into: Duals, weight: Array, direction: Direction, weight_change: Array
    ) -> None:
        if not self.active or (weight is None and weight_change is None):
            return
        parts, kept, is_new = self.differentiated(), self._weight, True
        if weight is not None:
            is_same = kept and kept[0] is parts and np.array_equal(kept[1], weight)
            is_new, self._weight = anywhere(self.vibration.comm, not is_same), None
        else:  # a row of a Jacobian concerns one part
            is_weighted = total(self.vibration.comm, np.not_equal(weight_change, 0.0).astype(int))  # type: ignore[arg-type]
            parts = [part for part in parts if is_weighted[part.rows].any()]
        for part in parts:
            source: np.ndarray | float = 0
            if weight is not None:
                source = part.curvature(into, weight[part.rows], self._own(direction), is_new)
            part.pull(into, None if weight_change is None else weight_change[part.rows], source)
        self._weight = kept if weight is None else (parts, weight)

    def joined(
        self, parts: list[Part], output: Callable[[Part], np.ndarray], dtype: type = float
    ) -> np.ndarray:
        result: np.ndarray = np.zeros(self.size, dtype)
        for part in parts:
            result[part.rows] = output(part)
        return result

    def _own(self, direction: Direction) -> Direction:
        return Direction((v, direction[v]) for v in self.inputs if v in direction)
