"""Questions about UFL expressions, and the rewriting that makes their derivatives exact.

An expression is *lowered* once tensor algebra is in index notation and derivatives act only on
functions. Each `with_...` function returns an equal form that avoids one trap of UFL or FFCx.
"""

import math
from collections.abc import Callable, Collection, Iterator
from functools import cache

from invopt.errors import InputError

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

_MOST_NAMED = 4
_LINEAR_NODES = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Restricted,
    classes.Variable,
)


def nodes(symbolic: Expr | ufl.Form) -> Iterator[Expr]:
    """Every node of an expression or form, each after its operands."""
    if isinstance(symbolic, ufl.Form):
        for integral in symbolic.integrals():
            yield from unique_post_traversal(integral.integrand())
    else:
        yield from unique_post_traversal(symbolic)


def inputs(symbolic: Expr | ufl.Form) -> list[Expr]:
    """The functions and constants that appear, in the same order on every rank."""
    found = {n for n in nodes(symbolic) if isinstance(n, classes.Coefficient | classes.Constant)}
    return sorted(found, key=lambda n: (isinstance(n, classes.Constant), n.count()))


def described(expression: Expr) -> str:
    """A few words for a message, in place of UFL's own long printout."""
    if isinstance(expression, classes.ScalarValue):
        return f"the number {expression}"
    names: dict[str, None] = {}
    for node in nodes(expression):
        if isinstance(node, classes.Coefficient):
            name = getattr(node, "name", "f")  # "f" is DOLFINx's default
            names["an unnamed function" if name == "f" else f"'{name}'"] = None
        elif isinstance(node, classes.Constant):
            names["a fem.Constant"] = None
        elif isinstance(node, classes.GeometricQuantity):
            names["the position"] = None
    listed = " and ".join(list(names)[:_MOST_NAMED]) or "numbers"
    return listed if expression._ufl_is_terminal_ else f"an expression of {listed}"


def lowered[T: (Expr, ufl.Form)](symbolic: T) -> T:
    """The same thing in index notation, with derivatives carried out down to the functions."""
    return remove_complex_nodes(expand_derivatives(symbolic))


def with_powers_of_zero[T: (Expr, ufl.Form)](symbolic: T, is_active: Callable[[Expr], bool]) -> T:
    """Guard powers with an unknown exponent against a base of zero.

    The slope of 0^b in b is zero, but UFL's rule makes it 0 ln(0), which is NaN. Where the base
    depends on a parameter too, the first two derivatives vanish only if b is above two.
    """

    def is_at_risk(node: Expr) -> bool:
        if not isinstance(node, classes.Power):
            return False
        base, exponent = node.ufl_operands
        return not isinstance(base, classes.RealValue) and is_active(exponent)

    def guarded(node: Expr) -> Expr:
        if not is_at_risk(node):
            return node
        base, exponent = node.ufl_operands
        vanishes = ufl.And(ufl.eq(base, 0), ufl.gt(exponent, 2 if is_active(base) else 0))
        return ufl.conditional(vanishes, 0, node)

    return rewritten(symbolic, guarded) if any(map(is_at_risk, nodes(symbolic))) else symbolic


def holds_geometry(expression: Expr) -> bool:
    kinds = classes.GeometricQuantity | classes.Grad
    return any(isinstance(node, kinds) for node in nodes(expression))


def degree(symbolic: Expr | ufl.Form, variables: Collection[Expr]) -> float:
    """The polynomial degree of a lowered expression in the variables, or infinity.

    This reads the structure. A vanishing second derivative would not do, since that also holds
    for abs(u) and for a jump between two constants.
    """
    degrees: dict[Expr, float] = {}
    for node in nodes(symbolic):
        operands = [degrees[operand] for operand in node.ufl_operands]
        if not any(operands):
            degrees[node] = float(node._ufl_is_terminal_ and node in variables)
        elif isinstance(node, _LINEAR_NODES):
            degrees[node] = max(operands)
        elif isinstance(node, classes.Product):
            degrees[node] = sum(operands)
        elif isinstance(node, classes.Division) and not operands[1]:
            degrees[node] = operands[0]
        elif isinstance(node, classes.Conditional) and not operands[0]:
            degrees[node] = max(operands)
        elif isinstance(node, classes.Power) and _is_natural(node.ufl_operands[1]):
            degrees[node] = operands[0] * float(node.ufl_operands[1])
        else:
            degrees[node] = math.inf
    return max(degrees.values(), default=0.0)


def rewritten[T: (Expr, ufl.Form)](symbolic: T, rule: Callable[[Expr], Expr]) -> T:
    """Apply a rule to every node, after it has been applied to the node's operands."""
    if isinstance(symbolic, ufl.Form):
        integrals = (i.reconstruct(rewritten(i.integrand(), rule)) for i in symbolic.integrals())
        return ufl.Form([i for i in integrals if not isinstance(i.integrand(), classes.Zero)])
    new: dict[Expr, Expr] = {}
    for node in unique_post_traversal(symbolic):
        operands = [new[operand] for operand in node.ufl_operands]
        same = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
        new[node] = rule(node if same else node._ufl_expr_reconstruct_(*operands))
    return new[symbolic]


