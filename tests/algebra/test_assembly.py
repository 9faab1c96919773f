"""Local matrices against the assembled actions that they replace."""

import invopt
from invopt.algebra.assembly import LocalMatrix, LocalVector
from invopt.algebra.spaces import number_space

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracles import assert_close


@pytest.mark.ranks(2)
@pytest.mark.parametrize("shapes", [((), ()), ((2,), (2,)), ((2,), ()), ((), (3,)), ((2,), 12)])
def test_a_matrix_and_its_transpose_match_the_actions(shapes):
    square = invopt.rectangle((1, 1), 3)
    row = fem.Function(fem.functionspace(square.mesh, ("Lagrange", 1, shapes[0] or None)))
    if isinstance(shapes[1], int):
        column = fem.Function(number_space(square.mesh, (shapes[1],)))
    else:
        column = fem.Function(fem.functionspace(square.mesh, ("Lagrange", 2, shapes[1] or None)))

    def mixed(f):
        return sum((i + 1) * f[i] for i in range(len(f))) if f.ufl_shape else f

    def form(first, second):
        return mixed(first).dx(0) * mixed(second) * square.dx

    for function in (row, column):
        function.x.array[:] = np.random.default_rng(0).uniform(size=function.x.array.size)
    rows, columns = row.function_space, column.function_space
    matrix = LocalMatrix(form(ufl.TestFunction(rows), ufl.TrialFunction(columns)), [])
    forward = LocalVector(form(ufl.TestFunction(rows), column), [])
    backward = LocalVector(form(row, ufl.TestFunction(columns)), [])
    assert_close(matrix.times(column.x.array), forward(), 1e-13)
    assert_close(matrix.times(row.x.array, transposed=True), backward(), 1e-13)
