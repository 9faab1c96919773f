"""Restates integrals as formulas at their quadrature points, with the rules that FFCx uses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from invopt.algebra.formula import Atom, formulas
from invopt.algebra.operators import Variable
from invopt.algebra.spaces import holds_numbers, mesh_of
from invopt.algebra.submeshes import entity_maps
from invopt.domain.entities import integration_entities
from invopt.domain.tabulation import Sites, facet_planes, quadrature_sites
from invopt.errors import InputError
from invopt.models.compiled.scalars import ZERO, Scalar, gradient, ordered
from invopt.models.compiled.translation import UnsuitableError, translated

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_elements, extract_sub_elements

# Values, and their places in an array. Both have a row for each point.
type Entries = tuple[np.ndarray, np.ndarray]

_TERMINALS = (classes.FormArgument, classes.Constant, classes.GeometricQuantity)


@dataclass(frozen=True, eq=False)
class Piece:
    """One integral of an operator, with the field that tests it and its variables by symbol."""

    field: int
    integral: ufl.Integral
    variables: Mapping[Any, Variable]

    @cached_property
    def formula(self) -> tuple[Any, dict[Any, Atom]]:
        """The integrand as a scalar expression of symbols, and what those stand for."""
        try:
            (formula,), atoms = formulas(self.integral.integrand(), _TERMINALS, ignores_sides=True)
        except InputError as error:
            raise UnsuitableError from error
        return formula.expression, {symbol: atoms[symbol] for symbol in formula.symbols}

    @property
    def rule(self) -> tuple[str, str]:
        return self.integral.integral_type(), str(self.integral.metadata())

    @property
    def points_per_entity(self) -> int:
        cell = mesh_of(self.integral.ufl_domain()).basix_cell()
        return len(_rule([self], cell, self.integral.integral_type() != "cell")[1])

    def entities(self) -> np.ndarray:
        """This rank's cells, or pairs of a cell and a facet of it. Collective."""
        integral, mesh = self.integral, mesh_of(self.integral.ufl_domain())
        markers, marker = integral.subdomain_data(), integral.subdomain_id()
        is_known = marker == "everywhere" or markers is not None
        if not is_known or integral.integral_type() not in ("cell", "exterior_facet"):
            raise UnsuitableError
        if entity_maps(ufl.Form([integral])):
            raise UnsuitableError
        return integration_entities(mesh, integral.integral_type(), markers, marker)


