"""Shape parameters: a mesh whose boundaries move with the unknowns.

The mesh itself stays. The user's displacement of the boundary is extended to all nodes by a linear
map (`movement.py`), which gives a field w. The forms are then restated for the points x + w(x)
(`pullback.py`). So w is a coefficient like any other, and the sweeps need no case for shapes.
"""

import copy
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from invopt.algebra import symbolic
from invopt.algebra.expressions import as_expression
from invopt.algebra.graph import DerivedField, Graph
from invopt.algebra.nodal import Assignment, nodal_operator
from invopt.algebra.operators import Combination, Direction, Operator
from invopt.domain.domain import Domain
from invopt.errors import InputError, SolveError
from invopt.parameters.checks import positive
from invopt.parameters.parameter import Parameter
from invopt.parameters.shape.inversion import InversionCheck
from invopt.parameters.shape.modes import Modes
from invopt.parameters.shape.movement import Movement, Surface
from invopt.parameters.shape.nodes import Boundaries, Nodes
from invopt.parameters.shape.pullback import Pullback
from invopt.parameters.shape.rbf import BASES, Kernel
from invopt.ranks import anywhere, failing_together
from invopt.reals import as_points

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

_MOST_DIRECTIONS = 16  # for each parameter, in the greedy selection


class Shape:
    """Lets parameters move some boundaries, and the mesh with them. Give it to a model as `shape`.

    The model's forms, conditions and terms are then those of the moved mesh. Sensors, point loads
    and the values of fields move with the mesh. Boundaries are names, or arrays of facets.

    Args:
        domain: A Domain, or a DOLFINx mesh.
        displacement: How far the moving boundaries move: `bumps`, a `lattice`, or any UFL vector
            of parameters and of the position and the `FacetNormal` of the unmoved mesh.
        moving: The boundaries that move. They may lie inside the mesh.
        fixed: The boundaries that stay. By default, all the rest of the outside.
        sliding: Flat boundaries, such as planes of symmetry, along which the nodes may move.
        fixed_points: Points at which the mesh stays, so that sensors and loads there do too.
        radius: How far the movement of a node reaches. By default, three times the size of the
            moving boundaries, and at most the size of the mesh.
        basis: "wendland-c0", "wendland-c2" or "wendland-c4".
        tolerance: Selects centres greedily, until they give the displacement of the surface to
            within this fraction. By default every node of the surface is a centre.

    Attributes:
        displacement: The displacement of the whole mesh at the last solve, as a function.
        centres: The coordinates of the centres, the same on every rank.
    """

    def __init__(
        self,
        domain: Domain | Mesh,
        displacement: Any,
        *,
        moving: Boundaries,
        fixed: Boundaries | None = None,
        sliding: Boundaries = (),
        fixed_points: ArrayLike | None = None,
        radius: float | None = None,
        basis: str = "wendland-c2",
        tolerance: float | None = None,
    ) -> None:
        if basis not in BASES:
            raise InputError(f"The basis of a Shape is one of {list(BASES)}, not {basis!r}.")
        self._nodes = nodes = Nodes(_as_domain(domain))
        self.mesh, facets = nodes.mesh, nodes.facets(moving)
        on_moving = nodes.on(facets)
        surface = _surface(nodes, facets, on_moving, fixed, sliding, fixed_points)
        given = _assignment(nodes, displacement, facets, np.flatnonzero(on_moving))
        if radius is None:
            radius = min(3 * nodes.extent(on_moving) or np.inf, nodes.extent())
        kernel = Kernel(basis, positive(radius, "The radius of a Shape"))
        surface.check_unparted(1e-9 * nodes.extent(), _trial_displacements(nodes.mesh, given))
        chosen = np.arange(len(surface.points))
        if tolerance is not None:
            if positive(tolerance, "The tolerance of a Shape") >= 1:
                raise InputError("The tolerance of a Shape is a fraction, such as 1e-3.")
            chosen = surface.greedy(kernel, _trial_displacements(nodes.mesh, given), tolerance)
        self.centres = surface.points[chosen]
        self.displacement = _Displacement(nodes, given, Movement(surface, kernel, chosen))
        self._pullback = Pullback(self.displacement)
        self._graph = Graph(nodes.mesh, (), (), None, None)
        self._graph.variable(self.displacement)

    @contextmanager
    def moved(self) -> Iterator[Mesh]:
        """A context in which the mesh has its moved coordinates, to save or plot it.

        The movement is that of the parameters' present values. The coordinates are restored
        exactly afterwards. Every rank must enter it.
        """
        nodes, x = self._nodes, self._nodes.mesh.geometry.x
        self.displacement.check_unmoved()
        self._graph.refresh()
        original = x.copy()
        try:
            x[nodes.rows, : nodes.dim] += self.displacement.x.array.reshape(-1, nodes.dim)
            yield nodes.mesh
        finally:
            x[:] = original

    def pulled_back[T: (Expr, ufl.Form)](self, symbolic: T) -> T:
        """Lowered UFL about the moved mesh, restated on the unmoved one. Models call this."""
        return self._pullback(symbolic)


