"""An operator that evaluates a program, for integrals whose FFCx kernels would be far slower."""

from collections.abc import Callable, Sequence
from operator import is_
from typing import Any

from invopt.algebra.operators import Direction, Duals, Operator, Variable, plus
from invopt.models.compiled import library
from invopt.models.compiled.restating import Pointwise
from invopt.models.compiled.stage import Columns, Program

import numpy as np


class CompiledOperator(Operator):
    """The sum of `parts`, which restate the operator `plain`."""

    def __init__(self, plain: Operator, parts: Sequence[Pointwise], columns: Columns) -> None:
        self._plain, self._columns, self.inputs = plain, columns, plain.inputs
        stages = [part.stage(columns) for part in parts]
        self._program = Program(stages, parts[0].write.shape[1], columns.active)
        self._moving = [variable for variable in columns.variables if variable.active]
        self._kept: dict[str, tuple[list, np.ndarray]] = {}

    def degree_in(self, variables: Sequence[Variable]) -> float:
        return self._plain.degree_in(variables)

    def value(self) -> np.ndarray:
        return self._once("value", [], lambda: self._program.values(self._row())[0])

    def push(self, direction: Direction) -> np.ndarray | None:
        return self._along(self._program, direction, None)

    def push_second(self, first: Direction, second: Direction) -> np.ndarray | None:
        along = self._tangents(first)
        return (
            None
            if along is None
            else self._along(self._program.slope, second, along[..., 0].copy())
        )

    def pull_tangent(
        self,
        into: Duals,
        weight: np.ndarray | None,
        direction: Direction,
        weight_change: np.ndarray | None,
    ) -> None:
        program, sums = self._program.gradient, None
        if weight_change is not None:
            changes = np.ascontiguousarray(weight_change)[None]
            sums = self._once(
                "gradient", [weight_change], lambda: program.values(self._row(), changes)[0]
            )
        if weight is not None:
            given, weights = (
                [weight, *map(direction.get, self._moving)],
                np.ascontiguousarray(weight)[None],
            )
            sums = plus(
                sums,
                self._once("curvature", given, lambda: self._along(program, direction, weights)),
            )
        for variable in self._moving if sums is not None else ():
            if variable in into:
                into[variable] = plus(into[variable], sums[self._columns.of[variable]])  # type: ignore[index]

    def _once(self, name: str, arrays: list, compute: Callable[[], Any]) -> Any:
        """One pass gives the sums of all variables, which a sweep asks for in several goes."""
        key = [*arrays, *(variable.array for variable in self._columns.variables)]
        if name not in self._kept or not all(map(is_, key, self._kept[name][0])):
            self._kept[name] = key, compute()
        return self._kept[name][1]

    def _row(self) -> np.ndarray:
        return self._once("row", [], self._columns.row)[None]

    def _tangents(self, direction: Direction) -> np.ndarray | None:
        if direction.keys().isdisjoint(self._moving):
            return None
        tangents = np.zeros((1, self._columns.active, library.GROUP))
        for variable in self._moving:
            if variable in direction:
                tangents[0, self._columns.of[variable], 0] = direction[variable]
        return tangents

    def _along(self, program: Program, direction: Direction, weights: Any) -> np.ndarray | None:
        if (tangents := self._tangents(direction)) is None:
            return None
        return program.changes(self._row(), tangents, weights)[0, :, 0].copy()
