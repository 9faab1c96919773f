"""Takes measured mode shapes as users give them, and lines their values up."""

from typing import Any

from invopt.data.measurements import Measurements
from invopt.errors import InputError
from invopt.models.modal import Modal
from invopt.objectives.pairing import MeasuredShape
from invopt.objectives.rows import reading
from invopt.parameters.checks import positive
from invopt.reals import real_array

import numpy as np
from scipy import sparse


class MeasuredShapes:
    """The arguments are those of `ModalMisfit`, which has `count` frequencies.

    Attributes:
        each: The shape for each frequency, or None.
        measurements: A row for each value of each shape, scaled so that its largest is 1.
        points: The distinct places of the sensors.
        matrix: From the expression's components at those places to the rows.
    """

    def __init__(
        self, model: Modal, shapes: Any, count: int, sigma: float | None, expression: Any
    ) -> None:
        expression = model.u if expression is None else expression
        listed = _listed(model, shapes, count)
        given = {index: data for index, data in enumerate(listed) if data is not None}
        if sigma is None and len({data.sigma is None for data in given.values()}) > 1:
            raise InputError("Give a sigma to all the mode shapes or to none, or `shape_sigma`.")
        self.each: list[MeasuredShape | None] = [None] * count
        blocks, places, names, first = [], [], [], 0
        for index, data in given.items():
            self.expression = reading(expression, data)
            values = data.values.ravel()
            if values.size < 2 or not values.any():
                raise InputError(
                    f"Mode shape {index + 1} says nothing: its scale is free, so it needs at least "
                    "two values, and not all zero."
                )
            scale, weights = values[np.argmax(abs(values))], np.ones(values.size)
            if sigma is not None:
                weights /= positive(sigma, "`shape_sigma`")
            elif data.sigma is not None:
                weights = abs(scale) / data.sigma.ravel()
            self.each[index] = MeasuredShape(
                first + np.arange(values.size), values / scale, weights
            )
            first += values.size
            blocks.append(_summing(data))
            places.append(np.repeat(data.points, values.size // len(data), axis=0))
            names += [f"shape {index + 1}"] * values.size
        model.check_proportional(self.expression, "The expression")
        points = np.vstack([data.points for data in given.values()])
        self.points, sensor_of = np.unique(points, axis=0, return_inverse=True)
        width = int(np.prod(self.expression.ufl_shape))
        picks = sparse.eye_array(len(self.points), format="csr")[sensor_of]
        self.matrix = sparse.block_diag(blocks) @ sparse.kron(picks, sparse.eye_array(width))
        is_data = sigma is not None or data.sigma is not None
        self.measurements = Measurements(
            np.vstack(places),
            np.concatenate([shape.values for shape in self.each if shape]),
            sigma=np.concatenate([1 / s.weights for s in self.each if s]) if is_data else None,
            name="mode shape",
            names=names,
        )


def _listed(model: Modal, shapes: Any, count: int) -> list[Measurements | None]:
    if isinstance(shapes, Measurements):
        shapes = [shapes] if count == 1 else _columns(shapes)
    listed = list(shapes) if np.iterable(shapes) else []
    if len(listed) != count:
        raise InputError(f"`shapes` needs a mode shape for each of the {count} frequencies.")
    if all(shape is None for shape in listed):
        raise InputError("`shapes` holds no mode shape. Leave it out to pair the modes by order.")
    for index, shape in enumerate(listed):
        if not isinstance(shape, Measurements | None):
            if not model.is_lumped:
                raise InputError("Give each mode shape as Measurements, with its sensors' points.")
            listed[index] = Measurements([[0.5]], real_array(shape, "A mode shape").reshape(1, -1))
    return listed


def _columns(data: Measurements) -> list[Measurements]:
    values = data.values.reshape(len(data), -1).T
    sigmas = [None] * len(values) if data.sigma is None else data.sigma.reshape(len(data), -1).T
    pairs = zip(values, sigmas, strict=True)
    return [Measurements(data.points, v, sigma=sigma, weights=data.weights) for v, sigma in pairs]


def _summing(data: Measurements) -> sparse.sparray:
    """From the components at the points of some measurements to their values."""
    if data.weights is None:
        return sparse.eye_array(data.values.size)
    return sparse.block_diag([sparse.coo_array(row.reshape(1, -1)) for row in data.weights])
