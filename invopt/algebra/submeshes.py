"""Forms that hold functions of a submesh, and the entity maps that DOLFINx needs for them.

A model's `entity_maps` are noted on the submeshes themselves. So its objective, and every
derivative, finds them without being told.
"""

from collections.abc import Iterable
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.spaces import mesh_of
from invopt.domain.entities import integration_entities
from invopt.errors import InputError
from invopt.ranks import anywhere

import numpy as np
import ufl
from dolfinx.mesh import EntityMap
from ufl import classes
from ufl.core.expr import Expr


def note_entity_maps(given: Any, form: ufl.Form) -> None:
    maps = [given] if isinstance(given, EntityMap) else [] if given is None else given
    if not (isinstance(maps, list | tuple) and all(isinstance(m, EntityMap) for m in maps)):
        raise InputError(
            "`entity_maps` takes a list of the maps that dolfinx.mesh.create_submesh returns "
            "second, one for each submesh."
        )
    domains = {*_domains_in(form), *(integral.ufl_domain() for integral in form.integrals())}
    for domain in domains:
        for entity_map in maps:
            if entity_map._cpp_object.sub_topology is domain.ufl_cargo().topology:
                vars(domain)["_invopt_entity_map"] = entity_map


def entity_maps(form: ufl.Form) -> list[EntityMap]:
    """The maps between the mesh of a form's measures and those of its functions."""
    measured = {integral.ufl_domain() for integral in form.integrals()}
    maps = [_map_between(own, other) for own in measured for other in _domains_in(form) - {own}]
    if len(measured) > 1 or None in maps:
        raise InputError(
            "A form holds functions or measures of several meshes. Bring a field over with "
            "invopt.interpolated, or make a term of its own for each mesh. For a submesh, give "
            "the model its `entity_maps`."
        )
    return [entity_map for entity_map in maps if entity_map is not None]


def check_within_submeshes(form: ufl.Form) -> None:
    """DOLFINx would read whatever lies in memory for a function outside its own mesh."""
    for integral in form.integrals() if entity_maps(form) else ():
        domain, kind = integral.ufl_domain(), integral.integral_type()
        for other in sorted(_domains_in(integral.integrand()) - {domain}, key=ufl.Mesh.ufl_id):
            if _map_between(domain, other) is not _map_of(other):
                continue  # the measure is on the submesh, which lies within the function's mesh
            entity_map: Any = _map_of(other)
            mesh, markers = mesh_of(domain), integral.subdomain_data()
            packed = integration_entities(mesh, kind, markers, integral.subdomain_id())
            entities = _read_entities(integral, other, packed, entity_map.dim)
            inside = entity_map.sub_topology_to_topology(entities.astype(np.int32), inverse=True)
            if anywhere(mesh.comm, np.any(inside < 0)):
                raise InputError(
                    "A form integrates a function of a submesh outside that submesh. Restrict the "
                    'measure to where the function lives, as in dx("part") or ds("wetted").'
                )


def _read_entities(integral: ufl.Integral, other: Any, packed: np.ndarray, dim: int) -> np.ndarray:
    """The cells or facets at which an integral reads the functions of another mesh."""
    topology, kind = integral.ufl_domain().ufl_cargo().topology, integral.integral_type()
    if kind == "cell":
        return packed if dim == topology.dim else np.full(len(packed), -1)
    sides = packed.reshape(-1, 2 if kind == "interior_facet" else 1, 2)
    if dim < topology.dim:
        topology.create_connectivity(topology.dim, dim)
        facets = topology.connectivity(topology.dim, dim)
        return facets.array[facets.offsets[sides[:, 0, 0]] + sides[:, 0, 1]]
    restricted = (
        n for n in symbolic.nodes(integral.integrand()) if isinstance(n, classes.Restricted)
    )
    used = {"+-".index(node.side()) for node in restricted if other in _domains_in(node)}
    return sides[:, sorted(used) or [0], 0].ravel()


def _domains_in(whole: Expr | ufl.Form) -> set[ufl.Mesh]:
    functions: Iterable = (n for n in symbolic.nodes(whole) if isinstance(n, classes.FormArgument))
    return {function.ufl_function_space().ufl_domain() for function in functions}


def _map_of(domain: ufl.Mesh) -> EntityMap | None:
    return vars(domain).get("_invopt_entity_map")


def _map_between(first: ufl.Mesh, second: ufl.Mesh) -> EntityMap | None:
    for part, whole in ((first, second), (second, first)):
        entity_map = _map_of(part)
        if entity_map and entity_map._cpp_object.topology is whole.ufl_cargo().topology:
            return entity_map
    return None
