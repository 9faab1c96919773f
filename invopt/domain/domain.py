"""A DOLFINx mesh with names for its parts."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

from invopt.domain.description import describe
from invopt.domain.entities import Entities, checked_indices
from invopt.domain.file_data import FileData
from invopt.domain.groups import Group, Label, Name, matching, named, union
from invopt.domain.measures import NamedMeasure, Subdomains
from invopt.errors import InputError
from invopt.ranks import failing_together, leave_to_collector, total

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags, compute_midpoints, exterior_facet_indices

type Predicate = Callable[[np.ndarray], np.ndarray]
type Parts = Mapping[Any, Predicate | np.ndarray] | MeshTags


class Domain:
    """A mesh with named regions and boundaries, and the measures `dx`, `ds` and `dS` on them.

    `read_mesh`, `interval`, `rectangle` and `box` return one. Call `Domain(mesh)` yourself only to
    wrap a DOLFINx mesh, and then name its parts with `with_regions` and `with_boundaries`.

    Args:
        mesh: A DOLFINx mesh. It is kept as the attribute `mesh`, from which spaces are made.

    Example:
        >>> wall = invopt.interval(0.02, 10).with_regions({"coating": lambda x: x[0] < 0.004})
        >>> wall.regions, wall.boundaries
        (['coating'], ['left', 'right'])
        >>> coating = wall.dx("coating")  # a measure, for a form
    """

    def __init__(self, mesh: Mesh) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(
                f"Domain takes a DOLFINx mesh, not {type(mesh).__name__}. For a file use read_mesh."
            )
        self.mesh = leave_to_collector(mesh)
        self._dim = mesh.topology.dim
        mesh.topology.create_connectivity(self._dim - 1, self._dim)
        mesh.topology.create_connectivity(self._dim, self._dim - 1)
        self._exterior = self._with_ghosts(self._dim - 1, exterior_facet_indices(mesh.topology))
        self._regions: tuple[Group, ...] = ()
        self._boundaries: tuple[Group, ...] = ()
        self._file_data = FileData()

    @property
    def dx(self) -> NamedMeasure:
        """The measure on cells: `dx`, `dx("steel")`, `dx("steel", "weld", degree=2)`."""
        return NamedMeasure("cell", self.mesh, self._regions, self._boundaries)

    @property
    def ds(self) -> NamedMeasure:
        """The measure on exterior facets: `ds`, `ds("left")`, `ds("left", "right")`."""
        return NamedMeasure("exterior_facet", self.mesh, self._regions, self._boundaries)

    @property
    def dS(self) -> NamedMeasure:
        """The measure on interior facets. On a named boundary, "+" is the region listed first."""
        return NamedMeasure("interior_facet", self.mesh, self._regions, self._boundaries)

    @property
    def regions(self) -> list[Name]:
        """The name of each region, or its id if it has none."""
        return list(dict.fromkeys(group.label.key for group in self._regions))

    @property
    def boundaries(self) -> list[Name]:
        """The name of each boundary, or its id if it has none."""
        return list(dict.fromkeys(group.label.key for group in self._boundaries))

    @property
    def node_sets(self) -> list[Name]:
        """The name or id of each node set and group of points in the file."""
        return list(dict.fromkeys(label.key for label in self._file_data.node_sets))

    @property
    def fields(self) -> list[str]:
        """The names of the file's values on nodes and cells."""
        return list(self._file_data.variables)

    @property
    def times(self) -> np.ndarray:
        """The times at which the file has values."""
        return np.unique(np.concatenate([[], *(t for _, t in self._file_data.variables.values())]))

    def region(self, *names: Name) -> np.ndarray:
        """The indices of this rank's cells in some regions, ghost cells included.

        Args:
            names: Names or ids of regions. Without any, all cells are returned.
        """
        cells = union(named(self._regions, names, "region")) if names else self._all(self._dim)
        return Entities.of(self.mesh, self._dim, cells)

    def boundary(self, *names: Name) -> np.ndarray:
        """The indices of this rank's facets on some boundaries, as `Dirichlet` takes them.

        Ghost facets are included.

        Args:
            names: Names or ids of boundaries. Without any, the whole exterior is returned.
        """
        facets = union(named(self._boundaries, names, "boundary")) if names else self._exterior
        return Entities.of(self.mesh, self._dim - 1, facets.copy())

    def nodes(self, name: Name) -> np.ndarray:
        """The coordinates of a node set, for use as sensors or as the places of point loads.

        There is a row for each node, the same on every rank. These are the file's coordinates,
        which do not follow if you move or scale the mesh.

        Args:
            name: The name or id of one of `node_sets`.
        """
        sets = self._file_data.node_sets
        return np.concatenate([sets[label] for label in matching(sets, [name], "node set")])

    def field(
        self, name: str, *more: str, time: float | None = None, missing: float | None = None
    ) -> fem.Function:
        """Values that the mesh file stores, as a function, such as measured displacements.

        Nodal values are in the Lagrange space of the mesh's order, and cell values in DG 0.

        Args:
            name: A variable, or the stem of several: "disp" joins "disp_x" and "disp_y".
            more: Further variables, which are joined into a vector.
            time: The time of the values, by default the last of `times`. Between two steps they
                are interpolated linearly.
            missing: The value where the file has none, which is otherwise an error.
        """
        return self._file_data.function(self.mesh, (name, *more), time, missing)

    def describe(self) -> str:
        """The cells, names and values, as text. Call it on all ranks."""
        return describe(self.mesh, self._regions, self._boundaries, self._file_data)

    def with_regions(self, regions: Parts) -> "Domain":
        """A new Domain on the same mesh, with further named regions.

        Args:
            regions: A mapping from each new name to its cells. Give them as a test on the cells'
                midpoints, such as `lambda x: x[0] < 0.5`, or as this rank's cell indices. DOLFINx
                `MeshTags` of cells may stand in for the whole mapping.
        """
        extended = copy.copy(self)
        extended._regions += self._new_groups(regions, self._dim, self._all(self._dim))
        return extended

    def with_boundaries(self, boundaries: Parts, *, interior: bool = False) -> "Domain":
        """A new Domain on the same mesh, with further named boundaries.

        Args:
            boundaries: A mapping from each new name to its facets. Give them as a test on the
                facets' midpoints, such as `lambda x: x[1] > 0.99`, or as this rank's facet indices.
                DOLFINx `MeshTags` of facets may stand in for the whole mapping.
            interior: Whether tests choose among the interior facets, as for an interface, and not
                among the exterior ones.
        """
        facets = self._exterior
        if interior:
            facets = np.setdiff1d(self._all(self._dim - 1), facets)
        extended = copy.copy(self)
        extended._boundaries += self._new_groups(boundaries, self._dim - 1, facets)
        return extended

    def __repr__(self) -> str:
        cells = self.mesh.topology.index_map(self._dim).size_global
        return f"<Domain: {cells} cells, regions {self.regions}, boundaries {self.boundaries}>"

    def _new_groups(self, parts: Parts, dim: int, candidates: np.ndarray) -> tuple[Group, ...]:
        kind, entity = ("region", "cell") if dim == self._dim else ("boundary", "facet")
        taken = self._regions if dim == self._dim else self._boundaries
        if isinstance(parts, MeshTags) and parts.dim == dim:
            ids = np.unique(np.concatenate(self.mesh.comm.allgather(np.unique(parts.values))))
            parts = {int(number): parts.find(number) for number in ids}
        if not isinstance(parts, Mapping):
            raise InputError(
                f"Give each {kind} as in {{'name': lambda x: x[0] < 0.5}}, or {entity} MeshTags."
            )
        groups = []
        for name, part in parts.items():
            label = _label(name)
            if any(label.key in (group.label.key, group.label.id) for group in taken):
                raise InputError(f"There already is a {kind} {label}. Choose another name.")
            group = self._group(label, dim, self._chosen(label, part, dim, candidates))
            if not group.count:
                hint = f" The test is put to {entity} midpoints, which lie a little off a curve."
                raise InputError(
                    f"No {entity} belongs to the {kind} {label}.{hint * callable(part)}"
                )
            groups.append(group)
        return tuple(groups)

    def _chosen(
        self, label: Label, part: Predicate | np.ndarray, dim: int, candidates: np.ndarray
    ) -> np.ndarray:
        """The entities that a test or a list of indices stands for."""
        if callable(part):
            self.mesh.topology.create_connectivity(dim, self._dim)
            midpoints = compute_midpoints(self.mesh, dim, candidates)
            with failing_together(self.mesh.comm):
                inside = np.asarray(part(midpoints.T))
                if inside.dtype != bool or inside.shape != candidates.shape:
                    raise InputError(
                        f"The test for {label} must give True or False for each column of x, "
                        "as `lambda x: (x[0] < 1) & (x[1] > 0)` does."
                    )
            return candidates[inside]
        with failing_together(self.mesh.comm):
            return checked_indices(self.mesh, dim, part, f"The group {label}")

    def _group(self, label: Label, dim: int, entities: np.ndarray) -> Group:
        entities = self._with_ghosts(dim, entities)
        owned = entities[entities < self.mesh.topology.index_map(dim).size_local]
        inner = owned[:0] if dim == self._dim else np.setdiff1d(owned, self._exterior)
        offsets = self.mesh.topology.connectivity(self._dim - 1, self._dim).offsets
        unpaired = np.count_nonzero(offsets[inner + 1] - offsets[inner] != 2)
        counts = total(self.mesh.comm, np.array([owned.size, inner.size, unpaired]))
        if dim < self._dim:
            Subdomains.of(self.mesh).boundaries[label.key] = entities
        return Group(label, entities, next(Subdomains.of(self.mesh).serials), *counts.tolist())

    def _all(self, dim: int) -> np.ndarray:
        indices = self.mesh.topology.index_map(dim)
        return np.arange(indices.size_local + indices.num_ghosts, dtype=np.int32)

    def _with_ghosts(self, dim: int, entities: np.ndarray) -> np.ndarray:
        """The local entities that any rank lists."""
        marks = la.vector(self.mesh.topology.index_map(dim))
        marks.array[entities] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        return np.flatnonzero(marks.array).astype(np.int32)


def _label(name: object) -> Label:
    if isinstance(name, Label):
        return name
    if isinstance(name, str) and name:
        return Label(name)
    if isinstance(name, int | np.integer):
        return Label(id=int(name))
    raise InputError(f"A name must be a string or an integer, not {name!r}.")
