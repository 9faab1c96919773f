"""Fits one material to several uniaxial tests, by least squares on the stress.

A material point is driven through the measured strains. The misfit has a kink wherever a row turns
plastic, and may have several minima. So a few starts are tried briefly, and the best is refined.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import reduce
from operator import add
from typing import Any, Literal

from invopt import physics
from invopt.calibration.curves import Curve, read_curves
from invopt.calibration.law import Law, yield_stress
from invopt.calibration.result import Calibration
from invopt.calibration.sources import File
from invopt.data import Measurements
from invopt.errors import InputError, NotConvergedError, SolveError
from invopt.objectives import PointMisfit
from invopt.optimize.result import Result
from invopt.parameters import Parameter
from invopt.problem import Problem

import numpy as np

type Each[T] = T | Sequence[T | None] | None

# A trial of a start only has to show which minimum it leads to, so it gets few rows and iterations.
_ROWS_FOR_SEARCH, _ITERATIONS_FOR_SEARCH = 800, 40
_GAIN_BY_CHANCE = 5.0  # noise gives four parameters a larger F in one long record of a thousand


def calibrate(
    files: File | Sequence[File],
    *,
    hardening: str = "voce+linear",
    backstresses: int = 0,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    true_stress: bool = False,
    max_strain: Each[float] = None,
    strain: Each[str] = None,
    stress: Each[str] = None,
    strain_unit: Each[str] = None,
    stress_unit: Each[str] = None,
    force: Each[str] = None,
    force_unit: Each[str] = None,
    area: Each[float | str] = None,
    extension: Each[str] = None,
    gauge_length: Each[float | str] = None,
    compression: Each[bool] = None,
    raw: bool = False,
) -> Calibration:
    """Fit one elastic-plastic material to uniaxial tests, by least squares on the stress.

    Each curve is first corrected as a test engineer would correct it: for slack, a toe or a
    preload, the machine's compliance, noise in the strain, and the rows after the greatest load.
    The result's `curves[i].notices` say what was done. The options from `max_strain` to
    `compression` take one value for all files, or a list with one for each.
    Under MPI every rank does the whole fit.

    Args:
        files: Paths, or the results of `read_table` for files that need its options.
        hardening: "none", or any of "voce", "linear" and "swift" joined by "+". With "plateau"
            among them, hardening begins only at the plastic strain L.
        backstresses: How many Armstrong-Frederick back stresses, with C1, g1, C2 and so on.
        fix: Values to hold, by name. Stresses and moduli are always in MPa. With E held,
            the machine's compliance is removed from a crosshead's travel.
        start: Values to start from. The others are guessed.
        true_stress: Convert engineering stress and strain to true ones.
        max_strain: Keep the rows before the first whose strain, as a corrected ratio and before
            any conversion, exceeds this. Without it, a test ends at its greatest load.
        strain, stress, force, extension: The names of these columns. By default they are found
            by their usual names and units.
        strain_unit, stress_unit, force_unit: For a file that states none, such as "%", "ksi"
            or "kN".
        area: Take the stress as the force over this: mm^2, or a text such as "0.049 in2".
        gauge_length: Take the strain as the extension over this: a text such as "50 mm", or a
            number in that column's unit. Like `area`, it is taken from a file that states it.
        compression: Whether the test is one of compression, whatever the signs in the file. By
            default it is if the stress is negative, or if the file's names say so.
        raw: Fit the rows as they are, with none of the corrections.

    Raises:
        NotConvergedError: Its `result` is the `Calibration` so far.

    Example:
        >>> import numpy as np
        >>> strain = np.linspace(0, 0.01, 41)  # a simulated test
        >>> rows = np.c_[strain, np.minimum(200000 * strain, 297 + 2000 * strain)]
        >>> header = "Strain (mm/mm),Stress (MPa)"
        >>> np.savetxt("test.csv", rows, delimiter=",", header=header, comments="")
        >>> found = invopt.calibrate("test.csv", hardening="linear")
        >>> round(found.parameters["E"]), round(found.parameters["Y"])
        (200000, 300)
    """
    law = Law(hardening, backstresses, fix, start)
    options: dict[str, Any] = {"strain": strain, "stress": stress, "force": force, "area": area}
    options |= {"strain_unit": strain_unit, "stress_unit": stress_unit, "force_unit": force_unit}
    options |= {"max_strain": max_strain, "extension": extension, "gauge_length": gauge_length}
    options |= {"compression": compression}
    curves = read_curves(
        files,
        options,
        true=true_stress,
        modulus=law.modulus,
        is_modulus_known="E" in law.fixed,
        raw=raw,
    )
    return fit(curves, law)


def fit(curves: Sequence[Curve], law: Law) -> Calibration:
    """Fit the law to curves that are already read and corrected."""
    rows = sum(len(curve.strain) for curve in curves)
    if rows < len(law.free):
        raise InputError(f"{rows} rows cannot determine {len(law.free)} parameters. Fix some.")
    problem = _problem(curves, law)
    result = _solved(problem, _best_start(curves, law, problem), is_trial=False)
    if elastic := _elastic_start(curves, law, result.objective):
        result = _solved(problem, elastic, is_trial=False)
    found = Calibration(
        **{field.name: getattr(result, field.name) for field in fields(result)},
        curves=[
            replace(curve, fitted=comparison.simulated)
            for curve, comparison in zip(curves, problem.reduced.comparisons(), strict=True)
            if comparison
        ],
        equations=str(law),
        fixed=law.fixed,
        units=law.units,
        problem=problem,
    )
    found.parameters = {name: (result.parameters | law.fixed)[name] for name in law.names}
    if not found.converged:
        raise NotConvergedError(
            f"The fit did not converge: {found.reason}. Try fewer parameters, fix some, or start "
            "from other values.",
            found,
        )
    return found


def _problem(curves: Sequence[Curve], law: Law) -> Problem:
    mesh = physics.point()
    parameters = {name: Parameter(name, mesh, value) for name, value in law.fixed.items()}
    for name, bounds in law.bounds(curves).items():
        scale: Literal["linear", "log"] = "log" if law.is_logarithmic(name) else "linear"
        parameters[name] = Parameter(name, mesh, 1.0, bounds=bounds, scale=scale)
    ends = np.cumsum([len(curve.strain) for curve in curves])[:-1]
    strains = np.concatenate([curve.strain for curve in curves])
    point = physics.MaterialPoint(mesh, law.material(parameters), strains, restarts=ends.tolist())
    misfits = [
        PointMisfit(
            point.stress[0, 0],
            Measurements([0.5], curve.stress, times=times, name=curve.name, unit="MPa"),
        )
        for curve, times in zip(curves, np.split(point.row_times, ends), strict=True)
    ]
    return Problem(point, reduce(add, misfits), [parameters[name] for name in law.free])


def _best_start(curves: Sequence[Curve], law: Law, problem: Problem) -> Mapping[str, float]:
    """The misfit has several minima, so each guess is tried, on fewer rows if there are many."""
    guesses, trials = law.guesses(curves), []
    if len(guesses) == 1:
        return guesses[0]
    stride = 2 * sum(len(curve.strain) for curve in curves) // _ROWS_FOR_SEARCH
    if thins := stride >= 4:
        problem = _problem([_thinned(curve, stride) for curve in curves], law)
    for guess in guesses:
        with suppress(SolveError):
            trials.append(_solved(problem, guess, is_trial=True))
    if not trials:
        return guesses[0]
    best = min(trials, key=lambda trial: trial.objective)
    # A short fit is repeated from its guess, so that the result holds its whole history.
    return best.parameters if thins else best.start


def _elastic_start(curves: Sequence[Curve], law: Law, misfit: float) -> dict[str, float] | None:
    """A material that never yields, if yielding explains no more than noise does (an F test).

    The hardening of a brittle specimen would otherwise chase the scatter of its last few rows.
    """
    strain, stress = (np.concatenate([getattr(c, n) for c in curves]) for n in ("strain", "stress"))
    strength, spare = "A" if "A" in law.names else "Y", len(strain) - len(law.free)
    if not {"E", strength} <= set(law.free) or spare < len(law.free):
        return None
    modulus = float(strain @ stress / (strain @ strain))
    gain = np.sum((stress - modulus * strain) ** 2) / 2 - misfit
    if gain / (len(law.free) - 1) > _GAIN_BY_CHANCE * misfit / spare:
        return None
    start = law.guesses(curves)[0] | {"E": modulus}
    first_yield = yield_stress(start | law.fixed, np.zeros(1)).item()
    return start | {strength: start[strength] * 2 * abs(stress).max() / first_yield}


def _solved(problem: Problem, start: Mapping[str, float], *, is_trial: bool) -> Result:
    for parameter in problem.parameters:
        parameter.value = np.clip(start[parameter.name], *parameter.bounds)
    most = _ITERATIONS_FOR_SEARCH if is_trial else None
    try:
        return problem.solve(max_iterations=most, standard_errors=not is_trial)
    except NotConvergedError as error:
        return error.result


def _thinned(curve: Curve, stride: int) -> Curve:
    """The least and greatest strain of each few rows, so that no reversal is lost."""
    count = len(curve.strain)
    stride = max(min(stride, count // 20), 1)
    blocks = np.pad(curve.strain, (0, -count % stride), "edge").reshape(-1, stride)
    starts = np.arange(0, count, stride)
    rows = np.union1d(starts + blocks.argmin(1), starts + blocks.argmax(1))
    return replace(curve, strain=curve.strain[rows], stress=curve.stress[rows])
