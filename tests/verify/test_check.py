"""The check passes what is right, and names what is wrong."""

import csv
import runpy

import invopt
from invopt import physics
from invopt.cli import main
from invopt.derivatives.reduced_model import ReducedModel

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem

SCRIPT = """
import invopt
import numpy as np, ufl
from dolfinx import fem

class Ramp(invopt.LinearMap):
    def __init__(self, t, wrong_at):
        self.t, self.wrong_at = t, wrong_at
    def apply(self, values):
        return np.array([values[0] + self.t.value * values[1]])
    def transpose(self, weights):
        t = float(self.t.value)
        return weights * np.array([1, 1 - t if t == self.wrong_at else t])

def build(wrong_at: float = 9.0, name: str = "source"):
    rod = invopt.interval(1, 3)
    V, t = fem.functionspace(rod.mesh, ("Lagrange", 1)), fem.Constant(rod.mesh, 0.0)
    u, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    k, q = invopt.Parameter("k", rod.mesh, 2.0), invopt.Parameter(name, rod.mesh, [1.0, 3.0])
    source = invopt.MappedField(rod.mesh, q, Ramp(t, wrong_at))
    F = (rate + k * u - source[0]) * v * rod.dx
    model = invopt.Transient(F, u, rate, times=np.linspace(0, 1, 5), t=t)
    data = invopt.Measurements([0.5, 0.5], [2.0, 3.0], times=[0.5, 1.0])
    return invopt.Problem(model, invopt.PointMisfit(u, data), [k, q])
"""


@pytest.fixture
def script(folder, comm):
    if comm.rank == 0:
        (folder / "ramp.py").write_text(SCRIPT)
    comm.barrier()
    return folder / "ramp.py"


def of_numbers(residuals, start, **options):
    """Half the sum of squares of some expressions. Nothing is compiled for it."""
    p = invopt.Parameter("p", invopt.interval(1, 2).mesh, start, **options)
    return invopt.Problem(None, invopt.tikhonov(residuals(p)), [p])


def with_constraint(rod):
    return rod("steady", constraints=lambda u, k, dx: [invopt.Constraint(u**3 * dx, upper=1)])


def spoil_gradient(monkeypatch, name, factor, where=lambda weights: True):
    gradient = ReducedModel.gradient

    def spoilt(self, weights, method="adjoint"):
        result = gradient(self, weights, method)
        result[self.design.slices[name]] *= factor if where(weights) else 1
        return result

    monkeypatch.setattr(ReducedModel, "gradient", spoilt)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["steady", "dynamic"])
def test_right_derivatives_pass_at_their_rates(rod, kind):
    problem = rod(kind)
    value = problem.value()
    report = invopt.check(problem)
    assert report.passed and report and not report.notes and str(report).endswith("PASSED")
    for finding in report.findings:
        assert finding.gradient_rate == pytest.approx(2, abs=0.1)
        assert finding.hessian_rate == pytest.approx(3, abs=0.1)
        assert finding.tests.pop("nearby").error < 1e-6  # from second differences
        assert len(finding.tests) == 5 and max(t.error for t in finding.tests.values()) < 1e-7
    assert [np.ravel(p.value).tolist() for p in problem.parameters] == [[0.8], [-3.0, 0.4]]
    assert problem.value() == pytest.approx(value, rel=1e-13)


@pytest.mark.parametrize(("name", "seed"), [("k", 0), ("q", 1)])
def test_a_gradient_that_is_wrong_in_its_fourth_digit_fails(rod, monkeypatch, name, seed):
    spoil_gradient(monkeypatch, name, 1 + 1e-4)
    report = invopt.check(rod("steady"), seed=seed)
    assert not report and report.at_fault == [name]
    assert "Taylor remainder" in report.faults[0] and "finite differences" in report.faults[0]


@pytest.mark.parametrize(
    ("residuals", "start"),
    [
        (lambda p: [p**2 - 4, 1.0], 2.0),  # at the optimum, any multiple of the gradient is zero
        (lambda p: 1e10 * p - 1, 0.0),  # and so it seems, on the scale of a start at zero
    ],
)
def test_a_gradient_and_a_hessian_that_share_a_wrong_factor_fail(monkeypatch, residuals, start):
    assert invopt.check(of_numbers(residuals, start)).passed
    product = ReducedModel.hessian_vector
    monkeypatch.setattr(ReducedModel, "hessian_vector", lambda *a: 1.001 * product(*a))
    spoil_gradient(monkeypatch, "p", 1.001)
    (fault,) = invopt.check(of_numbers(residuals, start)).faults
    assert "The gradient" in fault and "off that of the values by 1.0e-03" in fault


