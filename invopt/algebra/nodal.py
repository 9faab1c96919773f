"""Interpolates UFL expressions into a function's array, as an operator.

Dirichlet and initial values are set this way. DOLFINx's own interpolation gives the same values,
but no derivatives with respect to the parameters in the expression.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.expressions import as_expression
from invopt.algebra.graph import Graph
from invopt.algebra.linear_map import GhostSum, MatrixMap, placement
from invopt.algebra.operators import Combination, Identity, Operator
from invopt.algebra.spaces import Ghosts, holds_numbers, local_size
from invopt.domain.tabulation import (
    CONTRAVARIANT,
    Sites,
    dof_transformations,
    is_nodal,
    nodal_points,
    scalar_part,
    unmixed,
)
from invopt.errors import InputError

import numpy as np
import ufl
from basix import MapType
from dolfinx import fem
from scipy import sparse
from ufl import classes
from ufl.core.expr import Expr


@dataclass(frozen=True)
class Assignment:
    """Gives a value to a space or subspace, at some entries of the whole array or at all."""

    space: fem.FunctionSpace
    value: Expr
    dofs: np.ndarray | None = None


def with_shape(shape: Sequence[int], value: Any, what: str) -> Expr:
    """A value as an expression of some shape. One number serves every component."""
    expression, shape = as_expression(value), tuple(shape)
    if expression.ufl_shape == shape:
        return expression
    if expression.ufl_shape:
        raise InputError(f"{what} has shape {expression.ufl_shape}, but needs {shape}.")
    repeated = np.empty(shape, dtype=object)
    repeated.fill(expression)
    return as_expression(repeated)


def nodal_operator(
    graph: Graph, space: fem.FunctionSpace, assignments: Sequence[Assignment]
) -> Operator:
    """The primal array that the assignments give. The last one wins, and other entries are zero.

    Where an expression jumps between cells, a node takes the mean over the cells around it.
    """
    if holds_numbers(space):
        return graph.at_points(assignments[-1].value, None)
    size = local_size(space)
    free = np.ones(size, dtype=bool)
    parts: list[Any] = []
    for assignment in reversed(assignments):
        wanted = free.copy()
        if assignment.dofs is not None:
            wanted &= np.isin(np.arange(size), assignment.dofs)
        value = assignment.value
        if isinstance(value, fem.Function) and value.function_space == space:
            if len(assignments) == 1 and assignment.dofs is None:
                return Identity(graph.variable(value))
            parts.append(
                (Identity(graph.variable(value)), placement(np.arange(size), size, wanted))
            )
            free &= ~wanted
            continue
        for element, dofs, piece in _by_element(assignment.space, value):
            if not isinstance(symbolic.lowered(piece), classes.Zero):
                interpolate = _at_nodes if is_nodal(element) else _by_moments
                parts.append(interpolate(graph, space, piece, element, dofs, wanted))
            wanted[dofs] = False  # the twin components of a symmetric tensor share their entries
        free[slice(None) if assignment.dofs is None else assignment.dofs] = False
    return Combination(parts or [(graph.at_points(0.0, None), MatrixMap(np.zeros((size, 1))))])


def _by_element(space: fem.FunctionSpace, value: Expr) -> Iterator[tuple[Any, np.ndarray, Expr]]:
    """Each element of a space, its array entries in every cell, and its piece of the value."""
    components = list(np.ndindex(*value.ufl_shape))
    while components:
        part, within = unmixed(space, components[0])
        element, dofs_of = scalar_part(part, within)
        shape = part.value_shape if element.reference_value_shape else ()
        piece = np.empty(shape, dtype=object)
        for index in np.ndindex(*shape):
            component = components.pop(0)
            piece[index] = value[component] if component else value
        yield element, dofs_of(slice(None)), as_expression(piece)


def _at_nodes(
    graph: Graph,
    space: fem.FunctionSpace,
    scalar: Expr,
    element: Any,
    dofs: np.ndarray,
    wanted: np.ndarray,
) -> tuple[Operator, Any]:
    mesh, size = space.mesh, len(wanted)
    smooth = (
        _is_continuous(symbolic.lowered(scalar)) or element.discontinuous or element.is_quadrature
    )
    if not smooth:
        dofs = dofs[: mesh.topology.index_map(mesh.topology.dim).size_local]
    cells, nodes = np.nonzero(wanted[dofs])
    if smooth:
        first = np.unique(dofs[cells, nodes], return_index=True)[1]
        cells, nodes = cells[first], nodes[first]
    targets = dofs[cells, nodes]
    values = graph.at_points(scalar, Sites(mesh, cells, nodal_points(element)[nodes]))
    if smooth:
        return values, placement(targets, size)
    return _mean(space, values, placement(targets, size).matrix, targets)


def _by_moments(
    graph: Graph,
    space: fem.FunctionSpace,
    value: Expr,
    element: Any,
    dofs: np.ndarray,
    wanted: np.ndarray,
) -> tuple[Operator, Any]:
    """For an element whose coefficients are weighted sums of values, such as fluxes through facets.

    Neighbouring cells may sum over different points of a facet, so the mean is always taken.
    """
    mesh, definition = space.mesh, element.basix_element
    if definition.interpolation_nderivs:
        raise InputError(f"The element {element.family_name} cannot be given values. Use Lagrange.")
    dofs = dofs[: mesh.topology.index_map(mesh.topology.dim).size_local]
    cells = np.flatnonzero(wanted[dofs].any(axis=1))
    dofs, moments = dofs[cells], definition.interpolation_matrix
    count, width = len(definition.points), definition.value_size
    groups = [
        (chosen, np.linalg.solve(matrix.T, moments))
        for chosen, matrix in dof_transformations(mesh, element, cells)
    ]
    entries = []
    for chosen, matrix in groups or [(np.arange(len(cells)), moments)]:
        rows, columns = np.nonzero(matrix)
        place, entry = np.nonzero(wanted[dofs[chosen]][:, rows])
        cell, row, column = chosen[place], rows[entry], columns[entry]
        component, point = np.divmod(column, count)
        entries.append((matrix[row, column], dofs[cell, row], count * cell + point, component))
    weights, targets, points, components = map(np.concatenate, zip(*entries, strict=True))
    # Only these points are read, so a boundary value need not make sense inside the mesh.
    used, points = np.unique(points, return_inverse=True)
    sites = Sites(mesh, cells[used // count], definition.points[used % count])
    values = graph.at_points(_on_reference_cell(value, element.map_type, mesh.ufl_domain()), sites)
    shape = (len(wanted), width * sites.count)
    sums = sparse.csr_array((weights, (targets, width * points + components)), shape)
    return _mean(space, values, sums, dofs.ravel())


def _on_reference_cell(value: Expr, kind: MapType, domain: ufl.Mesh) -> Expr:
    """The inverse of an element's Piola map. It is written in UFL, so it follows a Shape."""
    if kind == MapType.identity:
        return value
    if kind == MapType.L2Piola:
        return ufl.JacobianDeterminant(domain) * value
    back = ufl.Jacobian(domain).T
    if kind in CONTRAVARIANT:
        back = ufl.JacobianDeterminant(domain) * ufl.JacobianInverse(domain)
    return back * value if len(value.ufl_shape) == 1 else back * value * back.T


def _mean(
    space: fem.FunctionSpace, values: Operator, sums: sparse.sparray, targets: np.ndarray
) -> tuple[Operator, GhostSum]:
    """Divide sums over the owned cells by how often all ranks list each entry in `targets`."""
    around = Ghosts(space).summed(np.bincount(targets, minlength=sums.shape[0]).astype(float))
    means = sparse.diags_array(1 / np.maximum(around, 1)) @ sums
    return Combination([(values, MatrixMap(means))]), GhostSum(space)


def _is_continuous(scalar: Expr) -> bool:
    def may_jump(node: Expr) -> bool:
        if isinstance(node, classes.Coefficient):
            return node.ufl_element() not in ufl.H1
        is_of_cell = isinstance(node, classes.Grad | classes.GeometricQuantity)
        return is_of_cell and not isinstance(node, classes.SpatialCoordinate)

    return not any(map(may_jump, symbolic.nodes(scalar)))
