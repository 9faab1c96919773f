"""Standard errors and correlations of a fit with few unknowns, which `solve` finds by default.

The model is linearised at the optimum, by one tangent sweep for each unknown. Parameters on a bound
and unidentifiable ones get a note in place of an error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from invopt.derivatives.reduced import ConstraintBounds
from invopt.errors import InputError, InvoptError
from invopt.optimize.result import Result, Summarised
from invopt.parameters.design import Design
from invopt.uncertainty import discretisation
from invopt.uncertainty.covariance import Covariance
from invopt.uncertainty.curvature import Dense, off_bounds, on_bound
from invopt.uncertainty.identifiability import Curves, describe_group
from invopt.uncertainty.noise import Noise
from invopt.uncertainty.terms import PROBES_NOTE, Fit, Terms, listed

import numpy as np

MOST_BY_DEFAULT = 50
_CORRELATIONS_SHOWN = 6


@dataclass(frozen=True, eq=False)
class Uncertainty(Summarised):
    """How far a fit can be trusted. `str()` gives it in words.

    Attributes:
        labels: The entries, such as `h` or `q[2]`, that the rows of the matrices stand for. Those
            without a meaningful error are left out.
        correlations: Between those entries, or None.
        covariance: In physical units, or None where the size of the noise is unknown.
        reduced_chi_square: Over the measurements that have a sigma, or None.
        notes: What was assumed, and what the data do not determine.
        determined_unknowns: How many independent combinations of the unknowns the data determine.
        independent_errors: What `standard_errors` would be if the noise were independent.
        time_step_shifts: By name, what halving every step would add to the parameters.
        mesh_shifts: The same for the problem that was given as `finer`.
    """

    labels: list[str] = field(default_factory=list)
    correlations: np.ndarray | None = None
    covariance: np.ndarray | None = None
    reduced_chi_square: float | None = None
    notes: list[str] = field(default_factory=list)
    determined_unknowns: int | None = None
    independent_errors: dict[str, Any] = field(default_factory=dict)
    time_step_shifts: dict[str, Any] = field(default_factory=dict)
    mesh_shifts: dict[str, Any] = field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        """The labels, correlations, reduced chi-square and notes, ready for JSON."""
        return {
            "labels": list(self.labels),
            "correlations": None if self.correlations is None else self.correlations.tolist(),
            "reduced_chi_square": self.reduced_chi_square,
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        lines = []
        if self.reduced_chi_square is not None:
            lines.append(f"Reduced chi-square: {self.reduced_chi_square:.4g}")
        if self.correlations is not None and len(self.labels) > 1:
            matrix = self.correlations
            pairs = sorted(
                zip(*np.triu_indices(len(matrix), 1), strict=True), key=lambda p: -abs(matrix[p])
            )
            lines.append(
                "Correlations:" if len(pairs) <= _CORRELATIONS_SHOWN else "Strongest correlations:"
            )
            lines += [
                f"  {matrix[i, j]:+.4f}  {self.labels[i]} and {self.labels[j]}"
                for i, j in pairs[:_CORRELATIONS_SHOWN]
            ]
        return "\n".join([*lines, *self.notes])


def check_wish(problem: Fit, wanted: object, finer: object) -> None:
    if wanted not in (None, True, False):
        raise InputError(f"`standard_errors` is True, False or None, not {wanted!r}.")
    if finer is not None and wanted is False:
        raise InputError("`finer` is judged against the standard errors, so do not turn them off.")
    discretisation.check_finer(problem.reduced.design, finer)


def add_standard_errors(
    problem: Fit, result: Result, wanted: bool | None, finer: Fit | None = None
) -> None:
    """Fill in a result's error bars. The parameters must hold its optimum. Collective."""
    if wanted is not None and not wanted:
        return
    wanted = wanted or finer is not None
    try:
        terms = Terms(problem.reduced, problem.weights)
        if not (wanted or terms.misfits.any() or terms.has_probes):
            result.uncertainty = None
        elif note := _obstacle(problem.reduced.design, terms, bool(wanted)):
            unreached = Curves(problem).probed_notes(terms) if terms.is_fit else []
            result.uncertainty = Uncertainty(notes=[note, *unreached])
        else:
            analysis = _Analysis(problem, terms, result)
            result.standard_errors, found = analysis.report(finer)
            determined = len(analysis.dense.from_data.root)
            result.uncertainty = replace(found, determined_unknowns=determined)
    except Exception as error:  # the optimum is worth more than its error bars
        reason = f"{type(error).__name__}: {error}"
        result.uncertainty = Uncertainty(notes=[f"The error bars could not be found. {reason}"])