def test_the_gradient_of_a_constraint_is_checked_too(rod, monkeypatch):
    spoil_gradient(monkeypatch, "k", 1 + 1e-4, where=lambda weights: weights[1])
    (fault,) = invopt.check(with_constraint(rod)).faults
    assert "gradient of 'constraint 1' in 'k'" in fault


def test_gauss_newton_does_not_pass_for_the_hessian(rod, monkeypatch):
    product = ReducedModel.hessian_vector
    monkeypatch.setattr(ReducedModel, "hessian_vector", lambda *a: product(*a, gauss_newton=True))
    report = invopt.check(rod("steady"))
    assert report.at_fault == ["k", "q"]
    assert all("The Hessian" in fault and "and not 3" in fault for fault in report.faults)


def test_an_unsymmetric_hessian_fails(monkeypatch):
    product, turn = ReducedModel.hessian_vector, 1e-3 * np.array([[0, 1], [-1, 0]])
    monkeypatch.setattr(ReducedModel, "hessian_vector", lambda *a: product(*a) + turn @ a[2])
    (fault,) = invopt.check(of_numbers(lambda p: p, [1.0, 2.0])).faults
    assert "unsymmetric" in fault


def test_a_transpose_that_is_wrong_at_one_time_fails_the_taylor_test(script):
    report = invopt.check(runpy.run_path(str(script))["build"](wrong_at=0.75))
    assert report.at_fault == ["source"]
    assert "Taylor remainder falls at the rate 1.00" in report.faults[0]
    assert "transpose" in report.faults[0]
    assert report.findings[0].gradient_rate == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("residuals", "start"),
    [
        (lambda p: 3 * p - ufl.as_vector([1, 2]), [5.0, 0.0]),  # exactly quadratic
        (lambda p: p**2 - 4, 2.0),  # at the optimum, where the objective is zero
        (lambda p: [p**2 - 4, 1e3], 2.0),  # and where it is not
        (lambda p: [1e-11 * p[0] * p[1], ufl.ln(p[1])], [2e11, 0.3]),  # far apart in size
        (lambda p: ufl.max_value(p - 1, 0) + 5, 0.5),  # of no effect here
        (lambda p: ufl.sqrt(p - 0.999) + 1, 1.0),  # no value at the longer steps
        (lambda p: 1 + ufl.exp(-((1e4 * (p - 1) - 0.5) ** 2)), 1.0),  # the longer steps miss it
    ],
)
def test_awkward_but_right_objectives_pass(residuals, start):
    for seed in range(5):
        report = invopt.check(of_numbers(residuals, start), seed=seed)
        assert report.passed, str(report)


def test_derivatives_that_vanish_pass_without_remark_but_not_if_they_should_not(monkeypatch):
    line = invopt.interval(1, 2)
    a, b = invopt.Parameter("a", line.mesh, 0.7), invopt.Parameter("b", line.mesh, 1.3)
    linear = invopt.Constraint((3 * a + 1) * line.dx, upper=5)
    problem = invopt.Problem(None, invopt.tikhonov(a * b), [a, b], constraints=[linear])
    report = invopt.check(problem)
    assert report.passed and not report.notes
    spoil_gradient(monkeypatch, "b", 0.0)
    assert invopt.check(problem).at_fault == ["b"]


def test_round_off_is_reported_and_is_no_fault():
    report = invopt.check(of_numbers(lambda p: [1e7, ufl.sin(p)], 0.7))
    assert report.passed and "Round-off leaves the differences in 'p'" in report.notes[0]


def test_steps_that_a_loose_solver_does_not_notice_are_no_fault(rod):
    assert invopt.check(rod("steady", petsc_options={"snes_atol": 1e-7})).passed


def test_a_value_too_small_for_its_steps_to_be_felt_is_pointed_out():
    (note,) = invopt.check(of_numbers(lambda p: p - 1, 1e-17)).notes
    assert "No step in 'p' changes anything" in note


