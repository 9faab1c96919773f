"""Local arrays of a function space.

A *primal* array holds values, and its ghost entries copy their owners. A *dual* array holds this
rank's share of a sum, in owned and ghost entries alike. Local matrices take primal arrays to dual
ones, and transposed maps take dual to dual, so only solves and results need communication.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh


def number_space(mesh: Mesh, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
    """The space of numbers that are constant over a mesh. Every rank holds all of them."""
    return fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), shape))


def holds_numbers(space: fem.FunctionSpace) -> bool:
    return bool(space.ufl_element().is_real)


def owned_size(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def local_size(space: fem.FunctionSpace) -> int:
    return owned_size(space) + space.dofmap.index_map.num_ghosts * space.dofmap.index_map_bs


def global_size(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def mesh_of(domain: ufl.Mesh) -> Mesh:
    """The DOLFINx mesh behind a UFL domain."""
    return Mesh(domain.ufl_cargo(), domain)


class Ghosts:
    """Exchanges the ghost entries of one space's arrays. Its methods are collective."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.owned = owned_size(space)
        self._vector = None
        if space.mesh.comm.size > 1:
            self._vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)

    def collect(self, dual: np.ndarray) -> np.ndarray:
        """The owned entries of a dual array, with every rank's share added."""
        if self._vector is None:
            return dual
        self._vector.array[:] = dual
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self.owned].copy()

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """The primal array with these owned entries."""
        if self._vector is None:
            return owned
        self._vector.array[: self.owned] = owned
        self._vector.scatter_forward()
        return self._vector.array.copy()

    def summed(self, dual: np.ndarray) -> np.ndarray:
        """The sum that a dual array stands for, as a primal array."""
        return self.spread(self.collect(dual))
