"""Meshes with named regions and boundaries."""
