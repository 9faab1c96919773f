"""Solves a problem the plainest way: serial DOLFINx, each integral by itself, dense Newton.

Nothing here is differentiated with respect to the state or a parameter, and nothing calls invopt.
"""

from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy.linalg import lu_factor, lu_solve

from .sides import Side

_CONVERGED = 1e-14  # a correction at round-off, since the values are differenced twice
_STALLED = 1e-11  # a correction below this that no longer shrinks is round-off too
_SLOW = 0.15  # a correction that shrinks by less than this factor calls for a new matrix
_MATRIX_STEP = 1e-7  # the root of round-off. It sets how fast Newton converges, and not to what.
_MOST_ITERATIONS = 60


class UnsuitableError(Exception):
    """The oracle has no trustworthy answer, so the problem says nothing about invopt."""


class Oracle(Side):
    """Ingredients add to the lists below as they are made.

    Attributes:
        values: The present value of each unknown, by name.
        on_values: Called when the values have changed.
        on_time: Called with each new time.
        loads: Each gives a vector, which is subtracted from the residual.
        size: That of an array with the entries of the state, then the further fields' unknowns.
        orders: For each of these, the order of its highest time derivative.
        leaders: For each, the entry whose value it takes. Without a periodic condition, itself.
    """

    is_oracle = True

    def __init__(self, case):
        super().__init__(case, case.grid.mesh(MPI.COMM_SELF))
        self.t = ufl.variable(self.clock)  # supports follow the time derivatives of their values
        self.values = {name: unknown.start.copy() for name, unknown in case.unknowns.items()}
        self.inputs += [self.values[u.name] for u in case.unknowns.values() if not u.is_listed]
        self.on_values, self.on_time = [], []
        self._bases = [np.eye(self.u.x.array.size), *(self(f.space)[1] for f in case.fields)]
        sizes = [basis.shape[1] for basis in self._bases]
        self.size, self._ends = sum(sizes), np.cumsum(sizes)[:-1]
        self.orders = np.repeat([case.scheme.order, *(f.order for f in case.fields)], sizes)
        self.cells = np.arange(len(case.grid.cells), dtype=np.int32)
        self.cell_of_grid = np.argsort(self.mesh.topology.original_cell_index)
        equations = [case.integrals, *(field.integrals for field in case.fields)]
        self._integrals = [[compiled(self(integral)) for integral in own] for own in equations]
        self.leaders = np.arange(self.size)
        for condition in case.periodic:
            self(condition.piece)
        self.loads = [self(load) for load in case.loads]
        self._conditions = [self(condition.piece) for condition in case.conditions]
        self._observers = [self(term.piece) for term in case.terms]
        for piece in (*case.initial, *case.options.values()):
            self(piece)
        self._solved, self._solves = {}, 0

    def run(self, values):
        """The samples of each term, at these values of the unknowns."""
        self.set_values(values)
        outputs, self._solves = [], 0
        for _ in self.case.scheme.steps(self):
            outputs.append([observe() for observe in self._observers])
        by_term = zip(self.case.terms, zip(*outputs, strict=True), strict=True)
        return [term.sample(np.array(steps)) for term, steps in by_term]

    def set_values(self, values):
        self.values = self.values | values
        for update in self.on_values:
            update()

    def set_time(self, time):
        self.clock.value = time
        for update in self.on_time:
            update(time)

    def set_states(self, *arrays):
        for functions, array in zip(self.functions, arrays, strict=True):
            parts = np.split(array, self._ends)
            for function, basis, part in zip(functions, self._bases, parts, strict=True):
                function.x.array[:] = basis @ part

    def residual(self, load=None):
        """An entry that follows another adds its equation to that one's."""
        pairs = zip(self._integrals, self._bases, strict=True)
        vector = np.concatenate([_assembled(forms, len(basis)) @ basis for forms, basis in pairs])
        vector -= self._load() if load is None else load
        return np.bincount(self.leaders, vector, self.size)

    def solve(self, states_of, guess, *, held=0, order=0, load=0):
        """Find the z at which `states_of(z)` solve the equations. Sets the states and gives them.

        The conditions act on the state number `held`, by that `order` of their time derivative.
        `load` is added to the model's own.
        """
        load, conditions = load + self._load(), [condition(order) for condition in self._conditions]

        def equations(z):
            states = states_of(z)
            self.set_states(*states)
            rows = self.residual(load) + (z - z[self.leaders])
            for impose in conditions:
                impose(rows, states[held])
            return rows

        # The runs differ little, so each solve starts from the same one of the run before.
        self._solves += 1
        start = self._solved.get(self._solves, (guess, None))
        z, _ = self._solved[self._solves] = _newton(equations, *start)
        self.set_states(*states_of(z))
        return states_of(z)

    def with_conditions(self, array, order):
        """The array with the prescribed values, or their time derivatives, put in."""
        excess = np.zeros(self.size)
        for condition in self._conditions:
            condition(order)(excess, array)
        return (array - excess)[self.leaders]

    def solve_alone(self, function, forms):
        """Solve the equations of another model for its state, from the present one."""

        def equations(z):
            function.x.array[:] = z
            return _assembled(forms, len(z))

        function.x.array[:] = _newton(equations, function.x.array.copy(), None)[0]

    def integral(self, form):
        """A function that gives the present value of a scalar form."""
        alone = [compiled(ufl.Form([integral])) for integral in form.integrals()]
        return lambda: sum(fem.assemble_scalar(integral) for integral in alone)

    def at_points(self, expression, points):
        """A function that gives the present values by cell, reference point and component."""
        expression = ufl.algorithms.expand_derivatives(ufl.as_ufl(expression))
        shape = (len(self.cells), len(points), -1)
        if isinstance(expression, ufl.classes.ScalarValue | ufl.classes.Zero):
            return lambda: np.full((*shape[:2], 1), float(expression))
        kernel = fem.Expression(expression, points, comm=MPI.COMM_SELF)
        return lambda: kernel.eval(self.mesh, self.cells).reshape(shape)

    def at_nodes(self, scalar, space):
        """A function that gives the entries of a scalar (sub)space, and the values there.

        A node takes the mean over the cells around it.
        """
        evaluate = self.at_points(scalar, space.element.interpolation_points)
        entries, nodes, counts = np.unique(
            space.dofmap.list.ravel(), return_inverse=True, return_counts=True
        )
        return lambda: (entries, np.bincount(nodes, evaluate().ravel()) / counts)

    def by_moments(self, vector, space):
        """Like `at_nodes` for a Piola-mapped (sub)space. DOLFINx interpolates cell by cell."""
        alone = fem.Function(fem.functionspace(self.mesh, space.ufl_element()))
        entries, places, counts = np.unique(
            space.dofmap.list.ravel(), return_inverse=True, return_counts=True
        )
        vector = ufl.algorithms.expand_derivatives(vector)
        if isinstance(vector, ufl.classes.Zero):
            return lambda: (entries, 0.0)
        kernel = fem.Expression(vector, space.element.interpolation_points, comm=MPI.COMM_SELF)

        def in_cell(cell):
            alone.interpolate(kernel, cell)
            return alone.x.array[alone.function_space.dofmap.list[cell[0]]]

        def values():
            by_cell = np.ravel([in_cell(cell) for cell in self.cells[:, None]])
            return entries, np.bincount(places, by_cell) / counts

        return values

    def load_at(self, path):
        """A function of a point of the unmoved mesh and a force, which gives the load vector."""
        space, unmoved = self.subspace(path), self.case.grid.serial.geometry
        alone = fem.Function(fem.functionspace(self.mesh, space.ufl_element()))
        cmap, dim = unmoved.cmaps[0], unmoved.dim

        def vector(point, force):
            cell, reference = self.case.grid.find(point)
            nodes = self.mesh.geometry.x[unmoved.dofmaps[0][cell], :dim]
            moved, result = (
                np.append(cmap.push_forward(reference, nodes), [0] * (3 - dim)),
                np.zeros(self.size),
            )
            for own, entry in zip(
                alone.function_space.dofmap.list[cell], space.dofmap.list[cell], strict=True
            ):
                alone.x.array[:] = np.arange(alone.x.array.size) == own
                result[entry] = alone.eval(moved, [cell], tol=1e-13).ravel() @ force
            return result

        return vector

    def interpolation(self, scalar, paths, factors):
        """A function of the order of a time derivative, which gives that as a state's array.

        Args:
            paths: The components that take the scalar, times one of the `factors` for each entry.
        """

        @cache
        def components(order):
            value = scalar
            for _ in range(order):
                value = ufl.diff(ufl.as_ufl(value), self.t)
            spaces = map(self.subspace, paths)
            return [
                (self.by_moments(value * ufl.as_vector(own.tolist()), space), 1.0)
                if space.value_shape
                else (self.at_nodes(value, space), own[0])
                for space, own in zip(spaces, self.by_component(factors, paths), strict=True)
            ]

        def array(order=0):
            result = np.zeros(self.size)
            for evaluate, factor in components(order):
                entries, values = evaluate()
                result[entries] = factor * values
            return result

        return array

    def by_component(self, entries, paths):
        """The entries of a vector that belong to each of some components."""
        widths = [self.case.components[path].reference_value_size for path in paths]
        return np.split(np.ravel(entries), np.cumsum(widths)[:-1])

    def _load(self):
        return sum(load() for load in self.loads)


def compiled(form):
    assert len({integral.integrand() for integral in form.integrals()}) == 1
    return fem.form(form)


def _assembled(forms, size):
    vector = np.zeros(size)
    for form in forms:
        fem.assemble_vector(vector, form)
    return vector


def _newton(equations, z, factors):
    """The root, and the factors of the last matrix, which is made by differences."""
    last = np.inf
    for _ in range(_MOST_ITERATIONS):
        rows = equations(z)
        if not np.isfinite(rows).all():
            break
        change = None if factors is None else lu_solve(factors, rows)
        scale = max(1.0, abs(z).max())
        if change is None or abs(change).max() > _SLOW * last:
            if last < _STALLED * scale:
                return z, factors
            steps = _MATRIX_STEP * scale * np.eye(len(z))
            columns = [(equations(z + step) - rows) / (_MATRIX_STEP * scale) for step in steps]
            factors = lu_factor(np.transpose(columns))
            change = lu_solve(factors, rows)
        z, last = z - change, abs(change).max()
        if last < _CONVERGED * scale:
            return z, factors
    raise UnsuitableError("the oracle's Newton iteration does not converge")
