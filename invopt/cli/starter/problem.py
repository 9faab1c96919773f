"""Finds the conductivity k and the convection coefficient h of a heated plate.

The plate is held at 100 C on the left and cooled by air on the right. The temperatures in
sensors.csv are simulated. Make this your own problem by changing the five numbered steps.

    invopt solve problem.py --out results
    invopt solve problem.py --set cells=40 --set data=my_readings.csv
"""

from pathlib import Path

import invopt

from dolfinx import fem
from ufl import TestFunction, grad, inner

HERE = Path(__file__).resolve().parent
SOURCE, HELD, AIR = 2.0e5, 100.0, 20.0  # W / m^3, C, C


def build(data: Path = HERE / "sensors.csv", cells: int = 10) -> invopt.Problem:
    # 1. The mesh. For your own, use invopt.read_mesh(HERE / "part.msh").
    plate = invopt.rectangle((0.2, 0.1), (2 * cells, cells))
    V = fem.functionspace(plate.mesh, ("Lagrange", 2))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)

    # 2. The unknowns, each with a first guess. With V in place of the mesh, one becomes a field.
    k = invopt.Parameter("k", plate.mesh, 10.0, scale="log", unit="W/(m K)")
    h = invopt.Parameter("h", plate.mesh, 100.0, bounds=(0, None), unit="W/(m^2 K)")

    # 3. The physics, as a weak form that vanishes. invopt derives everything else from it.
    F = (k * inner(grad(T), grad(v)) - SOURCE * v) * plate.dx
    F += h * (T - AIR) * v * plate.ds("right")
    model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, HELD, plate.boundary("left"))])

    # 4. The measurements. `invopt info sensors.csv` shows how a table is read.
    misfit = invopt.PointMisfit(T, invopt.read_measurements(data))

    # 5. What to minimise, and over which parameters.
    return invopt.Problem(model, misfit, [k, h])
