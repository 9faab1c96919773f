"""The `--out` flag that the commands share: locking its folder, and saving a result there."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from invopt.cli.console import say
from invopt.optimize.result import Result
from invopt.output.files import RESULT_NAMES, holds_first_rank
from invopt.output.locks import locked
from invopt.output.saving import FRAMES, write_result
from invopt.problem import Problem

from mpi4py import MPI


def add_out_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=fixed_path, metavar="DIR", help="save the result in this folder"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def add_frames_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--frames",
        type=count,
        default=FRAMES,
        metavar="N",
        help=f"the most time steps to save for ParaView ({FRAMES})",
    )


def fixed_path(text: str) -> Path:
    """For argparse: a path that stays where it is if the script changes the working directory."""
    return Path(text).expanduser().absolute()


def count(text: str) -> int:
    """For argparse: a whole number above zero."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a whole number above zero, not {text!r}")
    return int(text)


def check_out(arguments: argparse.Namespace, names: Sequence[str] = RESULT_NAMES) -> None:
    """Lock the `--out` folder until the command ends. Call it before any long work.

    A folder is refused if it cannot be written, is in use, or holds one of the files in `names`.
    """
    if arguments.out is not None:
        taken = () if arguments.overwrite else names
        arguments.held.enter_context(locked(arguments.out, MPI.COMM_WORLD, taken, "--overwrite"))


def save(arguments: argparse.Namespace, problem: Problem, result: Result, **options: Any) -> None:
    """Write the result to `--out`, if that is given, with the `options` of `write_result`.

    Every rank calls this. If each rank has solved the problem by itself, only the first writes.
    """
    if (out := arguments.out) is None:
        return
    if holds_first_rank(problem.reduced.design.comm):
        write_result(out, problem, result, frames=getattr(arguments, "frames", FRAMES), **options)
    report = out / "report.html"
    say(f"\nSaved. Open {report} in a browser." if report.exists() else f"\nSaved in {out}.")
