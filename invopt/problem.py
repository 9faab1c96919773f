"""Joins a model, an objective and parameters."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from invopt.derivatives.checkpoints import in_bytes
from invopt.derivatives.reduced import Limit, Reduced
from invopt.derivatives.reduced_model import ReducedModel
from invopt.errors import InputError, NotConvergedError
from invopt.models.chain import Chain
from invopt.models.dependence import warn_of_frozen_states
from invopt.models.model import Model
from invopt.models.vibrating import Vibrating
from invopt.objectives.terms import Constraint, Term, as_term
from invopt.optimize.driver import minimize
from invopt.optimize.request import Request
from invopt.optimize.result import Iteration, Result
from invopt.parameters.design import Design
from invopt.parameters.parameter import Parameter
from invopt.uncertainty.flat import Flat
from invopt.uncertainty.labels import units_and_knots
from invopt.uncertainty.readings import jacobian
from invopt.uncertainty.standard_errors import add_standard_errors, check_wish
from invopt.uncertainty.verdict import Judge

import numpy as np
import ufl

_OTHER_BRANCH = (
    "The model has several solutions at these parameters, and the fit is on another one than "
    "Newton's method finds from its first guess. Check that the state is the physical one"
)


class Problem:
    """An objective to minimise over some parameters, subject to a model.

    Every derivative is exact for the discrete problem, and is taken at the parameters' present
    values, in physical units. Every method is collective.

    Args:
        model: The model, or None if the objective holds no state. A list of models is a chain.
            They are solved in that order, and a later one may read an earlier one's state.
        objective: A term, a scalar UFL form, or a weighted sum of these.
        parameters: The unknowns. A parameter that is not listed is held fixed.
        memory: What each rank may spend on the steps of a run, in bytes or as text. A run that
            needs more is solved again from checkpoints, with the same derivatives.
    """

    def __init__(
        self,
        model: Model | Sequence[Model] | None,
        objective: Term | ufl.Form,
        parameters: Sequence[Parameter],
        *,
        constraints: Sequence[Constraint] = (),
        memory: float | str = "2 GB",
    ) -> None:
        if isinstance(model, Sequence) and model and isinstance(model[0], Model):
            model = Chain(model)
        self.model: Any = model
        self.objective = as_term(objective)
        self.constraints = checked_constraints(constraints)
        bound = _bound_model(model, parameters)
        design = Design(parameters, bound.mesh.comm)
        self.parameters = design.parameters
        sums = [self.objective, *(constraint.term for constraint in self.constraints)]
        terms = list(dict.fromkeys(term for whole in sums for _, term in whole.parts()))
        reduced = ReducedModel(bound, terms, design, in_bytes(memory))
        self.reduced: Reduced = reduced
        self.weights = _weights(self.objective, terms)
        self.limits = [
            Limit(name, _weights(constraint.term, terms), constraint.lower, constraint.upper)
            for name, constraint in _named(self.constraints).items()
        ]
        for used in (*getattr(bound, "models", [bound]), *(getattr(t, "model", 0) for t in terms)):
            if isinstance(used, Vibrating):
                used.refuse_readers(reduced.graph)
        warn_of_frozen_states(reduced.graph)
        if unused := reduced.unused_parameters():
            raise InputError(
                f"The parameter '{unused[0]}' appears nowhere in the model or the objective. Use "
                "it in a form, a condition or a load (itself, not its `.value`), or leave it out."
            )

    @property
    def counts(self) -> dict[str, int]:
        """The sweeps, linear solves and factorisations so far."""
        return asdict(self.reduced.counts)

    def value(self) -> float:
        """The objective. This leaves the model's last state in its functions."""
        return float(self.weights @ self.reduced.values())

    def gradient(self, method: str = "adjoint") -> dict[str, Any]:
        """The partial derivatives by name, each shaped like the parameter's `.value`.

        "adjoint" takes one more sweep. "direct" takes one for each entry of the parameters.
        """
        return self.reduced.design.named(self.reduced.gradient(self.weights, method))

    def hessian_vector(
        self, direction: Mapping[str, Any], *, gauss_newton: bool = False
    ) -> dict[str, Any]:
        """The Hessian times a direction, both by name. A name that is left out counts as zero.

        With `gauss_newton`, the second derivatives of the model are left out.
        """
        design = self.reduced.design
        vector = design.from_named(direction)
        return design.named(
            self.reduced.hessian_vector(self.weights, vector, gauss_newton=gauss_newton)
        )

    def hessian(self, method: str = "direct-adjoint") -> np.ndarray:
        """The dense Hessian, in the order of `parameters`, the same on every rank.

        For N entries, "direct-adjoint" takes N + 1 linear sweeps, "adjoint-direct" and
        "adjoint-adjoint" (which solve the same systems) 2N + 1, and "direct-direct"
        N + N(N + 1)/2. "gauss-newton" leaves out the model's second derivatives and takes N.
        """
        return self.reduced.hessian(self.weights, method)

    def jacobian(self) -> np.ndarray:
        """The derivative of each simulated reading (row) by each entry of the parameters (column).

        It is not divided by sigma, and is the same on every rank. Rows run through the misfits in
        turn, as in their `values.ravel()` without any that were dropped. Columns are those of
        `hessian`. It takes one sweep for each row or for each column, whichever are fewer.
        """
        return jacobian(self.reduced)

    def flat(self) -> Flat:
        """This problem as functions of one plain vector, for SciPy's optimisers or emcee."""
        return Flat(self)

    def solve(
        self,
        method: str = "auto",
        *,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        gradient: str = "adjoint",
        petsc_options: Mapping[str, Any] | None = None,
        callback: Callable[[Iteration], object] | None = None,
        seed: int = 0,
        standard_errors: bool | None = None,
        finer: "Problem | None" = None,
    ) -> Result:
        """Minimise the objective, and leave the optimum in the parameters and the state.

        Args:
            method: "auto", a TAO solver, or another of those in docs/guides/methods.md.
            tolerance: Replaces the stopping rule, as described there.
            gradient: "adjoint", "direct" or "finite-difference".
            petsc_options: Options for TAO.
            callback: Called on every rank with the record of each accepted iterate.
            seed: For the global search.
            standard_errors: Whether a fit to data gets error bars, which take up to one tangent
                sweep for each unknown. By default it does if the unknowns are at most 50 numbers.
            finer: The same problem on a finer mesh. One run of it tells how far that would move
                the optimum, and a note compares this with the standard errors.

        Raises:
            NotConvergedError: It carries the result so far.
        """
        check_wish(self, standard_errors, finer)
        request = Request(
            self.limits,
            method=method,
            tolerance=tolerance,
            max_iterations=max_iterations,
            gradient=gradient,
            petsc_options=petsc_options,
            callback=callback,
            seed=seed,
        )
        judge = Judge(self)
        request.callback = judge.watching(request.callback)
        try:
            result = minimize(self.reduced, self.weights, request)
        except NotConvergedError as error:
            error.result._units, error.result.knots = units_and_knots(self)
            judge.add_verdict(error.result)
            if error.result.verdict:
                error.add_note(str(error.result.verdict))
            raise
        if self.reduced.by_term([], ReducedModel.other_branch).any():
            result.reason += f". {_OTHER_BRANCH}"
            warnings.warn(_OTHER_BRANCH, stacklevel=2)
        result._units, result.knots = units_and_knots(self)
        add_standard_errors(self, result, standard_errors, finer)
        judge.add_verdict(result)
        return result


def _bound_model(model: object, parameters: Any) -> Model:
    if isinstance(model, Model):
        return model
    first = parameters[0] if isinstance(parameters, Sequence) and parameters else None
    if model is None and isinstance(first, Parameter):
        return Model(first.function_space.mesh)
    raise InputError(
        "A Problem takes a model (such as invopt.Steady), an objective and a list of parameters, "
        f"but its first argument is a {type(model).__name__}."
    )


def checked_constraints(constraints: Any) -> tuple[Constraint, ...]:
    if isinstance(constraints, Sequence) and all(isinstance(c, Constraint) for c in constraints):
        return tuple(constraints)
    raise InputError("`constraints` takes a list of invopt.Constraint.")


def _named(constraints: Sequence[Constraint]) -> dict[str, Constraint]:
    named = {c.name or f"constraint {i}": c for i, c in enumerate(constraints, start=1)}
    if len(named) < len(constraints):
        raise InputError("Two constraints have the same name. Give each its own.")
    return named


def _weights(whole: Term, terms: list[Term]) -> np.ndarray:
    weights = np.zeros(len(terms))
    for weight, term in whole.parts():
        weights[terms.index(term)] += weight
    return weights
