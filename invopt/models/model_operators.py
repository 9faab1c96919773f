"""One model's residual, Dirichlet values and initial values as operators.

In a chain of models, the states of the earlier ones are inputs like any other.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.counts import Counts
from invopt.algebra.graph import Graph
from invopt.algebra.layout import Layout, Tying
from invopt.algebra.nodal import Assignment, nodal_operator
from invopt.algebra.operators import Combination, Identity, Operator, Variable
from invopt.algebra.tables import RangeCheck
from invopt.errors import InputError
from invopt.models.declaration import Declaration
from invopt.models.rule import Rule, State

import numpy as np


class ModelOperators:
    """A model's operators, and the arithmetic that turns a step's unknown z into its states.

    z and the residual are local arrays of `layout`.

    Attributes:
        span: Where its states lie among those of the graph.
        held: The entries that Dirichlet conditions hold.
        blocks: The forms of the residual, each with the field that tests it.
        kept: Two sets of states: those that a stored run must hold, and the same together with
            those that Newton's guess is made from.
        moves: False for a steady model that keeps its solution from step to step.
    """

    def __init__(
        self,
        model: Declaration,
        graph: Graph,
        earlier: Sequence["ModelOperators"],
        options: Mapping[str, Any],
        counts: Counts,
    ) -> None:
        if earlier:
            model = copy.copy(model)
            model.earlier_rates = {y: r for link in earlier for y, r in link.model.rates().items()}
        self.model: Declaration = model
        self.options: Mapping[str, Any] = options
        self.graph, self.counts = graph, counts
        first = earlier[-1].span.stop if earlier else 0
        self.span: slice = slice(first, first + len(model.states))
        self.states = graph.states[self.span]
        spaces = [u.function_space for u in model.fields]
        ties = [model.ties(field) for field in range(model.width)]
        self.layout = layout = Layout(spaces, ties)
        self._tyings = [Tying(V, t) if t else None for V, t in zip(spaces, ties, strict=True)]
        self.zero = np.zeros(layout.size)
        self.zeros: Any = layout.split(self.zero) * (len(self.states) // model.width)
        self.held = self._held_entries()
        self._field_of_held = np.searchsorted([p.stop for p in layout.parts], self.held, "right")
        self.initial = [
            self._nodal(index % model.width, values, "An initial value")
            for index, values in enumerate(model.initial_values())
        ]
        self.boundary: dict[tuple[int, ...], Operator] = {}
        self.blocks = graph.blocks(model.equations())
        loads = [(model.field_of(load), Combination([load.part(graph)])) for load in model.loads]
        self.loads: list[tuple[int, Operator]] = [*loads]
        self.residual: Operator = self.layout.joined([*self.blocks, *self.loads])
        self.first_guess: dict[Variable, np.ndarray] = {}
        self.checks: list[RangeCheck] = []
        shape = graph.motion
        self._side_checks = [
            sides.check_of(shape.displacement) for sides in model.periodic if shape
        ]
        self._constant_states = {y for link in earlier if not link.moves for y in link.states}
        self.use_rules(start_rate=False)
        self._check_order()

    def use_rules(self, *, start_rate: bool) -> None:
        model, width = self.model, self.model.width
        self.rules = model.rules(start_rate=start_rate)
        for prescribed in sorted({rule.prescribed for rule in self.rules if rule.gain}):
            if model.bcs and prescribed not in self.boundary:
                values = [(f, model.prescribed(f, i // width)) for f, i in enumerate(prescribed)]
                parts = [(f, self._nodal(f, own, "A Dirichlet value")) for f, own in values if own]
                self.boundary[prescribed] = self.layout.joined(parts)
        self._check_supports()
        self.boundary_is_active = any(operator.active for operator in self.boundary.values())
        self.checks += self.graph.take_checks()
        follows = model.times is None and not model.is_start and self._reads_what_moves()
        self.moves: bool = model.times is not None or follows
        if model.times is None and self.graph.times is not None:
            rest = Rule.side_by_side([Rule(((0, 0, 1.0),))] * width)
            self.rules += [self.rules[0] if self.moves else rest] * (len(self.graph.times) - 1)
        distinct = dict.fromkeys(self.rules)
        kept = {column for rule in distinct for _, column, _ in rule.carry}
        kept |= {index for rule in distinct if rule.gain for index in rule.solved}
        is_linear = self.residual.degree_in(self.states) <= 1
        guessed_from = {j for rule in distinct for _, j, _ in rule.trend if not is_linear}
        self.kept = kept, kept | guessed_from

    def operators(self) -> list[Operator]:
        return [*self.initial, *self.boundary.values(), self.residual]

    def derived(self) -> list[tuple[Variable, Operator]]:
        """The fields that follow from this link's states, such as a copy on another mesh."""
        nodes, span = self.graph.of_states, self.span
        return [(v, o) for v, o in nodes if span.start <= self.graph.last_state(o) < span.stop]

    def start(self) -> State:
        """The initial values, with the first time set."""
        for check_sides in self._side_checks:
            check_sides()
        return self.padded([operator.value() for operator in self.initial])

    def padded(self, first: Sequence[np.ndarray | None]) -> State:
        """A state that begins with these arrays, and is zero after them."""
        return [*first, *[None] * (len(self.states) - len(first))]

    def completed(self, rule: Rule, base: State, unknown: np.ndarray | None) -> State:
        """The states of a step, from what it carries over and from its z."""
        return rule.completed(base, self.layout.split(unknown))

    def chosen(self, state: State, indices: Sequence[int]) -> np.ndarray:
        """One state of each field, as a local array."""
        joined = self.layout.join([state[index] for index in indices])
        return self.zero if joined is None else joined

    def load(self, state: State) -> None:
        for variable, array, zero in zip(self.states, state, self.zeros, strict=True):
            variable.set(zero if array is None else array)

    def derive(self) -> None:
        for variable, operator in self.derived() if self.graph.of_states else ():
            variable.set(operator.value())

    def restored(self, step: int, previous: State, state: State) -> State:
        """A whole state, from the arrays that were `kept` of it and of the one before."""
        if len(kept := self.kept[0]) == len(state):
            return state
        rule = self.rules[step]
        whole = rule.completed(rule.carried(previous), [state[index] for index in rule.solved])
        return [state[index] if index in kept else y for index, y in enumerate(whole)]

    def held_gain(self, rule: Rule) -> np.ndarray | float:
        """For each held entry, how far the prescribed state moves with z."""
        assert rule.gain is not None
        gains = [rule.gain[index] for index in rule.prescribed]
        return gains[0] if len(gains) == 1 else np.array(gains)[self._field_of_held]

    def prescribed(
        self, rule: Rule, base: State, target: np.ndarray | None, elsewhere: np.ndarray
    ) -> np.ndarray:
        """The z that meets the Dirichlet target, or the derivative of both."""
        unknown, offset = elsewhere.copy(), self.chosen(base, rule.prescribed)
        values = 0.0 if target is None else target[self.held]
        unknown[self.held] = (values - offset[self.held]) / self.held_gain(rule)
        return unknown

    def with_boundary(self, rule: Rule, base: State, elsewhere: np.ndarray) -> np.ndarray:
        if not self.boundary:
            return elsewhere
        return self.prescribed(rule, base, self.boundary[rule.prescribed].value(), elsewhere)

    def _held_entries(self) -> np.ndarray:
        is_held = np.zeros(self.layout.size)
        for field, part in enumerate(self.layout.parts):
            is_held[part][self.model.held(field)] = 1.0
        if any(self._tyings):
            is_held = self.layout.spread(self.layout.own(is_held))
        return np.flatnonzero(is_held)

    def _nodal(self, field: int, assignments: list[Assignment], what: str) -> Operator:
        operator = nodal_operator(self.graph, self.layout.spaces[field], assignments)
        if self.span.start <= self.graph.last_state(operator) < self.span.stop:
            raise InputError(f"{what} must not hold the state itself. Give a copy of its values.")
        tying = self._tyings[field]
        return operator if tying is None else Combination([(operator, tying)])

    def _reads_what_moves(self) -> bool:
        read = self.graph.sources(self.operators()) - self._constant_states - set(self.states)
        return self.graph.clock in read or not read.isdisjoint(self.graph.states)

    def _check_supports(self) -> None:
        """Where a scheme differentiates a Dirichlet value, the states in that must have rates."""
        model, rates = self.model, self.model.earlier_rates
        at_start, *later = (max(rule.prescribed) >= model.width for rule in self.rules)
        if not (at_start or model.order == 2):
            return
        symbols = (symbol for bc in model.bcs for symbol in symbolic.inputs(bc.value))
        read = self.graph.sources(Identity(self.graph.variable(symbol)) for symbol in symbols)
        for y in self.graph.states[: self.span.start]:
            has_rates = y.symbol in rates and (not any(later) or rates[y.symbol] in rates)
            if y in read and y not in self._constant_states and not has_rates:
                raise InputError(
                    f"A Dirichlet value holds '{y.symbol.name}', and this model needs a time "
                    "derivative of it which the earlier model does not give. Hold the boundary by "
                    "a stiff spring instead. Or, in a Dynamic model avoid beta=0, and in a "
                    "Transient one use BDF2 and read no rate at the very start."
                )

    def _check_order(self) -> None:
        read = [variable for operator in self.operators() for variable in operator.inputs]
        for variable, _ in self.derived():
            if variable in read:
                raise InputError(f"The field '{variable.symbol}' cannot be made from the state.")
        if (last := max(map(self.graph.last_state, self.operators()))) >= self.span.stop:
            raise InputError(
                f"A model of the chain reads '{self.graph.states[last].symbol.name}', the state of "
                "a later one. List the models in their order of solution or, if each reads the "
                "other, solve for both in one model with a list of states."
            )
