"""The sweeps of sweeps.py for a small model, with all its steps in one call of compiled code.

A run is a table with a row for each step (models/compiled/rows.py). Tangents are solved in blocks,
with the shape (step, entry, lane): each lane is one tangent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import batched
from typing import Any

from invopt.algebra.operators import Duals
from invopt.derivatives.steps import Pullback, Weights
from invopt.derivatives.sweeps import (
    MOST_IN_A_BLOCK,
    Adjoint,
    Source,
    Tangent,
    Trajectory,
    contracted,
    count_tangents,
)
from invopt.models.compiled import library
from invopt.models.compiled.restating import pointwise
from invopt.models.compiled.run import CompiledRun, Solution, check_suitable
from invopt.models.compiled.stage import Map, Program, lanes_for
from invopt.models.compiled.translation import UnsuitableError
from invopt.models.stepper import Stepper
from invopt.objectives.observer import BlockWeights, Observer, RowSampling, Samples

import numpy as np

_BLOCKS_AT_WORK = 3  # two blocks of tangents, and the Hessian's products with one of them


@dataclass
class _Multipliers:
    values: np.ndarray
    initial: Weights


@dataclass
class _Lane:
    """One tangent of a block with the shape (step, active entry, lane)."""

    block: np.ndarray
    index: int


class _Reading:
    """An observer's outputs as a program, and the map from those of all steps to its samples."""

    def __init__(self, program: Program, sampling: Any) -> None:
        self.program, self._sampling = program, sampling
        self._steps = np.flatnonzero(sampling.seen).tolist()
        self._matrix: Map | None = None
        if isinstance(sampling, RowSampling):
            self._matrix = Map(sampling.matrix.tocsr().astype(float), sampling.matrix.shape[0], 0)

    def samples(self, outputs: np.ndarray) -> list[Samples]:
        """For each lane of outputs with the shape (step, output, lane)."""
        if self._matrix is not None:
            return [[own] for own in self._matrix.times(outputs, outputs.shape[2])]
        lanes = [self._sampling.start() for _ in range(outputs.shape[2])]
        for step in self._steps:
            for output, samples in zip(outputs[step].T.copy(), lanes, strict=True):
                self._sampling.add(step, output, samples)
        return lanes

    def weights(self, on_samples: BlockWeights) -> np.ndarray:
        shape = len(self._sampling.seen), self.program.height
        if self._matrix is not None:
            return self._matrix.times(np.array(on_samples(0), float), transposed=True).reshape(
                shape
            )
        weights = np.zeros(shape)
        for step in self._steps:
            weights[step] = self._sampling.transposed(step, on_samples)
        return weights


