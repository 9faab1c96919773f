"""Writes fields as XDMF, which ParaView and `read_mesh` open."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.output.fields import moved
from invopt.output.files import file_names, writing
from invopt.output.sampling import View, parts
from invopt.ranks import on_root

from dolfinx import fem, io


def write_views(
    folder: Path,
    functions: Mapping[str, fem.Function],
    *,
    times: Iterable[float] = (0.0,),
    shape: Any = None,
) -> None:
    """Write a file for each function of one mesh, with a frame whenever `times` yields.

    The keys are names that `file_names` gave.
    """
    mesh = next(iter(functions.values())).function_space.mesh
    if mesh.topology.index_map(mesh.topology.dim).size_global == 1:
        return  # a material point or a lumped model has nothing to show
    if mesh.geometry.cmaps[0].degree > 2:
        warnings.warn(
            "XDMF holds no cells of order 3, so nothing is saved for ParaView.", stacklevel=1
        )
        return
    with writing(folder):
        on_root(mesh.comm, lambda: folder.mkdir(parents=True, exist_ok=True))
    with ExitStack() as stack:
        outputs = []
        for stem, function in functions.items():
            for index, part in parts("", function):
                name = "-".join([stem, *file_names([index] if index else [])])
                try:
                    file = stack.enter_context(io.XDMFFile(mesh.comm, folder / f"{name}.xdmf", "w"))
                    with moved(shape):
                        file.write_mesh(mesh)
                except RuntimeError as error:
                    raise InputError(f"Cannot write {folder / name}.xdmf: {error}") from None
                outputs.append((file, View(name, part)))
        for time in times:
            for file, view in outputs:
                view.update()
                file.write_function(view.function, time)
