"""A few dozen random problems, and the properties of the generator that they rest on."""

import sys
from pathlib import Path

import invopt
from generated.case import Case
from generated.checks import check
from generated.draws import SEEDS_PER_STRUCTURE, Draws, Menu
from generated.reference import Reference

import pytest


def seeds(structures, *data):
    return [structure * SEEDS_PER_STRUCTURE + number for structure in structures for number in data]


def assert_agrees(seed, forced=None):
    report = check(seed, forced)
    if report.unsuitable and not report.failures:
        pytest.skip(report.unsuitable)
    assert not report.failures, str(report)


@pytest.mark.parametrize("seed", seeds([0, 1], 0, 1))
def test_a_few_problems(seed):
    assert_agrees(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(range(2, 10), 0, 1, 2))
def test_more_problems(seed):
    assert_agrees(seed)


@pytest.mark.slow
@pytest.mark.ranks(2)
@pytest.mark.parametrize("seed", seeds([0, 1, 2], 3))
def test_on_two_ranks(seed):
    assert_agrees(seed)


@pytest.mark.slow
@pytest.mark.ranks(3, 4)
@pytest.mark.parametrize("seed", seeds([0], 4))
def test_on_three_and_four_ranks(seed):
    assert_agrees(seed)


COUPLED = {
    "periodic with further fields": {
        "space": "quadratic_and_linear",
        "is_split": "True",
        "scheme": "bdf2",
        "periods": "1",
        "fields": "2",
        "field0": "floating_body",
        "field1": "in_region",
    },
    "chain from a steady start": {
        "scheme": "generalised_alpha",
        "stiffness.varies": "True",
        "stiffness": "state_of_earlier_model",
        "stiffness.source.varies": "True",
        "stiffness.source": "formula_of_time",
        "initial": "steady_start",
        "fields": "1",
        "field0": "floating_body",
        "field0.order": "1",
    },
    "multipliers on a cell": {
        "cell": "triangle",
        "scheme": "steady",
        "periods": "2",
        "fields": "2",
        "field0": "prescribed_mean",
        "field1": "on_boundary",
    },
}


@pytest.mark.slow
@pytest.mark.ranks(2)
@pytest.mark.parametrize("name", COUPLED)
def test_coupled_models(name):
    plain = {"cell": "interval", "space": "linear", "has_shape": "False", "integrals": "0"}
    assert_agrees(0, plain | {"terms": "1", "experiments": "1"} | COUPLED[name])


def test_the_oracle_runs_no_code_of_invopt():
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        reference = Reference([Case(Draws(0))])
        reference.value(reference.start + 0.01)
    finally:
        sys.setprofile(None)
    assert any(file.endswith("oracle.py") for file in files)
    assert not [file for file in files if Path(file).is_relative_to(invopt.__path__[0])]


@pytest.mark.parametrize("structure", range(5))
def test_seeds_of_one_structure_differ_in_their_data_alone(structure):
    first, second = (Case(Draws(seed)).draws for seed in seeds([structure], 0, 1))
    assert first.structure_choices == second.structure_choices
    assert first.data_choices != second.data_choices


@pytest.mark.slow
def test_every_ingredient_is_drawn():
    draws = [Case(Draws(seed)).draws for seed in seeds(range(300), 0)]
    drawn = {str(choice) for draw in draws for choice in draw.structure_choices.values()}
    modules = [module for name, module in sys.modules.items() if name.startswith("generated.")]
    menus = [item for module in modules for item in vars(module).values() if isinstance(item, Menu)]
    offered = {name for menu in menus for name in menu.names()}
    assert offered
    assert not offered - drawn


@pytest.mark.slow
def test_the_command_describes_a_problem_and_takes_choices(python_command):
    options = ["--seeds", "0", "--describe", "--set", "steps=1"]
    done = python_command("-m", "tests.generated", *options, env={"CC": None})
    assert done.returncode == 0, done.stdout + done.stderr
    assert "1 problems of 1 structures on 1 rank(s): {'passed': 1}" in done.stdout
    assert "    steps=1\n" in done.stdout
