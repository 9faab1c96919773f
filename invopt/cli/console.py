"""Prints on the first rank of the world alone."""

import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from mpi4py import MPI

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_noticed: dict[str, None] = {}


def is_speaker() -> bool:
    return MPI.COMM_WORLD.rank == 0


def say(text: object = "") -> None:
    """Print to the standard output."""
    if is_speaker():
        write(text, sys.stdout)


def notice(text: object) -> None:
    """Print a remark to the standard error, once in a command."""
    if is_speaker() and str(text) not in _noticed:
        write(f"Note: {text}", sys.stderr)
    _noticed[str(text)] = None


def gather_notices() -> None:
    """Show the remarks that only other ranks have made, as groups of ranks do. Collective."""
    for texts in MPI.COMM_WORLD.gather(list(_noticed)) or ():
        for text in texts:
            notice(text)


def write(text: object, stream: TextIO) -> None:
    """Print on this rank. A closed pipe or a narrow encoding does not end the run."""
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(printable(text).encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def printable(text: object) -> str:
    """A name from a file must not steer the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))


def aligned(rows: Sequence[Sequence[object]]) -> str:
    """A table whose first row is the header. Columns of numbers stand to the right."""
    columns = []
    for column in zip(*rows, strict=True):
        texts = [f"{cell:.7g}" if isinstance(cell, float) else str(cell) for cell in column]
        pad = str.ljust if isinstance(column[-1], str) else str.rjust
        width = max(map(len, texts))
        columns.append([pad(text, width) for text in texts])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


@contextmanager
def showing_notices() -> Iterator[None]:
    """Show each UserWarning once, as a note. They are raised on every rank alike."""
    _noticed.clear()

    def show(message: Any, category: type[Warning], file: str, line: int, *_: Any) -> None:
        if category is not UserWarning:
            message = f"{file}, line {line}: {category.__name__}: {message}"
        notice(message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield
