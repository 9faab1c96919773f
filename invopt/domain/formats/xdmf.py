"""Reads XDMF files, as DOLFINx, meshio and ParaView write them.

The XML describes grids. Their numbers stand in the XML itself, or in an HDF5 or binary file.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from invopt.domain.cells import VERTICES
from invopt.domain.contents import Contents, FileGuard, Values, whole
from invopt.domain.formats.decoding import leading_alike, parse_xml, without_bom
from invopt.errors import InputError

import numpy as np

_SHAPES = {
    "polyv": "point",
    "polyl": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "prism",
    "pyr": "pyramid",
}
# The code of each type of cell in a mixed topology, by its count of nodes.
_NUMBERS = {
    "point": {1: 1},
    "interval": {2: 2, 3: 34},
    "triangle": {3: 4, 6: 36},
    "quadrilateral": {4: 5, 8: 37, 9: 35},
    "tetrahedron": {4: 6, 10: 38},
    "hexahedron": {8: 9, 20: 48, 27: 50},
    "prism": {6: 8, 15: 40, 18: 41},
    "pyramid": {5: 7, 13: 39},
}
_CODES = {code: (shape, n) for shape, types in _NUMBERS.items() for n, code in types.items()}


class _Piece(NamedTuple):
    """The values of one attribute in one grid: on these elements, or else on the nodes."""

    time: float | None
    elements: np.ndarray | None
    item: Element


def read(path: Path) -> Contents:
    return _Reader(path).read()


class _Reader:
    def __init__(self, path: Path) -> None:
        self.root = parse_xml(without_bom(path.read_bytes()))
        self.folder, self.contents = path.resolve().parent, Contents("XDMF")
        self.guards: dict[Path, FileGuard] = {}
        self.topologies: list[tuple[list[tuple[str, np.ndarray]], np.ndarray]] = []
        self.series: dict[tuple[str, str], list[_Piece]] = defaultdict(list)
        self.tags: list[tuple[str, np.ndarray, np.ndarray]] = []  # name, elements, values

    def read(self) -> Contents:
        domains = self.root.findall("Domain") or [self.root]
        grids = [leaf for domain in domains for leaf in self.leaves(domain, None)]
        # Grids with values refer to the mesh, which may come after them.
        for grid, _ in grids:
            if (geometry := grid.find("Geometry")) is not None:
                self.geometry(geometry)
        own = [self.topology(grid.find("Topology")) for grid, _ in grids]
        if not self.topologies:
            return self.contents
        self.dims = self.contents.element_dims()
        for (grid, time), elements in zip(grids, own, strict=True):
            self.attributes(grid, time, self.topologies[0][1] if elements is None else elements)
        self.contents.add_tags(self.tags)
        for (name, at), pieces in self.series.items():
            steps = _steps(pieces)
            times = np.array([step[0].time for step in steps if step[0].time is not None])
            if len(times) != len(steps) > 1:
                times = np.zeros(len(steps))  # They get numbers instead, with a notice.
            self.contents.add_variable(name, Values(at, partial(self.load, steps), times))
        return self.contents

    def leaves(self, grid: Element, time: float | None) -> Iterator[tuple[Element, float | None]]:
        """The grids that hold no others, each with its own time or that of its collection."""
        children, stated = grid.findall("Grid"), self.times(grid.find("Time"))
        if not children:
            yield grid, stated[0] if stated else time
        elif len(stated) > 1 and len(stated) != len(children):
            raise InputError(f"It lists {len(stated)} times for {len(children)} grids.")
        for index, child in enumerate(children):
            yield from self.leaves(child, stated[index % len(stated)] if stated else time)

    def times(self, node: Element | None) -> list[float]:
        if node is None or (kind := node.get("TimeType") or node.get("Type")) == "Range":
            return []
        if "Value" in node.attrib:
            return [float(node.attrib["Value"])]
        numbers = self.array(_item(node)).ravel().tolist()
        if kind == "HyperSlab":
            start, stride, count = numbers
            return (start + stride * np.arange(count)).tolist()
        return numbers

    def attributes(self, grid: Element, time: float | None, elements: np.ndarray) -> None:
        notices = self.contents.notices
        notices += [f"The set {s.get('Name', '')!r} is left out." for s in grid.findall("Set")]
        for attribute in grid.findall("Attribute"):
            name, centre = attribute.get("Name", "unnamed"), attribute.get("Center", "Node")
            if centre not in ("Node", "Cell") or "ItemType" in attribute.attrib:
                notices.append(f"{name!r} is left out: it is not on nodes or cells.")
                continue
            item = _item(attribute)
            if centre == "Node":
                self.series[name, "node"].append(_Piece(time, None, item))
                continue
            if self.contents.dim in self.dims[elements]:
                self.series[name, "cell"].append(_Piece(time, elements, item))
            if time is None:
                values = self.array(item).ravel()
                # DOLFINx writes tags without a geometry, and as text without their type.
                tagging = values.dtype.kind in "iu" or grid.find("Geometry") is None
                if tagging and values.size == elements.size and (values % 1 == 0).all():
                    self.tags.append((name, elements, whole(values)))

    def load(self, steps: list[list[_Piece]], step: int) -> np.ndarray:
        pieces = steps[step]
        if pieces[0].elements is None:
            return self.array(pieces[0].item).reshape(len(self.contents.points), -1).astype(float)
        elements = np.concatenate([np.ravel(piece.elements) for piece in pieces])  # type: ignore[arg-type]
        values = np.concatenate([self.array(piece.item).ravel() for piece in pieces])
        rows = np.full((self.contents.size, values.size // elements.size), np.nan)
        rows[elements] = values.reshape(elements.size, -1)
        return rows

    def geometry(self, node: Element) -> None:
        if node.get("Reference"):
            return
        kind = (node.get("GeometryType") or node.get("Type") or "XYZ").upper()
        arrays = [self.array(item).astype(float) for item in node.findall("DataItem")]
        if kind in ("X", "XY", "XYZ"):
            points = arrays[0].reshape(-1, len(kind))
        elif kind in ("X_Y", "X_Y_Z"):
            points = np.column_stack([array.ravel() for array in arrays])
        else:
            raise InputError(f"A geometry of type {kind} cannot be read, only unstructured meshes.")
        if self.contents.points.size and not np.array_equal(points, self.contents.points):
            raise InputError("The file holds several meshes. Save the one you want alone.")
        self.contents.points = points

    def topology(self, node: Element | None) -> np.ndarray | None:
        """The indices of a grid's elements, which are added unless an earlier grid has them."""
        if node is None or node.get("Reference"):
            return None
        blocks = _blocks(node, whole(self.array(_item(node))))
        for known, indices in self.topologies:
            if len(known) == len(blocks) and all(
                a[0] == b[0] and np.array_equal(a[1], b[1])
                for a, b in zip(known, blocks, strict=True)
            ):
                return indices
        indices = np.concatenate([self.contents.add_block(*block, "xdmf") for block in blocks])
        if self.topologies:  # DOLFINx lists the cells again to tag them.
            self.contents.listed_again.append(indices)
        self.topologies.append((blocks, indices))
        return indices

    def array(self, item: Element) -> np.ndarray:
        """The numbers of a <DataItem>, wherever they are stored."""
        text, kind = (item.text or "").strip(), item.get("Format", "XML")
        if reference := item.get("Reference"):
            target = self.root.find(
                (text if reference == "XML" else reference).replace("/Xdmf", ".")
            )
            if target is None:
                raise InputError(f"The reference {text or reference!r} leads nowhere.")
            return self.array(target)
        if item.get("ItemType", "Uniform") != "Uniform":
            raise InputError(f"A DataItem of type {item.get('ItemType')} cannot be read.")
        if kind == "HDF":
            return self.dataset(text, item.get("Dimensions"))
        number_type = item.get("NumberType") or item.get("DataType") or "Float"
        code = {"Float": "f", "Int": "i", "Char": "i"}.get(number_type, "u")
        if kind == "XML":
            values = np.array(text.split(), dtype=float)
            values = values if code == "f" else whole(values)
        else:
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            dtype = f"{order}{code}{1 if 'Char' in number_type else item.get('Precision', 4)}"
            values = np.fromfile(self.beside(text), dtype, offset=int(item.get("Seek", 0)))
        shape = [int(length) for length in item.attrib["Dimensions"].split()]
        return (values if kind == "XML" else values[: np.prod(shape)]).reshape(shape)

    def dataset(self, address: str, dimensions: str | None) -> np.ndarray:
        import h5py

        name, _, dataset = address.rpartition(":")
        with h5py.File(self.beside(name), "r") as file:
            values = file[dataset][()]
        if dimensions and values.size != np.prod(list(map(int, dimensions.split()))):
            raise InputError(
                f"{address} holds {values.size} numbers, but its dimensions are {dimensions}. "
                "Write both files again, and give each set of tags its own name."
            )
        return values

    def beside(self, name: str) -> Path:
        """The path of a file of numbers that the XML refers to."""
        path = self.folder / name
        if not path.is_file():
            raise InputError(f"Its numbers are in {path}, which is not there. Keep both together.")
        return self.guards.setdefault(path, FileGuard(path)).unchanged()


