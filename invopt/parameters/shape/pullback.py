"""Restates UFL about the moved mesh, whose points are x + w(x), on the mesh as it was made.

w lies in the space of the geometry, so the result is the moved mesh's own discrete form, and its
derivatives with respect to w are UFL's shape derivatives.
"""

from typing import Any

from invopt.algebra import symbolic
from invopt.errors import InputError

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes, pullback
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr
from ufl.domain import extract_domains

_OF_REFERENCE_CELL = (
    classes.CellCoordinate,
    classes.CellFacetJacobian,
    classes.QuadratureWeight,
    classes.ReferenceCellVolume,
    classes.ReferenceFacetVolume,
    classes.ReferenceNormal,
)
_SIZES = (
    classes.FacetArea,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
    classes.CellVolume,
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
)


class Pullback:
    """The change of variables for one displacement field."""

    def __init__(self, displacement: fem.Function) -> None:
        self._displacement = displacement
        self._domain = displacement.function_space.ufl_domain()
        stretch = ufl.Identity(len(displacement)) + ufl.grad(displacement)
        # Lowered once, so that all uses share the nodes and the derivatives stay small.
        self._stretch = symbolic.lowered(stretch)
        self._inverse = symbolic.lowered(ufl.inv(stretch))
        self._volume = symbolic.lowered(ufl.det(stretch))
        normal = ufl.dot(ufl.FacetNormal(self._domain), self._inverse)
        length = ufl.sqrt(ufl.dot(normal, normal))
        self._normal, self._area = normal / length, self._volume * length  # Nanson's formula

    def __call__(self, lowered: Any) -> Any:
        if isinstance(lowered, ufl.Form):
            return ufl.Form([self._integral(integral) for integral in lowered.integrals()])
        return symbolic.rewritten(lowered, self._node)

    def _integral(self, integral: ufl.Integral) -> ufl.Integral:
        if integral.ufl_domain() != self._domain:
            return integral
        kind, integrand = integral.integral_type(), integral.integrand()
        factors = {
            "cell": self._volume,
            "exterior_facet": self._area,
            "interior_facet": self._area("+"),
            "vertex": 1,
        }
        if kind not in factors:
            raise InputError(f"A model with a Shape cannot hold {kind} integrals.")
        return integral.reconstruct(self(integrand) * factors[kind])

    def _node(self, node: Expr) -> Expr:
        kinds = classes.Grad | classes.ReferenceGrad | classes.GeometricQuantity
        if not isinstance(node, kinds | classes.FormArgument):
            return node
        if self._domain not in extract_domains(node):
            return node
        if isinstance(node, classes.Grad):
            return ufl.dot(node, self._inverse)
        if isinstance(node, classes.FormArgument):
            return self._function(node, node.ufl_function_space().ufl_element())
        return self._geometry(node)

    def _geometry(self, node: Expr) -> Expr:
        match node:
            case classes.SpatialCoordinate():
                return node + self._displacement
            case classes.FacetNormal():
                return self._normal
            case classes.Jacobian():
                return ufl.dot(self._stretch, node)
            case classes.JacobianInverse():
                return ufl.dot(node, self._inverse)
            case classes.JacobianDeterminant():
                return self._volume * node
        if isinstance(node, _OF_REFERENCE_CELL):
            return node
        if self._domain.is_piecewise_linear_simplex_domain():
            if isinstance(node, classes.CellEdgeVectors | classes.FacetEdgeVectors):
                return ufl.dot(node, self._stretch.T)
            if isinstance(node, _SIZES):
                return self(symbolic.lowered(apply_geometry_lowering(node, (classes.Jacobian,))))
        what = "a derivative of the geometry" if node.ufl_operands else type(node).__name__
        raise InputError(
            f"A Shape cannot follow {what} on this mesh, so the derivatives would be wrong. "
            "The sizes of cells and facets are followed on straight triangles and tetrahedra. "
            "Elsewhere, interpolate the quantity into a function, which keeps its values."
        )

    def _function(self, value: Expr, element: Any) -> Expr:
        """A function with the same coefficients on the moved mesh."""
        if _is_unmapped(element):
            return value
        match element.pullback:
            case pullback.ContravariantPiola():
                return ufl.dot(value, self._stretch.T) / self._volume
            case pullback.CovariantPiola():
                return ufl.dot(value, self._inverse)
            case pullback.L2Piola():
                return value / self._volume
            case pullback.MixedPullback():
                entries: list[Expr] = []
                for part in element.sub_elements:
                    shape = ufl.FunctionSpace(self._domain, part).value_shape
                    places = len(entries) + np.arange(np.prod(shape, dtype=int)).reshape(shape)
                    mapped = self._function(_picked(value, places.tolist()), part)
                    entries += [mapped[index] if index else mapped for index in np.ndindex(*shape)]
                return ufl.as_vector(entries)
        raise InputError(
            f"A Shape cannot move the element {element.family_name}, whose values are mapped by "
            f"{element.pullback}. It takes Lagrange-like, H(div) and H(curl) elements."
        )


def _is_unmapped(element: Any) -> bool:
    if element.sub_elements:
        return all(_is_unmapped(part) for part in element.sub_elements)
    return isinstance(element.pullback, pullback.IdentityPullback)


def _picked(vector: Expr, places: Any) -> Expr:
    if isinstance(places, int):
        return vector[places]
    return ufl.as_tensor([_picked(vector, place) for place in places])
