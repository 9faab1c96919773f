"""Scalars of about one, through which the unknowns enter forms, conditions, loads and sensors."""

from dataclasses import dataclass
from itertools import pairwise

import invopt

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from ..draws import Menu
from ..grids import Grid
from ..sides import both, component
from .measures import domain
from .unknowns import Unknown

COEFFICIENTS = Menu()
PAIRS = Menu()  # two numbers, which a map turns into a field


@dataclass
class Slot:
    """A place for a coefficient, and what it may depend on there."""

    case: object
    name: str
    in_space: bool
    in_time: bool
    in_state: bool
    may_vanish: bool

    def unknown(self, *shape, **options):
        return Unknown(self.case, self.name, shape, may_vanish=self.may_vanish, **options)

    def choose(self, what, options):
        return self.case.draws.structure(f"{self.name}.{what}", options)

    def numbers(self, what, **options):
        return self.case.draws.numbers(f"{self.name}.{what}", **options)

    def earlier(self):
        """The coefficients so far that would suit this place too."""
        limits = ("in_space", "in_time", "in_state", "may_vanish")
        return {
            slot.name: piece
            for slot, piece in self.case.coefficients
            if all(getattr(slot, limit) <= getattr(self, limit) for limit in limits)
        }


def coefficient(case, name, *, in_space=True, in_time=True, in_state=False, may_vanish=True):
    """Draw a coefficient, as a piece. Many are just 1, so that linear shortcuts are taken too."""
    if not case.draws.structure(f"{name}.varies", case.odds_of_coefficients):
        return lambda side: ufl.as_ufl(1.0)
    in_space, in_time = in_space and not case.is_one_cell, in_time and case.has_time
    slot = Slot(case, name, in_space, in_time, in_state, may_vanish)
    piece = COEFFICIENTS.draw(case.draws, name, slot)
    case.coefficients.append((slot, piece))
    return piece


def _in_space(slot):
    return slot.in_space


def _in_time(slot):
    return slot.in_time


def _takes_fields(slot):
    """A Shape would enter a field's prior, which then has no plain error bars."""
    return slot.in_space and not (slot.case.is_fit and slot.case.has_shape)


@COEFFICIENTS.add(lambda slot: slot.case.listed, weight=2)
def known(slot):
    value = slot.numbers("value").uniform(0.6, 1.4)

    def piece(side):
        constant = fem.Constant(side.mesh, value)
        side.inputs.append(constant.value)
        return constant

    return piece


@COEFFICIENTS.add(lambda slot: slot.earlier(), weight=3)
def reused(slot):
    piece = slot.choose("same_as", slot.earlier())
    return lambda side: side(piece)


@COEFFICIENTS.add(weight=3)
def number(slot):
    unknown = slot.unknown()
    return lambda side: side(unknown)


@COEFFICIENTS.add()
def formula_of_array(slot):
    c = slot.unknown(2, 2)
    return lambda s: s(c)[0, 0] * s(c)[1, 0] + 0.3 * ufl.sin(s(c)[0, 1]) ** 2 / (1 + s(c)[1, 1])


@COEFFICIENTS.add(_in_space)
def formula_of_position(slot):
    c = slot.unknown(2)
    return lambda side: side(c)[0] * ufl.exp(-0.3 * side(c)[1] * side.x[0])


@COEFFICIENTS.add(_in_time)
def formula_of_time(slot):
    c = slot.unknown(2)
    return lambda side: side(c)[0] * (1 + 0.4 * ufl.sin(2 * side(c)[1] * side.t + 1))


@COEFFICIENTS.add(_takes_fields, weight=2)
def field(slot):
    elements = [
        ("Lagrange", 1),
        ("DG", 0),
        *[("Lagrange", 2), ("DG", 1)] * (slot.case.grid.dim == 1),
    ]
    unknown = slot.unknown(element=slot.choose("element", elements))
    return lambda side: side(unknown)


@COEFFICIENTS.add(_in_time, weight=2)
def history(slot):
    return _history(slot, ())


