"""The noise of ``"auto"``, from how far the usual guess misses the data. It needs no solve.

Let v and b be the measured volumes and centroids, and m and c those of the guess's cells. The
grains and the cells both divide the measure, so both give a smooth function f the same integral.
To first order in their sizes, the residual

    y(f) = Σ (vᵢ − mᵢ) f(bᵢ) + mᵢ ⟨∇f(bᵢ), bᵢ − cᵢ⟩

is then only noise. Beyond it, it has the differences between their shapes. So its variance is

    Σ vᵢ² (σₓ² |∇f|² + σᵥ² f² + γ² (Rᵢ² |∇²f| / 2(d + 2))²),

where R is a grain's radius, and γ the relative error of a cell's covariance. For a wave of number k
the terms go as k², 1 and k⁴, so waves of many lengths tell these *variance components* apart. A
fourth, τ², is that of a linear trend in the volumes' errors, which would otherwise hide the others.
A fit should keep to the guess if the data are noisy or γ is small, so a small γ raises its noise.

Lengths are in units of the grains' spacing. All of it is plain torch, so autograd follows it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .arguments import widen
from .calls.noise import centred, log_radii, log_size
from .calls.rows import Rows
from .diagrams import diagram
from .measures.base import Measure, periodic_axes
from .measures.periods import periods_of, wrapped
from .measures.samples import Samples, spread_of
from .ops.softmax.on_torch import spans
from .tessellation.result import local_of

# These were tuned on noisy copies of measured and synthetic maps, to put the most voxels in the
# right grain. Each tuple of four is for σₓ², σᵥ², γ² and τ².
_WAVES, _ROWS_PER_WAVE = (32, 100), 4  # the least and the most, and what decides in between
_LONGEST, _SHORTEST = 13.0, 5.8  # wavelengths: in the measure's widths, and in spacings
_SHORTEST_PERIODIC = 0.4  # in widths, if that is shorter: few waves fit a box of few grains
_SHAPE_FROM_NOISE = 4.3  # the γ² that σₓ²/R² adds, by moving the faces of the guess's cells
_SCATTER = 0.32, 0.0, 0.4, 0.0  # what each adds to the mean of (b − c)², from σᵥ² on times R²
_SCATTER_PER_GRAIN, _MOST_SCATTER = 0.06, 16.0  # the observations that so rough a law is worth
_PRIOR = 0.25, 0.2, 0.02, 0.25  # observations that keep a component from 0 if the data can't tell
_START = 0.05**2, 0.1**2, 0.2**2, 0.03**2
_ROUNDS, _JITTER = 15, 3e-4
_SHARED = 0.13  # of σᵥ, added to σₓ: an error in a grain's outline moves its centroid too
_TREND = 1.5  # of τ, added to σᵥ: errors that are alike over a region move cells further
_USUAL_SHAPE, _LEAST_SHAPE = 0.2, 0.01  # γ. Below the first, the guess deserves more trust
_PIVOT, _STEEPNESS = 0.145, 1.4  # σₓ rises by this power, since the guess's seeds have noise too
_MOST_NOISE = 2.0, 3.0  # beyond these a fit is the guess, and only takes more steps
_BY_SIZE, _LEAST_SIZE = (0.5, 1.0), 0.1  # each noise goes with this power of a grain's size
_THINNEST = 3.0  # cell size over spacing. In a thinner measure, balls are no guess at all
_LEAST_FREEDOM = 1e-3  # of a component that nothing observes, such as the trend of a single row
_ROWS = 4096  # at a time


class _Guess(NamedTuple):
    """The data beside the usual guess. All are (..., N, 1) or (..., N, d), and 0 outside a mask."""

    centroids: Tensor  # b, from the barycentre
    radii: Tensor
    volumes: Tensor  # v
    masses: Tensor  # m
    misses: Tensor  # b − c

    def area(self) -> Tensor:
        """The mean of R² by volume, (..., 1)."""
        return (self.volumes * self.radii.square()).sum(-2)


def _waves(rows: Rows, measure: Measure, width: Tensor, spacing: Tensor) -> Tensor:
    """Wave vectors (..., K, d) from a Kronecker sequence. Those that are not used are 0."""
    d, ratio = measure.dimension, 2.0
    for _ in range(30):  # the root of x^(d + 2) = x + 1, whose powers spread the sequence evenly
        ratio = (1 + ratio) ** (1 / (d + 2))
    most = min(max(rows.mask.shape[-1] // _ROWS_PER_WAVE, _WAVES[0]), _WAVES[1])
    index, powers = (torch.arange(1, count + 1).to(width) for count in (most, d + 1))
    is_used = index <= (rows.mask.sum(-1, keepdim=True) // _ROWS_PER_WAVE).clamp(min=_WAVES[0])
    uniform = (0.5 + index[:, None] * ratio**-powers) % 1
    directions = torch.nn.functional.normalize(torch.special.ndtri(uniform[:, 1:]), dim=-1)
    longest, shortest = _LONGEST * width / spacing, torch.full_like(spacing, _SHORTEST)
    if periodic_axes(measure):
        shortest = shortest.minimum(_SHORTEST_PERIODIC * width / spacing)
    roots = torch.lerp(longest.rsqrt(), shortest.rsqrt(), uniform[:, :1])
    waves = torch.where(is_used[..., None], 2 * math.pi * roots.square() * directions, 0.0)
    if not periodic_axes(measure):
        return waves
    periods = periods_of(measure, waves) / spacing
    unit = 2 * math.pi / torch.where(periods > 0, periods, 1.0)
    return torch.where(periods > 0, (waves / unit).round() * unit, waves)


def _residuals(guess: _Guess, waves: Tensor) -> tuple[Tensor, Tensor]:
    """y (..., 2K) of the waves' cosines and sines, and its covariances (..., 4, 2K, 2K)."""
    d, both = waves.shape[-1], torch.cat([waves, waves], -2)
    spokes = guess.centroids - guess.volumes.mT @ guess.centroids
    trends = spokes / (guess.volumes.mT @ spokes.square() + _LEAST_SIZE**2).sqrt()
    sums = []
    for part in spans(guess.radii.shape[-2], _ROWS):
        centroids, radii, volumes, masses, misses = (own[..., part, :] for own in guess)
        cosines, sines = (phases := centroids @ waves.mT).cos(), phases.sin()
        values, slopes = torch.cat([cosines, sines], -1), torch.cat([-sines, cosines], -1)
        residuals = (volumes - masses) * values + masses * (misses @ both.mT) * slopes
        of_shapes = radii.square() / (2 * (d + 2)) * values
        terms = volumes[..., None, :, :] * torch.stack([slopes, values, of_shapes], -3)
        means = (
            torch.cat([volumes, volumes.square(), volumes * trends[..., part, :]], -1).mT @ values
        )
        sums.append((residuals.sum(-2), terms.mT @ terms, means))
    residuals, products, means = (torch.stack(own).sum(0) for own in zip(*sums, strict=True))
    (of_centroids, of_volumes, of_shapes), dots = products.unbind(-3), both @ both.mT
    of_shapes = of_shapes * dots.square()
    of_centroids = of_centroids * dots + _SHAPE_FROM_NOISE / guess.area()[..., None] * of_shapes
    # The volumes were rescaled to sum to 1, so their noise acts on f less its mean.
    mean, weighted, along = means.split([1, 1, d], -2)
    cross = mean.mT @ (weighted - guess.volumes.square().sum(-2, keepdim=True) / 2 * mean)
    of_volumes = of_volumes - cross - cross.mT
    covariances = torch.stack([of_centroids, of_volumes, of_shapes, along.mT @ along], -3)
    is_wave = both.ne(0).any(-1, keepdim=True)
    is_pair = (is_wave & is_wave.mT)[..., None, :, :]
    return torch.where(is_wave[..., 0], residuals, 0.0), torch.where(is_pair, covariances, 0.0)


