"""Fits whose minimum lies on a kink, where a reading starts to yield. All data are simulated."""

from functools import partial

from benchmarks.optimiser.case import Case, reaches
from benchmarks.optimiser.formulas import Formulas, exp, number, smaller

import numpy as np


def brittle(seed, Y, D, rows=60):
    """Voce's and linear hardening, fitted to a specimen that never yields. They chase the noise of
    the last rows, along a curved valley in which K and S D stand in for each other."""
    strain = np.linspace(0, 0.0048, rows)
    stress = 7e4 * strain + np.random.default_rng(seed).normal(0, 0.5, rows)

    def residuals(*jets):
        yields = 1.0 * (jets[0].value * strain > jets[1].value)

        def newton(plastic, exp, E, Y, K, S, D):
            rest = S * exp(-D * plastic)
            excess = E * (strain - plastic) - Y - K * plastic - (S - rest)
            return plastic + yields * excess / (E + K + D * rest)

        plastic = np.zeros(rows)
        for _ in range(30):
            before, plastic = plastic, newton(plastic, np.exp, *(jet.value for jet in jets))
            if abs(plastic - before).max() <= 1e-9 * plastic.max():
                break
        # From the root, two more steps carry the first and the second derivatives.
        plastic = newton(newton(plastic, exp, *jets), exp, *jets)
        return [jets[0] * (strain - plastic) - stress]

    starts = [number("E", 71900, 700, 7e6, "log"), number("Y", Y, 0.03, None, "log")]
    starts += [number("K", 3500, 0), number("S", 16.8, 0), number("D", D, 0.2, 2e5, "log")]
    return Formulas(starts, residuals)


def bilinear(seed):
    """Linear hardening with a bound that holds on the kink."""
    strain = np.linspace(0, 1, 30)
    stress = np.minimum(10 * strain, 2 + strain) + np.random.default_rng(seed).normal(0, 0.5, 30)
    starts = [number("E", 7, 0), number("Y", 1.5, 0, 2), number("K", 0.3, 0)]
    return Formulas(starts, lambda E, Y, K: [smaller(E * strain, Y + K * strain) - stress])


def _solved(build, **options):
    return build().solve(**options)


# The noise leaves many local minima, within a few per cent of these.
PROBLEMS = {
    "brittle 0": (partial(brittle, 0, 302, 6264), 5.5961),
    "brittle 1": (partial(brittle, 1, 168, 41000), 5.5605),
    "brittle 6": (partial(brittle, 6, 302, 209), 7.2861),
    "brittle 15": (partial(brittle, 15, 302, 41000), 7.3404),
    "brittle 19": (partial(brittle, 19, 302, 41000), 6.0813),
    "bilinear, on a bound": (partial(bilinear, 3), 4.151),
}
CASES = {name: Case(partial(_solved, b), reaches(low, 0.05)) for name, (b, low) in PROBLEMS.items()}
