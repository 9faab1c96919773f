"""Stores values that belong to parameters, such as their errors, and puts saved values back.

Such values come as a dict by the parameters' names. A number or an array goes into a JSON file as
it is. A field is written to files of its own, and the JSON file gets the entry that names them.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.output.fields import FieldReader, FieldWriter
from invopt.output.files import Record, as_numbers, file_names
from invopt.output.paraview import write_views
from invopt.parameters.parameter import Parameter
from invopt.problem import Problem
from invopt.ranks import failing_together

import numpy as np
from dolfinx import fem


def write_values(
    writer: FieldWriter, problem: Problem, values: Record, pattern: str
) -> dict[str, Any]:
    """Write the fields, and give all the entries for a JSON file. Collective.

    `pattern` is the stem of a field's files, with {} in the place of its name.
    """

    def write(stem: str, space: fem.FunctionSpace, array: np.ndarray) -> Record:
        return writer.field(pattern.format(stem), space, array)

    return {**values, **_for_each_field(problem, values, write)}


def show_values(folder: Path, problem: Problem, sets: Mapping[str, Record]) -> None:
    """Write the fields for ParaView. Each set's key is the suffix of its files. Collective."""
    model = problem.model
    for suffix, values in sets.items():

        def write(stem: str, space: Any, array: np.ndarray, suffix: str = suffix) -> None:
            function = fem.Function(space)
            function.x.array[:] = array
            shape = model.shape if model and model.mesh is space.mesh else None
            write_views(folder, {stem + suffix: function}, shape=shape)

        _for_each_field(problem, values, write)


def _for_each_field(problem: Problem, values: Record, write: Callable) -> dict[str, Any]:
    """Call `write(stem, space, array)` for each field. Every rank gets what it returns, by name."""
    design, entries = problem.reduced.design, {}
    # "state" is reserved, or the error of a parameter of that name could replace a state's files.
    stems = file_names(["state", *(p.name for p in design.parameters)])[1:]
    for stem, parameter in zip(stems, design.parameters, strict=True):
        if parameter.is_field and parameter.name in values:
            entry, space = None, parameter.function_space
            with failing_together(design.comm):
                # Where groups of ranks each hold a copy of the field, the first group writes it.
                if space.mesh.comm.bcast(design.comm.rank) == 0:
                    entry = write(stem, space, values[parameter.name])
            entries[parameter.name] = design.comm.bcast(entry)
    return entries


def restore(reader: FieldReader, entries: Record, parameters: Sequence[Parameter]) -> None:
    """Put saved entries into the parameters of the same names. Collective.

    A field is interpolated if it has to be, and clipped to its bounds. After an error, no parameter
    has changed.
    """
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
