"""Misfits of modes and of a frequency response, each with a vibrating model of its own.

Its stiffness may read the state of the problem's model, as a prestress does. The oracle takes
dense matrices at each step, of which the last counts.
"""

from itertools import permutations

import invopt

import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import eigh

from ..sides import both
from ..term import Term
from .coefficients import coefficient
from .measures import facets, measure
from .terms import TERMS, _misfit


class Body:
    """A scalar field that vibrates. It is stiff across, so that its lowest modes lie apart."""

    def __init__(self, case, name):
        self.case, self.degree = case, 2 if case.grid.dim == 1 else 1
        self.dx = measure(
            case, name, "dx", place="all", rule={"quadrature_degree": 2 * self.degree}
        )
        self.k = coefficient(case, f"{name}.stiffness", in_state=True, may_vanish=False)
        self.m = coefficient(case, f"{name}.mass", may_vanish=False)
        self.is_held = case.draws.structure(f"{name}.is_held", [True, False])
        self.sites = case.grid.sites(case.draws.numbers(name), 6, on_vertices=True)

    def space(self, side):
        return fem.functionspace(side.mesh, ("Lagrange", self.degree))

    def forms(self, side, u):
        w = ufl.TestFunction(side(self.space))
        slopes = sum((1200 if i else 40) * u.dx(i) * w.dx(i) for i in range(self.case.grid.dim))
        return side(self.k) * slopes * side(self.dx), side(self.m) * u * w * side(self.dx)

    def options(self, user, value=0):
        bcs = [invopt.Dirichlet(user(self.space), value, facets(user, "left"))] * self.is_held
        shape = self.case.options.get("shape")
        return {"bcs": bcs, "shape": shape and user(shape)}

    def for_oracle(self, oracle):
        """A way to get K and M, which entries are held, and a way to read the sensors."""
        space, grid = oracle(self.space), self.case.grid
        forms = [fem.form(form) for form in self.forms(oracle, ufl.TrialFunction(space))]
        held = fem.locate_dofs_topological(space, grid.dim - 1, facets(oracle, "left"))
        function = fem.Function(space)
        values = oracle.at_points(function, grid.spots)

        def read(array):
            function.x.array[:] = array
            return values()[oracle.cell_of_grid[self.sites.cells], self.sites.spots, 0]

        is_held = np.isin(np.arange(function.x.array.size), held) & self.is_held
        return lambda: [fem.assemble_matrix(form).to_dense() for form in forms], is_held, read

    def modes(self, oracle):
        """A way to get a row for each of two elastic modes: its frequency, then its readings."""
        matrices, is_held, read = self.for_oracle(oracle)

        def observe():
            values, vectors = eigh(*(matrix[~is_held][:, ~is_held] for matrix in matrices()))
            shapes = np.eye(len(is_held))[:, ~is_held] @ vectors
            elastic = np.arange(2) + (not self.is_held)
            return np.array([[values[i] ** 0.5 / 2 / np.pi, *read(shapes[:, i])] for i in elastic])

        return observe

    def modal(self, user):
        u = fem.Function(user(self.space))
        return invopt.Modal(*self.forms(user, u), u, modes=3 - self.is_held, **self.options(user))


def _on_mesh(case, name):
    return not case.is_one_cell


@TERMS.add(_on_mesh)
def natural_frequencies(case, name):
    body = Body(case, name)

    def declare(user, data, sigma, huber):
        return invopt.ModalMisfit(body.modal(user), data, sigma=sigma, huber=huber)

    return _misfit(case, name, 2, lambda outputs: outputs[-1, :, 0], declare, body.modes)


@TERMS.add(lambda case, name: _on_mesh(case, name) and not case.is_fit)
def mode_shapes(case, name):
    """The modes are given in reverse, and in scales of their own."""
    body, sigma, scales = Body(case, name), 0.1, np.array([-30.0, 0.02])

    def declare(user):
        points, rows = body.sites.points, term.data[::-1]
        shapes = invopt.Measurements(points, rows[:, 1:].T * scales, sigma=sigma * abs(scales))
        return invopt.ModalMisfit(body.modal(user), rows[:, 0], sigma=sigma, shapes=shapes)

    def loss(residuals):
        modes, data = residuals + term.data, term.data
        products, sizes = data[:, 1:] @ modes[:, 1:].T, np.sum(data[:, 1:] ** 2, axis=1)
        macs = products**2 / np.outer(sizes, np.sum(modes[:, 1:] ** 2, axis=1))
        order = list(max(permutations(range(2)), key=lambda order: macs[[0, 1], order].sum()))
        squares = np.sum((modes[order, 0] - data[:, 0]) ** 2) + sizes @ (1 - macs[[0, 1], order])
        return squares / sigma**2 / 2

    noise = case.draws.numbers(f"{name}.noise").uniform(-0.15, 0.15, (2, 7))
    term = Term(both(declare, body.modes), loss=loss, noise=noise)
    return term


@TERMS.add(_on_mesh)
def frequency_response(case, name):
    """Velocities under a body force, with a support that is shaken."""
    body, frequencies = Body(case, name), np.array([0.7, 2.9])
    force = coefficient(case, f"{name}.force")
    shaking = coefficient(case, f"{name}.shaking") if body.is_held else force
    is_complex = case.draws.data(f"{name}.is_complex", [True, False])

    def load(side):
        return 9 * side(force) * side.x[0] * ufl.TestFunction(side(body.space)) * side(body.dx)

    def declare(user, data, sigma, huber):
        u, v, a = (fem.Function(user(body.space)) for _ in range(3))
        F = body.forms(user, u)[0] + body.forms(user, a + 8 * v)[1] - load(user)
        options = body.options(user, -0.1 * user(shaking))
        model = invopt.Harmonic(F, u, v, a, frequencies=frequencies, **options)
        values = data @ [1, 1j] if is_complex else 10 ** (data / 20)
        options = {"compare": "complex" if is_complex else "decibels", "huber": huber}
        misfit = invopt.ResponseMisfit(model, v + 2, values, points=body.sites.points, **options)
        misfit.measurements.sigma = None if sigma is None else sigma.reshape(12, -1)
        return misfit

    def observe(oracle):
        (matrices, is_held, read), source = body.for_oracle(oracle), fem.form(load(oracle))
        motion = oracle.at_nodes(-0.1 * oracle(shaking), oracle(body.space))

        def response(omega):
            K, M = matrices()
            A = np.where(is_held[:, None], np.eye(len(K)), K + (8j * omega - omega**2) * M)
            given = np.where(is_held, motion()[1], fem.assemble_vector(source).array)
            v = 1j * omega * np.linalg.solve(A, given)
            parts = np.column_stack([read(v.real) + 2, read(v.imag)])
            return parts if is_complex else 10 * np.log10(np.sum(parts**2, axis=1))

        return lambda: np.array([response(2 * np.pi * f) for f in frequencies])

    shape = (2, 6, 2) if is_complex else (2, 6)
    return _misfit(case, name, shape, lambda outputs: outputs[-1], declare, observe)
