"""Draws a 3-D body as its outer surface, seen from one side in parallel projection.

It uses the painter's algorithm: the faces that look towards the camera are drawn from the farthest
to the nearest, so that nearer ones cover the rest. That needs no graphics driver.
"""

from functools import cached_property
from typing import Any

from invopt.output.report.figures import GREY

import basix
import numpy as np
from dolfinx.mesh import Mesh
from matplotlib.collections import PolyCollection

# The corners of a face in turn. A triangle repeats one, so that all faces have four.
AROUND = {2: [0, 1, 1, 0], 3: [0, 1, 2, 2], 4: [0, 1, 3, 2]}
_SMOOTH_FROM = 8000  # with so many patches, one colour for each looks continuous
_SHARP = np.cos(np.radians(30))  # between the normals of two faces that meet in an edge


class Camera:
    """Looks at the origin from above and in front, or from the opposite side.

    The y axis points up, as in a plane and towards the "top" of `invopt.box`.
    """

    def __init__(self, *, behind: bool = False) -> None:
        towards = np.array([0.6, 0.55, 1.0]) * (-1 if behind else 1)
        right = np.cross([0, 1, 0], towards)
        axes = np.array([right, np.cross(towards, right), towards])
        self._axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)

    def flat(self, points: np.ndarray) -> np.ndarray:
        """Where points appear in the picture."""
        return points @ self._axes[:2].T

    def nearness(self, points: np.ndarray) -> np.ndarray:
        return points @ self._axes[2]

    def brightness(self, normals: np.ndarray) -> np.ndarray:
        """Enough shade to tell faces apart, and too little to falsify their colours."""
        light = np.array([-0.35, 0.6, 0.72]) @ self._axes
        return 0.72 + 0.28 * abs(normals @ light)

    def draw_axes(self, ax: Any) -> None:
        """Three arrows in the lower left corner of the figure."""
        for name, step in zip("xyz", self.flat(np.eye(3)), strict=True):
            place = {"xycoords": "figure points", "textcoords": "offset points"}
            line = {"arrowstyle": "-", "color": GREY, "shrinkA": 0, "shrinkB": 0}
            style = {"color": GREY, "size": 8, "ha": "center", "va": "center", "arrowprops": line}
            ax.annotate(name, (24, 24), 22 * step, **place, **style).set_in_layout(False)


class Surface:
    """The outer faces of a solid, or the cells of a shell or a truss."""

    def __init__(self, mesh: Mesh) -> None:
        entities, self.dimension = basix.topology(mesh.basix_cell()), mesh.topology.dim
        self._cell_nodes = mesh.geometry.dofmaps[0][:, : len(entities[0])]
        faces = entities[min(self.dimension, 2)]
        around = np.array([np.take(face, AROUND[len(face)]) for face in faces])
        chosen = np.arange(len(self._cell_nodes) * len(around))
        if self.dimension == 3:
            own = np.sort(self._cell_nodes[:, around].reshape(-1, 4), axis=1)
            own[:, 1:][own[:, 1:] == own[:, :-1]] = -1  # the corner that a triangle repeats
            order, starts, counts = _equal_rows(np.sort(own, axis=1))
            chosen = order[starts[counts == 1]]
        self._cells, sides = np.divmod(chosen, len(around))
        self._corners, self._x = around[sides], mesh.geometry.x
        self.corners = self.on_faces(self._x[self._cell_nodes])

    def on_faces(self, at_cell_corners: np.ndarray) -> np.ndarray:
        """Values at the corners of each cell, as values at the four corners of each face."""
        return at_cell_corners[self._cells[:, None], self._corners]

    def draw(
        self, ax: Any, camera: Camera, colours: np.ndarray, *, shift: Any = 0.0, **style: Any
    ) -> Any:
        """Paint the faces, each in one colour, from the farthest to the nearest."""
        corners = self.corners + shift
        shown = self._facing(camera, corners)
        return self._paint(ax, camera, corners[shown], colours[shown], style)

    def draw_field(
        self, ax: Any, camera: Camera, values: np.ndarray, scale: Any, *, shift: Any = 0.0
    ) -> Any:
        """Paint values that are given at the faces' corners, in the colours of a scale."""
        corners = self.corners + shift
        shown = self._facing(camera, corners)
        parts = int(np.clip((_SMOOTH_FROM / shown.sum()) ** 0.5, 1, 40))
        patches = _split(np.dstack([corners, values])[shown], parts, self.dimension == 1)
        colours = scale.to_rgba(patches[..., 3].mean(axis=1))
        drawn = self._paint(ax, camera, patches[..., :3], colours, {})
        drawn.set_clim(*scale.get_clim())
        return drawn

    @cached_property
    def edges(self) -> np.ndarray:
        """The two ends of each bar, free edge and sharp edge."""
        if self.dimension == 1:
            return self.corners[:, :2]
        nodes = self.on_faces(self._cell_nodes)
        ends = np.sort(np.dstack([nodes, np.roll(nodes, 1, axis=1)]).reshape(-1, 2), axis=1)
        real = np.flatnonzero(ends[:, 0] != ends[:, 1])
        order, starts, counts = _equal_rows(ends[real])
        first, last = real[order[starts]], real[order[starts + counts - 1]]
        normals = _normals(self.corners)
        is_sharp = abs(np.sum(normals[first // 4] * normals[last // 4], axis=1)) < _SHARP
        return self._x[ends[first[is_sharp | (counts != 2)]]]

    def _facing(self, camera: Camera, corners: np.ndarray) -> np.ndarray:
        if self.dimension < 3:
            return np.ones(len(corners), dtype=bool)
        outwards = self.corners.mean(axis=1) - self._x[self._cell_nodes[self._cells]].mean(axis=1)
        signs = np.sign(np.sum(_normals(self.corners) * outwards, axis=1))
        return signs * camera.nearness(_normals(corners)) > -0.05

    def _paint(
        self, ax: Any, camera: Camera, corners: np.ndarray, colours: np.ndarray, style: dict
    ) -> Any:
        order = np.argsort(camera.nearness(corners.mean(axis=1)), kind="stable")
        corners, colours = corners[order], colours[order]
        if self.dimension == 1:
            style = {"edgecolors": colours, "linewidths": 2.5}
        else:
            colours[:, :3] *= camera.brightness(_normals(corners))[:, None]
        style = {"edgecolors": colours, "linewidths": 0.3} | style
        polygons: Any = camera.flat(corners)
        drawn = PolyCollection(polygons, facecolors=colours, rasterized=len(order) > 300)
        drawn.set(**style)
        ax.add_collection(drawn, autolim=False)
        return drawn


def _equal_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order that puts equal rows together, with the start and the length of each such run."""
    order = np.lexsort(rows.T)
    starts = np.flatnonzero(np.append(True, np.diff(rows[order], axis=0).any(axis=1)))
    return order, starts, np.diff(starts, append=len(rows))


def _normals(corners: np.ndarray) -> np.ndarray:
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)


def _split(faces: np.ndarray, parts: int, are_bars: bool) -> np.ndarray:
    """Cut each face into patches, and interpolate whatever is given at its corners."""
    rows = 1 if are_bars else parts
    s, t = (steps.reshape(-1, 1) for steps in np.meshgrid(np.arange(parts), np.arange(rows)))
    s, t = (s + np.array([0, 1, 1, 0])) / parts, (t + np.array([0, 0, 1, 1])) / rows
    weights = np.dstack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])
    return np.einsum("pck,fkv->fpcv", weights, faces).reshape(-1, 4, faces.shape[2])
