"""Constraints, by the augmented Lagrangian method of Hestenes, Powell and Rockafellar.

Each round minimises the objective plus a shifted penalty, and TAO's ALMM then updates the
multipliers and the penalty (Nocedal and Wright, Numerical Optimization, chapter 17).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from invopt.derivatives.reduced import ConstraintBounds
from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.optimize.diagnosis import lower_point
from invopt.optimize.objective import Penalty, Products
from invopt.optimize.progress import Restart, Stop
from invopt.optimize.stopping import AT_MINIMUM
from invopt.optimize.tao import PythonSolver, Session, session
from invopt.optimize.tao_methods import bound_vectors
from invopt.optimize.trust_region import TrustRegion
from invopt.ranks import total

import numpy as np
import scipy
from petsc4py import PETSc

_MET = f"the constraints are met, and {AT_MINIMUM}"


class Lagrangian:
    """Solves a problem with constraints.

    TAO's own solvers for its subproblems use first derivatives only, so with `second_order` our
    trust region takes their place. Either way the gradient of the penalised function is that of
    one weighted sum of terms, and costs one adjoint sweep.

    Each side of a constraint is a row, scaled so that its gradient at the start has length one.
    """

    def __init__(
        self, region: TrustRegion, limits: Sequence[ConstraintBounds], *, second_order: bool
    ) -> None:
        self._region, self._second_order = region, second_order
        self._objective, self._progress = region.objective, region.progress
        self._variables, self._design = self._objective.variables, self._objective.variables.design
        self._point = self._progress.best
        self._accuracy = max(region.accuracy, 0 if second_order else const.PEER_ACCURACY)
        self._root = self._variables.size(self._point.x) / np.sqrt(self._variables.share)
        slopes = self._steepness(self._objective.weights), *map(self._steepening, limits)
        slope = max(*slopes, const.NEGLIGIBLE * self._point.magnitude)
        self._scale = const.OBJECTIVE_UNIT * (slope or 1.0)
        sides = []
        for index, limit in enumerate(limits):
            signed = [(1, limit.upper)] + [(-1, limit.lower)] * (limit.lower != limit.upper)
            for sign, end in signed:
                if np.isfinite(end):
                    gap = abs(limit.weights @ self._point.values - end)
                    size = max(self._steepness(limit.weights), gap)
                    sides.append((index, sign / (size or abs(end) or 1.0), end))
        self._owners, self._factors, ends = map(np.array, zip(*sides, strict=True))
        self._penalty = Penalty(
            rows=self._factors[:, None] * np.array([limits[i].weights for i in self._owners]),
            targets=self._factors * ends,
            equal=np.array([limits[i].lower == limits[i].upper for i in self._owners]),
            multipliers=np.zeros(len(sides)),
            stiffness=const.FIRST_PENALTY * self._scale,
        )
        self._forces = np.zeros(len(sides))
        self._unsent = self._objective.weights
        self._probe: float | None = None
        self._failed = False
        self._violations: list[float] = []
        self._inner: Stop | None = None

    def solve(self, options: Mapping[str, Any]) -> Stop:
        with session(self._design, options) as run:
            self._prepare(run)
            return Stop(False, f"TAO's ALMM gave up ({run.solve()})")

    def excess(self) -> np.ndarray:
        """The value of each row, for TAO."""
        excess = self._penalty.rows @ self._point.values - self._penalty.targets
        return excess if self._probe is None else np.full_like(excess, self._probe)

    def pull(self, forces: np.ndarray, *, is_last: bool) -> np.ndarray | float:
        """Take TAO's weights for some rows. The last call gets the gradient of all together."""
        self._forces = self._forces + self._scale * forces
        self._unsent = self._unsent + self._scale * forces @ self._penalty.rows
        if self._second_order or not is_last:
            return 0.0
        weights, self._unsent = self._unsent, np.zeros_like(self._unsent)
        try:
            return self._objective.gradient(self._point, weights) * self._root / self._scale
        except SolveError as failure:
            raise Stop(False, f"its subsolver met a point without a gradient ({failure})") from None

    def _steepness(self, weights: np.ndarray) -> float:
        gradient = self._objective.gradient(self._point, weights) * self._root
        return self._design.dot(gradient, gradient) ** 0.5

    def _steepening(self, limit: ConstraintBounds) -> float:
        """How much steeper the objective gets on the way to a constraint that the start breaks.

        At the optimum of the problem without constraints, it has no slope to go by.
        """
        value = float(limit.weights @ self._point.values)
        gap = max(limit.lower - value, value - limit.upper)
        steepness = self._steepness(limit.weights)
        if gap <= 0 or not steepness:
            return 0.0
        normal = self._objective.gradient(self._point, limit.weights) * self._root**2 / steepness
        product = Products(self._objective, self._point)(normal)
        return abs(self._design.dot(normal, product)) * min(gap / steepness, 1.0)

    def _try_start(self) -> None:
        """End at once if the start is optimal, with the multipliers that fit it best."""
        point, penalty, variables = self._point, self._penalty, self._variables
        excess = self.excess()
        active = penalty.equal | (excess > -const.NEARLY_ACTIVE)
        if np.any(abs(excess[active]) > const.NEARLY_ACTIVE):
            return
        multipliers = np.zeros(active.size)
        if active.any():
            inside = self._root * (variables.lower < point.x) * (point.x < variables.upper)
            sums = [self._objective.weights / self._scale, *penalty.rows[active]]
            gradients = np.array([self._objective.gradient(point, w) * inside for w in sums])
            gram = total(self._design.comm, gradients[1:] @ gradients.T)
            box = np.where(penalty.equal[active], -np.inf, 0), np.inf
            fit = scipy.optimize.lsq_linear(gram[:, 1:], -gram[:, 0], box, "bvls", const.ROUND_OFF)
            multipliers[active] = self._scale * fit.x
        self._judge(multipliers)

    def _judge(self, multipliers: np.ndarray) -> None:
        """Raise if the present point and these multipliers are a solution."""
        self._use(replace(self._penalty, multipliers=multipliers))
        rules, point = self._progress.rules, self._point
        if not self._is_feasible():
            return
        # The penalty is shifted so that it adds curvature but no force of its own.
        penalty = self._penalty
        shift = np.where(penalty.equal | (multipliers > 0), penalty.excess(point.values), 0)
        self._use(replace(penalty, targets=penalty.targets + shift))
        is_stalled = self._inner and self._inner.converged and self._inner.reason != AT_MINIMUM
        accuracy = self._region.floor if is_stalled else const.MARGIN * self._accuracy
        reason = self._progress.rule_met(self._objective, self._point)
        if reason or not rules.limit_gradient:
            model = self._region.model_at(self._point, accuracy)
            reason = reason or (_MET if model.error <= accuracy else None)
        if reason and (lower := lower_point(model, self._progress)):
            self._objective.penalty = None
            self._progress.accept(self._objective, self._objective.weigh(lower), descends=True)
            raise Restart("it came to rest on a saddle")
        self._use(penalty)
        if reason:
            self._report(multipliers)
            raise Stop(True, reason)

    def _is_feasible(self) -> bool:
        excess = abs(self._penalty.excess(self._point.values))
        if (catol := self._progress.rules.catol) is not None:
            return bool(np.all(excess <= catol * abs(self._factors)))
        noise = const.MARGIN * const.ROUND_OFF * abs(self._penalty.rows) @ abs(self._point.values)
        if np.any(excess > const.CLEARLY_BROKEN + noise):
            return False
        # A constraint may be far steeper here than it was at the start.
        rows = zip(self._penalty.rows, excess - noise, strict=True)
        allowed = min(self._accuracy, const.FEASIBILITY)
        return all(e <= allowed or e <= allowed * self._steepness(row) for row, e in rows)

    def _use(self, penalty: Penalty) -> None:
        self._penalty = self._objective.penalty = penalty
        self._point = self._objective.weigh(self._point)

    def _report(self, forces: np.ndarray) -> None:
        count = self._progress.multipliers.size
        self._progress.multipliers = np.bincount(self._owners, forces * self._factors, count)

    def _prepare(self, run: Session) -> None:
        tao, equal, first = run.tao, self._penalty.equal, self._design.comm.rank == 0
        self._origin = self._point.x
        self._solution = run.vector(np.zeros_like(self._origin))
        tao.setType("almm")
        tao.setSolution(self._solution)
        tao.setObjectiveGradient(run.guarded(self._evaluate, 0.0))
        ends = (
            np.array([self._variables.lower, self._variables.upper]) - self._origin
        ) / self._root
        tao.setVariableBounds(bound_vectors(run, *ends))
        kinds = (
            (equal, 1, tao.setEqualityConstraints, tao.setJacobianEquality),
            (~equal, -1, tao.setInequalityConstraints, tao.setJacobianInequality),
        )
        for chosen, sign, set_values, set_jacobian in kinds:
            if chosen.any():
                rows = _Rows(self, run, chosen, sign, is_last=sign < 0 or bool(equal.all()))
                values = run.vector(np.zeros(chosen.sum() * first))
                matrix = run.matrix(values, self._solution, rows)
                set_values(run.guarded(rows.evaluate), values)
                set_jacobian(rows.reset, matrix, matrix)
        tao.setMaximumIterations(const.ENDLESS)
        tao.setTolerances(gatol=const.ALMM_TOLERANCE)
        subsolver = run.own(tao.getALMMSubsolver())
        if self._second_order:
            subsolver.setType("python")
            subsolver.setPythonContext(PythonSolver(run, self._descend))
        run.configure({"tao_almm_type": "phr"})
        if not self._second_order:
            run.stop_when_raised(subsolver, self._watch)
        run.stop_when_raised(tao, lambda tao: self._end_round(run, tao))

    def _evaluate(self, tao: PETSc.TAO, y: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """The objective. Its gradient is added later, together with those of the constraints."""
        gradient.set(0.0)
        self._forces, self._unsent = np.zeros_like(self._forces), self._objective.weights
        variables = self._variables
        if not self._second_order:
            x = variables.moved(self._origin, self._root * y.array_r)
            try:
                if variables.largest(1.0 * (x != self._point.x)):
                    self._point = self._objective.at(x)
                self._failed = False
            except SolveError:
                self._failed = True
        # TAO takes its first penalty from the size of this value, which must not be zero.
        changes = self._point.values - self._progress.first.values
        value = self._objective.weights @ changes / self._scale
        return float(1 + value + self._failed * (const.ALMM_FAILURE + abs(value)))

    def _descend(self, tao: PETSc.TAO) -> None:
        """Solve TAO's subproblem with the trust region."""
        # petsc4py hands out neither multipliers nor penalty, but they show in the weights that TAO
        # gives to constraints that are just met, and broken by one.
        work, forces = tao.getSolution().duplicate(), []
        for self._probe in (0.0, 1.0):
            tao.computeObjectiveGradient(tao.getSolution(), work)
            forces.append(self._forces.copy())
        self._probe = None
        work.destroy()
        stiffness = max(float((forces[1] - forces[0]).max()), const.FIRST_PENALTY * self._scale)
        self._use(replace(self._penalty, multipliers=forces[0], stiffness=stiffness))
        violation = self._violations[-1] if len(self._violations) > 1 else 1.0
        accuracy = max(const.ROUND_FORCING * violation, self._accuracy / const.MARGIN)
        accuracy = min(accuracy, const.LOOSEST_ROUND)
        self._point, self._inner = self._region.descend(self._point, accuracy)
        self._report(self._penalty.forces(self._point.values))

    def _watch(self, tao: PETSc.TAO) -> None:
        _, _, residual, *_ = tao.getSolutionStatus()
        is_solved = residual <= const.SUBSOLVER_FORCING * self._violations[-1]
        if is_solved or tao.getIterationNumber() >= const.SUBSOLVER_ITERATIONS:
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_GATOL)

    def _end_round(self, run: Session, tao: PETSc.TAO) -> None:
        tao.setConvergedReason(PETSc.TAO.Reason.CONTINUE_ITERATING)  # TAO's own test runs first
        run.check_used(early=True)
        progress, violations = self._progress, self._violations
        violations.append(tao.getSolutionStatus()[3])
        if len(violations) == 1:
            self._try_start()
            return
        if self._failed:
            raise Stop(False, "TAO's subsolver ended where the model cannot be solved")
        if self._second_order:
            forces = self._penalty.forces(self._point.values)
        else:
            forces = np.where(self._penalty.equal, self._forces, np.maximum(self._forces, 0))
            self._report(forces)
            self._use(replace(self._penalty, multipliers=forces))
            progress.accept(self._objective, self._point, descends=True)
        inner = self._inner
        if inner and not inner.converged and violations[-1] < const.FEASIBILITY:
            raise inner
        self._judge(forces)
        earlier = violations[const.FIRST_ROUNDS : -const.STUCK_ROUNDS]
        if earlier and violations[-1] > max(const.STUCK_SHARE * earlier[-1], const.FEASIBILITY):
            raise Stop(
                False,
                f"a constraint stays broken by {progress.violation(self._point):.3g}. The "
                "constraints and bounds may contradict each other",
            )
        if len(violations) > const.MOST_ROUNDS:
            raise Stop(False, "the multipliers of the constraints do not settle")
        if not self._second_order:
            progress.check_budget()


