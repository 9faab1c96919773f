"""Gmsh files of versions 2 and 4.1, as text or binary."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from invopt.domain.cells import DIMENSION
from invopt.domain.contents import Contents, Numbering, Values, whole
from invopt.domain.formats.decoding import leading_alike, text_of, without_bom
from invopt.domain.groups import Label
from invopt.errors import InputError

import numpy as np

# Gmsh's number for each type of element, by its count of nodes.
_NUMBERS = {
    "point": {1: 15},
    "interval": {2: 1, 3: 8, 4: 26},
    "triangle": {3: 2, 6: 9, 10: 21},
    "quadrilateral": {4: 3, 8: 16, 9: 10, 16: 36},
    "tetrahedron": {4: 4, 10: 11, 20: 29},
    "hexahedron": {8: 5, 20: 17, 27: 12},
    "prism": {6: 6, 15: 18, 18: 13},
    "pyramid": {5: 7, 13: 19, 14: 14},
}
_TYPES = {number: (shape, n) for shape, types in _NUMBERS.items() for n, number in types.items()}
_START = re.compile(rb"\$(\w+)[ \t]*\r?\n")


def read(path: Path) -> Contents:
    return _Reader().read(without_bom(path.read_bytes()))


class _Stream:
    """The numbers of a section, taken from the front alike from text and from binary."""

    def __init__(self, name: str, body: bytes, order: str | None, size_bytes: int) -> None:
        self.name, self.binary, self._at = name, order is not None, 0
        codes = {"int": "i4", "size": f"u{size_bytes}", "real": "f8"}
        self._types = {
            kind: np.dtype(f"{order}{code}" if order else float) for kind, code in codes.items()
        }
        self._bytes = memoryview(body if self.binary else self._parsed(body)).cast("B")

    def _parsed(self, body: bytes) -> np.ndarray:
        with suppress(ValueError):
            return np.array(body.split(), dtype=float)
        return np.array(list(map(self._fortran_number, body.split())))

    def _fortran_number(self, word: bytes) -> float:
        with suppress(ValueError):
            return float(word.lower().replace(b"d", b"e"))
        raise InputError(
            f"The section ${self.name} has {text_of(word[:40])!r} in place of a number."
        )

    def records(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """`count` rows, split into columns that each have a kind and a width."""
        count, widths = int(count), [(self._types[kind], int(n)) for kind, n in columns]
        length = count * sum(dtype.itemsize * n for dtype, n in widths)
        if count < 0 or not 0 <= length <= len(self._bytes) - self._at:
            raise InputError(f"The section ${self.name} holds less than it announces.")
        layout = np.dtype([(f"f{i}", dtype, (n,)) for i, (dtype, n) in enumerate(widths)])
        rows = (
            np.frombuffer(self._bytes, layout, count, self._at) if length else np.empty(0, layout)
        )
        self._at += length
        return [
            rows[f"f{i}"].astype(float) if kind == "real" else whole(rows[f"f{i}"])
            for i, (kind, _) in enumerate(columns)
        ]

    def take(self, kind: str, count: int) -> np.ndarray:
        return self.records(count, (kind, 1))[0][:, 0]

    def counted(self) -> np.ndarray:
        """A list of integers that is preceded by its length."""
        return self.take("int", self.take("size", 1)[0])

    def rest(self) -> np.ndarray:
        return self.take("int", (len(self._bytes) - self._at) // self._types["int"].itemsize)

    def finish(self) -> None:
        rest = bytes(self._bytes[self._at :])
        if rest.strip() if self.binary else rest:
            raise InputError(f"The section ${self.name} holds more than it announces.")


class _Reader:
    def __init__(self) -> None:
        self.contents = Contents("Gmsh")
        self.order: str | None = None  # of the bytes, if the file is binary
        self.size_bytes, self.is_version_2 = 8, False
        self.names: dict[tuple[int, int], str] = {}
        self.physical: dict[tuple[int, int], np.ndarray] = {}
        self.members: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)

    def read(self, data: bytes) -> Contents:
        sections: dict[str, list[bytes]] = defaultdict(list)
        for name, body in _sections(data):
            sections[name].append(body)
        for name in "MeshFormat", "Nodes", "Elements":
            if not sections[name]:
                raise InputError(f"There is no section ${name}. Is the file complete?")
            if len(set(sections[name])) > 1:
                raise InputError(f"There are several sections ${name}. Save the mesh alone.")
        self.header(sections["MeshFormat"][0])
        for body in sections["PhysicalNames"]:
            for dim, tag, name in re.findall(r'(\d+)\s+(\d+)\s+"(.*)"', text_of(body)):
                self.names[int(dim), int(tag)] = name
        for name in "Entities", "PartitionedEntities":
            for body in sections[name]:
                self.entities(self.stream(name, body))
        self.nodes(sections["Nodes"][0])
        read_elements = self.elements_of_version_2 if self.is_version_2 else self.elements
        read_elements(sections["Elements"][0])
        self.contents.element_sets = [
            (Label(self.names.get(key, ""), key[1]), np.concatenate(members))
            for key, members in sorted(self.members.items())
        ]
        self.variables("NodeData", sections["NodeData"])
        self.variables("ElementData", sections["ElementData"])
        if sections["ElementNodeData"]:
            self.contents.notices.append("Values given as $ElementNodeData are left out.")
        self.note_omissions()
        return self.contents

    def note_omissions(self) -> None:
        drawn, meshed = max((dim for dim, _ in self.physical), default=0), self.contents.dim
        if meshed < drawn:
            self.contents.notices.append(
                f"The geometry is {drawn}-D but the cells are {meshed}-D. If you did not mean "
                f"that, mesh with -{drawn} and put the whole body in a physical group."
            )
        if empty := [repr(name) for key, name in self.names.items() if key not in self.members]:
            self.contents.notices.append(
                f"These physical groups have no elements: {', '.join(empty)}."
                + " Version 2 of the format loses them if it is saved with -save_all."
                * self.is_version_2
            )

    def stream(self, name: str, body: bytes) -> _Stream:
        return _Stream(name, body, self.order, self.size_bytes)

    def header(self, body: bytes) -> None:
        version, binary, size, *one = body.split()
        self.is_version_2, self.size_bytes = version.startswith(b"2"), int(size)
        if not self.is_version_2 and float(version) != 4.1:
            raise InputError(
                f"Version {text_of(version)} of the format cannot be read. "
                "Convert it with `gmsh FILE -save -format msh41 -o NEW.msh`."
            )
        if int(binary):
            self.order = "<" if one[0].startswith(b"\x01") else ">"
        self.contents.format = f"Gmsh {text_of(version)}, {'binary' if self.order else 'text'}"

    def entities(self, stream: _Stream) -> None:
        """Note the physical groups that each geometrical entity belongs to."""
        partitioned = stream.name == "PartitionedEntities"
        if partitioned:
            stream.take("int", 2 * stream.take("size", 2)[1])
        for dim, count in enumerate(stream.take("size", 4)):
            for _ in range(count):
                tag, parent_dim = stream.take("int", 1)[0], dim
                if partitioned:
                    parent_dim = stream.take("int", 2)[0]
                    stream.counted()
                stream.take("real", 6 if dim else 3)
                tags = np.unique(abs(stream.counted()))  # The sign is only an orientation.
                # The cuts between partitions inherit the tags of what they cut.
                self.physical[dim, tag] = tags if parent_dim == dim else tags[:0]
                if dim:
                    stream.counted()
        stream.finish()

    def nodes(self, body: bytes) -> None:
        if self.is_version_2:
            count, body = body.lstrip().split(b"\n", 1)
            stream = self.stream("Nodes", body)
            tags, points = stream.records(int(count), ("int", 1), ("real", 3))
        else:
            stream = self.stream("Nodes", body)
            parts = [(np.empty(0, int), np.empty((0, 3)))]
            for _ in range(stream.take("size", 4)[0]):
                dim, _, parametric = stream.take("int", 3)
                tags = stream.take("size", stream.take("size", 1)[0])
                (points,) = stream.records(len(tags), ("real", 3 + dim * parametric))
                parts.append((tags, points[:, :3]))
            tags, points = map(np.concatenate, zip(*parts, strict=True))
        stream.finish()
        self.contents.points, self.node_index = points, Numbering(tags.ravel(), "node")

    def elements(self, body: bytes) -> None:
        stream = self.stream("Elements", body)
        for _ in range(stream.take("size", 4)[0]):
            dim, entity, kind = stream.take("int", 3)
            shape, width = _type(kind)
            numbers, nodes = stream.records(stream.take("size", 1)[0], ("size", 1), ("size", width))
            indices = self.contents.add_block(shape, self.node_index(nodes), "gmsh", numbers[:, 0])
            for tag in self.physical.get((dim, entity), ()):
                self.members[int(dim), int(tag)].append(indices)
        stream.finish()

    def elements_of_version_2(self, body: bytes) -> None:
        count, body = body.lstrip().split(b"\n", 1)
        stream = self.stream("Elements", body)
        numbers = stream.rest()
        first_groups: dict[tuple[int, int], int] = {}  # by dimension and geometrical entity
        while numbers.size:
            # Text has rows of (number, type, count of tags, tags, nodes). Binary has groups, each
            # with a head (type, count of rows, count of tags) and rows of (number, tags, nodes).
            binary = stream.binary
            kind, rows, tags = numbers[:3] if binary else (numbers[1], 1, numbers[2])
            shape, width = _type(kind)
            stride = 3 + rows * (binary + tags + width)
            if rows < 1 or tags < 0 or stride > numbers.size:
                raise InputError("The section $Elements ends within an element.")
            run = leading_alike(numbers, stride, slice(0 if binary else 1, 3))
            numbers = numbers[run.size :]
            table = (
                run[:, 3:].reshape(-1, 1 + tags + width) if binary else np.delete(run, [1, 2], 1)
            )
            nodes = self.node_index(table[:, -width:])
            indices = self.contents.add_block(shape, nodes, "gmsh", table[:, 0])
            # An entity's elements are listed once for each physical group that it is in.
            groups = table[:, 1].tolist()
            entities = table[:, 2].tolist() if tags > 1 else [0] * len(groups)
            is_again = [
                first_groups.setdefault((DIMENSION[shape], entity), group) != group
                for entity, group in zip(entities, groups, strict=True)
            ]
            self.contents.listed_again.append(indices[is_again] if tags else indices[:0])
            for tag in np.unique(table[:, 1]) if tags else ():
                if tag:
                    key = DIMENSION[shape], abs(int(tag))
                    self.members[key].append(indices[table[:, 1] == tag])
        if self.contents.size != int(count):
            raise InputError(f"$Elements announces {int(count)} but holds {self.contents.size}.")

    def variables(self, section: str, bodies: list[bytes]) -> None:
        if not bodies:
            return
        contents, nodal = self.contents, section == "NodeData"
        index, size = self.node_index, len(contents.points)
        if not nodal:
            index, size = Numbering(np.concatenate(contents.numbers), "element"), contents.size
        series: dict[str, dict[tuple[int, float], np.ndarray]] = defaultdict(dict)
        for body in bodies:
            strings, body = _counted_lines(body)
            reals, body = _counted_lines(body)
            integers, body = _counted_lines(body)
            step, width, count = map(int, integers[:3])
            stream = self.stream(section, body)
            tags, values = stream.records(count, ("int", 1), ("real", width))
            stream.finish()
            steps = series[text_of(strings[0]).strip('"') if strings else "unnamed"]
            key, where = (step, float(reals[0]) if reals else 0.0), index(tags[:, 0])
            steps.setdefault(key, np.full((size, width), np.nan))[where] = values
        for name, steps in series.items():
            keys = sorted(steps)
            load, times = [steps[key] for key in keys].__getitem__, np.array(keys)[:, 1]
            contents.add_variable(name, Values("node" if nodal else "cell", load, times))


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    if b"\n" not in data[:200]:
        data = data.replace(b"\r", b"\n")
    position = 0
    while start := _START.search(data, position):
        name = start[1].decode()
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise InputError(f"The section ${name} has no $End{name}. Is the file cut short?")
        yield name, data[start.end() : end]
        position = end + 4
    if b"$" in data[position:]:
        raise InputError("The last section is incomplete. Is the file cut short?")


def _type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(f"Elements of type {number} cannot be read. Use first or second order.")
    return _TYPES[number]


def _counted_lines(body: bytes) -> tuple[list[bytes], bytes]:
    """The lines that the first line counts, and what follows them."""
    count, body = body.lstrip().split(b"\n", 1)
    *lines, body = body.split(b"\n", int(count))
    return [line.strip() for line in lines], body
