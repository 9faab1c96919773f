"""Corrects a measured curve as a test engineer would, and notes each correction.

The order matters. The start comes first (toe, offset and the machine's compliance), since the other
steps need the elastic slope. Then come wild readings, slips of the extensometer and an upper yield
point, each of which could pass for the end of the test. Then the end is found, and last the noise
is taken out of the strain of the rows that remain.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

from invopt.calibration import elastic, ending, units
from invopt.calibration.elastic import FEWEST_ROWS
from invopt.calibration.ending import Cause
from invopt.calibration.noise import glitches, reversals, slips, without_noise
from invopt.calibration.properties import PROOF_STRAIN, Properties, proof_stress, yield_plateau
from invopt.errors import InputError

import numpy as np

# Below this share of the known modulus, the initial slope is taken to hold the machine's stretch.
# A column that may be an extensometer's must leave no doubt, since real moduli scatter too.
_SOFT_TRAVEL, _SOFT_STRAIN = 0.99, 0.75
# A slope under this share of the modulus is more likely a wrong unit than a soft machine.
_SOFTEST_MACHINE = 1 / 30
# In cycles an offset touches only the first loading, so this share of the yield strain is ignored.
_NEGLIGIBLE_IN_CYCLES = 0.03
# A load that falls by this share has passed its peak, whatever the true stress does.
_FALLEN = 0.01
# A smaller relative error of the elastic slope is not worth a remark.
_NOTABLE_ERROR = 0.01


class Gauge(Enum):
    """What measured the strain, as far as the column's name tells."""

    EXTENSOMETER = auto()
    CROSSHEAD = auto()
    UNKNOWN = auto()


