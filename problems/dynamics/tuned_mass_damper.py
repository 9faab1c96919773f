"""Finds the spring and the dashpot of a tuned mass damper that keep a driven mass most still.

J is the integral of u^2 + v^2 of the main mass over 25 seconds. The classical designs are made for
the steady state, so for a given load and a start from rest there are better ones.

The example and both starts are from a report on adjoint sensitivities by J. Scheffels and
V. H. Dinh. Their "h2" formula tunes the damper far higher than the usual H2 optimum does.
"""

from typing import Literal

import invopt
from invopt import physics

import numpy as np
from ufl import cos

M, C, K, M_D = 10.0, 2.0, 10.0, 1.0
FREQUENCIES = {"single": [1.0], "multi": [0.75, 1.5, 2.0]}


def classical_design(name: str) -> tuple[float, float]:
    """The damper's (c_d, k_d)."""
    mu = M_D / M
    stiffness, ratio_squared = {
        "den-hartog": (K * mu / (1 + mu) ** 2, 3 * mu / (8 * (1 + mu))),
        "h2": (
            M_D * (2 + mu) / (mu * (1 + mu) ** 2),
            mu * (4 + 3 * mu) / (8 * (1 + mu) * (2 + mu)),
        ),
    }[name]
    return 2 * np.sqrt(ratio_squared * stiffness * M_D), stiffness


def build(
    start: Literal["den-hartog", "h2"] = "den-hartog",
    load: Literal["single", "multi"] = "single",
    steps: int = 2500,
) -> invopt.Problem:
    point, (damping, stiffness) = physics.point(), classical_design(start)
    c_d = invopt.Parameter("c_d", point, damping, bounds=(0.01, 10))
    k_d = invopt.Parameter("k_d", point, stiffness, bounds=(0.1, 20))
    system = physics.Network(
        [M, M_D],
        springs=[("ground", 0, K), (0, 1, k_d)],
        dashpots=[("ground", 0, C), (0, 1, c_d)],
    )
    force = sum(2 * cos(omega * system.t) for omega in FREQUENCIES[load])
    model = system.dynamic(np.linspace(0, 25, steps + 1), loads=[system.force(0, force)])
    motion = (system.u[0] ** 2 + system.v[0] ** 2) * system.dx
    return invopt.Problem(model, invopt.TimeIntegral(motion), [c_d, k_d])


if __name__ == "__main__":
    for load in ("single", "multi"):
        for start in ("den-hartog", "h2"):
            problem = build(start, load)
            before, result = problem.value(), problem.solve()
            design = ", ".join(f"{name} = {value:.4f}" for name, value in result.parameters.items())
            print(
                f"{load:6} from {start:10}: J = {before:7.4f} -> {result.objective:.4f} at {design}"
            )
