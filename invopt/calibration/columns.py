"""Finds the columns of strain and stress, or of extension and force, in a test's table.

The names are those of Instron, Zwick, MTS and Shimadzu machines, in English, German and French.
All patterns here match `plain(name)`.
"""

import re
from collections.abc import Mapping

from invopt.calibration.corrections import Gauge
from invopt.calibration.elastic import noise_level
from invopt.calibration.units import factor, is_ratio, without_accents
from invopt.data import Table
from invopt.data.headers import key, without_brackets, without_remark
from invopt.errors import InputError

import numpy as np

# Words that may stand around a quantity's name and leave it an exact match.
_QUALIFIERS = (
    "true|eng|engineering|nom|nominal|nominale|nominelle|axial|axiale|tensile|tension|compressive"
    "|compression|standard|wahre|technische|nenn|zug|druck|pruf|vraie|reelle|conventionnelle"
    "|de|en|traction"
)
_STRAIN = "strain|dehnung|stauchung|deformation"
_TRAVEL = (
    "crosshead|travers|stroke|position|displacement|deplacement|course|actuator|piston|kolben"
    "|travel|(?<!be)weg|verschiebung"
)
_WORDS = {
    "strain": _STRAIN,
    "stress": "stress|spannung|contrainte",
    "force": "force|load|kraft|charge|effort|belastung|(?<![a-z])last",
    "extension": (
        f"extension|extens|ext\\.?\\d|elongation|allongement|langenanderung|verlangerung|verformung"
        f"|disp|{_TRAVEL}|{_STRAIN}"
    ),
}
_INDEX = r"(?:true|eng|engineering|nom|nominal|axial|[xyz]{1,2}|11?)?"
_SYMBOLS = {
    "strain": rf"{_INDEX}(?:e|eps|epsilon|\u03b5){_INDEX}",
    "stress": rf"{_INDEX}(?:s|sig|sigma|\u03c3){_INDEX}",
    "force": "f",
    "extension": "(?:d|delta|\u03b4)l",
}
_OTHER = re.compile(
    "rate(?!d)|speed|vitesse|geschwindigkeit|plasti|lateral|transvers|shear|quer|breiten"
)
_STATISTIC = re.compile("std|stdev|deviation|error|command|setpoint|soll|consigne|max|peak")
# Zwick's "standard travel" is the channel of the extensometer, wherever one is fitted.
_ON_SPECIMEN = re.compile(r"extensomet|ext\d|ga[u]?ge|video|strain\d|aufnehmer|jauge")
_SPECIMEN_LENGTH = re.compile(f"standard(?:travel|weg)|coursestandard|{_STRAIN}")
_FROM_MACHINE = re.compile(f"{_TRAVEL}|extension")
# This is the crosshead's on a Zwick machine, and elsewhere any engineering strain.
_NOMINAL = re.compile("nominalstrain|nominelledehnung|deformationnominale")
_USUAL_EXTENSION = re.compile("extens|elongation|displacement")
_COMPRESSION = re.compile("compress|druck(?!er)|stauch")
_TENSION = re.compile("(?<!ex)tens|(?<!be)zug|(?<!con)traction")
# Of channels that are otherwise alike: the mean of two gauges, and Instron's zeroed twin of one.
_AVERAGE, _ZEROED = re.compile("average|avg|mean|mittel|moyen"), re.compile("tensile|compressive")
# A curve has this many rows, and a noise under this share of its range.
_FEWEST_ROWS, _ROUGHEST = 5, 0.05
# Over this many rows, noise alone hardly reaches this correlation between neighbours.
_ROWS_TO_TELL_NOISE, _CORRELATED = 100, 0.3
# A table of results has no more rows than this.
_MOST_SPECIMENS = 30
_INSTEAD = {
    "stress": " Or give `area`, to divide a force by it.",
    "strain": " Or give `gauge_length`, to divide an extension by it.",
}


def plain(name: str) -> str:
    """The name without case, spaces, punctuation or accents."""
    return without_accents(key(name), "NFD")


