"""Finds the modulus and the loss factor of a bar, from its simulated response at three frequencies.

The complex amplitude is two real fields. It solves -(E (1 + i eta) u')' = omega^2 u, with one end
fixed and a unit force on the other. Each frequency is an experiment, and on several ranks `groups`
of them work side by side.
"""

from functools import partial

import invopt

from dolfinx import fem
from mpi4py import MPI
from ufl import TestFunction, as_vector, grad, inner

TRUE = {"E": 4.0, "eta": 0.15}


def experiment(omega: float, noise: float, seed: int, comm: MPI.Comm) -> invopt.Problem:
    bar = invopt.interval(1.0, 40, comm=comm)
    V = fem.functionspace(bar.mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V, name="amplitude"), TestFunction(V)
    E = invopt.Parameter("E", bar.mesh, TRUE["E"], bounds=(1, 10))
    eta = invopt.Parameter("eta", bar.mesh, TRUE["eta"], bounds=(0.01, 1))

    i_u = as_vector([-u[1], u[0]])
    inertia = fem.Constant(
        bar.mesh, omega**2
    )  # as a constant, so that one compiled form serves all
    F = (E * inner(grad(u + eta * i_u), grad(v)) - inertia * inner(u, v)) * bar.dx
    F -= v[0] * bar.ds("right")
    model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, 0.0, bar.boundary("left"))])

    measured = invopt.simulate(model, u, [0.5, 1.0], noise=noise, seed=seed)
    E.value, eta.value = 5.0, 0.4  # forget the answer
    return invopt.Problem(model, invopt.PointMisfit(u, measured), [E, eta])


def build(noise: float = 0.0, groups: int = 3) -> invopt.Problem:
    experiments = {
        f"omega = {omega:g}": partial(experiment, omega, noise, seed)
        for seed, omega in enumerate([1.0, 2.5, 4.0])
    }
    return invopt.Experiments(experiments, groups=groups)
