"""The outcome of a check, as text and as a plot."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from invopt.verify.differences import STEPS
from invopt.verify.text import number, table

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OBJECTIVE = "objective"
GRADIENT_TESTS = ("gradient", "nearby", "direct", "complex step")
HESSIAN_TESTS = ("Hessian", "symmetry")


@dataclass(frozen=True)
class Agreement:
    """How well a derivative agrees with an independent value for it.

    Attributes:
        error: Their relative difference.
        doubt: The relative uncertainty of the independent value.
    """

    error: float
    doubt: float = 0.0

    def holds(self, tolerance: float) -> bool:
        return self.error <= tolerance + self.doubt


@dataclass(frozen=True)
class Finding:
    """The tests of the objective or of one constraint, along a direction in one parameter.

    Attributes:
        gradient_rate: Of the Taylor remainder, which should be 2. None if that is round-off.
        hessian_rate: The same with the second-order term, which should be 3.
        tests: By name: "gradient" and "Hessian" against differences, "direct" and "complex step"
            against the adjoint gradient, its change against the values "nearby", and the
            Hessian's "symmetry".
        curves: By name, a value for each step: the relative "gradient error" and "Hessian error"
            of the differences, and the "gradient remainder" and "Hessian remainder" of Taylor.
    """

    function: str
    parameter: str
    gradient_rate: float | None
    hessian_rate: float | None
    tests: dict[str, Agreement]
    curves: dict[str, np.ndarray] = field(repr=False)

    @property
    def label(self) -> str:
        return self.parameter + ("" if self.function == OBJECTIVE else f" in {self.function}")


@dataclass
class CheckReport:
    """What `invopt.check` found. `str(report)` gives the tables and the verdict.

    Attributes:
        faults: A sentence for each thing that is wrong.
        at_fault: The names of the parameters whose derivatives are wrong.
        notes: What could not be tested, or was tested in another way.
    """

    findings: list[Finding] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    at_fault: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        """Whether no test failed. The report's own truth value is the same."""
        return not self.faults

    def __bool__(self) -> bool:
        """So that `assert invopt.check(problem)` can fail."""
        return self.passed

    def __str__(self) -> str:
        blocks = []
        if self.findings:
            blocks = [
                self._summary("Gradient", 2, GRADIENT_TESTS),
                self._summary("Hessian", 3, HESSIAN_TESTS),
                *(self._by_step(kind) for kind in ("gradient", "Hessian")),
            ]
        verdict = [f"FAILED: {fault}" for fault in self.faults] or ["PASSED"]
        return "\n\n".join([*blocks, "\n".join([*(f"Note: {n}" for n in self.notes), *verdict])])

    def plot(self) -> "Figure":
        """A Matplotlib figure of the Taylor remainders and of the differences' errors."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 7.5), layout="constrained")
        figure.suptitle(f"Derivative check: {'passed' if self.passed else 'FAILED'}")
        rows, lines = figure.subplots(2, 2, sharex=True), []
        for (taylor, errors), kind, rate in zip(rows, ("gradient", "Hessian"), (2, 3), strict=True):
            taylor.set(title=f"Taylor remainder with the {kind}", ylabel="relative remainder")
            errors.set(title=f"The {kind} against differences", ylabel="relative error")
            for axes, curve in ((taylor, f"{kind} remainder"), (errors, f"{kind} error")):
                axes.set(xscale="log", yscale="log", xlim=(STEPS[-1] / 2, 2 * STEPS[0]))
                axes.grid(alpha=0.3)
                curves = (finding.curves[curve] for finding in self.findings)
                lines = [axes.plot(STEPS, np.where(c > 0, c, np.nan), ".-")[0] for c in curves]
            taylor.plot(STEPS[:4], STEPS[:4] ** rate, "k--", label=f"rate {rate}")
            taylor.legend(loc="upper left")
        for axes in rows[1]:
            axes.set_xlabel("relative step")
        if lines:
            legend = figure.legend(lines, ["."] * len(lines), loc="outside right upper")
            for text, finding in zip(legend.get_texts(), self.findings, strict=True):
                text.set(text=finding.label, parse_math=False)  # a name is never a formula
        return figure

    def _summary(self, title: str, expected: int, tests: tuple[str, ...]) -> str:
        rows = []
        for finding in self.findings:
            rate = finding.gradient_rate if expected == 2 else finding.hessian_rate
            errors = (finding.tests[t].error if t in finding.tests else None for t in tests)
            shown = "round-off" if rate is None else f"{rate:.2f}"
            rows.append([finding.label, shown, *map(number, errors)])
        return table([title, f"Taylor rate ({expected})", "differences", *tests[1:]], rows)

    def _by_step(self, kind: str) -> str:
        rows = [[f.label, *map(number, f.curves[f"{kind} error"])] for f in self.findings]
        heading = f"Relative error of the {kind} against differences\n"
        return heading + table(["step", *(f"{step:.0e}" for step in STEPS)], rows)
