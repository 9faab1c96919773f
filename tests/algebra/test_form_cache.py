"""The cache of compiled code mends itself, and needs neither locks nor writing to be read."""

import ctypes
import errno
import fcntl
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import invopt
from invopt.algebra import form_cache
from invopt.algebra.compiler import compiled
from invopt.models.compiled import library

import pytest
import ufl
from dolfinx import fem, jit

DAMAGES = {
    "lost": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.fixture
def use(monkeypatch):
    def set_cache(folder):
        monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))
        return folder

    return set_cache


def integral_of_x():
    line = invopt.interval(2, 4)
    form = compiled(ufl.SpatialCoordinate(line.mesh)[0] * line.dx)
    return line.mesh.comm.allreduce(fem.assemble_scalar(form))


def write_two(workshop):
    (workshop / "first").write_text("one")
    (workshop / "second").write_text("two")


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("name", ["first", "second", "invopt-key.json"])
def test_a_damaged_entry_is_made_again_once(folder, use, name, damage):
    builds = []
    use(folder)
    for _ in range(3):
        form_cache.cached("key", lambda workshop: builds.append(write_two(workshop)))
        if len(builds) == 1:
            DAMAGES[damage](folder / name)
    assert len(builds) == 2
    assert [(folder / name).read_text() for name in ("first", "second")] == ["one", "two"]


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_a_form_outlives_the_loss_of_each_of_its_files(folder, use, comm):
    filled = use(folder / "filled")
    assert integral_of_x() == pytest.approx(2)
    for suffix, damage in (".so", "cut"), (".so", "lost"), (".c", "lost"), (".cached", "lost"):
        copy = use(folder / f"{damage}{suffix}")  # this process has loaded the original
        if comm.rank == 0:
            (path,) = shutil.copytree(filled, copy).glob(f"*{suffix}")
            DAMAGES[damage](path)
        assert integral_of_x() == pytest.approx(2)


def test_a_generated_library_that_was_cut_short_is_compiled_again(folder, use):
    load = library._loaded.__wrapped__
    source = "int answer(void) { return 42; }"
    filled = use(folder / "filled")
    load(source, "-shared", "-fPIC")
    (path,) = use(shutil.copytree(filled, folder / "copy")).glob("*.so")
    DAMAGES["cut"](path)
    assert load(source, "-shared", "-fPIC").answer() == ctypes.CDLL(str(path)).answer() == 42


def test_runs_without_locks_may_compile_the_same_thing_at_once(folder, use, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    def build(workshop):
        write_two(workshop)
        all_building.wait(timeout=60)

    use(folder)
    monkeypatch.setattr(fcntl, "flock", no_locks)
    all_building = threading.Barrier(3)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(form_cache.cached, ["key"] * 3, [build] * 3)) == [folder] * 3
    form_cache.cached("key", lambda _: pytest.fail("the entry is not whole"))
    assert not list(folder.glob("*/*"))


@pytest.mark.ranks(2)
def test_a_cache_that_cannot_be_written_serves_what_it_holds(folder, use, monkeypatch):
    def read_only(path, *_, **__):
        if not path.is_dir():
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    def listing():
        return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}

    use(folder)
    integral_of_x()
    before = listing()
    monkeypatch.setattr(Path, "mkdir", read_only)  # permissions would not stop root
    monkeypatch.setattr(form_cache, "_locked", lambda lock: pytest.fail("a lock is a write"))
    assert integral_of_x() == pytest.approx(2)
    assert listing() == before
    use(folder / "empty")
    with pytest.raises(invopt.InputError, match=r"Read-only file system.*XDG_CACHE_HOME"):
        integral_of_x()


@pytest.mark.ranks(2)
def test_ranks_need_not_see_the_same_cache(folder, use, comm):
    own = use(folder / str(comm.rank))
    assert integral_of_x() == pytest.approx(2)
    assert len(list(own.glob("*.so"))) == 1


def test_what_a_killed_run_left_is_removed_once_it_is_old(folder, use):
    use(folder)
    for name in "old", "recent":
        (folder / "invopt-workshops" / name).mkdir(parents=True)
    os.utime(folder / "invopt-workshops/old", (0, 0))
    form_cache.cached("key", write_two)
    assert [path.name for path in folder.glob("*/*")] == ["recent"]