def _item(node: Element) -> Element:
    item = node.find("DataItem")
    if item is None:
        raise InputError(f"A <{node.tag}> has no <DataItem>.")
    return item


def _steps(pieces: list[_Piece]) -> list[list[_Piece]]:
    """Pieces of one time that cover different elements make up one step."""
    steps: list[list[_Piece]] = []
    for piece in pieces:
        last = steps[-1] if steps else []
        if last and all(p.time == piece.time and p.elements is not piece.elements for p in last):
            last.append(piece)
        else:
            steps.append([piece])
    return steps


def _blocks(topology: Element, numbers: np.ndarray) -> list[tuple[str, np.ndarray]]:
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    base = int(topology.get("BaseOffset", 0))
    if "Order" in topology.attrib:
        raise InputError("A topology with its own `Order` of nodes cannot be read.")
    if kind == "mixed":
        return [(shape, nodes - base) for shape, nodes in _mixed(numbers.ravel())]
    shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
    if shape is None:
        raise InputError(f"A topology of type {kind} cannot be read, only unstructured meshes.")
    width = int(topology.get("NodesPerElement") or kind.partition("_")[2] or VERTICES.get(shape, 1))
    if kind == "polyline" and width != 2:
        raise InputError("Lines with several segments cannot be read.")
    return [(shape, numbers.reshape(-1, width) - base)]


def _mixed(numbers: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Runs of like cells. Each cell is a code, for points and lines a count, and its nodes."""
    blocks = []
    while numbers.size:
        if numbers[0] not in _CODES:
            raise InputError(f"Cells with the code {numbers[0]} cannot be read.")
        shape, width = _CODES[numbers[0]]
        head = 2 if numbers[0] <= 2 else 1
        if head == 2 and numbers[1] != width:
            raise InputError("Lines with several segments cannot be read.")
        run = leading_alike(numbers, head + width, slice(0, head))
        blocks.append((shape, run[:, head:]))
        numbers = numbers[run.size :]
    return blocks
