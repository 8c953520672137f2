"""Groups of rows that coincide, found without leaving the device."""

import math

import numpy as np
import torch
from torch import Tensor

from ....ops.softmax.base import send
from ... import constants as K
from . import constants as C
from .dual import Dual


def leaders(dual: Dual, points: Tensor, distance: Tensor) -> Tensor | None:
    """For each row the first that is joined to it by steps within a distance, or None for no step.

    Rows are sorted along a direction that fits no lattice, and compared with the few before them.
    """
    _, n, d = points.shape
    direction = ((np.arange(d) + np.e) * np.arange(1, d + 1)) ** -0.5  # shorter than 1
    is_unused, reach = dual.unused[..., 0] > 0, distance[:, 0]
    keys, order = (
        (points * send(direction, points)).sum(2).masked_fill_(is_unused, math.inf).sort(1)
    )
    if not dual.shards.read((keys.diff(dim=1) <= reach).any()).any():
        return None
    places = torch.arange(n, device=points.device)
    window = (places[:, None] - torch.arange(C.TIE_WINDOW, device=places.device)).clamp_(min=0)
    rows = points.take_along_dim(order[..., None], 1)
    near = (rows[:, window] - rows[:, :, None]).norm(dim=3) <= reach[..., None]
    near &= keys.isfinite()[..., None]
    ranks = torch.where(near, window, places[:, None]).amin(2)
    for _ in range(n.bit_length()):
        ranks = ranks.gather(1, ranks)
    firsts = torch.full_like(order, n).scatter_reduce_(1, ranks, order, "amin").gather(1, ranks)
    return dual.shards.agree(torch.empty_like(order).scatter_(1, order, firsts))


def _numbered(dual: Dual, firsts: Tensor | None) -> Tensor:
    """Each row's group, counted in order of appearance, or −1 for a row with no volume."""
    used = dual.unused[..., 0] == 0
    if firsts is None:
        return used.cumsum(1) * used - 1
    leads = used & (firsts == torch.arange(used.shape[1], device=used.device))
    return leads.cumsum(1).gather(1, firsts) * used - 1


def _averaged(dual: Dual, firsts: Tensor, values: Tensor) -> Tensor:
    """Each row's group's weighted mean, which is exact where its members are equal."""
    index, sizes = firsts[..., None].expand_as(values), dual.volumes + dual.unused
    leading = values.gather(1, index)
    sums, masses = (
        torch.zeros_like(values).scatter_add_(1, index, x.expand_as(values)).gather(1, index)
        for x in (sizes * (values - leading), sizes)
    )
    return leading + sums / masses


def merge_ties(dual: Dual, answer: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's group, and the answer with the generators of a group made equal.

    Hard cells tie if their generators are within the goal, and soft ones if their points are equal.
    """
    firsts, generators, scales = None, answer[..., :-1], dual.scales
    if not dual.task.optimises_generators:
        firsts = leaders(dual, generators, K.COINCIDENT * scales.scale)
    elif not dual.task.separation:
        keys, distance = generators, scales.goal
        if not dual.is_hard:  # with noise, equal points may have different generators
            keys = dual.points.lerp(generators, scales.is_noisy)
            distance = distance * scales.is_noisy
        if (firsts := leaders(dual, keys, distance)) is not None:
            answer = torch.cat([_averaged(dual, firsts, generators), answer[..., -1:]], 2)
    return _numbered(dual, firsts), answer
