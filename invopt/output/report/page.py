"""Lays the report out. Every text passes through `tag`, which escapes it."""

import html
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from invopt.output.arrays import open_rows
from invopt.output.fields import FieldReader
from invopt.output.files import read_json, write_text
from invopt.output.loading import as_numbers, read_comparisons, read_history, understood
from invopt.output.report import charts, pictures
from invopt.output.report.figures import WIDTH, as_uri, styled, with_unit
from invopt.output.sampling import parts

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

type Record = Mapping[str, Any]

MOST_CELLS, _MOST_ROWS, _MOST_ENTRIES, _MOST_PICTURES = 500_000, 100, 12, 12
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LAID_OUT = {
    *("format", "title", "converged", "reason", "method", "objective", "iterations", "counts"),
    *("parameters", "standard_errors", "start", "bounds", "constraints", "multipliers", "limits"),
    *("terms", "uncertainty", "version", "date", "ranks", "states", "shape", "comparisons"),
    *("files", "units", "regularisation", "laplace", "time", "notes"),
}


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *children: object, **attributes: str) -> Markup:
    inside = "".join(c if isinstance(c, Markup) else html.escape(str(c)) for c in children)
    marks = "".join(f' {key.rstrip("_")}="{html.escape(v)}"' for key, v in attributes.items())
    return Markup(f"<{name}{marks}>" + ("" if name == "img" else f"{inside}</{name}>"))


def write_report(folder: Path) -> Path:
    """Write report.html for the result in a folder. One rank calls this."""
    record = read_json(folder / "result.json", "result")
    with understood(folder / "result.json"), styled():
        body = "\n".join(_body(folder, record))
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    write_text(
        path := folder / "report.html",
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', record['title'])}\n<style>\n{style}</style>\n"
        f"<main>\n{body}\n</main>\n</html>\n",
    )
    return path


def _body(folder: Path, record: Record) -> Iterator[Markup]:
    tables, history = read_comparisons(folder, record), read_history(folder, record)
    reader = FieldReader(folder, MPI.COMM_SELF)
    sensors = [np.column_stack([t["x"], t["y"]]) for t in tables if "y" in t]
    marks = np.unique(np.vstack(sensors), axis=0) if sensors else None
    errors = {f"standard error of {name}": e for name, e in record["standard_errors"].items()}
    yield tag("h1", record["title"])
    yield from _verdict(record, history[0].objective if history else None)
    yield from _notes(record)
    sections = {
        "Parameters": [
            *_parameters(record),
            *_fields(reader, record["parameters"] | errors, marks),
        ],
        "Constraints": _constraints(record),
        "Shape": _shape(reader, record.get("shape")),
        "Measured and simulated": _fits(record, tables),
        "Regularisation": _regularisation(record.get("regularisation")),
        "Uncertainty": [*_uncertainty(record), *_laplace(record.get("laplace"))],
        "State" + f" at time {_number(record.get('time'))}" * ("time" in record): _fields(
            reader, record["states"], None if "shape" in record else marks
        ),
        "Convergence": [_figure(charts.convergence(history), "Convergence")] if history[1:] else [],
        "Details": _details(record),
    }
    for title, content in sections.items():
        if items := list(content):
            yield tag("section", tag("h2", title), *items)
    ranks = f"{record['ranks']} rank{'s' * (record['ranks'] > 1)}"
    yield tag("footer", f"invopt {record['version']}, on {ranks}, {record['date']}")


def _verdict(record: Record, first: float | None) -> Iterator[Markup]:
    word, kind = ("Converged", "good") if record["converged"] else ("Not converged", "bad")
    facts = {"Objective": _number(record["objective"])}
    if record["method"] == "forward":
        word, kind = "Forward run", "plain"
    else:
        facts |= {"At the start": _number(first), "Iterations": record["iterations"]}
        facts["Method"] = record["method"]
    if (chi_square := (record["uncertainty"] or {}).get("reduced_chi_square")) is not None:
        facts["Reduced chi-square"] = _number(chi_square, 4)
    yield tag("p", tag("strong", word), f": {record['reason']}", class_=f"verdict {kind}")
    yield tag("dl", *(tag("div", tag("dt", key), tag("dd", value)) for key, value in facts.items()))


