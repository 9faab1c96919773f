"""The steady response of a linear model to harmonic loads, which is its frequency response.

With u = Re(x exp(i omega t)), the residual K u + C v + M a - b becomes
(K + i omega C - omega^2 M) x = b. PETSc and the forms are real here, so the real and imaginary
parts of x go through them as two rows of an array.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from invopt.algebra.graph import Graph, Motion
from invopt.algebra.harmonic import HarmonicSystem
from invopt.algebra.layout import Tying
from invopt.algebra.nodal import nodal_operator
from invopt.algebra.operators import Combination, Identity, Operator
from invopt.algebra.stages import Analytic, Rows, Stage
from invopt.algebra.vibration import Vibration
from invopt.errors import InputError
from invopt.models.conditions import Dirichlet
from invopt.models.loads import PointLoads
from invopt.models.model import Model
from invopt.models.residual_checks import listed_states
from invopt.models.schemes import Conditions, Fields, Rates, Residual
from invopt.models.vibrating import Vibrating
from invopt.ranks import total
from invopt.reals import real_array

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import ArrayLike


class Harmonic(Vibrating["Responses"]):
    """The frequency response of a linear model F(u, v, a) = 0 to loads that vary as cos(2 pi f t).

    A complex amplitude H stands for `|H| cos(2 pi f t + angle(H))`. `steps()` yields each frequency
    while `u`, `v` and `a` hold the motion at t = 0, and `solve()` leaves the last there.

    Args:
        F: The residual, as for `Dynamic`. Its terms without u, v or a are amplitudes of loads.
        u, v, a: The displacement, the velocity and the acceleration, or a list of each.
        frequencies: The frequencies f of the loads, in Hz.
        bcs: Periodic conditions, and supports. A value is the amplitude with which one is shaken.
        loads: The amplitudes of point loads.
        entity_maps: For each submesh in the residual, the map that `create_submesh` returned.
        shape: Makes the mesh move with shape parameters.

    Example:
        The end of a steel rod is shaken by 1 mm. At 2/3 of the first resonance, the tip doubles it.

        >>> from dolfinx import fem
        >>> from ufl import TestFunction
        >>> rod = invopt.interval(1.0, 20)
        >>> V = fem.functionspace(rod.mesh, ("Lagrange", 2))
        >>> u, v, a, w = fem.Function(V), fem.Function(V), fem.Function(V), TestFunction(V)
        >>> F = (8000 * a * w + 200e9 * u.dx(0) * w.dx(0)) * rod.dx
        >>> shaker = invopt.Dirichlet(V, 1e-3, rod.boundary("left"))
        >>> model = invopt.Harmonic(F, u, v, a, frequencies=[0, 2500 / 3], bcs=[shaker])
        >>> print(abs(model.response(u, [1.0])).ravel().round(6))
        [0.001 0.002]
    """

    def __init__(
        self,
        F: Residual,
        u: Fields,
        v: Rates,
        a: Rates,
        *,
        frequencies: ArrayLike,
        bcs: Conditions = (),
        loads: Sequence[PointLoads] = (),
        entity_maps: Sequence[EntityMap] | None = None,
        shape: Motion | None = None,
    ) -> None:
        mesh, states, width = listed_states([u, v, a])
        whole = Model(
            mesh, F, states, bcs, loads, shape=shape, width=width, entity_maps=entity_maps
        )
        super().__init__(whole, None)
        self.check_linear(whole.residual, "The model")
        self.frequencies = values = np.atleast_1d(real_array(frequencies, "`frequencies`"))
        if values.ndim > 1 or not (values.size and np.isfinite(values).all() and values.min() >= 0):
            raise InputError("`frequencies` takes a list of finite numbers, none below zero.")
        values.flags.writeable = False

    def response(self, expression: Any, points: ArrayLike | None = None) -> np.ndarray:
        """Solve, and read the complex amplitude of an expression at each frequency.

        Args:
            expression: Linear in `u`, `v` and `a`, or a scalar form such as a reaction. A term
                without them is an amplitude in phase with the loads, like a shaken ground's.
            points: One row of coordinates for each point. A network and a form need none.

        Returns:
            A complex array over frequencies, points and components, on every rank.
        """
        expression, where, shape = self.sensors(expression, points)
        graph, responses = self._alone()
        reading = responses.reading(graph, expression, where, int(np.prod(shape)))
        self._refresh(graph)
        parts = np.array([root.motion.then(reading).value(root.z) for root in responses.solution()])
        return (parts[:, 0] + 1j * parts[:, 1]).reshape(-1, *shape)

    def steps(self) -> Iterator[float]:
        """Solve, and yield each frequency while the functions hold the motion at t = 0."""
        for frequency, root in zip(self.frequencies, self._alone()[1].solution(), strict=True):
            self._load(root.motion.value(root.z)[0], self.whole.states)
            yield float(frequency)

    def reaction(self, condition: Dirichlet) -> ufl.Form:
        """The force that a support applies, as a form for `response` or `ResponseMisfit`.

        Args:
            condition: One of the model's Dirichlet conditions, on a single component.
        """
        return self.whole.reaction(condition)

    def shown_states(self) -> list[tuple[str, fem.Function]]:
        roots = self._alone()[1].solution()
        peak = int(np.argmax(total(self.mesh.comm, np.array([np.sum(r.z**2) for r in roots]))))
        parts = np.hsplit(roots[peak].motion.value(roots[peak].z), 3)[0]
        titles = (
            f"{part} part at {self.frequencies[peak]:.5g} Hz" for part in ("real", "imaginary")
        )
        return [pair for shown in map(self._shown, parts, titles) for pair in shown]

    def _new_solver(self, graph: Graph, vibration: Vibration) -> "Responses":
        if self.petsc_options:
            raise InputError("A Harmonic model is always factorised, and takes no PETSc options.")
        return Responses(graph, vibration, self.whole, self.frequencies)


class Responses:
    """A Harmonic model's equations in one graph, solved again when their inputs have changed.

    Each stage has a row for the real part and one for the imaginary part. Loads act on the first.
    """

    def __init__(
        self, graph: Graph, vibration: Vibration, model: Model, frequencies: np.ndarray
    ) -> None:
        self.vibration, self._frequencies, layout = vibration, frequencies, vibration.layout
        forms = graph.blocks(map(vibration.whole, model.equations()))
        loads = [(model.field_of(load), Combination([load.part(graph)])) for load in model.loads]
        loaded = layout.joined([*forms, *loads])
        self._residual = vibration.rows([loaded, vibration.linear])
        values = []
        for field, (space, ties) in enumerate(zip(layout.spaces, layout.ties, strict=True)):
            given = nodal_operator(graph, space, model.prescribed(field))
            values.append((field, Combination([(given, Tying(space, ties) if ties else None)])))
        shaking, u = layout.joined(values), Identity(*vibration.inner[: model.width])
        shaken = Combination([(u, None), (shaking, None)])
        self._supports = Rows([shaken, u], u.inputs, vibration.size) if model.bcs else None
        read = dict.fromkeys([*loaded.inputs, *shaking.inputs])
        vibration.inputs = [variable for variable in read if variable not in vibration.inner]
        if any(variable.symbol in model.states for variable in vibration.inputs):
            raise InputError(
                "Point loads and supports are amplitudes, and must not hold the state."
            )
        self._roots: list[Amplitude] = []

    def reading(self, graph: Graph, expression: Any, points: np.ndarray | None, size: int) -> Rows:
        vibration = self.vibration
        parts = vibration.whole(expression), vibration.linear_part(expression)
        operators: list[Operator] = [vibration.reading(graph, part, points) for part in parts]
        return vibration.rows(operators, size)

    def solution(self) -> list["Amplitude"]:
        if not self.vibration.is_solved():
            self._roots = []  # frees the factors first
            system = HarmonicSystem(self.vibration)
            self._roots = [self._solved(system, 2 * np.pi * f) for f in self._frequencies.tolist()]
            self.vibration.mark_solved()
        return self._roots

    def _solved(self, system: HarmonicSystem, omega: float) -> "Amplitude":
        motion = _Rates(omega) if self._supports is None else self._supports.then(_Rates(omega))
        zero = np.zeros((2, self.vibration.size))
        root = Amplitude(self.vibration, system, omega, motion, motion.then(self._residual), zero)
        root.z = root.cancel(root.equations.value(zero), check=True)
        return root


@dataclass(eq=False)
class Amplitude:
    """The root at one frequency. Its z is the displacement, with zero on the held entries.

    Attributes:
        motion: From z to the displacement, the velocity and the acceleration.
    """

    vibration: Vibration
    system: HarmonicSystem
    omega: float
    motion: Stage
    equations: Stage
    z: np.ndarray

    def cancel(
        self, residual: np.ndarray, *, is_whole: bool = True, check: bool = False
    ) -> np.ndarray:
        solution = self.system.solve(self.omega, self._source(residual))
        if check:
            self.system.check(self.omega, solution)
        return self._spread(solution)

    def cancel_transposed(self, dual: np.ndarray) -> np.ndarray:
        return self._spread(self.system.solve(self.omega, self._source(dual), adjoint=True))

    def _source(self, dual: np.ndarray) -> np.ndarray:
        real, imaginary = (self.vibration.layout.free_part(d, self.vibration.held) for d in dual)
        return -real - 1j * imaginary

    def _spread(self, owned: np.ndarray) -> np.ndarray:
        return np.array([self.vibration.spread(part) for part in (owned.real, owned.imag)])


class _Rates(Analytic):
    """From u to u, i omega u and -omega^2 u."""

    def __init__(self, omega: float) -> None:
        turn = np.array([[0.0, -omega], [omega, 0.0]])
        self._factors = np.eye(2), turn, turn @ turn

    def of(self, z: np.ndarray) -> np.ndarray:
        return np.hstack([factor @ z for factor in self._factors])

    def slope(self, z: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self.of(change)

    def transposed(self, z: np.ndarray, weight: np.ndarray) -> np.ndarray:
        parts = weight.reshape(2, 3, -1)
        return np.sum([factor.T @ parts[:, i] for i, factor in enumerate(self._factors)], axis=0)
