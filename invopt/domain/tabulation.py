"""Basis functions at points given by their cells and reference coordinates."""

from functools import cached_property
from itertools import product
from typing import Any

from invopt.algebra.spaces import local_size
from invopt.errors import InputError

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse


class Sites:
    """Points that are tied to this rank's cells."""

    def __init__(self, mesh: Mesh, cells: np.ndarray, reference: np.ndarray) -> None:
        self.mesh, self.cells, self.reference = mesh, cells, reference
        self.count = len(cells)

    def __getitem__(self, chosen: np.ndarray) -> "Sites":
        return Sites(self.mesh, self.cells[chosen], self.reference[chosen])

    @cached_property
    def coordinates(self) -> np.ndarray:
        """The physical positions, with shape (count, geometric dimension)."""
        return np.einsum("pn,pni->pi", self._geometry_basis(0)[0], self._nodes())

    @cached_property
    def inverse_jacobian(self) -> np.ndarray:
        """The derivatives of the reference coordinates with respect to the physical ones."""
        jacobian = np.einsum("rpn,pni->pir", self._geometry_basis(1)[1:], self._nodes())
        if jacobian.shape[1] == jacobian.shape[2] and np.all(np.linalg.det(jacobian) != 0):
            return np.linalg.inv(jacobian)
        return np.linalg.pinv(jacobian)

    def entries(
        self, space: fem.FunctionSpace, component: tuple[int, ...], axes: tuple[int, ...] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """One component of the basis functions, differentiated along `axes`.

        Returns their values and their places in a function's array, both with the shape
        (count, basis functions of a cell).
        """
        if space.mesh.ufl_domain() != self.mesh.ufl_domain():
            raise InputError("A function on another mesh has no value at this mesh's points.")
        element, dofs = scalar_part(space, component)
        return self._basis(element, axes), dofs(self.cells)

    def table(
        self, space: fem.FunctionSpace, component: tuple[int, ...], axes: tuple[int, ...] = ()
    ) -> sparse.csr_array:
        """The matrix from a function's array to one component, differentiated along `axes`."""
        values, columns = self.entries(space, component, axes)
        starts = np.arange(self.count + 1) * columns.shape[1]
        table = sparse.csr_array(
            (values.ravel(), columns.ravel(), starts), shape=(self.count, local_size(space))
        )
        table.eliminate_zeros()
        return table

    def _basis(self, element: Any, axes: tuple[int, ...]) -> np.ndarray:
        if element.is_quadrature:
            return self._at_quadrature_points(element, axes)
        if len(axes) > 1 and not self.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            raise InputError("Second derivatives at points need straight triangles or tetrahedra.")
        tables = _tabulate(element, len(axes), self.reference)
        if not axes:
            return tables[0]
        dimension = self.reference.shape[1]
        values = np.zeros(tables.shape[1:])
        for path in product(range(dimension), repeat=len(axes)):
            chain = [self.inverse_jacobian[:, r, i] for r, i in zip(path, axes, strict=True)]
            orders = np.bincount(path, minlength=dimension).tolist()
            values += np.prod(chain, axis=0)[:, None] * tables[basix.index(*orders)]
        return values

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

    def _geometry_basis(self, order: int) -> np.ndarray:
        element = self.mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
        return _tabulate(element, order, self.reference)


def scalar_part(space: fem.FunctionSpace, component: tuple[int, ...]) -> tuple[Any, Any]:
    """The scalar element of one component, and a function from cells to their array entries."""
    element = space.ufl_element()
    flat = int(np.ravel_multi_index(component, space.value_shape)) if component else 0
    if space.element.needs_dof_transformations and not element.is_mixed:
        raise InputError(f"Values at points and nodes need Lagrange-like elements, not {element}.")
    if element.is_mixed:
        for index in range(space.num_sub_spaces):
            part = space.sub(index)
            if flat < (size := int(np.prod(part.value_shape))):
                return scalar_part(part, tuple(map(int, np.unravel_index(flat, part.value_shape))))
            flat -= size
    if element.sub_elements:
        place = space.components[component] if element.is_symmetric else flat
        if (block := space.dofmap.bs) > 1:
            return element.sub_elements[0], lambda cells: block * space.dofmap.list[cells] + place
        own = slice(place, None, element.block_size)  # within a mixed space, blocks are unrolled
        return element.sub_elements[0], lambda cells: space.dofmap.list[cells][:, own]
    if element.reference_value_size != 1 or element.pullback != ufl.identity_pullback:
        raise InputError(
            f"Values at points and nodes need Lagrange-like elements, not {element.family_name}."
        )
    return element, lambda cells: space.dofmap.list[cells]


def nodal_points(element: Any) -> np.ndarray:
    """The reference points at which a scalar element's coefficients are its values."""
    if element.is_quadrature:
        return element.custom_quadrature()[0]
    if not element.basix_element.interpolation_is_identity:
        raise InputError(f"The element {element.family_name} has no nodal values. Use Lagrange.")
    return element.basix_element.points


def _tabulate(element: Any, order: int, points: np.ndarray) -> np.ndarray:
    tables = element.basix_element.tabulate(order, np.ascontiguousarray(points))[..., 0]
    # Round-off would let a node's value depend on its neighbours, and so on the partition.
    nearest = np.round(tables)
    return np.where(np.abs(tables - nearest) < 1e-14, nearest, tables)