def _parameters(record: Record) -> Iterator[Markup]:
    rows, figures, units = [], [], record.get("units") or {}
    for name, entry in record["parameters"].items():
        unit = units.get(name, "")
        if isinstance(entry, dict):
            span = f"{_number(entry['min'], 5)} to {_number(entry['max'], 5)}"
            rows.append([name, span, "", unit, "", "", f"a field of {entry['size']:,} values"])
            continue
        if name not in record["start"]:
            rows.append([name, _text(entry), "", unit, "", "", "held fixed"])
            continue
        others = [
            record["standard_errors"].get(name),
            record["start"][name],
            *record["bounds"][name],
        ]
        columns = np.broadcast_arrays(*map(as_numbers, [entry, *others]))
        if (values := columns[0]).size > _MOST_ENTRIES:
            held = np.sum((values <= columns[3]) | (values >= columns[4]))
            note = f"{values.size:,} numbers" + f", {held} at a bound" * bool(held)
            span = f"{_number(values.min(), 5)} to {_number(values.max(), 5)}"
            rows.append([name, span, "", unit, "", "", note])
            figures.append(_figure(charts.entries(name, *columns[:3]), name))
            continue
        for index in np.ndindex(np.shape(entry)):
            value, error, start, lower, upper = (float(column[index]) for column in columns)
            note = (
                "at its lower bound"
                if value <= lower
                else "at its upper bound" * bool(value >= upper)
            )
            if error > abs(value) and not note:
                note = "within one standard error of zero"
            cells = [_number(value), _number(error, 2), unit, _number(start), _span(lower, upper)]
            rows.append([f"{name}{list(index) or ''}", *cells, note])
    if rows:
        yield _table(["Name", "Value", "Standard error", "Unit", "Start", "Bounds", ""], rows)
    yield from figures[:_MOST_PICTURES]


def _constraints(record: Record) -> Iterator[Markup]:
    rows = [
        [
            name,
            _number(value),
            _span(*as_numbers(record["limits"][name])),
            _number(record["multipliers"].get(name), 4),
        ]
        for name, value in record["constraints"].items()
    ]
    if rows:
        yield _table(["Name", "Value", "Limits", "Multiplier"], rows)


def _fits(record: Record, tables: Sequence[charts.Columns]) -> Iterator[Markup]:
    for entry, columns in zip(record["comparisons"], tables, strict=True):
        figure, remark = charts.fit(entry, columns)
        rms, largest = (_number(entry[f"{kind}_residual"], 3) for kind in ("rms", "largest"))
        dropped = f" {entry['dropped']} rows outside the mesh were left out." * bool(
            entry["dropped"]
        )
        yield tag("h3", with_unit(entry["name"], entry["unit"]))
        yield tag(
            "p",
            f"{entry['values']:,} values. The RMS residual is {rms}, and the largest is {largest}."
            f"{dropped} {remark}",
        )
        yield _figure(figure, f"Measured and simulated {entry['name']}")


def _uncertainty(record: Record) -> Iterator[Markup]:
    entry = record["uncertainty"]
    yield from _notes(entry, shown=record.get("notes", ()))
    if entry and entry["correlations"] and len(entry["labels"]) > 1:
        yield tag("h3", "Correlations")
        matrix = as_numbers(entry["correlations"])
        yield _figure(charts.correlations(entry["labels"], matrix), "Correlations")


def _regularisation(entry: Record | None) -> Iterator[Markup]:
    if entry:
        rule = "The L-curve" if entry["method"] == "l-curve" else "The discrepancy principle"
        weight, factor = _number(entry["weight"], 4), _number(entry["factor"], 4)
        yield tag("p", f"{rule} gives the weight {weight}, which is {factor} times the script's.")
        yield tag(
            "p", "The start, the iterations and the work in this report are of that solve alone."
        )
        yield from _notes(entry)
        yield _figure(charts.regularisation(entry), "The L-curve")


