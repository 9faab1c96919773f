"""Several states in one residual, against closed forms and against one state on a mixed space."""

import invopt

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from oracles import assert_close
from ufl import div, grad, inner

pytestmark = pytest.mark.ranks(2)


def numbers(domain):
    return fem.functionspace(domain.mesh, basix.ufl.real_element(domain.mesh.basix_cell(), ()))


def trial_functions(*spaces):
    return [fem.Function(V) for V in spaces], ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))


def neumann():
    plate = invopt.rectangle((1, 1), 3)
    (u, c), (v, d) = trial_functions(fem.functionspace(plate.mesh, ("Lagrange", 1)), numbers(plate))
    k = invopt.Parameter("k", plate.mesh, 2.0)
    F = (k * inner(grad(u), grad(v)) + c * v + u * d) * plate.dx
    return plate, u, c, k, F + v * plate.ds("right") - v * plate.ds("left")


@pytest.mark.parametrize("tangent", ["symbolic", "complex-step", "central"])
def test_a_multiplier_fixes_the_mean(tangent):
    plate, u, c, k, F = neumann()
    problem = invopt.Problem(invopt.Steady(F, [u, c], tangent=tangent), u**2 * plate.dx, [k])
    assert problem.value() == pytest.approx(1 / 48, rel=1e-12)  # which is 1 / (12 k^2)
    assert problem.gradient()["k"] == pytest.approx(-1 / 48, rel=1e-12)
    assert problem.hessian()[0, 0] == pytest.approx(1 / 32, rel=1e-12)


@pytest.mark.parametrize(
    ("length", "stiffness", "size"),
    [(1e-3, 400, 10), (1e-4, 7e10, 1e-7), (1, 2e11, 1e-4), (1e3, 1e-12, 1e5)],
)
def test_a_multiplier_of_zero_needs_no_units_of_about_one(length, stiffness, size):
    """With w = u / size, w + w^3 / 3 falls by 1 from end to end."""
    rod = invopt.interval(length, 40)
    (u, c), (v, d) = trial_functions(fem.functionspace(rod.mesh, ("Lagrange", 1)), numbers(rod))
    k, s, q = (fem.Constant(rod.mesh, float(x)) for x in (stiffness, size, size / length))
    F = (k * (1 + (u / s) ** 2) * u.dx(0) * v.dx(0) + c * v + u * d) * rod.dx
    F += k * q * v * rod.ds("right") - k * q * v * rod.ds("left")
    end = invopt.Problem(invopt.Steady(F, [u, c]), u / s * rod.ds("left"), [])
    assert end.value() + end.value() ** 3 / 3 == pytest.approx(0.5, rel=1e-10)
    assert end.counts["factorisations"] < 10


@pytest.mark.slow
@pytest.mark.parametrize(("length", "viscosity"), [(1e-6, 1e-3), (1e5, 1e21), (1e3, 1e-12)])
def test_a_free_pressure_is_told_from_a_fixed_one_in_any_units(length, viscosity):
    box = invopt.rectangle((length, length), 3)
    V, Q = (fem.functionspace(box.mesh, e) for e in [("Lagrange", 2, (2,)), ("Lagrange", 1)])
    (u, p, c), (v, q, d) = trial_functions(V, Q, numbers(box))
    mu, walls = fem.Constant(box.mesh, viscosity), [invopt.Dirichlet(V, 0, box.boundary())]
    F = (mu * inner(grad(u), grad(v)) - p * div(v) - q * div(u) + v[1]) * box.dx
    model = invopt.Steady(F + (c * q + p * d) * box.dx, [u, p, c], bcs=walls)
    assert invopt.simulate(model, p, [(0, 0)]).values[0] == pytest.approx(length / 2)
    with pytest.raises(invopt.SolveError, match="singular"):
        invopt.Steady(F, [u, p], bcs=walls).solve()


def test_a_list_of_forms_is_the_same_model_and_a_result_holds_both_states(folder):
    _, u, c, k, F = neumann()
    u.name, c.name = "potential", "multiplier"
    model = invopt.Steady(list(ufl.extract_blocks(F)), [u, c])
    problem = invopt.Problem(
        model, invopt.PointMisfit(u, invopt.Measurements([(0, 0)], [0.1])), [k]
    )
    result = problem.solve()
    assert result.parameters["k"] == pytest.approx(5)
    invopt.save_result(folder, problem, result)
    assert set(invopt.load_result(folder).states) == {"potential", "multiplier"}


