"""The steady response of a linear dynamic model to harmonic loads."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.compiler import compiled
from invopt.algebra.graph import Graph, as_expression
from invopt.algebra.nodal import Assignment, nodal_operator
from invopt.algebra.operators import Combination, Direction, Operator
from invopt.algebra.spaces import Ghosts, global_size, local_size, owned_size
from invopt.domain.points import locate
from invopt.errors import InputError
from invopt.models.conditions import Dirichlet
from invopt.models.loads import PointLoads, as_points
from invopt.models.schemes import Dynamic
from invopt.physics.structures.harmonic import HarmonicSystem
from invopt.physics.structures.structure import is_zero
from invopt.ranks import anywhere, total

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from numpy.typing import ArrayLike
from scipy import sparse

type Excitation = ufl.Form | PointLoads | Dirichlet


def frequency_response(
    model: Dynamic,
    expression: Any,
    points: ArrayLike | None = None,
    *,
    omega: ArrayLike,
    loads: Sequence[Excitation],
) -> np.ndarray:
    """The complex amplitudes of an expression under loads that vary as cos(omega t).

    An amplitude H stands for |H| cos(omega t + angle(H)). It comes from K + i omega C - omega^2 M
    at the parameters' present values. The model's own loads play no part, and its supports are
    held still. Collective.

    Args:
        expression: Linear in the displacement, the velocity and the acceleration. It is read at
            `points`, which a network and a scalar form, such as a reaction, do not need.
        omega: Angular frequencies, in radians per unit of time.
        loads: Amplitudes: forms that hold the test function, `PointLoads`, or a Dirichlet
            condition that shakes a support of the model.

    Returns:
        An array whose axes run over `omega`, the points if there are any, and the components.
    """
    if not isinstance(model, Dynamic):
        raise InputError(f"A frequency response needs a Dynamic model, not {type(model).__name__}.")
    frequencies, space = _frequencies(omega), model.states[0].function_space
    graph = Graph(model.mesh, (), model.states, model.times, model.t, model.shape)
    residual = graph.form(model.residual)
    _check_linear(graph, residual, "The model")
    if any(graph.holds_state(load.part(graph)[0]) for load in model.loads):
        raise InputError("Point loads that hold the state have no frequency response.")
    forms = [residual.bilinear(state) for state in graph.states]
    held = np.concatenate([np.zeros(0, int), *(bc.dofs for bc in model.bcs)])
    forces, motion = _excitation(graph, space, held, loads)
    reading = _Reading(graph, expression, points)
    graph.refresh()

    ghosts = Ghosts(space)
    force = sum((sign * part.value() for sign, part in forces), np.zeros(local_size(space)))
    source, held = ghosts.collect(force), held[held < ghosts.owned]
    direct = _load_on_support(model, expression, source)
    source[held] = motion.value()[held]
    rows = []
    with HarmonicSystem(graph.comm, [_owned_rows(f, space) for f in forms], held) as system:
        for w in frequencies.ravel():
            owned = system.solve(w, source)
            u = ghosts.spread(owned.real) + 1j * ghosts.spread(owned.imag)
            rows.append(reading.of([u, 1j * w * u, -(w**2) * u]))
    return total(graph.comm, np.array(rows) - direct).reshape(frequencies.shape + reading.shape)


class _Reading:
    """This rank's share of what is read from a complex state."""

    def __init__(self, graph: Graph, expression: Any, points: ArrayLike | None) -> None:
        self._graph, self._rows, mesh = graph, np.zeros(1, int), graph.mesh
        self._operator: Operator
        self.shape: tuple[int, ...]
        if isinstance(expression, ufl.Form):
            if points is not None or expression.arguments():
                raise InputError("A form that is read must be a scalar one, and takes no points.")
            self._operator, self.shape, self._size = graph.form(expression), (), (1, 1)
        else:
            space, expression = graph.states[0].symbol.function_space, as_expression(expression)
            if points is None and space.dofmap.index_map.size_global > 1:
                raise InputError("Give the points at which the expression is to be read.")
            where = as_points([0.5] if points is None else points, mesh.geometry.dim)
            located = locate(mesh, where)
            if not located.found.all():
                lost = tuple(where[np.argmin(located.found)].tolist())
                raise InputError(f"The point {lost} lies outside the mesh.")
            self._operator, self._rows = graph.at_points(expression, located.sites), located.owned
            self.shape = (() if points is None else (len(where),)) + expression.ufl_shape
            self._size = len(where), int(np.prod(expression.ufl_shape))
        _check_linear(graph, self._operator, "The expression")

    def of(self, states: list[np.ndarray]) -> np.ndarray:
        values = np.zeros(self._size, dtype=complex)
        for unit, part in ((1, np.real), (1j, np.imag)):
            along = zip(self._graph.states, (part(y).copy() for y in states), strict=True)
            if (change := self._operator.push(Direction(along))) is not None:
                values[self._rows] += unit * change.reshape(-1, self._size[1])
        return values


