"""The fields of a ``Tessellation`` whose seeds and weights are given."""

import math
from typing import Any

import torch
from torch import Tensor

from ..arguments import TensorLike, as_floats, widen
from ..autograd import operators
from ..calls.coupling import soft_moments
from ..calls.eps import auto_eps
from ..calls.rows import Rows, check_rows
from ..calls.starts import WarmStart
from ..measures.base import Measure, snapshot
from ..measures.samples import Samples, spread_of
from .measuring import CellFunctions, exact_cells, power_rows


def check_powers(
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


def power_fields(
    rows: Rows, weights: Tensor, measure: Measure, eps: float | None, near: Tensor | None
) -> dict[str, Any]:
    """Those of checked rows and weights. ``near`` is an earlier diagram's neighbour cache."""
    zeros = torch.zeros_like(weights[..., 0]).detach()
    origin = widen(measure.barycentre.detach(), zeros).expand(*zeros.shape, -1)
    spokes = rows.kept(rows.points - origin[..., None, :])
    potentials = power_rows(measure, spokes, weights, rows.mask)[1]
    epsilons, logits, sizes = zeros, None, None
    if isinstance(measure, Samples):
        epsilons = _item_eps(eps, rows, measure)
        logits = _relative_rows(rows, weights, spokes, potentials) / epsilons[..., None, None]
        shares, offsets = soft_moments(measure, origin, logits, rows.mask, 1)
    else:
        functions = CellFunctions(rows.points, potentials, origin, weights)
        shares, offsets, sizes = exact_cells(measure, "diagram", functions, spokes, rows.mask, near)
    offsets = torch.where(shares[..., None] > 0, offsets, spokes)
    return {
        "generators": rows.points,
        "volumes": rows.narrow(shares * widen(measure.total, shares)[..., None]),
        "centroids": rows.narrow(rows.kept(origin[..., None, :] + offsets)),
        "groups": torch.where(rows.mask, rows.mask.cumsum(-1) - 1, -1),
        "gap": zeros,
        "iterations": zeros.long(),
        "converged": zeros == 0,
        "measure": snapshot(measure),
        "eps": epsilons.detach(),
        "_potentials": potentials,
        "_offsets": offsets,
        "_origin": origin,
        "_shares": shares,
        "_start": WarmStart.of_generators(torch.zeros_like(spokes)),
        "_backend": "auto",
        "_logits": logits,
        "_weights": weights,
        "_sizes": sizes,
    }
