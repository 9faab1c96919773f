"""Evaluates finite element basis functions, and their derivatives, at arbitrary points.

A sensor or a point load needs u(x) = sum_j phi_j(x) u_j as a sparse matrix, whose transpose the
adjoint can apply. DOLFINx's `Function.eval` gives values only. Here Basix tabulates the basis on
the reference cell, and it is mapped to the physical cell: by the chain rule for derivatives, and
by the Piola maps for H(div) and H(curl) elements.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import product
from math import factorial
from typing import Any

from invopt.domain import jets
from invopt.domain.jets import Jet
from invopt.errors import InputError
from invopt.ranks import anywhere

import basix
import numpy as np
from basix import MapType
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from scipy import sparse

_ROUND_OFF = 1e-10  # in reference coordinates: a point this near a facet lies on it
CONTRAVARIANT = (MapType.contravariantPiola, MapType.doubleContravariantPiola)


class Sites:
    """Evaluation points, each given by one of this rank's cells and reference coordinates in it.

    `reference` may be complex, so that derivatives can be checked by a complex step.
    """

    def __init__(self, mesh: Mesh, cells: np.ndarray, reference: np.ndarray) -> None:
        self.mesh, self.cells, self.reference = mesh, cells, reference
        self.count = len(cells)
        self._jacobians: dict[int, tuple[Jet, Jet]] = {}

    def __getitem__(self, chosen: np.ndarray) -> "Sites":
        return Sites(self.mesh, self.cells[chosen], self.reference[chosen])

    @cached_property
    def coordinates(self) -> np.ndarray:
        """The physical positions, with shape (count, geometric dimension)."""
        return np.einsum("pn,pni->pi", self._geometry_basis(0)[0], self._nodes())

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The derivatives of the physical coordinates with respect to the reference ones."""
        return np.einsum("rpn,pni->pir", self._geometry_basis(1)[1], self._nodes())

    @cached_property
    def inverse_jacobian(self) -> np.ndarray:
        """The derivatives of the reference coordinates with respect to the physical ones."""
        jacobian = self.jacobian
        if not np.all(self.determinant != 0):
            return np.linalg.pinv(jacobian)
        if jacobian.shape[1] == jacobian.shape[2]:
            return np.linalg.inv(jacobian)
        rows = jacobian.transpose(0, 2, 1)  # pinv would conjugate a complex step
        return np.linalg.solve(rows @ jacobian, rows)

    @cached_property
    def determinant(self) -> np.ndarray:
        """The Jacobian's determinant. On a shell or a truss it is positive, as in FFCx."""
        jacobian = self.jacobian
        if jacobian.shape[1] == jacobian.shape[2]:
            return np.linalg.det(jacobian)
        squared = np.linalg.det(jacobian.transpose(0, 2, 1) @ jacobian)
        return np.sqrt(np.where(squared.real > 0, squared, 0))

    @cached_property
    def normal(self) -> np.ndarray:
        """The outward unit normals, for points within the facets of the boundary. Collective."""
        topology, (normals, levels) = self.mesh.topology, facet_planes(self.mesh.basix_cell())
        topology.create_connectivity(topology.dim - 1, topology.dim)
        facets = topology.connectivity(topology.dim, topology.dim - 1).array
        facets = facets.reshape(-1, len(levels))[self.cells]
        is_on = np.abs(self.reference @ normals.T - levels) < _ROUND_OFF
        is_outer = is_on & np.isin(facets, exterior_facet_indices(topology))
        if anywhere(self.mesh.comm, np.any((is_on.sum(axis=1) > 1) | ~is_outer.any(axis=1))):
            raise InputError(
                "A FacetNormal has no value at a point, unless that lies within one facet of the "
                "boundary. Write the normal out as a vector, or integrate it in a form."
            )
        across = np.einsum("pr,pri->pi", is_outer @ normals, self.inverse_jacobian)
        return across / np.linalg.norm(across, axis=1, keepdims=True)

    def entries(
        self, space: fem.FunctionSpace, component: tuple[int, ...], axes: tuple[int, ...] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """One component of the basis functions, differentiated along each of `axes` in turn.

        Returns their values and their places in a function's array, both with the shape
        (count, basis functions of a cell).
        """
        if space.mesh.ufl_domain() != self.mesh.ufl_domain():
            raise InputError(
                "A function on another mesh has no value at this mesh's points. Bring it over "
                "with invopt.interpolated."
            )
        space, component = unmixed(space, component)
        element, dofs = scalar_part(space, component)
        if element.is_quadrature:
            return self._at_quadrature_points(element, axes), dofs(self.cells)
        basis = self._basis(element, component if element.reference_value_shape else (), len(axes))
        for axis in axes:
            basis = jets.derivative(basis, self._jacobian_jets(len(basis) - 2)[1], axis)
        values = basis[0][..., 0]
        for chosen, matrix in dof_transformations(self.mesh, element, self.cells):
            values[chosen] = values[chosen] @ matrix.T
        return values, dofs(self.cells)

    def table(
        self, space: fem.FunctionSpace, component: tuple[int, ...], axes: tuple[int, ...] = ()
    ) -> sparse.csr_array:
        """The matrix from a function's array to one component, differentiated along `axes`."""
        values, columns = self.entries(space, component, axes)
        starts = np.arange(self.count + 1) * columns.shape[1]
        nodes = space.dofmap.index_map
        shape = self.count, (nodes.size_local + nodes.num_ghosts) * space.dofmap.index_map_bs
        table = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)
        table.eliminate_zeros()
        return table

    def _basis(self, element: Any, component: tuple[int, ...], order: int) -> Jet:
        """A physical component of the basis functions, as a column for each point."""
        basis, kind = _tabulate(element, order, self.reference), element.map_type
        if kind == MapType.identity:
            flat = np.ravel_multi_index(component, element.reference_value_shape)
            return [entry[..., flat, None] for entry in basis]
        jacobian, inverse = self._jacobian_jets(order)
        scale = jets.inverse_determinant(jacobian, inverse, 1 / self.determinant[:, None, None])
        if kind == MapType.L2Piola:
            return jets.product(basis, scale)
        piola = jets.transposed(inverse)
        if kind in CONTRAVARIANT:
            piola = jets.product(jacobian, scale, np.multiply)
        for index in reversed(component):  # the map acts on each index of a tensor
            width = self.reference.shape[1]
            height = np.prod(basis[0].shape[-2:]) // width
            rows = [entry.reshape(*entry.shape[:-2], height, width) for entry in basis]
            basis = jets.product(rows, [entry[..., index, :, None] for entry in piola])
        return basis

    def _jacobian_jets(self, order: int) -> tuple[Jet, Jet]:
        """The Jacobian and its inverse, with their derivatives up to an order."""
        if order not in self._jacobians:
            higher = self._geometry_basis(order + 1)[2:] if order else []
            slopes = (np.einsum("...rpn,pni->...pir", entry, self._nodes()) for entry in higher)
            jacobian = [self.jacobian, *slopes]
            self._jacobians[order] = jacobian, jets.inverse(jacobian, self.inverse_jacobian)
        return self._jacobians[order]

    def _at_quadrature_points(self, element: Any, axes: tuple[int, ...]) -> np.ndarray:
        points = element.custom_quadrature()[0]
        if len(points) == 1 and not axes:
            return np.ones((self.count, 1))
        coincide = np.abs(self.reference[:, None] - points).max(axis=2) < 1e-12
        if axes or self.mesh.comm.allreduce(int(not coincide.any(axis=1).all())):
            raise InputError(
                "A quantity that lives at quadrature points has no value between them. "
                "Integrate it in a form, or measure another quantity."
            )
        return coincide.astype(float)

    def _nodes(self) -> np.ndarray:
        geometry = self.mesh.geometry
        return geometry.x[geometry.dofmaps[0][self.cells], : geometry.dim]

    def _geometry_basis(self, order: int) -> list[np.ndarray]:
        element = self.mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
        return [entry[..., 0] for entry in _tabulate(element, order, self.reference)]


