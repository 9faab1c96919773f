"""Cuts quadrilaterals into triangles, and solids of any kind into conforming tetrahedra.

Each four-sided face gets one diagonal, on which both its cells agree. A solid's surface is then
made of triangles, and each is joined to an apex. That is a corner of the solid if one fits the
diagonals and sees every other triangle from inside, and otherwise a new node in its middle.
"""

from functools import cache
from itertools import chain, combinations

from invopt.domain.cells import VERTICES, element
from invopt.domain.contents import Block, joined
from invopt.domain.nodes import Nodes, find_rows, repeats, row_ids

import basix
import numpy as np

# The two ways to cut a quadrilateral, whose vertices 0 and 3 lie opposite each other.
_HALVES = np.array([[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]])
# A face's diagonal starts at its lowest corner along this direction, which no mesh is aligned
# with. So every solid has a corner that fits, the numbering of the nodes does not matter, and
# faces that are translations of each other are cut alike.
_UP = np.array([1, np.pi / 4, np.e / 5])
# A tetrahedron with a smaller share of its solid's volume is a sliver, and worth a node to avoid.
_SLIVER = 1e-3


def triangles(parts: list[Block], nodes: Nodes) -> Block:
    """The cells as triangles. A quadrilateral that lists a corner twice gives one."""
    cut = [part if part.shape == "triangle" else _halved(part, nodes.points) for part in parts]
    return _with_middle_nodes(joined(cut), parts, nodes)


def tetrahedra(parts: list[Block], nodes: Nodes) -> tuple[Block, np.ndarray]:
    """The cells as tetrahedra, and the elements that are too distorted to be filled by any."""
    edges = np.concatenate([_edges(part) for part in parts])
    cut, folded = [], []
    for part in parts:
        if part.shape == "tetrahedron":
            cut.append(part)
            continue
        ordered = np.sort(part.vertices, axis=1)
        is_new = np.diff(ordered, axis=1, prepend=-1) > 0
        is_tetrahedron = is_new.sum(axis=1) == 4  # some programs write one as a collapsed brick
        corners = ordered[is_new & is_tetrahedron[:, None]].reshape(-1, 4)
        rest = Block(part.shape, part.vertices[~is_tetrahedron], part.elements[~is_tetrahedron])
        filling, is_folded = _filled(rest, edges, nodes)
        cut += [Block("tetrahedron", corners, part.elements[is_tetrahedron]), filling]
        folded.append(rest.elements[is_folded])
    return _with_middle_nodes(joined(cut, 4), parts, nodes), np.concatenate(folded)


def four_sided_faces(parts: list[Block]) -> np.ndarray:
    """The four-sided faces of solids, as their vertices and, for second order, mid-edge nodes."""
    width, faces = 4 * parts[0].degree, []
    for part in parts:
        closures = element(part.shape, part.nodes.shape[1]).entity_closure_dofs[2]
        for vertices, closure in zip(_topology(part.shape)[2], closures, strict=True):
            if len(vertices) == 4:
                faces.append(part.nodes[:, sorted(closure)[:width]])
    listed = np.concatenate(faces)
    return listed[~repeats(listed[:, :4])]


def possible_halves(quadrilaterals: np.ndarray) -> np.ndarray:
    """For each row of four vertices in any order, the four triangles that a cut might make."""
    return quadrilaterals[:, list(combinations(range(4), 3))]


def disagreeing(parts: list[Block]) -> np.ndarray:
    """The elements of second order that have another node in an edge than a neighbour has."""
    ends, middles = map(np.concatenate, zip(*(_between(part, 1) for part in parts), strict=True))
    elements = np.concatenate([p.elements.repeat(len(_topology(p.shape)[1])) for p in parts])
    return elements[(middles != middles[find_rows(ends, ends)]) & ~repeats(ends)]


