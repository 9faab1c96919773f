"""What the report says, section by section."""

from collections.abc import Iterator
from importlib import resources
from pathlib import Path

from invopt.output.comparisons import read_comparisons
from invopt.output.files import Record, as_numbers, reading_entries, write_text
from invopt.output.record import read_record, read_verdict
from invopt.output.report import charts
from invopt.output.report.bodies import Bodies
from invopt.output.report.draws import draws
from invopt.output.report.figures import styled
from invopt.output.report.fits import fits
from invopt.output.report.markup import Markup, as_text, bullets, image, limits, number, table, tag
from invopt.output.report.parameters import correlations, other_errors, parameters
from invopt.output.report.summary import explanations, summary
from invopt.output.tables import read_history

# The browser then runs no script and fetches nothing, whatever a name in the page holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# The entries of result.json that a section shows. Any other is listed under Details.
_LAID_OUT = {
    *("format", "title", "converged", "reason", "method", "objective", "iterations", "counts"),
    *("parameters", "standard_errors", "start", "bounds", "constraints", "multipliers", "limits"),
    *("terms", "uncertainty", "version", "date", "ranks", "states", "shape", "comparisons"),
    *("files", "units", "regularisation", "laplace", "time", "notes", "checkpoint"),
    *("verdict", "warnings", "knots", "boundaries", "start_objective", "state_units", "notices"),
    "sampling",
}


def write_report(folder: Path) -> Path:
    """Write report.html for the result in a folder. One rank calls this."""
    record = read_record(folder)
    with reading_entries(folder / "result.json"), styled():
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
    verdict, bodies = read_verdict(record, tables), Bodies(folder, record, tables)
    first = record.get("start_objective", history[0].objective if history else None)
    yield tag("h1", record["title"])
    yield from summary(record, verdict, first)
    time = f"{number(record.get('time'))} {record.get('state_units', {}).get('time', '')}"
    sections = {
        "Parameters": [*parameters(record), *bodies.parameters()],
        "Constraints": _constraints(record),
        "Shape": bodies.shape(),
        "Measured and simulated": fits(record, verdict, tables),
        "Regularisation": _regularisation(record),
        "Uncertainty": _uncertainty(record),
        "Draws from the posterior": [*draws(folder, record), *bodies.sampled()],
        "Mesh and sensors" if tables else "Mesh": bodies.layouts(),
        "State" + f" at time {time}".rstrip() * ("time" in record): bodies.states(),
        "Convergence": [image(charts.convergence(history), "Convergence")] if history[1:] else [],
        "Details": _details(record),
    }
    for title, content in sections.items():
        if items := list(content):
            yield tag("section", tag("h2", title), *items)
    ranks = f"{record['ranks']} rank{'s' * (record['ranks'] > 1)}"
    yield tag("footer", f"invopt {record['version']}, on {ranks}, {record['date']}")


def _constraints(record: Record) -> Iterator[Markup]:
    bounds, multipliers = record["limits"], record["multipliers"]
    rows = [
        [name, number(value), limits(*as_numbers(bounds[name])), number(multipliers.get(name), 4)]
        for name, value in record["constraints"].items()
    ]
    if rows:
        yield table(["Name", "Value", "Limits", "Multiplier"], rows)


def _regularisation(record: Record) -> Iterator[Markup]:
    if entry := record.get("regularisation"):
        rules = {"l-curve": "The L-curve", "discrepancy": "The discrepancy principle"}
        rule = rules.get(entry["method"], f"The {entry['method']}")
        weight, factor = number(entry["weight"], 4), number(entry["factor"], 4)
        owned = "iterations and the work" if "start_objective" in record else "start and iterations"
        yield tag(
            "p",
            f"{rule} gives the weight {weight}, which is {factor} times the script's. The {owned} "
            "in this report are of the solve at that weight, which began at a neighbour's optimum.",
        )
        yield from explanations(entry, record)
        yield image(charts.regularisation(entry), "The L-curve")


def _uncertainty(record: Record) -> Iterator[Markup]:
    yield from explanations(record["uncertainty"], record)
    yield from other_errors(record)
    yield from correlations(record["uncertainty"])
    if entry := record.get("laplace"):
        yield tag("h3", "Laplace approximation")
        yield from explanations(entry, record)
        if entry["eigenvalues"]:
            yield image(charts.spectrum(entry["eigenvalues"]), "Eigenvalues")


def _details(record: Record) -> Iterator[Markup]:
    terms = [
        [term.get("name", term["kind"]), *map(number, (w, term["value"], w * term["value"]))]
        for term in record["terms"]
        if (w := term["weight"])
    ]
    if len(terms) > 1:
        yield table(["Term", "Weight", "Value", "Weight times value"], terms)
    if notices := record.get("notices"):
        yield tag("details", tag("summary", "How the measurements were read"), *bullets(notices))
    work = {kind.replace("_", " "): f"{n:,}" for kind, n in record["counts"].items() if n}
    more = {key: value for key, value in record.items() if key not in _LAID_OUT} | {"work": work}
    rows = (
        tag("tr", tag("th", k.replace("_", " ")), tag("td", as_text(v))) for k, v in more.items()
    )
    yield tag("table", *rows, class_="facts")
