"""Says whether a fitted model explains its data, which a converged optimiser does not show.

Each misfit is put to two questions. Are the residuals larger than the noise? Do they follow a
pattern? Sigma gives the noise. Without it, the scatter between neighbouring readings does, and the
spread of the data tells whether what is left matters. The worst misfit decides.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from invopt.errors import SolveError
from invopt.optimize.result import GRADES, Grade, Iteration, Later, Result, Verdict
from invopt.uncertainty.curvature import off_bounds
from invopt.uncertainty.noise import UNLIKELY, exceeds_sigma
from invopt.uncertainty.readings import Readings, readings_of, surveys
from invopt.uncertainty.residuals import Measures
from invopt.uncertainty.slips import bunched_sensors, hidden_offset, likely_slip
from invopt.uncertainty.terms import Fit, listed

import numpy as np

# The RMS residual, as a share of the data's spread:
_EXACT = 1e-6  # the solvers' own error, whose size says nothing
_NEGLIGIBLE = 1e-3  # finer than instruments are calibrated, so it is a match whatever its shape
_FINE = 3e-3  # thinner than a plotted line, so a pattern in it is no cause for alarm
_SMALL = 1e-2  # a coarse mesh or a regulariser leaves this much of data without noise
_CLOSE = 0.05  # on a plot, the model still follows the data
_LARGE = 0.25  # few instruments are so noisy
_SWAMPING = 0.7  # the model accounts for less than half of the data's variance
# The RMS residual, over sigma:
_FAR_BELOW_SIGMA = 0.1
_NEAR_SIGMA, _FAR_ABOVE_SIGMA = 1.2, 1.5  # a stated sigma is seldom better than 20 %
# The correlation of neighbouring residuals:
_SLIGHT, _STRONG = 0.2, 0.5  # the pattern is half as large as the noise, and as large
_FILTERED = 0.8  # more takes a filter of over four readings, and is rather a missed vibration
_SUSPECT = 0.02  # a chance too high for an alarm, and too low for a pass
_MOST_MISFITS_EXPLAINED = 3

_BAD = ("doubtful", "poor")
_DOES_NOT = "The model does not explain the data"
_NOT_NOISE = "the residuals are not noise"


@dataclass(frozen=True)
class _Finding:
    grade: Grade
    headline: str
    reason: str = ""


class Judge:
    """Notes how a problem's misfits stand at the start of a solve, and judges them at its end.

    Neither takes a solve of its own. Every method is collective.
    """

    def __init__(self, problem: Fit) -> None:
        self._problem = problem
        self._at_start: list[np.ndarray] = []

    def watching(self, callback: Callable[[Iteration], object] | None) -> Callable:
        """The callback for the optimiser, which also calls the user's."""

        def watch(record: Iteration) -> None:
            if record.iteration == 0:
                with suppress(SolveError):
                    pairs = zip(surveys(self._problem.reduced), self._problem.weights, strict=True)
                    self._at_start = [own.simulated for own, weight in pairs if own and weight > 0]
            if callback:
                callback(record)

        return watch

    def add_verdict(self, result: Result) -> None:
        """The parameters must hold the result's values.

        The tests wait until the verdict is read, since they can outlast a small model's solves.
        """
        tests = _guarded(partial(self._tests, result))
        result.verdict = tests if isinstance(tests, Verdict) else Later(partial(_guarded, tests))  # type: ignore[assignment]

    def _tests(self, result: Result) -> Callable[[], Verdict | None]:
        reduced, weights = self._problem.reduced, self._problem.weights
        design, readings = reduced.design, readings_of(reduced, weights)
        if self._at_start:
            pairs = zip(readings, self._at_start, strict=True)
            readings = [replace(now, at_start=then) for now, then in pairs]
        is_held = ~off_bounds(reduced)
        unknowns = design.size - design.dot(1.0 * is_held, 1.0 * is_held)
        # A binding constraint, or any other term, pulls the fit away from the data.
        is_pulled = len(weights.nonzero()[0]) > len(readings) or any(result.multipliers.values())
        fitted = getattr(result.uncertainty, "determined_unknowns", None)
        return partial(
            judge,
            readings,
            unknowns=unknowns if fitted is None or is_pulled else fitted,
            is_regularised=is_pulled,
            is_optimum=result.converged,
        )