@dataclass(eq=False)
class Record:
    """All rows of one test, while they are corrected.

    Attributes:
        strain: A ratio. It and the stress, in MPa, are positive in the first loading.
        sign: What to multiply both by to make tension positive.
        is_true: Whether the columns hold true values.
        lines: Each row's line in the file.
        is_fitted: For each row, whether it goes into the fit.
        notices: What was done.
        doubts: Reasons to distrust the result.
    """

    strain: np.ndarray
    stress: np.ndarray
    sign: int
    is_true: bool
    lines: np.ndarray
    is_fitted: np.ndarray
    notices: list[str]
    doubts: list[str]

    def fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The strain and the stress of the rows that are not left out."""
        return self.strain[self.is_fitted], self.stress[self.is_fitted]

    def rows_before_break(self, slope: float) -> np.ndarray:
        """The indices of the fitted rows in which the specimen is still whole."""
        return np.flatnonzero(self.is_fitted)[: ending.rows_before_break(*self.fitted(), slope)]

    def engineering(self) -> tuple[np.ndarray, np.ndarray]:
        """The engineering strain and stress."""
        if not self.is_true:
            return self.strain, self.stress
        stretch = np.exp(self.sign * self.strain)
        return self.sign * (stretch - 1), self.stress / stretch


def correct(
    record: Record, gauge: Gauge, modulus: float | None, max_strain: float | None, converts: bool
) -> Properties:
    """Make every correction that the record needs.

    `modulus` is given if it is known. `converts` says that true values will be made of the result.
    """
    line = _elastic_line(record)
    if line is not None:
        line = _correct_start(record, line, gauge, modulus, converts)
    else:
        _correct_coarse_start(record, gauge, modulus)
    slope = _slope(record, line)
    _leave_out_glitches(record, slope)
    _rejoin_slips(record, slope)
    upper_yield_stress = _leave_out_yield_peak(record, slope) if line else None
    end = _end(record, slope)
    _choose_rows(record, end, max_strain)
    _remove_noise(record, slope, line)
    return replace(_properties(record, line, end), upper_yield_stress=upper_yield_stress)


def take_raw(record: Record, max_strain: float | None) -> Properties:
    """Correct nothing, and end only where a tension test necks deeply or breaks."""
    strain, stress = record.sign * record.strain, record.sign * record.stress
    _choose_rows(record, ending.raw_end(strain, stress), max_strain)
    line = _elastic_line(record)
    offset = elastic.strain_offset(record.strain, record.stress, line) if line else 0.0
    if offset:
        record.notices.append(
            f"The elastic line meets zero stress at a strain of {_percent(record.sign * offset)}, "
            "and the model starts from zero. Nothing is shifted."
        )
    whole = replace(record, strain=record.strain - offset, is_fitted=np.ones(len(strain), bool))
    line = line and replace(line, origin=line.origin - offset)
    return _properties(whole, line, _end(replace(whole, notices=[]), _slope(whole, line)))


def _elastic_line(record: Record) -> elastic.Line | None:
    """The elastic line, or None if the line that was found is the hardening slope."""
    line = elastic.elastic_line(record.strain, record.stress)
    if line and line.excess(record.strain, record.stress)[0] > PROOF_STRAIN + line.tolerance:
        return None
    return line


def _slope(record: Record, line: elastic.Line | None) -> float:
    return line.slope if line else units.initial_slope(*record.fitted())


def _correct_start(
    record: Record, line: elastic.Line, gauge: Gauge, modulus: float | None, converts: bool
) -> elastic.Line | None:
    """Remove the toe, the offset and the machine's compliance. Returns the line that results."""
    strain, stress = record.strain, record.stress
    if elastic.starts_too_late(stress, line):
        record.notices.append(
            f"The first row is already at {record.sign * stress[0]:.4g} MPa, which leaves no "
            "elastic line to find the zero of strain from. Nothing is shifted."
        )
        return None
    if converts:
        # A line in true values is a parabola in engineering ones, which matters for a polymer.
        elastic_strain = np.minimum(abs(stress), line.knee) / max(line.slope, modulus or 0)
        strain = strain - record.sign * 1.5 * elastic_strain**2
        line = elastic.elastic_line(strain, stress) or line
    offset = elastic.strain_offset(strain, stress, line, modulus or 0.0)
    if ending.is_cyclic(stress) and abs(offset) < _NEGLIGIBLE_IN_CYCLES * line.knee / line.slope:
        offset = 0.0
    if offset:
        toe = elastic.toe_rows(strain, stress, line, modulus or 0.0) if offset == line.origin else 0
        record.is_fitted[:toe] = False
        cause = f"The first {toe} rows are slack or a curved toe, and are left out"
        if not toe:
            cause = "It was not zeroed at zero load"
        record.notices.append(
            f"Shifted the strain by {_percent(-record.sign * offset)}, so that the elastic line "
            f"starts from zero. {cause}."
        )
    # An unnamed strain that bends from the start is an extensometer's on a rounded yield.
    is_rounded = gauge is Gauge.UNKNOWN and line.origin < offset - line.tolerance
    compliance = 0.0 if is_rounded else _machine_compliance(line, gauge, modulus)
    if compliance:
        record.notices.append(
            f"Removed the machine's compliance, {compliance:.3g} of strain per MPa, which had "
            f"lowered the elastic slope to {line.slope:.0f} MPa from the given E = {modulus:g} MPa."
            " Any slip of the grips stays, and looks like early yielding."
        )
        if gauge is Gauge.UNKNOWN:
            record.doubts.append(
                "The strain was taken to hold the machine's stretch. If it is an extensometer's, "
                "then the given E or a unit is wrong instead."
            )
    elif gauge is Gauge.CROSSHEAD and modulus is None:
        record.doubts.append(
            "If the strain is from the crosshead's travel, the machine's own stretch makes E too "
            "low. Give the known E with `fix`, and that stretch is removed."
        )
    record.strain = record.strain - offset - compliance * stress
    return replace(line, origin=line.origin - offset, slope=1 / (1 / line.slope - compliance))


