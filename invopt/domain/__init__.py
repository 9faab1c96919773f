"""Meshes with named regions and boundaries."""

from invopt.domain.builtin import box, interval, rectangle
from invopt.domain.domain import Domain
from invopt.domain.reading import read_mesh

__all__ = ["Domain", "box", "interval", "read_mesh", "rectangle"]
