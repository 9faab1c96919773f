"""Pictures of fields, which one rank holds whole."""

from typing import Any

from invopt.domain.points import locate
from invopt.output.evaluation import View, values_at
from invopt.output.report import canvas
from invopt.output.report.figures import BLUE, GREY, WIDTH
from invopt.output.report.surfaces import Camera, Surface

import numpy as np
from dolfinx import fem
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

_PIXELS = 90  # across a slice
_SLIVER = 0.15  # a slice that is more slender, or fills less of its frame, shows nothing
_VISIBLE_SHIFT = 0.1  # of the body's size, to which a small deformation is magnified
_MOST_SENSORS = 500  # more would hide the field


def field(
    title: str,
    function: fem.Function,
    sensors: np.ndarray | None = None,
    *,
    deforms: bool = False,
    component: int | None = None,
) -> Figure:
    """A scalar field or the magnitude of another: as a curve, in a plane or on a body's surface.

    Args:
        sensors: Places to mark on a plane.
        deforms: The field is a displacement, so it is drawn on the deformed body.
        component: Draw this one in place of the magnitude.
    """
    mesh, view = function.function_space.mesh, View("view", function)
    corners = canvas.cell_corners(mesh)
    nodes = view.function.function_space.dofmap.list[:, : corners.shape[1]]
    vectors = view.update()[np.broadcast_to(nodes, corners.shape[:2])]
    values = _scalar(vectors) if component is None else vectors[..., component]
    if vectors.shape[2] > 1 and component is None:
        title = f"magnitude of {title}"
    if mesh.geometry.dim == 1:
        return _on_a_line(title, corners, values)
    shift = np.zeros_like(corners)
    if deforms and view.is_nodal and vectors.shape == corners.shape and values.any():
        factor = _magnification(corners, values)
        shift, sensors = factor * vectors, None
        title += "\ndeformed shape, " + (
            f"magnified {factor:,g} times" if factor > 1 else "to scale"
        )
    if mesh.geometry.dim == 3:
        return _in_space(title, Surface(mesh), values, shift)
    figure, ax = canvas.plane(np.array([corners, corners + shift]), title)
    drawn = _in_a_plane(ax, corners + shift, values, is_smooth=view.is_nodal)
    if shift.any():
        canvas.draw_lines(ax, Surface(mesh).edges[..., :2], c=GREY, lw=0.8, zorder=0)
    if sensors is not None and sensors.shape[1] > 1 and len(sensors) <= _MOST_SENSORS:
        canvas.draw_sensors(ax, sensors[:, :2])
        ax.set_xlabel("x (dots: sensors)")
    _colour_bar(ax, drawn)
    return figure


def _scalar(values: np.ndarray) -> np.ndarray:
    return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)


def _magnification(corners: np.ndarray, lengths: np.ndarray) -> float:
    """A round number, and never below 1."""
    wanted = _VISIBLE_SHIFT * np.ptp(corners, axis=(0, 1)).max() / lengths.max()
    return max(float(f"{wanted:.0e}"), 1.0)


def _on_a_line(title: str, corners: np.ndarray, values: np.ndarray) -> Figure:
    figure = Figure(figsize=(WIDTH / 2, 3.0))
    ax = figure.add_subplot(title=title, xlabel="x")
    segments = np.stack([corners[:, :, 0], values], axis=2)
    ax.add_collection(LineCollection(list(segments), colors=BLUE, rasterized=len(values) > 500))
    ax.autoscale()
    ax.locator_params(axis="x", nbins=5)
    return figure


def _in_a_plane(ax: Any, corners: np.ndarray, values: np.ndarray, *, is_smooth: bool) -> Any:
    count, width = values.shape
    if width == 2 or not is_smooth:
        return canvas.draw_cells(ax, corners, array=values.mean(axis=1), edgecolors="face")
    halves = np.array([[0, 1, 2], [1, 3, 2]][: width - 2])
    triangles = (width * np.arange(count)[:, None, None] + halves).reshape(-1, 3)
    x, y = corners.reshape(-1, 2).T
    return ax.tripcolor(x, y, triangles, values.ravel(), shading="gouraud", rasterized=True)


