"""The parts of ties: the groups of cells that were seen to hold together as they were merged.

Just before a merge, the cells of a tie are a partition of its cell. Suppose that their masses are
right, their generators equal, and each projected point is its centroid plus the barrier's forces
within the tie. That proves the tie, since those forces only draw centroids towards each other. It
is never quite so. A pair is *firm* if its force outweighs the errors of its two cells, and firm
pairs join cells into parts. A tie of several parts is left to ``optimality``.
"""

import math

from ....ops.cells.groups import join
from ....ops.linalg.vectors import copy, pair_products, pair_push
from ....ops.runtime.jit import Array, helper
from .. import constants as K
from .state import Path

_NONE, _SEVERAL = -2, -1  # in place of a cell's one part


@helper
def _imbalance(path: Path, out: Array) -> None:
    """Write how far each point is from where its centroid and its tie's forces would put it.

    The last column gets the relative error of the mass.
    """
    newton, barrier, ties, d = path.newton, path.newton.barrier, path.ahead.ties.labels, path.d
    pairs, moments, volumes = barrier.pairs, newton.cells.moments, newton.volumes
    copy(newton.descent, out)
    for e in range(len(pairs)):
        if ties[pairs[e, 0]] == ties[pairs[e, 1]]:
            pair_push(out, pairs[e, 0], pairs[e, 1], barrier.directions, e, barrier.forces[e])
    for i in range(newton.n):
        square = 0.0
        for a in range(d):
            square += (out[i, a] - moments[i, a] / moments[i, d] * out[i, d]) ** 2
        out[i, 0], out[i, d] = math.sqrt(square) / volumes[i], abs(out[i, d]) / volumes[i]


@helper
def _count_parts(path: Path) -> int:
    """Their number. This leaves the part of each present cell in ``marks``."""
    parts, part_of, owners = path.parts.labels, path.parts.marks, path.outcome.owners
    for i in range(path.newton.n):
        part_of[i] = _NONE
    count = 0
    for i in range(path.n):
        parts[i] = parts[parts[i]]
        is_one = part_of[owners[i]] == _NONE or part_of[owners[i]] == parts[i]
        part_of[owners[i]] = parts[i] if is_one else _SEVERAL
        count += parts[i] == i
    return count


@helper
def _join_pairs(path: Path, misses: Array, imbalance: float) -> None:
    """Join the pairs of a tie whose cells are out of balance by less than this of their force."""
    newton, barrier, ties, d = path.newton, path.newton.barrier, path.ahead.ties.labels, path.d
    pairs, volumes, points, part_of = barrier.pairs, newton.volumes, newton.points, path.parts.marks
    affine = newton.cells.affine
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        if ties[i] != ties[j] or part_of[i] == _SEVERAL or part_of[j] == _SEVERAL:
            continue
        square = 0.0
        for a in range(d):
            square += (points[i, a] - points[j, a]) ** 2
        miss = misses[i, 0] + misses[j, 0] + (misses[i, d] + misses[j, d]) * math.sqrt(square)
        miss += math.sqrt(pair_products(affine, affine, i, j, path.terms.torus, 0)[0])
        if miss < imbalance * barrier.forces[e] * (1 / volumes[i] + 1 / volumes[j]):
            join(path.parts.labels, part_of[i], part_of[j])


@helper
def join_firm(path: Path) -> None:
    """Join the firm pairs of the ties that are about to be merged.

    The bound on a pair's errors is raised until the parts cost little to test, beside the steps so
    far. So the joints that are tested are the weakest, and a hard solve has more of them tested.
    """
    misses, affordable = path.newton.spare, path.n * path.progress.steps / K.PART_COST
    _imbalance(path, misses)
    fewest = _count_parts(path) - (path.newton.n - path.ahead.ties.count)
    for imbalance in K.IMBALANCES:
        _join_pairs(path, misses, imbalance)
        count = _count_parts(path) - fewest
        if count <= affordable:
            return
        if imbalance >= K.BALANCED and (path.is_far or count < affordable + K.USUAL_PARTS):
            return
