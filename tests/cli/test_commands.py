"""What the commands print and save."""

import csv
import json
import logging
import sys
from pathlib import Path

import invopt
from invopt.cli import display
from invopt.models import progress
from invopt.output.report import write_report

import numpy as np
import pytest
from mpi4py import MPI

pytestmark = pytest.mark.usefixtures("no_report")
MESHES = Path(__file__).resolve().parents[2] / "meshes"
X = np.linspace(0.125, 1, 8)
RESIDUAL = -2 * X * (1 - X) - 0.5 * X  # of the rod at its start, in closed form

COOLING = """
    import invopt
    from dolfinx import fem
    from ufl import TestFunction

    def build():
        rod = invopt.interval(1.0, 4)
        V = fem.functionspace(rod.mesh, ("Lagrange", 1))
        u, rate, v = fem.Function(V, name="u"), fem.Function(V), TestFunction(V)
        h = invopt.Parameter("h", rod.mesh, 1.0)
        F = (rate + h * u) * v * rod.dx
        model = invopt.Transient(F, u, rate, times=range(21), initial=1.0)
        return invopt.Problem(model, invopt.TimeIntegral(u * rod.dx), [h])
"""


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_starter_finds_what_its_data_were_made_from(run, folder):
    assert run("new", folder / "my plate").code == 0
    done = run("solve", folder / "my plate/problem.py", "--out", folder / "out")
    assert done.code == 0
    assert done.err.count("Columns: x = 'x'") == 1
    saved = invopt.load_result(folder / "out")
    for name, true in {"k": 25.0, "h": 250.0}.items():
        assert abs(saved.parameters[name] - true) < 3 * saved.standard_errors[name] < 0.01 * true
    assert str(saved) in done.out
    assert run("new", folder / "my plate").code == 2


@pytest.mark.ranks(2)
def test_solve_prints_each_iterate_and_saves_the_fit(run, rod, folder):
    done = run("solve", rod, "--out", folder / "out")
    record = json.loads((folder / "out/result.json").read_text())
    assert (done.code, record["format"], record["converged"]) == (0, 1, True)
    assert record["parameters"] == pytest.approx({"q": 6.0, "end": 1.0}, rel=1e-6)
    header, *lines = done.out.partition("\n\n")[0].splitlines()
    history = rows_of(folder / "out/history.csv")
    assert header.split()[-2:] == ["q", "end"]
    assert len(lines) == len(history) == record["iterations"] + 1
    assert float(history[0]["objective"]) == pytest.approx(RESIDUAL @ RESIDUAL / 2, rel=1e-12)
    fit = rows_of(folder / "out" / record["comparisons"][0]["file"])
    assert [float(row["simulated"]) for row in fit] == pytest.approx(3 * X * (1 - X) + X, rel=1e-6)


@pytest.mark.ranks(2)
def test_an_earlier_result_goes_only_when_asked(run, rod, folder, comm):
    out = folder / "out"
    assert run("forward", rod, "--set", "field=true", "--out", out).code == 0
    if comm.rank == 0:
        (out / "fields/mine.npy").write_text("mine")
    before = (out / "result.json").read_bytes()
    refused = run("solve", rod, "--out", out)
    assert (refused.code, refused.out) == (2, "")
    assert "--overwrite" in refused.err
    assert run("solve", rod, "--out", out, "--overwrite", "--method", "no").code == 2
    assert (out / "result.json").read_bytes() == before
    assert run("solve", rod, "--out", out, "--overwrite").code == 0
    assert not (out / "fields/q.npy").exists()
    assert (out / "fields/mine.npy").exists()


@pytest.mark.parametrize("out", ["rod.py", "rod.py/below"])
def test_an_out_that_cannot_be_written_is_refused_before_solving(run, rod, folder, out):
    done = run("solve", rod, "--out", folder / out)
    assert (done.code, done.out) == (2, "")


def test_the_folders_stay_put_when_a_script_changes_directory(run, rod, script, monkeypatch):
    monkeypatch.chdir(rod.parent)
    Path("below").mkdir()
    assert run("forward", rod, "--out", "first").code == 0
    moving = script("import os; os.chdir('below')\n" + rod.read_text())
    assert run("forward", moving, "--start", "first", "--out", "second").code == 0
    assert (rod.parent / "second/result.json").exists()


