"""The regularisers of fields and long arrays, as a Gaussian prior.

A regulariser (m - m0)' R (m - m0) / 2 is minus the logarithm of a Gaussian with the covariance
R^-1. `smoothness` does not penalise a constant, and a number may have no regulariser at all. So the
unknowns are split into those on which R can be inverted, and a few directions that have no prior.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from invopt.derivatives.reduced import Reduced
from invopt.errors import InputError
from invopt.ranks import anywhere, total
from invopt.uncertainty.precisions import DensePrecision, Precision, precision_of, rows_at_once
from invopt.uncertainty.terms import Terms

import numpy as np

_MOST_WITHOUT_MATRIX = 500  # entries of a field without a regulariser. Each takes a sweep.
_LONG_ARRAY = 50  # up to this many numbers, a sweep for each costs less than a low rank


class _Other(NamedTuple):
    label: str
    direction: np.ndarray
    level: float = 0.0


class Prior:
    """Splits the design into what a sparse, definite precision covers and a few other directions.

    The others are single numbers, small fields without a regulariser, and the constants that one
    such as `smoothness` leaves free. Fixing one entry for each constant makes the matrix definite.
    Vectors are this rank's part of the design in physical units, and several of them are rows.

    Attributes:
        others: The other directions, as rows. `labels` names them.
        levels: For each of them that is a constant, the curvature that the prior gives its
            smoothest change of the same size. For the rest, zero.
        covered: Marks the entries that the matrices cover.
        shift: What priors on logarithms add to the diagonal. The matrices include it.
        size: The number of covered entries on all ranks.
    """

    def __init__(self, reduced: Reduced, terms: Terms, free: np.ndarray) -> None:
        self._design = design = reduced.design
        self.comm, self.free, self.logarithmic = design.comm, free, design.logarithmic
        self.shift, in_logs = terms.logarithmic_shift()
        self._blocks: dict[str, Precision] = {}
        for parameter in design.parameters:
            name, whole = parameter.name, design.dense_slices[parameter.name]
            part, count, block = design.slices[name], whole.stop - whole.start, None
            if parameter.is_field or count > _LONG_ARRAY:
                shift = self.shift[part] if name in in_logs else None
                block = precision_of(reduced, terms.regularisers, parameter, free[part], shift)
            if block:
                self._blocks[name] = block
                self.logarithmic[part] |= name in in_logs
            elif parameter.is_field and count > _MOST_WITHOUT_MATRIX:
                raise InputError(
                    f"The field '{name}' has no regulariser to serve as its prior. Add matern, "
                    "smoothness or tikhonov of the field itself to the objective."
                )
        if self._tied(reduced, terms.regularisers):  # an array can still join the others
            self._blocks = {
                n: b for n, b in self._blocks.items() if not isinstance(b, DensePrecision)
            }
        if tied := self._tied(reduced, terms.regularisers):
            raise InputError(
                f"A regulariser ties '{tied}' to another field, or reaches it through a map. The "
                "Laplace approximation needs each field's regularisers to itself."
            )
        self.covered = np.zeros(design.local_size, dtype=bool)
        for part, block in self._parts():
            self.covered[part] = block.covered
        self.size = int(total(design.comm, self.covered.sum()))
        others = list(self._others()) if self.size else []
        self.labels = [other.label for other in others]
        self.others = np.reshape([o.direction for o in others], (len(others), design.local_size))
        self.levels = np.array([other.level for other in others])

    def times(self, rows: np.ndarray) -> np.ndarray:
        return self._by_block("times", rows)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return self._by_block("solve", rows)

    def correlate(self, rows: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Rows times F, or times F', where F F' is the inverse. F makes samples of white noise."""
        return self._by_block("correlate", rows, transposed)

    def white_noise(self, count: int, generator: np.random.Generator) -> Iterator[np.ndarray]:
        """So many rows, in batches that fit into memory."""
        step = rows_at_once(self.comm, len(self.covered))
        for start in range(0, count, step):
            yield generator.normal(size=(min(step, count - start), len(self.covered)))

    def rough_probe(self, generator: np.random.Generator) -> np.ndarray:
        """A random vector, about as large as the prior allows, for the price of one solve."""
        noise = generator.normal(size=(1, len(self.covered)))
        for part, block in self._parts():
            noise[:, part] /= block.unit
        return self.solve(noise)[0]

    def variances(self) -> np.ndarray:
        """The diagonal of the inverse, by one solve for each entry."""
        result = np.zeros(len(self.covered))
        for part, block in self._parts():
            result[part] = block.variances()
        return result

    def _parts(self) -> list[tuple[slice, Precision]]:
        return [(self._design.slices[name], block) for name, block in self._blocks.items()]

    def _by_block(self, method: str, rows: np.ndarray, *more: Any) -> np.ndarray:
        result = np.zeros_like(rows)
        for part, block in self._parts() if len(rows) else ():
            result[:, part] = getattr(block, method)(rows[:, part], *more)
        return result

    def _others(self) -> Iterator[_Other]:
        design = self._design
        for parameter in design.parameters:
            name, whole = parameter.name, design.dense_slices[parameter.name]
            if name in self._blocks:
                for constant, level in self._blocks[name].constants:
                    direction = np.zeros(design.local_size)
                    direction[design.slices[name]] = constant
                    yield _Other(f"the overall level of {name}", direction, level)
                continue
            shape = whole.stop - whole.start if parameter.is_field else parameter.ufl_shape
            for position, index in enumerate(np.ndindex(shape), start=whole.start):
                unit = 1.0 * (design.dense_positions == position) * self.free
                if anywhere(design.comm, unit.any()):
                    yield _Other(f"{name}{list(index) or ''}", unit)

    def _tied(self, reduced: Reduced, weights: np.ndarray) -> str | None:
        """The name of a parameter whose matrix is not all that the regularisers do to it."""
        if not self._blocks:
            return None
        probe, expected = np.zeros((2, len(self.free)))
        for part, block in self._parts():
            probe[part], expected[part] = block.check
        missing = reduced.hessian_vector(weights, probe, gauss_newton=True) - expected
        for name, block in self._blocks.items():
            gaps = abs(missing[self._design.slices[name]] * block.unit)[block.covered]
            if anywhere(self.comm, np.any(gaps > 1e-8)):
                return name
        return None
