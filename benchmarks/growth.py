"""How time and memory grow: python -m benchmarks.growth [sizes] [rows] [evaluations] [checkpoints]

The problem is transient conduction on a square with an unknown conductivity field, read by
sensors. Each figure comes from a new process.
"""

import os
import sys
import tempfile
import time

from benchmarks.contenders import Worker, memory

import numpy as np


def build(cells, steps, sensors, budget="100 GB"):
    # Only the workers load MPI.
    import invopt

    import ufl
    from dolfinx import fem

    square = invopt.rectangle((1, 1), cells)
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    u, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    m = invopt.Parameter("m", V, 0.1)
    F = ((rate - 1) * v + ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v))) * square.dx(degree=2)
    bcs = [invopt.Dirichlet(V, 0, square.boundary("left"))]
    model = invopt.Transient(F, u, rate, times=np.linspace(0, 1, steps + 1), bcs=bcs)
    points = np.tile(np.random.default_rng(0).uniform(size=(sensors, 2)), (10, 1))
    times = np.linspace(0.1, 1, 10).repeat(sensors)
    misfit = invopt.PointMisfit(u, invopt.Measurements(points, 0 * times, times=times))
    return invopt.Problem(model, misfit, [m], memory=budget)


def measure(*size):
    """Seconds and MB to set up a problem and take a gradient and a Hessian product."""
    build(2, 20, 1).hessian_vector({"m": 1.0})
    before, start = memory("VmRSS"), time.perf_counter()
    problem = build(*size)
    derivatives = [problem.gradient()["m"], problem.hessian_vector({"m": 1.0})["m"]]
    return time.perf_counter() - start, memory("VmHWM") - before, derivatives


def in_new_process(*size):
    with Worker() as worker:
        return worker(measure, *size)


def sizes():
    for what, small, large in (
        ("unknowns (16,641 to 165,649)", (128, 50, 10), (406, 50, 10)),
        ("steps (500 to 5,000)", (64, 500, 10), (64, 5000, 10)),
        ("sensors (10,000 to 100,000, read ten times)", (64, 50, 10**4), (64, 50, 10**5)),
    ):
        (time1, memory1, _), (time2, memory2, _) = in_new_process(*small), in_new_process(*large)
        print(
            f"Ten times the {what}: {time1:.2f} to {time2:.2f} s ({time2 / time1:.1f} x), "
            f"{memory1:.0f} to {memory2:.0f} MB ({memory2 / memory1:.1f} x)"
        )


def time_to_read(count):
    import invopt

    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        table = np.random.default_rng(0).uniform(size=(count, 5))
        np.savetxt(file.name, table, "%.7f", ",", header="x,y,z,time,value", comments="")
        start = time.perf_counter()
        assert len(invopt.read_measurements(file.name)) == count
        return time.perf_counter() - start


def rows():
    with Worker() as worker:
        few, many = (worker(time_to_read, count) for count in (10**5, 10**6))
    print(f"Ten times the rows (100,000 to a million): {few:.2f} to {many:.2f} s")


def resident_memory_along_the_way():
    problem, resident = build(32, 10, 10), {}
    for count in range(1, 2001):
        problem.parameters[0].value = 0.1 + 1e-4 * count
        problem.hessian_vector({"m": 1.0})
        if count in (100, 1000, 2000):
            resident[count] = round(memory("VmRSS"), 1)
    return resident


def evaluations():
    with Worker() as worker:
        print("MB after so many evaluations:", worker(resident_memory_along_the_way))


def checkpoints():
    runs = {budget: in_new_process(64, 10_000, 10, budget) for budget in ("100 GB", "20 MB")}
    for budget, (seconds, peak, _) in runs.items():
        print(f"10,000 steps with memory='{budget}': {seconds:.1f} s, {peak:.0f} MB")
    stored, limited = (np.array(run[2]) for run in runs.values())
    print("Largest relative difference:", np.abs(limited - stored).max() / np.abs(stored).max())


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    parts = {part.__name__: part for part in (sizes, rows, evaluations, checkpoints)}
    for name in sys.argv[1:] or parts:
        parts[name]()
