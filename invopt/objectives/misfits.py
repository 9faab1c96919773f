"""Least-squares misfits between a run and measurements at points, of integrals and of fields.

With Gaussian noise of standard deviation sigma, half the sum of (residual / sigma)^2 is the
negative logarithm of the likelihood, up to a constant. The error bars rely on that.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, Literal

from invopt.algebra import symbolic
from invopt.algebra.assembly import LocalMatrix
from invopt.algebra.graph import DerivedField, Graph
from invopt.algebra.linear_map import placement
from invopt.algebra.nodal import Assignment, nodal_operator, with_shape
from invopt.algebra.spaces import Ghosts, local_size
from invopt.data.measurements import Measurements
from invopt.domain.entities import check_markers
from invopt.domain.points import Located, locate
from invopt.errors import InputError
from invopt.objectives.correlation import StatedNoise
from invopt.objectives.losses import FieldSquares, Loss, OfTotals, Squares
from invopt.objectives.observer import (
    Comparison,
    FrameSampling,
    Observer,
    RowSampling,
    Samples,
    interpolation_in_time,
)
from invopt.objectives.rows import huber_threshold, reading, take_up
from invopt.objectives.terms import Term, scalar_form
from invopt.parameters.checks import check_whole, numbered_alike, one_of
from invopt.ranks import anywhere, failing_together, largest, total
from invopt.reals import real_array

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.core.expr import Expr

# Every rank gets these values of a FieldMisfit. So many fix an RMS to a fraction of a percent.
_MOST_FIELD_VALUES = 100_000
_MOST_FRAMES = 100


class PointMisfit(Term):
    """The least-squares misfit to sensors at points, such as thermocouples or strain gauges.

    It is half the sum of ((expression(x_i, t_i) - d_i) / sigma_i)^2 over the measurements.

    Args:
        expression: What the sensors read: the state, a component, a rate, a strain or a stress.
            A vector is compared component by component or, if the measurements have weights, as
            their weighted sum.
        measurements: The `Measurements`, with the points x_i, times t_i, values d_i and sigma.
        outside: What to do with a sensor outside the mesh: refuse it, drop its rows, or move it
            to the nearest point of the mesh.
        huber: Residuals larger than this many sigma count linearly, so outliers matter less.
        correlation_time: For noise that drifts. Two readings of one sensor that lie dt apart then
            have the correlation exp(-dt / correlation_time), and the fit allows for that.
        covariance: That of the noise, with a row and a column for each of `values.ravel()`. It
            takes the place of sigma, and the term is half of r' covariance^-1 r.

    Example:
        >>> import ufl
        >>> from dolfinx import fem
        >>> rod = invopt.interval(1.0, 10)
        >>> V = fem.functionspace(rod.mesh, ("Lagrange", 1))
        >>> T, v = fem.Function(V), ufl.TestFunction(V)
        >>> k = invopt.Parameter("k", rod.mesh, 1.0)
        >>> F = (k * T.dx(0) * v.dx(0) - 100 * v) * rod.dx
        >>> model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 0, rod.boundary("left"))])
        >>> readings = invopt.Measurements([0.5, 1.0], [37.0, 51.0], sigma=0.5)
        >>> round(invopt.Problem(model, invopt.PointMisfit(T, readings), [k]).value(), 6)
        2.5
    """

    def __init__(
        self,
        expression: Any,
        measurements: Measurements,
        *,
        outside: Literal["error", "drop", "nearest"] = "error",
        huber: float | None = None,
        correlation_time: float | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        self.expression, self.measurements = reading(expression, measurements), measurements
        self.outside = one_of(outside, "outside", "error", "drop", "nearest")
        self.huber = huber_threshold(huber)
        self._noise = StatedNoise(measurements, correlation_time, covariance)

    def observer(self, graph: Graph) -> Observer:
        data = self.measurements
        in_time = take_up(graph, data)
        points, point_of_row = _distinct_rows(data.points)
        located = locate(graph.mesh_for(self.expression), points, nearest=self.outside == "nearest")
        used = located.found[point_of_row]
        self._check_found(used)
        site_of_point = np.full(len(points), -1)
        site_of_point[located.owned] = np.arange(len(located.owned))
        rows = np.flatnonzero(site_of_point[point_of_row] >= 0)
        matrix = self._matrix(in_time[rows], rows, site_of_point[point_of_row[rows]], located)
        whitening = self._noise.whitening(used)
        if whitening is not None:  # it mixes the rows of several ranks, so each has a share of all
            width = data.values.size // len(data)
            places = np.flatnonzero(np.repeat(site_of_point[point_of_row[used]] >= 0, width))
            matrix = placement(places, width * used.sum()).matrix @ matrix
            rows = np.flatnonzero(used)
        own, uses_all = slice(None) if len(rows) == len(data) else rows, used.all()

        def own_data() -> tuple[np.ndarray, Any]:
            sigma = self._noise.present_sigma()
            return data.values[own].ravel(), 1.0 if sigma is None else sigma[own].ravel()

        def compare(samples: Samples) -> Comparison:
            simulated, sigma = np.zeros(data.values.shape), self._noise.present_sigma()
            simulated[own] = samples[0].reshape(len(rows), *simulated.shape[1:])
            kept = data if uses_all else data[used]
            return Comparison.of(
                kept,
                total(graph.comm, simulated)[used],
                times=kept.times if graph.stepping else None,
                sigma=None if sigma is None else sigma[used],
                dropped=len(data) - len(kept),
                whitening=whitening,
            )

        def spread(weights: np.ndarray) -> np.ndarray:
            return weights.reshape(used.sum(), -1)[np.cumsum(used)[rows] - 1].ravel()

        loss: Loss = Squares(own_data, self.huber, whitening)
        return Observer(
            graph.at_points(self.expression, located.sites),
            RowSampling(matrix, in_time),
            loss if whitening is None else OfTotals(loss, graph.comm),
            compare,
            spread=spread,
        )

    def _matrix(
        self, in_time: sparse.csr_array, rows: np.ndarray, sites: np.ndarray, located: Located
    ) -> sparse.coo_array:
        """From (step, site, component) to this rank's samples."""
        width, weights = int(np.prod(self.expression.ufl_shape)), self.measurements.weights
        entries, component = in_time.tocoo(), np.arange(width)
        row, step = entries.row[:, None], entries.col[:, None].astype(np.int64)
        columns = (step * located.sites.count + sites[row]) * width + component
        if weights is None:
            samples, factors, count = row * width + component, 1.0, len(rows) * width
        else:
            samples, count = row + 0 * component, len(rows)
            factors = weights.reshape(-1, width)[rows[entries.row]]
        values = np.broadcast_to(entries.data[:, None] * factors, columns.shape)
        shape = (count, in_time.shape[1] * located.sites.count * width)
        return sparse.coo_array((values.ravel(), (samples.ravel(), columns.ravel())), shape)

    def _check_found(self, used: np.ndarray) -> None:
        if used.all() or (self.outside == "drop" and used.any()):
            return
        data, first = self.measurements, int(np.argmin(used))
        raise InputError(
            f"{np.sum(~used)} of {len(data)} measurements lie outside the mesh; the first is at "
            f"{tuple(data.points[first].tolist())} ({data.describe_row(first)}). Check the units "
            "and the columns, or give PointMisfit outside='drop' or outside='nearest'."
        )


