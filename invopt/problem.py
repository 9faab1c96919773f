"""`Problem`, which joins a model, an objective and parameters into an inverse problem.

For given parameters p the model fixes the state u(p), so the objective is a function of p alone:
the reduced objective J(u(p), p). `derivatives/` evaluates and differentiates it, `optimize/`
minimises it, and `uncertainty/` judges the fit. This module checks the input and connects them.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from invopt.derivatives.checkpoints import in_bytes
from invopt.derivatives.reduced import ConstraintBounds, Reduced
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
    """An inverse or design problem: the parameters that minimise an objective, subject to a model.

    `solve` finds them. The other methods evaluate the objective and its derivatives at the
    parameters' present values. Derivatives are exact for the discrete problem, and are in physical
    units. Under MPI, every rank must call each method.

    Args:
        model: The model, or None if the objective depends on no state. The models of a list are
            solved in that order, and a later one may read the state of an earlier one.
        objective: A term such as `PointMisfit`, a scalar UFL form, or a weighted sum of these.
        parameters: The unknowns. A parameter that is not listed is held fixed.
        constraints: Limits on other terms, each a `Constraint`.
        memory: What each rank may spend on storing the steps of a run, in bytes or as text. A run
            that needs more is solved again from checkpoints, with the same derivatives.

    Example:
        Find the conductivity of a heated rod from the temperature of its end.

        >>> import ufl
        >>> from dolfinx import fem
        >>> rod = invopt.interval(1.0, 10)
        >>> V = fem.functionspace(rod.mesh, ("Lagrange", 1))
        >>> T, v = fem.Function(V), ufl.TestFunction(V)
        >>> k = invopt.Parameter("k", rod.mesh, 1.0)
        >>> F = (k * T.dx(0) * v.dx(0) - 100 * v) * rod.dx
        >>> model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 0, rod.boundary("left"))])
        >>> misfit = invopt.PointMisfit(T, invopt.Measurements([1.0], [12.5], sigma=0.1))
        >>> result = invopt.Problem(model, misfit, [k]).solve()
        >>> print(f"{result.parameters['k']:.3f} +- {result.standard_errors['k']:.3f}")
        4.000 +- 0.032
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
            ConstraintBounds(
                name, _weights(constraint.term, terms), constraint.lower, constraint.upper
            )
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
        """Solve the model and return the objective. The model's functions keep the last state."""
        return float(self.weights @ self.reduced.values())

    def gradient(self, method: str = "adjoint") -> dict[str, Any]:
        """The objective's partial derivatives by name, each shaped like the parameter's `.value`.

        Args:
            method: "adjoint" takes one linear sweep over the steps, however many unknowns there
                are. "direct" takes one for each entry of the parameters.
        """
        return self.reduced.design.named(self.reduced.gradient(self.weights, method))

    def hessian_vector(
        self, direction: Mapping[str, Any], *, gauss_newton: bool = False
    ) -> dict[str, Any]:
        """The product of the objective's Hessian with a direction, by name as in `gradient`.

        Args:
            direction: For each parameter's name, values shaped like its `.value`. A name that is
                left out counts as zero.
            gauss_newton: Leave out the second derivatives of the model.
        """
        design = self.reduced.design
        vector = design.from_named(direction)
        return design.named(
            self.reduced.hessian_vector(self.weights, vector, gauss_newton=gauss_newton)
        )

    def hessian(self, method: str = "direct-adjoint") -> np.ndarray:
        """The objective's dense Hessian, in the order of `parameters` and the same on every rank.

        Args:
            method: For N unknowns, "direct-adjoint" takes N + 1 linear sweeps, "adjoint-direct"
                and "adjoint-adjoint" take 2N + 1, and "direct-direct" takes N + N(N + 1)/2. All
                give the same matrix. "gauss-newton" leaves out the second derivatives of the
                model, and takes N.
        """
        return self.reduced.hessian(self.weights, method)

    def jacobian(self) -> np.ndarray:
        """The sensitivity matrix: the derivative of each simulated reading by each unknown.

        The rows run through the misfits in turn, in the order of their `values.ravel()` and
        without dropped readings. The columns are those of `hessian`. It is not divided by sigma,
        and is the same on every rank. It takes one sweep for each row or for each column,
        whichever are fewer.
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
            method: "auto", a TAO solver, or another from the guide to choosing a method.
            tolerance: Replaces the default stopping rule, as that guide describes.
            max_iterations: The most iterations to take. By default the method chooses.
            gradient: "adjoint", "direct" or "finite-difference": how gradients are found.
            petsc_options: Options for TAO.
            callback: Called on every rank with the record of each accepted iterate.
            seed: For the random numbers of the global search.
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
