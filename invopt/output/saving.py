"""Writes a solved problem and its result to a folder."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.optimize.result import Abscissa, Result
from invopt.output.boundaries import write_boundaries
from invopt.output.claims import claimed
from invopt.output.comparisons import write_comparisons
from invopt.output.curves import write_curves
from invopt.output.draws import BY_NAME, write_draws
from invopt.output.fields import FieldWriter
from invopt.output.files import (
    CHECKPOINT,
    FORMAT,
    RESULT_NAMES,
    digest,
    file_names,
    now,
    version,
    write_json,
)
from invopt.output.history import write_history
from invopt.output.paraview import add_views, write_views
from invopt.output.staging import listing, staged
from invopt.output.states import show_states, write_states
from invopt.parameters.design import Design
from invopt.problem import Problem
from invopt.ranks import anywhere, failing_together, on_root
from invopt.uncertainty.labels import term_names, units_and_knots, units_of_data
from invopt.uncertainty.sampling import Samples

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

FRAMES = 101
UNCERTAINTY = (
    "labels",
    "correlations",
    "covariance",
    "reduced_chi_square",
    "notes",
    "determined_unknowns",
)
UNCERTAINTY_BY_NAME = ("independent_errors", "time_step_shifts", "mesh_shifts")


def save_result(
    folder: str | os.PathLike,
    problem: Problem,
    result: Result,
    *,
    overwrite: bool = False,
    samples: Samples | None = None,
) -> None:
    """Write what `invopt solve --out` writes, for a problem that still holds this result.

    Collective. `load_result` reads the folder back.

    Args:
        overwrite: Replace an earlier result in the folder.
        samples: What `sample` gave for this problem, to be saved and drawn too.
    """
    if not (isinstance(problem, Problem) and isinstance(result, Result)):
        raise InputError("save_result takes a folder, a Problem and the Result of its solve.")
    if samples is not None and list(getattr(samples, "draws", ())) != list(
        problem.reduced.design.slices
    ):
        raise InputError("`samples` must be what invopt.sample gave for this problem.")
    if not _holds(problem, result):
        raise InputError(
            "The parameters, the model or the objective no longer hold the values of this result, "
            "so the state would not belong to it. Save a result straight after its solve."
        )
    path, taken = Path(folder).expanduser().absolute(), () if overwrite else RESULT_NAMES
    with claimed(path, problem.reduced.design.comm, taken, "overwrite=True"):
        write_result(path, problem, result, title=path.resolve().name, samples=samples)


def _holds(problem: Problem, result: Result) -> bool:
    held = (np.array_equal(result.parameters.get(p.name, ()), p.value) for p in problem.parameters)
    if anywhere(problem.reduced.design.comm, not all(held)):
        return False
    first = result.history[0].objective if result.history else 0.0
    size = float(abs(problem.weights) @ abs(problem.reduced.values()))  # the terms may cancel
    return agree(problem.value() - result.objective, size, first)


def agree(change: float, size: float, first: float) -> bool:
    """Whether another partition or an iterative solver explains the change of a term's value.

    `first` is its value at the start of the solve, which gives a measure to one that has vanished.
    """
    return abs(change) <= 1e-5 * abs(size) + 1e-10 * abs(first)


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
    """Write the result, and only then put it in the place of an earlier one. Collective.

    The report and the ParaView files come once it is safe, and may fail with a warning.
    """
    design = problem.reduced.design
    comparisons = [found for found in problem.reduced.comparisons() if found]
    record = {"format": FORMAT, "title": title, **_outcome(problem, result)}
    units, knots = units_and_knots(problem)
    extra = dict(extra or {})
    if units := units | extra.pop("units", {}):
        record["units"] = units
    record["notices"] = _notices(problem)
    suffixes = {"parameters": "", "standard_errors": "-error"}
    with staged(folder, "result.json", design.comm) as stage:
        writer = FieldWriter(stage)
        for key, suffix in suffixes.items():
            values = getattr(result, key)
            record[key] = write_values(writer, design, values, f"fields/{{}}{suffix}")
        sampled = {
            key: write_values(writer, design, getattr(samples, key), f"fields/{{}}{suffix}")
            for key, suffix in (BY_NAME.items() if samples else ())
        }
        record |= write_states(writer, problem)
        record["boundaries"] = write_boundaries(writer, problem)
        record["state_units"] = units_of_data(problem)

        def finish() -> None:
            record["comparisons"] = write_comparisons(stage, comparisons, abscissae)
            record["knots"] = write_curves(stage, result, knots, units)
            if samples:
                record["sampling"] = write_draws(stage, samples) | sampled
            record["checkpoint"] = digest(folder / CHECKPOINT)
            write_history(stage, result.history)
            files = listing(stage)
            more = {key: value for key, value in extra.items() if key not in record}
            write_json(stage / "result.json", {**record, **more, "files": [*files, "report.html"]})

        on_root(design.comm, finish)
    on_root(design.comm, lambda: _try_report(folder))

    def show(views: Path) -> None:
        for key, suffix in suffixes.items():
            show_values(views, problem, getattr(result, key), suffix)
        for key, suffix in BY_NAME.items() if samples else ():
            show_values(views, problem, getattr(samples, key), suffix)
        show_states(views, problem, frames)

    add_views(folder, "result.json", design.comm, show)


def write_values(
    writer: FieldWriter, design: Design, values: Mapping[str, Any], pattern: str
) -> dict[str, Any]:
    """Values by parameter name as entries of a JSON file, with the fields written beside it."""
    entries = dict(values)
    for stem, parameter in _fields(design, values):
        entry, space = None, parameter.function_space
        with failing_together(design.comm):
            if _writes(design, space.mesh):
                entry = writer.field(pattern.format(stem), space, values[parameter.name])
        entries[parameter.name] = design.comm.bcast(entry)
    return entries


def show_values(folder: Path, problem: Problem, values: Mapping[str, Any], suffix: str) -> None:
    """Write the fields among some values by parameter name for ParaView."""
    design, model = problem.reduced.design, problem.model
    for stem, parameter in _fields(design, values):
        space = parameter.function_space
        with failing_together(design.comm):
            if _writes(design, space.mesh):
                function = fem.Function(space)
                function.x.array[:] = values[parameter.name]
                shape = model.shape if model and model.mesh is space.mesh else None
                write_views(folder, {stem + suffix: function}, shape=shape)


def terms_of(problem: Problem) -> list[dict[str, Any]]:
    """The parts of the objective. Those of a constraint alone have the weight zero."""
    reduced = problem.reduced
    return [
        {"kind": type(term).__name__, "name": name, "weight": weight, "value": value}
        for term, name, weight, value in zip(
            reduced.terms, term_names(problem), problem.weights, reduced.values(), strict=True
        )
    ]


def _outcome(problem: Problem, result: Result) -> dict[str, Any]:
    numbers = [p for p in problem.parameters if not p.is_field]
    names = ("converged", "reason", "method", "objective", "iterations", "counts")
    outcome, verdict = {name: getattr(result, name) for name in names}, result.verdict
    if result._start_objective is not None:
        outcome["start_objective"] = result._start_objective
    return outcome | {
        "verdict": verdict and asdict(verdict),
        "parameters": None,
        "standard_errors": None,
        "start": {p.name: result.start[p.name] for p in numbers},
        "bounds": {p.name: p.bounds for p in numbers},
        "constraints": result.constraints,
        "multipliers": result.multipliers,
        "limits": {limit.name: (limit.lower, limit.upper) for limit in problem.limits},
        "terms": terms_of(problem),
        "uncertainty": _uncertainty(result.uncertainty, {p.name for p in numbers}),
        "version": version(),
        "date": now(),
        "ranks": problem.reduced.design.comm.size,
    }


def _notices(problem: Problem) -> list[str]:
    """How the files of the measurements were read."""
    data = (getattr(term, "measurements", None) for term in problem.reduced.terms)
    return list(dict.fromkeys(notice for one in data if one is not None for notice in one.notices))


def _uncertainty(found: Any, numbers: set[str]) -> dict[str, Any] | None:
    if found is None:
        return None
    return {name: getattr(found, name) for name in UNCERTAINTY} | {
        key: {name: values for name, values in getattr(found, key).items() if name in numbers}
        for key in UNCERTAINTY_BY_NAME
    }


def _fields(design: Design, values: Mapping[str, Any]) -> list[tuple[str, Any]]:
    stems = file_names(["state", *(p.name for p in design.parameters)])[1:]  # as in state-error
    pairs = zip(stems, design.parameters, strict=True)
    return [(stem, p) for stem, p in pairs if p.is_field and p.name in values]


def _writes(design: Design, mesh: Mesh) -> bool:
    """Where groups of ranks each hold a copy of a field, the first group writes it."""
    return mesh.comm.bcast(design.comm.rank) == 0


def _try_report(folder: Path) -> None:
    from invopt.output.report import write_report

    try:
        write_report(folder)
    except Exception as error:  # a picture is not worth a failed job
        warnings.warn(f"The result is saved, but its report is not: {error!r}", stacklevel=1)
