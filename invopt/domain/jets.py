"""Quantities at points together with their derivatives in the reference coordinates.

Entry k of a *jet* holds the derivatives of order k. It has k leading axes for their directions,
then one for the points, and then the two of a matrix. The product rule on jets gives the
derivatives of mapped basis functions to any order, on cells of any shape.
"""

from collections.abc import Callable

import numpy as np

type Jet = list[np.ndarray]


def product(first: Jet, second: Jet, multiply: Callable = np.matmul) -> Jet:
    """The product of two jets, to the lower of their orders, by d(AB) = dA B + A dB."""
    value = multiply(first[0], second[0])
    if len(first) == 1 or len(second) == 1:
        return [value]
    left = product(first[1:], _per_direction(second), multiply)
    right = product(_per_direction(first), second[1:], multiply)
    return [value, *map(np.add, left, right)]


def transposed(jet: Jet) -> Jet:
    return [np.swapaxes(entry, -1, -2) for entry in jet]


def inverse(matrix: Jet, value: np.ndarray) -> Jet:
    """The jet of a matrix's inverse, or of a tall one's pseudo-inverse, from its `value`."""
    if len(matrix) > 1 and value.shape[-2] < value.shape[-1]:
        metric = product(transposed(matrix), matrix)
        return product(inverse(metric, value @ np.swapaxes(value, -1, -2)), transposed(matrix))
    jet = [value]
    for _ in matrix[1:]:  # each pass gains an order, by dK = -K dJ K
        slope = product(product(_per_direction(jet), matrix[1:]), _per_direction(jet))
        jet = [value, *map(np.negative, slope)]
    return jet


def inverse_determinant(matrix: Jet, inverted: Jet, value: np.ndarray) -> Jet:
    """The jet of 1 / det, as a 1 x 1 matrix, from its `value` and the jet of the inverse."""
    jet = [value]
    for _ in matrix[1:]:  # each pass gains an order, by dw = -w trace(K dJ)
        changes = product(_per_direction(inverted), matrix[1:])
        traces = [-np.einsum("...ii", change)[..., None, None] for change in changes]
        jet = [value, *product(_per_direction(jet), traces)]
    return jet


def derivative(column: Jet, inverse_jacobian: Jet, axis: int) -> Jet:
    """The derivative of a column along a physical axis. It is a jet of one order less."""
    slopes = [np.moveaxis(entry[..., 0], order, -1) for order, entry in enumerate(column[1:])]
    return product(slopes, [entry[..., axis, None] for entry in inverse_jacobian])


def _per_direction(jet: Jet) -> Jet:
    """A jet with one more axis, so that it broadcasts against the derivative of another."""
    return [entry[(slice(None),) * order + (None,)] for order, entry in enumerate(jet)]
