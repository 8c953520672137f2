"""Pictures of cells, from plain arrays. matplotlib is imported only to draw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .palettes import Palette, with_unit
from .shapes import Array, Drawable, Face, Plane, Section

_INK, _MEASURED = (0.13, 0.13, 0.13), "#c81e1e"


class Scene(NamedTuple):
    """Some cells, ready to be drawn."""

    shapes: Drawable
    bounds: Array
    palette: Palette
    unit: str | None


def _line_width(rows: Array) -> float:
    return float(min(0.9, 12 / np.sqrt(len(np.unique(rows)) + 1)))


def _draw_flat(ax: Any, section: Section, tints: Array, fill: bool) -> None:
    from matplotlib.collections import LineCollection, PolyCollection

    rows = section.rows
    if fill and section.polygons:  # edges of their own colour hide the seams in a cell
        ax.add_collection(PolyCollection(section.polygons, color=tints[rows], linewidths=0.3))
    elif fill:
        draw_labels(ax, section.image, np.arange(len(tints)), tints, section.corners)
    ax.add_collection(LineCollection(section.edges, colors=[_INK], linewidths=_line_width(rows)))


def _draw_solid(ax: Any, faces: Sequence[Face], tints: Array) -> None:
    """The faces that the viewer sees the front of, from the furthest on, each with its borders.

    matplotlib's own collections are sorted apart, which would show hidden borders.
    """
    from matplotlib.collections import PolyCollection
    from mpl_toolkits.mplot3d import proj3d

    rows, counts = np.array([(face.row, len(face.corners)) for face in faces]).T
    corners, starts = np.concatenate([face.corners for face in faces]), np.cumsum(counts) - counts
    following = np.arange(1, len(corners) + 1)
    following[starts + counts - 1] = starts
    spokes = corners - np.repeat(corners[starts], counts, 0)
    normals = np.add.reduceat(np.cross(spokes, spokes[following]), starts)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    shaded = tints[rows] * (0.82 + normals @ [0.03, -0.1, 0.14])[:, None]

    sides = np.flatnonzero(np.concatenate([face.is_border for face in faces]))
    items = [*np.split(np.arange(len(corners)), starts[1:]), *np.c_[sides, following[sides]]]
    owners = np.append(np.arange(len(faces)), np.searchsorted(starts, sides, "right") - 1)
    inks = np.concatenate([shaded, np.tile(_INK, (len(sides), 1))])
    widths = np.repeat([0.3, _line_width(rows)], [len(faces), len(sides)])

    class Solid(PolyCollection):
        def do_3d_projection(self) -> float:
            x, y, z = map(np.asarray, proj3d.proj_transform(*corners.T, ax.M))
            areas = np.add.reduceat((x - x[following]) * (y + y[following]), starts)
            order = np.argsort(-(np.add.reduceat(z, starts) / counts)[owners], kind="stable")
            order, flat = order[areas[owners[order]] > 0], np.column_stack([x, y])
            self.set_verts([flat[items[k]] for k in order])
            self.set(facecolor=inks[order], edgecolor=inks[order], linewidth=widths[order])
            return float(z.min())

    ax.add_collection(Solid([]), autolim=False)


def _mark(ax: Any, measured: Array, fitted: Array) -> None:
    """The legend stands above the axes, where it covers no cell."""
    from matplotlib.collections import LineCollection

    size = min(5.0, max(1.0, 55 / np.sqrt(len(measured) + 1)))
    joins = list(np.stack([measured, fitted], 1))
    ax.add_collection(LineCollection(joins, colors=_MEASURED, linewidths=size / 4, zorder=2))
    ax.plot(*measured.T, "o", ms=size, mfc="none", mec=_MEASURED, mew=size / 6, label="measured")
    ax.plot(*fitted.T, "o", ms=size / 2, color=_INK, mew=0, label="fitted")
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        frameon=False,
        ncols=2,
        fontsize="small",
        borderaxespad=0,
        handletextpad=0,
        columnspacing=0.5,
        markerscale=5 / size,
    )


def draw_labels(ax: Any, labels: Array, grains: Array, tints: Array, bounds: Array) -> None:
    """A 2D label image between two corners. Labels that are not in ``grains`` stay white."""
    step = -(-max(labels.shape) // 2048)
    shown = labels[step // 2 :: step, step // 2 :: step] if min(labels.shape) > step else labels
    rows = np.searchsorted(grains, shown).clip(max=len(grains) - 1)
    picture = np.where((grains[rows] == shown)[..., None], tints[rows], 1)
    ax.imshow(picture, origin="lower", extent=tuple(bounds.T.ravel()), interpolation="nearest")


def draw_cells(
    ax: Any,
    scene: Scene,
    plane: Plane | None = None,
    marks: tuple[Array, Array] | None = None,
    fill: bool = True,
) -> Any:
    """Draw some cells. ``marks`` are each row's measured and fitted centroid."""
    shapes, bounds, (tints, _), unit = scene
    d = bounds.shape[1]
    solid = d == 3 and plane is None
    if plane is not None:
        low, high = bounds[:, plane[0]]
        if not low <= plane[1] <= high:
            raise ValueError(
                f"{'xyz'[plane[0]]} must lie from {low:g} to {high:g}, not at {plane[1]:g}"
            )
        plane = (
            plane[0],
            float(np.clip(plane[1], low + 1e-9 * (high - low), high - 1e-9 * (high - low))),
        )
    if solid and marks is not None:
        raise ValueError("measured centroids are hidden inside a solid: give x, y or z for a slice")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot(projection="3d" if solid else None)
    if solid != (ax.name == "3d"):
        raise ValueError(
            'ax must have projection="3d" for a solid: make it so, or give x, y or z for a slice'
            if solid
            else 'ax has projection="3d", but this picture is flat'
        )
    axes = [axis for axis in range(d) if plane is None or axis != plane[0]]
    for name, axis in zip("xyz", axes, strict=False):
        ax.set(**{f"{name}lim": bounds[:, axis], f"{name}label": with_unit("xyz"[axis], unit)})
    if solid:
        _draw_solid(ax, shapes.outer(), tints)
        ax.set_box_aspect(bounds[1] - bounds[0], zoom=0.9)
        ax.locator_params(nbins=4)
        return ax
    _draw_flat(ax, section := shapes.section(plane), tints, fill)
    ax.set(**{"ylim": (0, 1), "yticks": []} if d == 1 else {"aspect": "equal"})
    if marks is not None:
        points = [own[np.unique(section.rows)][:, axes] for own in marks]
        _mark(
            ax, *(np.pad(own, ((0, 0), (0, 2 - len(axes))), constant_values=0.5) for own in points)
        )
    return ax
