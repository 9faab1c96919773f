"""Holds invopt's answers for one seed to the oracle's."""

import traceback
from dataclasses import dataclass, field
from unittest.mock import patch

from invopt.derivatives.compiled_sweeps import CompiledSweeps
from invopt.models.compiled import run
from invopt.models.model import Model
from invopt.ranks import anywhere

import numpy as np
from mpi4py import MPI

from .case import Case
from .draws import Draws
from .error_bars import check_error_bars
from .oracle import UnsuitableError
from .reference import CURVATURE_TOLERANCE, SLOPE_TOLERANCE, Reference
from .user import Stated

VALUE_TOLERANCE = 1e-9  # invopt solves to 1e-11, and a residual is a hundredth of its reading
_LEAST_SCALE = 1e-6  # a sum of terms of about one may vanish, all but its round-off
_MOST_STEPS = 80  # that one comparison may take in all its sweeps, to keep a problem quick


@dataclass
class Report:
    """What came of one seed. `str()` describes the problem too.

    Attributes:
        errors: Each comparison's error, as a fraction of its tolerance.
        unsuitable: Why the oracle gave up, if it did.
    """

    draws: Draws
    ranks: int
    errors: dict = field(default_factory=dict)
    failures: list = field(default_factory=list)
    unsuitable: str = ""

    def compare(self, what, found, expected, scale, tolerance):
        error = np.max(abs(found - expected) / np.maximum(scale, _LEAST_SCALE))
        self.errors[what] = error / tolerance
        if not error <= tolerance:
            self.failures.append(f"{what}: invopt {found}, expected {expected}, off by {error:.1e}")

    def __str__(self):
        lines = [*self.failures, self.unsuitable] if self.unsuitable else self.failures
        title = f"seed {self.draws.seed} on {self.ranks} rank(s)"
        return "\n".join([title, *(f"  {line}" for line in lines), str(self.draws)])


class Trial:
    """One seed's problem on both sides. The oracle runs on the first rank alone."""

    def __init__(self, report, comm):
        self.report, self.draws, self._comm = report, report.draws, comm
        count = self.draws.data("experiments", [1] * 7 + [2])
        others = [Draws(self.draws.seed, self.draws.forced, i) for i in range(1, count)]
        self.cases = [Case(draws) for draws in (self.draws, *others)]
        for case in self.cases:
            case.has_ghosts = any(other.has_ghosts for other in self.cases)
        self.terms = [term for case in self.cases for term in case.terms]
        self._reference = None
        self.start, data = self.ask(lambda reference: (reference.start, self._data()))
        for term, values in zip(self.terms, data, strict=True):
            term.data = values
        self.stated = Stated(self.cases, comm)
        self.problem = self.stated.problem

    def ask(self, question):
        """The answer of `question(reference)`, on every rank."""
        answer = error = None
        if self._comm.rank == 0:
            try:
                self._reference = self._reference or Reference(self.cases)
                answer = question(self._reference)
            except UnsuitableError as reason:
                error = reason
            except Exception:
                error = RuntimeError(f"The oracle failed.\n{traceback.format_exc()}")
        answer, error = self._comm.bcast((answer, error))
        if error:
            raise error
        return answer

    def affords(self, sweeps):
        """Whether so many sweeps are quick. With checkpoints, each solves the model again."""
        steps = sum(len(case.times) * (3 if case.checkpoints else 1) for case in self.cases)
        return sweeps * steps <= _MOST_STEPS or self.cases[0].is_one_cell

    def direction(self, name):
        generator = self.draws.numbers(name)
        return generator.uniform(0.3, 1, len(self.start)) * generator.choice(
            [-1, 1], len(self.start)
        )

    def _data(self):
        return [term.data for term in self.terms]


