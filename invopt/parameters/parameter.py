"""A named unknown: a number, an array of numbers or a field."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

from invopt.algebra.expressions import check_real
from invopt.algebra.graph import Unknown
from invopt.algebra.spaces import Ghosts, holds_numbers, local_size, number_space
from invopt.errors import InputError
from invopt.parameters.snapshot import Snapshot
from invopt.ranks import anywhere, failing_together, leave_to_collector
from invopt.reals import real_array

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

type Values = ArrayLike | fem.Function | Callable[[np.ndarray], np.ndarray]


class Parameter(Unknown):
    """An unknown of an inverse problem: a number, an array of numbers or a field.

    It holds physical values, and stands in UFL forms like any DOLFINx function. List it in a
    `Problem` to have it fitted; otherwise it is held fixed.

    Args:
        name: The key of this parameter in gradients and results.
        where: A mesh, for numbers with the shape of `initial`, or a function space, for a field.
        initial: The starting values. A field takes one number, one number per component, an array
            like `.x.array`, a function on its space, or a Python function of the coordinates.
        bounds: The lower and upper limit, each None or given like `initial`.
        scale: "log" makes the optimiser work on the logarithm, which keeps the values positive.
            Values, bounds, gradients and results stay in physical units.
        unit: The unit of the values, such as "W/(m K)", for reports. Nothing is converted.

    Example:
        >>> mesh = invopt.interval(1.0, 10).mesh
        >>> h = invopt.Parameter("h", mesh, [25.0, 80.0], bounds=(0, None), unit="W/(m2 K)")
        >>> h.value = [30.0, 90.0]
        >>> h.value
        array([30., 90.])
    """

    def __init__(
        self,
        name: str,
        where: Mesh | fem.FunctionSpace,
        initial: Values,
        *,
        bounds: tuple[Values | None, Values | None] = (None, None),
        scale: Literal["linear", "log"] = "linear",
        unit: str = "",
    ) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"A parameter's first argument is its name, but got {name!r}.")
        if scale not in ("linear", "log"):
            raise InputError(f"The scale of '{name}' is {scale!r}. Use 'linear' or 'log'.")
        super().__init__(_space(name, where, initial), name=name)
        leave_to_collector(self.function_space.mesh)
        self.scale, self.unit = scale, str(unit or "")
        self._array = self.x.array  # DOLFINx makes this view anew each time
        self.value = initial
        self.bounds = bounds

    @cached_property
    def is_field(self) -> bool:
        """Whether the values are spread over the ranks. Otherwise every rank has them all."""
        return not holds_numbers(self.function_space)

    @property
    def value(self) -> Any:
        """A copy of the values: a float, an array, or for a field an array like `.x.array`.

        To change them, assign the whole, as in `p.value = new`.
        """
        return self._snapshot(self._array, "value")

    @value.setter
    def value(self, values: Values) -> None:
        self._array[:] = self._flat(values, "value")

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The lower and upper limits, shaped like `value`. A missing limit is infinite."""
        return self._snapshot(self._lower, "bounds"), self._snapshot(self._upper, "bounds")

    @bounds.setter
    def bounds(self, bounds: tuple[Values | None, Values | None]) -> None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise InputError(f"The bounds of '{self.name}' must be a pair (lower, upper).")
        lower, upper = (
            self._flat(missing if limit is None else limit, "bound", finite=False)
            for limit, missing in zip(bounds, (-np.inf, np.inf), strict=True)
        )
        if anywhere(self.function_space.mesh.comm, np.any(lower > upper)):
            raise InputError(f"The lower bound of '{self.name}' lies above its upper bound.")
        self._lower, self._upper = lower, upper

    def _shaped(self, flat: np.ndarray) -> Any:
        if self.is_field:
            return flat.copy()
        return flat.reshape(self.ufl_shape).copy() if self.ufl_shape else flat.item()

    def _snapshot(self, flat: np.ndarray, attribute: str) -> Any:
        if not (self.is_field or self.ufl_shape):
            return flat.item()
        advice = (
            f"`.{attribute}` of '{self.name}' is a copy, so writing into it would change nothing. "
            f"Assign the whole of it, as in `parameter.{attribute} = new`."
        )
        return Snapshot.of(flat if self.is_field else flat.reshape(self.ufl_shape), advice)

    def _flat(self, values: Values, role: str, *, finite: bool = True) -> np.ndarray:
        """The values as an array like `.x.array`. Collective for a field."""
        what = f"The {role} of '{self.name}'"
        if not self.is_field:
            return _checked(what, values, self.ufl_shape, self._array.size, finite)
        return field_array(self.function_space, values, what, finite=finite)


def field_array(
    space: fem.FunctionSpace, values: Values, what: str, *, finite: bool = True
) -> np.ndarray:
    """Values in any of the ways a field takes them, as a primal array of the space."""
    with failing_together(space.mesh.comm):
        if isinstance(values, fem.Function):
            values = _on_space(space, values, what).x.array
        elif callable(values) and not hasattr(values, "ufl_shape"):
            field = fem.Function(space)
            field.interpolate(lambda x, given=values: real_array(given(x), what))
            values = field.x.array
        # A symmetric tensor stores fewer entries than it has components.
        shape = space.value_shape if space.dofmap.bs == math.prod(space.value_shape) else ()
        array = _checked(what, values, shape, local_size(space), finite)
    ghosts = Ghosts(space)
    return ghosts.spread(array[: ghosts.owned])


def _on_space(space: fem.FunctionSpace, function: fem.Function, what: str) -> fem.Function:
    check_real(function)
    source = function.function_space
    if source.mesh is not space.mesh or source.ufl_element() != space.ufl_element():
        raise InputError(f"{what} is a function on another space. Interpolate it first.")
    if source == space and not source.component():
        return function
    renumbered = fem.Function(space)  # a part of a mixed space orders its entries differently
    renumbered.interpolate(function)
    return renumbered


def _space(name: str, where: Mesh | fem.FunctionSpace, initial: Values) -> fem.FunctionSpace:
    if isinstance(where, fem.FunctionSpace):
        if where.component():
            raise InputError(f"'{name}' is on a subspace. Use V.sub(i).collapse()[0] instead.")
        return where
    if not isinstance(where, Mesh):
        raise InputError(
            f"Parameter '{name}' needs a mesh (for numbers) or a function space (for a field), "
            f"but got a {type(where).__name__}. For a domain, pass its `.mesh`."
        )
    shape = _numbers(f"The value of '{name}'", initial).shape
    if 0 in shape:
        raise InputError(f"Parameter '{name}' has no entries.")
    return number_space(where, shape)


def _numbers(what: str, values: Any) -> np.ndarray:
    array = real_array(values, what, "a number or an array of numbers")
    if np.asarray(values).dtype.kind not in "biuf":  # NumPy would read text, and take None for NaN
        raise InputError(f"{what} must be a number or an array of numbers, but is {values!r}.")
    return array


def _checked(
    what: str, values: object, shape: tuple[int, ...], size: int, finite: bool
) -> np.ndarray:
    array = _numbers(what, values)
    if not np.isfinite(array).all() and (finite or np.isnan(array).any()):
        raise InputError(f"{what} is not finite.")
    if array.shape not in ((), shape, (size,)):
        wanted = shape if np.prod(shape) == size else (size,)
        raise InputError(f"{what} has shape {array.shape}, but needs {wanted} or one number.")
    return array.ravel().copy() if array.size == size else np.resize(array, size)
