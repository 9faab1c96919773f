"""Turns the numbers, parameters and lists that users give into UFL coefficients."""

from collections import defaultdict
from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any

from invopt import InputError, MappedField, Parameter

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr

ZERO_TOO = np.nextafter(0, -1)  # the lower limit of a range that holds zero


def scalar(value: Any, what: str) -> Expr:
    """One number, parameter or expression."""
    if isinstance(value, Expr) and not value.ufl_shape:
        return value
    if isinstance(value, Real) and np.isfinite(float(value)):
        return ufl.as_ufl(float(value))
    given = f"has shape {value.ufl_shape}" if isinstance(value, Expr) else f"is {value!r}"
    raise InputError(f"{what} must be one finite number, Parameter or UFL expression, but {given}.")


def entries(values: Any) -> list[Any] | None:
    """The entries of a list, an array or a UFL vector. Anything else has none."""
    if isinstance(values, Expr):
        return [values[i] for i in range(len(values))] if len(values.ufl_shape) == 1 else None
    is_list = isinstance(values, list | tuple | range)
    return list(values) if is_list or (isinstance(values, np.ndarray) and values.ndim) else None


def vector(value: Any, size: int, what: str) -> Expr:
    """One scalar for each direction. A single number has no direction, so it is refused."""
    components = entries(value)
    if components is None or len(components) != size:
        raise InputError(f"{what} needs {size} components, one for each direction.")
    return ufl.as_vector([scalar(component, what) for component in components])


def index(value: Any, count: int, kind: str, user: str) -> int:
    """A checked index from 0 to `count` - 1. `kind` and `user` word the error."""
    if isinstance(value, Integral) and 0 <= int(value) < count:
        return int(value)
    raise InputError(
        f"{user} names the {kind} {value!r}, but they are numbered from 0 to {count - 1}."
    )


def check_range(value: Any, what: str, lower: float = 0.0, upper: float = np.inf) -> None:
    """Refuse numbers, and present values of number parameters, outside an open interval."""
    if isinstance(value, Parameter) and not value.is_field:
        value = value.value
    if isinstance(value, Expr):
        return
    for entry in entries(value) or []:
        check_range(entry, what, lower, upper)
    if isinstance(value, Real) and not lower < float(value) < upper:
        wanted = "positive" if upper == np.inf else f"above {lower:g} and below {upper:g}"
        raise InputError(f"{what} must be {wanted}, but is {float(value):g}.")


def per_bar(space: fem.FunctionSpace, count: int, values: Any, what: str) -> Expr:
    """One value for all bars, or one for each in the user's order, as a scalar on their mesh.

    A term for each bar would make the form, and the time to compile it, grow with the truss. So
    bars whose values are the same formula, such as exp(m[0]) and exp(m[1]), share one copy of it,
    in which the numbers and entries that differ become piecewise constant fields.
    """
    listed = entries(values)
    if listed is None:
        return scalar(values, what)
    if len(listed) != count:
        raise InputError(f"{what} has {len(listed)} values, but there are {count} bars.")
    groups: dict[Any, dict[int, list]] = defaultdict(dict)
    examples = {}
    for bar, entry in enumerate(listed):
        formula, leaves = scalar(entry, f"{what} of bar {bar}"), list[float]()
        if not _is_leaf(formula):
            formula = expand_indices(expand_derivatives(formula))
        pattern = _pattern(formula, leaves)
        groups[pattern][bar], examples[pattern] = leaves, formula
    bars, result = np.asarray(space.mesh.topology.original_cell_index), ufl.as_ufl(0)
    for pattern, members in groups.items():
        # Other bars borrow a member's values, at which the formula is sure to be finite.
        table = np.tile(np.array(next(iter(members.values())), dtype=float), (count, 1))
        table[list(members)] = list(members.values())
        shared = _rebuilt(examples[pattern], iter(table.T), space, bars)
        is_member = _cellwise(space, np.isin(bars, list(members)))
        result += shared if len(groups) == 1 else is_member * shared
    return result


def _cellwise(space: fem.FunctionSpace, values: np.ndarray) -> fem.Function:
    """The piecewise constant function with one value for each of this rank's cells."""
    function = fem.Function(space)
    function.x.array[space.dofmap.list[:, 0]] = values
    return function


def _is_leaf(node: Expr) -> bool:
    return isinstance(node, classes.RealValue | classes.Zero) or _source(node) is not None


def _source(node: Expr) -> fem.Function | None:
    """The array of numbers of which this node is one entry."""
    if isinstance(node, classes.Indexed) and not node.ufl_free_indices:
        array = node.ufl_operands[0]
        if isinstance(array, fem.Function) and array.ufl_element().is_real:
            return array
    return None


def _pattern(node: Expr, leaves: list[float]) -> Any:
    """A formula without its numbers and its positions in arrays, which go to `leaves`."""
    if (source := _source(node)) is not None:
        position = tuple(int(i) for i in node.ufl_operands[1])
        leaves.append(float(np.ravel_multi_index(position, source.ufl_shape)))
        return "entry", source.count()
    if _is_leaf(node):
        leaves.append(float(node))
        return "number"
    if node._ufl_is_terminal_:
        return repr(node)
    return type(node), *(_pattern(operand, leaves) for operand in node.ufl_operands)


def _rebuilt(
    node: Expr, columns: Iterator[np.ndarray], space: fem.FunctionSpace, bars: np.ndarray
) -> Expr:
    """A formula with a field in place of each leaf that differs from bar to bar."""
    if not _is_leaf(node):
        operands = [_rebuilt(operand, columns, space, bars) for operand in node.ufl_operands]
        return node._ufl_expr_reconstruct_(*operands) if operands else node
    column, source = next(columns), _source(node)
    if np.ptp(column) == 0:
        return node
    if source is None:
        return _cellwise(space, column[bars])
    places = (space.dofmap.list[:, 0], column[bars].astype(int))
    picks = sparse.csr_array((np.ones(len(bars)), places), (len(bars), source.x.array.size))
    return MappedField(space, source, picks)
