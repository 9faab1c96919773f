"""Results are written whole, read back, and shown with the user's text as text."""

import csv
import json
import shutil
from argparse import Namespace
from html.parser import HTMLParser
from pathlib import Path

import invopt
from invopt.cli.out import save
from invopt.output import files
from invopt.output.checkpoint import Checkpoint
from invopt.output.comparisons import Abscissa
from invopt.output.report import bodies, fits, markup, pictures, write_report
from invopt.output.report.figures import as_uri, styled
from invopt.output.sensitivities import Ranking, write_sensitivities

import numpy as np
import pytest
from dolfinx import fem
from mpi4py import MPI
from ufl import TestFunction as Test
from ufl import dx

FORMAT_1 = Path(__file__).parent / "format_1"
X = np.array([0.0, 0.25, 0.5, 0.75, 1.0])


def unfitted(name="q", comm=MPI.COMM_WORLD):
    """u = q + c[0] + c[1] is fitted to 3 + x, while regularisers hold c at (0.5, 1.5)."""
    rod = invopt.interval(1.0, 4, comm=comm)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    u, q = fem.Function(V, name="u"), invopt.Parameter(name, V, 1.0)
    c = invopt.Parameter(f"{name}c", rod.mesh, [0.0, 0.0], bounds=(None, 9))
    model = invopt.Steady((u - q - c[0] - c[1]) * Test(V) * rod.dx, u)
    misfit = invopt.PointMisfit(u, invopt.Measurements(X, 3 + X, sigma=0.5, name=name, unit=name))
    prior = ((c[0] - 0.5) ** 2 + (c[1] - 1.5) ** 2) * rod.dx
    return invopt.Problem(model, misfit + prior, [q, c])


def fitted(name="q", comm=MPI.COMM_WORLD):
    problem = unfitted(name, comm)
    return problem, problem.solve()


def assert_is_the_fit(saved):
    for function, constant in ((saved.parameters["q"], 1), (saved.states["u"], 3)):
        x = function.function_space.tabulate_dof_coordinates()[:, 0]
        assert function.x.array == pytest.approx(constant + x, rel=1e-6)
    assert saved.parameters["qc"] == pytest.approx([0.5, 1.5], rel=1e-6)
    assert saved.mesh.topology.index_map(1).size_global == 4
    assert saved.history[0].objective == pytest.approx(2 * np.sum((2 + X) ** 2) + 2.5)
    assert saved.history[-1].parameters["qc"] == pytest.approx([0.5, 1.5], rel=1e-6)
    assert saved.comparisons[0]["simulated"] == pytest.approx(3 + X, rel=1e-6)
    assert "5 values, 1 to 2" in str(saved)
    # The prior is (c - c0)^2, so each c has the variance 1/2, and q = u - c[0] - c[1].
    assert saved.standard_errors["q"].x.array == pytest.approx((0.25 + 1) ** 0.5)
    assert saved.uncertainty.labels[-2:] == ["qc[0]", "qc[1]"]
    assert saved.uncertainty.covariance[-1] == pytest.approx([-0.5] * 5 + [0, 0.5], abs=1e-9)


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("invopt.output.saving._try_report", lambda folder: None)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


@pytest.mark.ranks(2)
@pytest.mark.usefixtures("no_report")
def test_a_result_reads_back_and_starts_another_problem(folder):
    problem = unfitted()
    result = problem.solve(standard_errors=True)
    invopt.save_result(folder, problem, result)
    saved = invopt.load_result(folder)
    assert_is_the_fit(saved)
    assert (saved.objective, saved.counts) == (result.objective, result.counts)
    with pytest.raises(invopt.InputError, match="overwrite=True"):
        invopt.save_result(folder, problem, result)
    assert str(saved.uncertainty) == str(result.uncertainty)
    assert saved.verdict == result.verdict is not None
    problem.reduced.terms[0].measurements.values[0] += 1
    with pytest.raises(invopt.InputError, match="no longer hold"):
        invopt.save_result(folder, problem, result, overwrite=True)
    for parameter in problem.parameters:
        parameter.value = 0.0
    with pytest.raises(invopt.InputError, match="no longer hold"):
        invopt.save_result(folder, problem, result, overwrite=True)
    for slip in (problem, problem.parameters[0], saved.parameters):
        with pytest.raises(invopt.InputError, match="list of parameters"):
            saved.restore(slip)
    saved.restore(problem.parameters)
    assert all(np.array_equal(p.value, result.parameters[p.name]) for p in problem.parameters)
    finer = fem.functionspace(invopt.interval(1.0, 7).mesh, ("Lagrange", 2))
    expected = 1 + finer.tabulate_dof_coordinates()[:, 0]
    assert saved.field("q", finer).x.array == pytest.approx(expected, rel=1e-6)
    two_nodes = fem.functionspace(invopt.interval(1.0, 1).mesh, ("Lagrange", 1))
    with pytest.raises(invopt.InputError, match="Here it is a field"):
        saved.restore([invopt.Parameter("qc", two_nodes, 0.0)])


