"""The record of a solve, and the stopping rules that the user has set."""

import time
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from operator import attrgetter

from invopt.derivatives.reduced import ConstraintBounds, Reduced
from invopt.optimize.objective import Objective, Point
from invopt.optimize.result import Iteration
from invopt.ranks import failing_together

import numpy as np

SWEEPS = ("forward", "adjoint", "tangent", "second_adjoint", "second_tangent")
_sweeps = attrgetter(*SWEEPS)


class Stop(Exception):
    """Ends a method, from any depth."""

    def __init__(self, converged: bool, reason: str) -> None:
        super().__init__(reason)
        self.converged, self.reason = converged, reason


class Restart(Exception):
    """Ends one run of a solver, which then begins afresh at the best point."""


@dataclass(frozen=True)
class Rules:
    """When to stop. Any tolerance that is given replaces the rule that needs none.

    `tolerance` limits `Iteration.gradient_norm`. The others are TAO's, on the 2-norm of the
    gradient in physical units: absolute, relative to J, and relative to the start.
    """

    max_iterations: int
    tolerance: float | None = None
    gatol: float | None = None
    grtol: float | None = None
    gttol: float | None = None
    catol: float | None = None

    @property
    def limit_gradient(self) -> bool:
        return any((self.tolerance, self.gatol, self.grtol, self.gttol))


class Progress:
    """Takes note of each accepted iterate. `best` is the one to end on."""

    def __init__(
        self,
        reduced: Reduced,
        limits: Sequence[ConstraintBounds],
        rules: Rules,
        callback: Callable[[Iteration], object] | None,
    ) -> None:
        self._reduced, self._limits, self._callback = reduced, limits, callback
        self._began, self._before = time.perf_counter(), copy(reduced.counts)
        self._first_norm: float | None = None
        self._normed: tuple[Point | None, float] = None, np.nan
        self.rules = rules
        self.history: list[Iteration] = []
        self.path: list[Point] = []  # the iterates, if there are few unknowns
        self.watcher: Callable[[], None] | None = None
        self.interrupted = False
        self.first: Point
        self.best: Point
        self.last: Point
        self.multipliers = np.zeros(len(limits))

    def counts(self) -> dict[str, int]:
        return {
            kind: n - getattr(self._before, kind) for kind, n in vars(self._reduced.counts).items()
        }

    def violation(self, point: Point) -> float:
        values = [(limit, float(limit.weights @ point.values)) for limit in self._limits]
        return max([0.0, *(max(limit.lower - v, v - limit.upper) for limit, v in values)])

    def accept(
        self, objective: Objective, point: Point, *, gradient: bool = True, descends: bool = False
    ) -> None:
        """Record an iterate. With `descends` it is the best, even if round-off says otherwise."""
        variables = objective.variables
        norm = self._gradient_norm(objective, point) if gradient else np.nan
        objective.visit(point.x)
        record = Iteration(
            iteration=len(self.history),
            objective=float(objective.weights @ point.values),
            gradient_norm=norm,
            step=variables.largest(point.x - self.last.x) if self.history else 0.0,
            constraint_violation=self.violation(point),
            solves=sum(_sweeps(self._reduced.counts)) - sum(_sweeps(self._before)),
            seconds=time.perf_counter() - self._began,
            parameters={p.name: p.value for p in variables.design.parameters if not p.is_field},
        )
        if descends or not self.history or point.value <= self.best.value:
            self.best = point
        self.first = self.first if self.history else point
        self.last = point
        self.history.append(record)
        self.path += [point] * objective.is_small
        if self.watcher:
            self.watcher()
        self._call_back(record)

    def check_budget(self) -> None:
        """Stop if another iteration is not allowed."""
        if len(self.history) > self.rules.max_iterations:
            raise Stop(
                False,
                f"it reached the limit of {self.rules.max_iterations} iterations. Solve again to "
                "go on from here, or allow more iterations",
            )

    def rule_met(self, objective: Objective, point: Point) -> str | None:
        """The user's tolerance on the gradient that this point meets, in words."""
        rules, variables = self.rules, objective.variables
        if rules.tolerance and self._gradient_norm(objective, point) < rules.tolerance:
            return f"the gradient norm is below the tolerance of {rules.tolerance:g}"
        if not (rules.gatol or rules.grtol or rules.gttol):
            return None
        gradient = objective.free_gradient(point) / variables.slope(point.x)
        norm = variables.design.dot(gradient, gradient) ** 0.5
        self._first_norm = self._first_norm or norm
        for name, size in (
            ("gatol", 1.0),
            ("grtol", abs(point.value)),
            ("gttol", self._first_norm),
        ):
            if (limit := getattr(rules, name)) and norm <= limit * size:
                return f"the gradient meets tao_{name} = {limit:g}"
        return None

    def _gradient_norm(self, objective: Objective, point: Point) -> float:
        if self._normed[0] is not point:
            variables = objective.variables
            reported = variables.reported(objective.free_gradient(point))
            self._normed = point, variables.largest(reported)
        return self._normed[1]

    def _call_back(self, record: Iteration) -> None:
        """Run the callback, and raise on every rank whatever it raises on any."""
        try:
            with failing_together(self._reduced.design.comm, BaseException):
                if self._callback:
                    self._callback(record)
                if self.interrupted:
                    raise KeyboardInterrupt
        except BaseException as error:
            raise CallbackFailure(error) from None


class CallbackFailure(BaseException):
    """Carries the callback's exception past code that would take it for a failed trial point."""
