"""Reads Exodus II files, as MOOSE and Cubit write them. They are netCDF files of named arrays."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from invopt.domain.cells import VERTICES, corner_lists
from invopt.domain.contents import Contents, FileGuard, Values, whole, within
from invopt.domain.formats.decoding import text_of
from invopt.domain.groups import Label
from invopt.domain.nodes import row_ids
from invopt.errors import InputError

import numpy as np

_SHAPES = {
    "interval": ("BAR", "BEAM", "TRUSS", "EDGE", "ROD", "LINE"),
    "triangle": ("TRI",),
    "quadrilateral": ("QUAD", "SHELL"),
    "tetrahedron": ("TET",),
    "hexahedron": ("HEX",),
    "prism": ("WEDGE", "PRISM"),
    "pyramid": ("PYR",),
    "point": ("SPHERE", "CIRCLE", "POINT"),
}
# The corners of the sides 1, 2, ... of each shape.
_SIDES = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "013 123 032 021",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
    # Beside four-sided faces, a triangle repeats its last corner.
    "prism": "0143 1254 0352 0211 3455",
    "pyramid": "0144 1244 2344 0433 0321",
}
# Further nodes in the middle of a face or a cell carry bubble functions, not geometry.
_WITHOUT_BUBBLES = {
    "triangle": {4: 3, 7: 6},
    "quadrilateral": {5: 4},
    "tetrahedron": {11: 10, 14: 10, 15: 10},
    "hexahedron": {9: 8},
    "prism": {16: 15, 20: 15, 21: 15},
    "pyramid": {18: 14, 19: 14},
}
type _Variables = Mapping[str, Any]


def read(path: Path) -> Contents:
    contents = Contents("Exodus II")
    with _opened(path) as dataset:
        file = dataset.variables
        if "eb_prop1" not in file:
            raise InputError(
                "This netCDF or HDF5 file has no Exodus element blocks. If it holds the numbers "
                "of an XDMF mesh, read the .xdmf file beside it."
            )
        axes = [_array(file, f"coord{axis}") for axis in "xyz" if f"coord{axis}" in file]
        contents.points = np.array(axes or _array(file, "coord"), dtype=float).T
        blocks, spans = [], {}
        for number, label in _labels(file, "eb"):
            if f"connect{number}" not in file:
                continue
            kind = _attribute(file[f"connect{number}"].elem_type).upper()
            nodes = _array(file, f"connect{number}").astype(np.int64) - 1
            shape = _shape(kind, nodes.shape[1])
            nodes = nodes[:, : _WITHOUT_BUBBLES.get(shape, {}).get(nodes.shape[1])]
            blocks.append((contents.size, kind, shape, nodes))
            spans[number] = contents.add_block(shape, nodes, "exodus")
            contents.element_sets.append((label, spans[number]))
        _side_sets(file, contents, blocks, _attribute(getattr(dataset, "title", "")))
        for number, label in _labels(file, "ns"):
            if f"node_ns{number}" in file:
                nodes = within(_array(file, f"node_ns{number}") - 1, len(contents.points), "node")
                contents.node_sets.append((label, nodes))
        _variables(file, contents, path, spans)
        if "el_blk_cnt_global" in file and _array(file, "el_blk_cnt_global").sum() > contents.size:
            contents.notices.append(
                "It is one piece of a mesh that was split among processes. "
                "Join the pieces with SEACAS's `epu`."
            )
    return contents


def _variables(file: _Variables, contents: Contents, path: Path, spans: dict) -> None:
    """Values are read only when they are asked for, since a file may hold gigabytes of them."""
    times = _array(file, "time_whole").astype(float) if "time_whole" in file else np.empty(0)
    guard = FileGuard(path)

    def load(at: str, number: int, step: int) -> np.ndarray:
        with _opened(guard.unchanged()) as dataset:
            file = dataset.variables
            if at == "node" and "vals_nod_var" in file:
                return _values(file, "vals_nod_var", (step, number - 1))
            if at == "node":
                return _values(file, f"vals_nod_var{number}", step)
            rows = np.full((contents.size, 1), np.nan)
            for block, elements in spans.items():
                if (name := f"vals_elem_var{number}eb{block}") in file:
                    rows[elements] = _values(file, name, step)
            return rows

    for at, listing in ("cell", "name_elem_var"), ("node", "name_nod_var"):
        for number, name in enumerate(_names(file, listing) if times.size else (), 1):
            contents.add_variable(name, Values(at, partial(load, at, number), times))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """A netCDF file, with its `variables` and attributes.

    The netCDF library reads zeros beyond the end of a classic file that was cut short. SciPy's
    reader notices, and so does the library if it is given the bytes.
    """
    with path.open("rb") as stream:
        magic = stream.read(4)
        stream.seek(0)
        if magic in (b"CDF\x01", b"CDF\x02"):
            from scipy.io import netcdf_file

            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
                with netcdf_file(stream, mmap=True) as classic:
                    yield classic
            return
    with _from_bytes(path) if magic == b"CDF\x05" else _dataset(path, None) as file:
        yield file


def _dataset(path: Path, memory: Any) -> Any:
    import netCDF4

    file = netCDF4.Dataset(path, memory=memory)
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


def _from_bytes(path: Path) -> Any:
    """Open a file of netCDF's 64-bit data format from memory, where a missing end is noticed."""
    with suppress(OSError):
        return _dataset(path, np.memmap(path, mode="r"))
    # The library reads whole pages of the header, and so fails on a file with little data.
    # Such a file is padded, and is complete if the padding makes no difference.
    zeros, ones = (path.read_bytes() + byte * 2**16 for byte in (b"\0", b"\1"))
    with _dataset(path, zeros) as one, _dataset(path, ones) as other:
        if any(one[name][:].tobytes() != other[name][:].tobytes() for name in one.variables):
            raise InputError("It is cut short. Copy it again.")
    return _dataset(path, zeros)


