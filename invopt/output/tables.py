"""The CSV tables of a result: the iterations, the fitted curves and the sampler's draws."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from invopt.optimize.result import Abscissa, Iteration, Result
from invopt.output.files import (
    Record,
    as_numbers,
    entry_labels,
    file_names,
    inside,
    numbers_by_name,
    read_csv,
    write_csv,
)
from invopt.ranks import on_root
from invopt.uncertainty.sampling import Samples

import numpy as np
from mpi4py import MPI

# These are part of the file format, so they are not derived from the fields of `Iteration`.
_COLUMNS = (
    *("iteration", "objective", "gradient_norm", "step"),
    *("constraint_violation", "solves", "seconds"),
)
_MOST_ENTRIES = 100  # a parameter with more gets no columns in history.csv
_DRAWS = "sampling/draws.csv"
# The attributes of `Samples` that result.json holds. A moment has the suffix of its fields' files.
MOMENTS = {"means": "-mean", "standard_deviations": "-deviation"}
_SAMPLER = ("chains", "length", "evaluations", "divergences", "is_reliable", "notes")
_DIAGNOSTICS = ("r_hat", "effective_sizes")


def write_history(folder: Path, history: Sequence[Iteration]) -> None:
    """Write history.csv, with a row for each iterate."""
    first = history[0].parameters if history else {}
    shapes = {n: np.shape(v) for n, v in first.items() if np.size(v) <= _MOST_ENTRIES}
    labels = [label for name, shape in shapes.items() for label in entry_labels(name, shape)]
    rows = (
        [getattr(record, column) for column in _COLUMNS]
        + [value for name in shapes for value in np.ravel(record.parameters[name]).tolist()]
        for record in history
    )
    write_csv(folder / "history.csv", [*_COLUMNS, *labels], rows)


def read_history(folder: Path, record: Record) -> list[Iteration]:
    """Read history.csv of the result whose result.json is `record`."""
    header, rows = read_csv(folder / "history.csv")
    places, first = {}, len(_COLUMNS)
    for name, start in record["start"].items():
        label = f"{name}{[0] * np.ndim(start) or ''}"
        if header[first : first + 1] in ([label], [f"'{label}"]):
            places[name] = slice(first, first := first + np.size(start)), np.shape(start)
    return [
        as_iteration(
            dict(zip(_COLUMNS, row, strict=False)),
            {name: row[part].reshape(shape) for name, (part, shape) in places.items()},
        )
        for row in rows
    ]


def as_iteration(columns: Record, parameters: Record) -> Iteration:
    values = {name: as_numbers(columns[name]) for name in _COLUMNS}
    values |= {name: int(values[name]) for name in ("iteration", "solves")}
    return Iteration(**values, parameters=numbers_by_name(parameters))


def write_curves(
    folder: Path, result: Result, knots: Mapping[str, Abscissa], units: Mapping[str, str]
) -> dict[str, Any]:
    """Write each fitted curve against its knots, and give the "knots" entry of result.json.

    A parameter that has a whole field at each knot gets no table.
    """
    entries: dict[str, Any] = {}
    for stem, (name, axis) in zip(file_names(knots), knots.items(), strict=True):
        entries[name] = {"name": axis.name, "unit": axis.unit, "places": axis.values}
        is_field = name in result._field_ranges
        if is_field or np.shape(result.parameters[name])[:1] != axis.values.shape:
            continue
        header, columns = [axis.label], [axis.values.tolist()]
        unit = f" [{units[name]}]" if name in units else ""
        for label, values, start, errors in result._components(name):
            header += [kind + label + unit for kind in ("", "standard error of ", "start of ")]
            shown = ["" if np.isnan(error) else error for error in errors.tolist()]
            columns += [values.tolist(), shown, start.tolist()]
        entries[name]["file"] = f"fields/{stem}.csv"
        write_csv(folder / entries[name]["file"], header, zip(*columns, strict=True))
    return entries


def write_draws(folder: Path, samples: Samples) -> dict[str, Any]:
    """Write the draws of all parameters but fields. Gives their entry, without the `MOMENTS`."""
    header, count = ["chain", "draw"], samples.chains * samples.length
    columns = [np.transpose(np.divmod(np.arange(count), samples.length))]
    for name, draws in samples.draws.items():
        if name not in samples._field_ranges:
            header += entry_labels(name, draws.shape[2:])
            columns.append(draws.reshape(count, -1))
    write_csv(folder / _DRAWS, header, np.hstack(columns).tolist())
    return {"file": _DRAWS} | {key: getattr(samples, key) for key in (*_SAMPLER, *_DIAGNOSTICS)}


def read_samples(folder: Path, entry: Record, comm: MPI.Comm, load: Callable) -> Samples:
    """Read what `write_draws` wrote. `load` turns the means and deviations into their values."""
    columns, draws = on_root(comm, lambda: read_csv(inside(folder, entry["file"]))[1][:, 2:]), {}
    ranges = {}
    for name, mean in entry["means"].items():
        if isinstance(mean, dict):
            ranges[name] = [(entry[key][name]["min"], entry[key][name]["max"]) for key in MOMENTS]
        else:
            own, columns = np.hsplit(columns, [np.size(mean)])
            draws[name] = own.reshape(entry["chains"], entry["length"], *np.shape(mean))
    r_hat, sizes = (numbers_by_name(entry[key]) for key in _DIAGNOSTICS)
    return Samples(
        draws=draws,
        # JSON has no infinity, which is the R-hat of chains that never moved.
        r_hat={name: np.nan_to_num(values, nan=np.inf) for name, values in r_hat.items()},
        effective_sizes=sizes,
        _field_ranges=ranges,
        **{key: load(entry[key]) for key in MOMENTS},
        **{key: entry[key] for key in _SAMPLER},
    )
