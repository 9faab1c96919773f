"""Fixtures, and the plumbing that lets a test marked `ranks` run under mpiexec."""

import shutil
import sys
import tempfile
from pathlib import Path

import invopt  # noqa: F401

import pytest
from mpi4py import MPI

WORLD = MPI.COMM_WORLD
REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


@pytest.fixture
def comm():
    return WORLD


@pytest.fixture(scope="session")
def reference():
    """The folder of other people's data, which is not part of the project."""
    if not REFERENCE.is_dir():
        pytest.skip("the reference data in ../shared/reference are absent")
    return REFERENCE


@pytest.fixture
def folder():
    """A scratch folder that all ranks share."""
    path = Path(WORLD.bcast(tempfile.mkdtemp(prefix="invopt-") if WORLD.rank == 0 else None))
    yield path
    WORLD.barrier()
    if WORLD.rank == 0:
        shutil.rmtree(path)


def pytest_collection_modifyitems(config, items):
    if WORLD.size > 1:
        items[:] = [
            item
            for item in items
            if any(WORLD.size in mark.args for mark in item.iter_markers("ranks"))
        ]


def pytest_runtest_logreport(report):
    # The other ranks would wait for this one for ever.
    if report.failed and WORLD.size > 1:
        sys.__stderr__.write(f"\n{report.nodeid} failed on rank {WORLD.rank}\n{report.longrepr}\n")
        sys.__stderr__.flush()
        WORLD.Abort(1)
