"""The unknowns of an inverse problem, and the fields made from them."""

from invopt.algebra.linear_map import LinearMap
from invopt.parameters.in_space import by_nearest_point, by_region, interpolated
from invopt.parameters.mapped import MappedField
from invopt.parameters.parameter import Parameter
from invopt.parameters.piecewise import piecewise_linear
from invopt.parameters.step_length import step_length

__all__ = [
    "LinearMap",
    "MappedField",
    "Parameter",
    "by_nearest_point",
    "by_region",
    "interpolated",
    "piecewise_linear",
    "step_length",
]
