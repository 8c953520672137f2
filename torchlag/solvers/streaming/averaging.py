"""Averaged Newton steps on fresh draws, and the test of their answer.

A solve on M fixed samples leaves the N relative masses with a variance of about N / M under the
distribution. So such a solve gives only a start and a Hessian H. Each further step counts the hard
cells' masses m on a fresh draw, and moves the potentials by γ H⁻¹(m − v). As Polyak and Ruppert
showed, the mean of the iterates is about as good as a solve on all the draws, even with a poor H.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.softmax.draws import label_draws
from ...ops.softmax.on_torch import spans
from ..linear import STEP_TOLERANCE
from ..problems.entropic.scales import OnSamples
from ..progress import watcher
from . import constants as C
from .start import Rough, rough_solution


class Draws(NamedTuple):
    """Where the points come from, and how many of them to use."""

    draw: Callable[[int], Tensor]  # the next so many, in the frame
    backend: str
    count: int | None  # None is as many as the tolerance needs
    tolerance: float  # of the relative masses, as their RMS by volume


class Streamed(NamedTuple):
    """A single item's potentials (N,), and what the held-out draws show of its cells."""

    potentials: Tensor
    masses: Tensor
    centroids: Tensor  # (N, d)
    mean_square: float  # of the draws
    variance: float  # of the relative masses by volume, without the draws' own noise
    mean_error: float  # Σ |m − v|, likewise
    is_balanced: bool
    steps: int = 0
    draws: int = 0


def cells_worth(volumes: Tensor) -> int:
    """The number of equal cells that need as many draws as those with these volumes (N,) do."""
    return round(
        max(min(float((1 / volumes).mean()), C.MOST_WEIGHT * len(volumes)), C.FEWEST_CELLS)
    )


def _labelled(rough: Rough, draws: Draws, x: Tensor, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    affine = rough.problem.affine(x)[0]
    for part in spans(count, C.IN_HAND // affine.shape[1]):
        points = draws.draw(part.stop - part.start).to(x.device)
        yield points, label_draws(draws.backend, points, affine)


def _batches(total: int, cells: int) -> Iterator[int]:
    """They grow, so that the iterates' noise, and the bias that it causes, die away."""
    used, least = 0, max(min(C.BATCH * cells, total // (2 * C.BURN_IN)), 1)
    while used < total:
        count = max(least, min(int(C.GROWTH * used), C.LARGEST_BATCH * cells))
        yield (count := total - used if total - used < 2 * count else count)
        used += count


def _variance(masses: Tensor, volumes: Tensor) -> float:
    """Pearson's χ², over the count."""
    return float(((masses - volumes).square() / volumes).sum())


def _averaged(rough: Rough, draws: Draws, x: Tensor, total: int, cells: int) -> tuple[Tensor, int]:
    """The mean iterate by draws, and the number of steps."""
    volumes, listener = rough.problem.volumes, watcher()
    n, mean, averaged = volumes.shape[1], x, 0
    for step, count in enumerate(_batches(total, cells)):
        counts = sum(own.bincount(minlength=n) for _, own in _labelled(rough, draws, x, count))
        errors = counts.view_as(volumes).double() / count - volumes
        newton = rough.twins(rough.hessian.precondition(errors, STEP_TOLERANCE))
        x = x.add(newton, alpha=C.GAIN * min(count / (C.BATCH * cells), 1))
        if step >= C.BURN_IN:
            averaged += count
            mean = mean.lerp(x, count / averaged)
        if listener is not None:
            listener(math.sqrt(n / max(averaged, count)) / draws.tolerance)
    return mean, step + 1


def _tested(rough: Rough, draws: Draws, x: Tensor, used: int, cells: int) -> Streamed:
    """On n draws, exact cells would show the variance (N − 1) / n, which is taken off."""
    volumes, count = rough.problem.volumes.view(-1), round(max(C.HELD_OUT * used, C.BATCH * cells))
    n, square = len(volumes), 0.0
    masses, moments = torch.zeros_like(volumes), torch.zeros_like(rough.problem.points[0])
    for points, labels in _labelled(rough, draws, x, count):
        wide = points.double()
        masses += labels.bincount(minlength=n).double() / count
        moments.index_add_(0, labels, wide, alpha=1 / count)
        square += float(wide.square().sum()) / count
    seen, noise, allowed = _variance(masses, volumes), (n - 1) / count, draws.tolerance**2
    deviation = math.sqrt(2 / n + float((1 / volumes).mean()) / (n * count)) * (noise + allowed)
    is_empty = (masses == 0) & (volumes * count >= C.SURE_COUNT)
    is_balanced = seen - noise <= allowed + C.DEVIATIONS * deviation and not is_empty.any()
    variance = max(seen - noise, min((n - 1) / used, seen))  # no estimate from them could do better
    mean_error = float((masses - volumes).abs().sum()) * math.sqrt(variance / seen if seen else 0)
    centroids = moments / masses.clamp(min=1 / count)[:, None]
    return Streamed(x.view(-1), masses, centroids, square, variance, mean_error, is_balanced)


def solve_on_draws(problems: OnSamples, draws: Draws) -> Streamed:
    """A single transport with no unused rows and no ties, whose samples are a first draw."""
    rough, cells = rough_solution(problems), cells_worth(problems.volumes[0])
    x, steps, spent = rough.potentials, 0, 0
    total = draws.count or math.ceil(C.DRAWS * cells / draws.tolerance**2)
    for attempt in range(1 if draws.count else C.ATTEMPTS):
        x, more = _averaged(rough, draws, x, total << attempt, cells << attempt)
        steps, spent = steps + more, spent + (total << attempt)
        found = _tested(rough, draws, x, total << attempt, cells)
        if found.is_balanced:
            break
    return found._replace(steps=steps, draws=spent)
