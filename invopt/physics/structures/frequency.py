"""The frequency response of a linear `Dynamic` model.

The terms of its residual that depend on the motion, with the given amplitudes as loads, make a
`Harmonic` model. That solves (K + i omega C - omega^2 M) u = loads at each frequency.
"""

import copy
from collections.abc import Sequence
from itertools import batched, product
from typing import Any

from invopt import Dirichlet, Dynamic, Harmonic, InputError, PointLoads
from invopt.physics.structures.structure import depends_on, is_zero, with_loads

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives

type Excitation = ufl.Form | PointLoads | Dirichlet


def frequency_response(
    model: Dynamic,
    expression: Any,
    points: ArrayLike | None = None,
    *,
    omega: ArrayLike,
    loads: Sequence[Excitation],
) -> np.ndarray:
    """The frequency response of a linear `Dynamic` model, at the parameters' present values.

    Under loads that vary as cos(omega t), a complex amplitude H stands for the steady motion
    abs(H) cos(omega t + angle(H)). The model's own loads play no part, and its supports stand
    still. To fit a measured response, use `invopt.Harmonic`.

    Args:
        model: A linear model, whose coefficients do not change with time.
        expression: What is read. It is linear in the displacement, velocity and acceleration.
        points: Where it is read. A network and a scalar form, such as a reaction, need none.
        omega: Angular frequencies, in radians per unit of time.
        loads: The amplitudes: forms with the test function, `PointLoads`, or a Dirichlet
            condition that shakes a support of the model.

    Returns:
        A complex array whose axes run over `omega`, the points if any, and the components.
    """
    if not isinstance(model, Dynamic):
        raise InputError(f"A frequency response needs a Dynamic model, not {type(model).__name__}.")
    hertz, (forces, shaken) = _frequencies(omega) / (2 * np.pi), _excitation(model, loads)

    def harmonic(F: ufl.Form, supports: Sequence[Dirichlet] = (), loads: Any = ()) -> Harmonic:
        u, v, a, *_ = batched(model.states, len(model.fields))
        conditions: dict[str, Any] = {"bcs": [*supports, *model.periodic], "loads": loads}
        return Harmonic(F, u, v, a, frequencies=hertz.ravel(), shape=model.shape, **conditions)

    harmonic(model.residual).sensors(expression, points)  # refuses what is not linear
    if depends_on([e for load in model.loads for e in load.expressions], model.states):
        raise InputError("Point loads must not vary in space, so they cannot hold the state.")
    F, point_loads = with_loads(_linear_part(model, model.residual, "The model"), forces)
    still = [copy.copy(support) for support in model.bcs]
    for support in still:
        support.value = ufl.zero(support.value.ufl_shape)
    shaking = harmonic(F, [*still, *shaken], point_loads)
    found = shaking.response(_linear_part(model, expression, "The expression"), points)
    for support, twin in zip(model.bcs, still, strict=True):
        if _holds_reaction(model, expression, support):
            # The model's own reaction knows nothing of harmonic loads that go straight into it.
            reaction = harmonic(F, still, point_loads).reaction(twin)
            whole = shaking.response(reaction)
            if expression.signature() == model.reaction(support).signature():
                found = whole
            elif not np.allclose(
                whole, shaking.response(_linear_part(model, reaction, "")), 1e-9, 0
            ):
                raise InputError(
                    "A load acts on the nodes of a support whose reaction is part of the form. "
                    "Read each `model.reaction(support)` by itself, and combine the results."
                )
    return found.reshape(hertz.shape + found.shape[1:])


def _linear_part(model: Dynamic, given: Any, what: str) -> Any:
    """A form or an expression, without the terms that do not hold the model's motion."""
    given = ufl.as_tensor(given) if isinstance(given, list | tuple) else given
    slopes = (ufl.derivative(given, y, y) for y in model.states if depends_on([given], [y]))
    linear = sum(map(expand_derivatives, slopes))
    if depends_on([linear], [model.t], tables=True):
        raise InputError(
            f"{what} has coefficients that change with time, so it has no frequency response."
        )
    return linear


def _holds_reaction(model: Dynamic, expression: Any, support: Dirichlet) -> bool:
    """Whether a form holds the function with which `model.reaction` picks a support's nodes."""
    if not isinstance(expression, ufl.Form) or support.value.ufl_shape:
        return False
    known = {*model.residual.coefficients(), *model.states}
    picks, others = (
        [
            f
            for f in form.coefficients()
            if f not in known and f.function_space.contains(support.space)
        ]
        for form in (model.reaction(support), expression)
    )
    are_alike = (np.array_equal(a.x.array, b.x.array) for a, b in product(picks, others))
    return any(all(model.mesh.comm.allgather(is_alike)) for is_alike in are_alike)


def _frequencies(omega: ArrayLike) -> np.ndarray:
    try:
        values = np.asarray(omega)
    except ValueError:
        values = np.zeros(0)
    is_real = values.size and values.dtype.kind in "iuf"
    if not (is_real and np.isfinite(values).all() and values.min() >= 0):
        raise InputError("`omega` takes angular frequencies: finite numbers, none below zero.")
    return values.astype(float)


def _excitation(model: Dynamic, loads: Any) -> tuple[list[Any], list[Dirichlet]]:
    """The forces, and the supports that are shaken."""
    listed = list(loads) if isinstance(loads, Sequence) else [loads]
    if not listed:
        raise InputError("`loads` needs an amplitude, since the model's own loads play no part.")
    spaces, amplitudes = [u.function_space for u in model.fields], []
    for load in listed:
        if isinstance(load, ufl.Form) and (is_zero(load) or _is_load(load, spaces)):
            amplitudes.append(load)
        elif isinstance(load, PointLoads) and any(V.contains(load.space) for V in spaces):
            amplitudes += load.expressions
        elif isinstance(load, Dirichlet) and any(V.contains(load.space) for V in spaces):
            held = model.held(model.field_of(load))
            if not all(model.mesh.comm.allgather(np.isin(load.dofs, held).all())):
                raise InputError("Only nodes that the model's own supports hold can be shaken.")
            amplitudes.append(load.value)
        else:
            raise InputError(
                "`loads` takes forms that hold one TestFunction, PointLoads and Dirichlet "
                f"conditions, all on the model's space. This {type(load).__name__} is none of them."
            )
    if depends_on(amplitudes, [model.t, *model.states], tables=True):
        raise InputError(
            "`loads` are amplitudes, so they must hold neither the time nor the state."
        )
    shaken = [load for load in listed if isinstance(load, Dirichlet)]
    return [load for load in listed if not isinstance(load, Dirichlet)], shaken


def _is_load(form: ufl.Form, spaces: list[fem.FunctionSpace]) -> bool:
    tests = form.arguments()
    return bool(tests) and all(not v.number() and v.ufl_function_space() in spaces for v in tests)
