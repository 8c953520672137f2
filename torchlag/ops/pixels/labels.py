"""The hard cells of double-double rows (y, φ), at points and on grids.

The heads alone give nearly every label. They can't tell *twins* apart, which are rows whose
generators nearly coincide. So the points that a twin wins are labelled again, with the tails.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..cells import raster
from ..cells.double_double import DoubleDouble
from ..runtime.jit import Array
from ..softmax.backends import label_on_device
from ..softmax.on_torch import chunk_size, spans
from .reference import grid_points, refine_labels

_TWINS = 1e-6  # of a row's size. The heads place a border with any other row to 1e-10
_VOXELS = 2**20  # that a CPU labels at a time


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


def _refined(points: Tensor, labels: Tensor, rows: DoubleDouble) -> Tensor:
    """The labels of some points that twins have won, with the tails."""
    if points.is_cpu:
        return torch.from_numpy(raster.label_points_precisely(points.contiguous().numpy(), *rows))
    return refine_labels(points, labels, *map(points.new_tensor, rows))


def label_points(
    backend: str, points: Tensor, origin: Array, width: float, rows: DoubleDouble
) -> Tensor:
    """argmaxᵢ ⟨x − origin, yᵢ⟩ − φᵢ at points (M, d). The numba backend needs them on the host."""
    if backend == "numba":
        found = torch.from_numpy(raster.label_points(points.contiguous().numpy(), origin, rows[0]))
    else:
        offsets = points - points.new_tensor(origin)
        found = label_on_device(backend, offsets, points.new_tensor(rows[0]))
    if (is_twin := _twins(rows[0], width)).any():
        places = torch.from_numpy(is_twin).to(found.device)[found].nonzero()[:, 0]
        if len(places):
            found[places] = _refined(
                points[places] - points.new_tensor(origin), found[places], rows
            )
    return found


def _voxel_spans(image: Tensor) -> list[slice]:
    return spans(image.numel(), _VOXELS if image.is_cpu else chunk_size(image.device) // image.ndim)


def label_voxels(axes: list[Array], label: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """An image [z,] y, x of a function of points (m, d), with a tensor's type and device."""
    image = like.new_empty([len(axis) for axis in reversed(axes)])
    lines = [torch.from_numpy(axis).to(image.device) for axis in axes]
    for part in _voxel_spans(image):
        places = torch.arange(part.start, part.stop, device=image.device)
        image.view(-1)[part] = label(grid_points(places, lines))
    return image


def voxels_of(
    image: Tensor, is_wanted: Array, axes: list[Array]
) -> Iterator[tuple[Tensor, Tensor]]:
    """A few at a time: the flat places of the voxels whose labels are wanted, and their centres."""
    if not is_wanted.any():
        return
    wanted, *lines = (torch.from_numpy(x).to(image.device) for x in (is_wanted, *axes))
    for part in _voxel_spans(image):
        places = part.start + wanted.index_select(0, image.view(-1)[part]).nonzero()[:, 0]
        if len(places):
            yield places, grid_points(places, lines)


def label_grid(axes: list[Array], rows: DoubleDouble, device: torch.device) -> Tensor:
    """The argmax on a rising grid in the measure's frame, as an int32 image [z,] y, x."""
    if device.type == "cpu":
        image = torch.from_numpy(raster.label_grid(axes, rows[0]))
    else:
        heads = torch.from_numpy(rows[0]).to(device)
        like = heads.new_empty(0, dtype=torch.int32)
        image = label_voxels(axes, lambda points: label_on_device("torch", points, heads), like)
    labels = image.view(-1)
    for places, centres in voxels_of(image, _twins(rows[0], 1.0), axes):
        labels[places] = _refined(centres, labels[places].long(), rows).int()
    return image
