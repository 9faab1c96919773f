"""Prints on the first rank of the world alone."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from mpi4py import MPI

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def is_speaker() -> bool:
    return MPI.COMM_WORLD.rank == 0


def say(text: object = "") -> None:
    """Print to the standard output."""
    if is_speaker():
        write(text, sys.stdout)


def notice(text: object) -> None:
    """Print a remark to the standard error."""
    if is_speaker():
        write(f"Note: {text}", sys.stderr)


def write(text: object, stream: TextIO) -> None:
    """Print on this rank. A name from a file cannot steer the terminal, nor a closed pipe fail."""
    encoding = stream.encoding or "utf-8"
    shown = _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))
    try:
        stream.write(shown.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def showing_notices() -> Iterator[None]:
    """Show each UserWarning once, as a note. They are raised on every rank alike."""
    shown: set[str] = set()

    def show(message: Any, category: type[Warning], file: str, line: int, *_: Any) -> None:
        if category is not UserWarning:
            message = f"{file}, line {line}: {category.__name__}: {message}"
        if str(message) not in shown:
            shown.add(str(message))
            notice(message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield
