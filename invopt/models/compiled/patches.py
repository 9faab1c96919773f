"""Solves for local unknowns patch by patch, and eliminates them from a step's linear system."""

from typing import Any

from invopt.models.compiled import library
from invopt.models.compiled.local_unknowns import LocalUnknowns, Region
from invopt.models.compiled.patch_layout import PatchLayout
from invopt.models.compiled.stage import Columns

import numpy as np


class Patches(PatchLayout):
    """The patches of one region, as patch_layout.py defines them. No method communicates.

    Attributes:
        eliminated: The result of `condense`. If a patch's matrix is [A B; C D], with A for the
            local unknowns, it holds [inv(A), -inv(A) B; C inv(A), D - C inv(A) B].
    """

    def __init__(self, local: LocalUnknowns, region: Region, columns: Columns) -> None:
        super().__init__(local, region, columns)
        self._columns, self._length = columns, local.given.layout.size
        self._fluxes, self._outer = self.scales.shape[1:]
        cells, width = self.dofs.shape
        self._cell_trials = self.trials.reshape(cells, self.per_cell * self._outer, width)
        shape = {"LOCAL": self.size, "OUTER": self._outer, "FLUXES": self._fluxes}
        shape |= {"PER_CELL": self.per_cell, "WIDTH": width}
        self._macros = (*self.solving[1].macros, *(f"{name}={n}" for name, n in shape.items()))

    def solve(self, gain: Any, last: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The local unknowns, or NaN where there are none. Local states must hold their base."""
        self._call("solve_patches", self.solving, gain, last, found := guess.copy())
        return found

    def condense(self, gain: Any) -> np.ndarray:
        """Gives whether a patch is singular, and the size of the outer matrix after and before."""
        self.eliminated = np.empty((self.count, self.size + self._fluxes, self.size + self._outer))
        sizes = np.zeros(2)
        further = _gains(gain, self.outer_states), self.eliminated, self.scales, sizes
        return np.array([self._call("condense_patches", self.condensing, gain, *further), *sizes])

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        width = self.dofs.shape[1]
        return np.repeat(self.dofs, width, axis=1).ravel(), np.tile(self.dofs, width).ravel()

    def values(self) -> np.ndarray:
        """The cells' condensed matrices."""
        cells, width = self.dofs.shape
        matrices = np.empty(cells * width**2)
        self._run("cell_matrices", cells, self.eliminated, self.tests, self.trials, matrices)
        return matrices

    def condensed_source(
        self, eliminated: np.ndarray, dual: np.ndarray, transposed: bool
    ) -> np.ndarray:
        """What eliminating the local unknowns adds to the others' right-hand side."""
        own, size = self._on_patches(dual), self.size
        if transposed:
            outer = _products(eliminated[:, :size, size:].mT, own)
            shares = _products(self._cell_trials.mT, outer)
        else:
            shares = -_products(self.tests, _products(eliminated[:, size:, :size], own))
        return np.bincount(self.dofs.ravel(), shares.ravel(), self._length)

    def recovered(
        self, eliminated: np.ndarray, dual: np.ndarray, solution: np.ndarray, transposed: bool
    ) -> np.ndarray:
        """The local entries of x in A x + dual = 0, from its other entries."""
        own, size = self._on_patches(dual), self.size
        if transposed:
            tested = _products(self.tests.mT, solution[self.dofs])
            both = np.hstack([own, tested.reshape(self.count, self._fluxes)])
            return self.from_patches @ -_products(eliminated[:, :, :size].mT, both).ravel()
        both = np.hstack([-own, self._outer_changes(solution)])
        return self.from_patches @ _products(eliminated[:, :size], both).ravel()

    def response(self, eliminated: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The change of the local unknowns with a change of the others, to first order."""
        slopes = eliminated[:, : self.size, self.size :]
        return _products(slopes, self._outer_changes(change)).ravel()

    def _on_patches(self, dual: np.ndarray) -> np.ndarray:
        return (self.from_patches.T @ dual).reshape(self.count, self.size)

    def _outer_changes(self, change: np.ndarray) -> np.ndarray:
        return _products(self._cell_trials, change[self.dofs]).reshape(self.count, self._outer)

    def _call(self, function: str, equations: Any, gain: Any, *further: Any) -> int:
        """At the variables' present values."""
        (program, system), rows = equations, self.gather @ self._columns.row()
        given = (
            program.struct,
            system.struct,
            _gains(gain, self.local_states),
            self.count,
            self.width,
        )
        return self._run(function, *given, rows, *further)

    def _run(self, function: str, *arguments: Any) -> int:
        passed = (library.pointer(a) if isinstance(a, np.ndarray) else a for a in arguments)
        return getattr(library.kernels("patches.c", self._macros), function)(*passed)


def _products(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each matrix of a stack times its own vector."""
    return np.einsum("pij,pj->pi", matrices, vectors.reshape(matrices.shape[::2]))


def _gains(gain: Any, states: list[int]) -> np.ndarray:
    return np.array([*(gain[index] for index in states), 0.0])  # ctypes refuses an empty array
