"""Arranges a region's integrands as many small systems, one for each patch.

A patch is a cell. If the local unknowns are just values at the quadrature points in disguise, as in
DG elements with one coefficient for each point, it is a single point, which is far cheaper.

A patch's row holds its local states, then the *outer* inputs, which move with the other unknowns
(such as the displacement's gradient at each point), and then all other inputs. Its outputs are the
local equations, and then the *fluxes* that the other test functions multiply (such as the stress).
"""

from dataclasses import dataclass, replace
from typing import Any

from invopt.algebra.formula import Atom
from invopt.models.compiled.integrals import Entries, Integrand
from invopt.models.compiled.local_unknowns import LocalUnknowns, Region, Slot
from invopt.models.compiled.scalars import Scalar
from invopt.models.compiled.stage import Columns, Map, Program, Stage, from_entries, interleaved
from invopt.models.compiled.system import System

import numpy as np
from scipy import sparse

_WELL_CONDITIONED = 1e4  # of the map from a cell's coefficients to its values at the points

type _Test = tuple[int, Atom]


@dataclass(frozen=True, eq=False)
class _Sorted:
    """An integrand's inputs and outputs by their kinds, with the slot and the entries of each."""

    integrand: Integrand
    local: list[Scalar]
    outer: list[Scalar]
    others: list[Scalar]
    equations: list[_Test]
    fluxes: list[_Test]
    slots: dict[Any, Any]
    entries: dict[Any, Entries]


class PatchLayout:
    """The maps between a region's patches and the global arrays. Making one is collective.

    Attributes:
        count, size, width: The number of patches, of each one's unknowns, and of its row's entries.
        to_patches, from_patches: The matrices between a local array and those unknowns.
        gather: The matrix from the variables to the patches' rows.
        local_states, outer_states: For each such entry of a row, the place of its gain.
        solving, condensing: The local equations alone, and with the fluxes.
        dofs: Each cell's entries of the other fields, in a local array.
        trials: The matrices from those to each patch's outer inputs.
        tests: The matrices to those from all the fluxes of each cell.
    """

    def __init__(self, local: LocalUnknowns, region: Region, columns: Columns) -> None:
        self._layout, self._states, self._cells = (
            local.given.layout,
            local.given.states,
            region.cells,
        )
        self._levels = sorted({self._level(y) for y in self._states if y})
        integrands = [_sorted(local, integrand) for integrand in region.integrands]
        self._tables = _tables_at_points(integrands)
        self.per_cell = region.integrands[0].per_cell if self._tables else 1
        self.count = len(self._cells) * self.per_cell
        # Where each input stands in a row, and each output among the outputs, at every point.
        self._places: dict[tuple[_Sorted, Any], Entries] = {}
        self._lay_out_rows(self._number_unknowns(local.dofs), integrands, columns)
        self._make_programs(integrands)
        self._connect_to_cells(integrands)
        del self._places

    def _level(self, state: Any) -> int:
        return self._states.index(state) // len(self._layout.spaces)

    def _points(self, own: _Sorted) -> int:
        """How many of an integrand's points a patch has."""
        return own.integrand.per_cell // self.per_cell

    def _number_unknowns(self, dofs: dict[Slot, np.ndarray]) -> list[tuple[int, sparse.csr_array]]:
        """Gives, for each unknown of a patch, its field and the matrix from that field's array."""
        forwards: list[tuple[int, sparse.csr_array]] = []
        backwards: list[tuple[int, sparse.csr_array]] = []
        self._unknowns: dict[Slot, np.ndarray] = {}
        for slot, entries in dofs.items():
            field, first = slot[0], len(forwards)
            on_patches = np.repeat(entries[self._cells], self.per_cell, axis=0)
            table = self._tables.get(slot, np.eye(entries.shape[1]))
            for matrix, found in ((table, forwards), (np.linalg.inv(table).T, backwards)):
                rows = [np.tile(matrix, (len(self._cells), 1))] if self._tables else matrix
                found += [(field, from_entries(row, on_patches, self._layout.size)) for row in rows]
            self._unknowns[slot] = np.arange(first, len(forwards))

        def joined(rows: list[tuple[int, sparse.csr_array]]) -> sparse.csr_array:
            shifted = [(matrix, self._layout.parts[field].start) for field, matrix in rows]
            return interleaved(shifted, self.count, self._layout.size).matrix

        self.size, self.to_patches, self.from_patches = (
            len(forwards),
            joined(forwards),
            joined(backwards).T,
        )
        return forwards

    def _lay_out_rows(self, unknowns: list, integrands: list[_Sorted], columns: Columns) -> None:
        gather, self.local_states, self.outer_states = [], [], []
        for level in self._levels:
            for field, matrix in unknowns:
                self.local_states.append(index := level * len(self._layout.spaces) + field)
                is_read = self._states[index] in columns.variables
                gather.append(
                    (matrix, columns.of[self._states[index]].start) if is_read else (0 * matrix, 0)
                )
        for own, names in [
            *((s, s.outer) for s in integrands),
            *((s, s.others) for s in integrands),
        ]:
            self._place_at_each_point(own, names, len(gather))
            for point, name in ((p, name) for p in range(self._points(own)) for name in names):
                values, places = (array[point :: self._points(own)] for array in own.entries[name])
                variable = own.integrand.inputs[name][0]
                gather.append(
                    (from_entries(values, places, columns.width), columns.of[variable].start)
                )
                if names is own.outer:
                    self.outer_states.append(self._states.index(variable))
        self.width, self.gather = len(gather), interleaved(gather, self.count, columns.width).matrix

    def _place_at_each_point(self, own: _Sorted, keys: list, first: int) -> None:
        point = np.arange(own.integrand.count)[:, None] % self._points(own)
        for index, key in enumerate(keys):
            self._places[own, key] = np.ones(1), first + point * len(keys) + index

    def _of_unknowns(self, own: _Sorted, key: Any) -> Entries:
        values = np.ones((own.integrand.count, 1)) if self._tables else own.entries[key][0]
        return values, self._unknowns[own.slots[key]]

    def _make_programs(self, integrands: list[_Sorted]) -> None:
        height, solving, condensing = self.size, [], []
        for own in integrands:
            integrand, points = own.integrand, self._points(own)
            for name in own.local:
                level = self._levels.index(self._level(integrand.inputs[name][0]))
                values, unknowns = self._of_unknowns(own, name)
                self._places[own, name] = values, level * self.size + unknowns
            for test in own.equations:
                values, unknowns = self._of_unknowns(own, test)
                self._places[own, test] = values * integrand.volumes[:, None], unknowns
            self._place_at_each_point(own, own.fluxes, height)
            height += points * len(own.fluxes)

            inputs, outputs = [*own.local, *own.outer, *own.others], [*own.equations, *own.fluxes]
            read, write = self._map(own, inputs, self.width), self._map(own, outputs, height)
            formulas, moving = (
                [integrand.fluxes[test] for test in outputs],
                len(own.local) + len(own.outer),
            )
            condensing.append(Stage(formulas, inputs, moving, points, read, write))
            if count := len(own.equations):
                write = replace(write, count=count)
                solving.append(Stage(formulas[:count], inputs, len(own.local), points, read, write))
        moving = len(self.local_states)
        self.solving = self._described(solving, moving, self.size)
        self.condensing = self._described(condensing, moving + len(self.outer_states), height)

    def _map(self, own: _Sorted, keys: list, width: int) -> Map:
        blocks = [(from_entries(*self._places[own, key], width), 0) for key in keys]
        return interleaved(blocks, own.integrand.count, width)

    def _described(self, stages: list[Stage], active: int, height: int) -> tuple[Program, System]:
        size, entries = self.size, np.arange(len(self.local_states))
        slots = np.repeat(np.arange(len(self._unknowns)), list(map(len, self._unknowns.values())))
        full, held = sparse.csr_array(np.ones((size, size))), np.zeros(size, bool)
        system = System(full, entries % size, entries, slots, held, active=active, height=height)
        return Program(stages, height, active), system

    def _connect_to_cells(self, integrands: list[_Sorted]) -> None:
        spans: dict[Slot, slice] = {}
        dofs = [np.zeros((len(self._cells), 0), np.int32)]
        for own in integrands:
            for key in (*own.fluxes, *own.outer):
                if (slot := own.slots[key]) not in spans:
                    places, first = own.entries[key][1], sum(block.shape[1] for block in dofs)
                    spans[slot] = slice(first, first + places.shape[1])
                    dofs.append(
                        places[:: own.integrand.per_cell] + self._layout.parts[slot[0]].start
                    )
        self.dofs = np.hstack(dofs).astype(np.int32)
        cells, width = self.dofs.shape

        def dense(own: _Sorted, keys: list, weights: np.ndarray) -> np.ndarray:
            matrix = np.zeros((own.integrand.count, len(keys), width))
            for row, key in enumerate(keys):
                matrix[:, row, spans[own.slots[key]]] = own.entries[key][0] * weights[:, None]
            return matrix.reshape(self.count, self._points(own) * len(keys), width)

        tests = np.hstack([dense(own, own.fluxes, own.integrand.volumes) for own in integrands])
        self.trials = np.hstack([dense(own, own.outer, np.ones(1)) for own in integrands])
        # What each entry of a patch's matrix between fluxes and outer inputs weighs in the cell's.
        rows, columns = (abs(matrix).max(axis=2, initial=0.0) for matrix in (tests, self.trials))
        self.scales = rows[:, :, None] * columns[:, None]
        self.tests = (
            tests.reshape(cells, self.per_cell * tests.shape[1], width).transpose(0, 2, 1).copy()
        )