def _guarded[T](work: Callable[[], T]) -> T | Verdict:
    try:
        return work()
    except Exception as error:  # the optimum is worth more than its verdict
        reason = f"{type(error).__name__}: {error}"
        return Verdict("undecided", "The fit could not be judged.", [reason], [])


def judge(
    readings: Sequence[Readings], *, unknowns: float, is_regularised: bool, is_optimum: bool = True
) -> Verdict | None:
    """The verdict on some misfits, or None if there are none.

    Args:
        unknowns: How many numbers were fitted to them.
        is_regularised: Whether the objective holds more than these misfits.
        is_optimum: False where the parameters are only an iterate, or a first guess.
    """
    misfits = [Measures(one) for one in readings if one.comparison.measured.size]
    if not misfits:
        return None
    count = sum(misfit.count for misfit in misfits)
    # A regularised fit is right to leave residuals as large as the noise, whatever its unknowns.
    spare = count if is_regularised or not is_optimum else max(count - unknowns, 0)
    tests = _Tests(UNLIKELY / len(misfits), spare / count, is_regularised, len(misfits) == 1)
    findings = [tests.of(misfit) for misfit in misfits]
    order = sorted(range(len(misfits)), key=lambda i: (-GRADES.index(findings[i].grade), i))
    worst, reasons = findings[order[0]], list[str]()
    for index in order:
        misfit, finding = misfits[index], findings[index]
        reasons += _slips(misfit, finding.grade)
        if index in order[:_MOST_MISFITS_EXPLAINED] and finding.reason:
            reasons.append(f"{misfit.name}: " * (len(misfits) > 1) + finding.reason)
        reasons += _stray_readings(misfit, finding.grade)
    if len(misfits) > 1:
        worst = _together(worst, misfits, findings, tests)
    if spare < 0.5 and worst.grade != "poor":
        headline = "The fit cannot be tested: it has no more readings than unknowns"
        worst, reasons = _Finding("undecided", headline), []
    reasons += _caveats(worst.grade, count, unknowns, is_regularised)
    headline = worst.headline if is_optimum else f"At these values, t{worst.headline[1:]}"
    return Verdict(worst.grade, f"{headline}.", reasons, [misfit.summary() for misfit in misfits])


