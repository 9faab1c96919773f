"""What a report says first, how it shows curves and bodies, and that it loads in a browser."""

import base64
import csv
import json
import os
import re
import shutil
import subprocess
from html import unescape
from pathlib import Path
from xml.etree import ElementTree

import invopt
from invopt.output.report import charts, fits, markup, meshes, pictures, write_report
from invopt.output.report.figures import PALETTE, WIDTH, as_uri, styled
from invopt.output.report.surfaces import Surface

import numpy as np
import pytest
import ufl
from dolfinx import fem
from matplotlib.colors import to_rgb

FORMAT_1 = Path(__file__).parent / "format_1"
X = np.linspace(0.025, 1, 40)
KNOTS, TABLE = np.array([0.0, 0.5, 1.0, 2.0]), [3.0, 5.0, 4.0, 1.0]


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(markup, "as_uri", lambda figure: "")


def text_of(html):
    body = html.partition("<main>")[2]
    return [unescape(part) for part in re.split(r"<[^>]*>", body) if part.strip()]


def report_of(folder):
    return text_of((folder / "report.html").read_text(encoding="utf-8"))


def curve_problem(error=0.0, weight=0.0):
    """u = q(x), with q a table whose last knot lies beyond the rod."""
    rod = invopt.interval(1.0, 40)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    u, q = fem.Function(V, name="u"), invopt.Parameter("q", rod.mesh, [1.0] * 4, unit="W")
    curve = invopt.piecewise_linear(ufl.SpatialCoordinate(rod.mesh)[0], KNOTS, q)
    model = invopt.Steady((u - curve) * ufl.TestFunction(V) * rod.dx, u)
    values = np.interp(X, KNOTS, TABLE) + np.random.default_rng(0).normal(0, 0.01, 40)
    names = [f"<b>S{i}" for i in range(40)]
    data = invopt.Measurements(X, values + error * np.sin(15 * X), sigma=0.01, names=names)
    misfit = invopt.PointMisfit(u, data)
    return invopt.Problem(
        model, misfit + weight * invopt.smoothness(curve) if weight else misfit, [q]
    )


@pytest.mark.ranks(2)
@pytest.mark.usefixtures("no_pictures")
def test_a_curve_is_printed_and_saved_against_its_knots_with_errors(folder):
    problem = curve_problem()
    result = problem.solve()
    invopt.save_result(folder, problem, result)
    basis = np.column_stack([np.interp(X, KNOTS, unit) for unit in np.eye(4)[:3]])
    errors = 0.01 * np.linalg.inv(basis.T @ basis).diagonal() ** 0.5

    lines = [line.split() for line in str(result).splitlines()]
    assert ["position", "q", "[W]", "Start", "Standard", "error"] in lines
    assert ["0.5", f"{result.parameters['q'][1]:.8g}", "1", f"{errors[1]:.3g}"] in lines
    assert "q is undetermined at position 2: the run never reaches that knot" in str(result)
    assert str(invopt.load_result(folder)) == str(result)
    with (folder / "fields/q.csv").open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header == ["position", "q [W]", "standard error of q [W]", "start of q [W]"]
    assert [float(row[0]) for row in rows] == KNOTS.tolist()
    assert [float(row[2]) for row in rows[:3]] == pytest.approx(errors)
    assert rows[3][2] == ""
    text = report_of(folder)
    assert text[1].startswith("The model explains the data")
    assert text[text.index("Warnings") + 1].startswith("q is undetermined at position 2")
    assert text.index("Warnings") < text.index("Parameters") < text.index("q against position")


def test_the_band_is_two_errors_wide_and_a_loose_knot_does_not_flatten_the_curve():
    values, errors = np.array([3.0, 5, 4, 900]), np.array([0.1, 0.2, 0.1, 2000])
    figure = charts.curve(KNOTS, values, errors, np.ones(4), along="T [K]", quantity="k")
    (ax,) = figure.axes
    band = ax.collections[0].get_paths()[0].vertices
    assert sorted(set(band[band[:, 0] == 0.5, 1])) == pytest.approx([4.6, 5.4])
    assert 5.4 < ax.get_ylim()[1] < 10
    assert ax.get_xlabel() == "T [K]"


