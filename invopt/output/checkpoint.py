"""Saves every accepted iterate, and goes on from the last one."""

import json
import os
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from invopt.errors import InputError, SolveError
from invopt.optimize.result import Iteration, Result
from invopt.output.fields import FieldReader, FieldWriter, files_in
from invopt.output.files import FORMAT, plain, read_json, write_json, write_text, writing
from invopt.output.loading import as_numbers, restore, understood
from invopt.output.saving import terms_of, write_values
from invopt.problem import Problem
from invopt.ranks import on_root

import numpy as np

INDEX = Path("checkpoint", "checkpoint.json")
# Another partition changes a term by round-off, or by the tolerance of an iterative solver.
_RELATIVE, _OF_START = 1e-5, 1e-10


def start_from(folder: Path, problem: Problem) -> list[str]:
    """Take the values of a result, or of a killed run. Gives the names that it lacks."""
    comm, index = problem.reduced.design.comm, folder / "result.json"
    if on_root(comm, lambda: not index.exists() and (folder / INDEX).exists()):
        index = folder / INDEX
    record = on_root(comm, lambda: read_json(index, "result"))
    with understood(index):
        saved = record["parameters"]
        # With no name in common, the error lists those that there are.
        known = [p for p in problem.parameters if p.name in saved] or problem.parameters
        restore(FieldReader(index.parent, comm), saved, known)
    return [p.name for p in problem.parameters if p.name not in saved]


