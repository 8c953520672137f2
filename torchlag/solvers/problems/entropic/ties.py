"""Groups of rows that coincide, found without leaving the device."""

import math

import torch
from torch import Tensor

from ....ops.runtime.jit import Array
from . import constants as C
from .items import Items


def leaders(items: Items, points: Tensor, distance: Array) -> Tensor | None:
    """For each row the first that is joined to it by steps within a distance, or None for no step.

    Rows are sorted along a direction that fits no lattice, and compared with the few before them.
    """
    _, n, d = points.shape
    axes, places = (torch.arange(size, device=points.device) for size in (d, n))
    direction = ((axes.double() + math.e) * (axes + 1)).rsqrt()  # shorter than 1
    keys, order = (points @ direction).masked_fill_(items.unused > 0, math.inf).sort(1)
    reach = items.send(distance, 2)
    if not items.read((keys.diff(dim=1) <= reach).any(1).double()).any():
        return None
    window = (places[:, None] - torch.arange(C.TIE_WINDOW, device=places.device)).clamp_(min=0)
    rows = points.take_along_dim(order[..., None], 1)
    near = ((rows[:, window] - rows[:, :, None]).norm(dim=3) <= reach[..., None]) & (
        keys < math.inf
    )[..., None]
    ranks = torch.where(near, window, places[:, None]).amin(2)
    for _ in range(n.bit_length()):
        ranks = ranks.gather(1, ranks)
    firsts = torch.full_like(order, n).scatter_reduce_(1, ranks, order, "amin").gather(1, ranks)
    return items.measure.shards.agree(torch.empty_like(order).scatter_(1, order, firsts))


def numbered(items: Items, firsts: Tensor | None) -> Tensor:
    """Each row's group, counted in order of appearance, or −1 for a row with no volume."""
    used = items.unused == 0
    if firsts is None:
        return used.cumsum(1) * used - 1
    leads = used & (firsts == torch.arange(used.shape[1], device=used.device))
    return leads.cumsum(1).gather(1, firsts) * used - 1


def averaged(items: Items, firsts: Tensor, values: Tensor) -> Tensor:
    """Each row's group's weighted mean, which is exact where its members are equal."""
    index, sizes = firsts[..., None].expand_as(values), (items.volumes + items.unused)[..., None]
    leading = values.gather(1, index)
    sums, masses = (
        torch.zeros_like(values).scatter_add_(1, index, x.expand_as(values)).gather(1, index)
        for x in (sizes * (values - leading), sizes)
    )
    return leading + sums / masses