def kind_of(name: str) -> str:
    """What the column's name says that it holds: true or engineering values, or neither."""
    words = name.lower()
    if re.search(
        r"true|cauchy|hencky|logarithm|wahre|vraie|r[ée]elle|(?<![a-z])log(?![a-z])", words
    ):
        return "true"
    is_engineering = re.search(r"(?<![a-z])(?:eng|nom|nenn|technisch|conventionnel)", words)
    return "engineering" if is_engineering else ""


def says_compression(text: str) -> bool:
    """A name such as "Tension/compression load" leaves the direction open."""
    return bool(_COMPRESSION.search(plain(text)) and not _TENSION.search(plain(text)))


def unit_of(table: Table, index: int) -> str:
    """The column's unit. One that tables in general do not know, such as daN, is in its name."""
    name = table.names[index]
    remark = without_brackets(name[len(without_remark(name)) :].strip())
    is_unit = remark == "\u2030" or any(factor(q, remark) for q in ("force", "stress", "length"))
    return table.units[index] or (remark if is_unit else "")


def gauge_of(name: str) -> Gauge:
    """What measured a strain or an extension, by the column's name."""
    if _ON_SPECIMEN.search(plain(name)):
        return Gauge.EXTENSOMETER
    is_travel = _FROM_MACHINE.search(_SPECIMEN_LENGTH.sub("", plain(name)))
    return Gauge.CROSSHEAD if is_travel else Gauge.UNKNOWN


def may_be_crosshead(name: str) -> bool:
    return gauge_of(name) is Gauge.CROSSHEAD or bool(_NOMINAL.search(plain(name)))


def usable_columns(table: Table, quantity: str) -> list[int]:
    """The columns of this quantity, without dead channels and those in volts or the like."""
    measure = "length" if quantity == "extension" else quantity
    return [
        i
        for i in _candidates(table, quantity)
        if _is_live(table, i)
        and (factor(measure, unit := unit_of(table, i)) or not unit.strip("-"))
    ]


def on_specimen(table: Table, quantity: str) -> list[int]:
    """The usable columns of strain or extension that were not measured by the crosshead."""
    return [
        i
        for i in usable_columns(table, quantity)
        if gauge_of(name := table.names[i]) is Gauge.EXTENSOMETER
        or (gauge_of(name) is Gauge.UNKNOWN and _SPECIMEN_LENGTH.search(plain(name)))
    ]


def holds_curve(table: Table) -> bool:
    """Whether a load runs smoothly beside a strain. In a table of results, it jumps about."""
    if len(table) < _FEWEST_ROWS or not any(_candidates(table, q) for q in ("strain", "extension")):
        return False
    for index in _candidates(table, "stress") + _candidates(table, "force"):
        try:
            if noise_level(table[index]) < _ROUGHEST * np.ptp(table[index]):
                return True
        except InputError:  # A faulty cell is reported once the sheet is chosen.
            if len(table) > _MOST_SPECIMENS:
                return True
    return False


def find_columns(
    table: Table, given: Mapping[str, str | int | None], *, true: bool
) -> dict[str, int]:
    """Each quantity's column. Where there is a choice, all are true values or none is."""
    wanted = {q: _find(table, q, name, true) for q, name in given.items()}
    if len({_is_true(table, index) for index in wanted.values()}) > 1:
        others = {q: _find(table, q, name, not true) for q, name in given.items()}
        if len({_is_true(table, index) for index in others.values()}) == 1:
            return others
    return wanted


def _is_true(table: Table, index: int) -> bool:
    return kind_of(table.names[index]) == "true"


