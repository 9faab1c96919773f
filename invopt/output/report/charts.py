"""Charts of the convergence, of parameters that are arrays or curves, and of their uncertainty."""

from collections.abc import Sequence

from invopt.optimize.result import Iteration
from invopt.output.files import Record
from invopt.output.report.figures import (
    BLUE,
    GREY,
    MANY_POINTS,
    ORANGE,
    logarithmic,
    panels,
    shortened,
)
from invopt.uncertainty.identifiability import hardly_determined

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

MOST_LABELLED = 8  # rows of a correlation matrix that has its numbers written in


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


def entries(name: str, values: np.ndarray, errors: np.ndarray, start: np.ndarray) -> Figure:
    """An array of numbers that is too long for a table. An error that is not known is NaN."""
    figure, (ax,) = panels(1, 1, 2.4)
    index, many = np.arange(values.size), values.size > MANY_POINTS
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


def regularisation(entry: Record) -> Figure:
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
    """The Laplace approximation's eigenvalues. Above 1, the data outweigh the prior."""
    figure, (ax,) = panels(1, 2, 2.8)
    ax.axhline(1, c=GREY, lw=0.8)
    ax.plot(range(1, len(eigenvalues) + 1), eigenvalues, "o", c=BLUE, ms=3)
    ax.set(xlabel="pattern", title="What the data know over what the prior knows")
    logarithmic(ax.yaxis)
    return figure


def correlations(labels: Sequence[str], matrix: np.ndarray) -> Figure:
    """The correlation matrix in colour, never wider than half of the page."""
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
