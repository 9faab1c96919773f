"""Turns the files of tests into the curves that are fitted."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any

from invopt.calibration import ending
from invopt.calibration.corrections import Record, correct, take_raw
from invopt.calibration.properties import Properties
from invopt.calibration.reading import Reading
from invopt.calibration.sources import File, read_test
from invopt.errors import InputError

import numpy as np
from mpi4py import MPI

# Beyond this strain, true and engineering stress differ by more than the same share.
_SMALL_STRAIN = 0.05
_no_points = partial(np.zeros, (2, 0))


@dataclass(eq=False)
class Curve:
    """One test. Tension is positive, strains are ratios and stresses are in MPa.

    Attributes:
        source: The file, and the sheet of a workbook.
        strain: That of the rows which are fitted, after all corrections, as is `stress`.
        kind: "true", "engineering", or "" if the file does not say.
        notices: What was found, inferred, corrected, converted and left out.
        fitted: The calibrated material's stress at each of these rows.
        properties: Rp0.2, the tensile strength and the others that the test shows without a fit.
        doubts: Reasons to distrust the curve.
        left_out: The strain and the stress of the other rows, as an array of two rows.
        uncorrected: The strain and the stress of all rows, if the strain was corrected.
    """

    source: str
    strain: np.ndarray = field(repr=False)
    stress: np.ndarray = field(repr=False)
    kind: str
    notices: list[str]
    fitted: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    properties: Properties = field(default_factory=Properties)
    doubts: list[str] = field(default_factory=list)
    left_out: np.ndarray = field(default_factory=_no_points, repr=False)
    uncorrected: np.ndarray = field(default_factory=_no_points, repr=False)

    @property
    def name(self) -> str:
        """The file's name, without its folder."""
        return os.path.basename(self.source)

    @property
    def rms_error(self) -> float:
        """The root mean square of the fitted less the measured stress, in MPa."""
        return float(np.sqrt(np.mean((self.fitted - self.stress) ** 2)))

    @property
    def reverses(self) -> bool:
        """Whether the stress changes its sign, as in a cyclic test."""
        return ending.reverses(self.stress)

    @property
    def sign(self) -> int:
        """1 if the first loading is tension, and -1 if it is compression."""
        return ending.direction(self.stress)

    def describe(self) -> str:
        """The file, and a line for each of its `notices`."""
        return "\n  ".join([self.source, *self.notices])


def read_curves(
    files: File | Sequence[File],
    options: Mapping[str, Any],
    *,
    true: bool,
    modulus: float | None,
    is_modulus_known: bool = False,
    raw: bool = False,
    layout: Mapping[str, Any] | None = None,
    comm: MPI.Comm = MPI.COMM_SELF,
) -> list[Curve]:
    """Read and correct each test.

    Args:
        files: Paths or tables.
        options: Those of `calibrate` for the data: one value for all files, or a list.
        true: Convert to true values.
        modulus: A value of E, which helps to settle units.
        is_modulus_known: Whether that value is fixed, and so shows the machine's compliance.
        raw: Make no corrections.
        layout: Options of `read_table`.
        comm: The ranks that read the files together.
    """
    listed = list(files) if isinstance(files, Sequence) and not isinstance(files, str) else [files]
    if not listed:
        raise InputError("There is no file to fit.")
    curves = []
    for file, own in zip(listed, _for_each(options, len(listed)), strict=True):
        table, specimen = read_test(file, layout or {}, comm)
        try:
            reading = Reading(table, specimen, own, true)
            record, limit = reading.record(modulus, raw), _limit(own["max_strain"])
            as_read = record.strain
            if raw:
                properties = take_raw(record, limit)
            else:
                known = modulus if is_modulus_known else None
                properties = correct(
                    record, reading.gauge, known, limit, true and reading.kind != "true"
                )
            record.doubts += reading.doubts_on_modulus(record, modulus)
            curves.append(_curve(reading, record, as_read, properties, true))
        except InputError as error:
            named = str(error).startswith(table.source)
            raise InputError(str(error) if named else f"{table.source}: {error}") from None
    if {"true", "engineering"} <= (kinds := {c.kind: c.source for c in curves}).keys():
        raise InputError(
            f"{kinds['true']} holds true values and {kinds['engineering']} engineering ones. "
            "Convert these with `true_stress`."
        )
    return curves


def _for_each(options: Mapping[str, Any], count: int) -> list[dict[str, Any]]:
    """The options of each file."""
    columns = {}
    for name, value in options.items():
        values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
        if len(values) not in (1, count):
            raise InputError(
                f"`{name}` has {len(values)} values for {count} file(s). Give one for all, "
                "or one for each."
            )
        columns[name] = values * (count // len(values))
    return [{name: values[index] for name, values in columns.items()} for index in range(count)]


def _limit(max_strain: Any) -> float | None:
    if max_strain is None:
        return None
    if not isinstance(max_strain, Real) or not 0 < float(max_strain) < np.inf:
        raise InputError(f"`max_strain` must be a positive number, but is {max_strain!r}.")
    return float(max_strain)


def _curve(
    reading: Reading, record: Record, as_read: np.ndarray, properties: Properties, true: bool
) -> Curve:
    """The corrected record with tension positive, and in true values if these are asked for."""
    points = record.sign * np.array([record.strain, record.stress])
    uncorrected = record.sign * np.array([as_read, record.stress])
    strain, kind = points[0, record.is_fitted], reading.kind
    if true and kind != "true":
        if strain.min() <= -1:
            raise InputError(f"an engineering strain of {strain.min():g} has no true value.")
        is_pushed = record.sign < 0 and not ending.reverses(record.stress[record.is_fitted])
        record.notices.append(
            "Converted to true strain ln(1 + e) and true stress s (1 + e), with "
            + ("e and s negative in compression." if is_pushed else "tension positive.")
        )
        points, uncorrected, kind = to_true(points), to_true(uncorrected), "true"
    elif kind != "true" and abs(strain).max() > _SMALL_STRAIN:
        record.notices.append(
            f"The strain reaches {abs(strain).max():.2g}. If these are engineering values, "
            "convert them with `true_stress`."
        )
    strain, stress = np.ascontiguousarray(points[:, record.is_fitted])
    return Curve(
        *(reading.table.source, strain, stress, kind, record.notices),
        properties=properties,
        doubts=record.doubts,
        left_out=points[:, ~record.is_fitted],
        uncorrected=_no_points() if np.array_equal(as_read, record.strain) else uncorrected,
    )


def to_true(points: np.ndarray) -> np.ndarray:
    """True strain and stress from engineering ones, at constant volume. NaN beyond -100 %."""
    strain, stress = np.where(points[0] > -1, points, np.nan)
    return np.array([np.log1p(strain), stress * (1 + strain)])
