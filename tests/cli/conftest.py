import textwrap
from types import SimpleNamespace

from invopt.cli import main

import pytest

# A rod with an unknown source q (a field, or one number) and an unknown end value.
ROD = """
import functools, os, signal
import invopt
import numpy as np
from dolfinx import fem
from mpi4py import MPI
from ufl import TestFunction


class Fatal(invopt.Problem):
    '''Sends its last rank a signal once iterate 2 is saved, if the environment names one.'''

    @functools.wraps(invopt.Problem.solve)
    def solve(self, *, callback=lambda _: None, **options):
        def then_die(record):
            callback(record)
            last = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
            if record.iteration == 2 and last and os.environ.get("ROD_SIGNAL"):
                os.kill(os.getpid(), signal.Signals[os.environ["ROD_SIGNAL"]])

        return super().solve(callback=then_die, **options)


def build(cells: int = 8, field: bool = False, k: float = 1.0, weight: float = 1e-3,
          scale: float = 1.0, upper: float | None = None, name: str = "q"):
    rod = invopt.interval(1.0, cells)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    u, v = fem.Function(V, name="u"), TestFunction(V)
    where = fem.functionspace(rod.mesh, ("DG", 0)) if field else rod.mesh
    q = invopt.Parameter(name, where, 2.0, bounds=(None, upper), scale="log")
    end = invopt.Parameter("end", rod.mesh, 0.5)
    F = (fem.Constant(rod.mesh, k) * u.dx(0) * v.dx(0) - q * v) * rod.dx
    bcs = [invopt.Dirichlet(V, 0.0, rod.boundary("left")),
           invopt.Dirichlet(V, end, rod.boundary("right"))]
    x = np.linspace(0.125, 1, 8)
    data = invopt.Measurements(x, scale * (3 * x * (1 - x) + x), name=name)  # q = 6, end = 1
    objective = invopt.PointMisfit(u, data)
    if field:
        objective += weight * invopt.tikhonov(q)
    return Fatal(invopt.Steady(F, u, bcs=bcs), objective, [q, end])
"""


@pytest.fixture
def script(folder, comm):
    """Write a script for all ranks, and give its path."""

    def write(text, name="script.py"):
        if comm.rank == 0:
            (folder / name).write_text(textwrap.dedent(text))
        comm.barrier()
        return folder / name

    return write


@pytest.fixture
def rod(script):
    return script(ROD, "rod.py")


@pytest.fixture
def run(capsys, comm):
    """Run a command in this process. Every rank gets what the first printed."""

    def call(*words):
        code = main(words)
        printed = capsys.readouterr()
        assert comm.rank == 0 or printed == ("", "")
        out, err = comm.bcast(tuple(printed))
        return SimpleNamespace(code=code, out=out, err=err)

    return call


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than these solves, and has tests of its own."""
    monkeypatch.setattr("invopt.output.saving._try_report", lambda folder: None)
