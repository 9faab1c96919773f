"""Refuses cells that DOLFINx cannot hold, and notes those that are doubtful."""

from collections.abc import Iterator

from invopt.domain.cells import element
from invopt.domain.nodes import row_ids
from invopt.errors import InputError

import basix
import numpy as np

_CELLS_AT_ONCE = 20_000  # to bound the memory
_FLAT = 1e-14  # A volume below this fraction of the product of a cell's edges is round-off.
# Points are compared by a hash of their places on a fine grid, whose lines avoid round numbers.
_GRID = 1e10 / np.pi
_HASH = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], dtype=np.uint64)


def check_shared_nodes(shape: str, cells: np.ndarray, numbers: np.ndarray) -> None:
    """Each node must belong to one vertex, edge, face or cell, or DOLFINx corrupts memory."""
    mapping = element(shape, cells.shape[1])
    if mapping.degree == 1:
        return
    homes, start = np.empty_like(cells), 0
    broken = np.zeros(len(cells), dtype=bool)
    for vertices, own in zip(basix.topology(mapping.cell_type), mapping.entity_dofs, strict=True):
        if own[0]:
            ids = row_ids(cells[:, vertices].reshape(-1, len(vertices[0])))
            homes[:, own] = start + ids.reshape(len(cells), -1, 1)
            start += ids.max() + 1
            nodes = row_ids(cells[:, own].reshape(len(ids), -1))
            broken |= _disagree(ids, nodes).reshape(len(cells), -1).any(axis=1)
    broken |= _disagree(cells, homes).any(axis=1)
    refuse_disagreeing(numbers[broken])


def refuse_disagreeing(numbers: np.ndarray) -> None:
    """Raise for elements that share corners with a neighbour, but not the nodes between."""
    if numbers.size:
        raise InputError(
            f"The element {numbers[0]} and a neighbour disagree on the "
            "nodes between their corners. Merge coincident nodes, and avoid hanging ones."
        )


def folded_cells(
    shape: str, cells: np.ndarray, numbers: np.ndarray, points: np.ndarray
) -> Iterator[str]:
    """A notice if the Jacobian changes its sign within a cell. A flat cell is an error."""
    mapping = element(shape, cells.shape[1])
    dim = mapping.points.shape[1]
    affine = mapping.dim == dim + 1
    places = basix.make_quadrature(mapping.cell_type, 1 if affine else 2 * mapping.degree)[0]
    slopes = mapping.tabulate(1, places)[1:, :, :, 0].transpose(1, 0, 2)
    folded = []
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        x = points[cells[part]]
        tangents = slopes @ (x - x[:, :1])[:, None]
        volumes, scale = _signed_volumes(tangents), np.linalg.norm(tangents, axis=-1).prod(axis=-1)
        if (flat := (abs(volumes) <= _FLAT * scale).all(axis=1)).any():
            raise InputError(f"The element {numbers[part][flat][0]} is flat: it has no volume.")
        folded += list(numbers[part][(volumes.min(axis=1) < 0) & (volumes.max(axis=1) > 0)])
    if folded:
        yield (
            f"{len(folded)} cells fold over themselves, first the element {folded[0]}. "
            "Integrals over them are wrong. Check the order of their nodes, or mesh again."
        )


def unjoined_cells(points: np.ndarray, exterior: np.ndarray) -> Iterator[str]:
    """A notice if cells touch without being joined, given the vertices of the exterior facets."""
    low, size = points.min(axis=0), np.ptp(points, axis=0).max()

    def places(x: np.ndarray) -> np.ndarray:
        return np.round((x - low) / size * _GRID).astype(np.uint64) @ _HASH[: len(low)]

    def listed(x: np.ndarray) -> str:
        return f"{len(x)} places, such as ({', '.join(f'{each:g}' for each in x[0])})"

    vertices = points[np.unique(exterior)]
    taken, first, counts = np.unique(places(vertices), return_index=True, return_counts=True)
    if (twice := first[counts > 1]).size:
        yield (
            f"Separate nodes coincide in {listed(vertices[twice])}, so the cells there are not "
            "joined. Unless that is a crack, merge the nodes or the parts."
        )
        return
    one, other = np.triu_indices(exterior.shape[1], 1)
    middles = (points[exterior[:, one].ravel()] + points[exterior[:, other].ravel()]) / 2
    if (hanging := first[np.isin(taken, places(middles))]).size:
        yield (
            f"Nodes hang on the side of a larger cell in {listed(vertices[hanging])}, as after "
            "adaptive refinement. The cells there are not joined. Solve on a conforming mesh."
        )


def _signed_volumes(tangents: np.ndarray) -> np.ndarray:
    """On a curve or a surface in space, the sign is relative to the cell's first point."""
    dim, space = tangents.shape[-2:]
    if dim == space:
        return np.linalg.det(tangents)
    across = tangents[..., 0, :]
    across = np.cross(across, tangents[..., 1, :]) if dim == 2 else across
    return np.linalg.norm(across, axis=-1) * np.sign((across * across[:, :1]).sum(axis=-1))


def _disagree(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where a value differs from another one with the same key."""
    by_key = np.empty(keys.max() + 1, dtype=values.dtype)
    by_key[keys] = values
    return by_key[keys] != values
