"""Further fields that the model solves for beside the state: multipliers, and fields on submeshes.

The oracle has no submesh and no real element. Its field lives on the whole mesh, and a matrix gives
the entries of that from the field's unknowns.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from ufl import grad, inner

from ..draws import Menu
from ..sides import both, component
from .coefficients import coefficient
from .measures import facets, measure

FIELDS = Menu()


@dataclass(eq=False)
class Field:
    """`side.fields[field]` has its function and each rate, and `side.tests[field]` tests it.

    Attributes:
        space: A piece. It comes with invopt's entity maps, or with the oracle's matrix.
        where: The measure of the place where it lives.
        order: That of its highest time derivative.
        integrals: Those of its own equation.
    """

    space: Callable
    where: Callable
    order: int = 0
    is_constraint: bool = False
    integrals: list = field(default_factory=list)


def add_fields(case):
    for number in range(
        0 if case.is_one_cell else case.draws.structure("fields", [0] * 4 + [1, 2])
    ):
        name = f"field{number}"
        case.fields.append(FIELDS.draw(case.draws, name, case, name))


def _numbers(case):
    def for_oracle(oracle):
        return fem.functionspace(oracle.mesh, ("DG", 0)), np.ones((len(case.grid.cells), 1))

    element = basix.ufl.real_element(case.grid.cell, ())
    return both(lambda user: (fem.functionspace(user.mesh, element), []), for_oracle)


def _on_submesh(dim, entities):
    def for_invopt(user):
        part, entity_map = meshes.create_submesh(user.mesh, dim, entities(user))[:2]
        return fem.functionspace(part, ("Lagrange", 1)), [entity_map]

    def for_oracle(oracle):
        space = fem.functionspace(oracle.mesh, ("Lagrange", 1))
        nodes = fem.locate_dofs_topological(space, dim, entities(oracle))
        return space, np.eye(space.dofmap.index_map.size_local)[:, nodes]

    return both(for_invopt, for_oracle)


def _measure(case, name, kind, place):
    return measure(case, name, kind, place=place, rule={"quadrature_degree": 2})


def _exchanging(case, name, space, where, *, diffuses=False):
    """A field that the state's first component feeds, and which acts on its last."""
    order = case.draws.structure(f"{name}.order", range(case.scheme.order + 1))
    new, k = Field(space, where, order), coefficient(case, f"{name}.factor")
    cubic = case.draws.structure(f"{name}.cubic", [0, 0.3])

    def equation(s):
        (w, *rates), z = s.fields[new], s.tests[new]
        diffusion = 0.1 * inner(grad(w), grad(z)) if diffuses else 0
        balance = w + cubic * w**3 + 0.5 * sum(rates[:order]) - s(k) * component(s.u, 0) - 0.2
        return (diffusion + balance * z) * s(where)

    new.integrals.append(equation)
    case.integrals.append(lambda s: 0.3 * s.fields[new][0] * component(s.v, -1) * s(where))
    return new


@FIELDS.add(lambda case, name: not (case.scheme.order or case.fields), weight=2)
def prescribed_mean(case, name):
    new = Field(_numbers(case), _measure(case, name, "dx", "all"), is_constraint=True)
    mean = coefficient(case, f"{name}.value")
    new.integrals.append(
        lambda s: (component(s.u, 0) - 0.3 * s(mean)) * s.tests[new] * s(new.where)
    )
    case.integrals.append(lambda s: s.fields[new][0] * component(s.v, 0) * s(new.where))
    return new


@FIELDS.add()
def floating_body(case, name):
    return _exchanging(case, name, _numbers(case), _measure(case, name, "ds", "right"))


@FIELDS.add(lambda case, name: not case.has_shape)
def in_region(case, name):
    def cells(side):
        is_west = side.cellwise(case.grid.within("west"))
        return np.flatnonzero(is_west.x.array[is_west.function_space.dofmap.list]).astype(np.int32)

    space, where = _on_submesh(case.grid.dim, cells), _measure(case, name, "dx", "west")
    return _exchanging(case, name, space, where, diffuses=True)


@FIELDS.add(lambda case, name: case.grid.dim > 1 and not case.has_shape)
def on_boundary(case, name):
    space = _on_submesh(case.grid.dim - 1, lambda side: facets(side, "right"))
    return _exchanging(case, name, space, _measure(case, name, "ds", "right"))
