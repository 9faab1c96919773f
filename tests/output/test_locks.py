"""A folder serves one run at a time, and a dead run does not keep it."""

import os
from concurrent.futures import ThreadPoolExecutor

from invopt import InputError
from invopt.output import locks
from invopt.output.staging import staged

import pytest
from mpi4py import MPI


@pytest.fixture(autouse=True)
def quick_beat(monkeypatch):
    monkeypatch.setattr(locks, "_HEARTBEAT", 0.01)


def locked(folder, taken=()):
    return locks.locked(folder, MPI.COMM_WORLD, taken, "force")


@pytest.mark.ranks(2)
@pytest.mark.filterwarnings("ignore:The run in")  # the beats may be slow to begin
def test_a_folder_in_use_is_refused_until_the_run_ends(folder, comm):
    owner = comm.bcast(os.getpid())
    with locked(folder):
        with pytest.raises(InputError, match=f"in use .*process {owner} "), locked(folder):
            pass
        locks.check_lock(folder)
    with locked(folder):
        pass
    comm.barrier()
    assert not list(folder.iterdir())


def test_of_runs_that_start_together_one_wins(folder):
    with ThreadPoolExecutor(8) as pool:
        (lock,) = filter(None, pool.map(locks._try_lock, [folder] * 32))
    assert sorted(folder.rglob("*")) == [lock.parent, lock]


@pytest.mark.filterwarnings("ignore:The run in")
def test_a_silent_run_loses_the_folder_only_to_one_that_will_use_it(folder, monkeypatch):
    monkeypatch.setattr(locks, "_TIMEOUT", 0.1)
    lock = locks._try_lock(folder)  # as a node that lost its power leaves it
    (folder / "earlier").touch()
    with pytest.raises(InputError, match="earlier run"), locked(folder, ["earlier"]):
        pass
    assert lock.exists()
    with locked(folder):
        assert not lock.exists()


def test_a_run_that_has_lost_the_folder_replaces_nothing(folder):
    (folder / "result.json").write_text("theirs")
    with (
        locked(folder),
        pytest.raises(InputError, match="no longer holds"),
        staged(folder, "result.json", MPI.COMM_WORLD, {"title": "ours"}),
    ):
        next(folder.glob(".running/*")).unlink()
        theirs = locks._try_lock(folder)
    assert (folder / "result.json").read_text() == "theirs"
    assert theirs.exists()
