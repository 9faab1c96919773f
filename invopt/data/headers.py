"""Tells names from units in a header, and compares names forgivingly."""

import re
import unicodedata

_PREFIXED = "m|s|g|N|Pa|J|W|V|A|Hz|K|rad|bar|mol|L|Nm|\u03a9|\u03b5|strain"
_PLAIN = (
    "in|inch|inches|ft|mil|lb|lbs|lbf|kip|kips|kgf|psi|ksi|Msi|atm|min|h|hr|hours?|d|days?|sec|secs"
    "|seconds?|minutes?|met(?:er|re)s?|deg|degrees?|(?:[Dd]eg[ ._]?|DEG ?|[°\u309a] ?|o)?[CF]"
    "|°[Kcf]?|[Dd]eg ?K|Seconds|Minutes|Hours|[mu]sec|Volts?|m?V(?:DC|AC|dc)|[Oo]hms?|OHM"
    "|[Kk]elvin|[Cc]elsius"
    "|%|pct|percent|ppm|rpm|dB|microstrain|counts?|cycles|[MGmgk]pa|[MGK]PA|KN|MM|Sec|SEC"
)
_FACTOR = rf"(?:(?!strain)[nu\u03bcmckMG]?(?:{_PREFIXED})|{_PLAIN})(?:\^?[-\u2212]?\d)?"
_UNIT = re.compile(rf"-+|\u2013|1|(?:1/)?{_FACTOR}(?:[ */.\u00b7(-]{{1,3}}{_FACTOR}\)?){{0,5}}")
_BRACKETED = re.compile(r"(.*?)[\s_]*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")
# East Asian keyboards have wide twins of the ASCII signs, and brackets of their own.
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u3010\u3011\u3014\u3015", "[][]"
)
_SUFFIXED = [
    re.compile(r"(.+?)(?: ?/ ?| in |, )(.+)"),
    # Only units that are no common subscript: T_s and sigma_m are names.
    re.compile(r"(.+)[_ ](mm|cm|um|[kMG]?Pa|kN|ksi|psi|deg[CF]|°[CF]|sec|ms|pct|percent|%)"),
    re.compile(r"([xyzXYZ])[_ ](m)"),
    re.compile(r"(t)[_ ](s|min|h)"),
]
# Patterns of `key(name)`.
_TIME = re.compile(
    "(?:measurement|elapsed|total|test|running|run|relative|rel|scan|sample|unix|epoch)?times?"
    "|timestamp|timeelapsed|elapsed|date(?:time)?|datum|xvalue|(?:prüf|mess|lauf)?zeit|temps|tiempo"
)
_TIME_UNITS = {
    "ns": 1e-9,
    "[u\u03bc]s(?:ec)?|microseconds?": 1e-6,
    "ms(?:ec)?|milliseconds?": 1e-3,
    "s|se[ck]s?|seconds?|sekunden": 1.0,
    "mins?|minute[sn]?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86400.0,
}
_TEMPERATURE = r"(?i)(?:deg(?:rees?)?[._]?|[°\u309ao])?([CFK])(?:elsius|elvin)?"
_BOOKKEEPING = re.compile(
    r"(?:sensor|node|point|probe|gauge|channel|row)?(?:id|no|nr|number|index|name|label)?"
    r"|#|unnamed\d*|weights?.*|(?:time)?step|frame"
)


def tidy(text: str) -> str:
    """The text on one line, without control characters or padding."""
    text = re.sub("[\0-\x1f\x7f-\x9f]", " ", unicodedata.normalize("NFC", text))
    return " ".join(text.split())


def key(name: str) -> str:
    """What is left of a name without its case, spaces and punctuation."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(re.findall(r"[^\W_]|(?<=\d)\.(?=\d)|(?<=.)%|^[+-]", folded)) or folded


def is_time(name: str) -> bool:
    """Whether a column's name, without its unit, says that it holds the time."""
    return _TIME.fullmatch(key(without_remark(name))) is not None


def is_bookkeeping(name: str) -> bool:
    """Whether a column's name says that it counts or labels the rows."""
    return _BOOKKEEPING.fullmatch(key(without_remark(name))) is not None


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, or None for any other unit."""
    spelt = key(unit)
    return next((size for names, size in _TIME_UNITS.items() if re.fullmatch(names, spelt)), None)


def same_unit(one: str, other: str, *, of_differences: bool = False) -> bool:
    """Whether two spellings may be one unit. A unit that is not stated may be any."""

    def plain(unit: str) -> str:
        text = re.sub(r"\s", "", unicodedata.normalize("NFKC", unit))
        if match := re.fullmatch(_TEMPERATURE, text):
            text = match[1].upper()
        return "K" if of_differences and text == "C" else text

    return not one or not other or plain(one) == plain(other)


def aliases(name: str) -> list[str]:
    """The parts of a logger's long name that also tell its column.

    They are HOBO's label and serial numbers, Keysight's "101 <Top>", and the name before a zone.
    """
    if match := re.fullmatch(r"(.+?) ?<(.+)>|(.+?),? (?:GMT|UTC).*", name):
        return [part for part in match.groups() if part]
    return re.findall(r"(?:LBL|S/N): ([^,]+?)(?=,|\)$)", name)


def is_unit(cell: str) -> bool:
    """Whether a cell of a row below the names looks like a unit."""
    return without_brackets(cell) != cell or _is_known_unit(cell)


def without_brackets(unit: str) -> str:
    match = _BRACKETED.fullmatch(unit.translate(_NARROW))
    return (match[2] or match[3] or "").strip() if match and not match[1] else unit


def without_remark(name: str) -> str:
    """The name without a closing remark in brackets, as in "Strain (gauge 2)"."""
    match = _BRACKETED.fullmatch(name.translate(_NARROW))
    return match[1] if match and match[1] else name


def name_and_unit(header: str) -> tuple[str, str]:
    """Split "Stress (MPa)" or "x / mm". An index, as in u[0], or a remark stays in the name."""
    if (match := _BRACKETED.fullmatch(header.translate(_NARROW))) and match[1]:
        unit = (match[2] or match[3] or "").strip()
        if not unit.isdigit() and (match[2] is not None or _is_unit_of(match[1], unit)):
            return header[: match.end(1)], unit
        # The unit may come before the remark, as in HOBO's "Temp, °F (LGR S/N: 123)".
        name, unit = name_and_unit(match[1])
        if unit and ":" in header[match.end(1) :]:
            return name + header[match.end(1) :], unit
    if (
        (match := re.fullmatch(r"(.+?)[ _/,]+(\w+)", header))
        and is_time(match[1])
        and seconds_in(match[2])
    ):
        return match[1], match[2]
    for pattern in _SUFFIXED:
        match = pattern.fullmatch(header)
        if match and _is_known_unit(match[2]) and match[2] not in ("1", "A", "L", "d"):
            return match[1], match[2]
    return header, ""


def _is_unit_of(name: str, text: str) -> bool:
    return _is_known_unit(text) or bool((is_time(name) or name == "t") and seconds_in(text))


def _is_known_unit(text: str) -> bool:
    return _UNIT.fullmatch(unicodedata.normalize("NFKC", text)) is not None
