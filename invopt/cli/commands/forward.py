"""Solve the model once, at the parameters' starting values."""

import argparse

from invopt.cli.console import say, say_table
from invopt.cli.out import add_frames_argument, add_out_arguments, check_out, save
from invopt.cli.script import add_script_arguments, load_problem, title_of
from invopt.optimize.result import Result
from invopt.output.comparisons import summary
from invopt.output.record import terms_of
from invopt.uncertainty.readings import readings_of
from invopt.uncertainty.verdict import judge


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_script_arguments(parser)
    add_out_arguments(parser)
    add_frames_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    check_out(arguments)
    problem = load_problem(arguments)
    values = {parameter.name: parameter.value for parameter in problem.parameters}
    result = Result(
        parameters=values,
        start=values,
        objective=problem.value(),
        converged=True,
        reason="the model was solved once, and nothing was optimised",
        method="forward",
        iterations=0,
        history=[],
        counts=problem.counts,
        constraints={c.name: float(c.weights @ problem.reduced.values()) for c in problem.limits},
    )
    say(f"Objective: {result.objective:.8g}")
    readings = readings_of(problem.reduced, problem.weights)
    result.verdict = judge(readings, unknowns=0, is_regularised=False, is_optimum=False)
    if result.verdict:
        say(result.verdict)
    terms = [[t["name"], t["weight"], t["value"]] for t in terms_of(problem) if t["weight"]]
    limits = [[c.name, result.constraints[c.name], c.lower, c.upper] for c in problem.limits]
    fits = [
        [f["name"], f["values"], f["rms_residual"], f["largest_residual"], f["unit"]]
        for f in map(summary, filter(None, problem.reduced.comparisons()))
    ]
    say_table(["Term", "Weight", "Value"], terms)
    say_table(["Constraint", "Value", "Lower", "Upper"], limits)
    say_table(["Measured", "Values", "RMS residual", "Largest", "Unit"], fits)
    save(arguments, problem, result, title=title_of(arguments))
    return 0
