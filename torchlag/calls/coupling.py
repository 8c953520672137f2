"""Each sample's shares in the cells of a result, and the moments that follow from them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..arguments import widen
from ..autograd import operators
from ..measures.base import group_of, together
from ..measures.samples import Samples
from ..ops.shards import Shards, spread, summed
from ..ops.softmax.on_torch import chunk_size, spans

_FAINTEST = 1e-100  # of the measure's mass. A soft cell with less has no centroid


def _sharing(
    what: str, samples: Tensor | None, origin: Tensor | None, logits: Tensor | None, used: Tensor,
    group: str,
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:  # fmt: skip
    """The samples less the origin, and what gives the shares of some of those."""
    if samples is None or origin is None or logits is None:
        raise ValueError(
            f'{what} needs a solve on Samples with solver="newton", and this result has none: '
            "its measure is a domain, its solver is another, or an older release stored it"
        )
    points = widen(samples)
    logits = (spread(logits, Shards(group, points.device)) if group else logits).to(points)
    slopes = logits[..., :-1].mT
    heights = torch.where(used.to(points.device), logits[..., -1], math.inf)[..., None, :]
    return points - origin.to(points)[..., None, :], lambda x: (x @ slopes - heights).softmax(-1)


def shares_of(
    samples: Tensor | None, origin: Tensor | None, logits: Tensor | None, used: Tensor, group: str
) -> Tensor:
    """softmaxᵢ ⟨(x − origin, −1), logits[i]⟩ over the rows in use, as (..., M, N)."""
    offsets, shares = _sharing("coupling()", samples, origin, logits, used, group)
    return shares(offsets)


def soft_moments(
    samples: Samples, origin: Tensor, logits: Tensor | None, used: Tensor, degree: int
) -> tuple[Tensor, ...]:
    """The soft cells' shares of the mass, their centroids less the origin, and their covariances.

    The degree 1 leaves out the last. All are zero for a cell with next to no mass.
    """
    group = group_of(samples)
    offsets, shares = _sharing("covariances", samples.points, origin, logits, used, group)
    weights, k, n = widen(samples.weights, offsets), offsets.shape[-1] + 1, used.shape[-1]
    with together(samples):
        found = operators.check_samples(widen(samples.points.detach()), weights.detach())
    rows = k ** (degree - 1)
    most = chunk_size(offsets.device) // max(used[..., 0].numel() * max(n, rows * k), 1)
    for part in spans(offsets.shape[-2], max(most, 64)) or [slice(0)]:
        u = torch.nn.functional.pad(offsets[..., part, :], (0, 1), value=1.0)
        terms = (u[..., -rows:, None] * u[..., None, :]).flatten(-2) * weights[..., part, None]
        found = found + shares(offsets[..., part, :]).mT @ terms
    moments = summed(found, Shards(group, offsets.device)) if group else found
    total = moments[..., -1:].sum(-2, keepdim=True)
    moments = (moments / torch.where(total > 0, total, 1.0)).to(origin.device)
    masses = torch.where(moments[..., -1:] > _FAINTEST, moments[..., -1:], 0.0)
    ratios = (moments / torch.where(masses > 0, masses, math.inf)).unflatten(-1, (rows, k))
    means, squares = ratios[..., -1, :-1], ratios[..., :-1, :-1]
    if degree == 1:
        return masses[..., 0], means
    return (
        masses[..., 0],
        means,
        (squares + squares.mT) / 2 - means[..., None] * means[..., None, :],
    )
