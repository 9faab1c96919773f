"""Dirichlet and periodic conditions, point loads and initial values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import invopt

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy.spatial import KDTree

from ..draws import Menu
from ..sides import both, pattern, spread
from .coefficients import coefficient
from .measures import facets
from .spaces import width
from .unknowns import Unknown

CONDITIONS, LOADS, STARTS = Menu(), Menu(), Menu()


@dataclass
class Condition:
    """An entry of `bcs`.

    Attributes:
        piece: For the oracle, a function of the order of a time derivative. That gives
            `impose(equations, state)`, which replaces the equations of the entries that it holds.
        entries: A piece that lists these for the oracle.
        path: The `sub` calls that lead to its space.
    """

    piece: Callable
    entries: Callable
    path: tuple


def add_conditions(case):
    draws = case.draws
    if _parts(case, continuous=True):
        for number in range(draws.structure("conditions", [0, 1, 1, 2, 2])):
            name = f"condition{number}"
            case.conditions.append(CONDITIONS.draw(draws, name, case, name))
        if case.periods:
            path = draws.structure("periodic.subspace", list(_parts(case, continuous=True)))
            case.periodic = [_periodic(case, path, axis) for axis in case.periods]
    if not case.is_one_cell and draws.structure("has_loads", [False, False, True]):
        case.loads.append(LOADS.draw(draws, "load", case, "load"))
    for name in ["initial", "initial_velocity"][: case.scheme.starts]:
        case.initial.append(STARTS.draw(draws, name, case, name))


def _parts(case, *, continuous=False):
    """The components under each path of `sub` calls: the whole state, its blocks, and singly."""
    parts = {}
    for path in case.components:
        for length in range(case.is_split, len(path) + 1):
            parts.setdefault(path[:length], []).append(path)
    return {
        path: components
        for path, components in parts.items()
        if not (continuous and any(case.components[c].discontinuous for c in components))
    }


def _is_nodal(case, name=None):
    return width(case, case.components) == len(case.components)


def _dirichlet(case, name, dim, entities):
    parts = _parts(case, continuous=True)
    path = case.draws.structure(f"{name}.subspace", list(parts))
    factor = coefficient(case, f"{name}.value")
    case.has_tabulated_supports |= case.has_histories

    def value(side):
        return 0.3 * side(factor) * (1 + 0.5 * side.x[case.grid.dim - 1])

    def for_invopt(user):
        space = user.subspace(path)
        values = case.units.of_state(user, spread(value(user), space), path)
        return invopt.Dirichlet(space, values, entities(user), dim=dim)

    def entries(oracle):
        spaces = map(oracle.subspace, parts[path])
        return np.concatenate(
            [fem.locate_dofs_topological(s, dim, entities(oracle)) for s in spaces]
        )

    def for_oracle(oracle):
        prescribed = oracle.interpolation(
            value(oracle), parts[path], pattern(width(case, parts[path]))
        )
        held = oracle(entries)

        def at_order(order):
            values = prescribed(order)[held]
            return lambda equations, state: equations.put(held, state[held] - values)

        return at_order

    return Condition(both(for_invopt, for_oracle), entries, path)


@CONDITIONS.add(weight=4)
def on_side(case, name):
    """In 2-D and 3-D two sides may share nodes, but no condition hides another."""
    first, second = ["left", "left", "seam"], ["right", *case.grid.sides[3:4] * 2]
    where = case.draws.data(f"{name}.side", second if case.conditions else first)
    return _dirichlet(case, name, case.grid.dim - 1, lambda side: facets(side, where))


@CONDITIONS.add(lambda case, name: case.grid.dim > 1 and _is_nodal(case))
def on_corner(case, name):
    corner = case.grid.lengths * bool(case.conditions)

    def is_corner(x):
        return np.isclose(x[: len(corner)].T, corner).all(axis=1)

    return _dirichlet(case, name, 0, lambda side: meshes.locate_entities(side.mesh, 0, is_corner))


@LOADS.add(_is_nodal)
def point_loads(case, name):
    parts, grid = _parts(case), case.grid
    path = case.draws.structure(f"{name}.subspace", list(parts))
    is_continuous = path in _parts(case, continuous=True)
    generator = case.draws.numbers(name)
    sites = grid.sites(
        generator, case.draws.data(f"{name}.count", [1, 3]), on_vertices=is_continuous
    )
    sizes = generator.uniform(-0.05, 0.1, len(sites.points))
    strength = coefficient(case, f"{name}.strength", in_space=False)

    def for_invopt(user):
        space = user.subspace(path)
        force = case.units.of_force(user, spread(user(strength), space), path)
        strengths = [float(size) * force for size in sizes]
        return invopt.PointLoads(space, sites.points, strengths)

    def for_oracle(oracle):
        unit = np.zeros(oracle.size)
        for component, factor in zip(parts[path], pattern(len(parts[path])), strict=True):
            basis = case.components[component].tabulate(0, grid.spots)[0, sites.spots]
            entries = oracle.subspace(component).dofmap.list[oracle.cell_of_grid[sites.cells]]
            np.add.at(unit, entries, factor * sizes[:, None] * basis)
        present = oracle.at_points(oracle(strength), grid.spots[:1])
        return lambda: present()[0, 0, 0] * unit

    return both(for_invopt, for_oracle)


def _periodic(case, path, axis):
    """For the oracle, each of the conditions ties the entries along all the periodic axes."""
    grid = case.grid

    def for_invopt(user):
        sides = (facets(user, name) for name in grid.sides[2 * axis : 2 * axis + 2])
        return invopt.Periodic(user.subspace(path), *sides)

    def for_oracle(oracle):
        held = [entry for condition in case.conditions for entry in oracle(condition.entries)]
        for space in map(oracle.subspace, _parts(case)[path]):
            entries, first = np.unique(space.dofmap.list, return_index=True)
            points = oracle.at_points(oracle.x, space.element.interpolation_points)()
            points = points.reshape(-1, grid.dim)[first]
            near = grid.wrapped(points, case.periods)
            is_held, far_sides = np.isin(entries, held), (points != near).sum(axis=1)
            for own, group in enumerate(KDTree(near).query_ball_point(near, 1e-9)):
                leader = (
                    own if is_held[own] else min(group, key=lambda i: (~is_held[i], far_sides[i]))
                )
                oracle.leaders[entries[own]] = entries[leader]

    return Condition(both(for_invopt, for_oracle), lambda oracle: [], path)


@LOADS.add()
def moving_loads(case, name):
    """They swing through several cells in time, and a coefficient shifts them a little."""
    parts, grid, generator = _parts(case), case.grid, case.draws.numbers(name)
    path = case.draws.structure(f"{name}.subspace", list(parts))
    centres, swings, shifts = grid.lengths * generator.uniform(-1, 1, (3, 2, grid.dim))
    terms = np.array([grid.lengths / 2 + 0.15 * centres, 0.2 * swings, 0.03 * shifts])
    sizes = generator.uniform(-0.05, 0.1, 2)
    strength = coefficient(case, f"{name}.strength", in_space=False)
    stays = case.has_shape and not _is_nodal(case)  # invopt refuses to move these
    shift = None if stays else coefficient(case, f"{name}.shift", in_space=False)

    def points(side):
        known = fem.Constant(side.mesh, terms)
        return known[0, :, :] + ufl.sin(5 * side.t) * known[1, :, :] + side(shift) * known[2, :, :]

    def for_invopt(user):
        space = user.subspace(path)
        force = case.units.of_force(user, spread(user(strength), space), path)
        strengths = [float(size) * force for size in sizes]
        return invopt.PointLoads(space, terms[0] if stays else points(user), strengths)

    def for_oracle(oracle):
        forces = oracle.by_component(pattern(width(case, parts[path])), parts[path])
        vectors = [oracle.load_at(component) for component in parts[path]]
        present = oracle.at_points(oracle(strength), grid.spots[:1])
        where = None if stays else oracle.at_points(points(oracle), grid.spots[:1])

        def load():
            places = terms[0] if stays else where()[0, 0].reshape(2, -1)
            return present()[0, 0, 0] * sum(
                vector(place, size * force)
                for place, size in zip(places, sizes, strict=True)
                for vector, force in zip(vectors, forces, strict=True)
            )

        return load

    return both(for_invopt, for_oracle)


@STARTS.add()
def zero(case, name):
    return both(lambda user: 0, lambda oracle: lambda: np.zeros(oracle.size))


@STARTS.add(weight=3)
def formula(case, name):
    factor = coefficient(case, f"{name}.value", in_time=False)

    def value(side):
        return 0.4 * side(factor) * (1 - 0.5 * side.x[0])

    def for_oracle(oracle):
        return oracle.interpolation(
            value(oracle), case.components, pattern(width(case, case.components))
        )

    return both(lambda user: case.units.of_state(user, spread(value(user), user.V)), for_oracle)


def _takes_unknown_start(case, name):
    return _is_nodal(case) and not (case.element.is_mixed or (case.is_fit and case.has_shape))


@STARTS.add(_takes_unknown_start)
def unknown_field(case, name):
    unknown = Unknown(case, name, element=case.element, may_vanish=True)
    return both(
        lambda user: case.units.of_state(user, user(unknown)),
        lambda oracle: partial(_padded, oracle(unknown).x.array, oracle.size),
    )


def _padded(array, size):
    return np.pad(array, (0, size - len(array)))


@STARTS.add(lambda case, name: name == "initial" and case.scheme.order)
def steady_start(case, name):
    """The model's own equations at rest with one more load, on its own functions or on others."""
    shares_functions = case.draws.structure(f"{name}.shares_functions", [True, False])

    def load(side):
        return 0.2 * ufl.inner(spread(1.0, side.v), side.v) * ufl.dx(side.mesh, degree=2)

    def for_invopt(user):
        F, (functions, *rates) = user.residual - load(user), user.functions
        if not shares_functions:
            twins = {u: u.copy() for u in functions}
            at_rest = {y: ufl.zero(y.ufl_shape) for level in rates for y in level}
            F, functions = ufl.replace(F, twins | at_rest), list(twins.values())
        return invopt.Steady(F, user.listed(functions), **user.arguments)

    def for_oracle(oracle):
        zero, form = np.zeros(oracle.size), fem.form(load(oracle))

        def solved():
            more = _padded(fem.assemble_vector(form).array, oracle.size)
            return oracle.solve(lambda u: (u, *[zero] * case.scheme.order), zero, load=more)[0]

        return solved

    return both(for_invopt, for_oracle)
