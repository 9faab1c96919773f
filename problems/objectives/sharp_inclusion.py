"""Finds a heat source with sharp edges in a cooled plate, from a simulated, noisy thermal image.

`smoothness` charges the square of a slope, and so blurs the edges. Total variation charges the
height of a step however steep it is, and so keeps them.
"""

from typing import Literal

import invopt

import numpy as np
from dolfinx import fem
from ufl import TestFunction, grad, inner

# Near the weights that give each penalty its smallest error, which real data would not tell.
WEIGHTS = {"total-variation": 200.0, "smoothness": 10.0}


def true_source(x: np.ndarray) -> np.ndarray:
    return 1.0 * ((abs(x[0] - 0.45) < 0.22) & (abs(x[1] - 0.55) < 0.22))


def build(
    penalty: Literal["total-variation", "smoothness"] = "total-variation",
    strength: float = 1.0,
    cells: int = 20,
) -> invopt.Problem:
    plate = invopt.rectangle((1.0, 1.0), cells)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    T, v = fem.Function(V, name="temperature"), TestFunction(V)
    q = invopt.Parameter("q", V, true_source)

    model = invopt.Steady((0.01 * inner(grad(T), grad(v)) + (T - q) * v) * plate.dx, T)

    pixels = [(x, y) for x in np.linspace(0, 1, 21) for y in np.linspace(0, 1, 21)]
    misfit = invopt.PointMisfit(T, invopt.simulate(model, T, pixels, noise=0.01))
    q.value = 0.0  # forget the answer
    term = invopt.smoothness(q) if penalty == "smoothness" else invopt.total_variation(q, 0.1)
    return invopt.Problem(model, misfit + strength * WEIGHTS[penalty] * term, [q])


def relative_error(q: invopt.Parameter) -> float:
    """The L2 distance from the true source, as a fraction of that source's norm."""
    true = invopt.Parameter("true", q.function_space, true_source)
    distance, norm = (invopt.Problem(None, invopt.tikhonov(f), [true]) for f in (q - true, true))
    return (distance.value() / norm.value()) ** 0.5


if __name__ == "__main__":
    for penalty in WEIGHTS:
        problem = build(penalty)
        problem.solve()
        print(f"{penalty}: the error is {relative_error(problem.parameters[0]):.1%}")
