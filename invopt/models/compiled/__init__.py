"""The compiled route: small models and the local unknowns of large ones, solved in generated C.

Python's overhead for each step dwarfs the arithmetic of a small model or of one cell. So forms are
restated as formulas at quadrature points (translation.py, integrals.py, restating.py, stage.py),
which source.py writes as C. run.py then steps a whole small model, and patches.py solves the cells
of a large one. What cannot be restated raises `UnsuitableError`, and takes the plain route.
"""
