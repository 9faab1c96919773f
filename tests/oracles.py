"""Independent values for derivative tests, made from values of the objective alone."""

import numpy as np
import pytest

HESSIAN_METHODS = ["direct-adjoint", "adjoint-direct", "adjoint-adjoint", "direct-direct"]


def random_direction(problem, seed=0):
    """A direction whose entries have the size of the parameters' own."""
    design = problem.reduced.design
    factors = np.random.default_rng(seed).uniform(-1, 1, design.size)
    present = design.read()
    return design.from_dense(factors) * np.where(present == 0, 1.0, present)


def derivatives_along(problem, direction, step=2e-3):
    """The first and second derivative of the value, by sixth-order central differences."""
    design = problem.reduced.design
    start, values = design.read(), []
    for multiple in range(-3, 4):
        design.write(start + multiple * step * direction)
        values.append(problem.value())
    design.write(start)
    first = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
    second = np.array([2, -27, 270, -490, 270, -27, 2]) / 180
    return first @ values / step, second @ values / step**2


def assert_exact_derivatives(problem, *, dense=False, step=2e-3):
    """Check the gradient and Hessian products against differences, and for symmetry.

    With `dense`, also check the direct gradient and every dense Hessian against those.
    """
    design, reduced, weights = problem.reduced.design, problem.reduced, problem.weights
    first, second = random_direction(problem, 0), random_direction(problem, 1)
    slope, curvature = derivatives_along(problem, first, step)
    gradient, product = reduced.gradient(weights), reduced.hessian_vector(weights, first)
    assert slope != 0 and curvature != 0
    assert design.dot(gradient, first) == pytest.approx(slope, rel=1e-8, abs=0)
    assert design.dot(product, first) == pytest.approx(curvature, rel=1e-6, abs=0)
    other = design.dot(reduced.hessian_vector(weights, second), first)
    assert design.dot(product, second) == pytest.approx(other, rel=1e-9, abs=0)
    if dense:
        assert_close(
            design.to_dense(reduced.gradient(weights, "direct")), design.to_dense(gradient)
        )
        for method in HESSIAN_METHODS:
            assert_close(problem.hessian(method) @ design.to_dense(first), design.to_dense(product))
        approximate = reduced.hessian_vector(weights, first, gauss_newton=True)
        assert_close(
            problem.hessian("gauss-newton") @ design.to_dense(first), design.to_dense(approximate)
        )


def assert_close(actual, expected, tolerance=1e-10):
    """Equal to within a fraction of the largest expected entry."""
    largest = np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * largest)
