"""Holds a fit's Gauss-Newton Hessian, standard errors and `laplace` to dense matrices."""

import warnings
from dataclasses import dataclass

import invopt

import numpy as np

_WORST_CONDITION = 1e5  # beyond it, inverting magnifies the error of differences too much
_FEWEST_DEGREES = 2  # of freedom, from which a misfit without sigma gets a noise of its own
TOLERANCE = 1e-5  # the differences are good to 1e-10, times that condition number
_OPTIMUM_TOLERANCE = 0.01  # in standard errors: nearer than any user could tell


@dataclass
class Linearised:
    """The fit at one point. `covariance` is None where the manual claims no plain one."""

    hessian: np.ndarray
    covariance: np.ndarray | None


def check_error_bars(trial):
    stated, problem, compare = trial.stated, trial.problem, trial.report.compare
    if not trial.affords(2 * stated.size):
        return
    priors = [term for term in trial.cases[0].terms if term.prior_of is not None]
    # With a weaker prior, the optimum may lie where the model has no solution.
    is_solved = len(priors) == len(trial.cases[0].listed) and not any(t.is_flat for t in priors)
    stated.set(trial.start)
    result = problem.solve(standard_errors=True) if is_solved else None
    point = stated.vector({name: p.value for name, p in stated.parameters.items()})
    fit = trial.ask(lambda reference: _linearised(reference, point))

    if not any(term.is_logarithmic for term in priors):
        sizes, direction = np.sqrt(np.diag(fit.hessian)), trial.direction("direction")
        scales = np.outer(sizes, sizes) + 1e-3 * sizes.max() ** 2
        found = stated.matrix(problem.hessian("gauss-newton"))
        compare("Gauss-Newton Hessian", found, fit.hessian, scales, TOLERANCE)
        found = stated.vector(problem.hessian_vector(stated.named(direction), gauss_newton=True))
        compare("Gauss-Newton product", found, fit.hessian @ direction, scales.sum(1), TOLERANCE)
    if fit.covariance is None:
        return
    # The data are not the model's, so the residuals may well follow one another in time.
    deviations = np.sqrt(np.diag(fit.covariance))
    if result is not None:
        found = stated.vector(result.uncertainty.independent_errors)
        compare("standard errors", found, deviations, deviations, TOLERANCE)
        newton_step = np.linalg.solve(fit.hessian, stated.vector(problem.gradient()))
        compare("distance from the optimum", newton_step, 0, deviations, _OPTIMUM_TOLERANCE)
    with warnings.catch_warnings(action="error"):
        posterior = invopt.laplace(problem, tolerance=TOLERANCE / 100, exact=True)
    found = stated.vector(posterior.independent_errors)
    compare("laplace", found, deviations, deviations, TOLERANCE)


def _linearised(reference, point):
    """The covariance is H^-1 S H^-1, where S is that of the objective's gradient."""
    misfits = []
    parts = reference.terms, reference.samples(point), reference.jacobians(point)
    for term, samples, jacobian in zip(*parts, strict=True):
        if term.has_rows:
            scaled = np.linalg.solve(term.lower, jacobian)
            misfits.append((term, np.ravel(samples - term.data), term.weight * scaled.T @ scaled))
    prior = reference.precision(point)
    hessian = prior + sum(part for _, _, part in misfits)
    sizes = np.sqrt(np.diag(hessian))
    is_seen = sizes.min() * _WORST_CONDITION > sizes.max()
    if not is_seen or np.linalg.cond(hessian / np.outer(sizes, sizes)) > _WORST_CONDITION:
        return Linearised(hessian, None)

    inverse, scatter, levels, counts = np.linalg.inv(hessian), 0, [], []
    for term, residuals, part in misfits:
        variance, degrees = 1.0, len(residuals) - np.trace(inverse @ part)
        if term.sigma is None:
            if degrees < _FEWEST_DEGREES:
                return Linearised(hessian, None)
            variance = residuals @ residuals / degrees
        scatter += term.weight * variance * part
        levels.append(term.weight * variance)
        counts.append(len(residuals))
    # The prior counts relative to a mean of the misfits, by their shares of the objective.
    scatter += np.average(levels, weights=np.multiply(levels, counts)) * prior
    return Linearised(hessian, inverse @ scatter @ inverse)
