"""The two sides on which every problem is stated: for invopt, and for the oracle.

A *piece* is a function of a side that makes one thing there, such as a coefficient or a measure.
`side(piece)` makes it once. A piece in plain UFL serves both sides; `both` joins two that differ.
"""

import numpy as np
import ufl
from dolfinx import fem


def both(for_invopt, for_oracle):
    return lambda side: (for_oracle if side.is_oracle else for_invopt)(side)


class Side:
    """The symbols that forms are written with.

    Attributes:
        states: The state `u`, and then whatever else the scheme keeps, such as its rate.
        functions: For each of these, a list of the model's functions. They may be in other units.
        v: The test function.
        fields, tests: Like `states` and `v`, for each further field.
        inputs: The constants and functions that are no unknowns of the problem, as arrays.
    """

    is_oracle = False

    def __init__(self, case, mesh):
        self.case, self.mesh, self._made, self.inputs = case, mesh, {}, []
        self.x, self.n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        if case.is_one_cell:  # a position would keep the model off the compiled route
            self.x = ufl.as_vector([0.4])
        self.t = self.clock = fem.Constant(mesh, 0.0)
        self.V = fem.functionspace(mesh, case.element)
        self.is_split = case.is_split and not self.is_oracle
        parts = case.element.sub_elements if self.is_split else []
        self.blocks = [fem.functionspace(mesh, element) for element in parts] or [self.V]
        spaces, count = [*self.blocks, *(self(f.space)[0] for f in case.fields)], len(self.blocks)
        self.functions = [list(map(fem.Function, spaces)) for _ in range(case.scheme.states)]
        tests = list(map(ufl.TestFunction, spaces))
        if len(spaces) > 1 and not self.is_oracle:
            tests = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
        self.states = [_joined(level[:count]) for level in self.functions]
        self.u, self.v = self.states[0], _joined(tests[:count])
        by_field = list(zip(*self.functions, strict=True))
        self.fields = dict(zip(case.fields, by_field[count:], strict=True))
        self.tests = dict(zip(case.fields, tests[count:], strict=True))

    def __call__(self, piece):
        if piece not in self._made:
            self._made[piece] = piece(self)
        return self._made[piece]

    def scale_inputs(self, factor):
        for array in self.inputs:
            array *= factor

    def subspace(self, path):
        space, path = (self.blocks[path[0]], path[1:]) if self.is_split else (self.V, path)
        for index in path:
            space = space.sub(index)
        return space

    def field(self, element, values):
        """A function with values that are given in the serial numbering."""
        function = fem.Function(fem.functionspace(self.mesh, element))
        function.x.array[:] = values[self.case.grid.serial_entries(function.function_space)]
        return function

    def cellwise(self, test):
        """The function that is 1 in the cells whose centres pass the test."""
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        function.x.array[:] = test(function.function_space.tabulate_dof_coordinates().T)
        return function


def _joined(blocks):
    if len(blocks) == 1:
        return blocks[0]
    return ufl.as_vector(
        [block[index] for block in blocks for index in np.ndindex(block.ufl_shape)]
    )


def component(vector, index):
    """One component, of a scalar too."""
    return vector[index % len(vector)] if vector.ufl_shape else vector


def pattern(shape):
    """Factors that tell the components of a vector apart."""
    return np.cos(np.arange(np.prod(shape, dtype=int))).reshape(shape)


def spread(scalar, like):
    """A scalar as a value with the shape of a function or of a space."""
    shape = like.value_shape if isinstance(like, fem.FunctionSpace) else like.ufl_shape
    return scalar * ufl.as_vector(pattern(shape).tolist()) if shape else scalar