@pytest.mark.ranks(2)
def test_a_result_of_format_1_opens_whole():
    assert_is_the_fit(invopt.load_result(FORMAT_1))


@pytest.mark.ranks(2)
def test_a_checkpoint_of_format_1_is_resumed_and_its_sensitivities_are_written_again(folder, comm):
    if comm.rank == 0:
        shutil.copytree(FORMAT_1, folder, dirs_exist_ok=True)
    problem = unfitted()
    gradient = problem.gradient()
    write_sensitivities(folder, problem, gradient, Ranking(problem.parameters, gradient))
    old, new = (json.loads((at / "sensitivities.json").read_text()) for at in (FORMAT_1, folder))
    assert old.keys() <= new.keys()
    assert new["derivative"]["qc"] == pytest.approx(old["derivative"]["qc"])
    for name in (old[key]["q"]["file"] for key in ("derivative", "scaled")):
        assert np.load(folder / name) == pytest.approx(np.load(FORMAT_1 / name))
    assert len({(at / "sensitivities.csv").open("rb").readline() for at in (FORMAT_1, folder)}) == 1

    checkpoint = Checkpoint(folder, problem)
    checkpoint.resume()
    assert problem.parameters[1].value == pytest.approx([0.5, 1.5], rel=1e-6)
    assert checkpoint.history[0].objective == pytest.approx(2 * np.sum((2 + X) ** 2) + 2.5)


@pytest.mark.ranks(2)
@pytest.mark.usefixtures("no_report")
def test_experiments_that_share_a_function_each_save_their_own_state(folder):
    one = unfitted()
    u, q = one.model.states[0], one.parameters[0]
    c = invopt.Parameter("held", u.function_space.mesh, [1.0, 3.0])  # so no form is new
    other = invopt.Steady((u - q - c[0] - c[1]) * Test(u.function_space) * dx, u)
    misfit = invopt.PointMisfit(u, invopt.Measurements(X, 5 + X))
    problem = invopt.Experiments({"a": one, "b": invopt.Problem(other, misfit, [q])})
    invopt.save_result(folder, problem, problem.solve())
    states = invopt.load_result(folder).states
    x = states["a: u"].function_space.tabulate_dof_coordinates()[:, 0]
    assert states["a: u"].x.array == pytest.approx(3 + x, rel=1e-6)
    assert states["b: u"].x.array == pytest.approx(5 + x, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("result.json", lambda b: b.replace(b'"format": 1', b'"format": 2'), "Upgrade"),
        ("result.json", lambda b: b[:200], "damaged"),
        ("result.json", lambda b: b.replace(b'"element"', b'"other"'), "damaged"),
        ("result.json", lambda b: b.replace(b"fields/q.npy", b"../q.npy"), "outside"),
        ("fields/q.npy", lambda b: b[:-8], "cut short"),
        ("history.csv", lambda b: b + b"x", "history.csv"),
    ],
)
def test_a_damaged_result_is_refused(folder, name, change, message):
    copy = shutil.copytree(FORMAT_1, folder / "copy")
    (copy / name).write_bytes(change((copy / name).read_bytes()))
    with pytest.raises(invopt.InputError, match=message):
        invopt.load_result(copy)