def test_forward_gives_the_objective_at_the_start(run, rod):
    done = run("forward", rod)
    assert f"Objective: {RESIDUAL @ RESIDUAL / 2:.8g}" in done.out
    assert f"{np.sqrt(np.mean(RESIDUAL**2)):.7g}" in done.out


def test_petsc_options_reach_the_model(run, rod):
    assert run("forward", rod, "-ksp_type", "cg", "-pc_type", "jacobi").code == 0
    misspelt = run("forward", rod, "-ksp_typo", "cg")
    assert misspelt.code == 2
    assert "ksp_typo" in misspelt.err


@pytest.mark.ranks(2)
def test_sensitivities_are_ranked_cell_by_cell(run, rod, folder):
    settings = ["--set", "field=true", "--set", "weight=0"]
    done = run("sensitivities", rod, *settings, "--top", "3", "--out", folder)
    middles = X - 1 / 16
    green = np.minimum.outer(middles, X) * (1 - np.maximum.outer(middles, X))
    expected = {str(cell): slope for cell, slope in enumerate(green @ RESIDUAL / 8)}
    expected[""] = X @ RESIDUAL
    rows = rows_of(folder / "sensitivities.csv")
    assert {row["cell"]: float(row["derivative"]) for row in rows} == pytest.approx(expected)
    scaled = [float(row["scaled"]) for row in rows]
    assert scaled == pytest.approx(sorted(s * (2 if c else 0.5) for c, s in expected.items()))
    assert [float(row["x"]) for row in rows[1:]] == [middles[int(r["cell"])] for r in rows[1:]]
    assert f"q[cell {rows[1]['cell']}]" in done.out
    assert "6 more" in done.out


@pytest.mark.ranks(2)
def test_a_model_with_time_is_saved_as_a_series(run, script, folder):
    assert run("forward", script(COOLING), "--out", folder / "out", "--frames", "5").code == 0
    series = invopt.read_mesh(folder / "out/paraview/state-u.xdmf")
    assert series.times.tolist() == [0, 5, 10, 15, 20]
    assert series.field("state-u", time=5).x.array == pytest.approx(0.5**5)


def test_the_memory_budget_reaches_the_sweeps(run, script):
    cooling = script(COOLING)
    assert run("sensitivities", cooling, "--memory", "2kB").out == run("sensitivities", cooling).out
    assert "at least four states" in run("sensitivities", cooling, "--memory", "10").err


