"""The scalars that lead from one step to the next, by the one recursion that serves every model:

y_n = B y_(n-1) + c z_n        R(y_n, p, t_n) = 0

y lists the model's functions: each field, then the rate of each, and so on. z is what a step solves
for, with an array for each field. B is called the carry, since it carries the last step over, and c
the gain. A time scheme is nothing but these two. In backward Euler, for example, y = (u, u_dot)
and z = u, so u_dot = -u_old / dt + z / dt.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from invopt.algebra.operators import plus

import numpy as np

type State = list[np.ndarray | None]
type Entries = tuple[tuple[int, int, float], ...]


@dataclass(frozen=True)
class Rule:
    """One step. States are named by their places in y.

    Attributes:
        carry: The entries of B, as (row, column, value).
        gain: c, or None if the step solves nothing.
        solved: For each field, the state that equals z.
        prescribed: For each field, the state that Dirichlet conditions set, by that time
            derivative of their value.
        trend: Like `carry`, but its row is a field. It predicts the change of z for Newton.
    """

    carry: Entries = ()
    gain: tuple[float, ...] | None = None
    solved: tuple[int, ...] = (0,)
    prescribed: tuple[int, ...] = (0,)
    trend: Entries = ()

    @staticmethod
    def side_by_side(rules: Sequence["Rule"]) -> "Rule":
        """The rule of several fields, from that of each. Either all of them solve, or none."""
        width, numbered = len(rules), list(enumerate(rules))
        carry = [(i * width + f, j * width + f, b) for f, r in numbered for i, j, b in r.carry]
        trend = [(f, j * width + f, b) for f, r in numbered for _, j, b in r.trend]
        gains = zip(*(rule.gain or () for rule in rules), strict=True)
        return Rule(
            tuple(carry),
            tuple(c for level in gains for c in level) or None,
            tuple(rule.solved[0] * width + f for f, rule in numbered),
            tuple(rule.prescribed[0] * width + f for f, rule in numbered),
            tuple(trend),
        )

    @property
    def moves(self) -> tuple[bool, ...]:
        """Marks the states that move with z. Steps that agree in this share a solver."""
        return tuple(c != 0 for c in self.gain or ())

    @property
    def solves_with_mass_matrix(self) -> bool:
        """Whether the step finds the highest time derivatives alone."""
        width = len(self.solved)
        lower = (c for i, c in enumerate(self.gain or ()) if i < self.solved[i % width])
        return self.gain is not None and max(self.solved) >= width and not any(lower)

    def carried(self, previous: State, *, transposed: bool = False) -> State:
        """B y, or B' y."""
        return _product(self.carry, previous, len(previous), transposed)

    def predicted_change(self, previous: State) -> State:
        """The likely change of each field's z."""
        return _product(self.trend, previous, len(self.solved), transposed=False)

    def completed(self, base: State, unknowns: State) -> State:
        """base + c z."""
        if self.gain is None:
            return base
        width = len(unknowns)
        return [plus(base[i], scaled(c, unknowns[i % width])) for i, c in enumerate(self.gain)]

    def gathered(self, duals: State) -> State:
        """c' mu, for each field."""
        result: State = [None] * len(self.solved)
        for index, factor in enumerate(self.gain or ()):
            field = index % len(result)
            result[field] = plus(result[field], scaled(factor, duals[index]))
        return result


def scaled(factor: float, array: np.ndarray | None) -> np.ndarray | None:
    if array is None or factor == 0:
        return None
    return array if factor == 1 else factor * array


def _product(entries: Entries, arrays: State, rows: int, transposed: bool) -> State:
    result: State = [None] * rows
    for row, column, value in entries:
        target, source = (column, row) if transposed else (row, column)
        result[target] = plus(result[target], scaled(value, arrays[source]))
    return result
