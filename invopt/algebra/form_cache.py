"""The cache of compiled code, which stays sound when runs share it, die or lose its files.

Code is compiled in a private folder and then renamed into the cache, so nobody sees half a file.
An index with each file's checksum comes last. An entry that does not match its index is compiled
again. Locks only save work: nothing depends on them, and reading needs no permission to write.
"""

import fcntl
import hashlib
import json
import os
import shutil
import sysconfig
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from invopt.errors import InputError
from invopt.ranks import failing_together, on_root

import ffcx
import ffcx.naming
import ufl
from dolfinx import fem, jit
from mpi4py import MPI

# No flag here may change a result: -ffast-math would drop the handling of NaN and infinity.
_JIT_OPTIONS = {"cffi_extra_compile_args": ["-O2", "-g0", "-fno-math-errno"]}
_BUILD_FOLDERS = "invopt-workshops"  # the folder of the private folders
_ABANDONED_SECONDS = 24 * 3600  # far longer than any compilation


def cached_form(form: ufl.Form, dtype: Any, entity_maps: Any = None) -> fem.Form:
    """The DOLFINx form, compiled by one rank unless the cache holds it. Collective."""
    comm, options = form.ufl_domain().ufl_cargo().comm, {"scalar_type": dtype}

    def compile_in(private: Path) -> None:
        try:
            jit.ffcx_jit(MPI.COMM_SELF, form, options, _JIT_OPTIONS | {"cache_dir": private})
        except OSError:
            raise
        except (Exception, ufl.algorithms.check_arities.ArityMismatch) as error:
            raise InputError(
                f"A form cannot be compiled. {type(error).__name__}: {error}"
            ) from error
        for path in private.iterdir():
            if path.suffix == ".o":
                path.unlink()
            elif path.suffix in (".c", ".cached"):
                path.write_bytes(b"")  # FFCx only asks whether the source and its log are there

    key = _key(form, options)
    on_root(comm, lambda: cached(key, compile_in))
    with failing_together(comm):
        if comm.rank != 0:
            cached(key, compile_in)  # which compiles only on a node with a cache of its own
    return fem.form(
        form, dtype=dtype, jit_options=_JIT_OPTIONS, jit_comm=MPI.COMM_SELF, entity_maps=entity_maps
    )


def cached(key: str, build: Callable[[Path], None]) -> Path:
    """The cache's folder, once it holds the files that `build` writes into the folder it is given.

    `key` is a hash of everything that those files depend on. This does not communicate.
    """
    folder = jit.get_options()["cache_dir"].absolute()
    index = folder / f"invopt-{key}.json"
    if _is_whole(index):
        return folder
    try:
        (folder / _BUILD_FOLDERS).mkdir(parents=True, exist_ok=True)
        with _locked(folder / f"invopt-{key[:2]}.lock"):
            if not _is_whole(index):
                _add(index, build)
    except OSError as error:
        raise InputError(
            f"The cache of compiled forms, {folder}, lacks one and cannot be written "
            f"({error.strerror or error}). Point XDG_CACHE_HOME at a folder that can."
        ) from error
    return folder


def _key(form: ufl.Form, options: dict[str, Any]) -> str:
    """Covers all that goes into FFCx's own name for the compiled form."""
    settings = (
        sorted(ffcx.get_options(options).items()),
        _JIT_OPTIONS,
        jit.get_options()["cffi_debug"],
        sysconfig.get_config_vars("CFLAGS", "SOABI"),
    )
    return ffcx.naming.compute_signature([form], repr(settings))


def _is_whole(index: Path) -> bool:
    try:
        files = json.loads(index.read_bytes()).items()
        return bool(files) and all(_checksum(index.parent / name) == due for name, due in files)
    except (OSError, ValueError, AttributeError):
        return False


def _checksum(path: Path) -> str | None:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:
        return None


def _add(index: Path, build: Callable[[Path], None]) -> None:
    folder = index.parent
    _remove_abandoned(folder / _BUILD_FOLDERS)
    with TemporaryDirectory(dir=folder / _BUILD_FOLDERS, ignore_cleanup_errors=True) as name:
        build(private := Path(name))
        if _is_whole(index):  # a run without locks was faster
            return
        files = {path.name: _checksum(path) for path in private.iterdir() if path.is_file()}
        (private / index.name).write_text(json.dumps(files))
        for name, checksum in files.items():
            # On NFS, replacing a library would crash the other nodes that have loaded it.
            if _checksum(folder / name) != checksum:
                os.replace(private / name, folder / name)
        os.replace(private / index.name, index)


def _remove_abandoned(parent: Path) -> None:
    """Remove what runs left behind that were killed while they compiled."""
    for private in parent.iterdir():
        with suppress(OSError):
            if time.time() - private.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(private)


@contextmanager
def _locked(lock: Path) -> Iterator[None]:
    """Wait while another process compiles, if the file system has locks."""
    with ExitStack() as stack:
        with suppress(OSError):
            fcntl.flock(stack.enter_context(lock.open("a")), fcntl.LOCK_EX)
        yield
