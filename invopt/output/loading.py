"""Reads a saved result, and starts another problem from it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.optimize.result import Iteration, Result
from invopt.output.fields import FieldReader
from invopt.output.files import inside, read_csv, read_json
from invopt.output.saving import COLUMNS
from invopt.parameters.parameter import Parameter
from invopt.ranks import on_root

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
        record: All of result.json.
    """

    states: dict[str, fem.Function]
    mesh: Mesh | None
    comparisons: list[dict[str, np.ndarray]] = field(repr=False)
    record: dict[str, Any] = field(repr=False)
    _reader: FieldReader = field(repr=False)

    def field(self, name: str, space: fem.FunctionSpace) -> fem.Function:
        """A fitted field or a state on a space of yours, whose mesh may be another. Collective."""
        entries = {**self.record["states"], **self.record["parameters"]}
        if name not in (names := [key for key in entries if isinstance(entries[key], dict)]):
            raise InputError(f"The result has no field {name!r}. It has {names or 'none'}.")
        return self._reader.field_on(name, entries[name], space)

    def restore(self, parameters: Sequence[Parameter]) -> None:
        """Put the saved values into the parameters of the same names. Collective."""
        restore(self._reader, self.record["parameters"], parameters)


class _SavedUncertainty:
    def __init__(self, entry: dict[str, Any]) -> None:
        self._entry = entry

    def __str__(self) -> str:
        return self._entry["text"]

    def as_dict(self) -> dict[str, Any]:
        return {key: value for key, value in self._entry.items() if key != "text"}


def load_result(folder: str | os.PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> SavedResult:
    """Read what `invopt solve --out` or `save_result` wrote, on any number of ranks."""
    path = result_folder(folder)
    record = on_root(comm, lambda: read_json(path / "result.json", "result"))
    reader = FieldReader(path, comm)

    def loaded(key: str) -> dict[str, Any]:
        return {
            name: reader.field(name, entry) if isinstance(entry, dict) else as_numbers(entry)
            for name, entry in record[key].items()
        }

    with understood(path / "result.json"):
        names = ("objective", "converged", "reason", "method", "iterations", "counts")
        meshes = [entry["mesh"] for entry in record["states"].values()]
        return SavedResult(
            **{name: record[name] for name in names},
            parameters=loaded("parameters"),
            start=loaded("start"),
            standard_errors=loaded("standard_errors"),
            constraints=loaded("constraints"),
            multipliers=loaded("multipliers"),
            states=loaded("states"),
            mesh=reader.mesh(meshes[0]) if meshes else None,
            history=on_root(comm, lambda: read_history(path, record)),
            comparisons=on_root(comm, lambda: read_comparisons(path, record)),
            uncertainty=record["uncertainty"] and _SavedUncertainty(record["uncertainty"]),
            record=record,
            _reader=reader,
            _field_ranges={
                name: (entry["size"], entry["min"], entry["max"])
                for name, entry in record["parameters"].items()
                if isinstance(entry, dict)
            },
        )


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
            values.append(parameter._shaped(parameter._flat(as_numbers(entry), "saved value")))
        elif parameter.is_field:
            array = reader.field_on(name, entry, parameter.function_space).x.array
            values.append(np.clip(array, *parameter.bounds))
        else:
            raise InputError(f"In {reader.folder}, '{name}' is a field. Here it is not.")
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value


def as_numbers(entry: Any) -> Any:
    """A float or an array, with NaN for JSON's null."""
    array = np.array(entry, dtype=float)
    return array if array.ndim else float(array)


def read_history(folder: Path, record: Mapping[str, Any]) -> list[Iteration]:
    header, rows = read_csv(folder / "history.csv")
    places, first = {}, len(COLUMNS)
    for name, start in record["start"].items():
        label = f"{name}{[0] * np.ndim(start) or ''}"
        if header[first : first + 1] in ([label], [f"'{label}"]):
            places[name] = slice(first, first := first + np.size(start)), np.shape(start)
    history = []
    for row in rows:
        values: dict[str, Any] = dict(zip(COLUMNS, row.tolist(), strict=False))
        values |= {name: int(values[name]) for name in ("iteration", "solves")}
        numbers = {n: as_numbers(row[part].reshape(shape)) for n, (part, shape) in places.items()}
        history.append(Iteration(**values, parameters=numbers))
    return history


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
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}.") from error
