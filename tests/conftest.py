"""Fixtures, and the plumbing that lets a test marked `ranks` run under mpiexec."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# Tests run more processes than there are cores. MPI and BLAS read these as they load.
for name, value in {
    "OMP_NUM_THREADS": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",  # a waiting MPICH rank sleeps, which halves the time
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",  # Open MPI 4
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # Open MPI 5
}.items():
    os.environ.setdefault(name, value)

import invopt  # noqa: E402, F401

import pytest  # noqa: E402
from dolfinx import jit  # noqa: E402
from mpi4py import MPI  # noqa: E402

# A worker waits for another that is compiling the same form, by default for only 10 s.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "Timeout for JIT compilation")

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"
MOST_WORKERS = 8  # each one imports everything, and may start three ranks of its own
# With these a child would take itself for a part of this MPI job, or of this pytest run.
NOT_INHERITED = ("PMI_", "PMIX_", "MPI_LOCAL", "OMPI_COMM_WORLD_", "PYTEST_")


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


@pytest.fixture(scope="session")
def python_command():
    """Run Python with these arguments, under mpiexec if ranks > 1; give the CompletedProcess."""
    return _run_python


@pytest.fixture(scope="session")
def invopt_command():
    """Run `invopt *args`, under mpiexec if ranks > 1; give the CompletedProcess, with text."""

    def run(*args, ranks=1, cwd=None, env=None, timeout=300):
        return _run_python("-m", "invopt", *args, ranks=ranks, cwd=cwd, env=env, timeout=timeout)

    return run


@pytest.fixture
def invopt_process():
    """Start `invopt *args` and give the Popen, with text pipes. It ends with the test."""
    with ExitStack() as running:

        def start(*args, ranks=1, cwd=None, env=None):
            return running.enter_context(_python(["-m", "invopt", *args], ranks, cwd, env))

        yield start


def _run_python(*args, ranks=1, cwd=None, env=None, timeout=300):
    with _python(args, ranks, cwd, env) as process:
        try:
            output = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            printed = "".join(_end(process))
            pytest.fail(f"{process.args} did not end in {timeout} s:\n{printed}", pytrace=False)
    return subprocess.CompletedProcess(process.args, process.returncode, *output)


@contextmanager
def _python(args, ranks, cwd, env):
    """A running Python that imports this checkout. A value of None in `env` unsets the variable."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    imports = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    variables = {k: v for k, v in os.environ.items() if not k.startswith(NOT_INHERITED)}
    variables |= {"PATH": path, "PYTHONPATH": imports, **(env or {})}
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    with subprocess.Popen(
        [*launcher, sys.executable, *map(str, args)],
        cwd=cwd,
        env={k: v for k, v in variables.items() if v is not None},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                _end(process)


def _end(process):
    """End the group that this process leads, and give what it printed."""
    # Politely first, so that mpiexec takes its ranks with it.
    for request in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, request)
        with suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=10)
    return "", ""


@pytest.hookimpl(tryfirst=True)
def pytest_xdist_auto_num_workers(config):
    """No workers under mpiexec, for one file, or when the output is to be watched."""
    files = {arg.partition("::")[0] for arg in config.args}
    one_file = len(files) == 1 and files.pop().endswith(".py")
    if WORLD.size > 1 or one_file or config.option.capture == "no":
        return 0
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min(cores, MOST_WORKERS) if cores > 1 else 0


def pytest_configure(config):
    # A run in the background starts with Ctrl-C ignored, and tests send it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Ranks that share a core hand it to each other at once. Ranks that share it with a busy worker
    # wait out its time slice at every message. So each worker keeps its children on its own cores.
    if hasattr(config, "workerinput") and sys.platform == "linux":
        index, count = int(config.workerinput["workerid"][2:]), config.workerinput["workercount"]
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[index % count :: count] or cores)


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
        time.sleep(0.5)  # an abort drops what mpiexec has not yet passed on
        WORLD.Abort(1)
