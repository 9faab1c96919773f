"""An insulating board under a radiant heater: 41 nodes, and 1,200 nonlinear steps of a second.

Its conductivity rises with the temperature, and its heated face radiates. Three thermocouples give
four properties. The readings are simulated, with the noise and the start of a laboratory's test.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import invopt

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import least_squares

THICKNESS, CELLS, DENSITY, AMBIENT = 0.0286, 40, 256.0, 290.0
EMISSION, CONVECTION, MIDDLE = 0.95 * 5.670374419e-8, 10.0, 533.0
TIMES = np.arange(1201.0)
ABSORBED = 47_500 * (1 - 0.06 * np.exp(-TIMES / 80))  # the heater takes a while to settle
SENSOR_NODES = [8, 16, 24]
NAMES = ["conductivity", "growth", "capacity", "rear_loss"]
START, TRUTH, NOISE = np.array([0.1, 1.0, 1000.0, 10.0]), np.array([0.07, 1.6, 850.0, 6.0]), 3.0

_LOOP = """
#include <math.h>
#include <string.h>
enum { NODES = CELLS + 1 };

/* Backward Euler and Newton's method, with two Gauss points a cell and a tridiagonal solve. */
void run(const double *p, int steps, const double *absorbed, double *history)
{
    const double h = THICKNESS / CELLS, mass = DENSITY * p[2] * h / 2, near = 0.5 + sqrt(3) / 6;
    for (int i = 0; i < NODES; i++) history[i] = AMBIENT;
    for (int step = 1; step <= steps; step++) {
        double *T = history + step * NODES, *old = T - NODES, change = 1;
        memcpy(T, old, NODES * sizeof(double));
        while (change > 1e-6) {
            double r[NODES] = {0}, below[NODES], middle[NODES] = {0}, above[NODES];
            for (int a = 0, b = 1; b < NODES; a++, b++) {
                double rise = T[b] - T[a], da = T[a] - old[a], db = T[b] - old[b];
                double ka = p[0] * exp(p[1] * (T[b] - near * rise - MIDDLE) / 1000);
                double kb = p[0] * exp(p[1] * (T[a] + near * rise - MIDDLE) / 1000);
                double k = (ka + kb) / (2 * h), slope = p[1] / 1000 * rise / (2 * h);
                double by_a = slope * (near * ka + (1 - near) * kb) - k;
                double by_b = slope * (near * kb + (1 - near) * ka) + k;
                r[a] += mass * (2 * da + db) / 3 - k * rise;
                r[b] += mass * (da + 2 * db) / 3 + k * rise;
                middle[a] += 2 * mass / 3 - by_a, above[a] = mass / 3 - by_b;
                middle[b] += 2 * mass / 3 + by_b, below[b] = mass / 3 + by_a;
            }
            double cube = T[0] * T[0] * T[0];
            r[0] += EMISSION * (cube * T[0] - pow(AMBIENT, 4)) + CONVECTION * (T[0] - AMBIENT);
            r[0] -= absorbed[step], middle[0] += 4 * EMISSION * cube + CONVECTION;
            r[CELLS] += p[3] * (T[CELLS] - AMBIENT), middle[CELLS] += p[3];
            for (int i = 1; i < NODES; i++) {
                double factor = below[i] / middle[i - 1];
                middle[i] -= factor * above[i - 1], r[i] -= factor * r[i - 1];
            }
            change = 0;
            for (int i = CELLS; i >= 0; i--) {
                r[i] = (i < CELLS ? r[i] - above[i] * r[i + 1] : r[i]) / middle[i];
                T[i] -= r[i], change = fmax(change, fabs(r[i]));
            }
        }
    }
}
"""


class Floor:
    """A loop in C, which SciPy differentiates by differences."""

    def __init__(self):
        names = ["THICKNESS", "CELLS", "DENSITY", "AMBIENT", "EMISSION", "CONVECTION", "MIDDLE"]
        numbers = [f"-D{name}={globals()[name]!r}" for name in names]
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder) / "loop.so")
            command = ["cc", "-O3", "-shared", "-fPIC", *numbers, "-xc", "-", "-o", path, "-lm"]
            subprocess.run(command, input=_LOOP, text=True, check=True)
            self._library = ctypes.CDLL(path)
        exact = self._readings(TRUTH)
        self.data = exact + np.random.default_rng(0).normal(0, NOISE, exact.shape)

    def value(self, values):
        return 0.5 * np.sum((self._readings(values) - self.data) ** 2)

    def fit(self):
        options = {"x_scale": START, "ftol": 1e-12, "xtol": 1e-10}
        return least_squares(lambda p: self._readings(p) - self.data, START, **options).cost

    def _readings(self, values):
        history = np.empty((len(TIMES), CELLS + 1))
        self._library.run(np.array(values).ctypes, len(TIMES) - 1, ABSORBED.ctypes, history.ctypes)
        return history[1:, SENSOR_NODES].ravel()


class WithInvopt:
    def __init__(self, data):
        board = invopt.interval(THICKNESS, CELLS)
        V = fem.functionspace(board.mesh, ("Lagrange", 1))
        T, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        t = fem.Constant(board.mesh, 0.0)
        k, growth, capacity, rear_loss = parameters = [
            invopt.Parameter(name, board.mesh, value, scale="linear" if name == "growth" else "log")
            for name, value in zip(NAMES, START, strict=True)
        ]
        flux = k * ufl.exp(growth * (T - MIDDLE) / 1000) * T.dx(0)
        F = (DENSITY * capacity * rate * v + flux * v.dx(0)) * board.dx(degree=3)
        loss = EMISSION * (T**4 - AMBIENT**4) + CONVECTION * (T - AMBIENT)
        F += (loss - invopt.piecewise_linear(t, TIMES, ABSORBED)) * v * board.ds("left")
        F += rear_loss * (T - AMBIENT) * v * board.ds("right")
        model = invopt.Transient(F, T, rate, times=TIMES, t=t, initial=AMBIENT)
        depths = np.tile(SENSOR_NODES, len(TIMES) - 1) * THICKNESS / CELLS
        readings = invopt.Measurements(depths, data, times=np.repeat(TIMES[1:], len(SENSOR_NODES)))
        self.problem = invopt.Problem(model, invopt.PointMisfit(T, readings), parameters)

    def value(self, values):
        self._put(values)
        return self.problem.value()

    def fit(self):
        self._put(START)
        return self.problem.solve(standard_errors=False).objective

    def _put(self, values):
        for parameter, value in zip(self.problem.parameters, values, strict=True):
            parameter.value = value
