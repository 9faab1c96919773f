"""Stores finite element functions exactly, in a form that any number of ranks can read.

DOLFINx numbers the degrees of freedom differently for each partition of a mesh, so `.x.array`
cannot be stored as it is. A file here has one row for each cell, in the order of the mesh's input,
with the coefficients of the reference element's basis functions. Neither depends on the partition.
The mesh is stored beside it.
"""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from invopt.algebra.spaces import global_size
from invopt.domain.numbering import cell_numbers
from invopt.errors import InputError
from invopt.output import elements
from invopt.output.arrays import open_rows, write_rows
from invopt.output.evaluation import transfer
from invopt.ranks import anywhere, failing_together

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

type Entry = dict[str, Any]


class FieldWriter:
    """Writes fields into a folder, and each of their meshes once. Collective on a field's mesh."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._meshes: dict[tuple[ufl.Mesh, int], Entry] = {}

    def field(
        self, stem: str, space: fem.FunctionSpace, array: np.ndarray, shape: Any = None
    ) -> Entry:
        """Write the values `array`, ordered like `.x.array`, and give their entry for JSON.

        The file is `stem`.npy. With a `shape`, the mesh is stored as that `Shape` has moved it.
        """
        mesh, owned = space.mesh, _owned_cells(space.mesh)
        rows = array[_dofs(space)]
        _reorient(space, rows, to_reference=True)
        write_rows(self.folder / f"{stem}.npy", mesh.comm, cell_numbers(mesh)[owned], rows[owned])
        return {
            "file": f"{stem}.npy",
            "size": global_size(space),
            "min": mesh.comm.allreduce(np.fmin.reduce(array, initial=np.inf), op=MPI.MIN),
            "max": mesh.comm.allreduce(np.fmax.reduce(array, initial=-np.inf), op=MPI.MAX),
            "element": elements.describe(space.ufl_element()),
            "mesh": self.mesh(stem, mesh, shape),
        }

    def mesh(self, stem: str, mesh: meshes.Mesh, shape: Any = None) -> Entry:
        """Write a mesh unless it has been written already, and give its entry for JSON."""
        if (key := (mesh.ufl_domain(), id(shape))) not in self._meshes:
            geometry, owned = mesh.geometry, _owned_cells(mesh)
            nodes, count = geometry.input_global_indices, geometry.index_map().size_local
            with moved(shape):
                points = geometry.x[:count, : geometry.dim].copy()
            entry = {"points": f"{stem}.points.npy", "cells": f"{stem}.cells.npy"}
            cells = nodes[geometry.dofmaps[0][owned]]
            write_rows(self.folder / entry["points"], mesh.comm, nodes[:count], points)
            write_rows(self.folder / entry["cells"], mesh.comm, cell_numbers(mesh)[owned], cells)
            mapping = elements.describe(mesh.ufl_domain().ufl_coordinate_element())
            self._meshes[key] = {**entry, "cell": mesh.basix_cell().name, "element": mapping}
        return self._meshes[key]


class FieldReader:
    """Reads what a `FieldWriter` wrote, and each mesh once."""

    def __init__(self, folder: Path, comm: MPI.Comm) -> None:
        self.folder, self.comm = folder, comm
        self._meshes: dict[str, meshes.Mesh] = {}

    def mesh(self, entry: Entry) -> meshes.Mesh:
        if entry["points"] not in self._meshes:
            with failing_together(self.comm):
                cells, points = (self._share(entry[kind]) for kind in ("cells", "points"))
            mapping = ufl.Mesh(elements.rebuild(entry["element"], entry["cell"]))
            parts = None
            if self.comm.size > 1:
                parts = meshes.create_cell_partitioner(meshes.GhostMode.shared_facet, None)
            mesh = meshes.create_mesh(self.comm, cells, mapping, points, parts, None)
            self._meshes[entry["points"]] = mesh
        return self._meshes[entry["points"]]

    def field(self, name: str, entry: Entry) -> fem.Function:
        """The field on its own mesh."""
        element = elements.rebuild(entry["element"], entry["mesh"]["cell"])
        function = fem.Function(fem.functionspace(self.mesh(entry["mesh"]), element), name=name)
        self._copy(entry, function)
        return function

    def field_on(self, name: str, entry: Entry, space: fem.FunctionSpace) -> fem.Function:
        """The field on any space: the stored values where they fit, and interpolated otherwise."""
        function = fem.Function(space, name=name)
        if self._fits(entry, space):
            self._copy(entry, function)
            return function
        with failing_together(space.mesh.comm):
            transfer(FieldReader(self.folder, MPI.COMM_SELF).field(name, entry), function)
        function.x.scatter_forward()
        return function

    def _share(self, name: str) -> np.ndarray:
        """An equal share of a file's rows for this rank."""
        rows, comm = open_rows(self.folder, name), self.comm
        first, last = (len(rows) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        return np.array(rows[first:last])

    def _fits(self, entry: Entry, space: fem.FunctionSpace) -> bool:
        """Whether the space has the stored element, and the stored cells in the stored order."""
        mesh, numbers = space.mesh, cell_numbers(space.mesh)
        ours = mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim]
        with failing_together(mesh.comm):
            cells, points = (open_rows(self.folder, entry["mesh"][k]) for k in ("cells", "points"))
            fits = (
                entry["element"] == elements.describe(space.ufl_element())
                and entry["mesh"]["cell"] == mesh.basix_cell().name
                and len(cells) == mesh.topology.index_map(mesh.topology.dim).size_global
                and (cells.shape[1], points.shape[1]) == ours.shape[1:]
                and np.allclose(points[cells[numbers]], ours, 0, 1e-13 * abs(ours).max(initial=0))
            )
        return not anywhere(mesh.comm, not fits)

    def _copy(self, entry: Entry, function: fem.Function) -> None:
        space = function.function_space
        numbers, dofs = cell_numbers(space.mesh), _dofs(space)
        with failing_together(space.mesh.comm):
            stored = open_rows(self.folder, entry["file"])
            cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_global
            if stored.shape != (cells, dofs.shape[1]):
                raise InputError(f"{self.folder / entry['file']} does not belong to this result.")
            rows = np.array(stored[numbers])
        _reorient(space, rows, to_reference=False)
        function.x.array[dofs] = rows
        function.x.scatter_forward()


