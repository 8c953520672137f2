"""The measure that measured grains fill: a cylinder, or the voxels of an image."""

import itertools
import math

import numpy as np

from ..io.labels import Array, runs, slabs
from ..measures.base import Measure
from ..measures.domains import Mesh, Polytope
from ..measures.samples import Samples, drawn_from

_SIDES = 128  # of the polygon that stands for a circle
_MOST_SIMPLICES = 60_000  # in a mask's exact mesh
_SAMPLES = 2**20  # for a mask that is too ragged for one, unless it has many grains


def cylinder(x: float, y: float, radius: float, *heights: float) -> Polytope:
    """A prism along z, or without heights a polygon, that has the round shape's exact volume."""
    turn = 2 * math.pi / _SIDES
    angles, reach = turn * (np.arange(_SIDES) + 0.5), radius * math.sqrt(turn / math.sin(turn))
    ring = np.column_stack([x + reach * np.cos(angles), y + reach * np.sin(angles)])
    layers = [np.column_stack([ring, np.full(_SIDES, z)]) for z in heights]
    return Polytope(np.concatenate(layers or [ring]))


def is_stray(background: Array) -> bool:
    """Whether background is only specks and lines between grains, which cells should cover."""
    count = np.count_nonzero(background)
    if not 0.005 * background.size < count < 0.25 * background.size:
        return bool(count < 0.25 * background.size)
    core = background.copy()
    for axis in range(background.ndim):
        inner, outer = np.moveaxis(core, axis, 0), np.moveaxis(background, axis, 0)
        inner[1:] &= outer[:-1]
        inner[:-1] &= outer[1:]
    return bool(np.count_nonzero(core) <= 0.005 * background.size)


def fill_stray(image: Array, background: Array) -> Array:
    """A copy in which the grains grow into the background, by a layer of voxels at a time.

    The neighbour that a voxel tries first is drawn at random, so that no side is favoured.
    """
    filled, missing, random = image.copy(), background.copy(), np.random.default_rng(0)
    steps = np.concatenate([np.eye(image.ndim, dtype=int), -np.eye(image.ndim, dtype=int)])
    waiting = np.flatnonzero(missing)
    while len(waiting):
        is_reached = np.zeros(len(waiting), bool)
        for part in slabs(waiting):
            own = waiting[part]
            places = np.column_stack(np.unravel_index(own, image.shape))
            first = random.integers(len(steps), size=len(own))
            for turn in range(len(steps)):
                beside = places + steps[(first + turn) % len(steps)]
                near = np.ravel_multi_index(tuple(beside.T), image.shape, "clip")
                takes = ~missing.flat[near] & ~is_reached[part]
                filled.flat[own[takes]] = filled.flat[near[takes]]
                is_reached[part] |= takes
        missing.flat[waiting[is_reached]] = False
        waiting = waiting[~is_reached]
    return filled


def _boxes(mask: Array, most: int) -> Array | None:
    """The mask as few boxes (count, 2, d), in array order; or None if it needs over ``most``."""
    found, count = [], 0
    for slab in slabs(mask):
        starts, lengths, inside = runs(mask[slab])
        lower = np.column_stack(np.unravel_index(starts[inside], mask[slab].shape))
        lower[:, 0] += slab.start
        upper = lower + 1
        upper[:, -1] += lengths[inside] - 1
        found.append(np.stack([lower, upper], 1))
        if (count := count + len(lower)) > 200 * most:
            return None
    boxes = np.concatenate(found)
    for axis in range(mask.ndim - 1):  # join boxes that are stacked along it
        others = np.delete(boxes, axis, 2).reshape(len(boxes), -1)
        order = np.lexsort([boxes[:, 0, axis], *others.T])
        boxes, others = boxes[order], others[order]
        apart = (others[1:] != others[:-1]).any(1) | (boxes[1:, 0, axis] != boxes[:-1, 1, axis])
        boxes = np.stack([boxes[np.append(True, apart), 0], boxes[np.append(apart, True), 1]], 1)
    return boxes if len(boxes) <= most else None


def _coarse_samples(mask: Array, bounds: Array, most: int) -> Samples:
    """About ``most`` samples at most: one for each block of voxels, weighed by those inside."""
    step = math.ceil((np.count_nonzero(mask) / most) ** (1 / mask.ndim))
    counts = np.zeros([-(-n // step) for n in mask.shape], np.int64)
    for k in range(len(counts)):
        layer = mask[k * step : (k + 1) * step].sum(0)
        for axis, n in enumerate(layer.shape):
            layer = np.add.reduceat(layer, np.arange(0, n, step), axis)
        counts[k] = layer
    shape, lower = np.array(mask.shape), np.argwhere(counts) * step
    spacing = (bounds[1] - bounds[0]) / shape[::-1]
    centres = (lower + np.minimum(lower + step, shape))[:, ::-1] / 2
    samples = Samples(bounds[0] + centres * spacing, counts[counts > 0] * spacing.prod())
    return drawn_from(samples, samples.points.new_tensor(bounds))


def mask_measure(mask: Array, bounds: Array, grains: int) -> Measure:
    """The true voxels of an image: exactly as a mesh if their outline is simple, or as samples."""
    d = mask.ndim
    boxes = _boxes(mask, _MOST_SIMPLICES // math.factorial(d))
    if boxes is None:
        return _coarse_samples(mask, bounds, max(_SAMPLES, 500 * grains))
    # One simplex for each order in which a path can take the axes from corner to corner.
    steps = np.tri(d + 1, d, -1, dtype=bool)
    paths = np.array([steps[:, order] for order in itertools.permutations(range(d))])
    corners = np.where(paths, boxes[:, None, None, 1], boxes[:, None, None, 0]).reshape(-1, d)
    vertices, simplices = np.unique(corners[:, ::-1], axis=0, return_inverse=True)
    spacing = (bounds[1] - bounds[0]) / mask.shape[::-1]
    return Mesh(bounds[0] + vertices * spacing, simplices.reshape(-1, d + 1))
