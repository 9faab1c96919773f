"""Prints a command's output once, from rank 0, however many ranks run it."""

import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from invopt.optimize.result import text_table

from mpi4py import MPI

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_noticed: dict[str, None] = {}


def is_first_rank() -> bool:
    return MPI.COMM_WORLD.rank == 0


def say(text: object = "") -> None:
    """Print to the standard output."""
    if is_first_rank():
        write(text, sys.stdout)


def notice(text: object) -> None:
    """Print a remark to the standard error, once in a command."""
    if is_first_rank() and str(text) not in _noticed:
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
    """The text with control characters escaped, so that a name cannot steer the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))


def say_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a table after an empty line, unless it has no rows."""
    cells = [[f"{c:.7g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    if cells:
        say("\n" + text_table([list(header), *cells]))


@contextmanager
def showing_notices() -> Iterator[list[str]]:
    """Print each warning once, as a note, while the block runs.

    Gives a list that fills with the texts of the UserWarnings, which the report repeats.
    """
    _noticed.clear()
    shown: list[str] = []

    def show(message: Any, category: type[Warning], file: str, line: int, *_: Any) -> None:
        if issubclass(category, UserWarning):
            shown.append(str(message))
        if category is not UserWarning:
            message = f"{file}, line {line}: {category.__name__}: {message}"
        notice(message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield shown
