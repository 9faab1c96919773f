"""Takes a model, or a chain of them, from one step to the next. A steady model has one step."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from invopt.algebra.counts import Counts
from invopt.algebra.graph import Graph
from invopt.algebra.operators import Operator, Variable
from invopt.errors import InputError, SolveError
from invopt.models.declaration import Declaration
from invopt.models.forgotten_time import warn_of_forgotten_time
from invopt.models.jacobian import Jacobian
from invopt.models.link import Link
from invopt.models.rule import State
from invopt.ranks import anywhere

import numpy as np
from dolfinx import fem


class Stepper:
    """A model's operators and solvers, for one choice of the parameters to differentiate.

    A state lists the arrays of all links, in the order of `graph.states`.
    """

    def __init__(
        self, model: Declaration, parameters: Sequence[fem.Function], counts: Counts
    ) -> None:
        self.model, self.counts = model, counts
        members = model.links()
        states = model.solved_states()
        self.graph = Graph(model.mesh, parameters, states, model.times, model.t, model.shape)
        self.times = [np.array([time]) for time in ([0.0] if model.times is None else model.times)]
        self.count = len(self.times)
        self.links: list[Link] = []
        for member in members:
            options = {**(member.petsc_options or {}), **(model.petsc_options or {})}
            self.links.append(Link(member, self.graph, self.links, options, counts))
        warn_of_forgotten_time(members, self.graph)
        meshes = [model.mesh, *(u.function_space.mesh for u in states)]
        self._nodes = [mesh.geometry.x for mesh in {id(mesh): mesh for mesh in meshes}.values()]
        self._geometry = list(map(zlib.crc32, self._nodes))
        self.prepare_readings([], [])

    def prepare_readings(self, ever: Iterable[Operator], at_start: Iterable[Operator]) -> None:
        """Make sure that the states which these operators read will hold what they should."""
        read = self.graph.sources(at_start)
        for link in reversed(self.links):
            given = link.model.rates()
            if any(y in read and y.symbol not in given for y in link.states[link.model.width :]):
                link.use_rules(start_rate=True)
            is_solved = link.rules[0].gain is not None
            read |= self.graph.sources(link.operators() if is_solved else link.initial)
        symbols = {variable.symbol for variable in self.graph.sources([*ever, *self.operators()])}
        for function in (f for link in self.links for f in link.model.unsolved() if f in symbols):
            raise InputError(
                f"The acceleration '{function.name}' is read, but its field has no inertia in the "
                "residual, so the model does not solve for it."
            )

    def operators(self) -> list[Operator]:
        """All that lies between the parameters and the state."""
        derived = [operator for _, operator in self.graph.derived()]
        return [*derived, *(operator for link in self.links for operator in link.operators())]

    def jacobians(self) -> list[Jacobian]:
        return [jacobian for link in self.links for jacobian in link.jacobians()]

    def mesh_has_moved(self) -> bool:
        return anywhere(self.graph.comm, list(map(zlib.crc32, self._nodes)) != self._geometry)

    def first_guesses(self) -> dict[Variable, np.ndarray]:
        """The states that Newton's method starts from their last values, with their first ones."""
        if self.graph.stepping:
            return {}
        return {y: guess for link in self.links for y, guess in link.first_guess.items()}

    def has_new_guess(self) -> bool:
        """Whether someone wrote to the state of a model whose solution may depend on it."""
        guessed = self.first_guesses()
        return bool(guessed) and anywhere(
            self.graph.comm, any(y.was_overwritten() for y in guessed)
        )

    def advance(self, step: int, previous: State | None) -> State:
        """Solve one step, and leave its state loaded."""
        self.graph.set_time(self.times[step])
        state: State = []
        try:
            for link in self.links:
                state += link.advance(step, previous and previous[link.span])
        except SolveError as error:
            raise self.at_step(step, error) from None
        return state

    def at_step(self, step: int, error: SolveError) -> SolveError:
        """The same error, which also says when it arose."""
        if not self.graph.stepping:
            return error
        return type(error)(f"At step {step} (t = {self.times[step][0]:g}): {error}")

    def load(self, state: State) -> None:
        for link in self.links:
            link.load(state[link.span])
            link.derive()

    def stored_bytes(self, overhead: int, *, resumable: bool = False) -> int:
        """What `compacted` takes on this rank, if each array needs so many bytes more."""
        arrays = (link.states[i].array for link in self.links for i in link.kept[resumable])
        return sum(array.nbytes + overhead for array in arrays)

    def compacted(self, step: int, state: State, *, resumable: bool = False) -> State:
        """A state without the arrays that `restored` can work out again, for storing.

        Args:
            resumable: Keep what Newton's guess is made from as well, so that a run that resumes
                from here repeats the first one to the last bit.
        """
        if not step:
            return state
        return [
            y if index in link.kept[resumable] else None
            for link in self.links
            for index, y in enumerate(state[link.span])
        ]

    def restored(self, step: int, previous: State | None, state: State) -> State:
        """A whole state, or its derivative, from its compacted form and that of the one before."""
        if previous is None:
            return state
        parts = (link.restored(step, previous[link.span], state[link.span]) for link in self.links)
        return [y for part in parts for y in part]

    @contextmanager
    def inexact_solves(self) -> Iterator[None]:
        """Let iterative solvers stop early, for a result that is not kept."""
        solvers = [jacobian.solver for jacobian in self.jacobians()]
        try:
            for solver in solvers:
                solver.is_inexact = True
            yield
        finally:
            for solver in solvers:
                solver.is_inexact = False
