"""One Markov chain, by the no-U-turn sampler of the library Mici.

Hamilton's equations are split into the Laplace approximation, whose motion is a rotation and is
followed exactly, and what the posterior has beyond it. That remainder does not grow as a mesh is
refined, so neither does the number of solves for each draw (Beskos, Pinski, Sanz-Serna and Stuart,
2011). The motion is reflected at the bounds (Pakman and Paninski, 2014).
"""

import copy
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from invopt.errors import SolveError
from invopt.uncertainty.whitening import Whitening

import mici
import numpy as np

_LONGEST_STEP = 1.2  # three such steps pass half a turn, which ends a trajectory
_ACCEPTANCE = 0.85
_MOST_DOUBLINGS, _MOST_STEPS_OF_TURN = 8, 16
_MOST_SHORTENING = 8.0
_PRIOR_COORDINATES = 4  # that have a say in where a trajectory ends
_MOST_REFLECTIONS = 10_000  # in one step
_MOST_STARTS = 100
_FAR = 4.0  # standard deviations
_WINDOWS = 0.1, 0.25, 0.45, 0.8  # shares of the warm-up, between which the coordinates are refitted
_TRUST = 5.0  # what the last coordinates weigh against a window's draws, in draws
_MOST_WIDENING = 4.0  # of the draws' variance, where the gradient tells nothing, as between bounds


