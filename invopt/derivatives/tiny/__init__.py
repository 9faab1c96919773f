"""The compiled route for models with a handful of unknowns, whose steps Python would dwarf."""
