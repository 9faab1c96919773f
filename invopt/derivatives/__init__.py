"""The sweeps that give values, gradients and Hessians."""
