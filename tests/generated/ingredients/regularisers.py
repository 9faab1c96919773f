"""The terms of the objective that read an unknown alone."""

import invopt

import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner, jump

from ..draws import Menu
from ..sides import both
from ..term import Term
from .matern import matern

REGULARISERS = Menu()
_WEIGHT_IN_FITS = 100.0  # keeps the optimum where the problem is well posed
_RARELY = [True, False, False, False]
_MATERN_ELEMENTS = ("Lagrange", 1), ("Lagrange", 2), ("DG", 0)
_MOST_MATERN_ENTRIES = 200  # beyond these, invopt interpolates the prior's variance


def add_regularisers(case):
    """A fit has a prior for nearly every unknown, and other problems have a few."""
    odds = [True] * 7 + [False] if case.is_fit else [True, False, False, False]
    for unknown in case.listed:
        name = f"{unknown.name}.regulariser"
        if case.draws.structure(f"{name}.exists", odds):
            if _suits_matern(case, unknown) and case.draws.structure(f"{name}.matern", _RARELY):
                term = matern(case, unknown)
            else:
                term = REGULARISERS.draw(case.draws, name, case, unknown)
            term.name, term.prior_of = name, unknown
            term.weight = case.draws.numbers(name).uniform(0.5, 2) * _WEIGHT_IN_FITS**case.is_fit
            case.terms.append(term)


def _is_field(case, unknown):
    return unknown.element is not None and not case.is_one_cell


def _suits_matern(case, unknown):
    if unknown.element is None:
        return unknown.curve is not None
    is_nodal = isinstance(unknown.element, tuple) and unknown.element[:2] in _MATERN_ELEMENTS
    return is_nodal and not case.is_one_cell and unknown.start.size <= _MOST_MATERN_ENTRIES


def _squares(unknown, declare, difference, of_numbers):
    """Half of a square, which is summed over numbers and integrated over a field."""

    def observe(oracle):
        if unknown.element is None:
            return lambda: np.sum(of_numbers(oracle.values[unknown.name]) ** 2) / 2
        field = oracle(unknown)
        square = inner(difference(field), difference(field))
        return oracle.integral(0.5 * square * ufl.dx(field.function_space.mesh))

    return Term(both(lambda user: declare(user(unknown)), observe))


@REGULARISERS.add(weight=2)
def tikhonov(case, unknown):
    def difference(field):
        return field - (ufl.as_vector([0.9] * len(field)) if field.ufl_shape else 0.9)

    return _squares(unknown, lambda p: invopt.tikhonov(p, 0.9), difference, lambda p: p - 0.9)


@REGULARISERS.add(lambda case, unknown: unknown.is_positive_scalar)
def tikhonov_of_logarithm(case, unknown):
    term = _squares(unknown, lambda p: invopt.tikhonov(ufl.ln(p)), ufl.ln, np.log)
    term.is_logarithmic = True
    return term


def _of_slopes(case, unknown, declare, density):
    """A jump counts as a slope between the centres of the unmoved cells."""
    element = fem.functionspace(unknown.grid.serial, unknown.element).ufl_element()
    case.has_ghosts |= element.discontinuous

    def observe(oracle):
        field = oracle(unknown)
        mesh, form = field.function_space.mesh, ufl.Form([])
        if element.embedded_superdegree:
            form += density(inner(grad(field), grad(field))) * ufl.dx(mesh)
        if element.discontinuous:
            centres = fem.Function(fem.functionspace(mesh, ("DG", 0, (case.grid.dim,))))
            centres.interpolate(lambda x: x[: case.grid.dim])
            distance = ufl.sqrt(inner(jump(centres), jump(centres)))
            slope = jump(field) / distance
            form += density(inner(slope, slope)) * distance * ufl.dS(mesh)
        return oracle.integral(form)

    return Term(both(lambda user: declare(user(unknown)), observe), is_flat=True)


@REGULARISERS.add(_is_field, weight=2)
def smoothness(case, unknown):
    return _of_slopes(case, unknown, invopt.smoothness, lambda squared: 0.5 * squared)


@REGULARISERS.add(lambda case, u: _is_field(case, u) and not case.is_fit and case.grid.dim < 3)
def total_variation(case, unknown):
    def density(squared):
        """sqrt(squared + 1/4) - 1/2, in the form for which FFCx chooses the same rule."""
        return squared / (ufl.sqrt(squared + 0.25) + 0.5)

    return _of_slopes(case, unknown, lambda p: invopt.total_variation(p, 0.5), density)


def _is_curve(case, unknown):
    return unknown.curve is not None


def _along_curve(unknown, declare, mean, **options):
    """`mean` gives the density's mean over each segment, from its end values and its slopes."""
    curve, knots = unknown.curve
    lengths = np.diff(knots)[:, None]

    def value(oracle):
        values = oracle.values[unknown.name].reshape(len(knots), -1)
        return lengths[:, 0] @ mean(values[:-1], values[1:], np.diff(values, axis=0) / lengths)

    piece = both(lambda user: declare(user(curve)), lambda oracle: lambda: value(oracle))
    return Term(piece, **options)


@REGULARISERS.add(_is_curve, weight=2)
def tikhonov_of_curve(case, unknown):
    def mean(first, last, slopes):
        a, b = first - 0.9, last - 0.9
        return np.sum(a**2 + a * b + b**2, axis=1) / 6

    return _along_curve(unknown, lambda curve: invopt.tikhonov(curve, 0.9), mean)


@REGULARISERS.add(_is_curve, weight=2)
def smoothness_of_curve(case, unknown):
    def mean(first, last, slopes):
        return np.sum(slopes**2, axis=1) / 2

    return _along_curve(unknown, invopt.smoothness, mean, is_flat=True)


@REGULARISERS.add(lambda case, unknown: _is_curve(case, unknown) and not case.is_fit, weight=2)
def total_variation_of_curve(case, unknown):
    def mean(first, last, slopes):
        return np.sqrt(np.sum(slopes**2, axis=1) + 0.25) - 0.5

    return _along_curve(unknown, lambda curve: invopt.total_variation(curve, 0.5), mean)
