"""A clamped elastic-plastic bar that is stretched by 1 % in nine steps, and let back in a tenth.

It has quadratic elements, von Mises' surface and Voce's hardening, in plane strain or in 3-D.
The objective is the integral of the square of the last sideways displacement.
"""

import invopt
from invopt import physics

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector, create_matrix, set_bc
from mpi4py import MPI
from petsc4py import PETSc

LENGTH, E, NU = 4.0, 70e3, 0.3
HARDENING = {"Y": 200.0, "S": 200.0, "D": 20.0}
PULLS = np.append(np.linspace(0, 0.04, 10), 0.036)
SHEAR, BULK = E / (2 + 2 * NU), E / (3 - 6 * NU)


def bar(dimension, cells):
    """With so many cells across its height."""
    if dimension == 2:
        return invopt.rectangle((LENGTH, 1), (4 * cells, cells)).mesh
    return invopt.box((LENGTH, 1, 0.5), (4 * cells, cells, cells // 2)).mesh


def end(body, x):
    facets = body.topology.dim - 1
    body.topology.create_connectivity(facets, facets + 1)
    return mesh.locate_entities_boundary(body, facets, lambda points: np.isclose(points[0], x))


class WithInvopt:
    def __init__(self, body):
        parameters = [invopt.Parameter(n, body, v, scale="log") for n, v in HARDENING.items()]
        elastic, hardening = physics.isotropic_elasticity(E, NU), physics.voce(*parameters)
        metal = physics.PlasticMaterial(elastic, physics.von_mises, hardening)
        solid = physics.PlasticSolid(
            body, metal, plane="strain" if body.topology.dim == 2 else None
        )
        t, times = fem.Constant(body, 0.0), np.arange(len(PULLS))
        bcs = [invopt.Dirichlet(solid.V, 0, end(body, x)) for x in (0, LENGTH)]
        pull = invopt.piecewise_linear(t, times, PULLS)
        bcs.append(invopt.Dirichlet(solid.V.sub(0), pull, end(body, LENGTH)))
        model = invopt.LoadSteps(solid.residual, solid.state, solid.old, times=times, t=t, bcs=bcs)
        objective = invopt.AtTime(solid.displacement[1] ** 2 * ufl.dx(body, degree=4))
        self.problem = invopt.Problem(model, objective, parameters)

    def value(self, strength):
        self.problem.parameters[0].value = strength
        return self.problem.value()

    def derivatives(self):
        return self.problem.gradient(), self.problem.hessian()


class Floor:
    """A radial return in NumPy, assembled by DOLFINx and factorised by MUMPS. On one rank."""

    def __init__(self, body):
        dimension = body.topology.dim
        V = fem.functionspace(body, ("Lagrange", 2, (dimension,)))
        self.u, self._body, size = fem.Function(V), body, 2 * dimension
        points = (
            basix.ufl.quadrature_element(body.basix_cell(), s, degree=2)
            for s in [(size,), (size, size)]
        )
        self._stress, self._moduli = (fem.Function(fem.functionspace(body, e)) for e in points)
        self._strain = fem.Expression(
            _mandel(self.u), basix.make_quadrature(body.basix_cell(), 2)[0]
        )
        test, trial, dx = (
            _mandel(ufl.TestFunction(V)),
            _mandel(ufl.TrialFunction(V)),
            ufl.dx(degree=2),
        )
        forms = [ufl.dot(self._stress, test) * dx, ufl.dot(self._moduli * trial, test) * dx]
        fast = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
        self._force, self._stiffness = fem.form(forms, jit_options=fast)
        self._objective = fem.form(self.u[1] ** 2 * ufl.dx(degree=4))
        self._grip = fem.Constant(body, np.zeros(dimension))
        nodes = (fem.locate_dofs_topological(V, dimension - 1, end(body, x)) for x in (0, LENGTH))
        self._bcs = list(map(fem.dirichletbc, (np.zeros(dimension), self._grip), nodes, (V, V)))
        self._matrix, self._solver = (
            create_matrix(self._stiffness),
            PETSc.KSP().create(MPI.COMM_SELF),
        )
        self._solver.setOperators(self._matrix)
        self._solver.setType("preonly")
        self._solver.pc.setType("cholesky")
        self._solver.pc.setFactorSolverType("mumps")
        self._trace = 1.0 * (np.arange(size) < 3)
        self._deviator = np.eye(size) - np.outer(self._trace, self._trace) / 3
        self._elastic = BULK * np.outer(self._trace, self._trace) + 2 * SHEAR * self._deviator

    def value(self, strength):
        self.u.x.array[:] = self._stress.x.array[:] = 0
        flow = np.zeros_like(self._stress.x.array).reshape(-1, len(self._trace))
        state, correction = (flow, np.zeros(len(flow))), self.u.x.petsc_vec.duplicate()
        for step in range(1, len(PULLS)):
            self._grip.value[0] = PULLS[step]
            if step == 1 or PULLS[step] < PULLS[step - 1]:
                self._moduli.x.array.reshape(-1, *self._elastic.shape)[:] = self._elastic
            reached = None
            while (residual := self._residual()).norm() > 1e-9 or reached is None:
                self._matrix.zeroEntries()
                assemble_matrix(self._matrix, self._stiffness, bcs=self._bcs).assemble()
                self._solver.solve(residual, correction)
                self.u.x.array[:] -= correction.array
                reached = self._return_map(strength, *state)
            state = reached
        return fem.assemble_scalar(self._objective)

    def _residual(self):
        vector, present = assemble_vector(self._force), self.u.x.petsc_vec
        apply_lifting(vector, [self._stiffness], [self._bcs], [present], -1.0)
        set_bc(vector, self._bcs, present, -1.0)
        return vector

    def _return_map(self, strength, flow, accumulated):
        cells = np.arange(len(self._body.geometry.dofmaps[0]), dtype=np.int32)
        trial = (self._strain.eval(self._body, cells).reshape(flow.shape) - flow) @ self._elastic
        deviator = trial @ self._deviator
        size = np.sqrt(1.5 * np.einsum("pi,pi->p", deviator, deviator)) + 1e-30
        saturation, speed, increment = HARDENING["S"], HARDENING["D"], np.zeros_like(size)
        for iteration in range(4):
            to_come = saturation * np.exp(-speed * (accumulated + increment))
            excess = size - 3 * SHEAR * increment - (strength + saturation - to_come)
            yields = excess > 0 if iteration == 0 else increment > 0
            increment += yields * excess / (stiffness := 3 * SHEAR + speed * to_come)
        normal, lost = deviator * (1.5 / size)[:, None], 3 * SHEAR * increment / size
        self._stress.x.array[:] = (trial - lost[:, None] * deviator).ravel()
        along = (4 * SHEAR / 3 * yields * (3 * SHEAR / stiffness - lost))[:, None] * normal
        moduli = self._moduli.x.array.reshape(-1, *self._elastic.shape)
        moduli[:] = self._elastic - (2 * SHEAR * lost)[:, None, None] * self._deviator
        moduli -= along[:, :, None] * normal[:, None]
        return flow + increment[:, None] * normal, accumulated + increment


def _mandel(u):
    """The strain as a vector whose dot products are those of the tensors."""
    strain = ufl.sym(ufl.grad(u))
    shears = [(0, 1)] if len(u) == 2 else [(0, 1), (0, 2), (1, 2)]
    normal = [strain[i, i] if i < len(u) else 0 for i in range(3)]
    return ufl.as_vector([*normal, *(np.sqrt(2) * strain[pair] for pair in shears)])
