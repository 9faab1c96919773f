"""Natural frequencies and mode shapes, and their derivatives.

A mode solves K x = lambda M x with x' M x = 1, and has the frequency sqrt(lambda) / (2 pi). A
single eigenvalue changes by x' (dK - lambda dM) x. A repeated one has no derivative, but the
subspace of its modes does. So modes are differentiated in groups (`Subspace`), as roots of an
equation, which algebra/implicit.py then takes to second order.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Literal

from invopt.algebra import symbolic
from invopt.algebra.eigen import Eigenproblem, Modes
from invopt.algebra.graph import Graph, Motion
from invopt.algebra.operators import Direction, Operator
from invopt.algebra.stages import Analytic, Stage
from invopt.algebra.vibration import Vibration
from invopt.errors import InputError
from invopt.models.model import Model
from invopt.models.residual_checks import listed_states
from invopt.models.schemes import Conditions, Fields, Residual
from invopt.models.vibrating import Vibrating
from invopt.ranks import total

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

# A change of the parameters by their own size splits a repeated eigenvalue if it parts the copies
# by this share of it. Less is what an iterative solver or an unsymmetric mesh leaves.
_SPLIT = 1e-6

type Splitting = Literal["crossing", "cone"]
"""How the parameters split a repeated eigenvalue. `Spectrum.adapt` explains the two ways."""


class Modal(Vibrating["Spectrum"]):
    """The natural frequencies f and mode shapes u of an undamped model: K u = (2 pi f)^2 M u.

    `solve()` leaves the lowest mode in `u`, and `steps()` yields each frequency while `u` holds
    its mode. Modes have a modal mass of one, and either sign. `ModalMisfit` compares them with
    measured ones, for model updating.

    K may read the state of a steady model, such as a prestress. Once both have been listed in a
    `Problem`, solving this one first solves that one again if its inputs have changed.

    Args:
        K: The stiffness, as a form that is linear in `u` and has a test function, like a residual.
        M: The mass, likewise. Both are symmetric. Some fields may have no mass: in a list of
            forms, write None for them.
        u: The function in those forms, or a list of several as for `Steady`.
        modes: How many of the lowest to find. Rigid-body modes count, and have the frequency zero.
        bcs: The supports, which stand still whatever their values, and periodic conditions.
        entity_maps: For each submesh in the forms, the map that `create_submesh` returned.
        petsc_options: Options for the linear solver (`ksp_`, `pc_`) and for SLEPc (`eps_`).
        shape: Makes the mesh move with shape parameters.

    Example:
        A steel rod of 1 m, fixed at one end, vibrates along its axis.

        >>> from dolfinx import fem
        >>> from ufl import TestFunction
        >>> rod = invopt.interval(1.0, 20)
        >>> V = fem.functionspace(rod.mesh, ("Lagrange", 2))
        >>> u, v = fem.Function(V), TestFunction(V)
        >>> K, M = 200e9 * u.dx(0) * v.dx(0) * rod.dx, 8000 * u * v * rod.dx
        >>> fixed = invopt.Dirichlet(V, 0, rod.boundary("left"))
        >>> model = invopt.Modal(K, M, u, modes=2, bcs=[fixed])
        >>> model.solve()
        >>> print(model.frequencies.round())
        [1250. 3750.]
    """

    def __init__(
        self,
        K: Residual,
        M: Residual,
        u: Fields,
        *,
        modes: int,
        bcs: Conditions = (),
        entity_maps: Sequence[EntityMap] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        shape: Motion | None = None,
    ) -> None:
        if isinstance(modes, bool) or not isinstance(modes, Integral) or modes < 1:
            raise InputError(f"`modes` is how many modes to find, 1 or more, and not {modes!r}.")
        fields = listed_states([u])[1]
        rates = {y: fem.Function(y.function_space, name=y.name) for y in fields}
        mesh, states, width = listed_states([fields, list(rates.values())])
        stiffness, mass = _forms(K, "K"), _forms(M, "M")
        if len(stiffness) != len(mass):
            raise InputError("Give K and M alike: each as one form, or with one for each state.")
        sums = [k + symbolic.substituted(m, rates) for k, m in zip(stiffness, mass, strict=True)]
        residual = sums if isinstance(K, list | tuple) else sums[0]
        whole = Model(
            mesh, residual, states, bcs, shape=shape, width=width, entity_maps=entity_maps
        )
        super().__init__(whole, petsc_options)
        self.modes: int = int(modes)
        self.u: fem.Function = fields[0]
        self._frequencies: np.ndarray | None = None
        for name, forms in (("K", stiffness), ("M", mass)):
            self.check_proportional(ufl.Form([i for f in forms for i in f.integrals()]), name)

    @property
    def frequencies(self) -> np.ndarray:
        """The natural frequencies in Hz, ascending, from the last solve of it or of its problem."""
        if self._frequencies is None:
            raise InputError("The model has no frequencies yet. Call its solve() first.")
        return self._frequencies

    def solve(self) -> None:
        """Find the modes at the parameters' present values, and leave the lowest in `u`."""
        next(self.steps())

    def steps(self) -> Iterator[float]:
        """Solve, and yield each frequency while `u` holds its mode."""
        spectrum = self._solved()[1]
        for frequency, shape in zip(self.frequencies, spectrum.shapes(self.modes), strict=True):
            self._load(shape, self.whole.fields)
            yield float(frequency)

    def mode_shapes(self, points: ArrayLike | None = None, expression: Any = None) -> np.ndarray:
        """Solve, and read each mode shape at some points.

        Args:
            points: One row of coordinates for each point. A network needs none.
            expression: What to read, such as a strain. It must be linear in the states. The default
                is `u`, or the first of several.

        Returns:
            An array over modes, points and components, on every rank.
        """
        expression, where, shape = self.sensors(
            self.u if expression is None else expression, points
        )
        self.check_proportional(expression, "The expression")
        graph, spectrum = self._solved()
        reading = spectrum.reading(graph, expression, where)
        self._refresh(graph)
        return spectrum.read(reading, int(np.prod(shape)), self.modes).reshape(self.modes, *shape)

    def shown_states(self) -> list[tuple[str, fem.Function]]:
        shapes = self._solved()[1].shapes(self.modes)
        titles = (f"mode {i} at {f:.5g} Hz" for i, f in enumerate(self.frequencies, start=1))
        return [pair for shown in map(self._shown, shapes, titles) for pair in shown]

    def pick_options(self, options: Mapping[str, Any]) -> list[str]:
        """It has no use for Newton's options, and SLEPc's are its own."""
        self.add_options({name: options[name] for name in options if "snes_" not in name})
        return [name for name in options if "eps_" in name]

    def publish(self, modes: Modes) -> None:
        self._frequencies = modes.frequencies[: self.modes]

    def check_proportional(self, given: Expr | ufl.Form, what: str) -> None:
        """Refuse a form or an expression that is not linear in u, or has a term without it."""
        self.check_linear(given, what)
        zeros = {state: ufl.zero(state.ufl_shape) for state in self.whole.states}
        rest = symbolic.substituted(symbolic.lowered(given), zeros)
        if any(isinstance(node, ufl.Argument) for node in symbolic.nodes(rest)) or (
            isinstance(rest, Expr) and not isinstance(rest, ufl.classes.Zero)
        ):
            raise InputError(f"{what} has a term without u, such as a load. Leave that out.")

    def _new_solver(self, graph: Graph, vibration: Vibration) -> "Spectrum":
        return Spectrum(vibration, self.modes, self.petsc_options or {})

    def _solved(self) -> tuple[Graph, "Spectrum"]:
        self._frequencies = None
        graph, spectrum = self._alone()
        self.publish(spectrum.solution().modes)
        return graph, spectrum


