"""The package's layers, and the names that users may rely on."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A part may import those on later lines, and no other.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"output"},
    {"calibration"},
    {"physics"},
    {"verify"},
    {"prediction"},
    {"simulation"},
    {"experiments"},
    {"problem"},
    {"uncertainty"},
    {"optimize"},
    {"derivatives"},
    {"objectives"},
    {"models"},
    {"parameters"},
    {"algebra"},
    {"domain", "data"},
    {"ranks", "reals"},
    {"errors", "_environment"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imports(package):
    """Each module with those that it imports, also for type checks and inside functions."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in sorted(package.rglob("*.py"))
    }

    def module(name):
        return next((own for own in (name, f"{name}.__init__") if own in paths), None)

    def imported(node):
        if isinstance(node, ast.Import):
            return [module(alias.name) for alias in node.names]
        if isinstance(node, ast.ImportFrom):
            return [module(f"{node.module}.{a.name}") or module(node.module) for a in node.names]
        return []

    found = {
        name: {
            one for node in ast.walk(ast.parse(path.read_text())) for one in imported(node) if one
        }
        for name, path in paths.items()
    }
    # physics/ is written as a user's module would be, with the public names.
    for name in (name for name in found if name.startswith("invopt.physics.")):
        found[name].discard("invopt.__init__")
    return found


def test_imports_point_down():
    upwards = []
    for name, others in imports(ROOT / "invopt").items():
        own = name.split(".")[1]
        parts = {other: other.split(".")[1] for other in others}
        upwards += [
            f"{name} imports {other}"
            for other, part in parts.items()
            if part != own and DEPTH[part] <= DEPTH[own]
        ]
    assert not upwards


def test_no_modules_import_each_other():
    TopologicalSorter(imports(ROOT / "invopt")).prepare()  # its error names the cycle


def test_a_cycle_through_a_function_is_found(tmp_path):
    (package := tmp_path / "invopt").mkdir()
    (package / "a.py").write_text("from invopt import b")
    (package / "b.py").write_text("def f():\n    from invopt.a import g")
    with pytest.raises(CycleError):
        TopologicalSorter(imports(package)).prepare()


def test_importing_loads_no_heavy_library(python_command):
    heavy = {"matplotlib", "rich", "netCDF4", "openpyxl", "h5py", "meshio", "mici", "arviz_stats"}
    heavy |= {f"scipy.{part}" for part in ("optimize", "linalg", "spatial", "special")}
    loaded = python_command("-c", "import invopt, sys; print(*sys.modules)").stdout.split()
    assert "dolfinx" in loaded
    assert not heavy & set(loaded)
