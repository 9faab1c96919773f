"""Assembly, factorisations and differentiable operators."""
