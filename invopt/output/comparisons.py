"""The tables of measured and simulated values in a result folder, one for each misfit."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from invopt.objectives.observer import Comparison
from invopt.optimize.result import Abscissa
from invopt.output.files import Record, file_names, inside, read_csv, write_csv

import numpy as np

CLOCKS = ("time", "frequency")  # the columns along which a sensor's readings follow each other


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
        if comparison.sensors is not None:
            entries[-1]["sensors"] = _numbered(comparison.sensors)[0]
        if comparison.time_unit:
            entries[-1]["time_unit"] = comparison.time_unit
    return entries


def summary(comparison: Comparison) -> dict[str, Any]:
    """The name, the unit and the sizes of the residuals, as result.json holds them."""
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
    clock = "frequency" if comparison.time_unit == "Hz" else "time"
    places |= {clock: comparison.times, "abscissa": abscissa and abscissa.values}
    columns = {name: np.repeat(at, width) for name, at in places.items() if at is not None}
    if width > 1:
        columns["component"] = np.tile(np.arange(width), count)
    values = {
        "measured": comparison.measured,
        "simulated": comparison.simulated,
        "residual": comparison.simulated - comparison.measured,
        "sigma": comparison.sigma,
    }
    if comparison.sensors is not None:
        values["sensor"] = np.repeat(_numbered(comparison.sensors)[1], width)
    return columns | {name: array.ravel() for name, array in values.items() if array is not None}


def _numbered(sensors: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The distinct names in the order of their first rows, and each row's place among them."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(sensors.tolist()))}
    return list(numbers), np.array([numbers[name] for name in sensors.tolist()])


def as_comparison(entry: Record, columns: Mapping[str, np.ndarray]) -> Comparison:
    """The comparison from which an entry and its table were written."""
    width = int(columns["component"].max()) + 1 if "component" in columns else 1
    axes = [columns[axis][::width] for axis in "xyz" if axis in columns]
    return Comparison(
        entry["name"],
        entry["unit"],
        measured=columns["measured"].reshape(-1, width),
        simulated=columns["simulated"].reshape(-1, width),
        points=np.column_stack(axes) if axes else None,
        times=next((columns[key][::width] for key in CLOCKS if key in columns), None),
        sigma=columns["sigma"].reshape(-1, width) if "sigma" in columns else None,
    )


def read_comparisons(folder: Path, record: Record) -> list[dict[str, np.ndarray]]:
    """For each misfit, the columns of its table by name."""
    tables = (read_csv(inside(folder, entry["file"])) for entry in record["comparisons"])
    return [dict(zip(header, rows.T, strict=True)) for header, rows in tables]
