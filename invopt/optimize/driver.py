"""Runs the chosen method, and makes the result."""

import signal
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import cast

from invopt.derivatives.reduced import Reduced
from invopt.errors import InputError, NotConvergedError
from invopt.optimize import asymptotes, plain_methods, tao_methods
from invopt.optimize.constrained import Lagrangian
from invopt.optimize.diagnosis import runaway
from invopt.optimize.differences import Differenced
from invopt.optimize.objective import Objective
from invopt.optimize.progress import CallbackFailure, Progress, Restart, Stop
from invopt.optimize.request import TRUST_REGION, Request
from invopt.optimize.result import Result
from invopt.optimize.trust_region import TrustRegion
from invopt.optimize.units import find_units
from invopt.optimize.variables import Variables

import numpy as np
from mpi4py import MPI


def minimize(reduced: Reduced, weights: np.ndarray, request: Request) -> Result:
    """Minimise `weights @ reduced.values()`, and leave the optimum in the parameters and the state.

    Raises:
        NotConvergedError: With the result so far. The parameters hold the best iterate, as they do
            after any other exception.
        SolveError: If the model has no solution at the start.
    """
    design, weights = reduced.design, np.asarray(weights, dtype=float)
    if not design.size:
        raise InputError("The problem lists no parameters, so there is nothing to find.")
    design.check_start()
    variables = Variables(design)
    request.check_suits(reduced, weights, variables)
    progress = Progress(reduced, request.limits, request.rules, request.callback)
    try:
        with _interrupts_in_step(progress, design.comm):
            if request.gradient == "finite-difference":
                reduced = cast(Reduced, Differenced(reduced, weights))  # all that methods use
            objective = Objective(reduced, variables, weights, request.gradient)
            stop = _run(request, objective, progress)
            if stop.converged and objective.is_small:
                stop = runaway(variables, progress.path, progress.best) or stop
    except BaseException as error:
        design.write(variables.physical(progress.best.x if progress.history else variables.start))
        if isinstance(error, CallbackFailure):
            raise error.args[0] from error.args[0].__cause__
        raise
    objective.visit(progress.best.x)
    result = _result(request, stop, objective, progress)
    if not stop.converged:
        raise NotConvergedError(
            f"Method '{request.method}' did not converge: {stop.reason}. The parameters hold its "
            f"best iterate, where the objective is {result.objective:.8g}.",
            result,
        )
    return result


def _run(request: Request, objective: Objective, progress: Progress) -> Stop:
    method, options, rules = request.method, request.options, request.rules
    start = objective.at(objective.variables.start)
    if method != "nm":
        find_units(objective, start)
    progress.accept(objective, start, gradient=method != "nm")
    limits = request.limits if request.has_limits else ()
    with closing(TrustRegion(objective, progress, exact=method != "gauss-newton")) as region:
        try:
            if method == "global":
                plain_methods.search(region, limits, request.seed)
            if method == "mma":
                return asymptotes.solve(objective, progress, limits, np.inf)
            # Tolerances and PETSc options are meant for the augmented Lagrangian.
            is_plain = method == "auto" and not (options or rules.limit_gradient or rules.catol)
            if is_plain and asymptotes.suits(objective, start, limits):
                if (stop := asymptotes.best_design(objective, progress, limits)).converged:
                    return stop
                progress.best = objective.weigh(progress.best)
            while limits:
                with suppress(Restart):
                    return Lagrangian(region, limits, second_order=method != "almm").solve(options)
                progress.check_budget()
            if method in TRUST_REGION:
                return tao_methods.trust_region(region, options)
            if method == "newton":
                return plain_methods.newton(region)
            if method == "l-bfgs-b":
                return plain_methods.lbfgsb(region)
            return tao_methods.tao_solver(method, region, options)
        except Stop as raised:
            return raised


def _result(request: Request, stop: Stop, objective: Objective, progress: Progress) -> Result:
    design, values = objective.reduced.design, objective.reduced.values()
    final, ranges = design.read(), {}
    for name in (p.name for p in design.parameters if p.is_field):
        part, whole = final[design.slices[name]], design.dense_slices[name]
        lowest = design.comm.allreduce(part.min(initial=np.inf), op=MPI.MIN)
        highest = design.comm.allreduce(part.max(initial=-np.inf), op=MPI.MAX)
        ranges[name] = whole.stop - whole.start, float(lowest), float(highest)
    limits = request.limits
    names = [limit.name for limit in limits]
    return Result(
        parameters=design.named(final),
        start=design.named(objective.variables.physical_start),
        objective=float(objective.weights @ values),
        converged=stop.converged,
        reason=stop.reason,
        method=request.method,
        iterations=len(progress.history) - 1,
        history=progress.history,
        counts=progress.counts(),
        constraints={limit.name: float(limit.weights @ values) for limit in limits},
        multipliers=dict(zip(names, progress.multipliers.tolist(), strict=True)),
        _field_ranges=ranges,
    )


@contextmanager
def _interrupts_in_step(progress: Progress, comm: MPI.Comm) -> Iterator[None]:
    """Ctrl-C finds each rank at another place, so it takes effect at the next iterate. A second
    one does so at once."""
    usual = signal.default_int_handler
    in_charge = threading.current_thread() is threading.main_thread()
    if comm.size == 1 or not in_charge or signal.getsignal(signal.SIGINT) is not usual:
        yield
        return

    def note(*_: object) -> None:
        progress.interrupted = True
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