def test_the_message_for_a_singular_model_shows_the_multiplier():
    plate = invopt.rectangle((1, 1), 3)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    with pytest.raises(invopt.SolveError, match=r"real_element.*\[u, c\]"):
        invopt.Steady((inner(grad(u), grad(v)) - v) * plate.dx, u).solve()


def test_a_field_on_a_part_of_the_mesh():
    plate = invopt.rectangle((1, 1), 4).with_regions({"cell": lambda x: x[0] < 0.5})
    part, cells = mesh.create_submesh(plate.mesh, 2, plate.region("cell"))[:2]
    spaces = (fem.functionspace(m, ("Lagrange", 1)) for m in (plate.mesh, part))
    (u, c), (v, d) = trial_functions(*spaces)
    q, x = invopt.Parameter("q", plate.mesh, 3.0), ufl.SpatialCoordinate(plate.mesh)[0]
    F = (u - q * x) * v * plate.dx + (c - q * u) * d * ufl.dx(part)
    model = invopt.Steady(F, [u, c], entity_maps=[cells])
    sensor = invopt.PointMisfit(c, invopt.Measurements([(0.3, 0.6)], [0.0]))
    problem = invopt.Problem(model, c * plate.dx("cell") + sensor, [q])
    assert problem.value() == pytest.approx(3**2 / 8 + 0.045 * 3**4)  # c = q^2 x
    assert problem.gradient()["q"] == pytest.approx(3 / 4 + 0.18 * 3**3)
    assert problem.hessian()[0, 0] == pytest.approx(1 / 4 + 0.54 * 3**2)
    with pytest.raises(invopt.InputError, match="outside that submesh"):
        invopt.Problem(model, c * plate.dx, [q])


@pytest.mark.slow
def test_two_parts_touch_across_a_joint_and_get_a_report(folder):
    """100 W/m^2 cross 0.1 m at 20 W/(m K), the joint, and 0.3 m at 50 W/(m K)."""
    plate = invopt.rectangle((0.4, 0.1), (8, 2))
    plate = plate.with_regions({"a": lambda x: x[0] < 0.1, "b": lambda x: x[0] > 0.1})
    plate = plate.with_boundaries({"joint": lambda x: np.isclose(x[0], 0.1)}, interior=True)
    parts, maps = zip(
        *(mesh.create_submesh(plate.mesh, 2, plate.region(r))[:2] for r in "ab"), strict=True
    )
    spaces = [fem.functionspace(m, ("Lagrange", 1)) for m in (*parts, plate.mesh)]
    (a, b, other, mean), (v, w, z, d) = trial_functions(*spaces, numbers(plate))
    h, mean.name = invopt.Parameter("h", plate.mesh, 50.0, scale="log"), "mean"
    F = 20 * inner(grad(a), grad(v)) * plate.dx("a") + 50 * inner(grad(b), grad(w)) * plate.dx("b")
    F += h * (a("+") - b("-")) * (v("+") - w("-")) * plate.dS("joint") - 100 * v * plate.ds("left")
    F += ((other - 7.5) * z + (mean - other) * d) * plate.dx
    end = invopt.Domain(parts[1]).with_boundaries({"end": lambda x: x[0] > 0.399}).boundary("end")
    cold = invopt.Dirichlet(spaces[1], 0, end)
    model = invopt.Steady(F, [a, b, other, mean], bcs=[cold], entity_maps=maps)
    assert invopt.Problem(model, model.reaction(cold), []).value() == pytest.approx(-10)
    sensor = invopt.PointMisfit(a, invopt.Measurements([(0, 0.05)], [0.5 + 0.6 + 4]))
    problem = invopt.Problem(model, sensor, [h])
    result = problem.solve()
    assert result.parameters["h"] == pytest.approx(25)
    invopt.save_result(folder, problem, result)
    plate.mesh.comm.barrier()
    page = (folder / "report.html").read_text()
    assert "mean: 7.5" in page
    assert "cannot be drawn" not in page