def _correct_coarse_start(record: Record, gauge: Gauge, modulus: float | None) -> None:
    """Without an elastic line, only the rows that carry no load show the slack."""
    own = None if gauge is Gauge.CROSSHEAD else modulus
    idle, origin = elastic.coarse_origin(record.strain, record.stress, own)
    if idle:
        record.strain = record.strain - origin
        record.is_fitted[:idle] = record.strain[:idle] == 0
        record.notices.append(
            f"Shifted the strain by {_percent(-record.sign * origin)}, since the first {idle} "
            "row(s) carry no load. Too few rows are elastic to place the zero between two rows."
        )
    if modulus is None and not ending.is_cyclic(record.stress):
        record.doubts.append(
            "The test shows no straight elastic part, so the fitted E may be far off. Hold E at "
            "the material's value with `fix`."
        )
    elif modulus is not None and gauge is Gauge.CROSSHEAD:
        record.doubts.append(
            "The test shows no straight elastic part, so the machine's compliance stays in it."
        )


def _machine_compliance(line: elastic.Line, gauge: Gauge, modulus: float | None) -> float:
    """The machine is a spring in series with the specimen, so their compliances add up."""
    if modulus is None or gauge is Gauge.EXTENSOMETER:
        return 0.0
    soft = _SOFT_TRAVEL if gauge is Gauge.CROSSHEAD else _SOFT_STRAIN
    steepest = line.slope * (1 + elastic.SIGNIFICANT * line.slope_error)
    is_soft = _SOFTEST_MACHINE * modulus < steepest < soft * modulus
    return 1 / line.slope - 1 / modulus if is_soft else 0.0


def _leave_out_glitches(record: Record, slope: float) -> None:
    rows = record.rows_before_break(slope)
    wild = rows[glitches(record.strain[rows], record.stress[rows], slope)]
    if len(wild):
        record.is_fitted[wild] = False
        record.notices.append(
            f"Left out {len(wild)} row(s) with a single wild reading, first on line "
            f"{record.lines[wild[0]]}."
        )


def _rejoin_slips(record: Record, slope: float) -> None:
    if ending.is_cyclic(record.stress):
        return
    rows = record.rows_before_break(slope)
    lost = np.zeros(len(record.strain))
    lost[rows] = slips(record.strain[rows], record.stress[rows], slope)
    if lost.any():
        record.strain = record.strain + np.cumsum(lost)
        record.notices.append(
            f"Added {_percent(lost.sum())} to the strain, which jumps back under a steady load, "
            f"first on line {record.lines[np.argmax(lost > 0)]}, as when an extensometer slips."
        )


def _leave_out_yield_peak(record: Record, slope: float) -> float | None:
    """Returns the upper yield stress, if there is one."""
    if ending.is_cyclic(record.stress):
        return None
    rows = record.rows_before_break(slope)
    strain, stress = record.strain[rows], record.stress[rows]
    if (peak := ending.yield_peak(strain - stress / slope, stress)) is None:
        return None
    record.is_fitted[rows[peak]] = False
    record.notices.append(
        f"Left out the {peak.stop - peak.start} row(s) of an upper yield point at "
        f"{stress[peak].max():.4g} MPa, which no hardening law follows."
    )
    return float(record.engineering()[1][rows][peak].max())


def _end(record: Record, slope: float) -> ending.End:
    """Where uniform deformation ends, among the rows that are still fitted."""
    rows = np.flatnonzero(record.is_fitted)
    stop, cause = ending.end_of_test(*record.fitted(), slope)
    if record.is_true and not ending.is_cyclic(record.stress):
        load = record.engineering()[1][rows[:stop]]
        top, has_fallen = ending.greatest_load(load)
        at_furthest = load[np.argmax(record.strain[rows[:stop]])]
        if cause is Cause.NECK and top + 1 >= FEWEST_ROWS:
            stop = top + 1
        elif has_fallen and at_furthest < (1 - _FALLEN) * load[top]:
            record.notices.append(
                f"These true values imply that the load peaks at a strain of "
                f"{record.strain[rows[top]]:.3g}. If they were converted from engineering values, "
                "they are wrong after that, so end there with `max_strain`."
            )
    return ending.End(int(rows[stop - 1]) + 1, cause)


