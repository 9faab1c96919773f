"""NumPy files that all ranks write together, and of which each reads what it needs."""

import io
import os
from pathlib import Path

from invopt.errors import InputError
from invopt.output.files import inside, writing
from invopt.ranks import failing_together

import numpy as np
from mpi4py import MPI


def write_rows(path: Path, comm: MPI.Comm, numbers: np.ndarray, rows: np.ndarray) -> None:
    """Write each rank's rows at their numbers. No rank ever holds more than its share.

    Rows are first sent to the rank that writes their stretch of the file, because scattered writes
    are slow on shared file systems.
    """
    count = comm.allreduce(int(numbers.max(initial=-1)) + 1, op=MPI.MAX)
    edges = count * np.arange(comm.size + 1) // comm.size
    order = np.argsort(numbers)
    parts = np.split(order, np.searchsorted(numbers[order], edges[1:-1]))
    parcels = [(numbers[part], rows[part]) for part in parts]
    first, last = edges[comm.rank : comm.rank + 2].tolist()
    stretch = np.zeros((last - first, rows.shape[1]), rows.dtype)
    for where, values in comm.alltoall(parcels) if comm.size > 1 else parcels:
        stretch[where - first] = values
    header = io.BytesIO()
    layout = {"descr": rows.dtype.str, "fortran_order": False, "shape": (count, rows.shape[1])}
    np.lib.format.write_array_header_1_0(header, layout)
    with failing_together(comm), writing(path):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(header.getvalue())
    with failing_together(comm), writing(path), path.open("rb+") as file:
        file.seek(header.tell() + first * rows.shape[1] * rows.itemsize)
        file.write(stretch.data)
        file.flush()
        os.fsync(file.fileno())


def open_rows(folder: Path, name: str) -> np.ndarray:
    """A stored array, which is read from the disk only where it is indexed."""
    path = inside(folder, name)
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"Cannot read {path}. It is missing or cut short; copy the whole folder. ({error})"
        ) from None
