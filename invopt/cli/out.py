"""The `--out` folder of a command."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from invopt.cli.console import say
from invopt.optimize.result import Result
from invopt.output.claims import claimed
from invopt.output.comparisons import Abscissa
from invopt.output.files import RESULT_NAMES, holds_first_rank
from invopt.output.saving import FRAMES, write_result
from invopt.problem import Problem
from invopt.uncertainty import Samples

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
    """Before any work: hold the folder until the command ends.

    One that cannot be written, is in use or holds one of these names is refused.
    """
    if arguments.out is not None:
        taken = () if arguments.overwrite else names
        arguments.held.enter_context(claimed(arguments.out, MPI.COMM_WORLD, taken, "--overwrite"))


def save(
    arguments: argparse.Namespace,
    problem: Problem,
    result: Result,
    *,
    title: str,
    abscissae: Sequence[Abscissa | None] = (),
    extra: Mapping[str, Any] | None = None,
    samples: Samples | None = None,
) -> None:
    """Write the result to `--out`, if that is given. Every rank calls this.

    A problem that each rank repeats by itself is written by the first rank alone.

    Args:
        title: Heads the report.
        abscissae: For each comparison in turn, what to draw it against in place of the time.
        extra: More entries for result.json. The report lists them, and shows those of "units",
            a dict by parameter name, beside the parameters, and "notes" at its top.
    """
    if arguments.out is None:
        return
    if holds_first_rank(problem.reduced.design.comm):
        write_result(
            arguments.out,
            problem,
            result,
            title=title,
            abscissae=abscissae,
            extra=extra,
            samples=samples,
            frames=getattr(arguments, "frames", FRAMES),
        )
    report = arguments.out / "report.html"
    say(
        f"\nSaved. Open {report} in a browser."
        if report.exists()
        else f"\nSaved in {arguments.out}."
    )
