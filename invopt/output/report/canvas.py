"""Figures that hold a mesh to scale, and the mesh's geometry as arrays."""

from typing import Any

from invopt.output.report.figures import MANY_POINTS, WIDTH
from invopt.output.report.surfaces import AROUND, Camera

import basix
import numpy as np
from dolfinx import mesh as meshes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure


def cell_corners(mesh: meshes.Mesh) -> np.ndarray:
    """The positions of the vertices of every cell, with at least two coordinates."""
    nodes = mesh.geometry.dofmaps[0][:, : len(basix.topology(mesh.basix_cell())[0])]
    return mesh.geometry.x[nodes, : max(mesh.geometry.dim, 2)]


def plane(points: np.ndarray, title: str, *, margin: float = 0.0) -> tuple[Figure, Any]:
    """A figure around some points of a plane, with a margin below it in inches."""
    low, high = _padded_box(points)
    ratio = (high - low)[1] / (high - low)[0]
    width = WIDTH / (1 if ratio < 0.6 else 2 if ratio < 2.5 else 3)
    height = np.clip((width - 1.4) * ratio, 0.9, 3.6) + 0.9 + margin
    figure = Figure(figsize=(width, height))
    # A very slender body is stretched, or nothing would be seen of it.
    ax = figure.add_subplot(title=title, aspect="equal" if 0.04 < ratio < 12 else "auto")
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x", ylabel="y")
    return figure, ax


def space(
    points: np.ndarray, title: str, cameras: list[Camera], *, margin: float = 0.0
) -> tuple[Figure, list[Any]]:
    """A figure with one view of some points in space for each camera."""
    boxes = [_padded_box(camera.flat(points)) for camera in cameras]
    ratio = np.ptp(boxes[0][:, 1]) / np.ptp(boxes[0][:, 0])
    height = np.clip(3.9 * ratio, 1.8, 3.4) + 0.6 + margin
    figure = Figure(figsize=(WIDTH / 2 * len(cameras), height))
    axes = list(figure.subplots(1, len(cameras), squeeze=False)[0])
    for ax, box in zip(axes, boxes, strict=True):
        ax.set(xlim=box[:, 0], ylim=box[:, 1], aspect="equal")
        ax.set_axis_off()
    axes[0].set_title(title)
    cameras[0].draw_axes(axes[0])
    return figure, axes


def draw_cells(ax: Any, corners: np.ndarray, **style: Any) -> Any:
    """Bars, triangles or quadrilaterals in a plane."""
    style |= {"rasterized": len(corners) > 500}
    if corners.shape[1] == 2:
        style = style | {"facecolors": "none", "linewidths": 3}
        if "array" in style:
            del style["edgecolors"]
        drawn: Any = LineCollection(list(corners), **style)
    else:
        polygons: Any = corners[:, AROUND[corners.shape[1]]]
        drawn = PolyCollection(polygons, **style)
    ax.add_collection(drawn, autolim=False)
    return drawn


def draw_lines(ax: Any, ends: np.ndarray, **style: Any) -> None:
    """Separate lines, each given by its two ends in the plane."""
    path = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    ax.plot(*path.T, scalex=False, scaley=False, rasterized=len(ends) > 2000, **style)


def draw_sensors(ax: Any, places: np.ndarray, fill: str = "white", rim: str = "black") -> None:
    size = 6 if len(places) < 30 else 3.5 if len(places) < 500 else 1.2
    style = {"c": fill, "mec": rim, "mew": size / 9, "ms": size, "zorder": 5}
    style |= {"clip_on": False, "rasterized": len(places) > MANY_POINTS}
    ax.plot(*places.T, "o", label="sensors", scalex=False, scaley=False, **style)


def _padded_box(points: np.ndarray) -> np.ndarray:
    points = points.reshape(-1, 2)
    low, high = points.min(axis=0), points.max(axis=0)
    size = np.maximum(high - low, 1e-3 * (high - low).max())
    return np.array([low - 0.03 * size, low + 1.03 * size])
