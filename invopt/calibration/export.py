"""Writes a fitted material as a table of flow stress, and as an Abaqus card."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from numbers import Real

from invopt.calibration.curves import Curve, to_true
from invopt.calibration.law import back_stresses, flow_stress, yield_stress
from invopt.calibration.units import without_accents
from invopt.errors import InputError

import numpy as np

# Straight lines between a table's rows stay within this share of the fitted stress.
_TABLE_ERROR = 5e-4
# The plastic strains that a table's rows are chosen from, as shares of the greatest.
_CANDIDATES = np.union1d(np.linspace(0, 1, 1001), np.geomspace(1e-6, 1, 1001).round(9))
# A plastic strain under this share of the elastic one only follows the noise of a brittle test.
_NO_YIELD = 0.02
# Abaqus reads eight values from a data line, and Abaqus/CAE 38 characters of a name.
_VALUES_PER_LINE, _LONGEST_NAME = 8, 38
_COMMENT_WIDTH = 76


def plastic_reach(parameters: Mapping[str, float], curves: Sequence[Curve]) -> float:
    """The greatest accumulated plastic strain in any of the tests, or 0 if none yields."""
    plastic = (curve.strain - curve.fitted / parameters["E"] for curve in curves)
    reach = max(float(abs(np.diff(strain, prepend=0)).sum()) for strain in plastic)
    elastic = max(abs(curve.fitted).max() for curve in curves) / parameters["E"]
    return reach if reach > _NO_YIELD * elastic else 0.0


def conversion_sign(parameters: Mapping[str, float], curves: Sequence[Curve]) -> int:
    """1 or -1 if a fit to engineering values in tension or compression can be made true, else 0."""
    signs = {0 if curve.reverses or curve.kind == "true" else curve.sign for curve in curves}
    return signs.pop() if len(signs) == 1 and not back_stresses(parameters) else 0


def flow_curve(parameters: Mapping[str, float], curves: Sequence[Curve]) -> np.ndarray:
    """Rows of plastic strain and true stress in monotonic loading, as far as the tests went."""
    modulus, reach = parameters["E"], plastic_reach(parameters, curves)
    if not reach:
        return np.zeros((0, 2))
    if back_stresses(parameters):  # Many cycles say little about one long pull.
        reach = min(reach, max(float(np.ptp(curve.strain)) for curve in curves))
    plastic = reach * _CANDIDATES
    stress = flow_stress(parameters, plastic)
    if sign := conversion_sign(parameters, curves):
        strain, stress = sign * to_true(sign * np.array([plastic + stress / modulus, stress]))
        # The two measures disagree on where yielding starts, by the square of the elastic strain.
        converted = np.maximum.accumulate(strain - stress / modulus)
        is_valid = np.isfinite(converted)
        if not converted[is_valid][-1] > 0:
            return np.array([[0.0, stress[is_valid][-1]]])
        plastic = converted[is_valid][-1] * _CANDIDATES
        stress = np.interp(plastic, converted[is_valid], stress[is_valid])
    return _thinned(plastic, stress)


def _thinned(plastic: np.ndarray, stress: np.ndarray) -> np.ndarray:
    """As few rows as straight lines between them allow, by adding the worst row in turn."""
    rows = np.array([0, len(plastic) - 1])
    while True:
        error = abs(np.interp(plastic, plastic[rows], stress[rows]) - stress) / abs(stress)
        if not error.max() > _TABLE_ERROR:
            return np.column_stack([plastic[rows], stress[rows]])
        rows = np.union1d(rows, [np.argmax(error)])


def abaqus_card(
    parameters: Mapping[str, float],
    curves: Sequence[Curve],
    name: str,
    poisson: float,
    warnings: Sequence[str] = (),
) -> str:
    """The keywords that define the material in an Abaqus input file, after some comments."""
    check_poisson(poisson)
    remarks = [
        f"Fitted by invopt to {', '.join(curve.name for curve in curves)}.",
        *(f"WARNING: {warning}" for warning in warnings),
        "Stresses and moduli are in MPa, so the model must be in N and mm.",
        f"Poisson's ratio is not measured by these tests: {poisson:g} is assumed.",
    ]
    lines = [f"*Material, name={abaqus_name(name)}", "*Elastic", *_data([parameters["E"], poisson])]
    if not (reach := plastic_reach(parameters, curves)):
        return _card([*remarks, "The fitted material never yields in these tests."], lines)
    remarks.append(describe_measure(parameters, curves))
    if not (backs := back_stresses(parameters)):
        table = flow_curve(parameters, curves)
        return _card([*remarks, _beyond(table)], [*lines, "*Plastic", *_rows(table)])
    initial = float(yield_stress(parameters, np.zeros(1))[0])
    lines += [
        f"*Plastic, hardening=COMBINED, data type=PARAMETERS, number backstresses={len(backs)}",
        *_data([initial, *np.ravel(backs)]),
    ]
    parts = {"K", "S", "A", "L"} & parameters.keys()
    if parts == {"S"}:
        lines += [
            "*Cyclic Hardening, parameters",
            *_data([initial, *(parameters[n] for n in "SD")]),
        ]
    elif parts:
        table = _thinned(reach * _CANDIDATES, yield_stress(parameters, reach * _CANDIDATES))
        remarks.append(_beyond(table))
        lines += ["*Cyclic Hardening", *_rows(table)]
    return _card(remarks, lines)


def describe_measure(parameters: Mapping[str, float], curves: Sequence[Curve]) -> str:
    """Whether the exported stresses are true ones, and why."""
    if any(curve.kind == "true" for curve in curves):
        return "The values are true stress and true plastic strain, as fitted."
    if conversion_sign(parameters, curves):
        unnamed = any(not curve.kind for curve in curves)
        return (
            f"The fit {'is taken to be' if unnamed else 'is'} in engineering values, and was "
            "converted to true stress and true plastic strain."
        )
    reach = max(float(abs(curve.strain).max()) for curve in curves)
    return (
        "The values are as fitted, and were not converted. If the tests hold engineering values, "
        f"the stresses are up to {100 * reach:.2g} % off: then fit again in true stress."
    )


def check_poisson(poisson: object) -> None:
    if not isinstance(poisson, Real) or not -1 < float(poisson) < 0.5:
        raise InputError(f"`poisson` must lie between -1 and 0.5, but is {poisson!r}.")


def abaqus_name(name: str) -> str:
    """A label that Abaqus accepts: letters, digits and underscores, beginning with a letter."""
    label = re.sub(r"[^A-Za-z0-9]+", "_", _ascii(name)).strip("_")
    # Abaqus keeps names that begin with ABQ_ for its own materials.
    if not re.match(r"(?!ABQ_)[A-Z]", label.upper()):
        label = f"Material_{label}"
    return label[:_LONGEST_NAME].rstrip("_")


def _beyond(table: np.ndarray) -> str:
    return (
        f"The tests end at a plastic strain of {table[-1, 0]:.3g}. Beyond the table's last row, "
        "Abaqus holds its stress constant."
    )


def _card(remarks: Sequence[str], lines: Sequence[str]) -> str:
    wrapped = [line for text in remarks for line in textwrap.wrap(_ascii(text), _COMMENT_WIDTH)]
    return "\n".join([*(f"** {line}" for line in wrapped), *lines, ""])


def _rows(table: np.ndarray) -> list[str]:
    """Abaqus wants the stress first."""
    return [line for row in table for line in _data(row[::-1].tolist())]


def _data(values: Sequence[float]) -> list[str]:
    starts = range(0, len(values), _VALUES_PER_LINE)
    return [", ".join(f"{v:#.7g}" for v in values[i : i + _VALUES_PER_LINE]) for i in starts]


def _ascii(text: str) -> str:
    """Printable ASCII on one line, so that a file's name cannot start a keyword."""
    return re.sub(r"[^ -~]", "?", without_accents(str(text)))
