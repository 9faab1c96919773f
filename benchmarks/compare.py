"""Times invopt beside a hand-tuned floor and its peers: python -m benchmarks.compare [WORKLOAD...]

The contenders take turns within one run, and their answers must agree. Peers that are not
installed are left out. Times are medians.
"""

import argparse
import compileall
import os
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks import contenders
from benchmarks.contenders import CALIBRATION, CONDUCTION, Worker, installed

import numpy as np


@contextmanager
def conduction_workers(cells, steps):
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "data.npy"
        with Worker() as worker:
            worker(contenders.save_data, path, cells, steps)
        workers = {}
        for name, contender in installed(CONDUCTION).items():
            workers[name] = stack.enter_context(Worker(name))
            workers[name](contenders.set_up_conduction, contender, path, cells, steps)
        yield workers


def in_turns(rounds, names, measure):
    """The median of `measure(name, round)`, which also gives answers. Round 0 only warms up."""
    figures = {name: [] for name in names}
    for index in range(rounds + 1):
        answers = {}
        for name in names:
            figure, answers[name] = measure(name, index)
            figures[name].append(figure)
        for name, answer in answers.items():
            for own, expected in zip(answer, answers["invopt"], strict=True):
                if np.abs(own - expected).max() > 1e-8 * np.abs(expected).max():
                    raise SystemExit(f"{name} and invopt give different answers.")
    return {name: float(np.median(values[1:])) for name, values in figures.items()}


def show(title, figures, unit="ms"):
    factor = {"ms": 1e3}.get(unit, 1)
    cells = [
        f"{name} {factor * value:.4g} {unit} ({value / figures['invopt']:.2f} x invopt)"
        for name, value in figures.items()
    ]
    print(title, *cells, sep="\n    ", flush=True)


def derivatives(title, cells, steps, rounds):
    with conduction_workers(cells, steps) as workers:
        for part, task in (
            ("J and gradient", contenders.value_and_gradient),
            ("repeated Hessian product", contenders.repeated_product),
        ):
            times = in_turns(rounds, workers, lambda name, i, task=task: workers[name](task, i))
            show(f"{title}, {part}", times)
        peaks = {name: work(contenders.memory_above_start_up) for name, work in workers.items()}
        show(f"{title}, memory above start-up", peaks, "MB")


def inversion(rounds):
    with conduction_workers(128, 0) as workers:
        values = workers["floor, PETSc"](contenders.inversion, -np.inf)[1]
        target = min(values) + 1e-6 * (values[0] - min(values))

        def measure(name, index):
            seconds, history = workers[name](contenders.inversion, target)
            return seconds, [np.array(history[0])]

        show("Inversion", in_turns(max(rounds // 3, 1), workers, measure))


def material_point(rounds):
    rivals = installed(CALIBRATION)
    compileall.compile_dir(Path(__file__).parents[1] / "invopt", quiet=1)  # as pip does for JAX

    def cold(name, index):
        with tempfile.TemporaryDirectory() as cache:
            start = time.perf_counter()
            with Worker(name, XDG_CACHE_HOME=cache) as worker:
                answer = worker(contenders.calibration, rivals[name])[1]
                return time.perf_counter() - start, np.array(answer)

    with ExitStack() as stack:
        workers = {name: stack.enter_context(Worker(name)) for name in rivals}

        def warm(name, index):
            seconds, answer = workers[name](contenders.calibration, rivals[name])
            return seconds, np.array(answer)

        show("Material point, warm", in_turns(30 * rounds, rivals, warm))
    show("Material point, new process and empty cache", in_turns(rounds, rivals, cold))


WORKLOADS = {
    "steady": lambda rounds: derivatives("Steady", 256, 0, rounds),
    "inversion": inversion,
    "transient": lambda rounds: derivatives("Transient", 64, 200, rounds),
    "material-point": material_point,
}

if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"some of {', '.join(WORKLOADS)}")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="another state of invopt")
    arguments = parser.parse_args()
    if arguments.beside:
        if not (package := arguments.beside / "invopt").joinpath("__init__.py").exists():
            parser.error(f"{arguments.beside} is no checkout of invopt.")
        compileall.compile_dir(package, quiet=1)
        os.environ[contenders.OTHER_VARIABLE] = str(arguments.beside.resolve())
    for workload in arguments.workloads or WORKLOADS:
        WORKLOADS[workload](arguments.rounds)
