"""Newton's matrix from values of the residual alone, to compare with the symbolic one.

For a small step h, the product of the matrix with a vector e is about::

    complex step    Im R(z + i h e) / h
    central         (R(z + h e) - R(z - h e)) / (2 h)
    forward         (R(z + h e) - R(z)) / h

The complex step subtracts nothing, so it is exact to round-off. Columns that share no row get the
same colour and go into one e, so the number of evaluations does not grow with the mesh.
"""

import weakref
from collections.abc import Mapping
from typing import Any, Literal, get_args

from invopt.algebra.analytic import FormCopy
from invopt.algebra.assembly import BlockEntries, SystemMatrix
from invopt.algebra.layout import Layout
from invopt.errors import InputError, SolveError
from invopt.models.jacobian import Jacobian, Matrices
from invopt.ranks import anywhere

import numpy as np
from mpi4py import MPI
from scipy import sparse

type TangentKind = Literal["symbolic", "complex-step", "central", "forward"]
TANGENT_KINDS: tuple[TangentKind, ...] = get_args(TangentKind.__value__)

# Relative to the unknown. Those of the differences balance truncation against round-off.
_DEFAULT_STEPS = {"complex-step": 1e-30, "central": 2.0**-18, "forward": 2.0**-26}


def check_tangent(kind: object, step: object) -> None:
    if kind not in TANGENT_KINDS:
        raise InputError(f"`tangent` is one of {TANGENT_KINDS}, not {kind!r}.")
    if step is not None and kind == "symbolic":
        raise InputError("A symbolic tangent has no step. Choose another `tangent`, or no step.")
    if step is not None and not (isinstance(step, int | float) and 1e-200 <= step < np.inf):
        raise InputError(f"The tangent's step is a number of at least 1e-200, not {step!r}.")


class ColouredJacobian(Jacobian):
    """A step's matrix by a complex step or by differences.

    Columns of one colour share no row, so one perturbation gives them all. A rank's share of the
    residual reads only its own entries, so each rank colours and perturbs by itself.

    Args:
        step: In the units of the unknown. By default it follows the size of each field.
    """

    is_exact = False

    def __init__(
        self, given: Matrices, options: Mapping[str, Any], kind: TangentKind, step: float | None
    ) -> None:
        super().__init__(given, options)
        self._kind, self._step, self._comm = kind, step, self.layout.comm
        self._moving = [(index, y) for index, y in enumerate(given.states) if y is not None]
        dtype = np.complex128 if kind == "complex-step" else np.float64
        varied = [y for _, y in self._moving]
        self._copies = [(field, FormCopy(form, varied, dtype)) for field, form in given.blocks]
        self._dtype, self._fields = dtype, _field_entries(self.layout)
        self._colour_of = coloured(self._pattern)
        colours = int(self._colour_of.max(initial=-1)) + 1
        self.evaluations = {"central": 2 * colours, "forward": colours + 1}.get(kind, colours)
        of_entry = self._colour_of[self._pattern.indices]
        ends = np.cumsum(np.bincount(of_entry, minlength=colours))
        self._entries = np.split(np.argsort(of_entry, kind="stable"), ends)[:colours]
        shown = "its default step" if step is None else f"a step of {step:g}"
        self._name = f"The '{kind}' tangent with {shown}"
        self.advice = f"{self._name} may be too inexact: try another tangent_step, or 'symbolic'."

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._rows, self._pattern.indices

    def values(self) -> np.ndarray:
        steps, values = self._steps(), np.zeros(self._pattern.nnz)
        here = self._residual({}) if self._kind == "forward" else None
        for colour, entries in enumerate(self._entries):
            change = self._change(np.where(self._colour_of == colour, steps, 0.0), here)
            values[entries] = change[self._rows[entries]]
        if self._kind != "complex-step":
            self._check_seen(steps, values)
        return values / steps[self._pattern.indices]

    def _system_matrix(self) -> SystemMatrix:
        places = (BlockEntries(block, self.layout).pattern() for block in self._blocks)
        rows, columns = np.hstack(list(places))
        rows, columns, size = rows[columns >= 0], columns[columns >= 0], self.layout.size
        self._pattern = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
        self._rows = self._pattern.tocoo().row
        return SystemMatrix(self.layout, [], [weakref.proxy(self)])

    def _residual(self, arrays: dict) -> np.ndarray:
        result: np.ndarray = np.zeros(self.layout.size, self._dtype)
        for field, copy in self._copies:
            result[self.layout.parts[field]] += copy(arrays)
        return result

    def _change(self, shift: np.ndarray, here: np.ndarray | None) -> np.ndarray:
        """The residual's change, to first order, as the unknown moves by `shift`."""

        def at(factor: complex) -> np.ndarray:
            moves = ((y, self._gain[i] * shift[self._part(i)]) for i, y in self._moving)
            return self._residual({y: y.array + factor * move for y, move in moves})

        if self._kind == "complex-step":
            return at(1j).imag
        return (at(1) - at(-1)) / 2 if here is None else at(1) - here

    def _part(self, state: int) -> slice:
        return self.layout.parts[state % len(self.layout.parts)]

    def _magnitudes(self, extreme: np.ufunc) -> np.ndarray:
        """The largest or the smallest of each entry's states, in the units of the unknown."""
        result = np.full(self.layout.size, np.nan)
        for index, y in self._moving:
            own = result[self._part(index)]
            extreme(own, np.abs(y.array / self._gain[index]), out=own)
        return result

    def _steps(self) -> np.ndarray:
        steps = np.full(len(self._colour_of), self._step or _DEFAULT_STEPS[self._kind], dtype=float)
        if self._step is None:
            magnitude = self._magnitudes(np.fmax)
            for field in self._fields:
                largest = self._comm.allreduce(magnitude[field].max(initial=1.0), MPI.MAX)
                steps[field] *= 2.0 ** np.round(np.log2(largest))
        return steps

    def _check_seen(self, steps: np.ndarray, changes: np.ndarray) -> None:
        smallest = self._magnitudes(np.fmin)
        is_lost = anywhere(self._comm, np.any(smallest + steps == smallest))
        if is_lost or not anywhere(self._comm, changes.any()):
            raise SolveError(
                f"{self._name} breaks down: the step is lost in the round-off of the "
                f"{'unknown' if is_lost else 'residual'}, so the difference is zero. Take a larger "
                "tangent_step, or tangent='complex-step', which subtracts nothing."
            )


def coloured(pattern: sparse.csr_array) -> np.ndarray:
    """For each column, the lowest colour that no earlier column with a common row has."""
    conflicts = sparse.csr_array(pattern.T @ pattern)
    colours = np.full(pattern.shape[1], -1)
    for column in range(len(colours)):
        taken = colours[conflicts.indices[conflicts.indptr[column] : conflicts.indptr[column + 1]]]
        is_free = np.ones(len(taken) + 1, dtype=bool)
        is_free[taken[(taken >= 0) & (taken < len(is_free))]] = False
        colours[column] = is_free.argmax()
    return colours


def _field_entries(layout: Layout) -> list[Any]:
    """The local entries of each field, and each part of a mixed one, which have their own units."""
    entries: list[Any] = []
    for space, part in zip(layout.spaces, layout.parts, strict=True):
        subspaces = map(space.sub, range(space.num_sub_spaces * space.ufl_element().is_mixed))
        entries += [part.start + np.unique(sub.dofmap.list) for sub in subspaces] or [part]
    return entries