class Checkpoint:
    """The record of a solve on the disk, across the runs that it takes. Collective.

    An iterate's arrays get new names. The index is replaced once they are whole, and only then are
    the old ones removed, so a kill at any moment leaves one complete iterate.
    """

    def __init__(self, out: Path, problem: Problem) -> None:
        self._index, self._problem = out / INDEX, problem
        self._folder, self._design = self._index.parent, problem.reduced.design
        self._writer = FieldWriter(self._folder)
        self.history: list[Iteration] = []
        self._earlier: Iteration | None = None
        self._counts = dict.fromkeys(problem.counts, 0)
        self._counts_at_start = problem.counts
        self._identity: dict[str, Any] = {}

    def resume(self) -> None:
        """Put the last iterate into the parameters, unless it belongs to another problem."""
        comm = self._design.comm
        saved = on_root(comm, lambda: read_json(self._index, "checkpoint"))
        with understood(self._index):
            if difference := self._difference(saved):
                raise InputError(
                    f"The checkpoint in {self._folder.parent} belongs to a different problem: "
                    f"{difference}. Use the same script, options and data, or begin a new run from "
                    f"its values with --start {self._folder.parent} and another --out."
                )
            self.history = on_root(comm, lambda: self._read_history(saved["iteration"] + 1))
            self._identity, self._counts = saved["problem"], saved["counts"]
        self._counts_at_start = self._problem.counts

    def save(self, record: Iteration) -> Iteration:
        """Save the present iterate. Gives its record, counted from the first run."""
        if record.iteration == 0 and self.history:  # another solve takes over
            self._earlier = self.history[-1]
            return self._earlier
        if (earlier := self._earlier) is not None:
            sums = ("iteration", "solves", "seconds")
            record = replace(record, **{n: getattr(record, n) + getattr(earlier, n) for n in sums})
        if not self.history:
            self._identity = self._identify() | {"first_values": self._problem.reduced.values()}
            on_root(self._design.comm, self._clear)
        self.history.append(record)
        values = {p.name: p.value for p in self._design.parameters}
        content = {
            "format": FORMAT,
            "iteration": record.iteration,
            "parameters": write_values(
                self._writer, self._design, values, f"{record.iteration}-{{}}"
            ),
            "terms": terms_of(self._problem),
            "counts": self._all_counts(),
            "problem": self._identity,
        }
        on_root(self._design.comm, lambda: self._commit(record, content))
        return record

    def whole(self, result: Result) -> Result:
        """The result of a resumed run, with the runs before it counted in."""
        if self._earlier is None:
            return result
        return replace(
            result,
            start=result.start | self.history[0].parameters,
            iterations=self.history[-1].iteration,
            history=self.history,
            counts={kind: n + self._counts.get(kind, 0) for kind, n in result.counts.items()},
        )

    def _all_counts(self) -> dict[str, int]:
        counts = self._problem.counts.items()
        return {k: n - self._counts_at_start[k] + self._counts.get(k, 0) for k, n in counts}

    def _identify(self) -> dict[str, Any]:
        """What makes the problem this one, in numbers that no partition changes."""
        problem, design = self._problem, self._design
        bounds = np.array(design.bounds())
        finite = np.where(np.isfinite(bounds), bounds, 0.0)
        signs = np.vstack([finite.clip(min=0), finite.clip(max=0), np.isfinite(bounds)])
        sums = [signs[:, part].sum(axis=1) for part in design.slices.values()]  # nothing cancels
        measured = [c.measured.ravel() for c in problem.reduced.comparisons() if c]
        identity = {
            "sizes": {name: part.stop - part.start for name, part in design.dense_slices.items()},
            "bounds": design.comm.allreduce(np.array(sums)),
            "weights": problem.weights,
            "limits": [[*limit.weights, limit.lower, limit.upper] for limit in problem.limits],
            "data": [[len(v), np.linalg.norm(v), abs(v) @ np.arange(len(v))] for v in measured],
        }
        return plain(identity)

    def _difference(self, saved: dict[str, Any]) -> str | None:
        design, theirs = self._design, saved["problem"]
        sizes = {name: part.stop - part.start for name, part in design.dense_slices.items()}
        if sizes != theirs["sizes"]:
            return f"its parameters have the sizes {theirs['sizes']}, and these have {sizes}"
        restore(FieldReader(self._folder, design.comm), saved["parameters"], design.parameters)
        try:
            ours, values = self._identify(), self._problem.reduced.values()
        except SolveError:
            return "this model has no solution at its values"
        for key, what in (
            ("limits", "the constraints"),
            ("weights", "the terms of the objective or their weights"),
            ("bounds", "the bounds"),
            ("data", "the measurements"),
        ):
            new, old = (np.array(side[key], dtype=float) for side in (ours, theirs))
            if new.shape != old.shape or not np.allclose(new, old, 1e-7, 0, equal_nan=True):
                return f"{what} have changed"
        for term, value, first in zip(saved["terms"], values, theirs["first_values"], strict=True):
            if abs(value - term["value"]) > _RELATIVE * abs(value) + _OF_START * abs(first):
                return (
                    f"at its values the {term['kind']} was {term['value']:.8g} and is now "
                    f"{value:.8g}, so the model or the mesh has changed"
                )
        return None

    def _read_history(self, count: int) -> list[Iteration]:
        """The records that the index covers. A later one, which may be torn, is cut off."""
        path = self._folder / "history.jsonl"
        lines = path.read_text(encoding="utf-8").splitlines(True)[:count] if path.exists() else []
        if len(lines) < count:
            raise InputError(f"{path} is missing or cut short. Use --start {self._folder.parent}.")
        history = []
        for entry in map(json.loads, lines):
            numbers = {name: as_numbers(value) for name, value in entry.pop("parameters").items()}
            values: Any = {name: np.nan if v is None else v for name, v in entry.items()}
            history.append(Iteration(**values, parameters=numbers))
        write_text(path, "".join(lines))
        return history

    def _clear(self) -> None:
        with writing(self._folder):
            self._index.unlink(missing_ok=True)
        write_text(self._folder / "history.jsonl", "")

    def _commit(self, record: Iteration, content: dict[str, Any]) -> None:
        with writing(self._folder):
            with (self._folder / "history.jsonl").open("a", encoding="utf-8") as file:
                file.write(json.dumps(plain(asdict(record))) + "\n")
                file.flush()
                os.fsync(file.fileno())
            write_json(self._index, content)
            needed = files_in(content["parameters"])
            for path in self._folder.iterdir():
                if re.fullmatch(r"\d+-.*\.npy", path.name) and path.name not in needed:
                    path.unlink()
