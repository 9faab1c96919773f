"""Point loads whose positions follow the time or the parameters, as an operator.

A load of strength s at x adds -s N_i(x) to the equation of each basis function N_i. Its derivatives
in x are therefore those of the basis functions, within the cell that holds x.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial, reduce

from invopt.algebra.operators import Array, Direction, Duals, Operator, Variable, plus
from invopt.algebra.spaces import local_size
from invopt.domain.points import Locator
from invopt.domain.tabulation import Sites, unmixed
from invopt.errors import SolveError

import numpy as np
from dolfinx import fem

_COMPLEX_ITERATIONS = 4  # Newton's steps from a real point, for an imaginary part well below a cell


class MovingLoads(Operator):
    """The dual array of -sum(strengths[j] . v(positions[j])). All its methods are collective.

    Derivatives in a position are those of the basis functions of the cell that holds it.

    Args:
        strengths: Gives all loads' components, load by load. So does `positions`.
        kept: For how many sets of positions the cells and basis functions are remembered.
    """

    def __init__(
        self, space: fem.FunctionSpace, strengths: Operator, positions: Operator, kept: int
    ) -> None:
        self.strengths, self.positions = strengths, positions
        self.inputs = list(dict.fromkeys([*strengths.inputs, *positions.inputs]))
        self._size = local_size(space)
        parts = [unmixed(space, component) for component in np.ndindex(*space.value_shape)]
        self._locate = lru_cache(kept)(partial(_placed, Locator(space.mesh), parts))

    def degree_in(self, variables: Sequence[Variable]) -> float:
        moves = self.positions.degree_in(variables)
        return math.inf if moves else self.strengths.degree_in(variables)

    def value(self) -> np.ndarray:
        placed = self._at(self.positions.value())
        return placed.spread(self._size, placed.loads(self.strengths.value()))

    def value_for(self, strengths: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The value at complex strengths and positions. The real parts choose the cells."""
        placed = self._at(positions.real).continued(positions)
        return placed.spread(self._size, placed.loads(strengths))

    def push(self, direction: Direction) -> Array:
        change, move = self._changes(direction)
        return self._summed((change,), (self.strengths.value(), move))

    def push_second(self, first: Direction, second: Direction) -> Array:
        (change_1, move_1), (change_2, move_2) = self._changes(first), self._changes(second)
        change, move = (
            part.push_second(first, second) if part.degree > 1 else None
            for part in (self.strengths, self.positions)
        )
        now = self.strengths.value()
        return self._summed(
            (change,), (now, move), (change_1, move_2), (change_2, move_1), (now, move_1, move_2)
        )

    def pull_tangent(
        self, into: Duals, weight: Array, direction: Direction, weight_change: Array
    ) -> None:
        placed, now = self._at(self.positions.value()), self.strengths.value()
        change, move = self._changes(direction)
        if any(variable in into for variable in self.strengths.inputs):
            terms = _present((weight_change,), (weight, move))
            total = reduce(plus, (placed.on_strengths(*term) for term in terms), None)
            first = None if weight is None else placed.on_strengths(weight)
            self.strengths.pull_tangent(into, first, direction, total)
        if any(variable in into for variable in self.positions.inputs):
            terms = _present((weight_change, now), (weight, change), (weight, now, move))
            total = reduce(plus, (placed.on_positions(*term) for term in terms), None)
            first = None if weight is None else placed.on_positions(weight, now)
            self.positions.pull_tangent(into, first, direction, total)

    def _changes(self, direction: Direction) -> tuple[Array, Array]:
        return self.strengths.push(direction), self.positions.push(direction)

    def _summed(self, *terms: tuple[Array, ...]) -> Array:
        """The sum of loads, each given by its strengths and the moves to differentiate along."""
        if not (present := _present(*terms)):
            return None
        placed = self._at(self.positions.value())
        return placed.spread(self._size, reduce(np.add, (placed.loads(*t) for t in present)))

    def _at(self, positions: np.ndarray) -> "_Placed":
        return self._locate(positions.tobytes())