class _Displacement(DerivedField):
    def __init__(self, nodes: Nodes, given: Assignment, movement: Movement) -> None:
        super().__init__(nodes.space, name="mesh_displacement")
        self._nodes, self._given, self._movement = nodes, given, movement
        self._geometry = zlib.crc32(nodes.mesh.geometry.x)

    def operator(self, graph: Graph) -> Operator:
        self.check_unmoved()
        unmoved = copy.copy(graph)  # shares the variables, but reads positions as they were
        unmoved.motion = None
        surface = nodal_operator(unmoved, self.function_space, [self._given])
        if any(variable.fast for variable in surface.inputs):
            raise InputError("The displacement of a Shape cannot hold the time or the state.")
        return _Checked([(surface, self._movement)], self._nodes)

    def made_from(self) -> list[Expr]:
        return symbolic.inputs(self._given.value)

    def check_unmoved(self) -> None:
        if anywhere(self._nodes.comm, zlib.crc32(self._nodes.mesh.geometry.x) != self._geometry):
            raise InputError(
                "The mesh is not where it was when its Shape was made, so it would move twice. "
                "Solve outside `with shape.moved()`, and scale a mesh before making its Shape."
            )


class _Checked(Combination):
    """The displacement, which has no value where a cell would invert."""

    def __init__(self, parts: Sequence[tuple[Operator, Movement]], nodes: Nodes) -> None:
        super().__init__(parts)
        self._nodes, self._check = nodes, InversionCheck(nodes.mesh)
        self._accepted: np.ndarray | None = None

    def value(self) -> np.ndarray:
        nodes, array = self._nodes, super().value()
        if array is not self._accepted:
            with failing_together(nodes.comm):
                if not np.isfinite(array).all():
                    raise SolveError("The displacement of the Shape is not finite.")
                cell = self._check.first(nodes.cells, nodes.points, array.reshape(-1, nodes.dim))
                if cell is not None:
                    where = ", ".join(f"{x:.4g}" for x in nodes.points[nodes.cells[cell]].mean(0))
                    raise SolveError(
                        f"The Shape would invert the cell at ({where}). Bound its parameters, "
                        "give it a larger `radius`, or start from a mesh nearer to this shape."
                    )
            self._accepted = array
        return array


def _as_domain(domain: object) -> Domain:
    domain = Domain(domain) if isinstance(domain, Mesh) else domain
    if not isinstance(domain, Domain):
        raise InputError(f"A Shape needs a Domain or a mesh, not a {type(domain).__name__}.")
    if domain.mesh.topology.dim != domain.mesh.geometry.dim:
        raise InputError(
            "A Shape needs a mesh that fills its space. Shells and trusses are not supported, "
            "since their gradients and areas change by other rules."
        )
    return domain


