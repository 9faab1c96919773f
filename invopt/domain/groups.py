"""Named sets of cells or facets, which may overlap."""

import difflib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral

from invopt.errors import InputError

import numpy as np

type Name = str | int


@dataclass(frozen=True)
class Label:
    """What a group is called: a name, an id, or both."""

    name: str = ""
    id: int | None = None

    @property
    def key(self) -> Name:
        return self.name if self.name or self.id is None else self.id

    def __str__(self) -> str:
        if self.name and self.id is not None:
            return f"{self.name!r} (id {self.id})"
        return repr(self.key)


@dataclass(frozen=True, eq=False)
class Group:
    """A region or a boundary, as one rank sees it."""

    label: Label
    entities: np.ndarray  # sorted local indices, ghosts included
    serial: int  # tells the groups of one mesh apart, alike on every rank and in every run
    count: int  # over all ranks
    interior: int  # how many of them are facets inside the mesh
    unpaired: int  # how many of those do not have exactly two cells on their rank


def matching(labels: Collection[Label], names: Iterable, kind: str) -> list[Label]:
    """The labels with any of these names or ids, which may be given one by one or in lists."""
    nested = (list, tuple, set, frozenset, range, np.ndarray)
    wanted = [each for name in names for each in (name if isinstance(name, nested) else [name])]
    if not wanted:
        raise InputError(f"The list of names is empty. Name at least one {kind}.")
    for name in wanted:
        if isinstance(name, bool) or not isinstance(name, str | Integral):
            raise InputError(f"A {kind} is chosen by its name or its id, not by {name!r}.")
        if not any(name in (label.key, label.id) for label in labels):
            raise InputError(_unknown(kind, name, labels))
    return [label for label in labels if {label.key, label.id} & set(wanted)]


def named(groups: Sequence[Group], names: Iterable, kind: str) -> list[Group]:
    """The groups with any of these names or ids. `kind` is "region" or "boundary", for errors."""
    labels = matching([group.label for group in groups], names, kind)
    return [group for group in groups if group.label in labels]


def _unknown(kind: str, name: object, labels: Collection[Label]) -> str:
    """The message for a wrong name."""
    if not labels:
        return f"There is no {kind} {name!r}: this mesh names none."
    by_lower_case = {label.name.lower(): label.name for label in labels}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    guess = f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
    return f"There is no {kind} {name!r}.{guess} This mesh has: {', '.join(map(str, labels))}."


def union(groups: Iterable[Group]) -> np.ndarray:
    return np.unique(np.concatenate([group.entities for group in groups]))
