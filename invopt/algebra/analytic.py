"""Evaluates operators at complex arrays, for the complex-step check of derivatives.

For an analytic function, f'(x) = Im f(x + i h) / h + O(h^2). Nothing is subtracted, so h can be
tiny and the result is exact to round-off. abs, min, max and comparisons are not analytic, so they
are rewritten to choose their branch by the real part. Nothing here differentiates, which makes the
check independent of the symbolic derivatives.
"""

from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.compiler import compiled
from invopt.algebra.form_operator import LinearForm, ScalarForm
from invopt.algebra.implicit import Implicit, Part
from invopt.algebra.moving_loads import MovingLoads
from invopt.algebra.operators import Combination, Identity, Operator, Variable
from invopt.algebra.point_operator import PointOperator
from invopt.algebra.spaces import local_size
from invopt.errors import InputError, SolveError
from invopt.ranks import total

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

type Arrays = Mapping[Variable, np.ndarray]

_SETTLED = 1e-5  # corrections that stall above this share of a root are more than round-off
# C has no complex version of these, and FFCx would silently drop the imaginary part.
_ONLY_REAL = (classes.Atan2, classes.BesselFunction, classes.Erf)
_COMPARISONS = (classes.EQ, classes.NE, classes.LT, classes.LE, classes.GT, classes.GE)


class FormCopy:
    """A form on functions of its own, so that evaluating it disturbs no variable.

    Making one is collective, but evaluating it is not.

    Args:
        varied: The variables that may be given other values than their own.
    """

    def __init__(
        self, operator: LinearForm | ScalarForm, varied: Collection[Variable], dtype: Any
    ) -> None:
        self._dtype = dtype
        self._twins = {v: Variable(_twin(v.symbol, dtype)) for v in operator.inputs}
        twins = {variable.symbol: twin.symbol for variable, twin in self._twins.items()}
        form = symbolic.substituted(operator.form, twins)
        if np.dtype(dtype).kind == "c":
            form = _continued(form, {twins[v.symbol] for v in operator.inputs if v in varied})
        self._form = compiled(form, dtype)
        arguments = form.arguments()
        self._size = local_size(arguments[0].ufl_function_space()) if arguments else None

    def __call__(self, arrays: Arrays) -> np.ndarray:
        """This rank's share, with the variables' own values where `arrays` has none."""
        for variable, twin in self._twins.items():
            twin.storage[:] = arrays.get(variable, variable.array)
        if self._size is None:
            return np.array([fem.assemble_scalar(self._form)])
        return fem.assemble_vector(np.zeros(self._size, self._dtype), self._form)


class Continuation:
    """Gives the values of operators where their active variables are complex. Collective."""

    def __init__(self) -> None:
        self._evaluators: dict[Operator, Callable[[Arrays], np.ndarray]] = {}

    def __call__(self, operator: Operator, arrays: Arrays) -> np.ndarray:
        if not operator.active:
            return operator.value()
        if operator not in self._evaluators:
            self._evaluators[operator] = self._evaluator(operator)
        return self._evaluators[operator](arrays)

    def _evaluator(self, operator: Operator) -> Callable[[Arrays], np.ndarray]:
        active = [variable for variable in operator.inputs if variable.active]
        match operator:
            case Identity():
                return lambda arrays: np.concatenate([arrays[v] for v in operator.inputs])
            case Combination():
                return lambda arrays: self._combined(operator, arrays)
            case PointOperator():
                symbols = {variable.symbol for variable in active}
                varied = {s for s, atom in operator.atoms.items() if atom.terminal in symbols}
                for formula in operator.formulas:
                    _refuse_real_functions(formula.expression, varied)
                # What is not varied stays real, for the functions that take nothing else.
                return lambda arrays: operator.value_at(lambda v: arrays.get(v, v.array))
            case MovingLoads():
                parts = (operator.strengths, operator.positions)
                return lambda arrays: operator.value_for(*(self(part, arrays) for part in parts))
            case LinearForm() | ScalarForm():
                return FormCopy(operator, active, np.complex128)
            case Implicit():
                return lambda arrays: self._solved(operator, arrays)
        raise InputError(f"A complex step cannot pass through a {type(operator).__name__}.")

    def _combined(self, combination: Combination, arrays: Arrays) -> np.ndarray:
        values = ((self(part, arrays), after) for part, after in combination.parts)
        return reduce(np.add, (v if m is None else by_parts(m.apply, v) for v, m in values))

    def _solved(self, operator: Implicit, arrays: Arrays) -> np.ndarray:
        """The real matrices only steer the iteration, so the roots do not depend on them."""

        def evaluate(inner: Operator, more: Arrays) -> np.ndarray:
            return self(inner, {**arrays, **more})

        def output(part: Part) -> np.ndarray:
            root, sizes = part.root, [np.inf] * 2
            z = root.z.astype(complex)
            # A correction of the real part follows one of the imaginary part, and the reverse.
            while len(sizes) < 5 or sizes[-1] < sizes[-3] / 2:
                correction = by_parts(root.cancel, root.equations.value(z, evaluate))
                z = z + correction
                change, whole = total(operator.vibration.comm, np.abs([correction, z]).sum((1, 2)))
                sizes.append(max(change / (whole or 1.0), np.finfo(float).eps))
            if not sizes[-1] < _SETTLED:
                raise SolveError("The complex equations of a vibration did not converge.")
            return part.output.value(z, evaluate)

        return operator.joined(operator.parts(), output, complex)


