"""Derivatives of the objective from its values at complex parameters.

For an analytic J, J(p + ihd) = J(p) + ih g . d + O(h^2). The imaginary part gives the slope without
a subtraction, so h can be tiny and the result is exact to round-off. PETSc is real, so each step's
complex equations are solved by iterating with the real matrix.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from invopt.algebra.analytic import Continuation, by_parts
from invopt.algebra.operators import Operator, Variable
from invopt.derivatives.reduced import Reduced
from invopt.derivatives.reduced_model import ReducedModel
from invopt.errors import InputError, SolveError
from invopt.models.link import Link
from invopt.models.progress import reported
from invopt.models.rule import Rule, State
from invopt.problem import Problem
from invopt.ranks import largest, total
from invopt.uncertainty.anchor import anchored
from invopt.verify.directions import typical_sizes

import numpy as np

_TINY = 1e-30  # its square vanishes beside any real part
_MOST_ENTRIES = 1000
# Sizes of a correction relative to the unknown, as in Newton's method.
_NEGLIGIBLE, _SMALL = 1e-13, 1e-7
_MOST_ITERATIONS = 50


def complex_step_gradient(problem: Problem) -> dict[str, Any]:
    """The gradient by the complex-step method, Im J(p + ihd) / h, as a check on the adjoint.

    It subtracts nothing and uses no derivative, so it is exact and independent. The result is by
    name, like that of `Problem.gradient`. Every rank must call it.

    Args:
        problem: A problem with at most 1,000 unknowns, since each takes one complex solve.
    """
    design = checked_problem(problem).reduced.design
    if design.size > _MOST_ENTRIES:
        raise InputError(
            f"This takes one complex solve for each of {design.size} unknowns, and the limit is "
            f"{_MOST_ENTRIES}. invopt.check takes one for each parameter."
        )
    sizes = typical_sizes(design)
    units = [sizes * (design.dense_positions == entry) for entry in range(design.size)]
    slopes = complex_slopes(problem.reduced, units) @ problem.weights
    return design.named(design.from_dense(slopes) / sizes)


def complex_step_curvature(
    problem: Problem, direction: Mapping[str, Any], *, step: float = 1e-5
) -> float:
    """The second derivative d' H d by the complex-step method, as a check on the Hessian.

    It is 2 Im[J(p + whd) + J(p - whd)] / (sqrt(3) h^2) with w = exp(i pi / 3). Every rank must
    call it.

    Args:
        problem: The problem whose objective is differentiated.
        direction: The direction d, by the parameters' names. One that is left out counts as zero.
        step: The largest change of a parameter, relative to its size. The error is of the order
            of its square, plus the round-off divided by it.
    """
    reduced = checked_problem(problem).reduced
    if not (isinstance(step, int | float) and 0 < step < 1):
        raise InputError(f"The step is a number between 0 and 1, not {step!r}.")
    design = reduced.design
    vector = design.from_named(direction)
    length = largest(design.comm, vector / typical_sizes(design))
    if length == 0:
        return 0.0
    h, both = step / length, np.zeros(len(problem.weights))
    with anchored(reduced) as anchor:
        for shift in np.exp(1j * np.pi / 3) * h * np.array([vector, -vector]):
            anchor.move(shift.real)
            both += reduced.by_term([shift.imag], partial(_sweep, reach=step))[0].imag
    return float(2 * (both @ problem.weights) / (np.sqrt(3) * h**2))


def complex_slopes(reduced: Reduced, directions: Sequence[np.ndarray]) -> np.ndarray:
    """The slope of each term (column) along each direction (row) of the parameters' own size."""
    with anchored(reduced):
        steps = [_TINY * direction for direction in directions]
        return reduced.by_term(steps, partial(_sweep, reach=_TINY)).imag / _TINY


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected an invopt.Problem, but got a {type(problem).__name__}.")
    if not problem.parameters:
        raise InputError("The problem lists no parameters, so it has no derivatives.")
    return problem


