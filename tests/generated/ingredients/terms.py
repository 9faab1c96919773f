"""The terms of the objective that read the state."""

import invopt

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, inner

from ..draws import Menu
from ..sides import both, component
from ..term import Term
from .coefficients import coefficient
from .measures import measure

TERMS = Menu()


def add_terms(case):
    draws = case.draws
    for number in range(draws.structure("terms", [1, 1, 2, 2, 3])):
        name = f"term{number}"
        term = TERMS.draw(draws, name, case, name)
        term.name, term.weight = name, draws.data(f"{name}.weight", [1.0, 1.0, 0.4, 3.0])
        case.terms.append(term)


def _reading(case, name, *, scalar=False):
    """What a sensor reads or a form integrates, as a piece and its number of components."""
    count = case.element.reference_value_size
    options = {
        "component": lambda s: component(s.u, -1),
        "nonlinear": lambda s: inner(s.u, s.u) + ufl.sin(s.x[0] + s.t) * component(s.u, 0),
        "scaled": lambda s: s(factor) * component(s.u, 0),
    }
    if next(iter(case.components.values())).degree:
        options["flux"] = lambda s: 0.3 * s(factor) * component(s.u, 0).dx(0)
    if case.has_time:
        options["rate"] = lambda s: 0.2 * component(s.states[-1], 0) + component(s.states[1], -1)
    if not scalar:
        options["state"] = lambda s: s.u
    kind = case.draws.structure(f"{name}.reads", list(options))
    factor = None
    if kind in ("scaled", "flux"):
        factor = coefficient(case, f"{name}.factor", in_state=True)
    return options[kind], count if kind == "state" else 1


def _moments(case, name, count):
    """Times of samples, on steps and between them, and the matrix that interpolates to them."""
    if not case.has_time:
        return None, np.ones((count, 1))
    generator, times = case.draws.numbers(f"{name}.times"), case.times
    between = generator.uniform(times[0], times[-1], count)
    moments = np.where(generator.random(count) < 0.5, generator.choice(times, count), between)
    return moments, np.transpose([np.interp(moments, times, unit) for unit in np.eye(len(times))])


def _misfit(case, name, shape, sample, declare, observe, *, may_covary=False):
    """A term of squared, or Huber's, residuals. `declare` takes the user, the data and options."""
    draws = case.draws
    has_sigma = draws.data(f"{name}.has_sigma", [True, True, False])
    generator = draws.numbers(f"{name}.noise")
    sigma = generator.uniform(0.04, 0.1, shape) if has_sigma else None
    huber = None if case.is_fit else draws.data(f"{name}.huber", [None, 1.2 if has_sigma else 0.12])
    # The residuals keep clear of Huber's threshold, which differences must not cross.
    noise = generator.choice([-2, -0.4, 0.4, 2], shape) * generator.uniform(0.9, 1.1, shape)
    noise *= sigma if has_sigma else 0.1

    lower, stated = np.eye(noise.size) * np.ravel(sigma if has_sigma else 1), {"sigma": sigma}
    if may_covary and has_sigma and draws.data(f"{name}.has_covariance", [False, False, True]):
        mixed = lower @ (
            np.eye(noise.size) + np.tril(generator.uniform(-0.3, 0.3, lower.shape), -1)
        )
        noise = (mixed @ (noise / sigma).ravel()).reshape(shape)
        lower, stated = mixed, {"sigma": None, "covariance": mixed @ mixed.T}

    def loss(residuals):
        sizes = abs(np.linalg.solve(lower, np.ravel(residuals)))
        if huber is None:
            return np.sum(sizes**2) / 2
        return np.sum(np.where(sizes <= huber, sizes**2 / 2, huber * (sizes - huber / 2)))

    piece = both(lambda user: declare(user, term.data, huber=huber, **stated), observe)
    term = Term(piece, sample, loss, noise=noise, sigma=sigma, lower=lower, has_rows=True)
    return term


