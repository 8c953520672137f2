"""The bodies of the operators that check a batch and solve it."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arguments import refuse_rows
from ..errors import ConvergenceWarning, unconverged
from ..solvers.constants import PLAINLY_OFF
from ..solvers.either import AnyProblems, solve_newton
from ..solvers.noise.tensors import Term
from ..solvers.paper.frank_wolfe import frank_wolfe
from ..solvers.paper.oracle import solve_with
from ..solvers.paper.subgradient import subgradient
from ..solvers.problem import Ending, Found, Start
from .batch import Batch, batch_of
from .settings import Settings

SOLVERS: dict[str, Callable[[AnyProblems], Found]] = {
    "newton": solve_newton,
    "frank_wolfe": functools.partial(solve_with, frank_wolfe),
    "subgradient": functools.partial(solve_with, subgradient),
}
_ENDINGS = {
    Ending.SPENT: "used all its {} steps",
    Ending.STALLED: "stalled after {} steps, when no part of a step lowered the dual",
    Ending.JAMMED: "jammed after {} steps, when two generators met that are not tied",
    Ending.IMPRECISE: "ran out of digits after {} steps, since a point is too far out for float64",
}


class Solved(NamedTuple):
    """What the solve returns. The first two are differentiable."""

    answer: Tensor  # (..., N, d + 1): Y and φ
    moments: Tensor  # (..., N, d + 1)
    points: Tensor  # (..., N, d): P
    groups: Tensor  # (..., N)
    gap: Tensor  # (...,)
    steps: Tensor
    converged: Tensor
    history: Tensor  # (..., steps, 3)
    start_affine: Tensor  # a later solve's ``Start``
    start_mu: Tensor
    start_blur: Tensor
    start_pairs: Tensor
    start_on_path: Tensor
    affine: Tensor  # with the rest, the ``At`` of a derivative
    owners: Tensor
    anchors: Tensor
    pairs: Tensor
    mu: Tensor
    blur: Tensor


def check(points: Tensor, volumes: Tensor, mask: Tensor, name: str) -> Tensor:
    """Refuse rows that no solve could take. Returns the mask, so that compilers keep the call."""
    if points.is_cuda and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "a solve takes its decisions on the host, so a CUDA graph can't capture it. "
            'torch.compile(mode="reduce-overhead") leaves it out by itself'
        )
    smallest = float(volumes.min()) if volumes.numel() else 1.0
    if not (math.isfinite(float(points.sum()) + float(volumes.sum())) and smallest > 0):
        finite = torch.isfinite(points).all(-1)
        refuse_rows(mask & ~finite, f"{name} must be finite, but has NaN or infinity")
        refuse_rows(
            mask & ~torch.isfinite(volumes), "volumes must be finite, but has NaN or infinity"
        )
        refuse_rows(mask & (volumes <= 0), "volumes must be positive, but is zero or negative")
    if not (used := mask.any(-1)).all():
        where = f" in batch item {str((~used).nonzero()[0].tolist())[1:-1]}" if used.ndim else ""
        raise ValueError(f"mask must keep at least one row, but keeps none{where}")
    return mask.clone(memory_format=torch.contiguous_format)


def check_noise(noise: Tensor, mask: Tensor, name: str) -> Tensor:
    """The same for standard deviations."""
    refuse_rows(mask & ~noise.isfinite(), f"{name} must be finite, but has NaN or infinity")
    refuse_rows(mask & (noise < 0), f"{name} must not be negative, but is")
    return mask.clone(memory_format=torch.contiguous_format)


def check_range(batch: Batch, points: Tensor, volumes: Tensor, mask: Tensor) -> None:
    """Refuse rows that float64 can't hold in the measure's frame."""
    too_small = (batch.problems.volumes > 0).sum() < batch.rows(mask).sum()
    if points.numel() and (too_small | ~(abs(batch.problems.points).max() < 1e100)):
        refuse_rows(~(points.abs() < 1e100).all(-1), "points are too far out for float64")
        refuse_rows(mask & (volumes == 0), "volumes are too small beside the others for float64")


def _check_width(batch: Batch) -> None:
    """The frame's unit is the width that the samples had at first, and ``"auto"`` relies on it."""
    if batch.settings.eps is None and batch.settings.is_sampled and len(batch.widths):
        measure = batch.problems.measure
        width = measure.spread * math.sqrt(12 / measure.dimension)
        if len(stale := np.flatnonzero((width < 0.5) | (width > 2))):
            warnings.warn(  # without the present width, so that Python shows it only once
                f'eps="auto" uses the width {batch.widths[stale[0]]:.3g}, but the samples have '
                "moved, and that is off by more than a factor of two. Give eps a number, or renew "
                "it with "
                "samples.width = torchlag.Samples(samples.points, samples.weights).width",
                stacklevel=2,
            )


