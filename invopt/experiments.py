"""Several experiments that share parameters."""
