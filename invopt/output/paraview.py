"""Writes fields as XDMF, which ParaView and `read_mesh` open."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path
from typing import Any

from invopt.errors import InvoptError
from invopt.output.fields import moved
from invopt.output.files import file_names, read_json, write_json
from invopt.output.sampling import View, parts
from invopt.output.staging import listing, staged
from invopt.output.xdmf_writer import XdmfWriter
from invopt.ranks import on_root

from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI


def add_views(folder: Path, index: str, comm: MPI.Comm, write: Callable[[Path], None]) -> None:
    """Add ParaView files to a result that is already safe. A failure is a warning. Collective.

    `write` puts them into the folder that it is given, and the JSON file `index` then lists them.
    """

    def extend_index(stage: Path) -> None:
        if views := listing(stage):
            record = read_json(folder / index, "result")
            write_json(stage / index, record | {"files": [*record["files"], *views]})

    try:
        with staged(folder, index, comm, keeps_earlier=True) as stage:
            write(stage / "paraview")
            on_root(comm, lambda: extend_index(stage))
    except InvoptError as error:
        warnings.warn(f"The result is saved, but its ParaView files are not: {error}", stacklevel=1)


def write_views(
    folder: Path,
    functions: Mapping[str, fem.Function],
    *,
    times: Iterable[float] = (0.0,),
    shape: Any = None,
) -> None:
    """Write a file for each function, with a frame whenever `times` yields.

    The keys are names that `file_names` gave. A failure is only a warning, since it must not cost
    the result.
    """
    mesh = next(iter(functions.values())).function_space.mesh
    views = {
        "-".join([stem, *file_names([index] if index else [])]): part
        for stem, function in functions.items()
        for index, part in parts("", function)
        if _has_extent(function.function_space.mesh)
    }
    if not views:
        return
    try:
        on_root(mesh.comm, lambda: folder.mkdir(parents=True, exist_ok=True))
        _write(folder, [View(name, part) for name, part in views.items()], times, shape)
    except (OSError, RuntimeError, InvoptError) as error:
        warnings.warn(f"ParaView gets no file of {', '.join(views)}: {error}", stacklevel=1)
        for name, suffix in product(views, (".xdmf", ".h5")) if mesh.comm.rank == 0 else ():
            with suppress(OSError):
                (folder / f"{name}{suffix}").unlink()


def _has_extent(mesh: Mesh) -> bool:
    """A material point or a lumped model has nothing to show."""
    return mesh.topology.index_map(mesh.topology.dim).size_global > 1


def _write(folder: Path, views: list[View], times: Iterable[float], shape: Any) -> None:
    mesh = views[0].function.function_space.mesh
    if mesh.geometry.cmaps[0].degree > 2:
        raise InvoptError("XDMF holds no cells of order 3.")
    with ExitStack() as stack:
        files = [
            stack.enter_context(XdmfWriter(folder / f"{view.function.name}.xdmf", view.function))
            for view in views
        ]
        with moved(shape):
            for file in files:
                file.write_mesh()
        for time in times:
            for file, view in zip(files, views, strict=True):
                view.update()
                file.write_frame(time)
