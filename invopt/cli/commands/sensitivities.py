"""Rank the parameters by how much the objective J depends on them.

Gives dJ/dp and p dJ/dp for every entry p of every parameter, at the starting values. p dJ/dp is a
hundred times the change of J for a change of p by one per cent, so it compares across units.
"""

import argparse
from itertools import islice

from invopt.cli.console import say, say_table
from invopt.cli.out import add_out_arguments, check_out, count
from invopt.cli.script import add_script_arguments, load_problem
from invopt.errors import InputError
from invopt.output.files import holds_first_rank
from invopt.output.sensitivities import NAMES, Ranking, write_sensitivities


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_script_arguments(parser)
    parser.add_argument("--gradient", default="adjoint", choices=("adjoint", "direct"))
    parser.add_argument(
        "--top", type=count, default=100, metavar="N", help="print this many (100); all are saved"
    )
    add_out_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    check_out(arguments, NAMES)
    problem = load_problem(arguments)
    if not problem.parameters:
        raise InputError("The problem lists no parameters, so there are no sensitivities.")
    gradient = problem.gradient(arguments.gradient)
    ranking = Ranking(problem.parameters, gradient)
    say(f"Objective: {problem.value():.10g}")
    rows = [
        [row.rank, row.label, row.value, row.derivative, row.scaled, row.place]
        for row in islice(ranking, arguments.top)
    ]
    say_table(["Rank", "Parameter", "p", "dJ/dp", "p dJ/dp", "At"], rows)
    if len(ranking) > len(rows):
        say(f"... and {len(ranking) - len(rows)} more. --top shows more, and --out saves all.")
    if arguments.out and holds_first_rank(problem.reduced.design.comm):
        write_sensitivities(arguments.out, problem, gradient, ranking)
        say(f"\nSaved in {arguments.out / 'sensitivities.csv'}.")
    return 0
