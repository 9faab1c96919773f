"""The sweeps of a one-cell model, with all steps at once.

The recursions run in C, on each step's dense derivatives with respect to its active inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from invopt.algebra.operators import Duals
from invopt.derivatives.steps import Pullback, Weights
from invopt.derivatives.sweeps import (
    Adjoint,
    Source,
    Tangent,
    Trajectory,
    contracted,
    count_tangents,
)
from invopt.derivatives.tiny.library import Kernels, structure
from invopt.derivatives.tiny.program import (
    Layout,
    Program,
    Sampler,
    UnsuitableError,
    is_one_value_a_cell,
    pointwise,
    translated,
)
from invopt.derivatives.tiny.rows import Rows
from invopt.errors import SolveError
from invopt.models.stepper import Stepper
from invopt.objectives.observer import BlockWeights, Observer, RowSampling, Samples

import numpy as np

_MOST_UNKNOWNS = 32
_MOST_ACTIVE = 200  # kernels.c keeps its square on the stack


@dataclass
class _Run:
    """The rows of a solution, and the derivatives that have been taken at them."""

    rows: np.ndarray
    _jacobians: dict[Program, np.ndarray] = field(default_factory=dict)
    _hessians: dict[Program, np.ndarray] = field(default_factory=dict)

    def jacobians(self, program: Program) -> np.ndarray:
        if program not in self._jacobians:
            self._jacobians[program] = program.jacobians(self.rows)
        return self._jacobians[program]

    def second(self, program: Program, pairs: list) -> np.ndarray:
        """The second derivative along pairs of tangents, as (pair, step, output)."""
        if program not in self._hessians:
            units = (np.tile(unit, (len(self.rows), 1)) for unit in np.eye(program.shape[1]))
            each = [program.gradient.jacobians(self.rows, unit) for unit in units]
            self._hessians[program] = np.array(each)
        hessians = self._hessians[program]
        return np.array([np.einsum("osij,si,sj->so", hessians, *pair) for pair in pairs], order="C")


@dataclass
class _Multipliers:
    values: np.ndarray
    initial: Weights


class _Reading:
    """An observer's outputs as a program, and the map from them to its samples."""

    def __init__(self, program: Program, sampling: Any, kernels: Kernels) -> None:
        self.program, self.sampled = program, Sampler(sampling.matrix, kernels)
        self._transposed = Sampler(sampling.matrix.T, kernels)

    def weights(self, on_samples: BlockWeights) -> np.ndarray:
        return self._transposed(on_samples(0)).reshape(self.program.shape)

    def pulled(self, run: _Run, on_samples: BlockWeights) -> np.ndarray:
        return (self.weights(on_samples)[:, None] @ run.jacobians(self.program))[:, 0]


