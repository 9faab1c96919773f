"""Charts of the convergence, the fit and the correlations."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from invopt.optimize.result import Iteration
from invopt.output.comparisons import CLOCKS
from invopt.output.report.figures import (
    BLUE,
    GREY,
    ORANGE,
    PALETTE,
    WIDTH,
    logarithmic,
    panels,
    shortened,
    with_unit,
)
from invopt.uncertainty.identifiability import hardly_determined

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

type Columns = Mapping[str, np.ndarray]

MOST_HISTORIES = 9
MOST_LABELLED = 8  # rows of a correlation matrix that has its numbers written in
_DOTS = "#f0a35e"  # pale, so that the line over them stands out
_LONGEST_QUANTITY = 24
_MANY = 1000  # more marks than this become an image, which keeps the page small


def convergence(history: Sequence[Iteration]) -> Figure:
    titles = {
        "objective": "Objective",
        "gradient_norm": "Gradient norm",
        "constraint_violation": "Constraint violation",
    }
    series = {title: np.array([getattr(r, key) for r in history]) for key, title in titles.items()}
    series = {t: v for t, v in series.items() if t == "Objective" or np.nan_to_num(v).any()}
    figure, axes = panels(len(series), max(len(series), 2), 2.8)
    for ax, (title, values) in zip(axes, series.items(), strict=True):
        positive = values[values > 0]
        if not (values < 0).any() and positive.size and positive.max() > 10 * positive.min():
            logarithmic(ax.yaxis)
            values = np.where(values > 0, values, np.nan)
        ax.plot([r.iteration for r in history], values, "o-" if len(values) < 60 else "-", c=BLUE)
        if np.ptp(values) < 1e-5 * abs(values[0]):
            ax.ticklabel_format(axis="y", useOffset=True)
        ax.set(title=title, xlabel="iteration")
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    return figure


def fit(entry: Mapping[str, Any], columns: Columns) -> tuple[Figure, str]:
    """Measured against simulated values in the way that suits them, and a caption."""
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
    _marks(left, columns["measured"], columns["simulated"], BLUE)
    measured = with_unit("measured", unit)
    left.set(xlabel=measured, ylabel=with_unit("simulated", unit), title=shortened(entry["name"]))
    if len(spread) == 2 and "component" not in columns:
        _residual_map(right, columns, residuals, spread)
    else:
        _residuals(right, columns["measured"], residuals, measured)
    return figure, ""


def _quantity(entry: Mapping[str, Any]) -> str:
    """The label of an axis. A name that would not fit beside a panel is left to the heading."""
    fits = len(entry["name"]) <= _LONGEST_QUANTITY
    return with_unit(entry["name"] if fits else "reading", entry["unit"])


def _histories(
    entry: Mapping[str, Any], columns: Columns, along: str, label: str
) -> tuple[Figure, str]:
    """A panel for each sensor, and one for their residuals. Of many sensors, the worst."""
    keys = [key for key in ("sensor", "x", "y", "z", "component") if np.ptp(columns.get(key, 0))]
    places = np.column_stack([np.zeros(len(columns[along])), *(columns[key] for key in keys)])
    sensors, sensor_of = np.unique(places, axis=0, return_inverse=True)
    if len(sensors) > len(sensor_of) / 2:  # a sensor that moves has one history
        keys, sensors, sensor_of = [], sensors[:1, :1], 0 * sensor_of
    residuals, title = _scaled_residuals(columns, entry["unit"])
    errors = np.bincount(sensor_of, residuals**2) / np.bincount(sensor_of)
    shown = np.sort(np.argsort(-errors)[:MOST_HISTORIES])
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
        _marks(last, columns[along][rows], residuals[rows], colour, name)
    axes[0].figure.legend(handles=list(axes[0].lines), loc="outside upper center", ncols=2)
    if len(shown) > 1:
        names = [ax.get_title() for ax in axes]
        last.legend(last.lines, names, loc="center left", bbox_to_anchor=(1, 0.5), markerscale=1.5)
    last.axhline(0, c="black", lw=0.8, zorder=4)
    last.set(xlabel=label, title=title)
    hidden = len(sensors) > len(shown)
    return figure, f"The {len(shown)} of {len(sensors)} histories that fit worst." * hidden


def _history_panels(count: int) -> tuple[Figure, list[Any], Any]:
    """Those of the sensors, and that of the residuals: beside a single one, and below several."""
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


def _sensor_name(entry: Mapping[str, Any], place: dict[str, float]) -> str:
    if "sensor" not in place:
        return ", ".join(f"{key} = {value:.4g}" for key, value in place.items())
    component = f", component {place['component']:g}" if "component" in place else ""
    return shortened(entry["sensors"][int(place["sensor"])]) + component


def _measured_and_simulated(ax: Any, columns: Columns, along: str, style: str) -> None:
    _marks(ax, columns[along], columns["measured"], _DOTS, "measured", least=3.5)
    line = {"c": "#123f70", "lw": 1.2, "ms": 7, "zorder": 4, "label": "simulated"}
    ax.plot(
        columns[along],
        columns["simulated"],
        style,
        **line,
        rasterized=len(columns[along]) > 10 * _MANY,
    )


def _marks(
    ax: Any, x: np.ndarray, y: np.ndarray, colour: str, label: str = "", least: float = 2
) -> None:
    size = max(5.5 if len(x) < 50 else 3.5 if len(x) < 300 else 2, least)
    ax.plot(x, y, "o", c=colour, ms=size, mew=0, label=label, zorder=3, rasterized=len(x) > _MANY)


def _scaled_residuals(columns: Columns, unit: str) -> tuple[np.ndarray, str]:
    if "sigma" in columns:
        return columns["residual"] / columns["sigma"], "(simulated - measured) / sigma"
    return columns["residual"], with_unit("simulated - measured", unit)


def _residuals(ax: Any, x: np.ndarray, residuals: np.ndarray, label: str) -> None:
    ax.axhline(0, c="black", lw=0.8)
    _marks(ax, x, residuals, BLUE)
    ax.set_xlabel(label)


def _residual_map(ax: Any, columns: Columns, values: np.ndarray, axes: list[str]) -> None:
    reach, many = abs(values).max() or 1.0, len(values) > _MANY
    marks = ax.scatter(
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
    ax.figure.colorbar(marks)


def entries(name: str, values: np.ndarray, errors: np.ndarray, start: np.ndarray) -> Figure:
    """An array of numbers that is too long for a table. An error that is not known is NaN."""
    figure, (ax,) = panels(1, 1, 2.4)
    index, many = np.arange(values.size), values.size > _MANY
    ax.plot(index, start.ravel(), "_", c=GREY, ms=9, label="start", rasterized=many)
    ax.errorbar(
        index, values.ravel(), errors.ravel(), fmt="o", c=BLUE, label="value", rasterized=many
    )
    ax.set(title=name, xlabel="entry")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    figure.legend(loc="outside right upper")
    return figure


def curve(
    places: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    start: np.ndarray,
    *,
    along: str,
    quantity: str,
) -> Figure:
    """A curve or a history against its knots, with a band. An error that is not known is NaN."""
    figure, (ax,) = panels(1, 1, 3.2)
    ax.locator_params(axis="x", nbins=9)
    ax.plot(places, start, "--", c=GREY, lw=1, label="start")
    ax.plot(places, values, "o-" if len(places) <= 60 else "-", c=BLUE, label="fitted", zorder=3)
    ax.set(xlabel=along, ylabel=quantity)
    if (known := np.isfinite(errors)).any():
        ends = values - 2 * errors, values + 2 * errors
        ax.fill_between(places, *ends, color=BLUE, alpha=0.2, lw=0, label="± 2 standard errors")
        is_alone = known & ~np.append(known[1:], False) & ~np.append(False, known[:-1])
        ax.vlines(places[is_alone], ends[0][is_alone], ends[1][is_alone], BLUE, alpha=0.2, lw=6)
        # A knot that is hardly determined must not flatten the whole curve.
        if (is_loose := hardly_determined(errors)).any():
            firm = np.array([*ends, start])[:, known & ~is_loose]
            ax.set_ylim(firm.min() - 0.3 * np.ptp(firm), firm.max() + 0.3 * np.ptp(firm))
        if not known.all():
            hollow = {"c": "white", "mec": ORANGE, "mew": 1.5, "ms": 7, "zorder": 4}
            ax.plot(places[~known], values[~known], "o", **hollow, label="no error bar")
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def regularisation(entry: Mapping[str, Any]) -> Figure:
    """The L-curve, and the misfit against the weight, with the chosen point marked."""
    curve = {name: np.array(values, dtype=float) for name, values in entry["curve"].items()}
    chosen = np.argmin(abs(curve["weight"] - entry["weight"]))
    figure, axes = panels(2, 2, 3.2)
    for ax, (x, y) in zip(axes, [("misfit", "regulariser"), ("weight", "misfit")], strict=True):
        ax.plot(curve[x], curve[y], "o-", c=BLUE)
        ax.plot(curve[x][chosen], curve[y][chosen], "o", c=ORANGE, ms=9, label="chosen")
        ax.set(xlabel=x, ylabel=y)
        for axis, values in ((ax.xaxis, curve[x]), (ax.yaxis, curve[y])):
            if 0 < 10 * values.min() < values.max():
                logarithmic(axis)
    axes[0].legend()
    return figure


def spectrum(eigenvalues: Sequence[float]) -> Figure:
    figure, (ax,) = panels(1, 2, 2.8)
    ax.axhline(1, c=GREY, lw=0.8)
    ax.plot(range(1, len(eigenvalues) + 1), eigenvalues, "o", c=BLUE, ms=3)
    ax.set(xlabel="pattern", title="What the data know over what the prior knows")
    logarithmic(ax.yaxis)
    return figure


def correlations(labels: Sequence[str], matrix: np.ndarray) -> Figure:
    """However many entries there are, the picture takes less than half of the page's width."""
    labels = [shortened(label) for label in labels]
    side = min(1.5 + 0.45 * len(labels), 3.8)
    figure = Figure(figsize=(side + 0.9, side))
    ax = figure.add_subplot()
    drawn = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none")
    figure.colorbar(drawn, shrink=0.8, ticks=[-1, 0, 1])
    ticks = range(0, len(labels), -(-len(labels) // 12))
    is_upright = max(map(len, labels)) * len(ticks) > 30
    ax.set_xticks(ticks, [labels[i] for i in ticks], rotation=90 * is_upright)
    ax.set_yticks(ticks, [labels[i] for i in ticks])
    for (row, column), value in np.ndenumerate(matrix) if len(labels) <= MOST_LABELLED else ():
        colour, size = "white" if abs(value) > 0.6 else "black", 9 if len(labels) < 6 else 7.5
        digits = 3 if 0.99 < abs(value) < 1 and len(labels) < 6 else 2
        ax.text(column, row, f"{value:.{digits}f}", ha="center", va="center", c=colour, size=size)
    return figure
