"""Starting points in which no cell is empty.

If φᵢ = f(yᵢ) for a strictly convex f, cell i contains the point ∇f(yᵢ). Any increasing map along
each axis is such a gradient, so one can send the generators to sites inside the measure's bounds.
Along a periodic axis the map must also move by a period when y moves by σ times that, and have the
mean of y / σ. The images' potentials then lie on the same f.
"""

import math

from ...ops.cells.torus import image_of, nearest_shift, translation
from ...ops.cells.trees import sort_keys
from ...ops.runtime.jit import Array, helper, pointer
from ..constants import DIGITS, ONE_POINT, SMALLEST_SCALE, TINY
from . import constants as K
from .item import BatchSettings, ExactItem


@helper
def spread_of(points: Array, volumes: Array) -> float:
    """The weighted RMS distance from the mean."""
    square = 0.0
    for a in range(points.shape[1]):
        mean = 0.0
        for i in range(len(points)):
            mean += volumes[i] * points[i, a]
        for i in range(len(points)):
            square += volumes[i] * (points[i, a] - mean) ** 2
    return math.sqrt(square)


@helper
def generator_scale(settings: BatchSettings, ratio: float) -> float:
    """A guess at the generators' spread over the measure's, from the same for the points."""
    if settings.dilation > 0:
        return settings.dilation
    return max(ratio - 1, SMALLEST_SCALE) if settings.optimises_generators else ratio


@helper
def _centre_potentials(affine: Array, volumes: Array) -> None:
    d, mean = affine.shape[1] - 1, 0.0
    for i in range(len(affine)):
        mean += volumes[i] * affine[i, d]
    for i in range(len(affine)):
        affine[i, d] -= mean


@helper
def _voronoi_potentials(settings: BatchSettings, affine: Array, stretch: float) -> None:
    """Voronoi cells of the sites barycentre + stretch × y, shrunk along each axis to fit."""
    d = settings.d
    for a in range(d):
        middle, reach = settings.barycentre[a], 1 / stretch
        if settings.torus.periods[a] == 0:
            for i in range(len(affine)):
                room = settings.bounds[1 if affine[i, a] > 0 else 0, a] - middle
                reach = max(reach, affine[i, a] / (K.MAX_SITE_REACH * room))
        for i in range(len(affine)):
            affine[i, d] += affine[i, a] * (middle + affine[i, a] / reach / 2)


@helper
def _ranked_potentials(item: ExactItem, affine: Array) -> None:
    """Cells whose sites fill the bounds along each axis, however the generators cluster."""
    item.groups.n = item.n
    keys, order, bounds = item.groups.keys, item.groups.order, item.settings.bounds
    d, volumes, floor, total = item.d, item.volumes, K.FIRST_FLOOR / item.n, 0.0
    for volume in volumes:  # a tiny cell's mass is its share to the power d, so raise it
        total += max(volume, floor)
    torus = item.settings.torus
    for a in range(d):
        for i in range(item.n):
            lap = translation(torus, nearest_shift(torus, a, affine[i, a] / torus.slope), a)
            keys[i, 0] = affine[i, a] - torus.slope * lap
        sort_keys(keys, order)
        below, potential, period = 0.0, 0.0, torus.periods[a]
        for rank in range(1, item.n):
            below += max(volumes[order[rank - 1]], floor) / total
            site = bounds[0, a] + below * (bounds[1, a] - bounds[0, a])
            potential += site * (keys[rank, 0] - keys[rank - 1, 0])
            affine[order[rank], d] += potential
        if period > 0:  # move all the sites until the last joins the first one's image
            turn = torus.slope * period
            potential += bounds[1, a] * (keys[0, 0] + turn - keys[item.n - 1, 0])
            move = (period * (keys[0, 0] + turn / 2) - potential) / turn
            for rank in range(item.n):
                y, key = affine[order[rank], a], keys[rank, 0]
                affine[order[rank], d] += move * key + (y - key) * (y + key) / (2 * torus.slope)
    _centre_potentials(affine, volumes)


@helper
def first_affine(item: ExactItem, scale: float, affine: Array, is_ranked: bool) -> None:
    """Generators proportional to the anchors, with potentials that leave no cell empty."""
    settings, anchors, d = item.settings, item.anchors, item.d
    spread = spread_of(anchors, item.volumes)
    ratio = item.ratio if settings.torus.wraps else spread / settings.spread
    factor = scale / ratio if ratio > ONE_POINT else 0.0
    for i in range(item.n):
        for a in range(d):
            scaled = factor * (anchors[i, a] - settings.barycentre[a])
            affine[i, a] = scaled if settings.optimises_generators else anchors[i, a]
        affine[i, d] = 0.0
    if is_ranked or not factor:
        _ranked_potentials(item, affine)
    elif settings.dilation > 0:
        _voronoi_potentials(settings, affine, ratio / scale / (1 + scale))
    else:
        stretch = 1 / scale if settings.optimises_generators else 1 / ratio
        _voronoi_potentials(settings, affine, stretch)


@helper
def keep_heights(affine: Array, moments: Array, kept: Array) -> None:
    """Write a transport's warm start: each centroid, and its function's value there."""
    d = affine.shape[1] - 1
    for i in range(len(affine)):
        mass, height = max(-moments[i, d], TINY), -affine[i, d]
        for a in range(d):
            kept[i, a] = moments[i, a] / mass
            height += kept[i, a] * affine[i, a]
        kept[i, d] = height


@helper
def warm_affine(item: ExactItem, affine: Array) -> None:
    """The earlier solve's functions. In transport each keeps its height at its old centroid.

    On a torus each is the image nearest to its point, which may have crossed a seam since.
    """
    earlier, points, torus, d = item.start.affine, item.points, item.settings.torus, item.d
    for i in range(item.n):
        shift = 0
        for a in range(d):
            distance = points[i, a] / item.ratio - earlier[i, a] / torus.slope
            shift += nearest_shift(torus, a, distance)
        if item.settings.optimises_generators:
            image_of(d, torus, pointer(earlier[i]), shift, pointer(affine[i]))
            continue
        affine[i, d] = -earlier[i, d]
        for a in range(d):
            k = translation(torus, shift, a)
            affine[i, a] = points[i, a]
            affine[i, d] += points[i, a] * (earlier[i, a] + k) - k * (earlier[i, a] + k / 2)
    if not item.settings.optimises_generators:
        _centre_potentials(affine, item.volumes)


@helper
def mass_mismatch(moments: Array, volumes: Array, factor: float) -> float:
    """Σ |mass − volume|, in which a cell with less than ``factor`` × its volume counts 1."""
    total = 0.0
    for i in range(len(volumes)):
        mass = -moments[i, moments.shape[1] - 1]
        total += abs(mass - volumes[i]) if mass >= factor * volumes[i] else 1.0
    return total


@helper
def has_lost_digits(item: ExactItem, affine: Array) -> bool:
    """Whether cancellation in P = X − Y is more than the goal allows."""
    largest = 0.0
    for i in range(len(affine)):
        for a in range(item.d):
            largest = max(largest, abs(affine[i, a]))
    return largest * DIGITS[0] > max(item.goal, DIGITS[1])
