"""The Hessian of the regularisers as a sparse matrix, for preconditioners and priors."""

from collections.abc import Callable, Iterator, Sequence
from typing import cast

from invopt.algebra.compiler import compiled
from invopt.algebra.form_operator import ScalarForm
from invopt.algebra.graph import Graph
from invopt.algebra.operators import Direction, Variable
from invopt.algebra.symbolic import inputs
from invopt.derivatives.history_regularisers import ByKnots, BySteps, joined
from invopt.objectives.matern import Whitened
from invopt.objectives.observer import Observer, RowSampling
from invopt.parameters.design import Design
from invopt.parameters.history import Interpolation
from invopt.parameters.parameter import Parameter
from invopt.parameters.piecewise import knots_of
from invopt.ranks import anywhere

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc


class FieldRegularisers:
    """Assembles, for one field at a time, the Hessian of the integrals that hold no state."""

    def __init__(self, graph: Graph, design: Design, terms: Sequence[Observer]) -> None:
        self._graph, self._design, self._terms = graph, design, terms
        self._parts: dict[tuple[int, Parameter], list] = {}

    def matrix(self, weights: np.ndarray, field: Parameter, root: bool) -> PETSc.Mat | None:
        parts, matrices = [], []
        for index in np.flatnonzero(weights).tolist():
            observer, variable = self._terms[index], self._graph.variable(field)
            if isinstance(loss := observer.loss, Whitened):
                # Its samples are a function of the field, node by node.
                slopes = observer.operator.push(Direction({variable: np.ones(variable.array.size)}))
                if variable in observer.operator.inputs and loss.space == field.function_space:
                    weight = abs(weights[index]) ** 0.5 if root else weights[index]
                    slopes = 0 * variable.array if slopes is None else slopes
                    matrices.append((weight, loss.hessian(slopes, root=root)))
            elif not root:
                if (index, field) not in self._parts:
                    self._parts[index, field] = list(self._parts_of(observer, field))
                parts += [(weights[index], part) for part in self._parts[index, field]]
        if parts and knots_of(field):
            pieces = (piece for weight, part in parts for piece in part.entries(weight))
            matrices.append((1.0, from_entries(self._design, field, *joined(pieces, field))))
        else:
            matrices += [(weight, petsc.assemble_matrix(form)) for weight, form in parts]
        result = None
        for weight, matrix in matrices:
            matrix.assemble()
            matrix.scale(weight)
            if result is not None:
                matrix.axpy(1.0, result)
                result.destroy()
            result = matrix
        return result

    def _parts_of(
        self, observer: Observer, field: Parameter
    ) -> Iterator[fem.Form | ByKnots | BySteps]:
        """One form may hold a misfit and a regulariser."""
        graph, term, sampling = self._graph, observer.operator, observer.sampling
        if not (isinstance(term, ScalarForm) and isinstance(sampling, RowSampling)):
            return
        is_static = not (graph.holds_state(term) and graph.stepping)
        if is_static and (form := self._stateless(term, graph.variable(field))):
            yield ByKnots(form, field) if knots_of(field) else compiled(form)
        for variable in term.inputs if graph.stepping and knots_of(field) else ():
            at = getattr(variable.symbol, "linear_map", None)
            is_history = isinstance(at, Interpolation) and variable.symbol.source is field
            if is_history and (form := self._stateless(term, variable)):
                yield BySteps(
                    form, field, graph, cast(Interpolation, at), sampling.matrix.toarray()[0]
                )

    def _stateless(self, term: ScalarForm, variable: Variable) -> ufl.Form | None:
        """The integrals of a term's Hessian in one variable that hold no state, if any."""
        states = {state.symbol for state in self._graph.states}
        free = [
            i
            for i in term.bilinear(variable).integrals()
            if states.isdisjoint(inputs(i.integrand()))
        ]
        return ufl.Form(free) if free else None


def matrix_of_numbers(
    design: Design, parameter: Parameter, product: Callable[[np.ndarray], np.ndarray]
) -> PETSc.Mat | None:
    """The block of a Hessian that belongs to an array of numbers, from a product for each entry."""
    part, whole = design.slices[parameter.name], design.dense_slices[parameter.name]
    rows, columns, entries = [], [], []
    for index, position in enumerate(range(whole.start, whole.stop)):
        column = product(1.0 * (design.dense_positions == position))[part]
        (kept,) = np.nonzero((column != 0) | (np.arange(column.size) == index))
        rows.append(kept)
        columns.append(np.full(kept.size, index))
        entries.append(column[kept])
    if not anywhere(design.comm, any(map(np.any, entries))):
        return None
    return from_entries(design, parameter, *map(np.concatenate, (rows, columns, entries)))


def from_entries(
    design: Design, parameter: Parameter, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> PETSc.Mat:
    """A square matrix over a parameter's entries. Values at the same place are added up."""
    part = design.slices[parameter.name]
    matrix = PETSc.Mat().create(design.comm)
    matrix.setSizes([(part.stop - part.start, None)] * 2)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix.setValuesCOO(values)
    return matrix
