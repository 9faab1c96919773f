"""How often 95 % intervals hold the truth: python -m benchmarks.coverage [STUDY[:DRAWS]]...

Each study fits simulated readings again and again, with new noise from the seeds 0, 1, 2 and so on.
An interval is the estimate plus or minus 1.96 errors. The width is the error bar over the actual
error, as a root mean square, so 1 is right, and more is needlessly wide.
"""

import runpy
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import invopt
from invopt import physics

import numpy as np
import ufl
from dolfinx import fem
from scipy.signal import lfilter

PROBLEMS = Path(__file__).parents[1] / "problems"
RULES = ("discrepancy", "evidence")


def script(name):
    return runpy.run_path(str(PROBLEMS / name))


def flat(named):
    return np.hstack(list(named.values()))


def solved(problem, start):
    for parameter, value in zip(problem.parameters, start, strict=True):
        parameter.value = value
    return problem.solve()


def drift(draws):
    """A body cools from 370 K at the rate 0.01 / s. One sensor reads it 200 times, to 0.5 K."""
    mesh, times = physics.point(), np.linspace(1.5, 300, 200)
    V = fem.functionspace(mesh, ("DG", 0))
    T, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    h, hot = invopt.Parameter("h", mesh, 0.02, scale="log"), invopt.Parameter("hot", mesh, 350.0)
    F = (rate + h * (T - 293)) * v * ufl.dx(mesh)
    model = invopt.Transient(F, T, rate, times=[0, *times], initial=hot, scheme="crank-nicolson")
    exact, truth = 293 + 77 * np.exp(-0.01 * times), [0.01, 370]

    def fits(label, count, correlation, share=1.0, **stated):
        data = invopt.Measurements([0.5], exact, times=times, sigma=0.5)[:: 200 // count]
        problem, clean = (
            invopt.Problem(model, invopt.PointMisfit(T, data, **stated), [h, hot]),
            data.values.copy(),
        )
        for seed in range(draws):
            generator = np.random.default_rng(seed)
            white = generator.normal(0, 0.5, count + 200)
            noise = lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white)[200:]
            own = generator.normal(0, 0.5 * (1 - share) ** 0.5, count)
            data.values[:] = clean + share**0.5 * noise + own
            result = solved(problem, [0.02, 350])
            off = flat(result.parameters) - truth
            if (count, correlation, stated) == (200, 0.85, {}):
                yield (
                    f"{label}, `independent_errors`",
                    off,
                    flat(result.uncertainty.independent_errors),
                )
            yield label, off, flat(result.standard_errors)

    yield from fits("Independent noise", 200, 0.0)
    yield from fits("Drift of 0.85", 200, 0.85)
    yield from fits(
        "Drift of 0.85, `correlation_time` stated", 200, 0.85, correlation_time=-1.5 / np.log(0.85)
    )
    yield from fits("Drift of 0.85, 50 readings", 50, 0.85)
    yield from fits("Drift of 0.98", 200, 0.98)
    yield from fits("Drift of 0.95 in a tenth of the variance", 200, 0.95, share=0.1)


def steps(draws):
    """The stiffnesses and dampings of a frame, whose record is made with 20 steps to a sample."""
    frame = script("laboratory/shear_frame.py")
    record, truth = frame["simulated_record"](0.0), flat(frame["TRUE"])
    for count in (1, 8):
        unknowns = [
            invopt.Parameter(n, physics.point(), v, scale="log") for n, v in frame["TRUE"].items()
        ]
        model, floors, dx = frame["shaken_frame"](*unknowns, record["Ground"], count)
        times, exact = record["Ground"][0], [record[name][1] for name in frame["FLOORS"]]
        misfits = [invopt.IntegralMisfit(f * dx, exact[0], times=times, sigma=0.02) for f in floors]
        problem, warned = invopt.Problem(model, sum(misfits), unknowns), 0
        for seed in range(draws):
            noisy = np.random.default_rng(seed).normal(exact, 0.02)
            for misfit, values in zip(misfits, noisy, strict=True):
                misfit.measurements.values[:] = values
            result = solved(problem, frame["TRUE"].values())
            warned += "time step" in str(result.uncertainty)
            yield (
                f"Frame, {count} steps to a sample",
                flat(result.parameters) - truth,
                flat(result.standard_errors),
            )
        print(f"With {count} steps to a sample, {warned} of {draws} fits name the time step.")


