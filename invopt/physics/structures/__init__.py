"""Lumped masses, trusses and elastic bodies."""
