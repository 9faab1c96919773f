"""Runs each contender in a process of its own, on one core, so that none disturbs another."""

import importlib
import importlib.util
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

# The module, its class, its arguments, and the optional package that it needs.
CONDUCTION = {
    "invopt": ("with_invopt", "Conduction", {}, None),
    "floor, PETSc": ("floor", "Conduction", {"package": "petsc"}, None),
    "floor, MUMPS": ("floor", "Conduction", {"package": "mumps"}, None),
    "dolfinx-adjoint": ("with_dolfinx_adjoint", "Conduction", {}, "dolfinx_adjoint"),
}
CALIBRATION = {
    "invopt": ("material_point", "Calibration", {}, None),
    "JAX, usual": ("with_jax", "Calibration", {"tuned": False}, "jax"),
    "JAX, tuned": ("with_jax", "Calibration", {"tuned": True}, "jax"),
}

# Another checkout of invopt, and the environment variable that tells the workers where it is.
OTHER, OTHER_VARIABLE = "the other checkout", "INVOPT_OTHER_CHECKOUT"

_own = {}


def installed(contenders):
    found = {n: c for n, c in contenders.items() if not c[3] or importlib.util.find_spec(c[3])}
    return found | ({OTHER: found["invopt"]} if OTHER_VARIABLE in os.environ else {})


class Worker(ProcessPoolExecutor):
    def __init__(self, name=None, **environment):
        context = multiprocessing.get_context("spawn")
        super().__init__(1, context, initializer=_confine, initargs=(name, environment))

    def __call__(self, function, *arguments):
        return self.submit(function, *arguments).result()


def _confine(name, environment):
    if name == OTHER:
        sys.path.insert(0, os.environ[OTHER_VARIABLE])
    os.environ.update(environment)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def _make(contender, *arguments):
    module, name, options, _ = contender
    return getattr(importlib.import_module(f"benchmarks.{module}"), name)(*arguments, **options)


def _square(cells, steps):
    return importlib.import_module("benchmarks.workloads").Square(cells, steps)


def _timed(function, *arguments):
    start = time.perf_counter()
    answer = function(*arguments)
    return time.perf_counter() - start, answer


def memory(field):
    """A line of /proc/self/status, in MB: VmRSS for the present use and VmHWM for the peak."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024


def save_data(path, cells, steps):
    np.save(path, importlib.import_module("benchmarks.floor").simulated_data(_square(cells, steps)))


def set_up_conduction(contender, path, cells, steps):
    """Start-up ends when a tiny case has loaded every library and form."""
    tiny = _square(2, steps)
    warm = _make(contender, tiny, np.zeros((max(steps, 1), len(tiny.x))))
    warm.value_and_gradient(tiny.trial_point(0))
    warm.hessian_product(tiny.direction(0))
    with open("/proc/self/clear_refs", "w") as references:
        references.write("5")  # resets this process's peak
    _own["start-up"], _own["square"] = memory("VmRSS"), _square(cells, steps)
    _own["contender"] = _make(contender, _own["square"], np.load(path))


def memory_above_start_up():
    return memory("VmHWM") - _own["start-up"]


def value_and_gradient(index):
    seconds, answer = _timed(
        _own["contender"].value_and_gradient, _own["square"].trial_point(index)
    )
    return seconds, answer


def repeated_product(index):
    _own["contender"].hessian_product(_own["square"].direction(-1))
    seconds, product = _timed(_own["contender"].hessian_product, _own["square"].direction(index))
    return seconds, [product]


class _ReachedError(Exception):
    pass


def inversion(target):
    """The time until the objective is at most `target`, and the objectives on the way."""
    values, start = [], time.perf_counter()

    def report(value):
        values.append(value)
        if value <= target:
            raise _ReachedError

    try:
        _own["contender"].invert(report)
    except _ReachedError:
        return time.perf_counter() - start, values
    return np.inf, values


def calibration(contender):
    if "contender" not in _own:
        _own["contender"] = _make(contender)
    return _timed(_own["contender"].calibrate)
