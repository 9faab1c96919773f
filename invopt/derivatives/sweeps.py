"""The forward, tangent and adjoint sweeps over all steps, written once for every model.

A sweep is one pass through the steps of a run:
- The forward sweep solves the model, and samples what the objective's terms observe.
- A tangent sweep gives the derivative of all that along one direction of the parameters.
- The adjoint sweep goes backwards, and gives the gradient in all parameters at once.
- The second adjoint sweep is the adjoint's derivative along a tangent: a Hessian product.

steps.py differentiates one step, and docs/explanation/mathematics.md derives the equations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import batched
from typing import Any

from invopt.algebra.counts import Counts
from invopt.algebra.operators import Direction, Duals, Operator, Variable
from invopt.algebra.step_sums import StepSums
from invopt.derivatives.checkpoints import backwards
from invopt.derivatives.steps import Pullback, Weights, adjoint_step, put_state, tangent_step
from invopt.errors import InputError
from invopt.models.progress import reported
from invopt.models.rule import State
from invopt.models.stepper import Stepper
from invopt.objectives.observer import BlockWeights, Observer, Samples

import numpy as np
from mpi4py import MPI

_PYTHON_BYTES_PER_ARRAY = 250
MOST_IN_A_BLOCK = 32  # of right-hand sides; more would take memory and gain no speed


@dataclass
class Trajectory:
    """A forward run. `history` is None if it was too long to keep."""

    samples: list[Samples]
    final: State
    history: Any


@dataclass(eq=False)
class Tangent:
    """The derivative of a run along a direction. A sweep fills in `samples` and `history`."""

    direction: Direction
    samples: dict[int, Samples] = field(default_factory=dict)
    history: Any = None
    is_sampled: bool = False


@dataclass
class Adjoint:
    """The adjoint of a run: each parameter's sum, and the weights that curvatures need."""

    duals: Duals
    fixed: Weights
    history: Any


@dataclass(frozen=True)
class Source:
    """The right-hand side that one term of the objective gives an adjoint sweep.

    Attributes:
        slopes: The derivative of the term in its samples.
        changes: That of the slopes along a tangent, for a second adjoint sweep.
    """

    observer: Observer
    slopes: BlockWeights | None
    changes: BlockWeights | None = None

    def at(self, step: int) -> tuple[np.ndarray | None, np.ndarray | None]:
        transposed = self.observer.sampling.transposed
        weight = None if self.slopes is None else transposed(step, self.slopes)
        return weight, None if self.changes is None else transposed(step, self.changes)


