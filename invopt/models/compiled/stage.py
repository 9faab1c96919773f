"""Operators of the form y = C f(B x): a formula at many points, between two sparse matrices.

x is a *row*, in which all the variables lie end to end. A form is of this kind, with the basis
functions in B and C. So are sensors, Dirichlet values and point loads. So is the gradient of such
an operator, which is why source.py needs only one kind of loop for values and all derivatives.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

from invopt.algebra.operators import Variable
from invopt.models.compiled import library
from invopt.models.compiled.library import pointer
from invopt.models.compiled.scalars import ZERO, Scalar, gradient, ordered
from invopt.models.compiled.source import RowPattern, c_source

import numpy as np
from scipy import sparse

_WIDEST_UNROLLED = 2  # entries of a row; more take long to compile, and differ from mesh to mesh


class Columns:
    """Where each variable lies in a row: the active ones first, and at the end the number one.

    Attributes:
        active, width: The number of active entries, and of all.
    """

    def __init__(self, variables: Iterable[Variable | None]) -> None:
        distinct = (variable for variable in dict.fromkeys(variables) if variable is not None)
        self.variables = sorted(distinct, key=lambda variable: not variable.active)
        ends = list(accumulate((variable.array.size for variable in self.variables), initial=0))
        self.of: dict[Variable | None, slice] = dict(
            zip(self.variables, map(slice, ends, ends[1:]), strict=True)
        )
        self.of[None] = slice(ends[-1], ends[-1] + 1)
        self.active, self.width = ends[sum(v.active for v in self.variables)], ends[-1] + 1

    def row(self) -> np.ndarray:
        """Of the variables' present values."""
        return np.concatenate([*(variable.array for variable in self.variables), [1.0]])


@dataclass(frozen=True)
class Map:
    """A sparse matrix with `stride` rows for each point, of which the first `count` are used."""

    matrix: sparse.csr_array
    stride: int
    count: int

    @cached_property
    def struct(self) -> Any:
        lists = (np.asarray(a, np.intc) for a in (self.matrix.indptr, self.matrix.indices))
        return library.structure([self.stride], [*lists, np.asarray(self.matrix.data, float)])

    def rows(self) -> list[RowPattern]:
        """Entries have known places up to the first row that is long, or of changing length."""
        found, place, matrix, is_known = [], 0, self.matrix, True
        for row in range(self.count):
            starts = matrix.indptr[row : -1 : self.stride]
            widths = matrix.indptr[row + 1 :: self.stride] - starts
            is_even = len(starts) > 0 and not np.ptp(widths)  # a rank may have no point
            is_known = is_known and is_even and widths[0] <= _WIDEST_UNROLLED
            entries = range(place, place := place + widths[0]) if is_known else range(0)
            is_uniform = is_even and widths[0] == 1
            is_uniform = is_uniform and not any(
                np.ptp(a[starts]) for a in (matrix.indices, matrix.data)
            )
            found.append(RowPattern(row, entries, is_uniform))
        return found

    def times(self, vectors: np.ndarray, lanes: int = 1, *, transposed: bool = False) -> np.ndarray:
        """For a map of one point: a row of products for each lane, which is the last axis."""
        result = np.zeros((lanes, length := self.matrix.shape[transposed]))
        multiply = library.kernels("evaluate.c").multiply
        multiply(self.struct, transposed, lanes, length, pointer(vectors), pointer(result))
        return result


