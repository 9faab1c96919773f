"""The content of result.json: made from a problem and its result, and read back.

This module covers the entries that need no other file. docs/reference/results.md lists them all.
Results of the first release must keep opening, so an entry that came later is read as optional.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.optimize.result import Residuals, Result, Verdict
from invopt.output.comparisons import as_comparison
from invopt.output.files import (
    CHECKPOINT,
    Record,
    as_numbers,
    now,
    numbers_by_name,
    read_json,
    version,
)
from invopt.problem import Problem
from invopt.uncertainty.labels import term_names, units_of_data
from invopt.uncertainty.readings import Readings
from invopt.uncertainty.standard_errors import Uncertainty
from invopt.uncertainty.verdict import judge

import numpy as np

# The attributes of `Result` and of `Uncertainty` that are stored under their own names.
OUTCOME = ("converged", "reason", "method", "objective", "iterations", "counts")
_MATRICES = ("correlations", "covariance")
_UNCERTAINTY = ("labels", *_MATRICES, "reduced_chi_square", "notes", "determined_unknowns")
_UNCERTAINTY_BY_NAME = ("independent_errors", "time_step_shifts", "mesh_shifts")
# A term may differ by this much when the mesh is partitioned anew or the solver is iterative.
_TERM_TOLERANCE = 1e-5
_VANISHED = 1e-10  # of a term's first value; a change below this is round-off


def describe_result(problem: Problem, result: Result) -> dict[str, Any]:
    """The entries of result.json that name no file. Collective."""
    numbers = {p.name: p for p in problem.parameters if not p.is_field}
    data = (getattr(term, "measurements", None) for term in problem.reduced.terms)
    notices = [notice for one in data if one is not None for notice in one.notices]
    record = {name: getattr(result, name) for name in OUTCOME}
    if result._start_objective is not None:
        record["start_objective"] = result._start_objective
    uncertainty = None
    if (found := result.uncertainty) is not None:
        uncertainty = {name: getattr(found, name) for name in _UNCERTAINTY} | {
            key: {name: values for name, values in getattr(found, key).items() if name in numbers}
            for key in _UNCERTAINTY_BY_NAME
        }
    return record | {
        "verdict": result.verdict and asdict(result.verdict),
        "parameters": None,  # filled in later; this keeps them near the top of the file
        "standard_errors": None,
        "start": {name: result.start[name] for name in numbers},
        "bounds": {name: p.bounds for name, p in numbers.items()},
        "constraints": result.constraints,
        "multipliers": result.multipliers,
        "limits": {limit.name: (limit.lower, limit.upper) for limit in problem.limits},
        "terms": terms_of(problem),
        "uncertainty": uncertainty,
        "notices": list(dict.fromkeys(notices)),
        "state_units": units_of_data(problem),
        "version": version(),
        "date": now(),
        "ranks": problem.reduced.design.comm.size,
    }


def terms_of(problem: Problem) -> list[dict[str, Any]]:
    """The weight and value of each term. One that is only constrained has the weight zero."""
    reduced = problem.reduced
    return [
        {"kind": type(term).__name__, "name": name, "weight": weight, "value": value}
        for term, name, weight, value in zip(
            reduced.terms, term_names(problem), problem.weights, reduced.values(), strict=True
        )
    ]


def agree(change: float, size: float, first: float) -> bool:
    """Whether a term of magnitude `size` is the same as before, although it moved by `change`.

    `first` is its value at the start of the solve, which sets the scale for a term near zero.
    """
    return abs(change) <= _TERM_TOLERANCE * abs(size) + _VANISHED * abs(first)


def result_folder(given: str | os.PathLike) -> Path:
    """The absolute path of a result's folder, given that folder or its result.json."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"A result is named by its folder, not by a {type(given).__name__}.")
    path = Path(given).expanduser().absolute()
    return path.parent if path.name == "result.json" else path


def read_record(folder: Path) -> dict[str, Any]:
    """The content of result.json."""
    if not (folder / "result.json").exists() and (folder / CHECKPOINT).exists():
        raise InputError(
            f"The run in {folder} has not finished, so it has no result yet. If it was stopped, "
            "`invopt solve --resume` goes on with it."
        )
    return read_json(folder / "result.json", "result")


def read_verdict(record: Record, tables: Sequence[Mapping]) -> Verdict | None:
    """The saved verdict. The first release saved none, so its results are judged anew."""
    if entry := record.get("verdict"):
        residuals = [Residuals(**one) for one in entry["residuals"]]
        return Verdict(entry["grade"], entry["headline"], entry["reasons"], residuals)
    if "verdict" in record:
        return None
    # The threshold was not saved. Any finite one marks the loss as robust.
    is_robust = any("Huber" in note for note in (record["uncertainty"] or {}).get("notes", ()))
    huber = np.finfo(float).max if is_robust else np.inf
    pairs = zip(record["comparisons"], tables, strict=True)
    fields = [entry for entry in record["parameters"].values() if isinstance(entry, dict)]
    return judge(
        [Readings(as_comparison(entry, columns), huber) for entry, columns in pairs],
        unknowns=sum(map(np.size, record["start"].values())) + sum(f["size"] for f in fields),
        is_regularised=len(record["terms"]) > len(tables),
        is_optimum=record["converged"] and record["method"] != "forward",
    )


def read_uncertainty(entry: Record | None) -> Uncertainty | None:
    if entry is None:
        return None
    found = {name: entry[name] for name in _UNCERTAINTY if entry.get(name) is not None}
    found |= {name: as_numbers(found[name]) for name in _MATRICES if name in found}
    found |= {key: numbers_by_name(entry.get(key, {})) for key in _UNCERTAINTY_BY_NAME}
    return Uncertainty(**found)