def _in_space(title: str, surface: Surface, values: np.ndarray, shift: np.ndarray) -> Figure:
    camera, shift, scale = Camera(), surface.on_faces(shift), ScalarMappable()
    figure, (ax,) = canvas.space(
        np.array([surface.corners, surface.corners + shift]), title, [camera]
    )
    scale.set_array(np.ma.masked_invalid(values.ravel()))
    figure.colorbar(scale, ax=ax, shrink=0.8)  # this widens the scale of a constant field
    surface.draw_field(ax, camera, surface.on_faces(values), scale, shift=shift)
    if shift.any():
        canvas.draw_lines(ax, camera.flat(surface.edges), c=GREY, lw=0.7, zorder=0)
    return figure


def _colour_bar(ax: Any, drawn: Any) -> None:
    ax.apply_aspect()
    width = 0.11 / (ax.get_position().width * ax.figure.get_figwidth())
    ax.figure.colorbar(drawn, cax=ax.inset_axes([1 + width, 0, 1.3 * width, 1]))
    ax.figure.get_layout_engine().set(w_pad=0.1)


def slices(title: str, function: fem.Function) -> Figure | None:
    """The planes through the middle of a solid that are no slivers, or None if all are.

    A flaw that is sought often lies inside, where the surface does not show it.
    """
    mesh = function.function_space.mesh
    if mesh.topology.cell_name() in ("prism", "pyramid"):  # points cannot be located in these
        return None
    x = mesh.geometry.x
    box = np.array([x.min(axis=0), x.max(axis=0)])
    images: dict[tuple[int, int, int], np.ma.MaskedArray] = {}
    for first, second, normal in (0, 1, 2), (0, 2, 1), (1, 2, 0):
        sides = np.ptp(box, axis=0)[[first, second]]
        if sides.min() > _SLIVER * np.ptp(box, axis=0).max():
            image = _slice(function, box, first, second)
            if image.count() > _SLIVER * image.size:
                images[first, second, normal] = image
    if not images:
        return None
    figure = Figure(figsize=(WIDTH / (2 if len(images) == 1 else 1), 3.1))
    axes = list(figure.subplots(1, len(images), squeeze=False)[0])
    values = np.ma.stack(list(images.values()))
    for ax, ((first, second, normal), image) in zip(axes, images.items(), strict=True):
        extent = box[:, [first, second]].T.ravel()
        drawn = ax.imshow(
            image, origin="lower", extent=extent, vmin=values.min(), vmax=values.max()
        )
        ax.set(xlabel="xyz"[first], ylabel="xyz"[second])
        ax.set_title(f"{'xyz'[normal]} = {box[:, normal].mean():.4g}", color=GREY)
        ax.locator_params(nbins=4)
    figure.colorbar(drawn, ax=axes, shrink=0.8)
    figure.suptitle(f"{title}, cut through the middle", fontsize=10)
    return figure


def _slice(function: fem.Function, box: np.ndarray, first: int, second: int) -> np.ma.MaskedArray:
    steps = (np.arange(_PIXELS) + 0.5) / _PIXELS
    fractions = np.full((_PIXELS, _PIXELS, 3), 0.5 + 1e-4)  # off any plane of facets
    fractions[..., first], fractions[..., second] = np.meshgrid(steps, steps)
    points = box[0] + fractions.reshape(-1, 3) * (box[1] - box[0])
    found, image = locate(function.function_space.mesh, points), np.full(len(points), np.nan)
    image[found.owned] = _scalar(values_at(function, points[found.owned], found.sites.cells))
    return np.ma.masked_invalid(image.reshape(_PIXELS, _PIXELS))