@COEFFICIENTS.add(lambda slot: slot.in_state, weight=2)
def curve_of_state(slot):
    """Its knots stand in the forms, so they belong to the structure."""
    hold = slot.choose("hold", [True, False])
    knots = [-0.23, 0.17, 0.45, 0.93] if hold else [-60.0, 0.17, 0.93, 50.0]
    unknown = slot.unknown(len(knots))

    def for_invopt(user):
        return invopt.piecewise_linear(component(user.u, 0), knots, user(unknown), hold=hold)

    def for_oracle(oracle):
        values, u = oracle(unknown), component(oracle.u, 0)
        ramps = (
            ufl.min_value(ufl.max_value((u - a) / (b - a), 0.0), 1.0) for a, b in pairwise(knots)
        )
        return values[0] + sum((values[i + 1] - values[i]) * ramp for i, ramp in enumerate(ramps))

    unknown.curve = both(for_invopt, for_oracle), np.array(knots)
    return unknown.curve[0]


@COEFFICIENTS.add(lambda slot: slot.in_time and _takes_fields(slot))
def history_of_field(slot):
    element = slot.choose("element", [("Lagrange", 1), ("DG", 0)])
    frames, knots = slot.unknown(element=(*element, (2,))), slot.case.times[[0, -1]]

    def for_oracle(oracle):
        fraction = (oracle.t - _constant(oracle, knots[0])) / _constant(oracle, np.ptp(knots))
        return (1 - fraction) * oracle(frames)[0] + fraction * oracle(frames)[1]

    slot.case.has_histories = True
    return both(lambda user: invopt.piecewise_linear(user.t, knots, user(frames)), for_oracle)


@COEFFICIENTS.add(_in_space)
def by_region(slot):
    values = PAIRS.draw(slot.case.draws, f"{slot.name}.values", slot)
    return both(
        lambda user: invopt.by_region(user(domain), ["east", "west"], user(values)),
        lambda oracle: _either(oracle.cellwise(slot.case.grid.within("west")), oracle(values)),
    )


@COEFFICIENTS.add(_in_space)
def by_nearest_point(slot):
    values, grid = PAIRS.draw(slot.case.draws, f"{slot.name}.values", slot), slot.case.grid
    element = slot.choose("element", [("Lagrange", 1), ("DG", 0)])
    nodes = fem.functionspace(grid.serial, element).tabulate_dof_coordinates()[:, : grid.dim]
    generator = slot.numbers("points")
    points = generator.permutation(nodes)[:2] + generator.uniform(-0.01, 0.01, (2, grid.dim))
    nearest = np.linalg.norm(nodes[:, None] - points, axis=2).argmin(axis=1)

    def for_invopt(user):
        return invopt.by_nearest_point(fem.functionspace(user.mesh, element), points, user(values))

    return both(for_invopt, lambda oracle: _either(oracle.field(element, nearest), oracle(values)))


@COEFFICIENTS.add(_in_space)
def own_basis(slot):
    values, grid = PAIRS.draw(slot.case.draws, f"{slot.name}.values", slot), slot.case.grid
    element, kind = ("Lagrange", 1), slot.case.draws.data(f"{slot.name}.matrix", _MATRICES)
    size = fem.functionspace(grid.serial, element).dofmap.index_map.size_local
    basis = slot.numbers("basis").uniform(0.3, 0.7, (size, 2))

    def for_invopt(user):
        space = fem.functionspace(user.mesh, element)
        return invopt.MappedField(space, user(values), kind(basis[grid.serial_entries(space)]))

    def for_oracle(oracle):
        return sum(oracle.field(element, basis[:, i]) * oracle(values)[i] for i in range(2))

    return both(for_invopt, for_oracle)


_MATRICES = {"dense": np.array, "sparse": sparse.csr_array}


@COEFFICIENTS.add(_in_space)
def from_coarse_mesh(slot):
    """A multilinear field on one large cell."""
    grid, element = slot.case.grid, ("Lagrange", 1)
    cell = ["interval", "quadrilateral", "hexahedron"][grid.dim - 1]
    coarse = Grid(cell, (1,) * grid.dim, 1.1 * grid.lengths, slot.numbers("coarse", shared=True))
    unknown = slot.unknown(element=element, grid=coarse)
    corners, nodes = (
        fem.functionspace(g.serial, element).tabulate_dof_coordinates()[:, : grid.dim]
        for g in (coarse, grid)
    )
    weights = np.prod(1 - abs(nodes[:, None] - corners) / coarse.lengths, axis=2)

    def for_oracle(oracle):
        fine = fem.Function(fem.functionspace(oracle.mesh, element))
        oracle.on_values.append(lambda: np.copyto(fine.x.array, weights @ oracle.values[slot.name]))
        return fine

    return both(lambda user: invopt.interpolated(user.mesh, user(unknown)), for_oracle)