def substituted[T: (Expr, ufl.Form)](symbolic: T, replacements: dict[Expr, Expr]) -> T:
    return rewritten(symbolic, lambda node: replacements.get(node, node))


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """The lowered form, with each integral pinned to the rule that FFCx would choose for it.

    UFL estimates a new degree for every derivative, which is then no longer the derivative of the
    discrete form.
    """
    form = lowered(form)
    groups: dict[tuple, list[ufl.Integral]] = {}
    for integral in form.integrals():
        key = (integral.integral_type(), integral.subdomain_id(), str(integral.metadata()))
        groups.setdefault(key, []).append(integral)
    pinned = []
    for integrals in groups.values():
        metadata = _pinned_rule(integrals)
        pinned += [integral.reconstruct(metadata=metadata) for integral in integrals]
    return ufl.Form(pinned)


def with_sides_chosen(form: ufl.Form) -> ufl.Form:
    """Give each continuous function on an interior facet the "+" side.

    UFL needs no side for such a function, but its derivative does not compile without one.
    """

    @cache
    def restricted(node: Expr) -> Expr:
        if isinstance(node, classes.Coefficient) and node.ufl_element() in ufl.H1:
            return node("+")
        # A gradient has two values, so UFL must go on refusing a bare one.
        if node._ufl_is_terminal_ or isinstance(node, classes.Restricted | classes.Grad):
            return node
        return node._ufl_expr_reconstruct_(*map(restricted, node.ufl_operands))

    def chosen(integral: ufl.Integral) -> ufl.Integral:
        has_sides = integral.integral_type() == "interior_facet"
        return integral.reconstruct(restricted(integral.integrand())) if has_sides else integral

    return ufl.Form(list(map(chosen, form.integrals())))


def with_branches_apart(form: ufl.Form) -> ufl.Form:
    """Write a choice between two test functions as a sum, the only way that FFCx takes it."""

    @cache
    def holds(node: Expr) -> bool:
        return isinstance(node, classes.Argument) or any(map(holds, node.ufl_operands))

    def apart(node: Expr) -> Expr:
        # Asking at every node, from the leaves up, keeps the recursion shallow.
        is_choice = holds(node) and isinstance(node, classes.Conditional)
        if not (is_choice and all(map(holds, node.ufl_operands[1:]))):
            return node
        condition, first, second = node.ufl_operands
        zero = classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
        return ufl.conditional(condition, first, zero) + ufl.conditional(condition, zero, second)

    return rewritten(form, apart)


def with_real_literals(form: ufl.Form) -> ufl.Form:
    """Write whole numbers as floats.

    FFCx would do integer arithmetic on conditional(c, 2, 3), so that one over it would be zero.
    """
    return rewritten(
        form, lambda n: classes.FloatValue(float(n)) if isinstance(n, classes.IntValue) else n
    )


def _pinned_rule(integrals: list[ufl.Integral]) -> dict:
    metadata = dict(integrals[0].metadata())
    for integral in integrals:
        for element in extract_elements(integral):
            if element.has_custom_quadrature:
                if integral.integral_type() != "cell":
                    raise InputError(
                        "FFCx cannot integrate over facets in a space that holds a quadrature "
                        "element. Use a DG element for the internal variables, or PointLoads."
                    )
                # A derivative may lose the function that carries the rule.
                points, weights = element.custom_quadrature()
                rule = {"quadrature_points": points, "quadrature_weights": weights}
                return {"quadrature_rule": "custom", **rule}
    if metadata.get("quadrature_degree", -1) < 0:
        integrand = max(np.max(estimate_total_polynomial_degree(i.integrand())) for i in integrals)
        scaling = np.max(compute_integrand_scaling_factor(integrals[0])[1])
        metadata["quadrature_degree"] = int(integrand + scaling)
    return metadata


def _is_natural(exponent: Expr) -> bool:
    return isinstance(exponent, classes.RealValue) and float(exponent) in range(1, 100)


def signals(form: ufl.Form, t: Expr) -> list[Expr]:
    """The largest scalar parts of a form that hold the time and otherwise only constants."""
    uniform: dict[Expr, bool] = {}
    timed: dict[Expr, bool] = {}
    found: dict[Expr, None] = {}

    def is_signal(node: Expr) -> bool:
        if isinstance(node, classes.Condition | classes.MultiIndex | classes.Label):
            return False
        return uniform[node] and timed[node] and not (node.ufl_shape or node.ufl_free_indices)

    for node in nodes(form):
        operands = node.ufl_operands
        varies = isinstance(
            node, classes.FormArgument | classes.GeometricQuantity | classes.Restricted
        )
        uniform[node] = not varies and all(uniform[operand] for operand in operands)
        timed[node] = node is t or any(timed[operand] for operand in operands)
        if not is_signal(node):
            found.update(dict.fromkeys(filter(is_signal, operands)))
    return list(found)