class IntegralMisfit(Term):
    """The least-squares misfit to a measured integral, such as a force or a total heat flow.

    It is half the sum of ((form(t_i) - d_i) / sigma_i)^2.

    Args:
        form: A scalar UFL form, for instance from `model.reaction`.
        values: The measured values d_i, one for each time.
        times: When they were measured. A steady model needs none.
        sigma: Their standard deviation: one for all, or one for each.
        huber: Residuals larger than this many sigma count linearly, so outliers matter less.
        name: What was measured, for reports.
        correlation_time: For noise that drifts, as in `PointMisfit`.
        covariance: That of the noise, in place of sigma, as in `PointMisfit`.
    """

    def __init__(
        self,
        form: ufl.Form,
        values: ArrayLike,
        *,
        times: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        huber: float | None = None,
        name: str = "integral",
        correlation_time: float | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        self.form, self.huber = scalar_form(form), huber_threshold(huber)
        self.measurements = Measurements([[0.0]], values, times=times, sigma=sigma, name=name)
        if self.measurements.values.ndim > 1:
            raise InputError("An integral has one value at each time.")
        self._noise = StatedNoise(self.measurements, correlation_time, covariance)

    def observer(self, graph: Graph) -> Observer:
        data, noise = self.measurements, self._noise
        in_time, whitening = take_up(graph, data), noise.whitening(np.ones(len(data), dtype=bool))

        def present() -> tuple[np.ndarray, Any]:
            return data.values, 1.0 if (sigma := noise.present_sigma()) is None else sigma

        def compare(samples: Samples) -> Comparison:
            simulated, times = total(graph.comm, samples[0]), data.times if graph.stepping else None
            stated = {"sigma": noise.present_sigma(), "whitening": whitening}
            return Comparison.of(data, simulated, points=None, times=times, **stated)

        loss = OfTotals(Squares(present, self.huber, whitening), graph.comm)
        sampling = RowSampling(in_time, in_time)
        return Observer(graph.form(self.form), sampling, loss, compare, spread=np.asarray)


class FieldMisfit(Term):
    """The misfit to a full-field measurement, such as a thermal image or image correlation.

    It is half the integral of (expression - data)^2, summed over the components and the times.

    Args:
        expression: What was measured, such as the state. It is taken at the nodes of the data's
            space.
        data: A function or, with `times`, a list of functions or of arrays like their `.x.array`.
            Prefer arrays for a long series, since each function holds MPI resources.
        times: When each field was measured. A steady model needs none.
        space: The space of arrays. By default it is that of the expression, if that is a function.
        measure: Where the data count, such as `domain.ds("top")`. By default, everywhere.
    """

    def __init__(
        self,
        expression: Any,
        data: fem.Function | Sequence[fem.Function | np.ndarray] | np.ndarray,
        *,
        times: ArrayLike | None = None,
        space: fem.FunctionSpace | None = None,
        measure: ufl.Measure | None = None,
    ) -> None:
        self.times = None if times is None else real_array(times, "`times`").ravel()
        frames = _frames(data)
        if len(frames) != (1 if self.times is None else len(self.times)):
            raise InputError(f"FieldMisfit has {len(frames)} fields, and needs a time for each.")
        functions = [f for f in (*frames, expression) if isinstance(f, fem.Function)]
        for index, frame in enumerate(frames):
            if isinstance(frame, fem.Function):
                check_whole(frame, f"Field {index} of the data")
        self.space: Any = functions[0].function_space if space is None and functions else space
        if not isinstance(self.space, fem.FunctionSpace) or self.space.component():
            raise InputError("FieldMisfit needs a `space` for its data, which is no subspace.")
        self.expression = with_shape(self.space.value_shape, expression, "The expression")
        self.measure = ufl.dx(domain=self.space.mesh) if measure is None else measure
        with failing_together(self.space.mesh.comm):
            self._arrays = [self._array(index, frame) for index, frame in enumerate(frames)]
        self._frames = frames  # keeps the functions' storage alive

    def observer(self, graph: Graph) -> Observer:
        arrays, space, ghosts = self._arrays, self.space, Ghosts(self.space)
        in_time = interpolation_in_time(graph.times, self.times, len(arrays), "field {}".format)
        own = graph.mesh_for(self.expression).ufl_domain()
        if {space.ufl_domain(), self.measure.ufl_domain()} - {own, None}:
            raise InputError(
                "The data and the measure of a FieldMisfit must be on the model's mesh."
            )
        self._check_given(graph)
        check_markers(self.measure)
        for array in arrays:  # noise that each rank drew by itself differs on the ghosts
            array[ghosts.owned :] = ghosts.spread(array[: ghosts.owned])[ghosts.owned :]
        graph.watch(lambda: arrays)
        product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * self.measure
        mass = cache(lambda: LocalMatrix(symbolic.lowered(product), []))
        loss = FieldSquares(mass, arrays.__getitem__)
        return Observer(
            nodal_operator(graph, space, [Assignment(space, self.expression)]),
            FrameSampling(in_time, local_size(space)),
            loss,
            survey=partial(self._at_nodes, loss),
        )

    def _at_nodes(self, loss: Loss, samples: Samples) -> Comparison:
        """The nodes that the measure covers. Of very many, a fixed random choice."""
        space = self.space
        comm, ghosts, width = space.mesh.comm, Ghosts(space), space.dofmap.index_map_bs
        generator = np.random.default_rng(0)
        # A node outside the measure has an empty row in the mass matrix, so it gets no slope.
        change = 1 + generator.random(len(samples[0]))
        slopes = abs(ghosts.collect(loss.curvature(0, samples[0], change)))[::width]
        nodes = np.flatnonzero(slopes > 1e-12 * largest(comm, slopes))
        frames = np.arange(0, len(samples), -(-len(samples) // _MOST_FRAMES))
        count = sum(comm.allgather(len(nodes))) * width * len(frames)
        nodes = nodes[generator.random(len(nodes)) * count < _MOST_FIELD_VALUES]

        def gathered(array: np.ndarray) -> np.ndarray:
            return np.concatenate(comm.allgather(array))

        def rows(blocks: Sequence[np.ndarray]) -> np.ndarray:
            return np.vstack(
                [gathered(blocks[i].reshape(-1, width)[nodes]) for i in frames.tolist()]
            )

        measured, points = rows(self._arrays), None
        if space.element.interpolation_ident and not space.ufl_element().is_mixed:
            places = gathered(space.tabulate_dof_coordinates()[nodes, : space.mesh.geometry.dim])
            points = np.tile(places, (len(frames), 1))
        per_frame = len(measured) // len(frames)
        times = None if self.times is None else np.repeat(self.times[frames], per_frame)
        name = getattr(self.expression, "name", "f")  # DOLFINx's name for those without one
        name = "field" if name == "f" else name
        return Comparison(name, "", measured, rows(samples), points, times, None)

    def _check_given(self, graph: Graph) -> None:
        moving = [variable.storage for variable in (*graph.states, *graph.parameters)]
        derived = [graph.variable(f) for f in self._frames if isinstance(f, DerivedField)]
        is_shared = any(np.may_share_memory(a, b) for a in self._arrays for b in moving)
        if anywhere(graph.comm, is_shared) or any(v.active or v.fast for v in derived):
            raise InputError(
                "The data of a FieldMisfit must not change with the state or the parameters. Give "
                "copies of recorded arrays, or move the field into the expression, as in "
                "FieldMisfit(u - u0, zeros)."
            )

    def _array(self, index: int, frame: Any) -> np.ndarray:
        if isinstance(frame, fem.Function):
            if not numbered_alike(frame.function_space, self.space):
                raise InputError(
                    f"Field {index} of the data is on another space than the first, or than "
                    "`space`. Interpolate it first."
                )
            frame = frame.x.array
        is_live = isinstance(frame, np.ndarray) and frame.dtype == float  # changes are taken up
        array = np.asarray(frame) if is_live else real_array(frame, f"Field {index} of the data")
        if array.shape != (local_size(self.space),) or not np.isfinite(array).all():
            raise InputError(
                f"Field {index} of the data must be {local_size(self.space)} finite values, like "
                f"`.x.array`, but has shape {array.shape} or a value that is not finite."
            )
        return array if array.flags.writeable else array.copy()  # its ghost entries will be set


def _frames(data: Any) -> list[Any]:
    if isinstance(data, fem.Function) or getattr(data, "ndim", None) == 1:
        return [data]
    if isinstance(data, Expr | str) or not np.iterable(data):
        raise InputError(
            "The data of a FieldMisfit are functions, or arrays like their `.x.array`. To compare "
            "with a number or a formula, write the form, as in 0.5 * (u - target)**2 * dx."
        )
    return list(data)


def _distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """np.unique along an axis, which is several times slower."""
    order = np.lexsort(points.T)
    is_new = np.append(True, np.any(np.diff(points[order], axis=0) != 0, axis=1))
    position = np.empty(len(points), dtype=np.int64)
    position[order] = np.cumsum(is_new) - 1
    return points[order[is_new]], position