def moved(shape: Any) -> AbstractContextManager:
    """A context in which the mesh has the shape's present form. None leaves it alone."""
    return nullcontext() if shape is None else shape.moved()


def files_in(entries: Any) -> set[str]:
    """The names of all the array files that some nested JSON entries refer to."""
    if not isinstance(entries, dict):
        return set()
    named = {entries.get(k) for k in ("file", "points", "cells") if isinstance(entries.get(k), str)}
    return named.union(*map(files_in, entries.values()))  # type: ignore[return-value]


def _owned_cells(mesh: meshes.Mesh) -> slice:
    return slice(mesh.topology.index_map(mesh.topology.dim).size_local)


def _dofs(space: fem.FunctionSpace) -> np.ndarray:
    """For each cell, the positions of its coefficients in `.x.array`."""
    nodes, block = space.dofmap.list, space.dofmap.bs
    width = space.dofmap.dof_layout.num_dofs * block
    return (nodes[:, :, None] * np.int64(block) + np.arange(block)).reshape(-1, width)


def _reorient(space: fem.FunctionSpace, rows: np.ndarray, *, to_reference: bool) -> None:
    """Convert each cell's coefficients, in place, to or from those of the reference element.

    Elements such as Nedelec's have signs and rotations that depend on how the vertices are
    numbered. Lagrange elements need only permutations, which the dofmap has applied already.
    """
    element, topology = space.element, space.mesh.topology
    if not element.needs_dof_transformations:
        return
    if space.ufl_element().is_mixed:  # DOLFINx crashes if it is given the whole of one
        first = 0
        for part in map(space.sub, range(space.num_sub_spaces)):
            columns = slice(first, first := first + part.element.space_dimension)
            _reorient(part, rows[:, columns], to_reference=to_reference)
        return
    topology.create_entity_permutations()
    if rows.size:
        flat, apply = rows.flatten(), element.Tt_apply if to_reference else element.Tt_inv_apply
        apply(flat, topology.get_cell_permutation_info(), 1)
        rows[:] = flat.reshape(rows.shape)
