"""The Laplace approximation: a Gaussian around the optimum, for fields and numbers alike."""

import warnings
from numbers import Real
from typing import Any

from invopt.errors import InputError
from invopt.optimize.result import Summarised
from invopt.ranks import anywhere
from invopt.uncertainty.covariance import Covariance
from invopt.uncertainty.curvature import Curvature
from invopt.uncertainty.identifiability import Curves
from invopt.uncertainty.low_rank import Effort, LowRank, curvature_of
from invopt.uncertainty.noise import Noise
from invopt.uncertainty.terms import Fit, check_whole, listed, span_of, span_text, terms_of_fit

import numpy as np

_MOST_PRODUCTS = Effort.most


def laplace(
    problem: Fit,
    *,
    rank: int | None = None,
    tolerance: float = 0.01,
    exact: bool | None = None,
    seed: int = 0,
) -> "Laplace":
    """Error bars for fields, from a Gaussian around the parameters' present values. Collective.

    Solve the problem first. The regularisers are the prior, and the data add a Gauss-Newton Hessian
    of low rank to its precision. It also serves long curves and arrays, and plain numbers.

    Args:
        problem: A `Problem` or `Experiments` whose objective is a sum of misfits and regularisers.
        rank: The most Hessian products to spend on the fields. By default, as many as the
            tolerance needs, up to 1000.
        tolerance: The fraction by which leaving out small eigenvalues may raise a variance.
        exact: Whether the prior's own variance is found by one solve for each entry, or estimated
            from samples. By default it is exact for up to 5000 entries.
        seed: For the random vectors. The same seed and ranks give the same result.

    Example:
        One reading of 1 +/- 0.1 pins the middle of a field, and leaves its ends to the prior:

        >>> from dolfinx import fem
        >>> V = fem.functionspace(invopt.interval(1.0, 20).mesh, ("Lagrange", 1))
        >>> m = invopt.Parameter("m", V, 0.0)
        >>> misfit = invopt.PointMisfit(m, invopt.Measurements([0.5], [1.0], sigma=0.1))
        >>> prior = invopt.matern(m, deviation=2.0, length=0.2)
        >>> problem = invopt.Problem(None, misfit + prior, [m])
        >>> result = problem.solve()
        >>> errors = invopt.laplace(problem).standard_deviations["m"]
        >>> print(f"{errors.min():.1f} to {errors.max():.1f}")
        0.1 to 2.0
    """
    if rank is not None:
        check_whole("rank", rank, least=1)
    check_whole("seed", seed, least=0)
    if not (isinstance(tolerance, Real) and 0 < tolerance < np.inf):
        raise InputError(f"The tolerance must be a number above zero, but is {tolerance!r}.")
    if exact not in (None, True, False):
        raise InputError(f"`exact` is True, False or None, not {exact!r}.")
    terms = terms_of_fit(problem, "The Laplace approximation")
    effort = Effort(rank or _MOST_PRODUCTS, float(tolerance), exact, seed)
    result = Laplace(problem, curvature_of(problem.reduced, terms, effort))
    if result.is_truncated and rank is None:
        warnings.warn(result.notes[0], stacklevel=2)
    return result


