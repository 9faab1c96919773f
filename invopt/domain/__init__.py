"""Meshes with named regions and boundaries."""

from invopt.domain.builtin import box, interval, rectangle
from invopt.domain.domain import Domain

__all__ = ["Domain", "box", "interval", "rectangle"]
