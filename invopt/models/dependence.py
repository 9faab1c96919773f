"""Notices when the state of another model is read, though it may be out of date.

A form can read any function, and nothing in UFL says that a model solved for it. If that model
depends on a parameter and is not solved again, a fit would silently hold its state fixed.
"""

import warnings
import weakref
from collections.abc import Iterable, Sequence

from invopt.algebra import symbolic
from invopt.algebra.graph import DerivedField, Graph
from invopt.algebra.operators import Variable
from invopt.ranks import anywhere

import ufl
from dolfinx import fem
from ufl.core.expr import Expr


def note_sources(states: Iterable[fem.Function], parts: Iterable[Expr | ufl.Form]) -> None:
    """Record on each state what it depends on. The user may drop the model and keep the state."""
    # Fields and states in between may not be kept either, so they are looked through at once.
    sources = _made_from(symbol for part in parts for symbol in symbolic.inputs(part))
    for state in states:
        vars(state).setdefault("_sources", weakref.WeakSet()).update(sources)


def warn_of_frozen_states(graph: Graph) -> None:
    """Warn if a problem reads an outside model's state that depends on the problem's unknowns."""
    own = [variable.symbol for variable in graph.states]
    listed = [variable.symbol for variable in graph.parameters]
    others = {v.symbol for v in graph.used if listed and hasattr(v.symbol, "_sources")} - set(own)
    for state in sorted(others, key=lambda symbol: symbol.count()):
        reached = _made_from([state])
        if causes := [symbol for symbol in (*listed, *own) if symbol in reached]:
            warnings.warn(
                f"The problem reads {symbolic.described(state)}, the state of another model that "
                f"depends on {symbolic.described(causes[0])}. That model is not solved again, so "
                "the fit and its derivatives hold this state fixed. List both models, as in "
                "Problem([first, second], ...) or, if fixed values are meant, use a `.copy()` of "
                "the state.",
                stacklevel=3,
            )


def is_out_of_date(states: Sequence[fem.Function], run: Sequence[Variable]) -> bool:
    """Whether some states still hold what a run left in them, though its inputs have changed.

    `run` lists its variables. A state that was written to since is the user's choice. Collective.
    """
    own = [variable for variable in run if any(variable.symbol is y for y in states)]

    def changed(variables: Sequence[Variable]) -> bool:
        return anywhere(
            states[0].function_space.mesh.comm, any(map(Variable.was_overwritten, variables))
        )

    return bool(own) and not changed(own) and changed(run)


def _made_from(symbols: Iterable[Expr]) -> set[Expr]:
    reached, waiting = set(), list(symbols)
    while waiting:
        if (symbol := waiting.pop()) not in reached:
            reached.add(symbol)
            waiting += getattr(symbol, "_sources", ())
            waiting += symbol.made_from() if isinstance(symbol, DerivedField) else ()
    return reached
