"""A run that is cut short goes on, and a result starts another run."""

import json
import os
import signal
import sys

import invopt
from invopt.output import locks
from invopt.output.checkpoint import Checkpoint

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("no_report")
FIELD = ("--set", "field=true")


def stored_field(out):
    return np.load(out / "fields/q.npy").ravel()


@pytest.mark.slow
def test_a_run_killed_on_two_ranks_reaches_the_same_optimum_on_one(
    run, rod, folder, invopt_command
):
    whole, cut = folder / "whole", folder / "cut"
    assert run("solve", rod, *FIELD, "--out", whole).code == 0
    env = {"ROD_SIGNAL": "SIGKILL"}
    assert invopt_command("solve", rod, *FIELD, "--out", cut, ranks=2, env=env).returncode != 0
    assert not (cut / "result.json").exists()
    assert "has not finished" in run("report", cut).err
    refused = run("solve", rod, *FIELD, "--out", cut).err
    assert "--resume" in refused
    assert "killed" not in refused  # the folder was free without a wait

    done = run("solve", rod, *FIELD, "--out", cut, "--resume")
    assert done.code == 0
    assert "Resuming from iteration 2" in done.out
    assert stored_field(cut) == pytest.approx(stored_field(whole), rel=1e-5)
    resumed, direct = invopt.load_result(cut), invopt.load_result(whole)
    assert resumed.objective == pytest.approx(direct.objective, rel=1e-9)
    assert [record.iteration for record in resumed.history] == list(range(resumed.iterations + 1))
    assert resumed.start == {"end": 0.5}
    assert resumed.history[2].objective == pytest.approx(direct.history[2].objective, rel=1e-6)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_to_one_rank_ends_all_at_a_saved_iterate(run, rod, folder, monkeypatch, number):
    words, usual = ("solve", rod, *FIELD, "--out", folder / "out"), signal.getsignal(number)
    monkeypatch.setenv("ROD_SIGNAL", number.name)
    stopped = run(*words)
    assert (stopped.code, stopped.err.count(f"Stopped by {number.name}")) == (128 + number, 1)
    assert signal.getsignal(number) is usual
    monkeypatch.delenv("ROD_SIGNAL")
    assert "Resuming from iteration 3" in run(*words, "--resume").out
    assert len(list(folder.glob("out/checkpoint/*.npy"))) == 3  # one iterate, and its mesh


def test_the_checkpoint_of_another_problem_is_refused_and_kept(run, rod, folder):
    words = ("solve", rod, *FIELD, "--out", folder / "out")
    assert run(*words, "--max-iterations", "1").code == 1
    assert json.loads((folder / "out/result.json").read_text())["converged"] is False
    for setting, reason in {
        "cells=16": "sizes",
        "name=p": "sizes",
        "weight=1e-2": "weights",
        "upper=50": "bounds",
        "scale=1.00001": "measurements",
        "k=1.001": "the model or the mesh",
    }.items():
        refused = run(*words, "--resume", "--set", setting)
        assert refused.code == 2
        assert reason in refused.err
    assert "Resuming from iteration 1" in run(*words, "--resume", "--max-iterations", "1").out


@pytest.mark.ranks(2)
def test_a_resumed_run_stays_on_its_branch(run, script, folder):
    """u = p exp(u) has two solutions, and the script's guess leads to the lower one."""
    text = """
        import invopt, ufl
        from dolfinx import fem

        def build(pushed: bool = False):
            rod = invopt.interval(1, 2)
            u = fem.Function(fem.functionspace(rod.mesh, ("DG", 0)))
            p = invopt.Parameter("p", rod.mesh, 0.2)
            F = (u - p * ufl.exp(u)) * ufl.TestFunction(u.function_space) * rod.dx
            misfit = invopt.PointMisfit(u, invopt.Measurements([0.3], [2.0]))
            problem = invopt.Problem(invopt.Steady(F, u), misfit, [p])
            problem.value()
            if pushed:  # as a wild trial point may leave it
                u.x.array[:] = 3.0
            return problem
    """
    words = ("solve", script(text), "--out", folder / "out", "--resume")
    assert run(*words, "--set", "pushed=true", "--max-iterations", "1").code == 1
    done = run(*words)
    assert done.code == 0
    assert "several solutions" in done.out
    assert invopt.load_result(folder / "out").parameters["p"] == pytest.approx(2 * np.exp(-2))


@pytest.mark.ranks(2)
def test_a_start_takes_an_iterate_that_is_newer_than_the_result(run, rod, folder, monkeypatch):
    words = ("solve", rod, "--out", folder / "out", "--resume")
    assert run(*words, "--max-iterations", "1").code == 1
    assert run("forward", rod, "--start", folder / "out").err == ""
    monkeypatch.setenv("ROD_SIGNAL", "SIGTERM")
    assert run(*words).code == 143
    last = json.loads((folder / "out/checkpoint/checkpoint.json").read_text())
    started = run("forward", rod, "--start", folder / "out")
    assert float(started.out.split()[1]) == pytest.approx(last["terms"][0]["value"], rel=1e-6)
    assert "last iterate" in started.err


@pytest.mark.ranks(2)
def test_two_runs_never_share_a_folder(run, rod, folder, comm, monkeypatch):
    monkeypatch.setattr(locks, "_HEARTBEAT", 0.01)
    with locks.locked(folder, comm, (), ""):
        for words in (["solve", "--resume"], ["forward", "--overwrite"], ["sensitivities"]):
            refused = run(*words, rod, "--out", folder)
            assert (refused.code, refused.out) == (2, "")
            assert "in use by another run" in refused.err

    def taken_over(checkpoint, record, save=Checkpoint.save):
        if record.iteration == 2 and comm.rank == 0:
            next(folder.glob(".running/*")).unlink()
        return save(checkpoint, record)

    monkeypatch.setattr(Checkpoint, "save", taken_over)
    assert "no longer holds" in run("solve", rod, "--out", folder).err
    assert json.loads((folder / "checkpoint/checkpoint.json").read_text())["iteration"] == 1


def test_a_kill_while_saving_leaves_the_iterate_before(run, rod, folder):
    words = ("solve", rod, *FIELD, "--out", folder / "out", "--resume")
    assert "no checkpoint" in run(*words, "--max-iterations", "1").err
    (folder / "out/checkpoint/2-q.npy").write_bytes(b"\x93NUM")
    with (folder / "out/checkpoint/history.jsonl").open("a") as file:
        file.write('{"iteration": 2, "obj')
    assert run(*words, "--max-iterations", "1").code == 1
    assert run(*words).code == 0
    history = invopt.load_result(folder / "out").history
    assert [record.iteration for record in history] == list(range(len(history)))


@pytest.mark.ranks(2)
def test_a_fitted_field_starts_a_run_on_a_finer_mesh(run, rod, folder):
    coarse, fine = folder / "coarse", folder / "fine"
    run("solve", rod, *FIELD, "--out", coarse)
    run("forward", rod, *FIELD, "--set", "cells=16", "--start", coarse, "--out", fine)
    assert stored_field(fine) == pytest.approx(stored_field(coarse).repeat(2), rel=1e-14)
    objectives = [invopt.load_result(out).objective for out in (coarse, fine)]
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-9)
    assert "is a field" in run("forward", rod, "--start", coarse).err
    assert "has no p" in run("forward", rod, "--set", "name=p", "--start", coarse).err


def test_a_closed_pipe_does_not_lose_the_run(run, rod, folder, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        done = run("solve", rod, "--out", folder / "out")
    assert (done.code, done.err) == (0, "")
    assert invopt.load_result(folder / "out").converged
