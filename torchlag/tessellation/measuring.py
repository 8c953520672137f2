"""The sizes and shapes of Laguerre cells in the user's units, with their gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import widen
from ..autograd.calling import apply
from ..autograd.functions import Rule
from ..autograd.geometry import Cells, Facets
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


def region_of(measure: Measure, what: str) -> Description:
    """Where exact cells are cut from. Samples have no boundary, so that is their bounding box."""
    if measure.dimension > 3:
        raise ValueError(f"{what} needs 1, 2 or 3 dimensions, not {measure.dimension}")
    if not isinstance(measure, Samples):
        return describe(measure)
    (lower, upper), width = measure.bounds.unbind(-2), measure.width[..., None]
    margin = 1e-9 * width * (lower == upper)
    frame = torch.cat([(lower + upper) / 2, width], -1)
    return Description("box", (lower - margin, upper + margin), frame)


def central(moments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The masses, means and covariances in ∫ u uᵀ, with u = (x, 1). With no mass they are zero."""
    masses = moments[..., -1, -1]
    has_mass = masses[..., None, None] > 0
    ratios = torch.where(has_mass, moments, 0.0) / torch.where(
        has_mass, moments[..., -1:, -1:], 1.0
    )
    means = ratios[..., -1, :-1]
    spreads = ratios[..., :-1, :-1]
    if moments.shape[-2] > 1:
        spreads = (spreads + spreads.mT) / 2 - means[..., None] * means[..., None, :]
    return masses, means, spreads


class Sizes(NamedTuple):
    """What ``Power.sizes`` finds, in float64. All but the centroids are zero for an empty cell."""

    shares: Tensor  # of the measure's total
    centroids: Tensor  # less the origin
    covariances: Tensor
    surface_areas: Tensor
    near: Tensor  # hints for a later diagram


class Power(NamedTuple):
    """The cells in a region where each ⟨x − origin, slopes[i]⟩ − potentials[i] is greatest."""

    region: Description
    origin: Tensor  # (..., d)
    slopes: Tensor
    potentials: Tensor
    used: Tensor
    near: Tensor | None

    def _apply(self, rule: type[Rule]) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """The region's origin less this one (..., 1, d), its width (..., 1, 1), and the outputs."""
        kind, tensors, frame = self.region
        centre, width = widen(frame, self.slopes)[..., None, :].split([frame.shape[-1] - 1, 1], -1)
        shift = centre - self.origin[..., None, :]
        heights = self.potentials[..., None] - (self.slopes * shift).sum(-1, keepdim=True)
        affine = torch.cat([self.slopes, heights / width], -1) / width
        return shift, width, apply(rule, kind, affine, self.used, self.near, frame, *tensors)

    def sizes(self) -> Sizes:
        """Each cell's."""
        shift, width, (measures, anchors, near) = self._apply(Cells)
        d = anchors.shape[-1]
        masses, means, spreads = central(measures[..., :-1].unflatten(-1, (d + 1, d + 1)))
        centroids, covariances = shift + width * (anchors + means), spreads * width[..., None] ** 2
        surfaces = torch.where(masses > 0, measures[..., -1], 0.0) * width[..., 0] ** (d - 1)
        return Sizes(masses, centroids, covariances, surfaces, near)

    def neighbours(self, like: Tensor) -> Neighbours:
        """The facets, with the type and the device of a tensor."""
        _, width, (areas, table) = self._apply(Facets)
        (n, d), keys = self.slopes.shape[-2:], table.flatten()
        listed = (keys >= 0).nonzero()[:, 0]
        areas, keys = (areas * width[..., 0] ** (d - 1)).flatten()[listed], keys[listed]
        pairs, items = torch.stack([keys // n, keys % n], 1), None
        if table.ndim > 1:
            items = torch.arange(table.shape[:-1].numel(), device=table.device)[:, None]
            items = items.expand(-1, table.shape[-1]).flatten()[listed].to(like.device)
        return Neighbours(pairs.to(like.device), areas.to(like.dtype).to(like.device), items)
