"""How far weighted samples spread about their barycentre. All of it is differentiable in them.

``add`` sums a tensor over the ranks that share the samples.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Add = Callable[[Tensor], Tensor]

_ROUNDING = 1e-6  # of the barycentre's own error, squared: a variance below that is none


def normalised(weights: Tensor, add: Add) -> Tensor:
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


class Covariance(NamedTuple):
    """A covariance Σ, as (..., d, d). If it is smaller, a root R (..., M, d) with RᵀR = Σ."""

    matrix: Tensor
    is_root: bool

    def eigenvalues(self) -> Tensor:
        """In rising order. A root leaves out some zeros. Spoilt samples give zeros too."""
        square = self.matrix @ self.matrix.mT if self.is_root else self.matrix
        variances: Tensor = torch.linalg.eigvalsh(square.nan_to_num(0.0, 0.0, 0.0))
        return variances

    def variance_along(self, rows: Tensor) -> Tensor:
        """The sum of yᵀΣy over some rows y, (..., N, d)."""
        images = rows @ self.matrix.to(rows.device).mT
        return (images * (images if self.is_root else rows)).sum((-2, -1))


def covariance_of(offsets: Tensor, shares: Tensor, add: Add, is_whole: bool) -> Covariance:
    """That of offsets from the barycentre. A rank's share has no root of the whole."""
    if is_whole and offsets.shape[-2] < offsets.shape[-1]:
        total = shares.sum(-1, keepdim=True)
        shares = shares / torch.where(total > 0, total, 1.0)
        roots = torch.where(shares > 0, torch.where(shares > 0, shares, 1.0).sqrt(), 0.0)
        return Covariance(roots[..., None] * (offsets - shares[..., None, :] @ offsets), True)
    squares, mean = _centred(offsets, shares, (shares[..., None] * offsets).mT @ offsets, add)
    return Covariance(squares - mean.mT * mean, False)
