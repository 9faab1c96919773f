"""Saves the named boundaries of each model's mesh, which the report draws."""

from typing import Any

from invopt.domain.measures import Subdomains
from invopt.output.arrays import write_rows
from invopt.output.fields import FieldWriter
from invopt.output.states import _from_each
from invopt.problem import Problem

import basix
import numpy as np
from dolfinx.mesh import entities_to_geometry


def write_boundaries(writer: FieldWriter, problem: Problem) -> dict[str, Any]:
    """Write a file for each experiment, and give the "boundaries" of result.json. Collective.

    A file has a row for each facet: the place of its boundary among the names, then its corners.
    """

    def write(name: str, prefix: str, experiment: Any) -> dict[str, Any]:
        mesh = experiment.model.mesh
        named, dim = Subdomains.of(mesh).boundaries, mesh.topology.dim - 1
        widths = {len(corners) for corners in basix.topology(mesh.basix_cell())[dim]}
        if not named or len(widths) > 1:  # the facets of a prism are of two kinds
            return {}
        owned, width, parts = mesh.topology.index_map(dim).size_local, widths.pop(), []
        for number, facets in enumerate(named.values()):
            nodes = entities_to_geometry(mesh, dim, facets[facets < owned])[:, :width]
            corners = mesh.geometry.input_global_indices[nodes].reshape(-1, width)
            parts.append(np.insert(corners, 0, number, axis=1))
        rows, file = np.vstack(parts), f"fields/mesh-{prefix}boundaries.npy"
        first = sum(mesh.comm.allgather(len(rows))[: mesh.comm.rank])
        write_rows(writer.folder / file, mesh.comm, first + np.arange(len(rows)), rows)
        points = writer.mesh(f"fields/mesh-{prefix}model", mesh, experiment.model.shape)["points"]
        return {name: {"file": file, "names": list(map(str, named)), "points": points}}

    return _from_each(problem, write)