def redrawn(build, exact, draws, rule):
    """Problems with new noise on the exact readings, at the weight that a rule chooses."""
    problem = build()
    data = problem.reduced.terms[0].measurements
    for seed in range(draws):
        data.values[:] = np.random.default_rng(seed).normal(exact, data.sigma)
        yield problem, invopt.choose_regularisation(problem, rule).result


def flux(draws):
    """Beck's triangular flux at 37 knots. The readings come from the series solution."""
    beck = script("laboratory/triangular_flux.py")
    exact, truth = beck["series_solution"](beck["DEPTH"], np.arange(1.0, 73)), beck["TRUE"]["flux"]
    for rule in RULES:
        for _, result in redrawn(beck["build"], exact, draws, rule):
            off, errors = result.parameters["flux"] - truth, result.standard_errors["flux"]
            yield f"Beck's flux, {rule}: all knots", off, errors
            yield f"Beck's flux, {rule}: the peak", off[[truth.argmax()]], errors[[truth.argmax()]]


def field(draws):
    """The tutorial's conductivity at every node, from 184 readings."""
    plate = script("heat/conductivity_field.py")
    exact = plate["build"](noise=0.0).reduced.terms[0].measurements.values
    cases = [(f"`smoothness`, {rule}", plate["build"], rule) for rule in RULES]
    for label, build, rule in [*cases, ("`matern`, evidence", plate_with_matern, "evidence")]:
        for problem, _ in redrawn(build, exact, draws, rule):
            (k,) = problem.parameters
            truth = plate["true_conductivity"](k.function_space.tabulate_dof_coordinates().T)
            off, errors = k.value - truth, invopt.laplace(problem).standard_deviations["k"]
            yield f"Field, {label}", off, errors
            yield f"Field, {label}: the flaw", off[truth < 7], errors[truth < 7]


def plate_with_matern():
    given = script("heat/conductivity_field.py")["build"]()
    (k,), misfit = given.parameters, given.reduced.terms[0]
    prior = invopt.matern(ufl.ln(k), deviation=0.3, length=0.5, mean=np.log(10))
    return invopt.Problem(given.model, misfit + prior, [k])


def random_field(draws):
    """The same plate, with a conductivity that is drawn from the prior anew each time.

    The prior is then right by construction, so a width other than 1 would be a fault of the method.
    """
    problem = plate_with_matern()
    (k,), (misfit, prior) = problem.parameters, problem.reduced.terms
    no_data = invopt.PointMisfit(k, invopt.Measurements([(1.0, 0.5)], [10.0], sigma=1e6))
    truths = invopt.laplace(invopt.Problem(None, no_data + prior, [k])).samples(draws)
    data = misfit.measurements
    for seed, truth in enumerate(drawn["k"] for drawn in truths):
        k.value = truth
        exact = problem.reduced.comparisons()[0].simulated
        data.values[:], k.value = np.random.default_rng(seed).normal(exact, data.sigma), 10.0
        invopt.choose_regularisation(problem, "evidence")
        errors = invopt.laplace(problem).standard_deviations["k"]
        yield "Field from the prior, evidence", k.value - truth, errors


STUDIES = {drift: 200, steps: 30, flux: 20, field: 20, random_field: 10}  # with their usual draws


def main(*wanted):
    warnings.filterwarnings("ignore", "No file was given")
    print("| Case | Draws | Covered | Width |\n|---|---|---|---|")
    studies = {study.__name__: study for study in STUDIES}
    for name, _, count in (word.partition(":") for word in wanted or studies):
        study, found = studies[name], defaultdict(list)
        for label, off, errors in study(int(count or STUDIES[study])):
            found[label].append((off, errors))
        for label, pairs in found.items():
            off, errors = np.swapaxes(pairs, 0, 1)
            covered, sizes = np.mean(abs(off) < 1.96 * errors), np.mean(errors**2, axis=0)
            width = np.mean(off**2 / sizes) ** -0.5
            print(f"| {label} | {len(off)} | {100 * covered:.0f} % | {width:.2f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
