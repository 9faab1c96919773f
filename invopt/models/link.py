"""One link of a chain of models: its operators, with a solver for each kind of its steps.

A model that stands alone is a chain of one link.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from invopt.algebra.counts import Counts
from invopt.algebra.graph import Graph
from invopt.errors import SingularError, SolveError
from invopt.models.compiled.translation import UnsuitableError
from invopt.models.condensation import Condensation, CondensedSolver
from invopt.models.declaration import Declaration
from invopt.models.jacobian import Jacobian, Matrices
from invopt.models.model_operators import ModelOperators
from invopt.models.rule import Rule, State
from invopt.models.step_solver import StepSolver

_SINGULAR_MASS = (
    "The mass matrix is singular, so F = 0 does not give the highest time derivative of every "
    "field. Its density may be zero somewhere. If some field has no inertia or no rate, give the "
    "model its fields as a list of states, each on its own space, and read no rate or acceleration "
    "at the very start. Backward Euler and BDF2 need no mass matrix."
)


class Link(ModelOperators):
    """Solves a model's steps, and factorises their matrices for the adjoint and the tangents.

    Attributes:
        plain_residual: The residual by FFCx alone, even where condensation has restated it.
    """

    def __init__(
        self,
        model: Declaration,
        graph: Graph,
        earlier: Sequence["Link"],
        options: Mapping[str, Any],
        counts: Counts,
    ) -> None:
        super().__init__(model, graph, earlier, options, counts)
        self._solvers: dict[tuple[bool, ...], StepSolver] = {}
        self.plain_residual, self._condensation = self.residual, None
        # A field split is meant for the whole matrix.
        is_split = "fieldsplit" in map(str, options.values())
        if model.condenses and model.tangent == "symbolic" and not is_split:
            with suppress(UnsuitableError):
                usual = next(rule for rule in reversed(self.rules) if rule.gain)
                self._condensation = Condensation(self, self._matrices(usual))
                self.residual = self._condensation.residual

    def advance(self, step: int, previous: State | None) -> State:
        """Solve a step whose time is set, and leave its state loaded."""
        rule = self.rules[step]
        if previous is None:
            previous = self.start()
        state = rule.carried(previous)
        if rule.gain is not None:
            try:
                state = self.completed(rule, state, self.solver(rule).solve(rule, state, previous))
            except SingularError:
                if rule.solves_with_mass_matrix:
                    raise SolveError(_SINGULAR_MASS) from None
                raise
        self.load(state)
        self.derive()
        for check in () if rule.gain is None else self.checks:
            check()
        return state

    def solver(self, rule: Rule) -> StepSolver:
        """The solver of all steps of the rule's kind."""
        pattern = rule.moves
        if pattern not in self._solvers:
            given, condensation = self._matrices(rule), self._condensation
            if condensation and condensation.given.states == given.states:
                self._solvers[pattern] = CondensedSolver(self, condensation)
            else:
                self._solvers[pattern] = StepSolver(self, given)
        return self._solvers[pattern]

    def jacobian(self, step: int, *, keep: bool = False) -> Jacobian:
        """The step's matrix, factorised at the loaded state.

        Args:
            keep: The state is the solution of the last run, so the factors may serve again.
        """
        rule = self.rules[step]
        return self.solver(rule).factorised(rule, step if keep else None)

    def jacobians(self) -> list[Jacobian]:
        return [jacobian for solver in self._solvers.values() for jacobian in solver.jacobians()]

    def _matrices(self, rule: Rule) -> Matrices:
        moving = [y if c else None for y, c in zip(self.states, rule.gain or (), strict=True)]
        return Matrices(self.graph, self.blocks, moving, self.layout, self.held, self.counts)
