"""The way into the measure's frame, through the solve, and back to the user's units."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import widen
from ..autograd.calling import apply
from ..autograd.forward import SolveOutputs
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

    rows: Rows
    origin: Tensor  # (..., 1, d)
    solved: SolveOutputs
    width: Tensor  # (..., 1, 1)
    settings: Settings
    ways: Tensor | None = None  # (..., N, d)
    middle: Tensor | None = None  # (..., 1, d): in a fit, the part of them that is no whole period
    eps: Tensor | None = None  # (...,): on samples, in the frame. It is differentiable

    def generators(self) -> Tensor:
        """(..., N, d)."""
        if self.settings.optimises_generators:
            return self.solved.answer[..., :-1] * self.width
        return self.rows.points

    def potentials(self) -> Tensor:
        """Those of the functions ⟨x − origin, y⟩ − φ, with Σ v φ = 0."""
        potentials = self.solved.answer[..., -1:] * self.width**2
        return self.rows.kept(potentials - self.rows.mean(potentials))[..., 0]

    def status(self) -> dict[str, Any]:
        """The fields that every result has."""
        solved, settings, square = self.solved, self.settings, self.width[..., 0, 0] ** 2
        if settings.is_sampled and settings.eps is None:
            eps = solved.smoothing * square
        else:
            eps = torch.full_like(solved.smoothing, settings.eps or 0.0)
        logits = None
        if self.eps is not None and settings.solver == "newton":
            # At eps=0 the answer is ahead of the last soft cells, and has their derivative.
            last_eps = (solved.smoothing + (self.eps - self.eps.detach()))[..., None, None]
            last = (solved.affine + (solved.answer - solved.answer.detach())) / last_eps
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
        solved, affine = self.solved, self.solved.start_affine
        if self.middle is not None:
            affine = _moved(affine, self.middle * (1 / self.width), self.settings.dilation)
        point = affine, solved.start_mu, solved.start_smoothing, solved.start_pairs
        return WarmStart(*point, solved.start_on_path)


def _moved(affine: Tensor, step: Tensor, slope: float) -> Tensor:
    """A periodic fit's functions, with all their cells moved by a step."""
    generators = affine[..., :-1]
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


def nearest_to_zero(rows: Rows) -> Tensor:
    """The point of the rows' bounding box that is nearest to 0, (..., 1, d).

    To subtract it costs no row its digits, as the mean would if one row were far out.
    """
    lower = upper = points = rows.points.detach()
    if rows.has_mask:
        used = rows.mask[..., None]
        lower, upper = torch.where(used, points, math.inf), torch.where(used, points, -math.inf)
    lower, upper = lower.amin(-2, keepdim=True), upper.amax(-2, keepdim=True)
    return lower.clamp(min=0) + upper.clamp(max=0)


def _regularisers(settings: Settings, samples: Samples, spread: Spread, rows: Rows) -> Tensor:
    """Those of ``Solve``, (..., 2). The frame is a constant, and μ goes with the width squared."""
    width = widen(spread.width, rows.points).expand(rows.mask.shape[:-1])
    if settings.eps is None:
        eps = auto_eps(samples, spread, rows, settings.optimises_generators)
        if settings.dilation:
            eps = eps * settings.dilation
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
    place = widen(frame, rows.points).unsqueeze(-2)
    origin, width = place.split_with_sizes([measure.dimension, 1], -1)
    offsets, noise, ways, middle = rows.points - origin, None, None, None
    if wraps := periodic_axes(measure):
        if settings.optimises_generators:
            middle = _circular_mean(measure, rows, offsets)
            offsets = offsets - middle
        offsets, laps = wrapped_rows(measure, offsets)
        ways = laps * periods_of(measure, laps) + (0.0 if middle is None else middle)
    if not settings.optimises_generators:
        spokes = rows.points - nearest_to_zero(rows)
        offsets = torch.where(periods_of(measure, spokes) > 0, offsets, spokes) if wraps else spokes
    elif settings.dilation:
        barycentre = widen(barycentre, rows.points)[..., None, :] - origin
        spokes = centred(rows, offsets, barycentre, measure)
        if rows.noise is not None:
            area = 1.0 if regularisers is None else regularisers[..., 1, None, None]
            noise = noise_table(rows, measure, barycentre, spokes, width, area, settings.dilation)
        offsets = barycentre + (1 + settings.dilation) * spokes
    warm = start_tensors(start, rows, settings.solver, width)
    if warm[0] is not None and middle is not None:
        warm = _moved(warm[0], middle * (-1 / width), settings.dilation), *warm[1:]
    call = Call(rows.kept(offsets / width), rows.volumes, noise, rows.mask, *warm, frame)
    subject = ""
    if settings.group:  # a rank that took no gradient would leave the others waiting for its part
        wanted = any(x is not None and x.requires_grad for x in (*call[:3], *tensors))
        subject = f"{wanted and torch.is_grad_enabled()} {start is None}"
    with together(measure, subject):
        solved = SolveOutputs(*apply(Solve, settings.encode(), *call, *tensors))
    eps = None if regularisers is None else regularisers[..., 0]
    return Answer(rows, origin, solved, width, settings, ways, middle, eps)


def absolute_potentials(
    generators: Tensor, potentials: Tensor, origin: Tensor, volumes: Tensor, used: Tensor
) -> Tensor:
    """The paper's φ, with Σ v φ = 0, from potentials that refer to an origin."""
    mean = (volumes[..., None] * generators).sum(-2, keepdim=True)
    potentials = potentials - (volumes * potentials).sum(-1, keepdim=True)
    return torch.where(used, potentials + ((generators - mean) * origin).sum(-1), 0.0)
