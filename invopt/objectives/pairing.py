"""Finds the mode of a model that belongs to each measured one.

Without shapes, modes are paired in order of frequency. With shapes, an optimal assignment maximises
the sum of the modal assurance criterion, MAC = (a . b)^2 / ((a . a)(b . b)), for a measured shape a
and a mode b at the sensors, both divided by sigma.
"""

from dataclasses import dataclass

from invopt.algebra.eigen import Modes
from invopt.errors import InputError, SolveError

import numpy as np

# A measured frequency below this share of the highest stands for a rigid-body mode.
_RIGID = 1e-4
# A mode whose readings are below this share of another's has its nodes at the sensors. What is
# left is an error of the mesh, and might resemble any shape.
_UNOBSERVABLE = 1e-3
# Few sensors cannot tell all modes apart. So a factor of e in frequency costs as much as this in
# the criterion, which decides only between shapes that are about equally alike.
_FREQUENCY_COST = 0.02
_OWN_SHAPE = 1e-4  # and the criterion of a single mode decides within a repeated frequency


class TooFewModesError(InputError, SolveError):
    """At a trial point, where a spring may have let go, an optimiser takes a shorter step."""


@dataclass(frozen=True)
class MeasuredShape:
    """One measured mode shape.

    Attributes:
        rows: Its place among the readings of all shapes.
        weights: One over the sigma of each value.
    """

    rows: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def visible(self, readings: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Rows of factors, for the combinations of some modes that these sensors tell apart."""
        own = readings[:, self.rows] * self.weights
        axes, sizes, _ = np.linalg.svd(own[members], full_matrices=False)
        return axes.T[sizes > _UNOBSERVABLE * np.linalg.norm(own, axis=1).max()]

    def assurance(self, readings: np.ndarray, members: np.ndarray) -> float:
        """The modal assurance criterion of the nearest combination of some modes, from 0 to 1."""
        basis = self.visible(readings, members) @ readings[members][:, self.rows] * self.weights
        own = self.values * self.weights
        return float(np.sum((basis @ own) ** 2 / np.sum(basis**2, axis=1)) / (own @ own))


def by_order(measured: np.ndarray, places: np.ndarray, modes: Modes, count: int) -> np.ndarray:
    """The partners in ascending order, without the rigid-body modes that were not measured.

    Args:
        places: Where the measured frequencies stand in a list that may have gaps.
        count: How many of the modes were asked for.
    """
    skipped = max(modes.rigid - int(np.sum(_is_rigid(measured))), 0)
    partners = skipped + places[np.argsort(np.argsort(measured, kind="stable"))]
    if partners.max() >= count:
        raise TooFewModesError(
            f"The model has {skipped} rigid-body mode(s) that were not measured, and `modes` "
            f"counts them. Ask for modes={partners.max() + 1} or more, or add the missing supports."
        )
    return partners


def by_assurance(
    measured: np.ndarray,
    shapes: list[MeasuredShape | None],
    modes: Modes,
    count: int,
    readings: np.ndarray,
) -> np.ndarray:
    """The partners, all different, whose shapes are most like the measured ones on the whole.

    Args:
        readings: A row for each mode that may be chosen.
    """
    from scipy.optimize import linear_sum_assignment

    partners = by_order(measured, np.arange(len(measured)), modes, count)
    elastic = np.flatnonzero(~_is_rigid(measured))
    offered = np.arange(max(modes.rigid, len(measured) - len(elastic)), len(readings))
    costs = _FREQUENCY_COST * abs(np.log(modes.frequencies[offered] / measured[elastic, None]))
    for row, shape in enumerate(shapes[index] for index in elastic):
        for column, mode in enumerate(offered if shape else ()):
            assert shape is not None
            copies = np.flatnonzero(modes.groups == modes.groups[mode])
            costs[row, column] -= shape.assurance(readings, copies)
            costs[row, column] -= _OWN_SHAPE * shape.assurance(readings, np.array([mode]))
    partners[elastic] = offered[linear_sum_assignment(costs)[1]]
    return partners


def _is_rigid(measured: np.ndarray) -> np.ndarray:
    return measured <= _RIGID * measured.max()
