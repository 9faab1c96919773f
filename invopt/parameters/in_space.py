"""Fields made from fewer values: by region, by nearest point, or from another mesh."""

from collections.abc import Sequence
from typing import Any, Literal

from invopt.algebra.linear_map import LinearMap, MatrixMap
from invopt.algebra.spaces import holds_numbers, local_size, owned_size
from invopt.domain.domain import Domain
from invopt.domain.groups import Name
from invopt.domain.points import locate
from invopt.domain.tabulation import Sites, nodal_points
from invopt.errors import InputError
from invopt.parameters.checks import check_whole, one_of
from invopt.parameters.exchange import Fetch, WholeMesh, entries_by_cell, renumbering
from invopt.parameters.mapped import MappedField, as_source, mesh_from
from invopt.ranks import anywhere, failing_together, total
from invopt.reals import as_points

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy import sparse

type Where = Mesh | fem.FunctionSpace

# How far a node moves towards its cell's centre, to find on which side of a jump it belongs.
_NUDGE = 1e-4


def by_region(
    domain: Domain,
    regions: Sequence[Name | Sequence[Name]],
    values: ArrayLike | fem.Function,
    *,
    outside: Literal["error", "zero"] = "error",
) -> MappedField:
    """A field that is constant in each named region, as for a part of several materials.

    Args:
        domain: The `Domain` that has the regions.
        regions: Their names or ids. A list of them in place of one shares a value.
        values: A parameter, a `piecewise_linear` history or an array. `values[i]` belongs to
            `regions[i]`, and any further axes make a vector or tensor field.
        outside: Whether cells in none of the regions are an "error", or get the value "zero".

    Example:
        >>> halves = {"steel": lambda x: x[0] < 0.5, "copper": lambda x: x[0] > 0.5}
        >>> rod = invopt.interval(1.0, 4).with_regions(halves)
        >>> k = invopt.Parameter("k", rod.mesh, [45.0, 390.0])
        >>> sorted(invopt.by_region(rod, ["steel", "copper"], k).x.array.tolist())
        [45.0, 45.0, 390.0, 390.0]
    """
    if not isinstance(domain, Domain) or not isinstance(regions, list | tuple) or not regions:
        raise InputError("by_region takes a Domain, a list of its regions, and a value for each.")
    one_of(outside, "outside", "error", "zero")
    source = _numbers(domain.mesh, values, len(regions), "regions")
    space = _space(domain.mesh, _cellwise(domain.mesh), source.ufl_shape[1:])
    nodes = space.dofmap.list[:, 0]
    owners = np.full(len(nodes), -1)
    with failing_together(domain.mesh.comm):
        for index, region in enumerate(regions):
            inside = nodes[domain.region(region)]
            if (other := owners[inside].max(initial=-1)) >= 0:
                raise InputError(f"The regions {regions[other]!r} and {region!r} overlap.")
            owners[inside] = index
    if outside == "error" and anywhere(domain.mesh.comm, np.any(owners < 0)):
        raise InputError(
            f"Some cells lie in none of {list(regions)}, and the mesh has {domain.regions}. List "
            "them all, or pass outside='zero'."
        )
    return _chosen(space, source, owners)


