import warnings

import invopt
from invopt.ranks import on_root

import pytest


@pytest.fixture
def read(comm, folder):
    """Write a file on rank 0, from text, bytes or a function of its path, and read it as a mesh."""

    def write_and_read(content, name="mesh", notice=None):
        path = folder / name
        data = content.encode() if isinstance(content, str) else content
        comm.barrier()
        on_root(comm, lambda: bool(data(path) if callable(data) else path.write_bytes(data)))
        with pytest.warns(match=notice) if notice else warnings.catch_warnings(action="error"):
            return invopt.read_mesh(path)

    return write_and_read


@pytest.fixture
def centres(comm):
    """The sorted midpoints, over all ranks, of the facets or cells that bear a name."""
    from dolfinx.mesh import compute_midpoints

    def midpoints(domain, boundary=None, region=None):
        dim = domain.mesh.topology.dim - (region is None)
        entities = domain.boundary(boundary) if region is None else domain.region(region)
        domain.mesh.topology.create_connectivity(dim, domain.mesh.topology.dim)
        owned = entities[entities < domain.mesh.topology.index_map(dim).size_local]
        x = compute_midpoints(domain.mesh, dim, owned)[:, : domain.mesh.geometry.dim]
        return sorted(row for rows in comm.allgather(x.round(10).tolist()) for row in rows)

    return midpoints
