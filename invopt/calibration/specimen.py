"""Reads what a test's file states about the specimen, above its table or on another sheet."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from invopt.calibration.columns import says_compression
from invopt.calibration.units import factor, without_accents

type Rows = Sequence[Sequence[str]]

# The patterns here match text in lower case and without accents, with "|" between the cells.
_LABELS = {
    "area": r"cross.?section(?:al)?(?: area)?|area|(?:querschnitts?)(?:flache)?|flache|section|aire"
    r"|[as][0o]",
    "gauge_length": r"ga[u]?ge.?length|messlange|longueur (?:de (?:jauge|base|mesure|reference)"
    r"|entre reperes|initiale)|base de mesure|l[0oe]",
    "extensometer": r"extensometer[ _-]*(?:ga[u]?ge.?)?length|geratemesslange|le",
    "diameter": r"diameter|durchmesser|diametre|d[0o]",
    "width": r"width|breite|largeur|b[0o]",
    "thickness": r"thickness|dicke|epaisseur|a[0o]",
}
# A label counts only with these words before it, which leaves out the likes of "final area".
_BEFORE = (
    r"(?:(?:specimen|sample|initial|original|extensometer|proben|anfangs|ausgangs|gerate"
    r"|(?:tensile|compressive|axial) strain(?: \([^)|]*\))?)[ _-]*)*"
)
# Nor does it count after a heading in its cell such as "After fracture:" or "Platen:".
_NOT_INITIAL = re.compile(
    r"(?:final|after|fracture|break|neck|bruch|nach |apres|rupture|platen|grip|fixture|load cell)"
    r"[^|,;\d]*$"
)
_AFTER = r"(?: initiale?| de l.eprouvette| standardweg)?(?:[ ,_(]*[abdls][0oe]\)?)?"
_GAP = r"[ |:=,;_()\[\]\"]*"
_UNIT = r"(?:sq\.? ?)?(?:mm|cm|um|\u03bcm|m|inches|inch|in)(?:\^?2)?(?![a-z\d/^])"
_NUMBER = r"(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?"
# The unit may come before or after. A second number makes it a list, as of several specimens.
_VALUE = (
    rf"{_GAP}(?:(?P<before>{_UNIT}){_GAP})?(?P<number>{_NUMBER})(?![\d.])"
    rf"(?(before)|{_GAP}(?P<after>{_UNIT}))(?P<more>(?:{_GAP}{_NUMBER})*)"
)
_STATEMENTS = {
    name: re.compile(rf"(?:^|[|:;,#%!/])[ \"]*{_BEFORE}(?P<label>(?:{label}){_AFTER}){_VALUE}")
    for name, label in _LABELS.items()
}
_KIND_OF_TEST = re.compile(
    r"(?:test.?(?:type|mode)|type of test|pruf(?:ungs)?art|versuchsart|type d.essai)[ |:=]+([^|]+)"
)
# A bore, a wall or a shape other than these makes the area no product of the sizes.
_OTHER_SHAPE = re.compile(r"tub[eu]|rohr|wall|wand|inner|innen|interieur|irregular")
# A machine may keep the sizes of all shapes, and say which of them count.
_SHAPE = r"(?:geometr(?:y|ie)|shape|form|forme)[ |:=,;\"]+"
_FLAT = re.compile(f"{_SHAPE}(?:rectang|flat|plat|flach|rechteck)")
_ROUND = re.compile(f"{_SHAPE}(?:circul|round|cylind|rod|r[ou]nd|zylind)")


@dataclass(frozen=True)
class Size:
    """A size that the file states. `text` is as an option would give it, such as "10 mm2"."""

    text: str
    origin: str

    def __str__(self) -> str:
        return f"{self.text}, {self.origin}"


@dataclass(frozen=True)
class Specimen:
    """What the file states. `compression` is the evidence for a compression test, or "".

    An extensometer's own gauge length may differ from that between the marks on the specimen.
    """

    area: Size | None = None
    gauge_length: Size | None = None
    compression: str = ""
    extensometer_length: Size | None = None


def stated_specimen(places: Sequence[tuple[str, Rows]], *, decimal_comma: bool) -> Specimen:
    """Each size from the first of the `places` that states it, with a unit and only one value.

    A place is a phrase such as "above the table", and its rows of cells.
    """
    area = gauge_length = extensometer = None
    compression = ""
    for place, rows in places:
        lines = list(_lines(rows))
        sizes = {name: _size(name, lines, decimal_comma) for name in _LABELS}
        area = area or _area(sizes, place, lines)
        if not gauge_length and (length := sizes["gauge_length"]):
            gauge_length = Size(f"{length:.10g} mm", place)
        if not extensometer and (length := sizes["extensometer"]):
            extensometer = Size(f"{length:.10g} mm", f"for the extensometer, {place}")
        kinds = [found[1] for line in lines if (found := _KIND_OF_TEST.search(line))]
        if any(map(says_compression, kinds)):
            compression = compression or f"the file says so {place}"
    return Specimen(area, gauge_length, compression, extensometer)


def _lines(rows: Rows) -> Iterator[str]:
    """Each row and each column as one text, since a value may stand beside its name or below."""
    for cells in [*rows, *zip_longest(*rows, fillvalue="")]:
        yield without_accents("|".join(cells).casefold())
    # Where spaces separate the cells, they also split the names.
    yield from (" ".join(cells).casefold() for cells in rows if all(" " not in c for c in cells))


def _size(name: str, lines: Sequence[str], decimal_comma: bool) -> float | None:
    """In mm or mm^2."""
    values = set()
    for found in (found for line in lines for found in _STATEMENTS[name].finditer(line)):
        if _NOT_INITIAL.search(found.string[: found.start("label")]):
            continue
        unit = factor("area" if name == "area" else "length", found["before"] or found["after"])
        numbers = [found["number"], *re.findall(_NUMBER, found["more"] if found["before"] else "")]
        if not decimal_comma and any(re.fullmatch(r"[1-9]\d*,\d{3}", text) for text in numbers):
            return None  # The comma may separate thousands.
        values |= {float(text.replace(",", ".")) * unit for text in numbers if unit}
    values -= {0.0}  # Machines export the fields that nobody filled in.
    return values.pop() if len(values) == 1 else None


def _area(sizes: dict[str, float | None], place: str, lines: Sequence[str]) -> Size | None:
    diameter, width, thickness = (sizes[name] for name in ("diameter", "width", "thickness"))
    if sizes["area"]:
        return Size(f"{sizes['area']:.10g} mm2", place)
    is_other, is_flat, is_round = (any(map(s.search, lines)) for s in (_OTHER_SHAPE, _FLAT, _ROUND))
    if is_other:
        return None
    if is_flat == is_round:
        is_flat, is_round = not diameter, not (width or thickness)
    if diameter and is_round:
        area = math.pi * diameter**2 / 4
        return Size(f"{area:.7g} mm2", f"from the diameter of {diameter:g} mm {place}")
    if width and thickness and is_flat:
        return Size(
            f"{width * thickness:.7g} mm2", f"from {width:g} mm by {thickness:g} mm {place}"
        )
    return None
