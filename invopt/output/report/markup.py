"""Turns values into HTML. Every text passes through `tag`, which escapes it."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

from invopt.output.report.figures import WIDTH, as_uri

import numpy as np
from matplotlib.figure import Figure

_MOST_ROWS = 100


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *children: object, **attributes: str) -> Markup:
    inside = "".join(c if isinstance(c, Markup) else html.escape(str(c)) for c in children)
    listed = "".join(f' {key.rstrip("_")}="{html.escape(v)}"' for key, v in attributes.items())
    return Markup(f"<{name}{listed}>" + ("" if name == "img" else f"{inside}</{name}>"))


def as_text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {as_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        has_records = any(isinstance(item, dict) for item in value)
        return ("\n" if has_records else " ").join(map(as_text, value))
    return number(value) if isinstance(value, float | None) else str(value)


def number(value: float | None, digits: int = 7) -> str:
    return "" if value is None or np.isnan(value) else f"{float(f'{value:.{digits}g}'):.7g}"


def extent(lowest: float, highest: float) -> str:
    return " to ".join(dict.fromkeys([number(lowest, 5), number(highest, 5)]))


def limits(lower: float, upper: float) -> str:
    """Limits in words. A missing one is NaN."""
    low, high = number(lower, 5), number(upper, 5)
    if low and high:
        return f"= {low}" if lower == upper else f"{low} to {high}"
    return f"≥ {low}" if low else f"≤ {high}" if high else ""


def table(
    header: Sequence[str], rows: Sequence[Sequence[str]], rest: str = "result.json"
) -> Markup:
    """A table without its empty columns. `rest` is the file with the rows that do not fit."""
    kept = [i for i in range(len(header)) if any(row[i] for row in rows)]

    def line(kind: str, cells: Sequence[str]) -> Markup:
        return tag("tr", *(tag(kind, cells[i]) for i in kept))

    lines: Iterable[Markup] = (line("td", row) for row in rows[:_MOST_ROWS])
    hidden = len(rows) - _MOST_ROWS
    more = [tag("p", f"{hidden:,} more are in {rest}.")] * (hidden > 0)
    return tag("div", tag("table", line("th", header), *lines), *more, class_="table")


def bullets(items: Sequence[str]) -> list[Markup]:
    """A list, or nothing if it would be empty."""
    return [tag("ul", *(tag("li", item) for item in items))] if items else []


def image(figure: Figure, description: str) -> Markup:
    share = min(figure.get_figwidth() / WIDTH, 1.0)
    return tag("img", src=as_uri(figure), alt=description, style=f"width: {share:.1%}")
