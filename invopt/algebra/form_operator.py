"""A UFL form as an operator, with derivatives that are derived and compiled when first needed.

Every derivative of a form is multilinear, with one *slot* for the test function and one for each
differentiation. A slot is filled either by a UFL argument, which gives the result an index, or by
a *holder*, which is a function that holds a weight or a direction. For a residual R(u; v), the
tangent is R'(u; v, du) with a holder for du, and the adjoint is the same with a holder for v.

Where a derivative is affine in all the fast variables, it is evaluated by matrices that depend only
on slow ones, and those are kept. That one rule steps linear models with matrix-vector products, and
assembles a steady model's second derivatives once for each value of the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from invopt.algebra import symbolic
from invopt.algebra.assembly import LocalMatrix, LocalVector
from invopt.algebra.operators import Array, Direction, Duals, Operator, Variable, plus
from invopt.algebra.spaces import holds_numbers, local_size
from invopt.algebra.step_sums import BilinearForm, StepSums
from invopt.algebra.submeshes import entity_maps

import numpy as np
import ufl
from dolfinx import fem

# Numbers make dense columns, so a matrix pays only for a few of them.
_MOST_DENSE_COLUMNS = 16

# A slot is named by the variable that it differentiates, or by None for the test function.
type _Slot = Variable | None
type _Filled = tuple[tuple[_Slot, Variable], ...]


@dataclass
class _Plan:
    """How one sum of derivatives is evaluated.

    Attributes:
        products: Kept matrices, each with its operand and whether it is transposed.
        rest: What has to be assembled.
        deferred: What `StepSums` assembles once, after the last step.
    """

    products: list[tuple[LocalMatrix, Variable, bool]]
    rest: LocalVector | None
    deferred: list[BilinearForm]

    def __call__(self) -> Array:
        result = None if self.rest is None else self.rest()
        for matrix, operand, transposed in self.products:
            result = plus(result, matrix.times(operand.array, transposed))
        return result


class _FormDerivatives(Operator):
    """What linear and scalar forms have in common."""

    def __init__(self, form: ufl.Form, inputs: Sequence[Variable], *, stepping: bool) -> None:
        self.form, self.inputs, self._stepping = form, inputs, stepping
        self._variables = {variable.symbol: variable for variable in inputs}
        self._active = [variable for variable in inputs if variable.active]
        self._order: list[_Slot] = [None, *inputs]
        self._derivatives: dict[tuple[Variable, ...], tuple[ufl.Form, list[ufl.Coefficient]]] = {
            (): (form, [])
        }
        self._holders: dict[tuple, Variable] = {}
        self._matrices: dict[tuple, LocalMatrix] = {}
        self._plans: dict[tuple, _Plan] = {}

    def degree_in(self, variables: Sequence[Variable]) -> float:
        return symbolic.degree(self.form, {variable.symbol for variable in variables})

    def bilinear(self, variable: Variable) -> ufl.Form:
        """The Jacobian of a linear form, or the Hessian of a scalar one, in one variable."""
        if variable not in self.inputs:
            return ufl.Form([])
        return self._filled((None if self.form.arguments() else variable, variable), ())

    def read_by_jacobian(self, variables: Sequence[Variable]) -> list[Variable]:
        """The inputs on which the derivatives in some variables depend."""
        read = {symbol for v in variables for symbol in symbolic.inputs(self.bilinear(v))}
        return [variable for variable in self.inputs if variable.symbol in read]

    def _hold(self, slot: _Slot, role: str, array: np.ndarray, fast: bool) -> Variable:
        """The holder for a slot in a role such as "weight", set to these values."""
        holder = self._holders.get((slot, role, fast))
        if holder is None:
            holder = Variable(fem.Function(self._space(slot)), fast=fast)
            self._holders[slot, role, fast] = self._variables[holder.symbol] = holder
        if array is not holder.array:
            holder.set(array)
        return holder

    def _along(self, direction: Direction, role: str) -> list[tuple[_Slot, Variable]]:
        """The slots that a direction fills, with their holders."""
        return [
            (v, self._hold(v, role, direction[v], v.fast or not direction.held))
            for v in self._active
            if v in direction
        ]

    def _sum(self, result: _Slot, pieces: tuple[_Filled, ...]) -> Array:
        """The sum of some derivatives, as a dual array of the space of the slot `result`."""
        return self._plan(result, pieces, 0)()

    def _plan(self, result: _Slot, pieces: tuple[_Filled, ...], steps: int) -> _Plan:
        """How to evaluate a sum. If only its total over some `steps` is needed, parts may wait."""
        if (plan := self._plans.get((result, pieces, steps))) is not None:
            return plan
        products, rest, deferred = [], [], []
        for filled in pieces:
            form = self._filled((result,), filled)
            fast = [variable for variable in self._read_by(form) if variable.fast]
            if not fast and not filled and self._active == [result]:
                fast = self._active  # the gradient of a quadratic term: its matrix never changes
            if fast and self._suits_matrices(result, form, fast):
                products += [self._product(result, filled, operand) for operand in fast]
                form = _without(form, fast)
            elif steps and fast and _suits_step_sums(form, filled[0][1], fast, steps):
                moving = [variable for variable in fast if variable is not filled[0][1]]
                deferred += [self._bilinear(result, filled, variable) for variable in moving]
                form = _without(form, moving)
            rest += form.integrals()
        form = ufl.Form(rest)
        plan = _Plan(products, LocalVector(form, self._read_by(form)) if rest else None, deferred)
        self._plans[result, pieces, steps] = plan
        return plan

    def _bilinear(self, result: _Slot, filled: _Filled, moving: Variable) -> BilinearForm:
        """The part of a derivative that is linear in its weight and in one other variable."""
        is_holder = any(holder is moving for _, holder in filled)
        form = self._filled((result,), filled if is_holder else (*filled, (moving, moving)))
        return BilinearForm(form, filled[0][1], moving)

    def _suits_matrices(self, result: _Slot, form: ufl.Form, fast: list[Variable]) -> bool:
        if not all(isinstance(variable.symbol, fem.Function) for variable in fast):
            return False
        spaces = [self._space(result), *(variable.symbol.function_space for variable in fast)]
        blocks = [space.dofmap.index_map_bs for space in spaces if not holds_numbers(space)]
        if sum(block > _MOST_DENSE_COLUMNS for block in blocks) > 1:
            return False  # a history of fields: every pair of its knots would be stored
        columns = [local_size(space) for space in spaces if holds_numbers(space)]
        if columns and not (self._stepping and max(columns) <= _MOST_DENSE_COLUMNS):
            return False
        return symbolic.degree(form, {variable.symbol for variable in fast}) == 1

    def _product(
        self, result: _Slot, filled: _Filled, operand: Variable
    ) -> tuple[LocalMatrix, Variable, bool]:
        """The matrix that takes one fast variable to the result. A transpose shares it."""
        column = next((slot for slot, holder in filled if holder is operand), operand)
        others = tuple(entry for entry in filled if entry[1] is not operand)
        rows_first = sorted(
            (result, column), key=lambda s: (holds_numbers(self._space(s)), self._order.index(s))
        )
        key = (*rows_first, frozenset(others))
        if key not in self._matrices:
            form = self._filled(rows_first, others)
            self._matrices[key] = LocalMatrix(form, self._read_by(form))
        return self._matrices[key], operand, rows_first[0] is not result

    def _filled(self, free: Sequence[_Slot], filled: _Filled) -> ufl.Form:
        """The derivative with arguments in the free slots, and holders in the others."""
        arguments = [(slot, ufl.Argument(self._space(slot), i)) for i, slot in enumerate(free)]
        slots = [*arguments, *((slot, holder.symbol) for slot, holder in filled)]
        slots.sort(key=lambda entry: self._order.index(entry[0]))
        form, blanks = self._derivative(tuple(slot for slot, _ in slots if slot is not None))
        blanks = [*self.form.arguments(), *blanks]
        return symbolic.substituted(form, {b: s for b, (_, s) in zip(blanks, slots, strict=True)})

    def _derivative(self, path: tuple[Variable, ...]) -> tuple[ufl.Form, list[ufl.Coefficient]]:
        """The derivative in each of some variables in turn, and placeholders for its slots."""
        if path not in self._derivatives:
            form, blanks = self._derivative(path[:-1])
            function = path[-1].symbol
            blank = ufl.Coefficient(function.function_space)
            if function in symbolic.inputs(form):
                form = symbolic.lowered(ufl.derivative(form, function, blank))
            else:
                form = ufl.Form([])
            self._derivatives[path] = form, [*blanks, blank]
        return self._derivatives[path]

    def _space(self, slot: _Slot) -> fem.FunctionSpace:
        if slot is None:
            return self.form.arguments()[0].ufl_function_space()
        return slot.symbol.function_space

    def _read_by(self, form: ufl.Form) -> list[Variable]:
        return [self._variables[symbol] for symbol in symbolic.inputs(form)]


class LinearForm(_FormDerivatives):
    """A form with a test function. Its output is a dual array."""

    def value(self) -> np.ndarray:
        result = self._sum(None, ((),))
        assert result is not None
        return result

    def push(self, direction: Direction) -> Array:
        return self._sum(None, tuple((slot,) for slot in self._along(direction, "first")))

    def push_second(self, first: Direction, second: Direction) -> Array:
        others = self._along(second, "second")
        return self._sum(None, tuple((a, b) for a in self._along(first, "first") for b in others))

    def pull(self, into: Duals, weight: np.ndarray) -> None:
        self._pull(into, (((None, self._hold(None, "weight", weight, self._stepping)),),))

    def pull_tangent(
        self, into: Duals, weight: Array, direction: Direction, weight_change: Array
    ) -> None:
        pieces: list[_Filled] = []
        if weight_change is not None:
            pieces.append(((None, self._hold(None, "change", weight_change, True)),))
        if weight is not None:
            holder = self._hold(None, "weight", weight, self._stepping)
            pieces += [((None, holder), slot) for slot in self._along(direction, "first")]
        self._pull(into, tuple(pieces))

    def _pull(self, into: Duals, pieces: tuple[_Filled, ...]) -> None:
        for variable in self._active:
            if variable in into:
                may_wait = isinstance(into, StepSums) and not variable.fast
                plan = self._plan(variable, pieces, into.steps if may_wait else 0)  # type: ignore[attr-defined]
                into[variable] = plus(into[variable], plan())
                for form in plan.deferred:
                    into.add_later(variable, form)  # type: ignore[attr-defined]


class ScalarForm(_FormDerivatives):
    """An integral. Its output is this rank's share, and its weight is the same on all ranks."""

    _integral: LocalVector | None = None

    def value(self) -> np.ndarray:
        if self.form.empty():
            return np.zeros(1)
        if self._integral is None:
            self._integral = LocalVector(self.form, self.inputs)
        return self._integral()

    def push(self, direction: Direction) -> Array:
        return self._contract(direction, ((),))

    def push_second(self, first: Direction, second: Direction) -> Array:
        return self._contract(second, tuple((slot,) for slot in self._along(first, "first")))

    def pull_tangent(
        self, into: Duals, weight: Array, direction: Direction, weight_change: Array
    ) -> None:
        if weight_change is not None:
            self._pull(into, weight_change, ((),))
        if weight is not None:
            self._pull(into, weight, tuple((slot,) for slot in self._along(direction, "first")))

    def _pull(self, into: Duals, factor: np.ndarray, pieces: tuple[_Filled, ...]) -> None:
        for variable in self._active:
            if variable in into and (gradient := self._sum(variable, pieces)) is not None:
                into[variable] = plus(into[variable], factor * gradient)

    def _contract(self, direction: Direction, pieces: tuple[_Filled, ...]) -> Array:
        gradients = [(self._sum(v, pieces), direction[v]) for v in self._active if v in direction]
        products = [gradient @ change for gradient, change in gradients if gradient is not None]
        return np.array([sum(products)]) if products else None


def _without(form: ufl.Form, variables: Sequence[Variable]) -> ufl.Form:
    return symbolic.substituted(form, {v.symbol: ufl.zero(v.symbol.ufl_shape) for v in variables})


def _suits_step_sums(form: ufl.Form, weight: Variable, fast: list[Variable], steps: int) -> bool:
    """Whether a form is bilinear in a weight and a state, and the run long enough to gain."""
    if entity_maps(form):
        return False
    for variable in fast:
        if not isinstance(variable.symbol, fem.Function):
            return False
        element = variable.symbol.function_space.element
        if element.needs_dof_transformations or steps < 3 * element.space_dimension:
            return False
    moving = {variable.symbol for variable in fast if variable is not weight}
    return weight in fast and symbolic.degree(form, moving) == 1
