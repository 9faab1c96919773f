"""Makes the meshes in this folder: `pip install gmsh`, then `python meshes/make.py`."""

from collections.abc import Callable
from math import hypot, isclose
from pathlib import Path

import gmsh

geometry = gmsh.model.occ


def plate() -> None:
    """A 2 x 1 plate with two cooling holes of radius 0.15, in two halves."""
    halves = [(2, geometry.addRectangle(x, 0, 0, 1, 1)) for x in (0, 1)]
    holes = [(2, geometry.addDisk(x, y, 0, 0.15, 0.15)) for x, y in ((0.6, 0.35), (1.4, 0.65))]
    pieces, _ = geometry.cut(halves, holes)
    geometry.fragment(pieces[:1], pieces[1:])
    name(2, {"left_half": lambda x, y: x < 1, "right_half": lambda x, y: x > 1})
    name(
        1,
        {
            "heated": lambda x, y: near(x, 0),
            "cooled": lambda x, y: 0.1 < y < 0.9 and 0.1 < abs(x - 1) < 0.9,
            "right": lambda x, y: near(x, 2),
            "bottom": lambda x, y: near(y, 0),
            "top": lambda x, y: near(y, 1),
            "interface": lambda x, y: near(x, 1),
        },
    )
    generate(lambda x, y: 0.057)


def notched_plate() -> None:
    """A quarter of a 20 x 36 strip with two edge notches of radius 4, to be pulled along y."""
    strip, notch = geometry.addRectangle(0, 0, 0, 10, 18), geometry.addDisk(10, 0, 0, 4, 4)
    geometry.cut([(2, strip)], [(2, notch)])
    name(2, {"plate": lambda x, y: True})
    name(
        1,
        {
            "symmetry_x": lambda x, y: near(x, 0),
            "symmetry_y": lambda x, y: near(y, 0),
            "pulled": lambda x, y: near(y, 18),
            "notch": lambda x, y: hypot(x - 10, y) < 4,
            "free": lambda x, y: near(x, 10),
        },
    )
    generate(lambda x, y: 0.55 + 0.11 * hypot(x - 6, y))


def channel() -> None:
    """The channel and cylinder of benchmark 2D-1 of Schaefer and Turek (1996), in metres."""
    duct, body = (
        geometry.addRectangle(0, 0, 0, 2.2, 0.41),
        geometry.addDisk(0.2, 0.2, 0, 0.05, 0.05),
    )
    geometry.cut([(2, duct)], [(2, body)])
    name(2, {"fluid": lambda x, y: True})
    name(
        1,
        {
            "inlet": lambda x, y: near(x, 0),
            "outlet": lambda x, y: near(x, 2.2),
            "walls": lambda x, y: near(y, 0) or near(y, 0.41),
            "body": lambda x, y: hypot(x - 0.2, y - 0.2) < 0.05,
        },
    )
    generate(lambda x, y: min(0.0099 + 0.2 * (hypot(x - 0.2, y - 0.2) - 0.05), 0.068), order=2)


def near(a: float, b: float) -> bool:
    return isclose(a, b, abs_tol=1e-6)


def name(dim: int, tests: dict[str, Callable[[float, float], bool]]) -> None:
    """Group the curves or surfaces by where their centres of mass lie."""
    geometry.synchronize()
    centres = {tag: geometry.getCenterOfMass(dim, tag)[:2] for _, tag in geometry.getEntities(dim)}
    for number, (label, test) in enumerate(tests.items(), 1):
        members = [tag for tag, centre in centres.items() if test(*centre)]
        gmsh.model.addPhysicalGroup(dim, members, number, label)


def generate(size: Callable[[float, float], float], order: int = 1) -> None:
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, default: size(x, y))
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)


if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    for make in plate, notched_plate, channel:
        gmsh.model.add(make.__name__)
        make()
        gmsh.write(str(Path(__file__).with_name(f"{make.__name__}.msh")))
        print(f"{make.__name__}.msh: {len(gmsh.model.mesh.getElements(2)[1][0])} triangles")
    gmsh.finalize()
