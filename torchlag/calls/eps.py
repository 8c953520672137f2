"""The ε of ``eps="auto"``. It is written in plain torch, so autograd follows it."""

import math

import torch
from torch import Tensor

from ..arguments import widen
from ..measures.samples import Samples, Spread, count_of
from ..solvers.problems.entropic.outliers import bulk_of
from .rows import Rows

_SMOOTHING = 0.1  # of the sample spacing × the cell size: the ε that hides single samples
_MOST = 1 / 1200  # above 3D, where neither is small: a hundredth of the variance, at the width 1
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


def _spacings(variances: Tensor, counts: Tensor) -> Tensor:
    """For each of some counts (..., k), the side of so many cubes that fill a box.

    The box has these variances. Along an axis that is shorter than that side the cubes lie one
    deep, so only the longest axes are cut.
    """
    sides = (12 * variances.flip(-1)).clamp(min=1e-300).log().unsqueeze(-2) / 2
    axes = torch.arange(1, sides.shape[-1] + 1, device=sides.device)
    return ((sides.cumsum(-1) - counts.log().unsqueeze(-1)) / axes).amax(-1).exp()


def auto_eps(samples: Samples, spread: Spread, rows: Rows, optimises_generators: bool) -> Tensor:
    """Each item's ε, in the user's units. In transport the rows are the generators.

    A point inside C moves towards the barycentre by ε / (σ² + ε) along an axis of the variance σ².
    Given generators do not move. Their cells need only be smoothed over far less than their size,
    and ε has the unit of generator × sample.
    """
    assert spread.covariance is not None
    cells, d = rows.mask.sum(-1).double(), samples.dimension
    count, width = widen(count_of(samples).clamp(min=1), cells), widen(spread.width, cells)
    square = width * width
    variances = widen(spread.covariance.eigenvalues(), cells) / square[..., None]
    if optimises_generators:
        eps = torch.minimum(
            _SMOOTHING * (count * cells) ** (-1 / d), _SHRINKAGE * _least_variance(variances)
        )
        return eps.clamp(min=_LEAST) * square
    counts = torch.stack([count.expand_as(cells), cells], -1)
    of_samples, of_cells = _spacings(variances, counts).unbind(-1)
    eps = (_SMOOTHING * of_samples * of_cells).clamp(min=_LEAST, max=_MOST if d > 3 else None)
    # The variance of the scores ⟨x, y⟩ over width², and the same if the generators were samples.
    generators = bulk_of(rows.points, rows.mask) / width[..., None, None]
    scores = spread.covariance.variance_along(generators)
    alike = variances.square().sum(-1) * square
    is_flat = (scores <= 0) | (alike <= _FLAT * square)
    ratio = torch.where(is_flat, 1.0, scores) / torch.where(is_flat, 1.0, alike)
    return eps * square * ratio.sqrt()
