"""Checks of derivatives against values alone."""

from invopt.verify.checking import check
from invopt.verify.complex_step import complex_step_curvature, complex_step_gradient
from invopt.verify.tangents import compare_tangents

__all__ = ["check", "compare_tangents", "complex_step_curvature", "complex_step_gradient"]