def by_parts(linear: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
    """A real linear function of a complex array."""
    return linear(array.real.copy()) + 1j * linear(array.imag.copy())


def _twin(symbol: Expr, dtype: Any) -> Expr:
    if isinstance(symbol, fem.Function):
        return fem.Function(symbol.function_space, dtype=dtype)
    return fem.Constant(symbol.ufl_domain(), np.array(symbol.value, dtype=dtype))


def _refuse_real_functions(lowered: Expr | ufl.Form, varied: Collection[Expr]) -> None:
    """Refuse a function without a complex version, if its argument is varied."""
    for node in symbolic.nodes(lowered):
        if isinstance(node, _ONLY_REAL) and any(s in varied for s in symbolic.inputs(node)):
            raise InputError(
                f"A complex step cannot pass through {node._ufl_handler_name_}, which is only "
                "available for real numbers. Use finite differences instead."
            )


def _continued(form: ufl.Form, varied: Collection[Expr]) -> ufl.Form:
    _refuse_real_functions(form, varied)
    return symbolic.rewritten(form, _continued_node)


def _continued_node(node: Expr) -> Expr:
    operands, real = node.ufl_operands, classes.Real
    match node:
        case classes.Argument():
            return classes.Conj(node)  # UFL insists, and the basis functions are real
        case classes.Abs():
            return _absolute(operands[0])
        case classes.MinValue():
            return ufl.conditional(ufl.lt(*map(real, operands)), *operands)
        case classes.MaxValue():
            return ufl.conditional(ufl.gt(*map(real, operands)), *operands)
        case classes.Power():
            return _power(*operands)
    if isinstance(node, _COMPARISONS + _ONLY_REAL):
        return node._ufl_expr_reconstruct_(*map(real, operands))
    return node


def _absolute(value: Expr) -> Expr:
    if value.ufl_shape:
        return ufl.as_tensor([_absolute(value[i, ...]) for i in range(value.ufl_shape[0])])
    # The slope at zero is zero, as in UFL's derivative.
    real, zero = classes.Real(value), 0 * value
    return ufl.conditional(real < 0, -value, ufl.conditional(real > 0, value, zero))


def _power(base: Expr, exponent: Expr) -> Expr:
    """C's cpow loses a small imaginary part beside the angle pi of a negative base.

    FFCx also calls the real pow whenever the base is real, whatever the exponent.
    """
    if isinstance(exponent, classes.RealValue):
        if not (number := float(exponent)).is_integer():
            return base**exponent
        half = _power(base, ufl.as_ufl(abs(int(number)) // 2)) if abs(number) > 1 else 1
        product = half * half * (base if number % 2 else 1)
        return product if number > 0 else 1 / product
    real = classes.Real(base)
    sign = ufl.conditional(real < 0, ufl.cos(np.pi * classes.Real(exponent)), 1)
    power = sign * ufl.exp(exponent * ufl.ln(ufl.conditional(real < 0, -base, base)))
    # A base of zero has no logarithm, and passes a slope on only if the exponent is one.
    is_one, is_zero = (ufl.eq(classes.Real(exponent), number) for number in (1, 0))
    at_zero = ufl.conditional(is_one, base, ufl.conditional(is_zero, 1, 0))
    return ufl.conditional(ufl.eq(real, 0), at_zero, power)
