"""Regularisers, which make an ill-posed problem stable by preferring simple parameters.

Each is an integral of a density in the value or the slope, over the mesh or along a curve
(`curves.py`). A discontinuous field has no gradient across facets, so there the slope is taken as
the jump divided by the distance between the two cells' centres, as in a finite-volume method.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.expressions import as_expression
from invopt.algebra.graph import Graph, Unknown
from invopt.algebra.nodal import with_shape
from invopt.algebra.spaces import holds_numbers
from invopt.algebra.tables import Table
from invopt.errors import InputError
from invopt.objectives.curves import AlongCurve, tables_in
from invopt.objectives.losses import Squares
from invopt.objectives.observer import Observer
from invopt.objectives.terms import Integral, Term, last_output_on_root
from invopt.parameters.checks import positive
from invopt.parameters.mapped import as_source
from invopt.ranks import anywhere
from invopt.reals import holds_symbols, real_array

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr


def tikhonov(parameter: Any, prior: Any = 0.0) -> Term:
    """Tikhonov regularisation: half of (parameter - prior)^2, which prefers values near the prior.

    It is summed over numbers, and integrated over a field or along a curve. For numbers,
    `tikhonov(p, mean) / deviation**2` is a Gaussian prior.

    Args:
        parameter: A parameter, a curve or history from `piecewise_linear`, or an expression of
            these such as `ln(k)`.
        prior: The expected values: one number, one for each entry or knot, or an expression.

    Example:
        >>> h = invopt.Parameter("h", invopt.interval(1.0, 10).mesh, 30.0)
        >>> invopt.Problem(None, invopt.tikhonov(h, prior=20.0) / 5.0**2, [h]).value()
        2.0
    """
    return labelled(_tikhonov(parameter, prior), "tikhonov", parameter)


def _tikhonov(parameter: Any, prior: Any) -> Term:
    expression = as_expression(parameter)
    if tables := tables_in(expression):
        prior = prior_of_curve(expression, tables[0], prior)
        return AlongCurve(expression - prior, tables[0], lambda value, _: _half_square(value))
    fields = fields_in(expression)
    if not fields and not holds_symbols(prior):
        return _SumOfSquares(expression, prior)
    if fields and isinstance(prior, np.ndarray) and isinstance(parameter, fem.Function):
        prior = as_function(parameter, prior)
    difference = expression - with_shape(expression.ufl_shape, prior, "The prior")
    if not fields:
        return tikhonov(difference)
    return Integral(_half_square(difference) * ufl.dx(domain=fields[0].function_space.mesh))


def smoothness(field: Any) -> Term:
    """A regulariser that prefers gentle changes: half the integral of the squared slope.

    Args:
        field: A field, a curve or history from `piecewise_linear`, or an expression of these. A
            curve is integrated from its first knot to its last. The jumps of a discontinuous
            field count as slopes between the cells' centres.

    Example:
        >>> from dolfinx import fem
        >>> V = fem.functionspace(invopt.interval(1.0, 10).mesh, ("Lagrange", 1))
        >>> q = invopt.Parameter("q", V, lambda x: 3 * x[0])
        >>> round(invopt.Problem(None, invopt.smoothness(q), [q]).value(), 6)
        4.5
    """
    return labelled(_penalty(field, lambda squared: 0.5 * squared), "smoothness", field)


def total_variation(field: Any, smoothing: float) -> Term:
    """A regulariser that keeps sharp edges: the integral of the slope's size.

    To be differentiable, the size is taken as sqrt(slope^2 + smoothing^2) - smoothing.

    Args:
        field: A field, a curve or a history, as for `smoothness`.
        smoothing: A slope, in the field's unit per length. Smaller slopes are penalised by their
            square. Choose it well below the slope of the edges that you expect.
    """
    smoothing = positive(smoothing, "The smoothing of total variation")
    # This form of sqrt(s + e^2) - e does not cancel for small slopes.
    penalty = _penalty(field, lambda s: s / (ufl.sqrt(s + smoothing**2) + smoothing))
    return labelled(penalty, "total variation", field)


def labelled(term: Term, kind: str, subject: Any) -> Term:
    """Name a term for reports, as in "smoothness of k"."""
    expression = as_expression(subject)
    symbols = [table.values for table in tables_in(expression)] or symbolic.inputs(expression)
    names = dict.fromkeys(s.name for s in symbols if isinstance(s, fem.Function))
    unknowns = dict.fromkeys(s.name for s in symbols if isinstance(s, Unknown))
    term.label = f"{kind} of {', '.join(unknowns or names)}"
    return term


class _WithJumps(Integral):
    """Its cells' centres are found anew whenever it is bound, since the mesh may have changed."""

    def __init__(self, form: ufl.Form, centres: fem.Function) -> None:
        super().__init__(form)
        self._centres = centres

    def observer(self, graph: Graph) -> Observer:
        self._centres.x.array[:] = cell_centres(self._centres.function_space.mesh).x.array
        return super().observer(graph)


