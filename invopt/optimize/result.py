"""What a solve returns."""

import html
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from operator import getitem
from typing import Any, Literal

import numpy as np

type Grade = Literal["good", "undecided", "doubtful", "poor"]

GRADES: tuple[Grade, ...] = ("good", "undecided", "doubtful", "poor")
_LONGEST_LISTED = 12
_MOST_KNOTS_LISTED = 200


class Summarised:
    """A result that a notebook shows as its `str()`."""

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(str(self))}</pre>'


@dataclass(frozen=True)
class Iteration:
    """One accepted iterate. Iteration 0 is the start.

    Attributes:
        iteration: Its number.
        objective: The value of the objective.
        gradient_norm: The largest entry of the gradient in the scaled variables, leaving out
            entries at an active bound. With constraints it is the gradient of the Lagrangian.
            It is NaN for a method that takes no gradient.
        step: The largest change of a scaled variable since the last record.
        constraint_violation: The most by which a constraint is broken, in its own units.
        solves: The sweeps of the model since the solve began, of all kinds together.
        seconds: The time since the solve began.
        parameters: The values of the parameters that are not fields.
    """

    iteration: int
    objective: float
    gradient_norm: float
    step: float
    constraint_violation: float
    solves: int
    seconds: float
    parameters: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Abscissa:
    """What a curve is drawn against, such as the time or the strain: one value for each row.

    Attributes:
        name: The quantity, such as "time".
        values: Its value in each row.
        unit: Its unit, or "" if that is not known.
    """

    name: str
    values: np.ndarray
    unit: str = ""

    @property
    def label(self) -> str:
        """The name with the unit, for an axis or a column."""
        return f"{self.name} [{self.unit}]" if self.unit else self.name


@dataclass(frozen=True)
class Residuals:
    """How far the simulated values of one misfit lie from the measured ones.

    Attributes:
        name: What was measured.
        unit: The unit of the data, or "" if that is not known.
        count: The number of values.
        rms: The root mean square of simulated minus measured, in the unit of the data.
        largest: The largest of these differences.
        spread: The standard deviation of the measured values, or None for fewer than three.
        over_sigma: The root mean square of residual / sigma, or None without a sigma.
    """

    name: str
    unit: str
    count: int
    rms: float
    largest: float
    spread: float | None
    over_sigma: float | None


@dataclass(frozen=True)
class Verdict(Summarised):
    """Whether the model explains the data. `str()` gives it in words.

    Attributes:
        grade: "good" if it does, "poor" if it does not, "doubtful" if something is amiss, and
            "undecided" if the data cannot tell.
        headline: The verdict in one sentence.
        reasons: The evidence, and the likely causes of a bad fit.
        residuals: Their sizes, for each misfit.
    """

    grade: Grade
    headline: str
    reasons: list[str]
    residuals: list[Residuals]

    def __str__(self) -> str:
        return "\n  ".join(_one_line(text) for text in (self.headline, *self.reasons))

    def table(self) -> list[list[str]]:
        """The residuals as rows of text, after a header."""
        header = ["Measured", "Values", "RMS residual", "Largest", "Spread of data", "RMS / sigma"]
        rows = []
        for one in self.residuals:
            sizes = [
                "" if size is None else f"{size:.4g} {one.unit}".rstrip()
                for size in (one.rms, one.largest, one.spread)
            ]
            ratio = "" if one.over_sigma is None else f"{one.over_sigma:.4g}"
            rows.append([one.name, f"{one.count:,}", *sizes, ratio])
        return [header, *rows]


class Later:
    """A value that is worked out only if someone asks for it, or pickles it."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self.value = cache(work)

    def __reduce__(self) -> tuple:
        return getitem, ([self.value()], 0)


class _OnDemand:
    """A field that may be given a `Later`, and is None by default."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, owner: object, _: type) -> Any:
        held = None if owner is None else vars(owner)[self._name]
        return held.value() if isinstance(held, Later) else held

    def __set__(self, owner: object, value: Any) -> None:
        vars(owner)[self._name] = value


