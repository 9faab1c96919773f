"""Simulated measurements, for trying a problem out before there are real ones."""

from collections.abc import Sequence
from typing import Any

from invopt.algebra.expressions import as_expression
from invopt.data.measurements import Measurements
from invopt.errors import InputError
from invopt.models.chain import Chain
from invopt.models.model import Model
from invopt.objectives.misfits import PointMisfit
from invopt.problem import Problem
from invopt.reals import as_points

import numpy as np
from numpy.typing import ArrayLike


def simulate(
    model: Model | Sequence[Model],
    expression: Any,
    points: ArrayLike,
    *,
    times: ArrayLike | None = None,
    noise: float = 0.0,
    seed: int = 0,
) -> Measurements:
    """Make simulated measurements from a model, at its parameters' present values.

    Fit them to learn whether some sensors can determine the unknowns. For an honest test, simulate
    on a finer mesh and time step than those of the fit.

    Args:
        model: A model, or a list of them as in `Problem`.
        expression: What the sensors read, such as the state, a component of it or a strain.
        points: The sensors' coordinates, one row for each. On a line, a flat list will do.
        times: When every point is read. By default, at the end of each step. The rows run over
            the times, with the points fastest.
        noise: The standard deviation of Gaussian noise to add. It becomes the rows' sigma.
        seed: The same seed gives the same noise, on any number of ranks.

    Example:
        >>> import ufl
        >>> from dolfinx import fem
        >>> rod = invopt.interval(1.0, 10)
        >>> V = fem.functionspace(rod.mesh, ("Lagrange", 1))
        >>> T, v = fem.Function(V), ufl.TestFunction(V)
        >>> k = invopt.Parameter("k", rod.mesh, 1.0)
        >>> F = (k * T.dx(0) * v.dx(0) - 100 * v) * rod.dx
        >>> model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 0, rod.boundary("left"))])
        >>> invopt.simulate(model, T, [0.5, 1.0]).values.round(6).tolist()
        [37.5, 50.0]
    """
    model = Chain(model) if isinstance(model, Sequence) else model
    if not noise >= 0:
        raise InputError(f"The noise is a standard deviation, so it cannot be {noise}.")
    misfit = blank_misfit(model, expression, points, times)
    (found,) = filter(None, Problem(model, misfit, []).reduced.comparisons())
    values = found.simulated + np.random.default_rng(seed).normal(0.0, noise, found.simulated.shape)
    name, blank = f"{getattr(misfit.expression, 'name', 'value')} (simulated)", misfit.measurements
    return Measurements(blank.points, values, times=blank.times, sigma=noise or None, name=name)


def blank_misfit(
    model: Model, expression: Any, points: ArrayLike, times: ArrayLike | None
) -> PointMisfit:
    """A misfit with the rows of `simulate`, against zeros."""
    expression, rows = as_expression(expression), as_points(points, model.mesh.geometry.dim)
    if times is None and model.times is not None:
        times = model.times[1:]
    if times is not None:
        rows, times = np.tile(rows, (np.size(times), 1)), np.repeat(times, len(rows))
    shape = (len(rows), int(np.prod(expression.ufl_shape))) if expression.ufl_shape else len(rows)
    return PointMisfit(expression, Measurements(rows, np.zeros(shape), times=times))
