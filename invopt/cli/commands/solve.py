"""Find the parameters of a problem script.

PETSc options pass through: those that begin with -tao_ go to the optimiser, and the others
(-ksp_type cg, -pc_type gamg, -snes_monitor) to the model's solvers.
"""

import argparse
from collections.abc import Callable
from typing import Any

from invopt.cli.console import notice, say
from invopt.cli.display import IterationTable
from invopt.cli.failures import DONE, FAILED
from invopt.cli.out import add_frames_argument, add_out_arguments, check_out, save
from invopt.cli.script import add_script_arguments, load_problem, title_of
from invopt.cli.signals import deferred
from invopt.errors import InputError, NotConvergedError
from invopt.optimize.result import Iteration, Result
from invopt.output.checkpoint import INDEX, Checkpoint
from invopt.output.files import RESULT_NAMES, holds_first_rank
from invopt.problem import Problem
from invopt.ranks import on_root

from mpi4py import MPI

_OPTIONS = ("method", "tolerance", "max_iterations", "gradient", "seed", "standard_errors")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_script_arguments(parser)
    group = parser.add_argument_group("optimiser")
    group.add_argument(
        "--method", default="auto", help="auto (the default), a TAO solver or another"
    )
    group.add_argument("--tolerance", type=float, metavar="X", help="stop at this gradient norm")
    group.add_argument("--max-iterations", type=int, metavar="N", help="stop after this many")
    group.add_argument(
        "--gradient", default="adjoint", choices=("adjoint", "direct", "finite-difference")
    )
    group.add_argument("--seed", type=int, default=0, metavar="N", help="for what is random")
    group.add_argument(
        "--standard-errors",
        action=argparse.BooleanOptionalAction,
        help="error bars; by default for a fit of up to 50 numbers",
    )
    add_out_arguments(parser)
    parser.add_argument(
        "--resume", action="store_true", help="go on from the last iterate in --out"
    )
    add_frames_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    resumes = _check_folder(arguments)
    given = arguments.petsc_options
    tao = {name: given.pop(name) for name in list(given) if name.startswith("tao_")}
    options = {name: getattr(arguments, name) for name in _OPTIONS} | {"petsc_options": tao}
    problem = load_problem(arguments)
    result = _solve(arguments, problem, options, resumes)
    say(f"\n{result}")
    save(arguments, problem, result, title=title_of(arguments))
    if not result.converged and arguments.out:
        say("Add --resume to go on from here.")
    return DONE if result.converged else FAILED


def _check_folder(arguments: argparse.Namespace) -> bool:
    """Refuse an --out that cannot be used, and say whether it holds a run to resume."""
    if arguments.resume and (arguments.out is None or arguments.overwrite):
        raise InputError("--resume needs the run's --out DIR, and excludes --overwrite.")
    resumes = arguments.resume and on_root(MPI.COMM_WORLD, (arguments.out / INDEX).exists)
    # A run that was killed before its first iterate leaves a folder without an index.
    check_out(arguments, () if resumes else ["result.json"] if arguments.resume else RESULT_NAMES)
    if arguments.resume and not resumes:
        notice(f"{arguments.out} holds no checkpoint, so this run begins at the start.")
    return resumes


def _solve(
    arguments: argparse.Namespace, problem: Problem, options: dict[str, Any], resumes: bool
) -> Result:
    table, comm = IterationTable(constrained=bool(problem.limits)), problem.reduced.design.comm
    if arguments.out is None or not holds_first_rank(comm):
        return _outcome(problem, options, table)
    checkpoint = Checkpoint(arguments.out, problem)
    if resumes:
        checkpoint.resume()
        say(f"Resuming from iteration {checkpoint.history[-1].iteration} in {arguments.out}.")
    with deferred(comm, f"The last iterate is in {arguments.out}. Add --resume to go on.") as check:

        def accepted(record: Iteration) -> None:
            table(checkpoint.save(record))
            check()

        return checkpoint.whole(_outcome(problem, options, accepted))


def _outcome(
    problem: Problem, options: dict[str, Any], callback: Callable[[Iteration], object]
) -> Result:
    try:
        return problem.solve(**options, callback=callback)
    except NotConvergedError as error:
        if error.result is None:
            raise
        return error.result
