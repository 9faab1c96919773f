"""Takes the noise out of a measured strain, and keeps its real reversals.

The material is driven by the strain, so it takes each backward flicker for an elastic unloading:
in steel, a noise of 0.02 % becomes 40 MPa. A real reversal shows in the stress too. So the record
is split into branches where the stress turns. The elastic start of each branch is replaced by its
regression line, and the rest by the nearest strain that never goes backwards.
"""

from itertools import pairwise

from invopt.calibration.elastic import FEWEST_ROWS, SIGNIFICANT, noise_level, regress
from invopt.calibration.properties import PROOF_STRAIN

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The least change of the stress that is a reversal, as a share of its greatest value.
_LEAST_REVERSAL = 0.03
# Noise is left alone if its false unloadings have a smaller RMS share of the greatest stress.
_HARMLESS = 0.001
# In placing a reversal, the stress counts at most this many times as much as the elastic strain.
_STRESS_WEIGHT = 10.0
# Rows are on a line if they scatter about it by less than this many times the noise.
_STRAIGHT = 2.0
# A glitch is off by this share of the greatest stress, or by the elastic strain of that stress,
# and by this many times the change between its neighbours.
_GLITCH, _ISOLATED = 0.3, 5.0
# A spike of the load is judged among this many rows, and counts from this share of the greatest.
_AROUND_SPIKE, _LEAST_SPIKE = 5, 0.02
# A slip must stand out among this many steps on either side, which noise does not.
_AROUND_SLIP = 10


def glitches(strain: np.ndarray, stress: np.ndarray, slope: float) -> np.ndarray:
    """Whether each row is a single wild reading in one column, which the other does not share."""

    def beyond_neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        before, own, after = values[:-2], values[1:-1], values[2:]
        jump = abs(own - np.median([before, own, after], axis=0))
        least = max(_GLITCH * abs(stress).max(), 2 * SIGNIFICANT * noise_level(values))
        return jump, jump > np.maximum(least, _ISOLATED * abs(after - before))

    strain_jump, wild_strain = beyond_neighbours(slope * strain)
    stress_jump, wild_stress = beyond_neighbours(stress)
    is_unshared = np.minimum(strain_jump, stress_jump) < _LEAST_REVERSAL * abs(stress).max()
    # An upper yield point may be a single row too, but it lies above its neighbours.
    is_dropout = wild_stress & (abs(stress[1:-1]) < abs(stress[2:]))
    return np.pad((wild_strain | is_dropout) & is_unshared, 1) | _spikes(strain, stress, slope)


def _spikes(strain: np.ndarray, stress: np.ndarray, slope: float) -> np.ndarray:
    """Single rows above a smooth curve, well after yield. One would pass for the greatest load."""
    if len(stress) < _AROUND_SPIKE:
        return np.zeros(len(stress), dtype=bool)
    e, s = (sliding_window_view(values, _AROUND_SPIKE) for values in (strain, stress))
    others = np.delete(s, 2, axis=1)
    least = max(_LEAST_SPIKE * abs(stress).max(), 2 * SIGNIFICANT * noise_level(stress))
    jump = s[:, 2] - others.max(axis=1)
    is_spike = jump > np.maximum(least, _ISOLATED * np.ptp(others, axis=1))
    is_turn = slope * (e[:, 2] - np.maximum(e[:, 1], e[:, 3])) > jump / 2
    return np.pad(is_spike & ~is_turn & (e[:, 2] - s[:, 2] / slope > PROOF_STRAIN), 2)


def slips(strain: np.ndarray, stress: np.ndarray, slope: float) -> np.ndarray:
    """For each row, how far the strain has just jumped back for good, under a steady load.

    An extensometer does so when its knife edges slip. A gap in its readings jumps forward again.
    """
    steps, lost = np.diff(strain), np.zeros(len(strain))
    is_back = -steps > min(_GLITCH * stress.max() / slope, PROOF_STRAIN)
    is_steady = abs(np.diff(stress)) < np.minimum(
        _LEAST_REVERSAL * stress.max(), -slope * steps / 2
    )
    for row in np.flatnonzero(is_back & is_steady):
        near = np.append(steps[max(row - _AROUND_SLIP, 0) : row], steps[row + 1 :][:_AROUND_SLIP])
        later = steps[row + 1 :]
        is_alone = -steps[row] > _ISOLATED * abs(near).max(initial=0)
        if is_alone and later.sum() > -steps[row] > 2 * later.max(initial=0):
            lost[row + 1] = np.median(near) - steps[row]
    return lost


