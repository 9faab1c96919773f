"""The report's section on the draws of a sampler."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from pathlib import Path

from invopt.output.files import Record
from invopt.output.report.figures import BLUE, PALETTE, panels, shortened, with_unit
from invopt.output.report.markup import Markup, image, table, tag
from invopt.output.report.summary import explanations
from invopt.output.tables import read_samples

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

_MOST_TRACES, _MOST_PAIRS, _MOST_DOTS = 6, 6, 4000


def draws(folder: Path, record: Record) -> Iterator[Markup]:
    if not (entry := record.get("sampling")):
        return
    samples = read_samples(folder, entry, MPI.COMM_SELF, dict)
    header, *rows = samples.table()
    yield tag("p", samples.headline)
    yield table(header, rows)
    yield from explanations(entry, record)
    series, sizes, units = {}, {}, record.get("units") or {}
    for name, values in samples.draws.items():
        for at in np.ndindex(values.shape[2:]):
            label = shortened(with_unit(f"{name}{list(at) or ''}", units.get(name, "")))
            if np.ptp(values[:, :, *at]):
                series[label] = values[:, :, *at]
                sizes[label] = np.asarray(samples.effective_sizes[name])[at]
    if len(series) > _MOST_TRACES:
        yield tag("p", f"The {_MOST_TRACES} entries that mix worst. All are in {entry['file']}.")
        worst = sorted(sizes, key=sizes.__getitem__)[:_MOST_TRACES]
        series = {label: series[label] for label in worst}
    if series:
        yield image(_traces(series), "The distribution and the chains of each parameter")
    if len(series) > 1:
        yield image(_pairs(series), "Pairs of parameters")


def _traces(series: Mapping[str, np.ndarray]) -> Figure:
    figure, axes = panels(2 * len(series), 2, 1.9)
    for left, right, (label, chains) in zip(axes[::2], axes[1::2], series.items(), strict=True):
        left.hist(chains.ravel(), 50, color=BLUE, histtype="stepfilled", alpha=0.7)
        left.set(xlabel=label, yticks=[])
        for index, chain in enumerate(chains):
            right.plot(chain, c=PALETTE[index % len(PALETTE)], lw=0.4, alpha=0.7, rasterized=True)
        right.set(xlabel="draw", ylabel=label)
    return figure


def _pairs(series: Mapping[str, np.ndarray]) -> Figure:
    """Those that are most correlated."""
    dots = {label: v.ravel()[:: -(-v.size // _MOST_DOTS)] for label, v in series.items()}
    pairs = sorted(
        combinations(dots, 2), key=lambda p: -abs(np.corrcoef(dots[p[0]], dots[p[1]])[0, 1])
    )
    figure, axes = panels(min(len(pairs), _MOST_PAIRS), 3, 2.9)
    for ax, (first, second) in zip(axes, pairs, strict=False):
        ax.plot(dots[first], dots[second], "o", c=BLUE, ms=2, mew=0, alpha=0.4, rasterized=True)
        ax.set(xlabel=first, ylabel=second)
    return figure
