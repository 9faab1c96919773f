"""The report's sections that show a mesh: its layout, its shape, and the fields on it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from invopt.output.arrays import open_rows
from invopt.output.evaluation import parts
from invopt.output.fields import FieldReader
from invopt.output.files import Record
from invopt.output.report import meshes, pictures
from invopt.output.report.figures import with_unit
from invopt.output.report.markup import Markup, extent, image, number, tag

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from mpi4py import MPI

MOST_CELLS, _MOST_PICTURES, _MOST_MESHES, _MOST_MOMENTS = 500_000, 12, 4, 4
_NO_DISPLACEMENTS = ("veloc", "accel", "rate", "flux", "flow")  # in the name of a vector state


@dataclass(frozen=True)
class Sensors:
    """The distinct places of one misfit, with three coordinates, and their names or ""."""

    misfit: str
    places: np.ndarray
    names: list[str]

    @classmethod
    def of(cls, entry: Record, columns: Mapping[str, np.ndarray]) -> "Sensors":
        points = np.column_stack([columns.get(axis, 0 * columns["x"]) for axis in "xyz"])
        places, rows = np.unique(points, axis=0, return_index=True)
        numbers = columns.get("sensor")
        names = ["" if numbers is None else entry["sensors"][int(numbers[row])] for row in rows]
        return cls(entry["name"], places, names)


def sensors_of(names: Sequence[str], sensors: Sequence[Sensors]) -> tuple[np.ndarray, list[str]]:
    """The places and names of the sensors to draw on the fields with these names.

    A state named "hot: T" gets the sensors of the experiment "hot". A parameter gets them all.
    """
    prefixes = tuple("".join(name.rpartition(": ")[:2]) for name in names)
    own = [one for one in sensors if one.misfit.startswith(prefixes)]
    points = np.vstack([np.zeros((0, 3)), *(one.places for one in own)])
    places, rows = np.unique(points, axis=0, return_index=True)
    labels = [name for one in own for name in one.names]
    return places, [labels[row] for row in rows]


class Bodies:
    """Draws the meshes and fields of one saved result."""

    def __init__(self, folder: Path, record: Record, tables: Sequence[Mapping]) -> None:
        self._folder, self._record = folder, record
        self._reader = FieldReader(folder, MPI.COMM_SELF)
        pairs = zip(record["comparisons"], tables, strict=True)
        self._sensors = [Sensors.of(entry, columns) for entry, columns in pairs if "x" in columns]

    def layouts(self) -> Iterator[Markup]:
        """Each model's mesh, with its boundaries and sensors."""
        record, sharing = self._record, dict[str, list[str]]()
        for name, entry in record["states"].items():
            sharing.setdefault(entry["mesh"]["points"], []).append(name)
        for names in list(sharing.values())[:_MOST_MESHES]:
            entry = record["states"][names[0]]["mesh"]
            entry = record["shape"]["start"] if "shape" in record else entry
            if 1 < (cells := len(open_rows(self._folder, entry["cells"]))) <= MOST_CELLS:
                yield from self._layout(entry, names, cells)

    def _layout(self, entry: Record, states: list[str], cells: int) -> Iterator[Markup]:
        experiments = list(dict.fromkeys(name.rpartition(": ")[0] for name in states))
        points = np.array(open_rows(self._folder, entry["points"]))
        named = {}
        stored = self._record.get("boundaries", {}).get(experiments[0])
        own = self._record["states"][states[0]]["mesh"]["points"]  # a model may have several meshes
        if stored and stored.get("points", own) == own:
            rows = open_rows(self._folder, stored["file"])
            named = {n: points[rows[rows[:, 0] == i, 1:]] for i, n in enumerate(stored["names"])}
        shown = dict(list(named.items())[: meshes.MOST_BOUNDARIES])
        mesh, sensors = self._reader.mesh(dict(entry)), sensors_of(states, self._sensors)
        box = (extent(x.min(), x.max()) for x in mesh.geometry.x.T[: mesh.geometry.dim])
        spans = ", ".join(f"{axis} from {span}" for axis, span in zip("xyz", box, strict=False))
        text = f"{cells:,} {entry['cell']} cells, with {spans}."
        if len(named) > len(shown):
            text += f" Of {len(named)} named boundaries, the first {len(shown)} are marked."
        if mesh.topology.dim == 3 and len(sensors[0]):
            text += " The sensors are seen through the body."
        if any(experiments):
            yield tag("h3", ", ".join(experiments))
        yield tag("p", text)
        yield from _drawn("The mesh", meshes.layout, mesh, shown, *sensors)

    def shape(self) -> Iterator[Markup]:
        """For a shape problem, the final mesh over the first outline."""
        entry = self._record.get("shape")
        if entry and len(open_rows(self._folder, entry["final"]["cells"])) <= MOST_CELLS:
            both = self._reader.mesh(entry["start"]), self._reader.mesh(entry["final"])
            yield from _drawn("The final mesh", meshes.shape, *both)

    def parameters(self) -> Iterator[Markup]:
        """Each fitted field, and its standard error."""
        values, errors = self._record["parameters"], self._record["standard_errors"]
        return self._by_name({"": values, "standard error of ": errors})

    def sampled(self) -> Iterator[Markup]:
        """The posterior mean and standard deviation of each field."""
        entry = self._record.get("sampling", {})
        means, deviations = entry.get("means", {}), entry.get("standard_deviations", {})
        return self._by_name({"mean of ": means, "standard deviation of ": deviations})

    def _by_name(self, kinds: Mapping[str, Record]) -> Iterator[Markup]:
        record, shown = self._record, []
        for name in record["parameters"]:
            title = with_unit(name, (record.get("units") or {}).get(name, ""))
            options = {"knots": record.get("knots", {}).get(name), "owner": ""}
            shown += [(kind + title, entries.get(name), options) for kind, entries in kinds.items()]
        return self._fields(shown)

    def states(self) -> Iterator[Markup]:
        """Each state. An experiment's first, if it is a displacement, deforms the body."""
        units = {entry["name"]: entry["unit"] for entry in self._record["comparisons"]}
        units |= self._record.get("state_units", {})
        shown: list[tuple[str, Any, dict[str, Any]]] = []
        first_states: dict[str, str] = {}  # by experiment
        for name, entry in self._record["states"].items():
            experiment, _, own = name.rpartition(": ")
            is_first = first_states.setdefault(experiment, name) == name
            deforms = is_first and not any(word in own.lower() for word in _NO_DISPLACEMENTS)
            is_mode = own.lower().endswith(" hz")  # or a part of a harmonic response
            options = {"owner": name, "deforms": deforms or is_mode}
            shown.append((with_unit(name, units.get(name, "")), entry, options))
        return self._fields(shown)

    def _fields(self, shown: list[tuple[str, Any, dict[str, Any]]]) -> Iterator[Markup]:
        """Draw the fields among some (title, entry of result.json, options of `_field`)."""
        fields = [one for one in shown if isinstance(one[1], dict)]
        items: list[Markup] = []
        for title, entry, options in fields[:_MOST_PICTURES]:
            cells = len(open_rows(self._folder, entry["file"]))
            if cells > MOST_CELLS:
                yield tag("p", f"{title} has too many cells to draw here. Open it in ParaView.")
            elif cells > 1:
                items += self._field(title, self._reader.field(title, entry), **options)
        if items:
            yield tag("div", *items, class_="pictures")
        if len(fields) > _MOST_PICTURES:
            yield tag("p", f"{len(fields) - _MOST_PICTURES} more are left to ParaView.")

    def _field(
        self,
        title: str,
        function: fem.Function,
        *,
        owner: str,
        deforms: bool = False,
        knots: Record | None = None,
    ) -> Iterator[Markup]:
        """The pictures of one field.

        Args:
            owner: The name of the state, or "" for a parameter.
            deforms: Whether to draw it on the deformed body.
            knots: For a field that changes with time or temperature, its entry under "knots".
        """
        if function.ufl_element().is_real:
            yield tag("p", f"{title}: {', '.join(map(number, function.x.array))}")
            return
        has_moved = owner and "shape" in self._record  # the sensors' places are those of the start
        places = sensors_of([owner], [] if has_moved else self._sensors)[0]
        sensors = places if len(places) else None
        if knots and len(function.ufl_shape) == 1:
            count = len(knots["places"])
            for knot in np.unique(np.linspace(0, count - 1, _MOST_MOMENTS).round().astype(int)):
                name = f"{title} at {knots['name']} {number(knots['places'][knot])} {knots['unit']}"
                yield from _drawn(name, pictures.field, name, function, sensors, component=knot)
            return
        for name, part in parts(title, function):
            moves = deforms and part is function
            yield from _drawn(name, pictures.field, name, part, sensors, deforms=moves)
            if part.function_space.mesh.topology.dim == 3 and not part.ufl_shape:
                yield from _drawn(name, pictures.slices, name, part)


def _drawn(
    name: str, draw: Callable[..., Figure | None], *given: Any, **options: Any
) -> Iterator[Markup]:
    """The figure that `draw` makes as an image or, if that fails, a line that says why."""
    try:
        if figure := draw(*given, **options):
            yield image(figure, name)
    except Exception as error:  # one odd field is not worth the whole report
        yield tag("p", f"{name} cannot be drawn here. {type(error).__name__}: {error}")
