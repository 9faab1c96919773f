"""Measurements of speed and scale. See docs/explanation/performance.md."""
