"""Problems given by formulas, behind the interface that optimisers see."""

from functools import cache

from invopt.derivatives.reduced import ConstraintBounds, Counts
from invopt.errors import SolveError
from invopt.optimize.driver import minimize
from invopt.optimize.request import Request
from invopt.parameters.design import Design
from invopt.parameters.parameter import Parameter

import numpy as np
from dolfinx import mesh
from mpi4py import MPI


class Jet:
    """Values with their first and second derivatives, on the last one and two axes."""

    __array_ufunc__ = None

    def __init__(self, value, first, second):
        self.value, self.first, self.second = np.asarray(value, dtype=float), first, second

    def chain(self, value, slope, bend):
        slope, bend = np.asarray(slope)[..., None], np.asarray(bend)[..., None, None]
        outer = self.first[..., :, None] * self.first[..., None, :]
        return Jet(value, slope * self.first, slope[..., None] * self.second + bend * outer)

    def lift(self, other):
        size = self.first.shape[-1]
        zeros = np.zeros((*np.shape(other), size)), np.zeros((*np.shape(other), size, size))
        return other if isinstance(other, Jet) else Jet(other, *zeros)

    def __add__(self, other):
        b = self.lift(other)
        return Jet(self.value + b.value, self.first + b.first, self.second + b.second)

    def __mul__(self, other):
        a, b = self, self.lift(other)
        cross = a.first[..., :, None] * b.first[..., None, :]
        first = a.value[..., None] * b.first + b.value[..., None] * a.first
        second = a.value[..., None, None] * b.second + b.value[..., None, None] * a.second
        return Jet(a.value * b.value, first, second + cross + cross.swapaxes(-1, -2))

    def __pow__(self, n):
        if isinstance(n, Jet):
            return exp(n * log(self))
        v = self.value
        return self.chain(v**n, n * v ** (n - 1), n * (n - 1) * v ** (n - 2))

    def __rpow__(self, base):
        return exp(self * np.log(base))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * (other**-1 if isinstance(other, Jet) else 1 / other)

    def __rtruediv__(self, other):
        return self**-1 * other

    def __abs__(self):
        return self * np.where(self.value < 0, -1, 1)


def exp(a):
    return a.chain(*[np.exp(a.value)] * 3)


def log(a):
    return a.chain(np.log(a.value), 1 / a.value, -1 / a.value**2)


def sin(a):
    if not isinstance(a, Jet):
        return np.sin(a)
    return a.chain(np.sin(a.value), np.cos(a.value), -np.sin(a.value))


def cos(a):
    return sin(a + np.pi / 2)


def atan(a):
    slope = 1 / (1 + a.value**2)
    return a.chain(np.arctan(a.value), slope, -2 * a.value * slope**2)


def smaller(a, b):
    return (a + b - abs(a - b)) / 2


@cache
def line():
    return mesh.create_unit_interval(MPI.COMM_WORLD, 4)


def number(name, start, lower=None, upper=None, scale="linear"):
    return Parameter(name, line(), start, bounds=(lower, upper), scale=scale)


class Formulas:
    """Each function of the parameters is a term. One that returns a list is a misfit, half the sum
    of the squares. Any other has no Gauss-Newton part. Plain numbers stand for parameters."""

    def __init__(self, starts, *terms, quadratic=False):
        self.parameters = [
            p if isinstance(p, Parameter) else number(f"p{i}", p) for i, p in enumerate(starts)
        ]
        self.design, self.counts = Design(self.parameters, MPI.COMM_WORLD), Counts()
        self.terms, self.quadratic, self.visited = terms, quadratic, []

    @property
    def point(self):
        return np.array([p.value for p in self.parameters])

    def solve(self, *limits, **options):
        """Minimise the first term. Each pair of limits applies to one further term."""
        rows = np.eye(len(self.terms))
        limits = [ConstraintBounds(f"c{i}", rows[i + 1], *pair) for i, pair in enumerate(limits)]
        return minimize(self, rows[0], Request(limits, **options))

    def values(self):
        point = self.point
        if not self.visited or not np.array_equal(point, self.visited[-1]):
            self.visited.append(point)
            self.counts.forward += 1
            self._parts, self._done = None, set()
        if self._parts is None:
            with np.errstate(all="ignore"):
                self._outputs = [term(*jets(point)) for term in self.terms]
                self._parts = list(map(np.array, zip(*map(_parts, self._outputs), strict=True)))
        return self._parts[0]

    def gradient(self, weights, method="adjoint"):
        self.values()
        # As in a real problem, the tangents at a point serve every gradient and Hessian there.
        kind, key = ("adjoint", weights.tobytes()) if method == "adjoint" else ("tangent", None)
        self._count(kind, key)
        return self.design.from_dense(weights @ self._parts[1])

    def hessian(self, weights, method="direct-adjoint"):
        self.values()
        self._count("tangent", None)
        return np.tensordot(weights, self._parts[3 if method == "gauss-newton" else 2], 1)

    def hessian_vector(self, weights, direction, *, gauss_newton=False, inexact=False):
        matrix = self.hessian(weights, "gauss-newton" if gauss_newton else "direct-adjoint")
        return self.design.from_dense(matrix @ self.design.to_dense(direction))

    def linearised(self, weights):
        self.values()
        before = [_residuals(term) for term in self._outputs]

        def deviation(direction):
            self.values()
            result, direction = np.zeros(self.design.size), self.design.to_dense(direction)
            for weight, old, new in zip(
                weights, before, map(_residuals, self._outputs), strict=True
            ):
                if old is not None and new is not None:
                    result += weight * (new.value - old.value - old.first @ direction) @ old.first
            return self.design.from_dense(result)

        return deviation

    def is_quadratic(self, weights):
        return self.quadratic

    def regulariser(self, weights, field):
        return None

    def _count(self, kind, key):
        if (kind, key) not in self._done:
            self._done.add((kind, key))
            sweeps = self.design.size if kind == "tangent" else 1
            setattr(self.counts, kind, getattr(self.counts, kind) + sweeps)


def jets(point):
    """The independent variables at a point."""
    size = len(point)
    return [Jet(v, row, np.zeros((size, size))) for v, row in zip(point, np.eye(size), strict=True)]


def _residuals(term):
    """Those of a misfit, end to end."""
    if isinstance(term, Jet):
        return None
    size = term[0].first.shape[-1]
    return Jet(
        np.concatenate([np.ravel(t.value) for t in term]),
        np.concatenate([t.first.reshape(-1, size) for t in term]),
        np.concatenate([t.second.reshape(-1, size, size) for t in term]),
    )


def _parts(term):
    if (r := _residuals(term)) is None:
        return term.value, term.first, term.second, 0 * term.second
    gauss_newton = r.first.T @ r.first
    exact = gauss_newton + np.tensordot(r.value, r.second, 1)
    return r.value @ r.value / 2, r.value @ r.first, exact, gauss_newton


def rosenbrock(a, b):
    return [10 * (b - a * a), 1 - a]


def walled(function, wall):
    """The function, without a solution where its first argument is below the wall."""

    def guarded(first, *others):
        if first.value < wall:
            raise SolveError("No solution beyond the wall.")
        return function(first, *others)

    return guarded
