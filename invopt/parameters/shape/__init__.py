"""Shape parameters, which move the mesh."""
