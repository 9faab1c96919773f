"""Indices of cells, facets and vertices, as conditions and assemblers take them."""

import warnings
from typing import Any

from invopt.errors import InputError
from invopt.ranks import anywhere

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices

_SET_OPERATIONS: set[Any] = {np.concatenate, np.hstack, np.append, np.unique, np.sort}
_SET_OPERATIONS |= {np.union1d, np.intersect1d, np.setdiff1d, np.setxor1d}
_MIXED = -1  # the dimension of a union of cells and facets


class Entities(np.ndarray):
    """Indices that remember their mesh and dimension, so that cells cannot pass for facets.

    Slices keep both, as do NumPy's set operations. Any other result is a plain array.
    """

    mesh: Mesh | None = None
    dim: int | None = None

    @classmethod
    def of(cls, mesh: Mesh | None, dim: int | None, indices: np.ndarray) -> "Entities":
        entities = indices.view(cls)
        entities.mesh, entities.dim = mesh, dim
        return entities

    def __array_finalize__(self, source: Any) -> None:
        self.mesh, self.dim = getattr(source, "mesh", None), getattr(source, "dim", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = function(*_plain(args), **{name: _plain(a) for name, a in kwargs.items()})
        if function not in _SET_OPERATIONS or not isinstance(result, np.ndarray):
            return result
        dims = {part.dim for part in _marked(args)}
        return Entities.of(self.mesh, self.dim if len(dims) == 1 else _MIXED, result)

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def dimension_of(given: Any) -> int | None:
    """The dimension of the entities in an array from a `Domain`, or None for plain indices."""
    return next((part.dim for part in _marked(given) if part.dim != _MIXED), None)


def checked_indices(mesh: Mesh, dim: int, given: Any, user: str) -> np.ndarray:
    """A user's indices as a plain array, checked to be entities of this mesh and dimension.

    `user` names the caller in errors, which may be raised on one rank alone.
    """
    count, kind = mesh.topology.index_map(dim), _kind(mesh, dim)
    for part in _marked(given):
        if part.mesh is not None and part.mesh.ufl_domain() != mesh.ufl_domain():
            raise InputError(f"{user} got the {_kind(part.mesh, part.dim)} of another mesh.")
        if part.dim != dim:
            raise InputError(
                f"{user} needs {kind}, but got {_kind(mesh, part.dim)}. `domain.boundary` "
                "gives facets, and `domain.region` gives cells."
            )
    indices = np.ravel(_plain(given))
    if indices.size and indices.dtype.kind not in "iu":
        raise InputError(
            f"{user} needs the indices of {kind}, but got {given!r}. Use "
            'domain.boundary("name"), domain.region("name") or dolfinx.mesh.locate_entities.'
        )
    if np.any((indices < 0) | (indices >= count.size_local + count.num_ghosts)):
        raise InputError(f"{user} got indices of {kind} that are not those of its mesh.")
    return indices.astype(np.int32)


def may_be_cells(mesh: Mesh, facets: np.ndarray) -> bool:
    """Whether plain indices, given for facets, look like those of cells. Collective.

    On a line, any vertex is an ordinary place for a condition, so nothing can be told.
    """
    topology = mesh.topology
    cells = topology.index_map(topology.dim)
    starts = topology.connectivity(topology.dim - 1, topology.dim).offsets
    is_inside = anywhere(mesh.comm, np.any(starts[facets + 1] - starts[facets] > 1))
    is_too_high = anywhere(mesh.comm, np.any(facets >= cells.size_local + cells.num_ghosts))
    return topology.dim > 1 and is_inside and not is_too_high


def integration_entities(mesh: Mesh, kind: str, markers: Any, ids: Any) -> np.ndarray:
    """This rank's entities of a measure, packed as DOLFINx's assemblers take them. Collective.

    Args:
        kind: The integral type.
        markers: The measure's subdomain_data: MeshTags, or pairs of an id and packed entities.
        ids: "everywhere", an id, or several.
    """
    topology = mesh.topology
    dim = _dimension_of_measure(kind, topology.dim)
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    if kind == "exterior_facet":
        entities = exterior_facet_indices(topology)
    if ids != "everywhere" and not isinstance(markers, MeshTags):
        return np.concatenate([entities[:0], *(e for i, e in markers if i in np.ravel(ids))])
    if ids != "everywhere":
        entities = np.intersect1d(entities, markers.indices[np.isin(markers.values, ids)])
    return fem.compute_integration_domains(fem.IntegralType[kind], topology, entities)


def check_markers(measure: ufl.Integral | ufl.Measure) -> None:
    """Refuse MeshTags of the wrong entities, and warn of a marker that none has. Collective."""
    tags, ids, domain = measure.subdomain_data(), measure.subdomain_id(), measure.ufl_domain()
    if not isinstance(tags, MeshTags) or ids == "everywhere" or domain is None:
        return
    mesh = domain.ufl_cargo()
    dim = _dimension_of_measure(measure.integral_type(), mesh.topology.dim)
    if tags.dim != dim:
        raise InputError(
            f"A measure on {_kind(mesh, dim)} has MeshTags of {_kind(mesh, tags.dim)} as its "
            "subdomain_data. dx takes the cell tags, and ds and dS take the facet tags."
        )
    for marker in np.ravel(ids):
        if not anywhere(mesh.comm, marker in tags.values):
            warnings.warn(
                f"None of the {_kind(mesh, dim)} has the marker {marker}, so an integral over it "
                "is zero.",
                stacklevel=2,
            )


def _dimension_of_measure(kind: str, of_cells: int) -> int:
    return 0 if kind == "vertex" else of_cells - {"cell": 0, "ridge": 2}.get(kind, 1)


def _kind(mesh: Mesh, dim: int | None) -> str:
    names = {_MIXED: "a mix of cells and facets", 0: "vertices", 1: "edges"}
    names |= {mesh.topology.dim - 1: "facets", mesh.topology.dim: "cells"}
    return names.get(dim, "entities")  # type: ignore[arg-type]


def _marked(given: Any) -> list[Entities]:
    """The `Entities` among an array or nested lists of arrays."""
    if isinstance(given, list | tuple):
        return [part for entry in given for part in _marked(entry)]
    return [given] if isinstance(given, Entities) else []


def _plain(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return type(given)(map(_plain, given))
    return np.asarray(given) if isinstance(given, Entities) else given
