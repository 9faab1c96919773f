"""MED files, as Salome, code_aster and Gmsh write them: the mesh and its groups."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from invopt.domain.contents import Contents
from invopt.domain.formats import exodus
from invopt.domain.formats.decoding import text_of
from invopt.domain.groups import Label
from invopt.errors import InputError

import h5py
import numpy as np

# MED's name for each type of element, by its count of nodes.
_NAMES = {
    "point": {1: "PO1"},
    "interval": {2: "SE2", 3: "SE3"},
    "triangle": {3: "TR3", 6: "TR6", 7: "TR7"},
    "quadrilateral": {4: "QU4", 8: "QU8", 9: "QU9"},
    "tetrahedron": {4: "TE4", 10: "T10"},
    "hexahedron": {8: "HE8", 20: "H20", 27: "H27"},
    "prism": {6: "PE6", 15: "P15", 18: "P18"},
    "pyramid": {5: "PY5", 13: "P13"},
}
_TYPES = {name: (shape, n) for shape, types in _NAMES.items() for n, name in types.items()}
_NAME_BYTES = 80


def read(path: Path) -> Contents:
    contents = Contents("MED")
    with h5py.File(path, "r") as file:
        is_med = "ENS_MAA" in file
    if not is_med:  # Exodus II may be stored in HDF5 too.
        return exodus.read(path)
    with h5py.File(path, "r") as file:
        if len(names := list(file["ENS_MAA"])) != 1:
            raise InputError(f"It holds the meshes {names}. Export the one you want alone.")
        mesh = file["ENS_MAA"][names[0]]
        if mesh.attrs.get("TYP", 0) != 0 or mesh.attrs.get("REP", 0) not in (0, -1):
            raise InputError("Only unstructured meshes in Cartesian coordinates can be read.")
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        step = mesh if "NOE" in mesh else mesh[min(mesh)]  # Version 3 added steps in time.
        contents.points = step["NOE/COO"][()].reshape(int(mesh.attrs["ESP"]), -1).T.astype(float)
        of_elements = [np.empty(0, int)]
        for name, block in step.get("MAI", {}).items():
            if name not in _TYPES:
                raise InputError(f"Elements of MED's type {name} cannot be read.")
            shape, width = _TYPES[name]
            nodes = block["NOD"][()].reshape(width, -1).T - 1
            numbers = block["NUM"][()] if "NUM" in block else None
            # The seventh node of a triangle carries a bubble function, not geometry.
            contents.add_block(shape, nodes[:, :6] if name == "TR7" else nodes, "med", numbers)
            of_elements.append(_families(block, len(nodes)))
        of_nodes = _families(step["NOE"], len(contents.points))
        contents.element_sets += _groups(families.get("ELEME", {}), np.concatenate(of_elements))
        contents.node_sets += _groups(families.get("NOEUD", {}), of_nodes)
        if fields := list(file.get("CHA", ())):
            contents.notices.append(
                f"Its fields {fields} are left out. To use them, save it from ParaView as .vtu."
            )
    return contents


def _families(entities: Any, count: int) -> np.ndarray:
    return entities["FAM"][()].reshape(count) if "FAM" in entities else np.zeros(count, int)


def _groups(families: Any, family_of: np.ndarray) -> Iterator[tuple[Label, np.ndarray]]:
    """Each node or element is in one family, and a family is in any number of groups."""
    for family in families.values():
        names = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        members = np.flatnonzero(family_of == family.attrs["NUM"])
        for start in range(0, len(names), _NAME_BYTES):
            name = names[start : start + _NAME_BYTES].split(b"\0")[0]
            yield Label(text_of(name).strip()), members