class Spectrum:
    """A Modal model's eigenproblem in one graph, solved again when its inputs have changed.

    Attributes:
        splittings: By group of modes, how the parameters split it. None until `adapt` is called.
    """

    def __init__(self, vibration: Vibration, count: int, options: Mapping[str, Any]) -> None:
        self.vibration, self.count = vibration, count
        self.equations = _Motion().then(vibration.rows([vibration.linear]))
        self.splittings: dict[int, Splitting] | None = None
        self._problem = Eigenproblem(vibration, count, options)

    def solution(self) -> Eigenproblem:
        if not self.vibration.is_solved():
            self.splittings = None
            self._problem.solve()
            self.vibration.mark_solved()
        return self._problem

    def shapes(self, count: int) -> np.ndarray:
        return np.array([self.vibration.spread(x) for x in self.solution().modes.vectors[:count]])

    def reading(self, graph: Graph, expression: Any, points: np.ndarray | None) -> Operator:
        return self.vibration.reading(graph, self.vibration.whole(expression), points)

    def read(self, reading: Operator, size: int, count: int) -> np.ndarray:
        """A row of readings for each of the first modes."""
        return self.at_sensors(reading, size).value(self.subspace(np.arange(count)).z)

    def at_sensors(self, reading: Operator, size: int) -> Stage:
        return _Motion().then(self.vibration.rows([reading], size))

    def subspace(self, members: np.ndarray, *, moves_shapes: bool = True) -> "Subspace":
        return Subspace(self.vibration, self.solution(), self.equations, members, moves_shapes)

    def adapt(
        self,
        probes: Callable[[], list[Direction]],
        preferred: Callable[[np.ndarray], np.ndarray | None],
    ) -> None:
        """Choose the shapes of each repeated frequency, which may be any basis of their subspace.

        The best are those into which a change of the parameters splits it: the eigenvectors of the
        change of its eigenvalues. At a crossing these are the same for every change, and the modes
        pass through smoothly. At a cone they depend on the direction of the change.

        Args:
            probes: Gives two random changes of the parameters, which tell the two cases apart.
            preferred: May give other combinations of a cone's modes, in columns.
        """
        problem = self.solution()
        if self.splittings is not None:
            return
        modes, splittings = problem.modes, dict[int, Splitting]()
        for group, members in _repeated(modes, self.count):
            own = self.subspace(members, moves_shapes=False)
            first, second = (own.change_of_eigenvalues(probe) for probe in probes())
            changes, axes = np.linalg.eigh(first)
            least = _SPLIT * modes.values[members[0]] + 100 * modes.noise[members].max()
            if np.ptp(changes) > least:
                is_crossing = abs(np.triu(axes.T @ second @ axes, 1)).max() <= least
                splittings[group] = "crossing" if is_crossing else "cone"
                chosen = None if is_crossing else preferred(members)
                problem.turn(members, (axes if chosen is None else chosen).T)
        self.splittings = splittings


