import pytest


@pytest.fixture
def saved(folder, comm):
    """Saves text or bytes as a file that every rank can read."""

    def save(content, name="table.csv"):
        path = folder / name
        comm.barrier()
        if comm.rank == 0:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        comm.barrier()
        return path

    return save
