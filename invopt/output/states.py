"""Stores what belongs to each experiment's model: its states and its mesh's named boundaries.

A result holds the last states, and a series of them for ParaView. A checkpoint holds the states
that Newton's method will start from. A plain problem counts as one experiment with an empty name.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from typing import Any

from invopt.domain.measures import Subdomains
from invopt.errors import SolveError
from invopt.models.model import Model
from invopt.models.progress import reported
from invopt.output.arrays import write_rows
from invopt.output.fields import Entry, FieldReader, FieldWriter
from invopt.output.files import file_names
from invopt.output.paraview import write_views
from invopt.problem import Problem
from invopt.ranks import failing_together

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry


def write_states(writer: FieldWriter, problem: Problem) -> dict[str, Any]:
    """Write the last states exactly, and give their entries for result.json. Collective."""

    def write(name: str, prefix: str, experiment: Any) -> dict[str, Entry]:
        experiment.value()  # experiments may share a function, so put this one's state into it
        return {
            f"{name}: {label}" if name else label: writer.field(
                f"fields/{stem}", state.function_space, state.x.array, experiment.model.shape
            )
            for label, stem, state in _named_states(experiment.model, prefix)
        }

    entries: dict[str, Any] = {"states": _for_each_experiment(problem, write)}
    if (model := problem.model) and model.times is not None:
        entries["time"] = model.times[-1]
    if model and model.shape is not None:
        entries["shape"] = {
            "start": writer.mesh("fields/mesh-start", model.mesh),
            "final": writer.mesh("fields/mesh-final", model.mesh, model.shape),
        }
    return entries


def show_states(folder: Path, problem: Problem, frames: int) -> None:
    """Write the states for ParaView, with up to `frames` of their time steps. Collective."""

    def write(_: str, prefix: str, experiment: Any) -> dict[str, Entry]:
        model = experiment.model
        experiment.value()
        states = {stem: state for _, stem, state in _named_states(model, prefix)}
        write_views(folder, states, times=_frames(model, frames), shape=model.shape)
        experiment.value()  # a series that was cut short leaves an earlier step in the functions
        return {}

    _for_each_experiment(problem, write)


def write_guesses(writer: FieldWriter, problem: Problem, number: int) -> dict[str, Entry]:
    """Write the states that Newton's method starts from, for iterate `number`. Collective.

    A nonlinear steady model starts from its last solution. From another guess, a resumed run might
    find no solution, or a different one.
    """

    def write(name: str, prefix: str, experiment: Any) -> dict[str, Entry]:
        return {
            name + suffix: writer.field(
                f"{number}-state-{prefix}guess{suffix.lstrip()}", u.function_space, u.x.array
            )
            for suffix, u in _guessed(experiment).items()
        }

    return _for_each_experiment(problem, write)


def restore_guesses(reader: FieldReader, problem: Problem, entries: Mapping[str, Entry]) -> None:
    """Read back what `write_guesses` wrote, once the parameters are restored. Collective."""
    if not entries:
        return
    with suppress(SolveError):
        # A model takes its first solve as the reference for a change of branch, and that must
        # start from the script's own guess, as it did in the first run.
        problem.value()
    with failing_together(problem.reduced.design.comm):
        for name, experiment in _experiments(problem).items():
            for suffix, u in _guessed(experiment).items():
                if entry := entries.get(name + suffix):
                    u.x.array[:] = reader.field_on(u.name, entry, u.function_space).x.array


def _guessed(experiment: Any) -> dict[str, fem.Function]:
    """The states that Newton's method starts from, by the suffix of their keys in the file."""
    states = experiment.reduced.stepper.first_guesses()
    return {f" +{index}" if index else "": y.symbol for index, y in enumerate(states)}


def _experiments(problem: Problem) -> dict[str, Any]:
    """By name, the experiments that have a model and that this rank works on."""
    named = getattr(problem, "experiments", {"": problem})
    return {name: one for name, one in named.items() if one.model}


def _for_each_experiment(
    problem: Problem, write: Callable[[str, str, Problem], dict[str, Entry]]
) -> dict[str, Entry]:
    """Call `write(name, file prefix, experiment)` once for each experiment. Collective.

    Every rank gets the entries that all the calls return, merged into one dict.
    """
    comm, experiments = problem.reduced.design.comm, _experiments(problem)
    writers: dict[str, int] = {}  # several ranks may each hold the whole of an experiment
    for rank, names in enumerate(comm.allgather(list(experiments))):
        writers |= {name: rank for name in names if name not in writers}
    stems = dict(zip(writers, file_names(writers), strict=True))
    entries: dict[str, Entry] = {}
    with failing_together(comm):
        for name, experiment in experiments.items():
            if experiment.model.mesh.comm.bcast(comm.rank) == writers[name]:
                entries |= write(name, f"{stems[name]}-" if name else "", experiment)
    return {key: entry for part in comm.allgather(entries) for key, entry in part.items()}


def _named_states(model: Model, prefix: str) -> list[tuple[str, str, fem.Function]]:
    """Each state with its name in the result and the stem of its files."""
    named: dict[str, fem.Function] = {}
    for role, state in model.shown_states():
        name = role if state.name == "f" else state.name  # DOLFINx's name for those without one
        taken = chain([name, f"{name} ({role})"], (f"{name} ({role} {i})" for i in count(2)))
        named[next(label for label in taken if label not in named)] = state
    stems = [f"state-{prefix}{stem}" for stem in file_names(named)]
    return list(zip(named, stems, named.values(), strict=True))


def _frames(model: Model, count: int) -> Iterator[float]:
    """Run the model again, and yield up to `count` times, each while it holds that state."""
    if model.times is None or count == 1:
        yield 0.0 if model.times is None else float(model.times[-1])
        return
    steps = len(model.times)
    chosen = set(np.linspace(0, steps - 1, min(count, steps)).round().astype(int).tolist())
    for step, time in enumerate(reported("saving", model.steps(), steps)):
        if step in chosen:
            yield time


def write_boundaries(writer: FieldWriter, problem: Problem) -> dict[str, Any]:
    """Write the named boundaries, for the report, and give their entry. Collective.

    Each experiment's file has a row for each facet: the index of its boundary, then its corners.
    """

    def write(name: str, prefix: str, experiment: Any) -> dict[str, Any]:
        mesh = experiment.model.mesh
        named, dim = Subdomains.of(mesh).boundaries, mesh.topology.dim - 1
        widths = {len(corners) for corners in basix.topology(mesh.basix_cell())[dim]}
        if not named or len(widths) > 1:  # the facets of a prism are of two kinds
            return {}
        owned, width, parts = mesh.topology.index_map(dim).size_local, widths.pop(), []
        for number, facets in enumerate(named.values()):
            nodes = entities_to_geometry(mesh, dim, facets[facets < owned])[:, :width]
            corners = mesh.geometry.input_global_indices[nodes].reshape(-1, width)
            parts.append(np.insert(corners, 0, number, axis=1))
        rows, file = np.vstack(parts), f"fields/mesh-{prefix}boundaries.npy"
        first = sum(mesh.comm.allgather(len(rows))[: mesh.comm.rank])
        write_rows(writer.folder / file, mesh.comm, first + np.arange(len(rows)), rows)
        points = writer.mesh(f"fields/mesh-{prefix}model", mesh, experiment.model.shape)["points"]
        return {name: {"file": file, "names": list(map(str, named)), "points": points}}

    return _for_each_experiment(problem, write)
