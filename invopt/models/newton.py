"""Solves a nonlinear step with PETSc's SNES, to round-off and whatever the units.

Exact derivatives assume that the residual is zero, so the usual tolerances will not do, and an
absolute one would depend on the units. Instead each Newton correction is compared with the
solution, component by component. The iteration ends when that is negligible or, in an
ill-conditioned model, when it is small and has stopped shrinking. The last corrections reuse the
last factors (the chord method). tolerances.py gives the numbers.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from invopt.algebra.components import Components
from invopt.algebra.petsc_objects import Options, owned_by, reason_name
from invopt.errors import InputError, SolveError
from invopt.models import tolerances
from invopt.models.jacobian import Damping, HeldColumns, Jacobian
from invopt.ranks import anywhere

import numpy as np
from petsc4py import PETSc

_MOST_NUDGES = 3  # a root itself is seldom on more than one cusp
_MOST_CHORD_STEPS = 2  # with old factors; three cost as much as a step with new ones
_CHORD_PACE = 0.1  # each must shrink the correction to this share, to show that they still serve
type Effort = Literal["full", "brief", "cautious"]
# The most iterations, and each line search with whether it starts afresh. Backtracking stalls at
# kinks and in round-off, where full steps ("basic") go on. They may also jump to another root.
_EFFORTS: dict[Effort, tuple[int, list[tuple[str, bool]]]] = {
    "full": (tolerances.MOST_ITERATIONS, [("bt", True), ("basic", False), ("basic", True)]),
    "brief": (12, [("bt", True), ("basic", False)]),  # where an easier problem can be tried instead
    "cautious": (tolerances.MOST_ITERATIONS, [("bt", True)]),
}
_Reason = PETSc.SNES.ConvergedReason


class DivergedError(SolveError):
    """Newton's method has not reached a usable root, though the model may have one."""


@dataclass(frozen=True)
class Equations:
    """The equations R(z) = 0 of one step. Arrays have an entry for each of this rank's unknowns.

    Attributes:
        gain: The factors c of the step's matrix.
        first_rate: The place in `gain` of the highest time derivative, or 0 if there is none.
        load: Makes an array the present value of z.
        residual: R at the present value. It is zero where z is held.
        slope: The change of R there along a change of z.
        with_boundary: Gives an array the step's Dirichlet values.
        magnitude: What corrections may be compared with, besides z itself, entry by entry.
    """

    jacobian: Jacobian
    gain: tuple[float, ...]
    first_rate: int
    load: Callable[[np.ndarray], None]
    residual: Callable[[], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]
    with_boundary: Callable[[np.ndarray], np.ndarray]
    magnitude: np.ndarray
    damping: Damping | None = None

    def at(self, unknown: np.ndarray) -> np.ndarray:
        self.load(unknown)
        return self.residual()

    def factorise(self) -> None:
        self.jacobian.update(self.gain, self.damping)


