"""A 3-D inversion with a million unknowns, with default settings and simulated data:

    mpiexec -n 2 python -m benchmarks.million [--cells 100] [--iterations 4] [--elastic]

It finds a nodal log-conductivity (or log-stiffness) from the noisy state at every node.
"""

import argparse
import time

import invopt
from benchmarks.contenders import memory

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import grad, inner


def build(cells, elastic):
    cube = invopt.box((1, 1, 1), cells)
    M = fem.functionspace(cube.mesh, ("Lagrange", 1))
    V = fem.functionspace(cube.mesh, ("Lagrange", 1, (3,))) if elastic else M
    u, v, dx = fem.Function(V), ufl.TestFunction(V), cube.dx(degree=1)
    m = invopt.Parameter("m", M, lambda x: np.exp(-20 * ((x.T - [0.4, 0.5, 0.6]) ** 2).sum(axis=1)))
    if elastic:
        flux, load = 2 * ufl.sym(grad(u)) + ufl.div(u) * ufl.Identity(3), v[2]
    else:
        flux, load = grad(u), 10 * v
    F = (ufl.exp(m) * inner(flux, grad(v)) - load) * dx
    model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, 0, cube.boundary("back", "front"))])
    truth = invopt.Problem(model, inner(u, u) * dx, [])
    size = np.sqrt(truth.value())
    # A rough function of position stands in for noise, so that any number of ranks sees the same.
    noise = np.sin(V.tabulate_dof_coordinates() ** 2 @ [1.1e5, 1.7e5, 2.3e5]).repeat(V.dofmap.bs)
    misfit = invopt.FieldMisfit(u, u.x.array + 1e-2 * size * noise) / size**2
    m.value = 0.0
    return invopt.Problem(model, misfit + 1e-5 * (invopt.smoothness(m) + invopt.tikhonov(m)), [m])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=100)
    parser.add_argument("--iterations", type=int, default=None)
    parser.add_argument("--elastic", action="store_true")
    options, comm = parser.parse_args(), MPI.COMM_WORLD

    def say(*words):
        if comm.rank == 0:
            print(*words, flush=True)

    start = time.perf_counter()
    problem = build(options.cells, options.elastic)
    say(f"{problem.reduced.design.size} parameters, set up in {time.perf_counter() - start:.1f} s")
    start = time.perf_counter()
    try:
        result = problem.solve(
            max_iterations=options.iterations,
            callback=lambda i: say(i.iteration, f"J = {i.objective:.9e}", f"{i.seconds:.1f} s"),
        )
    except invopt.NotConvergedError as error:
        result = error.result
    say(result)
    peaks = [round(peak) for peak in comm.allgather(memory("VmHWM"))]
    say(f"{comm.size} rank(s): solved in {time.perf_counter() - start:.1f} s, peaks {peaks} MB")


if __name__ == "__main__":
    main()
