"""Where each item's path begins: at an earlier solve's end if that is near, or else afresh."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.runtime.jit import Array
from ....ops.softmax.base import send
from ... import constants as K
from . import constants as C
from .items import Items, reach_of, variance
from .point import Point, balanced
from .tables import take


def _ranked_potentials(items: Items, generators: Tensor) -> Tensor:
    """Cells whose sites follow the measure along each axis, as in ``solvers/start.py``."""
    keys, order = generators.mT.sort(2)
    below = items.volumes[:, None].expand_as(keys).gather(2, order).cumsum(2)[..., :-1]
    rises = items.measure.quantiles(below, items.which) * keys.diff(dim=2)
    potentials = torch.empty_like(keys).scatter_(2, order, pad(rises, (1, 0)).cumsum(2))
    potentials = potentials.sum(1)[..., None]
    return potentials - items.mean_of(potentials)


def _usual_guess(items: Items, table: Tensor) -> Tensor:
    """The noise's, but for rows with one point, whose generators part as their anchors do."""
    guess = table[..., :-2]
    if items.barrier is None:
        return guess
    moves = (items.barrier.anchors - items.points) * items.send(items.scale / (1 + items.scale))
    rises = (moves * (items.points - guess[..., :-1])).sum(2, keepdim=True)
    return guess + torch.cat([moves, rises], 2)


def _is_well_inside(items: Items) -> Array:
    """Whether the points are so far inside C that the softmax is nearly linear at their answer.

    With Σ the samples' covariance, that answer is Y = ε (Σ + ε)⁻¹ X. Its logits' variance is the
    points' squared distance in standard deviations, which counts each principal axis alike.
    """
    covariance = items.measure.covariance[send(items.which, items.points)]
    ridged = covariance.clone()
    ridged.diagonal(0, 1, 2).add_(items.send(items.last_blur, 2))
    inverse = torch.linalg.inv_ex(ridged)[0]
    slopes = (items.points - items.mean_of(items.points)) @ inverse
    squares, axes = items.read(
        items.mean_of((slopes @ covariance) * slopes).sum((1, 2)),
        (inverse * covariance).sum((1, 2)),
    )
    axes = np.maximum(axes, 1)  # about how many are not flat
    return np.asarray(squares <= axes * (C.HUDDLED * reach_of(items.count ** (-1 / axes))) ** 2)


def cold(items: Items) -> Point:
    """Generators proportional to the points, or the usual guess, and a blur that starves none."""
    is_flat = _is_well_inside(items) if items.projects else np.zeros(len(items), bool)
    flat_blur = C.FLAT_EPS * items.ratio * items.spread**2 * (items.wanted == 0)
    blur = np.where(is_flat, flat_blur, items.first_blur)
    blur, generators = np.maximum(blur, items.last_blur), items.points
    if items.task.optimises_generators:
        generators, ratio = generators - items.mean_of(generators), items.ratio
        if items.barrier is not None:
            generators = items.barrier.anchors - items.mean_of(items.barrier.anchors)
            ratio = np.sqrt(items.read(variance(items.volumes, generators))[0]) / items.spread
        factor = ~is_flat * (ratio > K.ONE_POINT) * items.early / (ratio + K.ONE_POINT)
        generators = generators * items.send(factor)
    affine = pad(generators, (0, 1))
    if not is_flat.all():
        affine[..., -1:] = _ranked_potentials(items, generators)
    prior = pad(
        (items.volumes * items.send(items.count, 2) + items.unused).log()[..., None],
        (generators.shape[2], 0),
    )
    if items.noise is not None:
        is_noisy = items.send(items.is_noisy)
        affine, prior = (
            torch.where(is_noisy, _usual_guess(items, items.noise), affine),
            prior * ~is_noisy,
        )
    rows, point, kept = np.arange(len(items)), None, C.START_MASS[1]
    while len(rows):
        some, own = items.take(rows), blur[rows]
        start = take(affine, rows) - some.send(own) * take(prior, rows)
        found, _ = balanced(some, start, own, some.level_for(own), kept)
        point = found if point is None else point.put(rows, found)
        rows, blur = rows[found.retained < kept], blur * C.SOFTER[1]
    assert point is not None
    return point


def _is_recent(items: Items, point: Point) -> tuple[Array, Array]:
    """Whether the masses are near, and whether X − Y is near the centroids as at a solution."""
    centroids = point.moments[..., :-1] / (items.unused - point.moments[..., -1])[..., None]
    misplaced, misfit = items.read(
        (items.volumes * (point.ratios - 1).abs()).sum(1),
        variance(items.volumes, items.points - point.affine[..., :-1] - centroids),
    )
    allowed = C.RECENT * items.cell_size * np.maximum(items.scale, 1)
    is_near = (misplaced < K.MISPLACED) & (point.lightest * C.LIGHTEST > 1)
    return is_near, (misfit < allowed**2) | (not items.task.optimises_generators)


def warm(items: Items, earlier: Tensor, blur: Array) -> tuple[Point, Array]:
    """An earlier solve's cells at the least blur at which they are near, and whether they serve."""
    affine = earlier * (1 - items.unused[..., None])
    if items.task.optimises_generators:
        blur = np.minimum(blur, items.first_blur)
    else:  # each function keeps its height at its old centroid
        potentials = (items.points * affine[..., :-1]).sum(2, keepdim=True) - affine[..., -1:]
        affine = torch.cat([items.points, potentials - items.mean_of(potentials)], 2)
        blur = C.SHARPEST_START * items.first_blur
    blur, serves = np.maximum(blur, items.last_blur), np.zeros(len(items), bool)
    rows, point, kept = np.arange(len(items)), None, C.START_MASS[0]
    while len(rows):
        some, own = items.take(rows), blur[rows]
        found, _ = balanced(some, take(affine, rows), own, some.level_for(own), kept)
        point, blur = found if point is None else point.put(rows, found), blur * C.SOFTER[0]
        is_near, is_recent = _is_recent(some, found)
        serves[rows] = is_near & is_recent
        rows = rows[~is_near & (blur[rows] <= some.first_blur)]
    assert point is not None
    return point, serves
