"""How well a fitted tessellation matches the grains that were measured."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch

from ..calls.noise import shift_of, with_estimate, with_noise
from ..calls.rows import check_rows
from ..io.labels import Array, runs, slabs
from ..solvers.problems.anisotropic.constants import NOISE
from ..tessellation.anisotropic import AnisotropicTessellation
from ..tessellation.base import Partition
from ..tessellation.result import Tessellation
from .boxes import usual_guess
from .ellipsoids import diameters
from .methods import Method
from .record import Grains, image_box, inside_mask, row_labels
from .statistics import Statistics, image_of_rows, in_image, statistics, summaries

_WORST = 5
_SHRUNKEN = 0.1  # of a grain's volume
_SLIVER_STRETCH = 3.0  # times its grain's length: a cell that is longer is a sliver,
_SLIVER_LENGTH = 1.5  # if it is also longer than so many cell sizes
_USUAL_ELONGATION = 1.5  # a grain's length over its diameter, if it is not known
_ENOUGH = 2**24, 1000  # voxels from which to take shapes: in all, or for each grain if that is more


def _rasterize(tess: Any, grains: Grains, shape: Sequence[int]) -> Array:
    """The cells over the whole of the grains' image, whatever their domain."""
    whole: Partition = replace(tess, measure=tess.measure if grains.periodic else image_box(grains))
    return whole.rasterize(shape).numpy()


def cells_on_image(tess: Partition, grains: Grains, shape: Sequence[int]) -> Array:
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


def _agreement(cells: Array, grains: Grains) -> float:
    """The share of the labelled voxels that lie in their own grain's cell."""
    assert grains.image is not None
    labels, right, labelled = row_labels(grains), 0, 0
    for slab in slabs(cells):
        right += int(np.count_nonzero(labels[cells[slab]] == grains.image[slab]))
        _, lengths, values = runs(grains.image[slab])
        labelled += int(lengths[np.isin(values, labels)].sum())
    return right / labelled


def voxel_agreement(tess: Partition, grains: Grains) -> float:
    """The same for some cells, over the grains' image."""
    assert grains.image is not None
    return _agreement(_rasterize(tess, grains, grains.image.shape), grains)


def _on_image(tess: Partition, grains: Grains) -> tuple[dict[str, float], Statistics, Statistics]:
    """The agreements, and the measured and the fitted statistics from the same voxels."""
    image, count = grains.image, len(grains.ids)
    assert image is not None
    assert grains.bounds is not None
    guess = usual_guess(grains.centroids, grains.volumes, image_box(grains))
    found = {"guess_agreement": voxel_agreement(guess, grains)}
    found["voxel_agreement"] = _agreement(cells := _rasterize(tess, grains, image.shape), grains)
    enough = max(_ENOUGH[0], _ENOUGH[1] * count)
    step = min(math.ceil((image.size / enough) ** (1 / image.ndim)), *image.shape)
    some = (slice(step // 2, None, step),) * image.ndim
    sides = step * (grains.bounds[1] - grains.bounds[0]) / image.shape[::-1]
    rows, cells = image_of_rows(grains, image[some]), cells[some]
    cells[rows < 0] = -1
    rest = sides, count, grains.periodic
    return found, in_image(rows, *rest), in_image(cells, *rest)


def _slivers(measured: Statistics, fitted: Statistics, sizes: Array, cell_size: float) -> Array:
    """The rows whose cells reach far beyond their grains, longest first."""
    own = np.zeros_like(sizes) if measured.axes is None else measured.axes[:, 0].numpy()
    lengths = np.where(own > 0, np.maximum(own, sizes), _USUAL_ELONGATION * sizes)
    longest = np.maximum(_SLIVER_STRETCH * lengths, _SLIVER_LENGTH * cell_size)
    found = np.asarray(fitted.axes)[:, 0]
    rows = np.flatnonzero(found > longest)
    return rows[np.argsort(-found[rows], kind="stable")]


def _shift(tess: Any, grains: Grains, method: Method) -> Array:
    """What the fit added to the centroids."""
    measure = tess.measure
    if method.name == "voronoi":
        return np.zeros(measure.dimension)
    noise = NOISE if method.name == "anisotropic" else (method.centroid_noise, method.volume_noise)
    rows = check_rows("centroids", grains.centroids, grains.volumes, None, measure)
    rows = with_noise(rows, *noise)
    if method.name == "estimated":
        rows = with_estimate(rows, noise, torch.stack([tess.centroid_noise, tess.volume_noise], -1))
    return shift_of(rows, measure)[0].numpy()


def compare(tess: Partition, grains: Grains, method: Method) -> dict[str, Any]:
    """The errors of a fit, after its shift of the centroids and its rescaling of the volumes."""
    measure, shares = tess.measure, grains.volumes / grains.volumes.sum()
    shift = _shift(tess, grains, method)
    residuals = np.linalg.norm(tess.centroids.numpy() - grains.centroids - shift, axis=1)
    volumes = cast(Tessellation | AnisotropicTessellation, tess).hard_volumes.numpy()
    wanted, d = shares * float(measure.total), measure.dimension
    errors, size = np.abs(volumes / wanted - 1), float(measure.width) * len(shares) ** (-1 / d)
    agreements: dict[str, float] = {}
    if grains.image is None:
        measured, fitted = statistics(grains), statistics(tess)
    else:
        agreements, measured, fitted = _on_image(tess, grains)
    sizes = diameters(torch.tensor(grains.volumes), d) * grains.has_sizes
    sides = {
        "measured": replace(measured, diameter=sizes),
        "fitted": replace(fitted, diameter=diameters(torch.tensor(volumes), d)),
    }
    return {
        "volume_scale": float(measure.total) / float(grains.volumes.sum()),
        "centroid_shift": shift.tolist(),
        "cell_size": size,
        "centroid_rms": float(np.sqrt(shares @ residuals**2)),
        "max_centroid_error": float(residuals.max()),
        "max_volume_error": float(errors.max()),
        "mean_volume_error": float(shares @ errors),
        "worst_grains": [
            {"id": grains.ids[row], "centroid_error": float(residuals[row])}
            for row in np.argsort(-residuals, kind="stable")[:_WORST]
        ],
        **summaries(**sides),
        "slivers": [
            grains.ids[row] for row in _slivers(measured, fitted, diameters(wanted, d), size)
        ],
        "shrunken": [grains.ids[row] for row in np.flatnonzero(volumes < _SHRUNKEN * wanted)],
        "empty_cells": [grains.ids[row] for row in np.flatnonzero(volumes == 0)],
        **agreements,
    }