def test_a_multiplier_on_a_side_holds_the_field_there():
    plate = invopt.rectangle((1, 1), 3)
    side, facets = mesh.create_submesh(plate.mesh, 1, plate.boundary("left"))[:2]
    spaces = (fem.functionspace(m, ("Lagrange", 1)) for m in (plate.mesh, side))
    (u, flux), (v, d) = trial_functions(*spaces)
    k, ds = invopt.Parameter("k", plate.mesh, 2.0), plate.ds("left")
    F = k * inner(grad(u), grad(v)) * plate.dx + (flux * v + (u - 1) * d) * ds
    cold = invopt.Dirichlet(u.function_space, 0, plate.boundary("right"))
    problem = invopt.Problem(
        invopt.Steady(F, [u, flux], bcs=[cold], entity_maps=[facets]), flux**2 * ds, [k]
    )
    assert problem.value() == pytest.approx(4)
    assert problem.gradient()["k"] == pytest.approx(4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["steady", "bdf2", "crank-nicolson", "alpha", "load steps"])
def test_separate_states_give_what_one_mixed_state_gives(kind):
    rod = invopt.interval(1.0, 5)
    elements = [basix.ufl.element("Lagrange", "interval", degree) for degree in (2, 1)]
    p, t = invopt.Parameter("p", rod.mesh, [1.2, 0.7]), fem.Constant(rod.mesh, 0.0)
    times = np.array([0, 0.1, 0.25, 0.3, 0.5])

    def derivatives(is_mixed):
        if is_mixed:
            W = fem.functionspace(rod.mesh, basix.ufl.mixed_element(elements))
            states, (v, w), spaces = (
                [fem.Function(W) for _ in range(3)],
                ufl.TestFunctions(W),
                (W.sub(0), W.sub(1)),
            )
            (a, b), second, third = map(ufl.split, states)
        else:
            spaces = [fem.functionspace(rod.mesh, element) for element in elements]
            states = [[fem.Function(V) for V in spaces] for _ in range(3)]
            ((a, b), second, third), (v, w) = states, trial_functions(*spaces)[1]
        F = (1 + b**2) * a.dx(0) * v.dx(0) + p[0] * b.dx(0) * w.dx(0) + (b - a) * w - v
        rates = {"steady": [], "alpha": [second, third]}.get(kind, [second])
        F += sum(0.3 * p[1] * (rate[0] * v + rate[1] * w) for rate in rates)
        given = {
            "bcs": [invopt.Dirichlet(spaces[0], p[1] * (1 + t**2), rod.boundary("left"))],
            "loads": [invopt.PointLoads(spaces[1], [0.45], [p[0]])],
        }
        timed = given | {"times": times, "t": t, "initial": [p[1], 0.2]}
        F *= rod.dx(degree=4)
        if kind == "steady":
            model = invopt.Steady(F, states[0], **given)
        elif kind == "alpha":
            model = invopt.Dynamic(F, *states, spectral_radius=0.6, **timed)
        elif kind == "load steps":
            model = invopt.LoadSteps(F, *states[:2], **timed)
        else:
            model = invopt.Transient(F, *states[:2], scheme=kind, **timed)
        form = a * b * rod.dx + model.reaction(given["bcs"][0])
        problem = invopt.Problem(model, form if kind == "steady" else invopt.AtTime(form), [p])
        assert is_mixed or invopt.check(problem).passed
        return problem.value(), problem.gradient()["p"], problem.hessian()

    for separate, mixed in zip(derivatives(False), derivatives(True), strict=True):
        assert_close(separate, mixed, 1e-9)


def orders(error):
    errors = np.array([error(steps) for steps in (20, 40, 80)])
    return np.log2(errors[:-1] / errors[1:])


@pytest.mark.parametrize("scheme", [{}, {"spectral_radius": 0.5}])
def test_fields_of_three_orders_in_time_converge_at_second_order(scheme):
    """u'' + u = 0 drives p' = u, and c = p u. So from u = 1 at rest, c is sin(t) cos(t)."""
    rod = invopt.interval(1.0, 2)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    (u, p, c), (z, q, d) = trial_functions(V, V.clone(), numbers(rod))
    v, a, rate = (fem.Function(f.function_space) for f in (u, u, p))
    F = ((a + u) * z + (rate - u) * q + (c - p * u) * d) * rod.dx

    def error(steps):
        times, states = np.linspace(0, 1, steps + 1), ([u, p, c], [v, rate, None], [a, None, None])
        invopt.Dynamic(F, *states, times=times, initial=[1, 0, 0], **scheme).solve()
        return abs(c.x.array[0] - np.sin(2) / 2)

    assert orders(error) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("beta", [0, 1 / 6])
