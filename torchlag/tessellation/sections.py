"""The cells in which a plane cuts 3D ones.

Split x into u within the plane and the coordinate along its normal, and let δ be the plane's
distance from a seed. A matrix splits likewise, into B within the plane, c along the normal and b
between them. In the plane the cell's function is then that of the 2D cell with the matrix B, the
seed s − δ B⁻¹b and the weight w − δ² (c − bᵀB⁻¹b). For flat cells those are s and w − δ².
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import TensorLike, as_floats, common_batch, widen
from ..measures.base import Measure, periodic_axes
from ..measures.domains import Domain
from ..measures.periods import in_box, periods_of, wrapped
from ..measures.sections import other_axes, section_of
from ..ops.quadratic.cells import sum_cells
from ..ops.quadratic.forms import Parts, inverted, times, unpacked
from .measuring import exact_region

_PER_CELL, _FEWEST = 400, 2**14  # samples of a curved section: for each cell in it, and in all
_EMPTY = 1e-9  # of a sample's weight: a soft cell with less has no shape to speak of


class Cut(NamedTuple):
    """A checked plane, or a batch of them."""

    axis: int
    position: Tensor  # (...,) in float64, with the batch's whole shape
    domain: Measure  # the measure's section


def check_cut(measure: Measure, axis: int | str, position: TensorLike | float, like: Tensor) -> Cut:
    """``like`` has the shape and the device of the tessellation's batch."""
    if measure.dimension != 3:
        raise ValueError(f"section needs a tessellation in 3D, not in {measure.dimension}D")
    if isinstance(axis, bool) or axis not in (0, 1, 2, "x", "y", "z"):
        raise ValueError(f"axis must be 'x', 'y' or 'z', or 0, 1 or 2, but is {axis!r}")
    index = "xyz".index(axis) if isinstance(axis, str) else int(axis)
    given = widen(as_floats(position, "position"), like)
    batch = common_batch(position=given.shape, tessellation=like.shape)
    domain = section_of(measure, exact_region(measure, "section"), index, given)
    return Cut(index, given.expand(batch), domain)


def _within_half_a_period(measure: Measure, axis: int, distances: Tensor) -> Tensor:
    return wrapped(measure, pad(distances[..., None], (axis, 2 - axis)))[..., axis]


def flat_rows(measure: Measure, cut: Cut, seeds: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The section's seeds and weights. Of a seed's periodic images, only the nearest can win."""
    distances = cut.position[..., None] - seeds[..., cut.axis]
    distances = _within_half_a_period(measure, cut.axis, distances)
    return seeds[..., other_axes(cut.axis)], weights - distances**2


def curved_rows(
    measure: Measure, cut: Cut, seeds: Tensor, matrices: Tensor, weights: Tensor, centroids: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The section's seeds, matrices and weights, for matrices that are all positive definite.

    Of a cell's periodic images it takes the one that scores best where the plane passes the
    cell's centroid.
    """
    axis, kept = cut.axis, other_axes(cut.axis)
    inner = matrices[..., kept, :][..., kept]
    mixed, normal = matrices[..., kept, axis], matrices[..., axis, axis]
    best = -(mixed * wrapped(measure, centroids - seeds)[..., kept]).sum(-1) / normal
    distances = cut.position[..., None] - seeds[..., axis]
    distances = best.detach() + _within_half_a_period(measure, axis, distances - best.detach())
    slants = times(inverted(inner), mixed)
    return (
        seeds[..., kept] - distances[..., None] * slants,
        inner.expand(*distances.shape, 2, 2),
        weights - distances**2 * (normal - (mixed * slants).sum(-1)),
    )


def turned(orientations: Tensor | None, cut: Cut) -> Tensor | None:
    """Orientations in the section's axes, whose third completes a right-handed frame."""
    if orientations is None:
        return None
    frame = torch.eye(3).to(orientations)[[*other_axes(cut.axis), cut.axis]]
    frame[2] *= frame.det()
    return (frame @ orientations).expand(*cut.position.shape, -1, 3, 3)


class GridCells(NamedTuple):
    """Curved 2D cells, summed over a grid."""

    volumes: Tensor  # those of the soft cells, as are the next two
    centroids: Tensor
    covariances: Tensor
    hard_volumes: Tensor
    points: Tensor  # the grid's,
    labels: Tensor  # and their hard cells


def cells_on_grid(
    domain: Any, seeds: Tensor, matrices: Tensor, weights: Tensor, temperature: Tensor,
    guides: tuple[Tensor, Tensor],
) -> GridCells:  # fmt: skip
    """A single section's cells, of which ``guides`` are rough centroids and covariances.

    A plane meets about 1.5 N^(2/3) of N cells. The rest are empty, and have their seed for a
    centroid. A covariance includes that of a pixel, so that it is never flat.
    """
    assert isinstance(domain, Domain)
    count = max(_FEWEST, round(_PER_CELL * 1.5 * len(seeds) ** (2 / 3)))
    grid, centre, width = domain.sample(count, "grid"), domain.barycentre, domain.width
    places = in_box(domain, guides[0])
    spokes = wrapped(domain, seeds - places)
    slopes = times(matrices, spokes)
    parts = Parts(weights - (slopes * spokes).sum(-1), 2 * width * slopes, 2 * width**2 * matrices)
    moments, labels = sum_cells(
        (grid.points - centre) / width,
        grid.weights,
        (places - centre) / width,
        guides[1] / width**2,
        parts.forms() / temperature,
        periods_of(domain, seeds) / width if periodic_axes(domain) else None,
    )
    masses, first, second = unpacked(moments)
    is_empty = masses < _EMPTY * grid.weights.mean()
    divisors = torch.where(is_empty, 1.0, masses)[:, None]
    offsets = first / divisors
    spreads = second / divisors[..., None] - offsets[..., None] * offsets[:, None]
    pixel = width**2 / len(grid.points) / 12 * torch.eye(2).to(seeds)
    return GridCells(
        torch.where(is_empty, 0.0, masses),
        seeds + torch.where(is_empty[:, None], 0.0, width * offsets - spokes),
        torch.where(is_empty[:, None, None], 0.0, width**2 * spreads + pixel),
        torch.zeros_like(masses.detach()).index_add(0, labels, grid.weights),
        grid.points,
        labels,
    )
