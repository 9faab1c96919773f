"""Find the parameters of a problem script.

PETSc options pass through: those that begin with -tao_ go to the optimiser, and the others
(-ksp_type cg, -pc_type gamg, -snes_monitor) to the model's solvers.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from invopt.cli.console import notice, say
from invopt.cli.display import IterationTable
from invopt.cli.failures import DONE, FAILED
from invopt.cli.out import add_frames_argument, add_out_arguments, check_out, count, save
from invopt.cli.script import add_script_arguments, load_problem, title_of
from invopt.cli.signals import deferred
from invopt.errors import InputError, InvoptError, NotConvergedError
from invopt.optimize.result import Iteration, Result
from invopt.output.checkpoint import Checkpoint
from invopt.output.files import CHECKPOINT, RESULT_NAMES, holds_first_rank
from invopt.problem import Problem
from invopt.ranks import on_root
from invopt.uncertainty import choose_regularisation, laplace, sample
from invopt.uncertainty.regularisation import RULES

from mpi4py import MPI

_GRADIENTS = ("adjoint", "direct", "finite-difference")
_OPTIONS = ("method", "tolerance", "max_iterations", "gradient", "seed", "standard_errors")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_script_arguments(parser)
    group = parser.add_argument_group("optimiser")
    group.add_argument("--method", default="auto", help="the optimiser, by name (auto)")
    group.add_argument("--tolerance", type=float, metavar="X", help="stop at this gradient norm")
    group.add_argument("--max-iterations", type=int, metavar="N", help="stop after this many")
    group.add_argument("--gradient", choices=_GRADIENTS, default="adjoint", help="how to find it")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="for random numbers (0)")
    group = parser.add_argument_group("regularisation and error bars")
    group.add_argument(
        "--regularisation",
        choices=tuple(RULES),
        help="choose the regularisers' weight by this rule; evidence is the one for error bars",
    )
    group.add_argument(
        "--noise", type=float, metavar="X", help="for those rules: the sigma of data that have none"
    )
    group.add_argument("--laplace", action="store_true", help="error bars for fields too")
    group.add_argument(
        "--standard-errors",
        action=argparse.BooleanOptionalAction,
        help="error bars; by default for a fit of up to 50 numbers",
    )
    group.add_argument(
        "--finer",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="estimate the mesh's effect, from build() with this option changed; may be repeated",
    )
    group.add_argument("--sample", action="store_true", help="draw from the posterior by MCMC")
    group.add_argument("--draws", type=count, metavar="N", help="draws in each chain (1000)")
    group.add_argument("--chains", type=count, metavar="N", help="number of chains (4)")
    add_out_arguments(parser)
    parser.add_argument(
        "--resume", action="store_true", help="go on from the last iterate in --out"
    )
    add_frames_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    extra: dict[str, Any] = {"warnings": arguments.warnings}  # more entries for result.json
    if arguments.noise is not None and arguments.regularisation in (None, "l-curve"):
        raise InputError("--noise serves only --regularisation discrepancy or evidence.")
    sizes = {name: given for name in ("draws", "chains") if (given := getattr(arguments, name))}
    if sizes and not arguments.sample:
        raise InputError("--draws and --chains serve only --sample.")
    resumes = _check_folder(arguments)
    options = _options(arguments)
    problem = load_problem(arguments)
    if arguments.finer:
        changed = {"settings": arguments.settings + arguments.finer, "start": None}
        options["finer"] = load_problem(argparse.Namespace(**vars(arguments) | changed))
    checkpoint = None
    if arguments.out is not None and holds_first_rank(problem.reduced.design.comm):
        checkpoint = Checkpoint(arguments.out, problem)
        if resumes:
            checkpoint.resume()
            say(f"Resuming from iteration {checkpoint.history[-1].iteration} in {arguments.out}.")
    with _watching(arguments, problem, checkpoint) as options["callback"]:
        if arguments.regularisation:
            choice = choose_regularisation(
                problem, arguments.regularisation, noise=arguments.noise, solve_options=options
            )
            say(f"\n{choice}\n\nWhat follows is the one solve at the chosen weight.")
            result, extra["regularisation"] = choice.result, choice.as_dict()
        else:
            result = _outcome(problem, options)
            result = checkpoint.whole(result) if checkpoint else result
    say(f"\n{result}")
    failure = samples = None
    if (arguments.laplace or arguments.sample) and not result.converged:
        flag = "--laplace" if arguments.laplace else "--sample"
        notice(f"{flag} needs an optimum, so there are no error bars yet.")
    else:
        try:
            if arguments.laplace:
                extra["laplace"] = _add_laplace(problem, result, arguments.seed)
            if arguments.sample:
                with warnings.catch_warnings(action="ignore", category=UserWarning):  # as its notes
                    samples = sample(problem, **sizes, seed=arguments.seed, comm=MPI.COMM_WORLD)
                say(f"\n{samples}")
        except InvoptError as error:  # the fit is still worth saving
            failure = error
    save(arguments, problem, result, title=title_of(arguments), extra=extra, samples=samples)
    if failure is not None:
        raise failure
    if not result.converged and arguments.out:
        say("Add --resume to go on from here.")
    return DONE if result.converged else FAILED


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `Problem.solve`. This takes TAO's options out of those for the model."""
    given = arguments.petsc_options
    tao = {name: given.pop(name) for name in list(given) if name.startswith("tao_")}
    options = {name: getattr(arguments, name) for name in _OPTIONS} | {"petsc_options": tao}
    if arguments.laplace and options["standard_errors"] is None and not arguments.finer:
        options["standard_errors"] = False
    return options


