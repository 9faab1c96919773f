"""Finds the stiffest cantilever that fills only a fraction of its rectangle, by SIMP.

The unknown is a density in each cell. A Helmholtz filter smooths it over `radius`, and the
stiffness grows with the cube of the filtered density, so that grey material is not worth its
volume. The filter is one more equation of the model.
"""

import invopt

import basix.ufl
from dolfinx import fem
from ufl import Identity, TestFunctions, div, grad, inner, split, sym

LENGTH, HEIGHT = 2.0, 1.0


def build(cells: int = 12, fraction: float = 0.4, radius: float = 0.12) -> invopt.Problem:
    beam = invopt.rectangle((LENGTH, HEIGHT), (2 * cells, cells), cell="quadrilateral")
    beam = beam.with_boundaries(
        {"loaded": lambda x: (x[0] > LENGTH - 1e-9) & (abs(x[1] - HEIGHT / 2) < 0.1)}
    )
    scalar = basix.ufl.element("Lagrange", "quadrilateral", 1)
    vector = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    W = fem.functionspace(beam.mesh, basix.ufl.mixed_element([vector, scalar]))
    state = fem.Function(W, name="displacement and filtered density")
    (u, filtered), (v, w) = split(state), TestFunctions(W)
    state.sub(1).interpolate(lambda x: fraction + 0 * x[0])  # where Newton's method starts
    cellwise = fem.functionspace(beam.mesh, ("DG", 0))
    density = invopt.Parameter("density", cellwise, fraction, bounds=(0, 1))

    dx, loaded = beam.dx(degree=3), beam.ds("loaded")
    F = (radius**2 / 12 * inner(grad(filtered), grad(w)) + (filtered - density) * w) * dx
    E, nu = 1e3 * (1e-3 + filtered**3), 0.3
    stress = E / (1 + nu) * (sym(grad(u)) + nu / (1 - nu) * div(u) * Identity(2))  # plane stress
    F += inner(stress, grad(v)) * dx + v[1] * loaded
    model = invopt.Steady(F, state, bcs=[invopt.Dirichlet(W.sub(0), 0.0, beam.boundary("left"))])

    volume = invopt.Constraint(density / (LENGTH * HEIGHT) * dx, upper=fraction, name="volume")
    return invopt.Problem(model, -u[1] * loaded, [density], constraints=[volume])  # the compliance
