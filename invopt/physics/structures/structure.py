"""What networks, trusses and elastic bodies share: the equation M a + C v + K u = loads.

A subclass gives the integrands of the mass, the damping and the stiffness. The four kinds of model
and the energies are all made from those three.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from invopt import (
    Dirichlet,
    Domain,
    Dynamic,
    Harmonic,
    InputError,
    MappedField,
    Modal,
    PointLoads,
    Shape,
    Steady,
)
from invopt.physics.structures.coefficients import scalar, vector

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

type Load = ufl.Form | PointLoads


class Structure(ABC):
    """A linear structure, from which `static`, `dynamic`, `modal` and `harmonic` make models.

    Attributes:
        u, v, a: The displacement, the velocity and the acceleration, on the space `V`.
        w: The test function. A load of your own is its virtual work, a form that holds `w`.
        t: The time, for loads and supports.
        mesh, dx: The mesh, and the measure on it.
    """

    def __init__(self, domain: Domain, V: fem.FunctionSpace) -> None:
        self.mesh, self.dx, self.V = domain.mesh, domain.dx, V
        self.u = fem.Function(V, name="displacement")
        self.v = fem.Function(V, name="velocity")
        self.a = fem.Function(V, name="acceleration")
        self.w, self.t = ufl.TestFunction(V), fem.Constant(self.mesh, 0.0)

    @abstractmethod
    def _mass(self, a: Expr, w: Expr) -> Expr:
        """The integrand of w . M a."""

    @abstractmethod
    def _damping(self, v: Expr, w: Expr) -> Expr:
        """The integrand of w . C v."""

    @abstractmethod
    def _stiffness(self, u: Expr, w: Expr) -> Expr:
        """The integrand of w . K u."""

    @property
    def residual(self) -> ufl.Form:
        """w . (M a + C v + K u), for a model that you put together yourself."""
        w = self.w
        forces = self._mass(self.a, w) + self._damping(self.v, w) + self._stiffness(self.u, w)
        return forces * self.dx

    @property
    def kinetic_energy(self) -> ufl.Form:
        """The kinetic energy v . M v / 2, as a form."""
        return 0.5 * self._mass(self.v, self.v) * self.dx

    @property
    def strain_energy(self) -> ufl.Form:
        """The strain energy u . K u / 2, as a form."""
        return 0.5 * self._stiffness(self.u, self.u) * self.dx

    @property
    def damping_power(self) -> ufl.Form:
        """v . C v, the rate at which damping takes energy away."""
        return self._damping(self.v, self.v) * self.dx

    def weight(self, acceleration: Any) -> ufl.Form:
        """The load M g of a uniform acceleration, such as gravity.

        Args:
            acceleration: The vector g, or a scalar for a network. For an earthquake, give minus
                the ground's acceleration. The motion is then relative to the ground.
        """
        return self._mass(self._uniform(acceleration, "The acceleration"), self.w) * self.dx

    def static(
        self,
        *,
        loads: Sequence[Load] = (),
        supports: Sequence[Dirichlet] = (),
        petsc_options: Mapping[str, Any] | None = None,
        shape: Shape | None = None,
    ) -> Steady:
        """The static model K u = loads.

        Args:
            loads: What `force`, `weight` and `traction` return, `PointLoads`, or forms with the
                test function `w`.
            supports: What `support` returns, or other Dirichlet conditions on `V`.
            petsc_options: Options for PETSc's solvers.
            shape: A `Shape`, if the mesh moves with shape parameters.
        """
        F, point_loads = with_loads(self._stiffness(self.u, self.w) * self.dx, loads)
        model = Steady(
            F, self.u, bcs=supports, loads=point_loads, petsc_options=petsc_options, shape=shape
        )
        if depends_on(_parts(F, model.loads, model.bcs), [self.t, self.v, self.a], tables=True):
            raise InputError("A static model has no time, velocity or acceleration. Use `dynamic`.")
        return model

    def dynamic(
        self,
        times: ArrayLike,
        *,
        loads: Sequence[Load] = (),
        supports: Sequence[Dirichlet] = (),
        initial: Any = 0,
        initial_velocity: Any = 0,
        beta: float = 0.25,
        gamma: float = 0.5,
        spectral_radius: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        shape: Shape | None = None,
    ) -> Dynamic:
        """The model M a + C v + K u = loads, stepped in time by Newmark's method.

        Args:
            times: The start, and the end of each step.
            loads: What `force`, `weight` and `traction` return, `PointLoads`, or forms with the
                test function `w`. They may vary with this structure's `t`.
            supports: What `support` returns, or other Dirichlet conditions on `V`.
            initial, initial_velocity: The displacement and the velocity at the start, given as
                for `invopt.Dynamic`.
            beta, gamma: Newmark's constants. The defaults are stable for any step, and add no
                damping.
            spectral_radius: Chooses the generalised-alpha method, which damps high frequencies.
                It is the share of such a vibration that is left after a step, from 0 to 1.
            petsc_options: Options for PETSc's solvers.
            shape: A `Shape`, if the mesh moves with shape parameters.
        """
        F, point_loads = with_loads(self.residual, loads)
        return Dynamic(
            *(F, self.u, self.v, self.a),
            times=times,
            t=self.t,
            initial=initial,
            initial_velocity=initial_velocity,
            beta=beta,
            gamma=gamma,
            spectral_radius=spectral_radius,
            bcs=supports,
            loads=point_loads,
            petsc_options=petsc_options,
            shape=shape,
        )

    def modal(
        self,
        modes: int,
        *,
        loads: Sequence[Load] = (),
        supports: Sequence[Dirichlet] = (),
        petsc_options: Mapping[str, Any] | None = None,
        shape: Shape | None = None,
    ) -> Modal:
        """The model of the undamped natural frequencies and modes, K u = (2 pi f)^2 M u.

        Args:
            modes: How many of the lowest to find. Rigid-body modes count.
            loads: Loads that depend on `u` or `a` add springs and masses. Others play no part.
            supports: What `support` returns, or other Dirichlet conditions on `V`.
            petsc_options: Options for PETSc's solvers.
            shape: A `Shape`, if the mesh moves with shape parameters.
        """
        F, _ = with_loads(self.residual, loads)
        K, M = (expand_derivatives(ufl.derivative(F, y, self.u)) for y in (self.u, self.a))
        if depends_on([K, M], [self.t, self.v, self.a], tables=True):
            raise InputError("For modes, the stiffness and the mass must be linear and constant.")
        if is_zero(K):  # masses without any spring
            K = fem.Constant(self.mesh, 0.0) * M
        options: dict[str, Any] = {"bcs": supports, "petsc_options": petsc_options, "shape": shape}
        return Modal(K, M, self.u, modes=modes, **options)

    def harmonic(
        self,
        frequencies: ArrayLike,
        *,
        loads: Sequence[Load] = (),
        supports: Sequence[Dirichlet] = (),
        shape: Shape | None = None,
    ) -> Harmonic:
        """The model of the steady response to loads and supports that vary as cos(2 pi f t).

        Args:
            frequencies: The values of f, in Hz.
            loads, supports: As for `dynamic`, but their values are amplitudes.
            shape: A `Shape`, if the mesh moves with shape parameters.
        """
        F, point_loads = with_loads(self.residual, loads)
        conditions: dict[str, Any] = {"bcs": supports, "loads": point_loads, "shape": shape}
        model = Harmonic(F, self.u, self.v, self.a, frequencies=frequencies, **conditions)
        if depends_on(_parts(F, point_loads, model.bcs), [self.t], tables=True):
            raise InputError("A harmonic model has no time. Give the loads' amplitudes alone.")
        return model

    def _uniform(self, value: Any, what: str) -> Expr:
        """One vector for the whole structure, with the shape of `u`."""
        return vector(value, len(self.u), what)


class Solid(Structure):
    """A truss or a body: a structure in space, with supports and Rayleigh damping."""

    def __init__(self, domain: Domain, degree: int, mass_damping: Expr, stiffness_damping: Expr):
        shape = (domain.mesh.geometry.dim,)
        super().__init__(domain, fem.functionspace(domain.mesh, ("Lagrange", degree, shape)))
        self._rayleigh = mass_damping, stiffness_damping

    def _damping(self, v: Expr, w: Expr) -> Expr:
        return self._rayleigh[0] * self._mass(v, w) + self._rayleigh[1] * self._stiffness(v, w)

    def _support(self, facets: ArrayLike, direction: str | None, displacement: Any) -> Dirichlet:
        axes = list("xyz"[: len(self.u)])
        if direction in axes:
            value = scalar(displacement, f"The displacement in {direction}")
            return Dirichlet(self.V.sub(axes.index(direction)), value, facets)
        if direction is not None:
            raise InputError(f"A support's direction is one of {axes}, or None for all of them.")
        if np.isscalar(displacement) and displacement == 0:
            return Dirichlet(self.V, 0, facets)
        return Dirichlet(self.V, self._uniform(displacement, "The displacement"), facets)


def with_loads(F: ufl.Form, loads: Sequence[Load]) -> tuple[ufl.Form, list[PointLoads]]:
    """The residual less the loads that are forms, and the other loads."""
    listed = list(loads) if isinstance(loads, Sequence) else [loads]
    for load in listed:
        if not isinstance(load, ufl.Form | PointLoads):
            raise InputError(
                "`loads` takes a list of what the structure's `force` and `weight` return, of "
                f"PointLoads, or of forms, but holds a {type(load).__name__}."
            )
        if isinstance(load, ufl.Form) and not is_zero(load):
            F = F - load
    return F, [load for load in listed if isinstance(load, PointLoads)]


def _parts(F: ufl.Form, loads: Sequence[PointLoads], supports: Sequence[Dirichlet]) -> list[Any]:
    return [
        F,
        *(e for load in loads for e in load.expressions),
        *(support.value for support in supports),
    ]


def depends_on(
    parts: Sequence[Expr | ufl.Form], symbols: Sequence[Any], *, tables: bool = False
) -> bool:
    """Whether any of some forms or expressions contains one of the symbols.

    With `tables`, a tabulated history counts too, since it depends on the time without naming it.
    """
    forms = [part for part in parts if isinstance(part, ufl.Form)]
    integrands = [integral.integrand() for form in forms for integral in form.integrals()]
    expressions = [*integrands, *(part for part in parts if isinstance(part, Expr))]
    held = {terminal for part in expressions for terminal in traverse_unique_terminals(part)}
    is_tabulated = any(isinstance(f, MappedField) and f.rate({}) is not None for f in held)
    return not held.isdisjoint(symbols) or (tables and is_tabulated)


def is_zero(form: ufl.Form) -> bool:
    """Whether a form is zero. UFL drops the test function from such a load."""
    return all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())
