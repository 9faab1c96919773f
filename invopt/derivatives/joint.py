"""The terms of several problems side by side, as functions of the parameters that they share.

This serves `Experiments`. Each problem may live on its own group of ranks. The shared values are
handed out to the groups, and their derivatives are added up again.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, fields, replace
from numbers import Real
from typing import Any

from invopt.algebra.counts import Counts
from invopt.data.measurements import Measurements
from invopt.derivatives.reduced import Reduced
from invopt.derivatives.reduced_model import LARGEST_DENSE, ReducedModel, TermWork
from invopt.derivatives.regularisers import from_entries
from invopt.errors import InputError, InvoptError
from invopt.objectives.observer import Comparison
from invopt.objectives.terms import Term
from invopt.parameters.exchange import Fetch
from invopt.parameters.parameter import Parameter
from invopt.parameters.sharing import Sharing
from invopt.ranks import anywhere, failing_together, total

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


@dataclass(frozen=True, eq=False)
class Member:
    """One problem, as a rank that works on it sees it.

    Attributes:
        name: That of the experiment, or None for the terms that all ranks have in common.
        is_root: This is the one rank of its group that reports the problem's numbers to the others.
    """

    name: str | None
    reduced: Reduced
    is_root: bool

    @property
    def label(self) -> str:
        return "the shared terms" if self.name is None else f"experiment '{self.name}'"

    @property
    def is_counted(self) -> bool:
        """False for the spare copies of a problem that each rank holds whole."""
        return self.is_root or self.reduced.design.comm.size > 1


class Joint:
    """The `Reduced` interface for several problems. Its terms are theirs, one after the other.

    Args:
        members: This rank's problems. The one that all ranks have in common comes last.
    """

    def __init__(self, members: Sequence[Member], comm: MPI.Comm) -> None:
        self._members, self._comm = members, comm
        shared_factors: dict = {}
        for member in members:
            if isinstance(member.reduced, ReducedModel):
                member.reduced.share_factorisations(shared_factors)
        outlines = self.from_all(
            {
                m: (m.label, m.reduced.holds_state, [*map(_outline, m.reduced.terms)])
                for m in members
            }
        )
        self.holds_state = np.concatenate([marks for _, marks, _ in outlines])
        self.terms: Sequence[Term] = []
        self.slices: dict[str, slice] = {}
        own = {member.label: member.reduced.terms for member in members}
        for label, _, terms in outlines:
            self.slices[label] = slice(len(self.terms), len(self.terms) + len(terms))
            self.terms += own.get(label, terms)
        designs = {member.label: member.reduced.design for member in members}
        self._sharing = Sharing(designs, list(self.slices), comm)
        self.design, self.counts = self._sharing.design, Counts()

    def from_all[T](self, results: Mapping[Member, T]) -> list[T]:
        """One result of each problem, in their order, on every rank."""
        own = [(m.name is None, result) for m, result in results.items() if m.is_root]
        gathered = [entry for entries in self._comm.allgather(own) for entry in entries]
        return [result for _, result in sorted(gathered, key=lambda entry: entry[0])]

    def values(self) -> np.ndarray:
        return np.concatenate(self.from_all(self._each(lambda m: m.reduced.values())))

    def comparisons(self) -> list[Comparison | None]:
        def named(member: Member) -> list[Comparison | None]:
            prefix = "" if member.name is None else f"{member.name}: "
            return [c and replace(c, name=prefix + c.name) for c in member.reduced.comparisons()]

        return [found for own in self.from_all(self._each(named)) for found in own]

    def reading_slopes(self, directions: Sequence[np.ndarray]) -> list[np.ndarray | None]:
        parts = [self._sharing.hand_out(direction) for direction in directions]
        own = self._each(lambda m: m.reduced.reading_slopes([part[m.label] for part in parts]))
        return [slopes for found in self.from_all(own) for slopes in found]

    def reading_gradient(self, weights: Sequence[np.ndarray | None]) -> np.ndarray:
        def pulled(member: Member) -> np.ndarray:
            return member.reduced.reading_gradient(weights[self.slices[member.label]])

        return self._sum(self._each(pulled, np.array([w is not None for w in weights])))

    def gradient(self, weights: np.ndarray, method: str = "adjoint") -> np.ndarray:
        return self._sum(
            self._each(lambda m: m.reduced.gradient(self._own(m, weights), method), weights)
        )

    def by_term(self, directions: Sequence[np.ndarray], work: TermWork) -> np.ndarray:
        parts = [self._sharing.hand_out(direction) for direction in directions]
        own = self._each(lambda m: m.reduced.by_term([part[m.label] for part in parts], work))
        return np.hstack(self.from_all(own))

    def hessian_vector(
        self,
        weights: np.ndarray,
        direction: np.ndarray,
        *,
        gauss_newton: bool = False,
        inexact: bool = False,
    ) -> np.ndarray:
        parts = self._sharing.hand_out(direction)

        def product(member: Member) -> np.ndarray:
            own = self._own(member, weights)
            return member.reduced.hessian_vector(
                own, parts[member.label], gauss_newton=gauss_newton, inexact=inexact
            )

        return self._sum(self._each(product, weights))

    def hessian(self, weights: np.ndarray, method: str = "direct-adjoint") -> np.ndarray:
        if self.design.size > LARGEST_DENSE:
            raise InputError(
                f"A dense Hessian is limited to {LARGEST_DENSE} unknowns, but there are "
                f"{self.design.size}. Use hessian_vector instead."
            )
        positions = self._sharing.hand_out(self.design.dense_positions)
        blocks = self._each(lambda m: m.reduced.hessian(self._own(m, weights), method), weights)
        result = np.zeros((self.design.size, self.design.size))
        for member, block in blocks.items():
            entries = member.reduced.design.to_dense(positions[member.label])
            if member.is_root:
                result[np.ix_(entries, entries)] += block
        return total(self._comm, result)

    def linearised(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        kept = self._each(lambda m: m.reduced.linearised(self._own(m, weights)), weights)

        def deviation(direction: np.ndarray) -> np.ndarray:
            parts = self._sharing.hand_out(direction)
            return self._sum(self._each(lambda m: kept[m](parts[m.label]), weights))

        return deviation

    def is_quadratic(self, weights: np.ndarray) -> bool:
        verdicts = [m.reduced.is_quadratic(self._own(m, weights)) for m in self._used(weights)]
        return not anywhere(self._comm, not all(verdicts))

    def regulariser(
        self, weights: np.ndarray, field: Parameter, *, root: bool = False
    ) -> PETSc.Mat | None:
        def entries(member: Member) -> list[np.ndarray] | None:
            design = member.reduced.design
            own = next((p for p in design.parameters if p.name == field.name), None)
            if own is None:
                return None
            matrix = member.reduced.regulariser(self._own(member, weights), own, root=root)
            if matrix is None:
                return None
            starts, columns, values = matrix.getValuesCSR()
            matrix.destroy()
            numbers = self._sharing.numbers[member.label][field.name]
            columns = Fetch(design.comm, len(numbers), columns).apply(numbers)
            return [np.repeat(numbers, np.diff(starts)), columns, values * member.is_counted]

        found = [e for e in self._each(entries, weights * ~self.holds_state).values() if e]
        if not anywhere(self._comm, found):
            return None
        rows, columns, values = map(np.concatenate, zip(*found, [[], [], []], strict=True))
        return from_entries(self.design, field, rows, columns, values)

    def configure(
        self, *, memory: float | None = None, petsc_options: Mapping[str, Any] | None = None
    ) -> None:
        """Each experiment takes the options. A rank's experiments split its memory evenly."""
        own = [member for member in self._members if member.name is not None]
        share = memory and memory / len(own)
        with failing_together(self._comm):
            for member in own:
                member.reduced.configure(memory=share, petsc_options=petsc_options)

    def _own(self, member: Member, weights: np.ndarray) -> np.ndarray:
        return weights[self.slices[member.label]]

    def _used(self, weights: np.ndarray | None) -> list[Member]:
        return [m for m in self._members if weights is None or self._own(m, weights).any()]

    def _each[T](
        self, work: Callable[[Member], T], weights: np.ndarray | None = None
    ) -> dict[Member, T]:
        """Work on this rank's problems at the joint values, but skip those without weight."""
        values = self._sharing.hand_out(self.design.read())
        for member in self._members:
            member.reduced.design.write(values[member.label])
        used = self._used(weights)
        with failing_together(self._comm):  # these communicate only within their groups
            results = {m: _naming_failures(m, work) for m in used if m.name is not None}
        results |= {m: work(m) for m in used if m.name is None}
        counts = [np.multiply(astuple(m.reduced.counts), m.is_root) for m in self._members]
        for kind, count in zip(
            fields(Counts), total(self._comm, np.sum(counts, axis=0)), strict=True
        ):
            setattr(self.counts, kind.name, int(count))
        return results

    def _sum(self, vectors: Mapping[Member, np.ndarray]) -> np.ndarray:
        return self._sharing.add_up({m.label: v for m, v in vectors.items() if m.is_counted})


def _naming_failures[T](member: Member, work: Callable[[Member], T]) -> T:
    try:
        return work(member)
    except InvoptError as error:
        error.args = (f"In {member.label}: {error}",)
        raise


def _outline(term: Term) -> Term:
    """What other ranks learn of a term: its kind, its settings and its rows, but not its forms."""
    kind: Any = next(k for k in type(term).__mro__ if k.__module__.startswith("invopt."))
    outline, plain = object.__new__(kind), Real | str | Measurements | None
    vars(outline).update({k: v for k, v in vars(term).items() if isinstance(v, plain)})
    return outline
