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
from ..measures.samples import check_values
from ..ops.runtime.jit import Array
from ..solvers.constants import VOLUME_WARNING
from ..solvers.dispatch import AnyProblems, solve_newton
from ..solvers.interface import Found, Start, Status
from ..solvers.paper.frank_wolfe import frank_wolfe
from ..solvers.paper.oracle import solve_with
from ..solvers.paper.subgradient import subgradient
from ..solvers.problems.noise import NoiseTerm, as_tensor
from .batch import Batch, batch_of
from .settings import Settings

SOLVERS: dict[str, Callable[[AnyProblems], Found]] = {
    "newton": solve_newton,
    "frank_wolfe": functools.partial(solve_with, frank_wolfe),
    "subgradient": functools.partial(solve_with, subgradient),
}
_STATUSES = {
    Status.MAX_ITER: "used all its {} steps",
    Status.STALLED: "stalled after {} steps, when no part of a step lowered the dual",
    Status.JAMMED: "jammed after {} steps, when two generators met that are not tied",
    Status.IMPRECISE: "ran out of digits after {} steps, since a point is too far out for float64",
}


class SolveOutputs(NamedTuple):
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
    start_smoothing: Tensor
    start_pairs: Tensor
    start_on_path: Tensor
    affine: Tensor  # with the rest, the ``LinearizationPoint`` of a derivative
    owners: Tensor
    anchors: Tensor
    pairs: Tensor
    mu: Tensor
    smoothing: Tensor


def _refuse_capture(points: Tensor) -> None:
    if points.is_cuda and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "a solve takes its decisions on the host, so a CUDA graph can't capture it. "
            'torch.compile(mode="reduce-overhead") leaves it out by itself'
        )


def check(points: Tensor, volumes: Tensor, mask: Tensor, name: str) -> Tensor:
    """Refuse rows that no solve could take. Returns the mask, so that compilers keep the call."""
    _refuse_capture(points)
    used = mask.any(-1)
    # A logarithm is finite just where its argument is finite and positive. So one read serves.
    if not math.isfinite(points.sum() + volumes.log().sum() + used.log().sum()):
        finite = torch.isfinite(points).all(-1)
        refuse_rows(mask & ~finite, f"{name} must be finite, but has NaN or infinity")
        refuse_rows(
            mask & ~torch.isfinite(volumes), "volumes must be finite, but has NaN or infinity"
        )
        refuse_rows(mask & (volumes <= 0), "volumes must be positive, but is zero or negative")
        if not used.all():
            item = str((~used).nonzero()[0].tolist())[1:-1]
            where = f" in batch item {item}" if used.ndim else ""
            raise ValueError(f"mask must keep at least one row, but keeps none{where}")
    return mask.clone(memory_format=torch.contiguous_format)


def check_points(points: Tensor, name: str) -> Tensor:
    """The same for a call with no volumes and no mask. Returns a mask that keeps every row."""
    _refuse_capture(points)
    if not math.isfinite(points.sum()):
        refuse_rows(~points.isfinite().all(-1), f"{name} must be finite, but has NaN or infinity")
    return points.new_ones(points.shape[:-1], dtype=torch.bool)


def check_noise(noise: Tensor, mask: Tensor, name: str) -> Tensor:
    """The same for standard deviations."""
    refuse_rows(mask & ~noise.isfinite(), f"{name} must be finite, but has NaN or infinity")
    refuse_rows(mask & (noise < 0), f"{name} must not be negative, but is")
    return mask.clone(memory_format=torch.contiguous_format)


def check_samples(points: Tensor, weights: Tensor) -> Tensor:
    """The same for a measure's samples. Returns a zero, for the caller to add to its result."""
    check_values(points, weights, "the samples' ")
    return weights.new_zeros(())


def check_range(batch: Batch, points: Tensor, volumes: Tensor, mask: Tensor) -> None:
    """Refuse rows that float64 can't hold in the measure's frame."""
    if not points.numel():
        return
    problems = batch.problems
    is_lost = (problems.volumes == 0) & batch.rows(mask)
    is_sound = (abs(problems.points).max() < 1e100) & ~is_lost.any()  # one read of a device
    if not is_sound:
        refuse_rows(~(points.abs() < 1e100).all(-1), "points are too far out for float64")
        refuse_rows(mask & (volumes == 0), "volumes are too small beside the others for float64")


