"""A small conduction problem that many tests start from, so that they share compiled forms."""

import invopt

import ufl
from dolfinx import fem

SENSORS = invopt.Measurements([[0.3, 0.4], [0.5, 0.5], [1.0, 0.8]], [0.2, 1.0, -0.5])


class Plate:
    """-div(k grad u) = q on the unit square, with u = 0 on the left. So u = q x (2 - x) / 2k."""

    def __init__(self, cells=4, degree=1, **options):
        self.domain = invopt.rectangle((1, 1), cells, **options)
        self.mesh, self.dx = self.domain.mesh, self.domain.dx
        self.V = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u, self.v = fem.Function(self.V, name="u"), ufl.TestFunction(self.V)
        self.k = invopt.Parameter("k", self.mesh, 2.0)
        self.q = fem.Constant(self.mesh, 3.0)
        self.bcs = [invopt.Dirichlet(self.V, 0, self.domain.boundary("left"))]

    def residual(self, conductivity=None, source=None):
        k, q = (a if b is None else b for a, b in ((self.k, conductivity), (self.q, source)))
        return (k * ufl.inner(ufl.grad(self.u), ufl.grad(self.v)) - q * self.v) * self.dx

    def model(self, conductivity=None, source=None, **options):
        return invopt.Steady(self.residual(conductivity, source), self.u, bcs=self.bcs, **options)

    def problem(self, conductivity=None, source=None, **options):
        model = self.model(conductivity, source, **options)
        return invopt.Problem(model, invopt.PointMisfit(self.u, SENSORS), [self.k])
