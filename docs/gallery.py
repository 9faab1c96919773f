"""Runs the scripts in problems/, and writes docs/gallery.md with a picture of each result.

    ./run python -m docs.gallery [FOLDER]

The results are kept in FOLDER, by default build/gallery, and a script whose result is there is not
run again. What a picture shows follows from what the result holds, so a new script needs no code
here. Its sentence is the first of its docstring.
"""

import ast
import runpy
import sys
from itertools import groupby
from pathlib import Path

import invopt
from docs.examples import ROOT, save_picture, scratch_folder

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem
from matplotlib.ticker import MaxNLocator

PAGE = ROOT / "docs" / "gallery.md"
PICTURES = ROOT / "docs" / "pictures"
FOLDERS = {
    "laboratory": "Laboratory tests",
    "heat": "Heat conduction",
    "dynamics": "Structural dynamics",
    "plasticity": "Plasticity",
    "coupled": "Coupled fields",
    "shape": "Shapes",
    "design": "Design",
    "parameterizations": "Ways to describe the unknowns",
    "objectives": "Misfits and regularisers",
    "experiments": "Several experiments",
    "tangents": "Tangent matrices",
}
INSULATION = ROOT.parent / "shared" / "reference" / "insulation"
BOARD, COPPER = (INSULATION / f"Black-{name}_q50_Temp.csv" for name in ("Insulation", "Copper"))
MEASURED = {
    "insulation_board": {"data": BOARD},
    "insulation_table": {"data": BOARD},
    "insulation_and_copper": {"board": BOARD, "copper": COPPER},
}
CREDIT = (
    "The picture is of measurements by I. T. Leventon and K. De Lannoye (NIST, 2023, "
    "doi:10.18434/mds2-2940), which are not part of invopt: get them from MaCFP/matl-db."
)
INTRODUCTION = """\
# A gallery of inverse problems

Each script in `problems/` is a short lesson, and a starting point for a problem of your own.
Run one with

```sh
./run invopt solve problems/heat/point_sources.py --out results
```

and open `results/report.html`. Each picture below shows that script's result. Dots are readings or
the places of sensors, and lines and colours come from the fitted model. The readings are simulated
unless the text says otherwise.

<!-- Written by `./run python -m docs.gallery`, from the scripts' docstrings and results. -->
"""
THUMBNAIL = {"figure.figsize": (3, 1.9), "font.size": 7.5, "axes.titlesize": 8.5}
THUMBNAIL_COLOURS = 32  # keeps a picture under about 10 kB
MOST_DOTS = 25  # in one history; more would hide the line
MOST_SENSORS = 200  # more would hide the field


def scripts() -> list[Path]:
    order = list(FOLDERS)
    return sorted(ROOT.glob("problems/*/*.py"), key=lambda s: (order.index(s.parent.name), s.name))


def thumbnail(script: Path) -> Path:
    return PICTURES / "gallery" / f"{script.parent.name}_{script.stem}.png"


def page() -> str:
    lines = [INTRODUCTION]
    for folder, members in groupby(scripts(), lambda script: script.parent.name):
        lines += [f"## {FOLDERS[folder]}", "", "| Result | Script |", "|---|---|"]
        for script in members:
            docstring = ast.get_docstring(ast.parse(script.read_text(encoding="utf-8")))
            sentence = " ".join(docstring.partition("\n\n")[0].split())
            sentence += f" {CREDIT}" if script.stem in MEASURED else ""
            picture = thumbnail(script).relative_to(PAGE.parent)
            link = f"[{script.name}](../{script.relative_to(ROOT)})"
            lines.append(f"| ![The result of {script.name}]({picture}) | {link}: {sentence} |")
        lines.append("")
    return "\n".join(lines)


def result_of(script: Path, kept: Path):
    folder = kept / thumbnail(script).stem
    if not folder.exists():
        sys.path.append(str(script.parent))  # a script may import its neighbours
        files = {name: str(path) for name, path in MEASURED.get(script.stem, {}).items()}
        problem = runpy.run_path(str(script))["build"](**files)
        invopt.save_result(folder, problem, problem.solve())
    return invopt.load_result(folder)


def draw(ax, result) -> None:
    """The most telling of what a result holds: a fitted field or curve, or else the fit itself."""
    fields = {n: f for n, f in result.parameters.items() if isinstance(f, fem.Function)}
    is_plane = result.mesh is not None and result.mesh.topology.dim == 2
    histories = [table for table in result.comparisons if "time" in table]
    if fields:
        draw_field(ax, result, *next(iter(fields.items())))
    elif result.knots:
        draw_curve(ax, result, *next(iter(result.knots.items())))
    elif is_plane and result.states and shows_more_as_a_field(result):
        draw_field(ax, result, *next(iter(result.states.items())))
    elif histories:
        draw_histories(ax, result)
    elif len(result.comparisons) == 1 and len(sensors(result)) > 2:
        draw_profile(ax, result)
    else:
        draw_changes(ax, result)


def shows_more_as_a_field(result) -> bool:
    """Not if the sensors give a few histories, or lie on a line through a body of fixed shape."""
    places = sensors(result)
    if not len(places) or result.record.get("shape"):
        return True
    if any("time" in table for table in result.comparisons):
        return len(places) > MOST_DOTS
    return len(places) < 3 or np.ptp(places[:, 1]) > 0


