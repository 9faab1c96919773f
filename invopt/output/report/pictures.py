"""Pictures of fields and meshes, which one rank holds whole."""

from typing import Any

from invopt.domain.points import locate
from invopt.output.report.figures import BLUE, GREY, ORANGE, WIDTH, panels
from invopt.output.sampling import View, values_at

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

_AROUND = {3: [0, 1, 2], 4: [0, 1, 3, 2]}  # the corners of a cell, in turn
_PIXELS = 90  # across a slice


def field(name: str, function: fem.Function, sensors: np.ndarray | None = None) -> Figure:
    """A scalar field or the magnitude of another: as a curve, on bars, on a plane or in slices."""
    mesh = function.function_space.mesh
    title = f"magnitude of {name}" if np.prod(function.ufl_shape) > 1 else name
    if mesh.topology.dim == 3:
        return _slices(title, function)
    view, corners = View(name, function), _corners(mesh)
    values = _scalar(view.update())[view.function.function_space.dofmap.list[:, : corners.shape[1]]]
    if mesh.geometry.dim == 1:
        figure = Figure(figsize=(WIDTH / 2, 3.0))
        ax = figure.add_subplot(title=title, xlabel="x")
        segments = np.stack(np.broadcast_arrays(corners[:, :, 0], values), axis=2)
        ax.add_collection(LineCollection(list(segments), colors=BLUE, rasterized=len(values) > 500))
        ax.autoscale()
        return figure
    figure, ax = _canvas(mesh, title)
    if mesh.topology.dim == 2 and mesh.geometry.dim == 2 and view.is_nodal:
        count, width = values.shape
        halves = np.array([[0, 1, 2], [1, 3, 2]][: width - 2])
        triangles = (width * np.arange(count)[:, None, None] + halves).reshape(-1, 3)
        x, y = corners.reshape(-1, 2).T
        drawn = ax.tripcolor(x, y, triangles, values.ravel(), shading="gouraud", rasterized=True)
    else:
        drawn = _cells(ax, corners, array=values.mean(axis=1), edgecolors="face")
    if sensors is not None and mesh.geometry.dim == 2 and len(sensors) <= 500:
        ax.plot(
            *sensors[:, :2].T,
            "o",
            c="white",
            mec="black",
            mew=0.4,
            ms=6 if len(sensors) < 30 else 3,
            clip_on=False,
            scalex=False,
            scaley=False,
        )
        ax.set_title("dots: sensors", loc="right", color=GREY, size=8)
    _colour_bar(ax, drawn)
    return figure


def shape(start: meshes.Mesh, final: meshes.Mesh) -> Figure:
    """The mesh that was found, over the outline of the first one."""
    figure, ax = _canvas(final, "final mesh, and the first outline in orange", start)
    is_solid, dimension = final.topology.dim == 3, final.topology.dim
    shown = _corners(final, _boundary(final)) if is_solid else _corners(final)
    fine = 0.15 if len(shown) > 5000 else 0.4
    _cells(
        ax, shown, facecolors="#e8f0f9", edgecolors=BLUE, linewidths=fine if dimension > 1 else 2
    )
    outline = _corners(start, _boundary(start)) if dimension > 1 else _corners(start)
    _cells(ax, outline, facecolors="none", edgecolors=ORANGE, linewidths=0.2 if is_solid else 1.2)
    return figure


def _scalar(values: np.ndarray) -> np.ndarray:
    return values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)


def _boundary(mesh: meshes.Mesh) -> np.ndarray:
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return meshes.exterior_facet_indices(mesh.topology)


def _corners(mesh: meshes.Mesh, facets: np.ndarray | None = None) -> np.ndarray:
    """The positions of the vertices of every cell, or of some facets."""
    entities = basix.topology(mesh.basix_cell())
    if facets is None:
        nodes = mesh.geometry.dofmaps[0][:, : len(entities[0])]
    else:
        nodes = meshes.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)
        nodes = nodes[:, : len(entities[-2][0])]
    return mesh.geometry.x[nodes, : max(mesh.geometry.dim, 2)]


