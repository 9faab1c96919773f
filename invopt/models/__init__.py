"""Models: a residual, its conditions and its time scheme."""
