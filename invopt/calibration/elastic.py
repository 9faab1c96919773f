"""Finds the straight, elastic part of a measured curve, and from it the zero of strain.

A test seldom starts on its elastic line. The grips take up slack, the specimen seats and
straightens, or the extensometer is zeroed under a preload. ASTM E8 and ISO 6892-1 therefore
extend the straight part down to zero stress, and measure all strain from there.

The straight part is searched for among many windows of rows. In each, the strain is regressed on
the stress, and the window with the steepest slope that its rows support beyond doubt is taken.
Curvature and noise both add doubt, so the toe and the knee stay out.

The arrays here are those of a test whose first loading is positive, in any units.
"""

from dataclasses import dataclass
from typing import NamedTuple

from invopt.calibration.units import initial_slope

import numpy as np

# A difference of this many standard deviations is not put down to noise.
SIGNIFICANT = 4.0
# The steepest of thousands of windows is steep by chance, so its slope and its origin must pass
# stricter tests, of this many standard errors.
_SLOPE_Z, _ORIGIN_Z = 5.0, 6.0
# A line and its scatter need this many rows.
FEWEST_ROWS = 3
# The least span of a window, as a share of the yield stress. ISO 6892-1 starts from 10 to 40 %.
_SPAN = 0.25
# A rounded yield leaves less than that. A narrow window counts if its slope is very precise.
_NARROW_SPAN, _NARROW_ROWS, _NARROW_ERROR = 0.04, 5, 0.002
# The yield stress is not known at first, and may be a small share of the greatest stress.
_FIRST_SPAN = 0.1
# Where windows may begin and end, as shares of the greatest stress.
_LEVELS = np.union1d(np.linspace(0, 1, 51), np.geomspace(0.005, 0.3, 30))
# A fall of the stress by this share of its greatest value ends the first loading.
_UNLOADING = 0.2
# An error of this share of the strain at yield changes E by under 1 %.
_NEGLIGIBLE = 0.005
# A curve that starts above this share of its yield stress has too little of its elastic line.
_GREATEST_PRELOAD = 0.45
# No preload strains a specimen more than this, so a line that implies it is the hardening's.
_GREATEST_PRELOAD_STRAIN = 0.025
# A strain that was zeroed under load starts below this share of the elastic strain of that load.
_ZEROED = 0.1
# Nor is a line elastic if it starts above this share of the stress and the curve never leaves it.
_HARDENING_START = 0.1
# An extensometer is stuck while it shows less than this share of the elastic strain.
_STUCK = 0.1
# A toe carries less than this share of the stress that an elastic specimen would.
_SOFT_TOE = 0.88
# Rows without load stay under this share of the greatest stress, however noisy they are.
_IDLE = 0.03
# In a coarse record, a row has yielded if the next gains under this share of what it gained.
_YIELDED = 0.15
# A line whose slope has a greater relative error says nothing about the modulus.
_USABLE_ERROR = 0.1


@dataclass(frozen=True)
class Line:
    """The elastic line: stress = slope (strain - origin).

    Attributes:
        slope_error: The standard error of the slope, as a share of it.
        origin_error: The standard error of the origin.
        scatter: The standard deviation of the strain about the line.
        noise: The part of that which is not curvature. The noise of the stress counts too.
        start: The first row of the straight part.
        knee: An approximate yield stress, at which the plastic strain equals the elastic strain.
    """

    slope: float
    origin: float
    slope_error: float
    origin_error: float
    scatter: float
    noise: float
    start: int
    knee: float

    @property
    def tolerance(self) -> float:
        """The least strain by which a single row is surely off the line."""
        return max(SIGNIFICANT * self.noise, _NEGLIGIBLE * self.knee / self.slope)

    def excess(self, strain: np.ndarray, stress: np.ndarray) -> np.ndarray:
        """The strain beyond the line, which after yield is the plastic strain."""
        return strain - self.origin - stress / self.slope


class Regressions(NamedTuple):
    """strain = origin + compliance * stress, with one entry for each window of rows."""

    compliance: np.ndarray
    origin: np.ndarray
    compliance_error: np.ndarray
    origin_error: np.ndarray
    scatter: np.ndarray

    def steepest(self, allowed: np.ndarray | bool = True) -> int | None:
        """The window with the least upper confidence limit of its compliance."""
        rows = np.flatnonzero(allowed & (self.compliance > self.compliance_error))
        limits = self.compliance[rows] + _SLOPE_Z * self.compliance_error[rows]
        return int(rows[np.argmin(limits)]) if len(rows) else None


def noise_level(values: np.ndarray) -> float:
    """The standard deviation of white noise on a smooth record, from its second differences."""
    if len(values) < FEWEST_ROWS:
        return 0.0
    median_of_unit_noise = 0.6745 * 6**0.5
    return float(np.median(abs(np.diff(values, 2)))) / median_of_unit_noise


