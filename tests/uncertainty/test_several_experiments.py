"""Experiments give what one problem with all of their data gives, also in groups of ranks."""

from functools import partial

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI

pytestmark = pytest.mark.ranks(2)

X = np.linspace(0.03, 0.97, 24)
VALUES = np.sin(3 * X) + np.random.default_rng(0).normal(0, 0.05, 24)


def readings(expression, rows):
    return invopt.PointMisfit(expression, invopt.Measurements(X[rows], VALUES[rows], sigma=0.05))


def line(rows, comm):
    mesh = invopt.interval(1, 2, comm=comm).mesh
    c = invopt.Parameter("c", mesh, [1.0, 1.0])
    return invopt.Problem(None, readings(c[0] + c[1] * ufl.SpatialCoordinate(mesh)[0], rows), [c])


def field(rows, comm):
    V = fem.functionspace(invopt.interval(1, 24, comm=comm).mesh, ("DG", 0))
    k = invopt.Parameter("k", V, 1.0, scale="log")
    objective = readings(ufl.ln(k), rows)
    if rows.start == 0:  # only the first experiment holds the regulariser
        objective += invopt.smoothness(ufl.ln(k))
    return invopt.Problem(None, objective, [k])


def split_and_whole(build):
    halves = [partial(build, slice(start, None, 2)) for start in (0, 1)]
    return invopt.Experiments(halves, groups=2), build(slice(0, None), MPI.COMM_SELF)


def test_standard_errors():
    split, whole = (problem.solve().uncertainty for problem in split_and_whole(line))
    assert split.covariance == pytest.approx(whole.covariance)
    assert split.reduced_chi_square == pytest.approx(whole.reduced_chi_square)


def test_weight_and_laplace():
    problems = split_and_whole(field)
    split, whole = (invopt.choose_regularisation(problem).weight for problem in problems)
    assert split == pytest.approx(whole, rel=1e-3)
    split, whole = (invopt.laplace(problem).as_dict() for problem in problems)
    assert split["eigenvalues"] == pytest.approx(whole["eigenvalues"], rel=2e-3)
    ranges = "standard_deviation_ranges"
    assert split[ranges]["k"] == pytest.approx(whole[ranges]["k"], rel=1e-3)