def reversals(strain: np.ndarray, stress: np.ndarray, slope: float) -> list[int]:
    """The rows at which the loading changes direction, in a test that begins by rising."""
    noise = noise_level(stress)
    least = max(_LEAST_REVERSAL * abs(stress).max(), 2 * SIGNIFICANT * noise)
    turns, extreme, sign = [], 0, 1
    for row, value in enumerate(values := stress.tolist()):
        if sign * (value - values[extreme]) >= 0:
            extreme = row
        elif sign * (values[extreme] - value) > least:
            turns.append(extreme)
            extreme, sign = row, -sign
    # On a flat curve the stress peaks anywhere, so the strain has a say, by its share of the noise.
    weight = min(noise_level(strain) / max(noise, np.finfo(float).eps), _STRESS_WEIGHT / slope)
    progress = strain + weight * stress
    for i in range(len(turns)):
        stop = turns[i + 1] if i + 1 < len(turns) else len(stress)
        start = turns[i - 1] if i else 0
        turns[i] = start + int(np.argmax((-1) ** i * progress[start:stop]))
    return turns


def without_noise(strain: np.ndarray, stress: np.ndarray, slope: float) -> np.ndarray | None:
    """The smoothed strain, or None if it needs no smoothing. `slope` is the elastic one."""
    from scipy.optimize import isotonic_regression  # Slow to import.

    edges = [0, *reversals(strain, stress, slope), len(strain) - 1]
    branches = [(slice(a, b + 1), (-1) ** i) for i, (a, b) in enumerate(pairwise(edges))]
    false = [_false_unloading(sign * strain[r], sign * stress[r], slope) for r, sign in branches]
    # A reversal that falls between two rows may look like a flicker on either side of it.
    flickers = sum(int((np.diff(np.sign(drops)) > 0).sum()) for drops in false)
    harm = np.sqrt(np.mean(np.concatenate(false) ** 2)) / abs(stress).max()
    if harm < _HARMLESS or flickers <= 2 * (len(branches) - 1):
        return None
    jitter = [strain[r] - sign * isotonic_regression(sign * strain[r]).x for r, sign in branches]
    # Noise that was filtered hides from second differences, but not from a monotonic fit.
    noise = max(noise_level(strain - stress / slope), float(np.std(np.concatenate(jitter))))
    smooth = strain.copy()
    # Backwards, because the elastic line that follows a reversal places it best.
    for rows, sign in reversed(branches):
        straight = _straightened(sign * strain[rows], sign * stress[rows], slope, noise)
        rising = isotonic_regression(straight).x
        if rows.stop < len(strain):
            rising[-1] = end = sign * smooth[rows.stop - 1]
            rising = np.minimum(rising, end)
        smooth[rows] = sign * rising
    return smooth


def _false_unloading(strain: np.ndarray, stress: np.ndarray, slope: float) -> np.ndarray:
    """On a rising branch, the fall of stress that the strain calls for and the test lacks."""
    rows = np.arange(len(strain))
    furthest = np.maximum.accumulate(np.where(strain == np.maximum.accumulate(strain), rows, 0))
    expected, measured = slope * (strain[furthest] - strain), stress[furthest] - stress
    return np.where(measured < expected / 2, expected, 0.0)


def _straightened(strain: np.ndarray, stress: np.ndarray, slope: float, noise: float) -> np.ndarray:
    """The strain of a rising branch, with its elastic start on a line if it is one within noise."""
    stops = np.arange(FEWEST_ROWS, len(strain) + 1)
    reached = np.maximum.accumulate(stress) - stress[0]
    scatter = noise_level((strain - stress / slope)[reached <= reached[-1] / 2])
    fits = regress(strain, stress, np.zeros_like(stops), stops, scatter)
    # A few rows near the start may line up by chance, however long the elastic range is.
    is_long = reached[stops - 1] > 2 * _LEAST_REVERSAL * reached[-1]
    if (best := fits.steepest(is_long & (fits.scatter < _STRAIGHT * noise))) is None:
        return strain
    line = fits.origin[best] + fits.compliance[best] * stress[: stops[best]]
    return np.append(line, np.maximum(strain[stops[best] :], line[-1]))
