"""A misfit of a measured frequency response."""

from dataclasses import dataclass
from typing import Any, Literal

from invopt.algebra.graph import Graph
from invopt.algebra.implicit import Implicit, Part
from invopt.algebra.stages import Analytic
from invopt.data.measurements import Measurements
from invopt.errors import InputError
from invopt.models.harmonic import Harmonic
from invopt.objectives.observer import Observer
from invopt.objectives.rows import huber_threshold, whole_rows
from invopt.objectives.terms import Term
from invopt.parameters.checks import one_of
from invopt.reals import real_array

import numpy as np
from numpy.typing import ArrayLike

type Compared = Literal["complex", "amplitude", "decibels"]

_DECIBELS = 10 / np.log(10)  # for each unit of the logarithm of a squared amplitude


class ResponseMisfit(Term):
    """The misfit to a measured frequency response function, for a `Harmonic` model.

    It is half the sum of `|H - measured|^2 / sigma^2` over the model's frequencies and the sensors.

    Args:
        model: The model, whose loads are those of the test.
        expression: What the sensors read, as for the model's `response`.
        values: The measured amplitudes, in the shape that `response` gives.
        points: Where the sensors are. A network and a form need none.
        sigma: The standard deviation of what is compared: one for all, for each frequency, or for
            each value.
        compare: The "complex" amplitudes by their real and imaginary parts, or only their sizes:
            as an "amplitude", or in "decibels", which is 20 log10 of it. The values of these two
            may be real, but are not given in decibels.
        huber: Residuals larger than this (after dividing by sigma) count linearly.
        name: What was measured, for reports.
    """

    def __init__(
        self,
        model: Harmonic,
        expression: Any,
        values: ArrayLike,
        *,
        points: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        compare: Compared = "complex",
        huber: float | None = None,
        name: str = "response",
    ) -> None:
        if not isinstance(model, Harmonic):
            raise InputError(
                f"ResponseMisfit needs a Harmonic model, not a {type(model).__name__}."
            )
        one_of(compare, "compare", "complex", "amplitude", "decibels")
        self.model, self.compare, self.huber = model, compare, huber_threshold(huber)
        self.reads, self.points, shape = model.sensors(expression, points)
        self.size, count = int(np.prod(shape)), len(model.frequencies)
        parts = [real_array(part(values), "The measured response") for part in (np.real, np.imag)]
        if [n for n in parts[0].shape if n > 1] != [n for n in (count, *shape) if n > 1]:
            raise InputError(
                f"The measured response needs the shape {(count, *shape)}, over the frequencies, "
                f"any points and any components, but has {parts[0].shape}."
            )
        if compare == "complex" and not np.iscomplexobj(values):
            raise InputError("The values have no phase. Pass compare='amplitude' or 'decibels'.")
        is_signed = not np.iscomplexobj(values) and np.any(parts[0] < 0)
        if is_signed or (compare == "decibels" and not np.hypot(*parts).all()):
            raise InputError(
                "Amplitudes must be positive. Give 10**(level / 20) for a level in dB."
            )
        compared = _Compared(compare).of(np.reshape(parts, (2, -1)))
        places = np.zeros((1, 1)) if self.points is None else self.points
        rows = count * len(places)
        if sigma is not None:
            sigma = _like(real_array(sigma, "`sigma`"), parts[0], count)
            sigma = np.repeat(sigma.ravel(), compared.size // sigma.size).reshape(rows, -1)
        self.measurements = Measurements(
            np.tile(places, (count, 1)),
            compared.reshape(rows, -1),
            times=np.repeat(model.frequencies, len(places)),
            sigma=sigma,
            name=name,
            unit="dB" * (compare == "decibels"),
            time_unit="Hz",
        )

    def observer(self, graph: Graph) -> Observer:
        data = self.measurements
        points = None if self.points is None or self.model.is_lumped else data.points
        return whole_rows(graph, _Response(self, graph), data, self.huber, points=points)


class _Response(Implicit):
    def __init__(self, misfit: ResponseMisfit, graph: Graph) -> None:
        self._responses = responses = misfit.model.solver(graph)
        reading = responses.reading(graph, misfit.reads, misfit.points, misfit.size)
        super().__init__(responses.vibration, reading.operators, misfit.measurements.values.size)
        self._output = reading.then(_Compared(misfit.compare))
        self._parts: list[Part] = []

    def value(self) -> np.ndarray:
        self._parts = []  # what the sensors read may have changed, and the solution not
        with np.errstate(divide="ignore"):  # a level that is not finite is reported as the sum's
            return super().value()

    def parts(self) -> list[Part]:
        roots = self._responses.solution()
        if not self._parts or self._parts[0].root is not roots[0]:
            pairs = zip(roots, np.arange(self.size).reshape(len(roots), -1), strict=True)
            self._parts = [Part(root, root.motion.then(self._output), rows) for root, rows in pairs]
        return self._parts


@dataclass
class _Compared(Analytic):
    """From a row of real parts and one of imaginary parts to the numbers that are compared."""

    kind: Compared

    def of(self, z: np.ndarray) -> np.ndarray:
        if self.kind == "complex":
            return z.T.ravel()
        squares = np.sum(z**2, axis=0)
        return np.sqrt(squares) if self.kind == "amplitude" else _DECIBELS * np.log(squares)

    def slope(self, z: np.ndarray, change: np.ndarray) -> np.ndarray:
        if self.kind == "complex":
            return self.of(change)
        return np.sum(self._partials(z) * change, axis=0)

    def transposed(self, z: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return weight.reshape(-1, 2).T if self.kind == "complex" else self._partials(z) * weight

    def _partials(self, z: np.ndarray) -> np.ndarray:
        squares = np.sum(z**2, axis=0)
        squares = np.where(squares == 0, 1.0, squares)  # a sensor on a support never moves
        return z / np.sqrt(squares) if self.kind == "amplitude" else 2 * _DECIBELS * z / squares


def _like(sigma: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    if sigma.shape == (count,):
        return np.repeat(sigma, values.size // count)
    try:
        return np.broadcast_to(sigma, values.shape)
    except ValueError:
        raise InputError(
            f"`sigma` has shape {sigma.shape}. Give one number, one for each of the {count} "
            "frequencies, or one for each value."
        ) from None