class Laplace(Summarised):
    """What `laplace` returns. `str()` gives a summary.

    Attributes:
        standard_deviations: By name, each shaped like the parameter's `.value`, in physical units.
            An entry on a bound is NaN.
        independent_errors: The same if the noise were independent. They differ only where the
            residuals are correlated.
        eigenvalues: What the data know of a pattern of the fields over what the prior knows,
            largest first. Above 1, the data decide.
        remainder: An estimate of the largest eigenvalue that was left out. Variances are too large
            by at most about this fraction.
        is_truncated: Whether the rank ran out before the remainder met the tolerance.
        notes: What was assumed and estimated.
    """

    def __init__(self, problem: Fit, curvature: Curvature) -> None:
        design = curvature.design
        curvature.check_determined()
        covariance, notes = posterior_at(problem, curvature)
        self._covariance: Covariance | None = covariance
        self._mean = design.read()
        deviations, independent = np.where(curvature.free, covariance.deviations(), np.nan)
        self.standard_deviations: dict[str, Any] = design.named(deviations)
        self.independent_errors: dict[str, Any] = design.named(independent)
        self._ranges = {n: span_of(design.comm, deviations[p]) for n, p in design.slices.items()}
        self.eigenvalues, self.remainder = curvature.eigenvalues, curvature.remainder
        self.is_truncated, curves = curvature.is_truncated, Curves(problem)
        self.notes: list[str] = curvature.notes() + notes
        self.notes += covariance.notes(deviations, independent)
        self.notes += curves.probed_notes(curvature.terms)
        self.notes += curves.loose_notes(design.to_dense(deviations))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the numbers, and not the problem."""
        return vars(self) | {"_covariance": None}

    def __copy__(self) -> "Laplace":
        return self

    def samples(self, count: int, *, seed: int = 0) -> list[dict[str, Any]]:
        """Random values of the parameters, each by name and shaped like `.value`. Collective.

        With scale="log", or a field's prior on its logarithm, they are log-normal and so stay
        positive. Other bounds are not kept.

        Args:
            count: How many to draw.
            seed: The same seed and ranks give the same samples.
        """
        check_whole("count", count, least=0)
        check_whole("seed", seed, least=0)
        if (covariance := self._covariance) is None:
            raise InputError("A pickle cannot hold the prior. Draw the samples before pickling.")
        curvature, spread, mean = covariance.curvature, covariance.spread, self._mean
        shared, changes = np.random.default_rng([seed, 2]), list[np.ndarray]()
        if isinstance(curvature, LowRank):
            own = np.random.default_rng([seed, 1, curvature.design.comm.rank])
            for along, rest in map(curvature.split, curvature.prior.white_noise(count, own)):
                others = shared.normal(size=(len(along), len(spread) - along.shape[1]))
                changes += list(np.hstack([along, others]) @ spread + covariance.scale**0.5 * rest)
        else:
            changes += list(shared.normal(size=(count, len(spread))) @ spread)
        samples, log = [], curvature.logarithmic & (mean > 0)
        for change in changes:
            values = mean + change
            values[log] = mean[log] * np.exp(change[log] / mean[log])
            samples.append(curvature.design.named(values))
        return samples

    def as_dict(self) -> dict[str, Any]:
        """All but the fields themselves, ready for JSON."""
        return {
            "eigenvalues": self.eigenvalues.tolist(),
            "remainder": self.remainder,
            "is_truncated": self.is_truncated,
            "standard_deviation_ranges": {
                name: span and list(span) for name, span in self._ranges.items()
            },
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        lines = ["Laplace approximation"]
        if len(values := self.eigenvalues):
            lines[0] += (
                f": {len(values)} eigenvalues from {values[0]:.3g} to {values[-1]:.3g}, of which "
                f"{np.sum(values > 1)} are above 1"
            )
        lines += [
            f"Standard deviation of {n}: {span_text(s)}" for n, s in self._ranges.items() if s
        ]
        return "\n".join([*lines, *self.notes])


def posterior_at(problem: Fit, curvature: Curvature) -> tuple[Covariance, list[str]]:
    """The covariance at the parameters' present values, and notes on the noise and on them."""
    design = curvature.design
    noise = None if curvature.terms.has_field_data else Noise(curvature)
    if noise and not noise.factors:
        raise InputError(noise.obstacle)
    covariance, notes = Covariance(curvature, noise), list(noise.notes) if noise else []
    slices = design.slices.items()
    if held := [n for n, part in slices if anywhere(design.comm, not curvature.free[part].all())]:
        notes.append(
            f"Entries of {listed(held)} sit on a bound. They have no error bar, and the others "
            "take them as fixed."
        )
    if problem.limits:
        notes.append("The constraints are left out. Any that binds would narrow the errors.")
        return covariance, notes
    slope = (curvature.free * problem.reduced.gradient(problem.weights))[None]
    newton = np.sum(curvature.inner(slope, curvature.basis) ** 2) + curvature.rest_of(slope).item()
    if newton > covariance.scale:
        notes.append(
            f"The parameters are {(newton / covariance.scale) ** 0.5:.3g} standard deviations from "
            "the optimum. Solve the problem first."
        )
    return covariance, notes
