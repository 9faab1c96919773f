"""Optimisers, scaling, constraints and the result."""
