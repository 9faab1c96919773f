"""The package's layers, and the names that users may rely on."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"__init__", "__main__"},
    {"cli", "output"},
    {"calibration"},
    {"physics"},
    {"verify"},
    {"problem", "experiments", "simulation", "prediction"},
    {"optimize", "uncertainty"},
    {"derivatives"},
    {"models", "objectives", "parameters"},
    {"algebra", "domain", "data"},
    {"errors", "ranks", "reals", "_environment"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def test_imports_point_down():
    upwards = []
    for path in sorted((ROOT / "invopt").rglob("*.py")):
        own = path.relative_to(ROOT / "invopt").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            module = node.module or "" if isinstance(node, ast.ImportFrom) else ""
            if module.startswith("invopt.") and DEPTH[module.split(".")[1]] < DEPTH[own]:
                upwards.append(f"{path.relative_to(ROOT)} imports {module}")
    assert not upwards


def test_importing_loads_no_heavy_library(python_command):
    heavy = {"matplotlib", "rich", "netCDF4", "openpyxl", "h5py", "meshio", "mici", "arviz_stats"}
    heavy |= {f"scipy.{part}" for part in ("optimize", "linalg", "spatial", "special")}
    loaded = python_command("-c", "import invopt, sys; print(*sys.modules)").stdout.split()
    assert "dolfinx" in loaded
    assert not heavy & set(loaded)
