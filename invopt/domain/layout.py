"""Checks the cells of a file and finds its groups among them, on one rank."""

from collections import defaultdict
from collections.abc import Iterable

from invopt.domain.cells import DIMENSION, VERTICES, element, facet_vertices
from invopt.domain.contents import Contents
from invopt.domain.groups import Label
from invopt.domain.uniform import by_kind, row_ids, uniform_cells
from invopt.errors import InputError

import basix
import numpy as np


class Layout:
    """A mesh as DOLFINx takes it. A side is `cell * facets of a cell + facet in the cell`."""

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
        self._check_shared_nodes()
        self._check_volumes()
        self._find_groups()

    def at_nodes(self, rows: np.ndarray) -> np.ndarray:
        return self._from_nodes @ rows

    def at_cells(self, rows: np.ndarray) -> np.ndarray:
        merged, given = np.full_like(rows, np.nan), ~np.isnan(rows).all(axis=1)
        merged[self._cells.owner[given]] = rows[given]
        return merged[self._cells.parent]

    def _spanned_axes(self, points: np.ndarray) -> list[int]:
        """The coordinates that vary over the mesh."""
        extents = np.ptp(points, axis=0)
        varies = extents > 1e-10 * extents.max() + 4e-16 * abs(points).max(axis=0)
        axes = np.flatnonzero(varies).tolist()
        if len(axes) < self.dim:
            raise InputError(f"Its cells are {self.dim}-D, but its nodes do not span that space.")
        shifted = (abs(points[0]) > 1e-10 * extents.max())[~varies].any()
        if shifted or axes != list(range(len(axes))):
            where = ", ".join(f"{'xyz'[i]} = {points[0, i]:g}" for i in np.flatnonzero(~varies))
            kept, names = (", ".join("xyz"[i] for i in each) for each in (axes, range(len(axes))))
            self.contents.notices.append(f"The mesh lies in {where}. Its {kept} are now {names}.")
        return axes

    def _check_shared_nodes(self) -> None:
        """Each node must belong to one vertex, edge, face or cell, or DOLFINx corrupts memory."""
        mapping = element(self.shape, self.cells.shape[1])
        if mapping.degree == 1:
            return
        homes, start = np.empty_like(self.cells), 0
        broken = np.zeros(len(self.cells), dtype=bool)
        for vertices, own in zip(
            basix.topology(mapping.cell_type), mapping.entity_dofs, strict=True
        ):
            if own[0]:
                ids = row_ids(self.cells[:, vertices].reshape(-1, len(vertices[0])))
                homes[:, own] = start + ids.reshape(len(self.cells), -1, 1)
                start += ids.max() + 1
                nodes = row_ids(self.cells[:, own].reshape(len(ids), -1))
                broken |= _disagree(ids, nodes).reshape(len(self.cells), -1).any(axis=1)
        broken |= _disagree(self.cells, homes).any(axis=1)
        if broken.any():
            raise InputError(
                f"The element {self._cells.numbers[broken][0]} and a neighbour disagree on the "
                "nodes between their corners. Merge coincident nodes, and avoid hanging ones."
            )

    def _check_volumes(self) -> None:
        mapping = element(self.shape, self.cells.shape[1])
        affine = mapping.dim == self.dim + 1
        places = basix.make_quadrature(mapping.cell_type, 1 if affine else 2 * mapping.degree)[0]
        slopes = mapping.tabulate(1, places)[1:, :, :, 0].transpose(1, 0, 2)
        folded = []
        for start in range(0, len(self.cells), 20_000):
            x = self.points[self.cells[start : start + 20_000]]
            tangents = slopes @ (x - x[:, :1])[:, None]
            scale = np.linalg.norm(tangents, axis=-1).prod(axis=-1)
            if self.dim == len(self.axes):
                volumes = np.linalg.det(tangents)
            else:
                across = tangents[..., 0, :]
                across = np.cross(across, tangents[..., 1, :]) if self.dim == 2 else across
                side = np.sign((across * across[:, :1]).sum(axis=-1))
                volumes = np.linalg.norm(across, axis=-1) * side
            numbers = self._cells.numbers[start : start + len(x)]
            if (flat := (abs(volumes) <= 1e-14 * scale).all(axis=1)).any():
                raise InputError(f"The element {numbers[flat][0]} is flat: it has no volume.")
            folded += list(numbers[(volumes.min(axis=1) < 0) & (volumes.max(axis=1) > 0)])
        if folded:
            self.contents.notices.append(
                f"{len(folded)} cells fold over themselves, first the element {folded[0]}. "
                "Integrals over them are wrong. Check the order of their nodes, or mesh again."
            )

    def _find_groups(self) -> None:
        contents, cells = self.contents, self._cells
        corners = facet_vertices(self.shape)
        sides = cells.nodes[:, corners].reshape(-1, corners.shape[1])
        listed, node_sets = self._lower_groups()
        listed += [(label, rows) for label, arrays in contents.side_sets for rows in arrays]
        fitting = [rows if rows.shape[1] == sides.shape[1] else sides[:0] for _, rows in listed]
        ids = row_ids(np.concatenate([sides, *fitting]))
        own, *others = np.split(ids, np.cumsum([len(rows) for rows in (sides, *fitting)])[:-1])
        neighbours = np.bincount(own, minlength=ids.max() + 1)[own]
        self.branches = bool(neighbours.max() > 2)
        if self.branches and self.dim == len(self.axes):
            culprit = cells.numbers[neighbours.argmax() // len(corners)]
            raise InputError(f"Its cells overlap: more than two share a side of element {culprit}.")
        side_of = np.full(ids.max() + 1, -1)
        side_of[own] = np.arange(len(own))
        found = []
        for (label, rows), asked in zip(listed, others, strict=True):
            found.append((label, side_of[asked][side_of[asked] >= 0]))
            if lost := len(rows) - len(found[-1][1]):
                contents.notices.append(
                    f"{lost} of the {len(rows)} facets of {label} are no side of any cell, "
                    "and are left out."
                )
        exterior = np.flatnonzero(neighbours == 1)
        for label, elements in contents.skins:
            found.append(
                (label, exterior[np.isin(exterior // len(corners), cells.among(elements))])
            )
        self.regions = _merged((label, cells.among(e)) for label, e in contents.element_sets)
        self.boundaries = _merged(found)
        # A joint of bars can be held or loaded like an end.
        eligible = np.arange(len(sides)) if self.dim == 1 else exterior
        self._add_node_set_boundaries(eligible, sides[eligible])
        self.node_sets = {
            label: contents.points[nodes][:, self.axes]
            for label, nodes in _merged([*contents.node_sets, *node_sets]).items()
        }

    def _lower_groups(self) -> tuple[list, list]:
        """The facets of each group of elements, and the nodes of its points and edges."""
        facets, nodes_of = [], []
        for (shape, _), (nodes, elements) in by_kind(self.contents).items():
            if DIMENSION[shape] == self.dim:
                continue
            for label, members in self.contents.element_sets:
                mine = nodes[np.isin(elements, members)]
                if mine.size and DIMENSION[shape] == self.dim - 1:
                    facets.append((label, mine[:, : VERTICES[shape]]))
                if shape == "point" or DIMENSION[shape] < self.dim - 1:
                    nodes_of.append((label, mine.ravel()))
        return facets, nodes_of

    def _add_node_set_boundaries(self, sides: np.ndarray, vertices: np.ndarray) -> None:
        """A node set also names the facets that it covers, unless a side set has its name."""
        taken = {word for label in self.boundaries for word in (label.key, label.id)}
        for label, nodes in _merged(self.contents.node_sets).items():
            covered = sides[np.isin(vertices, nodes).all(axis=1)]
            if covered.size and label.key not in taken:
                self.boundaries[Label(label.name) if label.id in taken else label] = covered


def _disagree(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where a value differs from another one with the same key."""
    by_key = np.empty(keys.max() + 1, dtype=values.dtype)
    by_key[keys] = values
    return by_key[keys] != values


def _merged(groups: Iterable[tuple[Label, np.ndarray]]) -> dict[Label, np.ndarray]:
    """One array for each label that has members, which stay in the order of their first mention."""
    parts = defaultdict(list)
    for label, members in groups:
        if members.size:
            parts[label].append(members)
    joined = {label: np.concatenate(arrays) for label, arrays in parts.items()}
    return {k: v[np.sort(np.unique(v, return_index=True)[1])] for k, v in joined.items()}