def _sorted(local: LocalUnknowns, integrand: Integrand) -> _Sorted:
    slots: dict[Any, Any] = {name: local.moving_slot(*r) for name, r in integrand.inputs.items()}
    slots |= {test: local.slot(*test) for test in integrand.fluxes}
    atoms: dict[Any, Atom] = {name: atom for name, (_, atom) in integrand.inputs.items()}
    atoms |= {test: test[1] for test in integrand.fluxes}
    return _Sorted(
        integrand,
        local=[name for name in integrand.inputs if slots[name] in local.dofs],
        outer=[name for name in integrand.inputs if slots[name] not in (None, *local.dofs)],
        others=[name for name in integrand.inputs if slots[name] is None],
        equations=[test for test in integrand.fluxes if slots[test] in local.dofs],
        fluxes=local.outer_tests(integrand),
        slots=slots,
        entries={key: integrand.entries(atom) for key, atom in atoms.items()},
    )


def _tables_at_points(integrands: list[_Sorted]) -> dict[Slot, np.ndarray]:
    """Each local slot's basis functions at the points, if its values there can be its unknowns."""
    (own, *others), count = integrands, integrands[0].integrand.per_cell
    tables: dict[Slot, np.ndarray] = {}
    for key in (*own.local, *own.equations):
        values = own.entries[key][0]
        if others or values.shape[1] != count or not len(values):
            return {}
        table = tables.setdefault(own.slots[key], values[:count])
        is_same = (values.reshape(-1, count, count) == table).all()
        if not (is_same and np.linalg.cond(table) < _WELL_CONDITIONED):
            return {}
    return tables