class _Placed:
    """Loads at one set of positions. Each is handled by the one rank that owns its cell.

    Args:
        owned: Which of the `count` loads are at the sites.
        parts: The space and the component in it that each entry of a strength acts on.
    """

    def __init__(self, sites: Sites, owned: np.ndarray, count: int, parts: list) -> None:
        self._sites, self._owned, self._count, self._parts = sites, owned, count, parts
        values, columns = zip(*(sites.entries(*part) for part in parts), strict=True)
        self._columns, self._tables = np.hstack(columns), {0: -np.hstack(values)}
        self._components = np.repeat(np.arange(len(parts)), [own.shape[1] for own in columns])
        self._dimension = sites.mesh.geometry.dim

    def continued(self, positions: np.ndarray) -> "_Placed":
        """The same cells' polynomials at complex positions."""
        sites, goal = self._sites, self._own(positions)
        for _ in range(_COMPLEX_ITERATIONS):
            step = np.einsum("pri,pi->pr", sites.inverse_jacobian, goal - sites.coordinates)
            sites = Sites(sites.mesh, sites.cells, sites.reference + step)
        return _Placed(sites, self._owned, self._count, self._parts)

    def loads(self, strengths: np.ndarray, *moves: np.ndarray) -> np.ndarray:
        """What each load adds for each basis function of its cell, or its slope along moves."""
        return self._own(strengths)[:, self._components] * self._basis(len(moves), moves)

    def spread(self, size: int, loads: np.ndarray) -> np.ndarray:
        dual = np.zeros(size, loads.dtype)
        np.add.at(dual, self._columns, loads)
        return dual

    def on_strengths(self, weight: np.ndarray, *moves: np.ndarray) -> np.ndarray:
        """The gradient of weight . loads in the strengths."""
        shares = weight[self._columns] * self._basis(len(moves), moves)
        return self._whole(shares @ np.eye(len(self._parts))[self._components])

    def on_positions(
        self, weight: np.ndarray, strengths: np.ndarray, *moves: np.ndarray
    ) -> np.ndarray:
        """The gradient of weight . loads in the positions."""
        shares = weight[self._columns] * self._own(strengths)[:, self._components]
        return self._whole(np.einsum("pn,ipn->pi", shares, self._basis(len(moves) + 1, moves)))

    def _basis(self, order: int, moves: Sequence[np.ndarray]) -> np.ndarray:
        """Minus the basis functions' derivatives of an order, with the first few along moves."""
        if order not in self._tables:
            directions = (self._dimension,) * order
            tables = [
                np.hstack([self._sites.entries(V, own, axes)[0] for V, own in self._parts])
                for axes in np.ndindex(*directions)
            ]
            self._tables[order] = -np.reshape(tables, (*directions, *self._columns.shape))
        table = self._tables[order]
        for move in moves:
            table = np.einsum("i...pn,pi->...pn", table, self._own(move))
        return table

    def _own(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(self._count, -1)[self._owned]

    def _whole(self, own: np.ndarray) -> np.ndarray:
        rows = np.zeros((self._count, own.shape[1]))
        rows[self._owned] = own
        return rows.ravel()


def _placed(locator: Locator, parts: list, positions: bytes) -> _Placed:
    points = np.frombuffer(positions).reshape(-1, locator.mesh.geometry.dim)
    if not np.isfinite(points).all():
        raise SolveError("The position of a point load is not finite.")
    located = locator(points)
    if not located.found.all():
        where = ", ".join(f"{x:.6g}" for x in points[np.argmin(located.found)])
        raise SolveError(
            f"A point load has moved to ({where}), which lies outside the mesh. Bound its "
            "parameters, or stop its path at the edge with ufl.min_value or ufl.max_value."
        )
    return _Placed(located.sites, located.owned, len(points), parts)


def _present(*terms: tuple[Array, ...]) -> list:
    """The products of which no factor is zero."""
    return [term for term in terms if all(factor is not None for factor in term)]
