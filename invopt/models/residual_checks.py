"""Checks a residual as the model is made, so that a mistake is reported at the user's line."""

from collections.abc import Sequence
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.expressions import check_real
from invopt.errors import InputError

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.core.expr import Expr

UNSHOWN = "invopt's own"  # the name of a state that the user did not give
_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_NO_TRIAL = (
    "invopt needs no TrialFunction, even for a linear model. Write the residual F = a - L with the "
    "state, a dolfinx.fem.Function, in its place."
)


def mesh_of_state(u: object) -> Mesh:
    if isinstance(u, classes.Argument):
        raise InputError(f"The state is a trial or test function. {_NO_TRIAL}")
    if not isinstance(u, fem.Function):
        raise InputError(f"The state must be a dolfinx.fem.Function, but is a {type(u).__name__}.")
    check_real(u)
    return u.function_space.mesh


def listed_states(
    levels: Sequence[Any], *, hidden: bool = False
) -> tuple[Mesh, tuple[fem.Function, ...], int]:
    """The mesh, all states and the number of fields, from the fields and each of their rates.

    Args:
        hidden: The time scheme needs one more function for each field.
    """
    is_list = isinstance(levels[0], list | tuple)
    fields = list(levels[0]) if is_list else [levels[0]]
    meshes = [mesh_of_state(u) for u in fields]
    if not fields:
        raise InputError("The list of states is empty.")
    states = list(fields)
    for level in [*levels[1:], *[[None] * len(fields)] * hidden]:
        given: list = list(level) if isinstance(level, list | tuple) else [level]
        if len(given) != len(fields):
            raise InputError(
                f"The model has {len(fields)} state(s), so it needs lists of as many rates or old "
                "values, with None for any that the residual does not hold."
            )
        for u, y in zip(fields, given, strict=True):
            if y is None and isinstance(level, list | tuple):
                y = fem.Function(u.function_space, name=UNSHOWN)
            mesh_of_state(y)
            if y.function_space != u.function_space:
                raise InputError("The state and its rates must be distinct functions on one space.")
            states.append(y)
    if len({id(y) for y in states}) < len(states):
        raise InputError("The state and its rates must be distinct functions on one space.")
    size = [m.topology.index_map(m.topology.dim).size_global for m in meshes]
    largest = max(range(len(meshes)), key=lambda i: (meshes[i].topology.dim, size[i]))
    return meshes[largest], tuple(states), len(fields)


def checked_residual(residual: Any, states: Sequence[fem.Function], width: int) -> ufl.Form:
    """The residual as one form. With several fields, each test function's part names its field."""
    is_list = isinstance(residual, list | tuple)
    if is_list and len(residual) != width:
        raise InputError(f"The residual is a list of {len(residual)} forms, for {width} state(s).")
    integrals = []
    for index, form in enumerate(residual if is_list else [residual]):
        if not isinstance(form, ufl.Form):
            raise InputError(
                f"The residual must be a UFL form, but is a {type(form).__name__}. Write it as one "
                "expression that vanishes (a - L, and not a == L), with a measure such as dx in "
                "each term."
            )
        tests = {n for n in symbolic.nodes(form) if isinstance(n, classes.Argument)}
        own = {v: _test(v, states[:width], index if is_list else v.part()) for v in tests}
        is_kept = all(v == w for v, w in own.items())
        integrals += (form if is_kept else ufl.Form(_replaced(form, own))).integrals()
    whole = residual if not is_list and is_kept else ufl.Form(integrals)
    check_real(whole)
    for integral in integrals:
        _check_linear_in_test(integral)
    read = set(symbolic.inputs(whole))
    tested = {n.part() or 0 for n in symbolic.nodes(whole) if isinstance(n, classes.Argument)}
    for field, u in enumerate(states[:width]):
        if read.isdisjoint(states[field::width]):
            raise InputError(f"The residual does not hold the state '{u.name}'.")
        if field not in tested:
            raise InputError(
                f"The residual has no equation for state {field} ('{u.name}'), since it does not "
                "hold that state's test function."
            )
    return whole


def _replaced(form: ufl.Form, tests: dict[Expr, Expr]) -> list[ufl.Integral]:
    return [i.reconstruct(ufl.replace(i.integrand(), tests)) for i in form.integrals()]


def _test(given: Any, fields: Sequence[fem.Function], field: int | None) -> classes.Argument:
    if given.number():
        raise InputError(f"The residual holds a trial function. {_NO_TRIAL}")
    space = given.ufl_function_space()
    fitting = [i for i, u in enumerate(fields) if u.function_space == space]
    if field is None and len(fitting) > 1:
        raise InputError(
            "Several states have the space of one test function. Make the test functions with "
            "ufl.TestFunctions(ufl.MixedFunctionSpace(V1, V2)), in the order of the states."
        )
    if not fitting or field not in (None, *fitting):
        raise InputError(
            "The residual holds a TestFunction of another space than the state "
            f"'{fields[min(field or 0, len(fields) - 1)].name}'. Make both from the same space"
            + (", and list the states in the order of the spaces." if len(fields) > 1 else ".")
        )
    if len(fields) == 1:
        return given if given.part() is None else ufl.TestFunction(space)
    return ufl.TestFunction(space, fitting[0] if field is None else field)


def _check_linear_in_test(integral: ufl.Integral) -> None:
    integrand = symbolic.lowered(integral.integrand())
    measure = _MEASURES.get(integral.integral_type(), integral.integral_type())
    tests = {node for node in symbolic.nodes(integrand) if isinstance(node, classes.Argument)}
    if symbolic.degree(integrand, tests) > 1:
        raise InputError(
            f"The residual's integral over {measure} is not linear in the test function. Each "
            "term must hold it once, as a factor. Was it written in place of the state?"
        )
    if (term := _without_test(integrand)) is not None:
        raise InputError(
            f"In the residual's integral over {measure}, a term has no test function: "
            f"{symbolic.described(term)}. Multiply it by the TestFunction, as in q * v * {measure}."
        )


def _without_test(integrand: Expr) -> Expr | None:
    """A term of a lowered integrand that is not multiplied by the test function, if any."""
    tested: set[Expr] = set()
    for node in symbolic.nodes(integrand):
        if isinstance(node, classes.Argument) or not tested.isdisjoint(node.ufl_operands):
            tested.add(node)
    terms = [integrand]
    for node in filter(tested.__contains__, symbolic.nodes(integrand)):
        if isinstance(node, classes.Sum | classes.ListTensor):
            terms += node.ufl_operands
        elif isinstance(node, classes.Conditional):
            terms += node.ufl_operands[1:]
    return next((t for t in terms if t not in tested and not isinstance(t, classes.Zero)), None)
