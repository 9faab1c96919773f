"""Masses, springs and dashpots. Their displacements are one vector on a mesh of a single cell."""

from collections.abc import Sequence
from typing import Any

from invopt import Domain, InputError, interval
from invopt.physics.structures.coefficients import check_range, entries, index, scalar
from invopt.physics.structures.structure import Structure

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from ufl.core.expr import Expr

type Link = tuple[int | str, int | str, Any]
type _Checked = list[tuple[int | None, int | None, Expr]]


def point() -> Mesh:
    """The mesh for a model without extent, which is a `Network` or a `MaterialPoint`.

    Make the parameters of such a model, and of a `Truss`, on it. It is the interval from 0 to 1 as
    one cell, so its sensors lie at 0.5. Every rank holds all of it.
    """
    return interval(1, 1, comm=MPI.COMM_SELF).mesh


class Network(Structure):
    """Masses that move along one axis, joined by springs and dashpots.

    `u[i]` is the displacement of mass i, and `expression * dx` is the expression itself as a form.
    Every value may be a number, a Parameter or an expression of parameters.

    Args:
        masses: One value for each mass.
        springs: Rows (end, other end, stiffness). An end is the index of a mass, or "ground".
        dashpots: Rows (end, other end, damping coefficient).

    Attributes:
        u, v, a: The displacement, the velocity and the acceleration, on the space `V`.
        w: The test function. A load of your own is its virtual work, a form with `w`.
        t: The time, for loads and supports that vary.
        mesh, dx: The mesh, and the measure on it.

    Example:
        >>> from invopt import physics
        >>> springs = [("ground", 0, 1.2e7), (0, 1, 1e7)]
        >>> model = physics.Network([2e4, 2e4], springs=springs).modal(2)
        >>> _ = model.solve()
        >>> model.frequencies.round(1)
        array([2.3, 5.9])
    """

    def __init__(
        self, masses: Any, *, springs: Sequence[Link] = (), dashpots: Sequence[Link] = ()
    ) -> None:
        listed = entries(masses)
        if not listed:
            raise InputError("`masses` is a list with one value for each mass, such as [10, 1].")
        self._masses = [scalar(mass, f"Mass {i}") for i, mass in enumerate(listed)]
        check_range(masses, "A mass")
        self._springs = _links(springs, "springs", len(listed))
        self._dashpots = _links(dashpots, "dashpots", len(listed))
        mesh = point()
        super().__init__(Domain(mesh), fem.functionspace(mesh, ("DG", 0, (len(listed),))))

    def force(self, mass: int, value: Any) -> ufl.Form:
        """A load on one mass, for the `loads` of a model.

        Args:
            mass: The index of the mass, from 0.
            value: The force. It may depend on `t`, and on `u` or `v` for a nonlinear link.
        """
        which = index(mass, len(self._masses), "mass", "A force")
        return scalar(value, "The force") * self.w[which] * self.dx

    def _uniform(self, value: Any, what: str) -> Expr:
        return ufl.as_vector([scalar(value, what)] * len(self._masses))

    def _mass(self, a: Expr, w: Expr) -> Expr:
        return sum(mass * a[i] * w[i] for i, mass in enumerate(self._masses))

    def _damping(self, v: Expr, w: Expr) -> Expr:
        return _work(self._dashpots, v, w)

    def _stiffness(self, u: Expr, w: Expr) -> Expr:
        return _work(self._springs, u, w)


def _work(links: _Checked, motion: Expr, w: Expr) -> Expr:
    def across(values: Expr, first: int | None, second: int | None) -> Expr:
        return (0 if second is None else values[second]) - (0 if first is None else values[first])

    terms = (value * across(motion, i, j) * across(w, i, j) for i, j, value in links)
    return sum(terms, ufl.as_ufl(0))


def _links(rows: Sequence[Link], argument: str, count: int) -> _Checked:
    listed, checked = entries(rows), []
    for number, row in enumerate([rows] if listed is None else listed):
        what = f"Row {number} of `{argument}`"
        if not isinstance(row, list | tuple) or len(row) != 3:
            raise InputError(
                f"{what} must be (end, other end, value), as in {argument}=[('ground', 0, 10.0)]."
            )
        first, second = (
            None
            if isinstance(end, str) and end == "ground"
            else index(end, count, "mass", f"{what}, whose ends are masses or 'ground',")
            for end in row[:2]
        )
        if first == second:
            raise InputError(f"{what} has both its ends at {row[0]!r}.")
        checked.append(
            (first, second, scalar(row[2], f"The value in row {number} of `{argument}`"))
        )
    return checked