@dataclass(eq=False)
class Subspace:
    """Some modes together, as the root of K X = T M X, where the rows of X span them.

    That root is smooth as long as no mode outside shares an eigenvalue with one inside. A row of z
    holds a row of X and then one of T. A change of X is kept M-orthogonal to X, and outputs must
    not depend on that choice.

    Attributes:
        moves_shapes: Whether the output reads X. Otherwise its derivatives need no solve.
    """

    vibration: Vibration
    problem: Eigenproblem
    equations: Stage
    members: np.ndarray
    moves_shapes: bool

    def __post_init__(self) -> None:
        modes = self.problem.modes
        self._shapes = np.array([self.vibration.spread(x) for x in modes.vectors[self.members]])
        self.z = np.hstack([self._shapes, np.diag(modes.values[self.members])])

    def cancel(self, residual: np.ndarray, *, is_whole: bool = True) -> np.ndarray:
        values = total(self.vibration.comm, residual @ self._shapes.T)
        is_needed = is_whole or self.moves_shapes
        return np.hstack([-self._resolved(residual) if is_needed else 0 * residual, values])

    def cancel_transposed(self, dual: np.ndarray) -> np.ndarray:
        of_shapes, of_values = halves(dual)
        comm = self.vibration.comm
        multiplier = total(comm, of_values) @ self._shapes
        if total(comm, np.array(np.count_nonzero(of_shapes))):
            return multiplier - self._resolved(of_shapes)
        return multiplier

    def change_of_eigenvalues(self, direction: Direction) -> np.ndarray:
        residual = self.equations.push(self.z, (direction, np.zeros_like(self.z)))
        return halves(self.cancel(residual, is_whole=False))[1]

    def _resolved(self, duals: np.ndarray) -> np.ndarray:
        vibration = self.vibration
        loads = (vibration.layout.free_part(dual, vibration.held) for dual in duals)
        owned = map(partial(self.problem.resolve, apart=self.members), loads, self.members)
        return np.array([vibration.spread(x) for x in owned])


class _Motion(Analytic):
    """From X and T to the displacements X and the accelerations -T X."""

    def of(self, z: np.ndarray) -> np.ndarray:
        X, T = halves(z)
        return np.hstack([X, -T @ X])

    def slope(self, z: np.ndarray, change: np.ndarray) -> np.ndarray:
        (X, T), (dX, dT) = halves(z), halves(change)
        return np.hstack([dX, -T @ dX - dT @ X])

    def transposed(self, z: np.ndarray, weight: np.ndarray) -> np.ndarray:
        (X, T), (on_u, on_a) = halves(z), np.hsplit(weight, 2)
        return np.hstack([on_u - T.T @ on_a, -on_a @ X.T])


def halves(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The X and the T of a subspace."""
    return z[:, : -len(z)], z[:, -len(z) :]


def _forms(given: Any, name: str) -> list[ufl.Form]:
    """Each with its own quadrature rule, which it would lose in a sum."""
    forms = list(given) if isinstance(given, list | tuple) else [given]
    forms = [ufl.Form([]) if form is None else form for form in forms]
    if not all(isinstance(form, ufl.Form) for form in forms):
        raise InputError(f"{name} must be a UFL form, with a measure such as dx in each term.")
    return [form if form.empty() else symbolic.with_fixed_quadrature(form) for form in forms]


def _repeated(modes: Modes, count: int) -> Iterator[tuple[int, np.ndarray]]:
    for group in np.unique(modes.groups[modes.rigid : count]).tolist():
        if len(members := np.flatnonzero(modes.groups == group)) > 1:
            yield group, members
