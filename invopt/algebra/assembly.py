"""Assembled forms that are kept until one of their variables changes."""

from collections.abc import Sequence

from invopt.algebra.compiler import compiled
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
        self._storage = fem.create_matrix(self._form, la.BlockMode.expanded)
        rows, self._columns = (local_size(a.ufl_function_space()) for a in form.arguments())
        storage = self._storage
        # Entries that other ranks would send add empty columns.
        self._width = max(self._columns, int(storage.indices.max(initial=-1)) + 1)
        self._matrix = sparse.csr_array(
            (storage.data, storage.indices, storage.indptr.astype(storage.indices.dtype)),
            shape=(rows, self._width),
        )
        self._transposed = self._matrix.T
        # SciPy is free to copy, but both must see each new assembly.
        self._matrix.data = self._transposed.data = storage.data
        blocks = [space.dofmap.index_map_bs for space in self._form.function_spaces]
        # DOLFINx assembles into its own matrix only with small square blocks.
        self._view = None if blocks[0] == blocks[1] <= 9 else _petsc_view(self._matrix, blocks)

    def times(self, array: np.ndarray, transposed: bool = False) -> np.ndarray:
        if (now := stamps(self._variables)) != self._stamps:
            self._storage.data[:] = 0.0
            if self._view is None:
                fem.assemble_matrix(self._storage, self._form)
            else:
                petsc.assemble_matrix(self._view, self._form).assemble()
            self._stamps = now
        if transposed:
            return (self._transposed @ array)[: self._columns]
        if self._width > self._columns:
            array = np.concatenate([array, np.zeros(self._width - self._columns)])
        return self._matrix @ array


def _petsc_view(matrix: sparse.csr_array, blocks: list[int]) -> PETSc.Mat:
    """A serial PETSc matrix that writes into a SciPy matrix's entries."""
    pattern = (array.astype(PETSc.IntType) for array in (matrix.indptr, matrix.indices))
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
