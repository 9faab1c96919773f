"""Compares the four ways to make Newton's matrix, on one model."""

import copy
import time
from dataclasses import dataclass, replace

from invopt.algebra.counts import Counts
from invopt.errors import InputError, SolveError
from invopt.models.jacobian import Jacobian
from invopt.models.model import Model
from invopt.models.rule import State
from invopt.models.stepper import Stepper
from invopt.models.tangents import TANGENT_KINDS, TangentKind, check_tangent
from invopt.ranks import largest
from invopt.verify.text import number, table

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


@dataclass(frozen=True)
class TangentRecord:
    """How one kind of tangent did. What could not be measured is None.

    Attributes:
        distance: From the symbolic matrix at the last step's solution, in the Frobenius norm and
            relative to that matrix.
        seconds: For one assembly there.
        evaluations: Of the residual in one assembly, on the rank that needs most.
        iterations: Newton's, over all steps.
        difference: The largest from the symbolic run's last state, relative to its largest entry.
        failure: Why the matrix could not be made, or the model not solved with it.
    """

    distance: float | None = None
    seconds: float | None = None
    evaluations: int | None = None
    iterations: int | None = None
    difference: float | None = None
    failure: str | None = None


class TangentComparison(dict[str, TangentRecord]):
    """A record for each kind of tangent. It prints as a table."""

    def __str__(self) -> str:
        header = ["tangent", "distance", "assembly (s)", "residuals", "iterations", "solution"]
        rows = [
            [kind, *map(number, (r.distance, r.seconds, r.evaluations, r.iterations, r.difference))]
            for kind, r in self.items()
        ]
        return "\n".join([table(header, rows), *(r.failure for r in self.values() if r.failure)])


def compare_tangents(model: Model, *, step: float | None = None) -> TangentComparison:
    """Compare the symbolic, complex-step, central and forward tangent matrices of a model.

    The model is solved with each from the same start, and is then left as it was. The result has a
    record for each kind, and prints as a table. Every rank must call it.

    Args:
        model: One model with a residual, such as `problem.model`.
        step: The `tangent_step` of all but the symbolic tangent. By default each has its own.
    """
    if not isinstance(model, Model) or not model.states:
        raise InputError(
            f"compare_tangents takes a model, such as problem.model, not a {type(model).__name__}."
        )
    if model.residual is None:
        raise InputError("compare_tangents takes one model with a residual, and not a chain.")
    check_tangent("forward", step)
    start = [state.x.array.copy() for state in model.states]
    comparison = TangentComparison()
    try:
        exact = _Run(model, "symbolic", None)
        solution = exact.solve(start)
        for kind in TANGENT_KINDS:
            run = exact if kind == "symbolic" else _Run(model, kind, step)
            record = TangentRecord()
            try:
                record = run.measure(exact, solution)
                own = solution if run is exact else run.solve(start)
                difference = _difference(model.mesh.comm, run.fields(own), run.fields(solution))
                record = replace(record, iterations=run.iterations, difference=difference)
            except (SolveError, InputError) as error:
                record = replace(record, failure=str(error))
            comparison[kind] = record
    finally:
        _put(model, start)
    return comparison


class _Run:
    def __init__(self, model: Model, kind: TangentKind, step: float | None) -> None:
        self.model = copy.copy(model)
        self.model.tangent, self.model.tangent_step = kind, step
        self.model.condenses = False  # so that all four matrices have the same unknowns
        self.stepper = Stepper(self.model, (), Counts())
        self.link, self.iterations = self.stepper.links[-1], 0

    def fields(self, state: State) -> np.ndarray:
        return self.link.chosen(state[self.link.span], range(self.model.width))

    def solve(self, start: list[np.ndarray]) -> State:
        stepper, state = self.stepper, None
        _put(self.model, start)
        stepper.graph.refresh()
        for step in range(stepper.count):
            state = stepper.advance(step, state)
        newtons = [self.link.solver(rule).newton for rule in self.link.rules if rule.gain]
        self.iterations = newtons.count(None) + sum(n.iterations for n in set(newtons) if n)
        assert state is not None
        return state

    def measure(self, exact: "_Run", solution: State) -> TangentRecord:
        comm, norm = self.model.mesh.comm, PETSc.NormType.FROBENIUS
        reference, jacobian = exact.assembled(solution), self.assembled(solution)
        comm.barrier()
        began = time.perf_counter()
        jacobian.fill(self.link.rules[-1].gain or ())
        seconds = comm.allreduce(time.perf_counter() - began, MPI.MAX)
        gap = jacobian.matrix.copy()
        gap.axpy(-1.0, reference.matrix)
        distance = gap.norm(norm) / reference.matrix.norm(norm)
        gap.destroy()
        evaluations = comm.allreduce(getattr(jacobian, "evaluations", 0), MPI.MAX)
        return TangentRecord(distance, seconds, evaluations)

    def assembled(self, solution: State) -> Jacobian:
        """The matrix that Newton would use in the last step, before any condition is applied."""
        stepper, rule = self.stepper, self.link.rules[-1]
        stepper.graph.refresh()
        stepper.graph.set_time(stepper.times[-1])
        stepper.load(solution)
        solver = self.link.solver(rule)
        jacobian = solver.newton.jacobian if solver.newton else solver.jacobian
        jacobian.fill(rule.gain or ())
        return jacobian


def _put(model: Model, arrays: list[np.ndarray]) -> None:
    for state, array in zip(model.states, arrays, strict=True):
        state.x.array[:] = array


def _difference(comm: MPI.Comm, own: np.ndarray, exact: np.ndarray) -> float:
    return largest(comm, own - exact) / (largest(comm, exact) or 1.0)
