"""The moments of the grains in a periodic label image, each taken in one piece.

Axes are in array order here, unless a function says otherwise.
"""

import numpy as np

from ..labels import Array, measure_labels, runs, slabs


def _layers(image: Array, labels: Array) -> list[Array]:
    """For each axis, whether each of some sorted labels is in each layer across it."""
    steps = [np.zeros((len(labels), n + 1), np.int32) for n in image.shape]
    for slab in slabs(image):
        starts, lengths, values = runs(image[slab])
        rows = np.searchsorted(labels, values).clip(max=len(labels) - 1)
        kept = labels[rows] == values
        places = list(np.unravel_index(starts[kept], image[slab].shape))
        places[0] += slab.start
        for axis, (table, first) in enumerate(zip(steps, places, strict=True)):
            np.add.at(table, (rows[kept], first), 1)
            length = lengths[kept] if axis == image.ndim - 1 else 1
            np.add.at(table, (rows[kept], first + length), -1)
    return [table.cumsum(1, np.int32)[:, :-1] > 0 for table in steps]


def _extent(layers: Array, wraps: bool) -> Array:
    """The layers from a grain's first to its last. Round a period they follow its widest gap."""
    found, n = np.flatnonzero(layers), len(layers)
    gaps = np.diff(found, prepend=found[-1] - n)
    first = int(gaps.argmax()) if wraps else 0
    last = found[first - 1] + n if first > 0 else found[-1]
    return np.arange(found[first], last + 1)


def _unwrap_components(mask: Array, axes: list[int]) -> tuple[Array, Array, int | None]:
    """Its parts, and the periods by which each moves to meet the others across the ends of axes.

    If no such moves exist, an axis round which it joins itself comes third.
    """
    from scipy import ndimage

    parts, count = ndimage.label(mask)
    links: list[list[tuple[int, Array]]] = [[] for _ in range(count + 1)]
    for axis in axes:
        ends, step = np.take(parts, [-1, 0], axis), np.eye(mask.ndim, dtype=int)[axis]
        pairs = np.moveaxis(ends, axis, -1).reshape(-1, 2)
        for last, first in np.unique(pairs[pairs.all(1)], axis=0).tolist():
            links[last].append((first, step))
            links[first].append((last, -step))
    shifts, is_placed = np.zeros((count + 1, mask.ndim), int), np.zeros(count + 1, bool)
    for root in range(1, count + 1):
        waiting, is_placed[root] = [] if is_placed[root] else [root], True
        while waiting:
            part = waiting.pop()
            for other, step in links[part]:
                if not is_placed[other]:
                    shifts[other], is_placed[other] = shifts[part] + step, True
                    waiting.append(other)
                elif (winding := shifts[part] + step - shifts[other]).any():
                    return parts, shifts, int(np.flatnonzero(winding)[0])
    return parts, shifts, None


def _unwrapped_moments(mask: Array, axes: list[int]) -> tuple[Array, Array, list[int]]:
    """The mean and covariance (x, y[, z]) of a grain that fills some periodic axes from end to end.

    Along those where it joins itself, which come third, it is cut where it is thinnest.
    """
    joined, corner = [], np.zeros(mask.ndim)
    while True:
        parts, shifts, axis = _unwrap_components(mask, [a for a in axes if a not in joined])
        if axis is None:
            break
        contacts = np.moveaxis(mask & np.roll(mask, 1, axis), axis, 0)
        corner[axis] = cut = contacts.reshape(len(contacts), -1).sum(1).argmin()
        mask = np.roll(mask, -cut, axis)
        joined.append(axis)
    numbers, counts, means, covariances = measure_labels(parts)
    shares = np.where(numbers > 0, counts, 0) / np.count_nonzero(mask)
    means = means + (corner + shifts[numbers] * mask.shape)[:, ::-1]
    offsets = means - shares @ means
    squares = covariances + offsets[:, :, None] * offsets[:, None]
    return shares @ means, np.tensordot(shares, squares, 1), joined


def measure_periodic(
    image: Array, periodic: tuple[bool, ...], ignored: int = -1
) -> tuple[tuple[Array, Array, Array, Array], dict[str, list[int]]]:
    """As ``measure_labels``, with flags for x, y[, z]. The means lie within the image.

    The labels that join themselves round each axis come too. A negative or ``ignored`` label is
    left as it lies.
    """
    labels, _, means, covariances = found = measure_labels(image)
    wraps, sizes = periodic[::-1], np.array(image.shape[::-1])
    ends = [np.take(image, [0, -1], axis).ravel() for axis in np.flatnonzero(wraps)]
    cut = np.unique(np.concatenate([labels[:0], *ends]))
    cut, joins = cut[(cut >= 0) & (cut != ignored)], dict[str, list[int]]()
    for label, *layers in zip(cut, *_layers(image, cut) if len(cut) else (), strict=True):
        extents = [*map(_extent, layers, wraps)]
        mask = image[np.ix_(*(x % n for x, n in zip(extents, image.shape, strict=True)))] == label
        full = [a for a, own in enumerate(layers) if wraps[a] and own.all()]
        row = np.searchsorted(labels, label)
        mean, covariances[row], joined = _unwrapped_moments(mask, full)
        mean += [x[0] for x in extents[::-1]]
        means[row] = np.where(periodic, mean % sizes, mean)
        for axis in joined:
            joins.setdefault("xyz"[image.ndim - 1 - axis], []).append(int(label))
    return found, joins