class TinySweeps:
    """Stands in for `Sweeps`. Raises `UnsuitableError` for a problem that it cannot serve."""

    keeps_history = True

    def __init__(self, stepper: Stepper, observers: Sequence[Observer], memory: float) -> None:
        self.stepper, self.graph, self.observers = stepper, stepper.graph, observers
        _check_suitable(stepper)
        # The other terms stay the operators that they are.
        moving = [observer for observer in observers if observer.varies_in_time]
        if not all(isinstance(observer.sampling, RowSampling) for observer in moving):
            raise UnsuitableError
        residual, *outputs = map(
            pointwise, (stepper.links[0].residual, *(o.operator for o in moving))
        )
        self._scheme, solves = _scheme(stepper)
        checks = [(check, solves) for check in stepper.links[0].checks]
        checks += [(check, o.sampling.seen) for o in observers for check in o.checks]
        excesses = [pointwise(check.excess) for check, _ in checks]
        read = (e for source in (residual, *outputs, *excesses) for e in source.entries.values())
        self._rows = rows = Rows(stepper, read)
        if rows.active > _MOST_ACTIVE or 32 * stepper.count * rows.active**2 > memory:
            raise UnsuitableError
        self._kernels = Kernels(len(self.graph.states), stepper.links[0].zero.size)
        layout = Layout(rows.columns, rows.active, self._kernels)
        self._checks = [
            (check, translated(source, layout, used))
            for (check, used), source in zip(checks, excesses, strict=True)
        ]
        self._residual, self._solves = translated(residual, layout, solves), int(solves.sum())
        self._readings = {
            id(o): _Reading(translated(source, layout, o.sampling.seen), o.sampling, self._kernels)
            for o, source in zip(moving, outputs, strict=True)
        }
        self._has_active_start = any(operator.active for operator in stepper.links[0].initial)
        self._last = stepper.count - 1

    def forward(self) -> Trajectory:
        stepper, table, rows = self.stepper, self._rows, self._rows.given()
        self.graph.set_time(stepper.times[0])
        initial = table.flat([operator.value() for operator in stepper.links[0].initial])
        counts, step = np.zeros(2, dtype="l"), 0
        arguments = "forward", self._residual.struct, self._scheme
        while (step := self._kernels(*arguments, step, initial, rows, counts)) < stepper.count:
            # The general solver has more to try, and words for a failure.
            state = stepper.advance(step, table.state(rows[step - 1]) if step else None)
            rows[step, : table.states] = table.flat(state)
            step += 1
        for check, excess in self._checks:
            check(excess.values(rows))
        factorisations, solves = counts.tolist()
        stepper.counts.factorisations += factorisations
        stepper.counts.linear_solves += solves
        samples = []
        for observer in self.observers:
            if reading := self._readings.get(id(observer)):
                samples.append([reading.sampled(reading.program.values(rows))[0]])
            else:
                samples.append(self._sampled_once(observer, observer.operator.value()))
        return Trajectory(samples, table.state(rows[-1]), _Run(rows))

    def tangents(self, run: Trajectory, tangents: list[Tangent], wanted: Sequence[int]) -> None:
        count_tangents(self.stepper.counts, tangents)
        new = [tangent for tangent in tangents if tangent.history is None]
        if firsts := [tangent for tangent in new if tangent.direction.pair is None]:
            self._tangents(run.history, firsts, None, wanted)
        if seconds := [tangent for tangent in new if tangent.direction.pair is not None]:
            along = {id(tangent.direction): tangent.history for tangent in tangents}
            pairs = [[along[id(d)] for d in tangent.direction.pair or ()] for tangent in seconds]
            self._tangents(run.history, seconds, pairs, wanted)

    def adjoint(self, run: Trajectory, sources: list[Source]) -> Adjoint:
        duals, sums = self.graph.new_duals(), np.zeros((self.stepper.count, self._rows.active))
        for source in sources:
            if reading := self._readings.get(id(source.observer)):
                sums += reading.pulled(run.history, source.slopes)  # type: ignore[arg-type]
            else:
                source.observer.operator.pull(duals, source.at(self._last)[0])  # type: ignore[arg-type]
        initial, fixed = Pullback({}), Pullback({})
        multipliers = self._backwards(run.history, sums, duals, initial)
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
        sums = self._curved(run.history, tangent.history[None], sources, first and first[0])[0]
        for source in sources:
            if not (reading := self._readings.get(id(source.observer))):
                weight, change = source.at(self._last)
                source.observer.operator.pull_tangent(duals, weight, direction, change)
            elif source.changes is not None:
                sums += reading.pulled(run.history, source.changes)
        initial = Pullback(first[0].history.initial if first else {}, direction)
        self._backwards(run.history, sums, duals, initial)
        Pullback(first[0].fixed if first else {}, direction).through(self.graph.fixed, duals)
        return duals

    def curvature(
        self, run: Trajectory, tangents: list[Tangent], sources: list[Source], first: Adjoint | None
    ) -> np.ndarray:
        changes = np.array([tangent.history for tangent in tangents])
        result = _between(changes, self._curved(run.history, changes, sources, first))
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

    def _tangents(
        self, run: _Run, batch: list[Tangent], pairs: list | None, wanted: Sequence[int]
    ) -> None:
        directions, count = [tangent.direction for tangent in batch], len(batch)
        changes, initial = self._rows.changes(directions), np.zeros((count, self._rows.states))
        if self._has_active_start:
            self.graph.set_time(self.stepper.times[0])
            for start, direction in zip(initial, directions, strict=True):
                start[:] = self._rows.flat(
                    [direction.through(o) for o in self.stepper.links[0].initial]
                )
        extra = None if pairs is None else run.second(self._residual, pairs)
        self._solve("tangent", run, count, count, initial, extra, changes)
        for tangent, history in zip(batch, changes, strict=True):
            tangent.history = history
        for index in wanted:
            observer = self.observers[index]
            if reading := self._readings.get(id(observer)):
                outputs = reading.program.changes(run.rows, changes)
                if pairs is not None:
                    outputs += run.second(reading.program, pairs)
                samples = [[block] for block in reading.sampled(outputs, count)]
            else:
                moved = (direction.through(observer.operator) for direction in directions)
                samples = [self._sampled_once(observer, change) for change in moved]
            for tangent, own in zip(batch, samples, strict=True):
                tangent.samples[index] = own

    def _backwards(self, run: _Run, sums: np.ndarray, duals: Duals, pull: Pullback) -> np.ndarray:
        """Solve the adjoint for these sources, and add the parameters' share to `duals`."""
        multipliers, to_initial = np.zeros(self._residual.shape), np.zeros(self._rows.states)
        self._solve("adjoint", run, 1, sums, multipliers, to_initial)
        self._rows.add_to(duals, sums)
        if self._has_active_start:
            self.graph.set_time(self.stepper.times[0])
            weights = self._rows.state(to_initial)
            for operator, weight in zip(self.stepper.links[0].initial, weights, strict=False):
                pull(operator, weight, duals)
        return multipliers

    def _solve(self, sweep: str, run: _Run, count: int, *arguments: Any) -> None:
        self.stepper.counts.linear_solves += count * self._solves
        self.stepper.counts.factorisations += self._solves
        matrices = run.jacobians(self._residual), self._rows.active
        if (step := self._kernels(sweep, self._scheme, *matrices, *arguments)) >= 0:
            raise SolveError(
                f"At step {step} (t = {self.stepper.times[step][0]:g}): the model's matrix is "
                "singular or not finite, so the solution has no derivative there."
            )

    def _curved(
        self, run: _Run, changes: np.ndarray, sources: list[Source], first: Adjoint | None
    ) -> np.ndarray:
        """Each step's Hessian of the Lagrangian, without the losses', times each of `changes`."""
        if first is not None and self.stepper.links[0].residual.degree > 1:
            products = self._residual.gradient.changes(run.rows, changes, first.history.values)
        else:
            products = np.zeros_like(changes)
        for source in sources:
            if source.slopes is not None and (reading := self._readings.get(id(source.observer))):
                weights = reading.weights(source.slopes)
                products += reading.program.gradient.changes(run.rows, changes, weights)
        return products

    def _sampled_once(self, observer: Observer, output: np.ndarray | None) -> Samples:
        samples = observer.sampling.start()
        if output is not None:
            observer.sampling.add(self._last, output, samples)
        return samples


