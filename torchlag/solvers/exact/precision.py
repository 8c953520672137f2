"""Whether float64 can hold an item's answer.

The rows are solved less their mean, so one that is far out takes digits from all the others. That
does no harm to rows that are as far from each other, and most to those that share a cell.

Where float64 can't give Y to the goal, P is read from the cells. A change in Y moves a centroid by
no more than itself, and by far less if the cell's generator is far from its neighbours'.
"""

import math

from ...ops.cells.groups import Groups
from ...ops.linalg.vectors import clear
from ...ops.runtime.jit import Array, helper
from ..constants import COARSEST_TOL
from ..interface import Status
from . import constants as K
from .item import ExactItem
from .path.state import CentralPath


@helper
def rounding_of(points: Array) -> float:
    """The error that rounding puts in some points, and in generators of their size."""
    largest = 0.0
    for x in points.flat:
        largest = max(largest, abs(x))
    return K.POINT_ROUNDING * largest


@helper
def _widest_tie(owners: Groups, given: Array, places: Array) -> float:
    """The greatest difference between rows that share a cell, as a share of their size or of 1."""
    labels, members, widest = owners.labels, owners.marks, 0.0
    for i in range(len(labels)):
        members[labels[i]] = places[i]
    for i in range(len(labels)):
        for a in range(given.shape[1]):
            own, other = given[places[i], a], given[members[labels[i]], a]
            widest = max(widest, abs(own - other) / max(abs(own), 1.0))
    return widest


@helper
def check_precision(item: ExactItem, owners: Groups, given: Array, places: Array) -> None:
    """End as ``IMPRECISE`` if rounding has spoilt the answer, or has kept the solve from one.

    ``owners`` has the final cell of each row that is in use, and ``places`` its row in ``given``.
    """
    settings, outcome, rounding = item.settings, item.outcome, rounding_of(item.points)
    if not settings.optimises_generators:  # the masses are measured, so only a tie can be wrong
        is_spoilt = _widest_tie(owners, given, places) > COARSEST_TOL
    elif item.is_far and outcome.status == Status.JAMMED:  # on a pair that it could not resolve
        is_spoilt = True
    elif rounding <= item.max_error:
        is_spoilt = False
    elif outcome.status != Status.CONVERGED:
        is_spoilt = True
    elif settings.dilation > 0:  # a fit's rows come less their mean, which may have made them equal
        is_spoilt = owners.count < owners.n
    else:
        is_spoilt = _widest_tie(owners, given, places) > 0
    if is_spoilt:
        outcome.status, item.progress.error = Status.IMPRECISE, math.inf


@helper
def find_diagonal(path: CentralPath) -> None:
    """Write to ``min_masses`` the Hessian's diagonal in φ, which is −∂massᵢ/∂φᵢ."""
    newton = path.newton
    pairs, blocks, last = newton.cells.pairs, newton.cells.blocks, newton.block - 1
    clear(newton.min_masses)
    for e in range(len(pairs)):
        if pairs[e, 0] != pairs[e, 1]:
            for i in pairs[e]:
                newton.min_masses[i] += newton.scales[e] * blocks[e, last, last]


@helper
def centroid_rounding(path: CentralPath) -> float:
    """The weighted RMS error that the rounding of the points leaves in the centroids."""
    volumes, diagonal, square = path.newton.volumes, path.newton.min_masses, 0.0
    find_diagonal(path)
    for i in range(len(volumes)):
        square += volumes[i] * min(diagonal[i] * volumes[i] ** (1 / path.d - 1), 1.0) ** 2
    return rounding_of(path.points) * math.sqrt(square)


@helper
def centroid_step(path: CentralPath) -> float:
    """The predictor's RMS length, in each centroid or its generator, whichever is less."""
    change, moved, newton = path.predictor.change, path.predictor.moment_change, path.newton
    volumes, moments, d, square = newton.volumes, newton.cells.moments, path.d, 0.0
    for i in range(newton.n):
        of_centroid, of_generator = 0.0, 0.0
        for a in range(d):
            of_centroid += (moved[i, a] - moments[i, a] / moments[i, d] * moved[i, d]) ** 2
            of_generator += change[i, a] ** 2
        square += min(of_centroid / volumes[i], of_generator * volumes[i])
    return math.sqrt(square)
