"""The inputs of a one-cell model as a table, with a row for each step."""

from collections.abc import Iterable, Sequence

from invopt.algebra.operators import Direction, Duals, Variable, plus, stamps
from invopt.derivatives.tiny.program import Entry
from invopt.models.rule import State
from invopt.models.stepper import Stepper

import numpy as np


class Rows:
    """A row holds the states, then the other active entries, then the inactive ones.

    Attributes:
        columns: Where each entry that is `read` stands.
        states, active: How many columns the states take, and all active entries.
    """

    def __init__(self, stepper: Stepper, read: Iterable[Entry]) -> None:
        self._stepper, size = stepper, stepper.links[0].zero.size
        states = [(y, i) for y in stepper.graph.states for i in range(size)]
        entries = sorted(dict.fromkeys([*states, *read]), key=lambda entry: not entry[0].active)
        self.columns = {entry: column for column, entry in enumerate(entries)}
        self.states, self.active = len(states), sum(variable.active for variable, _ in entries)
        self._of_state = [slice(first, first + size) for first in range(0, self.states, size)]
        pairs: dict[Variable, list[tuple[int, int]]] = {}
        for variable, entry in entries[self.states :]:
            pairs.setdefault(variable, []).append((self.columns[variable, entry], entry))
        # Each other variable, with its columns and the entries that they hold.
        places: list[tuple] = [(v, *np.array(own).T.copy()) for v, own in pairs.items()]
        self._timed = [place for place in places if place[0].fast]
        self._slow = [place for place in places if not place[0].fast]
        self._active = [place for place in places if place[0].active]
        self._history_inputs = [v for _, o in stepper.graph.timed for v in o.inputs if not v.fast]
        self._histories: tuple[list[int], np.ndarray] | None = None

    def given(self) -> np.ndarray:
        """A new table of all inputs but the states."""
        key = stamps(self._history_inputs)
        if self._histories is None or self._histories[0] != key:
            self._histories = key, self._tabulated()
        rows = self._histories[1].copy()
        for variable, columns, entries in self._slow:
            rows[:, columns] = variable.array[entries]
        return rows

    def changes(self, directions: Sequence[Direction]) -> np.ndarray:
        """A table of the active columns for each direction, with the states still zero."""
        row = np.zeros((len(directions), 1, self.active))
        for own, direction in zip(row[:, 0], directions, strict=True):
            for variable, columns, entries in self._active:
                if variable in direction:
                    own[columns] = direction[variable][entries]
        return row.repeat(self._stepper.count, axis=1)

    def add_to(self, duals: Duals, sums: np.ndarray) -> None:
        """The transpose of `changes`."""
        totals = sums.sum(axis=0)
        for variable, columns, entries in self._active:
            dual = np.bincount(entries, totals[columns], variable.array.size)
            duals[variable] = plus(duals[variable], dual)

    def flat(self, first_states: Sequence[np.ndarray | None]) -> np.ndarray:
        zero = self._stepper.links[0].zero
        return np.concatenate(
            [zero if y is None else y for y in self._stepper.links[0].padded(first_states)]
        )

    def state(self, row: np.ndarray) -> State:
        return [row[part].copy() for part in self._of_state]

    def _tabulated(self) -> np.ndarray:
        table = np.zeros((self._stepper.count, len(self.columns)))
        for row, time in zip(table, self._stepper.times, strict=True):
            self._stepper.graph.set_time(time)
            for variable, columns, entries in self._timed:
                row[columns] = variable.array[entries]
        return table
