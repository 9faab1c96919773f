"""Isotropic linear elasticity, in the plane or in space."""

from collections.abc import Mapping
from typing import Any, Literal

from invopt import Dirichlet, Domain, InputError, PointLoads, by_region
from invopt.physics.structures.coefficients import ZERO_TOO, check_range, scalar
from invopt.physics.structures.structure import Solid

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.core.expr import Expr


class ElasticBody(Solid):
    """An isotropic, linear elastic body in 2-D or 3-D, with Rayleigh damping.

    Each property is a number, a Parameter (a field too) or an expression, or a dictionary that
    gives one of these for each region.

    Args:
        domain: The mesh, with the names of its regions and boundaries.
        E, nu, density: Young's modulus, Poisson's ratio, and the mass per volume.
        mass_damping, stiffness_damping: Rayleigh's factors of M and of K in the damping matrix.
        plane: "stress" for a thin plate, or "strain" for a long body. A 2-D mesh needs one.
        thickness: That of a 2-D body. Without it, forces and energies are per unit of thickness.
        degree: The degree of the elements. Those of degree 1 are too stiff in bending.

    Attributes:
        strain, stress: Expressions of `u`, 2 x 2 in the plane. The stress leaves out the damping.
        u, v, a: The displacement, the velocity and the acceleration, on the space `V`.
        w: The test function. A load of your own is its virtual work, a form with `w`.
        t: The time, for loads and supports that vary.
        mesh, dx: The mesh, and the measure on it.

    Example:
        >>> from invopt import physics
        >>> strip = invopt.rectangle((0.3, 0.01), (30, 2), cell="quadrilateral")
        >>> body = physics.ElasticBody(strip, E=205e9, nu=0.3, density=7850, plane="stress")
        >>> model = body.modal(2, supports=[body.support("left")])
        >>> _ = model.solve()
        >>> model.frequencies.round()
        array([ 92., 572.])
    """

    def __init__(
        self,
        domain: Domain | Mesh,
        *,
        E: Any,
        nu: Any,
        density: Any,
        mass_damping: Any = 0.0,
        stiffness_damping: Any = 0.0,
        plane: Literal["stress", "strain"] | None = None,
        thickness: Any = None,
        degree: int = 2,
    ) -> None:
        self._domain = domain = domain if isinstance(domain, Domain) else Domain(domain)
        _check_dimension(domain.mesh, plane, thickness)
        if not isinstance(degree, int) or degree < 1:
            raise InputError(f"The degree of the elements is 1, 2 or more, but not {degree!r}.")
        E = _property(domain, E, "`E`", (0, np.inf))
        incompressible = np.nextafter(0.5, 1) if plane == "stress" else 0.5
        nu = _property(domain, nu, "`nu`", (-1, incompressible))
        self._density = _property(domain, density, "`density`", (ZERO_TOO, np.inf))
        thickness = 1.0 if thickness is None else thickness
        self._thickness = _property(domain, thickness, "`thickness`", (0, np.inf))
        self._shear = E / (2 * (1 + nu))
        self._lame = E * nu / ((1 + nu) * (1 - (1 if plane == "stress" else 2) * nu))
        mass_damping = _property(domain, mass_damping, "`mass_damping`")
        stiffness_damping = _property(domain, stiffness_damping, "`stiffness_damping`")
        super().__init__(domain, degree, mass_damping, stiffness_damping)
        self.strain, self.stress = ufl.sym(ufl.grad(self.u)), self._stress(self.u)

    def force(self, point: ArrayLike, value: Any) -> PointLoads:
        """A load at one point, for the `loads` of a model.

        Args:
            point: Its coordinates. It need not be a node, and may move with `t`.
            value: The force, with a component for each direction. It may depend on `t`, but not
                on the motion.
        """
        return PointLoads(self.V, point, self._uniform(value, "The force"))

    def traction(self, boundary: str | int, value: Any) -> ufl.Form:
        """A load that is spread over a boundary, for the `loads` of a model.

        Args:
            boundary: The boundary's name or tag.
            value: The force per area, with a component for each direction. It may depend on `t`
                and on the position.
        """
        work = ufl.dot(self._uniform(value, "The traction"), self.w)
        return self._thickness * work * self._domain.ds(boundary)

    def support(
        self, boundary: str | int, direction: str | None = None, *, displacement: Any = 0
    ) -> Dirichlet:
        """A support of a boundary, for the `supports` of a model.

        Args:
            boundary: The boundary's name or tag.
            direction: "x", "y" or "z". By default all directions are held.
            displacement: Moves the support, and may depend on `t`. It is a scalar if there is a
                direction, and otherwise a vector.
        """
        return self._support(self._domain.boundary(boundary), direction, displacement)

    def _stress(self, u: Expr) -> Expr:
        identity = ufl.Identity(len(u))
        return 2 * self._shear * ufl.sym(ufl.grad(u)) + self._lame * ufl.div(u) * identity

    def _mass(self, a: Expr, w: Expr) -> Expr:
        return self._thickness * self._density * ufl.dot(a, w)

    def _stiffness(self, u: Expr, w: Expr) -> Expr:
        return self._thickness * ufl.inner(self._stress(u), ufl.grad(w))


def _check_dimension(mesh: Mesh, plane: object, thickness: object) -> None:
    dimension = mesh.topology.dim
    if dimension == 1 or dimension != mesh.geometry.dim:
        raise InputError("An elastic body needs a flat 2-D mesh or a 3-D one. For bars, use Truss.")
    if dimension == 2 and plane not in ("stress", "strain"):
        raise InputError(
            "A 2-D body needs plane='stress' (a thin plate) or plane='strain' (a long body)."
        )
    if dimension == 3 and (plane is not None or thickness is not None):
        raise InputError("A 3-D body takes neither `plane` nor `thickness`.")


def _property(
    domain: Domain, value: Any, what: str, limits: tuple[float, float] | None = None
) -> Expr:
    if not isinstance(value, Mapping):
        expression = scalar(value, what)
        if limits:
            check_range(value, what, *limits)
        return expression
    is_inside = by_region(domain, list(value), np.eye(len(value)))
    return sum(
        is_inside[i] * _property(domain, part, f"{what} of {name!r}", limits)
        for i, (name, part) in enumerate(value.items())
    )
