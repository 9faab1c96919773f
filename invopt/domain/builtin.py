"""Intervals, rectangles and boxes, with their sides named and numbered as in MOOSE."""

from collections.abc import Sequence

from invopt.domain.domain import Domain, Predicate
from invopt.domain.groups import Label
from invopt.errors import InputError
from invopt.reals import real_array

import numpy as np
from dolfinx import mesh as meshes
from mpi4py import MPI

_SIDES_BY_AXIS = (("left", "right"), ("bottom", "top"), ("back", "front"))
_SIDES_BY_ID = {
    1: ("left", "right"),
    2: ("bottom", "right", "top", "left"),
    3: ("back", "bottom", "right", "top", "left", "front"),
}
_CELLS = {1: ("interval",), 2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}


def interval(
    length: float, cells: int, *, origin: float = 0.0, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """A uniform 1-D mesh, for a bar or a wall. Its ends are named "left" and "right".

    Args:
        length: The distance between the ends.
        cells: The number of cells.
        origin: The x of the left end.
        comm: The ranks over which the mesh is distributed.

    Example:
        >>> invopt.interval(0.02, 10).boundaries
        ['left', 'right']
    """
    return _grid(1, length, cells, origin, "interval", comm)


def rectangle(
    size: Sequence[float],
    cells: int | Sequence[int],
    *,
    origin: Sequence[float] = (0.0, 0.0),
    cell: str = "triangle",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A uniform 2-D mesh, with the sides "left" and "right" in x, "bottom" and "top" in y.

    Args:
        size: The lengths along x and y.
        cells: The number of divisions along x and y, or one number for both.
        origin: The lower left corner.
        cell: The shape of the cells, "triangle" or "quadrilateral".
        comm: The ranks over which the mesh is distributed.

    Example:
        >>> invopt.rectangle((0.2, 0.1), (8, 4), cell="quadrilateral")
        <Domain: 32 cells, regions [], boundaries ['bottom', 'right', 'top', 'left']>
    """
    return _grid(2, size, cells, origin, cell, comm)


def box(
    size: Sequence[float],
    cells: int | Sequence[int],
    *,
    origin: Sequence[float] = (0.0, 0.0, 0.0),
    cell: str = "tetrahedron",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A uniform 3-D mesh of a block, with named sides.

    They are "left" and "right" in x, "bottom" and "top" in y, and "back" and "front" in z.

    Args:
        size: The lengths along x, y and z.
        cells: The number of divisions along x, y and z, or one number for all three.
        origin: The corner with the lowest coordinates.
        cell: The shape of the cells, "tetrahedron" or "hexahedron".
        comm: The ranks over which the mesh is distributed.
    """
    return _grid(3, size, cells, origin, cell, comm)


def _grid(
    dim: int, size: object, cells: object, origin: object, cell: str, comm: MPI.Comm
) -> Domain:
    lengths, counts = _per_axis("size", size, dim), _per_axis("cells", cells, dim)
    low = _per_axis("origin", origin, dim)
    if (lengths <= 0).any():
        raise InputError(f"The size must be positive, not {size!r}. `origin` shifts the domain.")
    if (counts < 1).any() or (counts % 1).any():
        raise InputError(f"`cells` must count whole cells, at least one, not {cells!r}.")
    if cell not in _CELLS[dim]:
        raise InputError(f"`cell` must be {' or '.join(map(repr, _CELLS[dim]))}, not {cell!r}.")
    corners, divisions = [low, low + lengths], [int(count) for count in counts]
    ghosts = meshes.GhostMode.shared_facet
    if dim == 1:
        mesh = meshes.create_interval(comm, divisions[0], np.ravel(corners), ghost_mode=ghosts)
    else:
        create = meshes.create_rectangle if dim == 2 else meshes.create_box
        mesh = create(comm, corners, divisions, meshes.CellType[cell], ghost_mode=ghosts)

    def side(axis: int, end: int) -> Predicate:
        # The midpoint of any other facet is at least a third of a cell away.
        return lambda x: abs(x[axis] - corners[end][axis]) < 0.1 * lengths[axis] / counts[axis]

    tests = {_SIDES_BY_AXIS[axis][end]: side(axis, end) for axis in range(dim) for end in (0, 1)}
    sides = {Label(name, number): tests[name] for number, name in enumerate(_SIDES_BY_ID[dim])}
    return Domain(mesh).with_boundaries(sides)


def _per_axis(what: str, given: object, dim: int) -> np.ndarray:
    values = real_array(given, f"`{what}`")
    if values.shape not in ((), (dim,)) or not np.isfinite(values).all():
        wanted = "one number" + (f", or one for each of {dim} directions" if dim > 1 else "")
        raise InputError(f"`{what}` must be {wanted}, not {given!r}.")
    return np.full(dim, values)
