"""Finds the rows of a test that no hardening law describes: a yield peak, a neck and a break.

The arrays here are those of a test whose first loading is positive, with the strain as a ratio.
"""

from enum import Enum
from typing import NamedTuple

from invopt.calibration.elastic import FEWEST_ROWS, SIGNIFICANT, noise_level
from invopt.calibration.units import initial_slope

import numpy as np

# A stress of the other sign, above this share of the greatest, makes a test cyclic.
_REVERSED = 0.2
# Unloading may be this many times as steep as the slope that was measured on loading.
_STEEPEST_UNLOADING = 3.0
# A broken specimen keeps less than the first share of its load, and never regains the second.
_LOST, _REGAINED = 0.5, 0.9
# Shares of the greatest stress: a change that only round-off explains, and one that harms no fit.
_ROUND_OFF, _HARMLESS = 1e-4, 0.005
# A noisy stress is smoothed over this share of the rows, to find its peak.
_SMOOTHED = 1 / 30
# Plastic strains: a yield peak comes before the first, and the lower yield stress holds between
# the first two. Up to the third, the stress must not go on falling as it does in a neck.
_YIELD_POINT_STRAINS = (0.002, 0.006, 0.02)
# The least and the greatest drop from an upper yield point, as shares of it.
_YIELD_DROPS = (0.02, 0.4)


class Cause(Enum):
    """Why the usable rows end. The values complete the sentence "Fitting 9 of 12 rows"."""

    NONE = ""
    NECK = "up to the greatest load. After it the load falls, as when a specimen necks or cracks"
    BREAK = "up to where the load drops, as when a specimen breaks"
    HOLD = "without the last rows, in which the load relaxes at constant strain"
    UNLOADING = "without the last unloading, which would distort the hardening"
    NO_STRAIN = "up to where the strain stops growing, as when an extensometer is taken off"


class End(NamedTuple):
    """The rows before `stop` are usable."""

    stop: int
    cause: Cause


def direction(stress: np.ndarray) -> int:
    """The sign of the first large stress. A spike of a single row does not set the scale."""
    size = abs(stress)
    lasting = np.minimum(size[:-1], size[1:]).max()
    return -1 if stress[np.argmax(size > lasting / 2)] < 0 else 1


def reverses(stress: np.ndarray) -> bool:
    """Whether the stress changes its sign, beyond noise."""
    return bool(min(stress.max(), -stress.min()) > _REVERSED * abs(stress).max())


def is_cyclic(stress: np.ndarray) -> bool:
    """Whether the first loading is followed by one the other way, and not just by a recoil."""
    later = stress[np.argmax(stress > stress.max() / 2) :]
    return bool((later < -_REVERSED * stress.max()).sum() > 1)


def rows_before_break(strain: np.ndarray, stress: np.ndarray, slope: float) -> int:
    """How many rows precede a loss of load that elastic unloading does not explain."""
    greatest = np.maximum.accumulate(stress)
    unloading = _STEEPEST_UNLOADING * slope * (np.maximum.accumulate(strain) - strain)
    to_come = np.maximum.accumulate(stress[::-1])[::-1]
    is_lost = (stress + unloading < _LOST * greatest) & (to_come < _REGAINED * greatest)
    is_lost[:FEWEST_ROWS] = False
    return int(np.argmax(np.append(is_lost, True)))