def sensors(result) -> np.ndarray:
    tables = [table for table in result.comparisons if "x" in table]
    places = [np.c_[table["x"], table.get("y", 0 * table["x"])] for table in tables]
    return np.unique(np.vstack([np.empty((0, 2)), *places]), axis=0)


def draw_field(ax, result, name: str, field: fem.Function) -> None:
    if field.function_space.ufl_element().is_mixed:
        field = field.sub(0).collapse()
    mesh = field.function_space.mesh
    # Each triangle gets corners of its own, so that a field may jump between cells.
    halves = [0, 1, 3, 0, 3, 2] if mesh.basix_cell().name == "quadrilateral" else [0, 1, 2]
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:, halves]]
    cells = np.arange(len(corners), dtype=np.int32).repeat(len(halves))
    points = corners.reshape(-1, 3)
    values = field.eval(points, cells)
    values = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    bands = ax.tricontourf(*points.T[:2], np.arange(len(points)).reshape(-1, 3), values, 12)
    if 0 < len(places := sensors(result)) <= MOST_SENSORS:
        size = 4 if len(places) < 30 else 1.5
        ax.plot(*places.T, "o", color="white", mec="black", mew=size / 8, ms=size, clip_on=False)
    ax.set(aspect="equal", title=name)
    ax.set_axis_off()
    is_wide = np.ptp(corners[..., 0]) > 2.5 * np.ptp(corners[..., 1])
    side = "bottom" if is_wide else "right"
    plt.colorbar(bands, ax=ax, location=side, shrink=0.8, ticks=MaxNLocator(4))


def draw_curve(ax, result, name: str, knots) -> None:
    ax.plot(knots.values, result.start[name], "--", color="grey")
    ax.plot(knots.values, result.parameters[name])
    ax.set(xlabel=knots.label, title=f"{name}: first guess (dashed) and fit")


def draw_histories(ax, result) -> None:
    entries = result.record["comparisons"]
    for entry, table in zip(entries, result.comparisons, strict=True):
        if entry["unit"] != entries[0]["unit"] or (len(ax.lines) and not entry["unit"]):
            break  # it may be another quantity than the first
        keys = [table[key] for key in ("x", "y", "component") if key in table]
        channels = np.unique(np.c_[*keys, 0 * table["time"]], axis=0, return_inverse=True)[1]
        for channel in range(min(channels.max() + 1, 3)):
            time, measured, fitted = (
                table[key][channels == channel] for key in ("time", "measured", "simulated")
            )
            (line,) = ax.plot(time, fitted, linewidth=1)
            some = slice(None, None, 1 + len(time) // MOST_DOTS)
            ax.plot(time[some], measured[some], ".", color=line.get_color(), markersize=4)
    ax.set(xlabel="time or load step", title=label(entries[0]))


def draw_profile(ax, result) -> None:
    (table,), (entry,) = result.comparisons, result.record["comparisons"]
    rows = table.get("component", 0 * table["x"]) == 0
    order = np.argsort(table["x"][rows])
    x, measured, fitted = (table[key][rows][order] for key in ("x", "measured", "simulated"))
    ax.plot(x, fitted, "-", x, measured, "k.")
    ax.set(xlabel="x", title=label(entry))


def draw_changes(ax, result) -> None:
    start = 0
    for name, values in result.parameters.items():
        changes = 100 * (np.ravel(values) / np.ravel(result.start[name]) - 1)
        ax.bar(start + np.arange(len(changes)), changes, label=name)
        start += len(changes)
    ax.axhline(0, color="black", linewidth=0.5)
    ax.set(xticks=[], title="change from the first guess [%]")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def label(entry: dict) -> str:
    return f"{entry['name']} [{entry['unit']}]" if entry["unit"] else entry["name"]


def draw_board(result) -> None:
    """The README's picture."""
    (table,) = result.comparisons
    _, (left, right) = plt.subplots(1, 2, figsize=(8.5, 2.9), width_ratios=(3, 2))
    for depth in np.unique(table["x"]):
        rows = table["x"] == depth
        time, measured, fitted = (table[key][rows] for key in ("time", "measured", "simulated"))
        (line,) = left.plot(time, fitted, label=f"{1000 * depth:.1f} mm deep")
        left.plot(time[::30], measured[::30], "o", color=line.get_color(), ms=4, mfc="white")
    left.set(xlabel="time [s]", ylabel="temperature [K]", title="Measured (dots) and fitted")
    left.legend()
    T, (k, a) = np.linspace(290, 1100), (result.parameters[name] for name in "ka")
    right.plot(T, k * np.exp(a * (T - 533.15) / 1000), color="black", label="found")
    right.plot([533.15, 811.15, 1089.15], [0.0576, 0.085, 0.125], "s", c="C3", label="the maker's")
    right.set(xlabel="temperature [K]", ylabel="k [W/(m K)]", title="Conductivity", ylim=(0, None))
    right.legend(loc="lower right")
    save_picture(plt.gcf(), PICTURES / "insulation_board.png")


def main(kept: Path) -> None:
    with scratch_folder():
        for script in scripts():
            if script.stem in MEASURED and not INSULATION.exists():
                continue  # its picture stays as it is
            result = result_of(script, kept)
            with plt.rc_context(THUMBNAIL):
                figure, ax = plt.subplots(layout="compressed")
                draw(ax, result)
                save_picture(figure, thumbnail(script), dpi=130, colours=THUMBNAIL_COLOURS)
            if script.stem == "insulation_board":
                draw_board(result)
            plt.close("all")
    PAGE.write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else ROOT / "build" / "gallery").resolve())