def _components(guess: _Guess, residuals: Tensor, covariances: Tensor) -> Tensor:
    """σₓ², σᵥ², γ² and τ², (..., 4), by MacKay's fixed point for the greatest marginal likelihood.

    Each round multiplies a component by the squares that it explains, over its degrees of freedom.
    The mean of (b − c)² is one more observation, which has the shortest scale.
    """
    area = guess.area()
    rates = area.new_tensor(_SCATTER) * torch.cat([torch.ones_like(area), area, area, area], -1)
    scatter = (guess.masses * guess.misses.square()).sum(-2).mean(-1, keepdim=True)
    count = 1 / (guess.volumes.square().sum(-2) / _SCATTER_PER_GRAIN + 1 / _MOST_SCATTER)
    components, prior = area.new_tensor(_START).expand_as(rates), area.new_tensor(_PRIOR)
    flat = covariances.flatten(-2)
    for _ in range(_ROUNDS):
        whole = (components[..., None, :] @ flat).reshape(*residuals.shape, -1)
        diagonal = whole.diagonal(0, -2, -1).abs()
        whole = whole + torch.diag_embed(torch.where(diagonal == 0, 1.0, _JITTER * diagonal))
        inverse = torch.linalg.inv_ex(whole).inverse
        solved = inverse @ residuals[..., None]
        explained, freedom = (
            components * (flat @ own.flatten(-2)[..., None])[..., 0].clamp(min=0)
            for own in (solved * solved.mT, inverse)
        )
        expected = (components * rates).sum(-1, keepdim=True)
        shares = count * components * rates / expected
        explained = explained + shares * scatter / expected + prior
        components = components * explained / (freedom + shares + _LEAST_FREEDOM)
    return components


