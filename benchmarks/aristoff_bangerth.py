"""Samples a published posterior: python -m benchmarks.aristoff_bangerth FOLDER [DRAWS] [CHAINS]

The benchmark is that of D. Aristoff and W. Bangerth, SIAM Review 65 (2023), 1074-1105: 64
conductivities on a square, from 169 readings. FOLDER holds its measurements.csv, with the columns
x, y, value and sigma, and posterior_means.csv, with k, mean and two_sigma. Under mpiexec each rank
takes some of the chains.
"""

import logging
import sys
import time
from pathlib import Path

import invopt

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI


def build(folder: Path) -> invopt.Problem:
    square = invopt.rectangle((1, 1), 32, cell="quadrilateral", comm=MPI.COMM_SELF)
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    logs = invopt.Parameter("logs", square.mesh, np.zeros(64))
    blocks = [((i + 0.5) / 8, (j + 0.5) / 8) for j in range(8) for i in range(8)]
    a = ufl.exp(invopt.by_nearest_point(square.mesh, blocks, logs))
    F = (a * ufl.inner(ufl.grad(u), ufl.grad(v)) - 10 * v) * square.dx(degree=2)
    model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, 0.0, square.boundary())])
    x, y, values, sigma = np.loadtxt(folder / "measurements.csv", delimiter=",", skiprows=1).T
    misfit = invopt.PointMisfit(u, invopt.Measurements(np.c_[x, y], values, sigma=sigma))
    # The paper's prior is a density in theta. In its logarithm, that has the mean 4 and not 0.
    return invopt.Problem(model, misfit + invopt.tikhonov(logs, 4.0) / 2**2, [logs])


def main(folder: str, draws: str = "1000", chains: str = "4") -> None:
    from arviz_stats.base import array_stats

    logging.basicConfig(format="%(message)s")
    logging.getLogger("invopt").setLevel(logging.INFO)
    problem, start = build(Path(folder)), time.process_time()
    samples = invopt.sample(
        problem, draws=int(draws), chains=int(chains), warmup=200, comm=MPI.COMM_WORLD
    )
    seconds = MPI.COMM_WORLD.allreduce(time.process_time() - start)
    if MPI.COMM_WORLD.rank:
        return
    _, published, doubt = np.loadtxt(
        Path(folder, "posterior_means.csv"), delimiter=",", skiprows=1
    ).T
    theta, sizes = np.exp(np.moveaxis(samples.draws["logs"], 2, 0)), samples.effective_sizes["logs"]
    means = theta.mean(axis=(1, 2))
    errors = np.hypot(array_stats.mcse(theta), doubt / 2)
    print("Entry  Published       Mean      Error  Effective")
    for k, row in enumerate(zip(published, means, errors, sizes, strict=True)):
        print(f"{k:5d}", *(f"{value:10.4g}" for value in row))
    gaps, shares = abs(means - published) / errors, abs(means / published - 1)
    print(samples.headline, *samples.notes, f"{seconds:.0f} s of CPU", sep="\n")
    print(
        f"Means within 2 and 3 errors of the published: {sum(gaps < 2)} and {sum(gaps < 3)} of 64"
    )
    print(f"Their relative difference: median {np.median(shares):.1%}, largest {shares.max():.0%}")
    print(f"Largest R-hat {samples.r_hat['logs'].max():.3f}, {samples.divergences} divergences")
    for name, size in (("median", np.median(sizes)), ("worst", sizes.min())):
        print(f"Solves for each effective draw, {name} entry: {2 * samples.evaluations / size:.0f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
