"""The copy that `Parameter.value` returns, which notices a write that would be lost at once.

`values = p.value; values[0] = 3` is a sound use of a copy, so the array cannot be read-only. In
`p.value[0] = 3` or `np.copyto(p.value, 3)` nothing else refers to the copy, and its reference count
tells the two cases apart. How many references the interpreter and NumPy hold during a write depends
on their versions, so that is measured at import, once for each way of writing.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

from invopt.errors import InputError

import numpy as np

_WRITE_INTO_FIRST = np.copyto, np.fill_diagonal, np.place, np.put, np.put_along_axis, np.putmask
# For each way of writing, the reference count of an array that has no name.
_UNNAMED: dict[str, int] = {}


def _guarded(method: Callable[..., None], route: str = "method") -> Callable[..., None]:
    def write(self: "Snapshot", /, *args: Any, **options: Any) -> None:
        if self._is_lost(route):
            raise InputError(self._advice)
        method(self, *args, **options)

    return write


class Snapshot(np.ndarray):
    """An array that behaves like any other. What is computed from it is a plain array."""

    _advice = ""  # empty for views and copies

    @classmethod
    def of(cls, values: np.ndarray, advice: str) -> "Snapshot":
        snapshot = values.view(cls).copy()
        snapshot._advice = advice
        return snapshot

    __setitem__ = _guarded(np.ndarray.__setitem__, "item")
    fill, put, sort = (_guarded(getattr(np.ndarray, name)) for name in ("fill", "put", "sort"))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        writes = function in _WRITE_INTO_FIRST and args and args[0] is self
        if writes and self._is_lost("function"):
            raise InputError(self._advice)
        # With `out=` the caller also gets the array back and may use it, so this is only a warning.
        if isinstance(out := options.get("out"), Snapshot) and out._is_lost(f"out {out is self}"):
            warnings.warn(out._advice, stacklevel=2)
        return super().__array_function__(function, types, args, options)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "at" and inputs[0] is self and self._is_lost("at"):
            raise InputError(self._advice)
        if outputs := options.get("out"):
            out = outputs[0]  # in `p.value *= 2` it is an input too, and is then assigned
            is_only_out = isinstance(out, Snapshot) and id(out) not in map(id, inputs)
            if is_only_out and out._is_lost(f"ufunc out {out is self}"):
                warnings.warn(out._advice, stacklevel=2)
            options["out"] = tuple(map(_plain, outputs))
        result = getattr(ufunc, method)(*map(_plain, inputs), **options)
        return outputs[0] if outputs and len(outputs) == 1 else result

    def _is_lost(self, route: str) -> bool:
        """Whether nothing but the write in progress refers to this array."""
        references = sys.getrefcount(self)
        if references > _UNNAMED.setdefault(route, references):
            return False
        # A view holds one reference to its base, and asking for the count holds another.
        if isinstance(self.base, Snapshot) and sys.getrefcount(self.base) <= 2:
            self._advice = self.base._advice
        caller = sys._getframe(2)  # from Python 3.14 on, a local name need not add to the count
        return bool(self._advice) and not any(named is self for named in caller.f_locals.values())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _plain(operand: Any) -> Any:
    return np.asarray(operand) if isinstance(operand, Snapshot) else operand


Snapshot(1)[:] = 0
Snapshot(1).fill(0)
np.copyto(Snapshot(1), 0)
np.multiply.at(Snapshot(0), [], 0)
for _first in (
    np.zeros(0),
    Snapshot(0),
):  # NumPy calls the hook of the first Snapshot that it finds
    np.negative(_first, out=Snapshot(0))
    np.round(_first, out=Snapshot(0))  # calls a ufunc with more references, so it comes second
