"""Reads and writes the text, JSON and CSV files of a result folder.

Each is written under a temporary name and then renamed, so neither a reader nor a run that is
killed ever finds half a file. A failure becomes an `InputError` that names the file.
"""

import csv
import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from invopt.errors import InputError

import numpy as np
from mpi4py import MPI

type Record = Mapping[str, Any]  # the content of one of our JSON files, or a part of it

FORMAT = 1
CHECKPOINT = Path("checkpoint", "checkpoint.json")
RESULT_NAMES = (
    *("result.json", "checkpoint", "history.csv", "report.html"),
    *("comparisons", "fields", "paraview", "sampling"),
)


def version() -> str:
    try:
        return metadata.version("invopt")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def digest(path: Path) -> str | None:
    """The SHA-256 of a file, or None if it cannot be read."""
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:
        return None


def holds_first_rank(comm: MPI.Comm) -> bool:
    """Whether `comm` includes rank 0 of the world. Of groups with copies, that one writes."""
    return comm.allreduce(MPI.COMM_WORLD.rank, op=MPI.MIN) == 0


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """A full disk or a missing permission becomes an error that names the path."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` once the block has succeeded."""
    draft = path.with_name(f".{path.name}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            flush(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def inside(folder: Path, name: str) -> Path:
    """The path of a file that result.json names. One outside the folder is refused."""
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"The result in {folder} names a file outside it: {name}.")
    return folder / name


def write_text(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, content: Record) -> None:
    """Strict JSON, in which a number that is not finite is null."""
    write_text(path, json.dumps(plain(content), indent=1, ensure_ascii=False) + "\n")


def read_json(path: Path, what: str) -> dict[str, Any]:
    """Read one of invopt's JSON files, and check its format. `what` names it in errors."""
    try:
        content = json.loads(path.read_bytes())
        found = int(content["format"])
    except OSError as error:
        raise InputError(f"There is no {what} to read: {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or is not a {what} of invopt.") from None
    if found > FORMAT:
        raise InputError(
            f"{path} has format {found}, and this invopt reads up to {FORMAT}. Upgrade invopt."
        )
    return content


def plain(value: Any) -> Any:
    """Convert nested values to the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def as_numbers(entry: Any) -> Any:
    """A float or an array, with NaN for JSON's null."""
    array = np.array(entry, dtype=float)
    return array if array.ndim else float(array)


def numbers_by_name(entries: Record) -> dict[str, Any]:
    return {name: as_numbers(entry) for name, entry in entries.items()}


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Numbers keep every digit, and text stays text in a spreadsheet."""
    with (
        atomic(path) as draft,
        draft.open("w", newline="", errors="replace", encoding="utf-8") as f,
    ):
        # Without a byte order mark, Excel takes the file for one in the local code page.
        f.write("\ufeff")
        writer = csv.writer(f, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def read_csv(path: Path) -> tuple[list[str], np.ndarray]:
    """The header and the rows of one of our tables of numbers."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
        return header, np.array(rows, dtype=float).reshape(len(rows), len(header))
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"Cannot read {path}. It is missing or changed. ({error})") from None


def _cell(value: Any) -> Any:
    if isinstance(value, str) and re.match(r"\s*[-=+@\d.]|[\t\r]", value):
        return f"'{value}"  # or it would be run as a formula, or turned into a date
    return value


def file_names(names: Iterable[str]) -> list[str]:
    """A file name for each of some users' names: all distinct, and valid on any system."""
    taken: dict[str, str] = {}
    for name in names:
        stem = chosen = re.sub(r"[^A-Za-z0-9_]+", "_", name).strip("_")[:60] or "field"
        number = 1
        while chosen.lower() in taken:
            chosen = f"{stem}_{(number := number + 1)}"
        taken[chosen.lower()] = chosen
    return list(taken.values())


def entry_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """A label for each entry of an array: "k" for a number, and "k[0]", "k[1]" for a vector."""
    return [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]


@contextmanager
def reading_entries(path: Path) -> Iterator[None]:
    """Turn a missing or malformed entry of the JSON file `path` into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}.") from error
