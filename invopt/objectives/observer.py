"""The common shape of all terms, which lets the sweeps evaluate and differentiate any of them.

A term is L(S y), in three parts:

- an operator gives an output y at each step, such as the temperature at each sensor;
- a linear *sampling* S takes the outputs of all steps to the samples, such as by interpolation to
  the times of the measurements;
- a *loss* L turns the samples into a number, such as half the sum of squared residuals.

The adjoint's source at a step is then that step's part of S' dL. Samples come in blocks, such as
one for each image of a film. Under MPI, a rank's dot product of samples with the loss's derivative
is its share of the whole.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

from invopt.algebra.operators import Operator, plus
from invopt.algebra.tables import RangeCheck
from invopt.data.measurements import Measurements
from invopt.errors import InputError
from invopt.objectives.losses import Loss
from invopt.parameters.checks import time_slack

import numpy as np
from scipy import sparse

type Samples = list[np.ndarray]
type BlockWeights = Callable[[int], np.ndarray]


class Sampling(Protocol):
    """A linear map from the outputs of all steps to the samples."""

    seen: np.ndarray
    """Marks the steps that count, alike on all ranks."""

    def start(self, dtype: Any = float) -> Samples: ...

    def add(self, step: int, output: np.ndarray, samples: Samples) -> None: ...

    def transposed(self, step: int, weights: BlockWeights) -> np.ndarray: ...


class RowSampling:
    """One block of samples, from a sparse matrix whose columns run over (step, output).

    Args:
        in_time: A matrix with a column for each step. Its entries mark the steps that count, and
            unlike those of `matrix` they are the same on all ranks.
    """

    def __init__(self, matrix: sparse.sparray, in_time: sparse.csr_array) -> None:
        seen = np.bincount(in_time.indices, minlength=in_time.shape[1]) > 0
        self.matrix, self.seen = sparse.coo_array(matrix), seen
        self._outputs = matrix.shape[1] // len(seen)
        order = np.argsort(self.matrix.col, kind="stable")
        steps, self._columns = np.divmod(self.matrix.col[order], max(self._outputs, 1))
        self._rows, self._factors = self.matrix.row[order], self.matrix.data[order]
        self._starts = np.searchsorted(steps, np.arange(len(seen) + 1)).tolist()

    def start(self, dtype: Any = float) -> Samples:
        return [np.zeros(self.matrix.shape[0], dtype)]

    def add(self, step: int, output: np.ndarray, samples: Samples) -> None:
        part = slice(self._starts[step], self._starts[step + 1])
        np.add.at(samples[0], self._rows[part], self._factors[part] * output[self._columns[part]])

    def transposed(self, step: int, weights: BlockWeights) -> np.ndarray:
        part = slice(self._starts[step], self._starts[step + 1])
        shares = self._factors[part] * weights(0)[self._rows[part]]
        return np.bincount(self._columns[part], shares, self._outputs).astype(float, copy=False)


class FrameSampling:
    """One block for each row of `in_time`: the whole output, interpolated to that time."""

    def __init__(self, in_time: sparse.sparray, size: int) -> None:
        columns = sparse.csc_array(in_time)
        pairs = list(zip(columns.indices.tolist(), columns.data.tolist(), strict=True))
        self._frames = [
            pairs[a:b] for a, b in zip(columns.indptr, columns.indptr[1:], strict=False)
        ]
        self.seen = np.diff(columns.indptr) > 0
        self._count, self._zero = columns.shape[0], np.zeros(size)

    def start(self, dtype: Any = float) -> Samples:
        return [self._zero] * self._count

    def add(self, step: int, output: np.ndarray, samples: Samples) -> None:
        for frame, factor in self._frames[step]:
            # A frame at a step shares the array of the stored state.
            samples[frame] = output if factor == 1 else samples[frame] + factor * output

    def transposed(self, step: int, weights: BlockWeights) -> np.ndarray:
        result = None
        for frame, factor in self._frames[step]:
            result = plus(result, weights(frame) if factor == 1 else factor * weights(frame))
        assert result is not None
        return result


@dataclass(frozen=True)
class Comparison:
    """Measured against simulated values, with one row for each measurement that is used."""

    name: str
    unit: str
    measured: np.ndarray
    simulated: np.ndarray
    points: np.ndarray | None
    times: np.ndarray | None
    sigma: np.ndarray | None
    dropped: int = 0
    sensors: np.ndarray | None = None  # the name of each row's sensor
    time_unit: str | None = None
    whitening: Any = None  # makes residual / sigma independent, if its correlation is stated

    @classmethod
    def of(cls, data: Measurements, simulated: np.ndarray, **changed: Any) -> "Comparison":
        """With all that the measurements say of their rows, except for the fields in `changed`."""
        stated: dict[str, Any] = {"points": data.points, "times": data.times, "sigma": data.sigma}
        stated |= {"sensors": data.names, "time_unit": data.time_unit}
        return cls(data.name, data.unit, data.values.copy(), simulated, **stated | changed)

    def standardised(self, changes: np.ndarray) -> np.ndarray:
        """Changes of the values (rows) in units of independent noise, as far as that is stated."""
        scaled = changes if self.sigma is None else (changes.T / self.sigma.ravel()).T
        return scaled if self.whitening is None else self.whitening @ scaled


@dataclass(frozen=True)
class Observer:
    """A term that is bound to a model: its operator, its sampling and its loss.

    Attributes:
        compare: For a misfit against rows of data, gives the measured and simulated values. The
            latter are linear in the samples, so a tangent's samples give their derivatives.
        checks: Test that the term's tables stay within their knots, at the steps that count.
        spread: The transpose of the linear map in `compare`.
        survey: Like `compare`, for misfits that are integrals. It serves only to judge a fit.
    """

    operator: Operator
    sampling: Sampling
    loss: Loss
    compare: Callable[[Samples], Comparison] | None = None
    checks: Sequence[RangeCheck] = ()
    spread: Callable[[np.ndarray], np.ndarray] | None = None
    survey: Callable[[Samples], Comparison] | None = None

    @property
    def varies_in_time(self) -> bool:
        """False for a term that holds nothing that moves, and counts at the last step alone."""
        return bool(self.sampling.seen[:-1].any()) or any(v.fast for v in self.operator.inputs)

    def value(self, samples: Samples) -> Any:
        """This rank's share of the term."""
        return sum(self.loss.value(index, block) for index, block in enumerate(samples))

    def slopes(self, samples: Samples, factor: float) -> BlockWeights:
        """The derivative of `factor` times the term, block by block as they are asked for."""
        return _on_demand(lambda i: factor * self.loss.slope(i, samples[i]), len(samples))

    def curvatures(self, samples: Samples, change: Samples, factor: float) -> BlockWeights:
        """The change of the slopes along a change of the samples."""
        return _on_demand(
            lambda i: factor * self.loss.curvature(i, samples[i], change[i]), len(samples)
        )


def _on_demand(block: BlockWeights, count: int) -> BlockWeights:
    """A step reads at most two blocks. For a single one, a cache costs more than the work."""
    return [block(0)].__getitem__ if count == 1 else lru_cache(2)(block)


def interpolation_in_time(
    run: np.ndarray | None, times: np.ndarray | None, count: int, describe: Callable[[int], str]
) -> sparse.csr_array:
    """The matrix from the steps of a run to `count` measurements, linear between the steps."""
    if run is None:
        if times is not None and np.ptp(times) > 0:
            raise InputError(
                "The measurements were taken at several times, but the model is steady. Use a "
                "model with time, or leave the times out."
            )
        return sparse.csr_array(np.ones((count, 1)))
    if times is None:
        raise InputError("The model runs in time, so the measurements need `times`.")
    slack = time_slack(run)
    is_inside = (times >= run[0] - slack) & (times <= run[-1] + slack)
    if (outside := np.flatnonzero(~is_inside)).size:
        raise InputError(
            f"{outside.size} measurement time(s) lie outside the run from {run[0]:g} to "
            f"{run[-1]:g}; the first is {times[outside[0]]:g} ({describe(outside[0])}). "
            "Extend the model's `times`, or leave those rows out."
        )
    before = np.clip(np.searchsorted(run, times, side="right") - 1, 0, len(run) - 2)
    fraction = np.clip((times - run[before]) / np.diff(run)[before], 0.0, 1.0)
    fraction = np.where(np.abs(fraction - fraction.round()) < 1e-9, fraction.round(), fraction)
    factors, steps = np.stack([1 - fraction, fraction], 1), np.stack([before, before + 1], 1)
    matrix = sparse.csr_array(
        (factors.ravel(), steps.ravel(), 2 * np.arange(count + 1)), shape=(count, len(run))
    )
    matrix.eliminate_zeros()
    return matrix