@pytest.mark.usefixtures("no_pictures")
def test_the_start_is_the_users_and_the_terms_have_names_after_a_search(folder):
    problem = curve_problem(weight=1.0)
    choice = invopt.choose_regularisation(problem)
    assert choice.factor != 1
    assert choice.result.start["q"].tolist() == [1.0] * 4
    invopt.save_result(folder, problem, choice.result)
    problem.parameters[0].value = 1.0
    assert f"(from {problem.value():.8g})" in str(invopt.load_result(folder))
    text = report_of(folder)
    assert float(text[text.index("At the start") + 1]) == pytest.approx(problem.value())
    assert {"misfit of value", "smoothness of q"} <= set(text)


@pytest.mark.usefixtures("no_pictures")
def test_a_result_that_was_saved_without_a_verdict_gets_one(folder):
    problem = curve_problem(error=0.3)
    result = problem.solve()
    invopt.save_result(folder, problem, result)
    record = json.loads((folder / "result.json").read_text())
    known = json.loads((FORMAT_1 / "result.json").read_text())
    (folder / "result.json").write_text(json.dumps({k: record[k] for k in known if k in record}))
    assert invopt.load_result(folder).verdict.headline == result.verdict.headline
    assert "the residuals are not noise" in text_of(write_report(folder).read_text("utf-8"))[1]


@pytest.mark.usefixtures("no_pictures")
def test_readings_that_were_left_out_are_a_warning_and_other_notices_are_not(folder):
    rows = [f"{x},{'' if i == 3 else 2 + 0.01 * (-1) ** i}" for i, x in enumerate(X)]
    (folder / "log.csv").write_text("\n".join(["time,TC1", *rows]))
    data = invopt.read_measurements(folder / "log.csv", sensors={"TC1": (0.5,)})
    q = invopt.Parameter("q", invopt.interval(1.0, 2).mesh, 1.0)
    data.times = None
    problem = invopt.Problem(None, invopt.PointMisfit(q, data), [q])
    invopt.save_result(folder / "out", problem, problem.solve())
    text = report_of(folder / "out")
    assert text[text.index("Warnings") + 1].startswith("Left out")
    assert text.index("Delimiter: commas.") > text.index("Details")


def test_histories_have_names_and_units_and_the_line_lies_over_the_dots():
    time, sensor = np.repeat(np.arange(5.0), 2), np.tile([0.0, 1.0], 5)
    columns = {"time": time, "x": sensor, "sensor": sensor, "measured": time, "simulated": time}
    entry = {"name": "T", "unit": "K", "time_unit": "s", "sensors": ["TC1", "TC2"]}
    first, second, last = fits.fit(entry, columns | {"residual": 0 * time})[0].axes
    assert (first.get_title(), second.get_title()) == ("TC1", "TC2")
    assert (first.get_xlabel(), first.get_ylabel()) == ("time [s]", "T [K]")
    assert last.get_title().endswith("[K]")
    order = {line.get_label(): line.get_zorder() for line in first.lines}
    assert order["simulated"] > order["measured"]


def test_close_sensors_keep_their_names_apart_and_as_text():
    names = ["传感器 <1>", "$x^{$ & more", "third\1"]
    places = np.array([[0.1, 0, 0], [0.11, 0, 0], [0.12, 0, 0]])
    with styled():
        figure = meshes.layout(invopt.interval(1.0, 4).mesh, {}, places, names)
        svg = ElementTree.fromstring(base64.b64decode(as_uri(figure).partition(",")[2]))
    shown = {text.text.strip() for text in svg.iterfind(".//{*}text")}
    assert {*names[:2], "third"} <= shown
    heights = [label.xyann[1] for label in figure.axes[0].texts]
    assert (np.diff(heights) < -8).all()  # the font's size


def test_a_large_correlation_matrix_stays_small():
    figure = charts.correlations([f"q[{i}]" for i in range(200)], np.eye(200))
    assert figure.get_figwidth() < WIDTH / 2


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_the_surface_of_a_box_has_its_area_and_its_edges(cell):
    surface = Surface(invopt.box((3, 2, 1), (3, 2, 2), cell=cell).mesh)
    a, b, c, d = surface.corners.transpose(1, 0, 2)
    assert np.linalg.norm(np.cross(c - a, d - b), axis=1).sum() / 2 == pytest.approx(22)
    assert np.linalg.norm(np.diff(surface.edges, axis=1), axis=2).sum() == pytest.approx(24)


