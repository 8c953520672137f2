"""The sizes and shapes of Laguerre cells in the user's units, with their gradients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import stored
from ..arguments import widen
from ..autograd.calling import apply
from ..autograd.geometry import Cells, precise_rows
from ..calls.results import Result, register_result
from ..measures.base import Description, Measure, describe, periodic_axes
from ..measures.periods import periods_of, wrapped_rows
from ..measures.samples import Samples
from ..ops.cells.torus import cells_of, laps_of


@register_result()
@dataclass(frozen=True, eq=False, repr=False)
class Neighbours(Result):
    """The facets between cells. Those of a batch follow one another, item by item.

    On a periodic box two cells can meet more than once, and a cell can meet itself.
    """

    pairs: Tensor  # (E, 2) with i ≤ j, sorted
    areas: Tensor  # (E,): areas in 3D, lengths in 2D, ones in 1D
    items: Tensor | None = None  # (E,): each one's item in a batch, counted as if that were flat
    shifts: Tensor | None = None  # (E, d): whole periods, added to the second cell of each pair

    _narrow = ("areas",)

    def __len__(self) -> int:
        return len(self.areas)

    def __bool__(self) -> bool:
        return True

    @classmethod
    def _collated(cls, results: Sequence[Any]) -> "Neighbours":
        if any(own.items is not None for own in results):
            raise ValueError("only single tessellations' neighbours can be collated")
        return gathered(results, results[0].areas, None)


def gathered(singles: Sequence[Neighbours], like: Tensor, d: int | None) -> Neighbours:
    """Those of a batch, from its items'. ``like`` has the type and the device of their areas.

    The dimension is for a batch with no items.
    """
    pairs = torch.cat([like.new_empty(0, 2, dtype=torch.int64), *(own.pairs for own in singles)])
    areas = torch.cat([like.new_empty(0), *(own.areas for own in singles)])
    items = torch.repeat_interleave(pairs.new_tensor([*map(len, singles)]))
    if stored.some_lack_shifts(singles):
        return Neighbours(pairs, areas, items)
    shifts: list[Any] = [own.shifts for own in singles]
    return Neighbours(pairs, areas, items, torch.cat(shifts or [pairs.new_empty(0, d or 0)]))


def exact_region(measure: Measure, what: str) -> Description:
    """Where exact cells are cut from. Samples have no boundary, so that is their bounding box."""
    if measure.dimension > 3:
        raise ValueError(f"{what} needs 1, 2 or 3 dimensions, not {measure.dimension}")
    if not isinstance(measure, Samples):
        return describe(measure)
    (lower, upper), width = measure.bounds.unbind(-2), measure.width[..., None]
    margin = torch.where(lower == upper, 1e-9 * width, 0.0)
    frame = torch.cat([(lower + upper) / 2, width], -1)
    return Description("box", (lower - margin, upper + margin), frame)


@register_result()
@dataclass(frozen=True, eq=False, repr=False)
class Sizes(Result):
    """What only exact cells have, in float64."""

    covariances: Tensor
    surface_areas: Tensor
    areas: Tensor  # (..., E)
    pairs: Tensor  # (..., E, 2): each item's facets, then −1. Any shifts follow, as d more columns
    near: Tensor  # (..., N, some): the neighbour cache, for a later diagram

    def neighbours(self, like: Tensor) -> Neighbours:
        """The facets in one list, with the type and the device of a tensor."""
        pairs, areas, items = self.pairs.flatten(0, -2), self.areas.flatten(), None
        listed = (pairs[:, 0] >= 0).nonzero()[:, 0]
        pairs, areas = pairs.index_select(0, listed), areas.index_select(0, listed)
        if self.areas.ndim > 1:
            items = (listed // self.areas.shape[-1]).to(like.device)
        pairs, d = pairs.to(like.device), self.covariances.shape[-1]
        shifts = pairs[:, 2:] if pairs.shape[1] > 2 else pairs.new_zeros(pairs.shape[0], d)
        areas = areas.to(like.dtype).to(like.device)
        return Neighbours(pairs[:, :2].clone(), areas, items, shifts.clone())


def power_rows(
    measure: Measure, spokes: Tensor, weights: Tensor, used: Tensor
) -> tuple[Tensor, Tensor]:
    """The slopes and potentials of seeds less the origin, or of their images in a periodic box."""
    slopes = wrapped_rows(measure, spokes)[0]
    most = torch.where(used, weights.detach(), -math.inf).amax(-1, keepdim=True)
    return slopes, torch.where(used, (slopes.square().sum(-1) - (weights - most)) / 2, 0.0)


def _with_shifts(pairs: Tensor, laps: Tensor) -> Tensor:
    """From rows and labels in the box, the table of ``Sizes`` for rows that are so far from it."""
    i, j, d = pairs[..., :1], cells_of(pairs[..., 1:]), laps.shape[-1]
    shifts = torch.cat([laps_of(pairs[..., 1:], a) for a in range(d)], -1)
    first, second = (laps.long().gather(-2, x.clamp(min=0).expand(shifts.shape)) for x in (i, j))
    return torch.cat([i, j, shifts + first - second], -1)


class CellFunctions(NamedTuple):
    """What defines some cells, with all its digits."""

    generators: Tensor
    potentials: Tensor  # of the functions ⟨x − origin, y⟩ − φ
    origin: Tensor  # (..., d)
    weights: Tensor | None  # if the generators are the seeds. These then define the cells
    tails: Tensor | None = None  # what rounding took from those seeds

    def laps(self, measure: Measure, centre: Tensor) -> Tensor:
        """The whole periods from a box with this centre (..., 1, d) to each seed."""
        points = self.generators.detach()
        if not periodic_axes(measure):
            return points.new_zeros(()).expand_as(points)
        return wrapped_rows(measure, points - centre)[1]

    def arguments(
        self, measure: Measure, laps: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor, Tensor, Tensor]:
        """Those of ``checked_functions``."""
        points, zero = self.generators.detach(), laps.new_zeros(())
        tails = zero.expand_as(points) if self.tails is None else self.tails.detach()
        periods = periods_of(measure, points) if periodic_axes(measure) else zero
        rest = tails, laps, periods.expand_as(points[..., :1, :])
        if self.weights is not None:
            return points, self.weights.detach(), None, *rest
        return points, self.potentials.detach(), self.origin.detach()[..., None, :], *rest


def exact_cells(
    measure: Measure, what: str, functions: CellFunctions, spokes: Tensor, used: Tensor,
    near: Tensor | None = None,
) -> tuple[Tensor, Tensor, Sizes]:  # fmt: skip
    """The cells' shares of the total, their centroids less the origin, and the rest.

    The values come from the functions as double-doubles. The derivatives go through the potentials
    and the ``spokes``, which are the generators less a point near them.
    """
    (kind, tensors, frame), d = exact_region(measure, what), spokes.shape[-1]
    place = widen(frame.detach(), spokes)[..., None, :].expand(*used.shape[:-1], 1, d + 1)
    centre, width = place.split([d, 1], -1)
    slopes, laps = wrapped_rows(measure, spokes)[0], functions.laps(measure, centre)
    given = functions.arguments(measure, laps)
    shift = centre - functions.origin[..., None, :]
    heights = functions.potentials[..., None] - (slopes * shift).sum(-1, keepdim=True)
    rounded = torch.cat([slopes, heights / width], -1) / width
    affine = precise_rows(*given, used, place, kind) + pad(rounded - rounded.detach(), (0, d + 1))
    shares, centroids, covariances, surfaces, areas, pairs, near = apply(
        Cells, kind, affine, used, near, frame, *tensors
    )
    if periodic_axes(measure):
        pairs, shift = _with_shifts(pairs, laps), shift + laps * periods_of(measure, laps)
    unit = width[..., 0] ** (d - 1)
    sizes = Sizes(covariances * width[..., None] ** 2, surfaces * unit, areas * unit, pairs, near)
    return shares, shift + width * centroids, sizes
