"""Shape parameters, which move the mesh."""

from invopt.parameters.shape.modes import bumps, lattice
from invopt.parameters.shape.shape import Shape

__all__ = ["Shape", "bumps", "lattice"]
