"""How far weighted samples spread about their barycentre. All of it is differentiable in them.

``add`` sums a tensor over the ranks that share the samples.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Add = Callable[[Tensor], Tensor]

_ROUNDING = 1e-6  # of the barycentre's own error, squared: a variance below that is none


def shares_of(weights: Tensor, add: Add) -> Tensor:
    """The weights (..., M) over their sum, which counts as a constant. With no mass, zeros."""
    total = add(weights.detach().sum(-1, keepdim=True))
    return weights / torch.where(total > 0, total, 1.0)


def _centred(offsets: Tensor, shares: Tensor, squares: Tensor, add: Add) -> tuple[Tensor, Tensor]:
    """The mean of ``squares``, which are summed over this rank already, and the mean offset."""
    total = add(shares.sum(-1))[..., None, None]
    total = torch.where(total > 0, total, 1.0)
    return add(squares) / total, add(shares[..., None, :] @ offsets) / total


def width_of(offsets: Tensor, shares: Tensor, add: Add) -> Tensor:
    """√(12 × the variance, averaged over the axes), for offsets (..., M, d) from the barycentre.

    Samples on one point, or with no mass, have the width 1, so that it can serve as a unit.
    """
    squares = shares[..., None, :] @ offsets.square()
    squares, mean = _centred(offsets, shares, squares, add)
    error = mean.square().mean((-2, -1))
    variance = squares.mean((-2, -1)) - error
    return torch.where(variance <= _ROUNDING * error, 1.0, 12 * variance).sqrt()


def principal_variances(offsets: Tensor, shares: Tensor, add: Add, is_whole: bool) -> Tensor:
    """The covariance's eigenvalues. If there are fewer samples than axes, some zeros are missing.

    Spoilt samples give zeros, and are refused by the solve.
    """
    if is_whole and offsets.shape[-2] < offsets.shape[-1]:  # their Gram matrix is the smaller
        total = shares.sum(-1, keepdim=True)
        shares = shares / torch.where(total > 0, total, 1.0)
        roots = torch.where(shares > 0, shares, 1.0).sqrt() * (shares > 0)
        rows = roots[..., None] * (offsets - shares[..., None, :] @ offsets)
        matrix = rows @ rows.mT
    else:
        squares = (shares[..., None] * offsets).mT @ offsets
        squares, mean = _centred(offsets, shares, squares, add)
        matrix = squares - mean.mT * mean
    variances: Tensor = torch.linalg.eigvalsh(matrix.nan_to_num(0.0, 0.0, 0.0))
    return variances
