"""Joins the parameters of several problems by name, for `Experiments`.

Each problem's design vector is a selection from one joint vector. Values are handed out by that
selection, and derivatives are added up by its transpose.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from invopt.domain.builtin import interval
from invopt.errors import InputError
from invopt.parameters.design import Design
from invopt.parameters.exchange import (
    Fetch,
    WholeMesh,
    entries_by_cell,
    fingerprint,
    recipe,
    renumbering,
)
from invopt.parameters.parameter import Parameter
from invopt.ranks import failing_together

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

_ASPECTS = {"shape": "shapes", "scale": "scales", "element": "spaces", "mesh": "meshes"}


class Sharing:
    """One design for all ranks, of which each problem's own design is a selection.

    Every method is collective over `comm`.

    Args:
        designs: Those of this rank's problems, by the words that name the problem in a message.
        order: Those words for the problems of all ranks. The parameters follow their order.
    """

    def __init__(self, designs: Mapping[str, Design], order: list[str], comm: MPI.Comm) -> None:
        self._designs, self._comm = designs, comm
        self._first = _first_holders(designs, order, comm)
        self._everywhere = set.intersection(*comm.allgather(set(designs)))
        self._meshes: dict[int | None, Mesh] = {}
        self._taken_from: dict[str, str] = {}
        self.design = Design([self._joint(name) for name in self._first], comm)
        self.numbers: dict[str, dict[str, np.ndarray]] = {label: {} for label in designs}
        """For each problem and parameter, the joint global index of each owned entry."""
        for parameter in self.design.parameters:
            self._number(parameter)
        places = {name: self._places(name) for name in self.design.slices}
        wanted = [places[p.name][label] for label, d in designs.items() for p in d.parameters]
        wanted.append(np.zeros(0, dtype=np.int64))
        self._fetch = Fetch(comm, self.design.local_size, np.concatenate(wanted))
        self._ends = np.cumsum([design.local_size for design in designs.values()])[:-1]
        self._fill_copies()
        self._check_values()

    def hand_out(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Each problem's part of a joint vector."""
        parts = np.split(self._fetch.apply(vector), self._ends)
        return dict(zip(self._designs, parts, strict=True))

    def add_up(self, vectors: Mapping[str, np.ndarray]) -> np.ndarray:
        """The joint sum of the problems' vectors. One that is left out counts as zero."""
        parts = [vectors.get(label, np.zeros(d.local_size)) for label, d in self._designs.items()]
        return self._fetch.transpose(np.concatenate(parts))

    def _holders(self, name: str) -> dict[str, Parameter]:
        designs = self._designs.items()
        return {label: p for label, design in designs for p in design.parameters if p.name == name}

    def _joint(self, name: str) -> Parameter:
        """A problem's own parameter if that spans all ranks, or else a blank copy of it."""
        comm, holders = self._comm, self._holders(name)
        for label, own in holders.items():
            spans = not own.is_field or own.function_space.mesh.comm.size == comm.size
            if spans and label in self._everywhere:
                self._taken_from[name] = label
                return own
        label, root, kind = self._first[name]
        model, key = holders.get(label), kind["mesh"]
        if key not in self._meshes and key is None:
            self._meshes[key] = interval(1, comm.size, comm=comm).mesh
        elif key not in self._meshes:
            whole = None if model is None else WholeMesh.of(model.function_space.mesh)
            self._meshes[key] = comm.bcast(whole, root).spread(comm)
        if key is None:
            return Parameter(name, self._meshes[key], np.zeros(kind["shape"]), scale=kind["scale"])
        with failing_together(comm):
            element = None if model is None else recipe(model.ufl_element(), f"The field '{name}'")
        space = fem.functionspace(self._meshes[key], basix.ufl.element(**comm.bcast(element, root)))
        return Parameter(name, space, 0.0, scale=kind["scale"])

    def _number(self, joint: Parameter) -> None:
        space, holders = joint.function_space, self._holders(joint.name)
        is_foreign = {k: p.is_field and p.function_space != space for k, p in holders.items()}
        table = np.zeros(0)
        if any(self._comm.allgather(any(is_foreign.values()))):
            if space.element.needs_dof_transformations:
                raise InputError(f"Make '{joint.name}' once, and use it in every experiment.")
            table = entries_by_cell(space)
        for label, parameter in holders.items():
            design = self._designs[label]
            numbers = design.dense_positions[design.slices[joint.name]]
            numbers = numbers - design.dense_slices[joint.name].start
            if is_foreign[label]:
                numbers = renumbering(parameter.function_space, table)[numbers]
            self.numbers[label][joint.name] = numbers

    def _places(self, name: str) -> dict[str, np.ndarray]:
        """Where each problem's entries of a parameter lie, counting through one rank at a time."""
        own = self.design.slices[name]
        layout = self._comm.allgather((own.start, own.stop, self.design.local_size))
        starts, stops, sizes = np.array(layout).T
        ends = np.cumsum(stops - starts)
        shifts = np.cumsum(sizes) - sizes + stops - ends
        numbers = {
            label: by_name[name] for label, by_name in self.numbers.items() if name in by_name
        }
        return {k: n + shifts[np.searchsorted(ends, n, side="right")] for k, n in numbers.items()}

    def _fill_copies(self) -> None:
        """Give the parameters that were made here the start and bounds of their first holder."""
        tables = []
        for vectors in zip(*map(_limits_and_start, self._designs.values()), strict=True):
            kept = {}
            for (label, design), vector in zip(self._designs.items(), vectors, strict=True):
                kept[label] = np.zeros(design.local_size)
                for name, part in design.slices.items():
                    first, root, _ = self._first[name]
                    if label == first and (design.comm.size > 1 or self._comm.rank == root):
                        kept[label][part] = vector[part]
            tables.append(self.design.named(self.add_up(kept)))
        lower, upper, start = tables
        for parameter in self.design.parameters:
            if (name := parameter.name) not in self._taken_from:
                parameter.value, parameter.bounds = start[name], (lower[name], upper[name])

    def _check_values(self) -> None:
        joint = [self.hand_out(vector) for vector in _limits_and_start(self.design)]
        roles = ("lower bounds", "upper bounds", "starts")
        with failing_together(self._comm):
            for label, design in self._designs.items():
                for role, own, shared in zip(roles, _limits_and_start(design), joint, strict=True):
                    for name, part in design.slices.items():
                        size = np.abs(own[part][np.isfinite(own[part])]).max(initial=0.0)
                        # A field that is interpolated on another partition differs by round-off.
                        if not np.allclose(own[part], shared[label][part], 0, 1e-12 * size):
                            first = self._taken_from.get(name, self._first[name][0])
                            raise _conflict(name, role, first, label)


