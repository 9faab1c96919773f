"""Compiles UFL forms, working round the faults of FFCx and DOLFINx."""

from typing import Any

from invopt.algebra.form_cache import cached_form
from invopt.algebra.spaces import mesh_of
from invopt.algebra.submeshes import entity_maps
from invopt.algebra.symbolic import with_branches_apart, with_real_literals
from invopt.domain.entities import integration_entities
from invopt.errors import InputError

import numpy as np
import ufl
from dolfinx import fem


def compiled(form: ufl.Form, dtype: Any = np.float64) -> fem.Form:
    """The DOLFINx form of a lowered UFL form. Collective."""
    form = _with_shared_markers(with_real_literals(with_branches_apart(form)))
    return cached_form(_with_one_rule_a_kernel(form), dtype, entity_maps(form))


def _with_one_rule_a_kernel(form: ufl.Form) -> ufl.Form:
    """Give each further quadrature rule on a measure a marker of its own, for the same entities.

    FFCx 0.11 writes one kernel for each marker. Within it, whatever has one value at all points of
    one rule, as anything has at a single point, is reused for the other rules.
    """
    integrals = []
    for kind in dict.fromkeys(integral.integral_type() for integral in form.integrals()):
        own = form.integrals_by_type(kind)
        pieces = [(i, marker, str(i.metadata())) for i in own for marker in _markers(i)]
        kernels = list(dict.fromkeys((marker, rule) for _, marker, rule in pieces))
        if len(kernels) == len({marker for marker, _ in kernels}):
            integrals += own
            continue
        entities = [
            (number, _entities(own[0], marker)) for number, (marker, _) in enumerate(kernels)
        ]
        integrals += [
            i.reconstruct(subdomain_id=kernels.index((marker, rule)), subdomain_data=entities)
            for i, marker, rule in pieces
        ]
    return ufl.Form(integrals)


def _markers(integral: ufl.Integral) -> tuple[int | str, ...]:
    markers = integral.subdomain_id()
    return markers if isinstance(markers, tuple) else (markers,)


def _entities(integral: ufl.Integral, marker: int | str) -> np.ndarray:
    mesh = mesh_of(integral.ufl_domain())
    return integration_entities(mesh, integral.integral_type(), integral.subdomain_data(), marker)


def _with_shared_markers(form: ufl.Form) -> ufl.Form:
    """DOLFINx reads the markers of the first integral of each type, which may have none."""
    markers: dict[str, Any] = {}
    for integral in form.integrals():
        kind, data = integral.integral_type(), integral.subdomain_data()
        if data is None and integral.subdomain_id() not in ("everywhere", "otherwise"):
            raise InputError(
                f"A form integrates over the marker {integral.subdomain_id()}, but its measure has "
                "no subdomain_data, so the integral would be zero."
            )
        if data is not None and markers.setdefault(kind, data) is not data:
            raise InputError(f"The {kind} integrals of one form must share their subdomain_data.")
    return ufl.Form(
        [i.reconstruct(subdomain_data=markers.get(i.integral_type())) for i in form.integrals()]
    )
