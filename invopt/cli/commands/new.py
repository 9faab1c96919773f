"""Write a small problem that solves, to make your own from."""

import argparse
import shlex
from importlib import resources
from itertools import product
from pathlib import Path

from invopt.cli.console import say
from invopt.cli.starter import problem as starter
from invopt.errors import InputError
from invopt.output.files import write_text
from invopt.ranks import on_root

import numpy as np
from mpi4py import MPI

_K, _H, _LENGTH, _NOISE = 25.0, 250.0, 0.2, 0.2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to write it")


def run(arguments: argparse.Namespace) -> int:
    folder = arguments.folder
    on_root(MPI.COMM_WORLD, lambda: _write(folder))
    script, out = (shlex.quote(str(folder / name)) for name in ("problem.py", "results"))
    say(
        f"Wrote problem.py and sensors.csv in {folder}. Next:\n"
        f"\n  invopt solve {script} --out {out}"
    )
    return 0


def _write(folder: Path) -> None:
    script = resources.files("invopt.cli.starter").joinpath("problem.py").read_text("utf-8")
    files = {folder / "problem.py": script, folder / "sensors.csv": _readings()}
    if taken := [path for path in files if path.exists()]:
        raise InputError(f"{taken[0]} exists already, and is left as it is. Name another folder.")
    for path, text in files.items():
        write_text(path, text)


def _readings() -> str:
    """The plate's temperature in closed form, with noise."""
    x, y = np.transpose(list(product(np.linspace(0.025, _LENGTH, 8), (0.025, 0.075))))
    source = starter.SOURCE / _K
    flux = _H * (starter.AIR - starter.HELD + source * _LENGTH**2 / 2) + starter.SOURCE * _LENGTH
    exact = starter.HELD + flux / (_K + _H * _LENGTH) * x - source * x**2 / 2
    values = exact + np.random.default_rng(0).normal(0.0, _NOISE, len(x))
    lines = [f"# Simulated with k = {_K:g} and h = {_H:g}", "x [m],y [m],temperature [C],sigma [C]"]
    lines += [f"{a:g},{b:g},{value:.2f},{_NOISE}" for a, b, value in zip(x, y, values, strict=True)]
    return "\n".join(lines) + "\n"