def fail(settings: Settings, message: str, ending: str, otherwise: str) -> None:
    """Raise or warn, as ``on_failure`` says. ``otherwise`` is what a warning would return."""
    if settings.on_failure == "raise":
        raise unconverged(f'{message}; on_failure="warn" returns {otherwise}', ending)
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def report(batch: Batch, found: Any, remedies: list[str], needs_extent: bool = False) -> Array:
    """Which items converged. If some did not, raise or warn, and say how the first one ended.

    ``found`` is a ``Found``, or is like one. A measure with no mass fails, and so may a point.
    """
    settings, measure = batch.settings, batch.problems.measure
    converged: Array = found.statuses == Status.CONVERGED.value
    is_empty = np.zeros(len(converged), bool)
    if settings.is_sampled:
        lacks = measure.is_point if needs_extent else measure.is_empty
        is_empty = lacks[measure.measures_of(len(converged))]
    elif converged.all():
        return converged
    if is_empty.any():
        lack = "no mass, or all of it on one point" if needs_extent else "no mass"
        message = f"the solve failed{batch.name(np.flatnonzero(is_empty))}: the measure has {lack}"
        fail(settings, message, f"found that the measure has {lack}", "any other items")
    if len(failed := np.flatnonzero(~converged & ~is_empty)):
        reason = Status(found.statuses[failed[0]])
        ending = _STATUSES[reason].format(found.steps[failed[0]])
        if math.isfinite(error := found.errors[failed[0]]):
            ending += f", with an error of about {error * settings.tol:.1e}"
        advice = ["a larger max_iter"] if reason == Status.MAX_ITER else []
        advice.append("a looser tol")
        advice += ["moving the furthest points nearer"] if reason == Status.IMPRECISE else remedies
        message = (
            f"the solve did not reach tol={settings.tol:g}{batch.name(failed)}: it {ending}. "
            f"Try {' or '.join(advice)}"
        )
        fail(settings, message, ending, "the last iterate")
    return np.asarray(converged & ~is_empty)


def _remedies(settings: Settings) -> list[str]:
    found = []
    if settings.solver != "newton":
        found.append('solver="newton"')
    elif settings.is_sampled:
        found.append("a larger eps")
    if settings.dilation:
        found.append("a larger separation")
    return found


def _check_volumes(batch: Batch, found: Found) -> None:
    """Warn if a tessellation ended at the floor of float64 with a volume that is plainly off."""
    settings, volumes = batch.settings, batch.problems.volumes
    if settings.solver != "newton" or (settings.optimises_generators and not settings.dilation):
        return
    if (noise := batch.problems.noise) is not None:
        volumes = NoiseTerm.at(noise, batch.problems.points, volumes, found.answer).aims()
    volumes, masses = as_tensor(volumes), -as_tensor(found.moments)[..., -1]
    misses = ((masses - volumes).abs() / volumes.clamp(min=1e-300)).amax(1)
    errors = batch.shards.read(misses)[0]
    is_off = errors > max(VOLUME_WARNING[0] * settings.tol, VOLUME_WARNING[1])
    if len(items := np.flatnonzero(is_off & (found.statuses == Status.CONVERGED.value))):
        advice = "a larger separation or " if settings.dilation else ""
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
    eps: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """Solve every item. The start is given whole or not at all. ``eps`` is each item's.

    Exported programs name these arguments. ``start_blur`` is the start's smoothing.
    """
    with batch_of(points, volumes, noise, frame, measure, settings) as batch:
        problems = batch.problems
        check_range(batch, points, volumes, mask)
        if noise is not None:
            refuse_rows(~(noise.abs() < 1e100).all(-1), "the noise is too large for float64")
        if batch.settings.is_sampled:
            problems = replace(problems, eps=batch.eps(eps, frame))
        start = start_affine, start_mu, start_blur, start_pairs, start_on_path
        if given := [batch.rows(tensor, "start") for tensor in start if tensor is not None]:
            problems = replace(problems, starts=Start(*given))
        found = SOLVERS[batch.settings.solver](problems)
        converged = report(batch, found, _remedies(batch.settings))
        _check_volumes(batch, found)
    arrays = (
        *(found.answer, found.moments, found.points, found.groups),
        *(found.gaps, found.steps, converged, found.history),
        *found.restarts,
        *found.at,
    )
    return tuple(map(batch.tensor, arrays))
