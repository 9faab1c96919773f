"""Saves every accepted iterate of the optimiser, so that `--resume` can go on from the last one.

Resuming another problem's run would give a wrong result with no error. So a checkpoint holds a
fingerprint of its problem, and the value of each term, and `resume` checks them both.

These are restart files. The checkpoints of the adjoint's time steps are in `derivatives/`.
"""

import json
import os
import re
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from invopt.errors import InputError, SolveError
from invopt.optimize.result import Iteration, Result
from invopt.output.fields import FieldReader, FieldWriter, files_in
from invopt.output.files import (
    CHECKPOINT,
    FORMAT,
    digest,
    plain,
    read_json,
    reading_entries,
    write_json,
    write_text,
    writing,
)
from invopt.output.locks import check_lock
from invopt.output.parameters import restore, write_values
from invopt.output.record import agree, terms_of
from invopt.output.states import restore_guesses, write_guesses
from invopt.output.tables import as_iteration
from invopt.problem import Problem
from invopt.ranks import on_root

import numpy as np

_ROUND_OFF = 1e-7  # relative; sums over another partition of the mesh differ by less


def start_from(folder: Path, problem: Problem) -> list[str]:
    """Put the values of a result, or of an unfinished run, into the problem's parameters.

    Gives the names of the parameters that were not saved, and so keep their values. Collective.
    """
    comm = problem.reduced.design.comm
    index, record = on_root(comm, lambda: _latest(folder))
    with reading_entries(index):
        saved = record["parameters"]
        # With no name in common, the error lists those that there are.
        known = [p for p in problem.parameters if p.name in saved] or problem.parameters
        restore(FieldReader(index.parent, comm), saved, known)
    return [p.name for p in problem.parameters if p.name not in saved]


def _latest(folder: Path) -> tuple[Path, dict[str, Any]]:
    """The path and content of result.json, or of the checkpoint if that is newer."""
    index, present = folder / "result.json", digest(folder / CHECKPOINT)
    if index.exists() or present is None:
        record = read_json(index, "result")
        if present in (None, record.get("checkpoint", present)):
            return index, record
    warnings.warn(f"The run in {folder} has not ended, so its last iterate is taken.", stacklevel=1)
    return folder / CHECKPOINT, read_json(folder / CHECKPOINT, "checkpoint")


