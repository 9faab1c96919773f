"""Test a problem's gradients and Hessians, and name any parameter in which they are wrong.

It compares them with finite differences, Taylor's expansion, the direct method and a complex
step, at the parameters' starting values. The exit code is 1 if a test fails.
"""

import argparse
from pathlib import Path

from invopt.cli.console import say
from invopt.cli.failures import DONE, FAILED
from invopt.cli.out import add_out_arguments, check_out
from invopt.cli.script import add_script_arguments, load_problem
from invopt.errors import WrongTransposeError
from invopt.output.files import atomic, write_csv, write_text
from invopt.output.locks import check_lock
from invopt.ranks import on_root
from invopt.verify import check
from invopt.verify.differences import STEPS
from invopt.verify.report import CheckReport

from mpi4py import MPI

_TEXT, _TABLE, _PLOT = _NAMES = ("check.txt", "check.csv", "check.png")
_CURVES = ("gradient error", "Hessian error", "gradient remainder", "Hessian remainder")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_script_arguments(parser)
    parser.add_argument(
        "--tolerance", type=float, default=1e-6, help="the relative error that passes (1e-6)"
    )
    parser.add_argument("--seed", type=int, default=0, help="for the directions of the steps")
    add_out_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    check_out(arguments, _NAMES)
    try:
        report = check(load_problem(arguments), tolerance=arguments.tolerance, seed=arguments.seed)
    except WrongTransposeError as error:
        report = CheckReport(faults=[str(error)])
    say(report)
    if arguments.out is not None:
        on_root(MPI.COMM_WORLD, lambda: _save(report, arguments.out))
        say(f"\nSaved {', '.join(_NAMES)} in {arguments.out}.")
    return DONE if report.passed else FAILED


def _save(report: CheckReport, folder: Path) -> None:
    check_lock(folder)
    write_text(folder / _TEXT, f"{report}\n")
    rows = (
        [finding.function, finding.parameter, *map(float, numbers)]
        for finding in report.findings
        for numbers in zip(STEPS, *(finding.curves[name] for name in _CURVES), strict=True)
    )
    write_csv(folder / _TABLE, ["function", "parameter", "step", *_CURVES], rows)
    with atomic(folder / _PLOT) as draft:
        report.plot().savefig(draft, format="png", dpi=120)
