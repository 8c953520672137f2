"""How well a fitted tessellation matches the grains that were measured."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..io.labels import Array, slabs
from ..measures.base import describe
from ..measures.domains import Box
from ..measures.samples import Samples
from ..tessellation.result import Tessellation
from .reading import Grains, inside_mask, row_labels

_WORST = 5


def _rasterize(tess: Tessellation, grains: Grains, shape: Sequence[int]) -> Array:
    """The cells over the whole of the grains' image, whatever their domain."""
    assert grains.bounds is not None
    return replace(tess, measure=Box(*grains.bounds)).rasterize(shape).numpy()


def cells_on_image(tess: Tessellation, grains: Grains, shape: Sequence[int]) -> Array:
    """The row of each voxel of a grid over the grains' image, and −1 where it is left out."""
    cells = _rasterize(tess, grains, shape)
    if (inside := inside_mask(grains)) is not None:
        nearest = [
            (2 * np.arange(n) + 1) * own // (2 * n)
            for n, own in zip(shape, inside.shape, strict=True)
        ]
        for slab in slabs(cells):
            cells[slab][~inside[np.ix_(nearest[0][slab], *nearest[1:])]] = -1
    return cells


def _voxel_agreement(tess: Tessellation, grains: Grains) -> float:
    """The share of the labelled voxels that lie in their own grain's cell."""
    assert grains.image is not None
    assert grains.bounds is not None
    cells, labels = _rasterize(tess, grains, grains.image.shape), row_labels(grains)
    right = sum(np.count_nonzero(labels[cells[s]] == grains.image[s]) for s in slabs(cells))
    voxel = (grains.bounds[1] - grains.bounds[0]).prod() / cells.size
    return float(right / round(grains.volumes.sum() / voxel))


def compare(tess: Tessellation, grains: Grains) -> dict[str, Any]:
    """The errors of a fit, after its shift of the centroids and its rescaling of the volumes."""
    measure, shares = tess.measure, grains.volumes / grains.volumes.sum()
    shift = measure.barycentre.numpy() - shares @ grains.centroids
    misses = np.linalg.norm(tess.centroids.numpy() - grains.centroids - shift, axis=1)
    volumes = tess.volumes.numpy()
    if isinstance(measure, Samples):  # soft cells have the right volumes, but files hold hard ones
        points, weights = describe(measure).tensors
        volumes = np.bincount(tess.labels(points).numpy(), weights.numpy(), len(shares))
    errors = np.abs(volumes / (shares * float(measure.total)) - 1)
    found = {
        "volume_scale": float(measure.total) / float(grains.volumes.sum()),
        "centroid_shift": shift.tolist(),
        "cell_size": float(measure.width) * len(shares) ** (-1 / measure.dimension),
        "centroid_rms": float(np.sqrt(shares @ misses**2)),
        "max_centroid_error": float(misses.max()),
        "max_volume_error": float(errors.max()),
        "worst_grains": [
            {"id": grains.ids[row], "centroid_error": float(misses[row])}
            for row in np.argsort(-misses, kind="stable")[:_WORST]
        ],
    }
    if grains.image is not None:
        found["voxel_agreement"] = _voxel_agreement(tess, grains)
    return found
