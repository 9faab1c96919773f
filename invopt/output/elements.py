"""Describes a Basix element in JSON, and builds it again from that description.

A saved field can then be read without the script that defined its function space.
"""

from typing import Any

import basix
import basix.ufl
import numpy as np

type Description = dict[str, Any]

_KINDS = {
    "map_type": basix.MapType,
    "sobolev_space": basix.SobolevSpace,
    "polyset_type": basix.PolysetType,
}
_NUMBERS = ("interpolation_nderivs", "discontinuous", "embedded_subdegree", "embedded_superdegree")


def describe(element: Any) -> Description:
    """The element as dicts, lists and numbers, from which `rebuild` makes an equal one."""
    if element.is_mixed:
        return {"mixed": [describe(part) for part in element.sub_elements]}
    if element.sub_elements:
        shape, symmetric = list(element.reference_value_shape), bool(element.is_symmetric)
        if symmetric:
            shape = [int(np.sqrt(2 * element.block_size))] * 2
        return {"block": describe(element.sub_elements[0]), "shape": shape, "symmetric": symmetric}
    if element.is_quadrature:
        points, weights = element.custom_quadrature()
        return {"points": points.tolist(), "weights": weights.tolist()}
    if element.is_real:
        return {"real": True}
    if element.is_custom_element:
        return {"custom": _describe_custom(element.basix_element)}
    ordering = list(map(int, element.basix_element.dof_ordering))
    return {
        "family": element.element_family.name,
        "degree": element.degree,
        "lagrange_variant": element.lagrange_variant.name,
        "dpc_variant": element.dpc_variant.name,
        "discontinuous": element.discontinuous,
    } | ({"dof_ordering": ordering} if ordering else {})


def rebuild(description: Description, cell: str) -> Any:
    match description:
        case {"mixed": parts}:
            return basix.ufl.mixed_element([rebuild(part, cell) for part in parts])
        case {"block": block, "shape": shape, "symmetric": symmetric}:
            return basix.ufl.blocked_element(rebuild(block, cell), tuple(shape), symmetric or None)
        case {"points": points, "weights": weights}:
            return basix.ufl.quadrature_element(
                cell, points=np.array(points), weights=np.array(weights)
            )
        case {"real": True}:
            return basix.ufl.real_element(cell)
        case {"custom": custom}:
            return _rebuild_custom(custom, cell)
    return basix.ufl.element(
        basix.ElementFamily[description["family"]],
        cell,
        description["degree"],
        basix.LagrangeVariant[description["lagrange_variant"]],
        basix.DPCVariant[description["dpc_variant"]],
        description["discontinuous"],
        dof_ordering=description.get("dof_ordering"),
    )


def _describe_custom(element: basix.finite_element.FiniteElement) -> Description:
    """The arguments of `basix.ufl.custom_element`, which also makes the enriched ones."""
    return {
        "reference_value_shape": list(element.value_shape),
        "wcoeffs": _packed(element.wcoeffs),
        **{name: [list(map(_packed, row)) for row in getattr(element, name)] for name in "xM"},
        **{name: getattr(element, name).name for name in _KINDS},
        **{name: getattr(element, name) for name in _NUMBERS},
    }


def _rebuild_custom(custom: Description, cell: str) -> Any:
    return basix.ufl.custom_element(
        basix.CellType[cell],
        custom["reference_value_shape"],
        _unpacked(custom["wcoeffs"]),
        *([list(map(_unpacked, row)) for row in custom[name]] for name in "xM"),
        **{name: kind[custom[name]] for name, kind in _KINDS.items()},
        **{name: custom[name] for name in _NUMBERS},
    )


def _packed(array: np.ndarray) -> Description:
    """An array for JSON. Its shape is kept apart, since an empty list would lose it."""
    return {"shape": list(array.shape), "values": array.ravel().tolist()}


def _unpacked(entry: Description) -> np.ndarray:
    return np.array(entry["values"], dtype=float).reshape(entry["shape"])
