"""Inputs that could be frozen, dropped or counted twice are followed, or refused in plain words."""

import copy
import gc
import math
import pickle
import warnings

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from plates import SENSORS, Plate

pytestmark = pytest.mark.ranks(2)


def clock(p):
    return fem.Constant(p.mesh, 0.5)


def complex_field(p):
    return fem.Function(p.V, dtype=np.complex128)


def steady(p, extra):
    return invopt.Steady(p.residual() + extra, p.u, bcs=p.bcs)


def misfit(p):
    return invopt.PointMisfit(p.u, SENSORS)


def halves(p):
    return p.domain.with_regions({"west": lambda x: x[0] < 0.5})


def cell_tags(p):
    cells = np.array(p.domain.region())
    return meshes.meshtags(p.mesh, 2, cells, np.ones_like(cells))


class Imaginary(invopt.LinearMap):
    def apply(self, values):
        return 1j * values

    transpose = apply


MISTAKES = {
    "plain numbers, and cannot follow": [
        lambda p: invopt.Measurements([[0.5, clock(p)]], [1.0]),
        lambda p: invopt.Measurements([[0.5, 0.5]], [1.0], sigma=clock(p)),
        lambda p: invopt.simulate(p.model(), p.u, [[p.k, 0.5]]),
        lambda p: invopt.by_nearest_point(p.mesh, [[clock(p), 0.5]], [1.0]),
        lambda p: invopt.AtTime(p.u * p.dx, clock(p)),
        lambda p: invopt.LoadSteps(p.residual(), p.u, fem.Function(p.V), times=[0, clock(p)]),
        lambda p: invopt.rectangle((clock(p), 1), 2),
    ],
    "two components": [
        lambda p: steady(p, 1j * p.u * p.v * p.dx),
        lambda p: steady(p, fem.Constant(p.mesh, 2j) * p.v * p.dx),
        lambda p: steady(p, complex_field(p) * p.v * p.dx),
        lambda p: invopt.Steady(p.residual(), complex_field(p)),
        lambda p: invopt.Dirichlet(p.V, np.complex64(1j), p.domain.boundary("left")),
        lambda p: invopt.PointLoads(p.V, [[0.5, 0.5]], np.array([1 + 1j])),
        lambda p: invopt.FieldMisfit(p.u, complex_field(p)),
        lambda p: invopt.FieldMisfit(p.u, p.u.x.array + 1j),
        lambda p: invopt.PointMisfit(1j * p.u, SENSORS),
        lambda p: invopt.IntegralMisfit(p.u * p.dx, [1j]),
        lambda p: invopt.Problem(p.model(), 1j * p.u * p.dx, [p.k]),
        lambda p: invopt.Parameter("a", p.mesh, 1 + 1j),
        lambda p: invopt.Parameter("a", p.V, lambda x: np.exp(1j * x[0])),
        lambda p: invopt.Parameter("a", p.V, complex_field(p)),
        lambda p: invopt.tikhonov(p.k, np.array(1j)),
        lambda p: invopt.piecewise_linear(clock(p), [0, 1], [1j, 2]),
        lambda p: invopt.MappedField(p.mesh, p.k, np.array([[1j]])),
        lambda p: invopt.MappedField(p.mesh, p.k, Imaginary()),
    ],
    "ufl.exp": [
        lambda p: math.exp(-p.u / 1000),
        lambda p: math.exp(ufl.SpatialCoordinate(p.mesh)[0]),
        lambda p: np.exp(p.k),
        lambda p: np.exp(-p.k / p.u),
    ],
    "ufl.ln": [lambda p: np.log(clock(p) + p.u)],
    "over dx, a term has no test function: .*'k'": [
        lambda p: steady(p, p.k * p.dx),
        lambda p: steady(p, (p.u * p.v - p.k) * p.dx),
        lambda p: steady(p, ufl.conditional(p.u > 0, p.v, p.k) * p.dx),
    ],
    "not linear in the test function": [lambda p: steady(p, p.v**2 * p.dx)],
    "TestFunction of another space": [
        lambda p: steady(p, ufl.TestFunction(fem.functionspace(p.mesh, ("P", 3))) * p.dx)
    ],
    "trial (or test )?function": [
        lambda p: steady(p, ufl.TrialFunction(p.V) * p.v * p.dx),
        lambda p: invopt.Steady(p.residual(), ufl.TrialFunction(p.V)),
        lambda p: invopt.PointMisfit(ufl.TrialFunction(p.V), SENSORS),
    ],
    "cannot hold a ratio": [
        lambda p: misfit(p) / misfit(p),
        lambda p: misfit(p) / (p.u * p.dx),
        lambda p: (p.u * p.dx) / (p.k * p.dx),
        lambda p: (p.u * p.dx) / misfit(p),
        lambda p: misfit(p) * misfit(p),
        lambda p: (p.u * p.dx) ** 2,
        lambda p: 1 / misfit(p),
    ],
    "scaled by a finite number, and not by .*'k'": [lambda p: misfit(p) / p.k],
    "needs (facets|cells|vertices), but got": [
        lambda p: invopt.Dirichlet(p.V, 0, halves(p).region("west"), dim=1),
        lambda p: invopt.Dirichlet(p.V, 0, p.domain.boundary("left"), dim=0),
        lambda p: invopt.Dirichlet(p.V, 0, np.union1d(p.domain.boundary(), p.domain.region())),
        lambda p: p.domain.with_boundaries({"west": halves(p).region("west")[::2]}),
        lambda p: p.domain.with_regions({"rim": p.domain.boundary("left")}),
        lambda p: invopt.Shape(p.domain, [p.k, 0], moving=halves(p).region("west")),
    ],
    "Divide its integrand": [lambda p: p.residual() / 0.1, lambda p: p.residual() / clock(p)],
    "has no measure: .*'k'": [
        lambda p: p.residual() - p.k * p.v,
        lambda p: p.k * p.v + p.residual(),
    ],
    "ufl.max_value": [lambda p: max(p.u, 0), lambda p: np.clip(p.k, 0, 1)],
    "positive number, but is a fem.Constant": [lambda p: invopt.total_variation(p.u, clock(p))],
    "on facets has MeshTags of cells": [
        lambda p: invopt.Problem(p.model(), p.u * ufl.ds(1, subdomain_data=cell_tags(p)), [p.k])
    ],
    "may hold the curve, its argument and numbers, but not the position": [
        lambda p: invopt.Problem(
            p.model(),
            invopt.smoothness(
                ufl.SpatialCoordinate(p.mesh)[1] * invopt.piecewise_linear(p.u, [0, 1], [0, 1])
            ),
            [p.k],
        )
    ],
    "of another mesh": [lambda p: invopt.Dirichlet(p.V, 0, Plate(2).domain.boundary("left"))],
}