def check(seed, forced=None, comm=MPI.COMM_WORLD):
    """Draw a problem and compare all that it has. Collective.

    Args:
        forced: Choices that replace the random ones, by the names that a report prints.
    """
    report = Report(Draws(seed, forced), comm.size)
    try:
        trial = Trial(report, comm)
        _check_other_inputs(trial)
        _check_value(trial, "value", trial.start)
        _check_derivatives(trial)
        _check_other_route(trial)
        # Nothing that was kept from the first point may reach the second.
        _check_value(trial, "second value", trial.start + 0.05 * abs(trial.direction("second")))
        if trial.cases[0].is_fit and report.draws.data("error_bars", [True, False]):
            check_error_bars(trial)
    except UnsuitableError as reason:
        report.unsuitable = str(reason)
    except Exception:
        report.failures.append(traceback.format_exc())
    return report


def _check_value(trial, what, vector):
    expected = trial.ask(lambda reference: reference.value(vector))
    trial.stated.set(vector)
    found = trial.problem.value()
    trial.report.compare(what, found, expected.value, expected.scale, VALUE_TOLERANCE)


def _check_other_route(trial):
    """Hold the compiled route, and condensation, to the plain route with all unknowns together."""

    def has_shortcut(reduced):
        links = reduced.stepper.links
        return isinstance(reduced.sweeps, CompiledSweeps) or any(
            link._condensation for link in links
        )

    if not anywhere(
        trial.stated.comm, any(has_shortcut(u.problem.reduced) for u in trial.stated.users)
    ):
        return

    def answers(stated):
        stated.set(trial.start)
        product = stated.problem.hessian_vector(stated.named(trial.direction("direction")))
        return stated.problem.value(), *map(stated.vector, (stated.problem.gradient(), product))

    with patch.object(run, "_MOST_UNKNOWNS", 0), patch.object(Model, "condenses", False):
        plain = answers(Stated(trial.cases, trial.stated.comm))
    found = answers(trial.stated)
    for what, *pair in zip(("value", "gradient", "Hessian product"), found, plain, strict=True):
        scale = max(np.abs(part).max() for part in plain)
        trial.report.compare(f"{what} on the plain route", *pair, scale, VALUE_TOLERANCE)


def _check_other_inputs(trial):
    """Evaluate with other constants and fixed parameters first. Nothing of that may be kept."""

    def scale(factor):
        trial.ask(lambda reference: reference.scale_inputs(factor))
        for user in trial.stated.users:
            user.scale_inputs(factor)

    if trial.stated.users[0].inputs:
        scale(0.5)
        _check_value(trial, "value with other inputs", trial.start)
        trial.problem.gradient()
        scale(2.0)


def _check_derivatives(trial):
    """Along a random direction, which no error is at right angles to.

    That tests the symmetric part of a Hessian, so a second direction tests its symmetry.
    """
    problem, stated, compare = trial.problem, trial.stated, trial.report.compare
    size = stated.size
    direction, other = trial.direction("direction"), trial.direction("other direction")
    slope, curvature = trial.ask(lambda reference: reference.along(direction))

    for method in ["adjoint", *["direct"] * trial.affords(2 * size)]:
        found = stated.vector(problem.gradient(method)) @ direction
        compare(f"{method} gradient", found, slope.value, slope.scale, SLOPE_TOLERANCE)

    if not trial.draws.data("second_order", [True, False]):
        return

    def compare_curvature(what, found, expected=curvature.value):
        compare(what, found, expected, curvature.scale, CURVATURE_TOLERANCE)

    first, second = (
        stated.vector(problem.hessian_vector(stated.named(d))) for d in (direction, other)
    )
    compare_curvature("Hessian product", first @ direction)
    compare_curvature("symmetry of Hessian products", first @ other, second @ direction)
    sweeps = {
        "direct-adjoint": size,
        "adjoint-direct": 2 * size,
        "adjoint-adjoint": 2 * size,
        "direct-direct": size * (size + 3) / 2,
    }
    if methods := [method for method, count in sweeps.items() if trial.affords(count)]:
        method = trial.draws.data("hessian", methods)
        hessian = stated.matrix(problem.hessian(method))
        compare_curvature(f"{method} Hessian", direction @ hessian @ direction)
        compare_curvature(f"{method} Hessian against its product", hessian @ other, second)
