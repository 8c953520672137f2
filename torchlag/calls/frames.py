"""The way into the measure's frame, through the solve, and back to the user's units."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import widen
from ..autograd.calling import apply
from ..autograd.forward import Solved
from ..autograd.settings import Settings
from ..autograd.solve import Call, Solve
from ..measures.base import Measure, describe, periodic_axes, tensors_of, together
from ..measures.periods import periods_of, wrapped_rows
from ..measures.samples import Samples, Spread, spread_of
from .eps import auto_eps
from .noise import centred, noise_table
from .options import Options
from .rows import Rows
from .starts import WarmStart, start_tensors


class Answer(NamedTuple):
    """A solve's results in the user's units. Points and potentials refer to ``origin``.

    On a periodic box each row was solved at its point less its way, and all but transport's
    generators refer to that.
    """

    origin: Tensor  # (..., 1, d)
    generators: Tensor
    potentials: Tensor  # of the functions ⟨x − origin, y⟩ − φ, with Σ v φ = 0
    solved: Solved
    width: Tensor  # (..., 1, 1)
    settings: Settings
    ways: Tensor | None = None  # (..., N, d)
    middle: Tensor | None = None  # (..., 1, d): in a fit, the part of them that is no whole period
    eps: Tensor | None = None  # (...,): on samples, in the frame. It is differentiable

    def status(self) -> dict[str, Any]:
        """The fields that every result has."""
        solved, settings, square = self.solved, self.settings, self.width[..., 0, 0] ** 2
        eps, logits = torch.full_like(solved.blur, settings.eps or 0.0), None
        if settings.is_sampled and settings.eps is None:
            eps = solved.blur * square
        if self.eps is not None and settings.solver == "newton":
            # At eps=0 the answer is ahead of the last soft cells, and has their derivative.
            blur = (solved.blur + (self.eps - self.eps.detach()))[..., None, None]
            last = (solved.affine + (solved.answer - solved.answer.detach())) / blur
            logits = torch.cat([last[..., :-1] / self.width, last[..., -1:]], -1)
        return {
            "groups": solved.groups,
            "gap": solved.gap * square,
            "iterations": solved.steps,
            "converged": solved.converged,
            "eps": eps,
            "_logits": logits,
        }

    def start(self) -> WarmStart:
        """Where a later solve can go on from."""
        solved = self.solved
        affine = _moved(solved.start_affine, self.middle, 1 / self.width, self.settings.dilation)
        point = affine, solved.start_mu, solved.start_blur, solved.start_pairs
        return WarmStart(*point, solved.start_on_path)


def _moved(affine: Tensor, way: Tensor | None, scale: Tensor, slope: float) -> Tensor:
    """A periodic fit's functions, with all their cells moved by scale × way."""
    if way is None:
        return affine
    step, generators = way * scale, affine[..., :-1]
    rises = (step * (generators + slope / 2 * step)).sum(-1, keepdim=True)
    return torch.cat([generators + slope * step, affine[..., -1:] + rises], -1)


def _circular_mean(measure: Measure, rows: Rows, spokes: Tensor) -> Tensor:
    """A point that moves with the rows along the periodic axes, and is 0 along the others.

    A fit's barrier depends a little on its path, and that on where the seams cut its rows apart.
    With the box centred here, they are cut alike wherever they lie.
    """
    periods = periods_of(measure, spokes)
    angles = 2 * math.pi * spokes / torch.where(periods > 0, periods, 1.0)
    turn = torch.atan2(rows.mean(angles.sin()), rows.mean(angles.cos()))
    return (turn * periods / (2 * math.pi)).detach()


def _nearest_to_zero(rows: Rows) -> Tensor:
    """The point of the rows' bounding box that is nearest to 0, (..., 1, d).

    To subtract it costs no row its digits, as the mean would if one row were far out.
    """
    points, used = rows.points.detach(), rows.mask[..., None]
    lower = torch.where(used, points, math.inf).amin(-2, keepdim=True)
    upper = torch.where(used, points, -math.inf).amax(-2, keepdim=True)
    return lower.clamp(min=0) + upper.clamp(max=0)


