"""Checks of derivatives against values alone."""

from invopt.verify.tangents import compare_tangents

__all__ = ["compare_tangents"]
