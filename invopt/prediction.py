"""Error bars on what a fitted model predicts.

A prediction with the gradient g in the parameters has the variance g' C g, where C is their
covariance. This is the linear propagation of errors, or delta method.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.spaces import holds_numbers
from invopt.errors import InputError
from invopt.experiments import read_by
from invopt.models.chain import Chain
from invopt.models.model import Model
from invopt.objectives.terms import Term, as_term
from invopt.optimize.result import Summarised
from invopt.parameters.checks import numbered_alike
from invopt.parameters.design import Design
from invopt.parameters.parameter import Parameter
from invopt.problem import Problem
from invopt.ranks import anywhere
from invopt.simulation import blank_misfit
from invopt.uncertainty.low_rank import curvature_of
from invopt.uncertainty.posterior import posterior_at
from invopt.uncertainty.terms import terms_of_fit

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

_LONGEST_LISTED = 12


@dataclass(frozen=True, eq=False)
class Prediction(Summarised):
    """What `predict` returns. `str()` gives a summary.

    Attributes:
        value: A number for one term. Otherwise an array, with the rows of `simulate` for readings.
        standard_error: Shaped like it. It is NaN where the data do not determine the value.
        notes: What the errors rest on.
    """

    value: Any
    standard_error: Any
    notes: list[str]

    def __str__(self) -> str:
        values, errors = np.ravel(self.value), np.ravel(self.standard_error)
        lines = [f"{v:.8g} +/- {e:.3g}" for v, e in zip(values, errors, strict=True)]
        if len(lines) > _LONGEST_LISTED:
            lines = [
                f"{len(lines)} values from {lines[values.argmin()]} to {lines[values.argmax()]}"
            ]
        return "\n".join([*lines, *self.notes])


def predict(
    problem: Problem,
    quantity: Any,
    points: ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
    model: Model | Sequence[Model] | None = None,
) -> Prediction:
    """What a fitted model gives for something that was not measured, with its error. Collective.

    Solve the problem first. The error is that of the parameters, as in `laplace`, carried through
    the linearised model. It holds no noise of a future reading.

    Args:
        problem: The solved `Problem` or `Experiments`.
        quantity: A term or a scalar form, or a list of these, or a formula of the parameters such
            as k / c. With `points`, any expression.
        points: Where the expression is read, as in `simulate`.
        times: When it is read. By default, at the end of each step.
        model: The situation to predict, such as another load. By default, the problem's own. Its
            parameters get the fitted values of the same names.

    Example:
        A diffusivity, from a conductivity of 40 +/- 2 W/(m K):

        >>> k = invopt.Parameter("k", invopt.interval(1.0, 2).mesh, 30.0)
        >>> misfit = invopt.PointMisfit(k, invopt.Measurements([0.5], [40.0], sigma=2.0))
        >>> problem = invopt.Problem(None, misfit, [k])
        >>> result = problem.solve()
        >>> diffusivity = invopt.predict(problem, k / 4e6)
        >>> print(f"{diffusivity.value:.1e} +/- {diffusivity.standard_error:.0e}")
        1.0e-05 +/- 5e-07
    """
    if not isinstance(problem, Problem):
        raise InputError(f"predict takes an invopt.Problem, but got a {type(problem).__name__}.")
    terms, design = terms_of_fit(problem, "A prediction"), problem.reduced.design
    if is_formula := points is None and isinstance(quantity, Expr):
        model, points = _anywhere(quantity, design)
    if model is None and hasattr(problem, "experiments"):
        raise InputError("Experiments have several models, so say which to predict with `model=`.")
    model = Chain(model) if isinstance(model, Sequence) else model
    if not isinstance(model, Model | None):
        raise InputError(f"`model` is a model or a list of them, not a {type(model).__name__}.")
    model = model or problem.model or Model(design.parameters[0].function_space.mesh)
    if points is None and times is not None:
        raise InputError("`times` needs `points`. For a form at one time, use invopt.AtTime.")
    is_list = isinstance(quantity, Sequence)
    wanted: list[Term]
    if points is None:
        wanted = [as_term(one) for one in (quantity if is_list else [quantity])]
    else:
        wanted = [blank_misfit(model, quantity, points, times)]
    if not wanted:
        raise InputError("There is nothing to predict in an empty list.")
    whole = sum(wanted[1:], wanted[0])
    other = Problem(model, whole, _fitted(design, read_by(Problem(model, whole, []))))
    own = other.reduced.design
    if points is None:
        order = list(other.reduced.terms)
        weights = [
            sum(weight * np.eye(len(order))[order.index(term)] for weight, term in one.parts())
            for one in wanted
        ]
        values = np.array(weights) @ other.reduced.values()
        rows = [other.reduced.gradient(row) for row in np.array(weights)]
        values = values if is_list else values[0]
    else:
        (found,) = filter(None, other.reduced.comparisons())
        values, rows = found.simulated, [own.from_dense(row) for row in other.jacobian()]
        values = values.reshape(quantity.ufl_shape)[()] if is_formula else values
    gradients = np.array([design.from_named(own.named(row)) for row in rows])

    curvature = curvature_of(problem.reduced, terms)
    covariance, notes = posterior_at(problem, curvature)
    gradients *= curvature.free
    is_open = curvature.is_undetermined(gradients)
    errors, independent = np.where(is_open, np.nan, covariance.deviations_of(gradients))
    notes += curvature.notes() + covariance.notes(errors, independent)
    if is_open.any():
        notes.append("The prediction depends on parameters that the data do not determine.")
    return Prediction(values, errors.reshape(np.shape(values))[()], notes)


def _anywhere(formula: Expr, design: Design) -> tuple[Model, np.ndarray]:
    """A model without a state and a point in it, at which to read a formula of numbers."""
    functions = [s for s in symbolic.inputs(formula) if isinstance(s, fem.Function)]
    is_local = any(not holds_numbers(function.function_space) for function in functions)
    if is_local or symbolic.holds_geometry(formula):
        raise InputError("This expression varies in space, so say where to read it with `points`.")
    mesh = design.parameters[0].function_space.mesh
    nodes = np.vstack(mesh.comm.allgather(mesh.geometry.x[:1, : mesh.geometry.dim]))
    return Model(mesh), nodes[:1]


def _fitted(design: Design, symbols: list[Any]) -> list[Parameter]:
    """The parameters among a model's inputs that the fit has found, set to its values."""
    fitted = {parameter.name: parameter for parameter in design.parameters}
    found = [s for s in symbols if isinstance(s, Parameter) and s.name in fitted]
    if not found:
        raise InputError(
            f"The prediction holds none of the fitted parameters, {list(fitted)}, so it has no "
            "error from them."
        )
    for parameter in sorted(found, key=lambda p: p.name):
        if (source := fitted[parameter.name]) is parameter:
            continue
        is_alike = source.ufl_shape == parameter.ufl_shape and not parameter.is_field
        if source.is_field:
            is_alike = numbered_alike(source.function_space, parameter.function_space)
        if anywhere(design.comm, not is_alike):
            raise InputError(
                f"'{parameter.name}' has another shape or space in the prediction than in the fit. "
                "Build the model with the fitted parameter itself, from `problem.parameters`."
            )
        parameter.value = source.value
    return sorted(found, key=lambda p: p.name)
