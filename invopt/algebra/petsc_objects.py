"""Gives PETSc objects their options, and destroys them when all ranks are done with them."""

import itertools
import weakref
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

from invopt.errors import InputError

from mpi4py import MPI
from petsc4py import PETSc

_prefixes = itertools.count()
_serials: dict[tuple, Any] = defaultdict(itertools.count)
_abandoned: dict[tuple, dict[int, list]] = defaultdict(dict)


def owned_by(owner: object, comm: MPI.Comm) -> list:
    """A list for PETSc objects that are to be destroyed once `owner` is gone. Collective.

    Destroying is collective too, but Python collects garbage at a different moment on each rank. So
    the objects wait until a later call finds that all ranks are done with them.
    """
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = tuple(group.Translate_ranks(None, world))
    group.Free()
    world.Free()
    waiting = _abandoned[ranks]
    for serial in sorted(set.intersection(*comm.allgather(set(waiting.copy())))):
        _destroy(waiting.pop(serial))
    objects: list = []
    release = _destroy if comm.size == 1 else partial(waiting.__setitem__, next(_serials[ranks]))
    weakref.finalize(owner, release, objects).atexit = False
    return objects


def _destroy(objects: list) -> None:
    for item in reversed(objects):
        item.destroy()


class Options:
    """A user's PETSc options, kept in the global database under a prefix of their own."""

    def __init__(self, options: Mapping[str, Any] | None) -> None:
        self.prefix = f"invopt_model{next(_prefixes)}_"
        self.given = {str(name).lstrip("-"): value for name, value in (options or {}).items()}
        self._names: set[str] = set()
        # At exit too, where PETSc would print a warning for any that it had no use for.
        self.destroy = weakref.finalize(self, _forget, self.prefix, self._names)
        for name, value in self.given.items():
            self.set_default(name, value)

    def __contains__(self, name: str) -> bool:
        return name in self.given

    def set_default(self, name: str, value: Any) -> None:
        if name not in self._names:
            PETSc.Options(self.prefix)[name] = value
            self._names.add(name)

    def check_used(self) -> None:
        """Refuse options that PETSc never looked at, since a typo would silently do nothing."""
        if unused := [name for name in self.given if not PETSc.Options().used(self.prefix + name)]:
            raise InputError(
                f"PETSc did not use the model's petsc_options {unused}. Check the spelling, and "
                "that they belong to the chosen solver."
            )


def _forget(prefix: str, names: set[str]) -> None:
    for name in names:
        PETSc.Options(prefix).delValue(name)


def reason_name(reasons: type, code: int) -> str:
    """The name of a member of one of PETSc's ConvergedReason classes."""
    return next((name for name in dir(reasons) if getattr(reasons, name) == code), str(code))
