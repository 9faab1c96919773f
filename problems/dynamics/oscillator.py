"""Finds how the motion of a driven oscillator depends on its mass, damping and stiffness.

J is the integral of u^2 + v^2 over ten seconds or, with `dissipation`, minus the energy that the
dashpot takes away. Running this file prints J with its gradient and Hessian. Solving the problem
finds the best design within a factor of two of this one.

The example is from a report on adjoint sensitivities by J. Scheffels and V. H. Dinh.
"""

import invopt
from invopt import physics

import numpy as np
from ufl import cos


def build(
    displacement: float = 0.0, velocity: float = 0.0, dissipation: bool = False, steps: int = 1000
) -> invopt.Problem:
    point = physics.point()
    m, c, k = (
        invopt.Parameter(name, point, value, bounds=(value / 2, 2 * value))
        for name, value in {"m": 1.0, "c": 2.5, "k": 10.0}.items()
    )
    oscillator = physics.Network([m], springs=[("ground", 0, k)], dashpots=[("ground", 0, c)])
    model = oscillator.dynamic(
        np.linspace(0, 10, steps + 1),
        loads=[oscillator.force(0, 2 * cos(oscillator.t))],
        initial=displacement,
        initial_velocity=velocity,
    )
    motion = (oscillator.u[0] ** 2 + oscillator.v[0] ** 2) * oscillator.dx
    objective = invopt.TimeIntegral(-oscillator.damping_power if dissipation else motion)
    return invopt.Problem(model, objective, [m, c, k])


if __name__ == "__main__":
    problem = build()
    print(f"J = {problem.value():.10f}")
    for parameter, slope in zip(problem.parameters, problem.gradient().values(), strict=True):
        name = parameter.name
        print(
            f"dJ/d{name} = {slope:13.10f}    {name} dJ/d{name} = {parameter.value * slope:13.10f}"
        )
    print("Hessian in (m, c, k):", problem.hessian(), sep="\n")