@dataclass(frozen=True)
class Stage:
    """One such operator. It is compiled when it is first run.

    Attributes:
        active: Tangents are carried for so many of the first inputs.
        points: Their number in each patch. A whole model is one patch.
        used: Marks the steps at which it counts, unless that is all of them.
        weigh: Gives the weights w, which the formula of a derivative reads.
    """

    outputs: Sequence[Scalar]
    inputs: Sequence[Scalar]
    active: int
    points: int
    read: Map
    write: Map
    used: np.ndarray | None = None
    weigh: Map | None = None

    @cached_property
    def struct(self) -> Any:
        maps = self.read, self.weigh or replace(self.read, count=0), self.write
        source = c_source(self.outputs, self.inputs, self.active, *(m.rows() for m in maps))
        used = None if self.used is None else np.array(self.used, dtype=bool)
        is_single = self.write.matrix.shape[0] == self.write.stride  # one point in all
        targets = [library.stage(source, is_light=is_single), used, *(m.struct for m in maps)]
        return library.structure([self.points], targets)

    def gradient(self) -> "Stage":
        """That of w . y with respect to the row. So its tangents are products with a Hessian."""
        outputs = self._weighted_gradient("w{}")[0]
        return replace(self, outputs=outputs, weigh=self.write, write=self._active_reads())

    def slope(self) -> "Stage":
        """The derivative of y along the row w. So its tangents are second derivatives."""
        pulled, weights = self._weighted_gradient("any weight {}")
        along = sum((Scalar(f"w{i}") * part for i, part in enumerate(pulled)), ZERO)
        return replace(self, outputs=gradient(along, weights), weigh=self._active_reads())

    def operations(self) -> int:
        """About how many additions and multiplications one evaluation takes."""
        return (
            self.read.matrix.nnz + self.write.matrix.nnz + self.points * len(ordered(self.outputs))
        )

    def _weighted_gradient(self, name: str) -> tuple[list[Scalar], list[Scalar]]:
        weights = [Scalar(name.format(i)) for i in range(len(self.outputs))]
        weighted = sum((w * y for w, y in zip(weights, self.outputs, strict=True)), ZERO)
        return gradient(weighted, self.inputs[: self.active]), weights

    def _active_reads(self) -> Map:
        return replace(self.read, count=self.active)


class Program:
    """A sum of stages with `height` outputs, on rows of which `active` entries have tangents."""

    def __init__(self, stages: Sequence[Stage], height: int, active: int) -> None:
        self.stages = [stage for stage in stages if stage.points and stage.outputs]
        self.height, self._active = height, active

    @cached_property
    def struct(self) -> Any:
        return library.structure([len(self.stages)], [stage.struct for stage in self.stages])

    @cached_property
    def gradient(self) -> "Program":
        stages = [stage.gradient() for stage in self.stages if stage.active]
        return Program(stages, self._active, self._active)

    @cached_property
    def slope(self) -> "Program":
        stages = [stage.slope() for stage in self.stages if stage.active]
        return Program(stages, self.height, self._active)

    def values(
        self, rows: np.ndarray, weights: np.ndarray | None = None, into: np.ndarray | None = None
    ) -> np.ndarray:
        """The outputs for each row, added to `into` if that is given."""
        result = np.zeros((len(rows), self.height)) if into is None else into
        self._evaluate(rows, weights, pointer(result), 0, None, None)
        return result

    def changes(
        self,
        rows: np.ndarray,
        tangents: np.ndarray,
        weights: np.ndarray | None = None,
        into: np.ndarray | None = None,
    ) -> np.ndarray:
        """With the shape (row, output, lane), for tangents (row, active entry, lane)."""
        lanes = tangents.shape[2]
        result = np.zeros((len(rows), self.height, lanes)) if into is None else into
        self._evaluate(
            rows, weights, None, lanes // library.GROUP, pointer(tangents), pointer(result)
        )
        return result

    def _evaluate(self, rows: np.ndarray, weights: Any, outputs: Any, *tangents: Any) -> None:
        weighted = (0, None) if weights is None else (weights.shape[1], pointer(weights))
        evaluate, given = library.kernels("evaluate.c").evaluate, (*rows.shape, pointer(rows))
        evaluate(self.struct, *given, *weighted, self.height, outputs, self._active, *tangents)


def lanes_for(count: int) -> int:
    """So many tangents, rounded up to whole groups."""
    return -(-count // library.GROUP) * library.GROUP


def interleaved(blocks: Sequence[tuple[sparse.csr_array, int]], points: int, width: int) -> Map:
    """Takes turns between matrices that have a row for each point, with their columns shifted."""
    shifted = [
        sparse.csr_array((matrix.data, matrix.indices + shift, matrix.indptr), (points, width))
        for matrix, shift in blocks
    ]
    stacked = sparse.vstack(shifted or [sparse.csr_array((0, width))], format="csr")
    order = np.arange(len(blocks) * points).reshape(len(blocks), points).T.ravel()
    return Map(stacked[order], len(blocks), len(blocks))


def from_entries(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix with these values and columns in each row."""
    values, columns = np.broadcast_arrays(values, columns)
    starts = np.arange(len(values) + 1, dtype=np.intc) * values.shape[1]
    entries = values.astype(float).ravel(), columns.astype(np.intc).ravel(), starts
    matrix = sparse.csr_array(entries, (len(values), width))
    matrix.eliminate_zeros()
    return matrix