def report(batch: Batch, found: Any, failed: np.ndarray, remedies: list[str]) -> None:
    """Say how the first item that failed ended. ``found`` is a ``Found``, or is like one."""
    settings, reason = batch.settings, Ending(found.endings[failed[0]])
    ending = _ENDINGS[reason].format(found.steps[failed[0]])
    if math.isfinite(error := found.errors[failed[0]]):
        ending += f", with an error of about {error * settings.tol:.1e}"
    advice = ["a larger max_iter"] * (reason == Ending.SPENT) + ["a looser tol", *remedies]
    message = (
        f"the solve did not reach tol={settings.tol:g}{batch.name(failed)}: it {ending}. "
        f"Try {' or '.join(advice)}"
    )
    if settings.on_failure == "raise":
        raise unconverged(f'{message}; on_failure="warn" returns the last iterate', ending)
    warnings.warn(message, ConvergenceWarning, stacklevel=2)


def _remedies(settings: Settings) -> list[str]:
    found = ['solver="newton"'] if settings.solver != "newton" else []
    found += ["a larger eps"] if settings.is_sampled and settings.solver == "newton" else []
    return found + ["a larger separation"] * bool(settings.dilation)


def _check_volumes(batch: Batch, found: Found) -> None:
    """Warn if a tessellation ended at the floor of float64 with a volume that is plainly off."""
    settings, volumes = batch.settings, batch.problems.volumes
    if (
        settings.is_sampled
        or settings.solver != "newton"
        or (settings.moves and not settings.dilation)
    ):
        return
    if (noise := batch.problems.noise) is not None:
        volumes = Term.at(noise, batch.problems.points, volumes, found.answer).aims().numpy()
    misses = np.abs(found.moments[..., -1] + volumes) / np.maximum(volumes, 1e-300)
    errors = misses.max(1, initial=0) * (found.endings == Ending.CONVERGED)
    if len(items := np.flatnonzero(errors > max(PLAINLY_OFF[0] * settings.tol, PLAINLY_OFF[1]))):
        advice = "a larger separation or " * bool(settings.dilation)
        message = (
            f"the solve did not reach tol={settings.tol:g}{batch.name(items)}: a volume is off by "
            f"{errors[items[0]]:.1e} of itself, which is as near as float64 can put it. "
            f"Try {advice}a tol of that size"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)


def solve(
    points: Tensor,
    volumes: Tensor,
    noise: Tensor | None,
    mask: Tensor,
    start_affine: Tensor | None,
    start_mu: Tensor | None,
    start_blur: Tensor | None,
    start_pairs: Tensor | None,
    start_on_path: Tensor | None,
    frame: Tensor,
    settings: str,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:
    """Solve every item. The start is given whole or not at all."""
    with batch_of(points, volumes, noise, frame, measure, settings) as batch:
        problems = batch.problems
        check_range(batch, points, volumes, mask)
        if noise is not None:
            refuse_rows(~(noise.abs() < 1e100).all(-1), "the noise is too large for float64")
        _check_width(batch)
        start = start_affine, start_mu, start_blur, start_pairs, start_on_path
        if given := [batch.rows(tensor, "start") for tensor in start if tensor is not None]:
            problems = replace(problems, starts=Start(*given))
        found = SOLVERS[batch.settings.solver](problems)
        if not (converged := found.endings == Ending.CONVERGED).all():
            report(batch, found, np.flatnonzero(~converged), _remedies(batch.settings))
        _check_volumes(batch, found)
    arrays = (
        *(found.answer, found.moments, found.points, found.groups),
        *(found.gaps, found.steps, converged, found.history),
        *found.restarts,
        *found.at,
    )
    return tuple(Solved(*map(batch.tensor, arrays)))
