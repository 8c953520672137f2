"""The test of the ties that a solve has merged: can each one's cell be divided as its points ask?

A merged answer minimises D only if 0 is a subgradient there. For a tie with parts of volumes vₚ
and projected points pₚ, the subgradients are the vectors

    qₚ = (∫ (x − pₚ) dρ, hₚ (∫ dρ − vₚ)) / √vₚ,    with hₚ = vₚ^(1/d) and the integrals over Lₚ,

of all the partitions of its cell into sets Lₚ. They form a convex set, whose extreme point in any
direction is a Laguerre partition. So Wolfe's method finds either a mixture of partitions with q
near 0, or a direction along which D falls. Unlike Newton's method it has no use for curvature, so
the kink at a tie can't mislead it.
"""

import math

from ....ops.cells.groups import average
from ....ops.cells.trees import sort_keys
from ....ops.linalg.vectors import clear
from ....ops.runtime.jit import Array, helper, service
from ....ops.runtime.structs import serve
from ...constants import TINY
from .. import constants as K
from ..wolfe import add_point, inner
from .state import CentralPath, TieTest


@helper
def _set_cell(path: CentralPath, tie: int) -> None:
    """Give the run a row for each part, and then one for each neighbour that bounds the tie."""
    test, cells, clipper = path.test, path.newton.cells, path.newton.clipper
    run, count, starts = test.run, test.count, cells.neighbours.starts
    others = cells.neighbours.cells[starts[tie] : starts[tie + 1]]
    run.region, run.share, run.background = clipper.region, clipper.share, clipper.background
    run.last, n = count, count + len(others)
    run.diagram.n, run.neighbours.n, run.neighbours.count = n, n, count * n
    for k in range(len(others)):
        for a in range(path.d + 1):
            run.diagram.affine[count + k, a] = cells.affine[others[k], a] - cells.affine[tie, a]
    for i in range(n + 1):
        run.neighbours.starts[i] = min(i, count) * n
    for e in range(count * n):
        run.neighbours.cells[e] = e % n


@helper
def _extreme_point(test: TieTest, norm: float) -> float:
    """Write the subgradient q that minimises ⟨q, nearest⟩. Returns ⟨q, nearest⟩ / norm."""
    simplex, d, parts = test.simplex, test.d, test.parts
    nearest, point, affine = simplex.nearest, simplex.points[simplex.count], test.run.diagram.affine
    for p in range(test.count):
        factor, first = K.INFINITESIMAL / (norm * math.sqrt(parts[p, d])), p * (d + 1)
        potential = factor * test.sizes[p] * nearest[first + d]
        for a in range(d):
            affine[p, a] = -factor * nearest[first + a]
            potential += affine[p, a] * parts[p, a]
        affine[p, d] = potential + p * K.TIE_BREAK * (abs(potential) + K.INFINITESIMAL)
    serve(test.run.sweep)
    moments = test.run.diagram.moments
    for p in range(test.count):
        mass, root, first = -moments[p, d], math.sqrt(parts[p, d]), p * (d + 1)
        for a in range(d):
            point[first + a] = (moments[p, a] - mass * parts[p, a]) / root
        point[first + d] = test.sizes[p] * (mass - parts[p, d]) / root
    return inner(nearest, point, simplex.size) / norm


@helper
def _allowance(path: CentralPath, tie: int) -> float:
    """The error allowed, plus what the predictor, which was not taken, would change."""
    moment_change = path.predictor.moment_change[tie]
    change = math.sqrt(inner(moment_change, moment_change, path.d + 1) / path.cell_volumes[tie])
    return min(path.attainable, path.max_error) / 2 + K.PART_CHANGE * change


