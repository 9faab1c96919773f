"""Sorts an objective into misfits and regularisers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Protocol

from invopt.derivatives.reduced import ConstraintBounds, Reduced
from invopt.errors import InputError, SolveError
from invopt.objectives.correlation import histories
from invopt.objectives.matern import Matern
from invopt.objectives.misfits import FieldMisfit
from invopt.objectives.observer import Comparison
from invopt.objectives.probes import ProbeMisfit
from invopt.parameters.parameter import Parameter
from invopt.ranks import total
from invopt.uncertainty.anchor import anchored

import numpy as np
from mpi4py import MPI
from ufl import classes

_EXACT = 1e-9  # residuals this far below the data are the solvers' own error
MEDIAN_OF_NORMAL = 0.6744897501960817  # of its absolute value
_SHORTEST_HISTORY = 6  # fewer readings have no spectrum to speak of


PROBES_NOTE = (
    "A ProbeMisfit is not a sum of independent measurements, so no error bars are claimed. For "
    "these, give the readings to a PointMisfit."
)


class Fit(Protocol):
    """What this package needs of a problem."""

    weights: np.ndarray

    @property
    def reduced(self) -> Reduced: ...

    @property
    def limits(self) -> Sequence[ConstraintBounds]: ...


@dataclass(frozen=True)
class Rows:
    """One misfit against rows of data. Its arrays are standardised by the stated noise."""

    index: int
    name: str
    weight: float
    comparison: Comparison
    huber: float

    @property
    def has_sigma(self) -> bool:
        return self.comparison.sigma is not None

    @property
    def count(self) -> int:
        return self.comparison.measured.size

    @property
    def simulated(self) -> np.ndarray:
        return self._over_sigma(self.comparison.simulated)

    @property
    def residuals(self) -> np.ndarray:
        return self._over_sigma(self.comparison.simulated - self.comparison.measured)

    @property
    def is_inside(self) -> np.ndarray:
        """Marks the values within the Huber threshold."""
        return abs(self.residuals) <= self.huber

    @property
    def limited(self) -> np.ndarray:
        """The residuals, cut off at that threshold."""
        return np.clip(self.residuals, -self.huber, self.huber)

    @property
    def outliers(self) -> int:
        return int(np.sum(~self.is_inside))

    @property
    def is_exact(self) -> bool:
        return bool(np.linalg.norm(self.residuals) <= _EXACT * np.linalg.norm(self.simulated))

    @cached_property
    def histories(self) -> list[np.ndarray]:
        """For each sensor and component with enough values, their indices in the order of time."""
        found = self.comparison
        if found.times is None:
            return []
        width = self.count // len(found.times)
        return [
            rows * width + component
            for rows in histories(found.points, found.times, found.sensors)
            for component in range(width * (len(rows) >= _SHORTEST_HISTORY))
        ]

    @property
    def persistence(self) -> float:
        """The correlation of each residual with the next in time."""
        limited = self.limited
        series = [limited[history] for history in self.histories]
        return float(sum(own[1:] @ own[:-1] for own in series) / sum(own @ own for own in series))

    def _over_sigma(self, values: np.ndarray) -> np.ndarray:
        return self.comparison.standardised(values.ravel())


class Terms:
    """The terms of an objective by kind, at the parameters' present values.

    `rows` are the misfits against rows of data. `misfits` and `regularisers` are the objective's
    weights with those of all other terms set to zero.
    """

    def __init__(self, reduced: Reduced, weights: np.ndarray) -> None:
        self._reduced, compared = reduced, reduced.comparisons()
        used = [(i, c) for i, c in enumerate(compared) if c is not None and weights[i]]
        names = [comparison.name for _, comparison in used]
        self.rows = [
            Rows(
                index,
                f"'{c.name}'" + (f" (misfit {number})" if names.count(c.name) > 1 else ""),
                float(weights[index]),
                c,
                huber_of(reduced.terms[index]),
            )
            for number, (index, c) in enumerate(used, start=1)
        ]
        is_field = np.array([isinstance(term, FieldMisfit) for term in reduced.terms])
        is_misfit = is_field | [comparison is not None for comparison in compared]
        self.misfits = weights * is_misfit
        is_probe = np.array([isinstance(term, ProbeMisfit) for term in reduced.terms])
        is_other = (reduced.holds_state | is_probe) & ~is_misfit
        self.regularisers = weights * ~(is_misfit | is_other)
        self.has_probes = bool(weights[is_probe].any())
        self._field_misfits = weights * is_field
        self.has_field_data = bool(self._field_misfits.any())
        self.lacks_sigma = self.has_field_data or not all(rows.has_sigma for rows in self.rows)
        others = weights[is_other]
        self.is_fit = bool(self.misfits.any() and (self.misfits >= 0).all() and not others.any())

    def only(self, index: int) -> np.ndarray:
        """The objective's weights, for one misfit alone."""
        return self.misfits * (np.arange(len(self.misfits)) == index)

    @cached_property
    def signal(self) -> float:
        """The size of the weighted simulated data. Of a FieldMisfit, that of the residual."""
        of_fields = 2 * self._field_misfits @ self._reduced.values()
        return float(self._simulated() @ self._simulated() + of_fields) ** 0.5

    def change_along(self, step: np.ndarray) -> float:
        """How far the weighted simulated data move with a step, which is then taken back."""
        reduced, before = self._reduced, self._reduced.values()
        with anchored(reduced) as anchor:
            anchor.move(step)
            try:
                moved = Terms(reduced, self.misfits)._simulated() - self._simulated()
            except SolveError:
                return np.inf
            of_fields = 2 * abs(self._field_misfits @ (reduced.values() - before))
            return float(moved @ moved + of_fields) ** 0.5

    def logarithmic_shift(self) -> tuple[np.ndarray, list[str]]:
        """What the diagonal of the regularisers' Hessian lacks, and in which parameters.

        A prior on ln(k) is Gaussian in the logarithm, so it is there that its Hessian counts.
        """
        reduced, design = self._reduced, self._reduced.design
        values, shift, names = design.read(), np.zeros(design.local_size), []
        for name, part in design.slices.items():
            # Of several experiments, a rank may know the forms of only some.
            marks = np.array([_is_of_logarithm(term, name) for term in reduced.terms], dtype=int)
            if (weights := self.regularisers * (total(design.comm, marks) > 0)).any():
                names.append(name)
            # Of a sum of squares, such as matern, Gauss-Newton's Hessian lacks nothing.
            if (weights := weights * [not isinstance(t, Matern) for t in reduced.terms]).any():
                shift[part] = reduced.gradient(weights)[part]
        return shift / np.where(values == 0, 1.0, values), names

    def _simulated(self) -> np.ndarray:
        return np.concatenate(
            [[], *(abs(rows.weight) ** 0.5 * rows.simulated for rows in self.rows)]
        )