def greatest_load(load: np.ndarray) -> tuple[int, bool]:
    """The row of the peak, and whether the load has fallen by the last row, beyond noise."""
    from scipy.ndimage import median_filter  # Slow to import.

    noise, width = noise_level(load), 1
    if noise > _ROUND_OFF * load.max():
        width += 2 * int(_SMOOTHED * len(load) / 2)
    smooth = median_filter(load, width, mode="mirror")
    # The mirror halves the rows at the end, and the peak is the greatest of many noisy values.
    least = 2 * SIGNIFICANT * noise / width**0.5
    near = max(int(np.argmax(smooth)) - width // 2, 0)
    top = near + int(np.argmax(load[near : near + 2 * width - 1]))
    return top, bool(smooth.max() - smooth[-1] > max(least, _ROUND_OFF * load.max()))


def end_of_test(strain: np.ndarray, stress: np.ndarray, slope: float) -> End:
    """Where uniform deformation ends. `slope` is the elastic one."""
    whole = rows_before_break(strain, stress, slope)
    end = End(whole, Cause.BREAK if whole < len(stress) else Cause.NONE)
    strain, stress = strain[:whole], stress[:whole]
    if not is_cyclic(stress):
        return _end_of_loading(strain, stress, slope) or end
    # Cycles are kept whole, unless the last half-cycle goes beyond all others and fails.
    loaded = np.flatnonzero(abs(stress) > _REVERSED * abs(stress).max())
    sign = np.sign(stress[loaded[-1]])
    start = int(loaded[sign * stress[loaded] < 0].max(initial=0)) + 1
    if np.argmax(sign * strain) > start:
        last = _end_of_loading(sign * strain[start:], sign * stress[start:], slope)
        if last and last.cause is Cause.NECK:
            return End(start + last.stop, last.cause)
    return end


def _end_of_loading(strain: np.ndarray, stress: np.ndarray, slope: float) -> End | None:
    strain_noise = SIGNIFICANT * noise_level(strain)
    is_monotonic = (np.diff(strain) >= 0).all()
    furthest = int(np.argmax(strain >= strain.max() - (0 if is_monotonic else strain_noise)))
    if furthest + 1 < FEWEST_ROWS:
        return None
    harmless = _HARMLESS * stress.max() + 2 * SIGNIFICANT * noise_level(stress)
    # Noise, or the step of a coarse record, may hide the last rows of the loading.
    rest = slice(furthest, int(np.argmax(strain)) + 1)
    if np.ptp(stress[rest]) <= harmless or is_monotonic:
        furthest = rest.stop - 1
    top, has_fallen = greatest_load(stress[: furthest + 1])
    # A load that later rises higher had only dipped, as on a yield plateau.
    is_neck = has_fallen and stress[furthest:].max() <= stress[top] + harmless
    if top + 1 == furthest < len(stress) - 1 and has_fallen:
        furthest = top  # The machine reversed between two rows.
    elif is_neck and top + 1 >= FEWEST_ROWS and strain[furthest] - strain[top] > strain_noise:
        return End(top + 1, Cause.NECK)
    change, retreat = stress[furthest:] - stress[furthest], strain[furthest] - strain[furthest:]
    is_elastic = abs(change + slope * retreat).max() <= _HARMLESS * stress.max()
    if is_elastic or (abs(change).max() <= harmless and retreat.max() <= 2 * strain_noise):
        return None
    if change.max() > harmless or change.min() > -harmless:
        return End(furthest + 1, Cause.NO_STRAIN)
    if retreat.max() > -change.min() / slope / _STEEPEST_UNLOADING:
        return End(furthest + 1, Cause.UNLOADING)
    return End(furthest + 1, Cause.HOLD if stress[-1] > _REGAINED * stress.max() else Cause.BREAK)


def yield_peak(plastic_strain: np.ndarray, stress: np.ndarray) -> slice | None:
    """The rows of an upper yield point that stand above the lower yield stress after it."""
    sharp, settled, far = np.searchsorted(
        np.maximum.accumulate(plastic_strain), _YIELD_POINT_STRAINS
    )
    if not 0 < sharp < settled < far:
        return None
    top, lower = int(np.argmax(stress[:sharp])), float(np.median(stress[sharp:settled]))
    least, most = (share * stress[top] for share in _YIELD_DROPS)
    least += SIGNIFICANT * noise_level(stress)
    keeps_falling = lower - np.median(stress[settled:far]) > (stress[top] - lower) / 2
    if keeps_falling or not least < stress[top] - lower < most:
        return None
    below = np.flatnonzero(stress <= lower * (1 + _HARMLESS))
    return slice(int(below[below < top].max(initial=0)) + 1, int(below[below > top].min()))


def raw_end(strain: np.ndarray, stress: np.ndarray) -> End:
    """The end under `raw`: the greatest stress, if tension then falls by a tenth or breaks."""
    whole, top, end = End(len(stress), Cause.NONE), int(np.argmax(stress)), np.argmax(strain)
    retreat = np.maximum.accumulate(strain) - strain
    # After a break the extensometer may read anything, but only a cyclic test reverses the stress.
    judged = retreat if reverses(stress) else retreat[: end + 1]
    if top < FEWEST_ROWS or judged.max() >= 0.1 * strain[end]:
        return whole
    low = 0.9 * stress[top] - 4 * np.median(abs(np.diff(stress, 2)))
    necks = top < end and stress[end] < low
    unloading = _STEEPEST_UNLOADING * initial_slope(strain, stress) * retreat
    breaks = (stress + unloading)[top:].min() < low - 0.4 * stress[top]
    return End(top + 1, Cause.NECK) if necks or breaks else whole
