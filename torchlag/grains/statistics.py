"""The size, the shape and the surroundings of each grain or cell."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import widen
from ..calls.results import Result, register_result
from ..io.images.unwrapping import measure_periodic
from ..io.labels import Array, borders, slabs
from ..measures.base import periodic_axes
from ..measures.samples import Samples
from ..tessellation.anisotropic import AnisotropicTessellation
from ..tessellation.base import outside_graph
from ..tessellation.formats import grid_shape
from ..tessellation.result import Tessellation, sizes_of
from .boxes import box_of_ellipsoids
from .ellipsoids import ball_covariances, diameters, reaches
from .record import Grains, inside_mask, row_labels
from .regions import fill_stray

_FLAT = 1e-12  # of a covariance's greatest eigenvalue: a lesser one counts as 0
_NO_WALL = 1e-9  # of a cell's surface: what its facets may leave over by rounding


@register_result()
@dataclass(frozen=True, eq=False, repr=False)
class Statistics(Result):
    """What ``statistics`` finds for each row. A field that a table can't tell is None.

    A grain's *ellipsoid* is the solid one with its covariance. An empty cell has zeros.
    """

    diameter: Tensor  # (..., N): that of a ball with its volume
    aspect_ratio: Tensor | None  # (..., N): the longest axis over the shortest; 0 if that is flat
    axes: Tensor | None  # (..., N, d): the full lengths of the ellipsoid's axes, longest first
    directions: Tensor | None  # (..., N, d, d): row k is a unit vector along axis k
    neighbours: Tensor | None  # (..., N): how many other grains it borders on
    touches_wall: Tensor | None  # (..., N): whether it reaches the edge of the map or the domain

    _narrow = "diameter", "aspect_ratio", "axes", "directions"


def from_moments(
    volumes: Tensor, covariances: Tensor | None, d: int, neighbours: Tensor | None = None,
    touches_wall: Tensor | None = None,
) -> Statistics:  # fmt: skip
    """In float64. No gradient is infinite, since roots are taken only of what is positive."""
    volumes, is_filled = widen(volumes), widen(volumes) > 0
    diameter = torch.where(is_filled, diameters(torch.where(is_filled, volumes, 1.0), d), 0.0)
    if covariances is None:
        return Statistics(diameter, None, None, None, neighbours, touches_wall)
    covariances = torch.where(is_filled[..., None, None], widen(covariances), 0.0)
    variances, vectors = torch.linalg.eigh(covariances)
    is_thick = variances > _FLAT * variances[..., -1:]
    lengths = 2 * ((d + 2) * torch.where(is_thick, variances, 1.0)).sqrt()
    return Statistics(
        diameter,
        torch.where(is_thick[..., 0], lengths[..., -1] / lengths[..., 0], 0.0),
        torch.where(is_thick, lengths, 0.0).flip(-1),
        torch.where(is_filled[..., None, None], vectors.detach().mT.flip(-2), 0.0),
        neighbours,
        touches_wall,
    )


def covariances_of(found: Statistics) -> Array | None:
    """Those that the ellipsoids stand for."""
    if found.axes is None or found.directions is None:
        return None
    spokes = (widen(found.axes)[..., None] * widen(found.directions)).numpy(force=True) / 2
    return spokes.mT @ spokes / (spokes.shape[-1] + 2)


def _contacts(image: Array, count: int, periodic: tuple[bool, ...]) -> tuple[Tensor, Tensor]:
    """Each row's neighbours in an image of rows, and whether it touches a wall or the −1."""
    wraps = (periodic or (False,) * image.ndim)[::-1]
    touches = np.zeros(count + 1, bool)  # the outside takes the last place
    for axis in np.flatnonzero(np.logical_not(wraps)):
        touches[image.take([0, -1], axis)] = True
    if periodic:
        image = np.pad(image, [(0, int(flag)) for flag in wraps], "wrap")
    keys = [np.unique((pairs + 1) @ [count + 1, 1]) for _, _, pairs in borders(image)]
    first, second = np.subtract(np.divmod(np.unique(np.concatenate(keys)), count + 1), 1)
    touches[second[first < 0]] = True
    neighbours = np.bincount(np.append(first[first >= 0], second[first >= 0]), minlength=count)
    return torch.from_numpy(neighbours), torch.from_numpy(touches[:count])


