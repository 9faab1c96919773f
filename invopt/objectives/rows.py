"""What every misfit against rows of measurements checks, and how it follows their changes."""

from collections.abc import Callable
from operator import is_
from typing import Any

from invopt.algebra.expressions import as_expression
from invopt.algebra.graph import Graph
from invopt.algebra.implicit import Implicit
from invopt.data.measurements import Measurements
from invopt.errors import InputError
from invopt.objectives.losses import Squares
from invopt.objectives.observer import Comparison, Observer, Samples, interpolation_in_time
from invopt.objectives.terms import last_output_on_root
from invopt.parameters.checks import positive
from invopt.ranks import anywhere
from invopt.reals import REAL_ONLY

import numpy as np
from mpi4py import MPI
from scipy import sparse
from ufl.core.expr import Expr


def reading(expression: Any, measurements: Measurements) -> Expr:
    """What the sensors read, if its shape suits the measurements."""
    if not isinstance(measurements, Measurements):
        raise InputError(
            f"A misfit needs Measurements, but got a {type(measurements).__name__}. "
            "For a file, use invopt.read_measurements(path)."
        )
    expression = as_expression(expression)
    values, weights = measurements.values, measurements.weights
    if weights is not None and values.size != len(values):
        raise InputError("Measurements with weights have one value in each row.")
    name, array = ("values", values) if weights is None else ("weights", weights)
    if array.size != len(values) * (components := int(np.prod(expression.ufl_shape))):
        raise InputError(
            f"The expression has {components} component(s), but the measurements have {name} of "
            f"shape {array.shape}. Pick a component, as in u[0]."
        )
    return expression


def huber_threshold(huber: float | None) -> float | None:
    return None if huber is None else positive(huber, "The Huber threshold")


def take_up(graph: Graph, data: Measurements) -> sparse.csr_array:
    """Bind measurements to a run. Returns the matrix that interpolates its steps to their times."""
    _follow(graph, data)
    return interpolation_in_time(graph.times, data.times, len(data), data.describe_row)


def whole_rows(
    graph: Graph,
    operator: Implicit,
    data: Measurements,
    huber: float | None,
    *,
    points: np.ndarray | None = None,
    names: Callable[[], np.ndarray] | None = None,
) -> Observer:
    """Half the sum of squares of an operator's output less the data, at the end of the run.

    Every rank has the whole output, so the first counts it. Any entries beyond the data are
    compared with zero.

    Args:
        points, names: The rows' places, and a way to get their present names, for reports.
    """
    _follow(graph, data)
    own, more = slice(None if graph.comm.rank == 0 else 0), (0, operator.size - data.values.size)

    def padded(array: np.ndarray, filler: float = 0.0) -> np.ndarray:
        return np.pad(array.ravel(), more, constant_values=filler)[own]

    def present() -> tuple[np.ndarray, Any]:
        return padded(data.values), 1.0 if data.sigma is None else padded(data.sigma, 1.0)

    def compare(samples: Samples) -> Comparison:
        simulated = graph.comm.bcast(samples[0])[: data.values.size].reshape(data.values.shape)
        sensors = data.names if names is None else names()
        return Comparison.of(data, simulated, points=points, sensors=sensors)

    sampling = last_output_on_root(graph, operator.size)
    return Observer(operator, sampling, Squares(present, huber), compare, spread=padded)


def _follow(graph: Graph, data: Measurements) -> None:
    """Have the graph watch the values and sigma, and freeze the points, times and weights."""
    _check_same_on_ranks(graph.comm, data)
    settled, shape = (data.points, data.times, data.weights), data.values.shape
    for array in settled:
        if array is not None:
            array.flags.writeable = False

    def present() -> list[np.ndarray]:
        arrays = [data.values] if data.sigma is None else [data.values, data.sigma]
        is_settled = all(map(is_, settled, (data.points, data.times, data.weights)))
        for array in arrays:
            if not is_settled or getattr(array, "shape", None) != shape:
                raise InputError(
                    "A Problem takes up new `values` and `sigma` of its measurements, as arrays of "
                    f"shape {shape}. For any other change, make new Measurements and a new Problem."
                )
            if array.dtype.kind == "c":
                raise InputError(f"The measurements '{data.name}' have become complex. {REAL_ONLY}")
        return arrays

    graph.watch(present)


def _check_same_on_ranks(comm: MPI.Comm, data: Measurements) -> None:
    for name in ("points", "times", "values", "sigma", "weights") if comm.size > 1 else ():
        own = np.zeros(0) if (array := getattr(data, name)) is None else np.asarray(array)
        first = comm.bcast(own)
        slack = 1e-12 * np.abs(first).max(initial=0.0)
        if anywhere(comm, own.shape != first.shape or not np.allclose(own, first, 0, slack)):
            raise InputError(
                f"The {name} of the measurements '{data.name}' differ between the ranks. Give "
                "every rank all the rows, and draw random numbers with the same seed."
            )
