"""Laguerre cells from their seeds and weights, with no solve."""

import math

import torch
from torch import Tensor

from .arguments import TensorLike, as_floats, widen
from .autograd import operators
from .calls.coupling import soft_moments
from .calls.eps import auto_eps
from .calls.options import check_eps, refuse_periodic_samples
from .calls.rows import Rows, check_rows
from .calls.starts import WarmStart, check_start
from .measures.base import Measure, snapshot, together
from .measures.samples import Samples, spread_of
from .tessellation.measuring import CellFunctions, exact_cells, power_rows
from .tessellation.result import Local, Tessellation, assemble, neighbour_cache_of


def _check(
    seeds: TensorLike, weights: TensorLike | None, mask: TensorLike | None, measure: Measure
) -> tuple[Rows, Tensor]:
    """The rows, and the weights in their shape."""
    rows = check_rows("seeds", seeds, None, mask, measure)
    if weights is None:
        return rows, torch.zeros_like(rows.volumes)
    rows, given = rows.beside(as_floats(weights, "weights"), "weights", "seed")
    kept = operators.check(given.detach()[..., None], rows.volumes, rows.mask, "weights")
    # torch 2.11 can't carry what ``_replace`` gives across a graph break.
    return Rows(rows.points, rows.volumes, kept, rows.given), torch.where(kept, given, 0.0)


def _item_eps(eps: float | None, rows: Rows, measure: Samples) -> Tensor:
    """Each item's ε."""
    if eps == 0:
        raise ValueError(
            "eps must be positive: the hard cells of samples have no gradient. labels() gives them"
        )
    if eps is not None:
        return torch.full_like(rows.volumes[..., 0], eps)
    return auto_eps(
        measure, spread_of(measure, with_covariance=True), rows, optimises_generators=False
    )


def _relative_rows(rows: Rows, weights: Tensor, spokes: Tensor, potentials: Tensor) -> Tensor:
    """The rows (y, φ) less the winner's at the origin, so that far seeds' squares don't arise."""
    index = torch.where(rows.mask, potentials.detach(), math.inf).argmin(-1)[..., None, None]
    weights = weights[..., None]
    seed, spoke, weight = (
        x.detach().gather(-2, index.expand_as(x[..., :1, :]))
        for x in (rows.points, spokes, weights)
    )
    steps = rows.points - seed
    squares = (steps * (spokes + spoke)).sum(-1, keepdim=True)  # |s|² − |r|² = ⟨s − r, s + r⟩
    return rows.kept(torch.cat([steps, (squares - (weights - weight)) / 2], -1))


def diagram(
    seeds: TensorLike,
    weights: TensorLike | None,
    measure: Measure,
    *,
    eps: float | str = "auto",
    start: Tessellation | None = None,
    mask: TensorLike | None = None,
) -> Tessellation:
    """The tessellation whose cell i is where |x − seeds[i]|² − weights[i] is least.

    ``seeds`` are (..., N, d) and ``weights`` (..., N), in length². With None the cells are Voronoi
    cells. The result keeps both as they are, and is differentiable in both. On a periodic box the
    distance is that to the seed's nearest image, and a cell lies round the seed as it was given.

    A cell may be empty. It then has no volume, covariance or surface, and its seed for a centroid.
    Of rows that are equal, the first has the cell. On samples the cells are softened by ``eps``, as
    those of ``transport`` are. ``start`` is an earlier diagram of the same shape, whose neighbours
    are tried first. Rows whose ``mask`` is False are ignored, and come back as zeros.

    >>> import torchlag as tl
    >>> tess = tl.diagram([[1, 0.5], [2, 0.5], [3, 0.5]], [2, 0, 2], tl.Box([0, 0], [4, 1]))
    >>> tess.volumes.round(decimals=9).tolist(), tess.surface_areas.round(decimals=9).tolist()
    ([2.0, 0.0, 2.0], [6.0, 0.0, 6.0])
    """
    with together(measure):
        asked = check_eps(eps, measure)
        refuse_periodic_samples(measure)
        rows, given = _check(seeds, weights, mask, measure)
        near = None if start is None else neighbour_cache_of(check_start(start, rows), rows.mask)
    zeros = torch.zeros_like(given[..., 0]).detach()
    origin = widen(measure.barycentre.detach(), zeros).expand(*zeros.shape, -1)
    spokes = rows.kept(rows.points - origin[..., None, :])
    potentials = power_rows(measure, spokes, given, rows.mask)[1]
    epsilons, logits, sizes = zeros, None, None
    if isinstance(measure, Samples):
        epsilons = _item_eps(asked, rows, measure)
        logits = _relative_rows(rows, given, spokes, potentials) / epsilons[..., None, None]
        shares, offsets = soft_moments(measure, origin, logits, rows.mask, 1)
    else:
        functions = CellFunctions(rows.points, potentials, origin, given)
        shares, offsets, sizes = exact_cells(measure, "diagram", functions, spokes, rows.mask, near)
    offsets = torch.where(shares[..., None] > 0, offsets, spokes)
    return assemble(
        Local(origin, potentials, offsets, shares),
        WarmStart.of_generators(torch.zeros_like(spokes)),
        "auto",
        generators=rows.points,
        volumes=rows.narrow(shares * widen(measure.total, shares)[..., None]),
        centroids=rows.narrow(rows.kept(origin[..., None, :] + offsets)),
        groups=torch.where(rows.mask, rows.mask.cumsum(-1) - 1, -1),
        gap=zeros,
        iterations=zeros.long(),
        converged=zeros == 0,
        measure=snapshot(measure),
        eps=epsilons.detach(),
        _logits=logits,
        _weights=given,
        _sizes=sizes,
    )
