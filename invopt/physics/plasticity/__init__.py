"""Small-strain plasticity and viscoelasticity, at a point or on a mesh."""
