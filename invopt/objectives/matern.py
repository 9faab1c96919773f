"""A Gaussian prior for a field, given by its standard deviation and its correlation length.

A Matern field u solves (kappa^2 - Laplacian) u = white noise (Lindgren, Rue and Lindstrom, 2011).
With finite elements that is A u = sqrt(M) z, for the lumped mass M and standard normal z. So the
term is |L u|^2 / 2 with the sparse matrix L = M^-1/2 A.

Any plain boundary condition would distort the field within a length of the boundary. Here the body
is continued by an infinite element, in which u decays as exp(-kappa * distance). That is exact in
one dimension, and within a few percent on a flat side. What is left, at corners, in small bodies
and from the mesh, is measured at a spread of nodes and scaled away (as by Daon and Stadler, 2018).
"""

from itertools import product
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.compiler import compiled
from invopt.algebra.expressions import as_expression
from invopt.algebra.graph import Graph
from invopt.algebra.nodal import Assignment, nodal_operator, with_shape
from invopt.algebra.petsc_objects import owned_by
from invopt.algebra.solver import LinearSolver
from invopt.algebra.spaces import global_size, local_size, owned_size
from invopt.errors import InputError
from invopt.objectives.curves import AlongCurve, tables_in
from invopt.objectives.observer import FrameSampling, Observer
from invopt.objectives.regularisers import (
    as_function,
    cell_centres,
    fields_in,
    labelled,
    prior_of_curve,
)
from invopt.objectives.terms import Term, at_end
from invopt.parameters.checks import positive
from invopt.ranks import total
from invopt.reals import real_array

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl.core.expr import Expr

_MEASURED_NODES = 200  # each takes a solve
# Breaks ties between nodes that are equally far, so that no partition of the mesh matters.
_TILT = 1e-7 * np.array([1.0, 0.618034, 0.414214])


def matern(field: Any, *, deviation: Any, length: float, mean: Any = 0) -> Term:
    """A prior that says how far a field strays from its mean, and over what distance it varies.

    Unlike those of `smoothness` and `tikhonov`, its variance depends neither on the mesh nor on the
    distance from the boundary. Add it with a weight of one to misfits that have a sigma.

    Args:
        field: A field on a Lagrange or DG0 space, a curve or history from `piecewise_linear`, or
            an expression of one such as `ln(k)`. Components are independent.
        deviation: The standard deviation at each point: one number, or one for each component.
        length: The distance, or the time, at which the correlation has fallen to about 0.14.
        mean: The expected values, given like the prior of `tikhonov`.

    Example:
        A conductivity within a factor of about two of 15 W/(m K), which varies over 50 mm:

        >>> import ufl
        >>> from dolfinx import fem
        >>> V = fem.functionspace(invopt.interval(0.1, 20).mesh, ("Lagrange", 1))
        >>> k = invopt.Parameter("k", V, 15.0, scale="log")
        >>> prior = invopt.matern(ufl.ln(k / 15), deviation=0.7, length=0.05)
    """
    return labelled(Matern(field, deviation, length, mean), "Matern prior", field)


class Matern(Term):
    """What `matern` returns."""

    def __init__(self, field: Any, deviation: Any, length: float, mean: Any) -> None:
        self.field = expression = as_expression(field)
        self._length, shape = positive(length, "The correlation length"), expression.ufl_shape
        self._deviation = real_array(deviation, "The deviation")
        if self._deviation.shape not in ((), shape) or not np.all(
            (self._deviation > 0) & np.isfinite(self._deviation)
        ):
            raise InputError(
                f"The deviation must be a positive number, or one for each component, but is "
                f"{deviation!r}."
            )
        self._curve = None
        if tables := tables_in(expression):
            difference = expression - prior_of_curve(expression, tables[0], mean)
            self._curve = AlongCurve(difference, tables[0], ufl.inner)
            if not self._curve.is_of_numbers:
                raise InputError("matern takes a field or a curve, but not a history of fields.")
            return
        self._space = _space_of(expression)
        if isinstance(mean, np.ndarray):
            mean = as_function(fem.Function(self._space), mean)
        self._difference = expression - with_shape(shape, mean, "The mean")

    def observer(self, graph: Graph) -> Observer:
        if self._curve is None:
            space, difference = self._space, self._difference
        else:
            line, difference = self._curve.along_line(graph.comm)
            space = fem.functionspace(line, ("Lagrange", 1, difference.ufl_shape))
        operator = nodal_operator(graph, space, [Assignment(space, difference)])
        if graph.holds_state(operator) or any(variable.fast for variable in operator.inputs):
            raise InputError("matern takes parameters, and neither the state nor the time.")
        loss = Whitened(_root(space, self._length, self._deviation), space)
        return Observer(operator, FrameSampling(at_end(graph), local_size(space)), loss)


