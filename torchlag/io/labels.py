"""Label images in memory, and the grains in them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from . import limits
from .crystals import Array, Crystals

_SLAB = 2**22  # voxels handled at once


@dataclass
class LabelImage:
    """An image ``[z,] y, x`` of grain numbers. Negative ones are always background."""

    labels: Array
    spacing: Array | None = None  # x, y[, z]
    origin: Array | None = None  # the lower corner of the first voxel
    background: int | None = None  # where the format says what it is
    names: dict[int, str] | None = None  # the labels' ids, where the file lists them
    dataset: str | None = None
    unit: str | None = None  # of the spacing and the origin
    crystals: Crystals = field(default_factory=Crystals)
    described: Array | None = None  # the label of each row of those
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def slabs(image: Array) -> Iterator[slice]:
    """Slices of the first axis, small enough for temporary copies."""
    step = max(1, _SLAB * len(image) // max(image.size, 1))
    return (slice(start, start + step) for start in range(0, len(image), step))


def runs(image: Array) -> tuple[Array, Array, Array]:
    """The runs of equal values along the last axis: flat starts, lengths and values."""
    begins = np.ones(image.shape, bool)
    np.not_equal(image[..., 1:], image[..., :-1], out=begins[..., 1:])
    starts = np.flatnonzero(begins)
    return starts, np.diff(starts, append=image.size), image[begins]


def borders(image: Array) -> Iterator[tuple[int, Array, Array]]:
    """The faces between voxels with different values, some at a time.

    Each lot has its axis, the places (x, y[, z]) of the voxels before the faces, and the two values
    at each face, with the lesser first.
    """
    for slab in slabs(image):
        for axis in range(image.ndim):
            stop = slab.stop + 1 if axis == 0 else slab.stop  # for the faces with the next slab
            part = np.moveaxis(image[slab.start : stop], axis, 0)
            before, after = (np.moveaxis(own, 0, axis) for own in (part[:-1], part[1:]))
            places = np.nonzero(before != after)
            values = np.sort(np.column_stack([before[places], after[places]]), 1).astype(np.int64)
            places[0][:] += slab.start
            yield image.ndim - 1 - axis, np.column_stack(places[::-1]), values


class _Parts(NamedTuple):
    """Sets of voxels, each of one label."""

    labels: Array
    counts: Array
    sums: list[Array]  # of the voxels' centres, along x, y[, z]
    scatter: dict[tuple[int, int], Array]  # Σ (xᵢ − x̄ᵢ)(xⱼ − x̄ⱼ) for i ≤ j, where it is not 0


def _pool(parts: _Parts) -> _Parts:
    """One part for each label. Products are taken about its centroid, so no digits cancel."""
    labels, index = np.unique(parts.labels, return_inverse=True)
    if len(labels) > limits.MOST_ROWS:
        raise ValueError(f"the image has more than the {limits.MOST_ROWS:,} grains allowed")
    counts, *sums = (np.bincount(index, own) for own in (parts.counts, *parts.sums))
    offsets = [
        own / parts.counts - (total / counts)[index]
        for own, total in zip(parts.sums, sums, strict=True)
    ]
    scatter = {}
    for i, j in combinations_with_replacement(range(len(sums)), 2):
        products = parts.counts * offsets[i] * offsets[j]
        if (i, j) in parts.scatter:
            products += parts.scatter[i, j]
        scatter[i, j] = np.bincount(index, products)
    return _Parts(labels, counts, sums, scatter)


def _runs_as_parts(image: Array, slab: slice) -> _Parts:
    starts, lengths, values = runs(image[slab])
    if values.dtype.kind == "f":
        broken = ~(np.abs(values) < 2**53) | (values != np.round(values))
        if broken.any():
            raise ValueError(f"labels must be whole numbers, but one is {values[broken][0]}")
        values = values.astype(np.int64)
    counts = lengths.astype(np.float64)
    places = [place + 0.5 for place in np.unravel_index(starts, image[slab].shape)]
    places[0] += slab.start
    places[-1] += (counts - 1) / 2
    along = counts * (counts**2 - 1) / 12
    return _Parts(values, counts, [counts * place for place in places[::-1]], {(0, 0): along})


def _joined(found: Sequence[_Parts]) -> _Parts:
    labels, counts, sums, scatters = zip(*found, strict=True)
    return _Parts(
        np.concatenate(labels),
        np.concatenate(counts),
        [np.concatenate(own) for own in zip(*sums, strict=True)],
        {pair: np.concatenate([own[pair] for own in scatters]) for pair in scatters[0]},
    )


def measure_labels(image: Array) -> tuple[Array, Array, Array, Array]:
    """The labels in rising order, and the count, mean and covariance of their voxels' centres.

    Lengths are in voxels, and the axes are x, y[, z].
    """
    whole = _pool(_joined([_pool(_runs_as_parts(image, slab)) for slab in slabs(image)]))
    covariances = np.empty((len(whole.labels), image.ndim, image.ndim))
    for (i, j), scatter in whole.scatter.items():
        covariances[:, i, j] = covariances[:, j, i] = scatter / whole.counts
    return whole.labels, whole.counts, (np.array(whole.sums) / whole.counts).T, covariances


def whole_ids(ids: Sequence[str], least: int) -> Array | None:
    """The ids as int32, if they are distinct whole numbers from ``least`` up."""
    plain = all(name.isdecimal() and len(name) <= 10 and name == str(int(name)) for name in ids)
    if not plain or len(set(ids)) < len(ids):
        return None
    numbers = np.array([int(name) for name in ids])
    return numbers.astype(np.int32) if least <= numbers.min() and numbers.max() < 2**31 else None


def relabel(cells: Array, values: Array, outside: int) -> Array:
    """Replace each cell number by its value, and −1 by ``outside``, in the least type for them."""
    table = np.append(values, outside)
    table = table.astype(np.uint16 if table.min() >= 0 and table.max() < 2**16 else np.int32)
    image = np.empty(cells.shape, table.dtype)
    for slab in slabs(cells):
        image[slab] = table[cells[slab]]
    return image
