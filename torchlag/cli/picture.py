"""The figure that --plot saves."""

from typing import Any, BinaryIO

import numpy as np
import torch

from ..grains.record import Grains, row_labels
from ..grains.synthetic.likeness import Likeness
from ..io.labels import Array
from ..tessellation.base import Partition, marks_of, scene_of
from ..tessellation.plot import draw_cells, draw_labels
from .charts import draw_likeness

PICTURES = (".png", ".pdf", ".svg")


def write_picture(
    file: BinaryIO, suffix: str, colour: str, tess: Partition, grains: Grains | None, shift: Array,
    likeness: Likeness | None,
) -> None:  # fmt: skip
    """The cells, over the image if there is one. A solid stands beside its middle slice.

    Generated cells have their likeness to the measured grains below them.
    """
    from matplotlib.figure import Figure

    marks = None if grains is None else marks_of(tess, torch.from_numpy(grains.centroids + shift))
    scene, solid = scene_of(tess, colour, marks), tess.measure.dimension == 3
    size = (13, 10) if likeness else (13, 6.5) if solid else (7.5, 7.5)
    whole = Figure(figsize=size, layout="constrained")
    figure: Any = whole
    if likeness is not None:
        rows = whole.add_gridspec(2, 1, height_ratios=(6.5, 3.5))
        figure = whole.add_subfigure(rows[0])
        draw_likeness(whole.add_subfigure(rows[1]), likeness, tess.unit)
    panels = 2 if solid else 1
    ax, z = figure.add_subplot(1, panels, panels), float(scene.bounds[:, -1].mean())
    if solid:
        whole.set_layout_engine("constrained", wspace=0.08)
        draw_cells(figure.add_subplot(1, 2, 1, projection="3d"), scene)
    if grains is not None and grains.image is not None:
        assert grains.bounds is not None
        layer = grains.image
        if solid:
            low, high = grains.bounds[:, 2]
            heights = np.linspace(low, high, 2 * len(layer) + 1)[1::2]
            k = int(np.abs(heights - z).argmin())
            layer, z = layer[k], float(np.clip(heights[k], *scene.bounds[:, 2]))
        draw_labels(ax, layer, row_labels(grains), scene.palette.tints, grains.bounds[:, :2])
    title = f"{len(tess.volumes):,} cells"
    if ax.images:
        title += " over the image"
    draw_cells(ax, scene, (2, z) if solid else None, marks, fill=not ax.images)
    scene.palette.draw_key(ax)
    if solid:
        title += f", at z = {z:.4g} {tess.unit or ''}"
    ax.set_title(title, loc="left", pad=20 if marks else None)
    whole.savefig(file, format=suffix[1:], dpi=150, bbox_inches="tight")
