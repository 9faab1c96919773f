"""Estimates how far a shorter time step or a finer mesh would move a fit's optimum.

One run of the finer model gives the change of each reading, and one Gauss-Newton step turns that
into a change of the parameters.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from invopt.derivatives.reduced_model import ReducedModel
from invopt.errors import InputError, SolveError
from invopt.parameters.checks import time_slack
from invopt.parameters.design import Design
from invopt.uncertainty.curvature import Curvature
from invopt.uncertainty.readings import per_term
from invopt.uncertainty.terms import Fit, Rows, listed

import numpy as np

# The whole bias is up to twice the shift. Up to this shift, 95 % intervals still cover 90 %.
_HARMLESS = 0.3
_CAUSE = 0.05  # of a pattern's square. Halving changes one that the steps cause by 0.25 or more.
_IDLE_STEP = 1e-6  # the share of a step over which the loads hardly change
_IDLE_CHANGE = 0.01  # of what halving changes. A residual that holds its step gives about 1.


class Shift(NamedTuple):
    """A change of each parameter, and its size over the standard error (zero where unknown)."""

    labels: list[str]
    changes: np.ndarray
    ratios: np.ndarray

    def in_words(self, above: float) -> str:
        """The largest of those whose ratio is above a limit."""
        worst = [i for i in np.argsort(-self.ratios, kind="stable") if self.ratios[i] > above]
        rounded = {i: float(f"{self.ratios[i]:.2g}") for i in worst}
        moves = (
            f"{self.labels[i]} by {self.changes[i]:+.2g} ({rounded[i]:g} errors)" for i in worst
        )
        return listed(moves, most=4)


def shift_by_steps(curvature: Curvature, correlated: list[Rows]) -> tuple[np.ndarray, bool] | None:
    """What halving every step would add to this rank's entries, if any model has steps to halve.

    Also whether the steps' own error is a good part of what makes some residuals correlated.
    """
    changes = per_term(curvature.reduced, _changes_by_steps)
    if all(changes[rows.index] is None for rows in curvature.terms.rows):
        return None
    step = _newton_step(curvature, [changes[rows.index] for rows in curvature.terms.rows])
    left = pattern = 0.0
    for rows in correlated:
        pattern += rows.weight * rows.persistence * np.sum(rows.limited**2)
        if (change := changes[rows.index]) is not None:
            change = rows.comparison.standardised(change) + curvature.responses[rows.index] @ step
            left += rows.weight * change @ change
    return step @ curvature.basis, bool(correlated and left > _CAUSE * pattern)


def _changes_by_steps(reduced: ReducedModel) -> list[np.ndarray | None]:
    before = reduced.comparisons()
    misfits = [term for term, found in zip(reduced.terms, before, strict=True) if found]

    def changes(share: float) -> list[np.ndarray] | None:
        if not misfits or (finer := reduced.model.with_split_steps(share)) is None:
            return None
        after = reduced.with_model(finer, misfits).comparisons()
        pairs = zip(filter(None, after), filter(None, before), strict=True)
        return [(new.simulated - old.simulated).ravel() for new, old in pairs]

    if _steps_cannot_matter(reduced, [found.times for found in before if found]):
        return [None] * len(before)
    try:
        halved = changes(0.5)
        if halved and reduced.model.fixes_step:
            # Load steps can be halved only if a step without a change of the loads does nothing.
            try:
                idle = np.linalg.norm(np.concatenate(changes(_IDLE_STEP) or []))
            except SolveError:
                idle = np.inf
            halved = halved if idle <= _IDLE_CHANGE * np.linalg.norm(np.hstack(halved)) else None
    finally:
        reduced.values()  # puts its own state back into the functions that the models share
    return [halved.pop(0) if halved and found else None for found in before]


def _steps_cannot_matter(reduced: ReducedModel, read_at: list[np.ndarray | None]) -> bool:
    """Whether these are load steps without a memory, such as elastic ones, read only at steps."""
    model, stepper = reduced.model, reduced.stepper
    if model.times is None or not model.fixes_step:
        return False
    equations = [o for link in stepper.links for o in (link.residual, *link.boundary.values())]
    past = {y for link in stepper.links for y in link.states[link.model.width :]}
    times = np.concatenate([[], *(own for own in read_at if own is not None)])
    slack = time_slack(model.times)
    before, after = (np.searchsorted(model.times, times + gap) for gap in (-slack, slack))
    return not past & stepper.graph.sources(equations) and bool(np.all(before < after))


def check_finer(design: Design, finer: Any) -> None:
    if finer is None:
        return
    if not hasattr(finer, "reduced"):
        raise InputError(f"`finer` is a Problem on a finer mesh, not a {type(finer).__name__}.")
    other = finer.reduced.design
    if design.has_fields or other.has_fields or sorted(design.labels()) != sorted(other.labels()):
        raise InputError(
            "The finer problem must have the same unknowns as this one, and these must be numbers."
        )


def shift_by_mesh(curvature: Curvature, finer: Fit) -> np.ndarray:
    """What the finer problem would add to this rank's entries. It is left at the present values."""
    design, other, misfits = curvature.design, finer.reduced.design, curvature.terms.rows
    try:
        other.write(other.from_named(design.named(design.read())))
        pairs = zip(finer.reduced.comparisons(), finer.weights, strict=True)
        after = [found.simulated for found, weight in pairs if found and weight]
    finally:
        curvature.reduced.values()
    before = [rows.comparison.simulated for rows in misfits]
    if [new.shape for new in after] != [old.shape for old in before]:
        raise InputError("The finer problem must have the same misfits and rows as this one.")
    changes = [(new - old).ravel() for new, old in zip(after, before, strict=True)]
    return _newton_step(curvature, changes) @ curvature.basis


def _newton_step(curvature: Curvature, changes: Sequence[np.ndarray | None]) -> np.ndarray:
    slope = np.zeros(len(curvature.basis))
    for rows, change in zip(curvature.terms.rows, changes, strict=True):
        if change is not None and len(slope):
            change = rows.is_inside * rows.comparison.standardised(change)
            slope += rows.weight * change @ curvature.responses[rows.index]
    return -slope


def step_notes(shift: Shift) -> list[str]:
    if (worst := shift.ratios.max()) <= _HARMLESS:
        return []
    if worst <= 1:
        return [f"Steps half as long would move {shift.in_words(_HARMLESS)}."]
    # A scheme of order n has a bias of shift / (1 - 2^-n), which falls as the step to the power n.
    first, second = (int(np.ceil((worst / _HARMLESS) ** (1 / order))) for order in (1, 2))
    return [
        f"The time step is too long: halving it would move {shift.in_words(1)}, which the "
        f"error bars leave out. Give the model's `times` at least {second} times as many steps "
        f"with a second-order scheme such as Crank-Nicolson or Newmark, or {first} times as many "
        "with backward Euler or load steps."
    ]


def mesh_notes(shift: Shift) -> list[str]:
    if (worst := shift.ratios.max()) <= 1:
        return [f"The finer problem moves no parameter by more than {worst:.2g} errors."]
    return [
        f"The mesh is too coarse: the finer problem would move {shift.in_words(1)}, which "
        "the error bars leave out. Fit on the finer mesh, and check that one in turn."
    ]