def _halved(part: Block, points: np.ndarray) -> Block:
    """Quadrilaterals cut along the shorter diagonal, unless that one runs outside."""
    square = element("quadrilateral", part.nodes.shape[1])
    triangle = element("triangle", (square.degree + 1) * (square.degree + 2) // 2)
    barycentric = np.column_stack([1 - triangle.points.sum(axis=1), triangle.points])
    places = barycentric @ square.points[_HALVES]
    picks = np.linalg.norm(places[..., None, :] - square.points, axis=-1).argmin(axis=-1)
    x = points[part.vertices]
    normals = _normals(x[:, _HALVES])
    outside = (normals[:, :, 0] * normals[:, :, 1]).sum(axis=-1) <= 0
    lengths = np.linalg.norm(x[:, [3, 2]] - x[:, [0, 1]], axis=-1)
    choice = np.lexsort((lengths, outside))[:, 0]
    cut = part.nodes[np.arange(len(x))[:, None, None], picks[choice]].reshape(-1, triangle.dim)
    keep = ~repeats(cut[:, :3]) | (square.degree > 2)
    return Block("triangle", cut[keep], np.repeat(part.elements, 2)[keep])


def _filled(part: Block, edges: np.ndarray, nodes: Nodes) -> tuple[Block, np.ndarray]:
    """Tetrahedra of first order for solids of one kind, and for each solid whether they overlap."""
    points, vertices = nodes.points, part.vertices
    surface, faces = _surface(part, edges, points @ _UP)
    is_proper, x = ~repeats(surface), points[surface]
    normals = _normals(x)

    def volumes(apex: np.ndarray) -> np.ndarray:
        return np.einsum("ctx,ctx->ct", normals, x[:, :, 0] - apex[:, None])

    middles = points[vertices].mean(axis=1)
    whole = volumes(middles).sum(axis=1, keepdims=True)

    def least_share(apex: np.ndarray, is_base: np.ndarray) -> np.ndarray:
        shares = np.nan_to_num(volumes(apex) / whole, nan=0, posinf=0, neginf=0)
        return shares.min(axis=1, where=is_base, initial=1)

    scores = np.empty(vertices.shape)
    for corner, apex in enumerate(vertices.T):
        is_base = is_proper & (surface != apex[:, None, None]).all(axis=2)
        fits = ~(is_base & (faces == apex[:, None, None]).any(axis=2)).any(axis=1)
        scores[:, corner] = np.where(fits, least_share(points[apex], is_base), -np.inf)
    apexes, best = vertices[np.arange(len(vertices)), scores.argmax(axis=1)], scores.max(axis=1)
    from_middle = least_share(middles, is_proper)
    needs_node = (best < _SLIVER) & (from_middle > best)
    apexes[needs_node] = nodes.add(vertices[needs_node], 1 / vertices.shape[1])
    cells = np.dstack([np.broadcast_to(apexes[:, None], surface.shape[:2]), surface])
    keep = ~repeats(cells)
    filling = Block("tetrahedron", cells[keep], part.elements.repeat(keep.sum(axis=1)))
    return filling, np.where(needs_node, from_middle, best) < 0


def _surface(part: Block, edges: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each solid, the triangles of its surface, and the four corners of the face of each.

    A diagonal that is among the mesh's `edges` is kept: a brick may lie against two tetrahedra.
    """
    three_sided, four_sided = _outward_faces(part.shape)
    quadrilaterals = part.vertices[:, four_sided]
    diagonals = quadrilaterals[..., [[0, 3], [1, 2]]]
    is_edge = (find_rows(diagonals.reshape(-1, 2), edges) >= 0).reshape(diagonals.shape[:3])
    keys = diagonals.min(axis=-1), heights[diagonals].min(axis=-1), ~is_edge
    choice = np.lexsort(keys)[..., 0]
    picks = _HALVES[choice].reshape(*choice.shape, 6)
    halves = np.take_along_axis(quadrilaterals, picks, axis=2).reshape(-1, 2 * len(four_sided), 3)
    uncut = part.vertices[:, three_sided]
    faces = np.hstack([quadrilaterals.repeat(2, axis=1), uncut[..., [0, 1, 2, 2]]])
    return np.hstack([halves, uncut]), faces


@cache
def _outward_faces(shape: str) -> tuple[np.ndarray, np.ndarray]:
    """The three-sided and the four-sided faces, whose first three vertices all turn one way."""
    corners, faces = basix.geometry(basix.CellType[shape]), []
    for first, second, third, *last in _topology(shape)[2]:
        normal = _normals(corners[[first, second, third]])
        is_outward = normal @ (corners[first] - corners.mean(axis=0)) > 0
        faces.append([first, *((second, third) if is_outward else (third, second)), *last])
    three, four = (np.array([f for f in faces if len(f) == n], int).reshape(-1, n) for n in (3, 4))
    return three, four


def _with_middle_nodes(simplices: Block, parts: list[Block], nodes: Nodes) -> Block:
    """If the uncut parts are of second order, give the simplices their nodes between vertices.

    The diagonal of a face may also be an edge, of a neighbour or of a collapsed cell. The edge's
    node is taken then.
    """
    if parts[0].degree != 2:
        return simplices
    known = [_between(part, dim) for dim in (1, 2, 3) for part in parts]
    ends, middles = map(np.concatenate, zip(*known, strict=True))
    wanted, edges = _edges(simplices), _topology(simplices.shape)[1]
    places = find_rows(wanted, ends)
    found, lacking = middles[places], wanted[places < 0]  # those that end in an added apex
    ids = row_ids(lacking)
    found[places < 0] = nodes.add(lacking[np.unique(ids, return_index=True)[1]], 1 / 2)[ids]
    cells = np.hstack([simplices.vertices, found.reshape(-1, len(edges))])
    return simplices._replace(nodes=cells)


def _between(part: Block, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of vertices, and the node halfway between them in an entity of this dimension."""
    mapping = element(part.shape, part.nodes.shape[1])
    own = [*chain(*chain(*mapping.entity_dofs[dim : dim + 1]))]
    triples = [
        (*pair, node)
        for pair in combinations(range(VERTICES[part.shape]), 2)
        for node in own
        if np.allclose(mapping.points[list(pair)].mean(axis=0), mapping.points[node])
    ]
    found = part.nodes[:, np.array(triples, dtype=int).reshape(-1, 3)].reshape(-1, 3)
    return found[:, :2], found[:, 2]


def _edges(part: Block) -> np.ndarray:
    return part.vertices[:, _topology(part.shape)[1]].reshape(-1, 2)


def _topology(shape: str) -> list[list[list[int]]]:
    return basix.topology(basix.CellType[shape])


def _normals(x: np.ndarray) -> np.ndarray:
    """For triangles given by their corners, normals of twice their area."""
    return np.cross(x[..., 1, :] - x[..., 0, :], x[..., 2, :] - x[..., 0, :])
