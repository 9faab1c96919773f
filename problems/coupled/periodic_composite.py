"""Finds the moduli of a composite's two phases from its simulated effective stiffness.

The material repeats one cell: a flat glass ribbon in epoxy. Under a mean strain, the displacement
is that strain times the position, plus a fluctuation that is the same on opposite sides of the
cell. The mean stress then gives the effective stiffness. Along the ribbons it depends much on the
glass, and across them or in shear mostly on the epoxy, so the three together tell both.
"""

import invopt

import numpy as np
from dolfinx import fem, mesh
from ufl import Identity, TestFunction, grad, inner, sym, tr

TRUE = {"glass": 72e9, "epoxy": 3.2e9}
POISSON = {"glass": 0.22, "epoxy": 0.35}
SIZE = 1e-4  # m
# The mean strain of each test, in plane strain. It is scaled so that stress : strain is a modulus.
STRAINS = {"C11": [[1, 0], [0, 0]], "C22": [[0, 0], [0, 1]], "C66": [[0, 0.5], [0.5, 0]]}


def in_ribbon(x: np.ndarray) -> np.ndarray:
    return (abs(x[0] / SIZE - 0.5) < 0.4) & (abs(x[1] / SIZE - 0.5) < 0.2)


def unit_cell(cells: int, moduli: dict) -> tuple:
    """For each test its model and its stiffness, and the parameters. 10 must divide `cells`."""
    cell = invopt.rectangle((SIZE, SIZE), cells, cell="quadrilateral")
    cell = cell.with_regions({"glass": in_ribbon, "epoxy": lambda x: ~in_ribbon(x)})
    E = {p: invopt.Parameter(p, cell.mesh, moduli[p], scale="log", unit="Pa") for p in moduli}
    V = fem.functionspace(cell.mesh, ("Lagrange", 2, (2,)))
    w, v = fem.Function(V, name="fluctuation"), TestFunction(V)

    corner = mesh.locate_entities(cell.mesh, 0, lambda x: np.hypot(x[0], x[1]) < 1e-6 * SIZE)
    bcs = [
        invopt.Periodic(V, cell.boundary("left"), cell.boundary("right")),
        invopt.Periodic(V, cell.boundary("bottom"), cell.boundary("top")),
        invopt.Dirichlet(V, 0.0, corner, dim=0),  # or the cell would be free to drift
    ]

    def work(strain, on):
        def stress(phase, nu):
            return E[phase] / (1 + nu) * (strain + nu / (1 - 2 * nu) * tr(strain) * Identity(2))

        return sum(inner(stress(phase, nu), on) * cell.dx(phase) for phase, nu in POISSON.items())

    tests = {}
    for name, entries in STRAINS.items():
        mean = fem.Constant(cell.mesh, np.array(entries, dtype=float))
        strain = mean + sym(grad(w))
        model = invopt.Steady(work(strain, grad(v)), w, bcs=bcs)
        tests[name] = model, work(strain, mean / SIZE**2)
    return tests, list(E.values())


def build(cells: int = 20, noise: float = 0.005) -> invopt.Problem:
    """`noise` is a share of each measured stiffness."""
    finer, _ = unit_cell(2 * cells, TRUE)
    tests, parameters = unit_cell(cells, {"glass": 30e9, "epoxy": 6e9})
    generator, experiments = np.random.default_rng(0), {}
    for name, (model, stiffness) in tests.items():
        exact = invopt.Problem(*finer[name], []).value()
        measured = generator.normal(exact, noise * exact, 4)  # of four specimens
        given = {"sigma": noise * exact or None, "name": "stiffness (simulated)"}
        misfit = invopt.IntegralMisfit(stiffness, measured, **given)
        experiments[name] = invopt.Problem(model, misfit, parameters)
    return invopt.Experiments(experiments)
