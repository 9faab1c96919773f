"""Writes a function's frames as XDMF and HDF5, in the layout of DOLFINx's `XDMFFile`.

DOLFINx writes through parallel HDF5, which aborts or hangs the job when the disk fills. Here the
first rank alone writes, taking one rank's rows at a time, and a failure is an error on every rank.
"""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from invopt.output.files import writing
from invopt.ranks import on_root

import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk

_TOPOLOGIES = {  # of first and of second order
    "interval": ("PolyLine", "Edge_3"),
    "triangle": ("Triangle", "Triangle_6"),
    "quadrilateral": ("Quadrilateral", "Quadrilateral_9"),
    "tetrahedron": ("Tetrahedron", "Tetrahedron_10"),
    "hexahedron": ("Hexahedron", "Hexahedron_27"),
    "prism": ("Wedge", "Wedge_18"),
    "pyramid": ("Pyramid", "Pyramid_14"),
}
_XINCLUDE = "https://www.w3.org/2001/XInclude"
_MESH = "xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry])"


class XdmfWriter:
    """The two files of one function, which are whole once its `with` block ends. Collective.

    The function has a value at each node of its mesh, or one in each cell.
    """

    def __init__(self, path: Path, function: fem.Function) -> None:
        self._path, self._data_path, self._function = path, path.with_suffix(".h5"), function
        self._mesh = function.function_space.mesh
        self._comm = self._mesh.comm
        self._root = Element("Xdmf", {"Version": "3.0", "xmlns:xi": _XINCLUDE})
        domain = SubElement(self._root, "Domain")
        self._grid = SubElement(domain, "Grid", Name="mesh", GridType="Uniform")
        self._series = SubElement(
            domain, "Grid", Name=function.name, GridType="Collection", CollectionType="Temporal"
        )

    def __enter__(self) -> Self:
        def open_data() -> None:
            import h5py

            self._file = _ForgivingFile(self._data_path, "w+")
            self._data = h5py.File(self._file, "w")

        self._on_root(open_data)
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        def finish() -> None:
            self._file.raise_failure()
            ElementTree.indent(self._root)
            ElementTree.ElementTree(self._root).write(self._path, "utf-8", xml_declaration=True)

        if self._comm.rank == 0:
            self._data.close()
            self._file.close()
        if kind is None:
            self._on_root(finish)

    def write_mesh(self) -> None:
        """Write the mesh where its nodes are now."""
        geometry, topology = self._mesh.geometry, self._mesh.topology
        cells, nodes = topology.index_map(topology.dim), geometry.index_map()
        width = geometry.dofmaps[0].shape[1]
        vtk_order = np.argsort(cell_perm_vtk(topology.cell_type, width))
        local = geometry.dofmaps[0][: cells.size_local, vtk_order]
        element = SubElement(
            self._grid,
            "Topology",
            TopologyType=_TOPOLOGIES[topology.cell_name()][geometry.cmaps[0].degree - 1],
            NumberOfElements=str(cells.size_global),
            NodesPerElement=str(width),
        )
        connectivity = nodes.local_to_global(local.ravel()).reshape(local.shape)
        self._write_rows(element, "/Mesh/mesh/topology", connectivity)
        axes = "XYZ"[: max(geometry.dim, 2)]
        element = SubElement(self._grid, "Geometry", GeometryType=axes)
        points = geometry.x[: nodes.size_local, : len(axes)]
        self._write_rows(element, "/Mesh/mesh/geometry", points)

    def write_frame(self, time: float) -> None:
        """Write the function's present values."""
        name, stamp = self._function.name, f"{time:.17g}"
        is_nodal = self._function.ufl_element().degree > 0
        kind, rows = _in_three_dimensions(self._owned_values(is_nodal))
        frame = SubElement(self._series, "Grid", Name=name, GridType="Uniform")
        SubElement(frame, "xi:include", xpointer=_MESH)
        SubElement(frame, "Time", Value=stamp)
        centre = "Node" if is_nodal else "Cell"
        attribute = SubElement(frame, "Attribute", Name=name, AttributeType=kind, Center=centre)
        self._write_rows(attribute, f"/Function/{name}/{stamp.replace('.', '_')}", rows)

    def _owned_values(self, is_nodal: bool) -> np.ndarray:
        geometry, topology = self._mesh.geometry, self._mesh.topology
        values = self._function.x.array.reshape(-1, *self._function.ufl_shape)
        dofs = self._function.function_space.dofmap.list
        if not is_nodal:
            return values[dofs[: topology.index_map(topology.dim).size_local, 0]]
        dof_of_node = np.zeros(len(geometry.x), dtype=np.int32)
        dof_of_node[geometry.dofmaps[0]] = dofs
        return values[dof_of_node[: geometry.index_map().size_local]]

    def _write_rows(self, parent: Element, name: str, rows: np.ndarray) -> None:
        """Write a dataset that has the ranks' rows one after another."""
        comm = self._comm
        edges = np.cumsum([0, *comm.allgather(len(rows))]).tolist()
        shape = edges[-1], rows.shape[1]
        item = SubElement(parent, "DataItem", Dimensions=f"{shape[0]} {shape[1]}", Format="HDF")
        item.set("NumberType", "Float" if rows.dtype.kind == "f" else "Int")
        item.set("Precision", str(rows.itemsize))
        item.text = f"{self._data_path.name}:{name}"
        dataset = self._data.create_dataset(name, shape, rows.dtype) if comm.rank == 0 else {}
        for rank in range(comm.size):
            if comm.rank == 0:
                dataset[edges[rank] : edges[rank + 1]] = comm.recv(source=rank) if rank else rows
            elif comm.rank == rank:
                comm.ssend(rows, dest=0)  # waits its turn, so that no queue fills the first rank
        self._on_root(lambda: self._file.raise_failure())

    def _on_root(self, work: Callable[[], None]) -> None:
        with writing(self._data_path):
            on_root(self._comm, work)


class _ForgivingFile(io.FileIO):
    """A file that hides a failed write from HDF5, and keeps it for `raise_failure`.

    After a failed write HDF5 cannot close the file, and crashes when the process exits.
    """

    _failure: OSError | None = None

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest and self._failure is None:
            rest = rest[self._attempt(super().write, rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        return self._attempt(super().truncate, size)

    def close(self) -> None:
        self._attempt(super().close)  # NFS reports a full disk only now

    def _attempt(self, operation: Callable, *arguments: Any) -> int:
        try:
            return operation(*arguments)
        except OSError as error:
            self._failure = self._failure or error
            return 0


def _in_three_dimensions(values: np.ndarray) -> tuple[str, np.ndarray]:
    """XDMF's type of attribute, and rows of values. Its vectors and tensors are all in 3-D."""
    shape = values.shape[1:]
    if np.prod(shape) == 1:
        return "Scalar", values.reshape(-1, 1)
    padded = np.pad(values, [(0, 0), *((0, max(3 - length, 0)) for length in shape)])
    kind = "Vector" if len(shape) == 1 else "Tensor"
    return kind, padded.reshape(-1, int(np.prod(padded.shape[1:])))
