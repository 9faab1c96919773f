"""Writes a solved problem and its result to a folder."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.optimize.result import Abscissa, Result
from invopt.output.comparisons import write_comparisons
from invopt.output.fields import FieldWriter
from invopt.output.files import (
    CHECKPOINT,
    FORMAT,
    RESULT_NAMES,
    digest,
)
from invopt.output.locks import locked
from invopt.output.parameters import show_values, write_values
from invopt.output.paraview import add_views
from invopt.output.record import agree, describe_result
from invopt.output.staging import staged
from invopt.output.states import show_states, write_boundaries, write_states
from invopt.output.tables import MOMENTS, write_curves, write_draws, write_history
from invopt.problem import Problem
from invopt.ranks import anywhere, on_root
from invopt.uncertainty.labels import units_and_knots
from invopt.uncertainty.sampling import Samples

import numpy as np

FRAMES = 101  # time steps for ParaView: the start, and one for each per cent of the run


def save_result(
    folder: str | os.PathLike,
    problem: Problem,
    result: Result,
    *,
    overwrite: bool = False,
    samples: Samples | None = None,
) -> None:
    """Save a result in a folder, with an HTML report, CSV tables and files for ParaView.

    This writes what `invopt solve --out` writes, and `load_result` reads it back. Call it on every
    rank, straight after the solve: the states are taken from the problem, which must still hold the
    fitted values.

    Args:
        folder: Where to save. It is created if need be, and its name is the report's title.
        problem: The `Problem` or `Experiments` that was solved.
        result: What its `solve` returned.
        overwrite: Whether to replace an earlier result in the folder. Other files there are kept.
        samples: What `sample` returned for this problem, to be saved and drawn too.

    Raises:
        InputError: If the folder holds an earlier result, is locked by another run or cannot be
            written, or if the problem has changed since the solve.

    Example:
        >>> k = invopt.Parameter("k", invopt.interval(1.0, 2).mesh, 1.0)
        >>> misfit = invopt.PointMisfit(k, invopt.Measurements([0.25, 0.75], [2.9, 3.1]))
        >>> problem = invopt.Problem(None, misfit, [k])
        >>> invopt.save_result("mean", problem, problem.solve())
        >>> round(invopt.load_result("mean").parameters["k"], 6)
        3.0
    """
    if not (isinstance(problem, Problem) and isinstance(result, Result)):
        raise InputError("save_result takes a folder, a Problem and the Result of its solve.")
    design = problem.reduced.design
    if samples is not None and list(getattr(samples, "draws", ())) != list(design.slices):
        raise InputError("`samples` must be what invopt.sample gave for this problem.")
    if not _still_holds(problem, result):
        raise InputError(
            "The parameters, the model or the objective no longer hold the values of this result, "
            "so the state would not belong to it. Save a result straight after its solve."
        )
    path, taken = Path(folder).expanduser().absolute(), () if overwrite else RESULT_NAMES
    with locked(path, design.comm, taken, "overwrite=True"):
        write_result(path, problem, result, title=path.resolve().name, samples=samples)


def _still_holds(problem: Problem, result: Result) -> bool:
    """Whether the problem's parameters and objective are still those of the result."""
    held = (np.array_equal(result.parameters.get(p.name, ()), p.value) for p in problem.parameters)
    if anywhere(problem.reduced.design.comm, not all(held)):
        return False
    first = result.history[0].objective if result.history else 0.0
    size = float(abs(problem.weights) @ abs(problem.reduced.values()))  # the terms may cancel
    return agree(problem.value() - result.objective, size, first)


def write_result(
    folder: Path,
    problem: Problem,
    result: Result,
    *,
    title: str,
    abscissae: Sequence[Abscissa | None] = (),
    extra: Mapping[str, Any] | None = None,
    frames: int = FRAMES,
    samples: Samples | None = None,
) -> None:
    """Write a result to a folder that the caller has locked. Collective.

    An earlier result is replaced only once this one is complete. The report and the ParaView files
    come after that, and their failure is only a warning.

    Args:
        title: The heading of the report.
        abscissae: For each comparison in turn, what to draw it against in place of the time.
        extra: More entries for result.json, which the report lists. Its "units", by parameter
            name, are shown beside the parameters, and its "notes" at the top.
        frames: The most time steps to save for ParaView.
        samples: Draws from the posterior.
    """
    comm, extra = problem.reduced.design.comm, dict(extra or {})
    comparisons = [found for found in problem.reduced.comparisons() if found]
    record = {"format": FORMAT, "title": title, **describe_result(problem, result)}
    units, knots = units_and_knots(problem)
    if units := units | extra.pop("units", {}):
        record["units"] = units
    sets = {"": result.parameters, "-error": result.standard_errors}  # by their files' suffix
    sets |= {suffix: getattr(samples, key) for key, suffix in MOMENTS.items() if samples}
    with staged(folder, "result.json", comm, record) as stage:
        writer = FieldWriter(stage)
        stored = {s: write_values(writer, problem, sets[s], f"fields/{{}}{s}") for s in sets}
        record |= {"parameters": stored[""], "standard_errors": stored["-error"]}
        record |= write_states(writer, problem) | {"boundaries": write_boundaries(writer, problem)}

        def write_tables() -> None:
            record["comparisons"] = write_comparisons(stage, comparisons, abscissae)
            record["knots"] = write_curves(stage, result, knots, units)
            if samples:
                moments = {key: stored[suffix] for key, suffix in MOMENTS.items()}
                record["sampling"] = write_draws(stage, samples) | moments
            write_history(stage, result.history)
            record.update(checkpoint=digest(folder / CHECKPOINT), files=["report.html"])
            record.update({key: value for key, value in extra.items() if key not in record})

        on_root(comm, write_tables)
    on_root(comm, lambda: _try_report(folder))

    def show(views: Path) -> None:
        show_values(views, problem, sets)
        show_states(views, problem, frames)

    add_views(folder, "result.json", comm, show)


def _try_report(folder: Path) -> None:
    from invopt.output.report import write_report

    try:
        write_report(folder)
    except Exception as error:  # a picture is not worth a failed job
        warnings.warn(f"The result is saved, but its report is not: {error!r}", stacklevel=1)
