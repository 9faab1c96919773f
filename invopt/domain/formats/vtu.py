"""VTK's unstructured grids (.vtu, and .pvtu for several), as DOLFINx, ParaView and meshio write."""

from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

from invopt.domain.cells import element
from invopt.domain.contents import Contents, Values, whole, within
from invopt.domain.formats.vtk_arrays import VtkFile
from invopt.errors import InputError

import numpy as np

# For each shape, VTK's types of cell with their counts of nodes. None stands for any order.
_CODES: dict[str, dict[int, int | None]] = {
    "point": {1: 1, 2: 1},
    "interval": {3: 2, 4: 2, 21: 3, 35: 4, 68: None},
    "triangle": {5: 3, 7: 3, 22: 6, 34: 7, 69: None},
    "quadrilateral": {7: 4, 8: 4, 9: 4, 23: 8, 28: 9, 70: None},
    "tetrahedron": {10: 4, 24: 10, 71: None},
    "hexahedron": {11: 8, 12: 8, 25: 20, 29: 27, 72: None},
    "prism": {13: 6, 26: 15, 32: 18, 73: None},
    "pyramid": {14: 5, 27: 13},
}
_SHAPES = {(code, n): shape for shape, codes in _CODES.items() for code, n in codes.items()}
# Pixels and voxels count their corners row by row. The seventh node of a triangle is a bubble's.
_USUAL_NODES = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6], 34: [0, 1, 2, 3, 4, 5]}
_LAGRANGE_HEXAHEDRON = 72
_GHOSTS, _DUPLICATE = "vtkGhostType", 1  # the array, and its bit for a cell of another piece
_POINT_IDS = ("GlobalNodeId", "GlobalPointIds", "vtkOriginalPointIds")
_SAME_PLACE = 1e-9  # of the mesh's size: ranks compute a shared node's position each on its own


@dataclass
class _Piece:
    """One process's part of a grid. `widths` and `types` are each cell's node count and code."""

    points: np.ndarray
    connectivity: np.ndarray
    widths: np.ndarray
    types: np.ndarray
    on_points: dict[str, np.ndarray]
    on_cells: dict[str, np.ndarray]


def read(path: Path) -> Contents:
    contents, file = Contents("VTK"), VtkFile(path)
    files = _files(path, file)
    nodes = [(one, node) for one in files for node in one.root.findall("*/Piece")]
    if not (pieces := [_piece(one, n) for one, n in nodes if int(n.attrib["NumberOfCells"])]):
        return contents
    grid = _joined(pieces)
    contents.points = grid.points
    is_ghost = grid.on_cells.get(_GHOSTS, np.zeros(len(grid.types), int)).ravel() & _DUPLICATE > 0
    if len(pieces) == 1 and (is_ghost.any() or np.any(grid.on_points.get(_GHOSTS, 0) & _DUPLICATE)):
        contents.notices.append(
            "It is one piece of a mesh that was split among processes. Read the .pvtu file."
        )
    order = _add_cells(contents, grid, np.flatnonzero(~is_ghost))
    stamp = files[0].root.find("*/FieldData/*[@Name='TimeValue']")
    times = np.empty(0) if stamp is None else files[0].array(stamp)
    tags = []
    for name, rows in grid.on_points.items():
        if not name.startswith("vtk"):
            contents.add_variable(name, Values("node", [rows.astype(float)].__getitem__, times))
    for name, rows in grid.on_cells.items():
        if not name.startswith("vtk"):
            load = [rows[order].astype(float)].__getitem__
            contents.add_variable(name, Values("cell", load, times))
            if rows.dtype.kind == "i" and rows.shape[1] == 1:
                tags.append((name, np.arange(len(order)), rows[order, 0]))
    contents.add_tags(tags)
    return contents


def _files(path: Path, file: VtkFile) -> list[VtkFile]:
    """The files that hold the pieces."""
    kind = file.root.get("type")
    if kind == "UnstructuredGrid":
        return [file]
    if kind == "PUnstructuredGrid":
        paths = [path.parent / node.attrib["Source"] for node in file.root.findall("*/Piece")]
        if missing := [piece for piece in paths if not piece.is_file()]:
            raise InputError(f"Its piece {missing[0]} is not there. Keep the files together.")
        return list(map(VtkFile, paths))
    if listed := file.root.findall(".//DataSet[@file]"):
        raise InputError(
            f"It only lists other files. Read one of those, such as {listed[-1].get('file')}."
        )
    raise InputError(
        f"It holds VTK's {kind}, and not an unstructured grid. In ParaView, apply the filter "
        "Append Datasets and save the result as .vtu."
    )


