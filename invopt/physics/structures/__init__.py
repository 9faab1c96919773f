"""Lumped masses, trusses and elastic bodies."""

from invopt.physics.structures.lumped import point

__all__ = ["point"]