def _regularisers(settings: Settings, samples: Samples, spread: Spread, rows: Rows) -> Tensor:
    """Those of ``Solve``, (..., 2). The frame is a constant, and μ goes with the width squared."""
    width = widen(spread.width, rows.points).expand(rows.mask.shape[:-1])
    if settings.eps is None:
        eps = auto_eps(samples, spread, rows, settings.optimises_generators) * (
            settings.dilation or 1.0
        )
    else:
        eps = torch.full_like(width, settings.eps)
    return torch.stack([eps, width * width], -1) / width.detach()[..., None] ** 2


def run(options: Options, measure: Measure, rows: Rows, start: Any) -> Answer:
    """Solve the task that the options name, in the measure's frame."""
    settings, regularisers = options.settings(rows.given.dtype), None
    if isinstance(measure, Samples):
        spread = spread_of(measure, with_covariance=settings.eps is None)
        tensors, barycentre = tensors_of(measure), spread.barycentre
        frame = torch.cat([barycentre, spread.width[..., None]], -1).detach()
        regularisers = _regularisers(settings, measure, spread, rows)
        tensors += (regularisers,)
    else:
        (_, tensors, frame), barycentre = describe(measure), measure.barycentre
    origin, width = widen(frame, rows.points)[..., None, :].split([measure.dimension, 1], -1)
    offsets, noise, ways, middle = rows.points - origin, None, None, None
    if wraps := periodic_axes(measure):
        if settings.optimises_generators:
            middle = _circular_mean(measure, rows, offsets)
            offsets = offsets - middle
        offsets, laps = wrapped_rows(measure, offsets)
        ways = laps * periods_of(measure, laps) + (0.0 if middle is None else middle)
    if not settings.optimises_generators:
        spokes = rows.points - _nearest_to_zero(rows)
        offsets = torch.where(periods_of(measure, spokes) > 0, offsets, spokes) if wraps else spokes
    elif settings.dilation:
        barycentre = widen(barycentre, rows.points)[..., None, :] - origin
        spokes = centred(rows, offsets, barycentre, measure)
        if rows.noise is not None:
            area = 1.0 if regularisers is None else regularisers[..., 1, None, None]
            noise = noise_table(rows, measure, barycentre, spokes, width, area, settings.dilation)
        offsets = barycentre + (1 + settings.dilation) * spokes
    warm = start_tensors(start, rows, settings.solver, width)
    if warm[0] is not None:
        warm = _moved(warm[0], middle, -1 / width, settings.dilation), *warm[1:]
    call = Call(rows.kept(offsets / width), rows.volumes, noise, rows.mask, *warm, frame)
    # A rank that took no gradient would leave the others waiting for its part.
    wanted = any(x is not None and x.requires_grad for x in (*call[:3], *tensors))
    with together(measure, f"{wanted and torch.is_grad_enabled()} {start is None}"):
        solved = Solved(*apply(Solve, settings.encode(), *call, *tensors))
    generators = solved.answer[..., :-1] * width if settings.optimises_generators else rows.points
    potentials = solved.answer[..., -1:] * width**2
    potentials = rows.kept(potentials - rows.mean(potentials))[..., 0]
    eps = None if regularisers is None else regularisers[..., 0]
    return Answer(origin, generators, potentials, solved, width, settings, ways, middle, eps)


def absolute_potentials(
    generators: Tensor, potentials: Tensor, origin: Tensor, volumes: Tensor, used: Tensor
) -> Tensor:
    """The paper's φ, with Σ v φ = 0, from potentials that refer to an origin."""
    mean = (volumes[..., None] * generators).sum(-2, keepdim=True)
    potentials = potentials - (volumes * potentials).sum(-1, keepdim=True)
    return torch.where(used, potentials + ((generators - mean) * origin).sum(-1), 0.0)
