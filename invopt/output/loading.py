"""Reads a saved result, and starts another problem from it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.optimize.result import Abscissa, Residuals, Result, Verdict
from invopt.output.comparisons import as_comparison
from invopt.output.draws import BY_NAME, as_samples, read_draws
from invopt.output.fields import FieldReader
from invopt.output.files import CHECKPOINT, as_numbers, inside, read_csv, read_json
from invopt.output.history import read_history
from invopt.output.saving import UNCERTAINTY, UNCERTAINTY_BY_NAME
from invopt.parameters.parameter import Parameter
from invopt.ranks import on_root
from invopt.uncertainty.readings import Readings
from invopt.uncertainty.sampling import Samples
from invopt.uncertainty.standard_errors import Uncertainty
from invopt.uncertainty.verdict import judge

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI


@dataclass(kw_only=True)
class SavedResult(Result):
    """A `Result` from a folder. A field is a `dolfinx.fem.Function` on the mesh stored with it.

    Attributes:
        states: The model's functions at the end of the run, by name.
        mesh: The mesh of the state. For a shape problem it is the one that was found.
        comparisons: For each misfit, its columns by name: "measured", "simulated", "x" and so on.
        samples: Those that were saved, or None. Of a field they hold no draws, but its mean and
            its standard deviation.
        record: All of result.json.
    """

    states: dict[str, fem.Function]
    mesh: Mesh | None
    comparisons: list[dict[str, np.ndarray]] = field(repr=False)
    record: dict[str, Any] = field(repr=False)
    samples: Samples | None = field(default=None, repr=False)
    _reader: FieldReader = field(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds no meshes, so each field becomes its array."""

        def arrays(owner: object, *keys: str) -> dict[str, Any]:
            named = {key: getattr(owner, key).items() for key in keys}
            return {
                key: {n: v.x.array if isinstance(v, fem.Function) else v for n, v in items}
                for key, items in named.items()
            }

        return (
            vars(self)
            | arrays(self, "parameters", "standard_errors", "states")
            | {
                "samples": self.samples and replace(self.samples, **arrays(self.samples, *BY_NAME)),
                "mesh": None,
                "_reader": FieldReader(self._reader.folder, MPI.COMM_WORLD),
            }
        )

    def field(self, name: str, space: fem.FunctionSpace) -> fem.Function:
        """A fitted field or a state on a space of yours, whose mesh may be another. Collective."""
        entries = {**self.record["states"], **self.record["parameters"]}
        if name not in (names := [key for key in entries if isinstance(entries[key], dict)]):
            raise InputError(f"The result has no field {name!r}. It has {names or 'none'}.")
        return self._reader.field_on(name, entries[name], space)

    def restore(self, parameters: Sequence[Parameter]) -> None:
        """Put the saved values into the parameters of the same names. Collective."""
        restore(self._reader, self.record["parameters"], parameters)


def load_result(folder: str | os.PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> SavedResult:
    """Read what `invopt solve --out` or `save_result` wrote, on any number of ranks."""
    path = result_folder(folder)
    record = on_root(comm, lambda: read_record(path))
    reader = FieldReader(path, comm)

    def loaded(entries: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: reader.field(name, entry) if isinstance(entry, dict) else as_numbers(entry)
            for name, entry in entries.items()
        }

    with understood(path / "result.json"):
        names = ("objective", "converged", "reason", "method", "iterations", "counts")
        meshes = [entry["mesh"] for entry in record["states"].values()]
        tables = on_root(comm, lambda: read_comparisons(path, record))
        by_name = "parameters", "start", "standard_errors", "constraints", "multipliers", "states"
        plain: dict[str, Any] = {name: record[name] for name in names}
        plain |= {key: loaded(record[key]) for key in by_name}
        samples = None
        if sampling := record.get("sampling"):
            samples = as_samples(
                sampling, on_root(comm, lambda: read_draws(path, sampling)), loaded
            )
        return SavedResult(
            **plain,
            samples=samples,
            mesh=reader.mesh(meshes[0]) if meshes else None,
            history=on_root(comm, lambda: read_history(path, record)),
            comparisons=tables,
            uncertainty=_uncertainty(record["uncertainty"]),
            verdict=read_verdict(record, tables),
            knots={
                name: Abscissa(entry["name"], as_numbers(entry["places"]), entry["unit"])
                for name, entry in record.get("knots", {}).items()
            },
            record=record,
            _units=record.get("units") or {},
            _start_objective=record.get("start_objective"),
            _reader=reader,
            _field_ranges={
                name: (entry["size"], entry["min"], entry["max"])
                for name, entry in record["parameters"].items()
                if isinstance(entry, dict)
            },
        )


def read_record(folder: Path) -> dict[str, Any]:
    """The content of result.json."""
    if not (folder / "result.json").exists() and (folder / CHECKPOINT).exists():
        raise InputError(
            f"The run in {folder} has not finished, so it has no result yet. If it was stopped, "
            "`invopt solve --resume` goes on with it."
        )
    return read_json(folder / "result.json", "result")


def read_verdict(record: Mapping[str, Any], tables: Sequence[Mapping]) -> Verdict | None:
    """The saved one. A result that was saved without one is judged by its tables."""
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


def _uncertainty(entry: Mapping[str, Any] | None) -> Uncertainty | None:
    if entry is None:
        return None
    found = {name: entry[name] for name in UNCERTAINTY if entry.get(name) is not None}
    matrices = {name: as_numbers(found[name]) for name in {"correlations", "covariance"} & {*found}}
    for key in UNCERTAINTY_BY_NAME:
        found[key] = {name: as_numbers(values) for name, values in entry.get(key, {}).items()}
    return Uncertainty(**found | matrices)


def result_folder(given: str | os.PathLike) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"A result is named by its folder, not by a {type(given).__name__}.")
    path = Path(given).expanduser().absolute()
    return path.parent if path.name == "result.json" else path


def restore(
    reader: FieldReader, entries: Mapping[str, Any], parameters: Sequence[Parameter]
) -> None:
    """Set all the parameters or none. A field is cut off at its bounds."""
    values = []
    for parameter in parameters:
        name = parameter.name
        if name not in entries:
            raise InputError(f"{reader.folder} has no parameter {name!r}, only {list(entries)}.")
        if not isinstance(entry := entries[name], dict):
            if parameter.is_field and np.shape(entry) not in ((), parameter.ufl_shape):
                raise InputError(
                    f"In {reader.folder}, '{name}' is an array of shape {np.shape(entry)}. Here it "
                    f"is a field, whose values have the shape {parameter.ufl_shape}."
                )
            values.append(parameter._shaped(parameter._flat(as_numbers(entry), "saved value")))
        elif parameter.is_field:
            array = reader.field_on(name, entry, parameter.function_space).x.array
            values.append(np.clip(array, *parameter.bounds))
        else:
            raise InputError(f"In {reader.folder}, '{name}' is a field. Here it is not.")
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value


def read_comparisons(folder: Path, record: Mapping[str, Any]) -> list[dict[str, np.ndarray]]:
    tables = (read_csv(inside(folder, entry["file"])) for entry in record["comparisons"])
    return [dict(zip(header, rows.T, strict=True)) for header, rows in tables]


@contextmanager
def understood(path: Path) -> Iterator[None]:
    """An entry that is missing or of the wrong kind becomes an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}.") from error
