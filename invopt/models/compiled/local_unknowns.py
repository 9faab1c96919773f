"""Finds the unknowns that belong to one cell alone, such as a material's internal variables.

A component is local if its basis functions stay within a cell, no facet integral, point load or
Dirichlet condition touches it, and its own equation depends on it. The last test leaves out
multipliers, such as an incompressible pressure.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import eq
from typing import Any

from invopt.algebra.formula import Atom
from invopt.algebra.layout import Kept, Layout
from invopt.algebra.operators import Variable
from invopt.algebra.spaces import holds_numbers, owned_size
from invopt.domain.tabulation import scalar_part, unmixed
from invopt.models.compiled.integrals import Integrand, Piece
from invopt.models.compiled.restating import pieces_of
from invopt.models.compiled.scalars import varying
from invopt.models.compiled.translation import UnsuitableError
from invopt.models.jacobian import Matrices
from invopt.ranks import anywhere

import numpy as np
from dolfinx import fem
from ufl import classes

# One element's share of a field: the field, its part of a mixed space, and its place in a block.
type Slot = tuple[int, tuple[int, ...], int]
# A cell's condensed matrix has a row for each flux at each quadrature point. With so many for each
# of its unknowns it takes 16 times the memory of its plain one, and more time than it saves.
_MOST_ROWS_PER_UNKNOWN = 4


@dataclass(frozen=True)
class Region:
    """Cells on which the same integrals hold local unknowns, with an integrand for each rule."""

    cells: np.ndarray
    integrands: list[Integrand]


class LocalUnknowns:
    """The local components of a model's fields. Collective.

    Raises `UnsuitableError` if there are none, or if there are no others.

    Args:
        loaded: The fields that carry point loads, each with the subspace that does.

    Attributes:
        dofs: For each local slot, its entries in every cell, within its own field's array.
        pieces: The integrals that hold any of them.
    """

    def __init__(self, given: Matrices, loaded: Sequence[tuple[int, fem.FunctionSpace]]) -> None:
        self.given, self._spaces = given, given.layout.spaces
        every = {slot: rest for f, V in enumerate(self._spaces) for slot, *rest in _slots(f, V)}
        inner = {
            s: dofs(slice(None))
            for s, (element, dofs) in every.items()
            if _is_within_cells(element)
        }
        self.dofs = {slot: dofs for slot, dofs in inner.items() if not self._is_held(slot, dofs)}
        for field, space in loaded:
            path = tuple(space.component())
            self._drop({s for s in self.dofs if s[0] == field and all(map(eq, s[1], path))})
        pieces = pieces_of(given.blocks)
        for piece in pieces if self.dofs else ():
            if piece.integral.integral_type() != "cell":
                self._drop(self._touched(piece))
        while True:
            if len(self.dofs) in (0, len(every)):
                raise UnsuitableError
            self.pieces = [p for p in pieces if not self._touched(p).isdisjoint(self.dofs)]
            self.regions = list(self._regions())
            if not (
                loose := {s for r in self.regions for s in self.dofs.keys() - self._determined(r)}
            ):
                break
            self._drop(loose)

    def slot(self, field: int, atom: Atom) -> Slot:
        return _slot(field, self._spaces[field], atom.component)

    def moving_slot(self, variable: Variable | None, atom: Atom) -> Slot | None:
        """That of an atom of a state which moves with z."""
        if variable is None or variable not in self.given.states:
            return None
        return self.slot(self.given.states.index(variable) % len(self._spaces), atom)

    def outer_tests(self, integrand: Integrand) -> list[tuple[int, Atom]]:
        """The atoms of its test functions that belong to no local unknown."""
        return [test for test in integrand.fluxes if self.slot(*test) not in self.dofs]

    def layout_of_the_rest(self) -> Layout:
        whole = self.given.layout
        return Layout(whole.spaces, whole.ties, list(map(self._kept, range(len(whole.spaces)))))

    def _is_held(self, slot: Slot, dofs: np.ndarray) -> bool:
        layout = self.given.layout
        return anywhere(
            layout.comm, np.isin(self.given.held - layout.parts[slot[0]].start, dofs).any()
        )

    def _drop(self, slots: set) -> None:
        self.dofs = {slot: dofs for slot, dofs in self.dofs.items() if slot not in slots}

    def _touched(self, piece: Piece) -> set[Slot | None]:
        return {
            self.slot(piece.field, atom)
            if isinstance(atom.terminal, classes.Argument)
            else self.moving_slot(piece.variables.get(atom.terminal), atom)
            for atom in piece.formula[1].values()
        }

    def _regions(self) -> Iterator[Region]:
        meshes = {self._spaces[slot[0]].ufl_domain() for slot in self.dofs}
        if not self.pieces or len(meshes | {p.integral.ufl_domain() for p in self.pieces}) > 1:
            raise UnsuitableError
        topology = meshes.pop().ufl_cargo().topology
        cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
        covers = np.array([np.isin(cells, piece.entities()) for piece in self.pieces]).T
        kinds = self.given.layout.comm.allgather({tuple(row) for row in np.unique(covers, axis=0)})
        for kind in sorted(set().union(*kinds)):
            by_rule: dict[Any, list[Piece]] = {}
            for piece in (p for p, counts in zip(self.pieces, kind, strict=True) if counts):
                by_rule.setdefault(piece.rule, []).append(piece)
            unknowns = sum(space.element.space_dimension for space in self._spaces)
            if sum(map(self._outer_rows, by_rule.values())) > _MOST_ROWS_PER_UNKNOWN * unknowns:
                raise UnsuitableError
            own = cells[(covers == kind).all(axis=1)]
            yield Region(own, [Integrand(pieces, own) for pieces in by_rule.values()])

    def _outer_rows(self, pieces: list[Piece]) -> int:
        """How many fluxes a cell has at the points of one rule, or as many inputs that move."""
        tests, inputs = set(), set()
        for piece in pieces:
            for atom in piece.formula[1].values():
                if isinstance(atom.terminal, classes.Argument):
                    tests.add((self.slot(piece.field, atom), atom))
                else:
                    inputs.add((self.moving_slot(piece.variables.get(atom.terminal), atom), atom))
        counts = (sum(s not in (None, *self.dofs) for s, _ in own) for own in (tests, inputs))
        return max(counts) * pieces[0].points_per_entity

    def _determined(self, region: Region) -> set[Slot]:
        """The slots whose own equations depend on them."""
        found = set()
        for integrand in region.integrands:
            slots = {name: self.moving_slot(*read) for name, read in integrand.inputs.items()}
            for test, flux in integrand.fluxes.items():
                own = self.slot(*test)
                if varying([flux], [name for name, slot in slots.items() if slot == own]):
                    found.add(own)
        return found

    def _kept(self, field: int) -> Kept | None:
        """If one part of a mixed space is left, it keeps its nodes' order, as multigrid needs."""
        space = self._spaces[field]
        local = [dofs.ravel() for slot, dofs in self.dofs.items() if slot[0] == field]
        if not local:
            return None
        paths = {slot[1] for slot, _, _ in _slots(field, space) if slot not in self.dofs}
        if len(paths) == 1 and not any(s[0] == field and s[1] in paths for s in self.dofs):
            for index in paths.pop():
                space = space.sub(index)
            like, (entries,) = space.collapse()
            return Kept(np.asarray(entries)[: owned_size(like)], like)
        return Kept(np.setdiff1d(np.arange(owned_size(self._spaces[field])), np.concatenate(local)))


def _is_within_cells(element: Any) -> bool:
    if element.is_real:
        return False
    return bool(element.is_quadrature or element.num_entity_dofs[-1][0] == element.dim)


def _slot(field: int, space: fem.FunctionSpace, component: Sequence[int]) -> Slot:
    part, within = unmixed(space, tuple(component))
    element, place = part.ufl_element(), 0
    if within and (element.sub_elements or holds_numbers(part)):
        flat = int(np.ravel_multi_index(within, part.value_shape))
        place = part.components[within] if element.is_symmetric else flat
    return field, tuple(part.component()), place


def _slots(field: int, space: fem.FunctionSpace) -> Iterator[tuple[Slot, Any, Any]]:
    """Each with its element and a function from cells to its entries."""
    for component in np.ndindex(*space.value_shape):
        element, dofs = scalar_part(space, component)
        yield _slot(field, space, component), element, dofs
