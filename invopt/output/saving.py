"""Writes a solved problem and its result to a folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from invopt.optimize.result import Result
from invopt.output.comparisons import Abscissa, write_comparisons
from invopt.output.files import FORMAT, write_json
from invopt.problem import Problem
from invopt.ranks import on_root


def write_result(
    folder: Path,
    problem: Problem,
    result: Result,
    *,
    title: str,
    abscissae: Sequence[Abscissa | None] = (),
    extra: Mapping[str, Any] | None = None,
) -> None:
    """Collective over the problem's ranks."""
    comparisons = [found for found in problem.reduced.comparisons() if found]
    names = ("converged", "reason", "objective", "iterations", "standard_errors", "counts")
    record = {"format": FORMAT, "title": title} | {name: getattr(result, name) for name in names}
    record["parameters"] = {p.name: p.value for p in problem.parameters if not p.is_field}

    def write() -> None:
        record["comparisons"] = write_comparisons(folder, comparisons, abscissae)
        write_json(folder / "result.json", {**record, **(extra or {})})

    on_root(problem.reduced.design.comm, write)