def quadrature_sites(
    mesh: Mesh,
    cells: np.ndarray,
    facets: np.ndarray | None,
    points: np.ndarray,
    weights: np.ndarray,
) -> tuple[Sites, np.ndarray]:
    """A rule's points in some cells, or on one facet of each, with their shares of the measure."""
    repeated, weights = np.repeat(cells, len(points)), np.tile(weights, len(cells))
    if facets is None:
        sites = Sites(mesh, repeated, np.tile(points, (len(cells), 1)))
        return sites, abs(sites.determinant) * weights
    cell, dimension = mesh.basix_cell(), mesh.topology.dim - 1
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[dimension])]
    edges = corners[:, 1 : dimension + 1] - corners[:, :1]
    sites = Sites(
        mesh, repeated, (corners[:, :1] + points @ edges)[facets].reshape(-1, dimension + 1)
    )
    edges = np.einsum("pir,per->pei", sites.jacobian, np.repeat(edges[facets], len(points), axis=0))
    return sites, np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) * weights


def unmixed(
    space: fem.FunctionSpace, component: tuple[int, ...]
) -> tuple[fem.FunctionSpace, tuple[int, ...]]:
    """The part of a mixed space that holds a component, and the component within that part."""
    if space.ufl_element().is_mixed:
        (flat,) = component
        for part in map(space.sub, range(space.num_sub_spaces)):
            if flat < (size := int(np.prod(part.value_shape))):
                return unmixed(part, tuple(map(int, np.unravel_index(flat, part.value_shape))))
            flat -= size
    return space, component


