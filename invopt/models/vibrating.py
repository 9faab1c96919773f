"""What `Modal` and `Harmonic` share.

They have many solutions at once, one for each mode or frequency, and so no state to step. Inside a
problem their misfits solve them, as `Implicit` operators of the problem's graph.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from invopt.algebra import symbolic
from invopt.algebra.counts import Counts
from invopt.algebra.expressions import as_expression
from invopt.algebra.graph import Graph
from invopt.algebra.layout import Layout
from invopt.algebra.operators import Variable
from invopt.algebra.tables import RangeCheck
from invopt.algebra.vibration import Vibration
from invopt.errors import InputError
from invopt.models.dependence import is_out_of_date
from invopt.models.model import Model
from invopt.models.stepper import Stepper
from invopt.reals import as_points

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr


class Vibrating[Solver](Model, ABC):
    """A linear model that moves harmonically.

    Args:
        whole: The residual in the displacement and its rates, with its conditions.
    """

    def __init__(self, whole: Model, petsc_options: Mapping[str, Any] | None) -> None:
        super().__init__(whole.mesh, petsc_options=petsc_options, shape=whole.shape)
        self.whole, self.bcs = whole, whole.bcs
        self._solvers: WeakKeyDictionary[Graph, Solver] = WeakKeyDictionary()
        self._checks: list[RangeCheck] = []
        self._earlier: list[Model] = []
        self._of_last_chain: list[Variable] = []

    @property
    def is_lumped(self) -> bool:
        """Whether it has a single node, as a network has, so that sensors need no points."""
        return all(u.function_space.dofmap.index_map.size_global == 1 for u in self.whole.fields)

    @abstractmethod
    def _new_solver(self, graph: Graph, vibration: Vibration) -> Solver: ...

    def solver(self, graph: Graph) -> Solver:
        """This model's solver in a problem's graph. All the problem's terms share it."""
        if graph not in self._solvers:
            if graph.motion is not self.shape:
                raise InputError(
                    f"The misfit belongs to a {type(self).__name__} model with another `shape` "
                    "than the Problem's model. Give both the same."
                )
            own, fields = self.whole, range(self.whole.width)
            layout = Layout([u.function_space for u in own.fields], list(map(own.ties, fields)))
            held = np.concatenate([layout.parts[i].start + own.held(i) for i in fields])
            vibration = Vibration(graph, own.equations(), own.states, layout, held)
            self._solvers[graph] = self._new_solver(graph, vibration)
            if graph.states:
                self._of_last_chain = [*graph.states, *graph.inputs]
        return self._solvers[graph]

    def follow(self, earlier: list[Model]) -> None:
        """A steady one, such as that of a prestress, is solved again when it is out of date."""
        self._earlier = [model for model in earlier if model.times is None] or self._earlier

    def refuse_readers(self, graph: Graph) -> None:
        """Refuse a problem that reads this model's functions, which hold no solution there."""
        read = {variable.symbol for variable in graph.used.difference(graph.states)}
        for function in filter(read.__contains__, self.whole.states):
            raise InputError(
                f"The problem reads {symbolic.described(function)}, but a {type(self).__name__} "
                "model has no single state. Use ModalMisfit for modes, and ResponseMisfit for a "
                "frequency response. Their `expression` says what the sensors read."
            )

    def sensors(self, expression: Any, points: ArrayLike | None) -> tuple[Any, Any, tuple]:
        """Check what is to be read, and give it with its points and the shape of its readings.

        A scalar form has None for its points.
        """
        if isinstance(expression, ufl.Form):
            if points is not None or expression.arguments():
                raise InputError("A form that is read must be a scalar one, and takes no points.")
            self.check_linear(expression, "The expression")
            return expression, None, ()
        expression = as_expression(expression)
        self.check_linear(expression, "The expression")
        if points is None and not self.is_lumped:
            raise InputError("Give the points at which the expression is to be read.")
        where = as_points([0.5] if points is None else points, self.mesh.geometry.dim)
        return expression, where, (() if points is None else (len(where),)) + expression.ufl_shape

    def check_linear(self, given: Expr | ufl.Form, what: str) -> None:
        degree = symbolic.degree(symbolic.lowered(given), set(self.whole.states))
        if not degree:
            raise InputError(f"{what} holds no displacement of the model, nor a rate of it.")
        if degree > 1:
            raise InputError(
                f"{what} is not linear in the displacement and its rates. Linearise it about a "
                "state u0, as with ufl.derivative(F, u0, u), or run the model in time."
            )

    def _alone(self) -> tuple[Graph, Solver]:
        """A graph of the model by itself, at the parameters' present values, and its solver."""
        for model in self._earlier:
            own = model._stepper and [*model._stepper.graph.states, *model._stepper.graph.inputs]
            if any(is_out_of_date(model.states, run) for run in (self._of_last_chain, own or [])):
                model.solve()
        if self._stepper is None or self._stepper.mesh_has_moved():
            self._stepper, self._checks = None, []
            self._stepper = Stepper(Model(self.mesh, shape=self.shape), (), Counts())
        graph = self._stepper.graph
        solver = self.solver(graph)
        self._refresh(graph)
        return graph, solver

    def _refresh(self, graph: Graph) -> None:
        graph.refresh()
        self._checks += graph.take_checks()
        for check in self._checks:
            check()

    def _load(self, array: np.ndarray, functions: Sequence[fem.Function]) -> None:
        ends = np.cumsum([function.x.array.size for function in functions])[:-1]
        for function, part in zip(functions, np.split(array, ends), strict=True):
            function.x.array[:] = part

    def _shown(self, array: np.ndarray, title: str) -> list[tuple[str, fem.Function]]:
        """New functions with the values of the fields, for a saved result."""
        functions = [u.copy() for u in self.whole.fields]
        self._load(array, functions)
        for function, u in zip(functions, self.whole.fields, strict=True):
            function.name = title if len(functions) == 1 or u.name == "f" else f"{u.name}, {title}"
        return [("field", function) for function in functions]
