"""Solves with a sparse matrix and its transpose, by a method chosen from the matrix itself."""

from collections.abc import Mapping
from typing import Any, Literal

from invopt.algebra.layout import Layout
from invopt.algebra.petsc_objects import Options, owned_by, reason_name
from invopt.algebra.probing import Probe
from invopt.errors import InputError, SingularError, SolveError
from invopt.ranks import anywhere

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

# Unknowns above which multigrid replaces a factorisation, by topological dimension.
_MULTIGRID_ABOVE = {1: np.inf, 2: 2_000_000, 3: 100_000}
# PETSc's own Cholesky factorises more slowly than MUMPS, but solves four times as fast. So it
# serves up to a larger size if the factors are reused.
_OWN_CHOLESKY_BELOW = {True: {2: 300_000, 3: 3_000}, False: {2: 20_000, 3: 1_000}}
# Those sizes are for linear scalar elements, which have so many entries in a row. MUMPS gains from
# fuller rows, by about the square, since it works on dense blocks.
_LINEAR_ROW = {2: 7, 3: 15}
_METIS_ABOVE = 50_000  # below this its ordering takes longer than it saves
_KRYLOV_TOLERANCE, _INEXACT_TOLERANCE = 1e-12, 1e-7
# Round-off makes a zero pivot about 1e-16 of the trace. This leaves room for a rotation's lever.
_CLEAR_PIVOT = 1e-9
_BYTES_PER_ENTRY, _SOLVER_BYTES = 12, 50_000  # a value with its index; PETSc's objects themselves
_MUMPS_MEGABYTES = 16  # the entry of its INFO that tells what it has allocated

type _Method = Literal["cholesky", "lu", "cg", "gmres"]
_SYMMETRIC: set[_Method] = {"cholesky", "cg"}
_NO = (False, "false", "0", "no", "off")

_SINGULAR = (
    "The model's matrix is singular. Check that Dirichlet conditions hold every field in place, "
    "that no coefficient is zero and, for a nonlinear model, the values that Newton starts from. "
    "A field that is free up to a constant, such as an enclosed flow's pressure, can have its mean "
    "fixed by a multiplier c on a basix.ufl.real_element: add (c * v + u * d) * dx to the "
    "residual, where d tests c, and give the model the states [u, c]."
)


