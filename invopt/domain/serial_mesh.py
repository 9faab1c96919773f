"""Prepares a file's whole mesh on one rank, before DOLFINx distributes it.

Formats give a boundary in different ways: as facet elements, as sides of cells or as a set of
nodes. Here all become sides of cells, which can be found again however the mesh is partitioned.
"""

from collections import defaultdict
from collections.abc import Iterable

from invopt.domain.cells import DIMENSION, VERTICES, facet_edge_nodes, facet_vertices
from invopt.domain.checks import check_shared_nodes, folded_cells, unjoined_cells
from invopt.domain.contents import Contents
from invopt.domain.cutting import possible_halves
from invopt.domain.groups import Label
from invopt.domain.nodes import row_ids
from invopt.domain.uniform import uniform_cells
from invopt.errors import InputError

import numpy as np

type _Groups = list[tuple[Label, np.ndarray]]

# A coordinate is constant if it varies by less than these fractions of the mesh's size and of its
# own value, which is round-off, or of the mesh's width, as when a file has only six digits.
_NEGLIGIBLE, _ROUND_OFF, _ROUNDED = 1e-10, 4e-16, 1e-6


class SerialMesh:
    """Cells of one kind and their points, with the file's regions, boundaries and node sets.

    A boundary is an array of sides. A side is `cell * facets of a cell + facet in the cell`.
    """

    def __init__(self, contents: Contents) -> None:
        self.contents, self._cells = contents, uniform_cells(contents)
        self.shape, self.dim = self._cells.shape, DIMENSION[self._cells.shape]
        used = np.flatnonzero(np.bincount(self._cells.nodes.ravel()))
        self.cells = np.searchsorted(used, self._cells.nodes)
        self._from_nodes = self._cells.from_nodes[used]
        points = self._from_nodes @ contents.points
        if not np.isfinite(points).all():
            raise InputError("Some of its coordinates are not finite numbers.")
        self.axes = self._spanned_axes(points)
        self.points = points[:, self.axes]
        check_shared_nodes(self.shape, self.cells, self._cells.numbers)
        contents.notices += folded_cells(self.shape, self.cells, self._cells.numbers, self.points)

        facets, points_and_lines = self._lower_groups(used)
        side_sets = [(label, rows) for label, arrays in contents.side_sets for rows in arrays]
        found, exterior = self._find_sides(_with_free_ids(facets, side_sets, "facets") + side_sets)
        outer = self._nodes_of(exterior, facet_vertices(self.shape))
        contents.notices += unjoined_cells(self.points, np.searchsorted(used, outer))
        self.regions = _merged((label, self._cells.among(e)) for label, e in contents.element_sets)
        self.boundaries = _merged([*found, *self._skins(exterior)])
        # A joint of bars can be held or loaded like an end.
        self._add_node_sets(np.arange(2 * len(self.cells)) if self.dim == 1 else exterior)
        node_sets = list(contents.node_sets)
        for noun, groups in zip(("points", "lines"), points_and_lines, strict=True):
            node_sets += _with_free_ids(groups, node_sets, noun)
        self.node_sets = {
            label: contents.points[nodes][:, self.axes]
            for label, nodes in _merged(node_sets).items()
        }

    def at_nodes(self, rows: np.ndarray) -> np.ndarray:
        """Values at the file's nodes, as values at this mesh's points."""
        return self._from_nodes @ rows

    def at_cells(self, rows: np.ndarray) -> np.ndarray:
        """Values on the file's elements, as values on this mesh's cells."""
        merged, given = np.full_like(rows, np.nan), ~np.isnan(rows).all(axis=1)
        merged[self._cells.owner[given]] = rows[given]
        return merged[self._cells.parent]

    def _spanned_axes(self, points: np.ndarray) -> list[int]:
        """The coordinates that vary over the mesh."""
        extents = np.ptp(points, axis=0)
        varies = extents > _NEGLIGIBLE * extents.max() + _ROUND_OFF * abs(points).max(axis=0)
        if varies.sum() < self.dim:
            raise InputError(f"Its cells are {self.dim}-D, but its nodes do not span that space.")
        # Rounded coordinates would make a shell of a planar mesh.
        rounded = varies & (extents <= _ROUNDED * np.sort(extents[varies])[-self.dim])
        varies &= ~rounded
        axes = np.flatnonzero(varies).tolist()
        shifted = rounded.any() or (abs(points[0]) > _NEGLIGIBLE * extents.max())[~varies].any()
        if shifted or axes != list(range(len(axes))):
            where = ", ".join(f"{'xyz'[i]} = {points[0, i]:g}" for i in np.flatnonzero(~varies))
            kept, names = (", ".join("xyz"[i] for i in each) for each in (axes, range(len(axes))))
            self.contents.notices.append(f"The mesh lies in {where}. Its {kept} are now {names}.")
        return axes

    def _lower_groups(self, used: np.ndarray) -> tuple[_Groups, tuple[_Groups, _Groups]]:
        """The facets of each group of elements, and the nodes of its points and of its lines."""
        facets: _Groups = []
        nodes_of: tuple[_Groups, _Groups] = [], []
        for shape, nodes, elements in self.contents.by_kind():
            if (dim := DIMENSION[shape]) == self.dim:
                continue
            stray = ~np.isin(nodes[:, : VERTICES[shape]], used).all(axis=1)
            for label, members in self.contents.element_sets:
                mine = np.isin(elements, members)
                if mine.any() and dim == self.dim - 1:
                    facets.append((label, nodes[mine, : VERTICES[shape]]))
                    stray &= ~mine  # The group gets its own notice.
                if mine.any() and (dim == 0 or dim < self.dim - 1):
                    nodes_of[dim].append((label, nodes[mine].ravel()))
            if dim and stray.any():
                self.contents.notices.append(
                    f"{stray.sum()} {shape} elements lie off the {self.dim}-D cells, and are left "
                    "out. A mesh has cells of one dimension."
                )
        return facets, nodes_of

    def _find_sides(self, listed: _Groups) -> tuple[_Groups, np.ndarray]:
        """The sides that have the listed vertices, and all sides on the exterior."""
        corners = facet_vertices(self.shape)
        sides = self._cells.nodes[:, corners].reshape(-1, corners.shape[1])
        fitting = [_as_sides(rows, sides.shape[1]) for _, rows in listed]
        ids = row_ids(np.concatenate([sides, *fitting]))
        own, *others = np.split(ids, np.cumsum([len(rows) for rows in (sides, *fitting)])[:-1])
        neighbours = np.bincount(own)[own]
        self.branches = bool(neighbours.max() > 2)
        if self.branches and self.dim == len(self.axes):
            culprit = self._cells.numbers[neighbours.argmax() // len(corners)]
            raise InputError(f"Its cells overlap: more than two share a side of element {culprit}.")
        side_of = np.full(ids.max() + 1, -1)
        side_of[own] = np.arange(len(own))
        found = []
        for (label, rows), asked in zip(listed, others, strict=True):
            hits = side_of[asked].reshape(len(rows), len(asked) // max(len(rows), 1))
            found.append((label, hits[hits >= 0]))
            if lost := np.count_nonzero((hits < 0).all(axis=1)):
                self.contents.notices.append(
                    f"{lost} of the {len(rows)} facets of {label} are no side of any cell, "
                    "and are left out."
                )
        return found, np.flatnonzero(neighbours == 1)

    def _skins(self, exterior: np.ndarray) -> _Groups:
        """For each set of elements that stands for its surface, its sides on the exterior."""
        cells = exterior // len(facet_vertices(self.shape))
        return [
            (label, exterior[np.isin(cells, self._cells.among(elements))])
            for label, elements in self.contents.skins
        ]

    def _nodes_of(self, sides: np.ndarray, per_facet: np.ndarray) -> np.ndarray:
        cell, facet = np.divmod(sides, len(per_facet))
        return self._cells.nodes[cell[:, None], per_facet[facet]]

    def _add_node_sets(self, sides: np.ndarray) -> None:
        """A node set also names the facets that it covers, unless a side set has its name."""
        taken = {word for label in self.boundaries for word in (label.key, label.id)}
        vertices = self._nodes_of(sides, facet_vertices(self.shape))
        between = self._nodes_of(sides, facet_edge_nodes(self.shape, self.cells.shape[1]))
        vertices, between = self._cells.uncut(vertices, between)
        for label, nodes in _merged(self.contents.node_sets).items():
            covered, has = np.isin(vertices, nodes).all(axis=1), np.isin(between, nodes)
            if has.any():  # Otherwise the set may list vertices only.
                covered &= has.all(axis=1)
            if covered.any() and label.key not in taken:
                self.boundaries[Label(label.name) if label.id in taken else label] = sides[covered]


def _as_sides(facets: np.ndarray, width: int) -> np.ndarray:
    """Facets as sides with `width` vertices. A quadrilateral that was cut gives its triangles."""
    if (facets.shape[1], width) == (4, 3):
        return possible_halves(facets).reshape(-1, 3)
    return facets if facets.shape[1] == width else np.empty((0, width), dtype=np.int64)


def _with_free_ids(groups: _Groups, others: _Groups, noun: str) -> _Groups:
    """Rename the groups whose ids `others` have too. Files number each kind of group apart."""
    taken = {label.id for label, _ in others} - {None}
    return [
        (Label(label.name or f"{noun} {label.id}") if label.id in taken else label, members)
        for label, members in groups
    ]


def _merged(groups: Iterable[tuple[Label, np.ndarray]]) -> dict[Label, np.ndarray]:
    """One array for each label that has members, which stay in the order of their first mention."""
    parts = defaultdict(list)
    for label, members in groups:
        if members.size:
            parts[label].append(members)
    joined = {label: np.concatenate(arrays) for label, arrays in parts.items()}
    return {k: v[np.sort(np.unique(v, return_index=True)[1])] for k, v in joined.items()}
