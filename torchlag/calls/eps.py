"""The ε of ``eps="auto"``. It is written in plain torch, so autograd follows it."""

import math

import torch
from torch import Tensor

from ..arguments import widen
from ..integrators.soft import smooth_eps
from ..measures.samples import Samples, Spread, count_of
from ..solvers.blur.outliers import bulk_variance
from .rows import Rows

_SHRINKAGE = 0.012  # ε over the least variance: about what a point inside C loses along that axis
_FLAT = 1e-12  # of the largest variance. An axis with less holds only the rounding of float32
_SHARPNESS = 32  # of the smooth minimum, which in 64D is at most 8% above the true one
_LEAST = 1e-11  # of the width²: at a lower ε, float64 can't resolve the shares


def _least_variance(variances: Tensor) -> Tensor:
    """A smooth minimum over the axes that are not flat, or infinity if all are.

    It is a Lehmer mean. A plain minimum would have a kink at round samples.
    """
    counts = variances > _FLAT * variances.amax(-1, keepdim=True).clamp(min=1 / 12)
    own = torch.where(counts, variances, 1.0)
    logits = torch.where(counts, -_SHARPNESS * own.log(), -1e300)
    return torch.where(counts.any(-1), (logits.softmax(-1) * own).sum(-1), math.inf)


def auto_eps(samples: Samples, spread: Spread, rows: Rows, moves: bool) -> Tensor:
    """Each item's ε, in the user's units. ``moves`` is False if the rows are the generators.

    A point inside C moves towards the barycentre by ε / (σ² + ε) along an axis of the variance σ².
    Given generators have a unit of their own, and ε has that of generator × sample.
    """
    assert spread.variances is not None
    cells = rows.mask.sum(-1).double()
    count, width, variances = (
        widen(x, cells) for x in (count_of(samples), spread.width, spread.variances)
    )
    most = (_SHRINKAGE * _least_variance(variances)).clamp(min=_LEAST)
    eps = torch.minimum(smooth_eps(count.clamp(min=1), cells, samples.dimension), most)
    if moves:
        return eps * width**2
    squares = 12 / samples.dimension * bulk_variance(rows.points, rows.mask)
    return eps * width * torch.where(squares > 0, squares, width**2).sqrt()
