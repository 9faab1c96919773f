"""Tests a problem's gradients and Hessians against its values, one parameter at a time.

Along a random direction d, the Taylor remainder J(p + hd) - J(p) - h g . d must fall as h^2, and
as h^3 once the Hessian's term is subtracted too. The rates are only reported. The verdict comes
from comparing the derivatives with finite differences, the direct method and the complex step.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress

from invopt.derivatives.reduced import Reduced
from invopt.derivatives.reduced_model import ReducedModel
from invopt.errors import InputError, SolveError
from invopt.problem import Problem
from invopt.uncertainty.anchor import Anchor, anchored
from invopt.uncertainty.terms import listed
from invopt.verify.complex_step import checked_problem, complex_slopes
from invopt.verify.differences import STEPS, Estimate, Line
from invopt.verify.directions import Perturbation, perturbations, random_direction
from invopt.verify.report import (
    GRADIENT_TESTS,
    HESSIAN_TESTS,
    OBJECTIVE,
    Agreement,
    CheckReport,
    Finding,
)

import numpy as np

_MOST_DIRECT = 20  # entries for which the whole direct gradient is taken
# A slope is compared with its size this far away too, since it vanishes at an optimum.
# A kink is left by the same distance.
_NEARBY = 1e-3
_TOO_UNCERTAIN = 1e-4  # differences with a larger relative uncertainty get a note


def check(problem: Problem, *, tolerance: float = 1e-6, seed: int = 0) -> CheckReport:
    """Test the gradient and Hessian against Taylor's expansion, differences and a complex step.

    The objective and each constraint are tested at the parameters' present values. The parameters
    stay within their bounds, and get their values back. Every rank must call it.

    Args:
        problem: The `Problem` or `Experiments` to test.
        tolerance: The relative error that passes, beyond what round-off explains.
        seed: For the random directions in which the parameters are moved.

    Raises:
        SolveError: If the model has no solution at the present values.

    Example:
        >>> import ufl
        >>> from dolfinx import fem
        >>> rod = invopt.interval(1.0, 10)
        >>> V = fem.functionspace(rod.mesh, ("Lagrange", 1))
        >>> T, v = fem.Function(V), ufl.TestFunction(V)
        >>> k = invopt.Parameter("k", rod.mesh, 1.0)
        >>> F = (k * T.dx(0) * v.dx(0) - 100 * v) * rod.dx
        >>> model = invopt.Steady(F, T, bcs=[invopt.Dirichlet(V, 0, rod.boundary("left"))])
        >>> misfit = invopt.PointMisfit(T, invopt.Measurements([1.0], [12.5]))
        >>> invopt.check(invopt.Problem(model, misfit, [k])).passed
        True
    """
    reduced = checked_problem(problem).reduced
    if not (isinstance(tolerance, int | float) and 0 < tolerance < 1):
        raise InputError(f"The tolerance is a number between 0 and 1, not {tolerance!r}.")
    if not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"The seed is a whole number that is not negative, not {seed!r}.")
    design, rng = reduced.design, np.random.default_rng(seed)
    design.check_start()
    with anchored(reduced) as anchor:
        try:
            tested = _Tests(problem, rng)
            report = _report(tested, tolerance)
            if tested.kinked and not (report.passed and not _uncertain(report.findings)):
                anchor.move(_NEARBY * sum(p.direction for p in tested.perturbations))
                report = _report(_Tests(problem, rng), tolerance)
                report.notes.append(
                    f"The present values lie on a kink in {_listed(tested.kinked)}, where there is "
                    f"no derivative. The check was made a relative step of {_NEARBY:g} away."
                )
        except SolveError as error:
            report = CheckReport(faults=[f"The derivatives cannot be computed. {error}"])
    return report


class _Tests:
    """Runs all the tests at one point, and keeps their findings.

    Gradients and Hessian products are projected on *views*: the perturbations' directions, and a
    last one in all parameters. Arrays run over the functions, the perturbations and the views.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._reduced: Reduced = problem.reduced
        reduced, design = self._reduced, self._reduced.design
        self._functions = [OBJECTIVE, *(limit.name for limit in problem.limits)]
        self._weights = np.array([problem.weights, *(limit.weights for limit in problem.limits)])
        self._anchor, self.perturbations = Anchor(reduced), perturbations(design, rng, STEPS[0])
        self._views = [*(p.direction for p in self.perturbations), random_direction(design, rng)]
        self.notes: list[str] = []
        self.kinked: list[str] = []
        self.sensitive: set[str] = set()

        self._sizes = np.abs(self._weights) @ np.abs(reduced.values())
        self._here = self._sample()
        self._hessian = np.array(
            [
                [self._projected(reduced.hessian_vector(w, v)) for v in self._views]
                for w in self._weights
            ]
        )
        self._slope_scale, self._hessian_scale = _scales(
            self._sizes, self._here[:, 1:], self._hessian
        )
        self._gaps = {"direct": self._direct_gaps()}
        try:
            slopes = self._weights @ complex_slopes(reduced, self._views[:-1]).T
            self._gaps["complex step"] = np.abs(slopes - self._here[:, 1:-1])
        except (InputError, SolveError) as error:
            self.notes.append(f"The complex step was left out. {error}")
        along = [self._along(perturbation) for perturbation in self.perturbations]
        self.findings = [
            self._finding(function, index, samples[:, :, function])
            for function in range(len(self._functions))
            for index, samples in enumerate(along)
        ]

    def _projected(self, derivative: np.ndarray) -> list[float]:
        return [self._reduced.design.dot(derivative, view) for view in self._views]

    def _sample(self) -> np.ndarray:
        """For each function its value, and then its slope along each view."""
        reduced = self._reduced
        return np.array(
            [[w @ reduced.values(), *self._projected(reduced.gradient(w))] for w in self._weights]
        )

    def _along(self, perturbation: Perturbation) -> np.ndarray:
        samples = np.full((len(STEPS), 2, *self._here.shape), np.nan)
        for row, step in enumerate(STEPS):
            for column, multiple in enumerate(perturbation.multiples):
                self._anchor.move(multiple * step * perturbation.direction)
                with suppress(SolveError):
                    samples[row, column] = self._sample()
        return samples

    def _direct_gaps(self) -> np.ndarray:
        reduced, design = self._reduced, self._reduced.design
        if design.size > _MOST_DIRECT:
            slopes = self._weights @ reduced.by_term(self._views[:-1], ReducedModel.slopes).T
            return np.abs(slopes - self._here[:, 1:-1])
        gaps = (reduced.gradient(w, "direct") - reduced.gradient(w) for w in self._weights)
        return np.array(
            [[design.dot(abs(g), abs(p.direction)) for p in self.perturbations] for g in gaps]
        )

    def _finding(self, function: int, index: int, samples: np.ndarray) -> Finding:
        perturbation, here, hessian = (
            self.perturbations[index],
            self._here[function],
            self._hessian[function],
        )
        sizes = [self._sizes[function], *np.abs(here[1:])]
        line, *slope_lines = lines = [
            Line(here[k], samples[:, :, k], perturbation.multiples, size)
            for k, size in enumerate(sizes)
        ]
        if any(each.has_kink() for each in lines):
            self.kinked.append(perturbation.name)
        if not line.is_flat:
            self.sensitive.add(perturbation.name)
        slope, scale = here[1 + index], self._slope_scale[function, index]
        row, scales = hessian[index], self._hessian_scale[function, index]
        by_view = list(zip(slope_lines, row, scales, strict=True))
        agreements = [_agreement(v.confirmed_slopes(), h, s) for v, h, s in by_view]
        # The error that its doubt explains least, or else the one along the perturbation itself.
        worst = max([agreements[index], *agreements], key=lambda a: max(a.error - a.doubt, 0.0))
        round_off = float(line.noise / scale)  # all that is left of a slope that is in truth zero
        tests = {
            "gradient": _agreement(line.confirmed_slopes(), slope, scale),
            **{
                name: Agreement(float(gap[function, index] / scale), round_off)
                for name, gap in self._gaps.items()
            },
            "Hessian": worst,
            "symmetry": Agreement(float(np.max(np.abs(row - hessian[:, index]) / scales))),
        }
        # At an optimum, a gradient that is wrong by a factor shows nowhere else.
        if gaps := line.confirmed_gaps(slope_lines[index]):
            tests["nearby"] = _agreement(gaps, 0.0, scales[index])
        change = scale + abs(row[index])
        curves = {
            "gradient error": np.abs(line.slopes - slope) / scale,
            "Hessian error": np.max([np.abs(v.slopes - h) / s for v, h, s in by_view], axis=0),
            "gradient remainder": line.remainders(slope) / change,
            "Hessian remainder": line.remainders(slope, row[index]) / change,
        }
        rates = line.rate(slope), line.rate(slope, row[index])
        return Finding(self._functions[function], perturbation.name, *rates, tests, curves)