def _between(tangents: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The dot products of all pairs. An infinite curvature does not count where nothing moves."""
    tangents, products = tangents.reshape(len(tangents), -1), products.reshape(len(products), -1)
    if not np.isfinite(products).all():
        products = np.where(tangents.any(axis=0), products, 0.0)
    return tangents @ products.T


def _check_suitable(stepper: Stepper) -> None:
    model, graph = stepper.model, stepper.graph
    if len(stepper.links) != 1 or model.width > 1 or model.residual is None or graph.of_states:
        raise UnsuitableError
    is_tiny = graph.comm.size == 1 and stepper.links[0].zero.size <= _MOST_UNKNOWNS
    if not (graph.stepping and is_tiny and is_one_value_a_cell(model.states[0])):
        raise UnsuitableError
    has_own_solver = model.petsc_options or model.tangent != "symbolic"
    if model.bcs or has_own_solver or any(variable.active for variable, _ in graph.timed):
        raise UnsuitableError


def _scheme(stepper: Stepper) -> tuple[Any, np.ndarray]:
    """The rules as kernels.c takes them, and the steps that solve."""
    count = len(stepper.graph.states)
    distinct = {rule: index for index, rule in enumerate(dict.fromkeys(stepper.links[0].rules))}
    carry, gain = np.zeros((len(distinct), count, count)), np.zeros((len(distinct), count))
    for rule, index in distinct.items():
        gain[index] = rule.gain or 0.0
        for row, column, value in rule.carry:
            carry[index, row, column] = value
    chosen = [distinct[rule] for rule in stepper.links[0].rules]
    solved = np.array([rule.solved[0] for rule in stepper.links[0].rules], dtype=np.intc)
    solves = gain[chosen].any(axis=1)
    return structure([stepper.count], [carry[chosen], gain[chosen], solved, solves]), solves
