"""Newton matrices from values of the residual alone, with one evaluation for each colour."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

from invopt.algebra.analytic import FormCopy
from invopt.algebra.counts import Counts
from invopt.algebra.form_operator import LinearForm
from invopt.algebra.operators import Variable
from invopt.algebra.spaces import local_size
from invopt.errors import InputError, SolveError
from invopt.models.jacobian import Jacobian
from invopt.ranks import anywhere

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI
from petsc4py import PETSc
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
        self,
        residual: LinearForm,
        states: Sequence[Variable | None],
        held: np.ndarray,
        options: Mapping[str, Any],
        counts: Counts,
        kind: TangentKind,
        step: float | None,
    ) -> None:
        super().__init__(residual, states, held, options, counts)
        self._kind, self._step, self._comm = kind, step, self.space.mesh.comm
        self._moving = [(index, state) for index, state in enumerate(states) if state is not None]
        dtype = np.complex128 if kind == "complex-step" else np.float64
        self._residual = FormCopy(residual, [state for _, state in self._moving], dtype)
        size = local_size(self.space)
        self._fields = _field_entries(self.space, size)
        self._pattern = _local_pattern(self._form, size)
        self._colour_of = coloured(self._pattern)
        colours = int(self._colour_of.max(initial=-1)) + 1
        self.evaluations = {"central": 2 * colours, "forward": colours + 1}.get(kind, colours)
        self._rows = self._pattern.tocoo().row
        of_entry = self._colour_of[self._pattern.indices]
        ends = np.cumsum(np.bincount(of_entry, minlength=colours))
        self._entries = np.split(np.argsort(of_entry, kind="stable"), ends)[:colours]
        shown = "its default step" if step is None else f"a step of {step:g}"
        self._name = f"The '{kind}' tangent with {shown}"
        self.advice = f"{self._name} may be too inexact: try another tangent_step, or 'symbolic'."

    def assemble(self) -> None:
        steps, values = self._steps(), np.zeros(self._pattern.nnz)
        here = self._residual({}) if self._kind == "forward" else None
        for colour, entries in enumerate(self._entries):
            change = self._change(np.where(self._colour_of == colour, steps, 0.0), here)
            values[entries] = change[self._rows[entries]]
        if self._kind != "complex-step":
            self._check_seen(steps, values)
        indptr, columns = (
            array.astype(PETSc.IntType) for array in (self._pattern.indptr, self._pattern.indices)
        )
        self.matrix.setValuesLocalCSR(indptr, columns, values / steps[columns], addv=True)
        self.matrix.assemble()

    def _change(self, shift: np.ndarray, here: np.ndarray | None) -> np.ndarray:
        """The residual's change, to first order, as the unknown moves by `shift`."""

        def at(factor: complex) -> np.ndarray:
            gain = self._gain.value
            return self._residual({y: y.array + factor * gain[i] * shift for i, y in self._moving})

        if self._kind == "complex-step":
            return at(1j).imag
        return (at(1) - at(-1)) / 2 if here is None else at(1) - here

    def _magnitudes(self) -> list[np.ndarray]:
        """Each state in the units of the unknown."""
        return [np.abs(y.array / self._gain.value[index]) for index, y in self._moving]

    def _steps(self) -> np.ndarray:
        steps = np.full(len(self._colour_of), self._step or _DEFAULT_STEPS[self._kind], dtype=float)
        if self._step is None:
            magnitude = np.max(self._magnitudes(), axis=0)
            for field in self._fields:
                largest = self._comm.allreduce(magnitude[field].max(initial=1.0), MPI.MAX)
                steps[field] *= 2.0 ** np.round(np.log2(largest))
        return steps

    def _check_seen(self, steps: np.ndarray, changes: np.ndarray) -> None:
        smallest = np.min(self._magnitudes(), axis=0)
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


def _local_pattern(form: fem.Form, size: int) -> sparse.csr_array:
    """The entries that this rank may add to, with its ghosts among the rows and columns."""
    matrix = fem.create_matrix(form, la.BlockMode.expanded)
    width = max(size, int(matrix.indices.max(initial=-1)) + 1)
    entries = (np.ones(len(matrix.indices), dtype=bool), matrix.indices, matrix.indptr)
    return sparse.csr_array(entries, shape=(size, width), copy=True)[:, :size]


def _field_entries(space: fem.FunctionSpace, owned: int) -> list[Any]:
    """The owned entries of each field of a mixed space, which may have units of their own."""
    if not space.ufl_element().is_mixed:
        return [slice(None)]
    entries = (np.unique(space.sub(i).dofmap.list) for i in range(space.num_sub_spaces))
    return [field[field < owned] for field in entries]
