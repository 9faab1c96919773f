"""The design vector: all unknowns of a problem as the one distributed vector of an optimiser."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from invopt.algebra.spaces import Ghosts, global_size
from invopt.errors import InputError
from invopt.parameters.parameter import Parameter
from invopt.ranks import anywhere, total

import numpy as np
from mpi4py import MPI


class Design:
    """Lays the parameters' physical values out in a vector of which each rank owns a part.

    A rank's part holds its owned entries of each parameter in turn, at `slices[name]`. Numbers
    belong to rank 0. The *dense* order, used for whole vectors and Hessians, runs through one
    parameter after the other, with a field's entries in their global order.

    Every method is collective.
    """

    def __init__(self, parameters: Iterable[Parameter], comm: MPI.Comm) -> None:
        self.comm, self._is_serial, self._owns_numbers = comm, comm.size == 1, comm.rank == 0
        self.parameters = _distinct(parameters)
        self._ghosts = {p.name: Ghosts(p.function_space) for p in self.parameters if p.is_field}
        self.slices: dict[str, slice] = {}
        self.dense_slices: dict[str, slice] = {}
        self.local_size = self.size = 0
        positions = [np.zeros(0, dtype=int)]
        for parameter in self.parameters:
            entries = global_size(parameter.function_space)
            owned = self._owned(parameter, parameter.x.array).size
            positions.append(self.size + sum(comm.allgather(owned)[: comm.rank]) + np.arange(owned))
            self.slices[parameter.name] = slice(self.local_size, self.local_size + owned)
            self.dense_slices[parameter.name] = slice(self.size, self.size + entries)
            self.local_size += owned
            self.size += entries
        self.dense_positions = np.concatenate(positions)

    @property
    def has_fields(self) -> bool:
        return bool(self._ghosts)

    @property
    def logarithmic(self) -> np.ndarray:
        """Marks the entries that the optimiser sees as logarithms."""
        marks = np.zeros(self.local_size, dtype=bool)
        for parameter in self.parameters:
            marks[self.slices[parameter.name]] = parameter.scale == "log"
        return marks

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = [p._lower for p in self.parameters], [p._upper for p in self.parameters]
        return self.join(lower), self.join(upper)

    def read(self) -> np.ndarray:
        """The present values."""
        return self.join(p._array for p in self.parameters)

    def write(self, vector: np.ndarray) -> None:
        """Put a vector into the parameters."""
        for parameter, array in zip(self.parameters, self._parts(vector), strict=True):
            parameter._array[:] = array

    def join(self, primals: Iterable[np.ndarray]) -> np.ndarray:
        """The vector made of one array like `.x.array` per parameter."""
        pairs = zip(self.parameters, primals, strict=True)
        return np.concatenate([np.zeros(0), *(self._owned(p, a.ravel()) for p, a in pairs)])

    def collect(self, duals: Iterable[np.ndarray]) -> np.ndarray:
        """The vector made of every rank's share of a derivative, one array per parameter."""
        if self._is_serial:
            return np.concatenate([np.zeros(0), *duals])
        return self.join(
            self._ghosts[p.name].collect(dual) if p.is_field else total(self.comm, dual)
            for p, dual in zip(self.parameters, duals, strict=True)
        )

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """One new array like `.x.array` per parameter."""
        return self._parts(np.array(vector))

    def named(self, vector: np.ndarray) -> dict[str, Any]:
        """A vector as {name: values shaped like the parameter's `.value`}."""
        pairs = zip(self.parameters, self.split(vector), strict=True)
        return {p.name: p._shaped(array) for p, array in pairs}

    def from_named(self, values: Mapping[str, Any]) -> np.ndarray:
        """The inverse of `named`. A parameter that is left out counts as zero."""
        if not isinstance(values, Mapping):
            raise InputError(f"Give the values by name, as a dict with keys {list(self.slices)}.")
        if unknown := [name for name in values if name not in self.slices]:
            raise InputError(f"There is no parameter {unknown[0]!r}, only {list(self.slices)}.")
        return self.join(p._flat(values.get(p.name, 0.0), "entry") for p in self.parameters)

    def to_dense(self, vector: np.ndarray) -> np.ndarray:
        """The whole vector on every rank. Only for problems with few unknowns."""
        if self._is_serial:
            return vector.copy()
        dense = np.zeros(self.size, dtype=vector.dtype)
        dense[self.dense_positions] = vector
        return total(self.comm, dense)

    def from_dense(self, dense: np.ndarray) -> np.ndarray:
        return np.asarray(dense)[self.dense_positions]

    def labels(self) -> list[str]:
        """A name for each entry in the dense order, such as `h` or `q[2]`."""
        labels = []
        for p in self.parameters:
            shape = (global_size(p.function_space),) if p.is_field else p.ufl_shape
            labels += [f"{p.name}{list(index) or ''}" for index in np.ndindex(*shape)]
        return labels

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        own = first @ second
        return float(own if self._is_serial else total(self.comm, own))

    def check_start(self) -> None:
        """Refuse present values from which an optimiser cannot start."""
        for parameter in self.parameters:
            name, values = parameter.name, parameter._array
            lower, upper = parameter._lower, parameter._upper
            if anywhere(self.comm, ((values < lower) | (values > upper)).any()):
                limits = "" if parameter.is_field else " {} to {}".format(*parameter.bounds)
                raise InputError(
                    f"The start of '{name}'{_shown(parameter)} lies outside its bounds{limits}. "
                    "Move the start or widen the bounds."
                )
            if parameter.scale == "log" and anywhere(self.comm, (values <= 0).any()):
                shown = _shown(parameter)
                raise InputError(f"'{name}' has scale='log', so its start{shown} must be positive.")

    def _parts(self, vector: np.ndarray) -> list[np.ndarray]:
        """Like `split`, but they may be views."""
        parts = [vector[part] for part in self.slices.values()]
        if self._is_serial:
            return parts
        return [
            self._ghosts[p.name].spread(part) if p.is_field else self.comm.bcast(part)
            for p, part in zip(self.parameters, parts, strict=True)
        ]

    def _owned(self, parameter: Parameter, array: np.ndarray) -> np.ndarray:
        if parameter.is_field:
            return array[: self._ghosts[parameter.name].owned]
        return array if self._owns_numbers else array[:0]


def _shown(parameter: Parameter) -> str:
    return "" if parameter.is_field else f" ({parameter.value})"


def _distinct(parameters: Iterable[Parameter]) -> tuple[Parameter, ...]:
    if isinstance(parameters, Parameter):
        raise InputError("Give the parameters as a list, such as [k].")
    listed = tuple(parameters)
    for parameter in listed:
        if not isinstance(parameter, Parameter):
            raise InputError(
                f"Only an invopt.Parameter can be listed as a parameter, but got the "
                f"{type(parameter).__name__} '{parameter}'."
            )
    for name, count in Counter(p.name for p in listed).items():
        if count > 1:
            raise InputError(f"{count} parameters are named '{name}'. Give each its own name.")
    return listed
