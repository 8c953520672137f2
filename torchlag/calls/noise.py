"""A fit's standard deviations: checked, and turned into the table of ``problems/noise.py``.

With s the seeds, b the centroids, h the cell size and r = 1/(t − 1), a fit of noisy data minimises

    ∫ maxᵢ fᵢ dρ + Σ vᵢ (½ (r + σₓ² / g h²) |sᵢ − bᵢ|² + (exp(−κ cᵢ) − 1) / κ),   κ = σᵥ² / g h².

Here fᵢ has the slope sᵢ, and at bᵢ it is cᵢ above the usual guess ⟨x, bᵢ⟩ − ½|bᵢ|² + ½Rᵢ². The
solver's functions are r f, with lengths from the barycentre in units of the width. Its dual is then
r times that sum, if e = σₓ² / g h² r and λ = κ / r.
"""

import math
import numbers

import torch
from torch import Tensor

from ..arguments import TensorLike, as_floats, as_number, common_batch, widen
from ..autograd import operators
from ..autograd.forward import check_noise
from ..measures.base import Measure, periodic_axes, size_of
from ..measures.periods import periods_of
from ..solvers.constants import PRIOR, UNEXPLAINED
from .rows import Rows

Deviation = float | TensorLike | str

# Of the width. Area that is missing at one side, or a box that is a little off, can put the mean of
# good centroids this far from the barycentre. So a fit with estimated noise does not shift it.
SLACK = 0.06


def is_auto(value: object) -> bool:
    """Whether a noise is to be estimated."""
    return isinstance(value, str) and value == "auto"


def _as_deviation(value: Deviation, name: str) -> float | Tensor:
    if isinstance(value, str):
        raise ValueError(f'{name} must be "auto", a number or one for each row, but is {value!r}')
    if value is None or isinstance(value, numbers.Number):
        return as_number(value, name, 0, strict=False)
    return as_floats(value, name)


def check_deviation(value: Deviation, name: str) -> Deviation:
    """A number, a tensor or "auto", for a module to keep."""
    if is_auto(value):
        return value
    if isinstance(found := _as_deviation(value, name), Tensor):
        rows = torch.atleast_1d(found)
        check_noise(rows, torch.ones_like(rows, dtype=torch.bool), name)
    return found


def with_noise(rows: Rows, centroid_noise: Deviation, volume_noise: Deviation) -> Rows:
    """The rows with their standard deviations, which may enlarge the batch. "auto" is 0 so far."""
    given = {"centroid_noise": centroid_noise, "volume_noise": volume_noise}
    found = {name: _as_deviation(own, name) for name, own in given.items() if not is_auto(own)}
    if len(found) == 2 and not any(isinstance(value, Tensor) or value for value in found.values()):
        return rows
    n, batches = rows.mask.shape[-1], {"centroids": rows.mask.shape[:-1]}
    for name, value in found.items():
        if isinstance(value, Tensor) and value.ndim:
            if value.shape[-1] not in (1, n):
                raise ValueError(
                    f"{name} must be a number or have the shape (..., {n}), one for each row, "
                    f"but has {tuple(value.shape)}"
                )
            batches[name] = value.shape[:-1]
    shape = *common_batch(**batches), n
    mask, volumes, columns = rows.mask.expand(shape), rows.volumes.expand(shape), []
    for name in given:
        if isinstance(value := found.get(name, 0.0), Tensor):
            columns.append(widen(value, volumes).expand(shape))
            mask = operators.check_noise(columns[-1].detach(), mask, name)
        else:
            columns.append(torch.full_like(volumes, value))
    noise = torch.where(mask[..., None], torch.stack(columns, -1), 0.0)
    slack = SLACK if is_auto(volume_noise) else 0.0
    return Rows(
        rows.points.expand(*shape, -1), volumes, mask, rows.given, noise, slack, rows.has_mask
    )


def with_estimate(rows: Rows, given: tuple[Deviation, Deviation], estimate: Tensor) -> Rows:
    """The rows with an estimate (..., N, 2) in place of each noise that was given as "auto"."""
    assert rows.noise is not None
    is_estimated = rows.mask.new_tensor([is_auto(own) for own in given])
    noise = rows.kept(torch.where(is_estimated, estimate, rows.noise))
    return Rows(rows.points, rows.volumes, rows.mask, rows.given, noise, rows.slack, rows.has_mask)