def _check_folder(arguments: argparse.Namespace) -> bool:
    """Refuse an --out that cannot be used, and say whether it holds a run to resume."""
    if arguments.resume and (arguments.out is None or arguments.overwrite):
        raise InputError("--resume needs the run's --out DIR, and excludes --overwrite.")

    def can_resume() -> bool:
        return arguments.resume and on_root(MPI.COMM_WORLD, (arguments.out / CHECKPOINT).exists)

    # A run that was killed before its first iterate leaves a folder without an index.
    taken = [name for name in RESULT_NAMES if not (arguments.resume and name == "checkpoint")]
    check_out(arguments, () if can_resume() else taken)
    resumes = can_resume()  # until the folder was ours, another run could still write there
    if arguments.resume and not resumes:
        notice(f"{arguments.out} holds no checkpoint, so this run begins at the start.")
    return resumes


@contextmanager
def _watching(
    arguments: argparse.Namespace, problem: Problem, checkpoint: Checkpoint | None
) -> Iterator[Callable[[Iteration], None]]:
    """Give the callback that shows each iterate, and saves it if there is a checkpoint."""
    table, given = IterationTable(constrained=bool(problem.limits)), problem.weights.copy()

    def show(record: Iteration) -> None:
        if arguments.regularisation and record.iteration == 0:
            changed = problem.weights != given
            factor = (problem.weights[changed] / given[changed])[0] if changed.any() else 1.0
            table.begin(f"With the regularisers times {factor:.4g}")
        table(record)

    if checkpoint is None:
        yield show
        return
    advice = f"The last iterate is in {arguments.out}. Add --resume to go on."
    with deferred(problem.reduced.design.comm, advice) as check:

        def accepted(record: Iteration) -> None:
            counted_on = checkpoint.save(record)
            show(record if arguments.regularisation else counted_on)
            check()

        yield accepted


def _outcome(problem: Problem, options: dict[str, Any]) -> Result:
    """The result of the solve, also if it has not converged."""
    try:
        return problem.solve(**options)
    except NotConvergedError as error:
        if error.result is None:
            raise
        return error.result


def _add_laplace(problem: Problem, result: Result, seed: int) -> dict[str, Any]:
    """Add the fields' error bars to the result, and give the entry for result.json."""
    posterior = laplace(problem, seed=seed)
    result.standard_errors = posterior.standard_deviations | result.standard_errors
    say("\n" + "\n\n".join([str(posterior), *result._curve_tables()]))  # now with their errors
    return posterior.as_dict()
