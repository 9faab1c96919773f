"""Builds C code once for each kind of machine, and calls it with NumPy arrays."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from invopt.algebra.form_cache import cached
from invopt.errors import InvoptError
from invopt.models import tolerances

import numpy as np

_FOLDER = Path(__file__).parent
_FLAGS = [
    *("-std=c11", "-fno-math-errno", "-fPIC", "-shared"),
    "-ffp-contract=off",  # so that machines with and without fused instructions round alike
    "-fno-strict-aliasing",  # factors and their pivots share one array
    "-fno-tree-vectorize",  # which only slows loops this short
]
# Light code, as for a material point, runs for less time than it takes to optimise fully. Without
# the second of its flags, AVX code slows the maths library.
_EFFORTS = {True: ("-O1", "-fexpensive-optimizations"), False: ("-O2",)}
# Passes an array to C, where it must have the declared type. A strided one is refused.
pointer = (ctypes.c_char * 0).from_buffer


# Two doubles fill a register on every processor, and four with AVX. AVX-512 gains nothing more.
# Unlike -march=native the two can be told apart, so unlike machines may share a cache.
GROUP = 2
with suppress(OSError):
    GROUP = 4 if " avx2" in Path("/proc/cpuinfo").read_text() else 2


def kernels(file: str, macros: tuple[str, ...] = (), *, is_light: bool = False) -> Any:
    """The functions of a C file. They take arrays through `pointer`.

    Args:
        macros: Definitions such as "DENSE=3", for which the file is compiled.
        is_light: It does so little that the time to compile it matters more than its speed.
    """
    return _kernels(file, macros, is_light, GROUP)


def stage(source: str, *, is_light: bool) -> Callable:
    """The function of a source from `c_source`."""
    return _library(source, *_EFFORTS[is_light]).stage


def structure(counts: list[int], targets: list[Any]) -> Any:
    """Points to a C struct of ints, then pointers to arrays or functions. It keeps those alive."""
    addresses = [
        t.ctypes.data if isinstance(t, np.ndarray) else ctypes.cast(t, ctypes.c_void_p)
        for t in targets
    ]
    result = _structure_type(len(counts), len(targets))(*counts, *addresses)
    result.targets = targets
    return ctypes.pointer(result)


@cache
def _structure_type(counts: int, pointers: int) -> Any:
    kinds = [ctypes.c_int] * counts + [ctypes.c_void_p] * pointers
    fields = [(f"field{index}", kind) for index, kind in enumerate(kinds)]
    return type("Structure", (ctypes.Structure,), {"_fields_": fields})


@cache
def _kernels(file: str, macros: tuple[str, ...], is_light: bool, group: int) -> ctypes.CDLL:
    options = [f"-D{name}={value!r}" for name, value in vars(tolerances).items() if name.isupper()]
    options += [*(f"-D{macro}" for macro in macros), "-fpeel-loops"] if macros else []
    return _library((_FOLDER / file).read_text(), *_EFFORTS[is_light], *options)


def _library(source: str, *options: str) -> ctypes.CDLL:
    return _loaded(source, *_FLAGS, *options, f"-DGROUP={GROUP}", *["-mavx2"] * (GROUP == 4))


@cache
def _loaded(source: str, *flags: str) -> ctypes.CDLL:
    headers = [path.read_text() for path in sorted(_FOLDER.glob("*.h"))]
    digest = hashlib.sha256(repr((source, headers, flags, _system())).encode()).hexdigest()[:24]
    name = f"invopt-{digest}.so"
    folder = cached(digest, lambda workshop: _build(source, flags, workshop / name))
    return ctypes.CDLL(str(folder / name))


@cache
def _system() -> tuple:
    return platform.machine(), platform.libc_ver()


def _build(source: str, flags: tuple[str, ...], path: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    command = [*compiler, *flags, f"-I{_FOLDER}", "-x", "c", "-", "-o", str(path), "-lm"]
    try:
        subprocess.run(command, input=source, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise InvoptError(
            f"The C compiler '{compiler[0]}' failed: {getattr(error, 'stderr', error)}\n"
            "Install one, or name yours in the environment variable CC."
        ) from error
