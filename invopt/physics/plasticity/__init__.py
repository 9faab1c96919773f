"""Elastoplastic materials, at one point or on a mesh."""
