"""Generated code against UFL's own derivatives, evaluated with NumPy."""

import invopt
from invopt.algebra.formula import formulas
from invopt.algebra.symbolic import lowered
from invopt.models.compiled import library
from invopt.models.compiled.scalars import Scalar
from invopt.models.compiled.stage import Map, Program, Stage, lanes_for
from invopt.models.compiled.translation import translated

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from oracles import assert_close
from scipy import sparse

INPUTS, ACTIVE, STEPS = 6, 5, 40


def symbols():
    mesh = invopt.interval(1, 1, comm=MPI.COMM_SELF).mesh
    return fem.Function(fem.functionspace(mesh, ("DG", 0, (INPUTS,))))


def compiled(expressions):
    """The program, and each output as a NumPy formula with the symbol of each input."""
    parts, atoms = formulas(lowered(ufl.as_vector(expressions)))
    entries = {symbol: atom.component[0] for symbol, atom in atoms.items()}
    inputs = [Scalar(f"input {index}") for index in range(INPUTS)]
    outputs = translated([p.expression for p in parts], {s: inputs[i] for s, i in entries.items()})
    read, write = (Map(sparse.eye_array(n, format="csr"), n, n) for n in (INPUTS, len(parts)))
    return (
        Program([Stage(outputs, inputs, ACTIVE, 1, read, write)], len(parts), ACTIVE),
        parts,
        entries,
    )


def jacobians_of(program, rows, weights=None):
    units = np.tile(np.eye(ACTIVE, lanes_for(ACTIVE)), (STEPS, 1, 1))
    return program.changes(rows, units, weights)[..., :ACTIVE]


def random_formulas(x, rng):
    """They share parts, across branches too, and the branches not taken are NaN."""
    pool = list(x)
    for _ in range(22):
        a, b, c = (pool[i] for i in rng.choice(len(pool), 3, replace=False))
        root = ufl.sqrt(a - b)
        choices = [
            ufl.tanh(a * b + c),
            a / (2 + b * b),
            ufl.max_value(a, b * c),
            ufl.conditional(a > b, c * root, ufl.ln(1e-3 + b - a) / 5),
            ufl.conditional(c > 0, ufl.conditional(a > b, root, c), ufl.sin(a))
            + ufl.conditional(ufl.Not(a <= b), root * b, 0),
        ]
        pool.append(choices[rng.integers(len(choices))])
    return pool[-3:]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "vectors"), [(0, True), (1, True), (2, False)])
def test_random_formulas_have_the_derivatives_that_ufl_gives(seed, vectors, monkeypatch):
    if not vectors:  # as on a processor without AVX
        monkeypatch.setattr(library, "GROUP", 2)
    rng = np.random.default_rng(seed)
    program, parts, columns = compiled(random_formulas(symbols(), rng))
    rows, weights = rng.normal(size=(STEPS, INPUTS)), rng.normal(size=(STEPS, len(parts)))
    symbol_of = {column: symbol for symbol, column in columns.items()}

    def derivative(formula, *path):
        for column in path:
            is_read = formula is not None and symbol_of.get(column) in formula.symbols
            formula = formula.partial(symbol_of[column]) if is_read else None
        return np.zeros(STEPS) + (formula(lambda s: rows[:, columns[s]]) if formula else 0)

    active = range(ACTIVE)
    jacobians = np.array([[derivative(part, i) for i in active] for part in parts])
    assert_close(program.values(rows), np.array([derivative(part) for part in parts]).T, 1e-13)
    assert_close(jacobians_of(program, rows), jacobians.transpose(2, 0, 1), 1e-12)

    tangents = rng.normal(size=(STEPS, ACTIVE, 20))
    along = np.einsum("ois,sid->sod", jacobians, tangents)
    assert_close(program.changes(rows, tangents), along, 1e-12)
    assert_close(program.slope.values(rows, tangents[..., 0].copy()), along[..., 0], 1e-12)

    seconds = [[[derivative(part, i, j) for j in active] for i in active] for part in parts]
    hessians = np.einsum("oijs,so->sij", seconds, weights)
    assert np.count_nonzero(hessians) > hessians.size / 5
    assert_close(jacobians_of(program.gradient, rows, weights), hessians, 1e-11)


def test_a_power_of_zero_has_the_slopes_that_exist():
    x = symbols()
    program, _, _ = compiled([x[0] ** x[5], x[1] * ufl.sqrt(x[2])])
    rows, along = np.zeros((STEPS, INPUTS)), np.zeros((STEPS, ACTIVE, 4))
    rows[:, 1], rows[:, 5], along[:, :2] = 3.0, np.arange(STEPS) % 4, 1.0
    assert program.changes(rows, along)[:4, :, 0].tolist() == [[0, 0], [1, 0], [0, 0], [0, 0]]
    curvatures = program.gradient.changes(rows, along, np.ones((STEPS, 2)))[..., 0]
    assert curvatures[:4, 0].tolist() == [0, 0, 2, 0]
    assert jacobians_of(program, rows)[0, 1, 2] == np.inf
