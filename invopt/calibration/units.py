"""The units of a test's columns: those that are stated, and those inferred from the numbers."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any, Literal

from invopt.errors import InputError

import numpy as np

_POUND, _SQUARE_INCH, _KILOGRAM = 4.4482216152605, 645.16, 9.80665
_PSI = _POUND / _SQUARE_INCH
_RATIOS = {"1": 1.0, "-": 1.0, "mm/mm": 1.0, "m/m": 1.0, "in/in": 1.0, "strain": 1.0, "ε": 1.0}
_MILLIONTHS = dict.fromkeys(["microstrain", "um/m", "uε", "ue", "ustrain", "uin/in"], 1e-6)
_POUNDS = {"lbf": _POUND, "lb": _POUND, "lbs": _POUND, "kip": 1e3 * _POUND, "kips": 1e3 * _POUND}
_STRESSES = {"Pa": 1e-6, "kPa": 1e-3, "MPa": 1.0, "GPa": 1e3, "psi": _PSI, "ksi": 1e3 * _PSI}
_PER_AREA = {"N/mm2": 1.0, "N/m2": 1e-6, "kN/mm2": 1e3, "lbf/in2": _PSI, "kgf/mm2": _KILOGRAM}
_FORCES = {"N": 1.0, "kN": 1e3, "daN": 10.0, "MN": 1e6, "mN": 1e-3, "kgf": _KILOGRAM}
_LENGTHS = {"mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3, "in": 25.4, "inch": 25.4}
# Other spellings, in lower case and without spaces.
_SPELT = {
    "newtons?": "N",
    "kilonewtons?": "kN",
    "millimet(?:er|re)s?": "mm",
    "microns?": "um",
    "inches": "in",
    r"sq\.?in\.?|inch(?:es)?2": "in2",
    r"sq\.?mm": "mm2",
    "\u2030": "mm/m",
}
# Each in plain ratios, MPa, N, mm^2 or mm.
UNITS = {
    "strain": {"%": 0.01, "percent": 0.01, "pct": 0.01, "mm/m": 1e-3, **_RATIOS, **_MILLIONTHS},
    "stress": _STRESSES | _PER_AREA,
    "force": _FORCES | _POUNDS,
    "area": {"mm2": 1.0, "cm2": 100.0, "m2": 1e6, "in2": _SQUARE_INCH},
    "length": _LENGTHS,
}
# The units that one is most often mistaken for.
COMMON = {
    "strain": ("mm/mm", "%", "microstrain"),
    "stress": ("MPa", "Pa", "kPa", "GPa", "psi", "ksi"),
    "force": ("N", "kN", "lbf"),
    "length": ("mm", "m", "in", "um"),
}
# Generous limits for a metal: its modulus in MPa, and its strength over its modulus.
_MODULI, _ELASTIC_STRAINS = (8e3, 8e5), (1.5e-4, 1.5e-2)
# A slope within this factor of a modulus agrees with it. MPa and ksi are 6.9 apart, so a factor
# under the root of that, 2.6, tells them apart.
NEAR = 2.0
# In MPa: the moduli of steel, titanium or copper, and aluminium, and the greatest of any solid.
_USUAL_MODULI, _DIAMOND = (2e5, 1.15e5, 7e4), 1.2e6
# A material that is softer than any metal has its strength over its modulus in this range.
_POLYMER_STRAINS = (0.004, 0.06)


def factor(quantity: str, unit: str) -> float | None:
    """What to multiply by, or None if the unit is not one of this quantity."""
    plain = unicodedata.normalize("NFKC", unit).replace("\u03bc", "u").replace("\u2013", "-")
    plain = re.sub(r"[\s^]|\*\*|(?<=-)-", "", plain)
    plain = next((to for name, to in _SPELT.items() if re.fullmatch(name, plain.lower())), plain)
    known = UNITS[quantity]
    alike = {size for name, size in known.items() if name.lower() == plain.lower()}
    return known.get(plain, alike.pop() if len(alike) == 1 else None)


def without_accents(text: str, form: Literal["NFD", "NFKD"] = "NFKD") -> str:
    return "".join(c for c in unicodedata.normalize(form, text) if not unicodedata.combining(c))


def is_ratio(unit: str) -> bool:
    """Whether this is a unit of strain, and not just a mark that there is no unit."""
    return bool(unit.strip("-\u2013") and factor("strain", unit))


def number_and_unit(option: str, quantity: str, given: Any) -> tuple[float, str]:
    """Split a number, or a text such as "0.049 in2". The unit is a known one, or ""."""
    found = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", str(given))
    if (
        not found
        or not 0 < float(found[1]) < np.inf
        or (found[2] and not factor(quantity, found[2]))
    ):
        raise InputError(
            f"`{option}` must be a positive number, alone or with one of the units "
            f"{', '.join(UNITS[quantity])}, but is {given!r}."
        )
    return float(found[1]), found[2]


def area_in_mm2(area: Any, force_unit: str) -> float:
    """From a number in mm^2, or a text such as "0.049 in2"."""
    size, unit = number_and_unit("area", "area", area)
    if not unit and force_unit.lower() in _POUNDS:
        raise InputError(
            f"the force is in {force_unit}, so give `area` with its unit: {area}in2 or {area}mm2."
        )
    return size * (factor("area", unit) or 1.0)


def initial_slope(strain: np.ndarray, stress: np.ndarray) -> float:
    """The steepest chord from the first row to where the stress first passes a few levels."""
    rise, run = stress - stress[0], strain - strain[0]
    rows = [np.argmax(abs(rise) >= level * abs(rise).max()) for level in (0.2, 0.3, 0.4, 0.5, 1)]
    return max((float(rise[row] / run[row]) for row in rows if run[row]), default=0.0)


def inferred_strain_unit(strain: np.ndarray, elastic_strain: float) -> tuple[str, str]:
    """The only unit that suits the numbers, and why."""
    low, high = _ELASTIC_STRAINS
    evidence = f"the greatest stress over the initial slope is {elastic_strain:.2g}"
    if elastic_strain < high and abs(strain).max() < 2:
        return "mm/mm", f"{evidence}, which is too little to be in %"
    # A soft specimen or machine looks like a metal in %, unless its strains would exceed 200 %.
    for unit in ("%", "microstrain"):
        if abs(strain).max() >= 2 and low <= elastic_strain * UNITS["strain"][unit] <= high:
            return unit, f"{evidence}, and the strain reaches {abs(strain).max():.3g}"
    raise InputError(
        "the strain has no unit, and its numbers do not settle one. Give `strain_unit`, such as "
        "mm/mm or %."
    )


def inferred_stress_unit(slope: float, peak: float, modulus: float | None) -> tuple[str, str]:
    """The only unit in which the initial slope is a metal's modulus, or near the given one."""
    low, high = _MODULI if modulus is None else (modulus / NEAR, modulus * NEAR)
    possible = [unit for unit, size in _STRESSES.items() if low <= slope * size <= high]
    readings = " or ".join(f"{slope * _STRESSES[u] / 1e3:.3g} GPa if it is {u}" for u in possible)
    # Strain that holds the machine's own stretch makes MPa look like ksi.
    if len(possible) == 1 and peak / slope <= _ELASTIC_STRAINS[1]:
        goal = "a metal's modulus" if modulus is None else f"near the given E = {modulus:g} MPa"
        gigapascals = slope * _STRESSES[possible[0]] / 1e3
        return possible[0], f"only then is the initial slope, {gigapascals:.3g} GPa, {goal}"
    raise InputError(
        "the stress has no unit, and its numbers do not settle one"
        + (f": the initial slope is {readings}" if readings else "")
        + ". Give `stress_unit`, such as MPa or ksi."
    )


