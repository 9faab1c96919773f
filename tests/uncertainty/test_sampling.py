"""The sampler against posteriors that are known by quadrature or in closed form."""

import pickle
import warnings

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI

on_ranks = pytest.mark.ranks(2)
X = np.array([0.25, 0.5])


def drawn(problem, **options):
    with warnings.catch_warnings(action="ignore"):
        return invopt.sample(problem, **{"draws": 300, "chains": 2, "seed": 1} | options)


def assert_follows(samples, name, grid, density):
    """The mean, and the shares below three quantiles, lie within four of their own errors."""
    draws, size = samples.draws[name], samples.effective_sizes[name]
    weights = density / density.sum()
    mean = weights @ grid
    assert size > 0.1 * draws.size
    assert abs(draws.mean() - mean) < 4 * (weights @ (grid - mean) ** 2 / size) ** 0.5
    for share in (0.1, 0.5, 0.9):
        found = np.mean(draws < grid[np.searchsorted(weights.cumsum(), share)])
        assert abs(found - share) < 4 * (share * (1 - share) / size) ** 0.5


def rod(comm=MPI.COMM_WORLD, sigma=0.05, **options):
    """-k u'' = q, so u = q x (1 - x) / (2 k). The data see only q / k."""
    domain = invopt.interval(1.0, 4, comm=comm)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    k = invopt.Parameter("k", domain.mesh, 1.0, scale="log")
    q = invopt.Parameter("q", domain.mesh, 1.0, **options)
    F = (k * u.dx(0) * v.dx(0) - q * v) * domain.dx
    model = invopt.Steady(F, u, bcs=[invopt.Dirichlet(V, 0.0, domain.boundary())])
    misfit = invopt.PointMisfit(u, invopt.Measurements(X, [0.2, 0.25], sigma=sigma))
    return invopt.Problem(model, misfit + invopt.tikhonov(ufl.ln(k)), [k, q])


@pytest.mark.slow
def test_a_curved_posterior_between_bounds():
    problem = rod(bounds=(0.0, 1.5))
    samples = drawn(problem)
    logs, q = np.linspace(-6, 3, 1500)[:, None], np.linspace(0, 1.5, 1001)
    readings = (q / np.exp(logs))[..., None] * X * (1 - X) / 2
    density = np.exp(-(logs**2) / 2 - np.sum((readings - [0.2, 0.25]) ** 2, axis=2) / 0.005)
    assert_follows(samples, "k", np.exp(logs[:, 0]), density.sum(axis=1))
    assert_follows(samples, "q", q, density.sum(axis=0))
    assert samples.draws["q"].shape == (2, 300)
    assert 0 < samples.draws["q"].min() < samples.draws["q"].max() < 1.5
    assert [p.value for p in problem.parameters] == [1.0, 1.0]
    assert str(pickle.loads(pickle.dumps(samples))) == str(samples)


@pytest.mark.parametrize(
    "wall", ["bound", *(pytest.param(w, marks=pytest.mark.slow) for w in ("constraint", "failure"))]
)
def test_a_wall_cuts_the_density_off(wall):
    domain = invopt.interval(1.0, 2)
    p = invopt.Parameter("p", domain.mesh, 1.0, bounds=(0 if wall == "bound" else None, None))
    centre = -2.0 if wall == "bound" else 0.5
    objective = invopt.tikhonov(p, centre)
    if wall == "failure":
        objective += 1e-9 * ufl.sqrt(p) * domain.dx
    limits = [invopt.Constraint(p * domain.dx, lower=0.0)] * (wall == "constraint")
    samples = drawn(invopt.Problem(None, objective, [p], constraints=limits))
    grid = np.linspace(0, 6, 6000)
    assert_follows(samples, "p", grid, np.exp(-((grid - centre) ** 2) / 2))
    assert samples.draws["p"].min() >= 0
    assert ("counts as zero" in str(samples)) == (wall != "bound")


def field(cells, prior="matern", comm=MPI.COMM_WORLD, **options):
    """Only the value at the middle is read, and that through an exponential."""
    V = fem.functionspace(invopt.interval(1.0, cells, comm=comm).mesh, ("Lagrange", 1))
    m = invopt.Parameter("m", V, 0.0, **options)
    term = invopt.smoothness(m) + invopt.tikhonov(m)
    term = invopt.matern(m, deviation=1.0, length=0.5) if prior == "matern" else term
    misfit = invopt.PointMisfit(ufl.exp(m), invopt.Measurements([0.5], [1.0], sigma=0.7))
    return invopt.Problem(None, misfit + term, [m])


