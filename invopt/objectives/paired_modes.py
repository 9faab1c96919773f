"""The model's frequencies and shapes that belong to the measured ones, as operators.

Each evaluation solves the eigenproblem, and pairs the measured modes with the model's
(`pairing.py`). A repeated eigenvalue has no derivative of its own, but the invariant subspace of
its *copies* has one. So the frequencies are taken from the square root of the small matrix T that
represents the eigenproblem in that subspace, and a shape is fitted by a combination of the copies.
"""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Protocol

from invopt.algebra.graph import Graph
from invopt.algebra.implicit import Implicit, Part
from invopt.algebra.linear_map import MatrixMap
from invopt.algebra.operators import Combination, Direction
from invopt.algebra.stages import Analytic
from invopt.data.measurements import Measurements
from invopt.models.modal import Modal, halves
from invopt.objectives.measured_shapes import MeasuredShapes
from invopt.objectives.pairing import MeasuredShape, by_assurance, by_order

import numpy as np

_ALIKE = 1e-8  # measured frequencies that differ by less than this share are the same
_POOR_ASSURANCE = 0.5  # the usual bar for a pair is 0.7 to 0.9, and a start may be some way off


class ModalTest(Protocol):
    """A model with its measured frequencies, their places among its modes, and any shapes."""

    model: Modal
    measurements: Measurements
    places: np.ndarray
    shapes: MeasuredShapes | None


class _Paired(Implicit):
    """What the operators of the frequencies and of the shapes share.

    Attributes:
        close: The pairs of measured frequencies that their noise does not tell apart.
        partners: The index of the model's mode for each measured one.
    """

    def __init__(self, misfit: ModalTest, graph: Graph) -> None:
        self.misfit, self.data = misfit, misfit.measurements
        self.spectrum, self.partners = misfit.model.solver(graph), misfit.places
        self.shapes: list[MeasuredShape | None] = [None] * len(self.data)
        read = []
        if (measured := misfit.shapes) is not None:
            values = self.spectrum.reading(graph, measured.expression, measured.points)
            self.shapes, read = measured.each, [Combination([(values, MatrixMap(measured.matrix))])]
        super().__init__(self.spectrum.vibration, read, 0)
        self._read, f = read, self.data.values
        slack = _ALIKE * f + (0 if self.data.sigma is None else self.data.sigma)
        pairs = combinations(range(len(f)), 2)
        self.close = [(i, j) for i, j in pairs if abs(f[i] - f[j]) <= slack[i] + slack[j]]
        self._kept: tuple[tuple, list[Part]] | None = None

    def value(self) -> np.ndarray:
        self._kept = None  # the data may have changed
        return super().value()

    def parts(self) -> list[Part]:
        problem = self.spectrum.solution()
        key = problem.modes, bool(self.spectrum.splittings)  # which turn the modes
        if self._kept is None or self._kept[0] != key:
            self._kept, self.modes, count = None, problem.modes, self.spectrum.count
            if self._read:
                offered = self.modes.with_copies(count)
                size = sum(len(shape.rows) for shape in self.shapes if shape)
                self.sensors = self.spectrum.at_sensors(self._read[0], size)
                self.readings = self.spectrum.read(self._read[0], size, offered)
                given = self.data.values, self.shapes, self.modes, count, self.readings
                self.partners = by_assurance(*given)
            else:
                self.partners = by_order(self.data.values, self.misfit.places, self.modes, count)
            self._kept = key, self._new_parts()
        return self._kept[1]

    def prepare(self, probes: Callable[[], list[Direction]]) -> None:
        self.spectrum.adapt(probes, self._like_measured)

    def publish(self) -> None:
        self.misfit.model.publish(self.modes)

    def differentiated(self) -> list[Part]:
        parts = self.parts()
        for group, splitting in (self.spectrum.splittings or {}).items():
            members = np.flatnonzero(self.modes.groups == group)
            rows = np.flatnonzero(np.isin(self.partners, members))
            if rows.size and not self._is_smooth(rows, len(members), splitting):
                warnings.warn(
                    f"The modes {members[0] + 1} to {members[-1] + 1} have the same frequency, "
                    "and the parameters can part them. So the misfit has no derivative at these "
                    "values, and those given hold on one side at most. A fit mostly moves on; "
                    "otherwise start it from values that break the symmetry.",
                    stacklevel=1,
                )
        return parts

    def together(self, index: int) -> np.ndarray:
        """The modes that a measured shape may be any combination of."""
        near = [index, *(other for pair in self.close if index in pair for other in pair)]
        groups = self.modes.groups
        return np.flatnonzero(np.isin(groups, groups[self.partners[near]]))

    def _like_measured(self, members: np.ndarray) -> np.ndarray | None:
        """The orthogonal combinations of some copies that are nearest to their measured shapes.

        A step that parts the copies then leads towards those shapes, and not to arbitrary ones.
        """
        pairs = zip(self.shapes, self.partners, strict=True)
        shapes = [shape for shape, mode in pairs if shape and mode in members]
        if not shapes:
            return None
        factors = [
            np.linalg.lstsq(self.readings[members][:, s.rows].T, s.values)[0] for s in shapes
        ]
        axes, _, turn = np.linalg.svd(np.transpose(factors))
        axes[:, : len(turn)] = axes[:, : len(turn)] @ turn
        return axes

    @abstractmethod
    def _new_parts(self) -> list[Part]: ...

    @abstractmethod
    def _is_smooth(self, rows: np.ndarray, copies: int, splitting: str) -> bool:
        """Whether the term has derivatives where these of its rows meet copies that can part."""