def _find(table: Table, quantity: str, given: str | int | None, true: bool) -> int:
    """The best candidate. Of a true and an engineering column, the wanted one."""
    if given is not None:
        return table.index(given)
    candidates = _candidates(table, quantity)
    if quantity == "strain" and not candidates:  # one in mm gets its own advice later
        candidates = [
            i for i in _candidates(table, "extension") if re.search(_STRAIN, _stem(table, i))
        ]
    ranks = {i: _rank(table, i, quantity, true) for i in candidates}
    found = [i for i, rank in ranks.items() if rank == min(ranks.values())]
    if len(found) == 1:
        return found[0]
    names = ", ".join(repr(table.names[i]) for i in found or range(len(table.names)))
    cause = f"the {quantity} could be any of" if found else f"found no {quantity} among"
    instead = "" if found else _INSTEAD.get(quantity, "")
    raise InputError(f"{cause} the columns {names}. Name it with `{quantity}`.{instead}")


def _rank(table: Table, index: int, quantity: str, true: bool) -> tuple[bool, ...]:
    """Sorts the better of two columns first."""
    name, gauge = table.names[index], gauge_of(table.names[index])
    around = f"(?:{_QUALIFIERS})*"
    exact = f"{around}(?:{_WORDS[quantity]}){around}|{_SYMBOLS[quantity]}"
    return (
        not _is_live(table, index),
        bool(_STATISTIC.search(plain(name))),
        _is_true(table, index) != true,
        quantity in ("strain", "extension") and gauge is Gauge.CROSSHEAD,
        quantity == "extension" and gauge is not Gauge.EXTENSOMETER,
        quantity == "extension" and not _USUAL_EXTENSION.search(plain(name)),
        not re.fullmatch(exact, _stem(table, index)),
        not re.fullmatch(exact, plain(name)),
        quantity not in plain(name),
        not (quantity in ("strain", "extension") and _AVERAGE.search(plain(name))),
        quantity == "strain" and may_be_crosshead(name),
        not _ZEROED.match(plain(name)),
    )


def _is_live(table: Table, index: int) -> bool:
    """Machines also export channels that were not connected, which hold a constant or noise."""
    try:
        values = table[index]
    except InputError:  # A faulty cell is reported later.
        return True
    if len(values) < _ROWS_TO_TELL_NOISE:
        return len(set(values)) > 1
    swing = (values - values[0]) - (values - values[0]).mean()
    # Two lags, since a cycle of four rows shows no correlation at the first.
    return any(abs(swing[lag:] @ swing[:-lag]) > _CORRELATED * (swing @ swing) for lag in (1, 2))


def _candidates(table: Table, quantity: str) -> list[int]:
    """The columns that are named as the quantity, or else those that have its unit."""
    units = [unit_of(table, i) for i in range(len(table.names))]
    usable = [i for i, name in enumerate(table.names) if not _OTHER.search(plain(name))]
    pattern = f".*(?:{_WORDS[quantity]}).*|{_SYMBOLS[quantity]}"
    named = [i for i in usable if re.fullmatch(pattern, _stem(table, i))]
    if quantity == "extension":
        is_strain = re.compile(_STRAIN).search
        return [
            i
            for i in named
            if factor("length", units[i]) or not (is_ratio(units[i]) or is_strain(_stem(table, i)))
        ]
    by_unit = [i for i in usable if factor(quantity, units[i])]
    # A lone letter may be anything: E is also a modulus, and s a distance. And a machine may
    # keep a channel's name in other units: Zwick has a "Strain" in mm and a "Force" in MPa.
    other = {"strain": "length", "stress": "force", "force": "stress"}[quantity]
    named = [
        i
        for i in named
        if i in by_unit
        or not units[i]
        or not (len(_stem(table, i)) == 1 or factor(other, units[i]))
    ]
    if named and quantity == "strain":  # as Shimadzu's "Ext.1(Strain)" beside "Stroke Strain"
        gauges = [i for i in by_unit if gauge_of(table.names[i]) is Gauge.EXTENSOMETER]
        named += [i for i in gauges if i not in named and is_ratio(units[i])]
    return named or [i for i in by_unit if units[i].strip("-1\u2013")]


def _stem(table: Table, index: int) -> str:
    return plain(without_remark(table.names[index]))