class _Motion(mici.systems.EuclideanMetricSystem):
    """The split Hamiltonian. `h2` is Mici's name for the part whose flow is known exactly."""

    def __init__(self, target: Whitening) -> None:
        super().__init__(lambda z: self._beyond(z)[1], grad_neg_log_dens=self._beyond)
        self._target, bounds = target, np.append(target.flat.lower, target.flat.upper)
        is_free = target.flat.lower < target.flat.upper
        walls = np.flatnonzero(np.isfinite(bounds) & np.tile(is_free, 2))
        side, self._entries = np.divmod(walls, len(target.centre))
        self.rank = len(target.basis)
        self._signs, self._bounds = 1 - 2 * side, bounds[walls]

    def _beyond(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        gradient, value = self._target.potential(z)
        return gradient - z, value - z @ z / 2

    def h2(self, state: Any) -> float:
        return (state.pos @ state.pos + state.mom @ state.mom) / 2

    def h2_flow(self, state: Any, dt: Any) -> None:
        state.pos, velocity = self.rotated(state.pos, np.sign(dt) * state.mom, abs(dt))
        state.mom = np.sign(dt) * velocity

    def rotated(self, z: np.ndarray, v: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The place and the velocity after some time. Both are held as z + iv."""
        target, entries, signs, point = self._target, self._entries, self._signs, z + 1j * v

        def at_walls(vector: np.ndarray) -> np.ndarray:
            return signs * target.change(vector)[0][entries] if len(entries) else np.zeros(0)

        gaps = signs * (target.centre[entries] - self._bounds)
        swings = at_walls(z) + 1j * at_walls(v)
        for _ in range(_MOST_REFLECTIONS):
            # The distance from a wall is gap + |swing| cos(t - angle of swing).
            reached = np.flatnonzero(abs(swings) > gaps)
            cosines = (-gaps[reached] / abs(swings[reached])).clip(-1, 1)
            hits = (np.angle(swings[reached]) + np.arccos(cosines)).clip(0)
            turn = np.exp(-1j * (first := min(time, hits.min(initial=np.inf))))
            point, swings, time = point * turn, swings * turn, time - first
            if time <= 0:
                return point.real.copy(), point.imag.copy()
            wall = reached[hits.argmin()]
            normal = target.transposed(1.0 * (np.arange(len(target.centre)) == entries[wall]))
            kick = -2 * (point.imag @ normal) / (normal @ normal) * normal
            point, swings = point + 1j * kick, swings + 1j * at_walls(kick)
        raise mici.errors.ConvergenceError("Too many reflections in one step.")


def run_chain(
    target: Whitening, warmup: int, draws: int, generator: np.random.Generator
) -> Iterator[tuple[Whitening, np.ndarray, bool]]:
    """Yield for each draw, of the warm-up too: the chain's target, x, and whether it diverged."""
    target = copy.copy(target)
    motion, rank = _Motion(target), len(target.basis)
    integrator = mici.integrators.LeapfrogIntegrator(motion, _LONGEST_STEP / 2)
    transition = mici.transitions.MultinomialDynamicIntegrationTransition(
        motion, integrator, max_tree_depth=_MOST_DOUBLINGS, termination_criterion=_has_turned
    )
    state = mici.states.ChainState(pos=_start(target, motion, generator), mom=None, dir=1)
    ends, window, steps = [int(share * warmup) for share in _WINDOWS], [], [_LONGEST_STEP / 2]
    for count in range(1, warmup + draws + 1):
        state.mom, failures = generator.normal(size=target.size), target.failures
        state, report = transition.sample(state, generator)
        if count <= warmup:
            # Robbins and Monro's rule. A failed solve counts as one rejected step, and not as a
            # failed trajectory, since no shorter step would avoid it.
            gain = 2 / (1 + len(steps)) ** 0.6
            step = steps[-1] * np.exp(gain * (report["av_metrop_accept_prob"] - _ACCEPTANCE))
            steps.append(min(step, _LONGEST_STEP))
            integrator.step_size = np.median(steps[len(steps) // 2 if count == warmup else -1 :])
            if count > ends[0]:
                slope = motion.grad_neg_log_dens(state) + state.pos
                window.append((state.pos[:rank], slope[:rank]))
            if count in ends[1:] and len(window) > _TRUST:
                state.pos = _refitted(target, state.pos, *np.swapaxes(window, 0, 1))
                # The last refit changes little. Restarting the gain there would leave the final
                # step, and so the cost of every draw, to the chance of a few trajectories.
                window, steps = [], steps if count == ends[-1] else steps[-1:]
        has_diverged = report["diverging"] or report["convergence_error"]
        has_diverged = has_diverged and target.failures == failures
        if count > warmup:
            state = _quarter_turn(motion, state, integrator.step_size, generator)
        yield target, target.place(target.change(state.pos)[0]), has_diverged


def _has_turned(motion: _Motion, first: Any, last: Any, momentum_sum: np.ndarray) -> bool:
    """The no-U-turn criterion, in the coordinates that the data inform and a few others.

    The others all rotate alike. Counted in full, they would outvote the informed ones on a fine
    mesh, and the length of a trajectory would depend on the mesh.
    """
    part = slice(motion.rank + _PRIOR_COORDINATES)
    return any(end.mom[part] @ momentum_sum[part] < 0 for end in (first, last))


def _quarter_turn(motion: _Motion, state: Any, step: Any, generator: np.random.Generator) -> Any:
    """A Metropolis step of the length that would give an independent draw from a Gaussian.

    Its steps are shortened at random, since the tuned ones are too long for a narrow tail. The
    nearer the posterior is to a Gaussian, the longer those are, and the less this is needed.
    """
    step = step / min((_LONGEST_STEP / step) ** 3, _MOST_SHORTENING) ** generator.random()
    count = min(int(np.ceil(np.pi / 2 / step)), _MOST_STEPS_OF_TURN)
    integrator = mici.integrators.LeapfrogIntegrator(motion, min(np.pi / 2 / count, step))
    state.mom = generator.normal(size=len(state.pos))
    transition = mici.transitions.MetropolisStaticIntegrationTransition(motion, integrator, count)
    return transition.sample(state, generator)[0]


def _start(target: Whitening, motion: _Motion, generator: np.random.Generator) -> np.ndarray:
    """A draw from the Laplace approximation, drawn in until its density is not negligible."""
    highest = target.flat.value(target.centre) + target.size + _FAR**2
    for attempt in range(_MOST_STARTS):
        velocity = generator.normal(size=target.size) * 0.8**attempt
        with suppress(mici.errors.ConvergenceError):
            z = motion.rotated(np.zeros(target.size), velocity, np.pi / 2)[0]
            if target.potential(z)[1] < highest:
                return z
    raise SolveError("No chain can start: around the optimum, solves fail or break a constraint.")


def _refitted(
    target: Whitening, z: np.ndarray, places: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """Change the target's coordinates to suit some draws and their gradients. Gives z in these.

    The covariance becomes the geometric mean of the draws' and of the inverse of the gradients'.
    Unlike the former alone, that is exact for a Gaussian however few the draws are.
    """
    of_places, of_slopes = (
        (len(rows) * np.atleast_2d(np.cov(rows.T)) + _TRUST * np.eye(rows.shape[1]))
        / (len(rows) + _TRUST)
        for rows in (places, slopes)
    )
    variances, axes = np.linalg.eigh(of_places)
    lower = axes * variances.clip(_TRUST / (len(places) + _TRUST)) ** 0.5  # clipped for round-off
    products, axes = np.linalg.eigh(lower.T @ of_slopes @ lower)
    root = lower @ axes * products.clip(_MOST_WIDENING**-2) ** -0.25
    # The centre is a Newton step from the mean, which must stay short if the chain was stuck.
    shift = places.mean(axis=0) - root @ (slopes.mean(axis=0) @ root).clip(-_FAR, _FAR)
    rank = len(root)
    target.centre = target.centre + target.change(np.pad(shift, (0, len(z) - rank)))[0]
    target.basis = root.T @ target.basis
    return np.append(np.linalg.solve(root, z[:rank] - shift), z[rank:])