def _array(file: _Variables, name: str) -> np.ndarray:
    return np.array(file[name][:])


def _values(file: _Variables, name: str, index: int | tuple[int, int]) -> np.ndarray:
    values = np.array(file[name][index], dtype=float)[:, None]
    never_written = values == 9.969209968386869e36  # netCDF's fill value
    return np.where(never_written, np.nan, values)


def _attribute(value: str | bytes) -> str:
    return (text_of(value) if isinstance(value, bytes) else value).strip("\0 ")


def _names(file: _Variables, name: str) -> list[str]:
    rows = list(_array(file, name)) if name in file else []
    return [_attribute(row.tobytes().split(b"\0")[0]) for row in rows]


def _labels(file: _Variables, prefix: str) -> Iterator[tuple[int, Label]]:
    """The blocks or sets, each with the number by which its arrays are found."""
    ids = list(_array(file, f"{prefix}_prop1")) if f"{prefix}_prop1" in file else []
    names = _names(file, f"{prefix}_names") or [""] * len(ids)
    return enumerate((Label(name, int(id_)) for name, id_ in zip(names, ids, strict=True)), 1)


def _shape(kind: str, nodes: int) -> str:
    if kind.startswith("SHELL") and nodes in (2, 3, 6):
        return "interval" if nodes == 2 else "triangle"
    for shape, prefixes in _SHAPES.items():
        if kind.startswith(prefixes):
            return shape
    raise InputError(f"Elements of type {kind!r} cannot be read.")


def _faces_come_first(kind: str, shape: str, space: int, used: set[int]) -> bool:
    """Whether sides 0 and 1 of a 2-D cell are its faces, as a shell's are, and not its edges.

    Exodus takes any triangle in space for a shell, but a quadrilateral only if it is called one.
    """
    if shape not in ("triangle", "quadrilateral"):
        return False
    if max(used, default=0) >= VERTICES[shape]:
        return True
    if space == 2:
        return "SHELL" in kind and not used & {0, 1}
    return "SHELL" in kind or shape == "triangle"


def _counts_as_plane(
    triangles: np.ndarray, listed: np.ndarray, by_libmesh: bool, contents: Contents
) -> bool:
    """Whether a file numbers the edges of triangles in space from 0, as older libMesh did.

    `listed` has a row of triangles and a row of their sides, none of which is above 2. A face
    of a plain triangle means nothing to libMesh. Otherwise the sign is that all lie on the rim.
    """
    edges = row_ids(triangles[:, corner_lists(_SIDES["triangle"])].reshape(-1, 2))
    is_rim = (np.bincount(edges)[edges] == 1).reshape(-1, 3)
    cells, sides = listed
    has_faces, has_edges, fits_plane = (sides < 2).any(), (sides == 2).any(), is_rim[*listed].all()
    if has_faces and fits_plane and np.ptp(contents.points[:, -1]) == 0:
        return True  # a plane mesh that was saved with its z
    if by_libmesh:
        is_plane = has_faces or (fits_plane and not is_rim[cells, 0].all())
    else:
        is_plane = has_faces and has_edges and fits_plane
    if is_plane:
        contents.notices.append(
            "Its triangles lie in space, where Exodus calls their edges sides 3 to 5. This file "
            "seems to call them 1 to 3, as older versions of MOOSE did, and is read so."
        )
    elif has_faces and fits_plane:
        contents.notices.append(
            "Sides 1 and 2 of a triangle in space are its faces, so their side sets are regions. "
            "If edges were meant, save the mesh with two coordinates."
        )
    return bool(is_plane)


def _side_sets(file: _Variables, contents: Contents, blocks: list, title: str) -> None:
    """Add the side sets, which the file gives as pairs of an element and the number of a side."""
    sets = [
        (
            label,
            within(_array(file, f"elem_ss{number}") - 1, contents.size, "side set's element"),
            whole(_array(file, f"side_ss{number}")) - 1,
        )
        for number, label in _labels(file, "ss")
        if f"elem_ss{number}" in file
    ]
    by_cubit = "qa_records" in file and b"CUBIT" in _array(file, "qa_records").tobytes().upper()
    by_libmesh = bool(re.fullmatch(r"\S+\.(e|exo|ex2)(-s\d+)?", title))  # its title is its name
    contents.side_sets = [(label, []) for label, _, _ in sets]
    for start, kind, shape, nodes in blocks:
        if shape not in _SIDES:
            continue
        table = np.array(corner_lists(_SIDES[shape]))
        # For each set, a row of its elements in this block and a row of their sides.
        own = [np.array([elements - start, sides]) for _, elements, sides in sets]
        own = [pairs[:, (pairs[0] >= 0) & (pairs[0] < len(nodes))] for pairs in own]
        used = {side for _, sides in own for side in np.unique(sides)}
        shell = _faces_come_first(kind, shape, contents.points.shape[1], used)
        if shell and "SHELL" not in kind and not by_cubit and used and used <= {0, 1, 2}:
            shell = not _counts_as_plane(nodes, np.hstack(own), by_libmesh, contents)
        for (label, found), (elements, sides) in zip(contents.side_sets, own, strict=True):
            sides = sides - 2 * shell
            face = shell & (sides < 0)
            if face.any() and contents.dim == 3:  # The shell is the skin of a solid.
                found.append(nodes[elements[face], : VERTICES[shape]])
            elif face.any():
                region = Label(label.name or f"side set {label.id}")
                contents.element_sets.append((region, start + elements[face]))
            corners = table[within(sides[~face], len(table), "side")]
            found.append(nodes[elements[~face, None], corners])
