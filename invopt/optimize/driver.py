"""Runs an optimiser on a reduced problem."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from invopt.derivatives.reduced import Limit, Reduced
from invopt.errors import InputError, NotConvergedError, SolveError
from invopt.optimize.result import Iteration, Result

import numpy as np
from scipy import optimize


def minimize(
    reduced: Reduced,
    weights: np.ndarray,
    limits: Sequence[Limit] = (),
    *,
    method: str = "auto",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    gradient: str = "adjoint",
    petsc_options: Mapping[str, Any] | None = None,
    callback: Callable[[Iteration], object] | None = None,
    seed: int = 0,
) -> Result:
    """Minimise `weights @ reduced.values()`, and leave the optimum in the parameters."""
    if limits or petsc_options or method not in ("auto", "l-bfgs-b"):
        raise InputError("Only method='auto' without constraints or PETSc options is available.")
    design = reduced.design
    design.check_start()
    began, before, start = time.perf_counter(), asdict(reduced.counts), design.read()
    first, log = design.to_dense(start), design.to_dense(design.logarithmic * 1.0) > 0
    unit = np.where((first == 0) | design.has_fields, 1.0, abs(first))
    size = abs(float(weights @ reduced.values())) or 1.0
    history: list[Iteration] = []

    def scaled(p: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(log, np.log(np.maximum(p, 0)), p / unit)

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        p = np.where(log, np.exp(x * log), x * unit)
        design.write(design.from_dense(p))
        try:
            slope = design.to_dense(reduced.gradient(weights, gradient)) * np.where(log, p, unit)
            return float(weights @ reduced.values()) / size, slope / size
        except SolveError:
            return 10.0, 0 * x

    def counts() -> dict[str, int]:
        return {kind: n - before[kind] for kind, n in asdict(reduced.counts).items()}

    def record(x: np.ndarray) -> None:
        value, slope = evaluate(x)
        numbers = {p.name: p.value for p in design.parameters if not p.is_field}
        solves = counts()["forward"] + counts()["adjoint"]
        norm, seconds = size * float(abs(slope).max()), time.perf_counter() - began
        history.append(Iteration(len(history), value * size, norm, 0, 0, solves, seconds, numbers))
        if callback:
            callback(history[-1])

    record(scaled(first))
    found = optimize.minimize(
        evaluate,
        scaled(first),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(*(scaled(design.to_dense(b)) for b in design.bounds())),
        callback=record,
        options={"ftol": 1e-18, "gtol": tolerance or 1e-12, "maxiter": max_iterations or 2000},
    )
    value, slope = evaluate(found.x)
    result = Result(
        parameters=design.named(design.read()),
        start=design.named(start),
        objective=value * size,
        converged=bool(found.success or abs(slope).max() < 1e-6),
        reason=str(found.message),
        method="l-bfgs-b",
        iterations=len(history) - 1,
        history=history,
        counts=counts(),
    )
    if not result.converged:
        raise NotConvergedError(f"Not converged: {result.reason}", result)
    return result