def test_a_small_beta_leaves_a_field_without_inertia_stable(beta):
    rod = invopt.interval(1.0, 2)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    (u, p), (z, q) = trial_functions(V, V.clone())
    a, rate = (fem.Function(f.function_space) for f in (u, p))
    F = ((a + u) * z + (rate + 20 * (p - u)) * q) * rod.dx
    given = {"times": np.linspace(0, 4, 201), "initial": [1, 0], "beta": beta}
    invopt.Dynamic(F, [u, p], [None, rate], [a, None], **given).solve()
    assert p.x.array == pytest.approx((400 * np.cos(4) + 20 * np.sin(4)) / 401, abs=1e-3)


def test_a_constraint_in_a_dynamic_model():
    """With its mean held at zero, u'' + u = 1 + x gives u = (x - 1/2) (1 - cos t)."""
    rod = invopt.interval(1.0, 2)
    V = fem.functionspace(rod.mesh, ("Lagrange", 1))
    (u, c), (z, d) = trial_functions(V, numbers(rod))
    a, x = fem.Function(V), ufl.SpatialCoordinate(rod.mesh)[0]
    F = ((a + u + c - 1 - x) * z + u * d) * rod.dx

    def error(steps):
        model = invopt.Dynamic(
            F, [u, c], [None, None], [a, None], times=np.linspace(0, 2, steps + 1)
        )
        return abs(invopt.simulate(model, u, [1.0], times=[2]).values[0] - (1 - np.cos(2)) / 2)

    assert orders(error) == pytest.approx(2, abs=0.15)
    assert c.x.array[0] == pytest.approx(1.5)
    v = fem.Function(V)  # which is given at the start, so reading it there takes no solve
    model = invopt.Dynamic(F, [u, c], [v, None], [a, None], times=[0, 1], initial_velocity=[x, 0])
    assert invopt.simulate(model, v, [1.0], times=[0]).values[0] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["bdf2", "crank-nicolson"])
def test_an_enclosed_flow_converges_at_second_order(scheme):
    """The flow (x, -y) sin(t) is exact in space, with the pressure (y^2 - x^2) cos(t) / 2."""
    box = invopt.rectangle((1, 1), 2)
    V, Q = (fem.functionspace(box.mesh, e) for e in [("Lagrange", 3, (2,)), ("Lagrange", 2)])
    (u, p, c), (v, q, d) = trial_functions(V, Q, numbers(box))
    rate, t, (x, y) = fem.Function(V), fem.Constant(box.mesh, 0.0), ufl.SpatialCoordinate(box.mesh)
    F = (
        inner(rate, v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u) + c * q + p * d
    ) * box.dx
    walls = invopt.Dirichlet(V, ufl.as_vector([x, -y]) * ufl.sin(t), box.boundary())

    def error(steps):
        given = {"times": np.linspace(0, 1, steps + 1), "t": t, "scheme": scheme, "bcs": [walls]}
        model = invopt.Transient(F, [u, p, c], [rate, None, None], **given)
        return abs(invopt.simulate(model, p, [(0, 1)], times=[1]).values[0] - np.cos(1) / 2)

    assert orders(error) == pytest.approx(2, abs=0.15)


def test_mistakes_are_named():
    _, u, c, _, F = neumann()
    rate = fem.Function(u.function_space)
    for mistake, words in [
        (lambda: invopt.Steady(F, u), "another space"),
        (lambda: invopt.Steady(F, [c, u]), "order of the spaces"),
        (lambda: invopt.Steady(F, [u, c, rate]), "does not hold the state"),
        (lambda: invopt.Steady([F], [u, c]), "list of 1 forms"),
        (lambda: invopt.Steady(F, [u, c], entity_maps=[3]), "create_submesh"),
        (lambda: invopt.Transient(F, [u, c], rate, times=[0, 1]), "lists of as many"),
        (
            lambda: invopt.Transient(F, [u, c], [rate, None], times=[0, 1], initial=[1]),
            "each of the 2",
        ),
    ]:
        with pytest.raises(invopt.InputError, match=words):
            mistake()
