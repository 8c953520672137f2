"""The hard cells of double-double rows (y, φ), at points and on grids.

The heads alone give nearly every label. They can't tell *twins* apart, which are rows whose
generators nearly coincide. So the points that a twin wins are labelled again, with the tails.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..cells import raster
from ..cells.double_double import DoubleDouble
from ..runtime.jit import Array
from ..softmax.backends import label_on_device

_TWINS = 1e-6  # of a row's size. The heads place a border with any other row to 1e-10
_VOXELS = 2**20  # that are labelled again at a time


def crowded(points: Array, reaches: Array) -> Array:
    """Which of some points (N, d) have another within their reach (N,), along every axis.

    They are sorted along a direction that fits no lattice. Each is then compared with those ever
    further before and after it, until one is near or the rest are too far along that direction.
    """
    count, d = points.shape
    direction = 1 / np.sqrt(np.arange(d) + np.e)
    keys = (points - points[0]) @ (direction / direction.sum())
    order = keys.argsort()
    keys, reaches, found = keys[order], reaches[order], np.zeros(count, bool)
    for step in (-1, 1):
        ranks, lag = np.arange(count), step
        while len(ranks):
            ranks = ranks[(ranks + lag >= 0) & (ranks + lag < count)]
            ranks = ranks[np.abs(keys[ranks + lag] - keys[ranks]) <= reaches[ranks]]
            rows = order[ranks]
            found[rows] |= (
                np.abs(points[rows] - points[order[ranks + lag]]).max(1) <= reaches[ranks]
            )
            ranks, lag = ranks[~found[rows]], lag + step
    return found


def _twins(heads: Array, width: float) -> Array:
    """Which rows have one. ``width`` is the measure's, in the unit of the points."""
    sizes = np.maximum(np.abs(heads[:, :-1]).max(1), np.abs(heads[:, -1]) / width)
    return crowded(heads[:, :-1], _TWINS * sizes)


def label_points(
    backend: str, points: Tensor, origin: Array, width: float, rows: DoubleDouble
) -> Tensor:
    """argmaxᵢ ⟨x − origin, yᵢ⟩ − φᵢ at points (M, d). The numba backend leaves it on the host."""
    heads, tails = rows
    if backend == "numba":
        points = points.cpu()
        host = np.ascontiguousarray(points.numpy())
        found = torch.from_numpy(raster.label_points(host, origin, heads))
    else:
        offsets = points - points.new_tensor(origin)
        found = label_on_device(backend, offsets, points.new_tensor(heads))
    if (is_twin := _twins(heads, width)).any():
        places = torch.from_numpy(is_twin).to(found.device)[found].nonzero()[:, 0]
        if len(places):
            again = np.ascontiguousarray(points[places].cpu().numpy() - origin)
            labels = raster.label_points_precisely(again, heads, tails)
            found[places] = torch.from_numpy(labels).to(found.device)
    return found


def voxels_of(image: Array, is_wanted: Array, axes: list[Array]) -> Iterator[tuple[Array, Array]]:
    """A few at a time: the flat places of the voxels whose labels are wanted, and their centres."""
    labels = image.reshape(-1)
    for first in range(0, len(labels) if is_wanted.any() else 0, _VOXELS):
        places = first + np.flatnonzero(is_wanted[labels[first : first + _VOXELS]])
        if len(places):
            indices = np.unravel_index(places, image.shape)[::-1]
            yield places, np.stack([axis[k] for axis, k in zip(axes, indices, strict=True)], 1)


def label_grid(axes: list[Array], rows: DoubleDouble) -> Array:
    """The argmax on a rising grid in the measure's frame, as an int32 image [z,] y, x."""
    image = raster.label_grid(axes, rows[0])
    for places, centres in voxels_of(image, _twins(rows[0], 1.0), axes):
        image.flat[places] = raster.label_points_precisely(centres, *rows)
    return image
