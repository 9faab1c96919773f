"""Finds how the sway of a truss tower depends on E, A and the density of each of its 21 bars.

The tower has four braced storeys, and is shaken at its top a little below its first resonance.
J is the integral of u.u + v.v, summed over the nodes. One adjoint sweep gives all 63 derivatives,
which running this file ranks. Solving the problem finds the best design within 10 % of this one.
"""

import invopt
from invopt import physics

import numpy as np
from ufl import dot, sin

NODES = [(x, y) for y in (0, 5, 10, 15, 20) for x in (0, 4)]
STOREY = [(0, 2), (1, 3), (0, 3), (1, 2), (2, 3)]  # two verticals, two diagonals, a horizontal
BARS = [(0, 1)] + [(i + floor, j + floor) for floor in (0, 2, 4, 6) for i, j in STOREY]
MODULI = [180e9] + 4 * [180e9, 180e9, 18_000e9, 18_000e9, 180e9]


def build(steps: int = 1000) -> invopt.Problem:
    point, ones = physics.point(), np.ones(len(BARS))
    E, A, density = (
        invopt.Parameter(name, point, values, bounds=(0.9 * values, 1.1 * values))
        for name, values in {"E": MODULI * ones, "A": 0.01 * ones, "density": 8000 * ones}.items()
    )
    tower = physics.Truss(NODES, BARS, E=E, A=A, density=density)
    model = tower.dynamic(
        np.linspace(0, 1, steps + 1),
        loads=[tower.force([8, 9], (1e5 * sin(40 * tower.t), 0))],
        supports=[tower.support([0, 1])],
    )
    sway = tower.sum_over_nodes(dot(tower.u, tower.u) + dot(tower.v, tower.v))
    return invopt.Problem(model, invopt.TimeIntegral(sway), [E, A, density])


if __name__ == "__main__":
    problem = build()
    gradient = problem.gradient()
    rows = [
        (scaled, p.name, bar)
        for p in problem.parameters
        for bar, scaled in enumerate(p.value * gradient[p.name])
    ]
    print(f"J = {problem.value():.6f}")
    for scaled, name, bar in sorted(rows, key=lambda row: -abs(row[0])):
        print(f"{name:8} of bar {bar:2} {BARS[bar]}: p dJ/dp = {scaled:11.6f}")