class Checkpoint:
    """The saved progress of one solve, which may take several runs of the command. Collective.

    A kill at any moment leaves one complete iterate: each iterate's arrays get new file names,
    checkpoint.json is replaced once they are written, and only then are the old arrays removed.
    """

    def __init__(self, out: Path, problem: Problem) -> None:
        self._index, self._problem = out / CHECKPOINT, problem
        self._folder, self._design = self._index.parent, problem.reduced.design
        self._writer = FieldWriter(self._folder)
        self.history: list[Iteration] = []
        self._earlier: Iteration | None = None
        self._counts = dict.fromkeys(problem.counts, 0)
        self._counts_at_start = problem.counts
        self._saved_fingerprint: dict[str, Any] = {}

    def resume(self) -> None:
        """Put the last iterate into the parameters, unless it belongs to another problem."""
        comm = self._design.comm
        saved = on_root(comm, lambda: read_json(self._index, "checkpoint"))
        with reading_entries(self._index):
            if difference := self._difference(saved):
                raise InputError(
                    f"The checkpoint in {self._folder.parent} belongs to a different problem: "
                    f"{difference}. Use the same script, options and data, or begin a new run from "
                    f"its values with --start {self._folder.parent} and another --out."
                )
            self.history = on_root(comm, lambda: self._read_history(saved["iteration"] + 1))
            self._saved_fingerprint, self._counts = saved["problem"], saved["counts"]
        self._counts_at_start = self._problem.counts

    def save(self, record: Iteration) -> Iteration:
        """Save the present iterate. Gives its record with the earlier runs' work added in."""
        if record.iteration == 0 and self.history:  # a resumed run repeats the last iterate
            self._earlier = self.history[-1]
            return self._earlier
        on_root(self._design.comm, lambda: check_lock(self._folder.parent))
        if (earlier := self._earlier) is not None:
            sums = ("iteration", "solves", "seconds")
            record = replace(record, **{n: getattr(record, n) + getattr(earlier, n) for n in sums})
        if not self.history:
            self._saved_fingerprint = self._fingerprint() | {
                "first_values": self._problem.reduced.values()
            }
            on_root(self._design.comm, self._clear)
        self.history.append(record)
        values = {p.name: p.value for p in self._design.parameters}
        stem = f"{record.iteration}-{{}}"
        content = {
            "format": FORMAT,
            "iteration": record.iteration,
            "parameters": write_values(self._writer, self._problem, values, stem),
            "terms": terms_of(self._problem),
            "guesses": write_guesses(self._writer, self._problem, record.iteration),
            "counts": self._all_counts(),
            "problem": self._saved_fingerprint,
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

    def _sizes(self) -> dict[str, int]:
        return {name: part.stop - part.start for name, part in self._design.dense_slices.items()}

    def _fingerprint(self) -> dict[str, Any]:
        """Numbers that identify the problem, and do not depend on how it is spread over ranks."""
        problem, design = self._problem, self._design
        bounds = np.array(design.bounds())
        finite = np.where(np.isfinite(bounds), bounds, 0.0)
        # Positive and negative bounds are summed apart, so that they cannot cancel.
        signs = np.vstack([finite.clip(min=0), finite.clip(max=0), np.isfinite(bounds)])
        sums = [signs[:, part].sum(axis=1) for part in design.slices.values()]
        measured = [c.measured.ravel() for c in problem.reduced.comparisons() if c]
        identity = {
            "sizes": self._sizes(),
            "bounds": design.comm.allreduce(np.array(sums)),
            "weights": problem.weights,
            "limits": [[*limit.weights, limit.lower, limit.upper] for limit in problem.limits],
            "data": [[len(v), np.linalg.norm(v), abs(v) @ np.arange(len(v))] for v in measured],
        }
        return plain(identity)

    def _difference(self, saved: dict[str, Any]) -> str | None:
        """Restore the saved iterate, and say how this problem differs from the saved one, if so."""
        design, theirs = self._design, saved["problem"]
        if (sizes := self._sizes()) != theirs["sizes"]:
            return f"its parameters have the sizes {theirs['sizes']}, and these have {sizes}"
        reader = FieldReader(self._folder, design.comm)
        restore(reader, saved["parameters"], design.parameters)
        restore_guesses(reader, self._problem, saved["guesses"])
        try:
            ours, values = self._fingerprint(), self._problem.reduced.values()
        except SolveError:
            return "this model has no solution at its values"
        for key, what in (
            ("limits", "the constraints"),
            ("weights", "the terms of the objective or their weights"),
            ("bounds", "the bounds"),
            ("data", "the measurements"),
        ):
            new, old = (np.array(side[key], dtype=float) for side in (ours, theirs))
            if new.shape != old.shape or not np.allclose(new, old, _ROUND_OFF, 0, equal_nan=True):
                return f"{what} have changed"
        for term, value, first in zip(saved["terms"], values, theirs["first_values"], strict=True):
            if not agree(value - term["value"], value, first):
                return (
                    f"at its values the {term['kind']} was {term['value']:.8g} and is now "
                    f"{value:.8g}, so the model or the mesh has changed"
                )
        return None

    def _read_history(self, count: int) -> list[Iteration]:
        """The first `count` iterates. A kill may have left part of one more, which is cut off."""
        path = self._folder / "history.jsonl"
        lines = path.read_text(encoding="utf-8").splitlines(True)[:count] if path.exists() else []
        if len(lines) < count:
            raise InputError(f"{path} is missing or cut short. Use --start {self._folder.parent}.")
        history = [as_iteration(entry, entry["parameters"]) for entry in map(json.loads, lines)]
        write_text(path, "".join(lines))
        return history

    def _clear(self) -> None:
        with writing(self._folder):
            self._index.unlink(missing_ok=True)
        write_text(self._folder / "history.jsonl", "")

    def _commit(self, record: Iteration, content: dict[str, Any]) -> None:
        check_lock(self._folder.parent)
        with writing(self._folder):
            with (self._folder / "history.jsonl").open("a", encoding="utf-8") as file:
                file.write(json.dumps(plain(asdict(record))) + "\n")
                file.flush()
                os.fsync(file.fileno())
            write_json(self._index, content)
            needed = files_in(content["parameters"]) | files_in(content["guesses"])
            for path in self._folder.iterdir():
                if re.fullmatch(r"\d+-.*\.npy", path.name) and path.name not in needed:
                    path.unlink()
