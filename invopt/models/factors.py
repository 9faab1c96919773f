"""Factorisations that serve again: in the later sweeps of a run, or in other experiments."""

import weakref
from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.layout import Layout
from invopt.algebra.operators import same
from invopt.algebra.petsc_objects import owned_by
from invopt.algebra.solver import LinearSolver
from invopt.algebra.spaces import mesh_of
from invopt.domain.entities import integration_entities
from invopt.ranks import anywhere

import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

# Each instance of MUMPS holds about four communicators, and MPICH has 2,048 in all.
_MOST_WITH_COMMUNICATORS = 200
_with_communicators: weakref.WeakSet["Factors"] = weakref.WeakSet()


class Factors:
    """A solver for one matrix.

    Args:
        source: A matrix whose values are copied before each factorisation, if any.

    Attributes:
        version: Changes whenever the factors do.
        local: What goes with the factors where unknowns have been condensed out.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        layout: Layout,
        options: Mapping[str, Any],
        *,
        is_reused: bool,
        source: PETSc.Mat | None = None,
    ) -> None:
        self.matrix, self._source, self._comm = matrix, source, layout.comm
        owned_by(self, layout.comm).append(matrix)
        self.solver = LinearSolver(matrix, layout, options, is_reused=is_reused)
        self.version, self.is_valid = 0, False
        self.local: Sequence[np.ndarray] = ()
        self._values: list[np.ndarray] | None = None

    def forget(self) -> None:
        self.version, self.is_valid = self.version + 1, False

    def factorise(self, values: list[np.ndarray] | None, *, check: bool) -> None:
        """`values` are all that the matrix was assembled from, if others may use its factors."""
        self.forget()
        if self._source is not None:
            self._source.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.solver.factorise(check=check)
        self._values, self.is_valid = values, True

    def are_for(self, values: list[np.ndarray], has_same_pattern: bool) -> bool:
        """Whether the matrix was assembled from these values. Collective."""
        if not self.is_valid or self._values is None:
            return False
        agrees = has_same_pattern and all(map(same, values, self._values))
        return not anywhere(self._comm, not agrees)


class KeptFactors:
    """The factors of each step of a run, as far as there is room.

    Attributes:
        room: The bytes that each rank may spend on them.
    """

    def __init__(self, example: Factors, layout: Layout, options: Mapping[str, Any]) -> None:
        self._example, self._layout, self._options = example, layout, options
        self.room = 0.0
        self._all: list[Factors] = []
        self._by_step: dict[int | None, Factors] = {}
        self._bytes: float | None = None

    def __len__(self) -> int:
        return len(self._all)

    def forget(self) -> None:
        """Another run begins. The solvers stay, with their orderings and their storage."""
        self._by_step.clear()

    def of_step(self, step: int | None) -> Factors | None:
        factors = self._by_step.get(step)
        return factors if factors and factors.is_valid else None

    def room_for(self, step: int | None) -> Factors | None:
        """Where a step's factors are to go, if they can be kept. Collective."""
        if step is None:
            return None
        if step not in self._by_step:
            if len(self._by_step) == len(self._all) and not self._grow():
                return None
            self._by_step[step] = self._all[len(self._by_step)]
        return self._by_step[step]

    def _grow(self) -> bool:
        example, comm = self._example, self._layout.comm
        if self._bytes is None and self.room:
            local = sum(array.nbytes for array in example.local)
            self._bytes = comm.allreduce(example.solver.size_in_bytes() + local, MPI.MAX)
        if self._bytes is None or (len(self._all) + 1) * self._bytes > self.room:
            return False
        is_external = example.solver.is_external
        if is_external and anywhere(comm, len(_with_communicators) >= _MOST_WITH_COMMUNICATORS):
            return False
        matrix, source = example.matrix.duplicate(), example.matrix
        factors = Factors(matrix, self._layout, self._options, is_reused=False, source=source)
        self._all.append(factors)
        if is_external:
            _with_communicators.add(factors)
        return True


def fingerprint(forms: Sequence[ufl.Form], layout: Layout, held: np.ndarray) -> bytes:
    """A hash of what this rank's share of a matrix depends on, besides its forms' inputs."""
    arrays = [layout.numbers, held]
    for form in forms:
        for integral in form.integrals():
            measure = integral.integral_type(), integral.subdomain_data(), integral.subdomain_id()
            arrays.append(integration_entities(mesh_of(integral.ufl_domain()), *measure))
        functions = (f for f in symbolic.inputs(form) if isinstance(f, ufl.Coefficient))
        for space in (f.ufl_function_space() for f in (*form.arguments(), *functions)):
            arrays += [space.dofmap.list, space.mesh.geometry.x, space.mesh.geometry.dofmaps[0]]
    return b"".join(sha256(np.ascontiguousarray(array)).digest() for array in arrays)
