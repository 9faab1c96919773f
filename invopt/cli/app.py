"""Reads the command line and runs a command."""

import argparse
import io
import pkgutil
import re
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from importlib import import_module
from typing import NoReturn

from invopt.cli import commands, signals
from invopt.cli.console import is_first_rank, showing_notices
from invopt.cli.display import showing_progress
from invopt.cli.failures import guarded
from invopt.errors import InputError
from invopt.output.files import version

_PETSC_OPTION = re.compile(r"-[a-z][a-z0-9]*_\w+")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command on every rank, and give its exit code."""
    signals.reclaim()
    return guarded(lambda: _run(sys.argv[1:] if argv is None else list(map(str, argv))))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def _run(words: list[str]) -> int:
    words, petsc_options = _without_petsc_options(words)
    try:
        with redirect_stdout(sys.stdout if is_first_rank() else io.StringIO()):
            arguments = _parser().parse_args(words or ["--help"])
    except SystemExit:  # after --help and --version
        return 0
    if petsc_options and "petsc_options" not in arguments:
        raise InputError(f"This command takes no PETSc options, such as -{min(petsc_options)}.")
    arguments.petsc_options = petsc_options
    with showing_notices() as arguments.warnings, showing_progress(), ExitStack() as arguments.held:
        return arguments.run(arguments)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="invopt",
        description="Inverse problems governed by PDEs, with exact derivatives.",
        epilog="Exit codes: 0 done, 1 not converged or a check failed, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"invopt {version()}")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        module = import_module(f"{commands.__name__}.{found.name}")
        about = module.__doc__ or ""
        command = choices.add_parser(
            found.name,
            help=about.partition("\n")[0],
            description=about,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _without_petsc_options(words: list[str]) -> tuple[list[str], dict[str, str | None]]:
    """Take out options like `-ksp_type cg`. As in PETSc, a value is any word that is no option."""
    rest: list[str] = []
    options: dict[str, str | None] = {}
    waiting = None
    for word in words:
        name, _, value = word.partition("=")
        if _PETSC_OPTION.fullmatch(name):
            options[name[1:]] = value or None
            waiting = None if value else name[1:]
            continue
        if waiting and not re.match(r"-[-a-zA-Z]", word) and not word.endswith(".py"):
            options[waiting] = word
        else:
            rest.append(word)
        waiting = None
    return rest, options