def test_a_slender_solid_is_drawn_deformed_and_not_in_slivers():
    mesh = invopt.box((1, 0.05, 0.05), (4, 1, 1)).mesh
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (3,))))
    u.interpolate(lambda x: [0 * x[0], 1e-4 * x[0], 0 * x[0]])
    straight, bent = (pictures.field("u", u, deforms=deforms).axes[0] for deforms in (False, True))
    assert "magnified 1,000 times" in bent.get_title()
    tips = [
        np.vstack([p.vertices for p in ax.collections[0].get_paths()]) for ax in (straight, bent)
    ]
    lowest = [points[:, 1].min() for points in tips]
    assert lowest[1] - lowest[0] == pytest.approx(0.1, rel=0.15)  # seen from a little above
    assert pictures.slices("u", u) is None


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_named_boundary_of_a_solid_takes_its_colour(cell):
    mesh = invopt.box((1, 1, 1), 2, cell=cell).mesh
    faces = Surface(mesh).corners
    right = faces[(faces[..., 0] == 1).all(axis=1), : 3 if cell == "tetrahedron" else 4]
    figure = meshes.layout(mesh, {"loaded": right}, np.array([[0.5, 1, 0.5]]), ["A"])
    assert [text.get_text() for text in figure.legends[0].texts] == ["loaded", "sensors"]
    hue = 0.75 * np.array(to_rgb(PALETTE[0])) + 0.25
    for ax, expected in zip(figure.axes, (len(right), 0), strict=True):
        colours = ax.collections[0].get_facecolor()
        assert np.isclose(colours[:, 0] / colours[:, 2], hue[0] / hue[2]).sum() == expected


@pytest.mark.ranks(2)
def test_named_boundaries_are_saved_and_drawn(folder, comm, monkeypatch):
    drawn = []
    monkeypatch.setattr(markup, "as_uri", lambda figure: "")
    monkeypatch.setattr(meshes, "layout", lambda mesh, boundaries, *_: drawn.append(boundaries))
    plate = invopt.rectangle((2, 1), 4).with_boundaries({"<hot>": lambda x: x[0] < 1e-9})
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    u, q = fem.Function(V), invopt.Parameter("q", plate.mesh, 1.0)
    model = invopt.Steady((u - q) * ufl.TestFunction(V) * plate.dx, u)
    misfit = invopt.PointMisfit(u, invopt.Measurements([(1, 0.5)], [2.0]))
    problem = invopt.Problem(model, misfit, [q])
    invopt.save_result(folder, problem, problem.solve())
    if comm.rank == 0:
        (boundaries,) = drawn
        assert list(boundaries) == plate.boundaries
        assert (boundaries["top"][..., 1] == 1).all()
        lengths = {name: abs(np.diff(ends, axis=1)).sum() for name, ends in boundaries.items()}
        assert lengths == pytest.approx({"left": 1, "right": 1, "bottom": 2, "top": 2, "<hot>": 1})


# A page of ours around the report, whose own policy allows no script. It lists the images' widths.
_FRAME = """<iframe src="report.html" width="1000" height="800" onload="
    const page = this.contentDocument, sizes = [...page.images].map(i => i.naturalWidth);
    document.body.textContent = JSON.stringify({
        text: page.body.innerText, sizes, width: page.documentElement.scrollWidth,
        colour: this.contentWindow.getComputedStyle(page.querySelector('.verdict')).borderLeftColor,
    });"></iframe>"""


def in_chromium(folder):
    (folder / "frame.html").write_text(f"<!doctype html><meta charset=utf-8><body>{_FRAME}")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--allow-file-access-from-files", f"--user-data-dir={folder / 'profile'}", "--dump-dom"),
        *["--no-sandbox"] * (os.geteuid() == 0),  # it does not start as root otherwise
    ]
    command = [shutil.which("chromium"), *flags, (folder / "frame.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))


@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no chromium on the PATH")
def test_the_report_loads_in_chromium(folder):
    problem = curve_problem(error=0.3)
    invopt.save_result(folder, problem, problem.solve())
    page = in_chromium(folder)
    assert page["text"].split("\n")[1].startswith("The model does not explain the data")
    assert page["colour"] == "rgb(194, 59, 46)"
    assert "cannot be drawn" not in page["text"]
    assert len(page["sizes"]) == (folder / "report.html").read_text("utf-8").count("<img") >= 5
    assert min(page["sizes"]) > 0  # an image that is not decoded has no width
    assert page["width"] <= 1000
