"""What a mesh file holds, in terms that all formats share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from invopt.domain.cells import DIMENSION, VERTICES, element, in_basix_order
from invopt.domain.groups import Label
from invopt.errors import InputError

import numpy as np

_MOST_TAGS = 1000  # Integers with more distinct values number the cells, and do not group them.


class Block(NamedTuple):
    """Cells of one kind, with their nodes in Basix's order and the file's element of each."""

    shape: str
    nodes: np.ndarray
    elements: np.ndarray

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : VERTICES[self.shape]]

    @property
    def degree(self) -> int:
        return element(self.shape, self.nodes.shape[1]).degree


def joined(blocks: list[Block], width: int | None = None) -> Block:
    """Blocks of one shape as one, with the first `width` nodes of each cell."""
    nodes = np.concatenate([block.nodes[:, :width] for block in blocks])
    return Block(blocks[0].shape, nodes, np.concatenate([block.elements for block in blocks]))


@dataclass
class Values:
    """A variable. `load(step)` gives a row for each node or element, NaN where it has none."""

    at: str  # "node" or "cell"
    load: Callable[[int], np.ndarray]
    times: np.ndarray = field(default_factory=lambda: np.empty(0))


@dataclass
class Contents:
    """A mesh as its file gives it. Nodes count from zero, and so do the elements of all blocks."""

    format: str
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    # For each block, the numbers that the file gives its elements, for messages.
    numbers: list[np.ndarray] = field(default_factory=list)
    size: int = 0  # the number of elements
    # Elements that may repeat earlier ones, because the format lists them again for each group.
    listed_again: list[np.ndarray] = field(default_factory=list)
    element_sets: list[tuple[Label, np.ndarray]] = field(default_factory=list)
    # Arrays of sides, each side as its vertices.
    side_sets: list[tuple[Label, list[np.ndarray]]] = field(default_factory=list)
    # Element sets that stand for their sides on the exterior.
    skins: list[tuple[Label, np.ndarray]] = field(default_factory=list)
    node_sets: list[tuple[Label, np.ndarray]] = field(default_factory=list)
    variables: dict[str, Values] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    def add_block(
        self, shape: str, nodes: np.ndarray, convention: str, numbers: np.ndarray | None = None
    ) -> np.ndarray:
        """Add elements whose nodes are in a format's order, and return their indices."""
        indices = np.arange(self.size, self.size + len(nodes))
        if len(nodes):
            nodes = within(nodes, len(self.points), "node")
            self.numbers.append(indices + 1 if numbers is None else numbers)
            self.blocks.append(Block(shape, in_basix_order(shape, nodes, convention), indices))
            self.size += len(nodes)
        return indices

    def add_variable(self, name: str, values: Values) -> None:
        """Add values. If nodes and cells both have the name, the cells' becomes "name (cells)"."""
        if other := self.variables.get(name):
            on_cells, values = (other, values) if other.at == "cell" else (values, other)
            self.variables[f"{name} (cells)"] = on_cells
        self.variables[name] = values

    def add_tags(self, tags: list[tuple[str, np.ndarray, np.ndarray]]) -> None:
        """Make a group of each distinct value in arrays that are given as (name, elements, values).

        A group goes by its value, or by "name:value" if several arrays tag one dimension.
        """
        dims = self.element_dims()
        for dim in np.unique(dims):
            arrays = [
                (name, elements[mine], values[mine], ids)
                for name, elements, values in tags
                if 0 < len(ids := np.unique(values[mine := dims[elements] == dim])) <= _MOST_TAGS
                and name != "gmsh:geometrical"
            ]
            is_alone = len({name for name, *_ in arrays}) == 1
            for name, elements, values, ids in arrays:
                for number in map(int, ids):
                    label = Label(id=number) if is_alone else Label(f"{name}:{number}")
                    self.element_sets.append((label, elements[values == number]))

    def by_kind(self) -> list[Block]:
        """One block for each shape and count of nodes."""
        kinds: dict[tuple[str, int], list[Block]] = {}
        for block in self.blocks:
            kinds.setdefault((block.shape, block.nodes.shape[1]), []).append(block)
        return list(map(joined, kinds.values()))

    def element_dims(self) -> np.ndarray:
        dims = [DIMENSION[block.shape] for block in self.blocks]
        return np.repeat(dims, [len(block.nodes) for block in self.blocks])

    @property
    def dim(self) -> int:
        return max((DIMENSION[block.shape] for block in self.blocks), default=0)


class Numbering:
    """Turns the numbers that a file gives its nodes or elements into positions."""

    def __init__(self, numbers: np.ndarray, kind: str) -> None:
        self._order = np.argsort(numbers, kind="stable")
        self._sorted, self._kind = numbers[self._order], kind
        twice = self._sorted[1:][np.diff(self._sorted) == 0]
        if twice.size:
            raise InputError(f"The {kind} {self.shown(twice[0])} is defined twice.")

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        places, known = self._search(numbers)
        if not known.all():
            raise InputError(
                f"The {self._kind} {self.shown(numbers[~known][0])} is used but not defined. "
                "Is the file complete?"
            )
        return self._order[places]

    def has(self, numbers: np.ndarray) -> np.ndarray:
        return self._search(numbers)[1]

    def _search(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = np.searchsorted(self._sorted, numbers)
        known = places < self._sorted.size
        known[known] = self._sorted[places[known]] == numbers[known]
        return places, known

    def shown(self, number: int) -> int:
        """A number as messages give it."""
        return number


class FileGuard:
    """Notices if a file changes between reading its mesh and, later, reading its values."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self._first = self._present()

    def _present(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    def unchanged(self) -> Path:
        if self._present() != self._first:
            raise InputError(f"{self._path.name} has changed since it was read. Read it again.")
        return self._path


def counted(count: int, noun: str) -> str:
    plural = noun.removesuffix("on") + "a" if noun.endswith("hedron") else f"{noun}s"
    return f"{count} {noun if count == 1 else plural}"


def within(indices: np.ndarray, size: int, kind: str) -> np.ndarray:
    """The indices, checked to be whole and to lie in range(size)."""
    indices = whole(indices)
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        raise InputError(f"The file refers to a {kind} that it does not define. Is it damaged?")
    return indices


def whole(numbers: np.ndarray) -> np.ndarray:
    """The numbers as integers. A fraction means that the file is damaged."""
    if numbers.dtype.kind == "f":
        wrong = ~((numbers == np.round(numbers)) & (abs(numbers) < 2.0**53))
        if wrong.any():
            raise InputError(f"Found {numbers[wrong][0]} in place of an integer. Is it damaged?")
    return numbers.astype(np.int64)