@COEFFICIENTS.add(_in_space, weight=2)
def state_of_earlier_model(slot):
    """A steady model, which follows whatever its source does, or one that steps along."""
    case = slot.case
    # invopt refuses a support that moves with a steady model, whose rate it cannot know.
    may_move = slot.in_time and not slot.name.startswith("condition")
    steps = may_move and slot.choose("steps", [True, False])
    source = coefficient(case, f"{slot.name}.source", in_time=may_move)
    cubic = slot.choose("cubic", [0, 0.2])

    def equations(side):
        space = fem.functionspace(side.mesh, ("Lagrange", 1))
        w, rate, z = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
        balance = w + cubic * w**3 + (0.3 * rate if steps else 0) - side(source) * (1 + side.x[0])
        dx = ufl.dx(side.mesh, degree=2)
        return w, rate, (0.1 * ufl.inner(ufl.grad(w), ufl.grad(z)) + balance * z) * dx

    def for_invopt(user):
        w, rate, F = equations(user)
        shape = user(case.options["shape"]) if case.has_shape else None
        timed = {"times": case.times, "t": user.t, "initial": 0.5, "shape": shape}
        model = invopt.Transient(F, w, rate, **timed) if steps else invopt.Steady(F, w, shape=shape)
        user.earlier.append(model)
        return 0.7 + 0.2 * w

    def for_oracle(oracle):
        w, rate, F = equations(oracle)
        old, dt = w.copy(), _constant(oracle, 1)
        forms = [fem.form(ufl.replace(F, {rate: (w - old) / dt}))]

        def update(time):
            if steps and time == case.times[0]:
                w.x.array[:] = 0.5
                return
            old.x.array[:], dt.value = (
                w.x.array,
                time - case.times[case.times.searchsorted(time) - 1],
            )
            oracle.solve_alone(w, forms)

        oracle.on_time.append(update)
        return 0.7 + 0.2 * w

    return both(for_invopt, for_oracle)


@PAIRS.add(weight=2)
def array(slot):
    return slot.unknown(2)


@PAIRS.add(_in_time)
def history_of_array(slot):
    return _history(slot, (2,))


def _history(slot, shape):
    """Linear between knots, which lie at the ends of the run, beyond them or inside it."""
    case, times = slot.case, slot.case.times
    count = case.draws.data(f"{slot.name}.knots", [2, 3, 4], shared=True)
    margin = case.draws.data(f"{slot.name}.margin", [0.0, 0.2, -0.2]) * np.ptp(times)
    gaps = np.cumsum([0, *slot.numbers("gaps").uniform(0.5, 1, count - 1)])
    knots = np.interp(gaps, gaps[[0, -1]], [times[0] - margin, times[-1] + margin])
    table = slot.numbers("table").uniform(0.6, 1.4, (count, *shape))
    is_unknown = not case.listed or slot.choose("is_unknown", [True, True, False])
    unknown = slot.unknown(count, *shape) if is_unknown else None
    case.has_histories = True

    def for_invopt(user):
        values = user(unknown) if unknown else table
        return invopt.piecewise_linear(user.t, knots, values, hold=margin < 0)

    def for_oracle(oracle):
        level, slope = (_constant(oracle, np.zeros(shape)) for _ in range(2))

        def update(time):
            values = oracle.values[slot.name] if unknown else table
            left = max(np.searchsorted(knots, time, side="right") - 1, 0)
            slope.value = 0
            if knots[0] <= time < knots[-1]:
                slope.value = (values[left + 1] - values[left]) / (knots[left + 1] - knots[left])
            level.value = values[left] - slope.value * knots[left]

        oracle.on_time.append(update)
        return level + slope * oracle.t

    piece = both(for_invopt, for_oracle)
    if unknown:
        unknown.curve = piece, knots
    return piece


def _constant(oracle, value):
    return fem.Constant(oracle.mesh, np.array(value, dtype=float))


def _either(is_second, values):
    return (1 - is_second) * values[0] + is_second * values[1]
