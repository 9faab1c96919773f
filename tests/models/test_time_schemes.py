"""The order and the damping of the time schemes, on equations with known solutions."""

import invopt

import numpy as np
import pytest
import ufl
from dolfinx import fem


class Point:
    def __init__(self):
        rod = invopt.interval(1.0, 2)
        V = fem.functionspace(rod.mesh, ("Lagrange", 1))
        self.u, self.v, self.a = (fem.Function(V) for _ in range(3))
        self.w, self.dx, self.t = ufl.TestFunction(V), rod.dx, fem.Constant(rod.mesh, 0.0)


def orders(error, pattern):
    """Of runs to the time 2, whose steps repeat a pattern of lengths."""
    runs = (np.cumsum([0, *np.tile(pattern, count // len(pattern))]) for count in (120, 240, 480))
    errors = np.array([error(2 * times / times[-1]) for times in runs])
    return np.log2(errors[:-1] / errors[1:])


@pytest.mark.parametrize("pattern", [[1], [1, 2, 3.5]])
def test_bdf2_is_of_second_order(pattern):
    p = Point()
    F = (p.v + p.u**2 - ufl.cos(p.t) - (1 + ufl.sin(p.t)) ** 2) * p.w * p.dx

    def error(times):
        invopt.Transient(F, p.u, p.v, times=times, t=p.t, initial=1, scheme="bdf2").solve()
        return abs(np.array([p.u.x.array[0] - 1 - np.sin(2), p.v.x.array[0] - np.cos(2)]))

    assert orders(error, pattern) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("pattern", [[1], [1, 2, 3.5]])
@pytest.mark.parametrize("radius", [0, 0.8])
def test_generalised_alpha_is_of_second_order(radius, pattern):
    p = Point()
    F = (p.a + 0.5 * p.v + 4 * p.u - 3 * ufl.cos(p.t) + 0.5 * ufl.sin(p.t)) * p.w * p.dx

    def error(times):
        given = {"times": times, "t": p.t, "initial": 1, "spectral_radius": radius}
        invopt.Dynamic(F, p.u, p.v, p.a, **given).solve()
        found = [y.x.array[0] for y in (p.u, p.v, p.a)]
        return np.linalg.norm(found - np.array([np.cos(2), -np.sin(2), -np.cos(2)]))

    assert orders(error, pattern) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("radius", [0.5, 0.9])
def test_a_very_high_frequency_decays_by_the_spectral_radius(radius):
    p = Point()
    F, given = (p.a + 1e14 * p.u) * p.w * p.dx, {"initial": 1, "spectral_radius": radius}
    model = invopt.Dynamic(F, p.u, p.v, p.a, times=np.arange(201), **given)
    sizes = [abs(p.u.x.array[0]) for _ in model.steps()]
    assert (sizes[200] / sizes[150]) ** (1 / 50) == pytest.approx(radius, rel=0.015)


def test_a_spectral_radius_is_checked():
    p = Point()
    F = (p.a + p.u) * p.w * p.dx
    for given, words in [
        ({"spectral_radius": 1.2}, "0 to 1"),
        ({"spectral_radius": 1, "beta": 0.3}, "itself"),
    ]:
        with pytest.raises(invopt.InputError, match=words):
            invopt.Dynamic(F, p.u, p.v, p.a, times=[0, 1], **given)
