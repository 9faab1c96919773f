"""Formulas at points, and their derivatives."""

import invopt
from invopt.algebra import symbolic
from invopt.algebra.formula import formulas

import numpy as np
import pytest
import ufl
from dolfinx import fem


def test_a_knots_derivative_is_its_hat_function_and_takes_one_path(monkeypatch):
    line, knots = invopt.interval(1.0, 4), np.linspace(0, 1, 70)
    T = fem.Function(fem.functionspace(line.mesh, ("Lagrange", 1)))
    table = invopt.Parameter("table", line.mesh, np.cos(3 * knots))
    (formula,), atoms = formulas(symbolic.lowered(invopt.piecewise_linear(T, knots, table) ** 2))
    x, sizes, diff = np.linspace(0, 1, 500), [], ufl.diff

    def value_of(symbol):
        return x if atoms[symbol].terminal is T else table.value[atoms[symbol].component]

    def counted(expression, symbol):
        sizes.append(len(list(symbolic.nodes(expression))))
        return diff(expression, symbol)

    monkeypatch.setattr(ufl, "diff", counted)
    for symbol in (s for s in formula.symbols if atoms[s].terminal is table):
        hat = np.interp(x, knots, np.eye(len(knots))[atoms[symbol].component])
        expected = 2 * np.interp(x, knots, table.value) * hat
        assert formula.partial(symbol)(value_of) == pytest.approx(expected, abs=1e-12)
    assert len(sizes) == len(knots)
    assert max(sizes) < len(list(symbolic.nodes(formula.expression))) / 5
