"""The draws of a sampler in a saved result: the numbers as a table, and all else in result.json."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from invopt.output.files import as_numbers, inside, read_csv, write_csv
from invopt.uncertainty.sampling import Samples

import numpy as np

type Entry = Mapping[str, Any]

FILE = "sampling/draws.csv"
BY_NAME = {"means": "-mean", "standard_deviations": "-deviation"}  # with their fields' suffixes
_PLAIN = ("chains", "length", "evaluations", "divergences", "is_reliable", "notes")
_DIAGNOSTICS = ("r_hat", "effective_sizes")


def write_draws(folder: Path, samples: Samples) -> dict[str, Any]:
    """Write the table, and give the entry for result.json but for `BY_NAME`."""
    header, count = ["chain", "draw"], samples.chains * samples.length
    columns = [np.transpose(np.divmod(np.arange(count), samples.length))]
    for name, draws in samples.draws.items():
        if name not in samples._field_ranges:
            header += [f"{name}{list(index) or ''}" for index in np.ndindex(draws.shape[2:])]
            columns.append(draws.reshape(count, -1))
    write_csv(folder / FILE, header, np.hstack(columns).tolist())
    return {"file": FILE} | {key: getattr(samples, key) for key in (*_PLAIN, *_DIAGNOSTICS)}


def read_draws(folder: Path, entry: Entry) -> dict[str, np.ndarray]:
    """Those of the parameters that are numbers."""
    columns, draws = read_csv(inside(folder, entry["file"]))[1][:, 2:], {}
    for name, mean in entry["means"].items():
        if not isinstance(mean, dict):
            own, columns = np.hsplit(columns, [np.size(mean)])
            draws[name] = own.reshape(entry["chains"], entry["length"], *np.shape(mean))
    return draws


def as_samples(
    entry: Entry, draws: dict[str, np.ndarray], loaded: Callable[[Entry], dict]
) -> Samples:
    """`loaded` turns entries by name into numbers and fields."""
    r_hat, sizes = ({n: as_numbers(v) for n, v in entry[key].items()} for key in _DIAGNOSTICS)
    return Samples(
        draws=draws,
        means=loaded(entry["means"]),
        standard_deviations=loaded(entry["standard_deviations"]),
        # JSON has no infinity, which is the R-hat of chains that never moved.
        r_hat={name: np.nan_to_num(values, nan=np.inf) for name, values in r_hat.items()},
        effective_sizes=sizes,
        **{key: entry[key] for key in _PLAIN},
        _field_ranges={
            name: [(entry[key][name]["min"], entry[key][name]["max"]) for key in BY_NAME]
            for name, mean in entry["means"].items()
            if isinstance(mean, dict)
        },
    )
