"""Finite elements as plain data."""

from typing import Any

import basix
import basix.ufl
import numpy as np

type Description = dict[str, Any]


def describe(element: Any) -> Description:
    """What `rebuild` needs. Of a custom or enriched element only a signature can be kept."""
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
    if element.is_real or element.is_custom_element or len(element.basix_element.dof_ordering):
        return {"custom": repr(element)}
    return {
        "family": element.element_family.name,
        "degree": element.degree,
        "lagrange_variant": element.lagrange_variant.name,
        "dpc_variant": element.dpc_variant.name,
        "discontinuous": element.discontinuous,
    }


def rebuild(description: Description, cell: str) -> Any:
    """The element, or None if it is a custom one."""
    match description:
        case {"mixed": parts}:
            elements = [rebuild(part, cell) for part in parts]
            return None if any(e is None for e in elements) else basix.ufl.mixed_element(elements)
        case {"block": block, "shape": shape, "symmetric": symmetric}:
            if (element := rebuild(block, cell)) is None:
                return None
            return basix.ufl.blocked_element(element, tuple(shape), symmetric or None)
        case {"points": points, "weights": weights}:
            return basix.ufl.quadrature_element(
                cell, points=np.array(points), weights=np.array(weights)
            )
        case {"custom": _}:
            return None
    return basix.ufl.element(
        basix.ElementFamily[description["family"]],
        cell,
        description["degree"],
        basix.LagrangeVariant[description["lagrange_variant"]],
        basix.DPCVariant[description["dpc_variant"]],
        description["discontinuous"],
    )