class PairedFrequencies(_Paired):
    """The partners' frequencies, and then a coupling for each pair that is close or has shapes.

    A coupling is zero. Where two partners have one frequency its slope is not, and its square then
    completes the Hessian: that of a sum over all copies does not depend on the choice of shapes.
    Between measured shapes, it keeps a step from turning the copies away from them.
    """

    def __init__(self, misfit: ModalTest, graph: Graph) -> None:
        super().__init__(misfit, graph)
        with_shapes = [index for index, shape in enumerate(self.shapes) if shape]
        self._coupled = sorted({*self.close, *combinations(with_shapes, 2)})
        self.size = len(self.data) + len(self._coupled)

    def assurances(self) -> list[float | None]:
        pairs = enumerate(self.shapes)
        return [s.assurance(self.readings, self.together(i)) if s else None for i, s in pairs]

    def names(self) -> np.ndarray:
        """For a report, each row's partner. A poor match is warned of."""
        assurances = self.assurances()
        for frequency, mac in zip(self.data.values, assurances, strict=True):
            if mac is not None and mac < _POOR_ASSURANCE:
                warnings.warn(
                    f"The shape measured at {frequency:g} Hz is like none of the model's free "
                    f"modes: its MAC is below {_POOR_ASSURANCE}. If `pairs()` still shows that "
                    "after the fit, check the sensors' places and directions, or raise `modes`.",
                    stacklevel=1,
                )
        macs = ("" if mac is None else f" (MAC {mac:.3f})" for mac in assurances)
        return np.array([f"mode {i + 1}{mac}" for i, mac in zip(self.partners, macs, strict=True)])

    def _new_parts(self) -> list[Part]:
        groups, count, parts = self.modes.groups, len(self.data), []
        ends = self.partners[[*((i, i) for i in range(count)), *self._coupled]]
        sigma = np.ones(count) if self.data.sigma is None else self.data.sigma
        factors = np.array(
            [*np.ones(count), *(np.sqrt(2 / sigma[i] / sigma[j]) for i, j in self._coupled)]
        )
        for group in np.unique(groups[self.partners[self.partners >= self.modes.rigid]]):
            members = np.flatnonzero(groups == group)
            rows = np.flatnonzero(np.isin(ends, members).all(axis=1))
            roots = _SquareRoots(
                self.modes.values[members].mean(), ends[rows] - members[0], factors[rows]
            )
            parts.append(Part(self.spectrum.subspace(members, moves_shapes=False), roots, rows))
        return parts

    def _is_smooth(self, rows: np.ndarray, copies: int, splitting: str) -> bool:
        if splitting == "crossing" and all(self.shapes[row] for row in rows):
            return True
        arrays = (array[rows] for array in (self.data.values, self.data.sigma) if array is not None)
        return len(rows) == copies and all(np.ptp(a) <= _ALIKE * a.max() for a in arrays)


