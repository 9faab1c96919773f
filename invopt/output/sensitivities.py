"""Ranks every entry of every parameter by its effect on the objective J, and saves the ranking.

The measure is the scaled sensitivity p dJ/dp, the derivative with respect to log p. Unlike dJ/dp it
does not depend on the unit of p, so it can compare different parameters.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from invopt.algebra.spaces import owned_size
from invopt.domain.numbering import cell_numbers
from invopt.output.fields import FieldWriter
from invopt.output.files import FORMAT, entry_labels, now, version, write_csv
from invopt.output.parameters import show_values, write_values
from invopt.output.paraview import add_views
from invopt.output.staging import staged
from invopt.parameters.parameter import Parameter
from invopt.problem import Problem
from invopt.ranks import on_root

import numpy as np

NAMES = ("sensitivities.json", "sensitivities.csv")


class Row(NamedTuple):
    """One entry of a parameter. Only that of a field has a cell, a component or a place."""

    rank: int
    parameter: str
    value: float
    derivative: float
    scaled: float
    cell: int | None
    component: int | None
    x: float | None
    y: float | None
    z: float | None

    @property
    def label(self) -> str:
        parts = [
            f"{key} {n}" for key in ("cell", "component") if (n := getattr(self, key)) is not None
        ]
        return f"{self.parameter}[{', '.join(parts)}]" if parts else self.parameter

    @property
    def place(self) -> str:
        known = [f"{round(at, 12) + 0:.5g}" for at in (self.x, self.y, self.z) if at is not None]
        return f"({', '.join(known)})" if known else ""


class Ranking:
    """The entries by falling |p dJ/dp|, then by |dJ/dp|. Making it is collective.

    The entries of a field are on the first rank alone.
    """

    def __init__(self, parameters: Sequence[Parameter], gradient: Mapping[str, Any]) -> None:
        self._names: list[str] = []
        tables = []
        for parameter in parameters:
            if parameter.is_field:
                table = _field_table(parameter, gradient[parameter.name])
                self._names += [parameter.name] * len(table)
            else:
                table = _table(np.ravel(parameter.value), np.ravel(gradient[parameter.name]))
                self._names += entry_labels(parameter.name, parameter.ufl_shape)
            tables.append(table)
        self._table = np.vstack(tables)
        self._order = np.lexsort(-abs(self._table[:, 1:3].T))

    def __len__(self) -> int:
        return len(self._order)

    def __iter__(self) -> Iterator[Row]:
        for rank, index in enumerate(self._order.tolist(), start=1):
            cells: list[Any] = [None if v != v else v for v in self._table[index].tolist()]
            cells[3:5] = [None if v is None else int(v) for v in cells[3:5]]
            yield Row(rank, self._names[index], *cells)


def _table(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The columns of `Row` from `value` on, with NaN for what does not apply."""
    table = np.full((len(values), 8), np.nan)
    table[:, :3] = np.transpose([values, slopes, values * slopes]) + 0.0  # no negative zero
    return table


def _field_table(field: Parameter, slopes: np.ndarray) -> np.ndarray:
    space, mesh = field.function_space, field.function_space.mesh
    table, block, dofs = _table(field.x.array, slopes), space.dofmap.bs, space.dofmap.list
    nodes = table.reshape(-1, block, 8)
    inner = space.dofmap.dof_layout.entity_dofs(mesh.topology.dim, 0)
    nodes[dofs[:, inner], :, 3] = cell_numbers(mesh)[:, None, None]
    if block > 1:
        nodes[:, :, 4] = np.arange(block)
    if not field.ufl_element().is_mixed and space.element.interpolation_ident:
        dimension = mesh.geometry.dim
        nodes[:, :, 5 : 5 + dimension] = space.tabulate_dof_coordinates()[:, None, :dimension]
    return np.vstack(mesh.comm.gather(table[: owned_size(space)]) or [table[:0]])


def write_sensitivities(
    folder: Path, problem: Problem, gradient: Mapping[str, Any], ranking: Ranking
) -> None:
    """Write the files of `invopt sensitivities`, which may join a result's. Collective."""
    comm = problem.reduced.design.comm
    record = {"format": FORMAT, "objective": problem.value(), "version": version(), "date": now()}
    scaled = {p.name: p.value * gradient[p.name] for p in problem.parameters}
    sets = {"-derivative": gradient, "-scaled": scaled}
    with staged(folder, NAMES[0], comm, record) as stage:
        writer = FieldWriter(stage)
        for suffix, values in sets.items():
            record[suffix[1:]] = write_values(writer, problem, values, f"fields/{{}}{suffix}")
        on_root(comm, lambda: write_csv(stage / NAMES[1], Row._fields, ranking))
    add_views(folder, NAMES[0], comm, lambda views: show_values(views, problem, sets))
