"""XDMF files, as DOLFINx, meshio and ParaView write them."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from invopt.domain.cells import DIMENSION, VERTICES
from invopt.domain.contents import (
    Contents,
    Stamp,
    Values,
    leading_alike,
    rows_at,
    text_of,
    whole,
    without_mark,
)
from invopt.domain.groups import Label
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
# The codes of a mixed topology.
_CODES = {
    1: ("point", 1),
    2: ("interval", 2),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}
_MOST_TAGS = 1000  # Integers with more distinct values number the cells, and do not group them.


def read(path: Path) -> Contents:
    return _Reader(path).read()


class _Reader:
    def __init__(self, path: Path) -> None:
        text = text_of(without_mark(path.read_bytes()))
        self.root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
        self.folder, self.contents = path.resolve().parent, Contents("XDMF")
        self.stamps: dict[Path, Stamp] = {}
        self.topologies: list[tuple[list[tuple[str, np.ndarray]], np.ndarray]] = []

    def read(self) -> Contents:
        contents = self.contents
        series: dict[str, list] = defaultdict(list)
        tags: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        elements = None
        for grid in self.root.iter("Grid"):
            if grid.find("Grid") is not None:
                continue
            # A grid without its own geometry or topology refers to that of the mesh.
            geometry, topology = grid.find("Geometry"), grid.find("Topology")
            if geometry is not None:
                self.geometry(geometry)
            if topology is not None:
                elements = self.topology(topology)
            elif self.topologies:
                elements = self.topologies[0][1]
            time = grid.find("Time")
            for attribute in grid.findall("Attribute"):
                name, centre = attribute.get("Name", "unnamed"), attribute.get("Center", "Node")
                if centre not in ("Node", "Cell") or "ItemType" in attribute.attrib:
                    contents.notices.append(f"{name!r} is left out: it is not on nodes or cells.")
                    continue
                where = elements if centre == "Cell" else None
                item = _item(attribute)
                series[name].append((None if time is None else time.get("Value"), where, item))
                if where is not None and time is None and name != "gmsh:geometrical":
                    values = self.array(item).ravel()
                    tagging = values.dtype.kind in "iu" or geometry is None
                    if tagging and values.size == where.size and (values % 1 == 0).all():
                        tags[f"{name}#{len(tags)}"] = where, whole(values)
        dims = np.concatenate(
            [[DIMENSION[b.shape]] * len(b.nodes) for b in contents.blocks] or [[]]
        )
        self.add_tags(tags, dims)
        for name, steps in series.items():
            if steps[0][1] is not None and dims.max() not in dims[steps[0][1]]:
                continue  # on facets only
            times = np.array([float(time) for time, _, _ in steps if time is not None])
            if len(times) != len(steps) > 1:
                listed = self.root.find(".//Time/DataItem")
                times = np.arange(len(steps)) if listed is None else self.array(listed).ravel()
                if len(times) != len(steps):
                    raise InputError(f"The times do not match the steps of {name!r}.")
            at = "node" if steps[0][1] is None else "cell"
            contents.variables[name] = Values(at, partial(self.load, steps), times)  # type: ignore[arg-type]
        return contents

    def load(self, steps: list, step: int) -> np.ndarray:
        _, where, item = steps[step]
        if where is None:
            return self.array(item).reshape(len(self.contents.points), -1).astype(float)
        return rows_at(self.contents.size, where, self.array(item))

    def add_tags(self, tags: dict[str, tuple[np.ndarray, np.ndarray]], dims: np.ndarray) -> None:
        """Each value is a group. Where two arrays tag one dimension, groups bear their names."""
        for dim in np.unique(dims):
            arrays = [
                (name.rpartition("#")[0], where[mine], values[mine], ids)
                for name, (where, values) in tags.items()
                if 0 < (ids := np.unique(values[(mine := dims[where] == dim)])).size <= _MOST_TAGS
            ]
            for name, where, values, ids in arrays:
                for number in map(int, ids):
                    label = Label(id=number) if len(arrays) == 1 else Label(f"{name}:{number}")
                    self.contents.element_sets.append((label, where[values == number]))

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

    def topology(self, node: Element) -> np.ndarray:
        """The indices of a grid's elements, which are added unless an earlier grid has them."""
        if node.get("Reference"):
            return self.topologies[0][1]
        kind = (node.get("TopologyType") or node.get("Type") or "").lower()
        shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
        if shape is None and kind != "mixed":
            raise InputError(f"A topology of type {kind} cannot be read, only unstructured meshes.")
        numbers = whole(self.array(_item(node)))
        if shape is None:
            blocks = _mixed(numbers.ravel())
        else:
            width = node.get("NodesPerElement") or kind.partition("_")[2] or VERTICES.get(shape, 1)
            blocks = [(shape, numbers.reshape(-1, int(width)) - int(node.get("BaseOffset", 0)))]
        for known, indices in self.topologies:
            if len(known) == len(blocks) and all(
                a[0] == b[0] and np.array_equal(a[1], b[1])
                for a, b in zip(known, blocks, strict=True)
            ):
                return indices
        indices = np.concatenate([self.contents.add_block(*block, "xdmf") for block in blocks])
        self.topologies.append((blocks, indices))
        return indices

    def array(self, item: Element) -> np.ndarray:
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
            import h5py

            name, _, dataset = text.rpartition(":")
            with h5py.File(self.beside(name), "r") as file:
                return file[dataset][()]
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

    def beside(self, name: str) -> Path:
        path = self.folder / name
        if not path.is_file():
            raise InputError(f"Its numbers are in {path}, which is not there. Keep both together.")
        return self.stamps.setdefault(path, Stamp(path)).unchanged()


def _item(node: Element) -> Element:
    item = node.find("DataItem")
    if item is None:
        raise InputError(f"A <{node.tag}> has no <DataItem>.")
    return item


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
