"""The syntax of Abaqus input files: keywords, their options and their data lines."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from invopt.domain.formats.decoding import text_of, without_bom
from invopt.errors import InputError

GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT")
JOINTS = ("TIE", "MPC", "EQUATION")
# The keywords that make up a mesh, with the parameters that are read or do not concern a mesh.
_SET = ("GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")
_PARAMETERS = {
    "INCLUDE": ("INPUT",),
    "NODE": ("INPUT", "NSET", "SYSTEM"),
    "ELEMENT": ("INPUT", "ELSET", "TYPE"),
    "NSET": ("NSET", "ELSET", *_SET),
    "ELSET": ("ELSET", *_SET),
    "SURFACE": (
        *("NAME", "TYPE", "INTERNAL", "COMBINE", "CROP", "TRIM", "PROPERTY", "FILLETRADIUS"),
        *("MAXRATIO", "NOOFFSET", "NOTHICK", "SCALETHICK", "REGIONTYPE"),
    ),
    "PART": ("NAME",),
    "ASSEMBLY": ("NAME",),
    "INSTANCE": ("NAME", "PART"),
}
_KEYWORDS = (*_PARAMETERS, *GENERATORS, *JOINTS, "IMPERFECTION")


@dataclass
class Card:
    """A keyword with its options and data lines. Each line comes with its place in the files."""

    place: str
    keyword: str
    options: dict[str, str]
    lines: list[tuple[str, int, str]] = field(default_factory=list)

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise InputError(f"{self.place}: *{self.keyword} needs the option {name}=.")
        return self.options[name]

    def choice(self, name: str, *values: str) -> str:
        """An option's value in full, if it is one of these. The first is the default."""
        given = "".join(self.options.get(name, "").upper().split())
        return _in_full(given, values) if given else values[0]

    def rows(self) -> Iterator[tuple[str, list[str]]]:
        for file, number, line in self.lines:
            yield f"Line {number} of {file}", _fields(line.rstrip(", \t"))


def _lines(
    path: Path, notices: list[str], parents: tuple[Path, ...] = ()
) -> Iterator[tuple[str, int, str]]:
    """The lines that count, with keyword lines joined and other files included.

    `parents` are the files that include this one, from the job's own on.
    """
    if any(map(path.samefile, parents)):
        raise InputError(f"{path.name} includes itself.")
    text = text_of(without_bom(path.read_bytes())).rstrip("\x1a\0")
    stripped = enumerate(map(str.strip, re.split("\r\n|\r|\n", text)), 1)
    lines = [(number, line) for number, line in stripped if line and not line.startswith("**")]
    name, begun = path.name, ""
    for position, (number, line) in enumerate(lines, 1):
        line, begun = begun + line, ""
        if line[0] != "*":
            yield name, number, line
            continue
        following = lines[position][1] if position < len(lines) else "*"
        if line.endswith(",") and _begins_with_parameter(following):
            begun = line
            continue
        card = _keyword(f"Line {number} of {name}", line)
        if card.keyword != "INCLUDE":
            yield name, number, line
        notices += _unknown_parameters(card)
        if card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.options:
            yield from _lines(_included(card, (*parents, path)), notices, (*parents, path))


def _included(card: Card, files: tuple[Path, ...]) -> Path:
    """Abaqus takes a path from the job's folder. The including file's is the second choice."""
    paths = [
        file.parent / card.option("INPUT").replace("\\", "/") for file in (files[0], files[-1])
    ]
    if found := next(filter(Path.is_file, paths), None):
        return found
    raise InputError(f"{card.place} includes {paths[0]}, which is not there.")


def _begins_with_parameter(line: str) -> bool:
    word = line.partition(",")[0].strip().upper()
    is_flag = _in_full(word, _SET) in _SET and len(word) > 2  # A shorter word is rather a set.
    return is_flag or bool(re.match(r"(?i)[a-z][\w ]*=", line))


def _unknown_parameters(card: Card) -> list[str]:
    return [
        f"{card.place}: the parameter {name} of *{card.keyword} is not known, and has no effect."
        for name in card.options
        if name not in _PARAMETERS.get(card.keyword, card.options)
    ]


def read_cards(path: Path, notices: list[str]) -> list[Card]:
    cards = [Card("", "", {})]
    for file, number, line in _lines(path, notices):
        if line[0] == "*":
            cards.append(_keyword(f"Line {number} of {file}", line))
        else:
            cards[-1].lines.append((file, number, line))
    return cards


def _keyword(place: str, line: str) -> Card:
    first, *pairs = _fields(line[1:])
    card = Card(place, _in_full("".join(first.upper().split()), _KEYWORDS), {})
    known = _PARAMETERS.get(card.keyword, ())
    for written, _, value in (pair.partition("=") for pair in pairs if pair):
        name = _in_full("".join(written.upper().split()), known)
        if name not in known and (meanings := [full for full in known if full.startswith(name)]):
            raise InputError(f"{place}: {name!r} could be {' or '.join(meanings)}. Spell it out.")
        card.options[name] = value.strip()
    return card


def _in_full(word: str, words: Collection[str]) -> str:
    """Abaqus lets a word be cut short, as long as it is the beginning of only one."""
    matches = [full for full in words if full.startswith(word)]
    return matches[0] if len(matches) == 1 else word


def _fields(line: str) -> list[str]:
    if '"' not in line:
        return [word.strip() for word in line.split(",")]
    words = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line)
    return [word.replace('"', "").strip() for word in words]


def until(end: str, opening: Card, cards: Iterator[Card]) -> list[Card]:
    """The keywords inside a block such as *PART, up to its `end`."""
    inside: list[Card] = []
    for card in cards:
        if card.keyword == end:
            return inside
        inside.append(card)
    raise InputError(f"{opening.place}: *{opening.keyword} never ends. Is the file cut short?")


def integers(words: list[str], place: str) -> list[int]:
    try:
        return [int(word) for word in words]
    except ValueError:
        raise InputError(f"{place}: expected integers, found {', '.join(words)[:80]!r}.") from None


def reals(words: list[str], place: str) -> list[float]:
    try:
        return [float(word.lower().replace("d", "e") or 0) for word in words]
    except ValueError:
        raise InputError(f"{place}: expected numbers, found {', '.join(words)[:80]!r}.") from None
