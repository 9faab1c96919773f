"""Charts of the convergence, the fit and the correlations."""

from collections.abc import Mapping, Sequence
from typing import Any

from invopt.optimize.result import Iteration
from invopt.output.report.figures import BLUE, GREY, ORANGE, logarithmic, panels, with_unit

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

type Columns = Mapping[str, np.ndarray]

MOST_HISTORIES = 8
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
        ax.set(title=title, xlabel="iteration")
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    return figure


def fit(entry: Mapping[str, Any], columns: Columns) -> tuple[Figure, str]:
    """Measured against simulated values in the way that suits them, and a caption."""
    quantity = with_unit(entry["name"], entry["unit"])
    if "abscissa" in columns:
        return _histories(columns, "abscissa", with_unit(**entry["abscissa"]), quantity)
    if "time" in columns and len(np.unique(columns["time"])) > 2:
        return _histories(columns, "time", "time", quantity)
    spread = [axis for axis in "xyz" if axis in columns and np.ptp(columns[axis]) > 0]
    figure, (left, right) = panels(2, 2, 3.6)
    if len(spread) == 1 and "component" not in columns:
        order = np.argsort(columns[spread[0]], kind="stable")
        _curve(left, {name: values[order] for name, values in columns.items()}, spread[0], "x")
        left.set(xlabel=spread[0], ylabel=quantity)
        left.legend()
        _residuals(right, columns, spread[0], spread[0])
        return figure, ""
    ends = [columns["measured"].min(), columns["measured"].max()]
    left.plot(ends, ends, c=GREY, lw=0.8)
    _marks(left, columns["measured"], columns["simulated"], BLUE)
    left.set(xlabel="measured", ylabel="simulated", title=quantity)
    if len(spread) == 2 and "component" not in columns:
        _residual_map(right, columns, spread)
    else:
        _residuals(right, columns, "measured", "measured")
    return figure, ""


def _histories(columns: Columns, along: str, label: str, quantity: str) -> tuple[Figure, str]:
    """A panel for each sensor. Of many sensors, those that fit worst."""
    keys = [key for key in ("x", "y", "z", "component") if np.ptp(columns.get(key, 0)) > 0]
    places = np.column_stack([np.zeros(len(columns[along])), *(columns[key] for key in keys)])
    sensors, sensor_of = np.unique(places, axis=0, return_inverse=True)
    errors = np.bincount(sensor_of, columns["residual"] ** 2) / np.bincount(sensor_of)
    shown = np.sort(np.argsort(-errors)[:MOST_HISTORIES])
    across = 2 if len(shown) in (1, 3) else 3
    figure, axes = panels(len(shown) + 1, across, 3.6 if len(shown) == 1 else 2.5)
    for ax, sensor in zip(axes, shown, strict=False):
        rows = np.flatnonzero(sensor_of == sensor)
        if "time" in columns:  # a loop of stress and strain is drawn in the order of the test
            rows = rows[np.argsort(columns["time"][rows], kind="stable")]
        _curve(ax, {name: values[rows] for name, values in columns.items()}, along, "-")
        ax.set_xlabel(label)
        if len(sensors) > 1:
            pairs = zip(keys, sensors[sensor, 1:], strict=True)
            ax.set_title(", ".join(f"{key} = {value:.4g}" for key, value in pairs))
    figure.supylabel(quantity, fontsize=10)
    figure.legend(handles=list(axes[0].lines), loc="outside upper center", ncols=2)
    _residuals(axes[-1], columns, along, label)
    hidden = len(sensors) > len(shown)
    return figure, f"The {len(shown)} of {len(sensors)} histories that fit worst." * hidden


def _curve(ax: Any, columns: Columns, along: str, style: str) -> None:
    _marks(ax, columns[along], columns["measured"], ORANGE, "measured")
    many = len(columns[along]) > _MANY
    ax.plot(
        columns[along],
        columns["simulated"],
        style,
        c=BLUE,
        lw=1.3,
        ms=7,
        label="simulated",
        rasterized=many,
    )


def _marks(ax: Any, x: np.ndarray, y: np.ndarray, colour: str, label: str = "") -> None:
    size = 5 if len(x) < 50 else 3 if len(x) < 300 else 2
    ax.plot(x, y, "o", c=colour, ms=size, mew=0, label=label, zorder=3, rasterized=len(x) > _MANY)


def _scaled_residuals(columns: Columns) -> tuple[np.ndarray, str]:
    if "sigma" in columns:
        return columns["residual"] / columns["sigma"], "(simulated - measured) / sigma"
    return columns["residual"], "simulated - measured"


def _residuals(ax: Any, columns: Columns, along: str, label: str) -> None:
    values, title = _scaled_residuals(columns)
    ax.axhline(0, c=GREY, lw=0.8)
    _marks(ax, columns[along], values, GREY)
    ax.set(xlabel=label, title=title)


def _residual_map(ax: Any, columns: Columns, axes: list[str]) -> None:
    values, title = _scaled_residuals(columns)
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
    ax.set(xlabel=axes[0], ylabel=axes[1], title=title)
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
    side = min(1.6 + 0.5 * len(labels), 8.0)
    figure = Figure(figsize=(side + 1.0, side))
    ax = figure.add_subplot()
    figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none"))
    ticks = range(0, len(labels), -(-len(labels) // 50))
    ax.set_xticks(ticks, [labels[i] for i in ticks], rotation=90 * (max(map(len, labels)) > 4))
    ax.set_yticks(ticks, [labels[i] for i in ticks])
    for (row, column), value in np.ndenumerate(matrix) if len(labels) <= 12 else ():
        colour = "white" if abs(value) > 0.6 else "black"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", c=colour, size=9)
    return figure