class Sweeps:
    """Sweeps that take one step at a time, in Python. They serve every model.

    If the state, the adjoint and one tangent of every step fit into `memory` bytes, they are kept.
    Otherwise backward sweeps solve the steps again from checkpoints. Half of what is then left
    goes to the steps' factorisations, if these differ, and the rest to further tangents.
    """

    def __init__(self, stepper: Stepper, observers: Sequence[Observer], memory: float) -> None:
        self.stepper, self.graph, self.observers = stepper, stepper.graph, observers
        extra, links = _PYTHON_BYTES_PER_ARRAY, stepper.links
        own = [stepper.stored_bytes(extra), stepper.stored_bytes(extra, resumable=True)]
        own.append(
            sum((link.zero.nbytes + extra) * (1 + link.boundary_is_active) for link in links)
        )
        state, resumable, adjoint = (max(self.graph.comm.allreduce(b, MPI.MAX), extra) for b in own)
        self._slots = int(min(memory / resumable, 2 * stepper.count))
        self._spare = memory - stepper.count * (2 * state + adjoint)
        self._tangent_bytes = stepper.count * state
        self.keeps_history = self._spare >= 0 or not self.graph.stepping
        if not self.keeps_history and self._slots < 4:
            raise InputError(f"`memory` must hold at least four states, or {4 * resumable} bytes.")

    def forward(self) -> Trajectory:
        stepper, state = self.stepper, None
        samples = [observer.sampling.start() for observer in self.observers]
        history = []
        for jacobian in stepper.jacobians():
            jacobian.kept.forget()
        for step in self._steps("forward"):
            state = stepper.advance(step, state)
            for observer, blocks in zip(self.observers, samples, strict=True):
                if observer.sampling.seen[step]:
                    observer.sampling.add(step, observer.operator.value(), blocks)
                    for check in observer.checks:
                        check()
            if self.keeps_history:
                history.append(stepper.compacted(step, state))
        assert state is not None
        for jacobian in (jacobians := stepper.jacobians()) if self.graph.stepping else ():
            jacobian.kept.room = max(self._spare, 0) / 2 / len(jacobians)
        return Trajectory(samples, state, history if self.keeps_history else None)

    def tangents(self, run: Trajectory, tangents: list[Tangent], wanted: Sequence[int]) -> None:
        """Fill in the samples of the observers `wanted`. Second-order tangents come last."""
        new = [tangent for tangent in tangents if not tangent.is_sampled]
        for tangent in new:
            tangent.is_sampled = True
            tangent.samples = {index: self.observers[index].sampling.start() for index in wanted}
        for step in self._march(run, tangents):
            for index in wanted:
                observer = self.observers[index]
                if observer.sampling.seen[step]:
                    for tangent in new:
                        change = tangent.direction.through(observer.operator)
                        if change is not None:
                            observer.sampling.add(step, change, tangent.samples[index])

    def adjoint(self, run: Trajectory, sources: list[Source]) -> Adjoint:
        duals, history = self._no_duals(), []
        for step in self._backwards("adjoint", run, None):
            weights = self._first_order(step, sources, duals)
            if self.keeps_history:
                history.append(weights)
        duals.settle()
        fixed = Pullback({})
        fixed.through(self.graph.fixed, duals)
        return Adjoint(duals, fixed.weights, history[::-1] if self.keeps_history else None)

    def second_adjoint(
        self,
        run: Trajectory,
        tangent: Tangent,
        sources: list[Source],
        first: tuple[Adjoint, list[Source]] | None,
    ) -> Duals:
        """The change of the gradient along a tangent. Without `first`, it is Gauss-Newton's."""
        duals, first_duals, direction = self._no_duals(), self._no_duals(), tangent.direction
        for step in self._backwards("second adjoint", run, tangent):
            weights: Weights = {}
            if first is not None and first[0].history is not None:
                weights = first[0].history[step]
            elif first is not None:
                weights = self._first_order(step, first[1], first_duals)
            for source in sources:
                if source.observer.sampling.seen[step]:
                    weight, change = source.at(step)
                    source.observer.operator.pull_tangent(duals, weight, direction, change)
            adjoint_step(self.stepper, step, duals, Pullback(weights, direction))
        duals.settle()
        Pullback(first[0].fixed if first else {}, direction).through(self.graph.fixed, duals)
        return duals

    def curvature(
        self, run: Trajectory, tangents: list[Tangent], sources: list[Source], first: Adjoint | None
    ) -> np.ndarray:
        """This rank's share of the Lagrangian's second derivatives between pairs of tangents."""
        directions = [tangent.direction for tangent in tangents]
        result = contracted(list(first.fixed.items()) if first else [], directions)
        if sources or (first and any(first.history)):
            for step in self._march(run, tangents):
                weighted: list[Any] = list(first.history[step].items()) if first else []
                for source in sources:
                    if source.observer.sampling.seen[step]:
                        weighted.append((source.observer.operator, source.at(step)[0]))
                result += contracted(weighted, directions)
        return result

    def _first_order(self, step: int, sources: list[Source], duals: Duals) -> Weights:
        for source in sources:
            if source.observer.sampling.seen[step]:
                source.observer.operator.pull(duals, source.at(step)[0])  # type: ignore[arg-type]
        pull = Pullback({})
        adjoint_step(self.stepper, step, duals, pull)
        return pull.weights

    def _march(self, run: Trajectory, tangents: list[Tangent]) -> Iterator[int]:
        """Yield each step with its state loaded, and its tangents in their directions."""
        factors = sum(jacobian.kept.room for jacobian in self.stepper.jacobians() if jacobian.kept)
        room = (self._spare - factors) / self._tangent_bytes + 1
        keep = not self.graph.stepping or len(tangents) <= room
        histories: list[list[State]] = [[] for _ in tangents]
        changes: list[Any] = [None] * len(tangents)
        state = None
        count_tangents(self.stepper.counts, tangents)
        for step in self._steps("tangent"):
            state = self._state(run, step, state)
            changes = self._changes(tangents, step, changes)
            for history, change in zip(histories, changes, strict=True) if keep else ():
                history.append(change)
            yield step
        if keep:
            for tangent, history in zip(tangents, histories, strict=True):
                tangent.history = history

    def _backwards(self, name: str, run: Trajectory, tangent: Tangent | None) -> Iterator[int]:
        """Yield each step from the last, with its state and any tangent loaded."""

        def advance(step: int, before: Any) -> tuple[State, State | None]:
            state = self._state(run, step, before and before[0])
            changes = self._changes([tangent] if tangent else [], step, [before and before[1]])
            return state, changes[0] if changes else None

        count = self.stepper.count
        if self.keeps_history:
            changes = tangent.history if tangent else [None] * count
            items = [None, *zip(run.history, changes, strict=True)]
            order: Any = ((n, items[n], items[n + 1]) for n in reversed(range(count)))
        else:
            order = backwards(count, advance, self._slots // (2 if tangent else 1) - 1)
        for step, before, (state, change) in reported(name, order, count):
            if self.keeps_history:  # a schedule has only just made this step
                self._load(step, before and before[0], state)
                if tangent:
                    self._put(tangent.direction, step, before and before[1], change)
            yield step

    def _state(self, run: Trajectory, step: int, previous: State | None) -> State:
        if run.history is None:
            return self.stepper.compacted(
                step, self.stepper.advance(step, previous), resumable=True
            )
        self._load(step, previous, run.history[step])
        return run.history[step]

    def _changes(self, tangents: list[Tangent], step: int, previous: list) -> list[State]:
        """Each tangent's step, from its history or else solved for in a block with the others."""
        changes: list[Any] = [t.history and t.history[step] for t in tangents]
        blocks: dict[bool, list[int]] = {False: [], True: []}  # of first and of second order
        for index, tangent in enumerate(tangents):
            if tangent.history is None:
                blocks[tangent.direction.pair is not None].append(index)
            else:
                self._put(tangent.direction, step, previous[index], changes[index])
        for block in (b for own in blocks.values() for b in batched(own, MOST_IN_A_BLOCK)):
            before, directions = (
                [previous[i] for i in block],
                [tangents[i].direction for i in block],
            )
            solved = tangent_step(self.stepper, step, before, directions)
            for index, change in zip(block, solved, strict=True):
                changes[index] = self.stepper.compacted(step, change)
        return changes

    def _load(self, step: int, previous: State | None, state: State) -> None:
        self.graph.set_time(self.stepper.times[step])
        self.stepper.load(self.stepper.restored(step, previous, state))

    def _put(self, direction: Direction, step: int, previous: State | None, change: State) -> None:
        self.graph.push(self.graph.timed, direction)
        put_state(self.stepper, direction, self.stepper.restored(step, previous, change))

    def _steps(self, name: str) -> Iterator[int]:
        return reported(name, range(self.stepper.count), self.stepper.count)

    def _no_duals(self) -> StepSums:
        duals = self.graph.new_duals() | dict.fromkeys(self.graph.states)
        return StepSums(duals, self.stepper.count if self.graph.stepping else 0)


def count_tangents(counts: Counts, tangents: Sequence[Tangent]) -> None:
    """Count those that are about to be solved for."""
    pairs = [tangent.direction.pair for tangent in tangents if tangent.history is None]
    counts.tangent += pairs.count(None)
    counts.second_tangent += len(pairs) - pairs.count(None)


def contracted(
    weighted: Sequence[tuple[Operator, np.ndarray]], directions: Sequence[Direction]
) -> np.ndarray:
    """This rank's share of the Hessian of a weighted sum of operators, between all directions."""
    result = np.zeros((len(directions), len(directions)))
    read = [v for operator, _ in weighted for v in operator.inputs if v.active]
    stacks: dict[Variable, np.ndarray] = {}
    for column, direction in enumerate(directions if weighted else ()):
        duals: Duals = dict.fromkeys(read)
        for operator, weight in weighted:
            operator.pull_tangent(duals, weight, direction, None)
        for variable, dual in duals.items():
            if dual is not None:
                if variable not in stacks:
                    zero = np.zeros_like(dual)
                    stacks[variable] = np.array([d.get(variable, zero) for d in directions])
                result[:, column] += stacks[variable] @ dual
    return result
