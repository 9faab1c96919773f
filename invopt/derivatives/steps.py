"""The derivative of one step of the recursion, forwards and backwards.

Both expect the step's time and state to be loaded.
"""

from invopt.algebra.operators import Direction, Duals, Operator, Variable, plus
from invopt.models.stepper import Rule, State, Stepper, scaled

import numpy as np

type Weights = dict[Operator, np.ndarray]


class Pullback:
    """Takes weights back through operators, to first or to second order.

    A first-order pullback notes the weight of each nonlinear operator. Given those and a
    direction, a pullback takes the *change* of each weight, and adds the operator's curvature.
    """

    def __init__(self, weights: Weights, direction: Direction | None = None) -> None:
        self.weights, self.direction = weights, direction

    def __call__(self, operator: Operator, weight: np.ndarray | None, into: Duals) -> None:
        if not operator.active:
            return
        if self.direction is not None:
            if weight is not None or operator in self.weights:
                operator.pull_tangent(into, self.weights.get(operator), self.direction, weight)
        elif weight is not None:
            operator.pull(into, weight)
            if operator.degree > 1:
                self.weights[operator] = weight

    def through(self, nodes: list[tuple[Variable, Operator]], duals: Duals) -> None:
        """Pass the sums of derived fields on to what they are made from, and clear them."""
        for variable, operator in reversed(nodes):
            if variable.active:
                self(operator, duals[variable], duals)
                duals[variable] = None


def tangent_step(
    stepper: Stepper, step: int, previous: State | None, direction: Direction
) -> State:
    """Solve A dz = -(R_y B dy + R_p dp), and leave dy in `direction`."""
    rule = stepper.rules[step]
    stepper.graph.push(stepper.graph.timed, direction)
    if previous is None:
        # Explicit zeros give every step the same terms, and so the same compiled forms.
        changes = (direction.through(operator) for operator in stepper.initial)
        previous = stepper.padded([stepper.zero if d is None else d for d in changes])
    base, change = rule.carried(previous), None
    if rule.gain is not None:
        if stepper.boundary_is_active:
            target = direction.through(stepper.boundary[rule.prescribed])
            change = stepper.prescribed(rule, base, target, stepper.zero)
        put_state(stepper, direction, rule.completed(base, change))
        if (source := direction.through(stepper.residual)) is not None:
            change = plus(change, stepper.jacobian(rule).cancel(source))
    state = rule.completed(base, change)
    put_state(stepper, direction, state)
    return state


def put_state(stepper: Stepper, direction: Direction, state: State) -> None:
    for variable, array in zip(stepper.graph.states, state, strict=True):
        direction.put(variable, array)


def adjoint_step(stepper: Stepper, step: int, duals: Duals, pull: Pullback) -> None:
    """Solve A' lambda = -c' mu, and add the step's share of the gradient to `duals`.

    On entry `duals` holds mu for the states: the objective's sources and what later steps handed
    back. On return it holds what this step hands to the one before.
    """
    rule, states = stepper.rules[step], stepper.graph.states
    on_states: Duals = {variable: duals.pop(variable) for variable in states}
    if rule.gain is not None:
        pull(stepper.residual, None, on_states)  # only the curvature, which needs no solve
        source = _gathered(rule, [on_states[variable] for variable in states])
        multiplier = None
        if source is not None:
            multiplier = stepper.jacobian(rule).cancel(source, transposed=True)
            needed = {states[i]: on_states[states[i]] for i in _needed(stepper, step)}
            if needed:
                stepper.residual.pull_tangent(needed, None, Direction(), multiplier)
                on_states.update(needed)
        # A multiplier that does not change still brings its curvature.
        pull(stepper.residual, multiplier, duals)
        if stepper.boundary_is_active:
            _release_boundary(stepper, rule, on_states, duals, pull)
    earlier = rule.carried([on_states[variable] for variable in states], transposed=True)
    if step == 0:
        for operator, weight in zip(stepper.initial, earlier, strict=False):
            pull(operator, weight, duals)
    pull.through(stepper.graph.timed, duals)
    duals.update(zip(states, earlier, strict=True))


def _gathered(rule: Rule, duals: State) -> np.ndarray | None:
    """c' mu."""
    result = None
    for factor, dual in zip(rule.gain or (), duals, strict=True):
        result = plus(result, scaled(factor, dual))
    return result


def _needed(stepper: Stepper, step: int) -> list[int]:
    """The states whose sums are still read after the solve."""
    rule = stepper.rules[step]
    needed = set()
    if step or any(operator.active for operator in stepper.initial):
        needed = {row for row, _, _ in rule.carry}
    if stepper.boundary_is_active:
        needed |= {index for index, factor in enumerate(rule.gain or ()) if factor}
    return sorted(needed)


def _release_boundary(
    stepper: Stepper, rule: Rule, on_states: Duals, duals: Duals, pull: Pullback
) -> None:
    """On held entries z follows from the Dirichlet value, so their sums go back to that."""
    states, held = stepper.graph.states, stepper.held
    source = _gathered(rule, [on_states[variable] for variable in states])
    weight = None
    if source is not None and rule.gain is not None:
        weight = np.zeros_like(source)
        weight[held] = source[held] / rule.gain[rule.prescribed]
        on_states[states[rule.prescribed]] = plus(on_states[states[rule.prescribed]], -weight)
    pull(stepper.boundary[rule.prescribed], weight, duals)