def scalar_part(space: fem.FunctionSpace, component: tuple[int, ...]) -> tuple[Any, Any]:
    """The element of one component, and a function from cells to their array entries.

    The element is scalar, unless its basis functions are vectors or tensors, as Nedelec's are.
    """
    space, component = unmixed(space, component)
    element = space.ufl_element()
    if not element.sub_elements:
        return element, lambda cells: space.dofmap.list[cells]
    flat = int(np.ravel_multi_index(component, space.value_shape))
    place = space.components[component] if element.is_symmetric else flat
    if (block := space.dofmap.bs) > 1:
        return element.sub_elements[0], lambda cells: block * space.dofmap.list[cells] + place
    own = slice(place, None, element.block_size)  # within a mixed space, blocks are unrolled
    return element.sub_elements[0], lambda cells: space.dofmap.list[cells][:, own]


def is_nodal(element: Any) -> bool:
    """Whether an element is scalar, and its coefficients are its values at points."""
    if element.is_quadrature:
        return True
    is_plain = element.map_type == MapType.identity and not element.reference_value_shape
    return is_plain and element.basix_element.interpolation_is_identity


def nodal_points(element: Any) -> np.ndarray:
    """The reference points at which a scalar element's coefficients are its values."""
    if not is_nodal(element):
        raise InputError(f"The element {element.family_name} has no nodal values. Use Lagrange.")
    return element.custom_quadrature()[0] if element.is_quadrature else element.basix_element.points


def dof_transformations(
    mesh: Mesh, element: Any, cells: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The matrices that turn reference basis functions so that neighbouring cells agree.

    Yields each with the places in `cells` at which it applies. There are none for an element whose
    functions need only be renumbered, since the dof map does that.
    """
    if element.basix_element.dof_transformations_are_permutations:
        return
    mesh.topology.create_entity_permutations()
    codes = mesh.topology.get_cell_permutation_info()[cells]
    order = np.argsort(codes, kind="stable")
    distinct, starts = np.unique(codes[order], return_index=True)
    for code, chosen in zip(distinct.tolist(), np.split(order, starts)[1:], strict=True):
        matrix = np.eye(element.dim)
        element.basix_element.T_apply(matrix.reshape(-1), element.dim, code)
        yield chosen, matrix


@cache
def facet_planes(cell: basix.CellType) -> tuple[np.ndarray, np.ndarray]:
    """The outward normals of a reference cell's facets, and each facet's level along its normal."""
    normals = basix.cell.facet_outward_normals(cell)
    return normals, (normals @ basix.geometry(cell).T).max(axis=1)


def _tabulate(element: Any, order: int, points: np.ndarray) -> Jet:
    """The reference basis, with a row for each function and a column for each component."""
    dimension = points.shape[1]
    # Basix takes real points only, but the Taylor series of a polynomial about them is finite.
    degree = dimension * element.embedded_superdegree if np.iscomplexobj(points) else 0
    tables = element.basix_element.tabulate(order + degree, np.ascontiguousarray(points.real))
    # Round-off would let a node's value depend on its neighbours, and so on the partition.
    nearest = np.round(tables)
    tables = np.where(np.abs(tables - nearest) < 1e-14, nearest, tables)
    if not degree:
        return [tables[_places(k, (0,) * dimension)] for k in range(order + 1)]
    terms = {
        powers: np.prod((1j * points.imag) ** powers / list(map(factorial, powers)), axis=1)
        for powers in product(range(degree + 1), repeat=dimension)
        if sum(powers) <= degree
    }
    return [
        np.sum([tables[_places(k, p)] * term[:, None, None] for p, term in terms.items()], axis=0)
        for k in range(order + 1)
    ]


@cache
def _places(order: int, further: tuple[int, ...]) -> np.ndarray:
    """Where Basix lists the derivatives of an order, of one that is `further` along each axis."""
    axes = range(len(further))
    paths = product(axes, repeat=order)
    places = [basix.index(*(further[i] + path.count(i) for i in axes)) for path in paths]
    return np.reshape(places, (len(further),) * order)
