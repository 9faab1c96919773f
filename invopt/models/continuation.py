"""Finds the root of a hard step that is connected to the last state.

Nonlinear equations often have several roots, and Newton's method may leap to a meaningless one,
such as the negative root of T^4. So the straight path from the last state to a root is searched for
another one. If Newton's method leaps or fails, the root is approached by pseudo-transient
continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998): a series of damped problems

    R(z) + mu D (z - z_k) = 0,

each solved from the root z_k of the one before. D is the step's matrix at the last state, so this
ramps up the load and the Dirichlet values. In a model with a rate, D is mostly the mass matrix, so
it acts as a shorter time step. Unlike a plain ramp, it also crosses a fold, as at the onset of
boiling or in snap-through. The last solve has mu = 0, so the step's equations, and with them all
derivatives, are unchanged.

The search for another root samples the path, and weighs the nodes by their moves. So it finds a
long leap, but may miss a short one, or that of a few nodes among many that move as far.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from invopt.errors import SolveError
from invopt.models import tolerances
from invopt.models.jacobian import Damping
from invopt.models.newton import DivergedError, Effort, Equations, Newton
from invopt.ranks import anywhere

import numpy as np

_FIRST_DAMPING = 4.0  # a fifth of the way, for a linear problem
_STIFFENING = 3.0  # of the damping after a failure
_EASINGS = 1.0, 1.5, 4.0  # after one, two and more successes in a row, since failures are costly
_DAMPING_RANGE = 1e-7, 1e5  # beyond this, the path runs off to infinity or into a singularity
# Where each node of a boiling surface crosses a fold of its own, the path is long but advances.
_MOST_PROBLEMS = 3000
_MOST_IDLE_ITERATIONS = 1000  # without getting further from the last state
_ADVANCE = 1.001  # of the squared distance, for it to count as further
_STIFFNESS_SHARE = 1e-3  # of D beside the mass matrix; it damps the fields that have no rate

_LEAP = "Newton's method has leapt to a root far from the last state."


def connected_root(
    newton: Newton, equations: Equations, origin: np.ndarray, guesses: Iterable[np.ndarray | None]
) -> np.ndarray:
    """Solve a step, from each guess in turn and then by continuation. Collective.

    Args:
        origin: The unknown that stands for the last state, with its old Dirichlet values.
        guesses: None stands for the linear prediction from `origin`.
    """
    doubted: np.ndarray | None = None
    failure: SolveError
    for guess in guesses:
        try:
            start = _prediction(newton, equations, origin) if guess is None else guess
            root = newton.solve(equations, start)
            if not _is_leap(newton, equations, origin, root):
                return root
            doubted, failure = root, DivergedError(f"{_LEAP} {newton.jacobian.advice}")
        except SolveError as error:
            failure = error
    if newton.is_cut_short:
        raise failure
    if (continued := _by_continuation(newton, equations, origin)) is not None:
        return continued
    # No other root is in reach. Some equations, as for a huge plastic step, need full steps.
    if doubted is not None and not _is_leap(newton, equations, origin, doubted, "full"):
        return doubted
    if isinstance(failure, DivergedError):
        raise SolveError(
            "Newton's method finds no solution that follows from the last state, even in small "
            f"increments. The model may have none at these values. {newton.jacobian.advice}"
        )
    raise failure


def _prediction(newton: Newton, equations: Equations, origin: np.ndarray) -> np.ndarray:
    """Newton's first step, which spreads the change of the Dirichlet values through the body.

    Moving the boundary alone would put the whole increment into one layer of cells.
    """
    target = equations.with_boundary(origin)
    if not anywhere(newton.comm, np.any(target != origin)):
        return origin
    residual = equations.at(origin)
    equations.factorise()
    return target - newton.jacobian.solve_owned(residual + _pull(newton, target - origin))


def _pull(newton: Newton, move: np.ndarray) -> np.ndarray | float:
    """What a move of the Dirichlet values adds to the residual, by the last factorised matrix."""
    jacobian = newton.jacobian
    if jacobian.held_columns and anywhere(newton.comm, move[jacobian.held].any()):
        return jacobian.held_columns.times(move)
    return 0.0


def _is_leap(
    newton: Newton,
    equations: Equations,
    origin: np.ndarray,
    root: np.ndarray,
    effort: Effort = "cautious",
) -> bool:
    """Whether something lies between the last state and a root: another root, or a singularity.

    On the straight path to a sound root, the residual falls steadily. Where there are many
    unknowns it may also rise or reverse for no such reason, as in a plastic step that turns the
    flow. That is harmless if Newton's method, without full steps, goes from there to the same root.
    """
    if (share := _doubtful_share(newton, equations, origin, root)) is None:
        return False
    try:
        start = _prediction(newton, equations, origin + share * (root - origin))
        other = newton.solve(equations, start, effort)
    except SolveError:
        return True
    return bool(_move_weights(newton, equations, other, root, tolerances.SAME_ROOT).any())


def _doubtful_share(
    newton: Newton, equations: Equations, origin: np.ndarray, root: np.ndarray
) -> float | None:
    """A place on the straight path to a root from which Newton's method would find any other."""
    jacobian, components, move = newton.jacobian, newton.components, root - origin
    if not (weights := _move_weights(newton, equations, origin, root, tolerances.SHORT_MOVE)).any():
        return None
    equations.load(root)
    if not jacobian.is_factorised:
        equations.factorise()
    free = move.copy()
    free[jacobian.held] = 0.0
    pull = _pull(newton, move)
    weights /= weights.sum() * np.where(weights, components.sums(free**2), 1.0)

    def ahead(share: float) -> float:
        """The correction that the root's matrix makes there, as a share of the whole move."""
        residual = equations.at(origin + share * move) + (1 - share) * pull
        if anywhere(newton.comm, not np.isfinite(residual).all()):
            return np.nan
        return -weights @ components.sums(jacobian.solve_owned(residual) * free)

    if not (first := ahead(0.0)) < tolerances.NEARLY_LINEAR:
        return None
    shares = np.arange(1, tolerances.SAMPLES) / tolerances.SAMPLES
    later = np.array([ahead(share) for share in shares])
    if (later >= tolerances.REVERSED).all():
        # Another root may still lie close to the last state, on this side of a barrier.
        return shares[0] if later.max() > tolerances.BARRIER * first else None
    before = shares[~(later >= tolerances.REVERSED)][-1]
    for halvings in range(1, tolerances.BISECTIONS + 1):
        middle = before + 0.5**halvings / tolerances.SAMPLES
        before = before if ahead(middle) >= tolerances.REVERSED else middle
    return before


