"""Label images in memory, and the grains in them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import limits

Array = NDArray[Any]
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


def _totals(labels: Array, columns: Sequence[Array]) -> tuple[Array, Array]:
    unique, index = np.unique(labels, return_inverse=True)
    if len(unique) > limits.MOST_ROWS:
        raise ValueError(f"the image has more than the {limits.MOST_ROWS:,} grains allowed")
    return unique, np.array([np.bincount(index, column) for column in columns])


def measure_labels(image: Array) -> tuple[Array, Array, Array]:
    """The labels in rising order, their voxel counts, and their centroids x, y[, z] in voxels."""
    found = []
    for slab in slabs(image):
        starts, lengths, values = runs(image[slab])
        if values.dtype.kind == "f":
            broken = ~(np.abs(values) < 2**53) | (values != np.round(values))
            if broken.any():
                raise ValueError(f"labels must be whole numbers, but one is {values[broken][0]}")
            values = values.astype(np.int64)
        places = [place + 0.5 for place in np.unravel_index(starts, image[slab].shape)]
        places[0] += slab.start
        places[-1] += (lengths - 1) / 2
        found.append(_totals(values, [lengths, *(lengths * place for place in places[::-1])]))
    labels, sums = _totals(
        np.concatenate([own for own, _ in found]), list(np.hstack([own for _, own in found]))
    )
    return labels, sums[0], (sums[1:] / sums[0]).T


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
