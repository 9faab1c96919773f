"""Measured against simulated values, as one table for each misfit."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

from invopt.objectives.observer import Comparison
from invopt.output.files import file_names, write_csv

import numpy as np


@dataclass(frozen=True)
class Abscissa:
    """What a history is drawn against, such as the strain: one value for each of its rows."""

    name: str
    values: np.ndarray
    unit: str = ""


def write_comparisons(
    folder: Path, comparisons: Sequence[Comparison], abscissae: Sequence[Abscissa | None] = ()
) -> list[dict[str, Any]]:
    """Write the tables, and give their entries for result.json."""
    entries = []
    stems = file_names(comparison.name for comparison in comparisons)
    for stem, comparison, abscissa in zip_longest(stems, comparisons, abscissae):
        columns, file = _columns(comparison, abscissa), f"comparisons/{stem}.csv"
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        write_csv(folder / file, list(columns), rows)
        entries.append({"file": file, **summary(comparison)})
        if abscissa is not None:
            entries[-1]["abscissa"] = {"name": abscissa.name, "unit": abscissa.unit}
    return entries


def summary(comparison: Comparison) -> dict[str, Any]:
    residual = comparison.simulated - comparison.measured
    return {
        "name": comparison.name,
        "unit": comparison.unit,
        "values": residual.size,
        "dropped": comparison.dropped,
        "rms_residual": float(np.sqrt(np.mean(residual**2))),
        "largest_residual": float(abs(residual).max()),
    }


def _columns(comparison: Comparison, abscissa: Abscissa | None) -> dict[str, np.ndarray]:
    """One row for each value, so a measured vector takes a row for each component."""
    count = len(comparison.measured)
    width = comparison.measured.size // count
    places = (
        {} if comparison.points is None else dict(zip("xyz", comparison.points.T, strict=False))
    )
    places |= {"time": comparison.times, "abscissa": abscissa and abscissa.values}
    columns = {name: np.repeat(at, width) for name, at in places.items() if at is not None}
    if width > 1:
        columns["component"] = np.tile(np.arange(width), count)
    values = {
        "measured": comparison.measured,
        "simulated": comparison.simulated,
        "residual": comparison.simulated - comparison.measured,
        "sigma": comparison.sigma,
    }
    return columns | {name: array.ravel() for name, array in values.items() if array is not None}
