"""What a Domain keeps of its file besides the mesh: node sets and values."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from errno import EACCES, EISDIR, ENOENT, ENOTDIR
from pathlib import Path

from invopt.domain.groups import Label, matching
from invopt.domain.serial_mesh import SerialMesh
from invopt.errors import InputError
from invopt.ranks import failing_together, on_root

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI


@dataclass
class FileData:
    """The node sets, variables and notices of a mesh file. Only rank 0 can load the values."""

    path: Path = Path()
    format: str = ""
    notices: list[str] = field(default_factory=list)
    node_sets: dict[Label, np.ndarray] = field(default_factory=dict)
    # For each variable, whether it is on "node"s or "cell"s, and its times.
    variables: dict[str, tuple[str, np.ndarray]] = field(default_factory=dict)
    serial: SerialMesh | None = None  # on rank 0, if there are variables

    def function(
        self, mesh: Mesh, names: Sequence[str], time: float | None, missing: float | None
    ) -> fem.Function:
        """The function that `Domain.field` returns. Collective."""
        components = [part for name in names for part in self._components(name)]
        if len({self.variables[name][0] for name in components}) > 1:
            raise InputError(f"Of {components}, some are on nodes and some on cells.")
        nodal = self.variables[components[0]][0] == "node"
        with failing_together(mesh.comm):
            rows = self.serial and self._rows(
                self.serial, components, time, missing, len(names) == 1
            )
        width = on_root(mesh.comm, lambda: np.shape(rows)[1])  # type: ignore[arg-type]
        shape = () if width == 1 else (3, 3) if width == 9 and len(names) == 1 else (width,)
        degree = mesh.ufl_domain().ufl_coordinate_element().degree if nodal else 0
        space = fem.functionspace(mesh, ("Lagrange" if nodal else "DG", degree, shape))
        result = target = fem.Function(space, name="_".join(names))
        if degree > 2:  # From here on, the usual nodes are not evenly spaced as those of the file.
            even = basix.LagrangeVariant.equispaced
            spaced = basix.ufl.element("P", mesh.basix_cell(), degree, even, shape=shape)
            target = fem.Function(fem.functionspace(mesh, spaced))
        dofs = target.function_space.dofmap.list
        source = np.zeros(target.x.array.size // width, dtype=np.int64)
        if nodal:
            source[dofs] = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
        else:
            source[dofs[:, 0]] = mesh.topology.original_cell_index
        target.x.array[:] = ask_root(mesh.comm, source, lambda wanted: rows[wanted]).ravel()  # type: ignore[index]
        if target is not result:
            result.interpolate(target)
        return result

    def _components(self, name: str) -> list[str]:
        """The variable of this name, or those that are called like its x, y and z."""
        if name in self.variables:
            return [name]
        like = re.compile(re.escape(str(name)) + "_?[xyzXYZ]")
        if parts := sorted(filter(like.fullmatch, self.variables)):
            return parts
        return [label.name for label in matching(list(map(Label, self.variables)), [name], "field")]

    def _rows(
        self,
        serial: SerialMesh,
        names: list[str],
        time: float | None,
        missing: float | None,
        vector: bool,
    ) -> np.ndarray:
        """The variables side by side, with a row for each node or cell of the whole mesh."""
        rows = np.hstack([self._at_time(serial, name, time) for name in names])
        if (gaps := np.isnan(rows).any(axis=1)).any():
            if missing is None:
                raise InputError(
                    f"{self.path} has no value of {', '.join(map(repr, names))} for "
                    f"{gaps.sum()} of {len(rows)} {self.variables[names[0]][0]}s. "
                    "Say with `missing=` what to put there."
                )
            rows[np.isnan(rows)] = missing
        if vector and rows.shape[1] == 3 > len(serial.axes):
            # Look at the last step too, or a start from rest would lose a component it needs.
            last = np.hstack([self._at_time(serial, name, None) for name in names])
            across = np.delete(np.vstack([rows[~gaps], last]), serial.axes, axis=1)
            if not np.nan_to_num(across).any():
                return rows[:, serial.axes]
        return rows

    def _at_time(self, serial: SerialMesh, name: str, time: float | None) -> np.ndarray:
        """One variable, interpolated linearly in time, or at its last step."""
        at, times = self.variables[name]
        weights = {len(times) - 1 if times.size else 0: 1.0}
        if time is not None and times.size:
            slack = 1e-7 * abs(times).max()  # Some files hold times in single precision.
            if not times[0] - slack <= time <= times[-1] + slack:
                raise InputError(
                    f"{self.path} has {name!r} from time {times[0]:g} to {times[-1]:g}, "
                    f"not at {time:g}."
                )
            step, share = divmod(np.interp(time, times, np.arange(len(times))), 1)
            weights = {int(step): 1 - share, int(step) + 1: share}
        load = serial.contents.variables[name].load
        with naming_file_in_errors(self.path):
            rows = np.sum([share * load(step) for step, share in weights.items() if share], axis=0)
            return serial.at_nodes(rows) if at == "node" else serial.at_cells(rows)


def ask_root[Q, A](comm: MPI.Comm, question: Q, answer: Callable[[Q], A]) -> A:
    """Rank 0 answers each rank's own question, so that no other rank holds the whole mesh."""
    if comm.size == 1:
        return answer(question)
    questions = comm.gather(question)
    with failing_together(comm):
        answers = None if questions is None else [answer(each) for each in questions]
    return comm.scatter(answers)


@contextmanager
def naming_file_in_errors(path: Path) -> Iterator[None]:
    """Whatever goes wrong with a file becomes an InputError that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (ENOENT, ENOTDIR, EISDIR, EACCES):
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        raise InputError(
            f"Cannot read {path}. It is damaged or cut short; copy or export it again. "
            f"({type(error).__name__}: {str(error)[:200]})"
        ) from error
