"""Assembled forms that are kept until one of their variables changes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from invopt.algebra.compiler import compiled
from invopt.algebra.layout import Layout
from invopt.algebra.operators import Variable, stamps
from invopt.algebra.spaces import local_size

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse


class LocalVector:
    """This rank's share of a linear form, or of a scalar one as an array of one entry."""

    def __init__(self, form: ufl.Form, variables: Sequence[Variable]) -> None:
        self._form, self._variables = compiled(form), variables
        arguments = form.arguments()
        self._size = local_size(arguments[0].ufl_function_space()) if arguments else None
        self._stamps: list[int] | None = None

    def __call__(self) -> np.ndarray:
        if (now := stamps(self._variables)) != self._stamps:
            if self._size is None:
                self._array = np.array([fem.assemble_scalar(self._form)])
            else:
                self._array = fem.assemble_vector(np.zeros(self._size), self._form)
            self._stamps = now
        return self._array


class LocalMatrix:
    """This rank's share of a bilinear form. It takes primal arrays to dual ones, either way."""

    def __init__(self, form: ufl.Form, variables: Sequence[Variable]) -> None:
        self._form, self._variables = compiled(form), variables
        self._stamps: list[int] | None = None
        self._storage, self._matrix = _storage(self._form)
        self._columns = local_size(form.arguments()[1].ufl_function_space())
        self._width = self._matrix.shape[1]
        self._transposed = self._matrix.T
        self._transposed.data = self._storage.data
        self._view = None if _is_direct(self._form) else _petsc_view(self._matrix, self._form)

    def assembled(self) -> sparse.csr_array:
        """Assemble afresh. The pattern never changes. It may have more columns than the space."""
        self._storage.data[:] = 0.0
        if self._view is None:
            fem.assemble_matrix(self._storage, self._form)
        else:
            petsc.assemble_matrix(self._view, self._form).assemble()
        return self._matrix

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each stored entry. The column is -1 outside the space."""
        matrix = self._matrix
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
        return rows, np.where(matrix.indices < self._columns, matrix.indices, -1)

    def times(self, array: np.ndarray, transposed: bool = False) -> np.ndarray:
        if (now := stamps(self._variables)) != self._stamps:
            self.assembled()
            self._stamps = now
        if transposed:
            return (self._transposed @ array)[: self._columns]
        if self._width > self._columns:
            array = np.concatenate([array, np.zeros(self._width - self._columns)])
        return self._matrix @ array


@dataclass(frozen=True)
class Block:
    """A bilinear form between two of a layout's spaces."""

    row: int
    column: int
    form: ufl.Form


class Entries(Protocol):
    """This rank's share of a matrix, as values at fixed places."""

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each value, as local entries. Those at -1 are left out."""
        ...

    def values(self) -> np.ndarray: ...


class BlockEntries:
    """The `Entries` of a block."""

    def __init__(self, block: Block, layout: Layout) -> None:
        self._matrix = LocalMatrix(block.form, [])
        self._starts = layout.parts[block.row].start, layout.parts[block.column].start

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self._matrix.pattern()
        return rows + self._starts[0], np.where(columns < 0, -1, columns + self._starts[1])

    def values(self) -> np.ndarray:
        return self._matrix.assembled().data


class SystemMatrix:
    """Blocks and further entries, as the PETSc matrix `petsc` on a layout's unknowns.

    The caller destroys it. A single form on a plain layout is assembled in place. On one rank that
    shares the entries of DOLFINx's own matrix, which fills in half the time of PETSc's.
    """

    def __init__(
        self, layout: Layout, blocks: Sequence[Block], others: Sequence[Entries] = ()
    ) -> None:
        self._form, self._storage = None, None
        if layout.is_plain and len(blocks) == 1 and not others:
            self._form = form = compiled(blocks[0].form)
            if layout.comm.size == 1 and _is_direct(form):
                self._storage, entries = _storage(form)
                self.petsc = _petsc_view(entries, form)
            else:
                self.petsc = petsc.create_matrix(form)
            return
        self._parts = [*(BlockEntries(block, layout) for block in blocks), *others]
        self._diagonal = np.zeros(layout.owned)  # which PETSc needs, even where it is zero
        diagonal = np.arange(layout.size)[layout.entries]
        numbers = np.append(layout.numbers, -1).astype(PETSc.IntType)
        places = zip(*(part.pattern() for part in self._parts), (diagonal, diagonal), strict=True)
        self.petsc = PETSc.Mat().create(layout.comm)
        self.petsc.setSizes([(layout.owned, layout.total)] * 2, bsize=layout.block)
        self.petsc.setType("aij")
        self.petsc.setPreallocationCOO(
            *(np.concatenate([numbers[e] for e in own]) for own in places)
        )

    def assemble(self) -> None:
        """Replace the matrix's values by the present ones."""
        if self._form is None:
            values = [*(part.values() for part in self._parts), self._diagonal]
            self.petsc.setValuesCOO(np.concatenate(values), PETSc.InsertMode.INSERT_VALUES)
            return
        self.petsc.zeroEntries()
        if self._storage is None:
            petsc.assemble_matrix(self.petsc, self._form)
        else:
            fem.assemble_matrix(self._storage, self._form)
        self.petsc.assemble()


def _blocks(form: fem.Form) -> list[int]:
    return [space.dofmap.index_map_bs for space in form.function_spaces]


def _is_direct(form: fem.Form) -> bool:
    """DOLFINx assembles into its own matrix only with small square blocks."""
    rows, columns = _blocks(form)
    return rows == columns <= 9


def _storage(form: fem.Form) -> tuple[la.MatrixCSR, sparse.csr_array]:
    """DOLFINx's matrix for this rank's share of a form, and SciPy's with the same entries."""
    storage = fem.create_matrix(form, la.BlockMode.expanded)
    rows, columns = map(local_size, form.function_spaces)
    # Entries that other ranks would send add empty columns.
    width = max(columns, int(storage.indices.max(initial=-1)) + 1)
    starts = storage.indptr.astype(storage.indices.dtype)
    matrix = sparse.csr_array((storage.data, storage.indices, starts), shape=(rows, width))
    matrix.data = storage.data  # SciPy is free to copy, but must see each new assembly
    return storage, matrix


def _petsc_view(matrix: sparse.csr_array, form: fem.Form) -> PETSc.Mat:
    """A serial PETSc matrix that writes into a SciPy matrix's entries."""
    blocks = _blocks(form)
    pattern = (np.asarray(a, PETSc.IntType) for a in (matrix.indptr, matrix.indices))
    view = PETSc.Mat().createAIJWithArrays(
        matrix.shape, (*pattern, matrix.data), comm=PETSc.COMM_SELF
    )
    view.setBlockSizes(*blocks)  # the constructor ignores its `bsize`
    identities = (
        PETSc.LGMap().create(np.arange(size // block, dtype=PETSc.IntType), block, PETSc.COMM_SELF)
        for size, block in zip(matrix.shape, blocks, strict=True)
    )
    view.setLGMap(*identities)
    return view
