"""Many bounded unknowns and a constraint. Their many local minima differ by a few per cent."""

import runpy
from functools import partial
from pathlib import Path

import invopt
from benchmarks.optimiser.case import Case, reaches

import ufl
from dolfinx import fem
from ufl import grad, inner

FOLDER = Path(__file__).resolve().parents[2] / "problems" / "design"


def heat_sink(cells, *, smoothing=1e-2, power=3, least=None, ambient=0.0):
    """The mean temperature of a heated square, whose conductivity is a power of a density."""
    square = invopt.rectangle((1, 1), cells)
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    T, v, dx = fem.Function(V), ufl.TestFunction(V), ufl.dx(square.mesh, degree=3)
    rho = invopt.Parameter("rho", V, 0.4, bounds=(0, 1))
    F = (0.05 + rho**power) * inner(grad(T), grad(v)) * dx - v * dx
    model = invopt.Steady(
        F, T, bcs=[invopt.Dirichlet(V, ambient, square.boundary("left", "bottom"))]
    )
    volume = invopt.Constraint(rho * dx, lower=least, upper=0.4, name="volume")
    objective = T * dx + smoothing * invopt.smoothness(rho) if smoothing else T * dx
    return invopt.Problem(model, objective, [rho], constraints=[volume])


def _lesson(name, *arguments):
    return runpy.run_path(str(FOLDER / f"{name}.py"))["build"](*arguments)


def _case(build, lowest, tolerance):
    return Case(lambda **options: build().solve(**options), reaches(lowest, tolerance))


CASES = {
    "MBB beam, 30 x 10": _case(partial(_lesson, "mbb_beam", 10, 0.5, 1.5), 249.1651, 0.05),
    "MBB beam, 60 x 20": _case(partial(_lesson, "mbb_beam"), 233.7, 0.05),
    "cantilever": _case(partial(_lesson, "topology"), 0.003675266, 0.05),
    "heat sink, smooth": _case(partial(heat_sink, 16), 0.4518007, 0.05),
    "heat sink, convex": _case(partial(heat_sink, 16, smoothing=0, power=1), 0.2471025, 1e-5),
    "heat sink, no filter": _case(partial(heat_sink, 16, smoothing=0), 0.3313, 0.02),
    "heat sink, convex, in a furnace": Case(
        lambda **options: heat_sink(16, smoothing=0, power=1, ambient=1000.0).solve(**options),
        reaches(1000.2471025, 1e-7),
    ),
    "heat sink, fixed volume": _case(
        partial(heat_sink, 12, smoothing=0, least=0.4), 0.3523033, 0.05
    ),
}
