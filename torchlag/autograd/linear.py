"""The bodies of the operators that differentiate a solve, in reverse and in forward mode."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ConvergenceError
from ..ops.runtime.jit import Array
from ..solvers import constants as K
from ..solvers import dispatch as either
from ..solvers.interface import LinearizationPoint, Status, Wanted
from .batch import Batch, batch_of


def _spoilt(tensors: Sequence[Tensor], axes: int) -> Tensor | None:
    """The items with NaN or infinity, if there are any."""
    if math.isfinite(float(sum(tensor.sum() for tensor in tensors))):
        return None
    return torch.stack([~x.isfinite().flatten(axes).all(-1) for x in tensors]).any(0)


def _filled(tensor: Tensor, where: Tensor, value: float) -> Tensor:
    """``where`` has the leading dimensions."""
    return tensor.masked_fill(where.reshape(where.shape + (1,) * (tensor.ndim - where.ndim)), value)


def _at(batch: Batch, point: Sequence[Tensor]) -> LinearizationPoint[Any]:
    if batch.settings.solver == "newton":
        return LinearizationPoint(*map(batch.rows, point))
    problems = batch.problems  # the paper's solvers stop too early to show the ties
    tolerance = min(problems.tolerance, K.DOUBTFUL_TOL)
    finished = either.solve_newton(replace(problems, tolerance=tolerance, max_steps=K.NEWTON_STEPS))
    if (finished.statuses != Status.CONVERGED.value).any():
        raise ConvergenceError("Newton's method could not finish the solve for its derivative")
    return LinearizationPoint(*(batch.rows(batch.tensor(x)) for x in finished.at))


def apply_checked(
    solve: Callable[[list[Any]], tuple[list[Any], Array]],
    batch: Batch,
    volumes: Tensor,
    given: Sequence[Tensor],
    remedy: str,
) -> list[Tensor]:
    """An item that is given NaN or infinity gets NaN, as a gradient scaler expects.

    The first two tensors, both given and found, have the rows. Any others have the samples, the
    regularisers or the noise.
    """
    axes, unused = len(batch.shape), volumes == 0
    given = [_filled(x, unused, 0) if k < 2 else x for k, x in enumerate(given)]
    if (spoilt := _spoilt(given, axes)) is not None:
        given = [_filled(x, spoilt, 0) for x in given]
    name = "the loss, or the change in the rows,"
    rows = [batch.rows(x, name if k < 2 else "") for k, x in enumerate(given)]
    arrays, residuals = solve(rows)
    found, failed = list(map(batch.tensor, arrays)), ~(residuals < K.DERIVATIVE_RESIDUAL)
    if (broken := _spoilt(found, axes)) is not None:
        failed |= broken.flatten().cpu().numpy()
    if len(items := np.flatnonzero(failed)):
        raise ConvergenceError(
            f"the linear solve for a derivative{batch.name(items)} stopped at a residual of "
            f"{residuals[items[0]]:.1e}: try {remedy}, or a looser tol"
        )
    if spoilt is None:
        return found
    places = [spoilt[..., None] & ~unused] * 2 + [spoilt] * 4
    return [_filled(x, where, math.nan) for x, where in zip(found, places, strict=False)]


def _apply(
    mode: Callable[..., tuple[list[Any], Array]],
    batch: Batch,
    volumes: Tensor,
    point: Sequence[Tensor],
    given: Sequence[Tensor],
) -> list[Tensor]:
    solve = partial(mode, batch.problems, _at(batch, point))
    return apply_checked(solve, batch, volumes, given, "a larger eps or separation")


def vjp(
    points: Tensor,
    volumes: Tensor,
    noise: Tensor | None,
    affine: Tensor,
    owners: Tensor,
    anchors: Tensor,
    pairs: Tensor,
    mu: Tensor,
    blur: Tensor,
    on_answer: Tensor,
    on_moments: Tensor,
    frame: Tensor,
    settings: str,
    wants_samples: bool,
    wants_regularisers: bool,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:
    """Each item's gradients in its points, its volumes and the samples' two tensors.

    Those in its (log ε, log μ) and in its noise follow.
    """
    with batch_of(points, volumes, noise, frame, measure, settings) as batch:
        mode = partial(either.vjp, wants=Wanted(wants_samples, wants_regularisers))
        point = affine, owners, anchors, pairs, mu, blur
        found = _apply(mode, batch, volumes, point, (on_answer, on_moments))
        if wants_samples:
            found[2] /= frame[..., -1, None, None].to(batch.device)
    if noise is None:
        found.append(points.new_empty((*points.shape[:-2], 0, points.shape[-1] + 3)))
    return tuple(x.clone() for x in found)


def jvp(
    points: Tensor,
    volumes: Tensor,
    noise: Tensor | None,
    affine: Tensor,
    owners: Tensor,
    anchors: Tensor,
    pairs: Tensor,
    mu: Tensor,
    blur: Tensor,
    in_points: Tensor,
    in_volumes: Tensor,
    in_noise: Tensor | None,
    in_samples: Tensor | None,
    in_weights: Tensor | None,
    in_regularisers: Tensor | None,
    frame: Tensor,
    settings: str,
    measure: list[Tensor],
) -> tuple[Tensor, ...]:
    """Each item's changes in its answer and moments. On samples ``in_regularisers`` is given."""
    point, given = (affine, owners, anchors, pairs, mu, blur), [in_points, in_volumes]
    if in_regularisers is not None:
        given.append(in_regularisers)
    if in_samples is not None and in_weights is not None:
        moves = in_samples / frame[..., -1, None, None].to(in_samples.device)
        given += [moves.to(points.device), in_weights.to(points.device)]
    if in_noise is not None:
        given.append(in_noise)
    with batch_of(points, volumes, noise, frame, measure, settings) as batch:
        found = _apply(either.jvp, batch, volumes, point, given)
    return tuple(x.clone() for x in found)