def by_nearest_point(
    where: Where, points: ArrayLike, values: ArrayLike | fem.Function
) -> MappedField:
    """A field that is constant in a zone around each of some points (their Voronoi cells).

    Args:
        where: A mesh, to give each cell the value of the point nearest to its centre. Or a
            function space, to do that for each node.
        points: One row of coordinates for each zone. A tie goes to the first.
        values: A parameter, a `piecewise_linear` history or an array. `values[i]` belongs to
            `points[i]`, and any further axes make a vector or tensor field.
    """
    from scipy.spatial import KDTree

    mesh = mesh_from(where)
    sites = as_points(points, mesh.geometry.dim)
    if sites.shape[1] < mesh.geometry.dim or (np.ndim(points) < 2 and mesh.geometry.dim > 1):
        raise InputError(f"Points must be rows of {mesh.geometry.dim} coordinates, not {points!r}.")
    source = _numbers(mesh, values, len(sites), "points")
    space = _space(where, _cellwise(mesh), source.ufl_shape[1:])
    nodes = np.pad(_node_positions(space), ((0, 0), (0, sites.shape[1] - mesh.geometry.dim)))
    tree = KDTree(sites)
    # Round-off must not settle a tie, or the field would depend on the partition.
    tied = tree.query_ball_point(nodes, tree.query(nodes)[0] * (1 + 1e-9) + 1e-300)
    owners = np.array([min(indices) for indices in tied], dtype=int)
    uses = total(mesh.comm, np.bincount(owners, minlength=len(sites)))
    if isinstance(values, fem.Function) and not uses.all():
        unused = int(np.argmin(uses))
        raise InputError(
            f"Point {unused}, {tuple(sites[unused].tolist())}, is nowhere the nearest, so its "
            "value would have no effect. Leave it out, or refine the mesh."
        )
    return _chosen(space, source, owners)


