"""Two-dimensional NumPy files that all ranks write together.

No rank gathers the whole array, so a field may be larger than one rank's memory. The files are
plain .npy, which any program can read, and a rank maps one into memory to read only its rows.
"""

import io
import os
from pathlib import Path

from invopt.errors import InputError
from invopt.output.files import inside, writing
from invopt.ranks import failing_together

import numpy as np
from mpi4py import MPI

# An NFS client writes back whole pages, with stale bytes around those that were changed, so no two
# ranks may share one. This is a multiple of every usual page, and of Lustre's usual stripes.
BLOCK_BYTES = 4 * 2**20


def write_rows(path: Path, comm: MPI.Comm, numbers: np.ndarray, rows: np.ndarray) -> None:
    """Write an array of which this rank has `rows`, at the row numbers `numbers`. Collective.

    Scattered writes are slow on shared file systems. So the file is cut into one stretch of whole
    blocks for each rank, and the rows are first sent to the rank that writes their stretch.
    """
    count = comm.allreduce(int(numbers.max(initial=-1)) + 1, op=MPI.MAX)
    header, row_bytes = _header(count, rows), rows.shape[1] * rows.itemsize
    blocks = -(-(len(header) + count * row_bytes) // BLOCK_BYTES)
    edges = -(-blocks * np.arange(comm.size + 1) // comm.size) * BLOCK_BYTES
    # A row that lies across an edge goes to the ranks on both sides.
    firsts = ((edges[:-1] - len(header)) // row_bytes).clip(0, count)
    lasts = (-((len(header) - edges[1:]) // row_bytes)).clip(0, count)
    own = _exchanged(comm, numbers, rows, firsts, lasts)
    first, (start, end) = int(firsts[comm.rank]), edges[comm.rank : comm.rank + 2].tolist()
    offset = len(header) + first * row_bytes if first else 0
    content = (b"" if first else header) + own.tobytes()
    with failing_together(comm), writing(path):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"")
    with failing_together(comm), writing(path), path.open("rb+") as file:
        file.seek(start)
        file.write(memoryview(content)[start - offset : end - offset])
        file.flush()
        os.fsync(file.fileno())


def _header(count: int, rows: np.ndarray) -> bytes:
    header = io.BytesIO()
    layout = {"descr": rows.dtype.str, "fortran_order": False, "shape": (count, rows.shape[1])}
    np.lib.format.write_array_header_1_0(header, layout)
    return header.getvalue()


def _exchanged(
    comm: MPI.Comm, numbers: np.ndarray, rows: np.ndarray, firsts: np.ndarray, lasts: np.ndarray
) -> np.ndarray:
    """Give each rank the rows from its entry of `firsts` up to its entry of `lasts`."""
    order = np.argsort(numbers)
    bounds = np.searchsorted(numbers[order], [firsts, lasts]).T
    parcels = [(numbers[order[start:end]], rows[order[start:end]]) for start, end in bounds]
    own = np.zeros((lasts[comm.rank] - firsts[comm.rank], rows.shape[1]), rows.dtype)
    for where, values in comm.alltoall(parcels) if comm.size > 1 else parcels:
        own[where - firsts[comm.rank]] = values
    return own


def open_rows(folder: Path, name: str) -> np.ndarray:
    """A stored array, which is read from the disk only where it is indexed."""
    path = inside(folder, name)
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"Cannot read {path}. It is missing or cut short; copy the whole folder. ({error})"
        ) from None
