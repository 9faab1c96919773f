"""Dirichlet boundary conditions, which prescribe the value of the state."""

import warnings
from typing import Any

from invopt.algebra.nodal import with_shape
from invopt.domain.entities import checked_indices, dimension_of, may_be_cells
from invopt.errors import InputError
from invopt.ranks import anywhere, failing_together, leave_to_collector

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike


class Dirichlet:
    """A boundary condition that prescribes the state, such as a known temperature or a support.

    It goes in a model's `bcs`. Where two conditions share a node, the later one wins.

    Args:
        V: The state's space, or a subspace of it such as `V.sub(0)` for one component.
        value: A number (for every component), an array, or a UFL expression of position, time and
            parameters.
        facets: The facets' indices in the mesh, such as `domain.boundary("left")`. With
            `domain.region("heater")`, the value is prescribed at all the nodes of those cells.
        dim: The dimension of the entities, if they are plain indices of other things than facets.
            0 pins vertices.

    Example:
        >>> from dolfinx import fem
        >>> plate = invopt.rectangle((0.2, 0.1), 4)
        >>> V = fem.functionspace(plate.mesh, ("Lagrange", 1, (2,)))
        >>> clamp = invopt.Dirichlet(V, 0.0, plate.boundary("left"))
        >>> pull = invopt.Parameter("pull", plate.mesh, 1e-4, unit="m")
        >>> grip = invopt.Dirichlet(V.sub(0), pull, plate.boundary("right"))
    """

    def __init__(
        self, V: fem.FunctionSpace, value: Any, facets: ArrayLike, *, dim: int | None = None
    ) -> None:
        check_space(V, "Dirichlet")
        self.space = V
        self.value = with_shape(V.value_shape, value, "The Dirichlet value")
        topology, comm = V.mesh.topology, leave_to_collector(V.mesh).comm
        known = dimension_of(facets) if dim is None else dim
        dim = topology.dim - 1 if known is None else known
        indices, self.dofs = entries_on(V, dim, facets, "Dirichlet")
        if known is None and may_be_cells(V.mesh, indices):
            warnings.warn(
                "Dirichlet takes these indices for facets, but some lie inside the mesh, and all "
                f"could be cells. Pass dim={topology.dim} for cells, or dim={dim} for facets.",
                stacklevel=2,
            )
        if not anywhere(comm, self.dofs.size):
            raise InputError(
                "A Dirichlet condition holds no node: it has no facets, or its space is "
                "discontinuous and needs a weak condition."
            )


def entries_on(
    space: fem.FunctionSpace, dim: int, entities: ArrayLike, user: str
) -> tuple[np.ndarray, np.ndarray]:
    """The checked indices of some entities, and the space's array entries on them. Collective."""
    mesh, block = space.mesh, space.dofmap.bs
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    with failing_together(mesh.comm):
        indices = checked_indices(mesh, dim, entities, user)
    nodes = fem.locate_dofs_topological(space, dim, indices)
    return indices, (block * nodes[:, None] + np.arange(block)).ravel()


def check_space(space: object, user: str) -> None:
    if not isinstance(space, fem.FunctionSpace):
        raise InputError(
            f"The first argument of {user} is a function space, but got a {type(space).__name__}."
        )
