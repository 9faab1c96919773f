"""Faults planted in invopt, which the generated problems must catch."""

from generated.checks import check
from invopt.algebra import compiler
from invopt.derivatives import compiled_sweeps, sweeps
from invopt.models import time_schemes
from invopt.models.compiled import run
from invopt.models.rule import Rule, scaled
from invopt.objectives import losses
from invopt.parameters.shape import movement
from invopt.uncertainty import noise

import numpy as np
import pytest

pytestmark = pytest.mark.slow

# A heated rod with an unknown history of its source. Most faults show in it, so they share forms.
ROD = {
    "cell": "interval",
    "space": "linear",
    "scheme": "crank_nicolson",
    "is_fit": "False",
    "has_shape": "False",
    "has_units": "False",
    "periods": "0",
    "fields": "0",
    "solver": "default",
    "stiffness.varies": "True",
    "stiffness": "number",
    "inertia.varies": "False",
    "integral0.factor.varies": "True",
    "integral0.factor": "history",
    "integral0.factor.is_unknown": "True",
    "integral0.factor.listed": "True",
    "integral0.place": "all",
    "integral0.rule": "degree_2",
    "integrals": "0",
    "conditions": "0",
    "has_loads": "False",
    "initial": "zero",
    "terms": "1",
    "term0": "point_misfit",
    "term0.reads": "component",
    "term0.rows": "12",
    "term0.has_sigma": "True",
    "experiments": "1",
    "steps": "3",
    "step_lengths": "uneven",
    "checkpoints": "None",
    "second_order": "True",
}
STEADY = ROD | {"scheme": "steady", "integral0.factor": "number"}
FIT = STEADY | {
    "is_fit": "True",
    "error_bars": "True",
    "stiffness.regulariser.exists": "True",
    "stiffness.regulariser": "tikhonov",
    "integral0.factor.regulariser.exists": "True",
}


@pytest.fixture
def failures(monkeypatch):
    """The comparisons that fail once `owner.name` is `fault(what it was)`. Before that none may."""

    def with_fault(choices, owner, name, fault):
        sound = check(0, choices)
        assert not (sound.failures or sound.unsuitable), str(sound)
        monkeypatch.setattr(owner, name, fault(getattr(owner, name)))
        return {what for what, error in check(0, choices).errors.items() if not error <= 1}

    return with_fault


@pytest.mark.parametrize(("integral", "cell"), [("cubic", "interval"), ("radiation", "triangle")])
def test_a_one_point_rule_in_the_kernel_of_another(failures, integral, cell):
    choices = STEADY | {"cell": cell, "geometry_order": "1", "integrals": "2"}
    for name, rule in [("integral1", "one_point"), ("integral2", "degree_3")]:
        choices |= {name: integral, f"{name}.rule": rule, f"{name}.place": "all"}
        choices |= {f"{name}.factor.varies": "False"}
    found = failures(choices, compiler, "_with_one_rule_a_kernel", lambda _: lambda form: form)
    assert "adjoint gradient" in found


def test_uneven_steps_taken_as_even(failures):
    def fault(rules):
        return lambda times, *rest: rules(np.linspace(times[0], times[-1], len(times)), *rest)

    assert "value" in failures(ROD, time_schemes, "for_each_step", fault)


def test_a_transpose_that_is_off_by_a_ten_thousandth(failures, monkeypatch):
    monkeypatch.setattr(run, "_MOST_UNKNOWNS", 0)  # the plain route, where the fault lies

    def fault(carried):
        def slightly_off(self, previous, *, transposed=False):
            arrays = carried(self, previous, transposed=transposed)
            return [scaled(1.0001 if transposed else 1, array) for array in arrays]

        return slightly_off

    found = failures(ROD, Rule, "carried", fault)
    assert "adjoint gradient" in found
    assert "value" not in found


def test_curvature_for_the_outliers_of_hubers_loss(failures):
    def fault(_):
        return lambda self, index, block, change: change / self._data()[1] ** 2

    found = failures(ROD | {"term0.huber": "1.2"}, losses.Squares, "curvature", fault)
    assert "Hessian product" in found
    assert all("Hessian" in what for what in found)


def test_a_step_that_checkpoints_skip(failures):
    def fault(backwards):
        return lambda *arguments: (item for item in backwards(*arguments) if item[0] != 1)

    found = failures(ROD | {"steps": "7", "checkpoints": "4"}, sweeps, "backwards", fault)
    assert "adjoint gradient" in found


def test_a_shape_gradient_without_the_inner_nodes(failures):
    def fault(transpose):
        def of_surface(self, weights):
            weights = weights.copy()
            weights[self._surface.following] = 0
            return transpose(self, weights)

        return of_surface

    choices = STEADY | {"has_shape": "True", "shape": "formula", "shape.listed": "True"}
    choices |= {"cells": "(5,)", "integral0.place": "west"}
    assert "adjoint gradient" in failures(choices, movement.Movement, "transpose", fault)


def test_a_wrong_weight_in_the_compiled_route(failures):
    def fault(weights):
        return lambda self, on_samples: 1.0001 * weights(self, on_samples)

    choices = ROD | {"cell": "one_cell", "space": "cellwise", "integral0.factor": "number"}
    assert "adjoint gradient" in failures(choices, compiled_sweeps._Reading, "weights", fault)


def test_noise_that_forgets_the_fitted_degrees_of_freedom(failures):
    def fault(_):
        return lambda self, group: sum(part.count for part in group)

    found = failures(FIT | {"term0.has_sigma": "False"}, noise.Noise, "_left", fault)
    assert found == {"standard errors", "laplace"}


@pytest.mark.ranks(2)
def test_a_loss_on_one_ranks_share_of_an_integral(failures, comm):
    choices = STEADY | {"term0": "integral_misfit", "term0.measure": "dx", "cells": "(8,)"}
    choices |= {"term0.first.place": "all", "term0.has_second": "False"}
    del choices["term0.rows"]
    found = failures(choices, losses, "total", lambda _: lambda comm, block: block)
    assert ("value" in found) == (comm.size > 1)
