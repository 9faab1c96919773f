"""The derivative of one step of the recursion in models/rule.py, forwards and backwards.

A = c . dR/dy is the step's Jacobian. lambda is its adjoint, and mu the derivative of the objective
in the step's states. Both directions expect the step's time and state to be loaded.
"""

from collections.abc import Sequence

from invopt.algebra.operators import Direction, Duals, Operator, Variable, plus
from invopt.models.link import Link
from invopt.models.rule import Rule, State
from invopt.models.stepper import Stepper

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
    stepper: Stepper, step: int, previous: Sequence[State | None], directions: Sequence[Direction]
) -> list[State]:
    """Solve A dz = -(R_y B dy + R_p dp) for a block of directions, and leave each dy in its own."""
    for direction in directions:
        stepper.graph.push(stepper.graph.timed, direction)
    states: list[State] = [[] for _ in directions]
    for link in stepper.links:
        rule = link.rules[step]
        pairs = zip(previous, directions, strict=True)
        bases = [rule.carried(dy[link.span] if dy else _initial_change(link, d)) for dy, d in pairs]
        changes: State = [None] * len(directions)
        if rule.gain is not None:
            changes = _solved_changes(link, step, bases, directions)
        for state, base, change, direction in zip(states, bases, changes, directions, strict=True):
            state += (own := link.completed(rule, base, change))
            _put(link, direction, own)
            stepper.graph.push(link.derived(), direction)
    return states


def put_state(stepper: Stepper, direction: Direction, state: State) -> None:
    for link in stepper.links:
        _put(link, direction, state[link.span])
    stepper.graph.push(stepper.graph.of_states, direction)


def adjoint_step(stepper: Stepper, step: int, duals: Duals, pull: Pullback) -> None:
    """Solve A' lambda = -c' mu, and add the step's share of the gradient to `duals`.

    On entry `duals` holds mu for the states: the objective's sources and what later steps handed
    back. On return it holds what this step hands to the one before.
    """
    for link in reversed(stepper.links):
        pull.through(link.derived(), duals)
        _adjoint_of_link(link, step, duals, pull)
    pull.through(stepper.graph.timed, duals)


def _initial_change(link: Link, direction: Direction) -> State:
    """Explicit zeros give every step the same terms, and so the same compiled forms."""
    changes = zip((direction.through(o) for o in link.initial), link.zeros, strict=False)
    return link.padded([zero if change is None else change for change, zero in changes])


def _solved_changes(
    link: Link, step: int, bases: list[State], directions: Sequence[Direction]
) -> State:
    rule, changes, sources = link.rules[step], [], {}
    for index, (base, direction) in enumerate(zip(bases, directions, strict=True)):
        change = None
        if link.boundary_is_active:
            target = direction.through(link.boundary[rule.prescribed])
            change = link.prescribed(rule, base, target, link.zero)
        changes.append(change)
        _put(link, direction, link.completed(rule, base, change))
        if (source := direction.through(link.residual)) is not None:
            sources[index] = source
    if sources:
        solutions = link.jacobian(step, keep=True).corrections(list(sources.values()))
        for index, solution in zip(sources, solutions, strict=True):
            changes[index] = plus(changes[index], solution)
    return changes


def _put(link: Link, direction: Direction, state: State) -> None:
    for variable, array in zip(link.states, state, strict=True):
        direction.put(variable, array)


def _adjoint_of_link(link: Link, step: int, duals: Duals, pull: Pullback) -> None:
    rule, states = link.rules[step], link.states
    on_states: Duals = {variable: duals.pop(variable) for variable in states}
    if rule.gain is not None:
        pull(link.residual, None, on_states)  # only the curvature, which needs no solve
        multiplier = None
        if (source := _gathered(link, rule, on_states)) is not None:
            multiplier = link.jacobian(step, keep=True).correction(source, transposed=True)
            needed = {states[i]: on_states[states[i]] for i in _needed(link, step)}
            if needed:
                link.residual.pull_tangent(needed, None, Direction(), multiplier)
                on_states.update(needed)
        # A multiplier that does not change still brings its curvature.
        pull(link.residual, multiplier, duals)
        if link.boundary_is_active:
            _release_boundary(link, rule, on_states, duals, pull)
    earlier = rule.carried([on_states[variable] for variable in states], transposed=True)
    if step == 0:
        for operator, weight in zip(link.initial, earlier, strict=False):
            pull(operator, weight, duals)
    duals.update(zip(states, earlier, strict=True))


def _gathered(link: Link, rule: Rule, on_states: Duals) -> np.ndarray | None:
    """c' mu: the derivative of the objective in z."""
    return link.layout.join(rule.gathered([on_states[variable] for variable in link.states]))


def _needed(link: Link, step: int) -> list[int]:
    """The states whose sums are still read after the solve."""
    rule = link.rules[step]
    needed = set()
    if step or any(operator.active for operator in link.initial):
        needed = {row for row, _, _ in rule.carry}
    if link.boundary_is_active:
        needed |= {index for index, factor in enumerate(rule.gain or ()) if factor}
    return sorted(needed)


def _release_boundary(
    link: Link, rule: Rule, on_states: Duals, duals: Duals, pull: Pullback
) -> None:
    """On held entries z follows from the Dirichlet value, so their sums go back to that."""
    weight = None
    if (source := _gathered(link, rule, on_states)) is not None:
        weight = np.zeros_like(source)
        weight[link.held] = source[link.held] / link.held_gain(rule)
        for index, part in zip(rule.prescribed, link.layout.split(-weight), strict=True):
            on_states[link.states[index]] = plus(on_states[link.states[index]], part)
    pull(link.boundary[rule.prescribed], weight, duals)