class Newton:
    """Finds the root of a residual, first with a line search and then with full steps.

    Convergence is judged on the correction that is left, in each component, because a residual
    has units. Tolerances among the user's options replace that test with PETSc's.

    Args:
        is_linear: The matrix is the same at every point.
    """

    def __init__(self, jacobian: Jacobian, options: Mapping[str, Any], is_linear: bool) -> None:
        self.jacobian, self.is_linear, self.comm = jacobian, is_linear, jacobian.layout.comm
        self._options = Options(options)
        if not is_linear and anywhere(self.comm, jacobian.held.size):
            jacobian.held_columns = HeldColumns(jacobian.matrix, jacobian.held, self.comm)
        self.components = Components(jacobian.layout)
        self._own_test = not any(f"snes_{kind}tol" in self._options for kind in "ars")
        self._own_steps = not {"snes_type", "snes_linesearch_type"} & set(self._options.given)
        self._unknown, residual = jacobian.matrix.createVecs()
        self._snes = snes = PETSc.SNES().create(jacobian.matrix.comm)
        owned_by(self, self.comm).extend([self._options, self._unknown, residual, snes])
        # The callbacks go through this, so that PETSc keeps no reference to its owner.
        self._current = current = _Current()
        snes.setOptionsPrefix(self._options.prefix)
        snes.setFunction(lambda _, x, out: current.attempt.residual(x, out), residual)
        snes.setJacobian(lambda _, x, *__: current.attempt.linearise(x), jacobian.matrix)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(current)
        snes.setTolerances(stol=tolerances.SMALL if self._own_test else None)
        if self._own_test:
            snes.setConvergenceTest(
                lambda snes, count, _: current.attempt.convergence_test(snes, count)
            )
        try:
            snes.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refuses the options {self._options.given}: {error}") from error
        self._options.check_used()
        self.iterations = 0
        self._users_limit = snes.max_it if "snes_max_it" in self._options else None

    @property
    def is_cut_short(self) -> bool:
        """Whether the user allows too few iterations for even a brief solve."""
        return self._users_limit is not None and self._users_limit < _EFFORTS["brief"][0]

    def largest_scale(self, scale: np.ndarray) -> np.ndarray:
        """The size of the largest component, beside which another may be only round-off.

        A multiplier, such as a pressure, has other units, so it counts by its effect on the fields.
        """
        if (weights := self.jacobian.solver.multiplier_weights) is None:
            return scale.max()
        (units,) = self.components.largest(weights)
        units[units == 0] = 1.0
        return (units * scale).max() / units

    def solve(self, equations: Equations, guess: np.ndarray, effort: Effort = "full") -> np.ndarray:
        """A root, from a guess that has the step's Dirichlet values."""
        most_iterations, searches = _EFFORTS[effort]
        start, magnitude = (
            guess,
            np.maximum(equations.magnitude, tolerances.SHARE_OF_GUESS * abs(guess)),
        )
        is_users = self._users_limit is not None and effort != "brief"
        self._snes.setTolerances(max_it=self._users_limit if is_users else most_iterations)
        try:
            for _ in range(_MOST_NUDGES):
                attempt = _Attempt(self, equations, magnitude)
                attempt.own_test, self._current.attempt = self._own_test, attempt
                root = self._search(attempt, start, searches)
                if (nudged := attempt.way_off_a_cusp()) is None:
                    return root
                start = nudged
        finally:
            del self._current.attempt
        raise SolveError(
            "Newton's method is stuck where the residual's slope is nearly infinite. Smooth the "
            "roots and fractional powers in it with a larger number."
        )

    def _search(self, attempt: "_Attempt", start: np.ndarray, searches: Sequence) -> np.ndarray:
        for search, restart in searches:
            if self._own_steps:
                self._snes.getLineSearch().setType(search)
            if restart:
                self._unknown.array_w[:] = start
            attempt.begin()
            self._snes.solve(None, self._unknown)
            self.iterations += self._snes.getIterationNumber() + attempt.chord_steps
            reason = self._snes.getConvergedReason()
            if not self._own_test and reason > 0 and attempt.failure is None:
                return self._unknown.array_r.copy()
            if attempt.root is not None:
                return attempt.root
            if isinstance(attempt.failure, InputError) or (not self._own_steps and reason < 0):
                break
        raise attempt.failure or DivergedError(
            f"Newton's method did not solve the model ({reason_name(_Reason, reason)} after "
            f"{self._snes.getIterationNumber()} iterations). {self.jacobian.advice}"
        )


