"""The parts of ties: the groups of cells for which the multipliers already certify the merge.

Just before a merge, the cells of a tie are a partition of its cell. Suppose that their masses are
right, their generators equal, and each projected point is its centroid plus Σ z n / v over the
tie's pairs. That proves the tie, since z ≥ 0 only draws centroids together. It holds only up to a
residual. A pair is *certified* if its multiplier z outweighs the residuals of its two cells, and
certified pairs join cells into parts. A tie of several parts is left to ``tie_test``.
"""

import math

from ....ops.cells.groups import join
from ....ops.linalg.vectors import copy, pair_products, pair_scatter
from ....ops.runtime.jit import Array, helper
from .. import constants as K
from .state import CentralPath

_NONE, _SEVERAL = -2, -1  # in place of a cell's one part


@helper
def _find_residuals(path: CentralPath, out: Array) -> None:
    """Write each cell's residual in column 0, and the relative error of its mass in column d."""
    newton, barrier, ties, d = path.newton, path.newton.barrier, path.predictor.ties.labels, path.d
    pairs, moments, volumes = barrier.pairs, newton.cells.moments, newton.volumes
    copy(newton.descent, out)
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        if ties[i] == ties[j]:
            pair_scatter(out, i, j, barrier.directions, e, barrier.multipliers[e])
    for i in range(newton.n):
        square = 0.0
        for a in range(d):
            square += (out[i, a] - moments[i, a] / moments[i, d] * out[i, d]) ** 2
        out[i, 0], out[i, d] = math.sqrt(square) / volumes[i], abs(out[i, d]) / volumes[i]


@helper
def _count_parts(path: CentralPath) -> int:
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
def _join_pairs(path: CentralPath, residuals: Array, ratio: float) -> None:
    """Join a tie's pairs whose residuals are below ``ratio`` × z (1/vᵢ + 1/vⱼ)."""
    newton, barrier, ties, d = path.newton, path.newton.barrier, path.predictor.ties.labels, path.d
    pairs, volumes, points, part_of = barrier.pairs, newton.volumes, newton.points, path.parts.marks
    affine = newton.cells.affine
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        if ties[i] != ties[j] or part_of[i] == _SEVERAL or part_of[j] == _SEVERAL:
            continue
        square = 0.0
        for a in range(d):
            square += (points[i, a] - points[j, a]) ** 2
        in_masses = residuals[i, d] + residuals[j, d]
        miss = residuals[i, 0] + residuals[j, 0] + in_masses * math.sqrt(square)
        miss += math.sqrt(pair_products(affine, affine, i, j, path.settings.torus, 0)[0])
        if miss < ratio * barrier.multipliers[e] * (1 / volumes[i] + 1 / volumes[j]):
            join(path.parts.labels, part_of[i], part_of[j])


@helper
def join_certified(path: CentralPath) -> None:
    """Join the certified pairs of the ties that are about to be merged.

    The residual allowed is raised until the parts cost little to test, beside the steps so far. So
    the weakest pairs are tested, and a hard solve has more of them tested.
    """
    residuals, affordable = path.newton.spare, path.n * path.progress.steps / K.PART_COST
    _find_residuals(path, residuals)
    fewest = _count_parts(path) - (path.newton.n - path.predictor.ties.count)
    for ratio in K.RESIDUAL_RATIOS:
        _join_pairs(path, residuals, ratio)
        count = _count_parts(path) - fewest
        if count <= affordable:
            return
        if ratio >= K.USUAL_RATIO and (path.is_far or count < affordable + K.USUAL_PARTS):
            return