class _SumOfSquares(Term):
    def __init__(self, expression: Expr, prior: Any) -> None:
        self.expression = expression
        prior = real_array(prior, "The prior", "a finite number, or an array of these")
        try:
            self.prior = np.broadcast_to(prior, expression.ufl_shape).ravel()
        except ValueError:
            self.prior = np.array([np.nan])
        if not np.isfinite(self.prior).all():
            raise InputError(
                f"The prior of {expression} must be a finite number, or an array of these with the "
                f"shape {expression.ufl_shape}."
            )

    def observer(self, graph: Graph) -> Observer:
        operator = graph.at_points(self.expression, None)
        if any(variable.fast for variable in operator.inputs):
            raise InputError("tikhonov takes parameters, and nothing that changes with time.")
        own = slice(None if graph.comm.rank == 0 else 0)  # every rank has all the numbers
        sampling = last_output_on_root(graph, self.prior.size)
        return Observer(operator, sampling, Squares(lambda: (self.prior[own], 1.0)))


def _penalty(field: Any, density: Callable[[Expr], Expr]) -> Term:
    expression = as_expression(field)
    if tables := tables_in(expression):
        return AlongCurve(expression, tables[0], lambda _, slope: density(ufl.inner(slope, slope)))
    fields = fields_in(expression)
    if not fields:
        raise InputError(
            f"'{field}' does not vary in space, so it has no slope. Use tikhonov or, for the "
            "values of a curve, pass what piecewise_linear has returned."
        )
    if any(f.ufl_element().is_quadrature for f in fields):
        raise InputError(
            f"'{field}' lives at quadrature points, so it has no slope. Use a DG space."
        )
    mesh, form, slope = fields[0].function_space.mesh, ufl.Form([]), ufl.grad(expression)
    if not isinstance(symbolic.lowered(slope), ufl.classes.Zero):
        form += density(ufl.inner(slope, slope)) * ufl.dx(domain=mesh)
    if all(f.ufl_element() in ufl.H1 for f in fields):
        return Integral(form)
    centres = cell_centres(mesh)
    distance = ufl.sqrt(ufl.inner(ufl.jump(centres), ufl.jump(centres)))
    slope = ufl.jump(expression) / distance
    form += density(ufl.inner(slope, slope)) * distance * ufl.dS(domain=mesh)
    return _WithJumps(form, centres)


def _half_square(value: Expr) -> Expr:
    return 0.5 * ufl.inner(value, value)


def prior_of_curve(expression: Expr, table: Table, prior: Any) -> Expr:
    """A prior with an entry for each knot becomes a curve of its own."""
    shape = getattr(prior, "ufl_shape", None)
    if shape is None:
        shape = as_expression(prior).ufl_shape
    if shape == (len(table.knots), *expression.ufl_shape):
        values = as_source(prior, table.values.function_space.mesh, "prior")
        return replace(table, values=values).expression()
    return with_shape(expression.ufl_shape, prior, "The prior")


def cell_centres(mesh: Mesh) -> fem.Function:
    """Their positions, on a mesh that allows jumps between cells."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    mesh.topology.create_entities(mesh.topology.dim - 1)
    is_split = anywhere(mesh.comm, len(mesh.topology.interprocess_facets()))
    if is_split and not anywhere(mesh.comm, cells.num_ghosts):
        raise InputError("Jumps between cells need a mesh made with GhostMode.shared_facet.")
    space = fem.functionspace(mesh, ("DG", 0, (mesh.geometry.dim,)))
    centres = fem.Function(space)
    centres.x.array[:] = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim].ravel()
    return centres


def fields_in(expression: Expr) -> list[fem.Function]:
    """The fields that an expression holds, with the unknown ones first."""
    functions = (s for s in symbolic.inputs(expression) if isinstance(s, fem.Function))
    fields = (function for function in functions if not holds_numbers(function.function_space))
    return sorted(fields, key=lambda field: not isinstance(field, Unknown))


def as_function(like: fem.Function, values: np.ndarray) -> Any:
    """An array like `.x.array` as a function. One number for each component stays as it is."""
    if anywhere(like.function_space.mesh.comm, values.shape != like.x.array.shape):
        return values
    function = fem.Function(like.function_space)
    function.x.array[:] = real_array(values, "The prior")
    return function