def _form(case, name):
    """A scalar form of the state, as a piece."""
    reading, _ = _reading(case, name, scalar=True)
    kinds = ["dx"] if case.is_one_cell else ["dx", "dx", "ds", "dS"]
    kind = case.draws.structure(f"{name}.measure", kinds)
    first, second = (measure(case, f"{name}.{part}", kind) for part in ("first", "second"))
    has_second = case.draws.structure(f"{name}.has_second", [True, False])

    def form(side):
        value = avg(side(reading)) if kind == "dS" else side(reading)
        whole = value * side(first)
        return whole + value**2 * side(second) if has_second else whole

    return form


def _integral_misfit(case, name, form, observe):
    count = case.draws.data(f"{name}.rows", [2, 6]) if case.has_time else 1
    moments, in_time = _moments(case, name, count)

    def declare(user, data, **options):
        return invopt.IntegralMisfit(user(form), data, times=moments, **options)

    return _misfit(
        case, name, count, lambda outputs: in_time @ outputs, declare, observe, may_covary=True
    )


def _is_free(case, name):
    return not case.is_fit


def _is_free_on_mesh(case, name):
    return not case.is_fit and not case.is_one_cell


@TERMS.add(weight=3)
def point_misfit(case, name):
    reading, width = _reading(case, name)
    generator, count = case.draws.numbers(name), case.draws.data(f"{name}.rows", [1, 5, 12])
    sites = case.grid.sites(generator, count, on_vertices=True)
    moments, in_time = _moments(case, name, count)
    is_summed = case.draws.data(f"{name}.has_weights", [False, False, True])
    weights = generator.uniform(-1, 1, (count, width)) if is_summed else None
    shape = (count,) if is_summed or width == 1 else (count, width)

    def declare(user, data, sigma, **options):
        rows = invopt.Measurements(sites.points, data, times=moments, sigma=sigma, weights=weights)
        return invopt.PointMisfit(user(reading), rows, **options)

    def observe(oracle):
        values = oracle.at_points(oracle(reading), case.grid.spots)
        return lambda: values()[oracle.cell_of_grid[sites.cells], sites.spots]

    def sample(outputs):
        values = np.einsum("rs,src->rc", in_time, outputs)
        return (values * weights).sum(axis=1) if is_summed else values.reshape(shape)

    return _misfit(case, name, shape, sample, declare, observe, may_covary=True)


@TERMS.add()
def integral_misfit(case, name):
    form = _form(case, name)
    return _integral_misfit(case, name, form, lambda oracle: oracle.integral(oracle(form)))


@TERMS.add(lambda case, name: case.fields, weight=3)
def further_field(case, name):
    """At the end, since the start gives a field without a rate only its initial value."""
    field = case.fields[case.draws.structure(f"{name}.of", range(len(case.fields)))]

    def form(side):
        return ufl.exp(side.fields[field][0] / 2) * side(field.where)

    def declare(user, data, sigma, huber):
        times = case.times[-1:] if case.has_time else None
        return invopt.IntegralMisfit(user(form), data, times=times, sigma=sigma, huber=huber)

    def observe(oracle):
        return oracle.integral(oracle(form))

    return _misfit(case, name, 1, lambda outputs: outputs[-1:], declare, observe)


def _supports(case):
    scalars = [path for path, own in case.components.items() if own.reference_value_size == 1]
    return [i for i, c in enumerate(case.conditions) if c.path in scalars]


@TERMS.add(lambda case, name: _supports(case), weight=2)
def reaction(case, name):
    support, *later = case.conditions[case.draws.structure(f"{name}.of", _supports(case)) :]

    def observe(oracle):
        own = set(oracle(support.entries)).difference(*(oracle(c.entries) for c in later))
        return lambda: oracle.residual()[sorted(own)].sum()

    def form(user):
        return case.units.plain_force(user, user.model.reaction(user(support.piece)), support.path)

    return _integral_misfit(case, name, form, observe)


