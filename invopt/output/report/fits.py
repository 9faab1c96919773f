"""The report's section that compares measured with simulated values."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

from invopt.optimize.result import Verdict
from invopt.output.comparisons import CLOCKS
from invopt.output.files import Record
from invopt.output.report.figures import (
    BLUE,
    GREY,
    MANY_POINTS,
    PALETTE,
    WIDTH,
    panels,
    shortened,
    with_unit,
)
from invopt.output.report.markup import Markup, image, number, table, tag

import numpy as np
from matplotlib.figure import Figure

type Columns = Mapping[str, np.ndarray]

_MOST_HISTORIES = 9
_DOTS = "#f0a35e"  # pale, so that the line over them stands out
_LONGEST_QUANTITY = 24  # letters that fit along the side of a panel


def fits(record: Record, verdict: Verdict | None, tables: Sequence[Columns]) -> Iterator[Markup]:
    """A table of the residuals' sizes, and then a chart for each misfit."""
    if verdict and verdict.residuals:
        header, *rows = verdict.table()
        yield table(header, rows)
    for entry, columns in zip(record["comparisons"], tables, strict=True):
        figure, remark = fit(entry, columns)
        yield tag("h3", with_unit(entry["name"], entry["unit"]))
        if "sensor" in columns and not {"x", "time"} & set(columns):  # such as paired modes
            pairs = zip(columns["sensor"], columns["measured"], columns["simulated"], strict=True)
            named = [[entry["sensors"][int(i)], *map(number, values)] for i, *values in pairs]
            yield table(["", "Measured", "Simulated"], named)
        if remark:
            yield tag("p", remark)
        yield image(figure, f"Measured and simulated {entry['name']}")


def fit(entry: Record, columns: Columns) -> tuple[Figure, str]:
    """The chart of one misfit, and a caption for it.

    Readings in time are drawn as histories, and readings along a line as a profile. Any others are
    drawn as simulated against measured. The residuals get a panel of their own.
    """
    quantity, unit = _quantity(entry), entry["unit"]
    if "abscissa" in columns:
        return _histories(entry, columns, "abscissa", with_unit(**entry["abscissa"]))
    for key in CLOCKS:
        if key in columns and len(np.unique(columns[key])) > 2:
            return _histories(entry, columns, key, with_unit(key, entry.get("time_unit", "")))
    spread = [axis for axis in "xyz" if axis in columns and np.ptp(columns[axis]) > 0]
    figure, (left, right) = panels(2, 2, 3.6)
    residuals, title = _scaled_residuals(columns, unit)
    right.set_title(title)
    if len(spread) == 1 and "component" not in columns:
        order = np.argsort(columns[spread[0]], kind="stable")
        is_line = len(np.unique(columns[spread[0]])) == len(order) > 8
        ordered = {name: values[order] for name, values in columns.items()}
        _measured_and_simulated(left, ordered, spread[0], "-" if is_line else "x")
        left.set(xlabel=spread[0], ylabel=quantity)
        left.legend()
        _residuals(right, columns[spread[0]], residuals, spread[0])
        return figure, ""
    ends = [columns["measured"].min(), columns["measured"].max()]
    left.plot(ends, ends, c=GREY, lw=0.8)
    _dots(left, columns["measured"], columns["simulated"], BLUE)
    measured = with_unit("measured", unit)
    left.set(xlabel=measured, ylabel=with_unit("simulated", unit), title=shortened(entry["name"]))
    if len(spread) == 2 and "component" not in columns:
        _residual_map(right, columns, residuals, spread)
    else:
        _residuals(right, columns["measured"], residuals, measured)
    return figure, ""


def _quantity(entry: Record) -> str:
    """The label of an axis. A name that would not fit beside a panel is left to the heading."""
    fits = len(entry["name"]) <= _LONGEST_QUANTITY
    return with_unit(entry["name"] if fits else "reading", entry["unit"])


