"""TAO's own solvers for problems without constraints, and the trust region as one of them."""

from collections.abc import Callable, Mapping
from typing import Any

from invopt.errors import InputError
from invopt.optimize import constants as const
from invopt.optimize.progress import Stop
from invopt.optimize.supervised import Supervisor
from invopt.optimize.tao import PythonSolver, Session, session
from invopt.optimize.trust_region import TrustRegion

import numpy as np
from petsc4py import PETSc

WITHOUT_BOUNDS = ("nm", "lmvm", "owlqn", "bmrm", "nls", "ntr", "ntl")
WITH_BOUNDS = ("blmvm", "bqnls", "bncg", "bqnktr", "bnls", "bntr", "bntl", "gpcg")
_WITH_HESSIAN = ("nls", "ntr", "ntl", "bnls", "bntr", "bntl", "gpcg")
_DEFAULTS: dict[str, dict[str, Any]] = {
    # The L1 term that this solver adds would move the minimum.
    "owlqn": {"tao_owlqn_lambda": 0.0},
    # After a failed line search this one uses its LMVM preconditioner, and crashes if it has none.
    "ntl": {"tao_ntl_pc_type": "lmvm"},
    "nm": {"tao_nm_lambda": const.FIRST_SIMPLEX},
}


def trust_region(region: TrustRegion, options: Mapping[str, Any]) -> Stop:
    """Run our trust region as a TAO of type "python", which gives it TAO's monitors."""
    progress = region.progress
    with session(region.objective.variables.design, options) as run:
        tao, solution = run.tao, run.vector(progress.best.x)

        def show() -> None:
            record = progress.history[-1]
            solution.array[:] = progress.last.x
            tao.monitor(record.iteration, record.objective, record.gradient_norm, 0.0, record.step)

        def descend(tao: PETSc.TAO) -> None:
            show()
            progress.watcher = show
            raise region.descend(progress.best)[1]

        tao.setType("python")
        tao.setPythonContext(PythonSolver(run, descend))
        tao.setSolution(solution)
        run.configure({})
        run.check_used(early=True)
        return Stop(False, run.solve())


def tao_solver(name: str, judge: TrustRegion, options: Mapping[str, Any]) -> Stop:
    """Run one of TAO's solvers, with the trust region to judge where it ends."""

    def solve(supervisor: Supervisor) -> str:
        with session(judge.objective.variables.design, options) as run:
            _prepare(run, name, supervisor)
            return run.solve()

    # The line search of OWLQN accepts steps uphill, and can then go round in circles.
    more = const.SIMPLEX_PATIENCE * judge.objective.variables.design.size if name == "nm" else 0
    patience = 1 if name == "owlqn" else const.PATIENCE + more
    return Supervisor(judge, uses_gradient=name != "nm", patience=patience).run(solve)


def _prepare(run: Session, name: str, supervisor: Supervisor) -> None:
    def value(tao: PETSc.TAO, y: PETSc.Vec) -> float:
        return supervisor.value(y.array_r)

    def both(tao: PETSc.TAO, y: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, gradient.array[:] = supervisor.value_and_gradient(y.array_r)
        return value

    def judge(tao: PETSc.TAO) -> None:
        if tao.getIterationNumber() == 1:
            run.check_used(early=True)
        supervisor.accept(tao.getSolution().array_r)
        # nm and bmrm report the spread of their own model, and need a new one once that is used up.
        iteration, reduction, spread, *_ = tao.getSolutionStatus()
        least = {"nm": const.ROUND_OFF / const.MARGIN, "bmrm": const.BMRM_GAP * abs(reduction)}
        if iteration and spread <= least.get(name, -1):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_GATOL)

    tao, solution = run.tao, run.vector(supervisor.start)
    tao.setType(name)
    tao.setSolution(solution)
    tao.setObjective(run.guarded(value, 0.0))
    tao.setObjectiveGradient(run.guarded(both, 0.0), run.vector(supervisor.start))
    if name in WITH_BOUNDS:
        tao.setVariableBounds(bound_vectors(run, supervisor.lower, supervisor.upper))
    if name in _WITH_HESSIAN:
        hessian = _Hessian(run, supervisor)
        matrix = run.matrix(solution, solution, hessian)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        tao.setHessian(run.guarded(hessian.move), matrix, matrix)
    tao.setTolerances(0.0, 0.0, 0.0)
    tao.setMaximumIterations(const.ENDLESS)
    tao.setMaximumFunctionEvaluations(const.ENDLESS)
    run.configure(_DEFAULTS.get(name, {}))
    if name == "ntl" and tao.getKSP().getPC().getType() != "lmvm":
        raise InputError("Method 'ntl' is safe only with its 'lmvm' preconditioner. Try 'ntr'.")
    run.stop_when_raised(tao, judge)


def bound_vectors(run: Session, lower: np.ndarray, upper: np.ndarray) -> tuple[PETSc.Vec, ...]:
    return tuple(run.vector(np.clip(b, PETSc.NINFINITY, PETSc.INFINITY)) for b in (lower, upper))


class _Hessian:
    """The context of a matrix-free Hessian. Line-search solvers shift it where it is indefinite."""

    def __init__(self, run: Session, supervisor: Supervisor) -> None:
        self._run, self._supervisor, self._shift = run, supervisor, 0.0
        self._times: Callable[[np.ndarray], np.ndarray] = np.copy

    def move(self, tao: PETSc.TAO, y: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
        self._times, self._shift = self._supervisor.hessian(y.array_r), 0.0
        matrix.assemble()

    def mult(self, matrix: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        direction = vector.array_r
        product.array[:] = (
            self._run.guarded(self._times, direction)(direction) + self._shift * direction
        )

    def shift(self, matrix: PETSc.Mat, amount: float) -> None:
        self._shift += amount
