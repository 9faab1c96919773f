"""Solves one kind of step of a model: by one linear solve, or by Newton's method from a guess.

The steps of a run are of one kind if the same states move with the unknown z (see rule.py). Most
runs have one kind, and a second for the start, where the initial rate or acceleration is found.
"""

import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from invopt.algebra.operators import Direction
from invopt.errors import InvoptError, SolveError
from invopt.models.continuation import connected_root
from invopt.models.jacobian import Jacobian, Matrices
from invopt.models.model_operators import ModelOperators
from invopt.models.newton import Equations, Newton
from invopt.models.rule import Rule, State
from invopt.models.tangents import ColouredJacobian
from invopt.models.tolerances import WORTH_EXTRAPOLATING
from invopt.ranks import anywhere, total

import numpy as np

type Completion = Callable[[np.ndarray], np.ndarray]


class StepSolver:
    """Owns the matrix of a kind of step.

    Attributes:
        newton: None if the step is linear and the user has given no `snes_` options.
    """

    def __init__(self, link: ModelOperators, matrices: Matrices) -> None:
        # The link owns this solver, and PETSc objects must not wait for the cycle collector.
        self.link: Any = link if isinstance(link, weakref.ProxyType) else weakref.proxy(link)
        model = link.model
        options = {str(name).lstrip("-"): value for name, value in link.options.items()}
        nonlinear = {name: options.pop(name) for name in list(options) if "snes_" in name}
        self.jacobian = self._made_jacobian(matrices, options)
        is_linear = link.residual.degree_in([y for y in matrices.states if y is not None]) <= 1
        self.newton: Newton | None = None
        if model.tangent != "symbolic":
            # Derivatives keep the exact matrix, and even a linear step must iterate.
            coloured = ColouredJacobian(matrices, options, model.tangent, model.tangent_step)
            self.newton = Newton(coloured, nonlinear, is_linear=False)
        elif nonlinear or not is_linear:
            self.newton = Newton(self.jacobian, nonlinear, is_linear)

    def factorised(self, rule: Rule, step: int | None) -> Jacobian:
        """The matrix at the loaded state. Given the `step`, its factors may be kept and reused."""
        self.jacobian.update(rule.gain or (), step=step)
        return self.jacobian

    def jacobians(self) -> list[Jacobian]:
        return [self.jacobian]

    def solve(self, rule: Rule, base: State, previous: State) -> np.ndarray:
        """The step's z, as a local array. `base` is what the rule carries over from `previous`."""
        link, newton = self.link, self.newton
        if newton is None:
            unknown = link.with_boundary(rule, base, link.zero)
            link.load(link.completed(rule, base, unknown))
            unknown = unknown + self.factorised(rule, None).correction(link.residual.value())
            if anywhere(link.graph.comm, not np.isfinite(unknown.sum())):
                raise SolveError("The model's solution is not finite.")
            return unknown
        if link.model.times is None and previous[0] is None and not newton.is_linear:
            return self._steady_root(newton, rule, base)
        complete = self._completion(rule, base, previous)
        equations = self._equations(newton.jacobian, rule, base, complete)
        if newton.is_linear:
            zero = np.zeros(newton.jacobian.layout.owned)
            return complete(newton.solve(equations, equations.with_boundary(zero)))
        return complete(self._next_root(newton, equations, rule, base, previous))

    def _made_jacobian(self, matrices: Matrices, options: Mapping[str, Any]) -> Jacobian:
        return Jacobian(matrices, options)

    def _residual(self) -> np.ndarray:
        """At the loaded state. Only its entries for Newton's unknowns count."""
        return self.link.residual.value()

    def _completion(self, rule: Rule, base: State, previous: State) -> Completion:
        """The function from Newton's unknowns to z."""
        return self.jacobian.layout.spread

    def _next_root(
        self, newton: Newton, equations: Equations, rule: Rule, base: State, previous: State
    ) -> np.ndarray:
        """The root that follows from the last step, sought from the best guess first."""
        link, own = self.link, newton.jacobian.layout.own
        last = own(link.chosen(previous, rule.solved))
        guess = equations.with_boundary(last)
        if max(rule.solved) >= link.model.width:
            # z is a rate. The origin of the search is the z that would leave the fields unmoved.
            assert rule.gain is not None
            at_rest = [
                _difference(previous[f], base[f], link.zeros[f]) / c if c else previous[index]
                for (f, index), c in zip(enumerate(rule.solved), rule.gain, strict=False)
            ]
            origin = own(link.chosen(at_rest, range(link.model.width)))
            return connected_root(newton, equations, origin, [guess])
        is_driven = anywhere(newton.comm, guess is not last and np.any(guess != last))

        def guesses() -> Iterator[np.ndarray | None]:
            if (trend := link.layout.join(rule.predicted_change(previous))) is not None:
                yield from _extrapolated(newton, equations, last, guess, own(trend))
            yield from [None, guess] if is_driven else [guess]

        return connected_root(newton, equations, last, guesses())

    def _steady_root(self, newton: Newton, rule: Rule, base: State) -> np.ndarray:
        """Newton starts from the state's present values or, if that fails, from its first ones."""
        link = self.link

        def root_from(guess: dict) -> np.ndarray:
            complete = self._completion(rule, base, fields := list(guess.values()))
            equations = self._equations(newton.jacobian, rule, base, complete)
            start = newton.jacobian.layout.own(link.chosen(fields, rule.solved))
            return complete(
                connected_root(newton, equations, start, [equations.with_boundary(start)])
            )

        for state in link.states:
            state.symbol.x.scatter_forward()
        guess, fallback = {y: y.storage.copy() for y in link.states}, link.first_guess
        link.first_guess = fallback or guess
        if link.graph.stepping:  # where the state holds the end of the last run
            return root_from(link.first_guess)
        try:
            try:
                return root_from(guess)
            except SolveError:
                if not fallback:
                    raise
                return root_from(fallback)  # the last solution may belong to a wild trial point
        except InvoptError:
            link.load(list(guess.values()))
            raise

    def _equations(
        self, jacobian: Jacobian, rule: Rule, base: State, complete: Completion
    ) -> Equations:
        """The step's equations as functions of this rank's unknowns, which is all Newton sees."""
        link, layout, width = self.link, jacobian.layout, self.link.model.width
        assert rule.gain is not None

        def slope(change: np.ndarray) -> np.ndarray:
            changes = link.completed(rule, link.padded([]), layout.spread(change))
            along = zip(link.states, changes, strict=True)
            result = link.residual.push(Direction((y, d) for y, d in along if d is not None))
            return jacobian.reduced(link.zero if result is None else result)

        def with_boundary(unknown: np.ndarray) -> np.ndarray:
            if not link.boundary:
                return unknown
            unknown = unknown.copy()
            unknown[jacobian.held] = held_values
            return unknown

        held_values = layout.own(link.with_boundary(rule, base, link.zero))[jacobian.held]
        sizes = link.zeros[:width]
        for index, (carried, c) in enumerate(zip(base, rule.gain, strict=True)):
            below = (rule.solved[index % width] - index) // width
            if not c and below > 0:  # a rate may be all round-off, as after a steady start
                c = np.ptp(link.graph.times) ** below
            if c and carried is not None:
                sizes[index % width] = np.maximum(sizes[index % width], np.abs(carried / c))
        return Equations(
            jacobian,
            rule.gain,
            first_rate=link.model.order * width,
            load=lambda unknown: link.load(link.completed(rule, base, complete(unknown))),
            residual=lambda: jacobian.layout.free_part(self._residual(), jacobian.held),
            slope=slope,
            with_boundary=with_boundary,
            magnitude=layout.own(link.layout.join(sizes)),
        )


def _extrapolated(
    newton: Newton, equations: Equations, last: np.ndarray, plain: np.ndarray, trend: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the guess that the run goes on as before, if it is clearly better than the plain one.

    Where Dirichlet values move, they tell how far it goes.
    """
    held, comm = newton.jacobian.held, newton.comm
    sums = [(plain - last)[held] @ trend[held], trend[held] @ trend[held], trend @ trend]
    along, on_boundary, everywhere = total(comm, np.array(sums))
    share = along / on_boundary if on_boundary else 1.0
    if not (everywhere and share > 0):
        return
    guess = equations.with_boundary(last + share * trend)
    squares = [np.sum(equations.at(unknown) ** 2) for unknown in (plain, guess)]
    before, after = total(comm, np.array(squares))
    if np.isfinite(after) and not after > WORTH_EXTRAPOLATING**2 * before:
        yield guess


def _difference(
    first: np.ndarray | None, second: np.ndarray | None, zero: np.ndarray
) -> np.ndarray:
    return (zero if first is None else first) - (zero if second is None else second)
