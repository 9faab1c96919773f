"""What all of the report's figures share: the style, labels, and embedding in the page."""

import base64
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

BLUE, ORANGE, GREY = "#1f62a8", "#d9620d", "#7a828c"
# Matplotlib's "tab10" without its grey, and three more.
PALETTE = (
    *(BLUE, "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#17becf"),
    *("#8c564b", "#e377c2", "#bcbd22", "#000000", "#00665e", "#ffd700"),
)
_LONGEST_LABEL = 36
MANY_POINTS = 1000  # more than this are drawn as pixels, which keeps the page small
WIDTH = 9.6  # inches, of a figure that spans the page
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE = {
    "text.parse_math": False,  # a $ in a user's name is a $
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.markersize": 4,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",  # the browser has the letters that Matplotlib's font lacks
    "svg.hashsalt": "invopt",
}


@contextmanager
def styled() -> Iterator[None]:
    """Our style, whatever the user's settings are. It leaves those as they were."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():  # type: ignore[list-item]
        warnings.simplefilter("ignore")  # such as a letter that the font lacks
        yield


def panels(count: int, columns: int, height: float) -> tuple[Figure, list[Any]]:
    """A figure across the page, in rows of this height."""
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH, height * rows))
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.locator_params(axis="x", nbins=5)  # more labels like -0.015 would overlap
    return figure, axes


def logarithmic(axis: Any) -> None:
    """Make an axis logarithmic. Its labels are plain text, since our style parses no mathtext."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_formatter(_power)
    axis.set_minor_formatter(LogFormatter())


def _power(value: float, _: int) -> str:
    exponent = round(np.log10(value))
    return f"{value:g}" if -1 <= exponent <= 2 else "10" + str(exponent).translate(_RAISED)


def with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def shortened(name: str) -> str:
    """A user's name, on one line and short enough for a legend."""
    name = " ".join(name.split())
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"


def as_uri(figure: Figure) -> str:
    """The figure as an SVG image inside a data: address, which needs no file of its own."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    svg = re.sub(rb"[\0-\10\13\14\16-\37]", b" ", buffer.getvalue())  # XML forbids these in a name
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