def in_image(image: Array, sides: Array, count: int, periodic: tuple[bool, ...]) -> Statistics:
    """Those of an image of rows and −1, whose voxels are solid boxes with these sides."""
    rows, counts, _, spreads = measure_periodic(image, periodic)[0]
    d = image.ndim
    volumes, covariances = np.zeros(count + 1), np.zeros((count + 1, d, d))
    volumes[rows] = counts * sides.prod()
    covariances[rows] = (spreads + np.eye(d) / 12) * np.outer(sides, sides)
    moments = torch.from_numpy(volumes[:count]), torch.from_numpy(covariances[:count])
    return from_moments(*moments, d, *_contacts(image, count, periodic))


def image_of_rows(grains: Grains, image: Array) -> Array:
    """Each voxel's row, in the grains' image or a part. Background is −1, unless it is stray."""
    labels, rows = row_labels(grains), np.empty(image.shape, np.int32)
    for slab in slabs(image):
        found = np.searchsorted(labels, image[slab]).clip(max=len(labels) - 1)
        rows[slab] = np.where(labels[found] == image[slab], found, -1)
    if inside_mask(grains) is None and rows.min() < 0 <= rows.max():
        return fill_stray(rows, rows < 0)
    return rows


def _ellipsoids(grains: Grains) -> Array:
    if grains.covariances is None:
        return ball_covariances(grains.volumes, grains.centroids.shape[1])
    return grains.covariances


def rough_bounds(grains: Grains) -> Array:
    """An image's corners, or those of the box that a table's ellipsoids or balls would fill."""
    if grains.bounds is not None:
        return grains.bounds
    return box_of_ellipsoids(grains.centroids, grains.volumes, _ellipsoids(grains))


def _of_grains(grains: Grains) -> Statistics:
    (count, d), (lower, upper) = grains.centroids.shape, rough_bounds(grains)
    if grains.image is not None:
        sides = (upper - lower) / grains.image.shape[::-1]
        return in_image(image_of_rows(grains, grains.image), sides, count, grains.periodic)
    reach = reaches(_ellipsoids(grains))
    is_near = (grains.centroids - reach < lower) | (grains.centroids + reach > upper)
    touches = torch.from_numpy((is_near & np.logical_not(grains.periodic or False)).any(1))
    shapes = None if grains.covariances is None else torch.tensor(grains.covariances)
    return from_moments(torch.tensor(grains.volumes), shapes, d, None, touches)


def _facet_contacts(pairs: Tensor, areas: Tensor, surfaces: Tensor) -> tuple[Tensor, Tensor]:
    """From the tables of ``Sizes``. Cells that meet twice round a periodic box count once."""
    first, second = pairs[..., 0], pairs[..., 1]
    keys = (first * surfaces.shape[-1] + second).sort(-1)
    is_new = keys.values.diff(dim=-1, prepend=keys.values[..., :1] - 1) > 0
    is_new = torch.zeros_like(is_new).scatter(-1, keys.indices, is_new)
    counted, areas = (is_new & (first >= 0) & (first != second)).long(), areas * (first >= 0)
    neighbours, facets = torch.zeros_like(surfaces).long(), torch.zeros_like(surfaces)
    for end in first.clamp(min=0), second.clamp(min=0):
        neighbours = neighbours.scatter_add(-1, end, counted)
        facets = facets.scatter_add(-1, end, areas)
    return neighbours, surfaces - facets > _NO_WALL * surfaces


