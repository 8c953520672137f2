"""Each sample's shares in the cells of a result."""

import math

import torch
from torch import Tensor

from ..arguments import widen
from ..integrators.shards import Shards, spread


def shares_of(
    samples: Tensor | None, origin: Tensor | None, logits: Tensor | None, used: Tensor, group: str
) -> Tensor:
    """softmaxᵢ ⟨(x − origin, −1), logits[i]⟩ over the rows in use, as (..., M, N)."""
    if samples is None or origin is None or logits is None:
        raise ValueError(
            'coupling() needs a solve on Samples with solver="newton", and this result has none: '
            "its measure is a domain, its solver is another, or an older release stored it"
        )
    points = widen(samples)
    logits = spread(logits, Shards(group, points.device)) if group else logits
    origin, logits, used = origin.to(points), logits.to(points), used.to(points.device)
    heights = torch.where(used, logits[..., -1], math.inf)[..., None, :]
    return ((points - origin[..., None, :]) @ logits[..., :-1].mT - heights).softmax(-1)