@pytest.mark.parametrize(
    ("message", "index"), [(m, i) for m, listed in MISTAKES.items() for i in range(len(listed))]
)
def test_a_mistake_is_refused_at_its_line_in_a_few_words(message, index):
    with pytest.raises(invopt.InputError, match=message) as refusal:
        MISTAKES[message][index](Plate(2))
    assert len(str(refusal.value)) < 400
    assert not any(dump in str(refusal.value) for dump in ("Coefficient(", "v_0", "i_{", "Basix"))


def test_constants_still_become_numbers():
    assert float(2 * ufl.sin(fem.Constant(Plate(2).mesh, 0.5))) == 2 * math.sin(0.5)


def test_a_time_that_was_turned_into_a_number_gets_a_warning():
    p = Plate(1)
    t, old = clock(p), fem.Function(p.V)
    F = p.residual(source=np.interp(t, [0, 1], [1, 2]))
    with pytest.warns(UserWarning, match="does not follow the time"):
        invopt.LoadSteps(F, p.u, old, times=[0, 1], t=t)
    assert float(t) == 0.5  # as in a loop over the steps
    with warnings.catch_warnings(action="error"):
        invopt.LoadSteps(p.residual(source=t), p.u, old, times=[0, 1], t=t)


def test_a_marker_that_nothing_has_gets_a_warning():
    p = Plate(1)
    with pytest.warns(UserWarning, match="None of the cells has the marker 7"):
        invopt.Problem(None, p.k * ufl.dx(7, domain=p.mesh, subdomain_data=cell_tags(p)), [p.k])