def _noise_for_fit(components: Tensor) -> Tensor:
    """The two standard deviations (..., 2) at which a fit is nearest to the true grains."""
    of_centroids, of_volumes, of_shapes, of_trend = components.split(1, -1)
    trust = 1 + _USUAL_SHAPE**2 / (of_shapes + _LEAST_SHAPE**2)
    of_centroids = trust * (of_centroids + _SHARED**2 * of_volumes)
    of_centroids = _PIVOT**2 * (of_centroids / _PIVOT**2) ** _STEEPNESS
    squares = torch.cat([of_centroids, trust * (of_volumes + _TREND**2 * of_trend)], -1)
    return (squares / (1 + squares / squares.new_tensor(_MOST_NOISE) ** 2)).sqrt()


def estimate_noise(rows: Rows, measure: Measure) -> Tensor:
    """Each row's ``centroid_noise`` and ``volume_noise``, (..., N, 2).

    Small grains get less. The guess serves them worst, and would leave many no cell at all.
    """
    spread = spread_of(measure) if isinstance(measure, Samples) else measure
    barycentre = widen(spread.barycentre, rows.points)[..., None, :]
    width, d = widen(spread.width, rows.points)[..., None, None], measure.dimension
    count = rows.mask.sum(-1).to(width.dtype)[..., None, None]
    spokes = rows.kept(centred(rows, wrapped(measure, rows.points - barycentre), 0.0, measure))
    log_total = log_size(rows, measure, spokes / width, width, count ** (-2 / d))
    radii = rows.kept(width * log_radii(rows, log_total).exp())
    spacing = width * ((log_total - count.log()) / d).exp()
    cells = local_of(diagram(barycentre + spokes, radii[..., 0] ** 2, measure, mask=rows.mask))
    misses = rows.kept(spokes + (barycentre - cells.origin[..., None, :]) - cells.centroids)
    volumes, masses = rows.volumes[..., None], cells.shares[..., None]
    guess = _Guess(spokes / spacing, radii / spacing, volumes, masses, misses / spacing)
    waves = _waves(rows, measure, width, spacing)
    components = _components(guess, *_residuals(guess, waves))
    noise = _noise_for_fit(components[..., None, :])
    size = width * count ** (-1 / d)  # a fit's own unit, which in a thin measure is the larger
    noise = noise * torch.cat([size, (size / spacing).clamp(max=_THINNEST)], -1)
    sizes = radii / rows.mean(radii**d) ** (1 / d)
    return noise * (sizes.square() + _LEAST_SIZE**2).sqrt() ** noise.new_tensor(_BY_SIZE)