def _laplace(entry: Record | None) -> Iterator[Markup]:
    if entry:
        yield tag("h3", "Laplace approximation")
        yield from _notes(entry)
        if entry["eigenvalues"]:
            yield _figure(charts.spectrum(entry["eigenvalues"]), "Eigenvalues")


def _notes(entry: Record | None, shown: Sequence[str] = ()) -> Iterator[Markup]:
    if notes := [note for note in (entry or {}).get("notes", ()) if note not in shown]:
        yield tag("ul", *(tag("li", note) for note in notes))


def _fields(reader: FieldReader, entries: Record, sensors: np.ndarray | None) -> Iterator[Markup]:
    fields = {name: entry for name, entry in entries.items() if isinstance(entry, dict)}
    images = []
    for name, entry in list(fields.items())[:_MOST_PICTURES]:
        cells = len(open_rows(reader.folder, entry["file"]))
        if cells > MOST_CELLS:
            yield tag("p", f"{name} has too many cells to draw here. Open it in ParaView.")
        elif cells > 1 and (function := reader.field(name, entry)) is not None:
            images += [_figure(pictures.field(n, f, sensors), n) for n, f in parts(name, function)]
    if images:
        yield tag("div", *images, class_="pictures")


def _shape(reader: FieldReader, entry: Record | None) -> Iterator[Markup]:
    if entry and len(open_rows(reader.folder, entry["final"]["cells"])) <= MOST_CELLS:
        meshes = reader.mesh(entry["start"]), reader.mesh(entry["final"])
        yield _figure(pictures.shape(*meshes), "The final mesh")


def _details(record: Record) -> Iterator[Markup]:
    terms = [
        [t["kind"], *map(_number, (t["weight"], t["value"], t["weight"] * t["value"]))]
        for t in record["terms"]
        if t["weight"]
    ]
    if len(terms) > 1:
        yield _table(["Term", "Weight", "Value", "Weight times value"], terms)
    work = {kind.replace("_", " "): f"{n:,}" for kind, n in record["counts"].items() if n}
    more = {key: value for key, value in record.items() if key not in _LAID_OUT} | {"work": work}
    rows = (tag("tr", tag("th", k.replace("_", " ")), tag("td", _text(v))) for k, v in more.items())
    yield tag("table", *rows, class_="facts")


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        has_records = any(isinstance(item, dict) for item in value)
        return ("\n" if has_records else " ").join(map(_text, value))
    return _number(value) if isinstance(value, float | None) else str(value)


def _number(value: float | None, digits: int = 7) -> str:
    return "" if value is None or np.isnan(value) else f"{float(f'{value:.{digits}g}'):.7g}"


def _span(lower: float, upper: float) -> str:
    """Limits in words. A missing one is NaN."""
    low, high = _number(lower, 5), _number(upper, 5)
    if low and high:
        return f"= {low}" if lower == upper else f"{low} to {high}"
    return f"≥ {low}" if low else f"≤ {high}" if high else ""


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Markup:
    """A table without its empty columns."""
    kept = [i for i in range(len(header)) if any(row[i] for row in rows)]

    def line(kind: str, cells: Sequence[str]) -> Markup:
        return tag("tr", *(tag(kind, cells[i]) for i in kept))

    lines: Iterable[Markup] = (line("td", row) for row in rows[:_MOST_ROWS])
    hidden = len(rows) - _MOST_ROWS
    rest = [tag("p", f"{hidden:,} more are in result.json.")] * (hidden > 0)
    return tag("div", tag("table", line("th", header), *lines), *rest, class_="table")


def _figure(figure: Figure, description: str) -> Markup:
    share = min(figure.get_figwidth() / WIDTH, 1.0)
    return tag("img", src=as_uri(figure), alt=description, style=f"width: {share:.1%}")