def _first_holders(
    designs: Mapping[str, Design], order: list[str], comm: MPI.Comm
) -> dict[str, tuple[str, int, Any]]:
    """For each name, the first problem that has it, its lowest rank, and the kind of parameter."""
    mesh_key = cache(fingerprint)
    kinds = [
        (label, p.name, comm.rank, _kind(p, mesh_key))
        for label, design in designs.items()
        for p in design.parameters
    ]
    first: dict[str, tuple[str, int, Any]] = {}
    entries = [entry for own in comm.allgather(kinds) for entry in own]
    for label, name, rank, kind in sorted(entries, key=lambda entry: order.index(entry[0])):
        before, _, expected = first.setdefault(name, (label, rank, kind))
        for aspect, plural in _ASPECTS.items():
            if kind[aspect] != expected[aspect]:
                raise _conflict(name, plural, before, label)
    return first


def _kind(parameter: Parameter, mesh_key: Any) -> dict[str, Any]:
    is_field = parameter.is_field
    return {
        "shape": parameter.ufl_shape,
        "scale": parameter.scale,
        "element": repr(parameter.ufl_element()) if is_field else None,
        "mesh": mesh_key(parameter.function_space.mesh) if is_field else None,
    }


def _limits_and_start(design: Design) -> Sequence[np.ndarray]:
    return (*design.bounds(), design.read())


def _conflict(name: str, aspects: str, first: str, second: str) -> InputError:
    return InputError(
        f"The parameter '{name}' has different {aspects} in {first} and {second}. Make them "
        "alike to share it, or give each its own name."
    )
