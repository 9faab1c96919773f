"""States a problem to invopt in other units than the oracle's, in which all is of about one."""

import ufl
from dolfinx import fem

_SIZES = {"1e-7": 1e-7, "1": 1.0, "1e6": 1e6}  # such as metres of strain and pascals of stress


class Units:
    """Each block of a mixed state has a unit, and so has the work that the residual stands for.

    The methods take a value for the components under a path of `sub` calls.
    """

    def __init__(self, case):
        draws, parts = case.draws, case.components.items()
        self._paths = [path for path, own in parts for _ in range(own.reference_value_size)]
        self.are_used = draws.structure("has_units", [True, False, False, False])
        if self.are_used:
            blocks = {path: path[0] if case.element.is_mixed else 0 for path in self._paths}
            self._sizes = {path: draws.data(f"unit{i}", _SIZES) for path, i in blocks.items()}
            self._work = draws.data("unit_of_work", _SIZES)

    def of_state(self, user, value, path=()):
        """From the oracle's units to invopt's."""
        return self._scaled(user, value, path, lambda size: size)

    def plain_state(self, user, value):
        return self._scaled(user, value, (), lambda size: 1 / size)

    def of_force(self, user, value, path=()):
        """From the oracle's units to invopt's. A test function is scaled likewise."""
        return self._scaled(user, value, path, lambda size: self._work / size)

    def plain_force(self, user, value, path):
        return self._scaled(user, value, path, lambda size: size / self._work)

    def _scaled(self, user, value, path, factor):
        if not self.are_used:
            return value
        sizes = [self._sizes[own] for own in self._paths if own[: len(path)] == path]
        factors = [fem.Constant(user.mesh, factor(size)) for size in sizes]
        if len(factors) == 1:
            return factors[0] * value
        return ufl.as_vector([own * value[i] for i, own in enumerate(factors)])