def test_a_name_stays_text_everywhere(folder):
    name = '=../<script>alert("$\\x$")</script>,σ'  # noqa: RUF001
    invopt.save_result(folder / "out", *fitted(name))
    assert [path.name for path in folder.iterdir()] == ["out"]
    saved, shown = invopt.load_result(folder / "out"), Page(folder / "out/report.html")
    assert list(saved.parameters) == [name, f"{name}c"]
    assert list(saved.history[0].parameters) == [f"{name}c"]
    assert name in shown.text
    assert "script" not in shown.tags
    assert {source.partition(",")[0] for source in shown.sources} == {"data:image/svg+xml;base64"}
    with (folder / "out/history.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.reader(file))[-1] == f"'{name}c[1]"
    assert files.file_names(["k", "K", "κ", "λ", "k_2"]) == [
        "k",
        "K_2",
        "field",
        "field_2",
        "k_2_2",
    ]


@pytest.mark.ranks(2)
def test_a_problem_that_every_rank_repeats_is_written_once(folder, comm, monkeypatch):
    monkeypatch.setattr(markup, "as_uri", lambda figure: "")  # only the text is read
    out = folder / str(comm.rank)
    strain = Abscissa("strain", 0.1 * X, "%")
    extra = {"rms_error": np.float64(0.25), "units": {"qc": "MPa"}}
    arguments = Namespace(out=out)
    problem, result = fitted(comm=MPI.COMM_SELF)
    result.parameters["E"] = 7.0
    save(arguments, problem, result, title="test", abscissae=[strain], extra=extra)
    assert out.exists() == (comm.rank == 0)
    if comm.rank == 0:
        saved = invopt.load_result(out, comm=MPI.COMM_SELF)
        assert (saved.record["rms_error"], saved.parameters["E"]) == (0.25, 7.0)
        assert saved.comparisons[0]["abscissa"] == pytest.approx(0.1 * X)
        assert {"MPa", "0.25", "held fixed"} <= set(Page(out / "report.html").text)


@pytest.mark.usefixtures("no_report")
def test_a_failed_write_leaves_the_earlier_result(folder, monkeypatch):
    copy = shutil.copytree(FORMAT_1, folder / "copy")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(files.csv, "writer", full)
    with pytest.raises(invopt.InputError, match="No space left"):
        invopt.save_result(copy, *fitted("other"), overwrite=True)
    assert_is_the_fit(invopt.load_result(copy))
    assert not list(copy.glob(".*"))


def test_json_is_strict(folder):
    files.write_json(folder / "a.json", {"a": np.array([np.nan, np.inf, 0.1]), "b": np.True_})
    assert json.loads((folder / "a.json").read_text()) == {"a": [None, None, 0.1], "b": True}


def test_a_loop_of_stress_and_strain_is_drawn_in_the_order_of_the_test():
    strain, stress = np.array([0.0, 2.0, 1.0, -1.0]), np.array([0.0, 5.0, -3.0, -5.0])
    columns = {"time": np.arange(4.0), "abscissa": strain, "measured": stress + 1}
    columns |= {"simulated": stress, "residual": -np.ones(4)}
    entry = {"name": "stress", "unit": "MPa", "abscissa": {"name": "strain", "unit": ""}}
    ax = fits.fit(entry, columns)[0].axes[0]
    drawn = {line.get_label(): line.get_xydata().T.tolist() for line in ax.lines}
    assert drawn["simulated"] == [strain.tolist(), stress.tolist()]
    assert ax.get_xlabel() == "strain"


@pytest.mark.parametrize("family", [("P", 1), ("DG", 0)])
@pytest.mark.parametrize(
    "make",
    [
        lambda: invopt.rectangle((1, 1), 20, cell="quadrilateral"),
        lambda: invopt.box((1, 1, 1), (20, 1, 1)),
    ],
)
def test_a_picture_spans_the_values_of_its_field(make, family, monkeypatch):
    monkeypatch.setattr(pictures, "_PIXELS", 30)
    function = fem.Function(fem.functionspace(make().mesh, family))
    function.interpolate(lambda x: 2 + x[0])
    with styled():
        figure = pictures.field("f", function)
        as_uri(figure)
    (drawn,) = [*figure.axes[0].collections, *figure.axes[0].images]
    assert drawn.get_clim() == pytest.approx((2, 3), abs=0.03)


def test_a_state_is_drawn_with_the_sensors_of_its_own_experiment():
    sensors = [
        bodies.Sensors("hot: T", np.array([[0, 1, 0]]), ["A"]),
        bodies.Sensors("cold: T", np.array([[2, 3, 0]]), ["B"]),
    ]
    places, names = bodies.sensors_of(["cold: u"], sensors)
    assert (places.tolist(), names) == ([[2, 3, 0]], ["B"])
    assert bodies.sensors_of(["k"], sensors)[1] == ["A", "B"]


def test_the_report_of_format_1_draws_a_long_array_and_outlives_a_picture(folder, monkeypatch):
    monkeypatch.setattr(pictures, "field", None)
    copy = shutil.copytree(FORMAT_1, folder / "copy")
    record = json.loads((copy / "result.json").read_text())
    for key, entry in {"parameters": [*range(20)], "start": 1, "bounds": [0, None]}.items():
        record[key]["long"] = entry
    files.write_json(copy / "result.json", record)
    text = Page(write_report(copy)).text
    assert {"Converged", "qc[1]", "1.5", "State", "Correlations", "Convergence"} <= set(text)
    assert any(line.startswith("u cannot be drawn") for line in text)
    assert "20 numbers, 1 at a bound" in text
    assert "long[0]" not in text