class _Attempt:
    """The callbacks of one solve. They note a failure, since PETSc cannot unwind an exception.

    `size`, `imbalance` and `scale` are the largest entries of a correction, of the residual and of
    the solution, for each component.
    """

    own_test = True

    def __init__(self, newton: Newton, equations: Equations, magnitude: np.ndarray) -> None:
        self._jacobian, self._comm, self._is_linear = newton.jacobian, newton.comm, newton.is_linear
        self._equations, self._magnitude = equations, magnitude
        self._labels, self._count = newton.components.labels, newton.components.count
        self._largest, self._largest_scale = newton.components.largest, newton.largest_scale
        self._point: np.ndarray | None = None
        self._first_imbalance = np.zeros(self._count)
        self._suspected_cusp: tuple[np.ndarray, ...] | None = None

    def begin(self) -> None:
        self.root: np.ndarray | None = None
        self.failure: Exception | None = None
        self.chord_steps = 0  # those that led to the root, which SNES does not count
        self._last = np.full((2, self._count), np.inf)
        self._norm, self._last_share = np.inf, 0.0  # of the residual, and of a step in the solution
        self._stalled = np.zeros(self._count, dtype=bool)

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._move_to(x)
        out.array_w[:] = self._equations.residual()

    def linearise(self, x: PETSc.Vec) -> None:
        self._move_to(x)
        try:
            self._equations.factorise()
        except (SolveError, InputError) as failure:
            self.failure = failure

    def precondition(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        step = self._correction(rhs.array_r)
        if step is None:
            out.set(np.nan)
            return
        out.array_w[:] = step
        if self.own_test:
            self._last = self._accept_if_negligible(step, rhs.array_r)[:2]
            if self.root is not None:
                out.set(0.0)  # a line search could only fail in the round-off

    def convergence_test(self, snes: PETSc.SNES, count: int) -> int:
        if self.root is None and snes.getFunctionNorm() == 0:
            self.root = snes.getSolution().array_r.copy()
        # With a factorisation at hand, one more solve tells the error and saves an assembly.
        last_norm, self._norm = self._norm, snes.getFunctionNorm()
        may_be_near = self._norm * self._last_share <= tolerances.SMALL * last_norm
        if self.root is None and count and may_be_near and self._jacobian.solver.is_direct:
            self._move_to(snes.getSolution())
            residual = snes.getFunction()[0].array_r
            if (correction := self._correction(residual)) is not None:
                is_old = not self._is_linear
                sizes = self._accept_if_negligible(correction, residual, by_old_matrix=is_old)
                if self.root is None and is_old:
                    self._finish_by_chord(correction, sizes[0], sizes[2])
        if self.root is not None:
            return _Reason.CONVERGED_SNORM_RELATIVE
        return _Reason.DIVERGED_MAX_IT if count >= snes.max_it else _Reason.ITERATING

    def way_off_a_cusp(self) -> np.ndarray | None:
        """Where to go on from, if the last correction was small only because the slope is huge.

        That happens at a cusp of the residual, such as that of sqrt(u) at zero. The sign is a
        residual that has hardly fallen. But that may be round-off, which a nudge tells apart: it
        changes round-off by far more, or at least by as much as the matrix predicts.
        """
        if self._suspected_cusp is None:
            return None
        point, nudge, residual, imbalance = self._suspected_cusp
        nudged = point + nudge
        change = self._equations.at(nudged) - residual
        (size,) = self._largest(change)
        if not (np.any(size < imbalance) and np.all(size < np.inf)):
            return None
        seen, made = self._largest(self._jacobian.solve_owned(change), nudge)
        return nudged if np.any(seen < made / tolerances.OVERRATED) else None

    def _correction(self, residual: np.ndarray) -> np.ndarray | None:
        if self.failure is None:
            try:
                return self._jacobian.solve_owned(residual)
            except (SolveError, InputError) as failure:
                self.failure = failure
        return None

    def _accept_if_negligible(
        self, correction: np.ndarray, residual: np.ndarray, *, by_old_matrix: bool = False
    ) -> np.ndarray:
        """Gives the sizes of the correction, the residual and the solution, in each component."""
        assert self._point is not None
        scales = np.maximum(np.abs(self._point), self._magnitude)
        largest = self._largest(correction, residual, scales)
        (size, imbalance, scale), (last_size, last_imbalance) = largest, self._last
        self._last_share = min(size.max() / (scale.max() or np.inf), 1.0)
        if not self._first_imbalance.any():
            self._first_imbalance = imbalance
        floor = tolerances.SMALL_BESIDE_OTHERS * self._largest_scale(scale)
        is_small = size <= np.maximum(tolerances.SMALL * scale, floor)
        # An inexact matrix may converge slowly, which must not pass for round-off.
        has_stopped = size >= (tolerances.STOPPED if self._jacobian.is_exact else 1.0) * last_size
        self._stalled = is_small & (self._stalled | (has_stopped & (imbalance >= last_imbalance)))
        is_far = by_old_matrix and np.any(
            last_size > np.maximum(tolerances.LONG_STEP * scale, floor)
        )
        is_negligible = (
            size <= (tolerances.LAST_DIGITS if is_far else tolerances.NEGLIGIBLE) * scale
        )
        if by_old_matrix and not is_far:
            is_negligible |= _is_last_correction(size, last_size, scale)
        is_done = np.all(self._stalled | is_negligible)
        if is_done and not (by_old_matrix and self._has_softened(correction, imbalance)):
            self._accept(correction, residual, imbalance, scale)
        return largest

    def _finish_by_chord(self, correction: np.ndarray, size: np.ndarray, scale: np.ndarray) -> None:
        """Go on with the old factors, if a few such steps will do. That saves a factorisation."""
        assert self._point is not None
        last_size, round_off = self._last[0], tolerances.LAST_DIGITS * scale
        for steps_left in range(_MOST_CHORD_STEPS, 0, -1):
            # A chord step shrinks the error about half as well as the Newton step before it did.
            with np.errstate(all="ignore"):
                predicted = size * (2 * size / last_size) ** steps_left
            if not np.all(
                (predicted <= tolerances.NEARLY_NEGLIGIBLE * scale) | (size <= round_off)
            ):
                return
            self._point = self._point - correction
            residual = self._equations.at(self._point)
            if (following := self._correction(residual)) is None:
                return
            correction, last_size = following, size
            size, imbalance = self._largest(correction, residual)
            # A matrix that is far too stiff also gives small corrections, but they do not shrink.
            is_done = (size <= _CHORD_PACE * last_size) & _is_last_correction(
                size, last_size, scale
            )
            if np.all(is_done | (size <= round_off)):
                if not self._has_softened(correction, imbalance):
                    self._accept(correction, residual, imbalance, scale)
                    self.chord_steps = _MOST_CHORD_STEPS - steps_left + 1
                return

    def _has_softened(self, correction: np.ndarray, imbalance: np.ndarray) -> bool:
        """Whether the model is now much softer than the old matrix, as when a contact has opened.

        That matrix then gives a tiny correction, which does not remove the residual.
        """
        (removed,) = self._largest(self._equations.slope(correction))
        return bool(np.any(removed < tolerances.SOFTENED * imbalance))

    def _accept(
        self, correction: np.ndarray, residual: np.ndarray, imbalance: np.ndarray, scale: np.ndarray
    ) -> None:
        """Take the root, and prepare the test for a cusp if the residual has hardly fallen."""
        assert self._point is not None
        self.root = self._point - correction
        if np.any(is_doubtful := imbalance > tolerances.HARDLY_FALLEN * self._first_imbalance):
            least = tolerances.LEAST_NUDGE * abs(correction)
            nudge = -np.sign(correction) * np.maximum(tolerances.NUDGE * scale[self._labels], least)
            self._suspected_cusp = self._point, nudge, residual.copy(), imbalance * is_doubtful

    def _move_to(self, x: PETSc.Vec) -> None:
        values = x.array_r
        if self._point is None or anywhere(self._comm, not np.array_equal(values, self._point)):
            self._point = values.copy()
            self._equations.load(self._point)


def _is_last_correction(size: np.ndarray, last_size: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Whether the next correction would be round-off, if they go on shrinking at this rate."""
    is_small = size <= tolerances.NEARLY_NEGLIGIBLE * scale
    return is_small & (size**2 <= tolerances.LEFT_OVER * scale * last_size)


class _Current:
    """The solve under way, and SNES's preconditioner."""

    attempt: _Attempt

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self.attempt.precondition(rhs, out)