def _choose_rows(record: Record, end: ending.End, max_strain: float | None) -> None:
    """Leave out the rows after the end of the test, or after the user's limit."""
    stop, why = end.stop, end.cause.value and f", {end.cause.value}"
    if max_strain is None and end.cause is Cause.NECK:
        why += ". To choose the end yourself, give `max_strain`"
    if max_strain is not None:
        # A strain in % that equals the limit may be above it by round-off.
        beyond = abs(record.strain) > max_strain * (1 + 1e-14)
        beyond &= record.is_fitted
        if beyond.any():
            stop, why = int(np.argmax(beyond)), f", before the strain first exceeds {max_strain:g}"
        elif end.cause in (Cause.NONE, Cause.NECK, Cause.BREAK):
            stop = len(beyond)
            why = f". No strain exceeds `max_strain`, which is {100 * max_strain:g} %"
        if (count := record.is_fitted[:stop].sum()) < FEWEST_ROWS:
            raise InputError(f"only {count} row(s) come before `max_strain` = {max_strain:g}.")
        if stop > end.stop:
            why += (
                f". The stress falls after a strain of {record.strain[end.stop - 1]:.3g}, as when "
                "a specimen necks, and those rows are fitted too"
            )
    record.is_fitted[stop:] = False
    lines = record.lines[record.is_fitted]
    record.notices.append(
        f"Fitting {len(lines)} of {len(record.lines)} rows (lines {lines[0]} to {lines[-1]}){why}."
    )


def _remove_noise(record: Record, slope: float, line: elastic.Line | None) -> None:
    strain, stress = record.fitted()
    if (smooth := without_noise(strain, stress, slope)) is None:
        return
    record.strain = record.strain.copy()
    record.strain[record.is_fitted] = smooth
    record.notices.append(
        f"Smoothed the strain, by an RMS of {_percent(np.sqrt(np.mean((smooth - strain) ** 2)))}. "
        "It steps backwards where the stress does not, which is noise and not unloading."
    )
    if line is None or line.slope_error > _NOTABLE_ERROR:
        size = f"by about {100 * line.slope_error:.1g} %" if line else "by over 10 %"
        record.doubts.append(
            f"The noise in the strain leaves the elastic slope uncertain {size}, which the "
            "standard error of E does not show."
        )


def _properties(record: Record, line: elastic.Line | None, end: ending.End) -> Properties:
    strain, stress = record.engineering()
    slope, rows = _slope(record, line), np.arange(len(strain))
    # The rows after `max_strain` count here, but not those of a toe or a yield peak.
    counts = record.is_fitted | (rows > rows[record.is_fitted][-1])
    rows = rows[counts & (rows < end.stop)]
    is_cyclic = ending.is_cyclic(record.stress[rows])
    loading = slice(rows[0], end.stop)
    if is_cyclic:
        turns = rows[reversals(strain[rows], stress[rows], slope)]
        first_turn = turns[stress[turns] > stress[rows].max() / 2].min(initial=rows[-1])
        loading = slice(rows[0], first_turn + 1)
    proof = proof_stress(strain[loading] - stress[loading] / slope, stress[loading])
    found = Properties(line.slope if line else None, proof if line else None)
    if is_cyclic:
        return found
    plateau = yield_plateau(strain[rows] - stress[rows] / slope, stress[rows])
    found = replace(found, yield_point_elongation=plateau if line else None)
    top, has_fallen = ending.greatest_load(stress[rows])
    has_ended = end.cause in (Cause.NECK, Cause.BREAK)
    if end.cause is Cause.NO_STRAIN:
        top, has_fallen = ending.greatest_load(stress)
        return replace(found, tensile_strength=float(stress[top]), passes_peak=has_fallen)
    peak = rows[top]
    passes_peak = has_ended or (has_fallen and strain[rows[-1]] > strain[peak])
    # Rounded readings give a flat top, of which ISO 6892-1 takes the middle.
    level = peak + np.flatnonzero(stress[peak:] == stress[peak])
    return replace(
        found,
        tensile_strength=float(stress[peak]),
        uniform_elongation=float(np.median(strain[level]) if passes_peak else strain[peak]),
        passes_peak=passes_peak,
    )


def _percent(ratio: float) -> str:
    return f"{100 * ratio:.3g} %"
