"""One model's terms as functions of the parameters alone: values, gradients and Hessians.

This is the reduced functional of PDE-constrained optimisation: the state is eliminated by solving
the model. It chooses the sweeps that each derivative needs, and keeps their results until an input
changes. reduced.py documents the methods.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import combinations_with_replacement
from math import isfinite
from typing import Any

from invopt.algebra.counts import Counts
from invopt.algebra.implicit import Implicit
from invopt.algebra.operators import Direction, Duals
from invopt.algebra.spaces import holds_numbers
from invopt.derivatives.compiled_sweeps import CompiledSweeps
from invopt.derivatives.linearised import Linearised
from invopt.derivatives.regularisers import FieldRegularisers, matrix_of_numbers
from invopt.derivatives.steps import Pullback
from invopt.derivatives.sweeps import Adjoint, Source, Sweeps, Tangent, Trajectory
from invopt.errors import InputError, SolveError
from invopt.models.compiled.translation import UnsuitableError
from invopt.models.model import Model
from invopt.models.stepper import Stepper
from invopt.models.tolerances import SAME_ROOT, SMALL_BESIDE_OTHERS
from invopt.objectives.observer import Comparison
from invopt.objectives.terms import Term
from invopt.parameters.design import Design
from invopt.parameters.parameter import Parameter
from invopt.ranks import all_finite, total

import numpy as np
from petsc4py import PETSc

HESSIAN_METHODS = (
    "direct-adjoint",
    "adjoint-direct",
    "adjoint-adjoint",
    "direct-direct",
    "gauss-newton",
)
LARGEST_DENSE = 10_000  # unknowns, for which a whole Hessian takes 800 MB
_MOST_KEPT_SEEDS = 100  # unit directions, whose memory grows with the square of their number

type TermWork = Callable[[ReducedModel, Sequence[np.ndarray]], np.ndarray]


@dataclass
class _Point:
    """What is known at the present values of all inputs."""

    run: Trajectory
    values: np.ndarray
    adjoint: tuple[bytes, Adjoint] | None = None
    gradients: dict[bytes, np.ndarray] = field(default_factory=dict)
    basis: list[Tangent] | None = None


class ReducedModel:
    """The `Reduced` interface for one model.

    Args:
        memory: The bytes that each rank may spend on the steps of a run.
    """

    def __init__(self, model: Model, terms: Sequence[Term], design: Design, memory: float) -> None:
        self.model, self.terms, self.design, self._memory = model, terms, design, memory
        self.counts = Counts()
        self._shared_factors: dict | None = None
        self._bind()

    def _bind(self) -> None:
        self.stepper = stepper = Stepper(self.model, self.design.parameters, self.counts)
        self.graph = graph = stepper.graph
        graph.shared = self._shared_factors
        self.observers = [
            replace(t.observer(graph), checks=graph.take_checks()) for t in self.terms
        ]
        operators = [observer.operator for observer in self.observers]
        self._implicit = [operator for operator in operators if isinstance(operator, Implicit)]
        for operator in self._implicit:
            operator.vibration.counts = self.counts
        self.holds_state = np.array(
            [graph.holds_state(o) or o in self._implicit for o in operators]
        )
        at_start = [o.operator for o in self.observers if o.sampling.seen[0]]
        stepper.prepare_readings(operators, at_start)
        self.sweeps: Sweeps | CompiledSweeps
        try:
            self.sweeps = CompiledSweeps(stepper, self.observers, self._memory)
        except UnsuitableError:
            self.sweeps = Sweeps(stepper, self.observers, self._memory)
        self._point: _Point | None = None
        self._seeds: list[Direction] = []
        self._is_curved = any(operator.degree > 1 for operator in stepper.operators())
        self._is_nonlinear = np.array([operator.degree > 1 for operator in operators])
        self._regularisers = FieldRegularisers(graph, self.design, self.observers)
        self._is_static = ~self.holds_state & [not o.varies_in_time for o in self.observers]

    def configure(
        self, *, memory: float | None = None, petsc_options: Mapping[str, Any] | None = None
    ) -> None:
        self._memory = memory or self._memory
        if petsc_options:
            self.model.add_options(petsc_options)
        self._bind()

    def share_factorisations(self, shared_factors: dict) -> None:
        """Reuse the factors of the other models that are given this dictionary, where they fit."""
        self._shared_factors = self.graph.shared = shared_factors

    def unused_parameters(self) -> list[str]:
        return [v.symbol.name for v in self.graph.parameters if v not in self.graph.used]

    def values(self) -> np.ndarray:
        with self._present() as point:
            return point.values.copy()

    def comparisons(self) -> list[Comparison | None]:
        """Measured against simulated values, for each term that has rows of data."""
        with self._present() as point:
            pairs = zip(self.observers, point.run.samples, strict=True)
            return [observer.compare and observer.compare(samples) for observer, samples in pairs]

    def surveys(self) -> list[Comparison | None]:
        """Like `comparisons`, but also for the misfits that are integrals."""
        with self._present() as point:
            pairs = zip(self.observers, point.run.samples, strict=True)
            return [(read := o.compare or o.survey) and read(samples) for o, samples in pairs]

    def with_model(self, model: Model, terms: Sequence[Term]) -> "ReducedModel":
        """Another model of the same parameters, with counts of its own."""
        return ReducedModel(model, terms, self.design, self._memory)

    def reading_slopes(self, directions: Sequence[np.ndarray]) -> list[np.ndarray | None]:
        readers = {i: r for i, o in enumerate(self.observers) if (r := o.compare or o.survey)}
        slopes: list[np.ndarray | None] = [None] * len(self.observers)
        with self._present() as point:
            if by_basis := point.basis is not None or 0 < self.design.size <= len(directions):
                tangents = self._basis(point)
            else:
                tangents = [self._tangent(direction) for direction in directions]
                self.sweeps.tangents(point.run, tangents, list(readers))
            mix = np.array([self.design.to_dense(d) for d in directions]).T if by_basis else None
            for index, read in readers.items():
                found = np.array([read(t.samples[index]).simulated.ravel() for t in tangents]).T
                slopes[index] = self._finite(found if mix is None else found @ mix)
        return slopes

    def reading_gradient(self, weights: Sequence[np.ndarray | None]) -> np.ndarray:
        pairs = zip(self.observers, weights, strict=True)
        sources = [
            Source(o, [o.spread(w)].__getitem__) for o, w in pairs if o.spread and w is not None
        ]
        with self._present() as point:
            point.adjoint = None  # frees its history first
            self.counts.adjoint += bool(self.model.states or self._implicit)
            return self._collect(self.sweeps.adjoint(point.run, sources).duals)

    def gradient(self, weights: np.ndarray, method: str = "adjoint") -> np.ndarray:
        if method not in ("adjoint", "direct"):
            raise InputError(f"A gradient's method is 'adjoint' or 'direct', not {method!r}.")
        with self._present() as point:
            if method == "direct":
                return self.design.from_dense(self._slopes(point, weights, self._basis(point)))
            if (key := _key(weights)) not in point.gradients:
                self._adjoint(point, weights)
            return point.gradients[key].copy()

    def slopes(self, directions: Sequence[np.ndarray]) -> np.ndarray:
        """Each term's derivative (column) along each direction (row), by a tangent sweep each."""
        with self._present() as point:
            tangents = [self._tangent(direction) for direction in directions]
            self.sweeps.tangents(point.run, tangents, range(len(self.terms)))
            return np.array([self._slopes(point, w, tangents) for w in np.eye(len(self.terms))]).T

    def other_branch(self, _: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Whether Newton finds another state from its first guess, as a row for `by_term`.

        A steady model starts from its last solution, so a trial point may change its branch.
        """
        differs = False
        if guesses := self.stepper.first_guesses():
            with self._present(), suppress(SolveError):
                found = [y.array for y in guesses]
                for y, guess in guesses.items():
                    y.set(guess)
                self._solved()
                for (y, guess), own in zip(guesses.items(), found, strict=True):
                    sums = np.abs([own - y.array, own, guess]).sum(axis=1)
                    gap, size, first = total(self.graph.comm, sums)
                    # A multiplier of zero holds only round-off, and follows from the fields.
                    is_field = not holds_numbers(y.symbol.function_space)
                    differs |= is_field and gap > SAME_ROOT * size + SMALL_BESIDE_OTHERS * first
        return np.full((1, len(self.terms)), differs)

    def by_term(self, directions: Sequence[np.ndarray], work: TermWork) -> np.ndarray:
        return work(self, directions)

    def hessian_vector(
        self,
        weights: np.ndarray,
        direction: np.ndarray,
        *,
        gauss_newton: bool = False,
        inexact: bool = False,
    ) -> np.ndarray:
        with self._present() as point:
            if gauss_newton and not weights[~self._is_static].any():
                return self._product_without_sweeps(point, weights, direction)
            first = None
            if not gauss_newton and self._is_curved:
                first = self._adjoint(point, weights), self._sources(point, weights)
            tangent = self._tangent(direction, held=True)
            wanted = [i for i, o in enumerate(self.observers) if weights[i] and o.loss.degree > 1]
            with self.stepper.inexact_solves() if inexact else nullcontext():
                self.sweeps.tangents(point.run, [tangent], wanted)
                sources = self._sources(point, weights, tangent, gauss_newton=gauss_newton)
                self.counts.second_adjoint += self._needs_state(weights)
                return self._collect(self.sweeps.second_adjoint(point.run, tangent, sources, first))

    def hessian(self, weights: np.ndarray, method: str = "direct-adjoint") -> np.ndarray:
        if method not in HESSIAN_METHODS:
            raise InputError(f"A Hessian's method is one of {HESSIAN_METHODS}, not {method!r}.")
        if not self.design.size:
            return np.zeros((0, 0))
        needs_history = method == "direct-adjoint" and self._is_curved
        if method.startswith("adjoint") or (needs_history and not self.sweeps.keeps_history):
            # The two adjoint methods differ in derivation only: they solve the same systems.
            products = (self.hessian_vector(weights, unit) for unit in self._units())
            return np.array([self.design.to_dense(product) for product in products]).T
        with self._present() as point:
            basis = self._basis(point)
            if method == "direct-direct":
                shares = self._by_second_tangents(point, weights, basis)
            else:
                first = self._adjoint(point, weights) if needs_history else None
                nonlinear = weights * self._is_nonlinear
                sources = self._sources(point, nonlinear, gauss_newton=method == "gauss-newton")
                curved = [source for source in sources if source.slopes]
                shares = self.sweeps.curvature(point.run, basis, curved, first)
            shares = shares + self._losses(point, weights, basis).curvature()
            return self._finite(total(self.graph.comm, shares))

    def linearised(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        with self._present() as point:
            is_linear = all(self.observers[index].loss.degree <= 1 for index in _used(weights))
            before = self._losses(point, weights, [] if is_linear else self._basis(point))

        def deviation(direction: np.ndarray) -> np.ndarray:
            dense = self.design.to_dense(direction)
            with self._present() as now:
                shares = before.deviation(dense, now.run.samples)
            return self.design.from_dense(total(self.graph.comm, shares))

        return deviation

    def is_quadratic(self, weights: np.ndarray) -> bool:
        used = (
            observer for observer, weight in zip(self.observers, weights, strict=True) if weight
        )
        at_most_quadratic = (
            o.operator.degree * o.loss.degree <= 2 for o in used if o.operator.active
        )
        return not self._is_curved and all(at_most_quadratic)

    def regulariser(
        self, weights: np.ndarray, field: Parameter, *, root: bool = False
    ) -> PETSc.Mat | None:
        with self._present() as point:
            if field.is_field:
                return self._regularisers.matrix(weights, field, root)
            if not (static := weights * self._is_static).any():
                return None
            return matrix_of_numbers(
                self.design, field, partial(self._product_without_sweeps, point, static)
            )

    def _product_without_sweeps(
        self, point: _Point, weights: np.ndarray, vector: np.ndarray
    ) -> np.ndarray:
        """Gauss-Newton's product for terms of the parameters alone, which need no sweep."""
        tangent, duals, last = self._tangent(vector), self.graph.new_duals(), self.stepper.count - 1
        direction = tangent.direction
        for index in _used(weights):
            observer = self.observers[index]
            tangent.samples[index] = observer.sampling.start()
            if (
                observer.loss.degree > 1
                and (change := observer.operator.push(direction)) is not None
            ):
                observer.sampling.add(last, change, tangent.samples[index])
        for source in self._sources(point, weights, tangent, gauss_newton=True):
            weight, change = source.at(last)
            source.observer.operator.pull_tangent(duals, weight, direction, change)
        Pullback({}, direction).through(self.graph.fixed, duals)
        return self._collect(duals)

    @contextmanager
    def _present(self) -> Iterator[_Point]:
        """Solve unless nothing has changed, and leave the run's last state loaded afterwards."""
        if self.stepper.mesh_has_moved():
            self._bind()
        kept, self._point = self._point, None  # in case taking up a change fails half way
        if not (self.graph.refresh() or self.stepper.has_new_guess()):
            self._point = kept
        del kept
        if self._point is None:
            self.counts.forward += bool(self.model.states or self._implicit)
            self._point = self._solved()
        try:
            yield self._point
        finally:
            self.graph.set_time(self.stepper.times[-1])
            self.stepper.load(self._point.run.final)
            for operator in self._implicit:
                operator.publish()

    def _solved(self) -> _Point:
        run = self.sweeps.forward()
        shares = [o.value(s) for o, s in zip(self.observers, run.samples, strict=True)]
        values = total(self.graph.comm, np.array(shares, dtype=float))
        if not all(map(isfinite, values.tolist())):
            raise SolveError("The objective is not finite at these values of the parameters.")
        if self._implicit:
            probes = cache(partial(self._probes, run))
            for operator in self._implicit:
                operator.prepare(probes)
        return _Point(run, values)

    def _probes(self, run: Trajectory) -> list[Direction]:
        """What two random changes of the parameters, of about their size, do to all variables."""
        values, generator = self.design.read(), np.random.default_rng(self.graph.comm.rank)
        factors = generator.uniform(-1, 1, (2, values.size))
        tangents = [self._tangent(row * np.where(values, values, 1.0)) for row in factors]
        self.sweeps.tangents(run, tangents, [])
        return [tangent.direction for tangent in tangents]

    def _sources(
        self,
        point: _Point,
        weights: np.ndarray,
        tangent: Tangent | None = None,
        *,
        gauss_newton: bool = False,
    ) -> list[Source]:
        sources = []
        for index in _used(weights):
            observer, samples = self.observers[index], point.run.samples[index]
            slopes = changes = None
            is_loss_curved = observer.loss.degree > 1
            if not (gauss_newton and is_loss_curved) and (
                not tangent or observer.operator.degree > 1
            ):
                slopes = observer.slopes(samples, weights[index])
            if tangent and is_loss_curved:
                changes = observer.curvatures(samples, tangent.samples[index], weights[index])
            sources.append(Source(observer, slopes, changes))
        return sources

    def _adjoint(self, point: _Point, weights: np.ndarray) -> Adjoint:
        key = _key(weights)
        if point.adjoint is None or point.adjoint[0] != key:
            point.adjoint = None  # frees its history first
            self.counts.adjoint += self._needs_state(weights)
            adjoint = self.sweeps.adjoint(point.run, self._sources(point, weights))
            point.gradients[key] = self._collect(adjoint.duals)
            point.adjoint = key, adjoint
        return point.adjoint[1]

    def _needs_state(self, weights: np.ndarray) -> bool:
        return bool(np.count_nonzero(weights[self.holds_state]))

    def _collect(self, duals: Duals) -> np.ndarray:
        sums = ((duals[variable], variable.array) for variable in self.graph.parameters)
        return self._finite(self.design.collect(0 * like if s is None else s for s, like in sums))

    def _finite(self, derivative: np.ndarray) -> np.ndarray:
        if not all_finite(self.graph.comm, derivative):
            raise SolveError(
                "A derivative is not finite at these values of the parameters. Look for a square "
                "root, a logarithm or a power of something that is zero."
            )
        return derivative

    def _tangent(self, vector: np.ndarray, *, held: bool = False) -> Tangent:
        seeds = zip(self.graph.parameters, self.design.split(vector), strict=True)
        direction = Direction(seeds, held=held and self.graph.stepping)
        self.graph.push(self.graph.fixed, direction)
        return Tangent(direction)

    def _units(self) -> Iterator[np.ndarray]:
        if self.design.size > LARGEST_DENSE:
            raise InputError(
                f"This takes one sweep for each of {self.design.size} unknowns, and the limit is "
                f"{LARGEST_DENSE}. Use the adjoint gradient and hessian_vector instead."
            )
        return (1.0 * (self.design.dense_positions == i) for i in range(self.design.size))

    def _basis(self, point: _Point) -> list[Tangent]:
        """The tangents along every entry of the design."""
        if point.basis is None:
            seeds = self._seeds or [self._tangent(unit).direction for unit in self._units()]
            # Copies of the parameters change alike at every point.
            if self.design.size <= _MOST_KEPT_SEEDS and self.graph.only_copies_parameters:
                self._seeds = seeds
            basis = [Tangent(Direction(seed)) for seed in seeds]
            self.sweeps.tangents(point.run, basis, range(len(self.observers)))
            point.basis = basis
        return point.basis

    def _slopes(self, point: _Point, weights: np.ndarray, tangents: list[Tangent]) -> np.ndarray:
        """The derivative of the weighted terms along each tangent."""
        return self._finite(total(self.graph.comm, self._losses(point, weights, tangents).slopes()))

    def _losses(self, point: _Point, weights: np.ndarray, tangents: list[Tangent]) -> Linearised:
        terms = [(index, self.observers[index], weights[index]) for index in _used(weights)]
        return Linearised(terms, point.run.samples, [tangent.samples for tangent in tangents])

    def _by_second_tangents(
        self, point: _Point, weights: np.ndarray, basis: list[Tangent]
    ) -> np.ndarray:
        """This rank's share of the Hessian, without the curvature of the losses."""
        seconds = []
        for first, second in combinations_with_replacement(basis, 2):
            seconds.append(Tangent(Direction(pair=(first.direction, second.direction))))
            self.graph.push(self.graph.fixed, seconds[-1].direction)
        self.sweeps.tangents(point.run, [*basis, *seconds], _used(weights))
        upper = np.zeros((len(basis), len(basis)))
        upper[np.triu_indices(len(basis))] = self._losses(point, weights, seconds).slopes()
        return upper + np.triu(upper, 1).T


def _used(weights: np.ndarray) -> list[int]:
    return [index for index, weight in enumerate(weights.tolist()) if weight]


def _key(weights: np.ndarray) -> bytes:
    return np.asarray(weights, dtype=float).tobytes()
