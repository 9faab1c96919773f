"""Writes a solved problem and its result to a folder."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from invopt.derivatives.progress import reported
from invopt.errors import InputError
from invopt.models import Dynamic, LoadSteps
from invopt.models.model import Model
from invopt.optimize.result import Iteration, Result
from invopt.output.comparisons import Abscissa, write_comparisons
from invopt.output.fields import Entry, FieldWriter
from invopt.output.files import (
    FORMAT,
    RESULT_NAMES,
    claim_folder,
    file_names,
    listing,
    staged,
    version,
    write_csv,
    write_json,
)
from invopt.output.paraview import write_views
from invopt.parameters.design import Design
from invopt.problem import Problem
from invopt.ranks import failing_together, on_root

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

FRAMES = 101
COLUMNS = [column.name for column in fields(Iteration) if column.name != "parameters"]
_MOST_IN_HISTORY = 100  # entries of one parameter


def save_result(
    folder: str | os.PathLike, problem: Problem, result: Result, *, overwrite: bool = False
) -> None:
    """Write what `invopt solve --out` writes, for a problem that still holds this result.

    Collective. `load_result` reads the folder back.
    """
    if not (isinstance(problem, Problem) and isinstance(result, Result)):
        raise InputError("save_result takes a folder, a Problem and the Result of its solve.")
    design, path = problem.reduced.design, Path(folder).expanduser()
    with failing_together(design.comm):
        held = (
            np.array_equal(result.parameters.get(p.name, ()), p.value) for p in design.parameters
        )
        if not all(held):
            raise InputError(
                "The parameters no longer hold the values of this result, so the state would not "
                "belong to it. Save a result straight after its solve."
            )
    taken = () if overwrite else RESULT_NAMES
    on_root(design.comm, lambda: claim_folder(path, taken, "overwrite=True"))
    write_result(path, problem, result, title=path.resolve().name)


def write_result(
    folder: Path,
    problem: Problem,
    result: Result,
    *,
    title: str,
    abscissae: Sequence[Abscissa | None] = (),
    extra: Mapping[str, Any] | None = None,
    frames: int = FRAMES,
) -> None:
    """Write everything, and only then put it in the place of an earlier result. Collective."""
    design = problem.reduced.design
    comparisons = [found for found in problem.reduced.comparisons() if found]
    record = {"format": FORMAT, "title": title, **_outcome(problem, result)}
    with staged(folder, "result.json", design.comm) as stage:
        writer = FieldWriter(stage)
        for key, suffix in (("parameters", ""), ("standard_errors", "-error")):
            values = getattr(result, key)
            record[key] = write_values(writer, design, values, f"fields/{{}}{suffix}")
            show_values(stage, problem, values, suffix)
        record |= _write_states(writer, problem, frames)

        def finish() -> None:
            record["comparisons"] = write_comparisons(stage, comparisons, abscissae)
            _write_history(stage / "history.csv", result.history)
            files = listing(stage)
            more = {key: value for key, value in (extra or {}).items() if key not in record}
            write_json(stage / "result.json", {**record, **more, "files": [*files, "report.html"]})

        on_root(design.comm, finish)
    on_root(design.comm, lambda: _try_report(folder))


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
                write_views(folder / "paraview", {stem + suffix: function}, shape=shape)


def terms_of(problem: Problem) -> list[dict[str, Any]]:
    """The parts of the objective. Those of a constraint alone have the weight zero."""
    reduced = problem.reduced
    return [
        {"kind": type(term).__name__, "weight": weight, "value": value}
        for term, weight, value in zip(
            reduced.terms, problem.weights, reduced.values(), strict=True
        )
    ]


def _outcome(problem: Problem, result: Result) -> dict[str, Any]:
    numbers = [p for p in problem.parameters if not p.is_field]
    names = ("converged", "reason", "method", "objective", "iterations", "counts")
    uncertainty: Any = result.uncertainty
    return {name: getattr(result, name) for name in names} | {
        "parameters": None,
        "standard_errors": None,
        "start": {p.name: result.start[p.name] for p in numbers},
        "bounds": {p.name: p.bounds for p in numbers},
        "constraints": result.constraints,
        "multipliers": result.multipliers,
        "limits": {limit.name: (limit.lower, limit.upper) for limit in problem.limits},
        "terms": terms_of(problem),
        "uncertainty": uncertainty and {**uncertainty.as_dict(), "text": str(uncertainty)},
        "version": version(),
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "ranks": problem.reduced.design.comm.size,
    }


def _fields(design: Design, values: Mapping[str, Any]) -> list[tuple[str, Any]]:
    stems = file_names(p.name for p in design.parameters)
    pairs = zip(stems, design.parameters, strict=True)
    return [(stem, p) for stem, p in pairs if p.is_field and p.name in values]


def _writes(design: Design, mesh: Mesh) -> bool:
    """Where groups of ranks each hold a copy of a field, the first group writes it."""
    return mesh.comm.bcast(design.comm.rank) == 0


def _write_states(writer: FieldWriter, problem: Problem, frames: int) -> dict[str, Any]:
    """The last state of every model, and the mesh that a shape problem has found."""
    comm = problem.reduced.design.comm
    entries: dict[str, Any] = {}
    experiments = getattr(problem, "experiments", {"": problem})
    writers: dict[str, int] = {}  # several ranks may each hold the whole of an experiment
    for rank, names in enumerate(comm.allgather(list(experiments))):
        writers |= {name: rank for name in names if name not in writers}
    prefixes = dict(zip(writers, file_names(writers), strict=True))
    states: dict[str, Entry] = {}
    with failing_together(comm):
        for name, experiment in experiments.items():
            model = experiment.model
            if not (model and model.states and model.mesh.comm.bcast(comm.rank) == writers[name]):
                continue
            functions, prefix = _named_states(model), f"{prefixes[name]}-" if name else ""
            stems = [f"state-{prefix}{stem}" for stem in file_names(functions)]
            for stem, (label, state) in zip(stems, functions.items(), strict=True):
                states[f"{name}: {label}" if name else label] = writer.field(
                    f"fields/{stem}", state.function_space, state.x.array, model.shape
                )
            if model.times is not None and not name:
                entries["time"] = model.times[-1]
            if model.shape is not None and not name:
                entries["shape"] = {
                    "start": writer.mesh("fields/mesh-start", model.mesh),
                    "final": writer.mesh("fields/mesh-final", model.mesh, model.shape),
                }
            shown = dict(zip(stems, functions.values(), strict=True))
            times = _frames(model, frames)
            write_views(writer.folder / "paraview", shown, times=times, shape=model.shape)
    return {"states": {k: v for part in comm.allgather(states) for k, v in part.items()}, **entries}


def _named_states(model: Model) -> dict[str, fem.Function]:
    usual = ["state", "velocity" if isinstance(model, Dynamic) else "rate", "acceleration"]
    named: dict[str, fem.Function] = {}
    states = model.states[:1] if isinstance(model, LoadSteps) else model.states
    for state, role in zip(states, usual, strict=False):
        name = role if state.name == "f" else state.name  # DOLFINx's name for those without one
        named[f"{name} ({role})" if name in named else name] = state
    return named


def _frames(model: Model, count: int) -> Iterator[float]:
    """Yield times while the functions hold the state. A series takes one more run of the model."""
    if model.times is None or count == 1:
        yield 0.0 if model.times is None else float(model.times[-1])
        return
    steps = len(model.times)
    chosen = set(np.linspace(0, steps - 1, min(count, steps)).round().astype(int).tolist())
    for step, time in enumerate(reported("saving", model.steps(), steps)):
        if step in chosen:
            yield time


def _write_history(path: Path, history: Sequence[Iteration]) -> None:
    first = history[0].parameters if history else {}
    shapes = {n: np.shape(v) for n, v in first.items() if np.size(v) <= _MOST_IN_HISTORY}
    labels = [f"{n}{list(i) or ''}" for n, shape in shapes.items() for i in np.ndindex(shape)]
    rows = (
        [getattr(record, column) for column in COLUMNS]
        + [value for name in shapes for value in np.ravel(record.parameters[name]).tolist()]
        for record in history
    )
    write_csv(path, [*COLUMNS, *labels], rows)


def _try_report(folder: Path) -> None:
    from invopt.output.report import write_report

    try:
        write_report(folder)
    except Exception as error:  # a picture is not worth a failed job
        warnings.warn(f"The result is saved, but its report is not: {error!r}", stacklevel=1)