def terms_of_fit(problem: Fit, purpose: str) -> Terms:
    """The terms of an objective, which must be misfits and regularisers."""
    terms = Terms(problem.reduced, problem.weights)
    if terms.has_probes:
        raise InputError(PROBES_NOTE)
    if not (terms.is_fit and problem.reduced.design.size):
        raise InputError(
            f"{purpose} needs parameters, and an objective that is a sum of misfits and "
            "regularisers."
        )
    return terms


def huber_of(term: Any) -> float:
    """The threshold of a misfit's robust loss, or infinity for least squares."""
    return getattr(term, "huber", None) or np.inf


def check_whole(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, but is {value!r}.")


def _is_of_logarithm(term: Any, name: str) -> bool:
    """Whether a form holds a parameter only through its logarithm, unlike k ln(k)."""
    form = getattr(term, "form", None)
    waiting = [] if form is None else [integral.integrand() for integral in form.integrals()]
    waiting += [term.field] if isinstance(term, Matern) and hasattr(term, "field") else []
    seen, found = set(), False
    while waiting:
        node = waiting.pop()
        if isinstance(node, classes.Ln) and _is_multiple(node.ufl_operands[0], name):
            found = True
        elif isinstance(node, Parameter) and node.name == name:
            return False
        elif id(node) not in seen:
            seen.add(id(node))
            waiting += node.ufl_operands
    return found


def _is_multiple(expression: Any, name: str) -> bool:
    """Whether a logarithm's argument is the parameter times something else, unlike 1 + k^2."""
    kinds = classes.Product | classes.Division | classes.Indexed | classes.Restricted
    if isinstance(expression, kinds):
        return any(_is_multiple(operand, name) for operand in expression.ufl_operands)
    return isinstance(expression, Parameter) and expression.name == name


def listed(words: Iterable[str], most: int = 8) -> str:
    """Words as "a, b and c"."""
    items = list(words)
    if len(items) > most:
        items[most - 1 :] = [f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def span_of(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float] | None:
    """The least and the greatest of all ranks' values that are not NaN."""
    values = values[~np.isnan(values)]
    lowest = comm.allreduce(float(values.min(initial=np.inf)), op=MPI.MIN)
    highest = comm.allreduce(float(values.max(initial=-np.inf)), op=MPI.MAX)
    return (lowest, highest) if lowest <= highest else None


def span_text(span: Iterable[float] | None, style: str = ".3g") -> str:
    """A range as "1 to 2", or as one number if both ends read alike."""
    return " to ".join(dict.fromkeys(format(end, style) for end in span or ()))
