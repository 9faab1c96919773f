"""Sums a form over the steps of a run without assembling it at each one.

A linear model's gradient is a sum of G(a_n, b_n), where G is bilinear in an adjoint and a state.
That sum depends only on the entries S_ij = sum of a_ni b_nj whose i and j meet in a cell. They
cost one sparse product a step, and then one assembly for each basis function of a cell.
"""

from hashlib import sha256
from weakref import WeakValueDictionary

from invopt.algebra.compiler import compiled
from invopt.algebra.operators import Array, Duals, Variable, plus
from invopt.algebra.spaces import local_size
from invopt.errors import InvoptError

import numpy as np
import ufl
from dolfinx import fem

# These keep the gathered rows within the processor's cache.
_STEPS_AT_ONCE, _PAIRS_AT_ONCE = 16, 1024


class _Pairs:
    """The pairs (`rows`, `columns`) of two arrays' entries that meet in a cell or a facet.

    Args:
        entries: For each integral, both arrays' entries with a row for each cell or facet.
    """

    def __init__(self, entries: list[tuple[np.ndarray, np.ndarray]]) -> None:
        codes = [first[:, :, None] << 32 | second[:, None] for first, second in entries]
        pairs = np.concatenate([code.ravel() for code in codes])
        pairs.sort()  # np.unique hashes, which takes many times as long
        pairs = np.delete(pairs, 1 + np.flatnonzero(pairs[1:] == pairs[:-1]))
        self.rows, self.columns = (half.astype(np.int32) for half in np.divmod(pairs, 1 << 32))
        self.positions = [np.searchsorted(pairs, code).astype(np.int32) for code in codes]


_pairs_in_use: WeakValueDictionary[tuple, _Pairs] = WeakValueDictionary()


def _shared_pairs(entries: list[tuple[np.ndarray, np.ndarray]]) -> _Pairs:
    """A model's several forms mostly have the same pairs, which are as large as its matrix."""
    key = tuple((a.shape, sha256(a.tobytes()).digest()) for both in entries for a in both)
    return _pairs_in_use.get(key) or _pairs_in_use.setdefault(key, _Pairs(entries))


class BilinearForm:
    """A linear form that is bilinear in two variables, and otherwise holds only slow ones."""

    def __init__(self, form: ufl.Form, first: Variable, second: Variable) -> None:
        self._form, self.variables = compiled(form), (first, second)
        self._size = local_size(form.arguments()[0].ufl_function_space())
        firsts, seconds = self._packing(first), self._packing(second)
        self._columns = {key: (firsts[key][0], seconds[key][0]) for key in firsts}
        self.pairs = _shared_pairs([(firsts[key][1], seconds[key][1]) for key in firsts])

    def assembled(self, products: np.ndarray) -> np.ndarray:
        """The sum of the form over all steps, from the entries of S at `pairs`."""
        result, original = np.zeros(self._size), fem.pack_coefficients(self._form)
        packed = _by_entity(original)
        for basis in range(max(len(second) for _, second in self._columns.values())):
            for key, positions in zip(self._columns, self.pairs.positions, strict=True):
                first, second = self._columns[key]
                packed[key][:, second] = np.arange(len(second)) == basis
                if basis < len(second):
                    packed[key][:, first] = products[positions[:, :, basis]]
            fem.assemble_vector(result, self._form, coeffs=original)
        return result

    def _packing(self, variable: Variable) -> dict:
        """For each integral, the variable's columns in the packed data, and their entries."""
        variable.storage[:] = 0.0
        blank = _by_entity(fem.pack_coefficients(self._form))
        variable.storage[:] = 1 + np.arange(variable.array.size)
        marked = _by_entity(fem.pack_coefficients(self._form))
        variable.storage[:] = variable.array
        layout = {}
        for key, data in marked.items():
            is_own = data > blank[key]
            columns = np.flatnonzero(is_own.any(axis=0))
            if not is_own[:, columns].all():
                raise InvoptError("This version of DOLFINx packs coefficients in an unknown way.")
            layout[key] = columns, data[:, columns].astype(np.int64) - 1
        return layout


class _Products:
    def __init__(self, form: BilinearForm) -> None:
        self._form, self._filled = form, 0
        self._buffers = [np.zeros((v.array.size, _STEPS_AT_ONCE)) for v in form.variables]
        self._sums = np.zeros(len(form.pairs.rows))

    def add(self) -> None:
        for buffer, variable in zip(self._buffers, self._form.variables, strict=True):
            buffer[:, self._filled] = variable.array
        self._filled += 1
        if self._filled == _STEPS_AT_ONCE:
            self._empty_buffers()

    def assembled(self) -> np.ndarray:
        self._empty_buffers()
        return self._form.assembled(self._sums)

    def _empty_buffers(self) -> None:
        first, second = self._buffers
        rows, columns = self._form.pairs.rows, self._form.pairs.columns
        first[:, self._filled :] = 0.0
        for start in range(0, len(rows), _PAIRS_AT_ONCE):
            part = slice(start, start + _PAIRS_AT_ONCE)
            gathered = first.take(rows[part], axis=0), second.take(columns[part], axis=0)
            self._sums[part] += np.einsum("ps,ps->p", *gathered)
        self._filled = 0


class StepSums(dict[Variable, Array]):
    """Duals that a sweep adds to at each step. Those of slow variables need `settle`."""

    def __init__(self, duals: Duals, steps: int) -> None:
        super().__init__(duals)
        self.steps = steps
        self._pending: dict[tuple[Variable, BilinearForm], _Products] = {}

    def add_later(self, variable: Variable, form: BilinearForm) -> None:
        """Add a form, at its variables' present values, to a variable's sum."""
        if (variable, form) not in self._pending:
            self._pending[variable, form] = _Products(form)
        self._pending[variable, form].add()

    def settle(self) -> None:
        for (variable, _), products in self._pending.items():
            self[variable] = plus(self[variable], products.assembled())
        self._pending.clear()


def _by_entity(packed: dict) -> dict:
    """Views of DOLFINx's coefficient data for each integral, with a row for each cell or facet."""
    return {
        key: data.reshape(len(data) // 2, 2 * data.shape[1])
        if key[0] == fem.IntegralType.interior_facet
        else data
        for key, data in packed.items()
    }
