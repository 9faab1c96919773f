"""Loads a problem script, and fills the options of its `build` from `--set`."""

import argparse
import inspect
import sys
import types
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from invopt.cli.console import gather_notices, notice
from invopt.cli.out import fixed_path
from invopt.cli.values import converted
from invopt.derivatives.checkpoints import in_bytes
from invopt.errors import InputError
from invopt.output.checkpoint import start_from
from invopt.output.record import result_folder
from invopt.problem import Problem
from invopt.ranks import on_root

from mpi4py import MPI
from petsc4py import PETSc

_MODULE = "__invopt_script__"


def add_script_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments that `load_problem` reads."""
    parser.add_argument("script", type=Path, help="a Python file with build() -> invopt.Problem")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="NAME=VALUE",
        help="an option of build(); may be repeated",
    )
    parser.add_argument("--start", type=fixed_path, metavar="DIR", help="start from a saved result")
    parser.add_argument(
        "--memory", metavar="SIZE", help="each rank's memory for time steps, such as 500MB"
    )
    parser.set_defaults(petsc_options={})


def load_problem(arguments: argparse.Namespace) -> Problem:
    """Run the script's `build` on every rank, and apply --start, --memory and PETSc's options."""
    memory = None if arguments.memory is None else in_bytes(arguments.memory)
    solver_options = _solver_options(arguments.petsc_options)
    build = _build_function(arguments.script)
    problem = build(**options_for(build, arguments.settings))
    if not isinstance(problem, Problem):
        raise InputError(
            f"build() in {arguments.script} must return an invopt.Problem, but returned "
            f"{'nothing' if problem is None else f'a {type(problem).__name__}'}."
        )
    for data in (getattr(term, "measurements", None) for term in problem.reduced.terms):
        if data is not None and data.notices:
            file = data.describe_row(0).rpartition(", ")[0]
            notice(f"{file}: {' '.join(data.notices)}")
    gather_notices()
    if memory or solver_options:
        problem.reduced.configure(memory=memory, petsc_options=solver_options)
    if arguments.start and (lacking := start_from(result_folder(arguments.start), problem)):
        notice(
            f"{arguments.start} has no {', '.join(lacking)}, so the script's start is kept there."
        )
    return problem


def title_of(arguments: argparse.Namespace) -> str:
    return " ".join([arguments.script.name, *arguments.settings])


def _solver_options(given: dict[str, str | None]) -> dict[str, str | None]:
    """The PETSc options for the model. Those for the whole process take effect here."""
    for name, value in given.items():
        if name.startswith("tao_"):
            raise InputError(f"-{name} is for the optimiser, which only `invopt solve` runs.")
        if name.startswith("log_"):
            PETSc.Options().setValue(name, value)
            PETSc.Log.begin()
    return {name: value for name, value in given.items() if not name.startswith("log_")}


def options_for(build: Callable[..., Any], settings: list[str]) -> dict[str, Any]:
    """The keyword arguments of `build` that the NAME=VALUE words of `--set` stand for."""
    listed = inspect.signature(build).parameters.values()
    known = {p.name: p for p in listed if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    others = next((p for p in listed if p.kind is p.VAR_KEYWORD), None)
    options = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        name = name.strip().replace("-", "_")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, but got {setting!r}.")
        if (option := known.get(name, others)) is None:
            guess = "".join(
                f" Did you mean {near!r}?" for near in get_close_matches(name, known, 1)
            )
            choices = ", ".join(map(_with_default, known.values())) or "none"
            raise InputError(f"build() has no option {name!r}.{guess} Its options: {choices}.")
        try:
            options[name] = converted(text, _kind(option, build))
        except ValueError as error:
            raise InputError(f"--set {name} takes {error}, but got {text!r}.") from None
    for name, option in known.items():
        if option.default is option.empty and name not in options:
            raise InputError(f"build() has no default for {name!r}. Add --set {name}=VALUE.")
    return options


def _with_default(option: inspect.Parameter) -> str:
    return option.name if option.default is option.empty else f"{option.name}={option.default}"


def _kind(option: inspect.Parameter, build: Callable[..., Any]) -> Any:
    """The annotation or, without one, the type of the default."""
    if isinstance(option.annotation, str):
        try:
            return eval(option.annotation, inspect.unwrap(build).__globals__)
        except NameError:  # imported for type checkers only
            pass
    elif option.annotation is not option.empty:
        return option.annotation
    return type(option.default) if isinstance(option.default, bool | str | Path) else Any


def _build_function(path: Path) -> Callable[..., Any]:
    source = on_root(MPI.COMM_WORLD, lambda: _source(path))
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path.resolve())
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)  # as Python does, so that the script finds its neighbours
    exec(compile(source, module.__file__, "exec"), vars(module))
    if not callable(build := getattr(module, "build", None)):
        raise InputError(
            f"{path} has no function build() that returns an invopt.Problem. "
            "`invopt new DIR` writes an example."
        )
    return build


def _source(path: Path) -> bytes:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if path.suffix != ".py":
        raise InputError(f"{path} is not a Python script (.py). For data, try `invopt info`.")
    return source
