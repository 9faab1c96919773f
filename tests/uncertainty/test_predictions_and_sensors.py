"""Predictions and the choice of sensors, against the closed forms of a linear rod."""

from functools import partial
from itertools import combinations

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI

pytestmark = pytest.mark.ranks(2)

X = np.linspace(0.1, 1, 10)


def slopes(x, load=1.0):
    return np.column_stack([load * (x - x**2 / 2), np.ones_like(x)])


COVARIANCE = 0.01 * np.linalg.inv(slopes(X).T @ slopes(X))


def rod(comm=MPI.COMM_WORLD, load=1.0, names="qg", x=X, is_field=False):
    """-k u'' = load q with u(0) = g and u'(1) = 0."""
    domain = invopt.interval(1.0, 10, comm=comm)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    p = {n: invopt.Parameter(n, V if is_field and n == "q" else domain.mesh, 1.0) for n in "qgk"}
    F = (p["k"] * u.dx(0) * v.dx(0) - load * p["q"] * v) * domain.dx
    model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, p["g"], domain.boundary("left"))])
    objective = invopt.PointMisfit(u, invopt.Measurements(x, slopes(x) @ [3, 0.5], sigma=0.1))
    if is_field:
        objective += invopt.matern(p["q"], deviation=2.0, length=0.3)
    return invopt.Problem(model, objective, [p[name] for name in names])


def errors_of(rows, covariance=COVARIANCE):
    return np.diag(rows @ covariance @ rows.T) ** 0.5


def test_terms_readings_and_another_load():
    problem, other = rod(), rod(load=2.0).model
    problem.solve()
    u, x = problem.model.states[0], np.array([1.0, 0.3])
    found = invopt.predict(problem, u, x)
    assert found.value == pytest.approx(slopes(x) @ [3, 0.5])
    assert found.standard_error == pytest.approx(errors_of(slopes(x)))
    ratio = invopt.predict(problem, problem.parameters[0] / problem.parameters[1])
    assert ratio.value == pytest.approx(6.0)
    assert ratio.standard_error == pytest.approx(errors_of(np.array([[2.0, -12.0]]))[0])
    with pytest.raises(invopt.InputError, match="say where"):
        invopt.predict(problem, 2 * u)
    ends = invopt.predict(problem, u * ufl.ds)
    assert ends.value == pytest.approx(2.5)
    assert ends.standard_error == pytest.approx(errors_of(np.array([[0.5, 2.0]]))[0])
    found = invopt.predict(problem, other.states[0], x, model=other)
    assert found.value == pytest.approx(slopes(x, 2.0) @ [3, 0.5])
    assert found.standard_error == pytest.approx(errors_of(slopes(x, 2.0)))


def test_experiments_in_groups_predict_with_a_model_of_their_parameters():
    joint = invopt.Experiments([partial(rod, x=X[:4]), partial(rod, x=X[4:])], groups=2)
    joint.solve()
    model = rod().model
    found = invopt.predict(joint, model.states[0], [1.0], model=model)
    assert found.standard_error == pytest.approx(errors_of(slopes(np.ones(1))))


def test_a_later_model_of_a_chain_can_be_predicted():
    problem = rod()
    problem.solve()
    u = problem.model.states[0]
    w, v = fem.Function(u.function_space), ufl.TestFunction(u.function_space)
    doubled = invopt.Steady((w - 2 * u) * v * ufl.dx, w)
    found = invopt.predict(problem, w, [1.0], model=[problem.model, doubled])
    assert found.standard_error == pytest.approx(2 * errors_of(slopes(np.ones(1))))


def test_a_prediction_may_be_determined_where_the_parameters_are_not():
    problem = rod(names="qkg")
    problem.solve()
    u, q = problem.model.states[0], problem.parameters[0]
    found = invopt.predict(problem, [u * ufl.ds, q * ufl.dx])
    assert found.standard_error[0] == pytest.approx(errors_of(np.array([[0.5, 2.0]]))[0])
    assert np.isnan(found.standard_error[1]) and "do not determine" in str(found)


def test_a_field_predicts_as_the_dense_inverse_does():
    problem = rod(is_field=True, x=X[::4])
    problem.solve()
    q = problem.parameters[0]
    gradient = invopt.Problem(None, q**2 * ufl.dx, [q]).gradient()
    design = problem.reduced.design
    row = design.to_dense(design.from_named(gradient))[None]
    expected = errors_of(row, np.linalg.inv(problem.hessian()))
    assert invopt.predict(problem, q**2 * ufl.dx).standard_error == pytest.approx(expected[0])


def test_two_sensors_go_to_the_ends():
    chosen = invopt.choose_sensors(rod(), 2)
    assert np.ravel(chosen.points) == pytest.approx([0.1, 1.0])
    expected = rod(x=X[chosen.indices]).solve().standard_errors
    assert chosen.standard_errors == pytest.approx(expected)
    assert list(chosen.with_all.values()) == pytest.approx(COVARIANCE.diagonal() ** 0.5)
    assert invopt.choose_sensors(rod(), 2, keep=[1]).indices == [1, 9]
    for count, message in ((1, "No 1 of these"), (11, "There are 10 candidates")):
        with pytest.raises(invopt.InputError, match=message):
            invopt.choose_sensors(rod(), count)


@pytest.mark.parametrize("most_sets", [0, 1000])
def test_sensors_for_a_field_are_the_best_of_all_sets(most_sets, monkeypatch):
    monkeypatch.setattr("invopt.uncertainty.sensors._MOST_SETS", most_sets)
    problem = rod(is_field=True)
    rows, prior = problem.jacobian() / 0.1, problem.reduced.hessian(np.array([0.0, 1.0]))
    hessians = {s: prior + rows[[*s]].T @ rows[[*s]] for s in combinations(range(10), 3)}
    best = max(hessians, key=lambda s: np.linalg.slogdet(hessians[s])[1])
    chosen, design = invopt.choose_sensors(problem, 3), problem.reduced.design
    assert tuple(chosen.indices) == best
    found = design.to_dense(design.from_named(chosen.standard_errors))
    assert found == pytest.approx(np.linalg.inv(hessians[best]).diagonal() ** 0.5, rel=0.005)
