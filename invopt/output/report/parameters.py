"""The report's tables and charts of the parameters that are numbers, and of their correlations."""

from collections.abc import Iterator

from invopt.output.files import Record, as_numbers
from invopt.output.report import charts
from invopt.output.report.figures import with_unit
from invopt.output.report.markup import Markup, as_text, extent, image, limits, number, table, tag

import numpy as np

_MOST_ENTRIES, _MOST_CHARTS, _STRONGEST_PAIRS = 12, 12, 8


def parameters(record: Record) -> Iterator[Markup]:
    """One table of all parameters. Then each curve or history, and each long array, by itself."""
    details: list[Iterator[Markup]] = []
    rows, units = [], record.get("units") or {}
    for name, entry in record["parameters"].items():
        unit, knots = units.get(name, ""), record.get("knots", {}).get(name)
        if isinstance(entry, dict):
            span = extent(entry["min"], entry["max"])
            rows.append([name, span, "", unit, "", "", f"a field of {entry['size']:,} values"])
            continue
        if name not in record["start"]:
            rows.append([name, as_text(entry), "", unit, "", "", "held fixed"])
            continue
        others = record["standard_errors"].get(name), record["start"][name], *record["bounds"][name]
        columns = np.array(np.broadcast_arrays(*map(as_numbers, [entry, *others])))
        values, _, start, lower, upper = columns
        if not knots and values.size <= _MOST_ENTRIES:
            for index in np.ndindex(values.shape):
                value, error, *rest = _cells(*columns[:, *index])
                rows.append([f"{name}{list(index) or ''}", value, error, unit, *rest])
            continue
        active = np.sum((values <= lower) | (values >= upper))
        what = f"{values.size:,} numbers" + (f", against {knots['name']}" if knots else "")
        spans = [extent(array.min(), array.max()) for array in (values, start)]
        what += f", {active} at a bound" if active else ""
        rows.append([name, spans[0], "", unit, spans[1], "", what])
        if len(details) < _MOST_CHARTS:
            details.append(
                _curves(name, unit, knots, columns) if knots else _array(name, unit, columns)
            )
    if rows:
        yield table(["Name", "Value", "Standard error", "Unit", "Start", "Bounds", ""], rows)
    for items in details:
        yield from items


def _cells(value: float, error: float, start: float, lower: float, upper: float) -> list[str]:
    note = "within one standard error of zero" if error > abs(value) else ""
    if value <= lower or value >= upper:
        note = f"at its {'lower' if value <= lower else 'upper'} bound"
    return [number(value), number(error, 2), number(start), limits(lower, upper), note]


def _array(name: str, unit: str, columns: np.ndarray) -> Iterator[Markup]:
    yield image(charts.entries(with_unit(name, unit), *columns[:3]), name)


def _curves(name: str, unit: str, knots: Record, columns: np.ndarray) -> Iterator[Markup]:
    """A chart and a table for each component. The table of a long history is folded away."""
    places, along = as_numbers(knots["places"]), with_unit(knots["name"], knots["unit"])
    for index in list(np.ndindex(columns.shape[2:]))[:_MOST_CHARTS]:
        own = columns[:, :, *index]
        label = name + (f"[:, {str(list(index))[1:]}" if index else "")
        yield tag("h3", f"{label} against {knots['name']}")
        figure = charts.curve(places, *own[:3], along=along, quantity=with_unit(label, unit))
        yield image(figure, f"{label} against {knots['name']}")
        rows = [[number(place), *_cells(*row)] for place, row in zip(places, own.T, strict=True)]
        header = [along, with_unit(label, unit), "Standard error", "Start", "Bounds", ""]
        listing = table(header, rows, rest=knots["file"])
        title = tag("summary", f"The {len(rows):,} values, which are also in {knots['file']}")
        yield tag("details", title, listing, **({"open": ""} if len(rows) <= _MOST_ENTRIES else {}))


def other_errors(record: Record) -> Iterator[Markup]:
    """A table of how correlated noise, the time step and the mesh affect each parameter."""
    entry, errors, rows = record["uncertainty"] or {}, record["standard_errors"], []
    if not (plain := entry.get("independent_errors")):
        return
    columns = [errors, plain, *(entry.get(key, {}) for key in ("time_step_shifts", "mesh_shifts"))]
    if all(plain[name] == errors.get(name) for name in plain):
        columns[1] = {}
    for name in plain if any(columns[1:]) else ():
        values = np.array(np.broadcast_arrays(*(as_numbers(own.get(name)) for own in columns)))
        for at in np.ndindex(values.shape[1:]) if values[0].size <= _MOST_ENTRIES else ():
            rows.append([f"{name}{list(at) or ''}", *(number(v, 2) for v in values[:, *at])])
    if rows:
        shifts = "Shift with halved steps", "Shift on the finer mesh"
        yield table(["Name", "Standard error", "If the noise were independent", *shifts], rows)


def correlations(entry: Record | None) -> Iterator[Markup]:
    """The matrix. One that is too large to read has its strongest pairs listed beside it."""
    if not (entry and entry["correlations"] and len(labels := entry["labels"]) > 1):
        return
    matrix = as_numbers(entry["correlations"])
    items = [image(charts.correlations(labels, matrix), "Correlations")]
    if len(labels) > charts.MOST_LABELLED:
        first, second = np.triu_indices(len(labels), 1)
        strongest = np.argsort(-abs(matrix[first, second]), kind="stable")[:_STRONGEST_PAIRS]
        pairs = zip(first[strongest], second[strongest], strict=True)
        rows = [[f"{labels[i]} and {labels[j]}", f"{matrix[i, j]:+.4f}"] for i, j in pairs]
        items.append(table(["Strongest pairs", "Correlation"], rows))
    yield tag("h3", "Correlations")
    yield tag("div", *items, class_="beside")
