"""The bulk of some points, whose spread a few far ones do not change."""

import math

import torch
from torch import Tensor

from .constants import OUTLYING


def bulk_of(points: Tensor, used: Tensor) -> Tensor:
    """Rows (..., N, d) less their mean, scaled so that their squares sum to their variance.

    Rows far beyond the median distance from the middle become zeros. It is differentiable.
    """
    fixed, used = points.detach(), used[..., None]
    middle = torch.where(used, fixed, math.nan).nanmedian(-2, keepdim=True).values
    distances = (fixed - middle).norm(dim=-1, keepdim=True)
    negated = torch.where(used & (distances > 0), -distances, math.nan)  # for the upper median
    is_far = distances > -OUTLYING * negated.nanmedian(-2, keepdim=True).values
    shares = (used & ~is_far).double()
    shares = shares / shares.sum(-2, keepdim=True)
    offsets = torch.where(shares > 0, points - middle, 0.0)
    return shares.sqrt() * (offsets - (shares * offsets).sum(-2, keepdim=True))