@TERMS.add(_is_free, weight=2)
def plain_form(case, name):
    """By itself if steady. Otherwise at the end, at some other time, or integrated over time."""
    form, times = _form(case, name), case.times
    moments, in_time = _moments(case, name, 1)
    uses = {"by_itself": (lambda form: form, lambda outputs: outputs[0])}
    if case.has_time:
        uses = {
            "AtTime_end": (invopt.AtTime, lambda outputs: outputs[-1]),
            "AtTime": (lambda f: invopt.AtTime(f, moments[0]), lambda outputs: in_time @ outputs),
            "TimeIntegral": (invopt.TimeIntegral, lambda outputs: np.trapezoid(outputs, times)),
        }
    declare, sample = case.draws.data(f"{name}.use", uses)
    piece = both(lambda user: declare(user(form)), lambda oracle: oracle.integral(oracle(form)))
    return Term(piece, sample)


@TERMS.add(_is_free_on_mesh)
def field_misfit(case, name):
    """The mass matrix is that of the unmoved mesh."""
    reading, _ = _reading(case, name, scalar=True)
    element = case.draws.structure(f"{name}.element", [("Lagrange", 1), ("DG", 0), ("DG", 1)])
    kind = case.draws.structure(f"{name}.measure", ["dx", "dx", "ds"])
    where = measure(case, name, kind)
    count = case.draws.data(f"{name}.frames", [1, 3]) if case.has_time else 1
    moments, in_time = _moments(case, name, count)
    size = fem.functionspace(case.grid.serial, element).dofmap.index_map.size_local
    mass = np.zeros((size, size))

    def declare(user):
        frames = [user.field(element, frame) for frame in term.data]
        return invopt.FieldMisfit(user(reading), frames, times=moments, measure=user(where))

    def observe(oracle):
        space = fem.functionspace(oracle.mesh, element)
        product = ufl.TrialFunction(space) * ufl.TestFunction(space) * oracle(where)
        mass[:] = fem.assemble_matrix(fem.form(product)).to_dense()
        values = oracle.at_nodes(oracle(reading), space)
        return lambda: values()[1]

    def loss(residuals):
        return np.einsum("fi,ij,fj", residuals, mass, residuals) / 2

    noise = case.draws.numbers(f"{name}.noise").normal(0, 0.3, (count, size))
    term = Term(both(declare, observe), lambda outputs: in_time @ outputs, loss, noise=noise)
    return term


@TERMS.add(_is_free_on_mesh)
def probe_misfit(case, name):
    """The weights and the volumes are those of the unmoved mesh."""
    reading, _ = _reading(case, name, scalar=True)
    grid, generator, count, degree = case.grid, case.draws.numbers(name), 3, 2
    centres, width = generator.random((count, grid.dim)) * grid.lengths, generator.uniform(0.5, 1)
    data, sigma = generator.uniform(0, 1, count), generator.uniform(0.2, 0.5, count)
    moments, in_time = _moments(case, name, count)
    where = measure(case, name, "dx", place="all", rule={"quadrature_degree": degree})
    points, weights = basix.make_quadrature(basix.CellType[grid.cell], degree)

    def declare(user):
        rows = invopt.Measurements(centres, data, times=moments, sigma=sigma)
        return invopt.ProbeMisfit(user(reading), rows, width, measure=user(where))

    def observe(oracle):
        x = oracle.at_points(oracle.x, points)().reshape(-1, grid.dim)
        volumes = abs(oracle.at_points(ufl.JacobianDeterminant(oracle.mesh), points)()[..., 0])
        gaussians = np.exp(-2 * np.sum((x - centres[:, None]) ** 2, axis=2) / width**2)
        factors = gaussians * np.sqrt(volumes * weights).ravel() / sigma[:, None]
        values = oracle.at_points(oracle(reading), points)
        return lambda: factors * (values().ravel() - data[:, None])

    def sample(outputs):
        return np.einsum("rs,srq->rq", in_time, outputs)

    return Term(both(declare, observe), sample, lambda residuals: np.sum(residuals**2))
