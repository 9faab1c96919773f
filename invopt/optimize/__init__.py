"""Optimisers, scaling, constraints and the result."""

from invopt.optimize.result import Iteration, Result

__all__ = ["Iteration", "Result"]
