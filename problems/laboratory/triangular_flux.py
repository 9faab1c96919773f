"""Finds the history of a surface heat flux from one buried thermocouple.

This is the standard test of inverse heat conduction, after J. V. Beck: a plate with an insulated
back takes a flux that rises and falls as a triangle. The readings are simulated, from the series
solution with noise. Heat reaches the thermocouple late and smoothed, so the fit needs a
regulariser. Try --set weight=0 to see why, and --regularisation evidence to have it chosen.
"""

import invopt

import numpy as np
from dolfinx import fem
from ufl import TestFunction

THICKNESS, DEPTH = 0.02, 0.01  # m
CONDUCTIVITY, CAPACITY, INITIAL = 40.0, 4e6, 293.15  # steel: W/(m K), J/(m^3 K) and K
CORNERS, PEAK = (6.0, 30.0, 54.0), 1e5  # s and W/m^2
KNOTS = np.linspace(0.0, 72.0, 37)
TRUE = {"flux": np.interp(KNOTS, CORNERS, [0.0, PEAK, 0.0])}


def series_solution(depth: float, times: np.ndarray) -> np.ndarray:
    """The exact temperature. The triangle is the sum of three ramps, one from each corner."""
    time_scale = CAPACITY * THICKNESS**2 / CONDUCTIVITY
    x, modes = depth / THICKNESS, np.pi * np.arange(1, 201)

    def ramp(start):
        s = np.maximum(times - start, 0) / time_scale
        decay = np.expm1(-np.outer(s, modes**2)) @ (2 * np.cos(modes * x) / modes**4)
        return s**2 / 2 + s * (1 / 3 - x + x**2 / 2) + decay

    slope = PEAK / (CORNERS[1] - CORNERS[0])
    shape = ramp(CORNERS[0]) - 2 * ramp(CORNERS[1]) + ramp(CORNERS[2])
    return INITIAL + slope * time_scale * THICKNESS / CONDUCTIVITY * shape


def build(weight: float = 1e-7, noise: float = 0.1) -> invopt.Problem:
    times = np.linspace(0.0, KNOTS[-1], 73)
    exact = series_solution(DEPTH, times[1:])
    readings = invopt.Measurements(
        [DEPTH],
        exact + np.random.default_rng(0).normal(0.0, noise, exact.shape),
        times=times[1:],
        sigma=noise,
        name="temperature (simulated)",
        unit="K",
        time_unit="s",
    )

    plate = invopt.interval(THICKNESS, 10)
    V = fem.functionspace(plate.mesh, ("Lagrange", 2))
    T, rate = fem.Function(V, name="temperature"), fem.Function(V)
    v, t = TestFunction(V), fem.Constant(plate.mesh, 0.0)
    flux = invopt.Parameter("flux", plate.mesh, np.full(len(KNOTS), 2e4), unit="W/m^2")
    q = invopt.piecewise_linear(t, KNOTS, flux)

    F = (CAPACITY * rate * v + CONDUCTIVITY * T.dx(0) * v.dx(0)) * plate.dx
    F -= q * v * plate.ds("left")
    # Backward Euler would shift the flux by half a step.
    model = invopt.Transient(F, T, rate, times=times, t=t, initial=INITIAL, scheme="crank-nicolson")
    objective = invopt.PointMisfit(T, readings) + weight * invopt.smoothness(q)
    return invopt.Problem(model, objective, [flux])