def _sweep(reduced: ReducedModel, imaginary: Sequence[np.ndarray], reach: float) -> np.ndarray:
    """The terms, with each of some imaginary parts added to the parameters.

    The complex runs follow the real one step by step, and share its factorisations.
    """
    reduced.values()  # takes up all that has changed
    stepper, continuation, state = reduced.stepper, Continuation(), None
    runs = [_Run(reduced, continuation, vector, reach) for vector in imaginary]
    for step in reported("complex", range(stepper.count), stepper.count):
        state = stepper.advance(step, state)
        for run in runs:
            run.follow(step, state)
    return total(reduced.graph.comm, np.array([run.shares() for run in runs], dtype=complex))


class _Run:
    """One run of a model at complex parameters.

    Args:
        reach: The size of the imaginary parts relative to the real ones.
    """

    def __init__(
        self, reduced: ReducedModel, continuation: Continuation, imaginary: np.ndarray, reach: float
    ) -> None:
        self._stepper, self._graph = reduced.stepper, reduced.graph
        self._observers, self._continuation, self._reach = reduced.observers, continuation, reach
        parts = zip(self._graph.parameters, reduced.design.split(imaginary), strict=True)
        self._arrays = {variable: variable.array + 1j * part for variable, part in parts}
        self._derive(self._graph.fixed)
        self._samples = [observer.sampling.start(complex) for observer in self._observers]
        self._state: State = []

    def follow(self, step: int, real: State) -> None:
        """Take a step whose solution at the real parts of the parameters is loaded."""
        self._derive(self._graph.timed)
        previous, self._state = self._state, []
        for link in self._stepper.links:
            rule = link.rules[step]
            before = previous[link.span] or link.padded(list(map(self._value, link.initial)))
            state = rule.carried(before)
            if rule.gain is not None:
                guess = link.chosen(real[link.span], rule.solved)
                state = link.completed(rule, state, self._solve(link, step, rule, state, guess))
            self._load(link, state)
            self._derive(link.derived())
            self._state += state
        for observer, samples in zip(self._observers, self._samples, strict=True):
            if observer.sampling.seen[step]:
                observer.sampling.add(step, self._value(observer.operator), samples)

    def shares(self) -> list[complex]:
        return [o.value(s) for o, s in zip(self._observers, self._samples, strict=True)]

    def _solve(
        self, link: Link, step: int, rule: Rule, base: State, guess: np.ndarray
    ) -> np.ndarray:
        """The real matrix only steers the iteration, so the root does not depend on it."""
        assert rule.gain is not None
        jacobian, unknown = link.jacobian(step), guess.astype(complex)
        if link.boundary:
            target = self._value(link.boundary[rule.prescribed])
            unknown = link.prescribed(rule, base, target, unknown)
        carried = [y / c for y, c in zip(base, rule.gain, strict=True) if c and y is not None]
        before, has_settled = np.full(2, np.inf), np.zeros(2, dtype=bool)
        for _ in range(_MOST_ITERATIONS):
            self._load(link, link.completed(rule, base, unknown))
            correction = by_parts(jacobian.correction, self._value(link.plain_residual))
            unknown = unknown + correction
            size, scale = self._largest([correction]), self._largest([unknown, *carried])
            # An imaginary part that should be zero is all round-off.
            is_small = size <= _SMALL * np.maximum(scale, [0, self._reach * scale[0]])
            has_settled = is_small & (has_settled | (size >= before))
            if np.all(has_settled | (size <= _NEGLIGIBLE * scale)):
                return unknown
            before = size
        raise SolveError(
            f"The complex equations of step {step} did not converge. The step may reach across a "
            "kink, or the model's matrix may be nearly singular."
        )

    def _largest(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Of the real and of the imaginary parts."""
        joined = np.concatenate(arrays)
        joined[np.isnan(joined)] = np.inf  # a maximum over the ranks may skip a NaN
        both = np.array([largest(self._graph.comm, part) for part in (joined.real, joined.imag)])
        if np.isinf(both).any():
            raise SolveError("The model is not finite at complex values of the parameters.")
        return both

    def _value(self, operator: Operator) -> np.ndarray:
        return self._continuation(operator, self._arrays)

    def _derive(self, nodes: list[tuple[Variable, Operator]]) -> None:
        for variable, operator in nodes:
            if variable.active:
                self._arrays[variable] = self._value(operator)

    def _load(self, link: Link, state: State) -> None:
        for variable, array, zero in zip(link.states, state, link.zeros, strict=True):
            self._arrays[variable] = zero if array is None else array
