"""Reads a saved result, and starts another problem from it."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from invopt.errors import InputError
from invopt.optimize.result import Abscissa, Result
from invopt.output.comparisons import read_comparisons
from invopt.output.fields import FieldReader
from invopt.output.files import (
    Record,
    as_numbers,
    reading_entries,
)
from invopt.output.parameters import restore
from invopt.output.record import OUTCOME, read_record, read_uncertainty, read_verdict, result_folder
from invopt.output.tables import MOMENTS, read_history, read_samples
from invopt.parameters.parameter import Parameter
from invopt.ranks import on_root
from invopt.uncertainty.sampling import Samples

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI


@dataclass(kw_only=True)
class SavedResult(Result):
    """A `Result` that `load_result` has read from a folder.

    A parameter that is a field, and its standard error, are each a `dolfinx.fem.Function` on the
    mesh that was stored with them. Their `start` is not stored.

    Attributes:
        states: The model's functions at the end of the run, by name.
        mesh: The mesh of the state. For a shape problem it is the one that was found.
        comparisons: For each misfit, a dict of arrays with an entry for each measured value:
            "measured", "simulated", "residual" and, where they apply, "x", "time" and so on.
        samples: The saved draws from the posterior, or None. Of a field they hold only the mean
            and the standard deviation.
        record: The whole content of result.json.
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

        state = vars(self) | arrays(self, "parameters", "standard_errors", "states")
        state["samples"] = self.samples and replace(self.samples, **arrays(self.samples, *MOMENTS))
        return state | {"mesh": None, "_reader": FieldReader(self._reader.folder, MPI.COMM_WORLD)}

    def field(self, name: str, space: fem.FunctionSpace) -> fem.Function:
        """Give a saved field or state as a function on a space of yours. Call it on every rank.

        Args:
            name: The name of a parameter that is a field, or a key of `states`.
            space: The function space. If its mesh or element is not the saved one, the field is
                interpolated. The mesh must then cover the same body.
        """
        entries = {**self.record["states"], **self.record["parameters"]}
        if name not in (names := [key for key in entries if isinstance(entries[key], dict)]):
            raise InputError(f"The result has no field {name!r}. It has {names or 'none'}.")
        return self._reader.field_on(name, entries[name], space)

    def restore(self, parameters: Sequence[Parameter]) -> None:
        """Put the saved values into parameters, so that another solve starts from this result.

        A field is interpolated if its mesh or element has changed, and is clipped to the
        parameter's bounds. Call it on every rank.

        Args:
            parameters: A list such as `problem.parameters`. Each gets the value that was saved
                under its name. If one has none, that is an error, and none is changed.
        """
        is_list = isinstance(parameters, Collection) and not isinstance(parameters, Parameter)
        if not (is_list and all(isinstance(one, Parameter) for one in parameters)):
            raise InputError("restore takes a list of parameters, such as `problem.parameters`.")
        restore(self._reader, self.record["parameters"], parameters)


def load_result(folder: str | os.PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> SavedResult:
    """Read a result that `save_result` or `invopt solve --out` wrote.

    It needs neither the script nor the number of ranks that made the result. Call it on every rank.

    Args:
        folder: The result's folder, or the result.json in it.
        comm: The ranks that read it, over which its meshes are spread.

    Returns:
        The result, with the final states and the tables of measured and simulated values.

    Example:
        >>> k = invopt.Parameter("k", invopt.interval(1.0, 2).mesh, 1.0)
        >>> misfit = invopt.PointMisfit(k, invopt.Measurements([0.25, 0.75], [2.9, 3.1]))
        >>> problem = invopt.Problem(None, misfit, [k])
        >>> invopt.save_result("first", problem, problem.solve())
        >>> saved = invopt.load_result("first")
        >>> saved.comparisons[0]["residual"].round(6).tolist()
        [0.1, -0.1]
        >>> k.value = 0.0
        >>> saved.restore([k])
        >>> round(float(k.value), 6)
        3.0
    """
    path = result_folder(folder)
    record = on_root(comm, lambda: read_record(path))
    reader = FieldReader(path, comm)

    def load(entries: Record) -> dict[str, Any]:
        return {
            name: reader.field(name, entry) if isinstance(entry, dict) else as_numbers(entry)
            for name, entry in entries.items()
        }

    with reading_entries(path / "result.json"):
        meshes = [entry["mesh"] for entry in record["states"].values()]
        tables = on_root(comm, lambda: read_comparisons(path, record))
        by_name = "parameters", "start", "standard_errors", "constraints", "multipliers", "states"
        attributes: dict[str, Any] = {key: record[key] for key in OUTCOME}
        attributes |= {key: load(record[key]) for key in by_name}
        sampling = record.get("sampling")
        return SavedResult(
            **attributes,
            samples=read_samples(path, sampling, comm, load) if sampling else None,
            mesh=reader.mesh(meshes[0]) if meshes else None,
            history=on_root(comm, lambda: read_history(path, record)),
            comparisons=tables,
            uncertainty=read_uncertainty(record["uncertainty"]),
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
