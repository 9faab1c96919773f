"""A time that the model was not given is warned of, and a constant that is just zero is not."""

import warnings

import invopt
from invopt import physics

import pytest
import ufl
from dolfinx import fem

pytestmark = pytest.mark.ranks(2)
TIMES = [0.0, 1.0, 2.0]


def rod(source=lambda t: 1.0, end=lambda t: 0.0, point=lambda t: 0.0, *, is_told=False):
    bar = invopt.interval(1.0, 4)
    V, t = fem.functionspace(bar.mesh, ("Lagrange", 1)), fem.Constant(bar.mesh, 0.0)
    T, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = (rate * v + T.dx(0) * v.dx(0) - source(t) * v) * bar.dx
    given = {
        "bcs": [invopt.Dirichlet(V, end(t), bar.boundary("left"))],
        "loads": [invopt.PointLoads(V, [0.6], [point(t)])],
    }
    return invopt.Transient(F, T, rate, times=TIMES, t=t if is_told else None, **given)


@pytest.mark.parametrize("place", ["source", "end", "point"])
def test_a_formula_of_a_time_that_never_moves_is_warned_of(place):
    with pytest.warns(UserWarning, match="pass it to the model as `t=`"):
        rod(**{place: lambda t: 1 - ufl.exp(-t)}).solve()


def test_a_time_of_the_users_own_in_a_structure_is_warned_of():
    mass = physics.Network([1.0], springs=[("ground", 0, 4.0)])
    force = mass.force(0, ufl.sin(fem.Constant(mass.mesh, 0.0)))
    with pytest.warns(UserWarning, match="a structure has its own"):
        mass.dynamic(TIMES, loads=[force]).solve()


@pytest.mark.parametrize("place", ["source", "end", "point"])
def test_a_given_time_and_a_zero_load_pass_in_silence(place):
    with warnings.catch_warnings(action="error"):
        rod(**{place: lambda t: 1 - ufl.exp(-t)}, is_told=True).solve()
        rod(**{place: lambda t: t}).solve()