@dataclass(frozen=True)
class _Tests:
    """The tests of one misfit.

    Attributes:
        level: The chance of a false alarm in each.
        spare: The share of the readings that the unknowns have not used up.
        is_alone: With other misfits, it is not known from which the unknowns were taken.
    """

    level: float
    spare: float
    is_regularised: bool
    is_alone: bool

    def of(self, misfit: Measures) -> _Finding:
        return self._against_sigma(misfit) if misfit.has_sigma else self._against_data(misfit)

    def _against_sigma(self, misfit: Measures) -> _Finding:
        ratio = misfit.over_sigma
        size = f"{_figure(ratio)} times as large as sigma"
        freedom = misfit.count * (self.spare if self.is_alone and self.spare else 1.0)
        excess = (misfit.squares / freedom) ** 0.5
        if excess > _NEAR_SIGMA and exceeds_sigma(misfit.squares, freedom, self.level):
            if ratio < _NEAR_SIGMA:
                size = f"too large for so many unknowns, at {_figure(ratio)} times sigma"
            if self._has_pattern(misfit):
                headline = f"{_DOES_NOT}: {_NOT_NOISE}, and are {size}"
                return _Finding("poor", headline, _pattern_in_words(misfit))
            reason = "Either the model misses something, or sigma is too small."
            if misfit.would_show_pattern and misfit.share < _SWAMPING:
                reason = "No one pattern accounts for much of them, so sigma may be too small."
            if excess < _FAR_ABOVE_SIGMA:
                headline = f"The model nearly explains the data: the residuals are {size}"
                return _Finding("doubtful", headline, reason)
            return _Finding("poor", f"{_DOES_NOT}: the residuals are {size}", reason)
        is_slight = ratio < _FAR_BELOW_SIGMA or misfit.share < _NEGLIGIBLE
        if not is_slight and self._has_pattern(misfit) and misfit.is_rough is not False:
            headline = f"The model matches the data to within sigma, but {_NOT_NOISE}"
            return _Finding("doubtful", headline, _pattern_in_words(misfit))
        if ratio < _FAR_BELOW_SIGMA:
            return _Finding(
                "good", "The model explains the data: the residuals are far below sigma"
            )
        return _Finding(
            "good", f"The model explains the data: the residuals are {_figure(ratio)} times sigma"
        )

    def _against_data(self, misfit: Measures) -> _Finding:
        if not misfit.spread and misfit.rms:
            headline = "The fit cannot be tested: the data are all zero, and have no sigma"
            return _Finding("undecided", headline)
        # The fewer readings are spare, the more a close fit is owed to the unknowns alone.
        share, size = misfit.share / (self.spare or 1.0) ** 0.5, _share_in_words(misfit)
        if share < _EXACT:
            return _Finding("good", "The model explains the data: the residuals are negligible")
        if share < _NEGLIGIBLE:
            return _Finding("good", f"The model explains the data: the residuals are only {size}")
        if self._has_pattern(misfit):
            return self._with_pattern(misfit)
        if _is_worse_than_mean(misfit, self.level):
            return _Finding("poor", f"{_DOES_NOT}: the residuals are {size}")
        is_suspect = misfit.pattern.value > _STRONG and misfit.pattern.chance < _SUSPECT
        if misfit.would_show_pattern and not is_suspect:
            if share < _SWAMPING:
                headline = f"The model explains the data: the residuals look like noise, of {size}"
                return _Finding("good", headline)
            headline = f"The model accounts for little of the data: the residuals are {size}"
            return _Finding("undecided", headline, "They show no pattern, so they may be noise.")
        reason = (
            f"With {misfit.count} reading{'s' * (misfit.count > 1)} and no sigma, noise cannot be "
            "told from an error of the model. Give the measurements a sigma."
        )
        if share > _LARGE:
            headline = f"The model may not explain the data: the residuals are {size}"
            return _Finding("doubtful", headline, reason)
        return _Finding("undecided", _matches(misfit), reason)

    def _with_pattern(self, misfit: Measures) -> _Finding:
        words = _pattern_in_words(misfit)
        if misfit.share < _SMALL and not misfit.is_rough:
            reason = (
                "What is left is smooth, as from a coarse mesh or time step, a regulariser, or a "
                "small error of the model."
            )
            return _Finding("undecided", _matches(misfit), reason)
        lasting = misfit.lasting_pattern
        is_brief = lasting is not None and lasting.chance > self.level and lasting.value < _STRONG
        is_filtered = misfit.share < _CLOSE or misfit.pattern.value < _FILTERED
        if is_brief and is_filtered and misfit.share < _LARGE:
            headline = f"{_matches(misfit)}, but the residuals are correlated"
            reason = (
                "Their correlation dies away within a few readings. That may be a logger's filter, "
                "or something fast that the model misses."
            )
            return _Finding("doubtful", headline, reason)
        is_mild = misfit.pattern.value < _STRONG and misfit.share < _SWAMPING
        if is_mild or misfit.share < _FINE or (self.is_regularised and misfit.share < _CLOSE):
            headline = f"{_matches(misfit)}, but {_NOT_NOISE} alone"
            return _Finding("doubtful", headline, words)
        return _Finding("poor", f"{_DOES_NOT}: {_NOT_NOISE}", words)

    def _has_pattern(self, misfit: Measures) -> bool:
        """A regulariser trades a little of the fit for smoothness, and so leaves a slight one."""
        least = _STRONG if self.is_regularised else _SLIGHT
        return misfit.pattern.value > least and misfit.pattern.chance < self.level