def _piece(file: VtkFile, node: Element) -> _Piece:
    points, cells = (int(node.attrib[f"NumberOf{what}"]) for what in ("Points", "Cells"))

    def rows(array: Element, count: int) -> np.ndarray:
        return file.array(array).reshape(count, int(array.get("NumberOfComponents") or 1))

    def data(section: str, count: int) -> dict[str, np.ndarray]:
        arrays = node.findall(f"{section}/DataArray")
        numeric = [array for array in arrays if array.get("type") not in ("String", "Bit")]
        return {array.get("Name", "unnamed"): rows(array, count) for array in numeric}

    named = {array.get("Name"): array for array in node.findall("Cells/DataArray")}
    connectivity, ends, types = (
        whole(file.array(named[name])) for name in ("connectivity", "offsets", "types")
    )
    if not len(ends) == len(types) == cells or ends[-1] != len(connectivity):
        raise InputError("Its cells do not match their offsets and types. Is it damaged?")
    return _Piece(
        rows(node.findall("Points/DataArray")[0], points).astype(float),
        within(connectivity, points, "node"),
        np.diff(ends, prepend=0),
        types,
        data("PointData", points),
        data("CellData", cells),
    )


def _joined(pieces: list[_Piece]) -> _Piece:
    """One grid, in which the pieces share the nodes that they have in common."""
    if len(pieces) == 1:
        return pieces[0]

    def common(data: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        names = [name for name in data[0] if all(name in each for each in data)]
        return {name: np.concatenate([each[name] for each in data]) for name in names}

    points = np.concatenate([piece.points for piece in pieces])
    on_points = common([piece.on_points for piece in pieces])
    first, merged = _same_nodes(points, on_points)
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
    connectivity = [piece.connectivity + start for piece, start in zip(pieces, starts, strict=True)]
    return _Piece(
        points[first],
        merged[np.concatenate(connectivity)],
        np.concatenate([piece.widths for piece in pieces]),
        np.concatenate([piece.types for piece in pieces]),
        {name: rows[first] for name, rows in on_points.items()},
        common([piece.on_cells for piece in pieces]),
    )


def _same_nodes(points: np.ndarray, data: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One point for each node, and each point's node: by global numbers, or else by position."""
    slack = _SAME_PLACE * np.ptp(points, axis=0).max()
    for ids in (data[name] for name in _POINT_IDS if name in data):
        _, first, merged = np.unique(ids.ravel(), return_index=True, return_inverse=True)
        if abs(points[first][merged] - points).max() <= slack:  # Else each piece counts its own.
            return first, merged
    _, first, merged = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return first, merged.ravel()


def _add_cells(contents: Contents, grid: _Piece, cells: np.ndarray) -> np.ndarray:
    """Add these cells kind by kind, and give them in that order."""
    starts, order = np.cumsum(grid.widths) - grid.widths, [cells[:0]]
    for code in np.unique(grid.types[cells]).tolist():
        of_type = cells[grid.types[cells] == code]
        for width in np.unique(grid.widths[of_type]).tolist():
            if not (shape := _SHAPES.get((code, width)) or _SHAPES.get((code, None))):
                raise InputError(
                    f"Cells of VTK's type {code} with {width} nodes cannot be read. ParaView's "
                    "filter Tetrahedralize turns them into triangles or tetrahedra."
                )
            order.append(chosen := of_type[grid.widths[of_type] == width])
            nodes = grid.connectivity[starts[chosen, None] + np.arange(width)]
            nodes = nodes[:, _USUAL_NODES.get(code, slice(None))]
            if code == _LAGRANGE_HEXAHEDRON:
                nodes = _as_in_vtk_9(nodes, grid.points)
            contents.add_block(shape, nodes, "vtk", chosen)
    return np.concatenate(order)


def _as_in_vtk_9(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """VTK 9 swapped the last two edges of a Lagrange hexahedron, which start at corners 2 and 3.

    Not every writer states the version that it follows, so the nodes' positions decide.
    """
    if not (in_edge := element("hexahedron", nodes.shape[1]).degree - 1):
        return nodes
    edges = 8 + np.arange(10 * in_edge, 12 * in_edge).reshape(2, in_edge)
    middles = points[nodes[:, edges]].mean(axis=2)
    chords = points[nodes[:, [[2, 6], [3, 7]]]].mean(axis=2)
    if np.linalg.norm(middles[:, ::-1] - chords) < np.linalg.norm(middles - chords):
        nodes[:, edges] = nodes[:, edges[::-1]]
    return nodes
