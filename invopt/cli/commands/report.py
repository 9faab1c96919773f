"""Write report.html again from a saved result. The script is not needed."""

import argparse
from pathlib import Path

from invopt.cli.console import say
from invopt.output.record import result_folder
from invopt.ranks import on_root

from mpi4py import MPI


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the --out of a run")


def run(arguments: argparse.Namespace) -> int:
    from invopt.output.report import write_report

    path = on_root(MPI.COMM_WORLD, lambda: write_report(result_folder(arguments.folder)))
    say(f"Wrote {path}")
    return 0
