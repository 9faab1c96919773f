"""Notices a load that was written as a function of time, in a model that was not told the time.

The time is an ordinary `fem.Constant`, so without `t=` it would silently keep its first value.
"""

import warnings
from collections.abc import Sequence

from invopt.algebra import symbolic
from invopt.algebra.graph import Graph
from invopt.models.declaration import Declaration

import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

_ARRANGEMENTS = classes.ListTensor | classes.Indexed | classes.Restricted | classes.Conj


def warn_of_forgotten_time(models: Sequence[Declaration], graph: Graph) -> None:
    """Warn if nothing reads the run's time, but a formula holds a constant at the first time."""
    if graph.times is None or graph.clock in graph.sources(o for _, o in graph.derived()):
        return
    parts = [part for model in models for part in model.formulas()]
    constants = {c for part in parts for c in symbolic.inputs(part) if isinstance(c, fem.Constant)}
    if graph.clock is not None and graph.clock.symbol in constants:
        return
    suspects = {c for c in constants if not c.ufl_shape and c.value == graph.times[0]}
    nodes = (node for part in parts for node in symbolic.nodes(part)) if suspects else ()
    if any(not suspects.isdisjoint(node.ufl_operands) and _is_formula(node) for node in nodes):
        warnings.warn(
            f"A formula of the model holds a fem.Constant that equals its first time, "
            f"{graph.times[0]:g}, and that keeps this value at every step. If it is the time, pass "
            "it to the model as `t=` (a structure has its own, as `.t`). If it is meant to stay, "
            "write a plain number or an invopt.Parameter in its place.",
            stacklevel=2,
        )


def _is_formula(node: Expr) -> bool:
    """False where a constant is itself a load or a boundary value, as the zero f in f * v * dx."""
    is_tested = any(isinstance(operand, ufl.Argument) for operand in node.ufl_operands)
    return not (is_tested or isinstance(node, _ARRANGEMENTS))