class CompiledSweeps:
    """Has the methods of `Sweeps`. Raises `UnsuitableError` for a problem that it cannot serve."""

    keeps_history = True

    def __init__(self, stepper: Stepper, observers: Sequence[Observer], memory: float) -> None:
        check_suitable(stepper)
        self.stepper, self.graph, self.observers = stepper, stepper.graph, observers
        # The other terms stay the operators that they are.
        moving = [observer for observer in observers if observer.varies_in_time]
        outputs = [pointwise(observer.operator) for observer in moving]
        if not all(outputs):
            raise UnsuitableError
        checks = [(check, o.sampling.seen) for o in observers for check in o.checks]
        self._run = run = CompiledRun(stepper, memory, [p for own in outputs for p in own], checks)
        self._rows, self._initial, self._last = run.rows, run.link.initial, stepper.count - 1
        self._readings = {
            id(o): _Reading(run.program(own, o.sampling.seen), o.sampling)
            for o, own in zip(moving, outputs, strict=True)
        }
        widest = max([run.rows.active, *(r.program.height for r in self._readings.values())])
        self._room = int(min(run.spare / (8 * stepper.count * widest), 1e9))  # in lanes
        self._block = min(
            self._room // _BLOCKS_AT_WORK // library.GROUP * library.GROUP, MOST_IN_A_BLOCK
        )
        if self._block <= 0:  # one factorisation alone may overdraw the memory
            raise UnsuitableError
        self._is_curved = any(
            o.degree > 1 for o in (run.link.residual, *run.link.boundary.values())
        )
        self._solves = int(run.solves.sum())
        self._has_active_start = any(operator.active for operator in self._initial)

    def forward(self) -> Trajectory:
        solution, samples = self._run.forward(), []
        for observer in self.observers:
            if reading := self._readings.get(id(observer)):
                samples += reading.samples(reading.program.values(solution.rows)[..., None])
            else:
                samples.append(self._sampled_once(observer, observer.operator.value()))
        return Trajectory(samples, self._rows.state(solution.rows[-1]), solution)

    def tangents(self, run: Trajectory, tangents: list[Tangent], wanted: Sequence[int]) -> None:
        keep = len(tangents) <= max(self._room - _BLOCKS_AT_WORK * self._block, self._block)
        new = [tangent for tangent in tangents if not tangent.is_sampled]
        for batch in batched([t for t in new if not t.direction.pair], self._block):
            self._sample(run.history, batch, None, wanted, keep)
        for batch in batched([t for t in new if t.direction.pair], self._block):
            by_direction = {id(tangent.direction): tangent for tangent in tangents}
            pairs = [[by_direction[id(d)] for d in t.direction.pair or ()] for t in batch]
            self._sample(run.history, batch, pairs, wanted, keep)

    def adjoint(self, run: Trajectory, sources: list[Source]) -> Adjoint:
        duals, sums = self.graph.new_duals(), np.zeros((self.stepper.count, self._rows.active))
        for source in sources:
            if not self._pulled(run.history, source.observer, source.slopes, sums):
                source.observer.operator.pull(duals, source.at(self._last)[0])  # type: ignore[arg-type]
        initial, fixed = Pullback({}), Pullback({})
        multipliers = self._backwards("adjoint", run.history, sums, duals, initial)
        fixed.through(self.graph.fixed, duals)
        return Adjoint(duals, fixed.weights, _Multipliers(multipliers, initial.weights))

    def second_adjoint(
        self,
        run: Trajectory,
        tangent: Tangent,
        sources: list[Source],
        first: tuple[Adjoint, list[Source]] | None,
    ) -> Duals:
        duals, direction = self.graph.new_duals(), tangent.direction
        sums = np.zeros((self.stepper.count, self._rows.active))
        if curved := self._curved(sources, first and first[0]):
            sums += _products(run.history, curved, self._changes(run.history, [tangent]))[..., 0]
        for source in sources:
            if not self._pulled(run.history, source.observer, source.changes, sums):
                weight, change = source.at(self._last)
                source.observer.operator.pull_tangent(duals, weight, direction, change)
        initial = Pullback(first[0].history.initial if first else {}, direction)
        self._backwards("second adjoint", run.history, sums, duals, initial)
        Pullback(first[0].fixed if first else {}, direction).through(self.graph.fixed, duals)
        return duals

    def curvature(
        self, run: Trajectory, tangents: list[Tangent], sources: list[Source], first: Adjoint | None
    ) -> np.ndarray:
        result, curved = np.zeros((len(tangents), len(tangents))), self._curved(sources, first)
        spans = [
            slice(i, i + self._block) for i in range(0, len(tangents) * bool(curved), self._block)
        ]
        for index, columns in enumerate(spans):
            changes = self._changes(run.history, tangents[columns])
            products = _products(run.history, curved, changes)
            for rows in spans[: index + 1]:
                others = changes if rows == columns else self._changes(run.history, tangents[rows])
                height, width = result[rows, columns].shape
                result[rows, columns] = _between(others, products)[:height, :width]
                result[columns, rows] = result[rows, columns].T.copy()
        weighted: list[Any] = (
            [*first.fixed.items(), *first.history.initial.items()] if first else []
        )
        for source in sources:
            if id(source.observer) not in self._readings:
                weighted.append((source.observer.operator, source.at(self._last)[0]))
        if weighted:
            self.graph.set_time(self.stepper.times[0])
            result += contracted(weighted, [tangent.direction for tangent in tangents])
        return result

    def _sample(
        self, run: Solution, batch: Sequence[Tangent], pairs: Any, wanted: Sequence[int], keep: bool
    ) -> None:
        sources = pairs and self._second(run, self._run.residual, pairs)
        changes = self._solved(run, batch, sources)
        for lane, tangent in enumerate(batch):
            tangent.is_sampled, tangent.history = True, _Lane(changes, lane) if keep else None
        for index in wanted:
            observer = self.observers[index]
            if reading := self._readings.get(id(observer)):
                curvature = pairs and self._second(run, reading.program, pairs)
                samples = reading.samples(
                    reading.program.changes(run.rows, changes, into=curvature)
                )
            else:
                moved = (tangent.direction.through(observer.operator) for tangent in batch)
                samples = [self._sampled_once(observer, change) for change in moved]
            for tangent, own in zip(batch, samples, strict=False):
                tangent.samples[index] = own

    def _solved(self, run: Solution, batch: Sequence[Tangent], sources: Any = None) -> np.ndarray:
        count_tangents(self.stepper.counts, batch)
        self.stepper.counts.linear_solves += len(batch) * self._solves
        changes = self._rows.changes([tangent.direction for tangent in batch])
        initial = np.zeros((self._rows.states, changes.shape[2]))
        if self._has_active_start:
            self.graph.set_time(self.stepper.times[0])
            for lane, direction in enumerate(tangent.direction for tangent in batch):
                self.graph.push(self.graph.timed, direction)
                initial[:, lane] = self._rows.flat([direction.through(o) for o in self._initial])
        self._run.solve_tangents(run, initial, sources, changes)
        return changes

    def _changes(self, run: Solution, batch: Sequence[Tangent]) -> np.ndarray:
        """A block that begins with these tangents. Those that were not kept are solved again."""
        lanes = [tangent.history for tangent in batch]
        if None in lanes:
            return self._solved(run, batch)
        if all(lane.block is lanes[0].block and lane.index == i for i, lane in enumerate(lanes)):
            return lanes[0].block
        block = np.zeros((*lanes[0].block.shape[:2], lanes_for(len(lanes))))
        block[..., : len(lanes)] = np.stack([lane.block[..., lane.index] for lane in lanes], -1)
        return block

    def _second(self, run: Solution, program: Program, pairs: list[list[Tangent]]) -> np.ndarray:
        """The program's second derivative along each pair of tangents, as one lane."""
        result = np.zeros((self.stepper.count, program.height, lanes_for(len(pairs))))
        for lane, pair in enumerate(pairs):
            both = self._changes(run, pair)
            result[..., lane] = program.slope.changes(run.rows, both, both[..., 0].copy())[..., 1]
        return result

    def _pulled(self, run: Solution, observer: Observer, on_samples: Any, sums: np.ndarray) -> bool:
        """Add the sources of an observer, if it is compiled."""
        reading = self._readings.get(id(observer))
        if reading and on_samples is not None:
            reading.program.gradient.values(run.rows, reading.weights(on_samples), into=sums)
        return reading is not None

    def _backwards(
        self, name: str, run: Solution, sums: np.ndarray, duals: Duals, pull: Pullback
    ) -> np.ndarray:
        """Solve the adjoint for these sources, and add the parameters' share to `duals`."""
        self.stepper.counts.linear_solves += self._solves
        multipliers, to_initial = self._run.solve_adjoint(name, run, sums)
        self._rows.add_to(duals, sums)
        if self._has_active_start:
            self.graph.set_time(self.stepper.times[0])
            for operator, weight in zip(self._initial, self._rows.state(to_initial), strict=False):
                pull(operator, weight, duals)
            pull.through(self.graph.timed, duals)
        return multipliers

    def _curved(self, sources: list[Source], first: Adjoint | None) -> list[tuple[Program, Any]]:
        """The nonlinear parts of the Lagrangian, without the losses, each with its weights."""
        parts = [(self._run.residual, first.history.values)] if first and self._is_curved else []
        for source in sources:
            if source.slopes is not None and (reading := self._readings.get(id(source.observer))):
                parts.append((reading.program, reading.weights(source.slopes)))
        return parts

    def _sampled_once(self, observer: Observer, output: np.ndarray | None) -> Samples:
        samples = observer.sampling.start()
        if output is not None:
            observer.sampling.add(self._last, output, samples)
        return samples


def _products(run: Solution, curved: list[tuple[Program, Any]], changes: np.ndarray) -> np.ndarray:
    """Each step's Hessian of the weighted programs, times a block of tangents."""
    products = np.zeros(changes.shape)
    for program, weights in curved:
        program.gradient.changes(run.rows, changes, weights, into=products)
    return products


def _between(tangents: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The dot products of all pairs. An infinite curvature does not count where nothing moves."""
    tangents, products = (block.reshape(-1, block.shape[2]) for block in (tangents, products))
    with np.errstate(invalid="ignore"):
        result = tangents.T @ products
        if np.count_nonzero(np.isfinite(result)) < result.size:
            result = tangents.T @ np.where(tangents.any(axis=1, keepdims=True), products, 0.0)
    return result