def regress(
    strain: np.ndarray, stress: np.ndarray, starts: np.ndarray, stops: np.ndarray, noise: float
) -> Regressions:
    """Fit a line to the rows start:stop of each window. `noise` is the least scatter to assume.

    Noise in the stress would bias ordinary least squares, so the mean stress of each row's two
    neighbours is the instrumental variable. Residuals that run in waves count as fewer rows, by
    the Durbin-Watson statistic, so that a long curved window does not pass for a precise one.
    """

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.append(0, np.cumsum(values))
        return sums[stops - (len(strain) - len(values))] - sums[starts]

    def moment(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return total(a * b) - total(a) * total(b) / count

    count, e, s = stops - starts, strain - strain[0], stress
    instrument = np.concatenate([s[:1], (s[:-2] + s[2:]) / 2, s[-1:]])
    de, ds = np.diff(e), np.diff(s)
    with np.errstate(divide="ignore", invalid="ignore"):
        c, spread = moment(instrument, e) / moment(instrument, s), moment(s, s)
        squares = np.maximum(moment(e, e) - 2 * c * moment(e, s) + c**2 * spread, 0)
        steps = total(de * de) - 2 * c * total(de * ds) + c**2 * total(ds * ds)
        durbin_watson = np.clip(np.nan_to_num(steps / squares, nan=2.0), 0, 2)
        independent = np.maximum(count * durbin_watson / (4 - durbin_watson), 2)
        scatter = np.sqrt(np.maximum(squares / (count - 2), noise**2))
        # Few rows may scatter little by chance. This follows the tail of Student's t.
        of_mean = scatter * (1 + _SLOPE_Z / (count - 2)) / np.sqrt(independent)
        error, mean = of_mean * np.sqrt(count / spread), total(s) / count
        origin_error = np.hypot(error * mean, of_mean)
        origin = strain[0] + total(e) / count - c * mean
    return Regressions(c, origin, error, origin_error, scatter)


def first_loading(stress: np.ndarray) -> np.ndarray:
    """The rows up to the first large unloading or the greatest stress, without small loops."""
    greatest = np.maximum.accumulate(stress)
    is_unloaded = greatest - stress > _UNLOADING * greatest[-1]
    has_ended = np.append(is_unloaded & (greatest > greatest[-1] / 2), True)
    end = np.argmax(stress[: np.argmax(has_ended)]) + 1
    return np.flatnonzero(~is_unloaded[:end])


def elastic_line(strain: np.ndarray, stress: np.ndarray) -> Line | None:
    """The steepest straight part of the first loading, or None if too few rows are elastic."""
    rows = first_loading(stress)
    line = _search(strain, stress, rows, _FIRST_SPAN, 0.0)
    if line is None:
        return None
    below_knee = rows[: np.argmax(stress[rows] >= line.knee) + 1]
    line = _search(strain, stress, below_knee, _SPAN, 1 / line.slope, rows) or line
    above_start = line.slope * (line.excess(strain[:1], stress[:1])[0] - line.tolerance)
    yields = line.excess(strain, stress).max() > line.knee / line.slope
    is_hardening = above_start > (_GREATEST_PRELOAD if yields else _HARDENING_START) * line.knee
    return None if is_hardening else line


def approximate_slope(strain: np.ndarray, stress: np.ndarray) -> float:
    """The elastic slope, in any units, also of a curve that has too few rows for a line."""
    line, chord = elastic_line(strain, stress), initial_slope(strain, stress)
    return line.slope if line and line.slope > chord / 2 else chord


def _search(
    strain: np.ndarray,
    stress: np.ndarray,
    rows: np.ndarray,
    least_span: float,
    compliance: float,
    loading: np.ndarray | None = None,
) -> Line | None:
    """The best window among `rows`. A known `compliance` sharpens the estimate of the noise."""
    e, s = strain[rows], stress[rows]
    if len(rows) < FEWEST_ROWS or (top := s.max()) <= 0:
        return None
    reached = np.maximum.accumulate(s)
    passed = np.searchsorted(reached, _LEVELS * top)
    edges = np.union1d(passed, np.maximum(passed - 1, 0))
    first, last = (edges[i] for i in np.triu_indices(len(edges), 1))
    # The toe may pass for noise in the lower rows, and the knee in the upper ones.
    height = (reached - s[0]) / max(top - s[0], np.finfo(float).eps)
    bands = [(e - compliance * s)[(low <= height) & (height <= low + 0.5)] for low in (0, 0.4)]
    levels = [noise_level(band) for band in bands if len(band) >= _NARROW_ROWS] or [0.0]
    least = float(np.clip(compliance * noise_level(stress), min(levels), max(levels)))
    fits = regress(e, s, first, last + 1, least)
    span, count = reached[last] - reached[first], last + 1 - first
    is_precise = (count >= _NARROW_ROWS) & (fits.compliance_error < _NARROW_ERROR * fits.compliance)
    is_narrow = is_precise & (span >= np.maximum(_NARROW_SPAN * top, _SPAN * reached[last]))
    is_usable = (count >= FEWEST_ROWS) & (fits.compliance_error < _USABLE_ERROR * fits.compliance)
    is_usable &= e[last] > e[first]  # A frozen extensometer gives a perfect, upright line.
    best = fits.steepest(is_usable & ((span >= least_span * top) | is_narrow))
    if best is None:
        return None
    c, origin, error, origin_error, scatter = (float(values[best]) for values in fits)
    later = (rows if loading is None else loading)[last[best] :]
    has_yielded = np.append(strain[later] - origin > 2 * c * stress[later], True)
    knee = float(stress[later[: np.argmax(has_yielded) + 1]].max())
    noise = min(noise_level((e - c * s)[first[best] : last[best] + 1]), scatter)
    noise = max(noise, c * noise_level(stress))
    return Line(
        1 / c, origin, error / c, origin_error, scatter, noise, int(rows[first[best]]), knee
    )


def strain_offset(
    strain: np.ndarray, stress: np.ndarray, line: Line, modulus: float = 0.0
) -> float:
    """What to subtract from the strain, as a ratio, so that the curve starts from zero.

    It is 0 unless the offset is beyond doubt. A start that is stiffer than the line is kept, since
    early yielding looks the same: the first row then places the origin. Only a strain that stands
    still or goes backwards cannot be the material's. `modulus` is the specimen's own, if known.
    """
    if starts_too_late(stress, line):
        return 0.0
    yield_strain, one_row = line.knee / max(line.slope, modulus), line.tolerance
    first_row_origin = float(strain[0] - stress[0] / line.slope)
    run, rise = (values[: line.start + 1] - values[0] for values in (strain, stress))
    expected = np.maximum(rise, 0) / line.slope
    was_stuck = ((run < _STUCK * expected) & (expected - run > SIGNIFICANT * one_row)).any()
    if first_row_origin > line.origin + one_row and not was_stuck:
        origin, doubt = first_row_origin, one_row
    else:
        origin, doubt = line.origin, max(_ORIGIN_Z * line.origin_error, _NEGLIGIBLE * yield_strain)
    no_load = max(_NEGLIGIBLE * line.knee, SIGNIFICANT * noise_level(stress[first_loading(stress)]))
    if stress[0] > no_load and strain[0] < _ZEROED * stress[0] / line.slope + one_row / 2:
        # A load without strain already points to a preload, so half the evidence is enough.
        doubt = max(doubt / 2, _NEGLIGIBLE * yield_strain)
    elif origin < 0 and strain[0] > -one_row and not was_stuck:
        return 0.0
    if abs(origin) <= doubt:
        return 0.0
    if origin < 0 or first_row_origin > one_row:
        return origin
    # True and engineering values bend a line by about the square of its strain, which is no toe.
    gap = origin - first_row_origin
    rise = np.interp(strain[0] + gap, np.maximum.accumulate(strain), stress) - stress[0]
    is_soft = rise < _SOFT_TOE * line.slope * gap
    return origin if is_soft or origin > 2 * yield_strain**2 else 0.0


def coarse_origin(
    strain: np.ndarray, stress: np.ndarray, modulus: float | None
) -> tuple[int, float]:
    """For a record with too few rows for a line: its rows without load, and where loading begins.

    That is between the last of those and the next row. The next is taken to be elastic.
    """
    no_load = min(
        _NEGLIGIBLE * stress.max() + SIGNIFICANT * noise_level(stress), _IDLE * stress.max()
    )
    loaded = int(np.argmax(stress > _IDLE * stress.max()))
    idle = np.flatnonzero(stress[:loaded] <= no_load)
    if len(idle) == 0 or (last := int(idle[-1])) + 2 >= len(stress):
        return 0, 0.0
    run, rise = (np.diff(values[last : last + 3]) for values in (strain, stress))
    strain_noise = SIGNIFICANT * noise_level(strain)
    if not (run > 0).all() or abs(strain[last]) < max(run[0] / 2, strain_noise):
        return 0, 0.0
    slope = max(*(rise / run), modulus or 0.0)
    origin = strain[last + 1] - stress[last + 1] / slope
    # A row that is nearly as high as the next has yielded, and so cannot place the origin.
    has_yielded = rise[1] < _YIELDED * rise[0]
    return last + 1, float(strain[last] if has_yielded else origin)


def starts_too_late(stress: np.ndarray, line: Line) -> bool:
    """Whether the record begins so far up that its first slope may not be elastic."""
    most = min(_GREATEST_PRELOAD * line.knee, _GREATEST_PRELOAD_STRAIN * line.slope)
    return bool(abs(stress[0]) > most)


def toe_rows(strain: np.ndarray, stress: np.ndarray, line: Line, modulus: float = 0.0) -> int:
    """How many rows come before the curve joins its line. `modulus` is the specimen's own."""
    tolerance = max(_NEGLIGIBLE * line.knee / max(line.slope, modulus), SIGNIFICANT * line.scatter)
    off_line = np.flatnonzero(abs(line.excess(strain, stress)[: line.start]) > tolerance)
    if len(off_line) == 0:
        return 0
    # Noise hides the last part of a toe, but then the straight part begins only after it.
    is_noisy = SIGNIFICANT * line.scatter >= tolerance
    return line.start if is_noisy else int(off_line[-1]) + 1