def _load_on_support(model: Dynamic, expression: Any, force: np.ndarray) -> float:
    """This rank's share of the force that goes straight into a support whose reaction is read.

    The reaction's form holds the model's own loads, and knows nothing of the harmonic ones.
    """
    if not isinstance(expression, ufl.Form) or model.residual is None:
        return 0.0
    comm, space = model.mesh.comm, model.states[0].function_space
    known = {*model.residual.coefficients(), *model.states}
    others = [f for f in expression.coefficients() if f not in known and f.function_space == space]
    for weights, support in product(others, model.bcs):
        is_held = np.isin(np.arange(len(force)), support.dofs)
        if support.value.ufl_shape or anywhere(comm, any(weights.x.array[: len(force)] != is_held)):
            continue
        if expression.signature() == model.reaction(support).signature():
            return force[is_held].sum()
        if anywhere(comm, force[is_held].any()):
            raise InputError(
                "A load acts on the nodes of a support whose reaction is part of the form. Read "
                "each `model.reaction(support)` by itself, and combine the results."
            )
    return 0.0


def _frequencies(omega: ArrayLike) -> np.ndarray:
    try:
        values = np.asarray(omega)
    except ValueError:
        values = np.zeros(0)
    is_real = values.size and values.dtype.kind in "iuf"
    if not (is_real and np.isfinite(values).all() and values.min() >= 0):
        raise InputError("`omega` takes angular frequencies: finite numbers, none below zero.")
    return values.astype(float)


def _check_linear(graph: Graph, operator: Operator, what: str) -> None:
    if not graph.holds_state(operator):
        raise InputError(f"{what} holds no displacement, velocity or acceleration of the model.")
    if operator.degree_in(graph.states) > 1:
        raise InputError(
            f"{what} is not linear in the displacement, the velocity and the acceleration, so it "
            "has no frequency response. Linearise it, or run the model in time."
        )
    if any(v.fast for v in operator.inputs if v not in graph.states) and _drifts(graph, operator):
        raise InputError(
            f"{what} has coefficients that change with time, so it has no frequency response."
        )


def _drifts(graph: Graph, operator: Any) -> bool:
    """Whether the time is in the factors of the state. A form may hold it in its loads."""
    if not hasattr(operator, "form"):
        return True
    form = operator.form
    slopes = (
        symbolic.lowered(ufl.derivative(form, y.symbol, ufl.Coefficient(y.symbol.function_space)))
        for y in graph.states
        if y in operator.inputs
    )
    read = {symbol for slope in slopes for symbol in symbolic.inputs(slope)}
    return any(variable.fast and variable.symbol in read for variable in operator.inputs)


def _excitation(
    graph: Graph, space: fem.FunctionSpace, held: np.ndarray, loads: Any
) -> tuple[list[tuple[float, Operator]], Operator]:
    """The forces, each with the sign that it takes, and the motion of the supports."""
    forces: list[tuple[float, Operator]] = []
    shaken = []
    listed = list(loads) if isinstance(loads, Sequence) else [loads]
    if not listed:
        raise InputError("`loads` needs an amplitude, since the model's own loads play no part.")
    for load in listed:
        if isinstance(load, ufl.Form) and is_zero(load):
            continue
        if isinstance(load, ufl.Form) and _spaces(load) == [space]:
            forces.append((1.0, graph.form(load)))
        elif isinstance(load, PointLoads) and space.contains(load.space):
            forces.append((-1.0, Combination([load.part(graph)])))
        elif isinstance(load, Dirichlet) and space.contains(load.space):
            if anywhere(graph.comm, not np.isin(load.dofs, held).all()):
                raise InputError("Only nodes that the model's own supports hold can be shaken.")
            shaken.append(Assignment(load.space, load.value, load.dofs))
        else:
            raise InputError(
                "`loads` takes forms that hold one TestFunction, PointLoads and Dirichlet "
                f"conditions, all on the model's space. This {type(load).__name__} is none of them."
            )
    motion = nodal_operator(graph, space, shaken)
    if any(v.fast for part in (motion, *(part for _, part in forces)) for v in part.inputs):
        raise InputError(
            "`loads` are amplitudes, so they must hold neither the time nor the state."
        )
    return forces, motion


def _spaces(form: ufl.Form) -> list[fem.FunctionSpace]:
    return [argument.ufl_function_space() for argument in form.arguments()]


def _owned_rows(form: ufl.Form, space: fem.FunctionSpace) -> sparse.csr_array:
    shape = owned_size(space), global_size(space)
    if form.empty():
        return sparse.csr_array(shape)
    matrix = petsc.assemble_matrix(compiled(form))
    matrix.assemble()
    starts, columns, values = matrix.getValuesCSR()
    matrix.destroy()
    return sparse.csr_array((values, columns, starts), shape)