def _box(*all_meshes: meshes.Mesh) -> np.ndarray:
    """The lowest and the highest coordinates, of the nodes that cells use."""
    points = np.vstack([mesh.geometry.x for mesh in all_meshes])
    return np.array([points.min(axis=0), points.max(axis=0)])


def _canvas(mesh: meshes.Mesh, title: str, *others: meshes.Mesh) -> tuple[Figure, Any]:
    box = _box(mesh, *others)
    size = np.maximum(box[1] - box[0], 1e-3 * np.ptp(box, axis=0).max())
    low, high = box[0] - 0.03 * size, box[0] + 1.03 * size
    if mesh.geometry.dim == 3:
        figure = Figure(figsize=(WIDTH / 2, 4.4))
        ax: Any = figure.add_subplot(projection="3d", title=title, zlim=(low[2], high[2]))
        ax.set_box_aspect(np.maximum(size, 0.2 * size.max()), zoom=0.85)
        ax.locator_params(nbins=3)
    else:
        ratio = size[1] / size[0]
        width = WIDTH / (1 if ratio < 0.6 else 2 if ratio < 2.5 else 3)
        figure = Figure(figsize=(width, np.clip((width - 1.4) * ratio, 0.9, 4.0) + 0.8))
        # A very slender body is stretched, or nothing would be seen of it.
        ax = figure.add_subplot(title=title, aspect="equal" if 0.08 < ratio < 12 else "auto")
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return figure, ax


def _cells(ax: Any, corners: np.ndarray, **style: Any) -> Any:
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    is_flat = corners.shape[2] == 2
    style |= {"rasterized": len(corners) > 500}
    if corners.shape[1] == 2:
        style = {"linewidths": 3} | style | {"facecolors": "none"}
        if "array" in style:
            del style["edgecolors"]
        drawn = (LineCollection if is_flat else Line3DCollection)(list(corners), **style)
    else:
        polygons: Any = corners[:, _AROUND[corners.shape[1]]]
        drawn = (PolyCollection if is_flat else Poly3DCollection)(polygons, **style)
    ax.add_collection(drawn, autolim=False)
    return drawn


def _colour_bar(ax: Any, drawn: Any) -> None:
    if ax.name == "3d":
        ax.figure.colorbar(drawn, ax=ax, shrink=0.7)
    else:
        ax.apply_aspect()
        width = 0.11 / (ax.get_position().width * ax.figure.get_figwidth())
        ax.figure.colorbar(drawn, cax=ax.inset_axes([1 + width, 0, 1.3 * width, 1]))
        ax.figure.get_layout_engine().set(w_pad=0.1)


def _slices(title: str, function: fem.Function) -> Figure:
    """Three planes through the middle of a solid, since what is sought often lies inside it."""
    mesh = function.function_space.mesh
    box, images = _box(mesh), []
    steps = (np.arange(_PIXELS) + 0.5) / _PIXELS
    planes = [(0, 1, 2), (0, 2, 1), (1, 2, 0)]
    for first, second, _ in planes:
        fractions = np.full((_PIXELS, _PIXELS, 3), 0.5 + 1e-4)  # off any plane of facets
        fractions[..., first], fractions[..., second] = np.meshgrid(steps, steps)
        points = box[0] + fractions.reshape(-1, 3) * (box[1] - box[0])
        found, image = locate(mesh, points), np.full(len(points), np.nan)
        image[found.owned] = _scalar(values_at(function, points[found.owned], found.sites.cells))
        images.append(np.ma.masked_invalid(image.reshape(_PIXELS, _PIXELS)))
    figure, axes = panels(3, 3, 3.2)
    limits = {"vmin": np.ma.stack(images).min(), "vmax": np.ma.stack(images).max()}
    for ax, image, (first, second, normal) in zip(axes, images, planes, strict=True):
        extent = box[:, [first, second]].T.ravel()
        drawn = ax.imshow(image, origin="lower", extent=extent, **limits)
        ax.set(xlabel="xyz"[first], ylabel="xyz"[second])
        ax.set_title(f"{'xyz'[normal]} = {box[:, normal].mean():.4g}", color=GREY)
    figure.colorbar(drawn, ax=axes, shrink=0.8)
    figure.suptitle(title, fontsize=10)
    return figure
