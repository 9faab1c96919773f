"""The conduction workloads in dolfinx-adjoint, with Cholesky for all of its solves."""

from mpi4py import MPI  # noqa: F401  # isort: skip

from benchmarks.workloads import GAMMA, source

import dolfinx_adjoint as taped
import pyadjoint
import ufl
from dolfinx import fem
from scipy import optimize
from ufl import grad, inner

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


class Conduction:
    def __init__(self, square, data):
        pyadjoint.set_working_tape(pyadjoint.Tape())
        pyadjoint.continue_annotation()
        V, dx, dt = square.V, square.dx, square.dt
        m, u, old, load, self.holder = (taped.Function(V) for _ in range(5))
        trial, v, boundary = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        boundary.x.array[:] = square.y
        a, L = ufl.exp(m) * inner(grad(trial), grad(v)) * dx, load * v * dx
        if square.steps:
            a, L = a + trial * v / dt * dx, L + old * v / dt * dx
        self.solver = taped.LinearProblem(
            *(a, L),
            u=u,
            bcs=[fem.dirichletbc(boundary, square.held)],
            petsc_options=CHOLESKY,
            adjoint_petsc_options=CHOLESKY,
            tlm_petsc_options=CHOLESKY,
        )
        J = taped.assemble_scalar(GAMMA / 2 * (inner(grad(m), grad(m)) + m * m) * dx)
        for time, values in zip(square.times[1:] if square.steps else [0.0], data, strict=True):
            taped.assign(float(source(time)), load)
            self.solver.solve()
            measured = taped.Function(V)
            measured.x.array[:] = values
            J += taped.assemble_scalar(dt / 2 * inner(u - measured, u - measured) * dx)
            if square.steps:
                taped.assign(u, old)
        self.functional = pyadjoint.ReducedFunctional(J, pyadjoint.Control(m))
        pyadjoint.pause_annotation()

    def value_and_gradient(self, m):
        self.holder.x.array[:] = m
        return float(self.functional(self.holder)), self.functional.derivative().x.array.copy()

    def hessian_product(self, direction):
        self.holder.x.array[:] = direction
        return self.functional.hessian(self.holder).x.array.copy()

    def invert(self, report):
        start = 0 * self.holder.x.array
        size = self.value_and_gradient(start)[0]

        def scaled(m):
            value, gradient = self.value_and_gradient(m)
            report(value)
            return value / size, gradient / size

        options = {"ftol": 0, "gtol": 0, "maxiter": 5000, "maxcor": 30}
        optimize.minimize(scaled, start, jac=True, method="L-BFGS-B", options=options)