def interpolated(
    where: Where, field: fem.Function, *, outside: Literal["error", "nearest"] = "error"
) -> MappedField:
    """Interpolate a field from another mesh, so that an unknown can be coarser than the state.

    Each rank keeps a copy of the other mesh, so that should be the coarser one.

    Args:
        where: The function space of the result, or its mesh, for a space like the field's own.
        field: A parameter, a `piecewise_linear` history of one, or a fixed function.
        outside: Whether a node outside the field's mesh is an "error", or takes the value at the
            "nearest" point of that mesh.

    Example:
        >>> from dolfinx import fem
        >>> coarse = fem.functionspace(invopt.interval(1.0, 2).mesh, ("Lagrange", 1))
        >>> q = invopt.Parameter("q", coarse, lambda x: x[0])
        >>> source = invopt.interpolated(invopt.interval(1.0, 10).mesh, q)
        >>> q.value.size, source.x.array.size
        (3, 11)
    """
    one_of(outside, "outside", "error", "nearest")
    if not isinstance(field, fem.Function) or holds_numbers(field.function_space):
        raise InputError("`interpolated` takes a field: a Parameter on a space of the other mesh.")
    check_whole(field, "The field given to `interpolated`")
    mesh, origin = mesh_from(where), field.function_space
    if MPI.Comm.Compare(mesh.comm, origin.mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"Make the mesh of '{field.name}' with the same communicator as this one.")
    scalar = _scalar_element(origin)
    like = _cellwise(mesh) if scalar.is_quadrature else _cellwise(mesh, scalar)
    space = _space(where, like, field.ufl_shape, origin.ufl_element().is_symmetric)
    if space.dofmap.bs != origin.dofmap.bs:
        raise InputError(f"Both spaces must store '{field.name}' alike: symmetric or not.")

    whole = WholeMesh.of(origin.mesh).spread(MPI.COMM_SELF)
    copy = fem.functionspace(whole, scalar)
    nodes = renumbering(copy, entries_by_cell(origin)[..., :1] // origin.dofmap.bs)
    with failing_together(mesh.comm):
        sites = _sites(whole, space, field.name, scalar.discontinuous, outside == "nearest")
        table = sites.table(copy, ())
    block = origin.dofmap.bs
    wanted = (block * nodes[:, None] + np.arange(block)).ravel()
    matrix = MatrixMap(sparse.kron(table, sparse.eye_array(block), format="csr"))
    fetch = Fetch(origin.mesh.comm, owned_size(origin), wanted)
    return MappedField(space, field, _Transfer(fetch, matrix, local_size(origin)))


class _Transfer(LinearMap):
    """Fetches a field's entries from the ranks that own them, and then applies a matrix."""

    _is_trusted = True

    def __init__(self, fetch: Fetch, matrix: MatrixMap, size: int) -> None:
        self._fetch, self._matrix, self._size = fetch, matrix, size

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self._matrix.apply(self._fetch.apply(values))

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        owned = self._fetch.transpose(self._matrix.transpose(weights))
        return np.concatenate([owned, np.zeros(self._size - len(owned))])


def _sites(whole: Mesh, space: fem.FunctionSpace, name: str, jumps: bool, nearest: bool) -> Sites:
    """This rank's nodes of a space, as points of a mesh that it holds whole."""
    element, dimension = _scalar_element(space), whole.geometry.dim
    nudge = _NUDGE * (jumps and not element.is_quadrature and element.discontinuous)
    exact, points = _node_positions(space), _node_positions(space, nudge)
    if not len(points):
        return Sites(whole, np.zeros(0, dtype=int), np.zeros((0, whole.topology.dim)))
    located = locate(whole, points, nearest=nearest)
    if not located.found.all():
        raise InputError(
            f"The node at {tuple(exact[np.argmin(located.found)].round(12).tolist())} lies outside "
            f"the mesh of '{name}'. Enlarge that mesh, or pass outside='nearest'."
        )
    sites, goal = located.sites, exact[:, :dimension]
    if nudge and nearest:
        goal = locate(whole, exact, nearest=True).sites.coordinates
    for _ in range(2 if nudge else 0):  # Newton's steps back, without leaving the chosen cell
        step = np.einsum("pri,pi->pr", sites.inverse_jacobian, goal - sites.coordinates)
        sites = Sites(whole, sites.cells, sites.reference + step)
    return sites


def _node_positions(space: fem.FunctionSpace, nudge: float = 0.0) -> np.ndarray:
    """The coordinates of a space's nodes, each moved by `nudge` towards the centre of its cell."""
    reference, dofs = nodal_points(_scalar_element(space)), space.dofmap.list
    reference = reference + nudge * (reference.mean(axis=0) - reference)
    cells, places = np.divmod(np.unique(dofs, return_index=True)[1], len(reference))
    return Sites(space.mesh, cells, reference[places]).coordinates


def _chosen(space: fem.FunctionSpace, source: fem.Function, owners: np.ndarray) -> MappedField:
    """The field whose node i takes `source[owners[i]]`, or zero if that index is negative."""
    nodes, shape = np.flatnonzero(owners >= 0), (len(owners), source.ufl_shape[0])
    choice = sparse.coo_array((np.ones(len(nodes)), (nodes, owners[nodes])), shape)
    components = sparse.eye_array(int(np.prod(source.ufl_shape[1:])))
    return MappedField(space, source, sparse.kron(choice, components, format="csr"))


def _numbers(mesh: Mesh, values: Any, count: int, what: str) -> fem.Function:
    """The values as a function that holds `count` rows of numbers."""
    values = as_source(values, mesh, f"values of the {what}")
    if not holds_numbers(values.function_space) or values.ufl_shape[:1] != (count,):
        raise InputError(
            f"There are {count} {what}, so '{values.name}' must be numbers (not a field) with a "
            f"first axis of that length. It has shape {values.ufl_shape}."
        )
    return values


def _cellwise(mesh: Mesh, like: Any = None) -> Any:
    """One value a cell or, on the cells of this mesh, the Lagrange element most like another."""
    if like is None:
        return basix.ufl.element("DG", mesh.basix_cell(), 0)
    degree = like.embedded_superdegree
    return basix.ufl.element("P", mesh.basix_cell(), degree, discontinuous=like.discontinuous)


def _space(
    where: Where, scalar: Any, shape: tuple[int, ...], symmetric: bool = False
) -> fem.FunctionSpace:
    if isinstance(where, Mesh):
        element = basix.ufl.blocked_element(scalar, shape, symmetric or None) if shape else scalar
        return fem.functionspace(where, element)
    if tuple(where.value_shape) != shape:
        raise InputError(f"The field needs a space with the value shape {shape}.")
    return where


def _scalar_element(space: fem.FunctionSpace) -> Any:
    element = space.ufl_element()
    scalar = element.sub_elements[0] if element.sub_elements else element
    if element.is_mixed or scalar.is_real or scalar.reference_value_size != 1:
        raise InputError(f"This takes a Lagrange, DG or quadrature space, not {element}.")
    return scalar
