"""Integrals along a curve or a history, from its first knot to its last, for the regularisers.

The knots become the nodes of a mesh of intervals, and the curve a linear field on it. So a curve is
penalised by the same formulas as any field, and uneven knots count by their spacing.
"""

from collections.abc import Callable

from invopt.algebra import symbolic
from invopt.algebra.graph import Graph, Unknown
from invopt.algebra.spaces import holds_numbers
from invopt.algebra.tables import Table, table_of
from invopt.errors import InputError
from invopt.objectives.observer import Observer, interpolation_in_time
from invopt.objectives.terms import Integral, Term
from invopt.parameters.mapped import MappedField
from invopt.ranks import leave_to_collector

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI
from scipy import sparse
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

type Density = Callable[[Expr, Expr], Expr]


def tables_in(expression: Expr) -> list[Table]:
    """The tables of the curves and histories in an expression, unless it also holds a field.

    The state, as the argument of a curve, does not count as a field. An unknown field does.
    """
    tables = [table for node in symbolic.nodes(expression) if (table := table_of(node))]
    tables = [table for table in tables if not _is_of_parameters(table.argument)]
    own = {s for table in tables for s in symbolic.inputs(table.argument)}
    own = {s for s in own if not isinstance(s, Unknown)} | {table.values for table in tables}
    functions = (s for s in symbolic.inputs(expression) if isinstance(s, fem.Function))
    others = (f for f in functions if f not in own and not table_of(f))
    return tables if all(holds_numbers(f.function_space) for f in others) else []


def _is_of_parameters(argument: Expr) -> bool:
    """A table of parameters alone is a formula like any other, with one value."""
    is_given = any(not isinstance(symbol, Unknown) for symbol in symbolic.inputs(argument))
    return not (is_given or symbolic.holds_geometry(argument))


class AlongCurve(Term):
    """The integral of a density along a table's knots and, for a history of fields, over the mesh.

    Args:
        expression: A function of curves that share their argument, and of numbers.
        density: Takes the expression and its slope.

    Attributes:
        form: The integral, once the term is bound to a model.
    """

    def __init__(self, expression: Expr, table: Table, density: Density) -> None:
        self._expression, self._table, self._density = expression, table, density
        self._curves = {n: own for n in symbolic.nodes(expression) if (own := table_of(n))}
        if any(own.argument != table.argument for own in self._curves.values()):
            raise InputError("The curves in one regulariser must have the same argument.")
        places = np.unique(np.concatenate([own.knots for own in self._curves.values()]))
        self._places = places[(places >= table.knots[0]) & (places <= table.knots[-1])]

    @property
    def is_of_numbers(self) -> bool:
        return all(holds_numbers(table.values.function_space) for table in self._curves.values())

    def observer(self, graph: Graph) -> Observer:
        spaces = [table.values.function_space for table in self._curves.values()]
        if field := next((space for space in spaces if not holds_numbers(space)), None):
            self.form = self._of_fields(field.mesh)
        else:
            line, along = self.along_line(graph.comm)
            self.form = self._density(along, along.dx(0)) * ufl.dx(domain=line)
        return Integral(self.form).observer(graph)

    def along_line(self, comm: MPI.Comm) -> tuple[meshes.Mesh, Expr]:
        """For curves of numbers: a mesh whose nodes are the knots, and the expression on it."""
        line = _line(self._places, comm)
        fields = {node: _on_line(line, table) for node, table in self._curves.items()}
        along = self._with(fields, ufl.SpatialCoordinate(line)[0])
        for node in symbolic.nodes(along):
            is_field = isinstance(node, fem.Function) and not holds_numbers(node.function_space)
            varies = is_field or isinstance(node, ufl.classes.GeometricQuantity)
            if varies and extract_unique_domain(node) != line.ufl_domain():
                raise InputError(
                    "The regulariser of a curve may hold the curve, its argument and numbers, but "
                    f"not {symbolic.described(node)}."
                )
        return line, along

    def _of_fields(self, mesh: meshes.Mesh) -> ufl.Form:
        """A form cannot span space and time, so Simpson's rule is written out for each segment."""
        at_knots = [
            self._with({n: _at(table, place) for n, table in self._curves.items()}, place)
            for place in self._places.tolist()
        ]
        parts = []
        for index, length in enumerate(np.diff(self._places).tolist()):
            start, end = at_knots[index : index + 2]
            values = start, (start + end) / 2, end
            first, middle, last = (self._density(v, (end - start) / length) for v in values)
            parts.append(length / 6 * (first + 4 * middle + last))
        while len(parts) > 1:  # in pairs, since UFL recurses through a long sum
            parts = [sum(parts[index : index + 2]) for index in range(0, len(parts), 2)]
        return parts[0] * ufl.dx(domain=mesh)

    def _with(self, curves: dict[Expr, Expr], argument: Expr | float) -> Expr:
        replaced = symbolic.substituted(self._expression, curves)
        return symbolic.substituted(replaced, {self._table.argument: ufl.as_ufl(argument)})


def _line(places: np.ndarray, comm: MPI.Comm) -> meshes.Mesh:
    """A mesh with these nodes."""
    line = meshes.create_interval(comm, len(places) - 1, [0, len(places) - 1])
    nodes = line.geometry.x[:, 0]
    nodes[:] = places[np.rint(nodes).astype(int)]
    return leave_to_collector(line)


def _on_line(line: meshes.Mesh, table: Table) -> MappedField:
    shape = table.values.ufl_shape[1:]
    space = fem.functionspace(line, ("Lagrange", 1, shape) if shape else ("Lagrange", 1))
    nodes = _interpolation(table.knots, space.tabulate_dof_coordinates()[:, 0])
    matrix = sparse.kron(nodes, sparse.eye_array(int(np.prod(shape))), format="csr")
    return MappedField(space, table.values, matrix)


def _at(table: Table, place: float) -> Expr:
    row = _interpolation(table.knots, np.array([place]))
    return sum(float(f) * table.row(int(i)) for i, f in zip(row.indices, row.data, strict=True))


def _interpolation(knots: np.ndarray, places: np.ndarray) -> sparse.csr_array:
    """The matrix from the values at the knots to those at some places."""
    return interpolation_in_time(knots, np.clip(places, knots[0], knots[-1]), len(places), str)
