"""Each sample's shares in the cells of a result, and the moments that follow from them."""

import math

import torch
from torch import Tensor

from ..arguments import widen
from ..autograd import operators
from ..autograd.coupling import moments_of
from ..measures.base import group_of, together
from ..measures.samples import Samples
from ..ops.shards import Shards, spread, summed
from ..ops.softmax.on_torch import chunk_size, spans

_FAINTEST = 1e-100  # of the measure's mass. A soft cell with less has no centroid
_ABSENT = 1e300  # the potential of a row outside the mask


def _operands(
    what: str, samples: Tensor | None, origin: Tensor | None, logits: Tensor | None, used: Tensor,
    group: str,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """The samples less the origin, the logits' slopes (..., N, d), and their heights (..., N)."""
    if samples is None or origin is None or logits is None:
        raise ValueError(
            f'{what} needs a solve on Samples with solver="newton", and this result has none: '
            "its measure is a domain or a Distribution, whose sample(count) gives Samples; its "
            "solver is another; or an older release stored it"
        )
    points = widen(samples)
    logits = (spread(logits, Shards(group, points.device)) if group else logits).to(points)
    heights = torch.where(used.to(points.device), -logits[..., -1], -_ABSENT)
    return points - origin.to(points)[..., None, :], logits[..., :-1], heights


def shares_of(
    samples: Tensor | None, origin: Tensor | None, logits: Tensor | None, used: Tensor, group: str
) -> Tensor:
    """softmaxᵢ ⟨(x − origin, −1), logits[i]⟩ over the rows in use, as (..., M, N)."""
    offsets, slopes, heights = _operands("coupling()", samples, origin, logits, used, group)
    return (offsets @ slopes.mT + heights[..., None, :]).softmax(-1)


def mean_rows(
    samples: Tensor, origin: Tensor, logits: Tensor, used: Tensor, rows: Tensor
) -> Tensor:
    """Each sample's mean of some rows (..., N, k) by its shares, as a constant (..., M, k)."""
    given = samples.detach(), origin, logits.detach()
    offsets, slopes, heights = _operands("cost", *given, used, "")
    own, found = rows.detach().to(offsets.device), []
    parts = spans(offsets.shape[-2], chunk_size(own.device) // max(used.numel(), 1))
    for part in parts or [slice(0)]:
        found.append((offsets[..., part, :] @ slopes.mT + heights[..., None, :]).softmax(-1) @ own)
    return torch.cat(found, -2).to(rows.device)


def soft_moments(
    samples: Samples, origin: Tensor, logits: Tensor | None, used: Tensor, degree: int
) -> tuple[Tensor, ...]:
    """The soft cells' shares of the mass, their centroids less the origin, and their covariances.

    The degree 1 leaves out the last. All are zero for a cell with next to no mass.
    """
    group = group_of(samples)
    offsets, slopes, heights = _operands("covariances", samples.points, origin, logits, used, group)
    weights, k = widen(samples.weights, offsets), offsets.shape[-1] + 1
    with together(samples):
        zero = operators.check_samples(widen(samples.points.detach()), weights.detach())
    z = torch.cat([offsets.mT, torch.ones_like(offsets[..., :1].mT)], -2)
    forms = torch.cat([slopes, heights[..., None]], -1)
    found = zero + moments_of(forms, z, weights[..., None, :], degree)
    moments = summed(found, Shards(group, offsets.device)) if group else found
    total = moments[..., -1:].sum(-2, keepdim=True)
    moments = (moments / torch.where(total > 0, total, 1.0)).to(origin.device)
    masses = torch.where(moments[..., -1:] > _FAINTEST, moments[..., -1:], 0.0)
    ratios = moments / torch.where(masses > 0, masses, math.inf)
    ratios = ratios.unflatten(-1, (k ** (degree - 1), k))
    means, squares = ratios[..., -1, :-1], ratios[..., :-1, :-1]
    if degree == 1:
        return masses[..., 0], means
    return (
        masses[..., 0],
        means,
        (squares + squares.mT) / 2 - means[..., None] * means[..., None, :],
    )
