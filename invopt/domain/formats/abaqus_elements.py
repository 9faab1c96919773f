"""Abaqus's types of element, their faces, and the data lines of *ELEMENT."""

import re

from invopt.domain.contents import counted
from invopt.domain.formats.cards import Card, integers
from invopt.errors import InputError

import numpy as np

# Families of element types. The group is the count of nodes, and letters after it are options.
_FAMILIES: dict[str, dict[str, tuple[int, ...]]] = {
    r"(?:(?:A|D|DC|EM|Q)?C3D|SC|CSS)(\d+)": {
        "tetrahedron": (4, 10),
        "hexahedron": (8, 20),
        "prism": (6, 15),
        "pyramid": (5, 13),  # The second is not a type of Abaqus, but Gmsh writes it.
    },
    r"(?:CP[ES]|CPEG|CG?AX|(?:A|D|DC)C(?:2D|AX)|D?S|STRI|(?:M|R|SFM)3D)(\d)": {
        "triangle": (3, 6),
        "quadrilateral": (4, 8, 9),
    },
    r"(?:T[23]D|DC1D|R2D|RB[23]D)(\d)": {"interval": (2, 3)},
}
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])")
SHELL = re.compile(r"D?S\d|STRI|(?:M|R|SFM)3D")
_DISCRETE = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "DCOUP", "GAP", "HEATCAP")
_FEWEST_ON_A_FULL_LINE = 8  # numbers; a shorter line that ends in a comma may just lack nodes
# The corners of the faces S1, S2, ... of each shape.
FACES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
    "prism": "012 354 0341 1452 2530",
    "pyramid": "0123 041 142 243 340",
}


def read_elements(card: Card, notices: list[str]) -> tuple[str, np.ndarray, list[int]]:
    """The shape, rows of (number, nodes), and the numbers that follow those on their lines.

    The shape is empty for springs and the like.
    """
    kind = card.option("TYPE").upper()
    if kind.startswith(_DISCRETE):
        notices.append(f"Elements of type {card.option('TYPE')} are left out.")
        numbers = [integers(words[:1], place) for place, words in card.rows()]
        return "", np.array(numbers, dtype=np.int64).reshape(-1, 1), []
    shape, width = _shape(kind, card.place)
    most = 1 + width + bool(_BEAM.match(kind))  # A beam may list a node that orients its section.
    rows: list[list[int]] = []
    row: list[int] = []
    further, with_surplus, was_continued = [], [], False
    for (place, words), (_, _, line) in zip(card.rows(), card.lines, strict=True):
        begun, row = bool(row), row + integers(words, place)
        if len(row) > most and begun and not was_continued:  # This line is the next element's.
            raise InputError(f"{place}: the element {row[0]} should have {width} nodes.")
        if any(row[most:]):
            with_surplus.append(row[0])
        if len(row) > width:
            rows.append(row[: 1 + width])
            further += row[1 + width :]
            row = []
        was_continued = line.endswith(",") and len(words) >= _FEWEST_ON_A_FULL_LINE
    if row:
        raise InputError(f"{place}: the element {row[0]} lacks nodes. Is the file cut short?")
    if with_surplus:
        notices.append(
            f"The type {kind} has {width} nodes. Surplus numbers are left out of "
            f"{counted(len(with_surplus), 'element')}, first the element {with_surplus[0]}."
        )
    return shape, np.array(rows, dtype=np.int64).reshape(-1, 1 + width), further


def _shape(kind: str, place: str) -> tuple[str, int]:
    if beam := _BEAM.match(kind):
        return "interval", 3 if beam[1] == "2" else 2
    for pattern, shapes in _FAMILIES.items():
        for shape, counts in shapes.items():
            if (match := re.match(pattern, kind)) and int(match[1]) in counts:
                return shape, int(match[1])
    raise InputError(f"{place}: elements of type {kind} cannot be read. Use continuum elements.")
