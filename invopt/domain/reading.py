"""Reads a mesh file on rank 0, and distributes it over all ranks.

A reader in formats/ gives the file's `Contents`. `SerialMesh` makes cells of one kind of them and
finds the named groups. DOLFINx partitions the cells, and each rank then asks for its groups.
"""

import os
import re
import warnings
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from invopt.domain.cells import element, facet_vertices
from invopt.domain.contents import Contents
from invopt.domain.domain import Domain
from invopt.domain.file_data import FileData, ask_root, naming_file_in_errors
from invopt.domain.formats.decoding import without_bom
from invopt.domain.groups import Label
from invopt.domain.serial_mesh import SerialMesh
from invopt.errors import InputError
from invopt.ranks import check_same_file, failing_together

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes
from mpi4py import MPI

# How a file of each format begins, and its module in formats/, which is imported when needed.
_SIGNATURES = {
    rb"\ACDF[\x01\x02\x05]": "exodus",
    rb"\A\x89HDF": "med",  # which hands Exodus files in HDF5 on
    rb"<VTKFile": "vtu",
    rb"\$MeshFormat": "gmsh",
    rb"<Xdmf": "xdmf",
    rb"(?i)(\A|[\r\n])[ \t]*\*(node|heading|part|incl)": "abaqus",
}


def read_mesh(path: str | os.PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Read a Gmsh, Exodus II, Abaqus, XDMF, VTK or MED mesh, with its names and its values.

    A planar mesh becomes 2-D, and prisms, pyramids and mixed solids become tetrahedra. Whatever
    had to be changed or left out is given as a warning. Lengths keep the file's unit.

    Args:
        path: The file, whose format is told from its content.
        comm: The ranks over which the mesh is distributed. All of them make this call.

    Returns:
        The mesh with its named regions and boundaries. Its `describe()` lists them.

    Example:
        >>> plate = invopt.read_mesh("meshes/plate.msh")
        >>> plate.regions
        ['left_half', 'right_half']
        >>> holes = plate.ds("cooled")  # a measure, for a form
        >>> edge = plate.boundary("heated")  # facets, for a Dirichlet condition
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_mesh takes the path of a file, not {type(path).__name__}.")
    path = Path(path).expanduser()
    check_same_file(comm, path)
    with failing_together(comm), naming_file_in_errors(path):
        serial = SerialMesh(_contents(path)) if comm.rank == 0 else None
    stored = comm.bcast(serial and _summary(path, serial))
    for notice in stored.notices:
        warnings.warn(f"{path}: {notice}", stacklevel=2)
    domain = Domain(_mesh(comm, serial))
    topology = domain.mesh.topology
    facets = topology.connectivity(topology.dim, topology.dim - 1).array
    regions, sides = ask_root(comm, topology.original_cell_index, lambda c: _groups(serial, c))
    domain = domain.with_regions(regions).with_boundaries({k: facets[v] for k, v in sides.items()})
    domain._file_data = replace(stored, serial=serial if stored.variables else None)
    return domain


def is_mesh_file(path: str | os.PathLike) -> bool:
    """Whether the file begins like a mesh in one of the formats."""
    return any(re.search(mark, _head(Path(path))) for mark in _SIGNATURES)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return without_bom(file.read(2**16))


def _contents(path: Path) -> Contents:
    head = _head(path)
    for mark, module in _SIGNATURES.items():
        if re.search(mark, head):
            return import_module(f"invopt.domain.formats.{module}").read(path)
    if not head.strip():
        raise InputError("The file is empty.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError("It only points to a file in Git LFS. Run `git lfs pull`.")
    if head.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise InputError("It is compressed. Unpack it first.")
    raise InputError(
        "It is not a Gmsh (.msh), Exodus II (.e), Abaqus (.inp), XDMF, VTK (.vtu) or MED mesh. "
        "`gmsh` and `meshio convert` turn most other formats into one of these."
    )


def _summary(path: Path, serial: SerialMesh) -> FileData:
    contents, variables = serial.contents, {}
    for name, values in contents.variables.items():
        times = values.times
        if not (np.diff(times) > 0).all():
            contents.notices.append("Its times do not increase, so steps are numbered 0, 1, 2, ...")
            times = np.arange(len(times), dtype=float)
        variables[name] = values.at, times
    notices = list(dict.fromkeys(contents.notices))
    return FileData(path, contents.format, notices, serial.node_sets, variables)


def _mesh(comm: MPI.Comm, serial: SerialMesh | None) -> meshes.Mesh:
    shape, width, gdim, branches = comm.bcast(
        serial and (serial.shape, serial.cells.shape[1], len(serial.axes), serial.branches)
    )
    cells = serial.cells if serial else np.empty((0, width), dtype=np.int64)
    points = serial.points if serial else np.empty((0, gdim))
    degree = element(shape, width).degree
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    mapping = ufl.Mesh(basix.ufl.element("Lagrange", shape, degree, variant, shape=(gdim,)))
    links = None if branches else 2
    ghosts = meshes.GhostMode.shared_facet
    partitioner = meshes.create_cell_partitioner(ghosts, links) if comm.size > 1 else None
    return meshes.create_mesh(comm, cells, mapping, points, partitioner, links)


def _groups(serial: SerialMesh | None, cells: np.ndarray) -> list[dict[Label, np.ndarray]]:
    """The regions and boundaries, as positions among these cells and among their sides."""
    assert serial is not None
    local = np.full(len(serial.cells), -1)
    local[cells] = np.arange(len(cells))

    def positions(members: np.ndarray, per_cell: int) -> np.ndarray:
        cell, within = np.divmod(members, per_cell)
        return (local[cell] * per_cell + within)[local[cell] >= 0]

    return [
        {label: positions(members, per_cell) for label, members in groups.items()}
        for groups, per_cell in (
            (serial.regions, 1),
            (serial.boundaries, len(facet_vertices(serial.shape))),
        )
    ]