@pytest.mark.ranks(2)
def test_a_step_past_a_fold_does_not_leave_the_model_on_the_other_branch():
    line = invopt.interval(1, 2)
    V = fem.functionspace(line.mesh, ("DG", 0))
    u, load = fem.Function(V), invopt.Parameter("load", line.mesh, -0.384)  # the fold is at -0.385
    u.x.array[:] = 1.0
    model = invopt.Steady((u**3 - u - load) * ufl.TestFunction(V) * line.dx, u)
    misfit = invopt.PointMisfit(u, invopt.Measurements([0.25], [0.0]))
    assert invopt.check(invopt.Problem(model, misfit, [load])).passed
    assert u.x.array == pytest.approx(0.6, rel=1e-12)


@pytest.mark.parametrize(
    "distance", [0, *(sign * 3 * 10.0**-n for n in range(3, 12) for sign in (1, -1))]
)
@pytest.mark.parametrize("power", [1, 2])
def test_a_kink_at_any_distance_is_no_fault_and_hides_none(monkeypatch, distance, power):
    problem = of_numbers(lambda p: p + 2 * ufl.max_value(p - 1 - distance, 0) ** power, 1.0)
    report = invopt.check(problem)
    assert report.passed, str(report)
    assert distance or "kink in 'p'" in report.notes[0]
    assert problem.parameters[0].value == 1.0
    spoil_gradient(monkeypatch, "p", 1 + 1e-4)
    assert invopt.check(problem).at_fault == ["p"]


def test_a_step_that_ends_exactly_at_yield_passes():
    mesh = physics.point()
    Y, S = invopt.Parameter("Y", mesh, 200.0), invopt.Parameter("S", mesh, 100.0)
    elasticity = physics.isotropic_elasticity(1e5, 0.3)
    metal = physics.PlasticMaterial(elasticity, physics.von_mises, physics.voce(Y, S, 20.0))
    point = physics.MaterialPoint(mesh, metal, [0.001, 0.002, 0.004, 0.004, 0.003])
    misfit = point.misfit(point.stress[0, 0], [90, 150, 180, 180, 90])
    report = invopt.check(invopt.Problem(point, misfit, [Y, S]))
    assert report.passed and "kink in 'Y'" in report.notes[-1], str(report)


def test_no_step_leaves_the_bounds(monkeypatch):
    lower, upper = np.array([1.0, -1.0, 0.0, 3.0]), np.array([2.0, 2.0, 1e-3, 3.0])
    problem = of_numbers(
        lambda p: [ufl.exp(p[0] * p[1]), p[2] * p[3] + 1],
        [1.0, 2.0, 0.0, 3.0],
        bounds=(lower, upper),
    )
    values, visited = ReducedModel.values, []
    monkeypatch.setattr(
        ReducedModel, "values", lambda r: visited.append(r.design.read()) or values(r)
    )
    assert invopt.check(problem).passed
    assert np.all((lower <= visited) & (visited <= upper)) and len(visited) > 18
    spoil_gradient(monkeypatch, "p", 1 + 1e-4)
    assert invopt.check(problem).at_fault == ["p"]


def test_a_derivative_that_is_not_finite_fails():
    report = invopt.check(of_numbers(lambda p: ufl.sqrt(p) + 1, 0.0, bounds=(0, None)))
    assert not report.passed and "not finite" in report.faults[0]


def test_an_interruption_leaves_the_parameters_as_they_were(monkeypatch):
    problem, gradient = of_numbers(lambda p: p**3, 2.0), ReducedModel.gradient

    def interrupted(reduced, *arguments):
        if problem.parameters[0].value != 2.0:
            raise KeyboardInterrupt
        return gradient(reduced, *arguments)

    monkeypatch.setattr(ReducedModel, "gradient", interrupted)
    with pytest.raises(KeyboardInterrupt):
        invopt.check(problem)
    assert problem.parameters[0].value == 2.0


@pytest.mark.ranks(2)
def test_a_field_costs_a_few_sweeps_and_checks_alike_on_any_ranks(comm, monkeypatch):
    def field_problem(comm):
        rod = invopt.interval(1, 200, comm=comm)
        V = fem.functionspace(rod.mesh, ("Lagrange", 1))
        u, v = fem.Function(V), ufl.TestFunction(V)
        m = invopt.Parameter("m", V, lambda x: 1 + x[0], scale="log")
        model = invopt.Steady((m * u - 1) * v * rod.dx, u)
        return invopt.Problem(model, u**2 * rod.dx, [m])

    problem = field_problem(comm)
    report, alone = invopt.check(problem), invopt.check(field_problem(comm.Split(comm.rank)))
    assert report.passed and problem.counts["tangent"] == 3
    longest, same = (r.findings[0].curves["gradient remainder"][0] for r in (report, alone))
    assert longest == pytest.approx(same, rel=1e-8)
    spoil_gradient(monkeypatch, "m", 1 + 1e-4)
    assert "direct and the adjoint" in invopt.check(problem).faults[0]


