"""The conduction workloads in invopt, with public names and default settings."""

import invopt
from benchmarks.workloads import GAMMA

import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner


class Conduction:
    def __init__(self, square, data):
        V, dx = square.V, square.dx
        u, v, self.m = fem.Function(V), ufl.TestFunction(V), invopt.Parameter("m", V, 0.0)
        bcs = [invopt.Dirichlet(V, ufl.SpatialCoordinate(square.mesh)[1], square.facets)]
        F = ufl.exp(self.m) * inner(grad(u), grad(v)) * dx
        if square.steps:
            rate, t = fem.Function(V), fem.Constant(square.mesh, 0.0)
            F += (rate - 1 - ufl.sin(2 * np.pi * t)) * v * dx
            model = invopt.Transient(F, u, rate, times=square.times, t=t, bcs=bcs)
            misfit = square.dt * invopt.FieldMisfit(u, data, times=square.times[1:])
        else:
            model = invopt.Steady(F - v * dx, u, bcs=bcs)
            misfit = invopt.FieldMisfit(u, data[0])
        regulariser = invopt.smoothness(self.m) + invopt.tikhonov(self.m)
        self.problem = invopt.Problem(model, misfit + GAMMA * regulariser, [self.m])

    def value_and_gradient(self, m):
        self.m.value = m
        return self.problem.value(), self.problem.gradient()["m"]

    def hessian_product(self, direction):
        return self.problem.hessian_vector({"m": direction})["m"]

    def invert(self, report):
        self.m.value = 0.0
        self.problem.solve(callback=lambda iteration: report(iteration.objective))
