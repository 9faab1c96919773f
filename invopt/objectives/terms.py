"""The terms of an objective, their weighted sums, and constraints on them.

A term only describes what the user asked for. A `Problem` calls its `observer` method to bind it
to a model, which gives the pieces that the sweeps evaluate and differentiate (see `observer.py`).
"""

from numbers import Real
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.expressions import check_real
from invopt.algebra.graph import Graph
from invopt.algebra.misuse import refuse_arithmetic
from invopt.algebra.operators import Operator
from invopt.errors import InputError
from invopt.objectives.losses import Plain
from invopt.objectives.observer import Observer, RowSampling, interpolation_in_time
from invopt.reals import real_array

import numpy as np
import ufl
from scipy import sparse
from ufl.core.expr import Expr


class Term:
    """A scalar that depends on the run. Terms and scalar UFL forms add, and scale by numbers."""

    __array_ufunc__ = None  # makes NumPy's numbers hand over to the operators below
    label = ""  # what reports call it, where its class does not tell

    def parts(self) -> list[tuple[float, "Term"]]:
        """The single terms of which this is the weighted sum."""
        return [(1.0, self)]

    def observer(self, graph: Graph) -> Observer:
        """This single term, bound to a model."""
        raise NotImplementedError

    def __add__(self, other: Any) -> "Term":
        if isinstance(other, Real) and other == 0:  # where sum() starts
            return self
        return _Sum([*self.parts(), *as_term(other).parts()])

    def __mul__(self, factor: Any) -> "Term":
        if isinstance(factor, Term | ufl.Form):
            refuse_arithmetic()
        if isinstance(factor, Expr):
            raise InputError(
                "A term can only be scaled by a finite number, and not by "
                f"{symbolic.described(factor)}. Move that into a form, or use its `.value`."
            )
        if not isinstance(factor, Real) or not np.isfinite(float(factor)):
            raise InputError(f"A term can only be scaled by a finite number, not by {factor!r}.")
        return _Sum([(float(factor) * weight, term) for weight, term in self.parts()])

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: float) -> "Term":
        return self * (1 / divisor)

    __rtruediv__ = __pow__ = __abs__ = __float__ = refuse_arithmetic

    def __neg__(self) -> "Term":
        return self * -1

    def __sub__(self, other: Any) -> "Term":
        return self + -as_term(other)

    def __rsub__(self, other: Any) -> "Term":
        return -self + other


class _Sum(Term):
    def __init__(self, parts: list[tuple[float, Term]]) -> None:
        self._parts = parts

    def parts(self) -> list[tuple[float, Term]]:
        return self._parts


class Integral(Term):
    """A scalar form by itself, which must be the same at all times."""

    def __init__(self, form: ufl.Form) -> None:
        self.form = scalar_form(form)

    def observer(self, graph: Graph) -> Observer:
        operator = graph.form(self.form)
        if any(variable.fast for variable in operator.inputs):
            raise InputError(
                "In a model with time, a form that holds the state or the time needs a time too. "
                "Use TimeIntegral(form), or AtTime(form) for the end of the run."
            )
        return _weighted_in_time(operator, at_end(graph))


class TimeIntegral(Term):
    """A term that integrates a scalar form over the model's times, by the trapezoidal rule.

    Args:
        form: A scalar UFL form, such as `T**2 * dx`. It may depend on the state, its rates, the
            time and the parameters.
    """

    def __init__(self, form: ufl.Form) -> None:
        self.form = scalar_form(form)

    def observer(self, graph: Graph) -> Observer:
        halves = np.diff(_times(graph, self)) / 2
        weights = np.append(halves, 0.0) + np.append(0.0, halves)
        return _weighted_in_time(graph.form(self.form), sparse.csr_array([weights]))


class AtTime(Term):
    """A term that takes a scalar form at one time of the run.

    Args:
        form: A scalar UFL form, such as `T * ds("top")`.
        time: By default, the end of the run. Between two steps the value is interpolated linearly.
    """

    def __init__(self, form: ufl.Form, time: float | None = None) -> None:
        self.form = scalar_form(form)
        self.time = None if time is None else real_array(time, "The time of AtTime").item()

    def observer(self, graph: Graph) -> Observer:
        run = _times(graph, self)
        when = np.array([run[-1] if self.time is None else self.time], dtype=float)
        in_time = interpolation_in_time(run, when, 1, lambda _: "AtTime")
        return _weighted_in_time(graph.form(self.form), in_time)


class Constraint:
    """Keeps a term between two limits. Pass it to a `Problem` in `constraints`.

    To limit a parameter itself, use its `bounds`.

    Args:
        term: A term or a scalar UFL form. It may depend on the state.
        lower: The least value allowed, if there is one.
        upper: The greatest value allowed, if there is one. Equal limits make an equality.
        name: The key of its value and its multiplier in the result.
    """

    def __init__(
        self,
        term: Term | ufl.Form,
        *,
        lower: float | None = None,
        upper: float | None = None,
        name: str | None = None,
    ) -> None:
        self.term, self.name = as_term(term), name
        if not all(limit is None or isinstance(limit, Real) for limit in (lower, upper)):
            raise InputError("The limits of a constraint are numbers.")
        self.lower = -np.inf if lower is None else float(lower)
        self.upper = np.inf if upper is None else float(upper)
        if not (np.isfinite(self.lower) or np.isfinite(self.upper)):
            raise InputError("A constraint needs a finite `lower` or `upper` limit.")
        if not self.lower <= self.upper:
            raise InputError(f"No value lies between the limits {self.lower} and {self.upper}.")


def as_term(value: Any) -> Term:
    return value if isinstance(value, Term) else Integral(value)


def scalar_form(form: Any) -> ufl.Form:
    if not isinstance(form, ufl.Form) or form.empty():
        given = symbolic.described(form) if isinstance(form, Expr) else f"a {type(form).__name__}"
        raise InputError(
            f"Expected a term or a scalar UFL form, but got {given}. "
            "An expression needs a measure, such as `* dx`."
        )
    if any(isinstance(node, ufl.Argument) for node in symbolic.nodes(form)):
        raise InputError(
            "A form in an objective must not hold a test or trial function. Write it with the "
            "state, which is a dolfinx.fem.Function."
        )
    check_real(form)
    return form


def at_end(graph: Graph) -> sparse.csr_array:
    """The row that picks the last step."""
    count = 1 if graph.times is None else len(graph.times)
    return sparse.csr_array(([1.0], [count - 1], [0, 1]), shape=(1, count))


def last_output_on_root(graph: Graph, size: int) -> RowSampling:
    """Samples an output at the last step. Every rank has all of it, so only rank 0 counts it."""
    end, counted = at_end(graph), size if graph.comm.rank == 0 else 0
    return RowSampling(sparse.kron(end, sparse.eye_array(size, format="csr")[:counted]), end)


def _weighted_in_time(operator: Operator, weights: sparse.csr_array) -> Observer:
    return Observer(operator, RowSampling(weights, weights), Plain())


def _times(graph: Graph, term: Term) -> np.ndarray:
    if graph.times is None:
        raise InputError(f"{type(term).__name__} needs a model with time. Use the form by itself.")
    return graph.times