class _Rows:
    """The equalities or the inequalities, and the context of their Jacobian. Rank 0 owns them.

    TAO wants inequalities as c >= 0, which is the opposite `sign`.
    """

    def __init__(
        self, owner: Lagrangian, run: Session, chosen: np.ndarray, sign: int, *, is_last: bool
    ) -> None:
        self._owner, self._chosen, self._sign, self._is_last = owner, chosen, sign, is_last
        self._factor = float(sign)
        self.multTranspose: Callable[..., None] = run.guarded(self._pull)

    def evaluate(self, tao: PETSc.TAO, y: PETSc.Vec, values: PETSc.Vec) -> None:
        values.array[:] = self._sign * self._owner.excess()[self._chosen][: values.getLocalSize()]

    def reset(self, *_: object) -> None:
        self._factor = self._sign

    def scale(self, matrix: PETSc.Mat, factor: float) -> None:
        self._factor *= factor

    def _pull(self, matrix: PETSc.Mat, weights: PETSc.Vec, gradient: PETSc.Vec) -> None:
        forces = np.zeros(self._chosen.size)
        forces[self._chosen] = self._factor * matrix.comm.tompi4py().bcast(weights.array_r.copy())
        gradient.array[:] = self._owner.pull(forces, is_last=self._is_last)
