"""Builds kernels.c once for each machine, and calls it with NumPy arrays."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
from functools import cache
from pathlib import Path
from typing import Any

from invopt.algebra.compiler import cache_lock
from invopt.errors import InvoptError

import numpy as np

_SOURCE = Path(__file__).with_name("kernels.c")
_FLAGS = ["-std=c99", "-O2", "-fno-math-errno", "-fPIC", "-shared"]


def call(function: str, *arguments: Any) -> int:
    """Arrays must be contiguous and of the type that the function declares."""
    return getattr(_library(), function)(*map(_passed, arguments))


def structure(counts: list[int], arrays: list[np.ndarray]) -> ctypes.Structure:
    """A C struct of some ints followed by some pointers. It keeps the arrays alive."""
    fields = [(f"count{i}", ctypes.c_int) for i in range(len(counts))]
    pointers = [(f"array{i}", ctypes.c_void_p) for i in range(len(arrays))]
    kind = type("Structure", (ctypes.Structure,), {"_fields_": [*fields, *pointers]})
    result = kind(*counts, *(array.ctypes.data for array in arrays))
    result.arrays = arrays
    return result


def _passed(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.byref(ctypes.c_char.from_buffer(argument))  # refuses a strided array
    return ctypes.byref(argument) if isinstance(argument, ctypes.Structure) else argument


@cache
def _library() -> ctypes.CDLL:
    recipe = _SOURCE.read_bytes() + repr((_FLAGS, platform.machine(), platform.libc_ver())).encode()
    digest = hashlib.sha256(recipe).hexdigest()[:24]
    with cache_lock(digest) as folder:
        path = folder / f"invopt-kernels-{digest}.so"
        if not path.exists():
            _build(path)
    return ctypes.CDLL(str(path))


def _build(path: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    partial = path.with_suffix(f".{platform.node()}.{os.getpid()}")
    command = [*compiler, *_FLAGS, str(_SOURCE), "-o", str(partial), "-lm"]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise InvoptError(
            f"The C compiler '{compiler[0]}' failed: {getattr(error, 'stderr', error)}\n"
            "Install one, or name yours in the environment variable CC."
        ) from error
    partial.replace(path)
