"""Turns the elements of a file into cells of one kind, which is all a DOLFINx mesh can hold."""

from collections import Counter
from dataclasses import dataclass

from invopt.domain import cutting
from invopt.domain.cells import DIMENSION, SERENDIPITY
from invopt.domain.checks import refuse_disagreeing
from invopt.domain.contents import Block, Contents, counted, joined
from invopt.domain.nodes import Nodes, find_rows, repeats
from invopt.errors import InputError

import numpy as np
from scipy import sparse


@dataclass
class Cells:
    """The cells that DOLFINx gets, and how they relate to the file's elements and nodes."""

    shape: str
    nodes: np.ndarray  # the file's nodes, and after them any that had to be added
    from_nodes: sparse.csr_array  # takes values at the file's nodes to all of these
    owner: np.ndarray  # for each element of the file, the first with the same nodes
    parent: np.ndarray  # for each cell, the element it comes from
    numbers: np.ndarray  # for each cell, what the file calls that element
    cut_faces: np.ndarray | None  # the four-sided faces of solids that became tetrahedra

    def among(self, elements: np.ndarray) -> np.ndarray:
        """The cells that come from these elements."""
        return np.flatnonzero(np.isin(self.parent, self.owner[elements]))

    def uncut(self, vertices: np.ndarray, between: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For facets' vertices and the nodes in their edges, those of the file's whole faces."""
        if self.cut_faces is None:
            return vertices, between
        halves = cutting.possible_halves(self.cut_faces[:, :4])
        face = find_rows(vertices, halves.reshape(-1, 3)) // halves.shape[1]
        nodes = np.hstack([vertices, vertices[:, :1], between, between[:, :1]])
        nodes[face >= 0] = self.cut_faces[face[face >= 0]]
        return nodes[:, :4], nodes[:, 4:]


def uniform_cells(contents: Contents) -> Cells:
    """The elements of the highest dimension, each once, in the order of the file."""
    if contents.dim == 0:
        raise InputError("It holds no cells. Was the geometry meshed before it was saved?")
    kinds = [block for block in contents.by_kind() if DIMENSION[block.shape] == contents.dim]
    if len({block.degree for block in kinds}) > 1:
        listed = ", ".join(f"{shape} with {rows.shape[1]} nodes" for shape, rows, _ in kinds)
        raise InputError(f"It mixes cells of several orders: {listed}. Mesh it with one order.")
    nodes, owner, parts = Nodes(contents.points), np.arange(contents.size), []
    numbers = np.concatenate(contents.numbers)
    for block in kinds:
        shape, rows, elements = block
        owner[elements] = elements[find_rows(block.vertices, block.vertices)]
        is_first = owner[elements] == elements
        rows, elements = rows[is_first], elements[is_first]
        if (shape, rows.shape[1]) in SERENDIPITY:
            rows = nodes.complete(shape, rows)
        parts.append(Block(shape, rows, elements))
    _note_overlaid(contents, owner, numbers)
    cells = _of_one_shape(parts, nodes, numbers, contents.notices)
    collapsed = np.setdiff1d(joined(parts, 1).elements, cells.elements)
    if (collapsed := np.append(collapsed, cells.elements[repeats(cells.nodes)])).size:
        raise InputError(
            f"The element {numbers[collapsed[0]]} lists a node twice. Mesh without collapsed cells."
        )
    was_cut = contents.dim == 3 and any(part.shape != cells.shape for part in parts)
    faces = cutting.four_sided_faces(parts) if was_cut else None
    order = np.argsort(cells.elements, kind="stable")
    parent = cells.elements[order]
    return Cells(
        cells.shape, cells.nodes[order], nodes.from_file, owner, parent, numbers[parent], faces
    )


def _note_overlaid(contents: Contents, owner: np.ndarray, numbers: np.ndarray) -> None:
    is_overlaid = owner != np.arange(contents.size)
    for elements in contents.listed_again:
        is_overlaid[elements] = False
    if is_overlaid.any():
        first = is_overlaid.argmax()
        contents.notices.append(
            f"Elements on the same nodes were merged: {is_overlaid.sum()}, first {numbers[first]} "
            f"into {numbers[owner[first]]}. Such a cell is in the regions of both, but counts once "
            "in an integral over all cells."
        )


def _of_one_shape(
    parts: list[Block], nodes: Nodes, numbers: np.ndarray, notices: list[str]
) -> Block:
    """The cells as they are if DOLFINx can hold them, and otherwise cut into simplices."""
    counts: Counter[str] = Counter()
    for part in parts:
        counts[part.shape] += len(part.nodes)
    boxes = [part for part in parts if part.shape in ("quadrilateral", "hexahedron")]
    has_collapsed = any(repeats(part.vertices).any() for part in boxes)
    if len(counts) == 1 and not has_collapsed and not counts.keys() & {"prism", "pyramid"}:
        return joined(parts)
    if parts[0].degree == 2:
        refuse_disagreeing(numbers[cutting.disagreeing(parts)])
    if DIMENSION[parts[0].shape] == 2:
        notices.append(
            "DOLFINx holds cells of one shape, and none that is collapsed, so the mesh has its "
            f"{counted(counts['quadrilateral'], 'quadrilateral')} cut into triangles."
        )
        return cutting.triangles(parts, nodes)
    if parts[0].degree > 2:
        raise InputError("Solids of third order cannot be cut into tetrahedra. Use second order.")
    listed = " and ".join(
        counted(n, shape) for shape, n in counts.items() if shape != "tetrahedron"
    )
    notices.append(
        f"DOLFINx needs solids of one shape with one kind of face, so the mesh has its {listed} "
        "cut into tetrahedra."
    )
    cells, folded = cutting.tetrahedra(parts, nodes)
    if folded.size:
        notices.append(
            f"The tetrahedra fold over each other in {counted(folded.size, 'distorted element')}, "
            f"first the element {numbers[folded[0]]}. Integrals there are wrong. Check the order "
            "of the nodes, or mesh again."
        )
    return cells