class LinearSolver:
    """Solves with one PETSc matrix whose values change while its pattern stays.

    Call `factorise` after each assembly. The symbolic phase is kept. Every method is collective.

    Args:
        matrix: Its rows are the unknowns of `space`: a layout, or the owned entries of one space.
        options: PETSc options, which override the choices made here.
        is_reused: False if each factorisation will serve only a solve or two.
        is_direct: Factorise however large the matrix is.

    Attributes:
        multiplier_weights: Those of `Probe`, or None if the matrix has a positive diagonal.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        space: fem.FunctionSpace | Layout,
        options: Mapping[str, Any] | None = None,
        *,
        is_reused: bool = True,
        is_direct: bool = False,
    ) -> None:
        self._layout = layout = space if isinstance(space, Layout) else Layout([space])
        self.matrix, self._comm = matrix, layout.comm
        self.options = Options(options)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(self.options.prefix)
        self._solution, self._rhs = matrix.createVecs()
        self._owned = owned_by(self, self._comm)
        self._owned.extend([self.options, self._solution, self._rhs, self.ksp])
        self._probe = Probe(matrix, self._comm)
        size, dimension = layout.total, max(s.mesh.topology.dim for s in layout.spaces)
        self._is_large = not is_direct and size > _MULTIGRID_ABOVE[dimension]
        self._is_reused, self._dimension = is_reused, dimension
        self._suits_metis = size > _METIS_ABOVE and dimension > 1
        self.is_inexact = self._can_transpose = False
        self.multiplier_weights: np.ndarray | None = None
        self._method: _Method | None = None
        self._has_worked: set[_Method] = set()
        self._ruled_out: set[_Method] = set()

    @property
    def is_direct(self) -> bool:
        return self.ksp.getType() == "preonly"

    @property
    def is_external(self) -> bool:
        """Whether another package than PETSc holds the factors."""
        return self.ksp.getPC().getFactorSolverType() != "petsc"

    def size_in_bytes(self) -> float:
        """What the matrix and its factors take on this rank. It is infinite if that is unknown."""
        pc, local = self.ksp.getPC(), PETSc.Mat.InfoType.LOCAL
        if not (self._has_worked and self.is_direct and pc.getType() in ("lu", "cholesky")):
            return np.inf
        factors, own = pc.getFactorMatrix(), self.matrix.getInfo(local)["nz_used"]
        if pc.getFactorSolverType() == "mumps":  # which has a copy of the matrix too
            return 3 * _BYTES_PER_ENTRY * own + 1e6 * max(factors.getMumpsInfo(_MUMPS_MEGABYTES), 1)
        if self.is_external:
            return np.inf
        return _BYTES_PER_ENTRY * (2 * own + factors.getInfo(local)["nz_used"]) + _SOLVER_BYTES

    def factorise(self, *, check: bool = True) -> None:
        """Raises `SolveError` for a singular matrix. To make sure, `check` may take a solve."""
        if not np.isfinite(self.matrix.norm(PETSc.NormType.FROBENIUS)):
            raise SolveError("The model's matrix holds values that are not finite.")
        self._can_transpose &= not check
        for method in self._candidates():
            if method != self._method:
                self._choose(method)
            # PETSc's own Cholesky does not pivot, which is safe only while every pivot is positive.
            if self._set_up() and ((pivot := self._least_pivot()) is None or pivot > 0):
                if not self._has_worked or (check and (pivot or 0) < _CLEAR_PIVOT):
                    self._check_regular()
                return
            self._give_up()
        raise SingularError(_SINGULAR)

    def solve(self, rhs: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The owned entries of the solution, from those of a right-hand side or of each row."""
        if rhs.ndim > 1:
            return self._solve_block(rhs, transposed)
        if transposed and self.options.given and not self._can_transpose:
            self._check_transposed()
            self._can_transpose = True
        while (reason := self._attempt(rhs, transposed)) < 0:
            if not np.isfinite(self._rhs.norm()):
                raise SolveError("The model's residual or its derivative is not finite.")
            method = self._give_up()
            if method not in self._ruled_out or "pc_type" in self.options:
                name = reason_name(PETSc.KSP.ConvergedReason, reason)
                raise SolveError(
                    f"The linear solver stopped with {name}. The model may be singular; if not, "
                    "try petsc_options={'pc_type': 'lu'}."
                )
            self.factorise()
        assert self._method is not None
        self._has_worked.add(self._method)
        return self._solution.array_r.copy()

    def _solve_block(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """MUMPS takes all right-hand sides in one pass over its factors. Others gain nothing."""
        pc = self.ksp.getPC()
        is_mumps = self.is_direct and pc.getFactorSolverType() == "mumps"
        if transposed or not (is_mumps and self._has_worked):
            return np.array([self.solve(row, transposed=transposed) for row in rows])
        sizes = (self._layout.owned, self._layout.total), (PETSc.DECIDE, len(rows))
        blocks = [PETSc.Mat().createDense(sizes, comm=self.matrix.comm) for _ in range(2)]
        blocks[0].getDenseArray()[:] = rows.T
        for block in blocks:
            block.assemble()
        pc.getFactorMatrix().matSolve(*blocks)
        solutions = blocks[1].getDenseArray().T.copy()
        for block in blocks:
            block.destroy()
        return solutions

    def _attempt(self, rhs: np.ndarray, transposed: bool = False) -> int:
        self._rhs.array_w[:] = rhs
        transposed = transposed and self._method not in _SYMMETRIC
        solve = self.ksp.solveTranspose if transposed else self.ksp.solve
        if is_inexact := self.is_inexact and not self.is_direct and "ksp_rtol" not in self.options:
            self.ksp.setTolerances(rtol=_INEXACT_TOLERANCE)
        try:
            solve(self._rhs, self._solution)
        except PETSc.Error as error:
            if self.options.given:
                self._rhs = self._rhs.duplicate()  # PETSc has left the old one locked
                self._owned.append(self._rhs)
                raise self._cannot_solve(transposed=transposed) from error
            raise
        finally:
            if is_inexact:
                self.ksp.setTolerances(rtol=_KRYLOV_TOLERANCE)
        return self.ksp.getConvergedReason()

    def _give_up(self) -> _Method | None:
        """A method that has worked before failed only at this trial point, so it stays in use."""
        method, self._method = self._method, None  # PETSc needs a fresh start after a failure
        if method and method != "lu" and method not in self._has_worked:
            self._ruled_out.add(method)
        return method

    def _candidates(self) -> list[_Method]:
        """The methods that may suit the matrix, the fastest first."""
        is_positive = self._probe.has_positive_diagonal()
        self.multiplier_weights = None if is_positive else self._probe.multiplier_weights()
        if is_positive and not self._probe.is_symmetric():
            self._ruled_out |= _SYMMETRIC  # for good, which keeps the symbolic phase
        fast: list[_Method] = ["cg", "gmres"] if self._is_large else ["cholesky"]
        fast = [method for method in fast if is_positive and method not in self._ruled_out][:1]
        if self._has_worked & {"cg", "gmres"}:  # LU would take hours, for a bad trial point
            return fast
        return [*fast, "lu"]

    def _least_pivot(self) -> float | None:
        """That of PETSc's own Cholesky, as a share of the trace, if it was chosen here."""
        pc = self.ksp.getPC()
        if "pc_type" in self.options or pc.getType() != "cholesky":
            return None
        if pc.getFactorSolverType() != "petsc":
            return None
        return self._probe.least_pivot(pc.getFactorMatrix())

    def _choose(self, method: _Method) -> None:
        self._method, self._can_transpose, definite = None, False, method in _SYMMETRIC
        has_hypre = PETSc.Sys.hasExternalPackage("hypre") and self._layout.block == 1
        default = method if method in ("cholesky", "lu") else "hypre" if has_hypre else "gamg"
        kind = self.options.given.get("pc_type", default)
        if kind == "eisenstat":  # after which PETSc crashes as it cleans up
            raise InputError("The pc_type 'eisenstat' fails on ranks and in adjoints. Try 'gamg'.")
        if kind == "cholesky" and not definite and not self.matrix.isTranspose(None, 1e-12):
            raise InputError("petsc_options ask for Cholesky, but the matrix is not symmetric.")
        self.ksp.reset()
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, definite or kind == "cholesky")
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, definite or kind == "cholesky")
        self.ksp.setOperators(self.matrix)
        pc = self.ksp.getPC()
        try:
            pc.setType("none")
            pc.setType(kind)
            if kind in ("lu", "cholesky"):
                self._configure_direct(pc, definite)
            else:
                self._configure_iterative(definite)
            self.ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refuses the options {self.options.given}: {error}") from error
        if self.is_direct and self.options.given.get("ksp_reuse_preconditioner", False) not in _NO:
            raise InputError(
                "With 'ksp_reuse_preconditioner', a direct solver would solve with an old matrix. "
                "Add an iterative 'ksp_type', or leave the option out."
            )
        self._method = method

    def _suits_own_cholesky(self) -> bool:
        if self._dimension == 1 or self._comm.size > 1:
            return True
        size = self._layout.total
        if not self._is_reused:
            per_row = self.matrix.getInfo()["nz_used"] / size
            size *= max(per_row / _LINEAR_ROW[self._dimension], 1) ** 2
        return size < _OWN_CHOLESKY_BELOW[self._is_reused][self._dimension]

    def _configure_direct(self, pc: PETSc.PC, definite: bool) -> None:
        self.ksp.setType("preonly")
        has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        if self._comm.size == 1 and ((definite and self._suits_own_cholesky()) or not has_mumps):
            pc.setFactorSolverType("petsc")
            by_metis = self._suits_metis and PETSc.Sys.hasExternalPackage("metis")
            pc.setFactorOrdering("metisnd" if by_metis else "nd")
            pc.setFactorPivot(zeropivot=0.0)  # the default is absolute, so it depends on the units
        elif has_mumps:
            pc.setFactorSolverType("mumps")
            # Pivoting on saddle-point problems needs more room than MUMPS allows for.
            self.options.set_default("mat_mumps_icntl_14", 100)
            if definite and self._comm.size == 1:  # diagonal scaling is as good here, and faster
                self.options.set_default("mat_mumps_icntl_8", 1)

    def _configure_iterative(self, definite: bool) -> None:
        self.ksp.setType("cg" if definite else "gmres")
        self.ksp.setTolerances(rtol=_KRYLOV_TOLERANCE, atol=0.0, max_it=2000)
        # Aggregating along negligible entries costs half as many iterations again on tetrahedra.
        self.options.set_default("pc_gamg_threshold", 0.01)
        if (modes := _rigid_motions(self._layout, self.matrix)) is not None:
            self.matrix.setNearNullSpace(modes)
            modes.destroy()

    def _set_up(self) -> bool:
        try:
            self.ksp.setUp()
            self.ksp.getPC().setUp()  # which the solver puts off if it has been set up before
        except PETSc.Error as error:
            if self.options.given:
                raise InputError(
                    f"PETSc cannot set up the solver {self.options.given}: {error}"
                ) from error
            return False
        return not anywhere(self._comm, self.ksp.getPC().getFailedReason())

    def _check_regular(self) -> None:
        if not self.is_direct:
            if self._probe.leaves_a_constant_free():
                raise SingularError(_SINGULAR)
        elif not self._probe.is_regular(self._tried, is_new=not self._has_worked):
            self._method = None
            inexact = " Or petsc_options chose an inexact solver." if self.options.given else ""
            raise SingularError(_SINGULAR + inexact)

    def _check_transposed(self) -> None:
        if self._method in _SYMMETRIC:
            return
        if self.is_direct and not self._probe.transposes(self._tried):
            raise self._cannot_solve(transposed=True)

    def _tried(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        self._attempt(rhs, transposed)
        return self._solution.array_r.copy()

    def _cannot_solve(self, *, transposed: bool) -> InputError:
        matrix = "transposed matrix, which the adjoint needs" if transposed else "model's matrix"
        return InputError(
            f"The solver of the petsc_options {self.options.given} cannot solve with the "
            f"{matrix}. Choose another, such as MUMPS or GAMG."
        )


def _rigid_motions(layout: Layout, matrix: PETSc.Mat) -> PETSc.NullSpace | None:
    """What multigrid must keep on its coarse levels, if the unknown is a displacement."""
    if (nodes := layout.coordinates()) is None:
        return None
    coordinates = matrix.createVecRight()
    coordinates.array[:] = nodes.ravel()
    modes = PETSc.NullSpace().createRigidBody(coordinates)
    coordinates.destroy()
    return modes
