"""Ready-made displacements of a surface: bumps and a free-form lattice."""

from collections.abc import Callable
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.expressions import as_expression
from invopt.algebra.graph import DerivedField, Graph
from invopt.algebra.linear_map import MatrixMap
from invopt.algebra.operators import Combination, Operator
from invopt.errors import InputError
from invopt.parameters.checks import positive
from invopt.parameters.shape.inversion import bernstein
from invopt.parameters.shape.nodes import Nodes
from invopt.parameters.shape.rbf import Kernel
from invopt.ranks import anywhere
from invopt.reals import real_array

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.core.expr import Expr


def bumps(heights: Any, centres: ArrayLike, radius: float, *, direction: Any = None) -> Expr:
    """A sum of smooth bumps, as the displacement of a `Shape`.

    Args:
        heights: A parameter, or expressions of parameters, with one entry for each bump.
        centres: One row of coordinates for each bump. It has its full height there.
        radius: The distance at which a bump, Wendland's C2 function, has fallen to zero.
        direction: A vector or an expression. By default, the normal of the moving boundary.
    """
    heights = as_expression(heights)
    mesh, count = _mesh_of(heights, "heights"), int(np.prod(heights.ufl_shape))
    points = _numbers(centres, (count, mesh.geometry.dim), f"The centres of {count} bump(s)")
    kernel = Kernel("wendland-c2", positive(radius, "The radius of the bumps"))
    along = ufl.FacetNormal(mesh) if direction is None else as_expression(direction)
    if along.ufl_shape != (mesh.geometry.dim,):
        raise InputError(f"The direction of the bumps needs {mesh.geometry.dim} components.")
    advice = "No bump reaches a node of the moving boundary. Check their centres and radius."
    return Modes(mesh, heights, lambda x: kernel(x, points), (), advice) * along


def lattice(offsets: Any, lower: ArrayLike, upper: ArrayLike) -> Expr:
    """A free-form deformation by Bernstein polynomials, as the displacement of a `Shape`.

    Args:
        offsets: How far each control point moves: a parameter, or expressions of parameters, with
            the shape (nx, ny, 2) or (nx, ny, nz, 3). The control points divide the box evenly.
        lower: The corner of the box with the least coordinates. Nodes outside the box stay.
        upper: The opposite corner.
    """
    offsets = as_expression(offsets)
    mesh = _mesh_of(offsets, "offsets")
    dim, counts = mesh.geometry.dim, offsets.ufl_shape[:-1]
    if len(counts) != dim or offsets.ufl_shape[-1] != dim:
        wanted = ", ".join(["nx", "ny", "nz"][:dim])
        raise InputError(
            f"The offsets of a lattice need the shape ({wanted}, {dim}), not {offsets.ufl_shape}."
        )
    low, high = (_numbers(c, (dim,), "The corners of the lattice") for c in (lower, upper))
    if not (low < high).all():
        raise InputError("Each coordinate of a lattice's `lower` must lie below that of `upper`.")

    def weights(x: np.ndarray) -> np.ndarray:
        local = (x - low) / (high - low)
        table = 1.0 * (np.abs(local - 0.5) <= 0.5 + 1e-6).all(axis=1, keepdims=True)
        for count, along in zip(counts, local.T, strict=True):
            products = table[:, :, None] * bernstein(count - 1, along)[:, None]
            table = products.reshape(len(x), table.shape[1] * count)
        return table

    advice = "No node of the moving boundary lies in the lattice. Check its corners."
    return Modes(mesh, offsets, weights, (dim,), advice)


class Modes(DerivedField):
    """A sum of fixed functions of position. Its Shape tabulates them, at the moving nodes only.

    As one matrix, many amplitudes cost next to nothing, which they would not as a UFL sum.

    Args:
        table: Gives a row for each point, and a column for each function.
        advice: What to say if all of them vanish.
    """

    def __init__(
        self,
        mesh: Mesh,
        amplitudes: Expr,
        table: Callable[[np.ndarray], np.ndarray],
        shape: tuple[int, ...],
        advice: str,
    ) -> None:
        element = mesh.ufl_domain().ufl_coordinate_element()
        super().__init__(fem.functionspace(mesh, element if shape else element.sub_elements[0]))
        self._amplitudes, self._table, self._advice = amplitudes, table, advice

    def operator(self, graph: Graph) -> Operator:
        raise InputError("bumps and lattice have values only in the displacement of a Shape.")

    def at(self, nodes: Nodes, chosen: np.ndarray) -> DerivedField:
        """The field with its values at some nodes, and zero at the others."""
        space = self.function_space
        own = np.zeros(len(nodes.points), dtype=int)
        own[nodes.cells] = space.dofmap.list
        batches = np.array_split(chosen, 1 + len(chosen) // 4096)
        table = sparse.vstack([sparse.coo_array(self._table(nodes.points[b])) for b in batches])
        if not anywhere(nodes.comm, table.nnz):
            raise InputError(self._advice)
        entries = (table.data, (own[chosen][table.row], table.col))
        matrix = sparse.coo_array(entries, shape=(len(own), table.shape[1]))
        blocked = sparse.kron(matrix, sparse.eye_array(space.dofmap.bs), format="csr")
        return _Tabulated(space, self._amplitudes, MatrixMap(blocked))


class _Tabulated(DerivedField):
    def __init__(self, space: fem.FunctionSpace, amplitudes: Expr, matrix: MatrixMap) -> None:
        super().__init__(space, name="surface displacement")
        self._amplitudes, self._matrix = amplitudes, matrix

    def operator(self, graph: Graph) -> Operator:
        return Combination([(graph.at_points(self._amplitudes, None), self._matrix)])

    def made_from(self) -> list[Expr]:
        return symbolic.inputs(self._amplitudes)


def _mesh_of(amplitudes: Expr, argument: str) -> Mesh:
    for symbol in symbolic.inputs(amplitudes):
        if isinstance(symbol, fem.Function):
            return symbol.function_space.mesh
    raise InputError(f"`{argument}` must hold a Parameter itself, and not its `.value`.")


def _numbers(values: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    array = real_array(values, what, f"finite coordinates with the shape {shape}")
    if np.isfinite(array).all() and array.squeeze().shape == np.empty(shape).squeeze().shape:
        return array.reshape(shape)
    raise InputError(f"{what} must be finite coordinates with the shape {shape}.")