def test_a_table_of_a_parameter_is_regularised_as_a_formula():
    p = Plate(1)
    term = invopt.tikhonov(invopt.piecewise_linear(p.k, [0, 4], [0, 12]))
    assert invopt.Problem(None, term, [p.k]).gradient()["k"] == pytest.approx(6 * 3)


def test_a_field_without_inertia_is_named():
    rod = invopt.interval(1.0, 2)
    W = fem.functionspace(rod.mesh, ("Lagrange", 1, (2,)))
    (w, rate, a), z = (fem.Function(W) for _ in range(3)), ufl.TestFunction(W)
    F = ((a[0] + w[0]) * z[0] + (rate[1] - w[0]) * z[1]) * rod.dx
    with pytest.raises(invopt.SolveError, match=r"mass matrix is singular.*no inertia"):
        invopt.Dynamic(F, w, rate, a, times=[0, 1], initial=[1, 0]).solve()


def test_a_region_as_a_condition_holds_its_own_nodes():
    p = Plate(4)
    west = halves(p).region("west")
    for cells in (west, np.concatenate([west[:2], west[2:]])):
        invopt.Steady(p.residual(), p.u, bcs=[invopt.Dirichlet(p.V, 0, cells)]).solve()
        assert np.array_equal(p.u.x.array == 0, p.V.tabulate_dof_coordinates()[:, 0] < 0.501)


def test_plain_indices_that_may_be_cells_get_a_warning():
    p = Plate(4)
    cells = meshes.locate_entities(p.mesh, 2, lambda x: x[0] < 0.501)
    with pytest.warns(UserWarning, match="dim=2 for cells"):
        invopt.Dirichlet(p.V, 0, cells)
    with warnings.catch_warnings(action="error"):
        invopt.Dirichlet(p.V, 0, cells, dim=2)
        invopt.Dirichlet(p.V, 0, np.array(p.domain.boundary("left")))


def test_reactions_count_a_shared_node_once():
    p = Plate(3)
    sides = [invopt.Dirichlet(p.V, 0, p.domain.boundary(s)) for s in ("left", "bottom", "top")]
    model = invopt.Steady(p.residual(), p.u, bcs=sides)
    problem = invopt.Problem(model, sum(map(model.reaction, sides)), [p.k])
    assert problem.value() == pytest.approx(-p.q.value, rel=1e-12)


@pytest.mark.parametrize("start", [[-1e12, 0.0], [1.7e9]])
def test_short_steps_keep_their_length_beside_a_huge_time(start):
    p = Plate(1)
    times = np.r_[start, start[-1] + np.cumsum([1e-6, 2e-6, 1e-6, 3e-6, 5e-5])]
    rate, t = fem.Function(p.V), fem.Constant(p.mesh, 0.0)
    F = (rate + 1e5 * (p.u - ufl.conditional(t > 0, 0, 1))) * p.v * p.dx
    invopt.Transient(F, p.u, rate, times=times, t=t, initial=1.0).solve()
    assert p.u.x.array == pytest.approx(np.prod(1 / (1 + 1e5 * np.diff(times[-6:]))), rel=1e-12)


def test_a_history_with_a_huge_first_time_is_not_left_in_silence():
    p = Plate(1)
    t = clock(p)
    F = p.residual(source=invopt.piecewise_linear(t, [-1e12, 0, 1], [0, 0, 1]))
    with pytest.raises(invopt.InputError, match="hold=True"):
        invopt.LoadSteps(F, p.u, fem.Function(p.V), times=[0, 5], t=t, bcs=p.bcs).solve()


def test_a_linear_model_takes_snes_options(capfd, comm):
    p = Plate()
    expected = p.problem().gradient()["k"]
    watched = p.problem(petsc_options={"snes_monitor": None, "snes_max_it": 1})
    assert watched.gradient()["k"] == pytest.approx(expected, rel=1e-12)
    assert comm.rank or "SNES Function norm" in capfd.readouterr().out
    with pytest.raises(invopt.InputError, match=r"did not use.*snes_maxit"):
        p.problem(petsc_options={"snes_maxit": 3}).value()