def _surface(
    nodes: Nodes,
    moving: np.ndarray,
    on_moving: np.ndarray,
    fixed: Boundaries | None,
    sliding: Boundaries,
    fixed_points: ArrayLike | None,
) -> Surface:
    slides = nodes.facets(sliding)
    stays = nodes.facets(nodes.domain.boundary() if fixed is None else fixed)
    if fixed is None:
        stays = np.setdiff1d(stays, np.union1d(moving, slides))
    named = np.concatenate([moving, slides, stays])
    if anywhere(nodes.comm, len(np.unique(named)) < len(named)):
        raise InputError("A boundary of a Shape can be only one of moving, fixed and sliding.")
    on_fixed = nodes.on(stays)
    if fixed_points is not None:
        pinned = nodes.around(as_points(fixed_points, nodes.dim))
        if anywhere(nodes.comm, np.any(pinned & on_moving & ~on_fixed)):
            raise InputError(
                "A fixed point lies in a cell of the moving boundary. Let it move with the mesh, "
                "or refine the mesh there."
            )
        on_fixed |= pinned
    surface = Surface(nodes, on_moving, on_fixed, slides)
    if not anywhere(nodes.comm, surface.moving.size):
        raise InputError("No node of the Shape moves: `moving` is empty, or all of it is fixed.")
    can_slide = np.trace(surface.blocked, axis1=1, axis2=2) < nodes.dim - 0.5
    if anywhere(nodes.comm, can_slide.size) and not anywhere(nodes.comm, can_slide.any()):
        raise InputError("Nodes slide only along flat boundaries. Name a curved one in `fixed`.")
    return surface


def _assignment(
    nodes: Nodes, displacement: Any, facets: np.ndarray, moving: np.ndarray
) -> Assignment:
    """The user's displacement in terms of what has a value at the moving nodes."""
    value = as_expression(displacement)
    if nodes.dim == 1 and not value.ufl_shape:
        value = ufl.as_vector([value])
    if value.ufl_shape != (nodes.dim,):
        raise InputError(
            f"The displacement of a Shape is a vector of {nodes.dim} components, but has the shape "
            f"{value.ufl_shape}. To move along the normal, multiply by ufl.FacetNormal(mesh)."
        )
    known: dict[Expr, Expr] = {}
    for node in symbolic.nodes(value):
        if isinstance(node, Modes | ufl.classes.GeometricQuantity):
            if ufl.domain.extract_unique_domain(node) != nodes.mesh.ufl_domain():
                raise InputError("The displacement of a Shape was written for another mesh.")
            if isinstance(node, Modes):
                known[node] = node.at(nodes, moving)
            elif isinstance(node, ufl.FacetNormal):
                known[node] = nodes.normals(facets)
    slopes = (n for n in symbolic.nodes(symbolic.lowered(value)) if isinstance(n, ufl.classes.Grad))
    if any(slope.ufl_operands[0] in known for slope in slopes):
        raise InputError("Bumps, a lattice and the normal have no gradient in a displacement.")
    dofs = (nodes.dim * moving[:, None] + np.arange(nodes.dim)).ravel()
    return Assignment(nodes.space, symbolic.substituted(value, known), dofs)


def _trial_displacements(mesh: Mesh, given: Assignment) -> Iterator[np.ndarray]:
    """The surface's displacement, and its derivatives along the entries of each parameter."""
    graph = Graph(mesh, (), (), None, None)
    nodal_operator(graph, given.space, [given])
    found = (v.symbol for v in graph.used if isinstance(v.symbol, Parameter))
    graph = Graph(mesh, sorted(found, key=fem.Function.count), (), None, None)
    surface = nodal_operator(graph, given.space, [given])
    graph.refresh()
    yield surface.value()
    for variable in graph.parameters:
        size = variable.array.size
        if variable.symbol.is_field:
            block = variable.symbol.function_space.dofmap.bs
            seeds = np.tile(np.eye(block), size // block)
        elif size <= _MOST_DIRECTIONS:
            seeds = np.eye(size)
        else:
            seeds = np.random.default_rng(0).normal(size=(_MOST_DIRECTIONS, size))
        for seed in seeds:
            direction = Direction({variable: seed})
            graph.push(graph.fixed, direction)
            if (change := surface.push(direction)) is not None:
                yield change