def _histories(entry: Record, columns: Columns, along: str, label: str) -> tuple[Figure, str]:
    """A panel for each sensor, and one for their residuals. Of many sensors, the worst."""
    keys = [key for key in ("sensor", "x", "y", "z", "component") if np.ptp(columns.get(key, 0))]
    places = np.column_stack([np.zeros(len(columns[along])), *(columns[key] for key in keys)])
    sensors, sensor_of = np.unique(places, axis=0, return_inverse=True)
    if len(sensors) > len(sensor_of) / 2:  # a sensor that moves has one history
        keys, sensors, sensor_of = [], sensors[:1, :1], 0 * sensor_of
    residuals, title = _scaled_residuals(columns, entry["unit"])
    errors = np.bincount(sensor_of, residuals**2) / np.bincount(sensor_of)
    shown = np.sort(np.argsort(-errors)[:_MOST_HISTORIES])
    figure, axes, last = _history_panels(len(shown))
    for ax, sensor, colour in zip(axes, shown, PALETTE, strict=False):
        rows = np.flatnonzero(sensor_of == sensor)
        # A loop of stress and strain is drawn in the order of the test.
        for key in filter(columns.__contains__, CLOCKS):
            rows = rows[np.argsort(columns[key][rows], kind="stable")]
        _measured_and_simulated(
            ax, {name: values[rows] for name, values in columns.items()}, along, "-"
        )
        name = _sensor_name(entry, dict(zip(keys, sensors[sensor, 1:], strict=True)))
        ax.set(xlabel=label, title=name)
        if ax.get_subplotspec().is_first_col():
            ax.set_ylabel(_quantity(entry))
        _dots(last, columns[along][rows], residuals[rows], colour, name)
    axes[0].figure.legend(handles=list(axes[0].lines), loc="outside upper center", ncols=2)
    if len(shown) > 1:
        names = [ax.get_title() for ax in axes]
        last.legend(last.lines, names, loc="center left", bbox_to_anchor=(1, 0.5), markerscale=1.5)
    last.axhline(0, c="black", lw=0.8, zorder=4)
    last.set(xlabel=label, title=title)
    hidden = len(sensors) > len(shown)
    return figure, f"The {len(shown)} of {len(sensors)} histories that fit worst." * hidden


def _history_panels(count: int) -> tuple[Figure, list[Any], Any]:
    """The figure, the sensors' panels, and the residuals' panel beside or below them."""
    if count == 1:
        figure, (first, last) = panels(2, 2, 3.6)
        return figure, [first], last
    across = 2 if count in (2, 4) else 3
    rows = -(-count // across)
    figure = Figure(figsize=(WIDTH, 2.6 * (rows + 1)))
    above, below = cast(np.ndarray, figure.subfigures(2, height_ratios=[rows, 1]))
    axes = [above.add_subplot(rows, across, i + 1) for i in range(count)]
    for ax in axes:
        ax.locator_params(axis="x", nbins=5)
    return figure, axes, below.add_subplot()


def _sensor_name(entry: Record, place: dict[str, float]) -> str:
    if "sensor" not in place:
        return ", ".join(f"{key} = {value:.4g}" for key, value in place.items())
    component = f", component {place['component']:g}" if "component" in place else ""
    return shortened(entry["sensors"][int(place["sensor"])]) + component


def _measured_and_simulated(ax: Any, columns: Columns, along: str, style: str) -> None:
    _dots(ax, columns[along], columns["measured"], _DOTS, "measured", least=3.5)
    line = {"c": "#123f70", "lw": 1.2, "ms": 7, "zorder": 4, "label": "simulated"}
    ax.plot(
        columns[along],
        columns["simulated"],
        style,
        **line,
        rasterized=len(columns[along]) > 10 * MANY_POINTS,
    )


def _dots(
    ax: Any, x: np.ndarray, y: np.ndarray, colour: str, label: str = "", least: float = 2
) -> None:
    size = max(5.5 if len(x) < 50 else 3.5 if len(x) < 300 else 2, least)
    ax.plot(
        x, y, "o", c=colour, ms=size, mew=0, label=label, zorder=3, rasterized=len(x) > MANY_POINTS
    )


def _scaled_residuals(columns: Columns, unit: str) -> tuple[np.ndarray, str]:
    if "sigma" in columns:
        return columns["residual"] / columns["sigma"], "(simulated - measured) / sigma"
    return columns["residual"], with_unit("simulated - measured", unit)


def _residuals(ax: Any, x: np.ndarray, residuals: np.ndarray, label: str) -> None:
    ax.axhline(0, c="black", lw=0.8)
    _dots(ax, x, residuals, BLUE)
    ax.set_xlabel(label)


def _residual_map(ax: Any, columns: Columns, values: np.ndarray, axes: list[str]) -> None:
    reach, many = abs(values).max() or 1.0, len(values) > MANY_POINTS
    dots = ax.scatter(
        *(columns[axis] for axis in axes),
        c=values,
        s=np.clip(8000 / len(values), 2, 60),
        cmap="RdBu_r",
        vmin=-reach,
        vmax=reach,
        edgecolors=GREY,
        linewidths=0 if many else 0.4,
        rasterized=many,
    )
    ax.set(xlabel=axes[0], ylabel=axes[1])
    ax.figure.colorbar(dots)
