"""The kinds of cell, and the order in which each file format lists their nodes."""

from functools import cache

from invopt.errors import InputError

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import CellType

# Every format counts the corners alike: round the bottom, then round the top.
_TRIANGLE, _SQUARE = [(0, 0), (1, 0), (0, 1)], [(0, 0), (1, 0), (1, 1), (0, 1)]
_CORNERS: dict[str, list] = {
    "interval": [(0,), (1,)],
    "triangle": _TRIANGLE,
    "quadrilateral": _SQUARE,
    "tetrahedron": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "hexahedron": [(*corner, z) for z in (0, 1) for corner in _SQUARE],
    "prism": [(*corner, z) for z in (0, 1) for corner in _TRIANGLE],
    "pyramid": [*((*corner, 0) for corner in _SQUARE), (0, 0, 1)],
}
DIMENSION = {"point": 0} | {shape: len(corners[0]) for shape, corners in _CORNERS.items()}
VERTICES = {"point": 1} | {shape: len(corners) for shape, corners in _CORNERS.items()}
# Cells without nodes in their faces and middles, and the node count of the full Lagrange cell.
SERENDIPITY = {
    ("quadrilateral", 8): 9,
    ("hexahedron", 20): 27,
    ("prism", 15): 18,
    ("pyramid", 13): 14,
}

# Each node of a second-order cell is written as the corners that it lies between.
_VTK = {
    "interval": "0 1 01",
    "triangle": "0 1 2 01 12 20",
    "quadrilateral": "0 1 2 3 01 12 23 30 02",
    "tetrahedron": "0 1 2 3 01 12 20 03 13 23",
    "hexahedron": "0 1 2 3 4 5 6 7 01 12 23 30 45 56 67 74 04 15 26 37 07 16 05 36 02 46 06",
    "prism": "0 1 2 3 4 5 01 12 20 34 45 53 03 14 25 04 15 23",
    "pyramid": "0 1 2 3 4 01 12 23 30 04 14 24 34 02",
}
_NODES = {
    "vtk": _VTK,
    "xdmf": _VTK,
    "abaqus": _VTK,
    "exodus": _VTK
    | {
        "hexahedron": "0 1 2 3 4 5 6 7 01 12 23 30 04 15 26 37 45 56 67 74 06 02 46 07 16 05 36",
        "prism": "0 1 2 3 4 5 01 12 20 03 14 25 34 45 53 04 15 23",
    },
    "med": _VTK
    | {"hexahedron": "0 1 2 3 4 5 6 7 01 12 23 30 45 56 67 74 04 15 26 37 02 05 16 36 07 46 06"},
    "gmsh": _VTK
    | {
        "tetrahedron": "0 1 2 3 01 12 20 03 23 13",
        "hexahedron": "0 1 2 3 4 5 6 7 01 03 04 12 15 23 26 37 45 47 56 67 02 05 07 16 36 46 06",
        "prism": "0 1 2 3 4 5 01 02 03 12 14 25 34 35 45 04 05 15",
        "pyramid": "0 1 2 3 4 01 03 04 12 14 23 24 34 02",
    },
}
_THIRD_ORDER = {"gmsh": cell_perm_gmsh, "vtk": cell_perm_vtk}


def corner_lists(digits: str) -> list[list[int]]:
    """Expands the short form of the formats' tables: "01 12" is [[0, 1], [1, 2]]."""
    return [list(map(int, word)) for word in digits.split()]


@cache
def element(shape: str, nodes: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element of a cell with so many nodes. For a serendipity cell, the full one."""
    cell, family = basix.CellType[shape], basix.ElementFamily
    for degree in 1, 2, 3:
        lagrange = basix.create_element(family.P, cell, degree, basix.LagrangeVariant.equispaced)
        if lagrange.dim == SERENDIPITY.get((shape, nodes), nodes):
            return lagrange
    raise InputError(f"A {shape} with {nodes} nodes is not supported. Use first or second order.")


def in_basix_order(shape: str, nodes: np.ndarray, convention: str) -> np.ndarray:
    """Cells with their nodes in the order of DOLFINx, which has the vertices first."""
    if shape not in _CORNERS:
        return nodes
    count, corners = nodes.shape[1], np.array(_CORNERS[shape])
    mapping = element(shape, count)
    if mapping.degree > 2:
        if convention not in _THIRD_ORDER or shape in ("prism", "pyramid"):
            raise InputError(f"A {shape} of third order cannot be read from this format.")
        return nodes[:, _THIRD_ORDER[convention](CellType[shape], count)]
    between = corner_lists(_NODES[convention][shape])[:count]
    places = np.array([corners[ends].mean(axis=0) for ends in between])
    return nodes[:, np.linalg.norm(mapping.points[:count, None] - places, axis=2).argmin(axis=1)]


def facet_vertices(shape: str) -> np.ndarray:
    """For each facet of a cell, which of the cell's vertices it has."""
    return np.array(basix.topology(basix.CellType[shape])[-2])


def facet_edge_nodes(shape: str, nodes: int) -> np.ndarray:
    """For each facet of a cell, which of the cell's nodes lie within its edges."""
    mapping = element(shape, nodes)
    on_edges = np.ravel(mapping.entity_dofs[1])
    closures = mapping.entity_closure_dofs[-2]
    return np.array([np.intersect1d(closure, on_edges) for closure in closures], dtype=int)
