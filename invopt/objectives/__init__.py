"""Misfits, regularisers and other terms of an objective."""
