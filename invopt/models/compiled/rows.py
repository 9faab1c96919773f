"""The variables of a small model as a table, with a row for each step."""

from collections.abc import Iterable, Sequence
from functools import cached_property

from invopt.algebra.graph import Graph
from invopt.algebra.operators import (
    Combination,
    Direction,
    Duals,
    Identity,
    Operator,
    Variable,
    plus,
    stamps,
)
from invopt.models.compiled.stage import Columns, lanes_for
from invopt.models.compiled.translation import UnsuitableError
from invopt.models.rule import State

import numpy as np
from scipy import sparse

# Each entry of an unknown history is probed once at each step, which takes about 40 microseconds.
_MOST_PROBES = 50_000


class Rows(Columns):
    """The layout of that table. A row begins with the states, and then holds the other inputs.

    Attributes:
        states: The number of their entries.
    """

    def __init__(self, graph: Graph, times: Sequence[np.ndarray], read: Iterable) -> None:
        super().__init__([*graph.states, *read])
        self._graph, self._times = graph, times
        self.states = self.of[graph.states[-1]].stop
        others = self.variables[len(graph.states) :]
        self._slow = [v for v in others if not v.fast]
        self._given = [v for v in others if v.fast and not v.active]
        self._unknown = [v for v in others if v.fast and v.active]
        inputs = [(v, i) for v, operator in graph.timed for i in operator.inputs if not i.fast]
        self._given_from = [source for v, source in inputs if not v.active]
        self._sources = Columns(source for v, source in inputs if v.active)
        self._tabulated: tuple[list[int], np.ndarray] | None = None
        self._places = np.r_[*(self.of[v] for v in self._unknown), 0:0].astype(int)
        is_linear = all(_is_own_linear_map(o) for v, o in graph.timed if v.active)
        if not is_linear or len(self._places) * len(times) > _MOST_PROBES:
            raise UnsuitableError

    def given(self) -> np.ndarray:
        """A new table of all but the states."""
        key = stamps(self._given_from)
        if self._tabulated is None or self._tabulated[0] != key:
            self._tabulated = key, self._of_time()
        rows = self._tabulated[1].copy()
        for variable in self._slow:
            rows[:, self.of[variable]] = variable.array
        if self._unknown:
            rows[:, self._places] = (self._histories @ self._sources.row()).reshape(len(rows), -1)
        return rows

    def changes(self, directions: Sequence[Direction]) -> np.ndarray:
        """Tangents with the shape (step, active entry, lane), whose states are yet to be set."""
        result = np.empty((len(self._times), self.active, lanes_for(len(directions))))
        result[:, self.states :] = _stacked(self, self._slow, directions)[self.states : self.active]
        if self._unknown:
            moves = self._histories @ _stacked(self._sources, self._sources.variables, directions)
            result[:, self._places] = moves.reshape(len(result), len(self._places), -1)
        return result

    def add_to(self, duals: Duals, sums: np.ndarray) -> None:
        """The transpose of `changes`, for one lane."""
        parts = [(self, self._slow, self.states, sums[:, self.states :].sum(axis=0))]
        if self._unknown:
            pulled = self._histories.T @ sums[:, self._places].ravel()
            parts.append((self._sources, self._sources.variables, 0, pulled))  # type: ignore[arg-type]
        for columns, variables, first, totals in parts:
            for variable in (v for v in variables if v.active):
                own = columns.of[variable]
                duals[variable] = plus(
                    duals[variable], totals[own.start - first : own.stop - first]
                )

    def flat(self, first_states: Sequence[np.ndarray | None]) -> np.ndarray:
        result = np.zeros(self.states)
        for variable, array in zip(self._graph.states, first_states, strict=False):
            result[self.of[variable]] = 0.0 if array is None else array
        return result

    def state(self, row: np.ndarray) -> State:
        return [row[self.of[variable]].copy() for variable in self._graph.states]

    def _of_time(self) -> np.ndarray:
        table = np.zeros((len(self._times), self.width))
        table[:, -1] = 1.0
        for row, time in zip(table, self._times, strict=True) if self._given else ():
            self._graph.set_time(time)
            for variable in self._given:
                row[self.of[variable]] = variable.array
        return table

    @cached_property
    def _histories(self) -> sparse.csr_array:
        """The matrix from their sources to the unknown histories' entries at each step."""
        graph, sources, found = self._graph, self._sources, []
        units = [(v, unit) for v in self._unknown for unit in np.eye(v.array.size)]
        for time in self._times:
            graph.set_time(time)
            for variable, unit in units:
                duals, row = graph.new_duals() | {variable: unit}, np.zeros(sources.width)
                for timed, operator in reversed(graph.timed):
                    if (weight := duals.get(timed)) is not None:
                        operator.pull(duals, weight)
                for source in (v for v in sources.variables if duals.get(v) is not None):
                    row[sources.of[source]] = duals[source]
                found.append((columns := np.flatnonzero(row), row[columns]))
        indices, values = map(np.concatenate, zip(*found, strict=True))
        starts = np.cumsum([0, *(len(columns) for columns, _ in found)])
        return sparse.csr_array((values, indices, starts), (len(found), sources.width))


def _is_own_linear_map(operator: Operator) -> bool:
    """A user's map is left to the plain route, where a wrong transpose cannot spoil the values."""
    if not isinstance(operator, Combination):
        return isinstance(operator, Identity)
    return all(
        isinstance(part, Identity) and after and after._is_trusted for part, after in operator.parts
    )


def _stacked(
    columns: Columns, variables: Sequence[Variable], directions: Sequence[Direction]
) -> np.ndarray:
    """The changes of some variables, with the shape (entry of a row, lane)."""
    result = np.zeros((columns.width, lanes_for(len(directions))))
    for lane, direction in enumerate(directions):
        for variable in variables:
            if variable in direction:
                result[columns.of[variable], lane] = direction[variable]
    return result