class Integrand:
    """The sum of some pieces with one rule, over some entities. Making one is collective.

    Attributes:
        inputs: For each input of the formulas its variable, or None for geometry, and its atom.
        fluxes: What multiplies each atom of a field's test function. An integral without one has
            the single key None.
        volumes: Each point's share of the measure.
    """

    def __init__(self, pieces: Sequence[Piece], entities: np.ndarray) -> None:
        integral = pieces[0].integral
        names: dict[Any, Scalar] = {}
        self.mesh, is_side = mesh_of(integral.ufl_domain()), integral.integral_type() != "cell"
        cells = entities[::2] if is_side else entities
        self._facets: Any = entities[1::2] if is_side else None
        points, weights = _rule(pieces, self.mesh.basix_cell(), is_side)
        self.sites, self.volumes = quadrature_sites(self.mesh, cells, self._facets, points, weights)
        self.count, self.per_cell = self.sites.count, len(weights)
        self.inputs: dict[Scalar, tuple[Variable | None, Atom]] = {}
        tests, whole = {}, ZERO
        for piece in pieces:
            expression, atoms = piece.formula
            symbols = {}
            for symbol, atom in atoms.items():
                is_test = isinstance(atom.terminal, classes.Argument)
                key: Any = (piece.field, atom) if is_test else atom
                name = symbols[symbol] = names.setdefault(key, Scalar(f"input {len(names)}"))
                if is_test:
                    tests[name] = key
                else:
                    self.inputs[name] = piece.variables.get(atom.terminal), atom
            whole = whole + translated([expression], symbols)[0]
        self.fluxes: dict[Any, Scalar] = {None: whole}
        if tests or ufl.Form([integral]).arguments():
            self.fluxes = dict(zip(tests.values(), gradient(whole, list(tests)), strict=True))
        used = set(ordered(self.fluxes.values()))
        self.inputs = {name: read for name, read in self.inputs.items() if name in used}

    def entries(self, atom: Atom) -> Entries:
        """How an atom follows from its function's array. Geometry follows from the number one."""
        terminal, ones = atom.terminal, np.ones((self.count, 1))
        if isinstance(terminal, classes.GeometricQuantity):
            return self._geometry(atom)[:, None], np.zeros((self.count, 1), int)
        if isinstance(terminal, classes.Constant) or holds_numbers(terminal.ufl_function_space()):
            entry = np.ravel_multi_index(atom.component, terminal.ufl_shape)
            return ones * (not atom.axes), np.full((self.count, 1), entry)
        space: fem.FunctionSpace = terminal.ufl_function_space()
        if len(atom.axes) > 1 and not self._is_affine:
            raise UnsuitableError
        try:
            return self.sites.entries(space, atom.component, atom.axes)
        except InputError as error:
            raise UnsuitableError from error

    def weighted_entries(self, test: Atom) -> Entries:
        values, columns = self.entries(test)
        return values * self.volumes[:, None], columns

    @property
    def _is_affine(self) -> bool:
        return bool(self.mesh.ufl_domain().is_piecewise_linear_simplex_domain())

    def _geometry(self, atom: Atom) -> np.ndarray:
        kind, mesh = type(atom.terminal), self.mesh
        known: dict[type, Callable[[Sites], np.ndarray]] = {
            classes.SpatialCoordinate: lambda sites: sites.coordinates,
            classes.Jacobian: lambda sites: sites.jacobian,
            classes.JacobianInverse: lambda sites: sites.inverse_jacobian,
            classes.JacobianDeterminant: lambda sites: sites.determinant,
        }
        if self._facets is not None and mesh.topology.dim == mesh.geometry.dim:
            known[classes.FacetNormal] = self._normals
        if self._is_affine:
            reference = basix.cell.volume(mesh.basix_cell())
            known[classes.CellVolume] = lambda sites: reference * abs(sites.determinant)
            known[classes.CellDiameter] = lambda s: mesh.h(
                mesh.topology.dim, s.cells.astype(np.int32)
            )
        if atom.axes or kind not in known or atom.terminal.ufl_domains() != (mesh.ufl_domain(),):
            raise UnsuitableError
        values: Any = known[kind](self.sites)
        return values[:, *atom.component]

    def _normals(self, sites: Sites) -> np.ndarray:
        reference = facet_planes(self.mesh.basix_cell())[0][np.repeat(self._facets, self.per_cell)]
        across = np.einsum("pr,pri->pi", reference, sites.inverse_jacobian)
        return across / np.linalg.norm(across, axis=1, keepdims=True)


def _rule(pieces: Sequence[Piece], cell: basix.CellType, is_side: bool) -> Entries:
    """The points and weights on the reference cell or facet."""
    metadata = pieces[0].integral.metadata()
    elements = [e for piece in pieces for e in extract_elements(piece.integral.integrand())]
    polynomial = (
        e for e in extract_sub_elements(elements) if not (e.sub_elements or e.is_quadrature)
    )
    is_macro = any(element.polyset_type != basix.PolysetType.standard for element in polynomial)
    if is_macro or cell in (basix.CellType.prism, basix.CellType.pyramid):
        raise UnsuitableError
    scheme = metadata.get("quadrature_rule", "default")
    shape = basix.cell.subentity_types(cell)[-2][0] if is_side else cell
    if scheme == "custom":
        return np.asarray(metadata["quadrature_points"]), np.asarray(metadata["quadrature_weights"])
    if shape == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    if scheme == "vertex":
        corners = basix.geometry(shape)
        return corners, np.full(len(corners), basix.cell.volume(shape) / len(corners))
    kind = basix.quadrature.string_to_type(scheme)
    return basix.make_quadrature(shape, metadata["quadrature_degree"], kind)