@dataclass(kw_only=True)
class Result(Summarised):
    """The outcome of a solve. `str(result)` is a summary.

    Attributes:
        parameters: The final values by name, each shaped like the parameter's `.value`.
        start: The starting values, in the same form.
        objective: The final value of the objective.
        converged: Whether the optimiser reached a minimum. Only the result in a
            `NotConvergedError` has False. Whether the fit is good is for `verdict` to say.
        reason: Why the optimiser stopped, in words.
        method: The optimiser's name, such as "auto".
        iterations: The number of accepted steps.
        history: An `Iteration` for the start and for each accepted step.
        counts: The sweeps, linear solves and factorisations of this solve alone.
        constraints: The final value of each constrained term.
        multipliers: For each constraint, the rate at which the optimal objective falls as its
            limit is raised: positive at an upper limit, negative at a lower one and zero where
            neither is reached. So grad J + sum(multiplier * grad constraint) = 0.
        standard_errors: The standard deviation of each fitted value by name, in its own unit. It
            is empty if no error bars were asked for, or if none could be given.
        uncertainty: The correlations and the notes that go with the standard errors, or None.
        verdict: Whether the model explains the data, or None if the objective holds no misfit.
        knots: For each parameter that is a `piecewise_linear` curve or history, the `name`,
            `values` and `unit` of its times, temperatures or the like.
    """

    parameters: dict[str, Any]
    start: dict[str, Any]
    objective: float
    converged: bool
    reason: str
    method: str
    iterations: int
    history: list[Iteration] = field(repr=False)
    counts: dict[str, int]
    constraints: dict[str, float] = field(default_factory=dict)
    multipliers: dict[str, float] = field(default_factory=dict)
    standard_errors: dict[str, Any] = field(default_factory=dict)
    uncertainty: object | None = None
    verdict: Verdict | None = _OnDemand()  # type: ignore[assignment]
    knots: dict[str, Abscissa] = field(default_factory=dict, repr=False)
    # A rank holds only its part of a field, so the range over all ranks is kept for the summary.
    _field_ranges: dict[str, tuple[int, float, float]] = field(default_factory=dict, repr=False)
    _units: dict[str, str] = field(default_factory=dict, repr=False)
    # After a search for the weight, the history does not begin at `start`.
    _start_objective: float | None = field(default=None, repr=False)

    def __copy__(self) -> "Result":
        """A copy keeps the meshes and problems that the pickle of a subclass leaves out."""
        return replace(self)

    def __str__(self) -> str:
        outcome = "Converged" if self.converged else "Not converged"
        plural = "" if self.iterations == 1 else "s"
        start = self._start_objective
        start = self.history[0].objective if start is None and self.history else start
        first = "" if start is None else f" (from {start:.8g})"
        work = ", ".join(f"{n} {kind.replace('_', ' ')}" for kind, n in self.counts.items() if n)
        verdict = f"{self.verdict}\n" if self.verdict else ""
        blocks = [
            f"{outcome} after {self.iterations} iteration{plural} of {self.method}: {self.reason}\n"
            f"{verdict}"
            f"Objective: {self.objective:.8g}{first}\n"
            f"Work: {work or 'none'}",
            text_table(self._parameter_rows()),
            *self._curve_tables(),
        ]
        if self.constraints:
            rows = [
                [name, f"{value:.8g}", f"{self.multipliers.get(name, np.nan):.6g}"]
                for name, value in self.constraints.items()
            ]
            blocks.append(text_table([["Constraint", "Value", "Multiplier"], *rows]))
        if self.verdict and self.verdict.residuals:
            blocks.append(text_table(self.verdict.table()))
        if self.uncertainty is not None:
            blocks.append(str(self.uncertainty))
        return "\n\n".join(filter(None, blocks))

    def _parameter_rows(self) -> list[list[str]]:
        rows = [["Parameter", "Value", "Start", "Standard error", "Unit"]]
        for name, value in self.parameters.items():
            values, unit = np.asarray(value), self._units.get(name, "")
            if name in self.knots and name not in self._field_ranges:
                continue
            if name in self._field_ranges or values.size > _LONGEST_LISTED:
                span = self._field_ranges.get(name) or (values.size, values.min(), values.max())
                rows.append([name, "{} values, {:.6g} to {:.6g}".format(*span), "", "", unit])
                continue
            for index in np.ndindex(values.shape):
                cells = _cells(*(float(column[index]) for column in self._columns(name)))
                rows.append([f"{name}{list(index) or ''}", *cells, unit])
        return rows

    def _curve_tables(self) -> Iterator[str]:
        for name, axis in self.knots.items():
            count, unit = len(axis.values), self._units.get(name)
            shown = np.unique(np.linspace(0, count - 1, _MOST_KNOTS_LISTED).round()).astype(int)
            rest = f"\nThese are {len(shown)} of the {count} knots." * (count > len(shown))
            for label, *columns in () if name in self._field_ranges else self._components(name):
                header = [axis.label, f"{label} [{unit}]" if unit else label]
                rows = [[f"{axis.values[i]:.8g}", *_cells(*(c[i] for c in columns))] for i in shown]
                yield text_table([[*header, "Start", "Standard error"], *rows]) + rest

    def _components(self, name: str) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
        """For each component of a curve: its label, and its values, starts and errors by knot."""
        values, start, errors = self._columns(name)
        for index in np.ndindex(values.shape[1:]):
            label = name + (f"[:, {str(list(index))[1:]}" if index else "")
            yield label, values[:, *index], start[:, *index], errors[:, *index]

    def _columns(self, name: str) -> tuple[np.ndarray, ...]:
        """A parameter's values, starts and standard errors. What is not known is NaN."""
        sources = self.parameters, self.start, self.standard_errors
        return tuple(np.broadcast_arrays(*(source.get(name, np.nan) for source in sources)))


def _cells(value: float, start: float, error: float) -> list[str]:
    styled = (value, ".8g"), (start, ".8g"), (error, ".3g")
    return ["" if np.isnan(number) else format(number, style) for number, style in styled]


def text_table(rows: list[list[str]]) -> str:
    """Aligned text, without the columns that hold only their header."""
    columns = [list(map(_one_line, cells)) for cells in zip(*rows, strict=True) if any(cells[1:])]
    padded = ([cell.ljust(max(map(len, cells))) for cell in cells] for cells in columns)
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _one_line(text: str) -> str:
    """A user's name must not begin a line of its own."""
    return " ".join(text.splitlines())