def _of_flat_cells(tess: Tessellation) -> Statistics:
    if (d := tess.measure.dimension) > 3:
        return from_moments(tess.volumes, tess.covariances, d)
    sizes = sizes_of(tess, "statistics")
    covariances = tess.covariances if isinstance(tess.measure, Samples) else sizes.covariances
    contacts = _facet_contacts(sizes.pairs, sizes.areas.detach(), sizes.surface_areas.detach())
    return from_moments(tess.volumes, covariances, d, *contacts)


def _raster_contacts(tess: AnisotropicTessellation) -> tuple[Tensor, Tensor]:
    shape, flags = tess.volumes.shape, periodic_axes(tess.measure)
    neighbours, touches = (
        torch.zeros(shape, dtype=torch.int64),
        torch.zeros(shape, dtype=torch.bool),
    )
    for place in np.ndindex(*shape[:-1]):
        single = tess[place] if place else tess
        filled = int(single.hard_volumes.count_nonzero())
        image = single.rasterize(grid_shape(single.measure.bounds.cpu().numpy(), None, filled))
        neighbours[place], touches[place] = _contacts(image.cpu().numpy(), shape[-1], flags)
    return neighbours, touches


def _of_curved_cells(tess: AnisotropicTessellation) -> Statistics:
    """A soft cell has some volume everywhere, so one that wins no sample counts as empty."""
    is_filled = tess.hard_volumes > 0
    neighbours, touches = (
        own.to(is_filled.device) for own in outside_graph(_raster_contacts, tess)
    )
    volumes, contacts = tess.volumes * is_filled, (neighbours * is_filled, touches & is_filled)
    return from_moments(volumes, tess.covariances, tess.measure.dimension, *contacts)


def statistics(tess_or_grains: Any) -> Statistics:
    """Each cell's or measured grain's size, shape and surroundings, as tensors.

    For cells, ``diameter``, ``aspect_ratio`` and ``axes`` are differentiable, and may be a batch.
    An image's voxels count as solid. A table has no ``neighbours``, has shapes only if it has
    ellipses, and tells ``touches_wall`` only roughly: by whether a grain's ellipsoid, or else its
    ball, comes near the box that they all fill.

    >>> import torchlag as tl
    >>> found = tl.statistics(tl.diagram([[1, 0.5], [3, 0.5]], None, tl.Box([0, 0], [4, 1])))
    >>> found.aspect_ratio.round(decimals=6).tolist(), found.neighbours.tolist()
    ([2.0, 2.0], [1, 1])
    """
    if isinstance(given := tess_or_grains, Grains):
        return _of_grains(given)
    if not isinstance(given, Tessellation | AnisotropicTessellation):
        raise ValueError(
            f"statistics takes a tessellation or Grains, not the type {type(given).__name__}"
        )
    found = _of_flat_cells(given) if isinstance(given, Tessellation) else _of_curved_cells(given)
    return found.to(given.centroids.device, given.centroids.dtype)


def _summary(values: Tensor | None, is_known: Tensor | None) -> dict[str, float] | None:
    """The mean and three percentiles, over the rows whose ``is_known`` is not 0."""
    if values is None or is_known is None or not is_known.any():
        return None
    known = values[is_known > 0].double().numpy(force=True)
    percentiles = {f"p{share}": float(np.percentile(known, share)) for share in (10, 50, 90)}
    return {"mean": float(known.mean())} | percentiles


def summaries(**sides: Statistics) -> dict[str, Any]:
    """A report's keys on sizes, shapes and neighbours. Each has a summary for each side."""
    report: dict[str, Any] = {"sizes": {}, "aspect_ratios": {}, "neighbour_counts": {}}
    for side, own in sides.items():
        report["sizes"][side] = _summary(own.diameter, own.diameter)
        report["aspect_ratios"][side] = _summary(own.aspect_ratio, own.aspect_ratio)
        report["neighbour_counts"][side] = _summary(own.neighbours, own.aspect_ratio)
    return report
