"""Restates an operator as a sum of formulas at points, each between sparse matrices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from invopt.algebra.form_operator import LinearForm, ScalarForm
from invopt.algebra.layout import Tying
from invopt.algebra.linear_map import GhostSum, LinearMap, MatrixMap
from invopt.algebra.operators import Combination, Identity, Operator, Variable
from invopt.algebra.point_operator import PointOperator
from invopt.algebra.spaces import local_size
from invopt.models.compiled.integrals import Integrand, Piece
from invopt.models.compiled.scalars import Scalar, ordered
from invopt.models.compiled.stage import Columns, Map, Stage, from_entries, interleaved
from invopt.models.compiled.translation import UnsuitableError, translated

import numpy as np
from scipy import sparse

# Of quadrature. With more, a step is too slow for run.py, and finding that out may take gigabytes.
_MOST_POINTS = 50_000


@dataclass(frozen=True)
class Pointwise:
    """A stage whose variables have no places in a row yet.

    Attributes:
        reads: For each input, a variable or None for the number one, and a row for each point.
        write: From each output at each point (row) to the result.
    """

    outputs: Sequence[Scalar]
    reads: dict[Scalar, tuple[Variable | None, sparse.csr_array]]
    write: sparse.csr_array
    points: int

    def then(self, matrix: Any) -> "Pointwise":
        return replace(self, write=sparse.csr_array(self.write @ matrix.T))

    def stage(self, columns: Columns, used: np.ndarray | None = None) -> Stage:
        active = [name for name, (v, _) in self.reads.items() if v and v.active]
        inputs = [*active, *(name for name in self.reads if name not in active)]
        blocks = [
            (matrix, columns.of[v].start) for v, matrix in map(self.reads.__getitem__, inputs)
        ]
        read, count = interleaved(blocks, self.points, columns.width), len(self.outputs)
        return Stage(
            self.outputs,
            inputs,
            len(active),
            self.points,
            read,
            Map(self.write, count, count),
            used,
        )


def variables_of(parts: Iterable[Pointwise]) -> list[Variable | None]:
    return [variable for part in parts for variable, _ in part.reads.values()]


def pointwise(operator: Operator) -> list[Pointwise]:
    """On one rank. Raises `UnsuitableError` for an operator of any other kind."""
    match operator:
        case Identity():
            return list(_copies(operator.inputs))
        case PointOperator():
            return [_at_points(operator)]
        case LinearForm() | ScalarForm():
            tests = operator.form.arguments()
            size = local_size(tests[0].ufl_function_space()) if tests else 1
            return of_forms([(0, operator)], [slice(size)])
        case Combination() if not operator.clocks:
            return [_mapped(p, after) for part, after in operator.parts for p in pointwise(part)]
    raise UnsuitableError


def pieces_of(forms: Iterable[tuple[int, LinearForm | ScalarForm]]) -> list[Piece]:
    return [
        Piece(field, integral, {variable.symbol: variable for variable in form.inputs})
        for field, form in forms
        for integral in form.form.integrals()
    ]


def of_forms(forms: Iterable[tuple[int, Any]], parts: Sequence[slice]) -> list[Pointwise]:
    """The sum of forms, each of which gives the part of the result that belongs to its field."""
    groups: dict[tuple, list[Piece]] = {}
    for piece in pieces_of(forms):
        integral = piece.integral
        where = integral.ufl_domain(), integral.subdomain_id(), id(integral.subdomain_data())
        groups.setdefault((piece.rule, where), []).append(piece)
    found = [(own, own[0].entities()) for own in groups.values()]
    if sum(len(entities) * own[0].points_per_entity for own, entities in found) > _MOST_POINTS:
        raise UnsuitableError
    return [of_integrand(Integrand(own, entities), parts) for own, entities in found]


def of_integrand(integrand: Integrand, parts: Sequence[slice], tests: Any = None) -> Pointwise:
    """With `tests`, only the fluxes that multiply those."""

    def written(test: Any) -> tuple[sparse.csr_array, int]:
        if test is None:
            return from_entries(integrand.volumes[:, None], np.zeros(1), 1), 0
        return from_entries(*integrand.weighted_entries(test[1]), size), parts[test[0]].start or 0

    size, count = parts[-1].stop, integrand.count
    fluxes = integrand.fluxes if tests is None else {t: integrand.fluxes[t] for t in tests}
    used = set(ordered(fluxes.values()))
    reads = {
        name: (v, from_entries(*integrand.entries(atom), v.array.size if v else 1))
        for name, (v, atom) in integrand.inputs.items()
        if name in used
    }
    write = interleaved(list(map(written, fluxes)), count, size).matrix
    return Pointwise(list(fluxes.values()), reads, write, count)


def _copies(variables: Sequence[Variable]) -> Iterable[Pointwise]:
    name, size, first = Scalar("input 0"), sum(v.array.size for v in variables), 0
    for variable in variables:
        count = variable.array.size
        read, write = sparse.eye_array(count), sparse.eye_array(count, size, k=first)
        yield Pointwise([name], {name: (variable, read.tocsr())}, write.tocsr(), count)
        first += count


def _at_points(operator: PointOperator) -> Pointwise:
    symbols = dict.fromkeys(s for formula in operator.formulas for s in formula.symbols)
    names = {symbol: Scalar(f"input {index}") for index, symbol in enumerate(symbols)}
    outputs = translated([formula.expression for formula in operator.formulas], names)
    reads = {name: operator.source_of(symbol) for symbol, name in names.items()}
    write = sparse.eye_array(operator.count * len(outputs), format="csr")
    return Pointwise(outputs, reads, write, operator.count)


def _mapped(part: Pointwise, after: LinearMap | None) -> Pointwise:
    if after is None or isinstance(after, GhostSum):
        return part
    if isinstance(after, Tying):
        layout = after.layout
        leaders = np.arange(layout.size)[layout.entries][layout.numbers]
        return part.then(from_entries(np.ones(1), leaders[:, None], layout.size))
    if isinstance(after, MatrixMap) and after._is_trusted:
        return part.then(sparse.csr_array(after.matrix))
    raise UnsuitableError
