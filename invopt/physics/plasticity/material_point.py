"""A material under a prescribed history of strain, as in a test with uniform stress.

The internal variables are the state of a `LoadSteps` model on a single cell, whose time counts the
rows. So a material point has the derivatives and the error bars of any other model.
"""

from collections.abc import Sequence
from typing import Any

from invopt import InputError, LoadSteps, Measurements, PointMisfit, piecewise_linear, simulate
from invopt.physics.plasticity.material import PlasticMaterial
from invopt.physics.plasticity.viscoelasticity import Prony, equations_of
from invopt.reals import real_array

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike


class MaterialPoint(LoadSteps):
    """A model of a test with uniform stress, which needs no mesh of the specimen.

    The material starts unstrained, and takes one step to each row of strain.

    Args:
        mesh: The mesh from `invopt.physics.point()`.
        material: A `PlasticMaterial` or a `prony` series.
        strains: Of shape (n,) for uniaxial stress, (n, 2, 2) for plane stress, or (n, 3, 3).
            Shear components are half the engineering shear.
        restarts: The rows at which another test begins, with an unstrained material.
        times: For a material that depends on the rate, the time of each row since its test began.
            A row at the time of the one before, or a first row at zero, is a sudden strain.

    Attributes:
        stress, strain, plastic_strain: 3 x 3 UFL tensors. The strain includes its stress-free
            components, such as the thinning of a bar.
        accumulated_plastic_strain: A UFL scalar.
        row_times: The model's time at each row. Without restarts these are 1, 2, 3 and so on.

    Example:
        >>> from invopt import physics
        >>> mesh = physics.point()
        >>> Y = invopt.Parameter("Y", mesh, 250e6, scale="log")
        >>> elasticity = physics.isotropic_elasticity(200e9, 0.3)
        >>> steel = physics.PlasticMaterial(elasticity, physics.von_mises, physics.voce(Y))
        >>> test = physics.MaterialPoint(mesh, steel, [0.001, 0.002, 0.003])
        >>> (test.response(test.stress[0, 0]) / 1e6).round()
        array([200., 250., 250.])
        >>> misfit = test.misfit(test.stress[0, 0], [200e6, 299e6, 301e6], sigma=1e6)
        >>> round(invopt.Problem(test, misfit, [Y]).solve().parameters["Y"] / 1e6)
        300
    """

    def __init__(
        self,
        mesh: Mesh,
        material: PlasticMaterial | Prony,
        strains: ArrayLike,
        *,
        restarts: Sequence[int] = (),
        times: ArrayLike | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh) or mesh.comm.size > 1 or len(mesh.geometry.dofmaps[0]) > 1:
            raise InputError("A material point needs the one-cell mesh of invopt.physics.point().")
        tensors = _tensors(strains)
        count, dimension = tensors.shape[:2]
        rows = np.arange(count)
        if np.ndim(restarts) != 1 or not np.isin(restarts, rows).all():
            raise InputError(f"`restarts` lists rows from 0 to {count - 1}, but is {restarts}.")
        # Each test begins with a step of its own that clears the state.
        is_first, flow = np.isin(rows, [0, *restarts]), equations_of(material, dimension)
        self.row_times = rows + np.cumsum(is_first)
        if times is None and flow.is_rate_dependent:
            raise InputError("This material depends on the rate, so give the `times` of the rows.")
        lengths = np.zeros(count) if times is None else _step_lengths(times, is_first)
        steps, t = np.arange(self.row_times[-1] + 1), fem.Constant(mesh, 0.0)
        table = np.zeros((len(steps), dimension**2 + 2))
        table[self.row_times] = np.c_[tensors.reshape(count, -1), np.ones(count), lengths]

        *entries, is_row, dt = piecewise_linear(t, steps, table)
        strain = dict(zip(np.ndindex(dimension, dimension), entries, strict=True))
        space = fem.functionspace(mesh, ("DG", 0, (flow.size,)))
        state, old = fem.Function(space, name="internal variables"), fem.Function(space)
        tests = ufl.TestFunction(space)
        equations = flow.residuals(strain, state, old, dt, rescaled=dimension > 1)
        residual = sum(
            ufl.conditional(ufl.gt(is_row, 0.5), equation, state[i]) * tests[i]
            for i, equation in enumerate(equations)
        )
        super().__init__(residual * ufl.dx(mesh, degree=0), state, old, times=steps, t=t)
        self.stress, self.strain = flow.stress(strain, state), flow.strain(strain, state)
        self.plastic_strain = flow.plastic_strain(state)
        self.accumulated_plastic_strain = flow.accumulated(state)
        self._centre = mesh.geometry.x.mean(axis=0, keepdims=True)[:, : mesh.geometry.dim]

    def response(self, expression: Any) -> np.ndarray:
        """Run the test at the parameters' present values, and return a value for each row.

        Args:
            expression: What to read, such as `point.stress[0, 0]`. It may be a tensor.
        """
        values = simulate(self, expression, self._centre, times=self.row_times).values
        return values.reshape(-1, *ufl.as_tensor(expression).ufl_shape)

    def misfit(
        self, expression: Any, values: ArrayLike, *, sigma: ArrayLike | None = None
    ) -> PointMisfit:
        """The term that fits measurements: half the sum of ((expression - values) / sigma)^2.

        Args:
            expression: What was measured, such as `point.stress[0, 0]`.
            values: The measured value for each row of strain.
            sigma: The standard deviation of their errors: one for all, or one for each.
        """
        table = np.atleast_1d(_flat_rows(values))
        if len(table) != len(self.row_times):
            raise InputError(
                f"There are {len(self.row_times)} rows of strain, but {len(table)} rows of values."
            )
        data = Measurements(self._centre, table, times=self.row_times, sigma=_flat_rows(sigma))
        return PointMisfit(expression, data)


def _flat_rows(rows: Any) -> Any:
    """Measurements take a tensor as a row of its components."""
    return np.reshape(rows, (len(rows), -1)) if np.ndim(rows) > 2 else rows


def _step_lengths(times: ArrayLike, is_first: np.ndarray) -> np.ndarray:
    clock = real_array(times, "The times")
    if clock.shape != is_first.shape:
        raise InputError(
            f"There are {len(is_first)} rows of strain, but times of shape {clock.shape}."
        )
    lengths = np.where(is_first, clock, clock - np.roll(clock, 1))
    if not (is_valid := np.isfinite(lengths) & (lengths >= 0)).all():
        row = np.argmin(is_valid)
        raise InputError(
            f"The times start from zero in each test and never fall, but row {row} has "
            f"{clock[row]:g}. If another test begins there, list that row in `restarts`."
        )
    return lengths


def _tensors(strains: ArrayLike) -> np.ndarray:
    array = real_array(strains, "The strains")
    if array.ndim == 0 or array.size == 0 or array.shape[1:] not in ((), (2, 2), (3, 3)):
        raise InputError(
            f"The strains have shape {array.shape}. Give (n,) for uniaxial stress, (n, 2, 2) for "
            "plane stress or (n, 3, 3)."
        )
    if not np.isfinite(array).all():
        raise InputError(
            f"The strain in row {np.argwhere(~np.isfinite(array))[0, 0]} is not finite."
        )
    array = array.reshape(-1, 1, 1) if array.ndim == 1 else array
    if np.abs(array - array.transpose(0, 2, 1)).max() > 1e-12 * np.abs(array).max():
        raise InputError(
            "The strains must be symmetric tensors, with half the engineering shear on each side."
        )
    return array
