"""The sizes and shapes of Laguerre cells in the user's units, with their gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..arguments import widen
from ..autograd.calling import apply
from ..autograd.geometry import Cells
from ..calls.results import Result, register_result
from ..measures.base import Description, Measure, describe
from ..measures.samples import Samples


@register_result()
@dataclass(frozen=True, eq=False)
class Neighbours(Result):
    """The facets between cells. Those of a batch follow one another, item by item."""

    pairs: Tensor  # (E, 2) with i < j, sorted
    areas: Tensor  # (E,): areas in 3D, lengths in 2D, ones in 1D
    items: Tensor | None = None  # (E,): each one's item in a batch, counted as if that were flat

    _narrow = ("areas",)

    def __len__(self) -> int:
        return len(self.areas)

    def __bool__(self) -> bool:
        return True

    @classmethod
    def _collated(cls, results: Sequence[Any]) -> "Neighbours":
        if any(own.items is not None for own in results):
            raise ValueError("only single tessellations' neighbours can be collated")
        return gathered(results, results[0].areas)


def gathered(singles: Sequence[Neighbours], like: Tensor) -> Neighbours:
    """Those of a batch, from its items'. ``like`` has the type and the device of their areas."""
    pairs = torch.cat([like.new_empty(0, 2, dtype=torch.int64), *(own.pairs for own in singles)])
    areas = torch.cat([like.new_empty(0), *(own.areas for own in singles)])
    return Neighbours(pairs, areas, torch.repeat_interleave(pairs.new_tensor([*map(len, singles)])))


def exact_region(measure: Measure, what: str) -> Description:
    """Where exact cells are cut from. Samples have no boundary, so that is their bounding box."""
    if measure.dimension > 3:
        raise ValueError(f"{what} needs 1, 2 or 3 dimensions, not {measure.dimension}")
    if not isinstance(measure, Samples):
        return describe(measure)
    (lower, upper), width = measure.bounds.unbind(-2), measure.width[..., None]
    margin = 1e-9 * width * (lower == upper)
    frame = torch.cat([(lower + upper) / 2, width], -1)
    return Description("box", (lower - margin, upper + margin), frame)


@register_result()
@dataclass(frozen=True, eq=False)
class Sizes(Result):
    """What only exact cells have, in float64."""

    covariances: Tensor
    surface_areas: Tensor
    areas: Tensor  # (..., E)
    pairs: Tensor  # (..., E, 2): each item's facets, then −1
    near: Tensor  # (..., N, some): hints for a later diagram

    def neighbours(self, like: Tensor) -> Neighbours:
        """The facets in one list, with the type and the device of a tensor."""
        pairs, areas, items = self.pairs.flatten(0, -2), self.areas.flatten(), None
        listed = (pairs[:, 0] >= 0).nonzero()[:, 0]
        pairs, areas = pairs.index_select(0, listed), areas.index_select(0, listed)
        if self.areas.ndim > 1:
            items = (listed // self.areas.shape[-1]).to(like.device)
        return Neighbours(pairs.to(like.device), areas.to(like.dtype).to(like.device), items)


def exact_cells(
    region: Description, origin: Tensor, slopes: Tensor, potentials: Tensor, used: Tensor,
    near: Tensor | None = None,
) -> tuple[Tensor, Tensor, Sizes]:  # fmt: skip
    """The cells in a region where each ⟨x − origin, slopes[i]⟩ − potentials[i] is greatest.

    Returns their shares of its total, their centroids less the origin, and the rest.
    """
    (kind, tensors, frame), d = region, slopes.shape[-1]
    centre, width = widen(frame, slopes)[..., None, :].split([d, 1], -1)
    shift = centre - origin[..., None, :]
    heights = potentials[..., None] - (slopes * shift).sum(-1, keepdim=True)
    affine = torch.cat([slopes, heights / width], -1) / width
    shares, centroids, covariances, surfaces, areas, *tables = apply(
        Cells, kind, affine, used, near, frame, *tensors
    )
    unit = width[..., 0] ** (d - 1)
    sizes = Sizes(covariances * width[..., None] ** 2, surfaces * unit, areas * unit, *tables)
    return shares, shift + width * centroids, sizes
