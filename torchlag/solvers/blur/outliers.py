"""The spread of the bulk of some points, which a few far ones do not change."""

import math

import torch
from torch import Tensor

from .constants import OUTLYING


def bulk_variance(points: Tensor, used: Tensor) -> Tensor:
    """The mean squared distance (...,) of rows (..., N, d) from their mean. It is differentiable.

    Rows that are far beyond the median distance from the middle are left out.
    """
    fixed, used = points.detach(), used[..., None]
    middle = torch.where(used, fixed, math.nan).nanmedian(-2, keepdim=True).values
    distances = (fixed - middle).norm(dim=-1, keepdim=True)
    negated = torch.where(used & (distances > 0), -distances, math.nan)  # for the upper median
    is_far = distances > -OUTLYING * negated.nanmedian(-2, keepdim=True).values
    shares = (used & ~is_far).double()
    shares = shares / shares.sum(-2, keepdim=True)
    offsets = torch.where(shares > 0, points - middle, 0.0)
    offsets = offsets - (shares * offsets).sum(-2, keepdim=True)
    return (shares * offsets.square()).sum((-2, -1))