def test_long_sweeps_show_their_progress(run, script, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_REPORTS", 0.0)
    monkeypatch.setattr(display, "_SECONDS_BETWEEN_LINES", 0.0)
    assert "forward sweep: step 7 of 21" in run("forward", script(COOLING)).err
    assert not progress.logger.isEnabledFor(logging.INFO)


def test_a_terminal_gets_colour_and_a_name_stays_text(run, rod, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    shown = run("solve", rod, "--set", "name=[/red]\x1b[2J").out
    assert "\x1b[32m" in shown
    assert "[/red]\\x1b[2J" in shown
    assert "\x1b[2J" not in shown


@pytest.mark.ranks(2)
def test_a_warning_of_any_rank_is_shown_once(run, rod, script):
    warning = "import warnings\nfor _ in 'ab': warnings.warn('odd mesh')\n"
    warning += "from mpi4py.MPI import COMM_WORLD as W\n"
    warning += "if W.rank == W.size - 1: warnings.warn('last')\n"
    done = run("forward", script(warning + rod.read_text()))
    assert done.err == "Note: odd mesh\nNote: last\n"


@pytest.mark.ranks(2)
def test_info_tells_meshes_from_tables(run, script):
    assert "'cooled'" in run("info", MESHES / "plate.msh").out
    assert "1.5 to 2.5" in run("info", script("x;T [K]\n0;1,5\n1;2,5\n", "a.txt")).out


def test_the_chosen_weight_and_the_error_bars_of_a_field_are_saved(run, rod, folder):
    flags = ["--regularisation", "discrepancy", "--noise", "0.01", "--laplace"]
    done = run("solve", rod, "--set", "field=true", *flags, "--out", folder / "out")
    assert done.code == 0
    saved = invopt.load_result(folder / "out")
    assert saved.record["comparisons"][0]["rms_residual"] == pytest.approx(0.01, rel=0.01)
    assert saved.record["terms"][1]["weight"] == saved.record["regularisation"]["weight"]
    assert done.out.count("With the regularisers") == len(
        saved.record["regularisation"]["curve"]["weight"]
    )
    errors = np.load(folder / "out" / saved.record["standard_errors"]["q"]["file"])
    assert [errors.min(), errors.max()] == saved.record["laplace"]["standard_deviation_ranges"]["q"]
    text = write_report(folder / "out").read_text("utf-8")
    assert all(f'alt="{name}"' in text for name in ("The L-curve", "standard error of q"))


def test_the_evidence_the_draws_and_the_effect_of_the_mesh_are_saved(run, rod, script, folder):
    flags = ["--regularisation", "evidence", "--noise", "0.01", "--sample", "--draws", "10"]
    linear = script(rod.read_text().replace(', scale="log"', ""), "linear.py")
    done = run(
        "solve", linear, "--set", "field=true", *flags, "--chains", "1", "--out", folder / "a"
    )
    assert done.code == 0, done.err
    saved = invopt.load_result(folder / "a")
    assert saved.record["regularisation"]["method"] == "evidence"
    assert str(saved.samples) in done.out
    finer = script(
        COOLING.replace("build()", "build(cells=4)")
        .replace("1.0, 4", "1.0, cells")
        .replace(
            "invopt.TimeIntegral(u * rod.dx)",
            "invopt.PointMisfit(u, invopt.Measurements([0.5], [0.5], times=1, sigma=0.01))",
        )
    )
    assert run("solve", finer, "--finer", "cells=8", "--out", folder / "b").code == 0
    found = invopt.load_result(folder / "b").uncertainty
    assert found.mesh_shifts["h"] == pytest.approx(0, abs=1e-9)  # the state is uniform
    assert found.time_step_shifts["h"] == pytest.approx((1 / 1.5**2 - 0.5) * 4)
    assert "Shift with halved steps" in write_report(folder / "b").read_text("utf-8")
    assert run("solve", rod, "--draws", "10").code == 2


def test_a_fit_is_saved_though_its_error_bars_are_refused(run, rod, script, folder):
    text = rod.read_text().replace("invopt.PointMisfit(u, data)", "((q - 3)**2 + u**2) * rod.dx")
    done = run("solve", script(text), "--laplace", "--out", folder / "out")
    assert done.code == 2
    assert "Laplace" in done.err
    assert invopt.load_result(folder / "out").converged


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_a_shape_problem_holds_its_final_mesh(run, folder, comm):
    wall = MESHES.parent / "problems/shape/hidden_boundary.py"
    assert run("solve", wall, "--set", "cells=8", "--set", "noise=0", "--out", folder).code == 0
    shown = invopt.read_mesh(folder / "paraview/state-temperature.xdmf", comm=MPI.COMM_SELF)
    for mesh in (shown.mesh, invopt.load_result(folder, comm=MPI.COMM_SELF).mesh):
        x, y = mesh.geometry.x[:, :2].T
        assert y[np.isclose(x, 0.5)].max() < 0.2 - 0.06 + 1e-6  # the deepest bump is 0.06
    if comm.size == 1:
        assert 'alt="The final mesh"' in write_report(folder).read_text("utf-8")


@pytest.mark.ranks(2)
def test_experiments_are_saved_and_resumed(run, rod, script, folder, comm):
    text = (
        rod.read_text()
        .replace("def build(", "def one(comm, ")
        .replace("cells)", "cells, comm=comm)")
    )
    text += """
def build(groups: int):
    made = {"soft": lambda c: one(c, field=True), "stiff": lambda c: one(c, field=True, k=2.0)}
    return invopt.Experiments(made, groups=groups)
"""
    for groups in range(1, comm.size + 1):
        words = ["solve", script(text), "--out", out := folder / str(groups), "--set"]
        assert run(*words, f"groups={groups}", "--max-iterations", "1").code == 1
        assert run(*words, f"groups={3 - groups}", "--resume").code == 0
        saved = invopt.load_result(out, comm=MPI.COMM_SELF)
        assert list(saved.states) == ["soft: u", "stiff: u"]
        for state, table in zip(saved.states.values(), saved.comparisons, strict=True):
            order = np.argsort(state.function_space.tabulate_dof_coordinates()[:, 0])
            assert state.x.array[order][1:] == pytest.approx(table["simulated"])


def test_a_name_cannot_add_a_line_to_a_table(run, rod):
    for command in ("forward", "sensitivities"):
        printed = run(command, rod, "--set", "name=a\nforged").out
        assert "a forged" in printed
        assert "\nforged" not in printed
