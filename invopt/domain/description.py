"""Writes the text of `Domain.describe`, which `invopt info` prints."""

from collections.abc import Sequence

from invopt.domain.contents import counted
from invopt.domain.file_data import FileData
from invopt.domain.groups import Group
from invopt.domain.points import bounding_box

import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry


def describe(
    mesh: Mesh, regions: Sequence[Group], boundaries: Sequence[Group], stored: FileData
) -> str:
    dim, gdim = mesh.topology.dim, mesh.geometry.dim

    def extent(x: np.ndarray) -> str:
        return _box(*bounding_box(mesh.comm, x[:, :gdim]))

    def row(group: Group, dim: int, noun: str) -> list[str]:
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        nodes = entities_to_geometry(mesh, dim, group.entities).ravel()
        inside = "all" if group.interior == group.count else group.interior
        count = counted(group.count, noun) + (f", {inside} interior" if inside else "")
        return [str(group.label), count, extent(mesh.geometry.x[nodes])]

    cells = counted(mesh.topology.index_map(dim).size_global, f"{mesh.topology.cell_name()} cell")
    order = mesh.ufl_domain().ufl_coordinate_element().degree
    lines = [f"{stored.path} ({stored.format})"] if stored.format else []
    nodes = mesh.geometry.index_map().size_global
    lines += [f"{cells} of order {order} in {gdim}-D, {nodes} nodes", extent(mesh.geometry.x)]
    sections = {
        "Regions": [row(group, dim, "cell") for group in regions],
        "Boundaries": [row(group, dim - 1, "facet") for group in boundaries],
        "Node sets": [
            [str(label), counted(len(x), "node"), _box(x.min(axis=0), x.max(axis=0))]
            for label, x in stored.node_sets.items()
        ],
        "Fields": [
            [repr(name), f"on {at}s", f"{len(t)} times from {t[0]:g} to {t[-1]:g}"]
            if len(t) > 1
            else [repr(name), f"on {at}s", ""]
            for name, (at, t) in stored.variables.items()
        ],
        "Notices": [[notice] for notice in stored.notices],
    }
    for title, rows in sections.items():
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", title] if rows else []
        lines += [("  " + "  ".join(map(str.ljust, cells, widths))).rstrip() for cells in rows]
    return "\n".join(lines)


def _box(low: np.ndarray, high: np.ndarray) -> str:
    noise = 1e-12 * abs(np.array([low, high])).max()
    ends = [
        [f"{v if abs(v) > noise else 0:g}" for v in pair] for pair in zip(low, high, strict=True)
    ]
    return ", ".join(
        f"{axis} = {a}" if a == b else f"{axis} from {a} to {b}"
        for axis, (a, b) in zip("xyz", ends, strict=False)
    )
