"""Writes fields as XDMF, which ParaView and `read_mesh` open."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path
from typing import Any

from invopt.errors import InvoptError
from invopt.output.evaluation import View, parts
from invopt.output.fields import moved
from invopt.output.files import file_names
from invopt.output.staging import staged
from invopt.output.xdmf_writer import XdmfWriter
from invopt.ranks import on_root

from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI


def add_views(folder: Path, index: str, comm: MPI.Comm, write: Callable[[Path], None]) -> None:
    """Add ParaView files to a result that is already saved. A failure is a warning. Collective.

    `write` puts them into the folder that it is given, and the JSON file `index` then lists them.
    """
    try:
        with staged(folder, index, comm, None) as stage:
            write(stage / "paraview")
    except InvoptError as error:
        warnings.warn(f"The result is saved, but its ParaView files are not: {error}", stacklevel=1)


def write_views(
    folder: Path,
    functions: Mapping[str, fem.Function],
    *,
    times: Iterable[float] = (0.0,),
    shape: Any = None,
) -> None:
    """Write an XDMF file for each function. A failure is only a warning. Collective.

    Args:
        functions: By the stems of their files, which `file_names` has made safe.
        times: A frame is written for each, with the values that the functions then hold.
        shape: A `Shape` whose present form the mesh is written in.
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
    """Whether there is anything to show. A material point or a lumped model has one cell."""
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