def unlikely_modulus(
    slope: float, strength: float, mistakes: Mapping[str, tuple[float, float]]
) -> str:
    """A warning if no usual material has this modulus and yield stress, in MPa. Otherwise "".

    `mistakes` are those that the user may have made with units, each with the factors of the strain
    and of the stress that would put it right. The one that best gives a metal is named.
    """
    is_polymer = slope < _MODULI[0] and _POLYMER_STRAINS[0] < strength / slope < _POLYMER_STRAINS[1]
    if is_polymer or _MODULI[0] <= slope <= _MODULI[1]:
        return ""
    moduli = {
        mistake: slope * of_stress / of_strain
        for mistake, (of_strain, of_stress) in mistakes.items()
        if _ELASTIC_STRAINS[0] < of_strain * strength / slope < _ELASTIC_STRAINS[1]
    }
    distances = {
        s: min(abs(np.log(E / usual)) for usual in _USUAL_MODULI) for s, E in moduli.items()
    }
    advice = "Check the units, the area and the gauge length."
    if distances and distances[best := min(distances, key=distances.__getitem__)] < np.log(NEAR):
        advice = f"It would be {moduli[best]:.0f} MPa if {best}."
    which = "no solid" if slope > _DIAMOND else "no metal"
    return f"The elastic slope is {slope:.4g} MPa, a modulus that {which} has. {advice}"