class Whitened:
    """Half of |L r|^2 for a field r. `root` is L, over the owned entries of `space`. Collective."""

    degree = 2.0

    def __init__(self, root: PETSc.Mat, space: fem.FunctionSpace) -> None:
        self.root, self.space, self._owned = root, space, owned_size(space)
        self._in, self._out = root.createVecs()
        owned_by(self, space.mesh.comm).extend([root, self._in, self._out])

    def value(self, index: int, block: np.ndarray) -> Any:
        white = self._whitened(block.real)
        if np.iscomplexobj(block):
            white = white + 1j * self._whitened(block.imag)
        return white @ white / 2

    def slope(self, index: int, block: np.ndarray) -> np.ndarray:
        self._whitened(block)
        self.root.multTranspose(self._out, self._in)
        return np.append(self._in.array_r, np.zeros(len(block) - self._owned))

    def curvature(self, index: int, block: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self.slope(index, change)

    def hessian(self, slopes: np.ndarray, *, root: bool) -> PETSc.Mat:
        """A new L'L, or L, in variables by which the entries of r have these slopes."""
        scaled, self._in.array[:] = self.root.copy(), slopes[: self._owned]
        scaled.diagonalScale(None, self._in)
        if root:
            return scaled
        whole = scaled.transposeMatMult(scaled)
        scaled.destroy()
        return whole

    def _whitened(self, block: np.ndarray) -> np.ndarray:
        self._in.array[:] = block[: self._owned]
        self.root.mult(self._in, self._out)
        return self._out.array_r.copy()


def _space_of(expression: Expr) -> fem.FunctionSpace:
    spaces = [field.function_space for field in fields_in(expression)]
    if not spaces:
        raise InputError(
            f"'{expression}' does not vary in space, so it has no correlation length. Use tikhonov "
            "or, for the values of a curve, pass what piecewise_linear has returned."
        )
    space, element = spaces[0], spaces[0].ufl_element()
    is_nodal = not (element.is_mixed or element.is_quadrature) and space.element.interpolation_ident
    if not (is_nodal and (element in ufl.H1 or element.embedded_superdegree == 0)):
        raise InputError("matern takes a field on a continuous Lagrange space, or on DG0.")
    if tuple(space.value_shape) != expression.ufl_shape:
        raise InputError(
            "matern takes a whole field, or a function of it with the same shape. For components "
            "of different sizes, give a deviation for each."
        )
    return space


def _root(space: fem.FunctionSpace, length: float, deviation: np.ndarray) -> PETSc.Mat:
    mesh, width = space.mesh, space.dofmap.index_map_bs
    kappa = np.sqrt(8 * (2 - mesh.topology.dim / 2)) / length
    operator, inside, outside = _matrices(space, kappa)
    masses, (rows, columns) = _lumped(inside) + _lumped(outside), operator.createVecs()
    rows.array[:] = kappa**2 * masses
    operator.setDiagonal(rows, PETSc.InsertMode.ADD_VALUES)
    scales = _deviations(operator, masses, space, length).repeat(width)
    rows.array[:] = masses**-0.5
    columns.array[:] = scales / np.resize(deviation, len(scales))
    operator.diagonalScale(rows, columns)
    rows.destroy()
    columns.destroy()
    return operator


def _lumped(mass: PETSc.Mat) -> np.ndarray:
    """The diagonal, scaled to the sum of all entries. Row sums would not be positive for P2."""
    diagonal, sums = mass.getDiagonal(), mass.getRowSum()
    masses = diagonal.array_r * sums.sum() / (diagonal.sum() or 1.0)
    for spent in (mass, diagonal, sums):
        spent.destroy()
    return masses


def _matrices(space: fem.FunctionSpace, kappa: float) -> list[PETSc.Mat]:
    """The stiffness with the infinite element's, the body's mass, and that element's mass."""
    mesh, u, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    dx, ds, depth = ufl.dx(domain=mesh), ufl.ds(domain=mesh), fem.Constant(mesh, 0.5 / kappa)
    stiffness = ufl.inner(u, v) / (4 * depth) * ds
    if space.ufl_element() in ufl.H1:
        slopes, normal = ufl.inner(ufl.grad(u), ufl.grad(v)), ufl.FacetNormal(mesh)
        outwards = ufl.inner(ufl.dot(ufl.grad(u), normal), ufl.dot(ufl.grad(v), normal))
        stiffness += slopes * dx + depth * (slopes - outwards) * ds
    else:
        across = abs(ufl.dot(ufl.jump(cell_centres(mesh)), ufl.FacetNormal(mesh)("+")))
        stiffness += ufl.inner(ufl.jump(u), ufl.jump(v)) / across * ufl.dS(domain=mesh)
    forms = stiffness, ufl.inner(u, v) * dx, depth * ufl.inner(u, v) * ds
    matrices = [petsc.assemble_matrix(compiled(symbolic.lowered(form))) for form in forms]
    for matrix in matrices:
        matrix.assemble()
    matrices[0].setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return matrices


def _deviations(
    operator: PETSc.Mat, masses: np.ndarray, space: fem.FunctionSpace, length: float
) -> np.ndarray:
    """That of the unscaled field at each owned node: exact at some, and kriged between them."""
    comm, width = space.mesh.comm, space.dofmap.index_map_bs
    nodes = space.tabulate_dof_coordinates()[: len(masses) // width]
    solver, places, logs = LinearSolver(operator, space), [], []
    solver.factorise()
    ends = comm.allgather([nodes.min(axis=0, initial=np.inf), nodes.max(axis=0, initial=-np.inf)])
    lowest, highest = np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]
    tilt, gaps = (nodes - lowest) @ _TILT, np.full(len(nodes), np.inf)
    exact = np.full(len(nodes), np.nan)
    diagonals = list(product((-1, 1), repeat=space.mesh.geometry.dim))
    for count in range(min(_MEASURED_NODES, global_size(space) // width)):
        # The corners come first, and then always the node that is furthest from those so far.
        scores, unit = gaps + tilt, np.zeros(len(masses))
        if count < len(diagonals):
            outwards = nodes[:, : len(diagonals[count])] @ diagonals[count]
            scores = np.where(gaps > 0, outwards + tilt, -np.inf)
        owner = comm.allreduce((scores.max(initial=-np.inf), comm.rank), op=MPI.MAXLOC)[1]
        if comm.rank == owner:
            unit[width * scores.argmax()] = 1.0
        places.append(comm.bcast(nodes[scores.argmax()] if comm.rank == owner else None, owner))
        logs.append(np.log(total(comm, masses @ solver.solve(unit) ** 2)) / 2)
        exact[unit[::width] > 0] = logs[-1]
        gaps = np.minimum(gaps, np.linalg.norm(nodes - places[-1], axis=1))
    # A distortion reaches about a quarter of the length into the body.
    reach = min(length, np.linalg.norm(highest - lowest) or length) / 4

    def kernel(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        distances = 2 * np.linalg.norm(points - centre, axis=1) / reach
        return (1 + distances) * np.exp(-distances)

    usual, matrix = np.median(logs), [kernel(np.array(places), place) for place in places]
    amounts = np.linalg.solve(matrix + 1e-6 * np.eye(len(logs)), np.array(logs) - usual)
    kriged = usual + sum(a * kernel(nodes, p) for a, p in zip(amounts, places, strict=True))
    return np.exp(np.where(np.isnan(exact), kriged, exact))