def at_middle(samples, problem):
    x = problem.parameters[0].function_space.tabulate_dof_coordinates()[:, 0]
    own = [samples.draws["m"][..., i] for i in np.flatnonzero(np.isclose(x, 0.5))]
    samples.draws["m"] = next(found for share in MPI.COMM_WORLD.allgather(own) for found in share)
    return samples


@pytest.mark.slow
@on_ranks
@pytest.mark.parametrize(("prior", "variance"), [("matern", 1.0), ("other", 0.5 / np.tanh(0.5))])
def test_a_field_costs_the_same_on_a_finer_mesh(prior, variance):
    grid, costs = np.linspace(-6, 3, 4000), []
    density = np.exp(-(grid**2) / 2 / variance - (np.exp(grid) - 1) ** 2 / 2 / 0.49)
    for cells in (16, 512):
        samples = drawn(problem := field(cells, prior))
        assert_follows(at_middle(samples, problem), "m", grid, density)
        costs.append(samples.evaluations)
    assert costs[1] < 1.5 * costs[0]


@pytest.mark.slow
@on_ranks
def test_a_bounded_field_follows_the_draws_that_rejection_would_keep():
    problem = field(4, bounds=(-0.5, None))
    samples = at_middle(drawn(problem, draws=200), problem)
    alone = field(4, comm=MPI.COMM_SELF)
    covariance = np.linalg.inv(alone.reduced.hessian(np.array([0.0, 1.0])))
    prior = np.random.default_rng(0).multivariate_normal(np.zeros(5), covariance, 100_000)
    middle = np.sort(prior[prior.min(axis=1) > -0.5, 2])
    assert_follows(samples, "m", middle, np.exp(-((np.exp(middle) - 1) ** 2) / 2 / 0.49))


@on_ranks
def test_groups_of_ranks_share_the_chains_and_give_the_same_draws():
    problem, options = rod(MPI.COMM_SELF, bounds=(0, 2)), {"draws": 10, "chains": 3, "warmup": 10}
    shared, alone = drawn(problem, comm=MPI.COMM_WORLD, **options), drawn(problem, **options)
    assert np.array_equal(shared.draws["k"], alone.draws["k"])
    assert not np.array_equal(*shared.draws["k"][:2])
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(invopt.InputError, match="same problem"):
            drawn(rod(MPI.COMM_SELF, 1.0 + MPI.COMM_WORLD.rank), comm=MPI.COMM_WORLD)


def test_draws_that_are_not_good_enough_say_so():
    with pytest.warns(UserWarning) as caught:
        samples = invopt.sample(rod(sigma=None, bounds=(0, 2)), draws=10, chains=1, warmup=0)
    said = " ".join(str(warning.message) for warning in caught)
    assert "Take more draws" in said and "Give a sigma" in said
    assert not samples.is_reliable and "not good enough" in str(samples)
    fit = rod()
    with pytest.raises(invopt.InputError, match="determine k and q separately"):
        invopt.sample(invopt.Problem(fit.model, fit.reduced.terms[0], fit.parameters))
    with pytest.raises(invopt.InputError, match="`chains` must be"):
        invopt.sample(fit, chains=0)


@pytest.mark.parametrize(("deviation", "is_heavy"), [(0.2, False), (3.0, True)])
def test_a_mean_that_rests_on_a_few_draws_is_named(deviation, is_heavy):
    k = invopt.Parameter("k", invopt.interval(1.0, 2).mesh, 1.0, scale="log")
    problem = invopt.Problem(None, invopt.tikhonov(ufl.ln(k)) / deviation**2, [k])
    assert ("tail of k" in str(drawn(problem, draws=150, warmup=0))) == is_heavy


def test_arviz_takes_the_draws():
    pytest.importorskip("arviz_base")
    samples = drawn(rod(bounds=(0, 2)), draws=10, warmup=0)
    assert np.array_equal(samples.to_arviz().posterior["k"], samples.draws["k"])


@on_ranks
def test_draws_are_saved_read_and_drawn(folder):
    plain = field(8)
    a = invopt.Parameter("<a>", plain.parameters[0].function_space.mesh, [1.0, 2.0])
    problem = invopt.Problem(None, plain.objective + invopt.tikhonov(a), [a, *plain.parameters])
    result, samples = problem.solve(), drawn(problem, draws=20, warmup=10)
    invopt.save_result(folder / "out", problem, result, samples=samples)
    saved = pickle.loads(pickle.dumps(invopt.load_result(folder / "out"))).samples
    assert np.array_equal(saved.draws["<a>"], samples.draws["<a>"])
    assert str(saved) == str(samples)
    page = (folder / "out" / "report.html").read_text()
    assert "Pairs of parameters" in page and "standard deviation of m" in page
    assert "<a>" not in page