@pytest.mark.parametrize("route", ["residual", "mapped", "initial", "third model"])
def test_the_state_of_a_model_that_depends_on_a_parameter_gets_a_warning(route):
    p = Plate(2)
    k = invopt.MappedField(p.mesh, p.k, np.eye(1))[0] if route == "mapped" else p.k
    p.model(k)
    del k
    gc.collect()
    source, (w, old) = p.u, (fem.Function(p.V) for _ in range(2))
    if route == "third model":
        source = fem.Function(p.V)
        invopt.Steady((source - p.u) * p.v * p.dx, source)

    def problem(source, parameter):
        load, initial = (1, source) if route == "initial" else (source, 0)
        F = (w - old - p.k * load * b) * p.v * p.dx
        model = invopt.LoadSteps(F, w, old, times=[0, 1], initial=initial)
        return invopt.Problem(model, invopt.AtTime(w * p.dx), [parameter])

    b = invopt.Parameter("b", p.mesh, 1.0)
    with pytest.warns(UserWarning, match="another model that depends on 'k'"):
        problem(source, p.k)
    with warnings.catch_warnings(action="error"):
        problem(source, b)
        problem(source.copy(), p.k)


@pytest.mark.parametrize(
    "statement",
    [
        "np.copyto({}, 3.0)",
        "np.copyto({}[0], table.value[1] + 2, where=True)",
        "np.put({}, [0], 3.0)",
        "np.putmask({}, np.eye(2) > 0, 3.0)",
        "np.place({}, np.eye(2) > 0, 3.0)",
        "np.fill_diagonal({}, 3.0)",
        "np.put_along_axis({}, np.array([[0]]), 3.0, 1)",
        "np.add.at({}, (0, 0), 2.0)",
        "{}.put(0, 3.0)",
        "{}.ravel()[0] = 3.0",
    ],
)
def test_numpy_cannot_write_into_the_copy_of_a_value_unnoticed(statement):
    table = invopt.Parameter("table", Plate(1).mesh, np.ones((2, 2)))
    names = {"np": np, "table": table, "named": table.value, "held": [table.value]}
    with pytest.raises(invopt.InputError, match="is a copy"):
        exec(statement.format("table.value"), names)
    for kept in ("named", "held[0]"):
        exec(statement.format(kept), names)
        assert eval(kept, names)[0, 0] == 3
    np.copyto(names["named"], table.value)
    assert names["named"].tolist() == table.value.tolist() == [[1, 1], [1, 1]]


@pytest.mark.parametrize("first", ["table.value", "np.ones(2)"])
@pytest.mark.parametrize("call", ["np.clip({}, 3, 4, out={})", "np.add({}, 2, out={})"])
def test_the_copy_of_a_value_as_an_output_is_warned_of(call, first):
    table = invopt.Parameter("table", Plate(1).mesh, np.ones(2))
    names = {"np": np, "table": table, "named": table.value, "held": [table.value]}
    with pytest.warns(UserWarning, match="is a copy"):
        assert eval(call.format(first, "table.value"), names).tolist() == [3, 3]
    with warnings.catch_warnings(action="error"):
        for kept in ("named", "held[0]"):
            assert eval(call.format(first, kept), names) is eval(kept, names)
        table.value += 1
    assert table.value.tolist() == [2, 2]


def test_a_write_into_the_copy_of_a_value_is_refused_only_if_it_would_be_lost():
    table = invopt.Parameter("table", Plate(1).mesh, np.ones((2, 2)))
    with pytest.raises(invopt.InputError, match="is a copy"):
        table.value[:] = 3
    with pytest.raises(invopt.InputError, match="is a copy"):
        table.value[0][1] += 3
    with pytest.raises(invopt.InputError, match="is a copy"):
        table.value.fill(3)
    with pytest.raises(invopt.InputError, match="is a copy"):
        table.bounds[0][:] = 0
    kept, trial, held = table.value, table.value, {"table": table.value}
    trial[0, 0] = trial[1][1] = held["table"][0] = 5
    assert table.value.tolist() == [[1, 1], [1, 1]]
    table.value = trial
    table.value *= 2
    assert table.value.tolist() == [[10, 2], [2, 10]]
    assert kept.tolist() == [[1, 1], [1, 1]]
    assert repr(kept) == repr(np.ones((2, 2)))
    for derived in (2 * kept, pickle.loads(pickle.dumps(kept))):
        assert type(derived) is np.ndarray
    assert isinstance(kept.sum(), float) and np.array_equal(copy.deepcopy(kept), kept)