def _scales(
    values: np.ndarray, slopes: np.ndarray, hessian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the errors in the slopes and in the Hessian's entries are relative to."""

    def own(derivative: np.ndarray, lower_order: np.ndarray) -> np.ndarray:
        # One that vanishes, as a linear constraint's Hessian does, has no size of its own.
        return np.where(derivative <= 1e-15 * lower_order, 1e-6 * lower_order, derivative)

    values, slopes, hessian = values[:, None], np.abs(slopes), np.abs(hessian)
    diagonal, least = np.diagonal(hessian, axis1=1, axis2=2), 1e-9 * values + 1e-300
    beside = _NEARBY * np.sqrt(diagonal[:, :, None]) * np.sqrt(diagonal[:, None, :])
    steepest = slopes.max(axis=1)[:, None, None]
    return (
        own(slopes, values) + _NEARBY * diagonal + least,
        own(hessian, steepest) + beside + least[:, None],
    )


def _agreement(estimates: list[Estimate], claimed: float, least_scale: float) -> Agreement:
    """Compare a claimed derivative with the nearest of its estimates."""
    value, doubt = min(estimates, key=lambda estimate: abs(estimate.value - claimed))
    scale = max(least_scale, abs(value), abs(claimed))
    return Agreement(float(abs(value - claimed) / scale), float(doubt / scale))


def _report(tested: _Tests, tolerance: float) -> CheckReport:
    report = CheckReport(tested.findings, notes=tested.notes)
    # A wrong gradient spoils the Hessian's tests in every parameter, so it is blamed alone.
    for tests in (GRADIENT_TESTS, HESSIAN_TESTS):
        for finding in tested.findings:
            failed = [
                t for t in tests if t in finding.tests and not finding.tests[t].holds(tolerance)
            ]
            if failed:
                report.faults.append(_fault(finding, tests[0], failed))
                report.at_fault = list(dict.fromkeys([*report.at_fault, finding.parameter]))
        if report.faults:
            break
    uncertain = _uncertain(tested.findings)
    if uncertain:
        report.notes.append(
            f"Round-off leaves the differences in {_listed(uncertain)} uncertain by up to "
            f"{max(uncertain.values()):.0e}, so a smaller fault would not show in them. Their "
            "effect is weak here."
        )
    if insensitive := [
        p.name for p in tested.perturbations if p.name not in {*tested.sensitive, *uncertain}
    ]:
        report.notes.append(
            f"No step in {_listed(insensitive)} changes anything, so only a derivative far from "
            "zero would fail. If a value is nearly zero or held by its bounds, check at another."
        )
    return report


def _fault(finding: Finding, kind: str, failed: Sequence[str]) -> str:
    whose = "the objective" if finding.function == OBJECTIVE else f"'{finding.function}'"
    if np.isnan(finding.tests[kind].error):
        return (
            f"The model has no solution at most steps in '{finding.parameter}', so the {kind} of "
            f"{whose} cannot be tested. Bound the parameter, or check at other values."
        )
    wording = {
        kind: "it is off the finite differences by {:.1e}",
        "nearby": "its change over a step is off that of the values by {:.1e}",
        "direct": "the direct and the adjoint method differ by {:.1e}",
        "complex step": "it is off the complex step by {:.1e}",
        "symmetry": "it is unsymmetric by {:.1e}",
    }
    signs = [wording[test].format(finding.tests[test].error) for test in failed]
    rate, due = (finding.gradient_rate, 2) if kind == "gradient" else (finding.hessian_rate, 3)
    if rate is not None and rate < due - 0.5:
        signs.insert(0, f"the Taylor remainder falls at the rate {rate:.2f} and not {due}")
    hint = " Look at its linear maps' transposes and the solver's tolerances." * (
        "direct" in failed
    )
    return f"The {kind} of {whose} in '{finding.parameter}' is wrong: {'; '.join(signs)}.{hint}"


def _uncertain(findings: list[Finding]) -> dict[str, float]:
    """The parameters whose differences are too uncertain to be of use, and by how much."""
    doubts = [(f.tests[t].doubt, f.parameter) for f in findings for t in ("gradient", "Hessian")]
    return {name: doubt for doubt, name in sorted(d for d in doubts if d[0] > _TOO_UNCERTAIN)}


def _listed(names: Iterable[str]) -> str:
    return listed(f"'{name}'" for name in dict.fromkeys(names))