def _move_weights(
    newton: Newton, equations: Equations, start: np.ndarray, end: np.ndarray, short: float
) -> np.ndarray:
    """For each component the square of its relative move, or zero if that is short."""
    move = end - start
    move[newton.jacobian.held] = 0.0
    size, scale = newton.components.largest(move, _scale(equations, start, end))
    is_long = size > np.maximum(short * scale, tolerances.ROUND_OFF * newton.largest_scale(scale))
    return np.divide(size, scale, out=np.zeros_like(size), where=is_long) ** 2


def _by_continuation(newton: Newton, equations: Equations, origin: np.ndarray) -> np.ndarray | None:
    equations.load(origin)
    lower, highest = equations.gain[: equations.first_rate], equations.gain[equations.first_rate :]
    gain = (*(_STIFFNESS_SHARE * factor for factor in lower), *highest)
    point, heading, factor = origin, np.zeros_like(origin), _FIRST_DAMPING
    successes, furthest, last_advance = len(_EASINGS), np.zeros(1), newton.iterations
    with newton.jacobian.damping(gain) as damping:
        for _ in range(_MOST_PROBLEMS):
            is_idle = newton.iterations > last_advance + _MOST_IDLE_ITERATIONS
            if is_idle or not _DAMPING_RANGE[0] < factor < _DAMPING_RANGE[1]:
                break
            try:
                damped = _damped(equations, replace(damping, factor=factor), point)
                reached = _onwards(newton, damped, point, heading)
            except SolveError:
                factor, successes = factor * _STIFFENING, 0
                continue
            point, heading = reached, reached - point
            # Once the damping is weaker than the model itself, the rest of the way may be easy.
            if factor <= 1 and successes:
                with suppress(SolveError):
                    root = _onwards(newton, equations, point, heading)
                    # The path may have wandered far, and must not set the scale of the tolerance.
                    return newton.solve(equations, root, "brief")
            factor /= _EASINGS[min(successes, len(_EASINGS) - 1)]
            successes += 1
            distances = newton.components.sums((point - origin) ** 2)
            if np.any(distances > _ADVANCE * furthest):
                furthest, last_advance = np.maximum(furthest, distances), newton.iterations
    return None


def _onwards(
    newton: Newton, equations: Equations, point: np.ndarray, heading: np.ndarray
) -> np.ndarray:
    """The next root on the path. Past a fold, there may be an unstable one behind us as well."""
    reached = newton.solve(equations, _prediction(newton, equations, point), "brief")
    if _is_leap(newton, equations, point, reached):
        raise DivergedError(_LEAP)
    components, move = newton.components, reached - point
    size, scale = components.largest(move, _scale(equations, point, reached))
    counts = size > tolerances.ROUND_OFF * newton.largest_scale(scale)
    if np.sum(components.sums(move * heading)[counts] / scale[counts] ** 2) < 0:
        raise DivergedError("The path has turned back.")
    return reached


def _damped(equations: Equations, damping: Damping, point: np.ndarray) -> Equations:
    """R(z) + mu D (z - point) = 0, with the Dirichlet values moved as far as the rest will."""
    present = [point]

    def load(unknown: np.ndarray) -> None:
        present[0] = unknown
        equations.load(unknown)

    def with_boundary(unknown: np.ndarray) -> np.ndarray:
        return unknown + (equations.with_boundary(point) - point) / (1 + damping.factor)

    return replace(
        equations,
        load=load,
        residual=lambda: equations.residual() + damping.times(present[0] - point),
        slope=lambda change: equations.slope(change) + damping.times(change),
        with_boundary=with_boundary,
        damping=damping,
    )


def _scale(equations: Equations, *unknowns: np.ndarray) -> np.ndarray:
    return np.max([equations.magnitude, *np.abs(unknowns)], axis=0)
