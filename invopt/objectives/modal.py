"""The misfit of natural frequencies and mode shapes, for model updating."""

from dataclasses import dataclass
from typing import Any

from invopt.algebra.graph import Graph
from invopt.data.measurements import Measurements
from invopt.errors import InputError
from invopt.models.modal import Modal
from invopt.objectives.measured_shapes import MeasuredShapes
from invopt.objectives.observer import Observer
from invopt.objectives.paired_modes import PairedFrequencies, PairedShapes
from invopt.objectives.rows import huber_threshold, whole_rows
from invopt.objectives.terms import Term

import numpy as np
from numpy.typing import ArrayLike


class ModalMisfit(Term):
    """The misfit to measured natural frequencies and mode shapes, for model updating.

    It is half the sum of ((f_i - measured_i) / sigma_i)^2. Each measured frequency is paired with
    a mode of the model. By default that is in ascending order, without the rigid-body modes. Given
    `shapes`, it is by the modal assurance criterion (MAC). A shape that has a sigma is fitted too:
    it adds such a sum over its sensors, with the model's mode scaled to match it best.

    Args:
        model: A `Modal` model.
        frequencies: In Hz. Without `shapes`, None stands for a mode that was not measured.
        sigma: Their standard deviation in Hz: one for all, or one for each.
        shapes: For each frequency, `Measurements` of its mode in any sign and scale, or None. Or
            one `Measurements` with a column for each. For a network, plain rows of numbers will do.
        shape_sigma: The shapes' standard deviation, as a share of each one's largest value. It
            replaces the sigma of their `Measurements`.
        expression: What the sensors of the shapes read, if not the model's `u`. It is linear in u.
        huber: Residuals larger than this (after dividing by sigma) count linearly.
    """

    def __init__(
        self,
        model: Modal,
        frequencies: Any,
        *,
        sigma: ArrayLike | None = None,
        shapes: Any = None,
        shape_sigma: float | None = None,
        expression: Any = None,
        huber: float | None = None,
    ) -> None:
        if not isinstance(model, Modal):
            raise InputError(f"ModalMisfit needs an invopt.Modal, not a {type(model).__name__}.")
        self.model, self.huber = model, huber_threshold(huber)
        values, sigma, self.places = _without_gaps(frequencies, sigma)
        self.measurements = data = Measurements(
            [[0.0]], values, sigma=sigma, name="natural frequency", unit="Hz"
        )
        if data.values.ndim > 1 or data.values.min() < 0 or not data.values.any():
            raise InputError("`frequencies` is a flat list in Hz, not negative and not all zero.")
        if shapes is not None and np.size(frequencies) > len(data):
            raise InputError("With `shapes`, leave out the modes that were not measured.")
        if self.places[-1] >= model.modes:
            raise InputError(
                f"The frequencies reach mode {self.places[-1] + 1}, but the model finds only "
                f"modes={model.modes}. Ask it for more."
            )
        self.shapes: MeasuredShapes | None = None
        self._parts: list[tuple[float, Term]] = [(1.0, self)]
        if shapes is not None:
            self.shapes = MeasuredShapes(model, shapes, len(data), shape_sigma, expression)
            if self.shapes.measurements.sigma is not None:
                self._parts.append((1.0, ShapeMisfit(self, self.shapes.measurements)))
        elif shape_sigma is not None or expression is not None:
            raise InputError(
                "`shape_sigma` and `expression` belong to `shapes`, which are missing."
            )

    def parts(self) -> list[tuple[float, Term]]:
        return list(self._parts)

    def pairs(self) -> list["Pair"]:
        """Solve the model, and return a `Pair` for each measured frequency, with its mode.

        Use it to check that the measured modes were matched with the right ones.
        """
        graph, spectrum = self.model._solved()
        paired = PairedFrequencies(self, graph)
        self.model._refresh(graph)
        paired.parts()
        found = spectrum.solution().modes.frequencies
        rows = zip(self.measurements.values, paired.partners, paired.assurances(), strict=True)
        return [Pair(float(f), int(mode) + 1, float(found[mode]), mac) for f, mode, mac in rows]

    def observer(self, graph: Graph) -> Observer:
        operator = PairedFrequencies(self, graph)
        return whole_rows(graph, operator, self.measurements, self.huber, names=operator.names)


def _without_gaps(frequencies: Any, sigma: Any) -> tuple[Any, Any, np.ndarray]:
    """The frequencies that are not None, their sigma, and their places in the list."""
    listed = np.ravel(np.asarray(frequencies, dtype=object))
    if any(isinstance(f, float) and np.isnan(f) for f in listed):
        raise InputError(
            "`frequencies` must be finite. Write None for a mode that the test missed."
        )
    places = np.flatnonzero([frequency is not None for frequency in listed])
    if len(places) == len(listed) or np.shape(frequencies) != listed.shape:
        return frequencies, sigma, np.arange(len(listed))
    if np.shape(sigma) == (len(frequencies),):
        sigma = [sigma[place] for place in places]
    return listed[places].tolist(), sigma, places


class ShapeMisfit(Term):
    """The part of a `ModalMisfit` that compares the shapes."""

    def __init__(self, whole: ModalMisfit, measurements: Measurements) -> None:
        self.whole, self.measurements, self.huber = whole, measurements, whole.huber

    def observer(self, graph: Graph) -> Observer:
        data = self.measurements
        return whole_rows(
            graph, PairedShapes(self.whole, graph), data, self.huber, points=data.points
        )


@dataclass(frozen=True)
class Pair:
    """A measured frequency, and the mode of the model that it is compared with.

    Attributes:
        measured: The measured frequency, in Hz.
        mode: The number of the model's mode, counted from 1.
        frequency: That mode's frequency, in Hz.
        mac: The modal assurance criterion, from 0 to 1, or None without a measured shape.
    """

    measured: float
    mode: int
    frequency: float
    mac: float | None