def _together(
    worst: _Finding, misfits: list[Measures], findings: list[_Finding], tests: _Tests
) -> _Finding:
    """The finding on several misfits. Each may pass alone, while their sum does not."""
    if all(misfit.has_sigma for misfit in misfits) and tests.spare:
        squares, count = sum(m.squares for m in misfits), sum(m.count for m in misfits)
        excess = (squares / (count * tests.spare)) ** 0.5
        is_high = excess > _FAR_ABOVE_SIGMA and exceeds_sigma(squares, count * tests.spare)
        if is_high and worst.grade != "poor":
            return _Finding("poor", f"{_DOES_NOT}: the reduced chi-square is {_figure(excess**2)}")
    if worst.grade == "good":
        return _Finding(
            "good", f"The model explains the data, in each of the {len(misfits)} misfits"
        )
    pairs = zip(misfits, findings, strict=True)
    first, *others = (repr(misfit.name) for misfit, found in pairs if found.grade == worst.grade)
    also = f", and likewise in {listed(others, most=3)}" if others else ""
    return replace(worst, headline=f"{worst.headline} (in {first}{also})")


def _is_worse_than_mean(misfit: Measures, level: float) -> bool:
    """Whether the data's own mean fits them better, by more than chance: Student's test."""
    from scipy.special import stdtrit

    freedom = misfit.count - 1
    return misfit.has_spread and misfit.share**2 > 2 + stdtrit(freedom, level) ** 2 / freedom


def _slips(misfit: Measures, grade: Grade) -> Iterator[str]:
    is_bad = grade in _BAD
    slip = hidden_offset(misfit.readings) if is_bad else None
    if is_bad and misfit.share > _LARGE:
        slip = slip or likely_slip(misfit.readings)
    if slip:
        yield slip
    if bunched := bunched_sensors(misfit.readings, is_far_off=is_bad and misfit.share > _CLOSE):
        yield bunched


def _stray_readings(misfit: Measures, grade: Grade) -> Iterator[str]:
    if grade in _BAD and (worst := misfit.worst_sensor()):
        yield f"{worst[0]} holds {100 * worst[1]:.0f} % of the misfit of {misfit.name!r}."
    outliers = f"{misfit.outlying.sum()} of the {misfit.scaled.size} values of {misfit.name!r}"
    if misfit.is_robust and misfit.outlying.any():
        yield f"The verdict leaves out {outliers} as outliers, as the Huber loss does."
    elif grade in _BAD and misfit.pattern.value < _STRONG and _outliers_dominate(misfit):
        yield f"Most of the misfit comes from {outliers}. If they are outliers, use huber=."


def _outliers_dominate(misfit: Measures) -> bool:
    return bool(np.sum(misfit.scaled[misfit.outlying] ** 2) > 0.8 * misfit.squares > 0)


def _caveats(grade: Grade, count: int, unknowns: float, is_regularised: bool) -> Iterator[str]:
    if is_regularised and grade in _BAD:
        yield "A regulariser, a constraint or another term may be holding the fit back."
    elif is_regularised and unknowns >= count:
        yield f"With {unknowns:,.0f} unknowns for {count:,} readings, a wrong model may fit too."


def _pattern_in_words(misfit: Measures) -> str:
    size = f"They are {_share_in_words(misfit)}" if misfit.spread else "They follow a pattern"
    if 1.5 < misfit.over_scatter < 1e6:
        times = _figure(misfit.over_scatter)
        return f"{size}, and {times} times the scatter between neighbouring readings."
    return f"{size}, and neighbouring ones have a correlation of {misfit.pattern.value:.2f}."


def _matches(misfit: Measures) -> str:
    return f"The model matches the data to {_share_in_words(misfit, 'their')}"


def _share_in_words(misfit: Measures, whose: str = "the data's") -> str:
    of = f"{whose} {'spread' if misfit.has_spread else 'size'}"
    if misfit.share >= 2:
        return f"{_figure(misfit.share)} times {of}"
    return f"{_figure(100 * misfit.share)} % of {of}"


def _figure(value: float) -> str:
    """Three digits at most, and no exponent for everyday sizes."""
    if 0.1 <= value < 10:
        return f"{value:.2f}"
    return f"{float(f'{value:.{3 if value >= 1 else 2}g}'):,g}"
