"""`MappedField`, the base of every parameterization that UFL cannot express.

Its array is y = M x, for a source x and a linear map M. A tangent then passes through M and an
adjoint through its transpose, and there is no second derivative. A user's map is checked by the
dot-product test, w . (M x) = (M' w) . x for random x and w.
"""

from collections.abc import Callable, Mapping
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.expressions import check_real
from invopt.algebra.graph import DerivedField, Graph
from invopt.algebra.linear_map import LinearMap, MatrixMap
from invopt.algebra.operators import Combination, Identity, Operator
from invopt.algebra.rates import rate_of
from invopt.algebra.spaces import Ghosts, holds_numbers, local_size, number_space
from invopt.errors import InputError, WrongTransposeError
from invopt.parameters.checks import check_whole
from invopt.parameters.parameter import Parameter
from invopt.ranks import anywhere, failing_together, total
from invopt.reals import REAL_ONLY, holds_symbols, real_array

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from ufl.core.expr import Expr

_ROUND_OFF = 1e-8  # relative; leaves room for maps that solve a system


class MappedField(DerivedField):
    """A function whose values are a linear map of a parameter's: your own parameterization.

    Use it for a basis such as splines or Karhunen-Loeve modes, and put anything nonlinear in a UFL
    formula around it. It stands in forms like any function, and its array is brought up to date
    whenever a model or a problem is solved.

    Args:
        where: A function space for a field, or a mesh for a flat array of numbers.
        source: A parameter, another mapped field, or a function that is held fixed.
        linear_map: A `LinearMap`, or a dense or sparse matrix with one row for each entry of this
            function's `.x.array` and one column for each of the source's.
        name: What messages and saved results call it. By default, the source's name.

    Example:
        A sum of three sine waves along a rod.

        >>> import numpy as np
        >>> from dolfinx import fem
        >>> V = fem.functionspace(invopt.interval(1.0, 10).mesh, ("Lagrange", 1))
        >>> amplitudes = invopt.Parameter("amplitudes", V.mesh, [2.0, 0.0, -1.0])
        >>> x = V.tabulate_dof_coordinates()[:, :1]
        >>> source = invopt.MappedField(V, amplitudes, np.sin(np.pi * x * [1, 2, 3]))
        >>> float(source.x.array.max().round(6))
        3.0
    """

    def __init__(
        self,
        where: fem.FunctionSpace | Mesh,
        source: fem.Function,
        linear_map: Any,
        *,
        name: str | None = None,
    ) -> None:
        if not isinstance(source, fem.Function):
            raise InputError(f"A field is mapped from a Parameter, not a {type(source).__name__}.")
        check_real(source)
        check_whole(source, "The source of a MappedField")
        self.source, self.linear_map = source, _as_map(linear_map)
        name, comm = source.name if name is None else name, mesh_from(where).comm
        with failing_together(comm):
            if isinstance(self.linear_map, MatrixMap):
                _check_size(name, "columns", self.linear_map.matrix.shape[1], source.x.array.size)
        self._map = self.linear_map
        if not self._map._is_trusted:
            self._map = _Guarded(self._map, comm)
        values = self._map.apply(source.x.array.copy())
        space = number_space(where, values.shape) if isinstance(where, Mesh) else where
        with failing_together(comm):
            _check_size(name, "rows", values.size, local_size(space))
        super().__init__(space, name=name)
        self.x.array[:] = values

    def operator(self, graph: Graph) -> Operator:
        clock = self.linear_map.t
        if (
            clock is not None
            and graph.stepping
            and not (graph.clock and graph.clock.symbol is clock)
        ):
            raise InputError(f"'{self.name}' varies with a time that the model must get as `t=`.")
        source = Identity(graph.variable(self.source))
        if graph.clock is None or graph.times is None or self.linear_map._is_trusted:
            self._check_map(source.active)
        else:
            self._check_in_time(source.active, graph.clock.storage, graph.times)
        clocks = [] if clock is None else [graph.variable(clock)]
        return Combination([(source, self._map)], clocks)

    def made_from(self) -> list[Expr]:
        return [self.source]

    def rate(self, rates: Mapping[Expr, Expr]) -> Expr | None:
        space, terms = self.function_space, []
        if self.linear_map.t is not None:
            terms.append(MappedField(space, self.source, self.linear_map.time_derivative()))
        if (change := rate_of(self.source, rates)) is not None:
            terms += [MappedField(space, part, self.linear_map) for part in symbolic.inputs(change)]
        return sum(terms[1:], terms[0]) if terms else None

    def _check_in_time(self, is_differentiated: bool, t: np.ndarray, times: np.ndarray) -> None:
        """Test the map at three times, since one that varies often vanishes at the start."""
        present, images = t.copy(), []
        try:
            for time in times[[0, len(times) // 2, -1]]:
                t[:] = time
                images.append(self._check_map(is_differentiated))
        finally:
            t[:] = present
        varies = np.ptp(images, axis=0).max(initial=0.0) > _ROUND_OFF * np.abs(images).max(
            initial=0.0
        )
        if anywhere(self.function_space.mesh.comm, varies and self.linear_map.t is None):
            raise InputError(
                f"The linear map of '{self.name}' varies with time, so it must keep the model's "
                "time constant in its attribute `t`."
            )

    def _check_map(self, is_differentiated: bool) -> np.ndarray:
        """Test the ghost entries and the transpose. Returns the image of a random source."""
        comm = self.function_space.mesh.comm
        values = _random_primal(self.source.function_space)
        image = self._map.apply(values)
        ghosts = Ghosts(self.function_space)
        gap = np.abs(ghosts.spread(image[: ghosts.owned]) - image).max(initial=0.0)
        if anywhere(comm, gap > _ROUND_OFF * np.abs(image).max(initial=0.0)):
            raise InputError(
                f"The linear map of '{self.name}' gives a shared entry different values on two "
                "ranks. It must fill the ghost entries too, and not depend on the rank."
            )
        if is_differentiated:
            weights = np.random.default_rng(comm.rank + 1).uniform(0.5, 1.5, image.size)
            pulled = self._map.transpose(weights)
            other = pulled @ values if pulled.size == values.size else np.nan
            sums = total(comm, np.array([image @ weights, other, np.abs(image) @ weights]))
            if not abs(sums[0] - sums[1]) <= _ROUND_OFF * sums[2]:
                raise WrongTransposeError(
                    f"The transpose of the linear map from '{self.source.name}' to '{self.name}' "
                    f"is wrong, or the map is not linear: w . apply(x) = {sums[0]:.9g}, but "
                    f"transpose(w) . x = {sums[1]:.9g}."
                )
        return image


def mesh_from(where: Any) -> Mesh:
    """The mesh of a mapped field's first argument."""
    if not isinstance(where, Mesh | fem.FunctionSpace):
        raise InputError(
            f"The first argument is a mesh or a function space, but got a {type(where).__name__}. "
            "For a domain, pass its `.mesh`."
        )
    if isinstance(where, fem.FunctionSpace) and where.component():
        raise InputError("The first argument is a subspace. Use V.sub(i).collapse()[0] instead.")
    return where if isinstance(where, Mesh) else where.mesh


def as_source(values: Any, mesh: Mesh, name: str) -> fem.Function:
    """A function as it is, or plain numbers as a function that is held fixed."""
    if isinstance(values, fem.Function):
        return values
    if holds_symbols(values):
        raise InputError(
            f"The {name} must be one Parameter or plain numbers, and not a formula or a list of "
            "parameters. Put the formula around the result, or add up one result for each."
        )
    return Parameter(name, mesh, values)


class _Guarded(LinearMap):
    """Wraps a user's map, which may work in place, reuse a buffer, or fail on one rank alone."""

    def __init__(self, inner: LinearMap, comm: MPI.Comm) -> None:
        self._inner, self._comm = inner, comm

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self._call(self._inner.apply, values)

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        return self._call(self._inner.transpose, weights)

    def _call(self, method: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
        with failing_together(self._comm):
            return real_array(method(array.copy()), "What a LinearMap returns").ravel()


def _as_map(linear_map: Any) -> LinearMap:
    if isinstance(linear_map, LinearMap):
        return linear_map
    if len(getattr(linear_map, "shape", ())) != 2:
        raise InputError(
            f"Expected a LinearMap or a matrix, but got a {type(linear_map).__name__}."
        )
    if np.dtype(getattr(linear_map, "dtype", float)).kind == "c":
        raise InputError(f"The matrix of a MappedField is complex. {REAL_ONLY}")
    return MatrixMap(np.asarray(linear_map) if isinstance(linear_map, np.matrix) else linear_map)


def _check_size(name: str, what: str, given: int, needed: int) -> None:
    if given != needed:
        raise InputError(f"The linear map of '{name}' has {given} {what}, but needs {needed}.")


def _random_primal(space: fem.FunctionSpace) -> np.ndarray:
    if holds_numbers(space):
        return np.random.default_rng(0).uniform(0.5, 1.5, local_size(space))
    ghosts = Ghosts(space)
    return ghosts.spread(
        np.random.default_rng(space.mesh.comm.rank).uniform(0.5, 1.5, ghosts.owned)
    )