@pytest.mark.ranks(2)
def test_experiments_in_groups_of_ranks(monkeypatch):
    def experiment(power):
        def build(comm):
            p = invopt.Parameter("p", invopt.interval(1, 2, comm=comm).mesh, np.linspace(1, 2, 30))
            return invopt.Problem(
                None, invopt.tikhonov(p[0] * p[29] ** power) + invopt.tikhonov(p), [p]
            )

        return build

    problem = invopt.Experiments([experiment(2), experiment(3)], groups=2)
    report = invopt.check(problem)
    assert report.passed and not report.notes
    assert max(report.findings[0].tests[t].error for t in ("direct", "complex step")) < 1e-13
    spoil_gradient(monkeypatch, "p", 1 + 1e-4)
    assert invopt.check(problem).at_fault == ["p"]


def test_experiments(rod):
    problem = invopt.Experiments({"short": rod("steady", cells=3), "long": with_constraint(rod)})
    report = invopt.check(problem)
    assert report.passed and len(report.findings) == 4
    assert all(finding.tests["complex step"].error < 1e-12 for finding in report.findings)


@pytest.mark.parametrize("options", [{"tolerance": 0}, {"tolerance": np.nan}, {"seed": -1}])
def test_bad_options_are_refused(options):
    with pytest.raises(invopt.InputError, match=next(iter(options))):
        invopt.check(of_numbers(lambda p: p, 1.0), **options)


@pytest.mark.ranks(2)
def test_the_command_saves_its_tables_and_plot(script, folder, comm, capsys):
    words = ["check", script, "--set", r"name=_$\bad$", "--out", folder / "out"]
    assert main(words) == 0
    text = (folder / "out" / "check.txt").read_text()
    assert text.endswith("PASSED\n") and (comm.rank or text in capsys.readouterr().out)
    with (folder / "out" / "check.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["step"]) for row in rows] == pytest.approx(2 * [*np.logspace(-2, -10, 9)])
    assert rows[-1]["parameter"] == r"_$\bad$"
    assert (folder / "out" / "check.png").read_bytes().startswith(b"\x89PNG")
    assert main(words) == 2  # the folder is taken


@pytest.mark.parametrize(("wrong_at", "sign"), [(0.0, "transpose(w)"), (0.75, "Taylor")])
def test_the_command_fails_on_a_wrong_transpose(script, folder, capsys, wrong_at, sign):
    out = [] if wrong_at else ["--out", folder / "o"]
    assert main(["check", script, "--set", f"wrong_at={wrong_at}", *out]) == 1
    (verdict,) = (line for line in capsys.readouterr().out.splitlines() if "FAILED" in line)
    assert "'source'" in verdict and sign in verdict
    assert not out or verdict in (folder / "o" / "check.txt").read_text()


@pytest.mark.ranks(2)
def test_fields_on_mixed_and_vector_spaces_where_a_rank_holds_no_cells():
    line = invopt.interval(1, 1)
    linear, pair = element("Lagrange", "interval", 1), element("DG", "interval", 0, shape=(2,))
    a = invopt.Parameter("a", fem.functionspace(line.mesh, mixed_element([linear, linear])), 0.5)
    b = invopt.Parameter("b", fem.functionspace(line.mesh, pair), [0.0, -2.0])
    report = invopt.check(invopt.Problem(None, ufl.exp(ufl.dot(a, b)) * line.dx, [a, b]))
    assert report.passed and not report.notes
    assert all(f.gradient_rate == pytest.approx(2, abs=0.1) for f in report.findings)


def test_a_gradient_that_is_only_round_off_is_not_called_wrong():
    ground = invopt.interval(3.0, 30)
    V = fem.functionspace(ground.mesh, ("Lagrange", 2))
    T, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    k = invopt.Parameter("k", ground.mesh, 2.0, scale="log")
    F = (2e6 * rate * v + k * T.dx(0) * v.dx(0)) * ground.dx  # no load, so T stays uniform
    times = np.geomspace(1, 2e5, 31) - 1
    model = invopt.Transient(F, T, rate, times=times, initial=285.3)
    readings = invopt.Measurements(np.zeros(30), np.full(30, 285.31), times=times[1:], sigma=1e-3)
    assert invopt.check(invopt.Problem(model, invopt.PointMisfit(T, readings), [k])).passed