@helper
def _free_length(test: TieTest, norm: float) -> float:
    """How far Y can go against ``nearest`` before a part's generator may meet a neighbour's.

    There the two can trade mass freely, so the tie's cell is no longer what bounds the part.
    """
    affine, d, gap, speed = test.run.diagram.affine, test.d, math.inf, TINY
    for row in affine[test.count :]:
        gap = min(gap, inner(row, row, d))
    for p in range(test.count):
        block = test.simplex.nearest[p * (d + 1) :]
        speed = max(speed, inner(block, block, d) / test.parts[p, d])
    return norm * math.sqrt(gap / speed)


@helper
def _violation(path: CentralPath, tie: int) -> float:
    """About how far Y can leave the tie while D falls, or 0 if within the allowance."""
    test, simplex, d, allowance = path.test, path.test.simplex, path.d, _allowance(path, tie)
    _set_cell(path, tie)
    simplex.size, simplex.count, norm = test.count * (d + 1), 0, 1.0
    for p in range(test.count):  # the first partition is into the points' Voronoi cells
        point, root = test.parts[p], math.sqrt(test.parts[p, d])
        for a in range(d):
            simplex.nearest[p * (d + 1) + a] = -root * point[a]
        simplex.nearest[p * (d + 1) + d] = -root * inner(point, point, d) / (2 * test.sizes[p])
    _extreme_point(test, norm)
    for _ in range(K.MAX_WOLFE_STEPS * simplex.size):
        norm = add_point(simplex)
        if not norm > 2 * allowance or simplex.count > simplex.size:
            return 0.0
        bound = _extreme_point(test, norm)
        if bound > allowance:
            break
    else:  # undecided, which fails only far points, whose merges can leave this much
        bound = norm if path.max_error < norm < path.attainable else 0.0
    bound = min(bound, _free_length(test, norm))
    return bound if bound > allowance else 0.0


@helper
def _take_parts(path: CentralPath, tie: int, members: Array, first: int, last: int) -> None:
    """List some of a tie's parts, and the rest as one, scaled and centred on its cell."""
    test, masses, means, d = path.test, path.parts.masses, path.table, path.d
    listed, moments, volume = test.parts, path.newton.cells.moments[tie], path.cell_volumes[tie]
    clear(listed)
    test.count = min(last - first + 1, len(members))
    for k, part in enumerate(members):
        row = k - first if first <= k < last else last - first
        listed[row, d] += masses[part]
        for a in range(d):
            listed[row, a] += masses[part] * (means[part, a] - means[members[0], a])
    for a in range(d):
        mean = 0.0
        for p in range(test.count):
            mean += listed[p, a] / volume
        for p in range(test.count):
            listed[p, a] = listed[p, a] / listed[p, d] - mean - moments[a] / moments[d]
    for p in range(test.count):
        listed[p, d] *= -moments[d] / volume
        test.sizes[p] = listed[p, d] ** (1 / d)


@helper
def _check_tie(path: CentralPath, tie: int, members: Array) -> float:
    """Its violation. If the parts are too many, test a few at a time against the rest."""
    most = K.MAX_PARTS if path.is_far else K.USUAL_PARTS
    if len(members) > most:
        most -= 1
    for first in range(0, len(members), most):
        _take_parts(path, tie, members, first, min(first + most, len(members)))
        violation = _violation(path, tie)
        if violation > 0:
            return violation
    return 0.0


@service
def check_ties(path: CentralPath) -> None:
    """Set ``violation`` for the first tie of several parts that fails, or to 0."""
    parts, owners = path.parts, path.outcome.owners
    ties, order = parts.keys[: parts.count], parts.order[: parts.count]
    average(parts, path.volumes, path.points, path.table)
    for i in range(path.n):
        ties[parts.labels[i], 0] = owners[i] + parts.labels[i] / parts.count  # by tie, then part
    sort_keys(ties, order)
    path.violation, first = 0.0, 0
    while first < parts.count and path.violation == 0:
        tie, last = int(ties[first, 0]), first + 1
        while last < parts.count and int(ties[last, 0]) == tie:
            last += 1
        if last - first > 1:
            path.violation = _check_tie(path, tie, order[first:last])
        first = last
