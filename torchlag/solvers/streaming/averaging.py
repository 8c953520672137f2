"""Averaged Newton steps on fresh draws, and the test of their answer.

A solve on M fixed samples leaves the N relative masses with a variance of about N / M under the
distribution, so it serves only as a start. Each further step counts the hard cells' masses m on a
fresh draw, and moves the potentials by γ H⁻¹(m − v). The first steps, the *burn-in*, also measure
H. The mean of the later iterates, which is Polyak-Ruppert averaging, is about as good as a solve on
all their draws would be, even if H is some way off.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.softmax.draws import label_draws
from ...ops.softmax.on_torch import spans
from ..problems.entropic.scales import OnSamples
from ..progress import watcher
from . import constants as C
from .start import Rough, rough_solution, variance_of


class Draws(NamedTuple):
    """Where the points come from, and how many of them to use."""

    draw: Callable[[int], Tensor]  # the next so many, in the frame
    backend: str
    total: int | None  # None is as many as the tolerance needs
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
    worth = min(float((1 / volumes).mean()), C.MOST_WEIGHT * len(volumes))
    return max(round(worth), C.FEWEST_CELLS)


def _labelled(rough: Rough, draws: Draws, x: Tensor, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """So many fresh draws and their labels, a part at a time."""
    affine, cells = rough.problem.affine(x)[0], max(x.shape[1], C.FEWEST_CELLS)
    most = min(C.IN_HAND // affine.shape[1], C.LARGEST_BATCH * C.BATCH * cells)
    for part in spans(count, most):
        points = draws.draw(part.stop - part.start).to(x.device)
        yield points, label_draws(draws.backend, points, affine)


def _batches(total: int, least: int) -> Iterator[int]:
    """They grow, so that the iterates' noise, and the bias that it causes, die away."""
    used = 0
    while used < total:
        count = min(least + int(C.GROWTH * used), C.LARGEST_BATCH * least)
        if total - used < 2 * count:
            count = total - used
        yield count
        used += count


class Walk:
    """The iterate x, and the move that led to it."""

    def __init__(self, rough: Rough, draws: Draws) -> None:
        self.rough, self.draws, self.volumes = rough, draws, rough.problem.volumes
        self.x, self.move = rough.potentials, torch.zeros_like(rough.potentials)
        self.steps = 0

    def _masses(self, count: int, measures_hessian: bool) -> Tensor:
        counts, before, after = torch.zeros_like(self.volumes.view(-1)), [], []
        for points, labels in _labelled(self.rough, self.draws, self.x, count):
            counts += labels.bincount(minlength=len(counts))
            if measures_hessian and self.move.any():
                earlier = self.rough.problem.affine(self.x - self.move)[0]
                before.append(label_draws(self.draws.backend, points, earlier))
                after.append(labels)
        if after:
            self.rough.borders.observe(torch.cat(before), torch.cat(after), self.move)
        return counts.view_as(self.volumes) / count

    def step(self, count: int, gain: float, measures_hessian: bool) -> Tensor:
        """Count the masses at x, which are returned, and move on."""
        masses = self._masses(count, measures_hessian)
        self.move = gain * self.rough.borders.solve(masses - self.volumes)
        self.x, self.steps = self.x + self.move, self.steps + 1
        return masses

    def report(self, variance: float) -> None:
        """Tell any callback."""
        if (listener := watcher()) is not None:
            listener(math.sqrt(variance) / self.draws.tolerance)


def _burn_in(walk: Walk, count: int) -> None:
    """Until the errors have been near their noise for a while.

    One empty cell hardly shows in χ², so each cell counts the draws that it has missed in a row.
    """
    calm, missed = 0, torch.zeros_like(walk.volumes)
    for _ in range(C.LONGEST_BURN_IN):
        masses = walk.step(count, C.GAIN, measures_hessian=True)
        variance = variance_of(masses, walk.volumes)
        missed = torch.where(masses > 0, 0.0, missed + count * walk.volumes)
        calm += variance * count < C.CALM * masses.shape[1]
        if missed.max() >= C.SURE_COUNT:
            calm = min(calm, C.BURN_IN // 2)
        walk.report(variance)
        if calm == C.BURN_IN:
            return


def _mean_iterate(walk: Walk, total: int, least: int) -> Tensor:
    """By draws."""
    mean, used = walk.x, 0
    for count in _batches(total, least):
        walk.step(count, C.GAIN * min(count / least, 1), measures_hessian=False)
        used += count
        mean = mean.lerp(walk.x, count / used)
        walk.report(mean.shape[1] / used)
    return mean


def _tested(rough: Rough, draws: Draws, x: Tensor, used: int, cells: int) -> Streamed:
    """On n draws, exact cells would show the variance (N − 1) / n, which is taken off."""
    volumes, count = rough.problem.volumes.view(-1), round(max(C.HELD_OUT * used, C.BATCH * cells))
    n, square = len(volumes), 0.0
    masses, moments = torch.zeros_like(volumes), torch.zeros_like(rough.problem.points[0])
    for points, labels in _labelled(rough, draws, x, count):
        wide = points.double()
        masses += labels.bincount(minlength=n).double() / count
        moments.index_add_(0, labels, wide)
        square += float(wide.square().sum()) / count
    seen, noise, allowed = variance_of(masses, volumes), (n - 1) / count, draws.tolerance**2
    deviation = math.sqrt(2 / n + float((1 / volumes).mean()) / (n * count)) * (noise + allowed)
    is_empty = (masses == 0) & (volumes * count >= C.SURE_COUNT)
    is_balanced = seen - noise <= allowed + C.DEVIATIONS * deviation and not is_empty.any()
    variance = max(seen - noise, min((n - 1) / used, seen))  # no estimate from them could do better
    mean_error = float((masses - volumes).abs().sum()) * math.sqrt(variance / seen if seen else 0)
    centroids = moments / (count * masses).clamp(min=1)[:, None]
    return Streamed(x.view(-1), masses, centroids, square, variance, mean_error, is_balanced)


def solve_on_draws(problems: OnSamples, draws: Draws) -> Streamed:
    """A single transport with no unused rows and no ties, whose samples are a first draw."""
    cells = cells_worth(problems.volumes[0])
    total = draws.total or math.ceil(C.DRAWS * cells / draws.tolerance**2)
    if not draws.total and total > C.MOST_DRAWS:
        raise ValueError(
            f"tol={draws.tolerance:g} needs about {total:.0e} draws, since a Distribution's errors "
            f"fall as the root of their number. The default is {C.TOL:g}"
        )
    walk, batch = Walk(rough_solution(problems, draws.backend), draws), C.BATCH * cells
    for attempt in range(1 if draws.total else C.ATTEMPTS):
        factor = 2**attempt
        _burn_in(walk, factor * batch)
        mean = _mean_iterate(walk, factor * total, factor * batch)
        found = _tested(walk.rough, draws, mean, factor * total, cells)
        if found.is_balanced:
            break
    return found._replace(steps=walk.steps, draws=factor * total)