def _obstacle(design: Design, terms: Terms, is_wanted: bool) -> str | None:
    if terms.has_probes:
        return PROBES_NOTE
    if not terms.is_fit:
        return "The objective is not a misfit with regularisers, so no error bars are claimed."
    if not is_wanted and design.has_fields:
        return "For the error bars of a field, use invopt.laplace, or --laplace."
    if not is_wanted and design.size > MOST_BY_DEFAULT:
        return (
            f"Error bars would take one sweep for each of {design.size} unknowns. To have them, "
            "solve with standard_errors=True."
        )
    return None


class _Analysis:
    """The fit, linearised at its optimum. All arrays are in the dense order, alike on all ranks."""

    def __init__(self, problem: Fit, terms: Terms, result: Result) -> None:
        reduced, self.terms, self.curves = problem.reduced, terms, Curves(problem)
        self.design = design = reduced.design
        self.labels, self.values = design.labels(), design.to_dense(design.read())
        self.lower, self.upper = map(design.to_dense, design.bounds())
        self.active = _active(problem.limits, result)
        slopes = [design.to_dense(reduced.gradient(c.weights, "direct")) for c in self.active]
        self.dense = Dense(
            reduced, terms, off_bounds(reduced), np.reshape(slopes, (-1, design.size))
        )
        self.inverse, self.free = self.dense.inverse, design.to_dense(1.0 * self.dense.free) > 0
        self.good = self.free & ~self.inverse.undetermined & ~self.inverse.pinned

    def report(self, finer: Fit | None) -> tuple[dict[str, Any], Uncertainty]:
        notes, good = self._active_bound_notes(), self.good
        if not self.dense.is_convex:
            notes.append("A regulariser curves downwards here, so no error bars are claimed.")
            return {}, Uncertainty(notes=notes)
        if self.terms.has_field_data:
            reason = (
                "A FieldMisfit does not say how many independent measurements it holds, so no "
                "error bars are claimed. For these, give the measured points to a PointMisfit."
            )
            return {}, Uncertainty(notes=[*notes, *self._identifiability_notes(None), reason])

        noise = Noise(self.dense)
        covariance = Covariance(self.dense, noise if noise.factors else None)
        spread = np.reshape([*map(self.design.to_dense, covariance.spread)], (-1, len(good)))
        matrix = spread.T @ spread
        good &= matrix.diagonal() > 0
        notes += self._identifiability_notes(matrix if noise.factors else None) + noise.notes
        # The size of the noise cancels from the correlations of a single misfit.
        if not (good.any() and (noise.factors or len(self.terms.rows) == 1)):
            return {}, Uncertainty(reduced_chi_square=noise.reduced_chi_square, notes=notes)
        errors, independent = map(self._where_good, covariance.deviations())
        block = matrix[np.ix_(good, good)]
        correlations = np.clip(block / np.outer(errors[good], errors[good]), -1, 1)
        np.fill_diagonal(correlations, 1.0)
        labels = [self.labels[i] for i in np.flatnonzero(good)]
        if not noise.factors:
            return {}, Uncertainty(labels, correlations, notes=notes)

        notes += covariance.notes(errors, independent) + self._caveats(errors)
        by_steps = by_mesh = dict[str, Any]()
        try:
            if found := discretisation.shift_by_steps(self.dense, noise.correlated):
                # Errors that the steps themselves have widened must not excuse them.
                by_steps, shift = self._judged(found[0], independent if found[1] else errors)
                cause = (
                    " It is the steps that make the residuals drift, so this counts in the smaller "
                    "errors for independent noise."
                )
                notes += [note + cause * found[1] for note in discretisation.step_notes(shift)]
        except InvoptError as error:
            notes.append(f"The effect of the steps is unknown, since halving them fails. {error}")
        try:
            if finer is not None:
                change = discretisation.shift_by_mesh(self.dense, finer)
                by_mesh, shift = self._judged(change, errors)
                notes += discretisation.mesh_notes(shift)
        except InvoptError as error:
            notes.append(f"The effect of the mesh is unknown. {error}")
        return self._named(errors), Uncertainty(
            *(labels, correlations, block, noise.reduced_chi_square, notes),
            independent_errors=self._named(independent),
            time_step_shifts=by_steps,
            mesh_shifts=by_mesh,
        )

    def _where_good(self, own: np.ndarray) -> np.ndarray:
        return np.where(self.good, self.design.to_dense(own), np.nan)

    def _named(self, values: np.ndarray) -> dict[str, Any]:
        named, slices = self.design.named(self.design.from_dense(values)), self.design.dense_slices
        return {name: own for name, own in named.items() if self.good[slices[name]].any()}

    def _judged(
        self, change: np.ndarray, errors: np.ndarray
    ) -> tuple[dict[str, Any], discretisation.Shift]:
        """A change of this rank's entries, by name and beside the errors."""
        change = self._where_good(change)
        ratios = np.nan_to_num(abs(change) / errors)
        return self._named(change), discretisation.Shift(self.labels, change, ratios)

    def _names(self, marks: np.ndarray) -> str:
        return listed(self.labels[i] for i in np.flatnonzero(marks))

    def _active_bound_notes(self) -> list[str]:
        on_lower = ~self.free & on_bound(self.values, self.lower)
        notes = [
            f"{self._names(marks)} {'sits on its' if marks.sum() == 1 else 'sit on their'} {side} "
            "bound, where an error bar has no meaning. Any others take that as fixed."
            for side, marks in (("lower", on_lower), ("upper", ~self.free & ~on_lower))
            if marks.any()
        ]
        for limit in self.active:
            notes.append(f"The limit of '{limit.name}' is reached, and is taken to hold exactly.")
        if self.inverse.pinned.any():
            notes.append(f"The constraints, not the data, fix {self._names(self.inverse.pinned)}.")
        return notes

    def _identifiability_notes(self, covariance: np.ndarray | None) -> list[str]:
        """What the data alone leave open."""
        from_data = self.dense.from_data
        groups = list(from_data.groups()) if from_data.undetermined.any() else []
        insensitive = np.isin(np.arange(len(self.labels)), [g[0] for g in groups if len(g) == 1])
        notes = self.curves.unreached_notes(insensitive, self.inverse.undetermined)
        notes += [f"The data cannot see {self._names(insensitive)}."] if insensitive.any() else []

        def change(step: np.ndarray) -> float:
            return self.terms.change_along(self.design.from_dense(step))

        return notes + [
            describe_group(from_data, group, self.labels, self.values, covariance, change)
            for group in groups
            if len(group) > 1
        ]

    def _caveats(self, errors: np.ndarray) -> list[str]:
        notes, inverse = [], self.inverse.matrix
        if self.terms.regularisers.any():
            share = np.einsum("ij,jk,ki->i", inverse, self.dense.prior, inverse, optimize=True)
            if (leaning := (share > 0.5 * inverse.diagonal()) & (errors > 0)).any():
                notes.append(
                    "The regularisers, more than the data, set the error of "
                    f"{self._names(leaning)}."
                )
        notes += self.curves.loose_notes(errors)
        is_positive = self.design.to_dense(1.0 * self.design.logarithmic) > 0
        lower = np.maximum(self.lower, np.where(is_positive, 0.0, -np.inf))
        near = np.minimum(self.values - lower, self.upper - self.values) < 2 * errors
        if near.any():
            notes.append(
                f"A bound lies within two errors of {self._names(near)} (zero is one, on a log "
                "scale), so the error bar is only a rough guide there."
            )
        return notes


def _active(limits: Sequence[ConstraintBounds], result: Result) -> list[ConstraintBounds]:
    return [
        limit
        for limit in limits
        if limit.lower == limit.upper or result.multipliers.get(limit.name, 0.0) != 0
    ]