def _centred(rows: Rows, centroids: Tensor, barycentre: Tensor | float) -> Tensor:
    """A fit's centroids less their mean, plus its offset from the barycentre if noise explains it.

    Wrong volumes move the weighted mean, and to shift by that would spoil every centroid. An offset
    of twice what can be explained is shifted away, as without noise, and one in between in part.
    """
    spokes = centroids - (mean := rows.mean(centroids))
    if rows.noise is None:
        return spokes
    offset, (of_centroids, of_volumes) = mean - barycentre, rows.noise.square().split(1, -1)
    variance = rows.mean(rows.volumes[..., None] * (of_centroids + of_volumes * spokes**2))
    allowed = UNEXPLAINED**2 * variance + 12 / spokes.shape[-1] * rows.mean(
        (rows.slack * spokes) ** 2
    )
    allowed, square = allowed.sum(-1, keepdim=True), offset.square().sum(-1, keepdim=True)
    is_cut = (square > allowed) & (square < 4 * allowed)
    excess = (torch.where(is_cut, square, 1.0) / torch.where(is_cut, allowed, 1.0)).sqrt() - 1
    return spokes + torch.where(square < 4 * allowed, 1 - excess, 0.0) * offset


def centred(rows: Rows, centroids: Tensor, barycentre: Tensor | float, measure: Measure) -> Tensor:
    """The same, but along a periodic axis nothing is shifted: any mean suits there."""
    if not periodic_axes(measure):
        return _centred(rows, centroids, barycentre)
    wraps = periods_of(measure, centroids) > 0
    return torch.where(
        wraps, centroids, _centred(rows, torch.where(wraps, 0.0, centroids), barycentre)
    )


def shift_of(rows: Rows, measure: Measure) -> Tensor:
    """What a fit adds to the rows' centroids, (..., 1, d)."""
    offsets = rows.points - measure.barycentre
    return rows.mean(centred(rows, offsets, 0.0, measure) - offsets)


def log_size(rows: Rows, measure: Measure, spokes: Tensor, width: Tensor, cell: Tensor) -> Tensor:
    """That of the measure's volume in its frame, (..., 1, 1). ``cell`` is h².

    The weights of samples have any unit. So theirs is that of a box whose cells would spread alike.
    """
    if (size := size_of(measure)) is not None:
        return widen(size, spokes)[..., None, None].log() - measure.dimension * width.log()
    spread = 12 * (rows.volumes[..., None] * spokes).mT @ spokes
    within = cell * torch.eye(measure.dimension, dtype=cell.dtype, device=cell.device)
    factor = torch.linalg.cholesky_ex(spread + within)[0]
    return factor.diagonal(0, -2, -1).log().sum(-1)[..., None, None]


def log_radii(rows: Rows, log_total: Tensor) -> Tensor:
    """Those of the balls that have the rows' shares of a total volume, (..., N, 1)."""
    d = rows.points.shape[-1]
    log_ball = d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)
    log_shares = torch.where(rows.mask, rows.volumes, 1.0).log()[..., None]
    return (log_shares + log_total - log_ball) / d


def noise_table(
    rows: Rows,
    measure: Measure,
    barycentre: Tensor,
    spokes: Tensor,
    width: Tensor,
    area: Tensor | float,
    dilation: float,
) -> Tensor:
    """The table (..., N, d + 3), for the centroids ``barycentre`` + ``spokes``.

    ``width`` is the frame's unit. ``area`` is the measure's width² in it: 1, with a derivative.
    """
    assert rows.noise is not None
    d, spokes, barycentre = measure.dimension, spokes / width, barycentre / width
    cell = area * rows.mask.sum(-1).to(spokes.dtype)[..., None, None] ** (-2 / d)
    squares = (2 * log_radii(rows, log_size(rows, measure, spokes, width, cell))).exp()
    heights = (spokes * (spokes / 2 + barycentre)).sum(-1, keepdim=True) - squares / 2
    of_centroids, of_volumes = rows.noise.split(1, -1)
    guess = dilation * torch.cat([spokes, heights - rows.mean(heights)], -1)
    rates = torch.cat([of_centroids / width, of_volumes], -1).square() / (PRIOR * cell * dilation)
    return rows.kept(torch.cat([guess, rates], -1))