class PairedShapes(_Paired):
    """At the sensors of each measured shape, the multiple of its partner that is nearest to it."""

    def __init__(self, misfit: ModalTest, graph: Graph) -> None:
        super().__init__(misfit, graph)
        self.size = sum(len(shape.rows) for shape in self.shapes if shape)

    def _new_parts(self) -> list[Part]:
        parts = []
        for index, shape in enumerate(self.shapes):
            if shape is not None:
                members = self.together(index)
                nearest = _Nearest(shape, shape.visible(self.readings, members))
                root = self.spectrum.subspace(members)
                parts.append(Part(root, self.sensors.then(nearest), shape.rows))
        return parts

    def _is_smooth(self, rows: np.ndarray, copies: int, splitting: str) -> bool:
        are_close = all(pair in self.close for pair in combinations(rows.tolist(), 2))
        return not any(self.shapes[row] for row in rows) or (len(rows) == copies and are_close)


@dataclass
class _SquareRoots(Analytic):
    """Some entries of the symmetric part of sqrt(T) / (2 pi), as a series about a multiple of 1.

    Attributes:
        ends: The row and the column of each entry.
        factors: By which each is multiplied.
    """

    eigenvalue: float
    ends: np.ndarray
    factors: np.ndarray

    def of(self, z: np.ndarray) -> np.ndarray:
        E = self._excess(z)
        return self._picked(np.eye(len(z)) + E / 2 - E @ E / 8 + E @ E @ E / 16)

    def slope(self, z: np.ndarray, change: np.ndarray) -> np.ndarray:
        E, dE = self._excess(z), halves(change)[1] / self.eigenvalue
        return self._picked(dE / 2 - (E @ dE + dE @ E) / 8)

    def transposed(self, z: np.ndarray, weight: np.ndarray) -> np.ndarray:
        E, W, dual = self._excess(z), np.zeros((len(z), len(z))), np.zeros_like(z)
        W[*self.ends.T] = self._scales * weight / self.eigenvalue
        W = W + W.T
        halves(dual)[1][:] = W / 2 - (E.T @ W + W @ E.T) / 8
        return dual

    @property
    def _scales(self) -> np.ndarray:
        return self.factors * np.sqrt(self.eigenvalue) / (4 * np.pi)

    def _excess(self, z: np.ndarray) -> np.ndarray:
        return halves(z)[1] / self.eigenvalue - np.eye(len(z))

    def _picked(self, matrix: np.ndarray) -> np.ndarray:
        return self._scales * (matrix + matrix.T)[*self.ends.T]


@dataclass
class _Nearest(Analytic):
    """The combination of some modes' readings that fits a measured shape best, by least squares.

    Attributes:
        visible: The combinations that may be used.
    """

    shape: MeasuredShape
    visible: np.ndarray

    def of(self, z: np.ndarray) -> np.ndarray:
        R, _, factors, _ = self._fit(z)
        return factors @ R / self.shape.weights

    def slope(self, z: np.ndarray, change: np.ndarray) -> np.ndarray:
        (R, inverse, factors, rest), dR = self._fit(z), self._basis(change)
        moved = factors @ dR
        return (moved + (dR @ rest - R @ moved) @ inverse) / self.shape.weights

    def transposed(self, z: np.ndarray, weight: np.ndarray) -> np.ndarray:
        (R, inverse, factors, rest), dual = self._fit(z), np.zeros_like(z)
        weight = weight / self.shape.weights
        along = inverse @ weight
        on_basis = np.outer(factors, weight - along @ R) + np.outer(along, rest)
        dual[:, self.shape.rows] = self.visible.T @ on_basis * self.shape.weights
        return dual

    def _basis(self, readings: np.ndarray) -> np.ndarray:
        return self.visible @ readings[:, self.shape.rows] * self.shape.weights

    def _fit(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The weighted basis, its pseudo-inverse, the best factors and what they leave."""
        R, measured = self._basis(z), self.shape.values * self.shape.weights
        inverse = np.linalg.solve(R @ R.T, R)
        factors = inverse @ measured
        return R, inverse, factors, measured - factors @ R
