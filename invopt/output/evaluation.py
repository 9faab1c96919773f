"""Evaluates a finite element function of any element at points.

ParaView and the report need its values at the nodes or the cells' centres (`View`), and a restart
on another mesh needs them at that mesh's interpolation points (`transfer`).
"""

from collections.abc import Iterator

from invopt.domain.points import locate
from invopt.domain.tabulation import Sites
from invopt.errors import InputError

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

_NUDGE = 1e-5  # of the way to its cell's centre, which moves a point off the cell's edge
# In cells. A finer mesh follows a curved boundary more closely, and so reaches a little further.
_REACH = 0.5
_ROUND_OFF = 1e-9  # of a cell's size; a point that is nearer to the mesh lies inside it


def parts(name: str, function: fem.Function) -> Iterator[tuple[str, fem.Function]]:
    """The function itself or, if it is a mixed one, views of its parts."""
    element = function.ufl_element()
    if not element.is_mixed:
        yield name, function
        return
    for index in range(element.num_sub_elements):
        yield from parts(f"{name}[{index}]", function.sub(index))


def values_at(function: fem.Function, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The function at points that lie in these cells, with one row for each point.

    A function at quadrature points has no values between them, so it gives its mean over the cell.
    """
    space, element = function.function_space, function.ufl_element()
    if element.is_real:
        return np.tile(function.x.array, (len(cells), 1))
    if element.is_quadrature:
        weights, block = element.custom_quadrature()[1], space.dofmap.bs
        dofs = space.dofmap.list[cells][:, :, None] * block + np.arange(block)
        values = function.x.array[dofs].reshape(len(cells), len(weights), element.block_size)
        means = np.average(values, axis=1, weights=weights)
        if element.is_symmetric:
            return means[:, [element.pullback._symmetry[i] for i in np.ndindex(function.ufl_shape)]]
        return means
    return function.eval(points, cells).reshape(len(cells), int(np.prod(function.ufl_shape)))


class View:
    """A field at the mesh's nodes if it is continuous, and at the cells' centres if not."""

    def __init__(self, name: str, source: fem.Function) -> None:
        mesh, element = source.function_space.mesh, source.ufl_element()
        self.is_nodal = not (element.is_real or element.is_quadrature) and (
            element.sobolev_space == ufl.H1
        )
        degree = mesh.geometry.cmaps[0].degree if self.is_nodal else 0
        shape = source.ufl_shape
        if len(shape) > 2 or max(shape, default=0) > 3:  # XDMF knows no such tensor
            shape = (int(np.prod(shape)),)
        space = fem.functionspace(mesh, ("P" if degree else "DG", degree, shape))
        self.function, self._source = fem.Function(space, name=name), source
        self._points = space.tabulate_dof_coordinates()
        self._cells = np.zeros(len(self._points), dtype=np.int32)
        self._cells[space.dofmap.list] = np.arange(len(space.dofmap.list))[:, None]

    def update(self) -> np.ndarray:
        """Bring `function` up to date, and give its values with a row for each node or cell."""
        values = values_at(self._source, self._points, self._cells)
        self.function.x.array[:] = values.ravel()
        return values


def transfer(source: fem.Function, target: fem.Function) -> None:
    """Interpolate `source` into `target`. This rank must hold all of the source's mesh."""
    olds, news = (list(parts(source.name, function)) for function in (source, target))
    before, after = ([part.ufl_shape for _, part in side] for side in (olds, news))
    old_mesh, new_mesh = source.function_space.mesh, target.function_space.mesh
    if before != after or old_mesh.geometry.dim != new_mesh.geometry.dim:
        raise InputError(
            f"The stored '{source.name}' has values of shape {source.ufl_shape} in "
            f"{old_mesh.geometry.dim}-D, and cannot become a field of shape {target.ufl_shape} in "
            f"{new_mesh.geometry.dim}-D."
        )
    cells = np.arange(len(new_mesh.geometry.dofmaps[0]), dtype=np.int32)
    for (_, old), (_, new) in zip(olds, news, strict=True) if len(cells) else ():
        new.interpolate(lambda x, old=old: _sampled(source.name, old, x.T, new_mesh).T, cells)


def _sampled(name: str, function: fem.Function, points: np.ndarray, onto: Mesh) -> np.ndarray:
    """The function at `points`, which are the interpolation points of `onto`, cell by cell."""
    mesh, count = function.function_space.mesh, len(onto.geometry.dofmaps[0])
    middle = np.tile(basix.geometry(onto.basix_cell()).mean(axis=0), (count, 1))
    centres = _padded(Sites(onto, np.arange(count), middle).coordinates)
    # Where the field jumps, a point on an edge takes the side on which its own cell lies.
    inward = _NUDGE * (np.repeat(centres, len(points) // count, axis=0) - points)
    sites = locate(mesh, points + inward, nearest=True).sites
    found = _padded(sites.coordinates)
    gaps = np.linalg.norm(found - points - inward, axis=1)
    sizes = mesh.h(mesh.topology.dim, sites.cells.astype(np.int32))
    if (far := gaps > _REACH * sizes).any():
        raise InputError(
            f"The stored '{name}' does not cover this mesh: the point "
            f"{tuple(points[far.argmax()].round(12).tolist())} lies {gaps[far.argmax()]:.3g} "
            "outside its own. Check that both have the same shape and units."
        )
    is_inside = gaps <= _ROUND_OFF * sizes
    return values_at(function, np.where(is_inside[:, None], points, found), sites.cells)


def _padded(points: np.ndarray) -> np.ndarray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
