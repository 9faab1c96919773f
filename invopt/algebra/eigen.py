"""The lowest eigenpairs of K x = lambda M x, and the solves that their derivatives need.

K and M are symmetric, and M may be singular. The modes are found by SLEPc's Lanczos method with
shift-and-invert, or by dense matrices if there are few. The shift is negative, so K - shift M can
be factorised even for a body without supports.

The derivative of a mode shape needs a solve with K - lambda M, which is singular. So the known
modes are split off, and the same factorisation serves an iteration for the rest.

Vectors are rows of this rank's own entries. Everything here is collective.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from invopt.algebra.petsc_objects import Options, owned_by
from invopt.algebra.solver import LinearSolver
from invopt.algebra.vibration import Vibration, distributed
from invopt.errors import InputError, SingularError, SolveError
from invopt.ranks import anywhere, total

import numpy as np
from petsc4py import PETSc
from scipy import sparse

_ROUND_OFF = 30 * np.finfo(float).eps  # of x' diag(K) x: what rounding K does to an eigenvalue
_REPEATED = 1e-8  # below this relative gap, round-off spoils the derivatives of the single modes
_TOLERANCE = 1e-13  # of both iterations, since an eigenvector's error is that of the gradient
_INEXACT = 1e-6  # a mode whose energy is off its eigenvalue by more than this is refused
# Round-off as a share of the lowest eigenvalue above zero. It is passed before a cantilever's first
# mode, which is 39 times below its second, can be taken for a rigid-body mode.
_BLURRED = 0.02
_ASYMMETRY = 1e-10  # of a row's size. Assembly leaves 1e-16.
# The first shift, as a share of a typical K_ii / M_ii. It lies well above the round-off of K, so
# that a free body can be factorised, and mostly below the lowest eigenvalue.
_FIRST_SHIFT = 1e-9
_WORST_LOSS = 100  # a shift is changed if it loses so much more accuracy than the best one
_MOST_SHIFTS, _MOST_ITERATIONS = 5, 2000
_DENSE_BELOW = 100  # entries with mass. So few leave a Krylov method no room.
_MOST_COPIES = 100  # modes beyond those asked for, which share the last one's frequency
_SPARE_RANGE = 10  # modes up to so many times the last wanted eigenvalue speed the solves up

_UNSTABLE = (
    "The stiffness is negative for some motion, which therefore has no natural frequency. The "
    "structure has buckled, a coefficient is negative, or K has the wrong sign."
)
_TOO_STIFF = (
    "The cause is a very slender body, or a part that is far stiffer than the rest. Use fewer "
    "cells across the thickness, a beam or plate model, or a less stiff link."
)


@dataclass(eq=False)
class Modes:
    """Eigenpairs in ascending order, with x' M x = 1. There may be more than were asked for.

    Attributes:
        noise: The round-off of each eigenvalue.
    """

    values: np.ndarray
    vectors: np.ndarray
    noise: np.ndarray

    @cached_property
    def rigid(self) -> int:
        """How many eigenvalues are zero."""
        return int(np.sum(self.values <= self.noise))

    @cached_property
    def groups(self) -> np.ndarray:
        """A number for each mode, which those with the same eigenvalue share."""
        slack = _REPEATED * abs(self.values) + self.noise
        is_new = np.diff(self.values) > slack[1:] + slack[:-1]
        return np.cumsum([0, *is_new])

    @property
    def is_blurred(self) -> bool:
        """Whether round-off may spoil the lowest elastic mode, or hide another below it."""
        noise, elastic = self.noise[: self.rigid + 1].max(), self.values[self.rigid :]
        return bool(np.any(noise > _BLURRED * elastic[:1]))

    @property
    def frequencies(self) -> np.ndarray:
        return np.sqrt(self.values * (self.values > self.noise)) / (2 * np.pi) + 0.0

    def with_copies(self, count: int) -> int:
        """How many modes there are up to the last that repeats one of the first `count`."""
        return int(np.sum(self.groups <= self.groups[count - 1]))


class Eigenproblem:
    """Finds the lowest `count` modes of a vibration in u and a, and keeps the last as `modes`.

    Args:
        options: PETSc's options for the linear solver, and SLEPc's, which start with `eps_`.
    """

    def __init__(self, vibration: Vibration, count: int, options: Mapping[str, Any]) -> None:
        self._vibration, self._comm, self._count = vibration, vibration.comm, count
        self._linear = {k: v for k, v in options.items() if "eps_" not in k}
        self._options = Options({k: v for k, v in options.items() if "eps_" in k})
        self._shift = _FIRST_SHIFT  # the last that served, which mostly serves again
        self._solver: LinearSolver | None = None

    def solve(self) -> None:
        """At the present values of the variables."""
        self._rows = stiffness, mass = self._vibration.matrices()
        if self._solver is None:
            self._allocate()
        _fill(self._mass, mass)
        _fill(self._shifted, stiffness)
        self._diagonals = k, m = [self._vibration.diagonal(rows) for rows in self._rows]
        self._check()
        logarithms = np.log(k[(k > 0) & (m > 0)] / m[(k > 0) & (m > 0)])
        size, number = total(self._comm, np.array([logarithms.sum(), logarithms.size]))
        self.modes = self._with_good_shift(np.exp(size / max(number, 1)))
        self._momenta = np.array([self._times_mass(x) for x in self.modes.vectors])
        energies = [self._dot(x, self._apply(self._shifted.mult, x)) for x in self.modes.vectors]
        expected = self.modes.values - self._sigma
        if np.any(abs(energies - expected) > _INEXACT * expected + 100 * self.modes.noise):
            raise SolveError("The modes that were found are inexact. Check the petsc_options.")
        if self.modes.is_blurred:
            warnings.warn(
                "The lowest frequencies are near the round-off of the stiffness. They may be "
                "inexact, or come out as 0 Hz and be passed over as rigid-body modes, so that "
                f"measured ones get the wrong partners. {_TOO_STIFF}",
                stacklevel=1,
            )

    def turn(self, members: np.ndarray, rotation: np.ndarray) -> None:
        """Choose another basis for some modes that have the same eigenvalue."""
        for array in (self.modes.vectors, self._momenta):
            array[members] = rotation @ array[members]

    def resolve(self, source: np.ndarray, mode: int, apart: np.ndarray) -> np.ndarray:
        """Solve (K - lambda M) x = source at a mode's eigenvalue, leaving out the modes `apart`.

        The known modes are summed. On the others the system is positive, and conjugate gradients
        solve it with the factors of the shifted matrix, in the inner product of M.
        """
        values, vectors = self.modes.values, self.modes.vectors
        reach, gaps = values[mode] - self._sigma, values - values[mode]
        gaps[apart] = np.inf
        shares = total(self._comm, vectors @ source)

        inverse = partial(self._solve_beside, vectors, self._momenta)
        solution = (shares / gaps) @ vectors
        residual = search = inverse(source)
        size = self._dot(residual, self._times_mass(residual))
        enough = _TOLERANCE**2 * (size + np.sum((shares / (values - self._sigma)) ** 2))
        for _ in range(_MOST_ITERATIONS):
            if not size > enough:
                return solution + residual  # which also sets the entries without mass
            momentum = self._times_mass(search)
            image = search - reach * inverse(momentum)
            step = size / self._dot(momentum, image)
            solution, residual = solution + step * search, residual - step * image
            before, size = size, self._dot(residual, self._times_mass(residual))
            search = residual + size / before * search
        raise SolveError("The derivative of a mode shape did not converge. Ask for more `modes`.")

    def _allocate(self) -> None:
        """The matrices keep their patterns, so the solver can keep its symbolic phase."""
        stiffness, mass = (rows.copy() for rows in self._rows)
        stiffness.data[:] = mass.data[:] = 1.0
        self._mass = distributed(mass, self._comm)
        self._shifted = distributed(stiffness + mass + self._vibration.holding, self._comm)
        layout = self._vibration.layout
        for matrix in (self._mass, self._shifted):
            matrix.setBlockSize(layout.block)
        self._vectors = self._mass.createVecs()
        owned_by(self, self._comm).extend([self._mass, self._shifted, *self._vectors])
        # The factors serve so many solves that multigrid loses.
        self._solver = LinearSolver(self._shifted, layout, self._linear, is_direct=True)

    def _check(self) -> None:
        k, m = self._diagonals
        if anywhere(self._comm, not all(np.isfinite(rows.data).all() for rows in self._rows)):
            raise SolveError("The model's matrix holds values that are not finite.")
        if anywhere(self._comm, np.any(m < 0)) or not anywhere(self._comm, m.any()):
            raise SolveError("The mass is negative somewhere, or zero everywhere.")
        probe = np.random.default_rng(self._comm.rank).uniform(0.5, 1.5, len(m))
        for name, matrix, rows in zip("KM", (self._shifted, self._mass), self._rows, strict=True):
            skew = self._apply(matrix.mult, probe) - self._apply(matrix.multTranspose, probe)
            if anywhere(self._comm, np.any(abs(skew) > _ASYMMETRY * abs(rows).sum(axis=1))):
                raise InputError(
                    f"{name} is not symmetric, so the modes would be complex. With coupled "
                    "fields, change the sign or the scale of an equation to make it symmetric."
                )
        if anywhere(self._comm, np.any((k < 0) & (m > 0))):
            raise SolveError(_UNSTABLE)

    def _with_good_shift(self, typical: float) -> Modes:
        """Solve, and change the shift until it costs the wanted eigenvalues little accuracy.

        The best lies at about the geometric mean of the first and the last of them.
        """
        shift = self._shift
        for _ in range(_MOST_SHIFTS):
            self._sigma = -shift * typical
            try:
                self._factorise()
            except SingularError:
                shift *= 1e3
                continue
            modes = self._lowest()
            if np.any(modes.values < -modes.noise):
                raise SolveError(_UNSTABLE)
            if modes.rigid == len(modes.values):
                return modes
            lowest, first = max(modes.values[0], 0), modes.values[modes.rigid]
            last = max(first, modes.values[self._count - 1])
            best = np.sqrt(first * last)
            now, least = (max((last + s) / (lowest + s), s / first) for s in (-self._sigma, best))
            if now <= _WORST_LOSS * least:
                self._shift, kept = shift, modes.values <= _SPARE_RANGE * last
                return Modes(modes.values[kept], modes.vectors[kept], modes.noise[kept])
            shift = best / typical
        raise SingularError(
            "Some motion meets neither stiffness nor mass. Check that Dirichlet conditions hold "
            "each field without mass in place, such as an electric potential. Otherwise the lowest "
            f"frequencies are lost in round-off. {_TOO_STIFF}"
        )

    def _factorise(self) -> None:
        vibration, (stiffness, mass) = self._vibration, self._rows
        assert self._solver is not None
        _fill(self._shifted, stiffness - self._sigma * mass + vibration.holding)
        vibration.counts.factorisations += 1
        self._solver.factorise()

    def _lowest(self) -> Modes:
        massive = sum(self._comm.allgather(np.count_nonzero(self._diagonals[1])))
        if massive < max(_DENSE_BELOW, 3 * self._count):
            return self._sorted(*self._by_dense_matrices())
        # Lanczos' method may miss copies of a repeated eigenvalue. So it starts again from another
        # vector, at right angles to all that it has found, until it finds only a higher one.
        values, vectors = self._by_lanczos(self._count, np.zeros((0, len(self._diagonals[1]))))
        while len(values) < 3 * self._count + _MOST_COPIES:
            more, others = self._by_lanczos(1, vectors)
            values, vectors = np.append(values, more), np.vstack([vectors, others])
            modes = self._sorted(values, vectors)
            if more.min() > modes.values[modes.with_copies(self._count) - 1]:
                return modes
        raise SolveError(
            f"More than {_MOST_COPIES} modes share one frequency. Check that the stiffness "
            "resists every motion but those of a rigid body."
        )

    def _sorted(self, values: np.ndarray, vectors: np.ndarray) -> Modes:
        if len(values) < self._count:
            raise InputError(
                f"The model has only {len(values)} mode(s), but `modes` is {self._count}. Ask for "
                "fewer, or refine the mesh."
            )
        order = np.argsort(values)
        sizes = total(self._comm, vectors[order] ** 2 @ abs(self._diagonals[0]))
        return Modes(values[order], vectors[order], _ROUND_OFF * sizes - _TOLERANCE * self._sigma)

    def _by_lanczos(self, count: int, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            from slepc4py import SLEPc
        except ImportError as error:
            raise InputError(f"Modal needs SLEPc and slepc4py, but: {error}") from error
        momenta = np.reshape([self._times_mass(x) for x in known], known.shape)
        # SLEPc's own deflation would take the known modes for a null space if K's units are small.
        inverse = _Inverse(partial(self._solve_beside, known, momenta))
        eps, vector = SLEPc.EPS().create(self._comm), self._mass.createVecRight()
        generator = np.random.default_rng([len(known), self._comm.rank])
        vector.array_w[:] = generator.normal(size=known.shape[1])
        transform = eps.getST()
        ksp = transform.getKSP()
        pc = ksp.getPC()
        try:
            eps.setOptionsPrefix(self._options.prefix)
            eps.setOperators(self._shifted, self._mass)
            eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            eps.setDimensions(count)
            eps.setTarget(0.0)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            eps.setTolerances(_TOLERANCE, _MOST_ITERATIONS)
            transform.setType(SLEPc.ST.Type.SINVERT)
            ksp.setType("preonly")
            pc.setType("python")
            pc.setPythonContext(inverse)
            eps.setInitialSpace(vector)
            eps.setFromOptions()
            eps.solve()
            if eps.getConverged() < count:
                raise inverse.failure or SolveError("SLEPc did not converge to the lowest modes.")
            values, vectors = [], []
            for index in range(eps.getConverged()):
                values.append(eps.getEigenpair(index, vector).real + self._sigma)
                vectors.append(vector.array_r.copy())
        except (PETSc.Error, SystemError) as error:  # slepc4py may wrap the one in the other
            raise inverse.failure or SolveError(f"SLEPc cannot find the modes: {error}") from error
        finally:
            for item in (pc, ksp, transform, eps, vector):
                item.destroy()
        self._options.check_used()
        return np.array(values), np.array(vectors)

    def _by_dense_matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """With M = L L', the eigenvalues of L' (K - shift M)^-1 L are 1 / (lambda - shift)."""
        comm, m = self._comm, self._diagonals[1]
        own = np.flatnonzero(m)
        counts = comm.allgather(len(own))
        units = np.zeros((sum(counts), len(m)))
        units[sum(counts[: comm.rank]) + np.arange(len(own)), own] = m[own] ** -0.5
        momenta = np.array([self._times_mass(unit) for unit in units])
        sizes, axes = np.linalg.eigh(total(comm, units @ momenta.T))
        if sizes[0] < -_REPEATED:
            raise SolveError("The mass is negative for some motion.")
        kept = sizes > _ROUND_OFF * len(sizes)
        loads = (axes[:, kept] / np.sqrt(sizes[kept])).T @ momenta
        motions = np.array([self._solve(load) for load in loads])
        flexibility = total(comm, loads @ motions.T)
        inverses, axes = np.linalg.eigh((flexibility + flexibility.T) / 2)
        kept = abs(inverses) > _ROUND_OFF * abs(inverses).max()  # the others are constraints
        return self._sigma + 1 / inverses[kept], (axes[:, kept] / inverses[kept]).T @ motions

    def _solve_beside(self, known: np.ndarray, momenta: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Solve with the shifted matrix, leaving out some modes x. `momenta` are their M x."""
        motion = self._solve(load - total(self._comm, known @ load) @ momenta)
        return motion - total(self._comm, momenta @ motion) @ known

    def _solve(self, load: np.ndarray) -> np.ndarray:
        assert self._solver is not None
        self._vibration.counts.linear_solves += 1
        solution = self._solver.solve(load)
        self._solver.options.check_used()
        return solution

    def _times_mass(self, vector: np.ndarray) -> np.ndarray:
        return self._apply(self._mass.mult, vector)

    def _apply(self, product: Callable, vector: np.ndarray) -> np.ndarray:
        operand, result = self._vectors
        operand.array_w[:] = vector
        product(operand, result)
        return result.array_r.copy()

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(total(self._comm, first @ second))


def _fill(matrix: PETSc.Mat, rows: sparse.csr_array) -> None:
    matrix.zeroEntries()
    matrix.setValuesCSR(*(a.astype(PETSc.IntType) for a in (rows.indptr, rows.indices)), rows.data)
    matrix.assemble()


@dataclass
class _Inverse:
    """Lends a solver to SLEPc, as a preconditioner that is exact."""

    solve: Callable[[np.ndarray], np.ndarray]
    failure: BaseException | None = None

    def apply(self, _: PETSc.PC, source: PETSc.Vec, solution: PETSc.Vec) -> None:
        try:
            solution.array_w[:] = self.solve(source.array_r)
        except BaseException as error:  # it cannot pass through SLEPc, which stops at a NaN
            self.failure = self.failure or error
            solution.array_w[:] = np.nan
