"""`piecewise_linear`: histories in time, and curves of the state such as k(T)."""

import re
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.spaces import mesh_of
from invopt.algebra.tables import Table
from invopt.errors import InputError
from invopt.parameters.checks import rising
from invopt.parameters.history import History
from invopt.parameters.mapped import as_source

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.core.expr import Expr

# How far the argument may pass an end of the table, as a share of the whole and of the end segment.
_TIME_SLACK = 1e-5, 0.1  # times are often saved with few digits
_STATE_SLACK = 1e-2, 0.5  # finite elements overshoot a little beside a steep front


def piecewise_linear(
    t: Expr,
    knots: Any = None,
    values: Any = None,
    *,
    hold: bool = False,
    times: Any = None,
) -> Any:
    """A function that passes linearly through `values[i]` at `knots[i]`, for use in any form.

    With the model's time as its argument it is a history, such as a heat flux q(t). With the state
    it is a property such as k(T).

    Args:
        t: The argument: the model's time constant, the state, or any scalar UFL expression.
        knots: The rising values of the argument at which the function is given.
        values: Numbers if the function is known, or a `Parameter` if it is to be found. The first
            axis runs over the knots; for a field, the first axis of its space's value shape. The
            result has the remaining shape.
        hold: Keep the end values outside the knots. Otherwise a run that leaves them is an error.
        times: Another name for `knots`.

    Returns:
        A UFL expression. For the time constant it is a `MappedField`, which keeps forms the same
        size however many knots there are.

    Example:
        An unknown conductivity at three temperatures, and a known ambient temperature.

        >>> from dolfinx import fem
        >>> mesh = invopt.interval(1.0, 10).mesh
        >>> T, t = fem.Function(fem.functionspace(mesh, ("Lagrange", 1))), fem.Constant(mesh, 30.0)
        >>> values = invopt.Parameter("k", mesh, [50.0, 40.0, 30.0])
        >>> k = invopt.piecewise_linear(T, [300, 600, 900], values)
        >>> invopt.piecewise_linear(t, [0, 60], [290, 350]).x.array.tolist()
        [320.0]
    """
    if (knots is None) == (times is None) or values is None:
        raise InputError("Write piecewise_linear(argument, knots, values).")
    mesh, is_time = _mesh_of_argument(t), isinstance(t, fem.Constant)
    values = as_source(values, mesh, "tabulated input")
    noun = "times" if is_time else "knots"
    places = rising(knots if times is None else times, noun)
    if values.ufl_shape[:1] != places.shape:
        raise InputError(
            f"There are {len(places)} {noun}, but '{values.name}' has shape {values.ufl_shape}. "
            f"Its first axis must run over the {noun}."
        )
    limits = None if hold else _limits(places, *(_TIME_SLACK if is_time else _STATE_SLACK))
    table = Table(t, _label(t), places, values, limits)
    vars(values)["_table"] = table
    return History(table) if is_time else table.expression()


def knots_of(values: fem.Function) -> Table | None:
    """The table of the last `piecewise_linear` that was made of a parameter, if there was one."""
    return getattr(values, "_table", None)


def _mesh_of_argument(argument: object) -> Mesh:
    if isinstance(argument, Expr) and not (argument.ufl_shape or argument.ufl_free_indices):
        for node in symbolic.nodes(argument):
            if isinstance(node, classes.Argument):
                raise InputError("The argument of piecewise_linear holds a test or trial function.")
        for node in symbolic.nodes(argument):
            if isinstance(node, fem.Function):
                return node.function_space.mesh
            if isinstance(node, fem.Constant):
                return mesh_of(node.ufl_domain())
            if isinstance(node, classes.GeometricQuantity):
                return mesh_of(node.ufl_domains()[0])
    raise InputError(
        "The first argument of piecewise_linear is the scalar fem.Constant that stands for the "
        "time, the state, or another scalar UFL expression, such as u[0]. For the value at a plain "
        "number, use numpy.interp."
    )


def _limits(knots: np.ndarray, of_whole: float, of_segment: float) -> tuple[float, float]:
    before, after = np.minimum(of_whole * np.ptp(knots), of_segment * np.diff(knots)[[0, -1]])
    return float(knots[0] - before), float(knots[-1] + after)


def _label(argument: Expr) -> str:
    if isinstance(argument, fem.Constant):
        return "time"
    whole = argument.ufl_operands[0] if isinstance(argument, classes.Indexed) else argument
    if isinstance(whole, classes.SpatialCoordinate):
        return "position"
    if isinstance(whole, fem.Function):
        return "state" if re.fullmatch(r"f(_\d+)?", whole.name) else whole.name  # DOLFINx's default
    return "argument"
